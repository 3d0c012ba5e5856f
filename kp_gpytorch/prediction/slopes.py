"""The posterior of a model's derivative."""

from collections.abc import Sequence

import torch
from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.nn import Module

from kp_gpytorch.covariance.factors import Factor, Semiseparable
from kp_gpytorch.covariance.matern import Matern
from kp_gpytorch.covariance.slopes import with_slopes
from kp_gpytorch.covariance.terms import columns_of, name_of
from kp_gpytorch.operators.kernel import PriorOperator
from kp_gpytorch.prediction.posterior import ModelPosterior, as_test_inputs, posterior_of
from kp_gpytorch.prediction.predictor import Predictor
from kp_gpytorch.prediction.priors import prior_operator_of, shaped_like
from kp_gpytorch.transforms import uncompiled


@uncompiled
def derivative_posterior(model: Module, x: Tensor | Sequence[Tensor], dim: int | None = None) -> MultivariateNormal:
    """Return the posterior of the derivative f′ at new points, the mean function's slope included.

    On a line it costs O(n + m). A BoTorch model's input transform is differentiated through, and its outcome transform
    is not undone.

    Args:
        model: An ``ExactGP``, a fantasy, or a model with a :class:`KPVariationalStrategy`, in eval mode.
        x: Points of shape ``(m,)`` or ``(*batch, m, d)``. If the model's ``forward`` takes several inputs, give a
            tuple. The derivative is then in the first.
        dim: The column to differentiate in. By default it is the time: the one column that the Matérn, oscillator and
            Wiener kernels use.

    Returns:
        A ``MultivariateNormal`` with the shape of ``model(x)``.

    Raises:
        RuntimeError: If the model is in train mode.
        TypeError: If the model is not one GP, or its kernel is not accelerated.
        ValueError: If a term has no derivative, as with ν = 1/2, or if ``dim`` is needed or out of range.

    Example:
        >>> import gpytorch, torch
        >>> from kp_gpytorch import KPMaternKernel, NoiselessLikelihood, derivative_posterior
        >>> class Model(gpytorch.models.ExactGP):
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.kernel(x))
        >>> x = torch.linspace(0, 5, 21)
        >>> model = Model(x, x.sin(), NoiselessLikelihood())
        >>> model.kernel = KPMaternKernel()
        >>> slope = derivative_posterior(model.eval(), torch.tensor([2.0]))
        >>> print(f"{slope.mean.item():.2f}")  # cos(2)
        -0.42
    """
    posterior, inputs = posterior_of(model, "derivative_posterior"), as_test_inputs(x, model)
    inputs[0] = inputs[0] if inputs[0].is_floating_point() else inputs[0].double()
    prior = posterior.prior(inputs)
    test = prior_operator_of(prior, "derivative_posterior")
    if test.has_slopes:
        raise ValueError("A model with KPMaternKernelGrad predicts slopes already. Take them from model(x).")
    mean_slope, direction = _slopes_of_forward(posterior, inputs, dim)
    _require_slopes(test, direction)
    # The filters and the grids read only values.
    train = posterior.observations.covariance.replace(reads_slopes=True)
    predictor = Predictor.of(posterior.observations._replace(covariance=train))
    offset, covariance = predictor.predict(test.replace(x=with_slopes(test.x, direction, 0.0), noise=None))
    return posterior.outputs(shaped_like(prior, offset + mean_slope, covariance))


def _slopes_of_forward(posterior: ModelPosterior, inputs: Sequence[Tensor], dim: int | None) -> list[Tensor]:
    """Return the derivatives of the prior mean and of the kernel's points in column ``dim`` of the first input."""
    keeps_graph = torch.is_grad_enabled()
    with torch.inference_mode(False), torch.enable_grad():
        x, *others = (each.clone() for each in inputs)
        prior = posterior.prior([x.requires_grad_(), *others])
        test = prior_operator_of(prior, "derivative_posterior")
        dim = _time_column(test, x) if dim is None else dim
        if not -x.shape[-1] <= dim < x.shape[-1]:
            raise ValueError(f"dim is {dim}, but the inputs have {x.shape[-1]} columns.")

        def slope(output: Tensor) -> Tensor:
            # The gradient is linear in its seed, so its own gradient there is the derivative of each output.
            seed = torch.zeros_like(output, requires_grad=True)
            pulled = _gradient(output, x, seed, create_graph=True)[..., dim].sum()
            return _gradient(pulled, seed, None, create_graph=keeps_graph)

        return [slope(prior.loc), slope(test.x)]


def _gradient(output: Tensor, x: Tensor, seed: Tensor | None, create_graph: bool) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(x)
    return torch.autograd.grad(output, x, seed, retain_graph=True, create_graph=create_graph, materialize_grads=True)[0]


def _is_stock(factor: Factor) -> bool:
    return isinstance(factor, Matern) and factor.is_stock


def _time_column(test: PriorOperator, x: Tensor) -> int:
    """Return the one column of ``x`` that the processes depend on. Our own kernels count before stock ones."""
    if x.shape[-1] == 1:
        return 0
    covariance = test.covariance()
    ours = columns_of([each for each in covariance.factors if isinstance(each, Semiseparable) and not _is_stock(each)])
    times = [column for column in covariance.time_columns if column in ours] or list(covariance.time_columns)
    read = _gradient(test.x[..., times].sum(), x, None, False)
    columns = read.flatten(0, -2).any(0).nonzero()[:, 0].tolist()
    if len(columns) != 1:
        raise ValueError(f"This model's processes read columns {columns}. Give dim, the column to differentiate in.")
    return columns[0]


def _require_slopes(test: PriorOperator, direction: Tensor) -> None:
    """Raise an error if a factor with no derivative uses a column that moves in this direction."""
    moves = direction.flatten(0, -2).any(0).tolist()
    for number, term in enumerate(test.terms):
        for factor in term:
            if not factor.has_slope and any(moves[column] for column in factor.columns):
                name = name_of([each.moved([*map(test.label_of, range(test.width))]) for each in term])
                raise ValueError(
                    f"Term {number} of the kernel, {name}, has no derivative here because of {factor.name}. "
                    "Use a KPMaternKernel with nu=1.5 or more in its place, which is a product over its columns."
                )
