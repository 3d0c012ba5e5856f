"""The paper's full-grid experiment: sin(12πx₁) + sin(12πx₂), lengthscale 1, 1,000 random test points."""

import gc
import math
import warnings

import gpytorch
import torch
from linear_operator.operators import KroneckerProductLinearOperator

from benchmarks import plots
from benchmarks.harness import Model, duration, in_new_process, median_times, ratio
from kp_gpytorch import KPMaternKernel, NoiselessLikelihood, full_grid


def _waves(x):
    return torch.sin(12 * math.pi * x[:, 0]) + torch.sin(12 * math.pi * x[:, 1])


def _problem(level, device):
    axis = torch.arange(1, 2**level, device=device) / 2**level
    x, new = full_grid(axis, axis), 0.01 + 0.98 * torch.rand(1000, 2, generator=torch.Generator().manual_seed(0))
    return axis, x, _waves(x), new.to(device)


def _measure(predict, new, level):
    # A GPyTorch module refers to itself, so only the garbage collector frees the last model.
    (seconds,) = median_times(predict, rounds=1 if level > 11 else 5, tidy=gc.collect if level > 10 else None)
    return seconds, (predict() - _waves(new)).square().mean().item()


def _ours(nu, level, device):
    """From the (n, 2) inputs and a new model, so the time includes finding the grid."""
    _, x, y, new = _problem(level, device)
    return _measure(
        lambda: Model(x, y, KPMaternKernel(nu), NoiselessLikelihood(), 1.0).predict(new, False)[0], new, level
    )


def _kronecker(nu, level, device):
    """GPyTorch's Kronecker solve by Cholesky, given the axes."""
    axis, _, y, new = _problem(level, device)
    kernel = gpytorch.kernels.MaternKernel(nu).to(device)
    kernel.lengthscale = 1.0

    @torch.no_grad()
    def predict():
        with gpytorch.settings.max_cholesky_size(len(y)), warnings.catch_warnings(action="ignore"):
            factor = kernel(axis).evaluate_kernel()
            weights = KroneckerProductLinearOperator(factor, factor)._solve(y.unsqueeze(-1)).view(len(axis), -1)
        return (kernel(new[:, 0], axis).to_dense() @ weights * kernel(new[:, 1], axis).to_dense()).sum(-1)

    return _measure(predict, new, level)


def full_grids(device):
    yield "ν", "level", "n", "time", "MSE", "peak memory", "GPyTorch's time", "its MSE", "speed-up"
    times, errors = {}, {}
    for nu in (1.5, 2.5):
        name = f"{int(2 * nu)}/2"
        for level in range(5, 14):
            size = (2**level - 1) ** 2
            ours, memory = in_new_process(_ours, nu, level, device) if level > 10 else (_ours(nu, level, device), None)
            results = {"ours": ours} | ({"GPyTorch": _kronecker(nu, level, device)} if level < 13 else {})
            for label, (seconds, error) in results.items():
                times.setdefault(f"{label}, ν = {name}", []).append((size, seconds))
                errors.setdefault(f"{label}, ν = {name}", []).append((size, error))
            theirs = results.get("GPyTorch")
            peer = (
                (duration(theirs[0]), f"{theirs[1]:.0e}", ratio(theirs[0] / ours[0])) if theirs else ("not run", "", "")
            )
            yield (
                name,
                level,
                f"{size:,}",
                duration(ours[0]),
                f"{ours[1]:.0e}",
                f"{memory:.1f} GB" if memory else "",
                *peer,
            )
    plots.log_log("full_grid", ("points", "mean squared error", errors), ("points", "seconds", times))
