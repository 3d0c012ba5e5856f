"""The states of any term are counted without making its features."""

import tracemalloc

import mpmath
import pytest
import torch
from gpytorch import kernels

from kp_gpytorch.covariance.components import SplitTerm
from kp_gpytorch.covariance.features import HARMONIC_TAIL, Periodic
from tests.composites import OURS, P, S, agree, pair, training
from tests.support import structured_only, targets


def covariance_of(kernel, width=1):
    return kernel(torch.rand(3, width)).covariance()


@pytest.mark.parametrize("lengthscale", [1e6, 30.0, 1.0, 0.1, 0.0101, 0.0099, 1e-3, 1e-4])
def test_a_season_keeps_enough_harmonics_and_few_more(lengthscale):
    count = (Periodic((0,), range(2)).rank(torch.tensor([[1.0, lengthscale]])) + 1) // 2
    with mpmath.workdps(30):
        z = 1 / mpmath.mpf(lengthscale)
        # The Bessel functions' recurrence, which is stable downwards.
        top = 2 * count + 10
        weights = [2 * mpmath.besseli(k, z, maxterms=10**6) * mpmath.exp(-z) for k in (top + 1, top)]
        for k in range(top, 1, -1):
            weights.append(weights[-2] + 2 * k / z * weights[-1])
        weights.reverse()
        assert sum(weights[count - 1 :]) < HARMONIC_TAIL < sum(weights[max(0, count - 6) :])


@pytest.mark.parametrize(
    "product",
    [
        lambda: P(0.3, 3e-7) * P(0.7, 1.0),
        lambda: P(0.3, 1e-40) * P(0.7, 1e-40),
        lambda: P(0.3, 1e-4) * P(0.7, 1e-4),
        lambda: P(0.3, 1e-4) * P(0.7, 1e-4) * P(0.2, 1e-4),
        lambda: P(0.3) * P(0.7) * kernels.PolynomialKernel(30),
    ],
)
def test_counting_takes_little_memory(product):
    covariance = covariance_of(OURS.M(1.5, 0.2, active_dims=[0]) * product(), width=1)
    split = SplitTerm.of(covariance.terms[0], 0)
    with structured_only(8, 1):
        split.rank(covariance)
    tracemalloc.start()
    rank = split.rank(covariance)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rank > 2048
    assert peak < 500_000


def test_a_sharp_season_times_another_equals_dense():
    x = torch.rand(300)
    agree(pair(lambda k: S(k.M(1.5, 0.2)) + P(0.3, 3e-7) * P(0.7), x, targets(x)), training)


@pytest.mark.parametrize("lengthscales", [(1.0, 0.3), (5.0, 20.0, 3.0), (torch.tensor([9.0, 0.5]).view(2, 1, 1), 2.0)])
def test_the_features_that_are_kept_give_the_product(lengthscales):
    seasons = [P(0.2 + 0.17 * k, own, batch_shape=torch.as_tensor(own).shape[:1]) for k, own in enumerate(lengthscales)]
    others, x = kernels.ProductKernel(seasons[0], kernels.CosineKernel(), *seasons[1:]), torch.rand(30, 1)
    covariance = covariance_of(OURS.M(0.5, 1.0) * others)
    split = SplitTerm.of(covariance.terms[0], 0)
    features = split.component(covariance, 0, x[:1]).features(x)
    assert features.shape[-1] == split.rank(covariance)
    assert (
        features.shape[-1] < torch.tensor([each.rank(covariance.parameters_of(each)) for each in split.finite]).prod()
    )
    assert (features @ features.mT - others(x).to_dense()).abs().max() < 1e-11
