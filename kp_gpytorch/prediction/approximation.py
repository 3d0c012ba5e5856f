"""How far a model that uses neighbours is from the exact one."""

from typing import NamedTuple

import torch
from torch.nn import Module

from kp_gpytorch.prediction.posterior import posterior_of
from kp_gpytorch.solvers.neighbours.choice import for_predicting, for_training
from kp_gpytorch.solvers.neighbours.probes import divergence, mean_shift
from kp_gpytorch.solvers.neighbours.route import NeighbourRoute
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import LIKELIHOOD, Job, Work
from kp_gpytorch.solvers.selection import cheapest
from kp_gpytorch.transforms import uncompiled

#: The sample points, and the fewest neighbours that they are given to stand in for all the data.
_SAMPLES, _REFERENCE = 24, 800


class ApproximationError(NamedTuple):
    #: The KL divergence from the exact model, for each training point. The log-likelihood is off by about as much.
    kl_divergence: float
    #: The root mean square shift of the posterior means, in posterior standard deviations.
    mean_shift: float


@uncompiled
@torch.no_grad()
def approximation_error(model: Module) -> ApproximationError:
    """Estimates of what ``neighbours`` costs in accuracy at the present parameters. Both are 0 on an exact route.

    They are expectations under the model, for new points that lie as the training points do, and are good to a factor
    of about three. For a batch they are the worst member's. Beyond the search for neighbours, the cost is a few
    seconds at any size.
    """
    if not isinstance(model, Module):
        raise TypeError(f"approximation_error needs a model, not {model!r}. Give it the one that you accelerated.")
    was_training = model.training
    try:
        observations = posterior_of(model.eval() if was_training else model, "approximation_error").observations
        problem = observations.without_missing().covariance.problem()
    finally:
        if was_training:
            model.train()
    members = list(problem.each_member())
    return ApproximationError(max(map(_divergence, members)), max(map(_mean_shift, members)))


def _takes_neighbours(problem: Problem, job: Job) -> bool:
    return isinstance(cheapest(problem, job)[0], NeighbourRoute)


def _divergence(problem: Problem) -> float:
    if not _takes_neighbours(problem, LIKELIHOOD):
        return 0.0
    plan, effort, _ = for_training(problem)
    return divergence(problem, plan, effort, _SAMPLES, max(_REFERENCE, 4 * effort.shared))


def _mean_shift(problem: Problem) -> float:
    if not _takes_neighbours(problem, Job(Work.MEAN)):
        return 0.0
    plan, effort, _ = for_predicting(problem)
    of_rest = divergence(problem, plan, effort, _SAMPLES // 2, max(_REFERENCE, 3 * effort.shared))
    return mean_shift(problem, plan, effort, _SAMPLES, max(_REFERENCE, 5 * effort.predicting // 2), of_rest)
