"""Little or no noise, against 500-bit arithmetic."""

import math
import warnings
from functools import cache

import pytest
import torch

from kp_gpytorch import PrecisionLossWarning
from tests.precise import PreciseGP
from tests.support import assert_close, cholesky, log_likelihood, make_model, model_pair, operator_of


def wave(x):
    return torch.sin(12 * math.pi * x)


@cache
def case(name, nu, lengthscale, noise):
    generator = torch.Generator().manual_seed(1)
    x = torch.rand(30, generator=generator, device="cpu")
    if name == "even":
        x = torch.arange(30.0, device="cpu") / 32
    elif name == "pair":
        x[1] = x[0] + 1e-9
    y, new = torch.sin(7 * x), torch.rand(5, generator=generator, device="cpu")
    precise = PreciseGP(x, y, nu, lengthscale, noise)
    return x, y, new, (float(precise.log_likelihood()), precise.lengthscale_gradient(), *precise.predict(new))


def errors(model, new, expected):
    base = model.covar_module.base_kernel
    value = log_likelihood(model)
    (gradient,) = torch.autograd.grad(value, base.raw_lengthscale)
    gradient = gradient / torch.sigmoid(base.raw_lengthscale)
    posterior = model.eval()(new)
    return [
        abs(value.item() / expected[0] - 1),
        abs(gradient.item() / expected[1] - 1),
        (posterior.mean.cpu() - expected[2].cpu()).abs().max().item(),
        (posterior.lazy_covariance_matrix.diagonal().cpu() - expected[3].cpu()).abs().max().item(),
    ]


@pytest.mark.sampled(5)
@pytest.mark.parametrize("noise", [0.0, 1e-12, 2e-8])
@pytest.mark.parametrize("name", ["even", "random", "pair"])
@pytest.mark.parametrize(
    ("nu", "lengthscale"), [(0.5, 2.0), (1.5, 0.05), (1.5, 10.0), (2.5, 0.5), (3.5, 0.1), (3.5, 50.0)]
)
def test_at_least_as_accurate_as_dense_cholesky(backend, nu, lengthscale, name, noise):
    *data, expected = case(name, nu, lengthscale, noise)
    x, y, new = (torch.tensor(tensor.tolist()) for tensor in data)
    fast, dense = model_pair(x, y, noise or None, nu=nu, lengthscale=lengthscale)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PrecisionLossWarning)
        ours = errors(fast, new, expected)
    assert all(map(math.isfinite, ours))
    if not caught:
        assert max(ours[0], *ours[2:]) < 1e-7
        assert ours[1] < 1e-6
    if torch.linalg.cholesky_ex(operator_of(dense).to_dense()).info == 0:
        with cholesky():
            theirs = errors(dense, new, expected)
        # Below 1e-12 both are rounding noise, and either may be the luckier.
        assert all(error <= max(bound, 1e-12) for error, bound in zip(ours, theirs)), (ours, theirs)


@cache
def interpolation_case(name):
    generator = torch.Generator().manual_seed(0)
    x = (
        torch.arange(1.0, 128, device="cpu") / 128
        if name == "even"
        else torch.rand(127, generator=generator, device="cpu")
    )
    new = x.min() + (x.max() - x.min()) * torch.rand(20, generator=generator, device="cpu")
    return x.tolist(), wave(x).tolist(), new.tolist(), PreciseGP(x, wave(x), 2.5, 1.0).predict(new)[0].tolist()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method", "bound"), [("even", "auto", 4e-12), ("even", "packets", 4e-12), ("random", "auto", 2e-8)]
)
def test_interpolation_of_127_points(backend, name, method, bound):
    x, y, new, expected = map(torch.tensor, interpolation_case(name))
    model = make_model(x, y, None, method=method, lengthscale=1.0).eval()
    assert_close(model(new).mean, expected, bound, scale=1)


@pytest.mark.parametrize("method", ["auto", "packets"])
def test_interpolation_of_8191_points(backend, method):
    x, new = torch.arange(1.0, 8192) / 8192, 0.01 + 0.98 * torch.rand(1000)
    model = make_model(x, wave(x), None, method=method, lengthscale=1.0).eval()
    assert (model(new).mean - wave(new)).square().mean() < 3e-19


def test_noiseless_models_interpolate_with_no_jitter():
    x = torch.rand(50)
    posterior = make_model(x, wave(x), None, lengthscale=0.1).eval()(x[:20])
    assert_close(posterior.mean, wave(x[:20]), 1e-13)
    assert posterior.lazy_covariance_matrix.diagonal().abs().max() < 1e-25


def test_lost_digits_warn_once():
    x = torch.tensor([0.0, 0.3, 0.3 + 1e-12, 0.3 + 2e-12, 0.7])
    model = make_model(x, wave(x), None)
    with pytest.warns(PrecisionLossWarning, match="relative error of .* Add noise"):
        log_likelihood(model)
    assert log_likelihood(model).isfinite()
    with pytest.warns(PrecisionLossWarning, match="predictions"):
        make_model(x, wave(x), None).eval()(torch.tensor([0.5]))
