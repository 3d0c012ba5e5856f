"""Living under `torch.func`, forward mode, `torch.compile` and `torch.jit.trace`."""

import functools
import sys
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch
from torch.autograd import forward_ad

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def under_transform() -> bool:
    """Whether `torch.func` or forward mode is at work. Then only plain torch operations give right results."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def is_tracked(tensor: Tensor) -> bool:
    """Whether anything may differentiate with respect to this tensor."""
    return tensor.requires_grad or under_transform()


def is_vectorised(gradient: Tensor) -> bool:
    """Whether a gradient stands for a batch of them, as in ``jacobian(..., vectorize=True)``."""
    return _functorch.is_legacy_batchedtensor(gradient) or _functorch.is_functorch_wrapped_tensor(gradient)


def inspect_values(read: Callable[..., _Result], *tensors: Tensor) -> _Result:
    """``read`` of the tensors' bare values, for checks and sizes. Axes that `vmap` hides become leading ones."""
    if not torch._C._are_functorch_transforms_active():
        return read(*(tensor.detach() for tensor in tensors))
    with torch._C._DisableFuncTorch():
        return read(*(_unwrapped(tensor).detach() for tensor in tensors))


def _unwrapped(tensor: Tensor) -> Tensor:
    if not _functorch.is_functorch_wrapped_tensor(tensor):
        return tensor
    inner, hidden = _functorch.get_unwrapped(tensor), _functorch.maybe_get_bdim(tensor)
    bare = _unwrapped(inner)
    return bare if hidden < 0 else bare.movedim(hidden - inner.dim(), 0)


def uncompiled(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """`torch.compiler.disable`, without the second that importing the compiler takes for those who never use it."""
    disabled: list[Callable[_Arguments, _Result]] = []

    @functools.wraps(function)
    def call(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        if "torch._dynamo.decorators" not in sys.modules:
            return function(*args, **kwargs)
        if not disabled:
            disabled.append(torch.compiler.disable(function))
        return disabled[0](*args, **kwargs)

    return call


def refuse_tracing() -> None:
    if torch.jit.is_tracing():
        raise NotImplementedError(
            "torch.jit.trace cannot record kp_gpytorch's kernels: their sorting and compiled loops would be frozen at "
            "the example's values. Use torch.compile, save the model with torch.save, or load its state_dict into a "
            "model with gpytorch's MaternKernel and trace that."
        )
