"""How far the features of sites can be differentiated.

They give k(x, sites)·k(sites, sites)⁻¹·k(sites, x′), which is k(x, x′) as long as one of the two points stays on a
site. So between two rows that move off their sites, only first derivatives are right. Between such a row and a point
that is on no site, only the value is.
"""

import math

from torch import Tensor
from torch.autograd import forward_ad

from kp_gpytorch import internals
from kp_gpytorch.transforms import under_torch_func


def derivative_order(x: Tensor, is_torch_only: bool) -> float:
    """The highest derivative that may be taken in ``x``. Autograd takes a second only where ``is_torch_only``."""
    if not under_torch_func():
        return _has_tangent(x) + (0 if not x.requires_grad else math.inf if is_torch_only else 1)
    if None in (internals.current_transform, internals.transform_level_of, internals.unwrap_one_level):
        # The transforms cannot be counted, so any derivative may be taken.
        return math.inf
    transform, order = internals.current_transform(), 0
    if internals.transform_level_of(x) == transform.level():
        order = _has_tangent(x) if transform.key().name == "Jvp" else x.requires_grad
        x = internals.unwrap_one_level(x)
    with transform.lower():
        return order + derivative_order(x, is_torch_only)


def _has_tangent(x: Tensor) -> bool:
    return forward_ad.unpack_dual(x).tangent is not None
