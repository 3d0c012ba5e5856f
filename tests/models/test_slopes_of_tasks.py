"""KPMaternKernelGrad inside MultitaskKernel, against the Kronecker product of GPyTorch's own matrices."""

import gpytorch
import pytest
import torch
from gpytorch import kernels

from kp_gpytorch import KPMaternKernelGrad
from tests.composites import OURS, Multitask, agree, having, prediction, training, twins, values_at
from tests.support import log_likelihood, routes_taken, structured_only, taking


def models_of(x, y, terms=1, noise_rank=0):
    def build(kit):
        tasks, slopes = (kit.T, KPMaternKernelGrad if kit is OURS else kernels.Matern52KernelGrad)
        parts = [tasks(having(slopes(), lengthscale=0.3 + term), y.shape[-1] // 2) for term in range(terms)]
        return Multitask(x, y, kernels.AdditiveKernel(*parts), noise_rank)

    return twins(build)


@pytest.mark.slow
@pytest.mark.parametrize("route", ["blocks", "dense"])
@pytest.mark.parametrize(("tasks", "terms", "noise_rank"), [(3, 2, 0), (2, 1, 1)])
def test_values_and_slopes_of_several_outputs(tasks, terms, noise_rank, route):
    x = ((torch.arange(25) + 0.5 * torch.rand(25)) / 25)[torch.randperm(25)]
    models = models_of(x, torch.randn(25, 2 * tasks), terms, noise_rank)
    with taking(route), routes_taken() as routes, gpytorch.settings.detach_test_caches(False):
        agree(models, training)
        agree(models, prediction(torch.linspace(-0.2, 1.2, 5)))
    assert routes == {route}


def test_missing_values_and_slopes():
    x, y = torch.linspace(0, 1, 25), torch.randn(25, 4)
    y[torch.rand(25, 4) < 0.3] = torch.nan
    models = models_of(x, y)
    with taking("blocks"), gpytorch.settings.observation_nan_policy("mask"):
        agree(models, training)
        agree(models, lambda model: values_at(torch.tensor([0.41]))(model)[:1])


def test_a_long_series_stays_linear():
    with structured_only(2000):
        assert log_likelihood(models_of(torch.rand(2000), torch.randn(2000, 4))[0]).isfinite()
