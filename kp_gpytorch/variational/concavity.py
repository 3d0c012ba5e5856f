"""A lower bound on the expected log-likelihood that never rewards a wider marginal.

Where a likelihood is not log-concave, as Student-t is not at an outlier, the expectation F(v) rises with the variance,
and the best pseudo-observation has a negative precision. The exact solvers take none. Any positive one in its place
leaves the ELBO short of a stationary point, so that its value and its gradient disagree, and a line search fails.

So the rise is taken off, and a little more: the bound is F(0) + ∫ min(F′, -F′/100) from 0 to v. It has a continuous
gradient, equals F for a log-concave likelihood, and is stationary at a positive precision.
"""

from collections.abc import Callable

import torch
from gpytorch import likelihoods
from torch import Tensor

from kp_gpytorch.variational.expectations import is_stock

#: From the marginals' means and variances to each row's expected log-likelihood, all of one shape. That may have a
#: further axis in front.
Expectation = Callable[[Tensor, Tensor], Tensor]

#: The shares of the variance between which F′ is taken to be linear. The first stands for zero, at which a quadrature
#: has no derivative.
_SHARES = (1e-8, 0.06, 0.25, 0.55, 1.0)
#: An outlier keeps this share of its precision's size. With none, its pseudo-observation would lie infinitely far away.
_OUTLIER_SHARE = 0.01
#: A smaller rise, in nats, is the rounding of a likelihood that is linear there.
_LEAST_RISE = 1e-9


def may_rise(likelihood: likelihoods.Likelihood) -> bool:
    """Return whether a likelihood has a quadrature for each row, and is not known to be log-concave."""
    is_concave = is_stock(likelihood, likelihoods.BernoulliLikelihood) or is_stock(
        likelihood, likelihoods.LaplaceLikelihood
    )
    is_concave = is_concave or getattr(likelihood, "is_log_concave", False)
    return isinstance(likelihood, likelihoods._OneDimensionalLikelihood) and not is_concave


def variance_slope(expectation: Expectation, mean: Tensor, variance: Tensor) -> Tensor:
    """Return F′ for each row, with no graph."""
    with torch.enable_grad():
        variance = variance.detach().requires_grad_()
        return torch.autograd.grad(expectation(mean.detach(), variance).sum(), variance, materialize_grads=True)[0]


def rises(expectation: Expectation, mean: Tensor, variance: Tensor) -> bool:
    """Return whether F rises at any row's variance."""
    return bool((variance * variance_slope(expectation, mean, variance) > _LEAST_RISE).any())


def without_rise(expectation: Expectation, mean: Tensor, variance: Tensor) -> Tensor:
    """Return each row's bound, with its gradient, at the cost of eleven expectations."""
    grid = variance.new_tensor(_SHARES).view(-1, *[1] * variance.dim()) * variance.detach()
    slopes = variance_slope(expectation, mean.expand_as(grid), grid)
    # F is flat where it turns, so an error in that place counts only at second order, and it needs no gradient.
    turns = grid[:-1].lerp(grid[1:], (slopes[:-1] / (slopes[:-1] - slopes[1:])).nan_to_num().clamp(0, 1))
    places = torch.cat([grid[:1], turns, variance.unsqueeze(0)])
    # Between two turns the integrand is F′ times one factor, so the integral is a sum of F at the turns and the ends.
    factors = torch.ones_like(slopes).masked_fill(slopes > 0, -_OUTLIER_SHARE)
    weights = torch.cat([1 - factors[:1], factors[:-1] - factors[1:], factors[-1:]])
    return (weights * expectation(mean.expand_as(places), places)).sum(0)
