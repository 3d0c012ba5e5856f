"""The Matérn process as a linear system, in the scaled distance δ = rate·gap, with rate = √(2ν)/lengthscale.

For order q = ν + 1/2 the state is z_k = (D + 1)^k f, k < q. Every entry below is then positive, so nothing cancels.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from math import factorial
from numbers import Real
from typing import Any

import numpy as np
from torch import Tensor

from kp_gpytorch.backends import pointwise
from kp_gpytorch.backends.expression import Symbols, exp, if_less, polynomial
from kp_gpytorch.solvers import small_matrices as small

#: Beyond this scaled distance every correlation is below 1e-35, and is taken as zero.
CUTOFF = 100.0
MAX_ORDER = 5


def order_of(nu: Any) -> int:
    """q = ν + 1/2, the size of the state."""
    if not isinstance(nu, Real) or nu + 0.5 not in range(1, MAX_ORDER + 1):
        raise ValueError(
            f"nu must be a half-integer from 0.5 to {MAX_ORDER - 0.5}, not {nu!r}: only those Matérn kernels have a "
            "linear-time form here. Take the nearest one."
        )
    return int(float(nu) + 0.5)


def diffusion(order: int) -> float:
    """W, the intensity of the white noise that gives the process unit variance."""
    return factorial(order - 1) ** 2 * 2 ** (2 * order - 1) / factorial(2 * order - 2)


@cache
def stationary_covariance(order: int) -> Symbols:
    def entry(a: int, b: int) -> float:
        return diffusion(order) * factorial(a + b) / (factorial(a) * factorial(b) * 2 ** (a + b + 1))

    return np.array([[entry(a, b) for b in reversed(range(order))] for a in reversed(range(order))], dtype=object)


class Step:
    """The transition and the fresh covariance over one scaled distance."""

    def __init__(self, order: int, distance: Any) -> None:
        self.order = order
        self.distance = if_less(distance, CUTOFF, distance, CUTOFF)
        self.decay = if_less(distance, CUTOFF, exp(-self.distance), 0.0)
        self.powers = np.cumprod([1.0, *[self.distance] * (2 * order - 1)])

    @cached_property
    def transition(self) -> Symbols:
        """T_ab = e^-δ δ^(b-a)/(b-a)!."""
        row = [self.decay * self.powers[k] * (1 / factorial(k)) for k in range(self.order)]
        return np.array([[0.0] * a + row[: self.order - a] for a in range(self.order)], dtype=object)

    @cached_property
    def _gamma_ratios(self) -> dict[int, Any]:
        """P(m, 2δ)/δ^m for m = 1 to 2q - 1, where P is the regularised lower incomplete gamma function."""
        top, damping = 2 * self.order - 1, self.decay * self.decay
        switch = top / 4
        series = [2.0**top / factorial(top)]
        while series[-1] * switch ** (len(series) - 1) > 2e-17 * series[0]:
            series.append(series[-1] * 2 / (top + len(series)))
        complement = 1.0 - damping * polynomial(self.distance, [2**k / factorial(k) for k in range(top)])
        closed_form = complement / if_less(self.distance, switch, 1.0, self.powers[top])
        ratios = {top: if_less(self.distance, switch, damping * polynomial(self.distance, series), closed_form)}
        for m in range(top - 1, 0, -1):
            ratios[m] = self.distance * ratios[m + 1] + damping * (2**m / factorial(m))
        return ratios

    def _by_entry(self, values: dict[int, Any]) -> Symbols:
        states = range(self.order)
        table = np.array([[values[2 * self.order - 1 - a - b] for b in states] for a in states], dtype=object)
        return table * stationary_covariance(self.order)

    @cached_property
    def covariance(self) -> Symbols:
        """Q_ab = C_ab·P(2q - 1 - a - b, 2δ), which is C - TCTᵀ without its cancellation."""
        return self._by_entry({m: ratio * self.powers[m] for m, ratio in self._gamma_ratios.items()})

    def sources(self) -> tuple[Symbols, Symbols]:
        """Q as columns·diag(weights)·columnsᵀ. The powers of δ stay outside, so it is smooth at δ = 0."""
        lower, pivots = small.factorise(self._by_entry(self._gamma_ratios), definite=True)
        return lower * self.powers[: self.order][::-1, None], pivots * self.distance


@dataclass(frozen=True)
class MaternDynamics:
    """A sum of Matérn terms on one input, driven by the inputs (gap, rates, scales).

    The terms' states are stacked, and the first is replaced by the value of the sum, which is what is observed.
    """

    orders: tuple[int, ...]

    @property
    def size(self) -> int:
        return sum(self.orders)

    def _mixing(self, sign: float) -> Symbols:
        matrix = small.identity(self.size)
        matrix[0, np.cumsum(self.orders[:-1], dtype=int)] = sign
        return matrix

    def readout(self, term: int | None) -> Symbols:
        """The row that reads one term's value, or the sum's, from the state."""
        return small.identity(self.size)[0] if term is None else self._mixing(-1.0)[sum(self.orders[:term])]

    def _steps(self, gap: Symbols, rates: Symbols) -> list[Step]:
        return [Step(order, gap[0] * rate) for order, rate in zip(self.orders, rates)]

    def transition(self, gap: Symbols, rates: Symbols, scales: Symbols = None) -> Symbols:
        stacked = small.block_diagonal([step.transition for step in self._steps(gap, rates)])
        return self._mixing(1.0) @ stacked @ self._mixing(-1.0)

    def sources(self, gap: Symbols, rates: Symbols, scales: Symbols) -> tuple[Symbols, Symbols]:
        columns, weights = zip(*(step.sources() for step in self._steps(gap, rates)))
        scaled = [weight * scale for weight, scale in zip(weights, scales)]
        return self._mixing(1.0) @ small.block_diagonal(columns), small.join(*scaled)

    def covariance_with_value(self, scales: Symbols) -> Symbols:
        blocks = [stationary_covariance(order)[0] * scale for order, scale in zip(self.orders, scales)]
        return self._mixing(1.0) @ small.join(*blocks)


def correlation(order: int, distance: Any) -> Any:
    return Step(order, distance).transition[0] @ stationary_covariance(order)[0]


def _correlation_between(order: int, left: Symbols, right: Symbols, rate: Symbols) -> tuple[Any]:
    difference = left[0] - right[0]
    # Zero at a tie, so that the kink of ν = 1/2 gets GPyTorch's zero subgradient.
    distance = if_less(0.0, difference, difference, if_less(difference, 0.0, -difference, 0.0))
    return (correlation(order, distance * rate[0]),)


def correlations(order: int, left: Tensor, right: Tensor, rate: Tensor) -> Tensor:
    """The Matérn correlation of broadcast coordinates. Differences come before scaling: inputs may be Unix times."""
    return pointwise(_correlation_between, order, left[..., None], right[..., None], rate[..., None])[0][..., 0]
