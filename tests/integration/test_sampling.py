"""Identity base samples reveal the root, so the covariance of the samples is tested exactly."""

import gpytorch
import pytest
import torch

from kp_gpytorch import full_grid
from tests.support import assert_close, cholesky, design, make_model, model_pair, structured_only, targets

KINDS = ["prior", "marginal", "posterior", "predictive"]


def distribution(model, kind, x):
    result = model.forward(x) if kind in ("prior", "marginal") else model.eval()(x)
    return model.likelihood(result) if kind in ("marginal", "predictive") else result


def sample_covariance(normal):
    size = normal.event_shape[0]
    base = torch.eye(size).view(size, *[1] * len(normal.batch_shape), size).expand(size, *normal.batch_shape, size)
    root = (normal.rsample(base_samples=base) - normal.mean).movedim(0, -1)
    return root @ root.mT


@pytest.mark.sampled(20)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("name", "nu"), [("random", 0.5), ("tied", 1.5), ("clustered", 2.5), ("geometric", 3.5)])
def test_the_covariance_of_samples_is_exact(backend, kind, name, nu):
    x = design(name, 60)
    new = torch.cat([design(name, 30), x[:4], torch.tensor([-3.0, 50.0])]).view(2, -1, 1)
    fast, dense = model_pair(x, targets(x), nu=nu)
    with gpytorch.settings.max_cholesky_size(0):
        actual = sample_covariance(distribution(fast, kind, new))
    with cholesky():
        assert_close(actual, distribution(dense, kind, new).covariance_matrix, 1e-11, scale=1)


@pytest.mark.parametrize("kind", KINDS)
def test_sampling_is_linear_and_repeatable(kind):
    x, new = design("random", 3000), torch.rand(2000, 1)
    model = make_model(x, targets(x))
    draws = []
    for _ in range(2):
        torch.manual_seed(3)
        with structured_only(1000):
            draws.append(distribution(model, kind, new).rsample(torch.Size([400])))
    normal = distribution(model, kind, new)
    assert torch.equal(*draws)
    assert ((draws[0] - normal.mean) / normal.stddev).square().mean().item() == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("kind", KINDS)
def test_samples_are_reparameterised(kind):
    x, new = design("random", 40), torch.linspace(0.02, 0.97, 12).view(-1, 1)[torch.randperm(12)].requires_grad_()
    weights, gradients = torch.randn(12, 12), []
    for model, context in zip(
        model_pair(x, targets(x), lengthscale=0.1), (gpytorch.settings.max_cholesky_size(0), cholesky())
    ):
        with context, gpytorch.settings.detach_test_caches(False):
            loss = (sample_covariance(distribution(model, kind, new)) * weights).sum()
        gradients.append(
            torch.cat([part.flatten() for part in torch.autograd.grad(loss, [new, *model.covar_module.parameters()])])
        )
    assert_close(*gradients, 1e-9)


def test_a_few_posterior_points_use_the_stock_root():
    x, new, base = design("random", 50), torch.rand(3, 4, 1), torch.randn(5, 3, 4)
    fast, dense = (model.eval()(new).rsample(base_samples=base) for model in model_pair(x, targets(x)))
    assert_close(fast, dense, 1e-9)


def test_a_grid_prior_is_sampled_by_axis():
    x = full_grid(torch.rand(6), torch.rand(5))[torch.randperm(30)]
    fast, dense = model_pair(x, targets(x))
    assert_close(sample_covariance(fast.forward(x)), dense.forward(x).covariance_matrix, 1e-12)


def test_the_density_of_held_out_points_is_linear(backend):
    x, new = design("random", 200), design("tied", 150)
    y, (fast, dense) = targets(new), model_pair(x, targets(x))
    with structured_only(150):
        actual = distribution(fast, "predictive", new).log_prob(y)
    with cholesky():
        assert_close(actual, distribution(dense, "predictive", new).log_prob(y), 1e-10)


def test_base_samples_of_the_wrong_shape_are_named():
    x = torch.rand(10, 1)
    with pytest.raises(RuntimeError, match="shape of base_samples must end in"):
        make_model(x, x[:, 0]).forward(x).rsample(base_samples=torch.randn(3, 9))
