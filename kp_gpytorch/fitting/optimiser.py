"""Many runs of L-BFGS at once, as arrays. `optimiser_steps` has the steps of one.

SciPy's L-BFGS-B calls the objective itself, and ends at a failed evaluation. Here the members of a batch share one pass
through the model while each takes its own steps, a run can pause while a rival catches up, and a failure only shortens
the step.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from kp_gpytorch.fitting import optimiser_steps as steps

#: The curvature pairs that are kept. A GP's few parameters get all of BFGS, and a network's many cost linear memory.
HISTORY = 40


class Points(NamedTuple):
    """Points (..., size), the objective there in nats, and its gradient. A value is -inf where there is none."""

    point: np.ndarray
    value: np.ndarray
    gradient: np.ndarray

    def at(self, index: Any) -> Points:
        """Return the points at an index of the leading axes."""
        return Points(self.point[index], self.value[index], self.gradient[index])

    def put(self, index: Any, other: Points) -> None:
        """Replace the points at an index of the leading axes."""
        self.point[index], self.value[index], self.gradient[index] = other

    def or_better(self, other: Points) -> Points:
        """Return the better of each two points."""
        is_better = other.value > self.value
        point, gradient = (np.where(is_better[..., None], other[field], self[field]) for field in (0, 2))
        return Points(point, np.where(is_better, other.value, self.value), gradient)


class Function(Protocol):
    """An objective as the optimiser sees it."""

    def __call__(self, point: np.ndarray, members: np.ndarray, /) -> Points:
        """Evaluate (k, size) points, each for one of the (k,) members."""

    def together(self, members: np.ndarray, /) -> np.ndarray | slice:
        """Return which of these rows one pass can evaluate."""


class Region(NamedTuple):
    """The box in which each run may move, and the limits on its steps. Each field is (runs, size)."""

    lower: np.ndarray
    upper: np.ndarray
    #: A change of the coordinate that matters about as much as a factor of e in a lengthscale, or its standard error.
    unit: np.ndarray
    #: The longest step, to which ``growth`` times the distance from the run's start is added.
    reach: np.ndarray
    growth: np.ndarray

    def active_bounds(self, point: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Return which coordinates are at a face of the box that the direction points through."""
        return ((point <= self.lower) & (direction < 0)) | ((point >= self.upper) & (direction > 0))


@dataclass
class Runs:
    """Ascents, each for one of the ``members``. One has converged when its next step promises under its tolerance."""

    members: np.ndarray
    state: np.ndarray
    vectors: np.ndarray
    #: L-BFGS's curvature pairs, (runs, history, 2, size): each step, and the fall in the gradient over it.
    pairs: np.ndarray

    @staticmethod
    def of(members: np.ndarray, start: Points, region: Region, tolerance: np.ndarray, history: int = HISTORY) -> Runs:
        """Return runs from these starts. One whose start has no value has already ended."""
        count, size = start.point.shape
        runs = Runs(
            members,
            np.zeros(count, steps.STATE),
            np.zeros((count, steps.GROWTH + 1, size)),
            np.zeros((count, history, 2, size)),
        )
        runs.vectors[:, steps.ORIGIN], runs.state["tolerance"] = start.point, tolerance
        runs.best.put(slice(None), start)
        runs.state["has_ended"] = ~np.isfinite(start.value)
        runs._set_region(region)
        return runs

    @property
    def best(self) -> Points:
        """A view of where each run stands."""
        return Points(self.vectors[:, steps.POINT], self.state["value"], self.vectors[:, steps.GRADIENT])

    @property
    def origin(self) -> np.ndarray:
        """A view of each run's start."""
        return self.vectors[:, steps.ORIGIN]

    @property
    def region(self) -> Region:
        """A view of the runs' regions."""
        return Region(*self.vectors[:, steps.LOWER :].swapaxes(0, 1))

    @property
    def is_held(self) -> np.ndarray:
        """Which coordinates a bound holds back."""
        return self.region.active_bounds(self.vectors[:, steps.POINT], self.vectors[:, steps.GRADIENT])

    def _set_region(self, region: Region) -> None:
        for row, field in enumerate(region, steps.LOWER):
            self.vectors[:, row] = field

    def at(self, rows: np.ndarray) -> Runs:
        """Return a copy of some runs."""
        return Runs(self.members[rows], self.state[rows], self.vectors[rows], self.pairs[rows])

    def put(self, rows: np.ndarray, other: Runs) -> None:
        """Replace some runs by others for the same members."""
        self.state[rows], self.vectors[rows], self.pairs[rows] = other.state, other.vectors, other.pairs

    def reopen(self, rows: np.ndarray, best: Points | None = None) -> None:
        """Let some runs go on though they had ended, from other points if those are given."""
        self.state["has_ended"][rows] = self.state["has_converged"][rows] = False
        self.state["failures"][rows] = 0
        if best is not None:
            self.best.put(rows, best)

    def widen(self, region: Region) -> None:
        """Go on in larger regions, even where a run had ended in the smaller one."""
        was_held = self.is_held
        self._set_region(region)
        self.reopen((was_held != self.is_held).any(-1))

    def teach(self, rows: np.ndarray, axes: np.ndarray, curvatures: np.ndarray) -> None:
        """Replace some runs' pairs by a Hessian that has these curvatures along (k, size, size) conjugate axes."""
        size = axes.shape[1]
        self.pairs[rows, :size, 0], self.state["pairs"][rows] = axes, size
        # The axes may differ by many orders in length and in units, and rounding may have made two of them one.
        units = np.abs(axes).max(1, keepdims=True).clip(1e-300)
        lengths = np.abs(axes / units).max(2, keepdims=True).clip(1e-300)
        duals = np.linalg.pinv(np.nan_to_num(axes / units / lengths)).swapaxes(1, 2) / lengths / units
        self.pairs[rows, :size, 1] = curvatures[..., None] * duals

    def inverse_hessian(self, columns: np.ndarray) -> np.ndarray:
        """Return these (m,) rows of each run's estimate of the inverse Hessian, as (runs, m, size)."""
        found = np.zeros((len(self.state), len(columns), self.vectors.shape[2]))
        found[:, np.arange(len(columns)), columns] = 1.0
        steps.apply_inverse_hessians(self.state, self.vectors, self.pairs, found)
        return found

    def advance(self, function: Function, budget: int, rows: np.ndarray | None = None) -> None:
        """Take steps, in all runs or some, until each has ended or has made ``budget`` evaluations in all."""
        rows = np.arange(len(self.state)) if rows is None else np.ascontiguousarray(rows)
        arrays, phase, trial = (self.state, self.vectors, self.pairs), self.state["phase"], self.vectors[:, steps.TRIAL]
        steps.step_runs(*arrays, rows, np.empty(0), np.empty((0, 0)), int(budget))
        while len(rows := rows[phase[rows] != steps.IDLE]):
            now = rows[function.together(self.members[rows])]
            _, values, gradients = function(trial[now], self.members[now])
            steps.step_runs(*arrays, now, values, gradients, int(budget))
