"""How far an effort is from exact, judged by what many more neighbours would tell a few sample points.

Both figures are expectations under the model, so they need no targets, and no pass over the data.
"""

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.solvers.neighbours.local import Seen, cholesky, in_pieces, log_variances
from kp_gpytorch.solvers.neighbours.metric import Floats
from kp_gpytorch.solvers.neighbours.plan import Effort, Plan
from kp_gpytorch.solvers.neighbours.search import NOBODY
from kp_gpytorch.solvers.problem import Problem

#: A batch keeps the rows of missing targets, with more noise than this.
_HIDDEN = 1e50
#: The knots' share of the shift is known up to a constant. This one was fitted against dense Cholesky.
_THROUGH_KNOTS = 1.5


def _quantiles(count: int) -> Floats:
    return (np.arange(count) + 0.5) / count


def typical_noise(problem: Problem) -> float:
    """The median, over the rows that are not hidden behind a vast noise."""
    noise = problem.noise.detach()
    return float(noise.where(noise < max(_HIDDEN, 2 * problem.ranges.least_noise), torch.nan).nanmedian())


@torch.no_grad()
def divergence(problem: Problem, plan: Plan, effort: Effort, samples: int, more: int) -> float:
    """The KL divergence for each point, from ``samples`` groups that get ``more`` neighbours.

    It is half the excess of the log-determinant. With a global part that of the rest is taken, an upper bound.
    """
    ordered, observed = plan.ordered(effort.group), plan.observed(problem, effort.rank)
    wanted = np.unique((_quantiles(samples) * len(ordered.members)).astype(np.int64))

    def logdet(count: int) -> float:
        parts = in_pieces(plan.on_device(ordered.groups(min(count, problem.size), wanted)), effort.rank)
        logs = [log_variances(cholesky(observed.local(part)[0]), part[:, -effort.group :]) for part in parts]
        return float(torch.cat(logs).sum())

    excess = logdet(effort.shared) - logdet(more)
    return max(0.0, excess / (2 * int((ordered.members[wanted] != NOBODY).sum())))


@torch.no_grad()
def mean_shift(problem: Problem, plan: Plan, effort: Effort, samples: int, more: int, of_rest: float = 0.0) -> float:
    """The root mean square, in posterior standard deviations, at ``samples`` training points that are held out.

    The variance of the shift is that which the further neighbours explain, and that of the knots' estimated values.
    Those are estimated through the rest's approximation, whose `divergence` is ``of_rest``.
    """
    # Most of the shift is at outlying points, which come early. So those are sampled more, and weigh less.
    held_out = plan.coarse_first[(_quantiles(samples) ** 3 * problem.size).astype(np.int64)]
    observed = plan.observed(problem, effort.rank, held_out)
    seen = Seen(observed, observed.x, observed.covariance)
    weights = observed.x.new_tensor(3 * _quantiles(samples) ** 2 / samples)
    surroundings = plan.surroundings
    around = surroundings.around(surroundings.anchors(plan.points[held_out], effort.predicting), more)
    lists = np.concatenate([np.where(around == held_out[:, None], NOBODY, around), held_out[:, None]], 1)
    # About what the knots' values leave uncertain, since each is known from its share of the data.
    noise = typical_noise(problem)
    of_knots = noise * effort.rank / problem.size + 1e-12 * plan.metric.variance

    def squared_shifts(part: Tensor) -> Tensor:
        neighbours, x = part[:, :-1], observed.x[part[:, -1:]]
        matrices, features = observed.local(neighbours)
        own, cross = seen.split(x, neighbours, features)
        explained = torch.linalg.solve_triangular(cholesky(matrices), cross.mT, upper=False).square()
        left = observed.covariance.variance_at(x) - own.square().sum(-1) - explained.sum(1)
        variance = left.clamp(min=0) + of_knots
        # The divergence gathers in the directions that the data determine, a share variance/noise of them all.
        through_knots = _THROUGH_KNOTS * of_knots * of_rest * noise / variance
        return (explained[:, effort.predicting :].sum(1) + through_knots) / variance

    parts = in_pieces(plan.on_device(lists), effort.rank)
    return float((weights @ torch.cat(list(map(squared_shifts, parts)))).sqrt())
