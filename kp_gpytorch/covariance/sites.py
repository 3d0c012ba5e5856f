"""How far the features of sites can be differentiated.

They give k(x, sites)·k(sites, sites)⁻¹·k(sites, x′), which is k(x, x′) as long as one of the two points stays on a
site. So between two rows that move off their sites, only first derivatives are right. Between such a row and a point
that is on no site, only the value is.
"""

import math

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch.pyfunctorch import retrieve_current_functorch_interpreter
from torch.autograd import forward_ad


def derivative_order(x: Tensor, is_torch_only: bool) -> float:
    """The highest derivative that may be taken in ``x``. Autograd takes a second only where ``is_torch_only``."""
    if not torch._C._are_functorch_transforms_active():
        return _has_tangent(x) + (0 if not x.requires_grad else math.inf if is_torch_only else 1)
    transform, order = retrieve_current_functorch_interpreter(), 0
    if _functorch.maybe_get_level(x) == transform.level():
        kind = transform.key()
        order = _has_tangent(x) if kind == _functorch.TransformType.Jvp else x.requires_grad
        x = _functorch.get_unwrapped(x)
    with transform.lower():
        return order + derivative_order(x, is_torch_only)


def _has_tangent(x: Tensor) -> bool:
    return forward_ad.unpack_dual(x).tangent is not None
