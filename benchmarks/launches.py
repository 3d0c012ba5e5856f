"""What one training step would ask of a GPU. These are counts on a stand-in device, and need no GPU."""

import importlib.util
import os
import tempfile
import time
from unittest import mock

import torch
from gpytorch.kernels import LinearKernel, PeriodicKernel, ScaleKernel

from benchmarks.harness import MILLION, Model, duration, matern, series
from kp_gpytorch import KPOscillatorKernel, NoiselessLikelihood
from tests.backends.foreign_device import moved
from tests.backends.without_a_gpu import compiler_for, counted, registers_and_spills


def _noisy(kernel):
    return lambda size: Model(*series(size, "cpu"), kernel())


def _evenly_spaced(method, likelihood=lambda: None):
    return lambda size: Model(*series(size, "cpu", even=True), matern(1.5, method=method), likelihood(), 2 / size)


MODELS = {
    "Matérn-1/2": _noisy(lambda: matern(0.5)),
    "Matérn-3/2": _noisy(lambda: matern(1.5)),
    "Matérn-5/2": _noisy(lambda: matern(2.5)),
    "Matérn-3/2, no noise": _evenly_spaced("auto", NoiselessLikelihood),
    'Matérn-3/2, `method="packets"`': _evenly_spaced("packets"),
    "Matérn-3/2 + oscillator + linear": _noisy(
        lambda: matern(1.5) + ScaleKernel(KPOscillatorKernel()) + LinearKernel()
    ),
    "three Matérn-3/2": _noisy(lambda: matern(1.5) + matern(1.5) + matern(1.5)),
    "Matérn-3/2 + season": lambda size: Model(
        *series(size, "cpu"), matern(1.5) + matern(0.5) * PeriodicKernel(), None, 2.0
    ),
}


def _step(model):
    """The route, the Triton launches, the count of all launches, and the waits. The first step also sorts."""
    with counted() as (record, kernels):
        model = moved(model)
        with torch.no_grad():
            model.objective[0](model(*model.train_inputs), model.train_targets)
        record.reset()
        kernels.clear()
        model.step()
        found = list(kernels), len(kernels) + record.launches, record.waits
        return model.method(), *found


def _compiled(kernels):
    """The most registers and spilled bytes of any, and the time to compile them all for sm_80 from an empty cache."""
    distinct = {launch.source.text: launch for launch in kernels}.values()
    if not distinct or not importlib.util.find_spec("triton"):
        return "", "", ""
    with (
        tempfile.TemporaryDirectory() as cache,
        mock.patch.dict(os.environ, TRITON_CACHE_DIR=cache),
        compiler_for(80) as compile_launch,
    ):
        start = time.perf_counter()
        binaries = list(map(compile_launch, distinct))
        seconds = time.perf_counter() - start
    return *map(max, zip(*map(registers_and_spills, binaries))), duration(seconds)


def launches(device):
    header = "launches, n = 1e4", "1e5", "1e6", "of which Triton's", "waits", "registers", "spilled bytes", "compiling"
    yield "one training step", "route", *header
    for name, build in MODELS.items():
        steps = [_step(build(size)) for size in (10**4, 10**5, MILLION)]
        route, kernels, _, waits = steps[-1]
        yield name, route, *(f"{count:,}" for _, _, count, _ in steps), len(kernels), waits, *_compiled(kernels)
