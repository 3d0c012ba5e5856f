"""BoTorch. Each function yields a table: its header, then its rows."""

import gpytorch
import torch

from benchmarks.harness import LENGTHSCALE, NOISE, duration, in_new_process, matern, median_times, ratio, series, timed
from kp_gpytorch import full_grid

PATHS = 20_000


def _step(kernel, x, y):
    """Fit a stock model, and choose the next point."""
    from botorch import fit_gpytorch_mll
    from botorch.acquisition import LogExpectedImprovement
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf

    torch.manual_seed(0)
    model = SingleTaskGP(x, y.unsqueeze(-1), covar_module=kernel)
    fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
    return optimize_acqf(LogExpectedImprovement(model, y.max()), x.new_tensor([[0.0], [1.0]]), 1, 10, 512)


def _large_step(device):
    return timed(lambda: _step(matern(2.5), *series(10**5, device)))[0]


def _acquisition(size, q, device):
    from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement

    from kp_gpytorch.botorch import KPSingleTaskGP

    x, y = series(size, device)
    function = (LogExpectedImprovement if q == 1 else qLogExpectedImprovement)(
        KPSingleTaskGP(x, y.unsqueeze(-1)), y.max()
    )
    candidates = torch.rand(32, q, 1).to(device).requires_grad_()
    return lambda: torch.autograd.grad(function(candidates).sum(), candidates)


def botorch(device):
    yield "case", "ours", "comparison", "result"
    seconds, memory = in_new_process(_large_step, device)
    yield "stock `SingleTaskGP`, fit and `optimize_acqf`, n = 1e5", duration(seconds), "", f"{memory:.2f} GB"
    for name, q in (("LogEI", 1), ("qLogEI, q = 4", 4)):
        large, small = median_times(_acquisition(10**6, q, device), _acquisition(10**3, q, device), rounds=20)
        yield (
            f"`KPSingleTaskGP`, {name}, 32 candidates, n = 1e6",
            duration(large),
            f"{duration(small)} at n = 1e3",
            ratio(large / small),
        )
    for size in (20, 50, 200):
        x, y = series(size, device)
        ours, stock = median_times(
            lambda x=x, y=y: _step(matern(2.5), x, y),
            lambda x=x, y=y: _step(gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(2.5)), x, y),
        )
        yield (
            f"a whole step, n = {size}",
            duration(ours),
            f"{duration(stock)} with `MaternKernel`",
            ratio(ours / stock),
        )


@torch.no_grad()
def paths(device):
    from botorch.models import SingleTaskGP
    from botorch.sampling.pathwise import draw_matheron_paths

    import kp_gpytorch.botorch  # noqa: F401 (it installs the hook)

    yield "2,500 points, noise 0.01", "inside: typical", "worst", "outside: typical", "worst"
    line, grid = series(2500, device)[0], full_grid(*torch.rand(2, 50)).to(device)
    for name, x, nu in (("line", line, 0.5), ("line", line, 1.5), ("line", line, 2.5), ("grid", grid, 1.5)):
        kernel, likelihood = matern(nu), gpytorch.likelihoods.GaussianLikelihood()
        kernel.base_kernel.lengthscale, likelihood.noise = LENGTHSCALE, NOISE
        model = SingleTaskGP(x, torch.sin(6 * x).sum(-1, True), likelihood=likelihood, covar_module=kernel)
        new = torch.rand(400, x.shape[1]).to(device)
        new[200:, 0] += 1
        spread = draw_matheron_paths(model, torch.Size([PATHS]))(new).std(0)
        errors = (spread / model.posterior(new).variance[:, 0].sqrt() - 1).abs().view(2, 200)
        yield f"{name}, ν = {int(2 * nu)}/2", *(f"{size:.1%}" for own in errors for size in (own.median(), own.max()))
