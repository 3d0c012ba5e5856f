"""A lower bound on the expected log-likelihood that never rewards a wider marginal.

Where a likelihood is not log-concave, as Student-t is not at an outlier, the expectation F(v) rises with the variance v,
and the best pseudo-observation has a negative precision. The exact solvers take none. Any positive one in its place
leaves the ELBO short of a stationary point, so that its value and its gradient disagree, and a line search fails.

So the rise is taken off: the bound is F(0) + ∫ min(F′, 0) from 0 to v. It has a continuous gradient, equals F for a
log-concave likelihood, and is stationary at the precision max(-2F′, 0).
"""

from collections.abc import Callable

import torch
from torch import Tensor

#: From the marginals' means and variances to each row's expected log-likelihood, all of one shape.
Expectation = Callable[[Tensor, Tensor], Tensor]

#: This share of a variance stands for zero, at which a quadrature has no derivative.
_NO_VARIANCE = 1e-8
#: The steps of the search for the turning point of F. Its error counts only at second order.
_SEARCH_STEPS = 6


def variance_slope(expectation: Expectation, mean: Tensor, variance: Tensor) -> Tensor:
    """Return F′ for each row, with no graph."""
    with torch.enable_grad():
        variance = variance.detach().requires_grad_()
        return torch.autograd.grad(expectation(mean.detach(), variance).sum(), variance, materialize_grads=True)[0]


def _turning_point(
    expectation: Expectation, mean: Tensor, ends: tuple[Tensor, Tensor], slopes: tuple[Tensor, Tensor]
) -> Tensor:
    """Return the variance at which F′ is zero, by the Illinois method, for the rows whose two slopes differ in sign."""
    (far, latest), (far_slope, slope) = ends, slopes
    for _ in range(_SEARCH_STEPS):
        share = (slope / (slope - far_slope)).nan_to_num().clamp(0, 1)
        trial = latest.lerp(far, share)
        found = variance_slope(expectation, mean, trial)
        has_crossed = found * slope < 0
        far, far_slope = latest.where(has_crossed, far), slope.where(has_crossed, far_slope / 2)
        latest, slope = trial, found
    return latest


def without_rise(expectation: Expectation, mean: Tensor, variance: Tensor) -> Tensor:
    """Return each row's bound, with its gradient. F is taken to turn at most once."""
    ends = _NO_VARIANCE * variance.detach(), variance.detach()
    first, last = (variance_slope(expectation, mean, each) for each in ends)
    turn = _turning_point(expectation, mean, ends, (first, last))
    # F falls between these two variances. It is flat at a turn, which may therefore be held fixed.
    start, stop = turn.where(first > 0, ends[0]), turn.where(last > 0, variance)
    fall = expectation(mean, stop) - expectation(mean, start)
    return expectation(mean, ends[0]) + fall.masked_fill((first > 0) & (last > 0), 0.0)
