"""The function `fit`, which checks its arguments, runs the search and reports the result."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from numbers import Integral

import numpy as np
import torch
from gpytorch.likelihoods import Likelihood
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module

from kp_gpytorch.diagnostics import warnings_silenced
from kp_gpytorch.fitting.maximiser import Optimum, maximise
from kp_gpytorch.fitting.objective import ExactObjective, Objective
from kp_gpytorch.fitting.outcome import BoundWarning, FitWarning, Verdict
from kp_gpytorch.fitting.result import FitResult
from kp_gpytorch.fitting.statistics import as_array
from kp_gpytorch.fitting.variational import VariationalObjective
from kp_gpytorch.models import KPVariationalGP
from kp_gpytorch.variational.pseudo_observations import has_our_strategy


def fit(
    model: Module,
    likelihood: Likelihood | None = None,
    targets: Tensor | None = None,
    *,
    search: bool = True,
    standard_errors: bool = False,
    max_evaluations: int = 500,
) -> FitResult:
    """Maximise a model's marginal likelihood plus its log priors, from data in any units, and leave it in eval mode.

    Starting values come from the data, and the model's own are one of the starts, so it never ends worse than it began.
    Only parameters that require a gradient change. The fit is deterministic, and Ctrl-C leaves the best parameters so
    far in the model.

    A lone kernel costs about 50 training steps, and a sum of several a few hundred. Each step is O(n) where the model
    has a linear-time solver.

    Args:
        model: Any ``ExactGP`` with its training data, in which NaN targets count as missing, or a model with a
            `KPVariationalStrategy`. Each member of a batch is fitted by itself, unless they share a parameter.
        likelihood: For a variational model, its likelihood, which is fitted too.
        targets: For a variational model, its targets, of shape ``(*batch, n)`` or ``(*batch, n, tasks)``.
        search: Whether to try starts from the data. ``False`` climbs from the model's own values alone, which suits a
            refit on slightly changed data.
        standard_errors: Whether to compute standard errors, at two to six more steps for each parameter.
        max_evaluations: The number of points that the winning start may try.

    Returns:
        A `FitResult`, which prints as a table of the fitted values.

    Raises:
        TypeError: If the model is of neither kind, is fully Bayesian or has BoTorch's ``custom_fit``, if a variational
            model lacks its likelihood or targets, or if a kernel or the mean needs floating point and the inputs are
            integers.
        ValueError: If the data are absent, infinite or of the wrong shape, or the likelihood is finite at no start.

    Warns:
        FitWarning: If a member did not converge or could not be fitted, or the data cannot determine the parameters.
        BoundWarning: If a parameter ended at a bound.

    Example:
        >>> import gpytorch
        >>> import torch
        >>> from kp_gpytorch import KPMaternKernel, fit
        >>> class Model(gpytorch.models.ExactGP):
        ...     def __init__(self, x, y):
        ...         super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        ...         self.mean = gpytorch.means.ConstantMean()
        ...         self.kernel = gpytorch.kernels.ScaleKernel(KPMaternKernel(nu=2.5))
        ...
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))
        >>> hours = torch.arange(24.0)
        >>> watts = 500 + 100 * torch.sin(hours / 4) + 5 * (-1) ** hours
        >>> model = Model(hours, watts)
        >>> result = fit(model)
        >>> result.converged
        True
        >>> print(f"{model(torch.tensor([6.5])).mean.item():.0f} W")
        600 W
    """
    if isinstance(max_evaluations, bool) or not isinstance(max_evaluations, Integral) or max_evaluations < 1:
        raise ValueError(f"max_evaluations must be a positive integer, not {max_evaluations!r}.")
    with torch.inference_mode(False), torch.enable_grad(), _integer_inputs_explained(model):
        with _modes_kept_on_error(model, likelihood):
            objective = _objective_of(model, likelihood, targets)
        try:
            # The last evaluation gives again those warnings of the search that hold at the fitted parameters.
            with warnings_silenced(), np.errstate(all="ignore"):
                optimum = maximise(objective, search, standard_errors, max_evaluations)
            log_likelihood, log_prior = _final_terms(objective, optimum)
            verdict = Verdict(objective, optimum.ends, log_prior)
            failure, bounds = verdict.why_unconverged(), verdict.why_held()
        finally:
            objective.root.eval()

    table = objective.table
    message = failure or (
        f"Converged in {objective.evaluations} evaluations." if table.size else "No parameter is free."
    )
    if hasattr(model, "outcome_transform") or hasattr(model, "input_transform"):
        message += " The units are those of the data after the model's transforms."
    if failure:
        warnings.warn(failure, FitWarning, stacklevel=2)
    if bounds:
        warnings.warn(bounds, BoundWarning, stacklevel=2)

    def per_observation(total: np.ndarray) -> float | Tensor:
        shares = total / np.maximum(objective.observations, 1)
        return _tensor(shares) if objective.batch else float(shares)

    def by_name(flat: np.ndarray) -> dict[str, Tensor]:
        return {each.name: _tensor(value) for each, value in table.scatter(flat).items()}

    return FitResult(
        converged=failure is None,
        message=message,
        log_likelihood=per_observation(log_likelihood),
        log_prior=per_observation(log_prior),
        parameters=by_name(optimum.values),
        standard_errors=by_name(optimum.errors) if standard_errors else None,
        evaluations=objective.evaluations,
        members_converged=_tensor(verdict.has_converged),
        members_at_bound=_tensor(verdict.is_at_bound),
    )


def _tensor(values: np.ndarray) -> Tensor:
    """Return a copy on the CPU, whatever torch's default device is."""
    return torch.from_numpy(np.array(values))


def _final_terms(objective: Objective, optimum: Optimum) -> tuple[np.ndarray, np.ndarray]:
    """Return the (*batch,) log-likelihoods and log priors of the model as it is left, and NaN for unfitted members.

    It takes the gradient too, for the warnings that only that gives.
    """
    table, is_fitted = objective.table, optimum.ends.is_fitted
    if is_fitted.all() and not objective.is_direct:
        log_likelihood, log_prior, _ = objective.evaluate(table.raws)
        return as_array(log_likelihood), as_array(log_prior)
    terms, (members,) = np.full((2, table.members), np.nan), np.nonzero(is_fitted)
    with nullcontext() if objective.is_direct else table.preserved():
        terms[:, members] = objective.score(optimum.values[members], members)[:2]
    return terms[0].reshape(objective.batch), terms[1].reshape(objective.batch)


@contextmanager
def _modes_kept_on_error(*roots: object) -> Iterator[None]:
    """Put a model that is refused back in eval mode, if it was in it."""
    evaluating = [each for each in roots if isinstance(each, Module) and not each.training]
    try:
        yield
    except Exception:
        for each in evaluating:
            if each.training:
                each.eval()
        raise


@contextmanager
def _integer_inputs_explained(model: Module) -> Iterator[None]:
    """Add the cure to torch's errors about integer inputs. They are not refused, since task indices are integers."""
    try:
        yield
    except RuntimeError as error:
        inputs = getattr(model, "train_inputs", None) or ()
        dtypes = [x.dtype for x in inputs if not x.is_floating_point()]
        if not dtypes or not any(word in str(error) for word in ("dtype", "scalar type", "not implemented for")):
            raise
        raise TypeError(
            f"The inputs are {dtypes[0]}, and a kernel or the mean needs floating point. Build the model with "
            f"x.double(), and predict at such inputs too. Task indices may stay integers. torch said: {error}"
        ) from error


def _objective_of(model: Module, likelihood: Likelihood | None, targets: Tensor | None) -> Objective:
    """Return the objective for this kind of model, or raise an error if the arguments do not suit it."""
    if getattr(model, "_is_fully_bayesian", False):
        raise TypeError(
            "A fully Bayesian model holds samples of its parameters, which fit would erase. Use BoTorch's "
            "fit_fully_bayesian_model_nuts."
        )
    if hasattr(model, "custom_fit"):
        raise TypeError(
            "This model has a custom_fit, so maximising its likelihood is not how it is fitted. Use BoTorch's "
            "fit_gpytorch_mll, which calls that."
        )
    if isinstance(model, ExactGP):
        if targets is not None or (likelihood is not None and likelihood is not model.likelihood):
            raise ValueError("An ExactGP holds its own likelihood and targets. Call fit(model) without them.")
        return ExactObjective(model)
    if not isinstance(model, Module) or not has_our_strategy(model):
        raise TypeError(
            f"fit takes an ExactGP or a model with a KPVariationalStrategy, not a {type(model).__name__}. Pass the "
            "model itself, and for a list of models, fit each of model.models."
        )
    likelihood = getattr(model, "likelihood", None) if likelihood is None else likelihood
    if isinstance(model, KPVariationalGP):
        if targets is not None or likelihood is not model.likelihood:
            raise ValueError("A KPVariationalGP holds its own likelihood and targets. Call fit(model) without them.")
        targets = model.train_targets
    if not isinstance(likelihood, Module) or not isinstance(targets, Tensor):
        raise TypeError("A variational model holds no data. Call fit(model, likelihood, targets), with a tensor.")
    return VariationalObjective(model, likelihood, targets)
