"""Noisy grids and additive kernels, beside the best that stock GPyTorch offers for each."""

import warnings
from functools import partial

import gpytorch
import torch
from gpytorch.kernels import AdditiveKernel, GridInterpolationKernel, GridKernel, MaternKernel, ScaleKernel
from linear_operator.operators import MaskedLinearOperator

from benchmarks.harness import NOISE, Model, duration, in_new_process, matern, ratio, timed
from kp_gpytorch import full_grid, settings

NU = 1.5


def _data(case, size, device, keep_holes):
    """Missing cells are absent rows, or NaN targets with ``keep_holes``."""
    generator = torch.Generator().manual_seed(0)
    if case == "additive":
        x = torch.rand(size, 10, generator=generator)
    else:
        # GridKernel wants the first column to change fastest.
        x = full_grid(*(torch.linspace(0, 1, count) for count in size[::-1])).flip(1)
    y = torch.sin(6 * x).sum(-1) + NOISE**0.5 * torch.randn(len(x), generator=generator)
    if case == "holes":
        kept = torch.rand(len(x), generator=generator) > 0.2
        x, y = (x, y.where(kept, torch.nan)) if keep_holes else (x[kept], y[kept])
    return x.to(device), y.to(device), torch.rand(1000, x.shape[1], generator=generator).to(device)


def _means(model, new):
    return model.predict(new, False)[0]


@torch.no_grad()
def _kronecker_means(model, new):
    """GPyTorch's solve, then the test covariance axis by axis. `GridKernel`'s own is dense, and not a product."""
    kernel, (x,), y = model.covar_module, model.train_inputs, model.train_targets
    covariance = model.likelihood(model.train()(x)).lazy_covariance_matrix.evaluate_kernel()
    kept, weights = ~y.isnan(), torch.zeros_like(y)
    with gpytorch.settings.cg_tolerance(gpytorch.settings.eval_cg_tolerance.value()):
        weights[kept] = (covariance if kept.all() else MaskedLinearOperator(covariance, kept, kept)).solve(y[kept])
    first, second = (kernel.base_kernel(column, axis).to_dense() for column, axis in zip(new.T, kernel.grid))
    return (second @ weights.view(second.shape[1], -1) * first).sum(-1)


def _kernel(case, size, who):
    if who == "ours":
        return AdditiveKernel(*(matern(NU, active_dims=[j]) for j in range(10))) if case == "additive" else matern(NU)
    if who == "Kronecker":
        # With the scale outside, GPyTorch would lose its exact eigendecomposition and run CG.
        return GridKernel(ScaleKernel(MaternKernel(NU)), [torch.linspace(0, 1, count) for count in size])
    if who == "SKI" and case != "additive":
        return ScaleKernel(
            GridInterpolationKernel(MaternKernel(NU), [min(count, 256) for count in size], 2, [(-0.1, 1.1)] * 2)
        )
    if who == "SKI":
        return AdditiveKernel(
            *(
                ScaleKernel(GridInterpolationKernel(MaternKernel(NU), 256, 1, [(-0.1, 1.1)], active_dims=[j]))
                for j in range(10)
            )
        )
    terms = [MaternKernel(NU, active_dims=[j]) for j in range(10 if case == "additive" else 2)]
    return AdditiveKernel(*map(ScaleKernel, terms)) if case == "additive" else ScaleKernel(terms[0] * terms[1])


def _run(case, size, who, device):
    """A training step and the means at 1,000 points, after a warm-up on a small problem."""
    if who != "ours":
        warnings.simplefilter("ignore")
    # Ours must be large enough to load the same compiled loops.
    warm_up = {"additive": 9000}.get(case, (300, 120)) if who == "ours" else {"additive": 100}.get(case, (10, 10))
    is_masked = case == "holes" and who == "Kronecker"
    with (
        gpytorch.settings.max_cholesky_size(10**5 if who == "Cholesky" else 800),
        gpytorch.settings.use_toeplitz(who == "SKI"),
        gpytorch.settings.observation_nan_policy("mask" if is_masked else "ignore"),
    ):
        for each in (warm_up, size):
            x, y, new = _data(case, each, device, is_masked)
            model = Model(x, y, _kernel(case, each, who))
            step, value = timed(model.step)
            prediction, mean = timed(partial(_kronecker_means if who == "Kronecker" else _means, model, new))
    value *= len(y) / int(y.isfinite().sum())
    result = {"step": step, "prediction": prediction, "value": value, "mean": mean.tolist()}
    if who == "ours":
        operator = model.likelihood(model.forward(x)).lazy_covariance_matrix.evaluate_kernel()
        result |= {"method": operator.method, "iterations": operator.cg_iterations}
        result["standard error"] = operator.logdet_standard_error().item() / (2 * len(x))
        with settings.cg_tolerance(1e-9):
            result["reference"] = _means(model, new).tolist()
    return result


CASES = [
    ("1,000 × 1,000 grid", "grid", (1000, 1000), ["Kronecker"]),
    ("the same, 20% missing", "holes", (1000, 1000), ["Kronecker"]),
    ("100 × 100 grid, 20% missing", "holes", (100, 100), ["Kronecker", "SKI", "Cholesky"]),
    ("100,000 × 50 grid", "grid", (100_000, 50), []),
    ("4,000 × 50 grid", "grid", (4000, 50), ["Kronecker"]),
    ("additive, d = 10, n = 1e5", "additive", 10**5, ["SKI"]),
    ("additive, d = 10, n = 5,000", "additive", 5000, ["SKI", "Cholesky"]),
]


def noisy(device):
    yield (
        "case",
        "solver",
        "step",
        "1,000 means",
        "peak memory",
        "log-likelihood error",
        "error of the means",
        "our speed-up",
    )
    for name, case, size, peers in CASES:
        ours, memory = in_new_process(_run, case, size, "ours", device)
        results = {"ours": (ours, memory)} | {who: in_new_process(_run, case, size, who, device) for who in peers}
        exact = results.get("Cholesky", results["ours"])[0]
        reference = torch.tensor(exact.get("reference", exact["mean"]))
        for who, (result, memory) in results.items():
            label, value_error = who, f"{abs(result['value'] - exact['value']):.0e}"
            mean_error = f"{(torch.tensor(result['mean']) - reference).abs().max():.0e}"
            if result is exact:
                value_error = f"± {result['standard error']:.0e}" if result.get("method") == "cg" else "exact"
                mean_error = mean_error if result.get("method") == "cg" else "exact"
            if who == "ours":
                label = f"**ours**, `{result['method']}`" + (
                    f", {result['iterations']} iterations" if result["iterations"] else ""
                )
            speed_up = (
                ""
                if who == "ours"
                else ratio((result["step"] + result["prediction"]) / (ours["step"] + ours["prediction"]))
            )
            times = duration(result["step"]), duration(result["prediction"])
            yield name if who == "ours" else "", label, *times, f"{memory:.1f} GB", value_error, mean_error, speed_up


@torch.no_grad()
def cg_variances(device):
    yield "case", "100 variances", "error"
    x, y, new = _data("additive", 10**5, device, False)
    model = Model(x, y, _kernel("additive", len(x), "ours")).eval()
    _ = model(new[:16]).variance  # a warm-up, which also builds the preconditioner
    posterior = model(new[:100])
    seconds, variances = timed(lambda: posterior.variance)
    with settings.cg_tolerance(1e-11):
        error = (model(new[:8]).variance - variances[:8]).abs().max()
    yield "additive, d = 10, n = 1e5", duration(seconds), f"{error:.0e}"
