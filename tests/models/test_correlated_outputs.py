"""Noise that is correlated between a value and its slope, and the covariance of each point's outputs."""

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import DiagLinearOperator

from kp_gpytorch import KPMaternKernelGrad
from tests.composites import OURS, DenseGrad, Multitask, S, agree, gradients, having, prediction, training, twins
from tests.support import structured_only, targets


def slopes(k):
    return S(having((KPMaternKernelGrad if k is OURS else DenseGrad)(2.5), lengthscale=0.3))


def tasks(k):
    return k.T(k.M(1.5, 0.2), 2)


def models_of(tree, size, kind=Multitask):
    x = torch.rand(size, 1)
    y = torch.stack([targets(x), targets(-x)], -1)
    return twins(lambda k: kind(x, y, tree(k), noise_rank=1))


class Rescaled(Multitask):
    def forward(self, x):
        scale = DiagLinearOperator((1 + x * torch.tensor([0.5, -0.7])).flatten(-2))
        return MultitaskMultivariateNormal(self.mean_module(x), scale @ self.covar_module(x) @ scale)


@pytest.mark.sampled(1)
@pytest.mark.parametrize(("size", "kind"), [(30, Multitask), (30, Rescaled), (450, Multitask)])
def test_slopes_with_correlated_noise_equal_dense(size, kind):
    models, new, observed = models_of(slopes, size, kind), torch.rand(40, 1), torch.randn(40, 2)

    def held_out(model):
        marginal = model.likelihood(model.train().eval()(new))
        density = marginal.log_prob(observed)
        return marginal.covariance_matrix, density, gradients(density, model)

    agree(models, training, 1e-7)
    with gpytorch.settings.detach_test_caches(False):
        agree(models, prediction(new[:4].requires_grad_()), 1e-7)
        agree(models, held_out, 1e-7)


@pytest.mark.slow
def test_slopes_with_correlated_noise_stay_linear():
    model, new = models_of(slopes, 20_000)[0], torch.rand(2000, 1)
    with structured_only(2000):
        assert training(model)[1].isfinite().all()
        with torch.no_grad():
            marginal = model.likelihood(model.eval()(new))
            shortfall = marginal.log_prob(marginal.mean) - marginal.log_prob(marginal.sample())
    assert abs(shortfall / 2000 - 1) < 0.1


def test_correlated_noise_on_a_multiple_of_a_posterior():
    new, observed = torch.rand(450, 1), torch.randn(450, 2)

    def measure(model):
        density = model.likelihood(model.eval()(new) * 3 + 2).log_prob(observed)
        return density, gradients(density, model)

    with gpytorch.settings.detach_test_caches(False):
        agree(models_of(tasks, 30), measure, 1e-7)


def by_point(model, new, how):
    posterior = model.train().eval()(new)
    if how == "noisy":
        posterior = model.likelihood(posterior)
    elif how == "rescaled":
        scale = DiagLinearOperator(2 + posterior.loc.detach().sin())
        posterior = MultitaskMultivariateNormal(posterior.mean, scale @ posterior.lazy_covariance_matrix @ scale)
    elif how == "stacked":
        flat = MultivariateNormal(posterior.loc, posterior.lazy_covariance_matrix)
        posterior = MultitaskMultivariateNormal.from_independent_mvns([flat, flat * 2])
    return posterior.to_data_independent_dist().covariance_matrix


@pytest.mark.parametrize(
    ("tree", "how", "batch"),
    [(tasks, "noisy", (2,)), (tasks, "rescaled", ()), (tasks, "stacked", ()), (slopes, "", ())],
)
def test_the_outputs_of_each_point_equal_dense(tree, how, batch):
    new = torch.rand(*batch, 60, 1)
    models = models_of(tree, 30)
    if batch:
        expected = torch.stack([by_point(models[1], each, how) for each in new])
        assert torch.allclose(by_point(models[0], new, how), expected, rtol=0, atol=1e-8)
        return

    def measure(model):
        covariances = by_point(model, new.requires_grad_(), how)
        return covariances, gradients(covariances.square(), model, new)

    with gpytorch.settings.detach_test_caches(False):
        agree(models, measure, 1e-7)


@pytest.mark.parametrize("how", ["rescaled", "stacked"])
@torch.no_grad()
def test_the_outputs_of_each_point_stay_linear(how):
    model, new = models_of(tasks, 1000)[0], torch.rand(20_000, 1)
    with structured_only(2000):
        covariances = by_point(model, new, how)
    few = by_point(model, new[:9], how)
    assert torch.allclose(covariances[: len(few)], few, rtol=0, atol=1e-9)
