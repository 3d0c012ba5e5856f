"""The distribution of a new observation, against SciPy's adaptive quadrature."""

import numpy as np
import pytest
import torch
from gpytorch.likelihoods import BernoulliLikelihood, StudentTLikelihood
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import integrate, special, stats

from kp_gpytorch import NegativeBinomialLikelihood, PoissonLikelihood
from kp_gpytorch.models.observations import observation_rule
from kp_gpytorch.models.quantiles import count_quantile, student_quantile

SHARES = st.sampled_from([1e-4, 0.025, 0.3, 0.5, 0.9, 0.975, 0.9999])
LADDER = np.array([-30, -8, -3, -1, 0, 1, 3, 8, 30])


def averaged(function, mean, deviation, step=0.0, width=1.0):
    """The mean of a function of a normal variable. The function may change quickly within ``width`` of ``step``."""
    points = np.unique(np.clip((step + width * LADDER - mean) / deviation, -9, 9))

    def integrand(z):
        return function(mean + deviation * z) * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    return integrate.quad(integrand, -10, 10, points=points, limit=300, epsabs=1e-10, epsrel=1e-10)[0]


def count_cdf(count, mean, deviation, dispersion):
    def given_rate(f):
        if not dispersion:
            return special.pdtr(count, np.exp(f))
        return special.betainc(1 / dispersion, count + 1, special.expit(-f - np.log(dispersion)))

    width = np.sqrt(1 / (count + 1) + dispersion) if count >= 0 else 0
    return averaged(given_rate, mean, deviation, np.log(count + 1), width) if width else 0.0


@given(SHARES, st.floats(-6, 14), st.floats(-4, 0.7), st.sampled_from([0.0, 1e-4, 0.1, 1.0, 30.0]))
@example(0.975, 21.0, -5.0, 0.0)
@example(0.3, 21.0, -1.0, 0.0)
@example(0.9, -5.0, 1.0, 0.0)
@example(0.9999, 3.0, 0.5, 30.0)
@example(0.025, 12.0, -3.0, 1e-4)
def test_a_counts_quantile_is_the_least_that_reaches_the_share(share, mean, log_deviation, dispersion):
    deviation = 10**log_deviation
    count = count_quantile(share, mean, deviation**2, dispersion).item()
    assert count == int(count) >= 0
    below, at = (count_cdf(each, mean, deviation, dispersion) for each in (count - 1, count))
    assert below - 1e-8 < share <= at + 1e-8


def test_a_known_rate_gives_the_plain_quantiles():
    shares, rates = np.array([1e-9, 0.05, 0.6, 1 - 1e-9])[:, None], np.geomspace(1e-3, 1e6, 300)
    assert np.array_equal(count_quantile(shares, np.log(rates), 0.0, 0.0), stats.poisson.ppf(shares, rates))
    expected = stats.nbinom.ppf(shares[:3], 2, 2 / (2 + rates))
    assert np.array_equal(count_quantile(shares[:3], np.log(rates), 0.0, 0.5), expected)


@given(SHARES, st.floats(-4, 4), st.sampled_from([1.0, 2.01, 7.0, 1e9]), st.sampled_from([1e-9, 1.0, 1e9]))
def test_a_student_quantile_has_its_share(share, log_ratio, freedom, unit):
    deviation = 10**log_ratio
    found = student_quantile(share, 3 * unit, (unit * deviation) ** 2, unit**2, freedom).item() / unit
    assert averaged(lambda f: special.stdtr(freedom, found - f), 3, deviation, found) == pytest.approx(share, abs=1e-7)


@pytest.mark.parametrize(
    "kind", [PoissonLikelihood, NegativeBinomialLikelihood, BernoulliLikelihood, StudentTLikelihood]
)
@torch.no_grad()
def test_the_moments_are_those_of_the_likelihoods_own_distribution(kind):
    likelihood = kind()
    forecast = observation_rule(likelihood)(torch.tensor([0.7]), torch.tensor([0.64]))
    mean = averaged(lambda f: likelihood(torch.tensor([f])).mean.item(), 0.7, 0.8)

    def spread(f):
        given_f = likelihood(torch.tensor([f]))
        return (given_f.variance + (given_f.mean - mean) ** 2).item()

    assert (forecast.mean.item(), forecast.variance.item()) == pytest.approx((mean, averaged(spread, 0.7, 0.8)), 1e-8)
    if kind is BernoulliLikelihood:
        assert forecast.quantile([0.99 * (1 - mean), 1.01 * (1 - mean)]).tolist() == [[0.0], [1.0]]
