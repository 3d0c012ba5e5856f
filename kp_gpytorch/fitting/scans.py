"""Walks along one coordinate by whole orders of magnitude, which cross the plateaus where a gradient says nothing."""

import math

import numpy as np

from kp_gpytorch.fitting.climber import CHALLENGE_MARGIN, Climber
from kp_gpytorch.fitting.optimiser import Points

#: The rungs of a ladder are this factor apart, and so many of them reach twelve digits to either side.
_RUNG, _RUNGS = 4.0, 20
#: A walk ends when it has fallen this many nats below its best. A plateau is flatter than that.
_PATIENCE = 10.0


def walk(
    climber: Climber,
    members: np.ndarray,
    centre: Points,
    column: int,
    rungs: np.ndarray,
    patience: float = _PATIENCE,
) -> Points:
    """Return the best of k points and of their moves to the (k, m) ``rungs`` in one column. NaN ends a walk."""
    best, is_walking, last = centre, np.isfinite(centre.value), centre.point
    for rung in rungs.T:
        point = centre.point.copy()
        point[:, column] = rung
        point = climber.coordinates.clip(point, members)
        is_walking = is_walking & np.isfinite(rung)
        is_new = is_walking & (point[:, column] != last[:, column])
        if not is_walking.any():
            break
        found, last = climber.try_starts(is_new[:, None], point[:, None], members).at((slice(None), 0)), point
        # On a plateau, rounding must not pick the rung.
        best = best.or_better(
            found._replace(value=np.where(found.value > centre.value + CHALLENGE_MARGIN, found.value, -np.inf))
        )
        is_walking &= ~is_new | (found.value >= best.value - patience)
    return best


def scan_magnitudes(climber: Climber, members: np.ndarray, centre: Points, column: int, among: np.ndarray) -> Points:
    """Return the best of k points, and for those ``among`` them, of larger and smaller values in one column."""
    is_log, start = climber.coordinates.is_log[members, column, None], centre.point[:, column, None]
    best = centre
    for sign in (1, -1):
        shifts = sign * math.log(_RUNG) * np.arange(1, _RUNGS + 1)
        rungs = np.where(is_log, start + shifts, np.where(start == 0, 1.0, start) * np.exp(shifts))
        best = best.or_better(walk(climber, members, centre, column, np.where(among[:, None], rungs, np.nan)))
    return best
