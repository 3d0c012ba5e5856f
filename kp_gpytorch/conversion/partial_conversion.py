"""Evaluates sums and products of kernels in which some part cannot be converted.

The other parts still become our operators, and a product is formed entry by entry. GPyTorch's own product would go
through jittered or Lanczos roots.
"""

from functools import reduce
from typing import Any, NamedTuple

from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, RFFKernel, ScaleKernel
from linear_operator import to_linear_operator
from linear_operator.operators import DenseLinearOperator, LinearOperator, SumLinearOperator
from torch import Tensor

from kp_gpytorch.conversion.marks import kernel_state_in, marked, state_of_kernel, warn_of_unused_methods
from kp_gpytorch.conversion.tree import convert_call, our_kernels
from kp_gpytorch.conversion.wrapper_rules import as_features
from kp_gpytorch.diagnostics import CHOLESKY_SIZE
from kp_gpytorch.operators.base import as_ours
from kp_gpytorch.operators.formed import formed
from kp_gpytorch.operators.kernel import KernelMatrix
from kp_gpytorch.structure.kernel_state import KernelState

_COMBINATIONS = (AdditiveKernel, ProductKernel, ScaleKernel)


def product(first: LinearOperator, second: LinearOperator) -> LinearOperator:
    """Return the elementwise product: a kernel matrix if both operators convert, and otherwise a dense one."""
    found = as_ours(first)
    if isinstance(found, KernelMatrix) and (result := found.times(as_ours(second))) is not None:
        return result
    for part in first, second:
        warn_of_unused_methods(part, '"dense"')
    return formed(first.to_dense() * second.to_dense(), kernel_state_in(first) or kernel_state_in(second))


def _sum(first: LinearOperator, second: LinearOperator) -> LinearOperator:
    found = as_ours(first)
    total = found.plus(as_ours(second)) if isinstance(found, KernelMatrix) else None
    return SumLinearOperator(first, second) if total is None else total


def _is_stock(kernel: Kernel, *kinds: type[Kernel]) -> bool:
    """Return whether the kernel is called and evaluated exactly as one of these classes is."""
    forward = getattr(kernel.forward, "__func__", None)
    return type(kernel).__call__ is Kernel.__call__ and any(forward is kind.forward for kind in kinds)


def _active(kernel: Kernel, x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
    """Return the kernel's ``active_dims`` of both inputs. If the inputs are one tensor, so are the results."""

    def columns(x: Tensor) -> Tensor:
        x = x if kernel.active_dims is None else x.index_select(-1, kernel.active_dims)
        return x.unsqueeze(-1) if x.dim() == 1 else x

    left = columns(x1)
    return left, left if x2 is x1 else columns(x2)


class _Evaluation(NamedTuple):
    """A walk down a tree of kernels. Its two methods stand for a kernel's ``forward`` and ``__call__``."""

    kernel_state: KernelState
    params: dict[str, Any]

    def forward(self, kernel: Kernel, x1: Tensor, x2: Tensor) -> LinearOperator:
        if _is_stock(kernel, ScaleKernel):
            return self.forward(kernel.base_kernel, x1, x2).mul(kernel.outputscale[..., None, None])
        if _is_stock(kernel, AdditiveKernel, ProductKernel):
            parts = [self.call(part, x1, x2) for part in kernel.kernels]
            return reduce(_sum if isinstance(kernel, AdditiveKernel) else product, parts)
        matrix = to_linear_operator(kernel.forward(x1, x2, diag=False, last_dim_is_batch=False, **self.params))
        found = as_features(matrix)
        return matrix if found is None else found.replace(kernel_state=self.kernel_state)

    def call(self, kernel: Kernel, x1: Tensor, x2: Tensor) -> LinearOperator:
        if not our_kernels(kernel):
            if not self.params and (found := convert_call(kernel, x1, x2)) is not None:
                return found.replace(kernel_state=self.kernel_state)
            if _is_stock(kernel, *_COMBINATIONS, RFFKernel):
                return self.forward(kernel, *_active(kernel, x1, x2))
        return to_linear_operator(kernel(x1, x2, **self.params))


def evaluate(kernel: Kernel, x1: Tensor, x2: Tensor, params: dict[str, Any]) -> LinearOperator | None:
    """Return ``kernel(x1, x2)`` for a tree that holds an accelerated kernel, or None to leave it to GPyTorch."""
    kernel_state = state_of_kernel(kernel)
    if kernel_state is None:
        warn_of_unused_methods(kernel, "GPyTorch's own solver")
        return None
    left, right = _active(kernel, x1, x2)
    if _is_stock(kernel, *_COMBINATIONS):
        matrix = _Evaluation(kernel_state, params).forward(kernel, left, right)
    else:
        matrix = to_linear_operator(super(Kernel, kernel).__call__(left, right, last_dim_is_batch=False, **params))
    if isinstance(matrix, DenseLinearOperator):
        warn_of_unused_methods(kernel, '"dense"')
        matrix = formed(matrix.tensor, kernel_state)
    # GPyTorch solves a small matrix by Cholesky itself.
    return marked(matrix, kernel_state) if matrix.shape[-1] > CHOLESKY_SIZE else matrix
