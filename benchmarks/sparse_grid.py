"""The paper's sparse-grid experiment: the MLE-predictor of the Griewank function on (-2, 2)^d."""

import warnings

import gpytorch
import torch

from benchmarks import plots
from benchmarks.combination import Combination
from benchmarks.harness import Model, duration, in_new_process, matern, median_times, ratio, timed
from kp_gpytorch import NoiselessLikelihood, PrecisionLossWarning, sparse_grid


def _griewank(x):
    waves = torch.ones_like(x[:, 0])
    for index, column in enumerate(x.T, 1):
        waves *= torch.cos(column / index**0.5)
    return torch.linalg.vector_norm(x, dim=-1).square() / 4000 - waves + 1


def _run(dim, level, nu, device):
    warnings.simplefilter("ignore", PrecisionLossWarning)
    x = sparse_grid(dim, level, bounds=(-2, 2)).to(device)
    y, new = _griewank(x), (4 * torch.rand(1000, dim, generator=torch.Generator().manual_seed(0)) - 2).to(device)
    logarithmic = gpytorch.constraints.Positive(transform=torch.exp, inv_transform=torch.log)
    kernel = gpytorch.kernels.ScaleKernel(
        matern(nu, lengthscale_constraint=logarithmic).base_kernel, outputscale_constraint=logarithmic
    )
    model = Model(x, y, kernel, NoiselessLikelihood(), lengthscale=2.0)
    (first, value), result = timed(model.step), {"n": len(x)}
    if len(x) < 2 * 10**6:
        baseline = Combination(x, level, nu)
        baseline.kernel.lengthscale = 2.0
        assert abs(baseline.step(y, True) / value - 1) < 1e-5
        assert (baseline.predict(y, new[:9], True) - model.predict(new[:9], False)[0]).abs().max() < 1e-5
        ours, batched = median_times(model.step, lambda: baseline.step(y, True), rounds=2, repeats=1)
        result["costs"] = {
            "ours": (ours, timed(lambda: model.predict(new, False))[0]),
            "baseline": (timed(lambda: baseline.step(y, False))[0], timed(lambda: baseline.predict(y, new, False))[0]),
            "batched baseline": (batched, timed(lambda: baseline.predict(y, new, True))[0]),
        }
    fitting, result["evaluations"] = timed(lambda: model.fit(30))
    predicting, (mean, _) = timed(lambda: model.predict(new, False))
    return result | {"total": first + fitting + predicting, "error": (mean - _griewank(new)).square().mean().item()}


def sparse_grids(device):
    header = "ν", "d", "level", "n", "fit and predict", "steps", "MSE", "peak memory", "one step", "prediction"
    yield *header, "speed-up on the baseline", "on the batched baseline"
    cases = [(1.5, dim, level) for dim in (10, 20) for level in range(3, 8)] + [(2.5, 10, 7), (2.5, 20, 6)]
    times, errors = {}, {}
    for nu, dim, level in sorted(cases, key=lambda case: case[1]):
        result, memory = in_new_process(_run, dim, level, nu, device)
        name, comparison = f"{int(2 * nu)}/2", ["", "", "not run", ""]
        if "costs" in result:
            totals = {
                label: result["evaluations"] * step + prediction
                for label, (step, prediction) in result["costs"].items()
            }
            comparison = [
                *map(duration, result["costs"]["ours"]),
                *(ratio(total / totals["ours"]) for total in list(totals.values())[1:]),
            ]
            for label, total in totals.items() if nu == 1.5 else ():
                times.setdefault(f"{label}, d = {dim}", []).append((result["n"], total))
        errors.setdefault(f"d = {dim}, ν = {name}", []).append((result["n"], result["error"]))
        fit = duration(result["total"]), result["evaluations"], f"{result['error']:.0e}", f"{memory:.1f} GB"
        yield name, dim, level, f"{result['n']:,}", *fit, *comparison
    plots.log_log("sparse_grid", ("points", "mean squared error", errors), ("points", "seconds", times))
