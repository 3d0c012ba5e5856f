"""The curvature of the objective, from central differences of its gradient, by steps that suit it in any units.

A step is grown or shrunk until it costs a small, fixed share of a nat. Where parameters are strongly correlated, their
Hessian's small eigenvalues drown in the error of its entries, so it is measured again along its own axes. Each
difference takes two evaluations, in the memory of one, on every route, and all the members of a batch share them.
"""

from typing import NamedTuple

import numpy as np

from kp_gpytorch.fitting.evaluator import Evaluator
from kp_gpytorch.fitting.optimiser import Points, Runs

#: The most coordinates for which a search keeps a dense Hessian.
LARGEST_HESSIAN = 200
#: The cost of a step s is sᵀHs, its squared length in standard errors. These are the least, the aim and the most. Less
#: would drown in rounding, and more would leave the region where the objective is quadratic.
_LEAST_COST, _COST, _MOST_COST = 2e-3, 0.04, 0.4
#: The most that a step changes a logarithm to either side. Its truncation error is then under 0.2%.
_LONGEST_LOG_STEP = 0.1
#: A direction is flat if its longest step costs less. A logarithm then has a standard error of over 200.
FLAT_COST = 1e-6
#: The tries for one step, and the factor by which each may change it. Together they span any units.
_TRIES, _LARGEST_CHANGE = 12, 1e3
#: With a unit diagonal, a Hessian is measured again along its axes if an eigenvalue is below this.
_SMALL_EIGENVALUE = 0.05
_MOST_ROTATIONS = 3
#: An eigenvalue that is still below this after the last rotation is zero.
_NO_EIGENVALUE = 1e-5
#: The most that an axis moves a coordinate, in its errors with the others fixed. Further on, rounding costs too.
_LONGEST_AXIS = 1e8
#: A point that a difference meets is better only by this many nats. Rounding would lead far along a flat axis.
_CLEAR_GAIN = 0.01
#: Along a curved valley, a step is divided by this, up to so many times, while that lowers the curvature.
_SHRINKING, _MOST_SHRINKINGS = 4.0, 5


class Curvature(NamedTuple):
    """The Hessians of k members, each as its costs along (k, size, size) conjugate axes."""

    axes: np.ndarray
    costs: np.ndarray
    #: Which (k, size) axes are coordinates at a bound. Those were not measured, and have a cost of 1.
    is_fixed: np.ndarray
    #: The (k, size) standard error of each coordinate, with the others fixed, or its unit if it was not measured.
    units: np.ndarray
    #: The best points that were met.
    best: Points


class _Probe:
    """Differences around the (k, size) points of a ``centre``."""

    def __init__(self, evaluate: Evaluator, members: np.ndarray, centre: Points) -> None:
        self._evaluate, self._members = evaluate, members
        self._centre, self.best = (Points(*(each.copy() for each in centre)) for _ in range(2))
        self.limit(np.inf)

    def limit(self, longest: np.ndarray | float) -> None:
        """Keep later steps within the box, and within these lengths in each coordinate."""
        coordinates, members, centre = self._evaluate.coordinates, self._members, self._centre
        longest = np.minimum(longest, np.where(coordinates.is_log[members], _LONGEST_LOG_STEP, np.inf))
        self._above = np.minimum(coordinates.upper[members] - centre.point, longest)
        self._below = np.minimum(centre.point - coordinates.lower[members], longest)

    def descend_into_valley(self, axes: np.ndarray, costs: np.ndarray, is_steep: np.ndarray) -> None:
        """Move the centre by Newton's step along the steep axes, if that is short.

        Beside the floor of a curved valley, even a level one has a curvature along it.
        """
        centre = self._centre
        lengths = np.where(is_steep, (axes * centre.gradient[:, None]).sum(-1) / costs, 0.0)
        point = self._evaluate.coordinates.clip(centre.point + (lengths[..., None] * axes).sum(1), self._members)
        is_short = is_steep.any(1) & ((lengths**2 * costs).sum(1, where=is_steep) < _MOST_COST)
        found = self._evaluate.where(is_short, point, self._members)
        # So close to the floor, the gain is below the values' rounding.
        (rows,) = np.nonzero(found.value > centre.value - _CLEAR_GAIN)
        centre.put(rows, found.at(rows))

    def _room(self, step: np.ndarray) -> np.ndarray:
        """Return the largest multiple of each (k, size) step that is allowed."""
        return np.where(step == 0, np.inf, np.where(step > 0, self._above, self._below) / np.abs(step)).min(-1)

    def difference(self, step: np.ndarray, is_wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the span of a step to each side, cut at the box, the gradient's fall over it, and its cost.

        The cost is infinite if either end fails.
        """
        shares = np.stack([np.minimum(self._room(step), 1.0), -np.minimum(self._room(-step), 1.0)], 1)
        centre, moves = self._centre, shares[..., None] * step[:, None]
        ends = self._evaluate.where(is_wanted[:, None].repeat(2, 1), centre.point[:, None] + moves, self._members)
        better = ends._replace(value=np.where(ends.value > centre.value[:, None] + _CLEAR_GAIN, ends.value, -np.inf))
        self.best = self.best.or_better(better.at((slice(None), 0))).or_better(better.at((slice(None), 1)))
        span, fall = ends.point[:, 0] - ends.point[:, 1], ends.gradient[:, 1] - ends.gradient[:, 0]
        cost = (span * fall).sum(-1)
        # Far beyond a peak the gradient may be small again, and only the values tell.
        bend = 4 * np.abs((ends.value - centre.value[:, None] - (moves * centre.gradient[:, None]).sum(-1)).sum(1))
        return span, fall, np.where((bend > 10) & (bend > np.abs(cost)), bend, cost)

    def fitted(self, step: np.ndarray, is_wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the `difference` at a multiple of each step that has a fitting cost, or as near as there is room."""
        longest = np.maximum(self._room(step), self._room(-step))
        length, too_short, too_long = np.minimum(longest, 1.0), np.zeros(len(step)), np.full(len(step), np.inf)
        span, fall, cost = step.copy(), np.zeros(step.shape), np.full(len(step), np.nan)
        for _ in range(_TRIES):
            if not is_wanted.any():
                break
            found = self.difference(length[:, None] * step, is_wanted)
            size, is_kept = np.abs(found[2]), is_wanted & np.isfinite(found[2]) & found[0].any(-1)
            span[is_kept], fall[is_kept], cost[is_kept] = (each[is_kept] for each in found)
            is_short, is_long = (size < _LEAST_COST) & (length < longest), size > _MOST_COST
            too_short, too_long = np.where(is_short, length, too_short), np.where(is_long, length, too_long)
            is_wanted = is_wanted & (is_short | is_long) & (too_long > 1.5 * too_short)
            guess = np.minimum(length * np.sqrt(_COST / size).clip(1 / _LARGEST_CHANGE, _LARGEST_CHANGE), longest)
            length = np.where((too_short < guess) & (guess < too_long), guess, np.sqrt(too_short * too_long))
            length = np.where(is_wanted, length, 1.0)
        return span, fall, cost

    def straightened(self, step: np.ndarray, is_wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the `fitted` difference, less the cost that a straight step owes to leaving a curved valley."""
        span, fall, cost = self.fitted(step, is_wanted)
        shrink = 1.0
        for _ in range(_MOST_SHRINKINGS):
            is_wanted, shrink = is_wanted & (cost > FLAT_COST), shrink * _SHRINKING
            _, shorter_fall, shorter_cost = self.difference(span / (2 * shrink), is_wanted)
            is_wanted &= np.abs(shorter_cost) * shrink**2 < 0.9 * cost
            fall[is_wanted], cost[is_wanted] = shrink * shorter_fall[is_wanted], shrink**2 * shorter_cost[is_wanted]
        return span, fall, cost


def _standard_errors(span: np.ndarray, cost: np.ndarray, unit: np.ndarray, is_log: np.ndarray) -> np.ndarray:
    """Return the standard errors that steps along single coordinates imply, and the old unit where they are flat."""
    found = np.where(np.abs(cost) > FLAT_COST, np.abs(span) / np.sqrt(np.abs(cost)), unit)
    return np.where(is_log, np.minimum(found, 1.0), found)


def standard_steps(evaluate: Evaluator, members: np.ndarray, centre: Points, columns: np.ndarray) -> np.ndarray:
    """Return the (k, m) standard errors of some columns, each with all the others fixed. A logarithm's is at most 1."""
    probe, is_log = _Probe(evaluate, members, centre), evaluate.coordinates.is_log[members]
    unit, found = np.where(is_log | (centre.point == 0), 1.0, np.abs(centre.point)), []
    for column in columns:
        step = 1e-2 * unit * (np.arange(unit.shape[1]) == column)
        span, _, cost = probe.fitted(step, np.isfinite(centre.value))
        found.append(_standard_errors(span[:, column], cost, unit[:, column], is_log[:, column]))
    return np.stack(found, 1)


def shared_step(evaluate: Evaluator, members: np.ndarray, centre: Points, among: np.ndarray) -> np.ndarray:
    """Return the (k,) standard errors along the gradient in the columns ``among`` all, as one unit for them."""
    gradient = centre.gradient * among
    direction = gradient / np.linalg.norm(gradient, axis=1, keepdims=True).clip(1e-300)
    span, _, cost = _Probe(evaluate, members, centre).fitted(1e-2 * direction, direction.any(1))
    is_log = evaluate.coordinates.is_log[members].any(1, where=among)
    return _standard_errors(np.linalg.norm(span, axis=1), cost, np.ones(len(span)), is_log)


def measure_curvature(evaluate: Evaluator, runs: Runs, is_fixed: np.ndarray) -> Curvature:
    """Return the curvature where the runs stand, in the (k, size) coordinates that are not fixed."""
    probe, unit, size = _Probe(evaluate, runs.members, runs.best), runs.region.unit, is_fixed.shape[1]
    coordinates, diagonal = evaluate.coordinates, np.arange(size)
    # A measured unit is a standard error already. Most others have one of a few units over the root of the count.
    counts = evaluate.counts[runs.members, None]
    guess = unit * np.where(coordinates.is_unknown, 0.1, 0.3 / np.sqrt(counts + 1))
    axes, is_pending = guess[:, None] * np.eye(size), np.ones(len(unit), bool)
    costs, is_fixed, units = np.ones(is_fixed.shape), is_fixed.copy(), unit.copy()
    eigenvalues = np.ones(is_fixed.shape)
    for rotation in range(_MOST_ROTATIONS + 1):
        found = []
        for axis in diagonal:
            is_wanted = is_pending & ~is_fixed[:, axis]
            measure = probe.straightened if rotation else probe.fitted
            found.append(measure(axes[:, axis], is_wanted))
        spans, falls, own = (np.stack(each, 1) for each in zip(*found))
        if not rotation:
            units = _standard_errors(spans[:, diagonal, diagonal], own, unit, coordinates.is_log[runs.members])
        (rows,) = np.nonzero(is_pending)
        axes[rows], costs[rows], is_fixed[rows], eigenvalues[rows] = _conjugate(
            spans[rows], falls[rows], own[rows], is_fixed[rows]
        )
        is_weak = eigenvalues < _SMALL_EIGENVALUE
        # The first rotation still measures beside the floor of any valley, so a second one follows.
        is_pending &= is_weak.any(1) | (rotation == 1)
        if not is_pending.any() or rotation == _MOST_ROTATIONS:
            break
        probe.descend_into_valley(axes, costs, is_pending[:, None] & ~is_weak & ~is_fixed & (costs > _LEAST_COST))
        probe.limit(_LONGEST_AXIS * units)
    costs = np.where(np.abs(eigenvalues) < _NO_EIGENVALUE, 0.0, costs)
    return Curvature(axes, costs, is_fixed, units, probe.best)


def _conjugate(
    spans: np.ndarray, falls: np.ndarray, own: np.ndarray, is_fixed: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return a Hessian's conjugate axes, their costs, which are fixed, and its eigenvalues with a unit diagonal.

    The gradient fell by ``falls`` over the (k, size, size) ``spans``, whose ``own`` costs are NaN if they failed.
    """
    size = spans.shape[1]
    is_apart = is_fixed | ~(own > FLAT_COST)
    scale = np.sqrt(np.where(is_apart, 1.0, own))
    matrix = spans @ falls.swapaxes(1, 2) / (scale[:, :, None] * scale[:, None])
    matrix = np.where(is_apart[:, :, None] | is_apart[:, None], 0.0, (matrix + matrix.swapaxes(1, 2)) / 2).clip(-1, 1)
    # A diagonal entry that no other eigenvalue can have keeps an axis apart, and tells afterwards which one it was.
    matrix[:, np.arange(size), np.arange(size)] = np.where(is_apart, 2 * size + np.arange(size), 1.0)
    eigenvalues, vectors = np.linalg.eigh(matrix)
    axes, was_apart = vectors.swapaxes(1, 2) @ (spans / scale[..., None]), eigenvalues > 2 * size - 0.5
    source = np.arange(len(spans))[:, None], np.abs(vectors).argmax(1)
    is_fixed = was_apart & is_fixed[source]
    costs = np.where(is_fixed, 1.0, np.where(was_apart, own[source], eigenvalues))
    # Each axis is scaled to a step of the usual cost, which is the first try if it is measured again.
    shrink = np.where(was_apart, 1.0, np.sqrt(_COST / 4 / np.maximum(np.abs(eigenvalues), 1e-4)))
    return axes * shrink[..., None], costs * shrink**2, is_fixed, eigenvalues
