"""Land surface temperatures under clouds, from Heaton et al. (JABES, 2019).

``heaton19sat.mat`` is published in github.com/flatironinstitute/gp-shootout, under data/Heaton19/. Give its path with
``python -m benchmarks satellite satellite_fit --satellite PATH``.
"""

import math
import os

import torch
from gpytorch.kernels import AdditiveKernel, LinearKernel

from benchmarks.harness import Model, duration, in_new_process, matern, median_times, ratio, timed

PATH_VARIABLE = "KP_SATELLITE"
#: MAE, RMSE and CRPS, from a transcription of the paper's Table 3.
PUBLISHED = {
    "SPDE": (1.10, 1.53, 0.83),
    "NNGP": (1.21, 1.64, 0.85),
    "LatticeKrig": (1.22, 1.68, 0.87),
    "MRA": (1.33, 1.85, 0.94),
    "FRK": (1.96, 2.44, 1.44),
}


def _pixels(device):
    """Training and test points, in hundreds of pixels from the centre, and temperatures less the training mean."""
    from scipy.io import loadmat

    data = loadmat(os.environ[PATH_VARIABLE])
    x, y, new, truth = (
        torch.tensor(data[name]).double().squeeze().to(device) for name in ("x", "meas", "xtrg", "truetrg")
    )
    both = torch.cat([each if each.shape[1] == 2 else each.T for each in (x, new)])
    # The file's coordinates differ by rounding within a row or a column.
    low, high = both.aminmax(dim=0)
    counts = torch.where(high - low == (high - low).max(), 500, 300)
    both = (((both - low) / (high - low) * (counts - 1)).round() - counts // 2) / 100
    return both[: len(y)], y - y.mean(), both[len(y) :], truth - y.mean()


def _step_and_variances(device):
    x, y, new, _ = _pixels(device)
    model, matrix = Model(x, y, matern(0.5)), torch.rand(2000, 2000, device=device)
    model.likelihood.noise = 0.1
    Model(x[:3000], y[:3000], matern(0.5)).step()
    products = [median_times(lambda: matrix @ matrix, rounds=1)[0]]
    step = timed(model.step)[0]
    products += median_times(lambda: matrix @ matrix, rounds=1)
    return step, timed(lambda: model.predict(new))[0], sum(products) / 2


def satellite(device):
    yield (
        "step",
        "42,740 means and variances",
        "a 2000 × 2000 product",
        "together, in products",
        "peak memory",
    )
    (step, prediction, product), memory = in_new_process(_step_and_variances, device)
    yield (
        duration(step),
        duration(prediction),
        duration(product),
        ratio((step + prediction) / product),
        f"{memory:.1f} GB",
    )


#: Each term's ν, and its lengthscale and outputscale at the start.
CANDIDATES = {
    "ν = 1/2": [(0.5, 0.04, 2.5)],
    "ν = 1/2 + ν = 1/2": [(0.5, 0.03, 1.5), (0.5, 0.6, 2.0)],
    "ν = 3/2 + ν = 1/2": [(1.5, 0.015, 0.7), (0.5, 0.2, 2.0)],
}


def _fitted(terms, x, y):
    """Fitted on the middle third of the rows, which has a third of the states, and then given all the pixels."""
    strip = x[:, 1].abs() < 0.5
    parts = [matern(nu, ard_num_dims=2) for nu, _, _ in terms]
    model = Model(x[strip], y[strip], AdditiveKernel(*parts, LinearKernel()))
    model.likelihood.noise = 0.03
    for part, (_, lengthscale, outputscale) in zip(parts, terms):
        part.base_kernel.lengthscale, part.outputscale = lengthscale, outputscale
    model.fit(25)
    model.set_train_data(x, y, strict=False)
    return model


def satellite_fit(device):
    yield "model", "training log-likelihood", "MAE", "RMSE", "CRPS", "95% coverage", "fit", "prediction"
    x, y, new, truth = _pixels(device)
    for name, terms in CANDIDATES.items():
        fitting, model = timed(lambda: _fitted(terms, x, y))  # noqa: B023
        prediction, (mean, variance) = timed(lambda: model.predict(new))  # noqa: B023
        with torch.no_grad():
            value = model.objective[0](model.train()(x), y)
        spread = (variance + model.likelihood.noise.detach()).sqrt()
        errors = (truth - mean) / spread
        crps = spread * (
            errors * torch.erf(errors / 2**0.5) + (2 / math.pi) ** 0.5 * (-errors.square() / 2).exp() - math.pi**-0.5
        )
        scores = (
            (truth - mean).abs().mean(),
            (truth - mean).square().mean().sqrt(),
            crps.mean(),
            (errors.abs() < 1.96).double().mean(),
        )
        yield (
            f"**ours**, {name}",
            f"{value:.4f}",
            *(f"{score:.2f}" for score in scores),
            duration(fitting),
            duration(prediction),
        )
    for name, scores in PUBLISHED.items():
        yield name, "", *(f"{score:.2f}" for score in scores), "", "", ""
