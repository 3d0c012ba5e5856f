"""Combinations with other kernels and models keep stock answers."""

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import LinearKernel, MaternKernel, PeriodicKernel, RBFKernel, ScaleKernel

from kp_gpytorch import KPMaternKernel
from tests.support import (
    Model,
    assert_close,
    assert_same_posterior,
    assert_same_training,
    design,
    make_likelihood,
    targets,
)

COMBINATIONS = {
    "plus RBF": lambda kind: kind() + RBFKernel(),
    "RBF plus scaled": lambda kind: RBFKernel() + ScaleKernel(kind()),
    "plus linear": lambda kind: kind() + LinearKernel(),
    "times periodic": lambda kind: ScaleKernel(kind() * PeriodicKernel()),
    "periodic times": lambda kind: PeriodicKernel() * kind(),
    "times itself": lambda kind: kind(nu=0.5) * kind(),
    "stock sum of scaled": lambda kind: ScaleKernel(kind(nu=1.5)) + ScaleKernel(kind()),
    "stock product of scaled": lambda kind: ScaleKernel(kind(nu=1.5)) * ScaleKernel(kind()),
}


@pytest.mark.parametrize("name", COMBINATIONS)
def test_sums_and_products(name):
    x = torch.linspace(0, 30, 40)[torch.randperm(40)]
    y = targets(x)
    fast, dense = (
        Model(x, y, COMBINATIONS[name](kind), make_likelihood(0.05)) for kind in (KPMaternKernel, MaternKernel)
    )
    assert_same_training(fast, dense, 1e-8)
    assert_same_posterior(fast, dense, 30 * torch.rand(6), 1e-7)


class Multitask(gpytorch.models.ExactGP):
    def __init__(self, x, y, kind):
        super().__init__(x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(2))
        torch.manual_seed(1)
        self.covar_module = gpytorch.kernels.MultitaskKernel(kind(), 2)

    def forward(self, x):
        return MultitaskMultivariateNormal(x.new_zeros(len(x), 2), self.covar_module(x))


def test_multitask():
    x, y = torch.linspace(0, 9, 25), torch.randn(25, 2)
    fast, dense = Multitask(x, y, KPMaternKernel), Multitask(x, y, MaternKernel)
    assert_same_training(fast, dense)
    assert_same_posterior(fast, dense, torch.rand(4))


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, kind):
        distribution = gpytorch.variational.CholeskyVariationalDistribution(8)
        super().__init__(gpytorch.variational.VariationalStrategy(self, torch.linspace(0, 1, 8), distribution))
        self.covar_module = ScaleKernel(kind())

    def forward(self, x):
        return MultivariateNormal(x.new_zeros(len(x)), self.covar_module(x))


def test_variational():
    x, results = design("random", 50), []
    y = targets(x)
    for kind in (KPMaternKernel, MaternKernel):
        torch.manual_seed(1)
        model = Variational(kind)
        model(x)
        model.variational_strategy._variational_distribution.variational_mean.data.normal_()
        value = gpytorch.mlls.VariationalELBO(make_likelihood(0.1), model, 50)(model(x), y)
        results.append(
            torch.cat(
                [value.view(1), *(part.flatten() for part in torch.autograd.grad(value, list(model.parameters())))]
            )
        )
    assert_close(*results, 1e-7)
