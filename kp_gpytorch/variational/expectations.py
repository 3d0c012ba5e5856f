"""Each row's expected log-likelihood, with NaN as missing, and by a compiled loop for GPyTorch's common likelihoods."""

import math
from functools import cache
from typing import Any

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import BernoulliLikelihood, Likelihood, StudentTLikelihood
from gpytorch.utils.quadrature import GaussHermiteQuadrature1D
from scipy.special import erfcx
from torch import Tensor

from kp_gpytorch.backends.expression import clip, exp, if_less, log, polynomial
from kp_gpytorch.variational.quadrature import Marginals, expectation, log1p

#: Below -1, GPyTorch's ``log_normal_cdf`` takes erfcx as this ratio of polynomials, from Cephes, constants first.
_TAIL_NUMERATOR = (
    *(2.9788656263939928886, 7.409740605964741794425, 6.1602098531096305441),
    *(5.019049726784267463450, 1.2753666447299659525, 0.5641895835477550741),
)
_TAIL_DENOMINATOR = (
    *(3.3690752069827527677, 9.608965327192787870698, 17.081440747466004316),
    *(12.048951927855129036034, 9.3960340162350541504, 2.260528520767326969592, 1.0),
)
#: A normal distribution's tail beyond this many deviations is below the rounding of 1.
_LAST_DEVIATION = 9.0
#: In t = (z - c)/(z + c) with this c, a polynomial of this degree gives the ratio of tail to density to 1e-14.
_TAIL_CENTRE, _TAIL_DEGREE = 3.0, 16


def is_stock(likelihood: object, kind: type) -> bool:
    """Return whether a likelihood is of this class, and has neither a ``forward`` nor an expectation of its own."""
    return isinstance(likelihood, kind) and all(
        getattr(type(likelihood), name) is getattr(kind, name) and name not in vars(likelihood)
        for name in ("forward", "expected_log_prob")
    )


@cache
def _scaled_tail() -> list[float]:
    """Return the coefficients in t of Φ(-z) exp(z²/2), for z from 0 to `_LAST_DEVIATION`."""
    ends = -1.0, (_LAST_DEVIATION - _TAIL_CENTRE) / (_LAST_DEVIATION + _TAIL_CENTRE)
    series = np.polynomial.Chebyshev.interpolate(
        lambda t: erfcx(_TAIL_CENTRE * (1 + t) / (1 - t) / math.sqrt(2)) / 2, _TAIL_DEGREE, ends
    )
    return np.real(series.convert(kind=np.polynomial.Polynomial).coef).tolist()


def _probit(latent: Any, sign: Any) -> tuple[Any, Any]:
    """Return log Φ(sign × latent) and its slope, both as GPyTorch approximates them."""
    z = sign * latent
    far = if_less(z, -1.0, z, -1.0) * -math.sqrt(0.5)
    far_tail = polynomial(far, _TAIL_NUMERATOR) / (2.0 * polynomial(far, _TAIL_DENOMINATOR))
    near = clip(abs(z), 0.0, _LAST_DEVIATION)
    bell = exp(-0.5 * near * near)
    tail = bell * polynomial((near - _TAIL_CENTRE) / (near + _TAIL_CENTRE), _scaled_tail())
    # Far out, the factor exp(-z²/2) is left out of both the probability and the density.
    probability = if_less(z, -1.0, far_tail, if_less(z, 0.0, tail, 1.0 - tail))
    density = if_less(z, -1.0, 1.0, if_less(z, _LAST_DEVIATION, bell, 0.0)) / math.sqrt(2 * math.pi)
    return log(probability) - if_less(z, -1.0, far * far, 0.0), sign * density / probability


def _student(latent: Any, target: Any, precision: Any) -> tuple[Any, Any]:
    """Return log(1 + precision × residual²) and its slope."""
    residual = latent - target
    pull = precision * residual
    return log1p(pull * residual), 2.0 * pull / (1.0 + pull * residual)


def _of_labels(likelihood: BernoulliLikelihood, labels: Tensor, marginals: MultivariateNormal) -> Tensor:
    return expectation(_probit, likelihood.quadrature, marginals, 2 * labels - 1)


def _of_student(likelihood: StudentTLikelihood, targets: Tensor, marginals: MultivariateNormal) -> Tensor:
    half, spread = likelihood.deg_free.double() / 2, likelihood.deg_free.double() * likelihood.noise.double()
    peak = log_gamma_ratio(half, half.new_full((), 0.5)) - (math.pi * spread / (half + 0.5)).log() / 2
    # Weights that were made in float32 do not sum to one.
    mass = likelihood.quadrature.weights.double().sum() / math.sqrt(math.pi)
    return mass * peak - (half + 0.5) * expectation(_student, likelihood.quadrature, marginals, targets, 1 / spread)


def log_gamma_ratio(base: Tensor, step: Tensor) -> Tensor:
    """Return log Γ(base + step) - log Γ(base) - step log(base + step), which keeps its digits for a huge base."""
    return (base - 0.5) * (step / base).log1p() - step + _stirling_rest(base + step) - _stirling_rest(base)


def _stirling_rest(x: Tensor) -> Tensor:
    """Return log Γ(x) less Stirling's approximation. From 100 on, two terms of its series are right to 1e-13."""
    small, inverse = x.clamp(max=100.0), x.clamp(min=100.0).reciprocal()
    direct = small.lgamma() - (small - 0.5) * small.log() + small - math.log(2 * math.pi) / 2
    return torch.where(x <= 100.0, direct, inverse * (1 / 12 - inverse.square() / 360))


def is_compiled(likelihood: Any) -> bool:
    """Return whether this is one of GPyTorch's likelihoods for which there is a compiled loop."""
    is_known = is_stock(likelihood, BernoulliLikelihood) or is_stock(likelihood, StudentTLikelihood)
    return is_known and type(likelihood.quadrature) is GaussHermiteQuadrature1D


def expected_log_probs(likelihood: Likelihood, targets: Tensor, marginals: MultivariateNormal, **kwargs: Any) -> Tensor:
    """Return the likelihood's ``expected_log_prob`` for each row, with zero where the target is NaN."""
    marginals = Marginals.of(marginals)
    if getattr(likelihood, "skips_missing_targets", False) or not (missing := targets.isnan()).any():
        return _of_observed(likelihood, targets, marginals, **kwargs)
    # Only an observed value is sure to be in the likelihood's support.
    filled = targets.where(~missing, targets.flatten()[missing.flatten().byte().argmin()].nan_to_num())
    return _of_observed(likelihood, filled, marginals, **kwargs).masked_fill(missing, 0.0)


def _of_observed(likelihood: Likelihood, targets: Tensor, marginals: MultivariateNormal, **kwargs: Any) -> Tensor:
    if is_compiled(likelihood) and isinstance(likelihood, StudentTLikelihood):
        return _of_student(likelihood, targets, marginals).to(marginals.mean.dtype)
    # Labels of -1 and 1 are left to GPyTorch, which warns that it has deprecated them.
    if is_compiled(likelihood) and not (targets == -1).any():
        return _of_labels(likelihood, targets, marginals).to(marginals.mean.dtype)
    return likelihood.expected_log_prob(targets, marginals, **kwargs)
