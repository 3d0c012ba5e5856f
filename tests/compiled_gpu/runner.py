"""Running Triton's compiled kernels on the CPU.

Triton's interpreter runs a kernel's Python source, and so cannot see a fault of the compiler. Here the real compiler
makes PTX for an A100. That is translated to C, built with the system's C compiler, and run on the simulated GPU of
machine.c. What NVIDIA's assembler and hardware then make of the PTX is not covered.
"""

import ctypes
import os
import subprocess
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np
import torch

from kp_gpytorch import settings
from kp_gpytorch.backends import dispatch, probation
from kp_gpytorch.backends.triton_backend import TritonBackend
from tests.backends.without_a_gpu import Launch, compiler_for
from tests.compiled_gpu.translation import translate

#: The compute capability of an A100.
CAPABILITY = 80
_HERE = Path(__file__).parent
#: Integers wrap, and a product is fused with a sum only where the PTX says so. Optimising would not pay.
_C_FLAGS = ["-O0", "-fwrapv", "-ffp-contract=off", "-shared", "-fPIC"]
_WORD_BYTES = 8
#: After a kernel's own arguments, Triton's launcher adds two pointers to scratch memory, which ours never use.
_SCRATCH_POINTERS = [0, 0]

# These three mirror the types of machine.c.
_FAULTS = [None, "out of bounds", "misaligned", "write after write", "read after write", "write after read"]
_SHADOW = np.dtype([("is_accessible", np.int32), ("writer", np.int32), ("reader", np.int32)])
_ALLOCATION = np.dtype([("start", np.uint64), ("words", np.uint64), ("shadows", np.uint64)])


class MemoryFault(AssertionError):
    """A thread touched memory outside its tensors, or raced with another."""


@contextmanager
def simulated_gpu():
    """Force the Triton backend, and run its compiled kernels on CPU tensors. Gives the list of launches.

    The first-use check is skipped, so that a wrong kernel gives a wrong result and not a fallback.
    """
    launches = []
    with compiler_for(CAPABILITY) as compile_launch:

        def launch(_, source, blocks, arguments, device):
            launches.append(Launch.of(source, blocks, arguments))
            run(compile_launch(Launch(source, blocks, arguments)), blocks, arguments)

        with (
            mock.patch.object(dispatch, "_TRITON_DEVICES", ("cpu",)),
            mock.patch.object(probation, "_verdicts", {torch.device("cpu"): True}),
            mock.patch.object(TritonBackend, "launch", launch),
            settings.backend("triton"),
        ):
            yield launches


def run(kernel, blocks, arguments):
    """Run a kernel that Triton has compiled, on integers and on CPU tensors of 64-bit elements."""
    assert not kernel.metadata.shared, "Shared memory is not simulated."
    assert "constexpr" not in kernel.src.signature.values(), "Each argument must be a parameter of the PTX."
    values = [each.data_ptr() if torch.is_tensor(each) else each for each in arguments]
    parameters = np.array(values + _SCRATCH_POINTERS, np.int64)
    shadows = _shadows_by_address(filter(torch.is_tensor, arguments))
    allocations = np.array([(start, len(own), own.ctypes.data) for start, own in shadows.items()], _ALLOCATION)
    threads = kernel.metadata.num_warps * kernel.metadata.target.warp_size
    library = _build(kernel.asm["ptx"])
    if fault := _FAULTS[library.launch(parameters.ctypes, blocks, threads, allocations.ctypes, len(allocations))]:
        raise MemoryFault(fault)


def _shadows_by_address(tensors):
    """Return the shadows of each storage. Only the tensors' own elements are accessible, and no gap between them."""
    shadows = {}
    for tensor in tensors:
        assert tensor.element_size() == _WORD_BYTES
        storage = tensor.untyped_storage()
        own = shadows.setdefault(storage.data_ptr(), np.zeros(storage.nbytes() // _WORD_BYTES, _SHADOW))
        strides = [stride * _SHADOW.itemsize for stride in tensor.stride()]
        np.lib.stride_tricks.as_strided(own["is_accessible"][tensor.storage_offset() :], tensor.shape, strides).fill(1)
    return shadows


@cache
def _build(ptx):
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder, "kernel.c"), Path(folder, "kernel.so")
        source.write_text(translate(ptx), encoding="utf-8")
        command = [os.environ.get("CC", "cc"), *_C_FLAGS, "-I", _HERE, source, _HERE / "machine.c", "-lm"]
        subprocess.run([*command, "-o", library], check=True)
        return ctypes.CDLL(str(library))
