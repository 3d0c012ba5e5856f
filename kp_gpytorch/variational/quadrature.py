"""Gauss-Hermite quadrature as one compiled loop over points and nodes, which gives the derivatives too.

GPyTorch's quadrature makes a tensor of nodes × points for each operation, forwards and backwards.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.utils.quadrature import GaussHermiteQuadrature1D
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from kp_gpytorch.backends import pointwise
from kp_gpytorch.backends.expression import Symbols, gradients, if_less, log, sqrt
from kp_gpytorch.backends.gradients import needs_plain_torch
from kp_gpytorch.transforms import keeps_settings, uncompiled, under_transform

#: ``integrand(f, *arguments)`` returns a log density and its derivative in the latent value f, as symbols.
Integrand = Callable[..., tuple[Any, Any]]


class Marginals(MultivariateNormal):
    """Independent normal variables. GPyTorch's class rounds a variance up to 1e-10, whatever the units."""

    @staticmethod
    def having(mean: Tensor, variance: Tensor) -> "Marginals":
        return Marginals(mean, DiagLinearOperator(variance))

    @staticmethod
    def of(normal: MultivariateNormal) -> MultivariateNormal:
        """Return the marginals of a distribution. One with tasks is returned as it is."""
        if isinstance(normal, Marginals) or len(normal.event_shape) > 1:
            return normal
        variance = normal.lazy_covariance_matrix.diagonal().expand_as(normal.mean)
        return Marginals.having(normal.mean, variance.clamp(min=torch.finfo(variance.dtype).tiny))

    @property
    def variance(self) -> Tensor:
        return self.lazy_covariance_matrix.diagonal()


class _Rule(NamedTuple):
    """What decides the loop's formulas. The nodes and the weights are those for a standard normal distribution.

    Without nodes, ``integrand(mean, variance, *arguments)`` is the expectation itself.
    """

    integrand: Callable[..., Any]
    nodes: tuple[float, ...] = ()
    weights: tuple[float, ...] = ()


def log1p(value: Any) -> Any:
    """Return log(1 + value) for a symbol above -1/2. The second term restores what the sum has rounded away."""
    total = 1.0 + value
    return log(total) + if_less(value, 1.0, value - (total - 1.0), 0.0) / total


def _expectation(rule: _Rule, mean: Symbols, variance: Symbols, *arguments: Symbols) -> list[Symbols]:
    """Return one point's expectation, and then its derivative in each input."""
    if not rule.nodes:
        inputs = (mean, variance, *arguments)
        value = rule.integrand(*(each[0] for each in inputs))
        return [[value], *gradients([value], [1.0], inputs)]
    deviation, totals = sqrt(variance[0]), np.zeros(3 + len(arguments), dtype=object)
    for node, weight in zip(rule.nodes, rule.weights):
        value, slope = rule.integrand(mean[0] + node * deviation, *(each[0] for each in arguments))
        others = [each[0] for each in gradients([value], [1.0], arguments)]
        totals = totals + weight * np.array([value, slope, node * slope, *others], dtype=object)
    totals[2] = totals[2] / (2.0 * deviation)
    return [[total] for total in totals]


@keeps_settings
class _Expectation(torch.autograd.Function):
    """The loop, whose backward pass only scales the derivatives that it has returned."""

    @staticmethod
    def forward(ctx: Any, rule: _Rule, *inputs: Tensor) -> Tensor:
        value, *slopes = pointwise(_expectation, rule, *inputs)
        ctx.rule = rule
        ctx.save_for_backward(
            *inputs, *(each if is_used else None for each, is_used in zip(slopes, ctx.needs_input_grad[1:]))
        )
        return value

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[1:]
        saved = ctx.saved_tensors
        inputs, slopes = saved[: len(needed)], saved[len(needed) :]
        if needs_plain_torch([seed]):
            # The saved derivatives have no graph.
            slopes = pointwise(_expectation, ctx.rule, *inputs)[1:]
        return None, *(seed * slope if is_used else None for slope, is_used in zip(slopes, needed))


@uncompiled
def expectation(
    integrand: Integrand, quadrature: GaussHermiteQuadrature1D, marginals: MultivariateNormal, *arguments: Tensor
) -> Tensor:
    """Return the integrand's mean under each of (*batch, n) marginals, in float64, with this quadrature's nodes.

    The ``arguments`` broadcast against the marginals. The result has derivatives of every order.
    """
    nodes = tuple(math.sqrt(2) * each for each in quadrature.locations.tolist())
    rule = _Rule(integrand, nodes, tuple(each / math.sqrt(math.pi) for each in quadrature.weights.tolist()))
    return _evaluate(rule, marginals, arguments)


@uncompiled
def closed_form(formula: Callable[..., Any], marginals: MultivariateNormal, *arguments: Tensor) -> Tensor:
    """As `expectation`, where ``formula(mean, variance, *arguments)`` gives that without a quadrature."""
    return _evaluate(_Rule(formula), marginals, arguments)


def _evaluate(rule: _Rule, marginals: MultivariateNormal, arguments: tuple[Tensor, ...]) -> Tensor:
    mean = marginals.mean
    given = (each.to(mean.device, torch.float64) for each in (mean, marginals.variance, *arguments))
    inputs = [torch.atleast_1d(each).unsqueeze(-1) for each in given]
    value = pointwise(_expectation, rule, *inputs)[0] if under_transform() else _Expectation.apply(rule, *inputs)
    return value.squeeze(-1)
