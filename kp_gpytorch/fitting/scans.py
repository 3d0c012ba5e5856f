"""Walks along one coordinate by whole orders of magnitude, which cross the plateaus where a gradient says nothing."""

import math

import numpy as np

from kp_gpytorch.fitting.climber import CHALLENGE_MARGIN, Climber
from kp_gpytorch.fitting.optimiser import Points

#: The rungs of a ladder are this factor apart, and so many of them reach twelve digits to either side.
_RUNG, _RUNGS = 4.0, 20
#: A walk ends when it has fallen this many nats below its best. A plateau is flatter than that.
_PATIENCE = 10.0
#: The halvings of the last rung. A parameter that is an exponent can have its whole peak between two rungs.
_HALVINGS = 4


def walk(
    climber: Climber, members: np.ndarray, centre: Points, column: int, rungs: np.ndarray, patience: float = _PATIENCE
) -> Points:
    """Return the best of k points and of their moves to the (k, m) ``rungs`` in one column. NaN ends a walk."""
    best, is_walking = centre, np.isfinite(centre.value)
    last, beyond = centre.point[:, column], np.full(len(members), np.nan)

    def step_to(rung: np.ndarray, is_wanted: np.ndarray) -> None:
        """Try a rung, which becomes the ``last`` one, or the one ``beyond`` if the objective has fallen there."""
        nonlocal best, last, beyond
        point = centre.point.copy()
        point[:, column] = rung
        point = climber.coordinates.clip(point, members)
        is_wanted = is_wanted & (point[:, column] != last)
        found = climber.try_starts(is_wanted[:, None], point[:, None], members).at((slice(None), 0))
        # On a plateau, rounding must not pick the rung.
        is_gain = found.value > centre.value + CHALLENGE_MARGIN
        best = best.or_better(found._replace(value=np.where(is_gain, found.value, -np.inf)))
        has_fallen = ~(found.value >= best.value - patience)
        last = np.where(is_wanted & ~has_fallen, point[:, column], last)
        beyond = np.where(is_wanted & has_fallen, point[:, column], beyond)

    for rung in rungs.T:
        is_walking = is_walking & np.isfinite(rung) & np.isnan(beyond)
        if not is_walking.any():
            break
        step_to(rung, is_walking)
    is_coarse = np.isfinite(beyond) & (last != centre.point[:, column]) & ~climber.coordinates.is_log[members, column]
    for _ in range(_HALVINGS if is_coarse.any() else 0):
        step_to((last + beyond) / 2, is_coarse)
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
