"""Indexing and broadcasting helpers."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.threads import run_tasks

#: The most elements that one temporary holds when work is done in pieces.
PIECE_ELEMENTS = 2**23
#: Enough work for one thread, in a pass over memory.
_LARGE_ELEMENTS = 2**18

_Value = TypeVar("_Value")


def lazy(method: Callable[[Any], _Value]) -> cached_property[_Value]:
    """A `cached_property` that keeps its graph, even if it is first read inside `no_grad`."""
    return cached_property(torch.enable_grad()(method))


def batch_of(*matrices: Tensor) -> tuple[int, ...]:
    """The broadcast batch shape. This is several times quicker than torch.broadcast_shapes."""
    shapes = {matrix.shape[:-2] for matrix in matrices if matrix.dim() > 2}
    return np.broadcast_shapes(*shapes) if len(shapes) > 1 else tuple(*shapes)


def take_rows(table: Tensor, index: Tensor) -> Tensor:
    """Rows ``index`` (*batch, m) of ``table`` (*batch, n, width). Batches broadcast without a copy."""
    batch = table.shape[:-2]
    if batch.numel() == 1:
        table, flat = table.reshape(table.shape[-2:]), index.reshape(-1)
        # Each is several times quicker on its own layout. Scans write their results column by column.
        by_column = table.stride(0) == 1
        rows = table.mT.gather(1, flat.expand(table.shape[1], -1)).mT if by_column else table.index_select(0, flat)
        return rows.view(*[1] * (len(batch) + 1 - index.dim()), *index.shape, table.shape[-1])
    members = [
        torch.arange(size, device=table.device).view(-1, *[1] * (len(batch) - axis)) for axis, size in enumerate(batch)
    ]
    return table[(*members, index)]


def count_below(knots: Tensor, x: Tensor) -> Tensor:
    """How many of the sorted ``knots`` (*batch, n) lie below each ``x`` (*batch, m). The knots are not copied."""
    knots, x = knots.detach(), x.detach()
    if knots.shape[:-1].numel() == 1:
        if x.is_cpu and min(knots.numel(), x.numel()) >= 2 * _LARGE_ELEMENTS:
            # Bisections in random order miss the cache at most levels, which costs more than sorting them.
            order = torch.from_numpy(x.numpy().argsort(axis=None))
            counts = torch.searchsorted(knots.reshape(-1), x.take(order))
            return torch.empty_like(counts).scatter_(0, order, counts).view(x.shape)
        return torch.searchsorted(knots.reshape(-1), x.contiguous())
    batch = np.broadcast_shapes(knots.shape[:-1], x.shape[:-1])
    own = [axis - knots.dim() for axis, size in enumerate(knots.shape[:-1]) if size > 1]
    front = list(range(len(own)))
    queries = x.expand(*batch, -1).movedim(own, front)
    flat = knots.reshape(-1, knots.shape[-1])
    return torch.searchsorted(flat, queries.reshape(len(flat), -1).contiguous()).view(queries.shape).movedim(front, own)


def concatenate_rows(*parts: Tensor) -> Tensor:
    """Join (*batch, rows, width) tensors whose batches broadcast."""
    batch = batch_of(*parts)
    return torch.cat([part.expand(*batch, -1, -1) for part in parts], -2)


def concatenate_columns(*parts: Tensor) -> Tensor:
    shape = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*shape, -1) for part in parts], -1)


def pieces(tensor: Tensor, cost: int, dim: int = 0) -> tuple[Tensor, ...]:
    """Split so that work of ``cost`` elements for each slice stays within `PIECE_ELEMENTS`."""
    return tensor.split(max(1, PIECE_ELEMENTS // max(1, cost)), dim)


def unexpand(tensor: Tensor, keep_last: int) -> Tensor:
    """Undo ``expand`` on all but the last ``keep_last`` axes, so that shared work is done once."""
    # In a leaf that requires grad, each position is a variable of its own.
    if tensor.is_leaf and tensor.requires_grad:
        return tensor
    for axis in range(tensor.dim() - keep_last):
        if tensor.shape[axis] > 1 and tensor.stride(axis) == 0:
            tensor = _FirstSlice.apply(tensor, axis) if tensor.requires_grad else tensor.narrow(axis, 0, 1)
    return tensor


def compact(matrix: Tensor, keep_last: int = 2) -> Tensor:
    """`unexpand`, and drop leading batch axes of size 1."""
    matrix = unexpand(matrix, keep_last)
    while matrix.dim() > 2 and len(matrix) == 1:
        matrix = matrix.squeeze(0)
    return matrix


class _FirstSlice(torch.autograd.Function):
    """``narrow``, whose backward would fill a tensor of the expanded size with zeros."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, axis: int) -> Tensor:
        ctx.shape, ctx.copies = tensor.shape, tensor.shape[axis]
        return tensor.narrow(axis, 0, 1).clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return (gradient / ctx.copies).expand(ctx.shape), None


def same_values(first: Tensor, second: Tensor) -> bool:
    if first.shape != second.shape or first.dtype != second.dtype or first.device != second.device:
        return False
    suits_numpy = first.is_cpu and first.dtype in (torch.float32, torch.float64) and first.numel() >= _LARGE_ELEMENTS
    if not (suits_numpy and first.is_contiguous() and second.is_contiguous()):
        return torch.equal(first, second)
    # torch.equal is a scalar loop, which shows in a training step.
    count, verdicts = first.numel() // _LARGE_ELEMENTS, []
    left, right = (np.array_split(tensor.numpy(force=True).ravel(), count) for tensor in (first, second))
    run_tasks(lambda part: verdicts.append(np.array_equal(left[part], right[part])), count)
    return all(verdicts)


def new_empty(like: Tensor, shape: Sequence[int]) -> Tensor:
    """numpy asks for huge pages, which makes the first touch of a large tensor several times cheaper."""
    if not like.is_cpu or math.prod(shape) < _LARGE_ELEMENTS:
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(math.prod(shape) * like.element_size(), np.uint8)).view(like.dtype).view(shape)


def private_copy(tensor: Tensor) -> Tensor:
    return new_empty(tensor, tensor.shape).copy_(tensor.detach())


def same_memory(first: Tensor, second: Tensor) -> bool:
    return first is second or (
        first.data_ptr() == second.data_ptr()
        and (first.shape, first.stride(), first.dtype) == (second.shape, second.stride(), second.dtype)
    )


def same_points(first: Tensor, second: Tensor) -> bool:
    """Whether two inputs can stand for each other: equal in value, and in where their gradients go."""
    if first is second:
        return True
    if first.shape != second.shape or first.requires_grad != second.requires_grad:
        return False
    if first.requires_grad and not _same_history(first.grad_fn, second.grad_fn):
        return False
    return same_memory(first, second) or same_values(first, second)


def _same_history(first: torch.autograd.graph.Node | None, second: torch.autograd.graph.Node | None) -> bool:
    """Whether two nodes select from one tensor by the same kinds of step, as GPyTorch's slicing of x1 and x2 does."""
    if first is None or second is None or first is second:
        return first is not None and first is second
    selects = first.name().startswith(("Slice", "Alias", "Index", "Unsqueeze", "Expand", "Select", "Transpose"))
    return (
        selects
        and first.name() == second.name()
        and _same_history(first.next_functions[0][0], second.next_functions[0][0])
    )
