"""The kinds of factor in a term. A factor is a formula: its parameters and points are handed to it.

Its kind decides which solvers can take it:

- A `FiniteRank` factor is an inner product of a few features.
- A `Semiseparable` factor carries a few states along one column.
- A `Process` is a semiseparable factor that is a stationary Gauss-Markov process, as the Kalman filters need.
- Any other `Factor` can only be evaluated, at a few sites or in a dense matrix, unless `expansions` can rewrite it.
"""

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
    """One kernel in a product. It holds no values of its parameters, only their places.

    Points ``x`` are (*batch, m, len(columns)), and ``parameters`` are (*batch, 1, len(slots)), both in float64.
    """

    #: The input columns that it reads.
    columns: tuple[int, ...]
    #: The indices of its parameters among those of the whole covariance.
    slots: range

    #: Whether its value between any point and itself is 1.
    is_correlation: ClassVar[bool] = False

    @property
    def is_from_stock_kernel(self) -> bool:
        """Whether it can come from a stock kernel, so that a program may rely on GPyTorch's behaviour with it."""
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
        """Return the kernel's value at each pair of points. All axes but the last broadcast."""
        raise NotImplementedError

    def between(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        """Return the (*batch, m, n) matrix of values between two sets of points."""
        return self.evaluate(left.unsqueeze(-2), right.unsqueeze(-3), parameters.unsqueeze(-2))

    def paired(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        """Return the (*batch, m) values between each point and the one in the same row of the other set."""
        return self.evaluate(left, right, parameters)

    def largest(self, extent: Tensor, parameters: Tensor) -> Tensor:
        """Return a bound, (*batch, 1, 1), on the variance where no column's magnitude is above its ``extent``."""
        return self.paired(extent, extent, parameters).unsqueeze(-1)

    def check_parameters(self, least: Sequence[float], most: Sequence[float]) -> None:
        """Raise if the range of any parameter over the batch is not allowed."""
        if not np.isfinite([least, most]).all():
            raise ParameterError(f"A parameter of {self.name} is not finite. Bound it, or lower the learning rate.")

    def check_points(self, x: Tensor) -> None:  # noqa: B027
        """Raise if the factor is not defined at these finite points."""

    def require_positive(self, what: str, least: float, most: float) -> None:
        """Raise unless the parameter called ``what`` is positive, and far from underflow and overflow."""
        if not 1e-50 < least <= most < 1e50:
            raise ParameterError(
                f"The {what} of {self.name} must be positive and finite, but it spans {least} to {most}. "
                "Bound it with a constraint, or lower the learning rate."
            )

    def moved(self, columns: Sequence[int] | dict[int, int], first_slot: int = 0) -> Self:
        """Return the factor with each column c renumbered to ``columns[c]``, and its slots ``first_slot`` later."""
        slots = range(self.slots.start + first_slot, self.slots.stop + first_slot)
        return replace(self, columns=tuple(columns[column] for column in self.columns), slots=slots)


class FiniteRank(Factor):
    """A factor that is an inner product of finitely many features: k(x, x′) = features(x)·features(x′)."""

    #: Whether its rank is independent of the parameters' values, so that a loop can be compiled for it.
    has_fixed_rank: ClassVar[bool] = True

    @abstractmethod
    def rank(self, parameters: Tensor) -> int:
        """Return the number of features."""

    def table(self, parameters: Tensor) -> Tensor:
        """Return whatever `features` needs of the parameters, so that it is computed once for all points."""
        return parameters

    @abstractmethod
    def features(self, x: Tensor, origin: Tensor, table: Tensor) -> Tensor:
        """Return the (*batch, m, rank) features.

        ``origin`` is a point near the data. A stationary factor subtracts it, so that Unix times keep their digits.
        """

    def importance(self, parameters: Tensor) -> NDArray[np.float64]:
        """Return a bound of at most 1 on each squared feature, so that negligible products of features can be dropped.

        Only factors with no fixed rank are asked.
        """
        return np.ones(self.rank(parameters))


class Semiseparable(Factor):
    """A factor on one column for which k(t, t′) is the first entry of transitions(t, t′)·source(t′), where t ≥ t′.

    That is all that the semiseparable Cholesky factorisation needs. The Kalman filters need a `Process`, whose steps
    have true covariances.
    """

    @property
    @abstractmethod
    def states(self) -> int:
        """The size of the state."""

    @abstractmethod
    def transitions(self, later: Tensor, earlier: Tensor, parameters: Tensor) -> Tensor:
        """Return the transition matrices, (..., states, states). Points in the wrong order count as tied."""

    @abstractmethod
    def source(self, x: Tensor, parameters: Tensor) -> list[Tensor | float]:
        """Return the covariance of each state with the value at the same point: a number, or (..., m or 1, 1)."""


class Step(Protocol):
    """One step of a `Process` across a gap, in the symbols from which `backends` compiles its loops."""

    @property
    def transition(self) -> Symbols:
        """The transition matrix. The state after the gap is this times the state before, plus process noise."""

    @property
    def covariance(self) -> Symbols:
        """The covariance of the process noise."""

    def pull_back(self, grad_transition: Symbols, grad_covariance: Symbols) -> tuple[Any, Symbols]:
        """Return the gradients in the gap and in the coefficients, given those in the two matrices."""


class Process(Semiseparable):
    """A stationary Gauss-Markov process of unit variance on one column. Its value is the first of its states."""

    is_correlation = True

    @property
    @abstractmethod
    def stationary(self) -> Symbols:
        """The stationary covariance of the states."""

    @property
    def states(self) -> int:
        return len(self.stationary)

    @property
    def has_slope(self) -> bool:
        return self.states > 1

    @abstractmethod
    def coefficients(self, parameters: Symbols) -> Symbols:
        """Return what `step` needs of the parameters, such as a rate in place of a lengthscale."""

    @abstractmethod
    def step(self, gap: Any, coefficients: Symbols) -> Step:
        """Return the transition and the process noise across a ``gap``."""

    def frequency_density(self, frequencies: Tensor, parameters: Tensor) -> Tensor:
        """Return the spectral density at positive angular frequencies, over which it integrates to 1."""
        raise NotImplementedError

    def frequency_nodes(self, parameters: Tensor) -> Tensor:
        """Return increasing frequencies, (*batch, count), that resolve the spectral density and span all of it."""
        raise NotImplementedError

    @property
    def formula(self) -> Self:
        """The process apart from its place in a model, so that equal ones share their compiled loops."""
        return replace(self, columns=(0,), slots=range(len(self.slots)))

    def evaluate(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        """Return the correlations. Differences are taken before scaling, because inputs may be Unix times."""
        return pointwise(correlation_formula, self.formula, left, right, parameters)[0].squeeze(-1)

    def transitions(self, later: Tensor, earlier: Tensor, parameters: Tensor) -> Tensor:
        (entries,) = pointwise(_transition, self.formula, later, earlier, parameters)
        return entries.unflatten(-1, (self.states, self.states))

    def source(self, x: Tensor, parameters: Tensor) -> list[Tensor | float]:
        return [float(entry) for entry in self.stationary[0]]


def correlation_formula(process: Process, left: Symbols, right: Symbols, parameters: Symbols) -> tuple[Any]:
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
    """Return exp(-exponent) of a symbol, or exactly zero beyond the `CUTOFF`."""
    return if_less(exponent, CUTOFF, exp(-if_less(exponent, CUTOFF, exponent, CUTOFF)), 0.0)


@dataclass(frozen=True)
class SameRow(Semiseparable):
    """A factor that is 1 between the outputs of one observation, and otherwise 0. Its column numbers the observations.

    A term that holds it is noise that is correlated between tasks.
    """

    is_correlation = True
    states = 1

    @property
    def name(self) -> str:
        return "the likelihood's task noise"

    def evaluate(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        return (left == right).squeeze(-1).to(torch.float64)

    def transitions(self, later: Tensor, earlier: Tensor, parameters: Tensor) -> Tensor:
        """Return 1 within an observation, and 0 between two. A stable sort keeps each one's outputs together."""
        return self.evaluate(later, earlier, parameters)[..., None, None]

    def source(self, x: Tensor, parameters: Tensor) -> list[Tensor | float]:
        return [1.0]


@dataclass(frozen=True)
class WhiteNoise(Factor):
    """A factor that is 1 between a row and itself. Its term becomes the matrix's noise, so no solver meets it."""

    is_correlation = True

    @property
    def name(self) -> str:
        return "KPWhiteNoiseKernel"
