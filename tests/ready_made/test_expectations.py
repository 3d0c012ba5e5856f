"""The closed form and the compiled quadrature, against GPyTorch's own quadrature and mpmath."""

from unittest import mock

import gpytorch
import mpmath
import pytest
import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import BernoulliLikelihood, StudentTLikelihood, _OneDimensionalLikelihood
from gpytorch.utils.quadrature import GaussHermiteQuadrature1D
from hypothesis import example, given
from hypothesis import strategies as st
from linear_operator.operators import DiagLinearOperator
from torch.autograd import grad, gradcheck, gradgradcheck

from kp_gpytorch import KPMaternKernel, KPVariationalGP, NegativeBinomialLikelihood, PoissonLikelihood
from kp_gpytorch.variational.concavity import variance_slope, without_rise
from kp_gpytorch.variational.expectations import expected_log_probs
from kp_gpytorch.variational.quadrature import Marginals

KINDS = PoissonLikelihood, NegativeBinomialLikelihood, BernoulliLikelihood, StudentTLikelihood


def case(kind, shape):
    mean, variance = 3 * torch.randn(shape), torch.rand(shape) + 0.01
    if kind is BernoulliLikelihood:
        return kind(), (torch.rand(shape) < 0.5).double(), 2 * mean, variance
    options = {} if kind is StudentTLikelihood else {"exposure": torch.rand(shape) + 0.5}
    likelihood = kind(**options, **{} if kind is PoissonLikelihood else {"batch_shape": torch.Size(shape[:-1])})
    for parameter in likelihood.parameters():
        parameter.data += torch.randn_like(parameter)
    return likelihood, torch.poisson(3 * torch.rand(shape)), mean, variance


def by_gpytorch(likelihood, y, marginals):
    owner = BernoulliLikelihood if isinstance(likelihood, BernoulliLikelihood) else _OneDimensionalLikelihood
    return owner.expected_log_prob(likelihood, y, marginals)


def with_gradients(function, likelihood, y, mean, variance):
    leaves = [mean.requires_grad_(), variance.requires_grad_(), *likelihood.parameters()]
    value = function(likelihood, y, MultivariateNormal(mean, DiagLinearOperator(variance)))
    return value, *grad(value, leaves, torch.arange(value.shape[-1]).cos().expand_as(value))


@pytest.mark.parametrize("shape", [(1,), (3, 70), pytest.param((40_000,), marks=pytest.mark.slow)], ids=str)
@pytest.mark.parametrize("kind", KINDS)
def test_values_and_gradients_are_those_of_gpytorchs_quadrature(kind, shape, backend):
    arguments = case(kind, shape)
    with mock.patch.object(GaussHermiteQuadrature1D, "forward", side_effect=AssertionError):
        ours = with_gradients(expected_log_probs, *arguments)
    torch.testing.assert_close(ours, with_gradients(by_gpytorch, *arguments), rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_the_likelihoods_own_nodes_are_used(kind):
    with gpytorch.settings.num_gauss_hermite_locs(3):
        arguments = case(kind, (9,))
    ours, theirs = (with_gradients(each, *arguments) for each in (expected_log_probs, by_gpytorch))
    torch.testing.assert_close(ours, theirs, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("kind", KINDS)
def test_second_derivatives_and_transforms(kind):
    with gpytorch.settings.num_gauss_hermite_locs(3):
        likelihood, y, mean, variance = case(kind, (4,))

    def function(mean, variance, *_):
        return expected_log_probs(likelihood, y, Marginals.having(mean, variance))

    if kind is BernoulliLikelihood:
        # Below -1, GPyTorch's slope is not quite that of its value.
        mean = (2 * y - 1) * (1 + mean.abs() / 4)
    leaves = mean.requires_grad_(), variance.requires_grad_(), *likelihood.parameters()
    assert gradcheck(function, leaves) and gradgradcheck(function, leaves)
    by_transform = torch.func.grad(lambda mean: function(mean, variance).sum())(mean)
    torch.testing.assert_close(by_transform, grad(function(mean, variance).sum(), mean)[0])


@pytest.mark.slow
@given(st.floats(-3, 11), st.floats(-14, 3), st.floats(-3, 3))
@example(8.0, 0.0, 0.0)
@example(0.85, 0.0, 1.0)
@example(0.91, 0.0, 1.0)
def test_huge_counts_and_tiny_dispersions_keep_their_digits(digits, log_dispersion, deviations):
    likelihood, count = NegativeBinomialLikelihood().double(), int(10**digits)
    likelihood.dispersion = 10**log_dispersion
    mean = torch.tensor([count + 0.5], dtype=torch.float64).log() + deviations / (count + 1) ** 0.5
    marginals = Marginals.having(mean, torch.full_like(mean, 1e-40))
    with mpmath.workdps(60):
        rate, size = mpmath.exp(mean.item()), 1 / mpmath.mpf(likelihood.dispersion.item())
        poisson = count * mpmath.log(rate) - mpmath.loggamma(count + 1)
        excess = mpmath.loggamma(count + size) - mpmath.loggamma(size) - count * mpmath.log(size + rate)
        expected = float(poisson - rate), float(poisson + excess - size * mpmath.log1p(rate / size))
    for each, value in zip((PoissonLikelihood(), likelihood), expected):
        found = each.expected_log_prob(torch.full_like(mean, count), marginals).item()
        assert found == pytest.approx(value, abs=1e-11 + 2e-15 * count)


@pytest.mark.parametrize("kind", KINDS)
def test_a_missing_target_adds_nothing(kind):
    likelihood, y, mean, variance = case(kind, (2, 6))
    whole, missing = with_gradients(expected_log_probs, likelihood, y, mean, variance), torch.rand(2, 6) < 0.4
    wide = variance.detach().masked_fill(missing, 1e4)
    found = with_gradients(expected_log_probs, likelihood, y.masked_fill(missing, torch.nan), mean, wide)
    torch.testing.assert_close(found[:3], tuple(each * ~missing for each in whole[:3]))


@pytest.mark.parametrize("kind", [PoissonLikelihood, NegativeBinomialLikelihood, StudentTLikelihood])
def test_a_subclass_with_its_own_forward_is_not_taken_for_the_stock_class(kind):
    class Shifted(kind):
        def forward(self, function_samples):
            return super().forward(function_samples + 1)

    _, y, mean, variance = case(kind, (7,))
    found = expected_log_probs(Shifted(), y, Marginals.having(mean, variance))
    torch.testing.assert_close(found, by_gpytorch(kind(), y, Marginals.having(mean + 1, variance)))
    with pytest.raises(NotImplementedError, match="Shifted"):
        KPVariationalGP(mean, y, KPMaternKernel(), Shifted()).predict([0.0], noise=True)


def test_the_bound_never_rises_with_the_variance():
    likelihood, y, mean, variance = case(StudentTLikelihood, (200,))

    def expectation(mean, variance):
        return by_gpytorch(likelihood, y, Marginals.having(mean, variance))

    steps = (torch.arange(400) + 0.5).unsqueeze(-1) / 400 * variance
    slopes = variance_slope(expectation, mean.expand_as(steps), steps)
    assert ((slopes[0] > 0) & (slopes[-1] < 0)).any()
    bound = without_rise(expectation, mean, variance.requires_grad_())
    expected = likelihood(mean).log_prob(y) + slopes.minimum(-slopes / 100).mean(0) * variance
    torch.testing.assert_close(bound, expected, rtol=0, atol=1e-6)
    last = variance_slope(expectation, mean, variance)
    torch.testing.assert_close(grad(bound.sum(), variance)[0], last.minimum(-last / 100))
