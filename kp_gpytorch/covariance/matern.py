"""The Matérn process as a linear system, in the scaled distance δ = rate·gap, with rate = √(2ν)/lengthscale.

For order q = ν + 1/2 the state is z_k = (D + 1)^k f, k < q. Every entry below is then positive, so nothing cancels.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from math import factorial, pi
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.backends import small_matrices as small
from kp_gpytorch.backends.expression import Symbols, clip, if_less, polynomial
from kp_gpytorch.covariance.factors import CUTOFF, Process, decay
from kp_gpytorch.diagnostics import ParameterError

MAX_ORDER = 5
#: A lengthscale beyond these gives the values of its limit, white noise or a constant.
LENGTHSCALE_RANGE = (1e-100, 1e100)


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
    """The transition and the fresh covariance over one gap."""

    def __init__(self, order: int, gap: Any, rate: Any = 1.0) -> None:
        self.order, self._gap, self._rate, distance = order, gap, rate, gap * rate
        self.distance, self.decay = if_less(distance, CUTOFF, distance, CUTOFF), decay(distance)
        self.powers = np.cumprod([1.0, *[self.distance] * (2 * order - 1)])

    @cached_property
    def transition(self) -> Symbols:
        """T_ab = e^-δ δ^(b-a)/(b-a)!."""
        row = [self.decay * self.powers[k] * (1 / factorial(k)) for k in range(self.order)]
        return np.array([[0.0] * a + row[: self.order - a] for a in range(self.order)], dtype=object)

    def _gammas(self, divided: bool) -> dict[int, Any]:
        """The regularised lower incomplete gamma function P(m, 2δ) for m = 1 to 2q - 1, ``divided`` by δ^m or not."""
        top, damping = 2 * self.order - 1, self.decay * self.decay
        switch = top / 4
        series = [2.0**top / factorial(top)]
        while series[-1] * switch ** (len(series) - 1) > 2e-17 * series[0]:
            series.append(series[-1] * 2 / (top + len(series)))
        near = damping * polynomial(self.distance, series)
        far = 1.0 - damping * polynomial(self.distance, [2**k / factorial(k) for k in range(top)])
        if divided:
            far = far / if_less(self.distance, switch, 1.0, self.powers[top])
        values = {top: if_less(self.distance, switch, near if divided else near * self.powers[top], far)}
        for m in range(top - 1, 0, -1):
            term = damping * (2**m / factorial(m))
            values[m] = self.distance * values[m + 1] + term if divided else values[m + 1] + term * self.powers[m]
        return values

    def _by_entry(self, values: dict[int, Any]) -> Symbols:
        states = range(self.order)
        table = np.array([[values[2 * self.order - 1 - a - b] for b in states] for a in states], dtype=object)
        return table * stationary_covariance(self.order)

    @cached_property
    def covariance(self) -> Symbols:
        """Q_ab = C_ab·P(2q - 1 - a - b, 2δ), which is C - TCTᵀ without its cancellation."""
        return self._by_entry(self._gammas(divided=False))

    def pull_back(self, by_transition: Symbols, by_covariance: Symbols) -> tuple[Any, Symbols]:
        """T′ = FT with F = shift - I, and Q′ = W·ttᵀ with t = T's last column."""
        drift, last = np.eye(self.order, k=1).astype(object) - small.identity(self.order), self.transition[:, -1]
        by_distance = (by_transition * (drift @ self.transition)).sum()
        by_distance += diffusion(self.order) * (last @ by_covariance @ last)
        return by_distance * self._rate, small.join(by_distance * self._gap)

    def sources(self) -> tuple[Symbols, Symbols]:
        """Q as columns·diag(weights)·columnsᵀ. The powers of δ stay outside, so it is smooth at δ = 0."""
        lower, pivots = small.factorise(self._by_entry(self._gammas(divided=True)), definite=True)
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

    def readout(self, terms: Sequence[int] | None) -> Symbols:
        """The row that reads the sum of some terms' values, or of all, from the state."""
        return sum(self._mixing(-1.0)[sum(self.orders[:term])] for term in terms or range(len(self.orders)))

    def _steps(self, gap: Symbols, rates: Symbols) -> list[Step]:
        return [Step(order, gap[0], rate) for order, rate in zip(self.orders, rates)]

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


@dataclass(frozen=True)
class Matern(Process):
    """The parameter is the lengthscale."""

    order: int
    #: It was written as GPyTorch's kernel, which may be meant for sites and not for time.
    is_stock: bool = field(default=False, compare=False)

    @property
    def is_from_stock_kernel(self) -> bool:
        return self.is_stock

    @property
    def name(self) -> str:
        return f"{'' if self.is_stock else 'KP'}MaternKernel(nu={self.order - 0.5})"

    @property
    def stationary(self) -> Symbols:
        return stationary_covariance(self.order)

    def rate(self, lengthscale: Tensor) -> Tensor:
        return (2 * self.order - 1) ** 0.5 / lengthscale.clamp(*LENGTHSCALE_RANGE)

    def coefficients(self, parameters: Symbols) -> Symbols:
        return small.join((2 * self.order - 1) ** 0.5 / clip(parameters[0], *LENGTHSCALE_RANGE))

    def step(self, gap: Any, coefficients: Symbols) -> Step:
        return Step(self.order, gap, coefficients[0])

    def check_parameters(self, least: Sequence[float], most: Sequence[float]) -> None:
        # An optimiser's trial step can round a lengthscale to zero or to infinity.
        if not least[0] >= 0:
            raise ParameterError(
                "The lengthscale must be positive and finite. Bound it with a constraint, or lower the learning rate."
            )

    def frequency_density(self, frequencies: Tensor, parameters: Tensor) -> Tensor:
        rate = self.rate(parameters[..., 0])
        return diffusion(self.order) / (pi * rate) / (1 + (frequencies / rate).square()) ** self.order

    def frequency_nodes(self, parameters: Tensor) -> Tensor:
        rate = self.rate(parameters[..., 0])
        # Up to where the variance that is left is about 1e-12, or 1e-6 for ν = 1/2.
        top = min(14.0, 27.6 / (2 * self.order - 1))
        return rate * torch.linspace(-16, top, 8001, dtype=rate.dtype, device=rate.device).exp()
