"""RBF, RQ and spectral mixture kernels on the time column, against their stock classes under Cholesky."""

import copy

import numpy as np
import pytest
import torch
from gpytorch import kernels
from hypothesis import given
from hypothesis import strategies as st

from kp_gpytorch import (
    DenseFallbackWarning,
    PrecisionLossWarning,
    accelerate,
    derivative_posterior,
    leave_one_out,
    settings,
    term_posteriors,
)
from kp_gpytorch.covariance.expansions import Expansion
from kp_gpytorch.covariance.waves import EXPANSION_ERROR
from tests.composites import P, S, agree, having, pair, prediction, sample_covariance, training, values_at
from tests.support import Model, design, log_likelihood, make_likelihood, operator_of, routes_taken, taking, targets

TIME = {"active_dims": [0]}


def squared_differences(x1, x2, diag=False, **_):
    """GPyTorch expands the square, which at 1e4 lengthscales costs eight digits."""
    return (x1 - x2 if diag else x1.unsqueeze(-2) - x2.unsqueeze(-3)).square().sum(-1)


def rbf(lengthscale, **kwargs):
    return having(kernels.RBFKernel(**kwargs), lengthscale=lengthscale)


def rq(lengthscale, alpha, **kwargs):
    return having(kernels.RQKernel(**kwargs), lengthscale=lengthscale, alpha=alpha)


def mixture(lengthscale, columns=1):
    scales = torch.tensor([0.16, 0.3]).view(2, 1, 1) / lengthscale
    kernel = kernels.SpectralMixtureKernel(2, ard_num_dims=columns)
    return having(kernel, mixture_scales=scales, mixture_means=scales.flip(0) * 2, mixture_weights=[0.7, 0.4])


def marked_and_stock(kernel, x, noise=0.02):
    stock = Model(x, targets(x.detach() % 2), kernel, make_likelihood(noise))
    marked = accelerate(copy.deepcopy(stock))
    for module in kernel.modules():
        if type(module) in (kernels.RBFKernel, kernels.RQKernel):
            module.covar_dist = squared_differences
    return marked, stock


def by_blocks(models, *measures, tolerance=1e-8):
    with taking("blocks"), routes_taken() as routes:
        for measure in measures:
            agree(models, measure, tolerance)
    assert routes == {"blocks"}


def error_of(kernel, formula, span, distances, sparse=0.0):
    covariance = accelerate(kernel)(torch.rand(2)).covariance().map(torch.detach)
    expansion = Expansion.of(covariance, 0, span, sparse)
    distances = distances[distances <= expansion.reach]
    found = expansion.covariance.between(torch.zeros(1, 1), distances.unsqueeze(-1))[0]
    assert expansion.reach >= 4 * span * (1 - 1e-12)
    return np.abs(found.numpy() - formula(distances.numpy())).max()


@pytest.mark.parametrize("sparse", [0.0, 2.0])
def test_the_waves_add_up_to_the_rbf(sparse):
    distances = torch.cat([torch.linspace(0, 30, 20_001), torch.logspace(-12, 12, 500)])
    assert error_of(rbf(1.0), lambda d: np.exp(-(d**2) / 2), 1.0, distances, sparse) < EXPANSION_ERROR


@given(st.floats(-2, 6), st.floats(-2, 5))
def test_the_waves_add_up_to_the_rational_quadratic(log_alpha, log_span):
    kernel = rq(1.0, 10**log_alpha)
    alpha, distances = kernel.alpha.item(), torch.cat([torch.linspace(0, 8, 300), torch.logspace(-6, 9, 900)])
    error = error_of(kernel, lambda d: np.exp(-alpha * np.log1p(d**2 / (2 * alpha))), 10**log_span, distances)
    assert error < EXPANSION_ERROR


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "size"),
    [
        (lambda: S(rbf(1e-4)), 2500),
        (lambda: S(rbf(0.02)), 700),
        (lambda: S(rbf(1.0)), 900),
        (lambda: S(rbf(100.0)), 2500),
        (lambda: S(rq(1e-4, 0.3)), 500),
        (lambda: S(rq(0.05, 40.0)), 300),
        (lambda: S(rq(100.0, 0.7)), 300),
        (lambda: mixture(1e-4), 300),
        (lambda: mixture(0.1), 320),
        (lambda: mixture(100.0), 320),
    ],
)
def test_training_at_any_lengthscale(build, size):
    by_blocks(marked_and_stock(build(), design("tied", size)), training)


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    ("build", "size"),
    [
        (lambda: S(rbf(0.3) * rbf(0.2)) + rbf(2.0), 160),
        (lambda: S(rbf(0.3) * P(0.2, 1000.0)), 700),
        (lambda: rbf(0.5) * mixture(0.3), 320),
        (lambda: rq(0.2, 2.0) + kernels.PolynomialKernel(1), 250),
    ],
    ids=["products", "season", "mixture", "rq"],
)
def test_trees_with_gradients_in_the_inputs(build, size):
    models = marked_and_stock(build(), design("clustered", size).unsqueeze(-1).requires_grad_())
    by_blocks(models, training, values_at(torch.linspace(-0.5, 1.5, 9)))


@pytest.mark.parametrize(
    "build", [lambda: rbf(torch.tensor([0.5, 0.1]), ard_num_dims=2), lambda: rbf(0.3), lambda: mixture(0.01, 2)]
)
def test_one_kernel_over_time_and_a_column_with_few_values(build):
    x = torch.stack([torch.randint(3, (400,)) / 2, torch.rand(400)], -1)
    new = torch.cat([torch.rand(4, 2), x[:2]])
    by_blocks(marked_and_stock(build(), x), training, values_at(new))


def test_beside_our_kernel_each_term_stays_one_term():
    x, new = torch.rand(400), torch.rand(70)
    models = pair(lambda k: S(rbf(0.2)) + k.M(1.5, 0.1) + mixture(0.4), x, targets(x))
    by_blocks(models, training)
    dense = models[1].covar_module
    with torch.no_grad(), taking("blocks"):
        noisy = dense(x).to_dense() + 0.02 * torch.eye(400)
        for term, kernel in zip(term_posteriors(models[0].eval(), new), dense.kernels, strict=True):
            weights = torch.linalg.solve(noisy, kernel(x, new).to_dense()).T
            assert (term.mean - weights @ (models[0].train_targets - 0.2)).abs().max() < 1e-9
            expected = kernel(new).to_dense() - weights @ kernel(x, new).to_dense()
            assert (term.covariance_matrix - expected).abs().max() < 1e-9


def test_gradients_of_predictions():
    x = torch.rand(250)
    by_blocks(pair(lambda k: S(rbf(0.2)) + k.M(1.5, 0.1), x, targets(x)), prediction(torch.rand(5).requires_grad_()))


def test_at_the_least_noise_that_gets_no_warning():
    x = torch.rand(900)
    models = marked_and_stock(rbf(0.2), x, 5.01e-5)
    for model in models:
        model.train_targets = torch.sin(9 * x) + 1e-2 * torch.cos(1e6 * x)
    by_blocks(models, training)


@pytest.mark.slow
def test_slopes_draws_and_leaving_one_out():
    x, new = torch.rand(120), torch.rand(6)
    marked, stock = marked_and_stock(S(rbf(0.2), 1.0), x)
    with torch.no_grad(), taking("blocks"):
        inverse = torch.linalg.inv(stock.covar_module(x).to_dense() + 0.02 * torch.eye(120))
        _, variance = leave_one_out(marked.likelihood(marked(x)), marked.train_targets)
        assert (variance - 1 / inverse.diagonal()).abs().max() < 1e-10
        cross = (x - new[:, None]) / 0.2**2 * stock.covar_module(new, x).to_dense()
        slope = derivative_posterior(marked.eval(), new)
        assert (slope.mean - cross @ inverse @ stock.train_targets).abs().max() < 1e-8
        assert (slope.variance - (1 / 0.2**2 - (cross @ inverse * cross).sum(-1))).abs().max() < 1e-7
        many = torch.rand(80)
        assert (sample_covariance(marked(many)) - stock.eval()(many).covariance_matrix).abs().max() < 1e-8


def test_a_batch_and_a_second_derivative():
    x = torch.rand(100)
    by_blocks(marked_and_stock(rbf(torch.tensor([0.1, 0.5]).view(2, 1, 1), batch_shape=torch.Size([2])), x), training)

    def curvature(model):
        alpha = model.covar_module.raw_alpha
        (slope,) = torch.autograd.grad(log_likelihood(model), alpha, create_graph=True)
        return torch.autograd.grad(slope, [alpha, model.covar_module.raw_lengthscale])

    by_blocks(marked_and_stock(rq(0.2, 3.0), torch.rand(200)), curvature)


def test_predictions_beyond_the_reach_of_an_expansion():
    new = torch.tensor([-3.0, 0.5, 4.0, 30.0, 1e4])
    by_blocks(marked_and_stock(rq(0.1, 0.2), torch.rand(300)), values_at(new), values_at(new[1:3]))


def test_many_columns_take_the_true_formula():
    for spread in (1.0, 1e5):
        x = torch.rand(30, 8) + spread * torch.randint(2, (30, 1))
        agree(marked_and_stock(rbf(0.8), x), training)


def test_too_little_noise_goes_dense_or_warns():
    x = torch.rand(2100)
    with taking("blocks"):
        with pytest.warns(DenseFallbackWarning, match="expansion of RBFKernel"):
            agree(marked_and_stock(rbf(0.01), x[:900], 2e-6), lambda model: [log_likelihood(model)])
        with pytest.warns(PrecisionLossWarning, match="expansion of RBFKernel"):
            log_likelihood(marked_and_stock(rbf(0.01), x, 2e-6)[0])


def additive_rbfs(size, noise):
    x = torch.rand(size, 2)
    terms = [having(kernels.RBFKernel(active_dims=[column]), lengthscale=0.2) for column in range(2)]
    stock = Model(x, targets(x), terms[0] + terms[1], make_likelihood(noise))
    return accelerate(copy.deepcopy(stock)), stock


@pytest.mark.slow
def test_an_rbf_on_each_of_two_columns():
    models = additive_rbfs(900, 0.05)
    with settings.force_cg(True):
        assert (operator_of(models[0]).structure, operator_of(models[0]).method) == ("additive", "cg")
        agree(models, training, 1e-5)
        agree(models, values_at(torch.rand(5, 2)), 1e-5)
        with pytest.warns(PrecisionLossWarning, match="expansion of RBFKernel"), torch.no_grad():
            log_likelihood(additive_rbfs(100, 2e-5)[0])
    assert operator_of(additive_rbfs(30_000, 0.05)[0]).method == "cg"


def test_neighbours_leave_an_additive_model_to_conjugate_gradients():
    with taking("neighbours"):
        assert operator_of(accelerate(additive_rbfs(5000, 0.05)[1], neighbours=30)).method != "neighbours"
