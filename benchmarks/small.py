"""Small problems of each kind, beside the same code with GPyTorch's `MaternKernel`."""

from functools import partial

import torch
from gpytorch.kernels import (
    AdditiveKernel,
    IndexKernel,
    LinearKernel,
    MaternKernel,
    PeriodicKernel,
    RBFKernel,
    ScaleKernel,
)
from gpytorch.settings import max_cholesky_size

from benchmarks.composites import PERIOD
from benchmarks.harness import Model, duration, median_times, ratio, series, within
from kp_gpytorch import KPMaternKernel, full_grid

NU, TASKS, STATIONS, ADDITIVE_TERMS = 2.5, 3, 6, 4
#: Each size, and the sides of its grid.
SIZES = {30: (6, 5), 200: (20, 10), 1000: (40, 25)}

#: Each model's kernel, from the class of its Matérn factors.
KERNELS = {
    "lone": lambda kind: ScaleKernel(kind(NU)),
    "trend": lambda kind: ScaleKernel(kind(NU)) + LinearKernel(),
    "season": lambda kind: ScaleKernel(kind(NU) * PeriodicKernel()),
    "tasks": lambda kind: kind(NU, active_dims=[0]) * IndexKernel(TASKS, active_dims=[1]),
    "stations": lambda kind: ScaleKernel(kind(NU, active_dims=[0]) * RBFKernel(active_dims=[1, 2])),
    "additive": lambda kind: AdditiveKernel(*(ScaleKernel(kind(NU, active_dims=[j])) for j in range(ADDITIVE_TERMS))),
    "grid": lambda kind: ScaleKernel(kind(NU)),
}


def _inputs(name, times):
    rows = torch.arange(len(times))
    if name == "tasks":
        return torch.column_stack([times, rows % TASKS])
    if name == "stations":
        return torch.column_stack([times, torch.rand(STATIONS, 2)[rows % STATIONS]])
    if name == "additive":
        return torch.column_stack([times, torch.rand(len(times), ADDITIVE_TERMS - 1)])
    if name == "grid":
        return full_grid(*(torch.linspace(0, 1, side) for side in SIZES[len(times)]))
    return times


def _model(name, kind, size, device):
    torch.manual_seed(0)
    times, y = series(size, "cpu")
    model = Model(_inputs(name, times).to(device), y.to(device), KERNELS[name](kind))
    for module in model.modules():
        if isinstance(module, PeriodicKernel):
            module.lengthscale, module.period_length = 1.0, PERIOD
    return model


def small(device):
    yield "model", "n", "route", "ours", "stock Cholesky", "ours takes", "stock CG", "ours takes"
    for name in KERNELS:
        for size in SIZES:
            model, stock = (_model(name, kind, size, device) for kind in (KPMaternKernel, MaternKernel))
            steps = [model.step, within(partial(max_cholesky_size, size), stock.step)]
            # Left to itself, GPyTorch gives up Cholesky at this size.
            runs_cg = size > max_cholesky_size.value()
            ours, *theirs = (
                median_times(*steps, stock.step, rounds=3) if runs_cg else median_times(*steps, rounds=15, repeats=5)
            )
            cells = [cell for seconds in theirs for cell in (duration(seconds), ratio(ours / seconds))]
            yield name, f"{size:,}", model.method(), duration(ours), *cells, *(() if runs_cg else ("", ""))
