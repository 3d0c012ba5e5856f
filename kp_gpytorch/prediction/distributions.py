"""`MultivariateNormal.log_prob` and `rsample`, for covariances that hold our kernels. None leaves one to GPyTorch."""

import math
from collections.abc import Callable

import numpy as np
import torch
from gpytorch import settings as gpytorch_settings
from gpytorch.distributions import MultivariateNormal
from linear_operator import operators
from linear_operator.operators import LinearOperator
from torch import Tensor

from kp_gpytorch.backends.storage import same_memory
from kp_gpytorch.broadcasting import compact
from kp_gpytorch.diagnostics import require_finite_targets
from kp_gpytorch.operators.symmetric import SymmetricOperator
from kp_gpytorch.prediction.observations import MISSING_NOISE, hide_rows
from kp_gpytorch.reading import exactly
from kp_gpytorch.solvers.routes import LIKELIHOOD
from kp_gpytorch.transforms import inspect_values, is_tracked

#: Up to this many points, a posterior is sampled through its Cholesky factor, which is quicker.
_FEW_POINTS = 32


def _unscale(covariance: LinearOperator) -> tuple[LinearOperator, Tensor | None]:
    """Split D·C·D, as BoTorch's Standardize builds it from one operator D, into C and the diagonal of D."""
    if isinstance(covariance, operators.MatmulLinearOperator):
        inner, right = covariance.left_linear_op, covariance.right_linear_op
        left = inner.left_linear_op if isinstance(inner, operators.MatmulLinearOperator) else None
        if isinstance(left, operators.DiagLinearOperator) and isinstance(right, operators.DiagLinearOperator):
            first, second = left._diag, right._diag
            # Matching the batch shapes makes new views of it.
            if first is second or (not (is_tracked(first) or is_tracked(second)) and same_memory(first, second)):
                return inner.right_linear_op, first
    return covariance, None


def _twice_negated(operator: SymmetricOperator, target: Tensor, mean: Tensor) -> list[Tensor]:
    quadratic, logdet = operator.solver(LIKELIHOOD).inv_quad_logdet(target, mean)
    return [quadratic.squeeze(-1) + logdet]


def log_prob(distribution: MultivariateNormal, value: Tensor) -> Tensor | None:
    covariance, scale = _unscale(distribution.lazy_covariance_matrix)
    operator = exactly(covariance)
    if operator is None:
        return None
    size = operator.shape[-1]
    if value.dim() == 0 or value.shape[-1] != size:
        raise ValueError(
            f"Expected targets of shape (..., {size}), but got {tuple(value.shape)}. Squeeze any last axis of size 1."
        )
    target, mean = value.double().unsqueeze(-1), compact(distribution.loc.unsqueeze(-1), keep_last=1).double()
    offset: Tensor | float = size * math.log(2 * math.pi)
    if scale is not None:
        target, mean = target / scale.unsqueeze(-1), mean / scale.unsqueeze(-1)
        offset = offset + 2 * scale.double().abs().log().where(~value.isnan(), 0.0).sum(-1)
    if gpytorch_settings.observation_nan_policy.value() == "fill":
        missing = target.isnan()
        operator, target = hide_rows(operator, missing), target.nan_to_num(0.0, math.inf, -math.inf)
        offset = offset - missing.double().sum((-2, -1)) * math.log(2 * math.pi * MISSING_NOISE)
    result = -0.5 * (operator.compute(_twice_negated, target, mean)[0] + offset)
    if not inspect_values(lambda values: math.isfinite(values.sum()), result):
        require_finite_targets(target - mean)
    shape = np.broadcast_shapes(distribution.batch_shape, value.shape[:-1])
    result = result.to(torch.promote_types(operator.dtype, value.dtype))
    # The marginal likelihood adds priors in place, so this must not be a broadcast view.
    return result if result.shape == shape else result.expand(shape).clone()


def _root_product(covariance: LinearOperator, is_visible: bool) -> Callable[[Tensor], Tensor] | None:
    """Maps white noise (*batch, m, k) to samples. If the noise ``is_visible``, the root is `root_decomposition`'s."""
    covariance, scale = _unscale(covariance)
    if scale is not None:
        unscaled = _root_product(covariance, is_visible)
        return unscaled and (lambda noise: scale.unsqueeze(-1) * unscaled(noise))
    if isinstance(covariance, operators.BlockDiagLinearOperator | operators.BlockInterleavedLinearOperator):
        blocks, count = _root_product(covariance.base_linear_op, is_visible), covariance.num_blocks
        if isinstance(covariance, operators.BlockDiagLinearOperator):
            return blocks and (lambda noise: blocks(noise.unflatten(-2, (count, -1))).flatten(-3, -2))
        return blocks and (
            lambda noise: blocks(noise.unflatten(-2, (-1, count)).transpose(-3, -2)).transpose(-3, -2).flatten(-3, -2)
        )
    if isinstance(covariance, operators.CatLinearOperator) and covariance.cat_dim < -2:
        parts = list(filter(None, (_root_product(part, is_visible) for part in covariance.linear_ops)))
        dim, sizes = covariance.cat_dim, [part.shape[covariance.cat_dim] for part in covariance.linear_ops]
        if len(parts) < len(sizes):
            return None
        return lambda noise: torch.cat([part(own) for part, own in zip(parts, noise.split(sizes, dim))], dim)
    operator = exactly(covariance)
    if operator is None:
        return None
    if (
        not operator.prefers_cholesky() or (not is_visible and operator.shape[-1] > _FEW_POINTS)
    ) and operator.has_root():
        return operator.root_product
    return operator.cholesky().to_dense().matmul


def rsample(
    distribution: MultivariateNormal, sample_shape: tuple[int, ...] = (), base_samples: Tensor | None = None
) -> Tensor | None:
    multiply = _root_product(distribution.lazy_covariance_matrix, base_samples is not None)
    if multiply is None:
        return None
    mean = distribution.loc
    shape = (*np.broadcast_shapes(mean.shape[:-1], distribution.lazy_covariance_matrix.batch_shape), mean.shape[-1])
    if base_samples is None:
        noise = torch.randn(*shape, math.prod(sample_shape), dtype=mean.dtype, device=mean.device)
    elif base_samples.shape[-len(shape) :] == shape:
        sample_shape, noise = base_samples.shape[: -len(shape)], base_samples.reshape(-1, *shape).movedim(0, -1)
    else:
        raise RuntimeError(f"The shape of base_samples must end in {shape}, but it is {tuple(base_samples.shape)}.")
    return (multiply(noise).movedim(-1, 0) + mean).reshape(*sample_shape, *shape).contiguous()
