"""Seasons, and the predictions of composite models: what the compiled recurrence is for."""

import os
import subprocess
import sys
import tempfile
from functools import partial

import torch
from gpytorch.kernels import LinearKernel, ScaleKernel

from benchmarks.composites import PERIOD, _materns, _seasonal
from benchmarks.harness import (
    MILLION,
    Model,
    duration,
    in_new_process,
    matern,
    median_times,
    ratio,
    series,
    within,
)
from kp_gpytorch import KPOscillatorKernel
from tests.support import taking

SIZE = 200_000
MODELS = {
    "Matérn-3/2": lambda x, y: Model(x, y, matern(1.5)),
    "Matérn-3/2 + linear": lambda x, y: Model(x, y, matern(1.5) + LinearKernel()),
    "one oscillator": lambda x, y: Model(x, y, ScaleKernel(KPOscillatorKernel())),
    "four of Matérn-3/2": lambda x, y: _materns(x, y, 4),
    "eight of Matérn-3/2": lambda x, y: _materns(x, y, 8),
    "Matérn-1/2 × periodic": lambda x, y: _seasonal(x, y, 0.5),
    "Matérn-5/2 + Matérn-3/2 × periodic + Matérn-3/2": lambda x, y: _seasonal(x, y, 1.5, matern(2.5), matern(1.5)),
}
*_, SEASON, FIFTY_FIVE = MODELS

_FIRST_CALLS = """
import sys, torch
from benchmarks.harness import series, timed
from benchmarks.seasons import MODELS

torch.set_default_dtype(torch.float64)
x, y = series(int(sys.argv[2]), "cpu")
model = list(MODELS.values())[int(sys.argv[1])](x, y)
for work in (model.step, lambda: model.predict(torch.rand_like(x))):
    print(timed(work)[0] - timed(work)[0])
season = model.covar_module.kernels[0].base_kernel.kernels[1]
season.lengthscale = season.lengthscale / 2
print(max(0, timed(model.step)[0] - timed(model.step)[0]))
"""


def _states(model):
    return model.likelihood(model.forward(*model.train_inputs)).lazy_covariance_matrix.problem().states


def season_steps(device, size=SIZE):
    from benchmarks import peers

    yield "a step", "states", "engine", "ours", "peer", "its time", "speed-up", "likelihoods differ by"
    x, y = series(size, device)
    season, large = (MODELS[name](x, y) for name in (SEASON, FIFTY_FIVE))
    for name, model, peer_name, peer in (
        (SEASON, season, "celerite2", peers.celerite2_seasonal(PERIOD, x, y)),
        (FIFTY_FIVE, large, "our blocks", within(partial(taking, "blocks"), large.step)),
    ):
        ours, theirs = median_times(model.step, peer, rounds=3, repeats=1)
        times = duration(ours), peer_name, duration(theirs), ratio(theirs / ours)
        yield name, _states(model), model.method(), *times, f"{abs(model.step() / peer() - 1):.0e}"


def composite_predictions(device, size=SIZE):
    yield f"n = {size:,}", "states", "a step", "n means and variances, from scratch", "in steps"
    (x, y), new = series(size, device), torch.rand(size, 1).to(device)
    for name, build in MODELS.items():
        model = build(x, y)
        step, prediction = median_times(model.step, partial(model.predict, new), rounds=3, repeats=2)
        yield name, _states(model), duration(step), duration(prediction), f"{prediction / step:.1f}"


def _step_time(device, size, threads):
    torch.set_num_threads(threads)
    return median_times(MODELS[FIFTY_FIVE](*series(size, device)).step, rounds=1)[0]


def season_scaling(device, sizes=(MILLION // 10, MILLION)):
    yield f"{FIFTY_FIVE}, a step", "one thread", "two threads", "speed-up", "beside the first row", "peak memory"
    first = None
    for size in sizes:
        (one, _), (two, memory) = (in_new_process(_step_time, device, size, threads) for threads in (1, 2))
        first = first or two
        yield f"n = {size:,}", duration(one), duration(two), ratio(one / two), ratio(two / first), f"{memory:.1f} GB"


def season_startup(device, size=SIZE):
    yield "extra time, on the CPU", "cache", "first step", "first prediction", "first step with more harmonics"
    for name in (SEASON, FIFTY_FIVE):
        with tempfile.TemporaryDirectory() as cache:
            for state in ("empty", "filled"):
                command = [sys.executable, "-c", _FIRST_CALLS, str(list(MODELS).index(name)), str(size)]
                output = subprocess.check_output(command, env={**os.environ, "NUMBA_CACHE_DIR": cache})
                yield name, state, *(duration(float(seconds)) for seconds in output.split())
