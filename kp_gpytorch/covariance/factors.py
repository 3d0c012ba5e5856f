"""The kinds of factor in a term. A factor is a formula: its parameters and points are handed to it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kp_gpytorch.backends import pointwise
from kp_gpytorch.backends.expression import Symbols, exp, if_less
from kp_gpytorch.diagnostics import ParameterError

#: A decay of more than this exponent is below 1e-35, and is taken as zero.
CUTOFF = 100.0


@dataclass(frozen=True)
class Factor(ABC):
    """Points ``x`` are (*batch, m, len(columns)), and ``parameters`` (*batch, 1, len(slots)), both in float64."""

    #: The input columns that it reads.
    columns: tuple[int, ...]
    #: The places of its parameters among those of the whole covariance.
    slots: range

    #: Its value between any point and itself is 1.
    is_correlation: ClassVar[bool] = False

    @property
    def is_from_stock_kernel(self) -> bool:
        """Whether a stock kernel can have made it, so that a program may count on GPyTorch's ways with it."""
        return not isinstance(self, Semiseparable)

    @property
    def has_slope(self) -> bool:
        """Whether it is twice differentiable where two points meet, so that its process has a derivative."""
        return True

    @property
    def is_definite(self) -> bool:
        """Whether it is known to be positive semi-definite at any points."""
        return True

    @property
    @abstractmethod
    def name(self) -> str:
        """The kernel as the user wrote it, for messages."""

    def evaluate(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        """The value at each pair of points. All axes but the last broadcast."""
        raise NotImplementedError

    def between(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        return self.evaluate(left.unsqueeze(-2), right.unsqueeze(-3), parameters.unsqueeze(-2))

    def paired(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        return self.evaluate(left, right, parameters)

    def largest(self, extent: Tensor, parameters: Tensor) -> Tensor:
        """A bound, (*batch, 1, 1), on its variance where no column's magnitude is above its ``extent``."""
        return self.paired(extent, extent, parameters).unsqueeze(-1)

    def check_parameters(self, least: Sequence[float], most: Sequence[float]) -> None:
        """Raise if the range of any parameter over the batch is not allowed."""
        if not np.isfinite([least, most]).all():
            raise ParameterError(f"A parameter of {self.name} is not finite. Bound it, or lower the learning rate.")

    def check_points(self, x: Tensor) -> None:  # noqa: B027
        """Raise if the factor is not defined at these finite points."""

    def require_positive(self, what: str, least: float, most: float) -> None:
        if not 1e-50 < least <= most < 1e50:
            raise ParameterError(
                f"The {what} of {self.name} must be positive and finite, but it spans {least} to {most}. "
                "Bound it with a constraint, or lower the learning rate."
            )

    def moved(self, columns: Sequence[int] | dict[int, int], first_slot: int = 0) -> Self:
        """The same factor, once column c has become ``columns[c]`` and ``first_slot`` parameters have gone before."""
        slots = range(self.slots.start + first_slot, self.slots.stop + first_slot)
        return replace(self, columns=tuple(columns[column] for column in self.columns), slots=slots)


class FiniteRank(Factor):
    """k(x, x′) = features(x)·features(x′)."""

    #: Its rank does not depend on the parameters' values, so a loop can be compiled for it.
    has_fixed_rank: ClassVar[bool] = True

    @abstractmethod
    def rank(self, parameters: Tensor) -> int: ...

    def table(self, parameters: Tensor) -> Tensor:
        """Whatever `features` needs of the parameters, computed once for all points."""
        return parameters

    @abstractmethod
    def features(self, x: Tensor, origin: Tensor, table: Tensor) -> Tensor:
        """(*batch, m, rank). ``origin`` is a point near the data, for factors that depend only on differences."""

    def importance(self, parameters: Tensor) -> NDArray[np.float64]:
        """Without a fixed rank: a bound of at most 1 on each squared feature, so that small products can be dropped."""
        return np.ones(self.rank(parameters))


class Semiseparable(Factor):
    """On one column. For t ≥ t′, k(t, t′) is the first entry of transitions(t, t′)·source(t′).

    That is all that the solvers of series need. The filters need a `Process`, whose steps have true covariances.
    """

    @property
    @abstractmethod
    def states(self) -> int: ...

    @abstractmethod
    def transitions(self, later: Tensor, earlier: Tensor, parameters: Tensor) -> Tensor:
        """(..., states, states). Points in the wrong order count as tied."""

    @abstractmethod
    def source(self, x: Tensor, parameters: Tensor) -> list[Tensor | float]:
        """The covariance of each state with the value at the same point: a number, or (..., m or 1, 1)."""


class Step(Protocol):
    """A process across one gap, in symbols."""

    @property
    def transition(self) -> Symbols:
        """The state after the gap is this matrix times the state before, plus noise."""

    @property
    def covariance(self) -> Symbols:
        """That of the noise."""

    def pull_back(self, by_transition: Symbols, by_covariance: Symbols) -> tuple[Any, Symbols]:
        """From the gradients in those two matrices, the gradients in the gap and in the coefficients."""


class Process(Semiseparable):
    """A stationary Gauss-Markov process of unit variance on one column. Its value is the first of its states."""

    is_correlation = True

    @property
    @abstractmethod
    def stationary(self) -> Symbols:
        """The covariance of the states."""

    @property
    def states(self) -> int:
        return len(self.stationary)

    @property
    def has_slope(self) -> bool:
        return self.states > 1

    @abstractmethod
    def coefficients(self, parameters: Symbols) -> Symbols:
        """What `step` needs of the parameters."""

    @abstractmethod
    def step(self, gap: Any, coefficients: Symbols) -> Step: ...

    def frequency_density(self, frequencies: Tensor, parameters: Tensor) -> Tensor:
        """The spectral density at positive angular frequencies, where it integrates to 1."""
        raise NotImplementedError

    def frequency_nodes(self, parameters: Tensor) -> Tensor:
        """Increasing frequencies, (*batch, count), that resolve the density and span all of it."""
        raise NotImplementedError

    @property
    def formula(self) -> Self:
        """The process apart from its place in a model, so that equal ones share their compiled loops."""
        return replace(self, columns=(0,), slots=range(len(self.slots)))

    def evaluate(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        """Differences come before scaling: inputs may be Unix times."""
        return pointwise(_correlation, self.formula, left, right, parameters)[0].squeeze(-1)

    def transitions(self, later: Tensor, earlier: Tensor, parameters: Tensor) -> Tensor:
        (entries,) = pointwise(_transition, self.formula, later, earlier, parameters)
        return entries.unflatten(-1, (self.states, self.states))

    def source(self, x: Tensor, parameters: Tensor) -> list[Tensor | float]:
        return [float(entry) for entry in self.stationary[0]]


def _correlation(process: Process, left: Symbols, right: Symbols, parameters: Symbols) -> tuple[Any]:
    difference = left[0] - right[0]
    distance = abs(difference)
    if process.states == 1:
        # Zero at a tie, so that the kink gets GPyTorch's zero subgradient.
        distance = if_less(0.0, distance, distance, 0.0)
    return (process.step(distance, process.coefficients(parameters)).transition[0] @ process.stationary[0],)


def _transition(process: Process, later: Symbols, earlier: Symbols, parameters: Symbols) -> tuple[Symbols]:
    gap = later[0] - earlier[0]
    return (process.step(if_less(gap, 0.0, 0.0, gap), process.coefficients(parameters)).transition,)


def decay(exponent: Any) -> Any:
    return if_less(exponent, CUTOFF, exp(-if_less(exponent, CUTOFF, exponent, CUTOFF)), 0.0)


@dataclass(frozen=True)
class SameRow(Semiseparable):
    """1 between the outputs of one observation, which share a number in this column. It makes a term noise."""

    is_correlation = True
    states = 1

    @property
    def name(self) -> str:
        return "the likelihood's task noise"

    def evaluate(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        return (left == right).squeeze(-1).to(torch.float64)

    def transitions(self, later: Tensor, earlier: Tensor, parameters: Tensor) -> Tensor:
        """As a process, it lasts for the outputs of one observation. A stable sort keeps those together."""
        return self.evaluate(later, earlier, parameters)[..., None, None]

    def source(self, x: Tensor, parameters: Tensor) -> list[Tensor | float]:
        return [1.0]


@dataclass(frozen=True)
class WhiteNoise(Factor):
    """1 between a row and itself. A term that holds it becomes the noise of its matrix, so no solver meets one."""

    is_correlation = True

    @property
    def name(self) -> str:
        return "KPWhiteNoiseKernel"
