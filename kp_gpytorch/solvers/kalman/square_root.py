"""Matérn terms on one input, by the square-root Kalman filter, which needs no noise.

A Matérn process with q = ν + 1/2 is the first of the states (D + 1)^k·f, for k < q, where D differentiates in scaled
distance. From one sorted point to the next,

    state ← T(gap)·state + process noise of covariance Q(gap)

Every entry of T and Q is positive in these states, so nothing cancels, and a repeated input is a gap of zero. A sum of
terms stacks their states. `covariance.matern` gives T and Q, and `markov_steps` the filter and its source.
"""

from typing import Any

import torch
from torch import Tensor

from kp_gpytorch.backends import pointwise, scan
from kp_gpytorch.backends.expression import Symbols
from kp_gpytorch.covariance.matern import MaternDynamics
from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.diagnostics import SINGULAR_REPEATS, Reporter, SingularError
from kp_gpytorch.solvers.base import Function, Posterior, TermSubset, lazy
from kp_gpytorch.solvers.kalman import markov_steps
from kp_gpytorch.solvers.kalman.markov_chain import MarkovChain, columns_as_series, for_each_column, series_as_columns
from kp_gpytorch.solvers.kalman.posterior import KalmanPosterior, pad_rows, padded_knots
from kp_gpytorch.solvers.precision import Guard
from kp_gpytorch.structure.lookup import count_below, take_rows
from kp_gpytorch.structure.ordering import Ordering

#: Below this noise, as a share of the prior variance, the noise is at the level of rounding. The matrix may then be
#: singular, so results are checked for lost digits.
_NEGLIGIBLE_NOISE = 1e-15


def _source(dynamics: MaternDynamics, scales: Symbols) -> tuple[Symbols]:
    return (dynamics.covariance_with_value(scales),)


def _from_both_sides(dynamics: MaternDynamics, x: Symbols, rates: Symbols, *sides: Symbols) -> tuple[Any]:
    """Return the cross product at ``x``, from the running sums at the knots on its left and on its right."""
    left_knot, left, right_knot, right = sides
    from_left = dynamics.transition(x - left_knot, rates)[0] @ left
    from_right = dynamics.transition(right_knot - x, rates)[0] @ right
    return (from_left + from_right,)


class SquareRootSolver(MarkovChain):
    """The solver of a sum of Matérn terms on one input, plus noise.

    ``noise`` is in the caller's order. ``noise_ratio`` is a lower bound on the noise over the prior variance.
    """

    def __init__(
        self, ordering: Ordering, covariance: Covariance, noise: Tensor, noise_ratio: float, reporter: Reporter
    ) -> None:
        step_inputs = (ordering.gaps, covariance.rates, covariance.scales)
        super().__init__(MaternDynamics(covariance.orders), step_inputs, ordering.sort(noise), ordering)
        self.ordering, self.covariance, self.noise_ratio, self.reporter = ordering, covariance, noise_ratio, reporter
        self.readout = (1.0,) + (0.0,) * (self.dynamics.size - 1)

    @lazy
    def variance_ratio(self) -> float:
        """The prior variance over the smallest conditional variance of an observation."""
        return float((self.covariance.variance / self._filter[0].amin(-2)).detach().max())

    def require_invertible(self) -> None:
        """Raise `SingularError` if an input is observed twice without noise."""
        if self.noise_ratio > 0 or not self.ordering.has_ties:
            return
        # Count the noiseless observations in each run of equal inputs.
        exact, starts = torch.broadcast_tensors(self.noise.detach() == 0, self.ordering.gaps != 0)
        seen = exact.cumsum(-2)
        before_run = torch.where(starts, seen - exact.long(), 0).cummax(-2).values
        if (seen - before_run).max() > 1:
            raise SingularError(SINGULAR_REPEATS)

    def _variances(self) -> Tensor:
        if self.noise_ratio < _NEGLIGIBLE_NOISE:
            self.require_invertible()
            Guard(self.reporter).check_root_ratio(self.variance_ratio)
        return super()._variances()

    @lazy
    def source(self) -> Tensor:
        return pointwise(_source, self.dynamics, self.covariance.scales)[0]

    def cross_matmul(self, rhs: Tensor) -> Function:
        """Return x ↦ K(x, inputs)·rhs, (*batch, m, k). It costs O(log n) a point, after two passes over the rows."""
        series, size = columns_as_series(self.ordering.sort(rhs)), self.dynamics.size
        source, gaps, rates, scales = for_each_column(self.source, *self.step_inputs)
        model = (self.dynamics, self.readout)

        def running_sums(steps: Tensor, reverse: bool) -> Tensor:
            inputs = series, source, steps, rates, scales
            _, states = scan(markov_steps.multiply_forward, model, size, *inputs, reverse=reverse)
            return pad_rows(states)

        # The kernel is symmetric, so the sums from the right are the same recurrence on the mirrored gaps.
        left, right = running_sums(gaps, reverse=False), running_sums(gaps.roll(-1, -2), reverse=True)
        knots = padded_knots(self.ordering)

        def evaluate(x: Tensor) -> Tensor:
            above = count_below(knots[..., 0], x[..., 0]).unsqueeze(-2)
            sides = [
                take_rows(table, at)
                for at, sums in ((above - 1, left), (above, right))
                for table in (knots.unsqueeze(-3), sums)
            ]
            return series_as_columns(pointwise(_from_both_sides, self.dynamics, x.unsqueeze(-3), rates, *sides)[0])

        return evaluate

    def posterior(self, subset: TermSubset = None) -> Posterior:
        self.require_invertible()
        reporter = self.reporter if self.noise_ratio < _NEGLIGIBLE_NOISE else None
        return KalmanPosterior(self.ordering, self.covariance, self.noise, subset, reporter)
