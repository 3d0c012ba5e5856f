"""The rules for the stock operators that GPyTorch, BoTorch and a model's ``forward`` put around ours."""

from collections.abc import Iterator
from functools import reduce

import torch
from gpytorch.kernels import Kernel, ScaleKernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import operators
from linear_operator import settings as linear_operator_settings
from linear_operator.operators import LinearOperator
from torch import Tensor

from kp_gpytorch.broadcasting import concatenate_columns
from kp_gpytorch.covariance.factors import SameRow
from kp_gpytorch.covariance.features import Linear, OneTask
from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.diagnostics import CHOLESKY_SIZE, ApproximateFallbackWarning
from kp_gpytorch.operators.base import PointOperator, as_ours
from kp_gpytorch.operators.formed import UNREADABLE, FormedOperator
from kp_gpytorch.operators.kernel import FOREIGN, KernelMatrix, PriorOperator, kernel_matrix
from kp_gpytorch.operators.posterior import PosteriorOperator
from kp_gpytorch.operators.symmetric import SymmetricOperator
from kp_gpytorch.reading.kernel_rules import tasks_on
from kp_gpytorch.reading.tree import our_kernels, read_call, read_forward
from kp_gpytorch.structure.memory import Memory
from kp_gpytorch.transforms import inspect_values, is_tracked

#: The largest matrix that is read as one of tasks, or as a set of features.
_MAX_TASKS = 256
#: Up to this size a covariance that cannot be read is solved densely. It is BoTorch's limit for Cholesky.
_MAX_FORMED = 4096
_DEFAULT_STRATEGIES = (Kernel.prediction_strategy, ScaleKernel.prediction_strategy)


def _leaves(operator: LinearOperator) -> Iterator[LinearOperator]:
    if isinstance(operator, PointOperator | LazyEvaluatedKernelTensor):
        yield operator
        return
    for argument in (*operator._args, *operator._differentiable_kwargs.values()):
        if isinstance(argument, LinearOperator):
            yield from _leaves(argument)


def _memory_of(leaf: LinearOperator) -> Memory | None:
    if isinstance(leaf, PointOperator):
        return leaf.memory
    ours = our_kernels(leaf.kernel)
    # A kernel with a strategy of its own, such as an interpolation, is an approximation that the user chose.
    kernels = [module for module in leaf.kernel.modules() if isinstance(module, Kernel)] if ours else []
    return (
        ours[0]._memory
        if ours and all(type(each).prediction_strategy in _DEFAULT_STRATEGIES for each in kernels)
        else None
    )


def memory_in(operator: LinearOperator) -> Memory | None:
    """That of the first of our kernels in it, or None if it holds none. Nothing is evaluated."""
    return next(filter(None, map(_memory_of, _leaves(operator))), None)


def has_own_forward(operator: LinearOperator) -> bool:
    """Whether it holds our kernel in a tree that only its ``forward`` can evaluate, anew for each block."""
    return any(isinstance(leaf, LazyEvaluatedKernelTensor) and _memory_of(leaf) for leaf in _leaves(operator))


def exactly(covariance: LinearOperator) -> SymmetricOperator | None:
    """A covariance that holds our kernel, as an operator with exact solves. None leaves it to GPyTorch."""
    memory = memory_in(covariance)
    if memory is None:
        return None
    found, size = as_ours(covariance), covariance.shape[-1]
    if isinstance(found, SymmetricOperator):
        return found
    if size <= max(CHOLESKY_SIZE, linear_operator_settings.max_cholesky_size.value()):
        return None
    if size <= _MAX_FORMED:
        return FormedOperator.of(covariance.to_dense(), memory)
    memory.warn(
        ApproximateFallbackWarning,
        f"GPyTorch's own conjugate gradients or Lanczos will run, so the result is approximate. {UNREADABLE} To be "
        "exact at cubic cost, raise gpytorch.settings.max_cholesky_size.",
    )
    return None


def _foreign(x: Tensor, covariance: Covariance, right: Tensor | None = None) -> KernelMatrix:
    return kernel_matrix(x, x if right is None else right, covariance, FOREIGN, Memory())


def _numbers(operator: LinearOperator, count: int) -> Tensor:
    return torch.arange(count, device=operator.device).unsqueeze(-1)


@as_ours.register
def _lazy_kernel(operator: LazyEvaluatedKernelTensor) -> PointOperator | None:
    if not operator.last_dim_is_batch and not operator.params:
        with torch.set_grad_enabled(operator._is_grad_enabled):
            if (found := read_call(operator.kernel, operator.x1, operator.x2, read_forward)) is not None:
                return found
    return as_ours(operator.evaluate_kernel()) if _memory_of(operator) else None


@as_ours.register
def _sum(operator: operators.SumLinearOperator) -> PointOperator | None:
    diagonals = [part for part in operator.linear_ops if isinstance(part, operators.DiagLinearOperator)]
    ignored = operators.DiagLinearOperator | operators.ZeroLinearOperator
    total, *others = [as_ours(part) for part in operator.linear_ops if not isinstance(part, ignored)] or [None]
    for other in others:
        total = total.plus(other) if isinstance(total, KernelMatrix | PosteriorOperator) else None
    return sum(diagonals, total) if isinstance(total, SymmetricOperator) else None if diagonals else total


@as_ours.register
def _multiple(operator: operators.ConstantMulLinearOperator) -> PointOperator | None:
    base = as_ours(operator.base_linear_op)
    return base._mul_constant(operator._constant) if isinstance(base, KernelMatrix) else None


@as_ours.register
def _masked(operator: operators.MaskedLinearOperator) -> PointOperator | None:
    base = as_ours(operator.base)
    if isinstance(base, SymmetricOperator) and operator.row_eq_col_mask:
        return base.principal_block(operator.row_mask)
    return as_ours(base._block(operator.row_mask, operator.col_mask)) if isinstance(base, KernelMatrix) else None


@as_ours.register
def _batch_sum(operator: operators.SumBatchLinearOperator) -> PointOperator | None:
    base = as_ours(operator.base_linear_op)
    total = base.sum(-3) if isinstance(base, KernelMatrix) else None
    return total if isinstance(total, KernelMatrix) else None


@as_ours.register
def _independent_outputs(operator: operators.BlockInterleavedLinearOperator) -> PointOperator | None:
    base, count = as_ours(operator.base_linear_op), operator.num_blocks
    if not isinstance(base, PriorOperator) or base.has_slopes:
        return None

    def interleave(matrix: Tensor) -> Tensor:
        return matrix.expand(*matrix.shape[:-3], count, base.shape[-1], -1).transpose(-3, -2).flatten(-3, -2)

    terms = [
        each.covariance().times(
            Covariance.of(
                [OneTask((base.width,), range(0), task)], base.scales.new_zeros(1, 0).to(base.dtype), base.width + 1
            )
        )
        for task, each in enumerate(base.members(len(base.batch_shape) - 1))
    ]
    x = concatenate_columns(interleave(base.x), interleave(_numbers(operator, count).unsqueeze(-1)))
    return base.with_parts(
        (x, x), reduce(Covariance.plus, terms), None if base.noise is None else interleave(base.noise)
    )


def _as_tasks(matrix: LinearOperator, left: Tensor, right: Tensor) -> KernelMatrix | None:
    """The entries of a small covariance, at these rows and columns."""
    if not matrix.is_square or matrix.shape[-1] > _MAX_TASKS:
        return None
    dense = matrix.to_dense()
    is_symmetric = inspect_values(lambda values: torch.allclose(values, values.mT), dense)
    return _foreign(left, tasks_on(0, dense), right) if is_symmetric else None


@as_ours.register
def _kronecker(operator: operators.KroneckerProductLinearOperator) -> PointOperator | None:
    if len(operator.linear_ops) != 2 or min(part.shape[-1] for part in operator.linear_ops) > _MAX_TASKS:
        return None
    first, second = operator.linear_ops
    parts: list[PriorOperator] = []
    for part in operator.linear_ops:
        numbers = _numbers(part, part.shape[-1])
        if part is first and isinstance(part, operators.ConstantDiagLinearOperator):
            # The noise of a multitask likelihood. Its rows are numbered in float64, where they stay exact.
            scale = part.diag_values.unsqueeze(-1)
            found: PointOperator | None = _foreign(
                numbers.double(), Covariance.of([SameRow((0,), range(0))], scale.new_zeros(1, 0), 1).scaled(scale)
            )
        else:
            is_kernel = memory_in(part) or isinstance(part, LazyEvaluatedKernelTensor)
            found = as_ours(part) if is_kernel else _as_tasks(part, numbers, numbers)
        if not isinstance(found, PriorOperator) or found.noise is not None or found.has_slopes:
            return None
        x = found.x.repeat_interleave(second.shape[-1], -2) if not parts else found.x.tile(first.shape[-1], 1)
        parts.append(found.replace(x=x))
    return parts[0].times(parts[1])


@as_ours.register
def _indexed(operator: operators.InterpolatedLinearOperator) -> PointOperator | None:
    """What `IndexKernel` gives once it is evaluated."""
    weights = operator.left_interp_values, operator.right_interp_values
    if memory_in(operator) or any(each.shape[-1] > 1 or is_tracked(each) or (each != 1).any() for each in weights):
        return None
    return _as_tasks(operator.base_linear_op, operator.left_interp_indices, operator.right_interp_indices)


@as_ours.register
def _low_rank(operator: operators.LowRankRootLinearOperator) -> PointOperator | None:
    """What `LinearKernel` gives once it is evaluated."""
    root = operator.root.to_dense()
    if root.shape[-1] > _MAX_TASKS:
        return None
    return _foreign(
        root, Covariance.of([Linear(tuple(range(root.shape[-1])), range(1))], root.new_ones(1, 1), root.shape[-1])
    )
