"""`ExactMarginalLogLikelihood` where GPyTorch's would misread the targets, or refuse them."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.settings import observation_nan_policy
from torch import Tensor

from kp_gpytorch.conversion import kernel_state_in
from kp_gpytorch.diagnostics import require_finite_targets
from kp_gpytorch.prediction.gaps import NormalWithGaps
from kp_gpytorch.prediction.observations import Observations, report_masked_rows
from kp_gpytorch.prediction.priors import interleaved, is_task_major


def is_special(function_dist: MultivariateNormal) -> bool:
    """Return whether the marginal likelihood of this prior needs `forward`."""
    has_policy = observation_nan_policy.value() != "ignore"
    return isinstance(function_dist, MultivariateNormal) and (has_policy or is_task_major(function_dist))


def forward(
    mll: ExactMarginalLogLikelihood, function_dist: MultivariateNormal, target: Tensor, *params: Any, **kwargs: Any
) -> Tensor | None:
    """Return the marginal likelihood of a task-major prior or under the policy "fill", and otherwise None."""
    if is_task_major(function_dist):
        # GPyTorch would pair the targets with the wrong rows.
        return ExactMarginalLogLikelihood.forward(mll, interleaved(function_dist), target, *params, **kwargs)
    event_shape = function_dist.event_shape
    if target.shape[-len(event_shape) :] != event_shape:
        return None
    if observation_nan_policy.value() == "fill" or isinstance(function_dist, NormalWithGaps):
        density = _observed_log_density(mll.likelihood(function_dist, *params, **kwargs), target)
        # As under "mask", the divisor counts the missing targets too.
        return mll._add_other_terms(density, params) / event_shape.numel()
    if (kernel_state := kernel_state_in(function_dist.lazy_covariance_matrix)) is not None:
        report_masked_rows(kernel_state, target.isnan().reshape(-1, event_shape.numel()))
    return None


def _observed_log_density(marginal: MultivariateNormal, target: Tensor) -> Tensor:
    """Return the log density of each member's targets that are not NaN."""
    if isinstance(marginal, NormalWithGaps):
        return marginal.log_prob(target)
    # A mean that is NaN must not pass for a missing target.
    require_finite_targets(marginal.loc)
    observations = Observations.of(marginal.lazy_covariance_matrix, target, marginal)
    missing = observations.missing()
    # Rows that all members lack are dropped, and `log_prob` hides any others.
    covariance, residual = (
        observations.without_missing() if missing is not None and missing.dim() == 2 else observations
    )
    centred = MultivariateNormal(residual.new_zeros(covariance.shape[:-1]), covariance)
    return centred.log_prob(residual.squeeze(-1)).to(torch.promote_types(covariance.dtype, target.dtype))
