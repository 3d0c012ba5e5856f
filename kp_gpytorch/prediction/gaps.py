"""A prior under which a NaN target is missing, whatever GPyTorch's ``observation_nan_policy`` says."""

import math

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DiagLinearOperator, MaskedLinearOperator
from torch import Tensor

from kp_gpytorch.prediction.observations import MISSING_NOISE, Observations, hide_rows


class NormalWithGaps(MultivariateNormal):
    """A normal distribution whose ``log_prob`` leaves out NaN entries. GPyTorch's likelihoods keep its class."""

    @property
    def variance(self) -> Tensor:
        """The variances, without GPyTorch's floor, which would depend on the units."""
        diagonal = self.lazy_covariance_matrix.diagonal()
        return diagonal.clamp(min=torch.finfo(diagonal.dtype).tiny).expand(*self.batch_shape, *self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        missing, covariance = value.isnan(), self.lazy_covariance_matrix
        if value.shape[-1:] != self.event_shape or not missing.any():
            return super().log_prob(value)
        if value.dim() == 1 and not missing.all():
            observed = MultivariateNormal(self.loc[..., ~missing], MaskedLinearOperator(covariance, ~missing, ~missing))
            return observed.log_prob(value[~missing])
        # Each member misses other rows, so they stay, and the density of the noise that hides them is taken off.
        hidden = MultivariateNormal(self.loc, covariance + DiagLinearOperator(missing.double() * MISSING_NOISE))
        density_of_noise = -0.5 * missing.double().sum(-1) * math.log(2 * math.pi * MISSING_NOISE)
        return hidden.log_prob(value.where(~missing, self.loc.detach())) - density_of_noise


def with_gaps_hidden(observations: Observations, prior: MultivariateNormal, targets: Tensor) -> Observations:
    """Hide the rows of NaN targets under noise, if the prior takes them as missing."""
    if not isinstance(prior, NormalWithGaps) or not (missing := targets.isnan().unsqueeze(-1)).any():
        return observations
    return Observations(hide_rows(observations.covariance, missing), observations.residual.where(~missing, 0.0))
