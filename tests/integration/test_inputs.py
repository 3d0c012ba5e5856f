"""Inputs as people have them, and the errors that bad ones get."""

import unittest
from unittest import mock

import gpytorch
import pytest
import torch
from gpytorch.test.base_kernel_test_case import BaseKernelTestCase
from linear_operator.utils.errors import NotPSDError

from kp_gpytorch import DenseFallbackWarning, KPMaternKernel
from tests.support import (
    DenseMatern,
    Model,
    assert_close,
    assert_same_posterior,
    assert_same_training,
    design,
    log_likelihood,
    make_likelihood,
    make_model,
    model_pair,
    operator_of,
    targets,
    value_and_gradient,
)


class TestUpstreamKernelSuite(BaseKernelTestCase, unittest.TestCase):
    def setUp(self):
        super().setUp()
        torch.set_default_dtype(torch.float32)

    def create_kernel_no_ard(self, **kwargs):
        return KPMaternKernel(nu=1.5, **kwargs)

    def create_kernel_ard(self, num_dims, **kwargs):
        return KPMaternKernel(nu=2.5, ard_num_dims=num_dims, **kwargs)

    def assertAllClose(self, first, second, **loose):
        super().assertAllClose(first, second, rtol=1e-6, atol=1e-9)


@pytest.mark.sampled(10)
@pytest.mark.parametrize("noise", [0.05, None])
@pytest.mark.parametrize("method", ["auto", "packets"])
@pytest.mark.parametrize("n", [1, 2, 3, 6, 7, 14])
def test_very_few_points(backend, n, method, noise):
    x = torch.arange(n) / 4
    fast, dense = model_pair(x.unsqueeze(-1), targets(x), noise, method)
    assert_same_training(fast, dense)
    assert_same_posterior(fast, dense, torch.rand(3) * 5 - 1)
    assert_same_posterior(fast, dense, torch.rand(1))


@pytest.mark.parametrize("dtype", [torch.float64, torch.int64])
def test_unix_times_and_huge_gaps(dtype):
    x = 1_700_000_000 + torch.cat([torch.randint(600, (60,)), 10**9 + torch.randint(600, (60,))])
    y = torch.randn(120)
    fast, dense = (
        make_model(x.to(dtype), y, lengthscale=30.0),
        make_model(x.double(), y, kind=DenseMatern, lengthscale=30.0),
    )
    assert_same_training(fast, dense)
    assert_close(fast.eval()(x[:5].to(dtype) + 1).mean, dense.eval()(x[:5].double() + 1).mean, 1e-10)


def test_float32_is_computed_in_float64():
    x = design("clustered", 300).float()
    y, new = targets(x).float(), torch.rand(9).float()
    single = make_model(x, y, noise=1e-3).float()
    double = make_model(x, y, noise=1e-3, kind=DenseMatern).float().double()
    value, posterior = log_likelihood(single), single.eval()(new)
    results = (value, posterior.mean, posterior.variance, posterior.rsample(), operator_of(single).solve(y))
    assert {result.dtype for result in results} == {torch.float32}
    assert_close(value.double(), log_likelihood(double), 1e-6)
    assert_close(posterior.variance.double(), double.eval()(new.double()).variance, 1e-6)


def test_unsorted_inputs_are_sorted_once():
    x = design("random", 100)
    model = make_model(x, targets(x))
    argsort = mock.Mock(wraps=torch.argsort)
    with mock.patch.object(torch.Tensor, "argsort", lambda *args, **kwargs: argsort(*args, **kwargs)):
        for _ in range(3):
            value_and_gradient(model)
            model.eval()(torch.rand(4))
    assert argsort.call_count == 1


@pytest.mark.parametrize("optimiser", ["adam", "lbfgs"])
def test_training_follows_the_dense_model(optimiser):
    x = design("random", 120)
    models = model_pair(x, targets(x))
    for model in models:
        steps = (
            torch.optim.Adam(model.parameters(), 0.1)
            if optimiser == "adam"
            else torch.optim.LBFGS(model.parameters(), max_iter=2, line_search_fn="strong_wolfe")
        )

        def closure(model=model, steps=steps):
            steps.zero_grad()
            loss = -log_likelihood(model)
            loss.backward()
            return loss

        losses = [steps.step(closure).item() for _ in range(6)]
        assert losses[-1] < losses[0] - 0.1
    assert_close(*(torch.nn.utils.parameters_to_vector(model.parameters()) for model in models), 1e-6)


def test_priors_constraints_and_active_dims():
    x = torch.rand(40, 3)
    y = targets(x[:, 1])

    def build(kind):
        kernel = kind(
            active_dims=[1],
            lengthscale_prior=gpytorch.priors.GammaPrior(2.0, 3.0),
            lengthscale_constraint=gpytorch.constraints.Interval(0.1, 0.5),
        )
        return Model(x, y, gpytorch.kernels.ScaleKernel(kernel), make_likelihood(0.05))

    fast, dense = build(KPMaternKernel), build(gpytorch.kernels.MaternKernel)
    assert fast.state_dict().keys() == dense.state_dict().keys()
    assert operator_of(fast).structure == "line"
    assert_same_training(fast, dense)
    assert_same_posterior(fast, dense, torch.rand(5, 3))


def test_scattered_dimensions_use_the_product_kernel():
    x = torch.rand(60, 3)
    fast, dense = model_pair(x, targets(x), ard_num_dims=3, lengthscale=torch.tensor([0.3, 0.6, 1.0]))
    assert (operator_of(fast).structure, operator_of(fast).method) == ("scattered", "dense")
    assert_same_training(fast, dense)
    assert_same_posterior(fast, dense, torch.rand(2, 4, 3))


def test_a_large_dense_fallback_warns_once_and_a_huge_one_is_refused():
    x = torch.rand(2001, 2)
    model = make_model(x, targets(x))
    with torch.no_grad():
        with pytest.warns(DenseFallbackWarning, match="2001 x 2001.*full grid or a sparse grid"):
            first = log_likelihood(model)
        assert log_likelihood(model) == first
    x = torch.rand(400_000, 2)
    with pytest.raises(MemoryError, match=r"GB.*a sum of 1-D terms"):
        log_likelihood(make_model(x, x[:, 0]))


@pytest.mark.parametrize("nu", [1.0, 0.0, -0.5, 5.5, 2.4999, float("inf"), float("nan"), "2.5", (1.5, 2.0)])
def test_nu_must_be_a_supported_half_integer(nu):
    with pytest.raises(ValueError, match=r"half-integer from 0\.5 to 4\.5"):
        KPMaternKernel(nu=nu)


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match="method must be one of"):
        KPMaternKernel(method="kalman")


@pytest.mark.parametrize("bad", [float("nan"), float("inf")])
@pytest.mark.parametrize("active_dims", [[1], None])
def test_bad_inputs_are_named_and_leave_the_model_usable(bad, active_dims):
    x = torch.rand(20, 2)
    model = make_model(x, targets(x), active_dims=active_dims)
    before, spoiled = log_likelihood(model), x.clone()
    spoiled[3, 1] = bad
    with pytest.raises(ValueError, match="1 NaN or infinite"):
        model.likelihood(model.forward(spoiled)).log_prob(model.train_targets)
    with pytest.raises(ValueError, match="NaN or infinite"):
        model.eval()(spoiled[:5])
    with pytest.raises(ValueError, match="NaN or infinite"):
        model.covar_module.base_kernel(spoiled).to_dense()
    assert model(x[:5]).mean.isfinite().all()
    assert log_likelihood(model) == before


def test_bad_parameters_are_named():
    x = torch.rand(10)
    kernel = KPMaternKernel()
    operator = kernel(x).evaluate_kernel()
    with pytest.raises(ValueError, match="noise must be finite and not negative"):
        operator.add_diagonal(torch.tensor(-0.1)).logdet()
    with pytest.raises(NotPSDError, match="outputscale"):
        (operator * -1.0).logdet()
    kernel.raw_lengthscale.data.fill_(float("nan"))
    with pytest.raises(ValueError, match="lengthscale must be positive"):
        kernel(x).evaluate_kernel().logdet()


@pytest.mark.parametrize("dimensions", [1, 2])
def test_repeats_with_zero_noise_are_named(dimensions):
    x = torch.rand(10, dimensions)
    x[7] = x[2]
    model = make_model(x, targets(x), noise=None)
    with pytest.raises(ValueError, match="repeats with zero noise"):
        log_likelihood(model)
    with pytest.raises(ValueError, match="repeats with zero noise"):
        model.eval()(x[:3])


def test_a_repeat_may_have_one_exact_observation(backend):
    x, noise = torch.tensor([0.1, 0.5, 0.5, 0.5, 0.9]), torch.tensor([0.0, 0.1, 0.0, 0.2, 0.0])
    matrix = DenseMatern()(x).to_dense() + noise.diag()
    operator = KPMaternKernel()(x).evaluate_kernel().add_diagonal(noise)
    assert_close(operator.solve(x), torch.linalg.solve(matrix, x), 1e-12)


def test_targets_of_the_wrong_shape_are_named():
    x = torch.rand(10)
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 10\)"):
        log_likelihood(make_model(x, x.unsqueeze(-1)))
