"""Folds the stock operators that GPyTorch, BoTorch and a model's ``forward`` put around ours into one of ours.

Each rule of `as_ours` converts what is inside a wrapper, and then expresses the wrapper as further terms, factors or
noise. The result can predict, because it is still a kernel. `parts` handles the wrappers that are not one.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import reduce

import torch
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import operators
from linear_operator import settings as linear_operator_settings
from linear_operator.operators import LinearOperator
from torch import Tensor

from kp_gpytorch.broadcasting import concatenate_columns
from kp_gpytorch.conversion.kernel_rules import tasks_on
from kp_gpytorch.conversion.marks import kernel_state_in, leaves, state_of_leaf, warn_of_unused_methods
from kp_gpytorch.conversion.selections import SELECTING_OPERATORS, are_equal, as_selected, shared_side
from kp_gpytorch.conversion.tree import convert_call, convert_forward
from kp_gpytorch.covariance.factors import SameRow
from kp_gpytorch.covariance.features import Linear, OneTask
from kp_gpytorch.covariance.terms import COMPUTED, Covariance
from kp_gpytorch.diagnostics import ApproximateFallbackWarning
from kp_gpytorch.operators.base import PointOperator, as_ours
from kp_gpytorch.operators.formed import NOT_CONVERTIBLE_ADVICE, FormedOperator
from kp_gpytorch.operators.kernel import CrossOperator, KernelMatrix, PriorOperator, kernel_matrix
from kp_gpytorch.operators.posterior import PosteriorOperator
from kp_gpytorch.operators.symmetric import SymmetricOperator, as_noise
from kp_gpytorch.structure.kernel_state import ForeignState, KernelState
from kp_gpytorch.transforms import inspect_values, is_tracked

#: The most tasks, or features, that a stock matrix is converted to. Each multiplies the states, so this is a judgement
#: of where the structure stops paying.
_MAX_TASKS = 256
#: Up to this size a covariance that cannot be converted is solved densely. It is BoTorch's limit for Cholesky.
MAX_FORMED = 4096


def has_own_forward(operator: LinearOperator) -> bool:
    """Return whether an accelerated kernel is under a ``forward`` that may treat each block differently."""
    lazy = (leaf for leaf in leaves(operator) if isinstance(leaf, LazyEvaluatedKernelTensor) and state_of_leaf(leaf))
    return not all(map(_only_maps_points, lazy))


def _only_maps_points(lazy: LazyEvaluatedKernelTensor) -> bool:
    """Return whether a corner, evaluated alone, is that corner of the whole. With a nugget, say, it is not."""
    whole = as_ours(lazy)
    if not isinstance(whole, PriorOperator) or whole.noise is not None:
        return False
    rows_per_input, size = whole.shape[-1] // max(1, lazy.x1.shape[-2]), whole.shape[-1]
    last, first = slice(size - rows_per_input, size), slice(0, rows_per_input)
    corner = as_ours(lazy[..., last, first])
    if not isinstance(corner, KernelMatrix) or corner.noise is not None or corner.terms != whole.terms:
        return False
    ours = (whole.x[..., last, :], whole.x[..., first, :], whole.parameters, whole.scales)
    return all(map(_is_same_function, ours, (*corner.points, corner.parameters, corner.scales)))


def _is_same_function(first: Tensor, second: Tensor) -> bool:
    """Return whether two tensors agree up to rounding, which in a network depends on the number of rows."""
    if first.shape[-2:] != second.shape[-2:] or (first.dtype, is_tracked(first)) != (second.dtype, is_tracked(second)):
        return False
    tolerance = 100 * torch.finfo(first.dtype).eps if first.is_floating_point() else 0
    return inspect_values(lambda one, other: torch.allclose(one, other, tolerance, tolerance), first, second)


def split_noise(operator: operators.SumLinearOperator) -> tuple[list[LinearOperator], Tensor | None]:
    """Return the parts of a sum that are not diagonal, and the total of the others, (*batch, n or 1, 1)."""
    noises = [as_noise(part) for part in operator.linear_ops if isinstance(part, operators.DiagLinearOperator)]
    ignored = operators.DiagLinearOperator | operators.ZeroLinearOperator
    signals = [part for part in operator.linear_ops if not isinstance(part, ignored)]
    return signals, reduce(torch.add, noises) if noises else None


def as_covariance(operator: LinearOperator) -> PointOperator | None:
    """Convert a matrix that is known to be a covariance, so that equal left and right points count as one set."""
    found = (
        _converted_sum(operator, as_covariance)
        if isinstance(operator, operators.SumLinearOperator)
        else as_ours(operator)
    )
    if isinstance(found, CrossOperator) and found.is_square and are_equal(*found.points):
        return found.with_parts([shared_side(*found.points)] * 2, found.covariance(), None)
    return found


def as_exact_operator(covariance: LinearOperator, kernel_state: KernelState | None = None) -> SymmetricOperator | None:
    """Return an accelerated covariance as an operator with exact solves, or None to leave it to GPyTorch.

    A covariance that cannot be converted is formed densely, up to `MAX_FORMED` rows. For a part of an accelerated
    covariance, give the ``kernel_state`` of the whole.
    """
    own = kernel_state_in(covariance)
    if own is not None and isinstance(found := as_covariance(covariance), SymmetricOperator):
        return found
    warn_of_unused_methods(covariance, '"dense"' if covariance.shape[-1] <= MAX_FORMED else "GPyTorch's own solver")
    kernel_state, size = own or kernel_state, covariance.shape[-1]
    if kernel_state is None or MAX_FORMED < size <= linear_operator_settings.max_cholesky_size.value():
        return None
    if size <= MAX_FORMED:
        return FormedOperator.of(covariance.to_dense(), kernel_state)
    kernel_state.warn(
        ApproximateFallbackWarning,
        f"GPyTorch's own conjugate gradients or Lanczos will run, so the result is approximate. "
        f"{NOT_CONVERTIBLE_ADVICE} To be exact at cubic cost, raise gpytorch.settings.max_cholesky_size.",
    )
    return None


def _stock_matrix(x: Tensor, covariance: Covariance, right: Tensor | None = None) -> KernelMatrix:
    """Return a kernel matrix that holds no accelerated kernel, to be combined with one that does."""
    return kernel_matrix(
        x, x if right is None else right, replace(covariance, labels=(COMPUTED,)), "auto", ForeignState()
    )


def _feature_matrix(left: Tensor, right: Tensor) -> KernelMatrix:
    """Return left·rightᵀ as the matrix of a linear kernel."""
    width = left.shape[-1]
    linear = Covariance.of([Linear(tuple(range(width)), range(1))], left.new_ones(1, 1), width)
    return _stock_matrix(left, linear, right)


def _row_numbers(operator: LinearOperator, count: int) -> Tensor:
    return torch.arange(count, device=operator.device).unsqueeze(-1)


@as_ours.register
def _lazy_kernel(operator: LazyEvaluatedKernelTensor) -> PointOperator | None:
    if not operator.last_dim_is_batch and not operator.params:
        with torch.set_grad_enabled(operator._is_grad_enabled):
            if (found := convert_call(operator.kernel, operator.x1, operator.x2, convert_forward)) is not None:
                return found
    if not state_of_leaf(operator):
        return None
    return (as_covariance if operator.x1 is operator.x2 else as_ours)(operator.evaluate_kernel())


def _converted_sum(
    operator: operators.SumLinearOperator, convert: Callable[[LinearOperator], PointOperator | None]
) -> PointOperator | None:
    signals, noise = split_noise(operator)
    total, *others = [convert(part) for part in signals] or [None]
    for other in others:
        total = total.plus(other) if isinstance(total, KernelMatrix | PosteriorOperator) else None
    if noise is None:
        return total
    return total.with_noise(noise) if isinstance(total, SymmetricOperator) else None


@as_ours.register
def _sum(operator: operators.SumLinearOperator) -> PointOperator | None:
    return _converted_sum(operator, as_ours)


@as_ours.register
def _multiple(operator: operators.ConstantMulLinearOperator) -> PointOperator | None:
    base = as_ours(operator.base_linear_op)
    return base._mul_constant(operator._constant) if isinstance(base, KernelMatrix) else None


@as_ours.register(SELECTING_OPERATORS)
def _selected(operator: LinearOperator) -> PointOperator | None:
    if (tasks := _indexed(operator)) is not None or (found := as_selected(operator)) is None:
        return tasks
    base, (left, right) = as_ours(found.base), (found.left, found.right)
    if isinstance(base, SymmetricOperator) and found.is_principal:
        block: LinearOperator = base if left.rows is None else base.principal_block(left.rows)
    elif isinstance(base, KernelMatrix):
        block = base._block(left.taken, right.taken)
    else:
        return None
    if left.weights is None and right.weights is None:
        return block if isinstance(block, PointOperator) else None
    if left.weights is None or right.weights is None or not isinstance(block, KernelMatrix):
        return None
    weights = left.weights.unsqueeze(-1)
    return block.times(_feature_matrix(weights, weights if right is left else right.weights.unsqueeze(-1)))


@as_ours.register
def _repeated(operator: operators.BatchRepeatLinearOperator) -> PointOperator | None:
    base = as_ours(operator.base_linear_op)
    return None if base is None else base._map_batch(lambda tensor: tensor.repeat(*operator.batch_repeat, 1, 1))


@as_ours.register
def _batch_sum(operator: operators.SumBatchLinearOperator) -> PointOperator | None:
    base = as_ours(operator.base_linear_op)
    total = base.sum(-3) if isinstance(base, KernelMatrix) else None
    return total if isinstance(total, KernelMatrix) else None


def _blocks_of(stack: LinearOperator) -> list[PriorOperator] | None:
    """Return the members along the last batch axis, which `from_independent_mvns` joins with `cat`."""
    is_joined = isinstance(stack, operators.CatLinearOperator) and stack.cat_dim == -3
    parts = [as_ours(part) for part in (stack.linear_ops if is_joined else [stack])]
    blocks = [each for part in parts if isinstance(part, PriorOperator) for each in part.members(part.dim() - 3)]
    priors = [each for each in blocks if isinstance(each, PriorOperator) and not each.has_slopes]
    return priors if len(priors) == stack.shape[-3] else None


@as_ours.register(operators.BlockInterleavedLinearOperator | operators.BlockDiagLinearOperator)
def _independent_outputs(operator: LinearOperator) -> PointOperator | None:
    """Convert a block-diagonal stack to one matrix, in which each output has terms of its own."""
    blocks = _blocks_of(operator.base_linear_op)
    if not blocks or len({(each.width, each.x.dtype) for each in blocks}) > 1:
        return None
    first = blocks[0].shared_with(blocks[1:])
    size, width = first.x.shape[-2:]
    axis = -3 if isinstance(operator, operators.BlockDiagLinearOperator) else -2

    def in_rows(matrices: Iterable[Tensor]) -> Tensor:
        whole = (each.expand(*each.shape[:-2], size, -1) for each in matrices)
        return torch.stack(torch.broadcast_tensors(*whole), axis).flatten(-3, -2)

    no_parameters = first.scales.new_zeros(1, 0).to(first.dtype)
    terms = [
        each.covariance().times(Covariance.of([OneTask((width,), range(0), task)], no_parameters, width + 1))
        for task, each in enumerate(blocks)
    ]
    task_column = in_rows(_row_numbers(operator, len(blocks)).unsqueeze(-1))
    x = concatenate_columns(in_rows(each.x for each in blocks), task_column)
    noise = in_rows(each.noise_column() for each in blocks) if any(each.noise is not None for each in blocks) else None
    # A column is the user's only if it is so in every output.
    labels = tuple(min(each.label_of(column) for each in blocks) for column in range(width))
    return first.with_parts((x, x), replace(reduce(Covariance.plus, terms), labels=labels), noise)


def _as_tasks(matrix: LinearOperator, left: Tensor, right: Tensor) -> KernelMatrix | None:
    """Return the entries of a small covariance at these row and column numbers, as a kernel matrix on tasks."""
    if not matrix.is_square or matrix.shape[-1] > _MAX_TASKS:
        return None
    dense = matrix.to_dense()
    is_symmetric = inspect_values(lambda values: torch.allclose(values, values.mT), dense)
    return _stock_matrix(left, tasks_on(0, dense), right) if is_symmetric else None


@as_ours.register
def _kronecker(operator: operators.KroneckerProductLinearOperator) -> PointOperator | None:
    """Convert A ⊗ B to an elementwise product, with each point of A repeated and the points of B tiled."""
    if len(operator.linear_ops) != 2 or min(part.shape[-1] for part in operator.linear_ops) > _MAX_TASKS:
        return None
    first, second = operator.linear_ops
    parts: list[KernelMatrix] = []
    for part in operator.linear_ops:
        numbers = _row_numbers(part, part.shape[-1])
        if part is first and isinstance(part, operators.ConstantDiagLinearOperator):
            # The noise of a multitask likelihood. Its rows are numbered in float64, where they stay exact.
            scale = part.diag_values.unsqueeze(-1)
            identity = Covariance.of([SameRow((0,), range(0))], scale.new_zeros(1, 0), 1)
            found: PointOperator | None = _stock_matrix(numbers.double(), identity.scaled(scale))
        else:
            is_kernel = kernel_state_in(part) or isinstance(part, LazyEvaluatedKernelTensor)
            found = as_ours(part) if is_kernel else _as_tasks(part, numbers, numbers)
        if not isinstance(found, KernelMatrix) or not found.is_square or found.noise is not None:
            return None
        spread = {
            x: x.tile(first.shape[-1], 1) if parts else x.repeat_interleave(second.shape[-1], -2)
            for x in dict.fromkeys(found.points)
        }
        parts.append(found.with_parts([spread[x] for x in found.points], found.covariance(), None))
    return parts[0].times(parts[1])


def _indexed(operator: LinearOperator) -> PointOperator | None:
    """Convert the operator that an `IndexKernel` gives once it is evaluated."""
    if not isinstance(operator, operators.InterpolatedLinearOperator):
        return None
    weights = operator.left_interp_values, operator.right_interp_values
    if kernel_state_in(operator) or any(
        each.shape[-1] > 1 or is_tracked(each) or (each != 1).any() for each in weights
    ):
        return None
    return _as_tasks(operator.base_linear_op, operator.left_interp_indices, operator.right_interp_indices)


@as_ours.register(operators.LowRankRootLinearOperator)
def as_features(operator: LinearOperator) -> KernelMatrix | None:
    """Convert the operator that a `LinearKernel` or an `RFFKernel` gives once it is evaluated."""
    if isinstance(operator, operators.RootLinearOperator):
        left = right = operator.root
    elif isinstance(operator, operators.MatmulLinearOperator):
        left, right = operator.left_linear_op, operator.right_linear_op.mT
    else:
        return None
    if left.shape[-1] > _MAX_TASKS or not all(type(side) is operators.DenseLinearOperator for side in (left, right)):
        return None
    return _feature_matrix(left.tensor, right.tensor)
