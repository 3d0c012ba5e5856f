"""Slopes as predictions, and as data."""

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch.distributions import MultitaskMultivariateNormal

from kp_gpytorch import KPMaternKernelGrad, derivative_posterior
from tests.composites import (
    OURS,
    DenseGrad,
    Hadamard,
    Multitask,
    P,
    S,
    agree,
    having,
    pair,
    sample_covariance,
    training,
    twins,
    values_at,
)
from tests.support import Model, assert_close, cholesky, design, make_likelihood, structured_only, targets

TIME = {"active_dims": [1]}


def by_differences(dense, x, dim, *others):
    """Richardson's extrapolation of the dense posterior's central differences."""
    shifts, weights = torch.tensor([-2, -1, 1, 2]) * 2e-4, torch.tensor([1, -8, 8, -1]) / (12 * 2e-4)
    moved = torch.cat([x + shift * torch.eye(x.shape[1])[dim] for shift in shifts])
    with cholesky(), torch.no_grad():
        posterior = dense.eval()(moved, *(each.repeat(4, 1) for each in others))
    stencil = torch.kron(weights.unsqueeze(0), torch.eye(posterior.loc.numel() // 4))
    return stencil @ posterior.loc, stencil @ posterior.covariance_matrix @ stencil.T


def check(models, new, dim, *others):
    with structured_only(900, 450):
        slope = derivative_posterior(models[0].eval(), (new, *others))
        results = slope.loc, slope.variance.flatten()
    mean, covariance = by_differences(models[1], new, dim, *others)
    assert_close(results[0], mean, 1e-6)
    # Differences of covariances lose eight digits.
    assert_close(results[1], covariance.diagonal(), 1e-6, scale=max(1, covariance.max()))
    assert_close(slope.covariance_matrix, covariance, 1e-6, scale=max(1, covariance.max()))
    with gpytorch.settings.max_cholesky_size(0), torch.no_grad():
        assert_close(sample_covariance(derivative_posterior(models[0], (new, *others))), slope.covariance_matrix, 1e-6)


@pytest.mark.sampled(1)
@pytest.mark.parametrize(
    "tree",
    [
        lambda k: S(k.M(3.5, 0.3, **TIME)),
        lambda k: S(k.M(3.5, 0.5, **TIME) * P(0.9, 2.0, **TIME)) + k.L() + k.M(3.5, 0.4, **TIME) * k.L(active_dims=[0]),
        lambda k: k.M(3.5, 0.3, **TIME) * kernels.MaternKernel(2.5, active_dims=[0]),
    ],
    ids=["lone", "composite", "stations"],
)
def test_the_posterior_of_the_derivative(tree):
    x = torch.stack([torch.randint(4, (900,)) / 2, design("tied", 900)], -1)
    y = targets(x)
    models = twins(lambda k: Model(x, y, tree(k), make_likelihood(0.02), gpytorch.means.LinearMean(2)))
    check(models, torch.cat([x[:3], torch.stack([x[:6, 0], 1.4 * torch.rand(6) - 0.2], -1)]), 1)


def test_the_derivative_of_tasks():
    x, tasks, new = torch.rand(900, 1), torch.randint(2, (900, 1)), torch.rand(5, 1)
    y = targets(x)
    check(twins(lambda k: Hadamard(x, tasks, y, k.M(3.5, 0.3), k.I(2))), new, 0, tasks[:5])
    check(twins(lambda k: Multitask(x[:300], y.view(300, 3), kernels.MultitaskKernel(k.M(3.5, 0.3), 3), 1)), new, 0)


@pytest.mark.parametrize("kernel", [lambda: OURS.M(1.5, 0.2), lambda: OURS.O(0.4, 3.0)])
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_the_roughest_slopes_through_a_warp(kernel, mode):
    x, new = torch.rand(200, 1), torch.cat([torch.rand(5, 1), torch.full((1, 1), 9.0)])
    model = Model(x, targets(x), kernel(), make_likelihood(0.02), features=torch.nn.Softplus()).eval()
    with mode():
        slope = derivative_posterior(model, new)
        mean, variance = slope.mean, slope.variance
    assert_close(mean, torch.autograd.functional.jacobian(lambda x: model(x).mean.sum(), new)[:, 0], 1e-8)
    rate = 3**0.5 / 0.2 if model.covar_module.has_lengthscale else 2 * torch.pi / 0.4
    assert variance[-1].item() == pytest.approx((rate * new[-1].sigmoid().item()) ** 2, rel=1e-6)


def test_a_term_with_no_derivative_is_named():
    x = torch.rand(30, 2)
    model = pair(lambda k: k.M(2.5, 0.3, active_dims=[0]) + S(k.M(0.5, 0.1, **TIME)), x, targets(x))[0].eval()
    with pytest.raises(ValueError, match=r"Term 1 .*KPMaternKernel\(nu=0.5\) on column 1"):
        derivative_posterior(model, x[:3], dim=1)
    with pytest.raises(ValueError, match="Give dim"):
        derivative_posterior(model, x[:3])
    assert derivative_posterior(model, x[:3], dim=0).variance.min() > 0


class WithSlopes(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(num_tasks=2))
        self.mean_module, self.covar_module = gpytorch.means.ConstantMeanGrad(), S(having(kernel, lengthscale=0.3))
        self.likelihood.task_noises, self.likelihood.noise = torch.tensor([0.01, 0.2]), 0.01

    def forward(self, x):
        return MultitaskMultivariateNormal(self.mean_module(x), self.covar_module(x))


def slopes_data(size):
    x = design("tied", size).unsqueeze(-1)
    return x, torch.cat([torch.sin(5 * x), 5 * torch.cos(5 * x)], -1) + 0.1 * torch.randn(size, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("nu", "reference"),
    [(2.5, lambda: DenseGrad(2.5)), (1.5, lambda: DenseGrad(1.5)), (2.5, kernels.Matern52KernelGrad)],
)
def test_slopes_as_data(nu, reference):
    x, y = slopes_data(600)
    models, new = [WithSlopes(x, y, kernel) for kernel in (KPMaternKernelGrad(nu), reference())], torch.rand(500, 1)
    with structured_only(1000):
        training(models[0])
        assert models[0].eval()(new).rsample().shape == models[0](new).variance.shape == (500, 2)
    agree(models, training, 1e-6)
    agree(models, values_at(torch.cat([new[:6], x[:2]])), 1e-6)
    assert_close(
        models[0].covar_module(new[:5], diag=True), models[1].covar_module(new[:5]).to_dense().diagonal(), 1e-6
    )


def test_missing_values_and_slopes():
    (x, y), new = slopes_data(500), torch.rand(5, 1)
    y = y.where(torch.rand(500, 2) > 0.4, torch.nan)
    models, kept = [WithSlopes(x, y, kernel) for kernel in (KPMaternKernelGrad(), DenseGrad())], ~y.flatten().isnan()
    with gpytorch.settings.observation_nan_policy("mask"):
        agree(models, training)
        mean, _, covariance = values_at(new)(models[0])
    train = models[1].likelihood(models[1].forward(x)).covariance_matrix[kept][:, kept]
    cross = models[1].covar_module(new, x).to_dense()[:, kept]
    assert_close(mean.flatten(), cross @ torch.linalg.solve(train, y.flatten()[kept]), 1e-8)
    assert_close(covariance, models[1].covar_module(new).to_dense() - cross @ torch.linalg.solve(train, cross.T), 1e-8)


def test_the_kernel_for_slopes_names_what_it_cannot_take():
    with pytest.raises(ValueError, match="has no slope"):
        KPMaternKernelGrad(nu=0.5)
    with pytest.raises(ValueError, match="one input column"):
        KPMaternKernelGrad()(torch.rand(4, 2))
