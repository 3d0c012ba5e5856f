"""Standard errors from the observed information: the inverse of the Hessian, carried over by the delta method."""

import numpy as np

from kp_gpytorch.fitting.curvature import FLAT_COST, measure_curvature
from kp_gpytorch.fitting.evaluator import Evaluator
from kp_gpytorch.fitting.optimiser import Runs

#: A scale may have vanished if it is this many e-folds below its ``typical`` value.
_SMALL = 3.0


def standard_errors_at(runs: Runs, evaluate: Evaluator, typical: np.ndarray, is_blind: np.ndarray) -> np.ndarray:
    """Return the (k, size) standard errors.

    One is NaN at a bound, or where it ``is_blind`` for want of a gradient. The others then take that one as known.
    """
    coordinates, members, point = evaluate.coordinates, runs.members, runs.best.point
    is_at_bound = runs.is_held | (point <= coordinates.lower[members]) | (point >= coordinates.upper[members])
    is_at_bound |= ~np.isfinite(runs.best.value)[:, None] | is_blind
    curvature = measure_curvature(evaluate, runs, is_at_bound)
    squares = np.square(coordinates.push_forward(curvature.axes, point, members)) * ~curvature.is_fixed[..., None]
    is_flat = ~(curvature.costs > FLAT_COST)[..., None]
    variances = (squares / curvature.costs[..., None]).sum(1, where=~is_flat)
    # A value is undetermined if the flat axes would move it further than the others do, even at the most they can cost.
    is_free = (squares / np.fmax(-curvature.costs, FLAT_COST)[..., None]).sum(1, where=is_flat) > variances
    # A scale whose maximum is at zero only ever nears that bound, and Newton's step in its logarithm stays -1.
    newton_step = variances / coordinates.slopes_at(point, members) ** 2 * runs.best.gradient
    is_sinking = coordinates.is_log[members] & (point < typical - _SMALL) & (runs.best.gradient < 0)
    is_at_bound |= is_sinking & (is_free | (newton_step < -0.5))
    has_failed = np.isnan(curvature.costs).any(1, keepdims=True)
    return np.where(is_at_bound | has_failed, np.nan, np.where(is_free, np.inf, np.sqrt(variances)))
