"""The package's one patch: it wraps `MultivariateNormal.log_prob` and `MultivariateNormal.rsample`.

No override reaches these. With `fast_computations` off, which `import botorch` does for the whole process,
`log_prob` makes the covariance dense. NaN masks and batches of targets wrap it and run CG, and `rsample` runs
Lanczos on the likelihood's stock wrapper. A covariance that holds none of our operators goes to the original method.
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator, CatLinearOperator, LinearOperator
from torch import Tensor

from kp_gpytorch.diagnostics import require_finite_targets
from kp_gpytorch.operators.resolve import resolve, unscale
from kp_gpytorch.tensors import compact

#: Up to this many points, a posterior is sampled through its Cholesky factor, which is quicker.
_FEW_POINTS = 32


def _log_prob(distribution: MultivariateNormal, value: Tensor) -> Tensor | None:
    covariance, scale = unscale(distribution.lazy_covariance_matrix)
    operator = resolve(covariance)
    if operator is None:
        return None
    size = operator.shape[-1]
    if value.dim() == 0 or value.shape[-1] != size:
        raise ValueError(
            f"Expected targets of shape (..., {size}), but got {tuple(value.shape)}. Squeeze any last axis of size 1."
        )
    target, mean = value.double().unsqueeze(-1), compact(distribution.loc.unsqueeze(-1), keep_last=1).double()
    if scale is not None:
        target, mean = target / scale.unsqueeze(-1), mean / scale.unsqueeze(-1)
    quadratic, logdet = operator.solver().inv_quad_logdet(target, mean)
    if scale is not None:
        logdet = logdet + 2 * scale.double().abs().log().sum(-1)
    result = -0.5 * (quadratic.squeeze(-1) + logdet + size * math.log(2 * math.pi))
    if not math.isfinite(result.detach().sum()):
        require_finite_targets(target - mean)
    shape = np.broadcast_shapes(distribution.batch_shape, value.shape[:-1])
    result = result.to(torch.promote_types(operator.dtype, value.dtype))
    # The marginal likelihood adds priors in place, so this must not be a broadcast view.
    return result if result.shape == shape else result.expand(shape).clone()


def _root_product(covariance: LinearOperator, is_visible: bool) -> Callable[[Tensor], Tensor] | None:
    """Maps white noise (*batch, m, k) to samples. If the noise ``is_visible``, the root is `root_decomposition`'s."""
    covariance, scale = unscale(covariance)
    if scale is not None:
        unscaled = _root_product(covariance, is_visible)
        return unscaled and (lambda noise: scale.unsqueeze(-1) * unscaled(noise))
    if isinstance(covariance, BlockDiagLinearOperator):
        blocks, count = _root_product(covariance.base_linear_op, is_visible), covariance.num_blocks
        return blocks and (lambda noise: blocks(noise.unflatten(-2, (count, -1))).flatten(-3, -2))
    if isinstance(covariance, CatLinearOperator) and covariance.cat_dim < -2:
        parts: list[Any] = [_root_product(part, is_visible) for part in covariance.linear_ops]
        dim, sizes = covariance.cat_dim, [part.shape[covariance.cat_dim] for part in covariance.linear_ops]
        return (
            None
            if None in parts
            else lambda noise: torch.cat([part(own) for part, own in zip(parts, noise.split(sizes, dim))], dim)
        )
    operator = resolve(covariance)
    if operator is None:
        return None
    if not operator.prefers_cholesky() or (not is_visible and operator.shape[-1] > _FEW_POINTS):
        solver = operator.solver()
        if solver.has_root:
            return functools.partial(operator.apply_to, solver.factor)
    return operator.cholesky().to_dense().matmul


def _rsample(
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


def _wrap(name: str, ours: Callable[..., Tensor | None]) -> None:
    original = inspect.unwrap(
        getattr(MultivariateNormal, name), stop=lambda method: not hasattr(method, "_kp_gpytorch")
    )

    @functools.wraps(original)
    def method(self: MultivariateNormal, *args: Any, **kwargs: Any) -> Tensor:
        result = ours(self, *args, **kwargs) if self.islazy else None
        return original(self, *args, **kwargs) if result is None else result

    # The mark lets a reload replace this wrapper instead of stacking another on it.
    vars(method)["_kp_gpytorch"] = True
    setattr(MultivariateNormal, name, method)


def install() -> None:
    _wrap("log_prob", _log_prob)
    _wrap("rsample", _rsample)
