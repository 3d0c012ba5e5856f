"""A stand-in for a GPU. Its tensors say that they live on another device, and keep their values on the CPU.

Mixing them with CPU tensors fails as it would on CUDA. Every operation, transfer and synchronisation is counted.
"""

from collections import Counter
from contextlib import contextmanager
from unittest import mock

import torch
import torch._dynamo  # Dispatch modes import it lazily, which must not happen while torch.Generator is patched.
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

from tests.support import tensors_in

DEVICE = torch.device("meta")
aten = torch.ops.aten
#: These must wait for the device, as the host needs a value or a size.
WAITING = {
    "_local_scalar_dense",
    "equal",
    "nonzero",
    "masked_select",
    "_unique2",
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_svd",
}
#: These only allocate or relabel memory.
IDLE = {
    "empty",
    "empty_like",
    "empty_strided",
    "new_empty",
    "new_empty_strided",
    "_unsafe_view",
    "squeeze_",
    "unsqueeze_",
}


class Foreign(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        tensor = torch.Tensor._make_wrapper_subclass(
            cls, values.shape, values.stride(), values.storage_offset(), dtype=values.dtype, device=DEVICE
        )
        tensor.held = values
        return tensor

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        raise AssertionError("A foreign tensor was used outside foreign_device()")

    def tolist(self):
        return self.cpu().tolist()

    def data_ptr(self):
        return self.held.data_ptr()


def _held(tensor):
    return tensor.held if isinstance(tensor, Foreign) else tensor


def _mapped(function, value):
    if isinstance(value, (list, tuple)):
        return type(value)([_mapped(function, each) for each in value])
    return function(value) if isinstance(value, torch.Tensor) else value


class Record(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.reset()

    def reset(self):
        self.operations, self.waits, self.transferred = Counter(), 0, 0

    @property
    def launches(self):
        """The operations that do work on the device. A few, such as a sort, would be several kernels."""
        return sum(
            count
            for operation, count in self.operations.items()
            if not operation.is_view and operation.overloadpacket.__name__ not in IDLE
        )

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        tensors = tensors_in([*args, *kwargs.values()])
        was_foreign, target = any(isinstance(tensor, Foreign) for tensor in tensors), kwargs.get("device")
        is_foreign = was_foreign if target is None else torch.device(target) == DEVICE
        if not was_foreign and not is_foreign:
            return function(*args, **kwargs)
        if function is aten._to_copy.default and was_foreign != is_foreign:
            self.waits, self.transferred = self.waits + 1, self.transferred + args[0].numel()
        strays = [tensor for tensor in tensors if not isinstance(tensor, Foreign) and tensor.dim()]
        assert not (was_foreign and strays), f"{function} mixes devices"
        name = function.overloadpacket.__name__
        is_masked = name.startswith("index") and any(tensor.dtype == torch.bool for tensor in tensors[1:])
        self.waits += name in WAITING or is_masked
        assert name != "cumsum" or not args[0].is_floating_point(), "CUDA has no deterministic floating-point cumsum"
        self.operations[function] += 1
        plain = {key: _mapped(_held, value) for key, value in kwargs.items()}
        result = function(*_mapped(_held, args), **plain | ({} if target is None else {"device": torch.device("cpu")}))
        if not is_foreign:
            return result
        wrapped = _mapped(Foreign, result)
        return return_and_correct_aliasing(function, args, kwargs, wrapped) if function._schema.is_mutable else wrapped


class _Literals(TorchFunctionMode):
    """torch.tensor would drop its values on the way to the meta device."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if (
            function in (torch.tensor, torch.as_tensor)
            and kwargs.get("device") == DEVICE
            and not torch.is_tensor(args[0])
        ):
            return function(*args, **{**kwargs, "device": "cpu"}).to(DEVICE)
        return function(*args, **kwargs)


@contextmanager
def foreign_device():
    generator = torch.Generator
    with _Literals(), Record() as record, mock.patch("torch.Generator", lambda device: generator()):
        yield record


def moved(model):
    # Parameters cannot change their class in place, so they are replaced.
    torch.__future__.set_overwrite_module_params_on_conversion(True)
    try:
        return model.train().to(DEVICE)
    finally:
        torch.__future__.set_overwrite_module_params_on_conversion(False)
