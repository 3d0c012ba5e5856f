"""Many seasonal series in one batch, beside one series with as many points."""

import math

import gpytorch
import torch
from gpytorch.kernels import PeriodicKernel, ScaleKernel

from benchmarks.harness import NOISE, Model, duration, median_times, ratio, within
from kp_gpytorch import KPMaternKernel

SERIES, LENGTH = 300, 1000


def _seasonal(x, y):
    """A trend, a drifting yearly season and a short term, with each member's own parameters."""
    own = {"batch_shape": y.shape[:-1]}
    season = PeriodicKernel(**own).initialize(period_length=1.0)
    terms = KPMaternKernel(1.5, **own), KPMaternKernel(0.5, **own) * season, KPMaternKernel(0.5, **own)
    kernel = gpytorch.kernels.AdditiveKernel(*(ScaleKernel(term, **own) for term in terms))
    likelihood = gpytorch.likelihoods.GaussianLikelihood(**own).initialize(noise=NOISE)
    return Model(x, y, kernel, likelihood, lengthscale=1.0)


def _months(shape, device, is_even):
    """Times in years, a month apart or uneven, with a noisy yearly wave."""
    generator = torch.Generator().manual_seed(0)
    x = (torch.arange(shape[-1]) + torch.rand(shape, generator=generator) * (not is_even)) / 12
    y = torch.sin(2 * math.pi * x) + NOISE**0.5 * torch.randn(shape, generator=generator)
    return x.unsqueeze(-1).to(device), y.to(device)


def _padded(x, y):
    """Cut the members to between half and all of their length, and pad them again. Also return the rows left."""
    count, length = y.shape
    lengths = torch.linspace(length // 2, length, count, device=x.device).long().unsqueeze(-1)
    rows = torch.arange(length, device=x.device)
    return x.gather(1, rows.minimum(lengths - 1).unsqueeze(-1)), y.masked_fill(rows >= lengths, math.nan), lengths.sum()


def many_series(device, count=SERIES, length=LENGTH):
    yield f"a step on {count:,} series of {length:,} points", "engine", "the batch", "one series of as many", "ratio"
    for name, is_even, is_padded in (
        ("monthly", True, False),
        ("uneven times", False, False),
        ("monthly, of half to all that length", True, True),
    ):
        (x, y), rows = _months((count, length), device, is_even), count * length
        if is_padded:
            x, y, rows = _padded(x, y)
        batch, lone = _seasonal(x, y), _seasonal(*_months((int(rows),), device, is_even))
        step = within(lambda: gpytorch.settings.observation_nan_policy("fill"), batch.step) if is_padded else batch.step
        ours, alone = median_times(step, lone.step, rounds=3, repeats=2)
        yield name, batch.method(), duration(ours), duration(alone), ratio(ours / alone)
