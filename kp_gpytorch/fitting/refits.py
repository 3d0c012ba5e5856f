"""The curvature that a fit has learnt, kept for a refit of the same model, which then takes nearly Newton's steps.

It is kept beside the model and not in it, so that copies and pickles are as they were. It only guides steps, and is
used only if the model still has the fitted values, and about as many data, which they fit about as well.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from torch.nn import Module

from kp_gpytorch.fitting.climber import Climber
from kp_gpytorch.fitting.curvature import LARGEST_HESSIAN
from kp_gpytorch.fitting.optimiser import Points, Runs

#: The most that the objective may have changed, in nats for each observation, and the factor for their count.
_SIMILAR_FIT, _SIMILAR_COUNT = 0.25, 2.0
#: A logarithm that is known no better than to this variance is on a flat tail.
_FLAT_VARIANCE = 25.0
#: With no curvature kept, that of up to this many parameters is measured, by steps of this share of their units.
_MOST_DIFFERENCED, _DIFFERENCE = 16, 2e-3
#: In units, a slope below the first needs no step, and no direction is taken to be flatter than the second.
_NO_STEP, _LEAST_CURVATURE = 0.01, 0.1


class Learnt(NamedTuple):
    """What a fit found for each member. The value is NaN for one that did not converge."""

    values: np.ndarray
    value_per_count: np.ndarray
    counts: np.ndarray
    units: np.ndarray
    inverse_hessian: np.ndarray


_learnt: WeakKeyDictionary[Module, tuple[list[str], Learnt]] = WeakKeyDictionary()


def _names(climber: Climber) -> list[str]:
    return [each.name for each in climber.coordinates.table.parameters]


def learnt_by(climber: Climber, runs: Runs) -> Learnt:
    """Return what these finished runs have found."""
    members, size, counts = runs.members, climber.coordinates.table.size, climber.counts[runs.members]
    return Learnt(
        climber.coordinates.values_at(runs.best.point, members),
        np.where(runs.state["has_converged"], runs.best.value / counts, np.nan),
        counts,
        np.where(climber.coordinates.needs_unit, runs.region.unit, 1.0),
        runs.inverse_hessian(np.arange(size if size <= LARGEST_HESSIAN else 0)),
    )


def remember(climber: Climber, learnt: Learnt) -> None:
    """Keep what was found for all the members, for as long as the model lives."""
    _learnt[climber.objective.model] = _names(climber), learnt


def resume(climber: Climber, members: np.ndarray, own: Points) -> tuple[Runs, np.ndarray]:
    """Return runs from the model's own values, and which of them have been given the last fit's curvature."""
    coordinates, counts = climber.coordinates, climber.counts[members]
    names, learnt = _learnt.get(climber.objective.model, (None, None))
    is_known = np.zeros(len(members), bool)
    if learnt and names == _names(climber) and learnt.inverse_hessian.shape[:2] == coordinates.lower.shape:
        is_known = np.isclose(coordinates.values_at(own.point, members), learnt.values[members], 1e-4, 0).all(1)
        is_known &= np.abs(own.value / counts - learnt.value_per_count[members]) < _SIMILAR_FIT
        is_known &= np.abs(np.log(counts / learnt.counts[members])) < np.log(_SIMILAR_COUNT)
        is_known &= (np.diagonal(learnt.inverse_hessian[members], 0, 1, 2) > 0).all(1)
        is_known &= np.isfinite(learnt.inverse_hessian[members]).all((1, 2))
        coordinates.unit[members[is_known]] = learnt.units[members[is_known]]
    if not is_known.all():
        climber.measure_units(members[~is_known], own.at(~is_known))
    runs = climber.runs(members, own)
    if learnt and is_known.any():
        inverse = learnt.inverse_hessian[members[is_known]]
        # A scale on a flat tail would drift along it with the others' steps, until its slope said nothing any more.
        is_flat = coordinates.is_log[members[is_known]] & (np.diagonal(inverse, 0, 1, 2) > _FLAT_VARIANCE)
        inverse = np.where(is_flat[:, None] | is_flat[..., None], np.eye(is_flat.shape[1]), inverse)
        scale = np.sqrt(np.diagonal(inverse, 0, 1, 2))[:, None]
        variances, vectors = np.linalg.eigh(inverse / (scale * scale.swapaxes(1, 2)))
        runs.teach(np.flatnonzero(is_known), vectors.swapaxes(1, 2) * scale, 1 / np.maximum(variances, 1e-14))
    if own.point.shape[1] <= _MOST_DIFFERENCED and not coordinates.is_unknown.any():
        # No curvature is much above n/2, so a slope within the root of that may be within a standard error of a peak.
        slope = np.abs(own.gradient * runs.region.unit * ~runs.is_held).max(1)
        is_near = (slope > _NO_STEP) & (slope < np.sqrt(counts / 2))
        _teach_by_differences(climber, runs, np.flatnonzero(is_near & ~is_known))
    return runs, is_known


def _teach_by_differences(climber: Climber, runs: Runs, rows: np.ndarray) -> None:
    """Give some runs a Hessian from one short step in each coordinate. L-BFGS takes two or three to learn as much."""
    if not len(rows):
        return
    (point, _, gradient), members, unit = runs.best.at(rows), runs.members[rows], runs.region.unit[rows]
    step = _DIFFERENCE * unit
    step = np.where(point + step < runs.region.upper[rows], step, -step)
    moved = climber.coordinates.clip(point[:, None] + step[:, None] * np.eye(point.shape[1]), members[:, None])
    found = climber.evaluate.where(np.ones(point.shape, bool), moved, members)
    hessian = (gradient[:, None] - found.gradient) * unit[:, None] * (unit / step)[..., None]
    curvatures, vectors = np.linalg.eigh((hessian + hessian.swapaxes(1, 2)) / 2)
    is_whole = np.isfinite(found.value).all(1)
    axes, curvatures = vectors.swapaxes(1, 2) * unit[:, None], np.maximum(np.abs(curvatures), _LEAST_CURVATURE)
    runs.teach(rows[is_whole], axes[is_whole], curvatures[is_whole])
