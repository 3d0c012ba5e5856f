"""Damped waves, and the sums of them that equal the RBF and the rational quadratic to rounding.

A wave is Re(weight·exp(-pole·distance)) for a complex pole and weight. Distances here are in lengthscales.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kp_gpytorch.backends import pointwise
from kp_gpytorch.backends.expression import Symbols, if_less, nearest, polynomial
from kp_gpytorch.covariance.factors import CUTOFF, Semiseparable, decay
from kp_gpytorch.covariance.oscillator import COSINE, SINC

#: The most that any of these sums differs from its kernel, as a share of the variance.
EXPANSION_ERROR = 5e-13
_GAUSSIAN_WAVES, FEWEST_WAVES = 19, 7
#: The RBF's series repeats after this distance, and by then it has been damped to 3e-13.
_PERIOD, _DAMPING = 14.5, 2.0
#: Poles for any kernel lie on a ray at this angle, and this far apart in the logarithm of their sizes.
_RAY_ANGLE, _RAY_STEP = 0.75, 0.16
#: The fastest is this over the kernel's narrowest feature, and the slowest is this over its longest distance.
_FASTEST, _SLOWEST = 24.0, 0.6
_MAX_RAY_WAVES = 160


@dataclass(frozen=True)
class Wave(Semiseparable):
    """exp(-rate·τ)·(cos(frequency·τ) + tilt·sin(frequency·τ)), with those parameters. Alone it is no covariance."""

    #: The name of the kernel that it is a part of.
    kernel: str

    is_correlation = True
    states = 2

    @property
    def name(self) -> str:
        return self.kernel

    def evaluate(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        return pointwise(_value, None, left, right, parameters)[0].squeeze(-1)

    def transitions(self, later: Tensor, earlier: Tensor, parameters: Tensor) -> Tensor:
        return pointwise(_rotation, None, later, earlier, parameters)[0].unflatten(-1, (2, 2))

    def source(self, x: Tensor, parameters: Tensor) -> list[Tensor | float]:
        return [1.0, parameters[..., 2:]]


def _cosine_and_sine(gap: Any, parameters: Symbols) -> tuple[Any, Any]:
    """Both damped."""
    exponent = gap * parameters[0]
    angle = if_less(exponent, CUTOFF, gap, 0.0) * parameters[1]
    angle = angle - 2 * math.pi * nearest(angle * (0.5 / math.pi))
    damping, square = decay(exponent), angle * angle
    return damping * polynomial(square, COSINE), damping * angle * polynomial(square, SINC)


def _value(_: None, left: Symbols, right: Symbols, parameters: Symbols) -> tuple[Any]:
    cosine, sine = _cosine_and_sine(abs(left[0] - right[0]), parameters)
    return (cosine + parameters[2] * sine,)


def _rotation(_: None, later: Symbols, earlier: Symbols, parameters: Symbols) -> tuple[Symbols]:
    gap = later[0] - earlier[0]
    cosine, sine = _cosine_and_sine(if_less(gap, 0.0, 0.0, gap), parameters)
    return (np.array([[cosine, sine], [-sine, cosine]], dtype=object),)


def _basis(distances: NDArray[Any], poles: NDArray[Any]) -> NDArray[Any]:
    """Each pole's damped cosine, and then each one's damped sine."""
    waves = np.exp(-np.outer(distances, poles))
    return np.hstack([waves.real, -waves.imag])


@cache
def gaussian_waves() -> tuple[NDArray[Any], NDArray[Any]]:
    """The poles, and the weights of the cosines and then the sines, for exp(-distance²/2) at any distance.

    These are the Fourier series of exp(_DAMPING·distance) times it. The damping hides the series' repeats.
    """
    spacing = 2 * math.pi / _PERIOD
    poles = _DAMPING + 1j * spacing * np.arange(_GAUSSIAN_WAVES)
    weights = np.exp(poles**2 / 2) * spacing / (2 * math.pi) ** 0.5 * np.where(poles.imag > 0, 2, 1)
    return poles, np.concatenate([weights.real, weights.imag])


@cache
def fewest_gaussian_waves() -> tuple[NDArray[Any], NDArray[Any]]:
    """The same with 7 waves and not 19. But their weights add up to 300 and not 9.

    What the data explain of each wave is then far more than the variance, and cancels only in the sum. That costs a
    solver many digits once a lengthscale holds many precise points.
    """
    # A sum of exponentials has a Hankel matrix of low rank, and a shift multiplies each by its own constant.
    distances, half = np.linspace(0, 18, 600), np.arange(300)
    values, vectors = np.linalg.eigh(np.exp(-(distances**2) / 2)[half[:, None] + half])
    leading = vectors[:, np.argsort(-np.abs(values))[: 2 * FEWEST_WAVES]]
    shift = np.linalg.lstsq(leading[:-1], leading[1:], rcond=None)[0]
    poles = -np.log(np.linalg.eigvals(shift)) / distances[1]
    poles, distances = poles[poles.imag > 0], np.linspace(0, 18, 2000)
    return poles, np.linalg.lstsq(_basis(distances, poles), np.exp(-(distances**2) / 2), rcond=None)[0]


class Ray(NamedTuple):
    """Fixed poles, whose weights are a linear map of a kernel's values, and so have its gradients."""

    poles: NDArray[Any]
    #: Where the values are taken.
    distances: NDArray[Any]
    #: The map, in two factors. Their product would lose its small singular values to rounding.
    analysis: NDArray[Any]
    synthesis: NDArray[Any]

    @staticmethod
    def covering(narrowest: float, longest: float, reach: float) -> Ray | None:
        """For a kernel that is negligible beyond ``longest``, up to ``reach``. None if it takes too many."""
        first = math.floor(math.log(_SLOWEST / min(longest, reach)) / _RAY_STEP)
        last = math.ceil(math.log(_FASTEST / narrowest) / _RAY_STEP)
        return _ray(first, last, math.ceil(math.log2(reach))) if last - first < _MAX_RAY_WAVES else None

    def weights(self, values: Tensor) -> Tensor:
        """From (..., distances) to those of the cosines and then the sines."""
        analysis, synthesis = (torch.as_tensor(each, device=values.device) for each in (self.analysis, self.synthesis))
        return values @ analysis @ synthesis


@lru_cache(32)
def _ray(first: int, last: int, log_reach: int) -> Ray:
    sizes = np.exp(_RAY_STEP * np.arange(first, last + 1))
    poles = sizes * np.exp(1j * _RAY_ANGLE)
    distances = np.sinh(np.linspace(0, np.arcsinh(2.0**log_reach * sizes[-1]), 12 * len(sizes))) / sizes[-1]
    left, singular, right = np.linalg.svd(_basis(distances, poles), full_matrices=False)
    return Ray(poles, distances, left * (singular / (singular**2 + (1e-15 * singular[0]) ** 2)), right)
