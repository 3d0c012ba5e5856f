"""How far a model that uses neighbours is from the exact one."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import Module

from kp_gpytorch.prediction.posterior import as_test_inputs, posterior_of
from kp_gpytorch.prediction.predictor import Predictor
from kp_gpytorch.prediction.priors import prior_operator_of
from kp_gpytorch.solvers.neighbours.checks import Probes, divergence, mean_shift
from kp_gpytorch.solvers.neighbours.choice import for_predicting, for_training
from kp_gpytorch.solvers.neighbours.constants import SAMPLES
from kp_gpytorch.solvers.neighbours.repeats import merge_repeats
from kp_gpytorch.solvers.neighbours.route import NeighbourRoute
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import LIKELIHOOD, Job, Work
from kp_gpytorch.solvers.selection import cheapest
from kp_gpytorch.transforms import uncompiled

#: The fewest further rows that stand in for all the data. Each sample point costs their cube, a few milliseconds.
_REFERENCE = 600


class ApproximationError(NamedTuple):
    """The two estimates of `approximation_error`."""

    #: The KL divergence from the exact model, for each training point. The log-likelihood is off by about as much.
    kl_divergence: float
    #: The root mean square shift of the posterior means, in posterior standard deviations.
    mean_shift: float


@uncompiled
@torch.no_grad()
def approximation_error(model: Module, x: Tensor | Sequence[Tensor] | None = None) -> ApproximationError:
    """Estimate what ``neighbours`` costs in accuracy at the model's present parameters.

    The estimates are expectations under the model, and are good to a factor of about three. Each is 0 where an exact
    solver runs. For a batch they are the worst member's. The cost is that of scanning about a hundred rows of the
    covariance, O(n) each, and a few seconds more.

    Args:
        model: An accelerated ``ExactGP``, a fantasy of one, or a model with a ``KPVariationalStrategy``.
        x: The new points that matter, (m,) or (..., m, d), or a tuple if the model's ``forward`` takes several inputs.
            A sample of them is checked, with those at their edges. By default the new points are taken to lie as
            the training points do.

    Returns:
        A named tuple. ``kl_divergence`` is from the exact model, for each training point. ``mean_shift`` is the root
        mean square shift of the posterior means, in posterior standard deviations.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from kp_gpytorch import accelerate, approximation_error
        >>> x = torch.rand(2500, 2, dtype=torch.float64)
        >>> model = accelerate(SingleTaskGP(x, x.sum(1, keepdim=True)), neighbours=30)
        >>> error = approximation_error(model, x[:10] / 2)
        >>> error.kl_divergence < 0.01, error.mean_shift < 0.1
        (True, True)
    """
    if not isinstance(model, Module):
        raise TypeError(f"approximation_error needs a model, not {model!r}. Give it the one that you accelerated.")
    inputs = [x] if not isinstance(x, Sequence) else list(x)
    if x is not None and not (inputs and all(isinstance(each, Tensor) for each in inputs)):
        raise TypeError(f"approximation_error needs its points as a tensor, not {type(x).__name__}. Use torch.tensor.")
    was_training = model.training
    try:
        posterior = posterior_of(model.eval() if was_training else model, "approximation_error")
        problem, points = posterior.observations.without_missing().covariance.problem(), None
        if x is not None and not as_test_inputs(x, model)[0].numel():
            points = problem.x[..., :0, :]
        elif x is not None:
            prior = prior_operator_of(posterior.prior(as_test_inputs(x, model)), "approximation_error")
            covariance = Predictor.of(posterior.observations)._posterior(prior, None)[0]
            points = covariance.checked_points(covariance.x)
    finally:
        if was_training:
            model.train()
    members = list(problem.each_member())
    shifts = [_mean_shift(*each) for each in zip(members, _points_by_member(points, problem))]
    return ApproximationError(max(map(_divergence, members)), max(shifts))


def _points_by_member(points: Tensor | None, problem: Problem) -> Sequence[Tensor | None]:
    """Return the (m, d) new points of each member of the problem's batch. Further batch axes are just more points."""
    if points is None:
        return [None] * problem.members
    batch = torch.broadcast_shapes(points.shape[:-2], problem.batch)
    points = points.expand(*batch, -1, -1).reshape(batch.numel(), *points.shape[-2:])
    owners = torch.arange(problem.members, device=points.device).view(problem.batch).expand(batch).flatten()
    return [points[owners == member].flatten(0, 1) for member in range(problem.members)]


def _takes_neighbours(problem: Problem, job: Job) -> bool:
    return isinstance(cheapest(problem, job)[0], NeighbourRoute)


def _divergence(problem: Problem) -> float:
    if not _takes_neighbours(problem, LIKELIHOOD):
        return 0.0
    choice = for_training(merge_repeats(problem)[0])
    return divergence(choice.residual(), choice.plan, choice.sizes, 2 * SAMPLES, _REFERENCE).lost


def _mean_shift(problem: Problem, points: Tensor | None) -> float:
    count = 0 if points is None else len(points)
    is_approximated = any(_takes_neighbours(problem, Job(work, count)) for work in (Work.MEAN, Work.VARIANCE))
    if not is_approximated or (points is not None and not count):
        return 0.0
    problem = merge_repeats(problem)[0]
    _, plan, sizes = choice = for_predicting(problem)
    if points is None:
        probes = Probes.among_rows(problem.x.double(), plan, 2 * SAMPLES)
    else:
        probes = Probes.among_points(points, plan, 2 * SAMPLES)
    residual = choice.residual(probes)
    lost = divergence(residual, plan, sizes, SAMPLES, _REFERENCE).lost if sizes.knots else 0.0
    return mean_shift(residual, plan, sizes, probes, max(_REFERENCE, 3 * sizes.predicting // 2), lost)
