"""Splits a distribution's covariance into independent parts, for `log_prob` and `rsample`.

Scalings, masks, added noise and block-diagonal stacks are taken off from the outside in. Each is recorded in `Rows`, to
be applied to the values, so what is inside may be a posterior or a dense matrix, and a stack stays a batch. Neither is
possible in `wrapper_rules`, which folds wrappers into the terms of one kernel matrix. That converts what is left here.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial, singledispatch
from typing import NamedTuple

import torch
from linear_operator import operators
from linear_operator.operators import LinearOperator
from torch import Tensor

from kp_gpytorch.conversion.marks import kernel_state_in
from kp_gpytorch.conversion.selections import SELECTING_OPERATORS, are_equal, as_selected, shared_side
from kp_gpytorch.conversion.wrapper_rules import as_exact_operator, split_noise
from kp_gpytorch.operators.posterior import PosteriorOperator
from kp_gpytorch.operators.symmetric import SymmetricOperator
from kp_gpytorch.transforms import inspect_values


class Rows(NamedTuple):
    """Some values of the whole distribution, each of them scale·(an operator's row + noise)."""

    #: The shape of the whole distribution's values: (*batch, n).
    shape: tuple[int, ...]
    #: The indices of these k values among all the flattened values: (*batch, k). None means all, in their own shape.
    places: Tensor | None = None
    #: The operator's row for each value: (k,). None means all its rows, in order.
    sources: Tensor | None = None
    #: The scale and the noise variance of each value. Both are (*batch, k or 1).
    scale: Tensor | None = None
    noise: Tensor | None = None

    def rearranged(self, change: Callable[[Tensor], Tensor], device: torch.device) -> Rows:
        """Apply one reshaping or selection to the places, the scale and the noise."""
        places = self.places
        if places is None:
            places = torch.arange(math.prod(self.shape), device=device).view(self.shape)
        scale, noise = (None if each is None else change(each) for each in (self.scale, self.noise))
        return self._replace(places=change(places), scale=scale, noise=noise)

    def of_sources(self, values: Tensor) -> Tensor:
        """Return the entries for these rows, from ``values`` with one for each row of the operator or one for all."""
        return values if self.sources is None else _take(self.sources, values)

    def scaled(self, scale: Tensor) -> Rows:
        """Return these rows as seen inside a wrapper that multiplies the operator's rows by ``scale``."""
        scale = self.of_sources(scale).double()
        return self._replace(
            scale=scale if self.scale is None else self.scale * scale,
            noise=None if self.noise is None else self.noise / scale.square(),
        )


class Part(NamedTuple):
    """An independent part of a distribution. Its covariance is that of its rows' sources, with their noise."""

    covariance: SymmetricOperator
    rows: Rows


_Inside = list[tuple[LinearOperator, Rows]] | None


def independent_parts(covariance: LinearOperator, shape: tuple[int, ...]) -> list[Part] | None:
    """Split the covariance of values of this shape, or return None to leave it to GPyTorch."""
    if isinstance(covariance, SymmetricOperator):
        return [Part(covariance, Rows(shape))]
    kernel_state, pending, parts = kernel_state_in(covariance), [(covariance, Rows(shape))], []
    while pending:
        operator, rows = pending.pop()
        if (inside := _unwrap(operator, rows)) is not None:
            pending += inside
        elif (found := as_exact_operator(operator, kernel_state)) is None:
            return None
        else:
            found = found if rows.sources is None else found.principal_block(rows.sources)
            parts.append(Part(found if rows.noise is None else found.with_noise(rows.noise.unsqueeze(-1)), rows))
    return parts


def _take(index: Tensor, values: Tensor) -> Tensor:
    return values if values.shape[-1] == 1 and len(index) != 1 else values[..., index % values.shape[-1]]


def _is_positive(values: Tensor) -> bool:
    return inspect_values(lambda each: bool((each > 0).all()), values)


def _is_scaled_posterior(operator: LinearOperator) -> bool:
    while isinstance(operator, operators.ConstantMulLinearOperator):
        operator = operator.base_linear_op
        if isinstance(operator, PosteriorOperator):
            return True
    return False


@singledispatch
def _unwrap(operator: LinearOperator, rows: Rows) -> _Inside:
    """Return the operators inside one wrapper, each with the rows that it stands for, or None if there is no rule."""
    return None


@_unwrap.register
def _noisy(operator: operators.SumLinearOperator, rows: Rows) -> _Inside:
    (first, *others), (signals, noise) = operator.linear_ops, split_noise(operator)
    if len(signals) > 1 and _is_scaled_posterior(first):
        # A posterior takes correlated noise only as a term of its own, so that goes inside the multiple.
        inside = operators.SumLinearOperator(
            first.base_linear_op, *(other._mul_constant(1 / first._constant) for other in others)
        )
        return _multiple(operators.ConstantMulLinearOperator(inside, first._constant), rows)
    if len(signals) != 1 or noise is None:
        return None
    noise = rows.of_sources(noise[..., 0])
    return [(signals[0], rows._replace(noise=noise if rows.noise is None else rows.noise + noise))]


@_unwrap.register
def _multiple(operator: operators.ConstantMulLinearOperator, rows: Rows) -> _Inside:
    constant = operator._constant.double().unsqueeze(-1)
    return [(operator.base_linear_op, rows.scaled(constant.sqrt()))] if _is_positive(constant) else None


@_unwrap.register(SELECTING_OPERATORS)
def _selected(operator: LinearOperator, rows: Rows) -> _Inside:
    found = as_selected(operator)
    if found is None or not found.is_principal:
        return None
    (sources, left), right = found.left, found.right.weights
    if left is not None or right is not None:
        if left is None or right is None or not are_equal(left, right) or not _is_positive(left.square()):
            return None
        rows = rows.scaled(shared_side(left, right))
    return [(found.base, rows if sources is None else rows._replace(sources=rows.of_sources(sources)))]


@_unwrap.register
def _repeated(operator: operators.BatchRepeatLinearOperator, rows: Rows) -> _Inside:
    base = operator.base_linear_op
    is_broadcast = all(size in (1, whole) for size, whole in zip(base.batch_shape[::-1], operator.batch_shape[::-1]))
    return [(base, rows)] if is_broadcast else None


@_unwrap.register
def _joined_batches(operator: operators.CatLinearOperator, rows: Rows) -> _Inside:
    if operator.cat_dim >= -2:
        return None
    axis, ends = operator.cat_dim + 1, operator.cat_dim_cum_sizes.tolist()

    def members(start: int, stop: int, values: Tensor) -> Tensor:
        is_shared = values.dim() < -axis or values.shape[axis] == 1 or ends[-1] == 1
        return values if is_shared else values.narrow(axis, start, stop - start)

    return [
        (part, rows.rearranged(partial(members, start, stop), operator.device))
        for part, start, stop in zip(operator.linear_ops, ends, ends[1:])
    ]


@_unwrap.register
def _blocks(
    operator: operators.BlockDiagLinearOperator | operators.BlockInterleavedLinearOperator, rows: Rows
) -> _Inside:
    base, count = operator.base_linear_op, operator.num_blocks
    is_interleaved, size = isinstance(operator, operators.BlockInterleavedLinearOperator), base.shape[-1]

    def by_block(values: Tensor) -> Tensor:
        if values.shape[-1] == 1:
            return values.unsqueeze(-1)
        return values.unflatten(-1, (size, count)).mT if is_interleaved else values.unflatten(-1, (count, size))

    if rows.sources is None:
        return [(base, rows.rearranged(by_block, operator.device))]
    # The blocks keep different rows, so they are no longer a batch.
    sources, inside = rows.sources, []
    blocks, within = (sources % count, sources // count) if is_interleaved else (sources // size, sources % size)
    for block in blocks.unique().tolist():
        kept = (blocks == block).nonzero()[:, 0]
        own = rows.rearranged(partial(_take, kept), operator.device)
        inside.append((base[..., block, :, :], own._replace(sources=within[kept])))
    return inside
