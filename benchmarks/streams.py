"""A level and a daily season on hourly points: updates beside statsmodels', and whole passes beside a training step."""

from itertools import count

import gpytorch
import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents

from benchmarks.harness import MILLION, duration, matern, median_times, ratio
from examples.common import season
from kp_gpytorch import KPExactGP, Stream, backtest, one_step_ahead

HOURS, NOISE, ORIGINS = 24, 0.09, 1000
#: One call is too short to time, so each timing covers this many.
CALLS = 100


def _readings(first, size):
    hours = np.arange(first, first + size, dtype=float)
    noise = NOISE**0.5 * np.random.default_rng(first).normal(size=size)
    return hours, np.sin(2 * np.pi * hours / HOURS) + np.sin(hours / 300) + noise


def _model(size, device, has_season=True):
    kernel = matern(0.5) + gpytorch.kernels.ScaleKernel(season(float(HOURS))) if has_season else matern(1.5)
    model = KPExactGP(*_readings(0, size), kernel).to(device)
    (kernel.kernels[0] if has_season else kernel).base_kernel.lengthscale = 200.0
    model.likelihood.noise = NOISE
    return model


def _training_step(model):
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return lambda: objective(model.train()(*model.train_inputs), model.train_targets).backward()


def _follower(stream, first):
    hours = count(first)

    def follow():
        for _ in range(CALLS):
            hour = next(hours)
            stream.update(hour, 0.5)
            stream.predict(hour + 1, noise=True)

    return follow


def stream_updates(device, size=10**5, longer=10 * MILLION):
    yield "an update and a forecast", "ours", "statsmodels", "times as fast"
    model = _model(size, device)
    old = Stream(model)
    for first in range(size, longer, size):
        old.update(*_readings(first, size))
    # Its dummy season has 23 states, and ours has about as many harmonics.
    peer = UnobservedComponents(_readings(0, size)[1], "llevel", seasonal=HOURS).filter([NOISE, 1e-3, 0.0])
    # A result that has been extended holds only its last point, as in a loop.
    peer = peer.extend([0.5])
    *ours, theirs = median_times(
        _follower(Stream(model), size),
        _follower(old, longer + size),
        lambda: peer.extend([0.5]).get_forecast(1).se_mean,
    )
    for points, seconds in zip((size, longer), ours):
        yield f"after {points:,} points", duration(seconds / CALLS), duration(theirs), ratio(theirs * CALLS / seconds)


def _passes(size, shorter, device, has_season):
    """Yield the name of each pass, its time, and that of a training step on as many points."""
    model, short = _model(size, device, has_season), _model(shorter, device, has_season)
    stream, (hours, values), turns = Stream(short), _readings(shorter, size), count()
    update, residuals, step = median_times(
        lambda: stream.update(hours + next(turns) * size, values),
        lambda: one_step_ahead(model),
        _training_step(model),
        rounds=3,
    )
    yield f"{size:,} rows in one `update`", update, step
    yield f"`one_step_ahead` at {size:,} points", residuals, step
    origins = np.linspace(0, shorter - HOURS - 1, ORIGINS).round()
    times = median_times(lambda: backtest(short, origins, HOURS), _training_step(short))
    yield f"{ORIGINS:,} origins and {HOURS} leads at {shorter:,} points", *times


def stream_passes(device, size=MILLION, shorter=10**5):
    yield "one pass", "kernel", "time", "in training steps"
    for name, has_season in (("a level and a season", True), ("Matérn-3/2", False)):
        for work, seconds, step in _passes(size, shorter, device, has_season):
            yield work, name, duration(seconds), ratio(seconds / step)
