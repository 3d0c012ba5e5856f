"""The check that a run which has ended is at a maximum, whatever the units of the data and of the parameters.

L-BFGS ends when the gain that it expects is small, and it expects a curvature of one for each unit where it has not
been. That is safe for a parameter with a rule, whose unit scales with the data, except on the plateau where a scale is
far too small or large to matter. For any other parameter the Hessian is measured, and the gain of Newton's step, which
no linear change of the parameters alters, must be small too.
"""

import numpy as np

from kp_gpytorch.fitting.climber import CHALLENGE_MARGIN, Climber
from kp_gpytorch.fitting.curvature import FLAT_COST, LARGEST_HESSIAN, measure_curvature
from kp_gpytorch.fitting.optimiser import Runs
from kp_gpytorch.fitting.optimiser_steps import NEGLIGIBLE_GAIN
from kp_gpytorch.fitting.own_mean import places_in
from kp_gpytorch.fitting.scans import scan_magnitudes, walk

#: A run that still gains after this many checks has not converged.
_MOST_CHECKS = 8
#: A scale may be on a plateau if it is this many e-folds from its start, and known no better than to this variance.
_FAR, _VAGUE = 3.0, 0.5
#: The walk back to the start has rungs this many e-folds apart. With no slope to go by, it takes only the last few.
_RUNG, _BLIND_RUNGS, _NO_SLOPE = 2.0, 4, 1e-14
#: The steps in a parameter that has no gradient, as shares of the inputs' span and of its own size.
_JUMPS = 0.5 ** np.arange(1, 11)


def verify(climber: Climber, runs: Runs, knows_curvature: np.ndarray) -> None:
    """Check each run that has ended, and take it further for as long as that gains.

    ``knows_curvature`` marks the runs that hold a Hessian which was measured close to where they stand.
    """
    is_pending = np.isfinite(runs.best.value)
    for _ in range(_MOST_CHECKS):
        is_pending &= runs.state["has_ended"]
        if not is_pending.any():
            return
        before = runs.best.value.copy()
        if climber.coordinates.needs_unit.any():
            _try_jumps(climber, runs, is_pending)
            _teach_curvature(climber, runs, np.flatnonzero(is_pending & ~knows_curvature))
        _leave_plateaus(climber, runs, is_pending, is_pending & ~knows_curvature)
        if not runs.state["has_ended"][is_pending].all():
            climber.finish(runs)
        is_pending &= runs.best.value - before > np.maximum(NEGLIGIBLE_GAIN, 4 * runs.state["tolerance"])
        knows_curvature = np.zeros_like(is_pending)
    runs.state["has_converged"] &= ~is_pending


def _teach_curvature(climber: Climber, runs: Runs, rows: np.ndarray) -> None:
    """Give some runs their measured Hessians and units, and let them go on."""
    if not len(rows):
        return
    some, coordinates = runs.at(rows), climber.coordinates
    if coordinates.table.size > LARGEST_HESSIAN or (coordinates.needs_unit & coordinates.is_weight).any():
        climber.measure_units(some.members, some.best)
    else:
        is_blind = climber.makes_jumps[some.members] & (some.best.gradient == 0)
        curvature = measure_curvature(climber.evaluate, some, some.is_held | coordinates.is_weight | is_blind)
        # A flat axis has no Newton step, and a pair with no curvature is skipped.
        is_curved = (np.abs(curvature.costs) > FLAT_COST) & ~curvature.is_fixed
        runs.teach(rows, curvature.axes, np.where(is_curved, np.abs(curvature.costs), 0.0))
        coordinates.unit[some.members] = np.where(coordinates.is_unknown, curvature.units, 1.0)
        runs.best.put(rows, curvature.best)
    runs.region.unit[rows] = np.where(coordinates.needs_unit, coordinates.unit[some.members], some.region.unit)
    runs.reopen(rows)


def _try_jumps(climber: Climber, runs: Runs, is_pending: np.ndarray) -> None:
    """Try steps of many sizes in each parameter with no rule and no gradient, as the edge of a box has none."""
    coordinates, members, best = climber.coordinates, runs.members, runs.best
    is_blind = coordinates.is_unknown & (best.gradient == 0) & is_pending[:, None]
    for column in np.flatnonzero(is_blind.any(0)).tolist():
        span = np.ptp(places_in(climber.objective)[members, 0], axis=1)
        size = np.where(coordinates.is_log[members, column], 1.0, np.abs(best.point[:, column]))
        steps = np.concatenate([np.outer(span, _JUMPS), np.outer(size, _JUMPS[::2])], 1)
        point = best.point[:, None].repeat(2 * steps.shape[1], 1)
        point[..., column] += np.concatenate([steps, -steps], 1)
        point = coordinates.clip(point, members[:, None])
        found = climber.try_starts(is_blind[:, column, None] & (point != best.point[:, None]).any(-1), point, members)
        change = np.where(np.isfinite(found.value), found.value - best.value[:, None], 0.0)
        climber.makes_jumps[members, column] |= (np.abs(change) > NEGLIGIBLE_GAIN).any(1)
        (rows,) = np.nonzero(change.max(1) > CHALLENGE_MARGIN)
        runs.reopen(rows, found.at((rows, change.argmax(1)[rows])))


def _leave_plateaus(climber: Climber, runs: Runs, is_pending: np.ndarray, is_unchecked: np.ndarray) -> None:
    """Move each run to a better value, if there is one, of any scale that does not matter where it stands.

    A run that is not ``is_unchecked`` is close to one that was checked, so it tries only a scale whose slope does not
    point further away.
    """
    coordinates, (point, _, gradient) = climber.coordinates, runs.best
    distance, is_log = climber.typical[runs.members] - point, coordinates.is_log[runs.members]
    is_far = is_log & (np.abs(distance) > _FAR) & ~coordinates.is_weight & ~coordinates.is_unknown
    is_drawn_back = is_far & (gradient * np.sign(distance) > -_NO_SLOPE)
    is_suspect = is_pending[:, None] & is_drawn_back | is_unchecked[:, None] & (
        is_far | is_log & coordinates.is_unknown
    )
    if not is_suspect.any():
        return
    (rows,), (columns,) = np.nonzero(is_suspect.any(1)), np.nonzero(is_suspect.any(0))
    some, is_vague = runs.at(rows), is_suspect[rows]
    is_vague[:, columns] &= some.inverse_hessian(columns)[:, np.arange(len(columns)), columns] > _VAGUE
    members, best = some.members, some.best
    for column in columns.tolist():
        if coordinates.is_unknown[column]:
            best = scan_magnitudes(climber, members, best, column, is_vague[:, column])
        elif (is_walked := is_vague[:, column] & is_drawn_back[rows, column]).any():
            rungs = _rungs_back(point[rows, column], distance[rows, column], gradient[rows, column])
            best = walk(climber, members, best, column, np.where(is_walked[:, None], rungs, np.nan), NEGLIGIBLE_GAIN)
    # A term whose variance and lengthscale have both vanished gains from neither alone.
    is_lost = is_vague & is_far[rows]
    is_wanted = is_unchecked[rows] & (is_lost.sum(1) > 1)
    together = np.where(is_lost, climber.typical[members], some.best.point)
    best = best.or_better(climber.try_starts(is_wanted[:, None], together[:, None], members).at((slice(None), 0)))
    (moved,) = np.nonzero(best.value > some.best.value + CHALLENGE_MARGIN)
    if len(moved):
        fresh = climber.runs(members[moved], best.at(moved))
        fresh.state["evaluations"] = some.state["evaluations"][moved]
        runs.put(rows[moved], fresh)


def _rungs_back(point: np.ndarray, distance: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """Return (k, m) rungs from where a scale begins to matter back to its start.

    The effect of a small variance is linear in it, and that of a long lengthscale mostly goes as its inverse square.
    """
    length, power = np.abs(distance), np.where(distance > 0, 1, 2)
    first = np.log(NEGLIGIBLE_GAIN / np.abs(slope)) / power
    first = np.where(np.abs(slope) > _NO_SLOPE, first, length - _RUNG * _BLIND_RUNGS)
    steps = np.maximum(first, 1.0)[:, None] + _RUNG * np.arange(2 * _BLIND_RUNGS)
    return np.where(steps <= length[:, None], point[:, None] + np.sign(distance)[:, None] * steps, np.nan)
