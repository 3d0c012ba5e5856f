"""The state that the rules for starting values share while they build one start.

Some things cannot be read from the data, such as whether a term is the trend or the short-term one. Each such thing is
a *decision* with a few options, and a start is one option for each decision. The rules run once for each start, and
always meet the decisions in the same order.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from gpytorch import kernels
from torch import Tensor
from torch.nn import Module

from kp_gpytorch.fitting.coordinates import Hint
from kp_gpytorch.fitting.parameters import ParameterTable
from kp_gpytorch.fitting.periods import candidate_periods
from kp_gpytorch.fitting.statistics import Columns, Targets, as_array, conform

#: Equal terms with equal starts would have equal gradients for ever. So each decision's lengthscales are this share of
#: the last one's, in a cycle that is short enough to keep them all of one order of magnitude.
_STAGGER, _STAGGER_CYCLE = 0.8, 5

_Option = TypeVar("_Option")


class Season(NamedTuple):
    """A periodic or cosine kernel with a free period, and the candidates for that period."""

    kernel: kernels.Kernel
    periods: list[np.ndarray]
    columns: Columns
    #: The share of the period that its ``period_length`` is.
    share: float
    #: The raw lengthscales of the kernels that multiply it, over which its shape drifts.
    envelopes: tuple[Tensor, ...] = ()


class StartBuilder:
    """The start that is being built, and what the rules have found out about the model so far."""

    def __init__(self, table: ParameterTable, origin: np.ndarray, targets: Targets, tasks_are_batch: bool) -> None:
        self.targets, self._tasks_are_batch = targets, tasks_are_batch
        self._table, self._parameters = table, dict(zip(table.raws, table.parameters))
        #: The values from which the rules set out. All values and hints here are keyed by the raw parameter.
        self.own = {each.raw: value for each, value in table.scatter(origin).items()}
        self.hints: dict[Tensor, Hint] = {}
        #: The number of options of each decision, in the order in which the rules meet them.
        self.options: list[int] = []
        #: The seasons, by their raw period.
        self.seasons: dict[Tensor, Season] = {}
        #: The raw outputscale of each kernel that has a `ScaleKernel` to itself.
        self.outputscales: dict[kernels.Kernel, Tensor] = {}
        self._memo: dict[object, Any] = {}

    def _begin(self, choice: Sequence[int]) -> None:
        """Begin a new start from the origin. ``choice`` gives the option to take at each decision."""
        self._values, self._choice = dict(self.own), choice
        self._decisions = self._period_requests = 0

    def is_free(self, raw: Tensor) -> bool:
        """Return whether a raw parameter is being fitted."""
        return raw in self.own

    def bounds(self, raw: Tensor) -> np.ndarray:
        """Return the least and the most that any entry of a free, positive parameter may be."""
        parameter = self._parameters[raw]
        return np.array([max(parameter.lower.min(), 0.0), parameter.upper.max()])

    def put(self, raw: Tensor, value: np.ndarray | float, **hint: Any) -> None:
        """Give a parameter its start, and the fields of its `Hint`, unless it is frozen."""
        if self.is_free(raw):
            self._values[raw] = conform(value, raw.shape)
            if raw not in self.hints:
                hint |= {name: conform(each, raw.shape) for name, each in hint.items() if isinstance(each, np.ndarray)}
                self.hints[raw] = Hint(**hint)

    def current(self, module: Module, name: str) -> np.ndarray:
        """Return a parameter's value in this start, frozen or not."""
        raw = getattr(module, f"raw_{name}")
        return (
            self._values[raw]
            if self.is_free(raw)
            else self.once((module, name), lambda: as_array(getattr(module, name)))
        )

    def decide(self, raw: Tensor, options: Sequence[_Option]) -> _Option:
        """Return this start's option for a parameter. A frozen one needs no decision."""
        if not self.is_free(raw):
            return options[0]
        index, self._decisions = self._decisions, self._decisions + 1
        if index == len(self.options):
            self.options.append(len(options))
        return options[self._choice[index] if index < len(self._choice) else 0]

    def once(self, key: object, compute: Callable[[], _Option]) -> _Option:
        """Return the value cached under ``key``, which is computed for the first start and reused by the others."""
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    def lengthscales(self, columns: Columns) -> list[np.ndarray]:
        """Return a middling, a long and a short lengthscale, for each column."""
        width = columns.span.shape[-1]
        spacing = columns.gap if width == 1 else np.maximum(columns.gap, columns.span * columns.count ** (-1 / width))
        long = columns.span * math.sqrt(width) / 2
        short = np.minimum(3 * spacing, long / 9)
        stagger = _STAGGER ** (self._decisions % _STAGGER_CYCLE)
        return [stagger * each for each in (np.sqrt(short * long), long, short)]

    def periods(self, columns: Columns, count: int, bounds: np.ndarray) -> list[np.ndarray]:
        """Return at least ``count`` candidate periods. Each kernel that asks gets a different one first."""
        if columns.original.shape[-2] != self.targets.values.shape[-1]:
            return self.lengthscales(columns) * count
        targets = self.targets
        if self._tasks_are_batch:
            targets = targets._replace(values=targets.values[..., None, :])
        found = self.once(
            (columns, count, *bounds.tolist()), lambda: candidate_periods(columns, targets, count, bounds)
        )
        self._period_requests += 1
        return [*np.roll(found[:count], 1 - self._period_requests, 0), *found[count:]]
