"""Expected log-likelihoods that GPyTorch estimates by sampling, as for `SoftmaxLikelihood`.

With independent draws, the gradient in a small variance is mostly noise. A pseudo-observation takes its absolute value,
so the posterior would come out several times too narrow. That noise is odd in the draw, and mirrored pairs cancel it.
"""

from typing import Any

import torch
from gpytorch import settings as gpytorch_settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import Likelihood
from gpytorch.mlls import VariationalELBO
from torch import Tensor


def is_sampled(likelihood: Likelihood) -> bool:
    """Return whether GPyTorch would estimate this likelihood's expectation by sampling."""
    return type(likelihood).expected_log_prob is Likelihood.expected_log_prob


def log_likelihood_term(
    elbo: VariationalELBO, variational_dist_f: MultivariateNormal, target: Tensor, **kwargs: Any
) -> Tensor:
    """Estimate the ELBO's expected log-likelihood from antithetic pairs of draws."""
    mean, pairs = variational_dist_f.mean, (gpytorch_settings.num_likelihood_samples.value() + 1) // 2
    offsets = variational_dist_f.variance.sqrt() * mean.new_empty(pairs, *mean.shape).normal_()
    samples = torch.cat([mean + offsets, mean - offsets])
    return elbo.likelihood.forward(samples, **kwargs).log_prob(target).mean(0).sum(-1)
