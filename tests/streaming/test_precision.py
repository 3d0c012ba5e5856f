"""Low noise, large prior variances and long runs, where dense Cholesky in float64 cannot judge."""

import math

import numpy as np
import pytest
import torch
from gpytorch import kernels

from kp_gpytorch import KPExactGP, PrecisionLossWarning, Stream, accelerate, one_step_ahead
from tests.composites import OURS, P, S, having
from tests.precise import matern, mp
from tests.streaming.reference import assert_moments
from tests.support import Model, make_likelihood


def precise_one_step_ahead(kernel, x, y, noise):
    """Cholesky's factorisation in 500 bits, for a kernel of two times and sorted rows."""
    times, lower, white, moments = [mp.mpf(each) for each in x.tolist()], [], [], []
    for time, target in zip(times, y.tolist()):
        row = []
        for other, own in zip(times, lower):
            row.append((kernel(time, other) - mp.fdot(row, own)) / own[-1])
        mean, variance = mp.fdot(row, white), kernel(time, time) + noise - mp.fdot(row, row)
        lower.append([*row, mp.sqrt(variance)])
        white.append((target - mean) / lower[-1][-1])
        moments.append((float(mean), float(variance)))
    return torch.tensor(moments).T


def oscillator(distance, quality):
    damping, angle = 1 / (2 * mp.mpf(quality)), 2 * mp.pi * abs(distance)
    root = mp.sqrt(1 - damping**2)
    return mp.exp(-damping * angle) * (mp.cos(root * angle) + damping / root * mp.sin(root * angle))


def periodic(distance):
    return mp.exp(-2 * mp.sin(mp.pi * distance) ** 2 / 4)


#: Each kernel with its formula. The wide ones begin in covariance form, and must change to a root.
CASES = {
    "sum": (lambda k: k.M(2.5, 1.0) + k.M(3.5, 2.0), lambda s, t: matern(2.5, s - t) + matern(3.5, (s - t) / 2)),
    "wide sum": (
        lambda k: k.M(4.5, 1.0) + k.M(3.5, 2.0) + k.M(2.5, 4.0),
        lambda s, t: matern(4.5, s - t) + matern(3.5, (s - t) / 2) + matern(2.5, (s - t) / 4),
    ),
    "product": (lambda k: k.M(2.5, 1.0) * k.M(3.5, 2.0), lambda s, t: matern(2.5, s - t) * matern(3.5, (s - t) / 2)),
    "oscillator": (lambda k: k.O(1.0, 30.0), lambda s, t: oscillator(s - t, 30)),
    "spline": (lambda k: k.W(1, -50.0), lambda s, t: (min(s, t) + 50) ** 2 * (3 * max(s, t) - min(s, t) + 100) / 6),
}


def model_of(kernel, x, y, noise):
    return accelerate(Model(x, y, kernel, make_likelihood(noise)))


@pytest.mark.sampled(10)
@pytest.mark.parametrize("noise", [1e-4, 1e-12, None])
@pytest.mark.parametrize("name", [*CASES])
def test_low_noise_keeps_its_digits(name, noise):
    (kernel, formula), x = CASES[name], 0.3 * (torch.arange(25) + 0.8 * torch.rand(25)) / 25
    x = x * (1 if noise else 8) * (0.01 if name == "oscillator" else 1)
    found = one_step_ahead(model_of(kernel(OURS), x, x.sin(), noise))
    assert_moments(found.mean, found.variance, precise_one_step_ahead(formula, x, x.sin(), noise or 0))


@pytest.mark.parametrize("noise", [1e-6, 1e-11])
def test_a_season_takes_more_harmonics_at_low_noise(noise):
    def formula(s, t):
        return periodic(s - t) * (1 + matern(2.5, (s - t) / 64) * s * t)

    x, linear = 3 * torch.rand(40).sort().values, having(kernels.LinearKernel(), variance=1.0)
    kernel, y = P(1.0, 4.0) + OURS.M(2.5, 64.0) * linear * P(1.0, 4.0), (2 * math.pi * x).sin()
    found = one_step_ahead(model_of(kernel, x, y, noise))
    assert_moments(found.mean, found.variance, precise_one_step_ahead(formula, x, y, noise))


def test_a_trend_on_uncentred_years_beside_a_drifting_season():
    def formula(s, t):
        return (s * t + 1) ** 2 + matern(1.5, s - t) * periodic(s - t)

    x, polynomial = 100 + 3 * torch.rand(30).sort().values, kernels.PolynomialKernel(2)
    polynomial.offset = 1.0
    found = one_step_ahead(model_of(polynomial + OURS.M(1.5, 1.0) * P(1.0, 4.0), x, x.sin(), 1e-3))
    assert_moments(found.mean, found.variance, precise_one_step_ahead(formula, x, x.sin(), 1e-3))


def test_a_season_keeps_its_phase_after_any_number_of_periods():
    def formula(s, t):
        return periodic((s - t) / mp.mpf(float(season.period_length.detach()))) + matern(0.5, s - t) / 100

    x, season = torch.cat([torch.arange(20) / 16, 2.0**44 + torch.arange(6) / 16]), P(0.7, 4.0)
    found = one_step_ahead(model_of(season + S(OURS.M(0.5, 1.0), 0.01), x, x.sin(), 1e-2))
    assert_moments(found.mean, found.variance, precise_one_step_ahead(formula, x, x.sin(), 1e-2))


@pytest.mark.parametrize("kernel", [lambda: OURS.R(0.3), lambda: P(1.0, 9.0) * P(0.7, 9.0)])
def test_an_expansion_warns_where_the_noise_is_too_low_for_it(kernel):
    x = torch.linspace(0, 1, 200)
    with pytest.warns(PrecisionLossWarning, match="expansion of a smooth kernel"):
        one_step_ahead(model_of(kernel(), x, x.sin(), 1e-7))


def test_a_repeat_with_no_noise_is_refused():
    x = torch.linspace(0, 1, 5)
    stream = Stream(model_of(OURS.M(1.5, 0.3) + OURS.M(2.5, 0.3), x, x.sin(), None))
    with pytest.raises(ValueError, match="singular"):
        stream.update(1.0, 0.3)
    assert stream.predict(1.0).mean[0] == pytest.approx(math.sin(1.0), rel=1e-12)


@pytest.mark.slow
def test_ten_million_updates_on_unix_seconds_agree_with_a_fresh_factorisation():
    def model_on(count):
        model = KPExactGP(x[:count], y[:count], S(OURS.M(0.5, 3e4)) + S(P(86400.0, 8.0)))
        model.likelihood.noise = 0.04
        return model

    generator = np.random.default_rng(0)
    x = 1.7e9 + np.cumsum(generator.integers(1, 120, 10**7 + 100)).astype(float)
    y = np.sin(2 * np.pi * (x % 86400) / 86400) + np.sin(x / 1e5) + 0.2 * generator.normal(size=len(x))
    stream = Stream(model_on(100))
    for row in range(100, 2100):
        stream.update(x[row], y[row])
    for rows in np.array_split(np.arange(2100, len(x)), 1000):
        stream.update(x[rows], y[rows])
    later = x[-1] + np.array([0.0, 60, 4e4, 3e6])
    found, fresh = stream.predict(later), model_on(len(x)).predict(torch.tensor(later))
    assert_moments(found.mean, found.variance, [fresh.mean, fresh.variance])
