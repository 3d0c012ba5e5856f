"""The coordinates in which the optimiser moves, and the way from them to a model's constrained values.

GPyTorch's softplus is linear for large values, so a lengthscale of 1e7 seconds is 1e7 steps from the default. Here a
positive parameter is its logarithm, and any other is measured in a unit that suits the data. A constraint becomes a box
around the coordinates, whether or not it has a transform, so a bound is reached in a few steps and can be left again.

Every array has the coordinates on its last axis. ``members`` says whose row each point is, and has the other axes.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.fitting.optimiser import Region
from kp_gpytorch.fitting.parameters import FreeParameter, ParameterTable

#: A positive parameter stays within this many e-folds, eleven digits, of its start or of a value that is typical of
#: the data, so that nothing overflows.
LOG_RANGE = 25.0
#: The longest step in a logarithm. Longer ones land on plateaus, where a term has vanished and has no gradient.
_MAX_LOG_STEP = 2.0
#: A period's first step slips at most this share of a cycle over the whole series, so it stays on its peak.
_MAX_PERIOD_STEP = 0.25
#: The layers of `torch.nn` make a network, whose units are not measured, if they are several and have more weights
#: than this. One layer is a regression.
_NETWORK_WEIGHTS = 16
#: The most coordinates whose units are measured. Each takes several evaluations, and a row of a dense Hessian.
_MOST_MEASURED = 128


class Hint(NamedTuple):
    """What the data say about how to search for a parameter. Arrays have the parameter's shape."""

    #: The unit of a parameter that is no scale, and so never a logarithm. It is NaN for a scale.
    unit: np.ndarray | float = math.nan
    #: The least and the most that the sampling can resolve, of a positive parameter.
    least: np.ndarray | float = 0.0
    most: np.ndarray | float = math.inf
    #: The least while starts are compared, for a parameter whose small values make evaluations slow.
    least_in_race: float = 0.0
    #: The data hold ``span * value**cycle_power`` cycles: the power is -1 for a period, and 1 for a frequency.
    span: np.ndarray | float = 1.0
    cycle_power: int = 0
    #: For an intercept, the slopes and the centre of their inputs. The coordinate is the line's height there.
    pivot: tuple[Tensor, np.ndarray] | None = None


def _unknown_columns(table: ParameterTable, hints: Mapping[Tensor, Hint]) -> tuple[np.ndarray, np.ndarray]:
    """Return which columns have no rule and are in no network, and those of them that are measured one by one."""

    def count(parameter: FreeParameter) -> int:
        return parameter.raw.numel() // table.members

    unknown = sorted((each for each in table.parameters if each.raw not in hints), key=count)
    weights = [
        each
        for each in unknown
        if type(each.owner).__module__.startswith("torch.nn.modules.")
        and not isinstance(each.owner, torch.nn.ParameterList | torch.nn.ParameterDict)
    ]
    is_network = len({each.owner for each in weights}) > 1 and sum(map(count, weights)) > _NETWORK_WEIGHTS
    every, found = np.zeros(table.size, bool), np.zeros(table.size, bool)
    for each in unknown:
        if not (is_network and each in weights):
            every |= table.mask(each.raw)
            found |= table.mask(each.raw) & (every.sum() <= _MOST_MEASURED)
    return every, found


class Coordinates:
    """The map between constrained values and the optimiser's points, and the regions in which runs may move.

    ``is_log`` marks the (members, size) coordinates that are logarithms, and ``lower`` and ``upper`` are their box.
    """

    def __init__(self, table: ParameterTable, hints: Mapping[Tensor, Hint]) -> None:
        self.table = table
        plain = Hint()

        def hinted(field: str) -> np.ndarray:
            return table.gather(lambda each: getattr(hints.get(each.raw, plain), field))

        lower, upper, scale = table.lower, table.upper, hinted("unit")
        self.is_log = (lower >= 0) & np.isnan(scale)
        self._scale = np.where(np.isnan(scale), 1.0, scale)
        #: Which (size,) columns have a measured unit, and which of those have one each. The rest share one.
        self.needs_unit, self.is_unknown = _unknown_columns(table, hints)
        #: Which columns have no rule and no unit to themselves.
        self.is_weight = (table.gather(lambda each: each.raw not in hints)[0] > 0) & ~self.is_unknown
        #: The unit of each coordinate. Those of the unknown ones are set once they have been measured.
        self.unit = np.ones(lower.shape)
        self._pivots = [
            (table.columns[raw], table.columns[hint.pivot[0]], hint.pivot[1].reshape(table.members, -1))
            for raw, hint in hints.items()
            if hint.pivot is not None
        ]

        # A transform maps no raw value to the bound itself, and loses its gradient to rounding close by.
        margin = table.gather(lambda each: 1e-9 if each.raw.dtype == torch.float64 else 1e-5)
        width, room_at_zero = upper - lower, np.where(np.isnan(scale), 0.0, scale)

        def room(bound: np.ndarray) -> np.ndarray:
            size = np.where(np.isfinite(bound), np.maximum(np.abs(bound), room_at_zero), 0.0)
            return margin * np.minimum(size, width)

        everyone = np.arange(table.members)
        self.lower, self.upper = (
            self._encode(lower + room(lower), everyone),
            self._encode(upper - room(upper), everyone),
        )
        self._least, self._least_in_race = (
            np.where(self.is_log, np.log(hinted(field)), -np.inf) for field in ("least", "least_in_race")
        )
        self._most = np.where(self.is_log, np.log(hinted("most")), np.inf)
        self._log_span, self._cycle_power = np.log(hinted("span")), hinted("cycle_power") * self.is_log

    def _encode(self, values: np.ndarray, members: np.ndarray) -> np.ndarray:
        return np.where(self.is_log[members], np.log(np.maximum(values, 0.0)), values / self._scale[members])

    def _shift_intercepts(self, values: np.ndarray, members: np.ndarray, sign: int) -> np.ndarray:
        """Turn each intercept into its line's height at the centre of the inputs, or back if ``sign`` is -1, in place.

        An intercept far from the data is almost collinear with its slopes, and the height at the centre is not.
        """
        for intercepts, slopes, centre in self._pivots:
            terms = values[..., slopes] * centre[members]
            values[..., intercepts] += sign * terms.reshape(*values[..., intercepts].shape, -1).sum(-1)
        return values

    def point_of(self, values: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the points of these values, which may be outside the box. A scale of zero is at -inf."""
        return self._encode(self._shift_intercepts(values.copy(), members, 1), members)

    def clip(self, point: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the nearest points in the box."""
        return np.minimum(np.maximum(point, self.lower[members]), self.upper[members])

    def values_at(self, point: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the constrained values of these points."""
        values = point * self._scale[members]
        return self._shift_intercepts(np.exp(point, out=values, where=self.is_log[members]), members, -1)

    def slopes_at(self, point: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the derivative of each value in its own coordinate."""
        return np.exp(point, out=self._scale[members], where=self.is_log[members])

    def pull_back(self, gradient: np.ndarray, point: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Turn (k, size) gradients in the values into gradients at the points."""
        for intercepts, slopes, centre in self._pivots:
            gradient, shares = gradient.copy(), gradient[:, intercepts]
            gradient[:, slopes] -= shares.repeat(centre.shape[1] // shares.shape[1], 1) * centre[members]
        return gradient * self.slopes_at(point, members)

    def push_forward(self, steps: np.ndarray, point: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Turn (k, m, size) small steps from (k, size) points into changes of the values."""
        return self._shift_intercepts(steps * self.slopes_at(point, members)[:, None], members[:, None], -1)

    def is_resolved(self, point: np.ndarray, members: np.ndarray, among: np.ndarray | bool = True) -> np.ndarray:
        """Return whether the sampling resolves every period ``among`` the coordinates, so that none is an alias."""
        return ((point >= self._least[members]) & (point <= self._most[members])).all(-1, where=among)

    def cycles(self, point: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the cycles in the series for each period or frequency, at least 1, and 1 for any other coordinate."""
        return np.exp(np.maximum(self._log_span[members] + self._cycle_power[members] * point, 0.0))

    def around(self, start: np.ndarray, typical: np.ndarray, members: np.ndarray, is_race: bool = False) -> Region:
        """Return the regions for runs from these starts. A limit that a start is already beyond does not apply."""
        is_log, least, most = self.is_log[members], self._least[members], self._most[members]
        least_in_race, is_period = self._least_in_race[members], self._cycle_power[members] != 0
        extent = np.where(is_log, LOG_RANGE, np.inf)
        lower = np.maximum(self.lower[members], np.minimum(start, typical) - extent)
        upper = np.minimum(self.upper[members], np.maximum(start, typical) + extent)
        lower = np.maximum(lower, np.where(start < least, -np.inf, least))
        upper = np.minimum(upper, np.where(start > most, np.inf, most))
        if is_race:
            lower = np.maximum(lower, np.minimum(start, least_in_race))
        unit = self.unit[members] / self.cycles(start, members)
        reach = np.where(is_period, _MAX_PERIOD_STEP * unit, _MAX_LOG_STEP)
        reach[np.isfinite(least_in_race)] = _MAX_LOG_STEP / 2
        # Any limit on a step in a parameter of unknown meaning would depend on its units.
        reach[self.needs_unit & ~is_log] = np.inf
        # Steps may grow with the distance travelled, except in the logarithm of a scale, which has plateaus.
        return Region(lower, upper, unit, reach, growth=(~is_log | is_period).astype(float))
