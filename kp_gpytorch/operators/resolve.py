"""Finds our operators inside the stock wrappers that GPyTorch and BoTorch put around them."""

from typing import Any

from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import (
    ConstantMulLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    MaskedLinearOperator,
    MatmulLinearOperator,
    SumLinearOperator,
)
from torch import Tensor

from kp_gpytorch.operators.kernel import PriorOperator
from kp_gpytorch.operators.symmetric import SymmetricOperator
from kp_gpytorch.structure.memory import Memory
from kp_gpytorch.tensors import same_memory


def resolve(covariance: LinearOperator) -> SymmetricOperator | None:
    """The same matrix as one of our operators, or None. A kernel that holds none of ours is never evaluated."""
    found: Any = covariance
    if isinstance(covariance, LazyEvaluatedKernelTensor):
        is_ours = any(isinstance(vars(module).get("_memory"), Memory) for module in covariance.kernel.modules())
        return resolve(covariance.evaluate_kernel()) if is_ours else None
    if isinstance(covariance, SumLinearOperator):
        diagonals = [part for part in covariance.linear_ops if isinstance(part, DiagLinearOperator)]
        parts: list[Any] = [resolve(part) for part in covariance.linear_ops if not isinstance(part, DiagLinearOperator)]
        found = sum([*parts[1:], *diagonals], parts[0]) if parts and None not in parts else None
    elif isinstance(covariance, MaskedLinearOperator) and covariance.row_eq_col_mask:
        whole = resolve(covariance.base)
        found = None if whole is None else whole.principal_block(covariance.row_mask)
    elif isinstance(covariance, ConstantMulLinearOperator):
        unscaled = resolve(covariance.base_linear_op)
        found = unscaled._mul_constant(covariance._constant) if isinstance(unscaled, PriorOperator) else None
    return found if isinstance(found, SymmetricOperator) else None


def unscale(covariance: LinearOperator) -> tuple[LinearOperator, Tensor | None]:
    """Split D·C·D, as BoTorch's Standardize builds it, into C and the diagonal of D."""
    if isinstance(covariance, MatmulLinearOperator) and isinstance(
        inner := covariance.left_linear_op, MatmulLinearOperator
    ):
        left, right = inner.left_linear_op, covariance.right_linear_op
        if (
            isinstance(left, DiagLinearOperator)
            and isinstance(right, DiagLinearOperator)
            and same_memory(left._diag, right._diag)
        ):
            return inner.right_linear_op, left._diag
    return covariance, None
