"""The values from which parameters with no rule set out: as they were given, and as the data suggest.

The user's values may be a careful guess at a narrow peak, or placeholders in the wrong units. Nothing tells which, so
both are searched from, unless one is hopeless.
"""

import math

import numpy as np

from kp_gpytorch.direct.score import FAILURES
from kp_gpytorch.fitting.climber import Climber
from kp_gpytorch.fitting.inputs import inputs_seen
from kp_gpytorch.fitting.objective import Objective
from kp_gpytorch.fitting.optimiser import Points
from kp_gpytorch.fitting.own_mean import OwnMean, sizes_in
from kp_gpytorch.fitting.scans import scan_magnitudes, walk
from kp_gpytorch.fitting.search import Search
from kp_gpytorch.fitting.starts import Starts

#: With more parameters than this and no rule for them, they are weights, whose sizes mean little one by one.
_MOST_SCANNED = 12
#: The places in the first column of the inputs.
_PLACES = 5
#: The given values are hopeless if their first start is this many nats behind for each observation.
_HOPELESS = 1.0


def starts_at(objective: Objective, origin: np.ndarray, mean: OwnMean | None = None) -> Starts:
    """Return the starts from an origin, which the model must hold. With a ``mean``, they suit its residuals."""
    inputs = inputs_seen(objective.model, None if objective.is_direct else objective.prior, objective.inputs[0])
    targets = objective.targets if mean is None else mean.residuals(origin)
    return Starts(objective.table, origin, inputs, objective.likelihood, targets, are_residuals=mean is not None)


def _own_mean(climber: Climber) -> OwnMean | None:
    """Return the model's mean, if it is in the targets' units and has a parameter with no rule."""
    if not climber.objective.is_in_target_units:
        return None
    try:
        mean = OwnMean(climber.objective, climber.coordinates.needs_unit | ~climber.coordinates.is_weight)
    except FAILURES:
        return None
    return mean if climber.coordinates.needs_unit[mean.columns].any() else None


def _scanned(climber: Climber, members: np.ndarray, best: Points, columns: np.ndarray) -> Points:
    """Return the points after trying other magnitudes, and sizes that suit the inputs, in each column in turn."""
    sizes, is_moving = sizes_in(climber.objective)[members], np.ones(len(members), bool)
    for _ in range(2 if len(columns) > 1 else 1):
        before = best.value
        for column in columns:
            best = scan_magnitudes(climber, members, best, column, is_moving)
            # A positive parameter's ladder has passed every size, so it tries only the places, which come first.
            is_log = climber.coordinates.is_log[members, column, None]
            rungs = np.where(is_log, np.log(sizes.clip(1e-300)), sizes)[:, : _PLACES if is_log.all() else None]
            rungs = np.where(np.isfinite(rungs), rungs, best.point[:, column, None])
            best = walk(climber, members, best, column, np.where(is_moving[:, None], rungs, np.nan), math.inf)
        is_moving = best.value > before
    return best


def searches_for(climber: Climber, own: np.ndarray, starts: Starts) -> list[Search]:
    """Return a search from each origin that is worth one. ``starts`` are those from the model's ``own`` values."""
    objective, coordinates, members = climber.objective, climber.coordinates, np.arange(len(own))
    if not coordinates.needs_unit.any():
        return [Search(climber, starts)]

    def search_from(origin: np.ndarray) -> Search:
        objective.table.write(origin)
        return Search(climber, starts_at(objective, origin, mean))

    objective.table.write(own)
    mean, is_scanned = _own_mean(climber), coordinates.is_unknown.copy()
    given, origin = search_from(own), None if mean is None else mean.fitted(own)
    if mean is not None and origin is not None:
        is_scanned[mean.columns] = False
    origin = own if origin is None else origin
    if 0 < is_scanned.sum() <= _MOST_SCANNED:
        # The noise stays small, so that the terms which are scanned have the variance to explain.
        point = climber.inside(coordinates.point_of(search_from(origin).starts.first, members), members)
        start = climber.evaluate.where(np.ones(len(members), bool), point, members)
        found = _scanned(climber, members, start, np.flatnonzero(is_scanned))
        has_moved = is_scanned & (found.point != start.point)
        origin = np.where(has_moved, coordinates.values_at(found.point, members), origin)
    if np.array_equal(origin, own):
        return [given]
    suggested = search_from(origin)
    lead = suggested.first(members).value - given.first(members).value
    return [suggested] if (lead > _HOPELESS * climber.counts).all() else [given, suggested]
