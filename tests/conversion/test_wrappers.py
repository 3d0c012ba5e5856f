"""Stock wrappers around priors and posteriors. Each equals its dense twin, and stays linear where it can."""

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from linear_operator.operators import DiagLinearOperator, MaskedLinearOperator

from tests.composites import OURS, Multitask, S, agree, gradients, pair, prediction, training, twins, values_at
from tests.support import Model, design, structured_only, targets

LARGE = 40_000
may_go_dense = pytest.mark.filterwarnings("ignore::kp_gpytorch.DenseFallbackWarning")


def lone(k):
    return S(k.M(1.5, 0.2))


def line(tree, size, **kwargs):
    x = design("random", size).unsqueeze(-1)
    return pair(tree, x, targets(x), **kwargs)


def rescaled(normal):
    scale = DiagLinearOperator(torch.linspace(-1.0, 2.3, normal.loc.shape[-1]).round() + 0.4 + 0.1 * normal.loc.tanh())
    return MultivariateNormal(normal.loc, scale @ normal.lazy_covariance_matrix @ scale)


def masked(normal):
    mask = torch.arange(normal.loc.shape[-1]) % 5 > 0
    return MultivariateNormal(normal.loc[..., mask], MaskedLinearOperator(normal.lazy_covariance_matrix, mask, mask))


def jittered(normal):
    return MultivariateNormal(normal.loc, normal.lazy_covariance_matrix.add_jitter(0.1))


def stacked(normal):
    return MultitaskMultivariateNormal.from_independent_mvns([normal, normal * 2])


def repeated(normal):
    return MultivariateNormal(normal.loc, normal.lazy_covariance_matrix.repeat(2, 1, 1))


WRAPPERS = {
    "scaled and shifted": lambda normal: normal * 3 + 2,
    "scaled, then noisy": lambda normal: jittered(normal * 3),
    "rescaled, then noisy": lambda normal: jittered(rescaled(normal)),
    "rescaled, then sliced": lambda normal: rescaled(normal)[3:],
    "shuffled": lambda normal: (normal * 2)[torch.arange(normal.loc.shape[-1] - 2).flip(0)],
    "masked": lambda normal: masked(normal * 2),
    "repeated": lambda normal: repeated(normal * 2),
    "stacked": stacked,
    "stacked, then masked": lambda normal: masked(jittered(stacked(normal))),
    "interleaved": lambda normal: MultitaskMultivariateNormal.from_repeated_mvn(normal * 2, 2),
    "one of the interleaved": lambda normal: MultitaskMultivariateNormal.from_repeated_mvn(normal, 2)[:, 1],
}


def wavy(like):
    return torch.arange(like.numel()).view(like.shape).sin()


@pytest.mark.sampled(10)
@pytest.mark.parametrize("name", WRAPPERS)
@pytest.mark.parametrize("of_posterior", [False, True])
def test_a_wrapped_distribution_equals_dense(name, of_posterior):
    new = torch.rand(70, 1).requires_grad_()

    def measure(model):
        normal = WRAPPERS[name](model.likelihood(model.eval()(new) if of_posterior else model.forward(new)))
        values = torch.stack([wavy(normal.mean), normal.mean.detach()])
        density = normal.log_prob(values)
        results = [density, gradients(density, model, new), normal.variance]
        size = normal.loc.shape[-1]
        if isinstance(normal, MultitaskMultivariateNormal):
            normal = MultivariateNormal(normal.loc, normal.lazy_covariance_matrix)
        mean = normal.loc.expand(*normal.batch_shape, size)
        white = torch.eye(size).view(size, *[1] * len(normal.batch_shape), size).expand(size, *mean.shape)
        root = MultivariateNormal(mean, normal.lazy_covariance_matrix).rsample(base_samples=white.contiguous()) - mean
        covariance = root.movedim(0, -1) @ root.movedim(0, -2)
        return *results, covariance, gradients(covariance * wavy(covariance), model, new)

    with gpytorch.settings.detach_test_caches(False):
        agree(line(lone, 50), measure, 1e-7)


@pytest.mark.slow
@torch.no_grad()
def test_wrapped_posteriors_stay_linear():
    model = line(lone, LARGE)[0].eval()
    with structured_only(1000):
        posterior = model.likelihood(model(torch.rand(LARGE, 1)))
        for wrap in WRAPPERS.values():
            normal = wrap(posterior)
            flat = MultivariateNormal(normal.loc, normal.lazy_covariance_matrix)
            # The density of a draw falls short of that of the mean by half a chi-squared.
            shortfall = flat.log_prob(flat.loc) - flat.log_prob(flat.rsample())
            assert (2 * shortfall / flat.loc.shape[-1] - 1).abs().max() < 0.04
            assert normal.variance.min() > 0


class Warped(kernels.Kernel):
    def __init__(self, base):
        super().__init__()
        self.base, self.power = base, torch.nn.Parameter(torch.tensor(1.3))

    def forward(self, x1, x2, **params):
        return self.base.forward(x1**self.power, x2**self.power, **params)


class Modulated(Model):
    def __init__(self, *args):
        super().__init__(*args)
        self.growth = torch.nn.Parameter(torch.tensor(0.7))

    def forward(self, x):
        amplitude = DiagLinearOperator((self.growth * x[..., 0]).exp() - 1.3)
        return MultivariateNormal(self.mean_module(x), amplitude @ self.covar_module(x) @ amplitude)


class DenseFeatures(kernels.RFFKernel):
    def forward(self, x1, x2, diag=False, **params):
        matrix = super().forward(x1, x2, diag=diag, **params)
        return matrix if diag else matrix.to_dense()


def features(k):
    return (kernels.RFFKernel if k is OURS else DenseFeatures)(3, 1)


def warped_tasks(size):
    x = torch.rand(size // 2, 1)
    y = torch.stack([targets(x), targets(-x)], -1)
    return twins(lambda k: Multitask(x, y, k.T(Warped(k.M(1.5, 0.2)), 2)))


NONSTATIONARY = {
    "warped": lambda size: line(lambda k: Warped(lone(k)), size),
    "warped, in a tree": lambda size: line(lambda k: k.L() + S(Warped(k.M(1.5, 0.2))), size),
    "plus features": lambda size: line(lambda k: lone(k) + S(features(k)), size),
    "warped tasks": warped_tasks,
    "modulated": lambda size: line(lone, size, kind=Modulated),
}


@pytest.mark.sampled(3)
@pytest.mark.parametrize("name", NONSTATIONARY)
@pytest.mark.parametrize("size", [40, 820])
def test_a_nonstationary_model_equals_dense(name, size):
    models, new = NONSTATIONARY[name](size), torch.rand(6, 1).requires_grad_()
    agree(models, training)
    with gpytorch.settings.detach_test_caches(False):
        agree(models, prediction(new))
    with gpytorch.settings.fast_pred_var():
        agree(models, prediction(new))


@pytest.mark.sampled(1)
@pytest.mark.parametrize("name", NONSTATIONARY)
def test_a_nonstationary_model_stays_linear(name):
    model, new = NONSTATIONARY[name](LARGE)[0], torch.rand(10_000, 1).requires_grad_()
    with structured_only(2000, 1000):
        assert training(model)[1].isfinite().all()
        posterior = model.eval()(new)
        assert torch.autograd.grad(posterior.lazy_covariance_matrix.diagonal().sum(), new)[0].any()
        assert model.likelihood(posterior).sample().isfinite().all()


class Normalised(Warped):
    def forward(self, x1, x2, **params):
        return super().forward(x1 / x1.max(), x2 / x2.max(), **params)


def test_a_kernel_that_looks_at_all_its_points_is_evaluated_by_block():
    new = torch.tensor([[0.2], [0.5]], requires_grad=True)
    with gpytorch.settings.detach_test_caches(False):
        agree(line(lambda k: Normalised(lone(k)), 40, noise=1.0), prediction(new))


class Own(kernels.Kernel):
    def forward(self, x1, x2, diag=False, **params):
        return 1 / (1 + 9 * self.covar_dist(x1, x2, diag=diag, square_dist=True))


UNREADABLE = {
    "plus linear": lambda k: lone(k) + Own() + k.L(),
    "linear first": lambda k: Own() + k.L() + lone(k),
    "plus features": lambda k: lone(k) + Own() + features(k),
    "sum times linear": lambda k: S((lone(k) + Own()) * k.L()),
    "a stock product beside": lambda k: lone(k) + (Own() + k.L()) * k.L(),
}


@pytest.mark.sampled(3)
@may_go_dense
@pytest.mark.parametrize("name", UNREADABLE)
@pytest.mark.parametrize("size", [40, 795])
def test_a_tree_that_cannot_be_read_is_exact(name, size):
    """GPyTorch would iterate on the fantasy, or with the lower limit on everything."""
    models, new, extra = line(UNREADABLE[name], size), torch.rand(5, 1), torch.rand(10, 1)

    def measure(model):
        results = *training(model), *values_at(new)(model)
        with torch.no_grad():
            fantasy = model.get_fantasy_model(extra, extra[:, 0])(new)
        return *results, fantasy.mean, fantasy.covariance_matrix

    with structured_only(10**4), gpytorch.settings.max_cholesky_size(800 if size > 40 else 0):
        agree(models, measure, 1e-7)


@may_go_dense
@pytest.mark.parametrize("name", ["plus linear", "sum times linear"])
@torch.no_grad()
def test_many_draws_from_a_tree_that_cannot_be_read_are_exact(name):
    new, white = torch.rand(810, 1), torch.randn(810)

    def measure(model):
        posterior = model.likelihood(model.eval()(new))
        return posterior.rsample(base_samples=white), posterior.log_prob(white)

    with structured_only(10**4):
        agree(line(UNREADABLE[name], 30), measure, 1e-7)


@may_go_dense
def test_a_product_of_sums_in_forward_is_exact():
    x, y = torch.rand(810, 1), torch.randn(810)

    def measure(parts):
        first, second = parts[0](x) + parts[1](x), parts[2](x)
        product = (
            first * second if isinstance(parts[0].base_kernel, OURS.kind) else first.to_dense() * second.to_dense()
        )
        density = MultivariateNormal(0 * y, to_linear_operator(product).add_jitter(0.1)).log_prob(y)
        return density, gradients(density, parts)

    with structured_only(10**4):
        agree(twins(lambda k: torch.nn.ModuleList([lone(k), Own(), k.L()])), measure)
