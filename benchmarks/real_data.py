"""The paper's comparison on real series, with its sizes for the approximate kernels."""

import warnings

import gpytorch
import torch
from gpytorch.kernels import InducingPointKernel, RBFKernel, RFFKernel, ScaleKernel

from benchmarks.harness import Model, duration, matern, median_times, timed
from examples.common import co2_series, stock_series

#: Each fit starts from these lengthscales, as shares of the span, and the best likelihood wins.
STARTS = (0.1, 0.003)


def _model(x, y, kind, size, lengthscale):
    torch.manual_seed(0)
    if kind == "Matérn":
        return Model(x, y, matern(size), lengthscale=lengthscale)
    if kind == "features":
        return Model(x, y, ScaleKernel(RFFKernel(size, num_dims=1)), lengthscale=lengthscale)
    model = Model(x, y, ScaleKernel(RBFKernel()), lengthscale=lengthscale)
    model.covar_module = InducingPointKernel(model.covar_module, torch.linspace(0, 1, size).to(x), model.likelihood)
    return model


def _fit(x, y, kind, size):
    models = [_model(x, y, kind, size, lengthscale) for lengthscale in STARTS]
    for model in models:
        model.fit(50)
    return max(models, key=Model.step)


def real_data(device):
    yield "series", "kernel", "training", "2,000 means and variances", "held-out RMSE", "held-out log density"
    # Jitter in the inducing points' Cholesky factor.
    warnings.simplefilter("ignore", gpytorch.utils.warnings.NumericalWarning)
    for name, unit, load, inducing, features in [
        ("CO₂", "ppm", co2_series, 100, 30),
        ("stock", "dollars", stock_series, 200, 100),
    ]:
        times, values = (column.to(device) for column in load())
        x, y = (times - times[0]) / (times[-1] - times[0]), (values - values.mean()) / values.std()
        held_out = (torch.rand(len(x), generator=torch.Generator().manual_seed(0)) < 0.2).to(device)
        grid, label = torch.linspace(0, 1, 2000).to(device), f"{name}, n = {(~held_out).sum():,}"
        for kernel, kind, size in [
            ("**ours**, ν = 3/2", "Matérn", 1.5),
            ("**ours**, ν = 5/2", "Matérn", 2.5),
            (f"{inducing} inducing points", "inducing", inducing),
            (f"{features} random features", "features", features),
        ]:
            _model(x[~held_out], y[~held_out], kind, size, 0.1).fit(1)
            training, model = timed(lambda: _fit(x[~held_out], y[~held_out], kind, size))  # noqa: B023
            (prediction,) = median_times(lambda: model.predict(grid), rounds=2)  # noqa: B023
            mean, variance = model.predict(x[held_out])
            spread = (variance + model.likelihood.noise.detach()).sqrt()
            error = (mean - y[held_out]).square().mean().sqrt() * values.std()
            density = torch.distributions.Normal(mean, spread).log_prob(y[held_out]).mean() - values.std().log()
            yield label, kernel, duration(training), duration(prediction), f"{error:.3g} {unit}", f"{density:.2f}"
            label = ""
