"""A start for a mean of the user's own, by least squares, in any units and from values that may be far off.

The parameters in which the mean is linear are solved for at every point, which is variable projection (Golub and
Pereyra, 1973). The others take the steps of Levenberg and Marquardt, from their given values, and from the best of
many orders of magnitude and of places among the inputs. All arrays have the members on their first axis.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.direct.score import FAILURES
from kp_gpytorch.fitting.objective import Objective
from kp_gpytorch.fitting.statistics import Targets, as_array

#: The most steps, and the relative fall in the sum of squares below which they end. It is only a start.
_MAX_STEPS, _SMALL_FALL = 40, 1e-5
#: A scan takes any fall above this, since a right rate gains little while the amplitude is still far too small.
_ROUNDING = 1e-12
#: Values that a scan has found displace the user's own only if they leave under this share of the sum of squares.
_CLEARLY_BETTER = 0.8
#: The multiples of a parameter's given value that are tried, and the shares of the inputs' span.
_MULTIPLES, _SHARES = (-1.0, 1e-4, 1e-2, 0.1, 10.0, 1e2, 1e4), (1.0, 0.3, 0.1, 0.02)
#: The most parameters of a mean that is not linear. Sorting them out takes the square of that many backward passes.
_MOST_CURVED = 128
#: Up to this many curved parameters each get a descent from twice their value.
_MOST_DOUBLED = 4
#: Places and spans are taken from this many columns of the inputs.
_SCANNED_COLUMNS = 3


def places_in(objective: Objective) -> np.ndarray:
    """Return (members, columns, 7) places from the least to the most of the first few columns of the inputs."""
    x, members = as_array(objective.inputs[0])[..., :_SCANNED_COLUMNS], objective.table.members
    shape = (*objective.batch, x.shape[-1])
    least, most = x.min(-2), x.max(-2)
    if members > 1 and least.ndim <= len(shape):
        least, most = (np.broadcast_to(each, shape).reshape(members, -1) for each in (least, most))
    else:
        least, most = least.reshape(1, -1, x.shape[-1]).min(1), most.reshape(1, -1, x.shape[-1]).max(1)
    places = least[..., None] + (most - least)[..., None] * np.array([0, 0.1, 0.3, 0.5, 0.7, 0.9, 1])
    return np.broadcast_to(places, (members, *places.shape[1:]))


def sizes_in(objective: Objective) -> np.ndarray:
    """Return (members, m) values that a parameter may have: a place, a duration, a rate, or the logarithm of one."""
    places = places_in(objective)
    spans = ((places[..., -1:] - places[..., :1]) * _SHARES).reshape(len(places), -1)
    inner = places[..., 1:-1].reshape(len(places), -1)
    return np.concatenate([inner, spans, 1 / spans, -1 / spans, np.log(spans), -np.log(spans)], 1)


class OwnMean:
    """The model's prior mean, as a function of (members, size) values. ``columns`` are those that it depends on."""

    def __init__(self, objective: Objective, among: np.ndarray) -> None:
        self._objective, self._table = objective, objective.table
        mean, table = self._mean(), objective.table
        slopes = torch.autograd.grad(mean.sum(), table.raws, allow_unused=True) if mean.requires_grad else ()
        used = [table.mask(raw) for raw, slope in zip(table.raws, slopes) if slope is not None]
        self.columns = np.flatnonzero(np.any([np.zeros(table.size, bool), *used], 0) & among)
        targets = objective.targets
        # Tasks may have different units, so each is measured in its own spread.
        weights = ~np.isnan(targets.values) / np.sqrt(targets.variance)[..., None]
        self._y, self._weights = (self._flat(each) for each in (np.nan_to_num(targets.values), weights))

    def _flat(self, by_task: np.ndarray) -> np.ndarray:
        whole = np.broadcast_to(by_task, (*self._objective.batch, *self._objective.targets.values.shape[-2:]))
        return whole.reshape(self._table.members, -1)

    def _mean(self) -> Tensor:
        """Return the mean in the layout of the targets' values, (*batch, tasks, n)."""
        mean, targets = self._objective.prior(self._objective.model).mean, self._objective.targets
        mean = mean.mT if targets.has_tasks else mean.unsqueeze(-2)
        return mean.expand(*self._objective.batch, *targets.values.shape[-2:])

    @torch.no_grad()
    def residuals(self, values: np.ndarray) -> Targets:
        """Return what the mean leaves of the targets."""
        self._table.write(values)
        targets = self._objective.targets
        left = targets.values - np.nan_to_num(as_array(self._mean()), posinf=0.0, neginf=0.0)
        return Targets.of(left.swapaxes(-1, -2) if targets.has_tasks else left[..., 0, :], targets.has_tasks)

    def _linearise(self, values: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weighted residuals, (members, n), and the mean's Jacobian in some columns, (members, n, m)."""
        table = self._table
        raws, mean = table.write(values), self._mean()
        jacobian = np.zeros((*self._y.shape, len(columns)))
        if len(columns):
            # The gradient is linear in its seed, so differentiating it again gives a column of the Jacobian.
            seed = torch.zeros_like(mean, requires_grad=True)
            parts = torch.autograd.grad(mean, table.raws, seed, create_graph=True, materialize_grads=True)
            gradient = torch.cat([each.reshape(table.members, -1).double() for each in parts], 1)
            slopes = table.in_values([torch.ones_like(each) for each in raws], raws)
            for place, column in enumerate(columns):
                (found,) = torch.autograd.grad(gradient[:, column].sum(), seed, retain_graph=True)
                jacobian[..., place] = self._flat(as_array(found)) * self._weights * slopes[:, column, None]
        return (self._y - self._flat(as_array(mean))) * self._weights, np.nan_to_num(jacobian, posinf=0.0, neginf=0.0)

    def _step(self, values: np.ndarray, columns: np.ndarray, damping: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the values after a Gauss-Newton step in some columns, with (members, m) relative ``damping``."""
        if not len(columns):
            return values
        residual, jacobian = self._linearise(values, columns)
        scale = np.abs(jacobian).max(1, keepdims=True).clip(1e-150)
        scale *= np.linalg.norm(jacobian / scale, axis=1, keepdims=True).clip(1.0)
        residual = np.nan_to_num(residual, posinf=0.0, neginf=0.0)
        triangle = np.asarray(np.linalg.qr(np.concatenate([jacobian / scale, residual[..., None]], -1), "r"))
        penalty = (np.zeros((len(values), len(columns))) + np.sqrt(damping))[:, None] * np.eye(len(columns))
        inverse = np.linalg.pinv(np.concatenate([triangle[..., :-1], penalty], 1), 1e-12)
        moved = values.copy()
        moved[:, columns] += (inverse[..., : triangle.shape[1]] @ triangle[..., -1:])[..., 0] / scale[:, 0]
        return self._inside(moved, values)

    def _inside(self, moved: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the moved values, or most of the way to a bound that they would cross."""
        lower, upper = self._table.lower, self._table.upper
        moved = np.where(moved <= lower, lower + (values - lower) / 100, moved)
        return np.where(moved >= upper, upper - (upper - values) / 100, moved)

    def _projected(self, values: np.ndarray, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values with the linear ones solved for, and the sums of squares, which are inf if they fail."""
        try:
            # From zero, no digits are lost to values that are far too large.
            cleared = values.copy()
            cleared[:, linear] *= (np.isfinite(self._table.lower) | np.isfinite(self._table.upper))[:, linear]
            solved = self._step(cleared, linear)
            with torch.no_grad():
                squares = np.square(self._linearise(solved, linear[:0])[0]).sum(1)
        except FAILURES:
            return values, np.full(len(values), np.inf)
        return solved, np.where(np.isfinite(squares), squares, np.inf)

    def _linear_columns(self, values: np.ndarray) -> np.ndarray | None:
        """Return columns in which the mean is jointly linear: moving any of them leaves their Jacobian as it is.

        Return None if it is not linear in all, and they are too many to sort out.
        """
        # In the wrong units an exponential may be zero throughout, and hide how the mean depends on anything.
        places, given = places_in(self._objective)[:, 0], np.where(values == 0, 1.0, values)
        span, is_mean = places[:, -1:] - places[:, :1], np.isin(np.arange(values.shape[1]), self.columns)
        probes = [
            np.where(is_mean & np.isfinite(each), each, given)
            for each in (given, 1 / span, span, places[:, 3:4], np.log(span), -np.log(span))
        ]
        jacobians = [self._linearise(self._inside(each, values), self.columns)[1] for each in probes]
        liveliest = int(np.argmax([np.count_nonzero(each) for each in jacobians]))
        values, first = self._inside(probes[liveliest], values), jacobians[liveliest]
        size, is_linear = np.abs(first).max(1, keepdims=True), np.zeros(len(self.columns), bool)
        moved = self._inside(np.where(is_mean, 1.37 * values, values), values)
        if size.any(0).all() and (np.abs(self._linearise(moved, self.columns)[1] - first) <= 1e-5 * size).all():
            return self.columns
        if len(self.columns) > _MOST_CURVED:
            return None
        for place, column in enumerate(self.columns):
            moved, among = values.copy(), is_linear | (np.arange(len(is_linear)) == place)
            moved[:, column] *= 1.37
            found = self._linearise(self._inside(moved, values), self.columns[among])[1]
            is_same = np.abs(found - first[..., among]) <= 1e-5 * size[..., among]
            is_linear[place] = is_same.all() and size[..., place].any()
        return self.columns[is_linear]

    def _descend(self, values: np.ndarray, linear: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values at the nearest minimum, and its sums of squares."""
        values, squares = self._projected(values, linear)
        is_curved, damping = ~np.isin(self.columns, linear), np.full(len(values), 1e-2)
        is_moving = np.isfinite(squares) & is_curved.any()
        for _ in range(_MAX_STEPS):
            if not is_moving.any():
                break
            trial, found = self._projected(self._step(values, self.columns, damping[:, None] * is_curved), linear)
            is_better = is_moving & (found < squares)
            is_moving &= ~(np.abs(found - squares) <= _SMALL_FALL * squares) | (is_better & (damping > 1e-8))
            values, squares = np.where(is_better[:, None], trial, values), np.where(is_better, found, squares)
            damping = np.where(is_better, damping / 10, damping * 10)
        return values, squares

    def _scan(self, values: np.ndarray, linear: np.ndarray, curved: np.ndarray) -> np.ndarray:
        """Return the values after trying, for each curved parameter in turn, a place, a duration, a rate or a size."""
        targets = self._objective.targets
        spread = self._flat(np.sqrt(targets.variance)[..., None]).mean(1, keepdims=True)
        shared = np.concatenate([sizes_in(self._objective), np.log(spread), np.log(spread) / math.log(10)], 1)
        given = np.where(values == 0, 1.0, values)
        values, squares = self._projected(values, linear)
        for column in np.tile(curved, 2 if len(curved) > 1 else 1):
            for candidate in np.concatenate([shared, given[:, column, None] * _MULTIPLES], 1).T:
                trial = values.copy()
                trial[:, column] = np.where(np.isfinite(candidate), candidate, values[:, column])
                trial, found = self._projected(self._inside(trial, values), linear)
                is_better = found < (1 - _ROUNDING) * squares
                values, squares = np.where(is_better[:, None], trial, values), np.where(is_better, found, squares)
        return values

    def fitted(self, values: np.ndarray) -> np.ndarray | None:
        """Return the values with the mean's fitted by least squares, or None if that cannot be done."""
        try:
            linear = self._linear_columns(values)
            if linear is None:
                return None
            near, squares = self._descend(values, linear)
            if len(linear) == len(self.columns):
                return near
            best, least = near, _CLEARLY_BETTER * squares
            for start in self._other_starts(values, linear):
                found, squares = self._descend(start, linear)
                best, least = np.where((squares < least)[:, None], found, best), np.minimum(squares, least)
        except FAILURES:
            return None
        return best

    def _other_starts(self, values: np.ndarray, linear: np.ndarray) -> Iterator[np.ndarray]:
        """Yield the results of scans, and the given values with one curved parameter doubled, as a width may need."""
        curved = np.setdiff1d(self.columns, linear)
        yield self._scan(values, linear, curved)
        if len(curved) > 1:
            # One parameter may matter only once another is about right.
            yield self._scan(values, linear, curved[::-1])
            for column in curved if len(curved) <= _MOST_DOUBLED else ():
                yield self._inside(values * (1 + (np.arange(values.shape[1]) == column)), values)
