"""The cheapest exact route runs, and dense Cholesky warns only where no other applies."""

import warnings

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch.distributions import MultivariateNormal
from hypothesis import given
from hypothesis import strategies as st
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning

from kp_gpytorch import DenseFallbackWarning, full_grid, leave_one_out, settings, term_posteriors
from tests.composites import OURS, P, S, agree, pair, training, values_at
from tests.support import (
    Model,
    assert_close,
    cholesky,
    log_likelihood,
    make_likelihood,
    operator_of,
    routes_taken,
    structured_only,
    taking,
    targets,
)


def additive(kit, columns=4):
    return kernels.AdditiveKernel(*(S(kit.M(2.5, 0.2, active_dims=[column])) for column in range(columns)))


@pytest.mark.parametrize("size", [20, 100, 900])
def test_a_small_additive_model_is_exact(size):
    x = torch.rand(size, 4)
    models = pair(additive, x, targets(x))
    assert (operator_of(models[0]).structure, operator_of(models[0]).method) == ("additive", "dense")
    agree(models, training)
    agree(models, values_at(torch.rand(5, 4)))
    with settings.force_cg(True):
        assert operator_of(models[0]).method == "cg"


class SlicedTwice(Model):
    def forward(self, x):
        first, second = self.covar_module.kernels
        return MultivariateNormal(self.mean_module(x), first(x[..., :1]) + second(x[..., :1]))


def test_a_column_sliced_twice_is_exact():
    x = torch.rand(1200, 2)
    agree(pair(lambda k: S(k.M(2.5, 0.2)) + S(k.M(0.5, 1.0)), x, targets(x), kind=SlicedTwice), training)


@given(st.integers(1, 2000), st.integers(2, 12), st.sampled_from(["scattered", "holes"]), st.sampled_from([1e-8, 1.0]))
def test_nothing_is_estimated_up_to_two_thousand_points(size, columns, design, noise):
    if design == "holes":
        x, kernel = full_grid(*torch.rand(3, 13))[torch.randperm(13**3)[:size]], OURS.M(2.5, 0.2)
    else:
        x, kernel = torch.rand(size, columns), additive(OURS, columns)
    assert kernel(x).add_jitter(noise).method != "cg"


@pytest.mark.parametrize(
    ("tree", "columns", "methods"),
    [
        (lambda k: k.M(2.5, 0.2), 1, ["state_space"] * 3),
        (lambda k: k.M(1.5, 0.2) + k.L(), 1, ["dense", "state_space", "state_space"]),
        (lambda k: k.M(1.5, 0.2) + P(0.3), 1, ["dense", "recurrence", "recurrence"]),
        (additive, 4, ["dense", "dense", "cg"]),
    ],
)
def test_the_route_follows_the_size(tree, columns, methods):
    assert [tree(OURS)(torch.rand(size, columns)).add_jitter(0.1).method for size in (30, 2000, 20_000)] == methods


def test_dense_warns_only_where_no_linear_route_applies():
    x = torch.rand(2100, 4)
    with routes_taken() as taken, torch.no_grad():
        log_likelihood(Model(x, x[:, 0], additive(OURS), make_likelihood(0.1)))
        with pytest.warns(DenseFallbackWarning, match="needs a full grid or a sparse grid"):
            log_likelihood(Model(x, x[:, 0], OURS.M(1.5, 0.2), make_likelihood(0.1)))
    assert taken == {"dense"}


def test_a_tiny_model_predicts_and_draws_at_many_points_in_linear_time():
    x, new = torch.rand(30, 1), torch.rand(20_000, 1)
    models = pair(lambda k: S(k.M(1.5, 0.2)) + P(0.3, 5.0), x, targets(x))
    with torch.no_grad():
        with structured_only(2000):
            posterior = models[0].eval()(new)
            assert posterior.rsample().isfinite().all()
        assert_close(posterior.variance[:9], values_at(new[:9])(models[1])[1], 1e-8, scale=1)


def test_a_map_of_new_sites_is_drawn_by_cholesky():
    x = torch.cat([torch.rand(5000, 1), torch.rand(8, 2)[torch.randint(8, (5000,))]], -1)
    kernel = OURS.M(1.5, 0.2, active_dims=[0]) * kernels.RBFKernel(active_dims=[1, 2])
    model = Model(x, targets(x), kernel, make_likelihood(0.02)).eval()
    with torch.no_grad(), warnings.catch_warnings(action="ignore", category=NumericalWarning):
        at_map = model(full_grid(torch.tensor([0.5]), *torch.linspace(0, 1, 22).expand(2, -1)))
        assert at_map.lazy_covariance_matrix.method == "dense" and at_map.sample().isfinite().all()
        assert model(x + torch.tensor([0.001, 0, 0])).lazy_covariance_matrix.method == "blocks"


@pytest.mark.slow
def test_draws_and_leave_one_out_on_a_noisy_grid_are_linear():
    x = full_grid(torch.rand(300), torch.rand(8))
    fast, dense = pair(lambda k: S(k.M(1.5, 0.2)), x, targets(x))
    with torch.no_grad():
        with structured_only(800):
            assert fast.likelihood(fast(x)).rsample().isfinite().all()
            variances = leave_one_out(fast.likelihood(fast(x)), fast.train_targets)[1]
        assert_close(variances, 1 / operator_of(dense).to_dense().inverse().diagonal(), 1e-8)


def on(column):
    return {"active_dims": [column]}


FURTHER_TERMS = {
    "constant": lambda k: kernels.ConstantKernel(),
    "linear": lambda k: S(k.L()),
    "season": lambda k: P(0.3, 4.0, **on(0)),
    "oscillator": lambda k: S(k.O(0.3, 2.0, **on(1))),
    "drifting slope": lambda k: k.M(1.5, 0.5, **on(0)) * k.L(**on(2)),
}


@pytest.mark.sampled(2)
@pytest.mark.parametrize("name", FURTHER_TERMS)
def test_further_terms_in_an_additive_model(name):
    x, new = torch.rand(300, 3), torch.rand(6, 3)
    models = pair(lambda k: additive(k, 3) + FURTHER_TERMS[name](k), x, targets(x))
    with settings.force_cg(True), settings.num_probes(256), routes_taken() as taken:
        (value, gradient), error = training(models[0]), operator_of(models[0]).logdet_standard_error()
        agree(models, values_at(new), 1e-6)
        assert_close(sum(term.mean for term in term_posteriors(models[0], new)) + 0.2, models[0](new).mean, 1e-6)
    assert taken == {"cg"}
    expected = training(models[1])
    assert abs(value - expected[0]) < 4 * error / 600 + 1e-8
    assert_close(gradient, expected[1], 2e-3, scale=1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["constant", "linear"])
def test_an_additive_model_with_a_trend_is_linear(name):
    x, rhs = torch.rand(40_000, 3), torch.randn(40_000)
    fast, dense = pair(lambda k: additive(k, 3) + FURTHER_TERMS[name](k), x, targets(x))
    with structured_only(40_000, 2000), routes_taken() as taken:
        assert training(fast)[1].isfinite().all() and fast.eval()(x[:3]).variance.min() > 0
        with torch.no_grad():
            solved = operator_of(fast).solve(rhs)
    assert taken == {"cg"}
    assert_close(dense.covar_module(x[:20], x).to_dense() @ solved + 0.02 * solved[:20], rhs[:20], 1e-6)


@pytest.mark.filterwarnings("ignore::kp_gpytorch.PrecisionLossWarning")
def test_a_line_search_that_takes_the_noise_to_nothing_finishes():
    x = torch.linspace(0, 10, 400)
    model = Model(x, x.sin(), S(OURS.kind(nu=2.5)) + S(kernels.PeriodicKernel()), make_likelihood(0.1))
    optimiser, before = torch.optim.LBFGS(model.parameters(), line_search_fn="strong_wolfe"), log_likelihood(model)

    def closure():
        optimiser.zero_grad()
        (loss := -log_likelihood(model)).backward()
        return loss

    with pytest.warns(NumericalWarning, match="added jitter"):
        optimiser.step(closure)
        assert log_likelihood(model) > before + 4


@pytest.mark.parametrize("route", ["dense", "blocks"])
def test_a_singular_covariance_gets_the_jitter_of_a_stock_kernel(route):
    x = torch.rand(405).repeat(2)
    models = pair(lambda k: k.M(2.5, 2.0) + P(0.7, 3.0), x, x.sin(), noise=1e-30)
    warns = pytest.warns(NumericalWarning, match="jitter of 1.0e-08")
    with taking(route), routes_taken() as taken, warns, gpytorch.settings.max_cholesky_size(1000):
        assert_close(*map(log_likelihood, models), 1e-6)
    assert taken == {route}
    with taking(route), cholesky(), pytest.raises(NotPSDError, match="singular"):
        log_likelihood(models[0])
    with taking(route), pytest.raises(NotPSDError, match="singular"):
        log_likelihood(pair(lambda k: k.M(2.5, 2.0) + P(0.7, 3.0), x, x.sin(), noise=None)[0])
