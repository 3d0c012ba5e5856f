"""Leave-one-out cross-validation in linear time."""

import math
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import LeaveOneOutPseudoLikelihood
from torch import Tensor

from kp_gpytorch.diagnostics import require_finite_targets
from kp_gpytorch.operators.resolve import resolve
from kp_gpytorch.prediction.observations import observed_rows
from kp_gpytorch.solvers.dense import DenseSolver


def _errors_and_variances(marginal: MultivariateNormal, targets: Tensor, mask: Tensor | None) -> tuple[Tensor, Tensor]:
    operator = resolve(marginal.lazy_covariance_matrix)
    if operator is None:
        raise TypeError(
            "This kernel is not built only from KPMaternKernels. Use gpytorch's LeaveOneOutPseudoLikelihood."
        )
    residual = targets.double() - marginal.loc
    if mask is not None:
        operator, residual = operator.principal_block(mask), residual[..., mask]
    require_finite_targets(residual)
    solver = operator.solver()
    precisions = solver.inverse_diagonal()
    if precisions is None:
        solver = DenseSolver(operator.dense)
        precisions = solver.inverse_diagonal()
    errors = solver.solve(residual.unsqueeze(-1)).squeeze(-1) / precisions
    return errors, precisions.reciprocal().expand_as(errors)


def leave_one_out(marginal: MultivariateNormal, targets: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the variance of each target given all the others, both (*batch, n). O(n), and differentiable.

    ``marginal`` is ``likelihood(model(train_x))`` in train mode, so the variances include the noise. Targets that
    the NaN policy masks get NaN. Beyond lines and noiseless full grids, the cost is that of a dense inverse.
    """
    mask = observed_rows(targets)
    errors, variances = _errors_and_variances(marginal, targets, mask)
    if mask is not None:
        blank = errors.new_full((*errors.shape[:-1], len(mask)), math.nan)
        errors, variances = blank.masked_scatter(mask, errors), blank.masked_scatter(mask, variances)
    return (targets - errors).to(targets.dtype), variances.to(targets.dtype)


class KPLeaveOneOutPseudoLikelihood(LeaveOneOutPseudoLikelihood):
    """GPyTorch's `LeaveOneOutPseudoLikelihood`, with the same arguments and value, at the cost of `leave_one_out`."""

    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any) -> Tensor:
        errors, variances = _errors_and_variances(
            self.likelihood(function_dist, *params), target, observed_rows(target)
        )
        total = -0.5 * (torch.log(2 * math.pi * variances) + errors.square() / variances).sum(-1)
        return self._add_other_terms(total.to(target.dtype), params) / errors.shape[-1]
