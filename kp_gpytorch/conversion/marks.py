"""Finds the accelerated kernels inside an operator, without evaluating it. The hooks act only where there is one."""

from collections.abc import Iterator

from gpytorch import kernels
from gpytorch.kernels import Kernel
from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator.operators import LinearOperator

from kp_gpytorch.conversion.tree import method_of, our_kernels
from kp_gpytorch.operators.base import PointOperator
from kp_gpytorch.solvers.forcing import warn_of_unused_method
from kp_gpytorch.structure.kernel_state import KernelState, leading

#: The attribute that `marked` sets.
_MARK = "_kp_memory"
_APPROXIMATIONS = (kernels.InducingPointKernel, kernels.GridInterpolationKernel)
_EXACT_STRATEGIES = [kind.prediction_strategy for kind in (Kernel, kernels.LinearKernel, kernels.RFFKernel)]
#: These kernels predict with the strategy of their ``base_kernel``.
_BORROWED_STRATEGIES = [kind.prediction_strategy for kind in (kernels.ScaleKernel, kernels.AdditiveStructureKernel)]


def leaves(operator: LinearOperator) -> Iterator[LinearOperator]:
    """Yield the innermost operators that can hold an accelerated kernel: ours, lazy kernels and marked ones."""
    if isinstance(operator, PointOperator | LazyEvaluatedKernelTensor) or _MARK in vars(operator):
        yield operator
        return
    for argument in (*operator._args, *operator._differentiable_kwargs.values()):
        if isinstance(argument, LinearOperator):
            yield from leaves(argument)


def state_of_kernel(kernel: Kernel) -> KernelState | None:
    """Return the state of a tree's accelerated kernels, unless the user chose an approximation or a way to predict."""
    ours, predictor = our_kernels(kernel), kernel
    if not ours or any(isinstance(module, _APPROXIMATIONS) for module in kernel.modules()):
        return None
    while type(predictor).prediction_strategy in _BORROWED_STRATEGIES:
        predictor = predictor.base_kernel
    is_exact = type(predictor).prediction_strategy in _EXACT_STRATEGIES
    return leading(each._memory for each in ours) if is_exact else None


def state_of_leaf(leaf: LinearOperator) -> KernelState | None:
    """Return the state of the accelerated kernels in one of the `leaves`, or None if it has none."""
    if isinstance(leaf, LazyEvaluatedKernelTensor):
        return state_of_kernel(leaf.kernel)
    return leaf.kernel_state if isinstance(leaf, PointOperator) else vars(leaf)[_MARK]


def warn_of_unused_methods(source: LinearOperator | Kernel, instead: str) -> None:
    """Warn if a kernel, or one inside an operator, has a forced method, since what ``instead`` names runs."""
    if isinstance(source, Kernel):
        ours = our_kernels(source)
        if kernel_state := leading(each._memory for each in ours):
            warn_of_unused_method(kernel_state, method_of(ours, kernel_state), instead)
        return
    for leaf in leaves(source):
        if isinstance(leaf, PointOperator):
            warn_of_unused_method(leaf.kernel_state, leaf.preference, instead)
        elif isinstance(leaf, LazyEvaluatedKernelTensor):
            warn_of_unused_methods(leaf.kernel, instead)


def marked(operator: LinearOperator, kernel_state: KernelState) -> LinearOperator:
    """Note on a stock operator that an accelerated kernel made it, so that GPyTorch never iterates on it in silence."""
    if kernel_state_in(operator) is None:
        vars(operator)[_MARK] = kernel_state
    return operator


def kernel_state_in(operator: LinearOperator) -> KernelState | None:
    """Return the state of the accelerated kernels in an operator, or None if it holds none. Nothing is evaluated."""
    if isinstance(operator, PointOperator):
        return operator.kernel_state
    return leading(map(state_of_leaf, leaves(operator)))
