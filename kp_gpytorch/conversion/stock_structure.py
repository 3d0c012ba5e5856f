"""Recognises covariances that GPyTorch solves exactly by their structure, so that we never make one slower."""

from typing import Any

from gpytorch.lazy import LazyEvaluatedKernelTensor
from linear_operator import operators, settings
from linear_operator.operators import LinearOperator
from torch.nn import Module

from kp_gpytorch.conversion.marks import kernel_state_in, warn_of_unused_methods
from kp_gpytorch.conversion.stock import shallow_copy
from kp_gpytorch.conversion.wrapper_rules import as_covariance
from kp_gpytorch.operators.kernel import PriorOperator
from kp_gpytorch.solvers.routes import LIKELIHOOD
from kp_gpytorch.solvers.selection import cheapest
from kp_gpytorch.structure.kernel_state import KernelState


def is_left_to_gpytorch(covariance: LinearOperator) -> bool:
    """Return whether GPyTorch has an exact structured solver for a noisy covariance, and we have no linear route."""
    is_left = _suits_gpytorch(covariance)
    if is_left:
        warn_of_unused_methods(covariance, "GPyTorch's own solver")
    return is_left


def _suits_gpytorch(covariance: LinearOperator) -> bool:
    if not isinstance(covariance, operators.AddedDiagLinearOperator):
        return False
    if isinstance(covariance._linear_op, LazyEvaluatedKernelTensor):
        # The kernel keeps its evaluation, so the work is not done twice.
        evaluated = covariance._linear_op.evaluate_kernel() + covariance._diag_tensor
    else:
        evaluated = covariance
    if not _has_exact_solver(evaluated):
        return False
    parts = getattr(evaluated._linear_op, "linear_ops", None)
    found = as_covariance(covariance) if parts is None or any(map(kernel_state_in, parts)) else None
    if not isinstance(found, PriorOperator):
        return True
    # With these off, as BoTorch leaves them, GPyTorch ignores the structure.
    uses_structure = settings.fast_computations.log_prob.on() and settings.fast_computations.solves.on()
    return uses_structure and not cheapest(found.problem(), LIKELIHOOD)[0].is_linear


def unmarked(module: Module) -> Any:
    """Return a stand-in for a module of stock kernels that shares all its tensors, and that our hooks pass over."""
    children = {name: None if child is None else unmarked(child) for name, child in module._modules.items()}
    copy = shallow_copy(module, _modules=children)
    if isinstance(vars(copy).get("_memory"), KernelState):
        del vars(copy)["_memory"]
    return copy


def _has_exact_solver(covariance: LinearOperator) -> bool:
    """Return whether GPyTorch uses Woodbury's identity, or the eigenvectors of a Kronecker product's factors."""
    if isinstance(covariance, operators.LowRankRootAddedDiagLinearOperator):
        return True
    if not isinstance(covariance, operators.KroneckerProductAddedDiagLinearOperator):
        return False
    signal, noise = covariance.linear_op, covariance.diag_tensor
    if isinstance(noise, operators.KroneckerProductDiagLinearOperator):
        return [part.shape[-1] for part in signal.linear_ops] == [part.shape[-1] for part in noise.linear_ops]
    return isinstance(noise, operators.ConstantDiagLinearOperator)
