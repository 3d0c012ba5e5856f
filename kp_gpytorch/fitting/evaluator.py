"""The objective as a function of the coordinates."""

import math
from collections.abc import Iterator

import numpy as np

from kp_gpytorch.fitting.coordinates import Coordinates
from kp_gpytorch.fitting.objective import Objective, first_of_each
from kp_gpytorch.fitting.optimiser import Points


class Evaluator:
    """It evaluates points of any members, and keeps each member's best. ``ticks`` is advanced at each pass."""

    def __init__(self, objective: Objective, coordinates: Coordinates, ticks: Iterator[object]) -> None:
        self.objective, self.coordinates, self._ticks = objective, coordinates, ticks
        self.best_points = np.zeros_like(coordinates.lower)
        self.best_values = np.full(len(coordinates.lower), -math.inf)
        #: The observations of each member.
        self.counts = objective.observations.reshape(len(coordinates.lower), -1).sum(-1)

    def of(self, objective: Objective) -> "Evaluator":
        """Return the evaluator of another objective in the same coordinates."""
        return Evaluator(objective, self.coordinates, self._ticks)

    def together(self, members: np.ndarray) -> np.ndarray | slice:
        """Return which of these rows one pass can evaluate. A model holds one row of values for each member."""
        return slice(None) if self.objective.is_direct or len(members) == 1 else first_of_each(members)

    def __call__(self, point: np.ndarray, members: np.ndarray) -> Points:
        """Evaluate (k, size) points, each for one of the (k,) members."""
        if self.objective.is_direct or len(members) == 1:
            return self._pass(point, members)
        found, waiting = Points(point, np.empty(len(point)), np.empty(point.shape)), np.arange(len(point))
        while len(waiting):
            now = first_of_each(members[waiting])
            rows, waiting = waiting[now], np.delete(waiting, now)
            _, found.value[rows], found.gradient[rows] = self._pass(point[rows], members[rows])
        return found

    def where(self, is_wanted: np.ndarray, point: np.ndarray, members: np.ndarray) -> Points:
        """Evaluate the wanted ones of (k, ..., size) points of the (k,) members. The others get no value.

        Every search begins here, so a member with no observation, which gets none either, takes no part in it.
        """
        found = Points(point, np.full(is_wanted.shape, -math.inf), np.zeros(point.shape))
        index = np.nonzero((is_wanted.T & (self.counts[members] > 0)).T)
        if len(index[0]):
            _, found.value[index], found.gradient[index] = self(point[index], members[index[0]])
        return found

    def _pass(self, point: np.ndarray, members: np.ndarray) -> Points:
        next(self._ticks)
        scores = self.objective.score(self.coordinates.values_at(point, members), members)
        value = scores.log_likelihood + scores.log_prior
        gradient = np.ascontiguousarray(self.coordinates.pull_back(scores.gradient, point, members))
        if not math.isfinite(value.sum() + gradient.sum()):
            has_failed = ~np.isfinite(value + gradient.sum(-1))
            value[has_failed], gradient[has_failed] = -math.inf, 0.0
        np.maximum.at(self.best_values, members, value)
        is_best = value == self.best_values[members]
        self.best_points[members[is_best]] = point[is_best]
        return Points(point, value, gradient)
