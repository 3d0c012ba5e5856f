"""Leave-one-out cross-validation in linear time."""

import math
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import LeaveOneOutPseudoLikelihood
from torch import Tensor

from kp_gpytorch.diagnostics import require_finite_targets
from kp_gpytorch.operators.symmetric import SymmetricOperator
from kp_gpytorch.prediction.observations import Observations
from kp_gpytorch.prediction.priors import by_point
from kp_gpytorch.solvers.routes import Job, Work
from kp_gpytorch.transforms import uncompiled


def _errors_and_variances(operator: SymmetricOperator, residual: Tensor) -> list[Tensor]:
    solver = operator.solver(Job(Work.LEAVE_ONE_OUT))
    precisions = solver.inverse_diagonal()
    errors = solver.solve(residual).squeeze(-1) / precisions
    return [errors, precisions.reciprocal().expand_as(errors)]


@uncompiled
def _observations(marginal: MultivariateNormal, targets: Tensor) -> Observations:
    marginal = by_point(marginal)
    return Observations.of(marginal.lazy_covariance_matrix, targets, marginal)


@uncompiled
def _left_out(everything: Observations) -> tuple[Tensor, Tensor, Tensor]:
    """Flat errors and variances, and which targets are observed. The others get 0 and 1."""
    (operator, residual), missing = everything.without_missing(), everything.missing()
    require_finite_targets(residual)
    errors, variances = operator.compute(_errors_and_variances, residual)
    if missing is None:
        return errors, variances, torch.ones(errors.shape[-1], dtype=torch.bool, device=errors.device)
    observed = ~missing.squeeze(-1)
    if observed.dim() == 1:
        places = (observed.cumsum(0) - 1).clamp(min=0)
        errors, variances = errors[..., places], variances[..., places]
    return errors.where(observed, 0.0), variances.where(observed, 1.0), observed


def leave_one_out(marginal: MultivariateNormal, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of each target given all the others, both shaped like the targets. O(n).

    ``marginal`` is ``likelihood(model(train_x))`` in train mode, so the variances include the noise. Targets that
    the NaN policy leaves out get NaN. It is differentiable. Where no linear route gives an inverse's diagonal,
    the cost is that of a dense inverse.
    """
    return left_out_moments(_observations(marginal, targets), targets, marginal.event_shape)


def left_out_moments(observations: Observations, targets: Tensor, event_shape: torch.Size) -> tuple[Tensor, Tensor]:
    *results, observed = _left_out(observations)
    errors, variances = (each.where(observed, math.nan).unflatten(-1, event_shape) for each in results)
    return (targets - errors).to(targets.dtype), variances.to(targets.dtype)


class KPLeaveOneOutPseudoLikelihood(LeaveOneOutPseudoLikelihood):
    """GPyTorch's `LeaveOneOutPseudoLikelihood`, with the same arguments and value, at the cost of `leave_one_out`."""

    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any) -> Tensor:
        errors, variances, observed = _left_out(
            _observations(self.likelihood(by_point(function_dist), *params), target)
        )
        total = -0.5 * ((torch.log(2 * math.pi * variances) + errors.square() / variances) * observed).sum(-1)
        return self._add_other_terms(total.to(target.dtype), params) / observed.sum(-1)
