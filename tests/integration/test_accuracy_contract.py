"""The contract for noise of at least 1e-4 of the outputscale, against dense Cholesky."""

import gpytorch
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tests.support import (
    assert_close,
    assert_same_posterior,
    assert_same_training,
    cholesky,
    design,
    make_model,
    model_pair,
    operator_of,
    structured_only,
    targets,
    value_and_gradient,
)

DESIGNS = ["even", "random", "tied", "clustered", "geometric", "gapped"]


@pytest.mark.sampled(3)
@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, 3.5])
def test_contract(backend, nu, name):
    x = design(name, 150)
    new = torch.cat([torch.rand(8) * 1.4 - 0.2, x[:3], x[:1] + 1e-10])
    for lengthscale in [1e-4, 1e-2, 1, 100]:
        fast, dense = model_pair(x, targets(x), noise=1.7e-4, nu=nu, lengthscale=lengthscale)
        assert operator_of(fast).method == "state_space"
        assert_same_training(fast, dense)
        assert_same_posterior(fast, dense, new)


@pytest.mark.slow
@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("nu", [0.5, 2.5, 3.5])
def test_contract_on_a_series_that_is_cut_into_chunks(nu, name):
    x = design(name, 2003)
    fast, dense = model_pair(x, targets(x), noise=1.7e-4, nu=nu, lengthscale=1e-3 if name == "gapped" else 0.3)
    assert_same_training(fast, dense)


@pytest.mark.sampled(1)
def test_the_highest_smoothness(backend):
    x = design("random", 100)
    fast, dense = model_pair(x, targets(x), noise=1e-3, nu=4.5)
    assert_same_training(fast, dense)
    assert_same_posterior(fast, dense, torch.rand(7))


@pytest.mark.sampled(2)
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_against_the_stock_kernel(nu):
    x = (torch.randperm(900) + 0.5 * torch.rand(900)) / 900
    fast, dense = model_pair(x, targets(x), nu=nu, reference=gpytorch.kernels.MaternKernel)
    with structured_only(900, 300):
        value_and_gradient(fast)
        assert fast.eval()(torch.rand(300)).variance.min() > 0
    # The stock kernel takes distances from squares, which costs it digits at the kink of ν = 1/2.
    assert_same_training(fast, dense)
    assert_same_posterior(fast, dense, (torch.arange(0, 900, 50) + 0.75) / 900)


@pytest.mark.sampled(10)
@pytest.mark.parametrize("method", ["packets", "state_space"])
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_gradients_in_inputs_targets_and_noise(backend, nu, method):
    x = ((torch.randperm(40) + 0.4 * torch.rand(40)) / 40).requires_grad_()
    y, noise = targets(x.detach()).requires_grad_(), (0.01 + torch.rand(40) / 10).requires_grad_()
    fast, dense = model_pair(x, y, noise, method, nu=nu, lengthscale=0.06)
    assert operator_of(fast).method == method
    with cholesky():
        expected = value_and_gradient(dense, x, y, noise)
    for ours, theirs in zip(value_and_gradient(fast, x, y, noise), expected):
        assert_close(ours, theirs, 1e-10)


@pytest.mark.slow
def test_pointwise_gradients_across_chunks(backend):
    x, noise = design("tied", 2100).requires_grad_(), (0.01 + torch.rand(2100)).requires_grad_()
    y = targets(x.detach()).requires_grad_()
    fast, dense = model_pair(x, y, noise, nu=1.5)
    with cholesky():
        expected = value_and_gradient(dense, x, y, noise)[1]
    assert_close(value_and_gradient(fast, x, y, noise)[1], expected, 1e-9)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("method", ["packets", "state_space"])
def test_prediction_is_differentiable_in_everything(backend, method):
    x = (torch.arange(30) + 0.3 * torch.rand(30)) / 30
    y = targets(x).requires_grad_()
    new = torch.cat([torch.rand(4), x[[0, 7, 29]], torch.tensor([-0.1, 1.2, 0.51, 0.51])]).requires_grad_()
    weights, results = torch.randn(len(new), len(new)), []
    for model in model_pair(x, y, method=method, lengthscale=0.1):
        with cholesky(), gpytorch.settings.detach_test_caches(False):
            posterior = model.eval()(new)
        loss = (
            posterior.mean @ weights[0]
            + posterior.variance @ weights[1]
            + (posterior.covariance_matrix * weights).sum()
        )
        results.append(torch.cat([part.flatten() for part in torch.autograd.grad(loss, [new, y, *model.parameters()])]))
    assert_close(*results, 1e-9)


@pytest.mark.slow
@given(
    gaps=st.lists(st.one_of(st.just(0.0), st.floats(-10, 3).map(lambda power: 10**power)), min_size=1, max_size=30),
    nu=st.sampled_from([0.5, 1.5, 2.5, 3.5]),
    log_lengthscale=st.floats(-3, 3),
    log_noise=st.floats(-3.7, 1),
    origin=st.sampled_from([0.0, 1.7e9]),
)
def test_any_spacing_meets_the_contract(gaps, nu, log_lengthscale, log_noise, origin):
    torch.manual_seed(0)
    x = origin + torch.tensor(gaps).cumsum(0)[torch.randperm(len(gaps))]
    fast, dense = model_pair(x, torch.randn(len(x)), 10**log_noise, nu=nu, lengthscale=10**log_lengthscale)
    assert_same_training(fast, dense)
    assert_same_posterior(fast, dense, torch.cat([x[:2], x[:3] + 10**log_lengthscale * torch.randn(len(x[:3]))]))


@pytest.mark.slow
@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_a_million_points_against_tinygp(nu):
    jax = pytest.importorskip("jax")
    tinygp = pytest.importorskip("tinygp")
    x = torch.rand(10**6).sort().values
    y = targets(x)
    kind = {0.5: "Exp", 1.5: "Matern32", 2.5: "Matern52"}[nu]
    with jax.enable_x64(True), jax.default_device(jax.devices("cpu")[0]):
        kernel = getattr(tinygp.kernels.quasisep, kind)(scale=0.3, sigma=1.7**0.5)
        expected = float(tinygp.GaussianProcess(kernel, x.numpy(), diag=0.05, mean=0.2).log_probability(y.numpy()))
    assert value_and_gradient(make_model(x, y, nu=nu))[0].item() * len(x) == pytest.approx(expected, rel=1e-9)
