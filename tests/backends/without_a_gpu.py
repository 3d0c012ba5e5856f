"""Three ways to try the Triton backend with no GPU: interpret its kernels, count their launches, or compile them.

A fourth, which runs what the compiler makes, is in tests/compiled_gpu.
"""

import os
import re
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import torch

from kp_gpytorch import settings
from kp_gpytorch.backends import dispatch, probation, triton_backend
from kp_gpytorch.backends.triton_backend import TritonBackend
from tests.backends.foreign_device import DEVICE, foreign_device


class Launch(NamedTuple):
    source: object
    blocks: int
    #: With one number in the place of each tensor.
    arguments: list

    @staticmethod
    def of(source, blocks, arguments):
        return Launch(
            source, blocks, [torch.zeros(1).to(each.dtype) if torch.is_tensor(each) else each for each in arguments]
        )

    @property
    def lanes(self):
        return self.arguments[0]

    @property
    def span(self):
        return self.arguments[2]


@contextmanager
def forced(device, span):
    """Force the backend, with chunks of ``span`` steps. On the CPU it is interpreted. Gives the list of launches."""
    launches, launch = [], TritonBackend.launch

    def recorded(self, source, blocks, arguments, device):
        launches.append(Launch.of(source, blocks, arguments))
        launch(self, source, blocks, arguments, device)

    with mock.patch.dict(os.environ, TRITON_INTERPRET=str(int(device.type == "cpu"))), settings.backend("triton"):
        backend = dispatch.current_backend(device)
        assert backend.name == "triton"
        with mock.patch.object(backend, "span", span), mock.patch.object(TritonBackend, "launch", recorded):
            yield launches


@contextmanager
def counted():
    """The stand-in device, taken for a GPU. Gives its record, and the list of launches.

    The backend does all its work but start the kernels. Their results then come from numba.
    """
    launches, run_into = [], TritonBackend.run_into

    def with_values(self, program, inputs, results):
        run_into(self, program, inputs, results)
        held = [None if result is None else result.held.zero_() for result in results]
        dispatch._backend_named("numba").run_into(program, [tensor.held for tensor in inputs], held)

    with (
        mock.patch.object(dispatch, "_TRITON_DEVICES", (DEVICE.type,)),
        mock.patch.dict(probation._verdicts, {DEVICE: True}),
        mock.patch.object(triton_backend, "plain_memory", lambda tensor, _: tensor),
        mock.patch.object(TritonBackend, "run_into", with_values),
        mock.patch.object(TritonBackend, "launch", lambda _, *given: launches.append(Launch.of(*given[:3]))),
        foreign_device() as record,
    ):
        yield record, launches


@contextmanager
def fake_driver(architecture):
    """Make Triton compile for a GPU: NVIDIA's by its compute capability, or AMD's by a name such as "gfx90a"."""
    triton = triton_backend.import_triton()
    backend, warp_size = ("cuda", 32) if isinstance(architecture, int) else ("hip", 64)
    target = triton.backends.compiler.GPUTarget(backend, architecture, warp_size)
    driver = SimpleNamespace(
        get_current_device=lambda: architecture, get_current_stream=lambda _: 0, get_current_target=lambda: target
    )
    with (
        mock.patch.dict(os.environ, TRITON_INTERPRET="0"),
        mock.patch.object(triton.runtime.driver, "_active", driver),
        # The options that are remembered for a device must not outlast its driver.
        mock.patch.object(triton_backend, "compiler_options", triton_backend.compiler_options.__wrapped__),
    ):
        yield


@contextmanager
def compiler_for(architecture):
    """Give a function that takes a launch through the backend's own code, and returns the kernel unstarted."""
    function_type = triton_backend.import_triton().runtime.JITFunction
    run, start = function_type.run, TritonBackend.launch

    def compile_launch(launch):
        kernels = []

        def compile_only(*arguments, **options):
            kernels.append(run(*arguments, **options | {"warmup": True}))

        with mock.patch.object(function_type, "run", compile_only):
            start(TritonBackend(), *launch, torch.device("cpu"))
        return kernels.pop()

    with fake_driver(architecture):
        yield compile_launch


def registers_and_spills(kernel):
    """For one thread: its registers, and the bytes of stack that hold what does not fit in them."""
    tool = triton_backend.import_triton().knobs.nvidia.cuobjdump.path
    with tempfile.TemporaryDirectory() as folder:
        (binary := Path(folder, "kernel.cubin")).write_bytes(kernel.asm["cubin"])
        usage = subprocess.run([tool, "-res-usage", binary], capture_output=True, text=True, check=True).stdout
    return tuple(map(int, re.search(r"REG:(\d+) STACK:(\d+)", usage).groups()))
