"""The exact log-density of targets with gaps. It changes none of GPyTorch's settings, which all threads share."""

import math

import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator import operators
from linear_operator.operators import LinearOperator
from torch import Tensor

from kp_gpytorch.conversion import kernel_state_in
from kp_gpytorch.prediction.observations import MISSING_NOISE, Observations, hide_rows


def log_prob_of_observed(mean: Tensor, covariance: LinearOperator, y: Tensor, may_estimate: bool = False) -> Tensor:
    """Return the log-density, (*batch,), of those of the (*batch, n) targets that are not NaN.

    ``may_estimate`` leaves a large stock covariance to GPyTorch's stochastic estimate, and not to Cholesky.
    """
    missing = y.isnan()
    by_member = missing.reshape(-1, y.shape[-1])
    if missing.any() and (by_member == by_member[0]).all():
        kept = ~by_member[0]
        mean, covariance, y = mean[..., kept], operators.MaskedLinearOperator(covariance, kept, kept), y[..., kept]
    elif missing.any():
        # GPyTorch's mask would drop a row from every member if any member lacks it.
        return _with_uneven_gaps(mean, covariance, y, missing)
    if kernel_state_in(covariance) is None and not may_estimate:
        covariance = covariance.evaluate_kernel()
        if not isinstance(covariance, operators.LowRankRootAddedDiagLinearOperator):
            return _by_cholesky(y - mean, covariance.cholesky().to_dense())
    return MultivariateNormal(mean, covariance).log_prob(y)


def _by_cholesky(residual: Tensor, factor: Tensor) -> Tensor:
    dtype = torch.promote_types(residual.dtype, factor.dtype)
    white = torch.linalg.solve_triangular(factor.to(dtype), residual.to(dtype).unsqueeze(-1), upper=False)
    half_logdet = factor.diagonal(dim1=-2, dim2=-1).double().log().sum(-1)
    return -(white.double().square().sum((-2, -1)) + residual.shape[-1] * math.log(2 * math.pi)) / 2 - half_logdet


def _with_uneven_gaps(mean: Tensor, covariance: LinearOperator, y: Tensor, missing: Tensor) -> Tensor:
    """Give each missing target an independent variance and no residual, and take its known density off again."""
    if kernel_state_in(covariance) is None:
        matrix = covariance.to_dense() * ~(missing.unsqueeze(-1) | missing.unsqueeze(-2)) + torch.diag_embed(missing)
        factor = operators.DenseLinearOperator(matrix).cholesky().to_dense()
        total, variance = _by_cholesky((y - mean).masked_fill(missing, 0.0), factor), 1.0
    else:
        operator, residual = Observations.of(covariance, y, MultivariateNormal(mean, covariance))
        residual = residual.squeeze(-1).masked_fill(missing, 0.0)
        hidden = MultivariateNormal(torch.zeros_like(residual), hide_rows(operator, missing.unsqueeze(-1)))
        total, variance = hidden.log_prob(residual), MISSING_NOISE
    return total + missing.sum(-1).double() * math.log(2 * math.pi * variance) / 2
