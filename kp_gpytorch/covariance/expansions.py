"""Smooth kernels with no finite state. Along one column, each is a sum of damped waves to rounding.

As factors they are their true formulas. `Expansion.of` rewrites a covariance for the solvers of series.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kp_gpytorch.broadcasting import concatenate_columns, take_columns
from kp_gpytorch.covariance.factors import Factor
from kp_gpytorch.covariance.features import Cosine
from kp_gpytorch.covariance.radial import MANY_COLUMNS, radial
from kp_gpytorch.covariance.smoothness import Floats, Smooth
from kp_gpytorch.covariance.terms import Covariance, ranges
from kp_gpytorch.covariance.waves import Ray, Wave, fewest_gaussian_waves, gaussian_waves
from kp_gpytorch.diagnostics import ParameterError

#: A parameter beyond these gives the values of its limit.
_RANGE = (1e-50, 1e50)
#: An expansion that holds only up to some distance is made to hold for this many times the span of the data.
_SPANS = 4
#: The most terms that one may become.
_MAX_TERMS = 1024


class Expandable(Smooth):
    def check_parameters(self, least: Sequence[float], most: Sequence[float]) -> None:
        # An optimiser's trial step can round a lengthscale to zero or to infinity.
        if not all(each >= 0 for each in least):
            raise ParameterError(
                f"The parameters of {self.name} must be positive and finite. Bound them with constraints, or lower "
                "the learning rate."
            )


@dataclass(frozen=True)
class Gaussian(Expandable):
    """The RBF. The parameters are a lengthscale for each column, or one for all."""

    is_correlation = True

    @property
    def name(self) -> str:
        return "RBFKernel"

    def lengthscales(self, parameters: Tensor) -> Tensor:
        return parameters.clamp(*_RANGE).expand(*parameters.shape[:-1], len(self.columns))

    def log_growth(self, heights: Floats, column: int, parameters: Floats) -> Floats:
        precisions = np.equal(self.columns, column) / parameters.clip(*_RANGE) ** 2
        return heights**2 * precisions.sum() / 2

    def evaluate(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        rates = -0.5 / self.lengthscales(parameters).square()
        columns = zip(left.unbind(-1), right.unbind(-1), rates.unbind(-1))
        return reduce(torch.add, ((here - there).square() * rate for here, there, rate in columns)).exp()

    def between(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        # With few columns, differences are as quick, and taking them before scaling keeps the digits of Unix times.
        if len(self.columns) < MANY_COLUMNS:
            return super().between(left, right, parameters)
        return radial(left, right, parameters.clamp(*_RANGE), math.inf)


@dataclass(frozen=True)
class RationalQuadratic(Expandable):
    """On one column. The parameters are the lengthscale and α."""

    is_correlation = True

    @property
    def name(self) -> str:
        return "RQKernel"

    def evaluate(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        lengthscale, alpha = parameters.clamp(*_RANGE).split(1, -1)
        return _rational_quadratic((left - right) / lengthscale, alpha).squeeze(-1)

    def log_growth(self, heights: Floats, column: int, parameters: Floats) -> Floats:
        """It is singular at a height of √(2α) lengthscales. The power α + 1 bounds its gradient there too."""
        lengthscale, alpha = parameters.clip(*_RANGE)
        return -(alpha + 1) * np.log1p(-((heights / lengthscale) ** 2 / (2 * alpha)).clip(max=1))


def _rational_quadratic(distances: Tensor, alpha: Tensor) -> Tensor:
    return ((distances.square() / (2 * alpha)).log1p() * -alpha).exp()


@dataclass(frozen=True)
class SpectralMixture(Expandable):
    """Σ weight·exp(-2(π·scale·τ)²)·cos(2π·mean·τ) on one column. The parameters are the weights, scales and means."""

    @property
    def name(self) -> str:
        return "SpectralMixtureKernel"

    def check_parameters(self, least: Sequence[float], most: Sequence[float]) -> None:
        Factor.check_parameters(self, least, most)

    def evaluate(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        (weights, scales, means), angles = parameters.chunk(3, -1), 2 * math.pi * (left - right)
        return (weights * ((angles * scales).square() / -2).exp() * (angles * means).cos()).sum(-1)

    def log_growth(self, heights: Floats, column: int, parameters: Floats) -> Floats:
        _, scales, means = 2 * math.pi * np.abs(parameters).reshape(3, -1, *[1] * heights.ndim)
        return ((heights * scales) ** 2 / 2 + heights * means).max(0)

    def as_sum(self, parameters: Tensor, width: int) -> Covariance:
        weights, scales, means = parameters.chunk(3, -1)
        count = weights.shape[-1]
        terms = tuple(
            (Gaussian(self.columns, range(own, own + 1)), Cosine(self.columns, range(count + own, count + own + 1)))
            for own in range(count)
        )
        lengths = torch.cat([2 * math.pi * scales, 2 * means], -1).abs().clamp(*_RANGE).reciprocal()
        return Covariance(terms, lengths, weights, width)


class _TooManyWavesError(Exception):
    pass


class Expansion(NamedTuple):
    """A covariance with no batch, in which waves have replaced the `Expandable` factors on one column."""

    covariance: Covariance
    #: The original term that each of its terms is a part of.
    owners: tuple[int, ...]
    #: It holds between points that are at most this far apart in that column.
    reach: float

    @staticmethod
    def of(covariance: Covariance, column: int, span: float, sparse: float = 0.0) -> Expansion | None:
        """None if it would take too many waves.

        ``span`` is that of the data in the column. Lengthscales below ``sparse`` hold few enough of them for the RBF's
        shorter sum.
        """
        expander = _Expander(column, span, sparse, covariance.width)
        try:
            parts = [expander.expanded(covariance.only([term])) for term in range(len(covariance.terms))]
        except _TooManyWavesError:
            return None
        return Expansion.whole(covariance)._replace(reach=expander.reach).into(parts)

    @staticmethod
    def whole(covariance: Covariance) -> Expansion:
        return Expansion(covariance, tuple(range(len(covariance.terms))), math.inf)

    def into(self, parts: Sequence[Covariance] | None) -> Expansion:
        """With a sum in the place of each term."""
        if parts is None:
            return self
        owners = tuple(owner for owner, part in zip(self.owners, parts) for _ in part.terms)
        return Expansion(replace(reduce(Covariance.plus, parts), labels=self.covariance.labels), owners, self.reach)


class _Expander:
    def __init__(self, column: int, span: float, sparse: float, width: int) -> None:
        self._column, self._span, self._sparse, self._width, self.reach = column, span, sparse, width, math.inf

    def expanded(self, term: Covariance) -> Covariance:
        """One term, as a sum."""
        found = [each for each in term.factors if isinstance(each, Expandable) and self._column in each.columns]
        if not found:
            return term
        mixture = next((each for each in found if isinstance(each, SpectralMixture)), None)
        if mixture is not None:
            parts = _without(term, [mixture]).times(mixture.as_sum(term.parameters_of(mixture), self._width))
            return reduce(Covariance.plus, [self.expanded(parts.only([part])) for part in range(len(parts.terms))])
        sums = [self._rational(term.parameters_of(each)) for each in found if isinstance(each, RationalQuadratic)]
        if gaussians := [each for each in found if isinstance(each, Gaussian)]:
            sums += self._gaussians(gaussians, term)
        if math.prod(len(each.terms) for each in sums) > _MAX_TERMS:
            raise _TooManyWavesError
        return reduce(Covariance.times, sums, _without(term, found))

    def _gaussians(self, factors: Sequence[Gaussian], term: Covariance) -> list[Covariance]:
        """An RBF is a product over its columns, and a product of RBFs on one column is one RBF."""
        precisions, elsewhere = [], []
        for factor in factors:
            lengthscales = factor.lengthscales(term.parameters_of(factor))
            here = [place for place, column in enumerate(factor.columns) if column == self._column]
            others = [place for place in range(len(factor.columns)) if place not in here]
            precisions.append(take_columns(lengthscales, here) ** -2)
            if others:
                rest = Gaussian(tuple(factor.columns[place] for place in others), range(len(others)))
                elsewhere.append(Covariance.of([rest], take_columns(lengthscales, others), self._width))
        rate = concatenate_columns(*precisions).sum(-1, keepdim=True).sqrt()
        poles, weights = fewest_gaussian_waves() if ranges(rate)[0][0] * self._sparse > 1 else gaussian_waves()
        return [self._waves("RBFKernel", poles, torch.tensor(weights[None], device=rate.device), rate), *elsewhere]

    def _rational(self, parameters: Tensor) -> Covariance:
        parameters = parameters.clamp(*_RANGE)
        (shortest, least_alpha), _ = ranges(parameters)
        # Beyond this distance it is below 1e-13. With a small α, that is further than any ray reaches.
        longest = (2 * least_alpha * math.expm1(min(600, 30 / least_alpha))) ** 0.5
        narrowest, reach = min(1.0, (2 * least_alpha) ** 0.5), max(8.0, _SPANS * self._span / shortest)
        if longest <= reach:
            # By then the slowest wave has died away too, so the sum holds at any distance.
            reach = 64 * longest
        else:
            self.reach = min(self.reach, reach * shortest)
        if (ray := Ray.covering(narrowest, longest, reach)) is None:
            raise _TooManyWavesError
        lengthscale, alpha = parameters.split(1, -1)
        weights = ray.weights(_rational_quadratic(torch.as_tensor(ray.distances, device=alpha.device), alpha))
        return self._waves("RQKernel", ray.poles, weights, 1 / lengthscale)

    def _waves(self, name: str, poles: NDArray[Any], weights: Tensor, rate: Tensor) -> Covariance:
        """Each wave's scale is the signed weight of its cosine."""
        cosines, sines = weights.chunk(2, -1)
        cosines = cosines + 1e-18 * (cosines == 0)
        decays, frequencies = (rate * torch.tensor(part, device=rate.device) for part in (poles.real, poles.imag))
        parameters = torch.stack([decays, frequencies, sines / cosines], -1).flatten(-2)
        terms = tuple((Wave((self._column,), range(3 * wave, 3 * wave + 3), name),) for wave in range(len(poles)))
        return Covariance(terms, parameters, cosines, self._width)


def _without(term: Covariance, factors: Sequence[Factor]) -> Covariance:
    return replace(term, terms=(tuple(each for each in term.factors if each not in factors),))
