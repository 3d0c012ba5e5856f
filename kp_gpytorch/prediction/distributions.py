"""`MultivariateNormal.log_prob` and `rsample`, for covariances that hold our kernels. None leaves one to GPyTorch."""

import math

import numpy as np
import torch
from gpytorch import settings as gpytorch_settings
from gpytorch.distributions import MultivariateNormal
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from kp_gpytorch.broadcasting import compact
from kp_gpytorch.conversion.parts import Part, independent_parts
from kp_gpytorch.conversion.stock_structure import is_left_to_gpytorch
from kp_gpytorch.conversion.wrapper_rules import MAX_FORMED
from kp_gpytorch.diagnostics import SINGULAR_REPEATS, SingularError, require_finite_targets
from kp_gpytorch.operators.symmetric import SymmetricOperator
from kp_gpytorch.prediction.observations import MISSING_NOISE, hide_rows
from kp_gpytorch.solvers.dense import DenseSolver
from kp_gpytorch.solvers.jitter import Jitter
from kp_gpytorch.solvers.routes import LIKELIHOOD
from kp_gpytorch.transforms import inspect_values

#: Up to this many points, a posterior is sampled through its Cholesky factor, which is quicker than a lazy root.
_MAX_CHOLESKY_DRAW_SIZE = 32


def _by_solver(operator: SymmetricOperator, target: Tensor, mean: Tensor) -> list[Tensor]:
    return [operator.solver(LIKELIHOOD).inv_quad_plus_logdet(target, mean)]


def _log_density(part: Part, value: Tensor, mean: Tensor) -> Tensor:
    """Return the Gaussian log density of one independent part, of shape (*batch,)."""
    operator, scale = part.covariance, part.rows.scale
    target, mean = value.double().unsqueeze(-1), compact(mean.unsqueeze(-1), keep_last=1).double()
    offset: Tensor | float = operator.shape[-1] * math.log(2 * math.pi)
    if scale is not None:
        target, mean = target / scale.unsqueeze(-1), mean / scale.unsqueeze(-1)
        offset = offset + 2 * scale.abs().log().where(~value.isnan(), 0.0).sum(-1)
    if gpytorch_settings.observation_nan_policy.value() == "fill":
        missing = target.isnan()
        operator, target = hide_rows(operator, missing), target.nan_to_num(0.0, math.inf, -math.inf)
        offset = offset - missing.double().sum((-2, -1)) * math.log(2 * math.pi * MISSING_NOISE)
    return torch.rsub(_inv_quad_plus_logdet(operator, target, mean), -0.5 * offset, alpha=0.5)


def _inv_quad_plus_logdet(operator: SymmetricOperator, target: Tensor, mean: Tensor) -> Tensor:
    """Return rᵀK⁻¹r + log|K|, for the residual r.

    Without noise, close points make K singular. A stock kernel's K, or a posterior's, then gets GPyTorch's jitter.
    """
    try:
        result = operator.compute(_by_solver, target, mean)[0]
        if inspect_values(lambda values: math.isfinite(values.sum() if values.dim() else values), result):
            return result
        require_finite_targets(target - mean)
        if operator.noise is None and operator.is_jittered_by_gpytorch:
            raise SingularError(SINGULAR_REPEATS)
        return result
    except (NotPSDError, SingularError):
        if operator.jitter is not Jitter.IN_DENSITIES_AND_DRAWS or operator.shape[-1] > MAX_FORMED:
            raise
    return DenseSolver(operator.dense, allows_jitter=True).inv_quad_plus_logdet(target, mean)


def log_prob(distribution: MultivariateNormal, value: Tensor) -> Tensor | None:
    """Return the log density of ``value``, as the sum over the covariance's independent parts."""
    covariance, mean = distribution.lazy_covariance_matrix, distribution.loc
    size = covariance.shape[-1]
    if value.dim() == 0 or value.shape[-1] != size:
        raise ValueError(
            f"Expected targets of shape (..., {size}), but got {tuple(value.shape)}. Squeeze any last axis of size 1."
        )
    batch = distribution.batch_shape
    batch = batch if batch == value.shape[:-1] else np.broadcast_shapes(batch, value.shape[:-1])
    parts = None if is_left_to_gpytorch(covariance) else independent_parts(covariance, (*batch, size))
    if not parts:
        return None
    if parts[0].rows.places is None:
        result = _log_density(parts[0], value, mean)
    else:
        result = value.new_zeros(math.prod(batch), dtype=torch.float64)
        values, means = (each.expand(*batch, size).flatten() for each in (value, mean))
        for part in parts:
            places = _places(part)
            density, members = _log_density(part, values[places], means[places]), places[..., 0] // size
            result = result.index_add(0, members.flatten(), density.expand(members.shape).flatten())
        result = result.view(batch)
    if value.dtype != result.dtype:
        result = result.to(torch.promote_types(parts[0].covariance.dtype, value.dtype))
    # The marginal likelihood adds priors in place, so this must not be a broadcast view.
    return result if result.shape == batch else result.expand(batch).clone()


def _places(part: Part) -> Tensor:
    assert part.rows.places is not None
    return part.rows.places


def _draw(part: Part, noise: Tensor, has_base_samples: bool) -> Tensor:
    """Map white noise (*batch, m, k) to samples. With base samples, the root is that of `root_decomposition`."""
    operator, scale = part.covariance, None if part.rows.scale is None else part.rows.scale.unsqueeze(-1)
    is_dense = operator.prefers_cholesky() and (has_base_samples or operator.shape[-1] <= _MAX_CHOLESKY_DRAW_SIZE)
    # If Cholesky fails even with jitter, GPyTorch's root falls back on eigenvectors.
    is_dense = is_dense or not operator.has_root()
    multiply = operator.root_product
    if is_dense:
        multiply = operator.for_dense_root().root_decomposition("cholesky").root.to_dense().matmul
    if scale is None:
        return multiply(noise)
    # A Cholesky factor has a positive diagonal.
    return (scale * multiply(noise.where(scale > 0, -noise).to(operator.dtype))).to(noise.dtype)


def rsample(
    distribution: MultivariateNormal, sample_shape: tuple[int, ...] = (), base_samples: Tensor | None = None
) -> Tensor | None:
    """Draw differentiable samples, each independent part through its own square root."""
    covariance, mean, has_base_samples = distribution.lazy_covariance_matrix, distribution.loc, base_samples is not None
    shape = (*np.broadcast_shapes(mean.shape[:-1], covariance.batch_shape), mean.shape[-1])
    parts = None if is_left_to_gpytorch(covariance) else independent_parts(covariance, shape)
    if not parts:
        return None
    if base_samples is None:
        noise = torch.randn(*shape, math.prod(sample_shape), dtype=mean.dtype, device=mean.device)
    elif base_samples.shape[-len(shape) :] == shape:
        sample_shape, noise = base_samples.shape[: -len(shape)], base_samples.reshape(-1, *shape).movedim(0, -1)
    else:
        raise RuntimeError(f"The shape of base_samples must end in {shape}, but it is {tuple(base_samples.shape)}.")
    if parts[0].rows.places is None:
        samples = _draw(parts[0], noise, has_base_samples)
    else:
        flat = noise.flatten(0, -2)
        drawn = torch.cat([_draw(part, flat[_places(part)], has_base_samples).flatten(0, -2) for part in parts])
        places = torch.cat([_places(part).flatten() for part in parts])
        samples = torch.zeros_like(drawn).index_copy(0, places, drawn).view(noise.shape)
    return (samples.movedim(-1, 0) + mean).reshape((*sample_shape, *shape)).contiguous()
