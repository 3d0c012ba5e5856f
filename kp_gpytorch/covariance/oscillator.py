"""The damped harmonic oscillator, driven by white noise.

With ω = 2π/period and damping a = 1/(2Q), the state (f, f′/ω) has drift F = [[0, 1], [-1, -2a]] in the scaled
distance δ = ω·gap, and unit stationary covariance.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.backends import small_matrices as small
from kp_gpytorch.backends.expression import Symbols, gradients, if_less, nearest, polynomial, sqrt
from kp_gpytorch.covariance.factors import Process, decay

#: cos √z and sin √z/√z as series in z, to rounding for |z| up to π².
COSINE, SINC = ([(-1) ** k / math.factorial(2 * k + odd) for k in range(15)] for odd in (0, 1))


class _Step:
    """The transition and the process noise across one gap, in symbols. With z = (1 - a²)δ²,

        T = e^(-aδ)·(cos √z·I + δ·sin √z/√z·(F + aI)),        and the process noise is I - TTᵀ.

    T is an entire function of z, so it is smooth across critical damping, where the quality Q is 1/2.
    """

    def __init__(self, gap: Any, rate: Any, damping: Any) -> None:
        self._gap, self._rate, self._damping = gap, rate, damping
        distance, square = gap * rate, (1.0 - damping) * (1.0 + damping)
        z, root = square * distance * distance, sqrt(if_less(abs(square), 1e-20, 1.0, abs(square)))
        # The series take z itself where |z| < 1, and above that the square of the angle √z, reduced to [-π, π].
        angle = root * distance
        angle = angle - 2 * math.pi * nearest(angle * (0.5 / math.pi))
        argument = if_less(z, 1.0, if_less(z, -1.0, 0.0, z), angle * angle)
        # Far below zero, the hyperbolic functions are taken together with the decay, so that nothing overflows.
        slow = decay(distance * if_less(z, -1.0, 1.0 / (damping + root), damping))
        fast = decay(distance * (damping + root))
        cosine = if_less(z, -1.0, 0.5 * (slow + fast), slow * polynomial(argument, COSINE))
        sine = slow * polynomial(argument, SINC) * if_less(z, 1.0, distance, angle * (1.0 / root))
        sine = if_less(z, -1.0, (slow - fast) * (0.5 / root), sine)
        self.transition = np.array([[cosine + damping * sine, sine], [-sine, cosine - damping * sine]], dtype=object)
        self.covariance = small.unpack(small.pack(small.identity(2) - self.transition @ self.transition.T))

    def pull_back(self, grad_transition: Symbols, grad_covariance: Symbols) -> tuple[Any, Symbols]:
        drift, last = np.array([[0.0, 1.0], [-1.0, -2.0 * self._damping]], dtype=object), self.transition[:, 1]
        grad_distance = (grad_transition * (drift @ self.transition)).sum()
        grad_distance += 4.0 * self._damping * (last @ grad_covariance @ last)
        grad_through_both = grad_transition - 2.0 * grad_covariance @ self.transition
        (grad_damping,) = gradients(self.transition.ravel(), grad_through_both.ravel(), [[self._damping]])
        return grad_distance * self._rate, small.join(grad_distance * self._gap, grad_damping)


@dataclass(frozen=True)
class Oscillator(Process):
    """The damped harmonic oscillator. Its parameters are the undamped period and the quality factor."""

    states = 2

    @property
    def name(self) -> str:
        return "KPOscillatorKernel"

    @property
    def stationary(self) -> Symbols:
        return small.identity(2)

    def coefficients(self, parameters: Symbols) -> Symbols:
        return small.join(2 * math.pi / parameters[0], 0.5 / parameters[1])

    def step(self, gap: Any, coefficients: Symbols) -> _Step:
        return _Step(gap, *coefficients)

    def check_parameters(self, least: Sequence[float], most: Sequence[float]) -> None:
        for what, low, high in zip(("period_length", "quality"), least, most):
            self.require_positive(what, low, high)

    def frequency_density(self, frequencies: Tensor, parameters: Tensor) -> Tensor:
        rate, quality = 2 * math.pi / parameters[..., 0], parameters[..., 1]
        ratio = frequencies / rate
        return 2 / (math.pi * quality * rate) / ((1 - ratio.square()).square() + (ratio / quality).square())

    def frequency_nodes(self, parameters: Tensor) -> Tensor:
        rate, quality = 2 * math.pi / parameters[..., 0], parameters[..., 1]
        steps = torch.linspace(-1, 1, 8001, dtype=rate.dtype, device=rate.device)
        # Even in the logarithm far from the resonance, and closer together within its width.
        width, reach = (1 / quality).clamp(max=1), 16 - quality.log().clamp(max=0)
        return rate * (width * (steps * (reach / width).asinh()).sinh()).exp()
