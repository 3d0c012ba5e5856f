"""The location, spread and spacing of the data. All are float64 NumPy arrays, and cost O(n log n) once."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

#: Times come in clusters, such as nights, if gaps of over this many median gaps make up most of their span.
_CLUSTER_GAP = 8


def as_array(value: Tensor | np.ndarray | float) -> np.ndarray:
    """Return a float64 array, which may share its memory with a tensor on the CPU."""
    return value.detach().cpu().double().numpy() if isinstance(value, Tensor) else np.asarray(value, np.float64)


def conform(value: np.ndarray | float, shape: Sequence[int]) -> np.ndarray:
    """Broadcast a statistic to a parameter's shape, and average it over any axis that the parameter lacks."""
    value = np.asarray(value, np.float64)
    if value.shape == shape:
        return value
    if value.size == 1:
        return np.full(shape, value.item())
    while value.ndim > len(shape):
        value = value.mean(0)
    for axis in range(-value.ndim, 0):
        if value.shape[axis] != shape[axis]:
            value = value.mean(axis, keepdims=True)
    return np.broadcast_to(value, tuple(shape))


def _moments(values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean and the variance of the values that are not NaN. The variance of equal values is taken as 1."""
    is_seen = ~np.isnan(values)
    counts = np.maximum(is_seen.sum(axis, keepdims=True), 1)
    mean = values.sum(axis, keepdims=True, where=is_seen) / counts
    variance = np.square(values - mean).sum(axis, keepdims=True, where=is_seen) / counts
    # Equal values have no scale of their own, and their computed variance is rounding error.
    return mean, np.where(variance > (1e-14 * mean) ** 2, variance, 1.0)


def _quantile(values: np.ndarray, is_counted: np.ndarray, share: float) -> np.ndarray:
    """Return a quantile, (*batch, 1, d), of the counted ones of (*batch, n, d) values, or 1 where none is."""
    if not values.shape[-2]:
        return np.ones((*values.shape[:-2], 1, values.shape[-1]))
    ordered, counts = np.sort(np.where(is_counted, values, np.inf), -2), is_counted.sum(-2, keepdims=True)
    found = np.take_along_axis(ordered, (share * np.maximum(counts - 1, 0)).astype(int), -2)
    return np.where(counts > 0, found, 1.0)


class Targets(NamedTuple):
    """The targets (*batch, tasks, n), NaN where missing, with each task's latent level and variance."""

    values: np.ndarray
    mean: np.ndarray
    variance: np.ndarray
    #: Whether the model's outputs have an axis of tasks. If not, that axis has size one here.
    has_tasks: bool

    @staticmethod
    def of(targets: Tensor | np.ndarray, has_tasks: bool) -> Targets:
        """Return the statistics of (*batch, n) targets, or of (*batch, n, tasks) if ``has_tasks``."""
        values = as_array(targets).swapaxes(-1, -2) if has_tasks else as_array(targets)[..., None, :]
        mean, variance = _moments(values, -1)
        return Targets(values, mean[..., 0], variance[..., 0], has_tasks)

    def are_constant(self) -> np.ndarray:
        """Return for each member, (*batch,), whether none of its tasks has two different values."""
        return ~(np.fmax.reduce(self.values, -1) > np.fmin.reduce(self.values, -1)).any(-1)

    def observed_rows(self) -> np.ndarray:
        """Return which of the (*batch, n) rows have a target of any task."""
        return ~np.isnan(self.values).all(-2)

    def standardised(self) -> np.ndarray:
        """Return the targets less their own mean, over their own spread, and zero where they are missing."""
        centred = np.nan_to_num(self.values - _moments(self.values, -1)[0])
        return centred / np.sqrt(np.square(centred).mean(-1, keepdims=True)).clip(1e-300)


class Columns:
    """Inputs (*batch, n, d), with statistics of each column in the shape of a lengthscale, (*batch, 1, d).

    Rows that are not among the (*batch, n) ``observed`` ones, such as padding, are left out. A constant column is given
    a variance, a span and a gap of 1, so that each can be divided by.
    """

    def __init__(self, x: Tensor, observed: np.ndarray | None = None) -> None:
        self.original, self._observed = x, observed
        self._selections: dict[tuple[int, ...], Columns] = {}

    def select(self, active_dims: Tensor | None) -> Columns:
        """Return the columns that a kernel with these ``active_dims`` reads."""
        if active_dims is None:
            return self
        key = tuple(active_dims.reshape(-1).tolist())
        if key not in self._selections:
            self._selections[key] = Columns(self.original[..., list(key)], self._observed)
        return self._selections[key]

    @cached_property
    def x(self) -> np.ndarray:
        """The inputs, with NaN in the rows that are left out."""
        x, observed = as_array(self.original), self._observed
        if observed is None or observed.all():
            return x
        sizes = zip(reversed(x.shape[:-1]), reversed(observed.shape))
        if x.shape[-2] != observed.shape[-1] or any(1 != ours != theirs != 1 for ours, theirs in sizes):
            return x
        return np.where((observed | ~observed.any(-1, keepdims=True))[..., None], x, np.nan)

    @cached_property
    def count(self) -> np.ndarray:
        return (~np.isnan(self.x)).sum(-2, keepdims=True)

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        return _moments(self.x, -2)

    @property
    def mean(self) -> np.ndarray:
        return self._moments[0]

    @property
    def variance(self) -> np.ndarray:
        return self._moments[1]

    @cached_property
    def least(self) -> np.ndarray:
        return np.fmin.reduce(self.x, -2, keepdims=True)

    @cached_property
    def span(self) -> np.ndarray:
        span = np.fmax.reduce(self.x, -2, keepdims=True) - self.least
        return np.where(span > 0, span, 1.0)

    def _gaps(self) -> np.ndarray:
        ordered = np.sort(self.x, -2)
        return ordered[..., 1:, :] - ordered[..., :-1, :]

    @cached_property
    def gap(self) -> np.ndarray:
        """The median distance from one distinct value to the next."""
        gaps = self._gaps()
        # Values that differ only by rounding are one value.
        return _quantile(gaps, gaps > 1e-12 * self.span, 0.5)

    @cached_property
    def cluster_gap(self) -> np.ndarray:
        """The distance between neighbouring clusters of values, or `gap` where the values do not come in clusters."""
        gaps = self._gaps()
        is_wide = gaps > _CLUSTER_GAP * self.gap
        is_clustered = gaps.sum(-2, keepdims=True, where=is_wide) > self.span / 2
        is_clustered &= is_wide.sum(-2, keepdims=True) >= _CLUSTER_GAP
        return np.where(is_clustered, _quantile(gaps, is_wide, 0.1), self.gap)
