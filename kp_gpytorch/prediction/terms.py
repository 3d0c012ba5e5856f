"""The posterior of each term of a sum."""

from collections.abc import Sequence

from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.nn import Module

from kp_gpytorch.prediction.posterior import as_test_inputs, posterior_of
from kp_gpytorch.prediction.predictor import Predictor
from kp_gpytorch.prediction.priors import prior_operator_of, shaped_like
from kp_gpytorch.transforms import uncompiled


@uncompiled
def term_posteriors(model: Module, x: Tensor | Sequence[Tensor]) -> list[MultivariateNormal]:
    """Return the posterior of each term of a model's kernel, such as a trend and a season.

    Products of sums are multiplied out. The terms' means add up to the posterior mean minus the prior mean. Each term
    costs one solve, and its variances are computed only if asked for. A BoTorch model's input transform is applied, and
    its outcome transform is not undone.

    Args:
        model: An ``ExactGP``, a fantasy, or a model with a :class:`KPVariationalStrategy`, in eval mode.
        x: Points of shape ``(m,)`` or ``(*batch, m, d)``, or a tuple if the model's ``forward`` takes several inputs.

    Returns:
        One ``MultivariateNormal`` for each term, in the kernel's order, with the shape of ``model(x)``.

    Raises:
        RuntimeError: If the model is in train mode.
        TypeError: If the model is not one GP, or its kernel is not accelerated.

    Example:
        >>> import gpytorch, torch
        >>> from kp_gpytorch import KPMaternKernel, term_posteriors
        >>> class Model(gpytorch.models.ExactGP):
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.kernel(x))
        >>> x, new = torch.linspace(0, 5, 21), torch.tensor([2.0, 6.0])
        >>> model = Model(x, x + x.sin(), gpytorch.likelihoods.GaussianLikelihood())
        >>> model.kernel = gpytorch.kernels.LinearKernel() + KPMaternKernel()
        >>> trend, wiggle = term_posteriors(model.eval(), new)
        >>> torch.allclose(trend.mean + wiggle.mean, model(new).mean)
        True
    """
    posterior = posterior_of(model, "term_posteriors")
    prior = posterior.prior(as_test_inputs(x, model))
    test = prior_operator_of(prior, "term_posteriors").replace(noise=None)
    predictor = Predictor.of(posterior.observations)
    latent = (shaped_like(prior, *predictor.predict(test, (term,))) for term in range(len(test.terms)))
    return [posterior.outputs(each) for each in latent]
