"""Gaussian noise with no floor: a learnt variance, beside any known errors."""

import copy
from typing import Any

import torch
from gpytorch.constraints import Positive
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from torch import Tensor


class KnownErrorsLikelihood(FixedNoiseGaussianLikelihood):
    """Known variances, (*batch, n), plus a learnt ``second_noise``. GPyTorch's class rounds small ones up."""

    def __init__(self, variances: Tensor, batch_shape: torch.Size) -> None:
        super().__init__(torch.ones(1), True, batch_shape, noise_constraint=Positive())
        self.noise_covar.noise = variances

    def get_fantasy_likelihood(self, **kwargs: Any) -> "KnownErrorsLikelihood":
        if (added := kwargs.get("noise")) is None:
            raise ValueError("This model has known errors, so a fantasy needs them too. Pass their squares as noise=.")
        known, fantasy = self.noise_covar.noise, copy.deepcopy(self)
        batch = torch.broadcast_shapes(known.shape[:-1], added.shape[:-1])
        fantasy.noise_covar.noise = torch.cat([each.expand(*batch, -1) for each in (known, added)], -1)
        return fantasy


def likelihood_for(variances: Tensor | None, batch: torch.Size) -> GaussianLikelihood | KnownErrorsLikelihood:
    """Return the likelihood for these known variances, or for none, with a learnt noise for each member."""
    if variances is None:
        return GaussianLikelihood(noise_constraint=Positive(), batch_shape=batch)
    return KnownErrorsLikelihood(variances, batch)


def learnt_noise(likelihood: Any) -> Any:
    """Return the module of a likelihood's learnt noise, or None if all its noise is fixed."""
    is_fixed = isinstance(likelihood, FixedNoiseGaussianLikelihood)
    return likelihood.second_noise_covar if is_fixed else likelihood.noise_covar
