"""Summarised models against stock GPyTorch under Cholesky."""

from itertools import product
from unittest import mock

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from hypothesis import given
from hypothesis import strategies as st

from kp_gpytorch import PrecisionLossWarning, accelerate, derivative_posterior, leave_one_out
from kp_gpytorch.solvers import selection
from kp_gpytorch.solvers.routes import Job, Work
from kp_gpytorch.solvers.summary import solver
from tests.composites import (
    Multitask,
    P,
    S,
    gradients,
    pair,
    prediction,
    training,
    twins,
    values_at,
)
from tests.models.test_expansions import rbf, rq
from tests.summary.cases import KERNELS, by_summary, models_of, stages_made
from tests.support import (
    assert_close,
    design,
    log_likelihood,
    operator_of,
    routes_taken,
    structured_only,
    taking,
    targets,
    value_and_gradient,
)

DESIGNS = ("random", "tied", "clustered", "geometric", "gapped", "even")
NEW = torch.linspace(-0.5, 1.5, 9, dtype=torch.float64)


def left_out(model):
    moments = leave_one_out(model.likelihood(model.train()(*model.train_inputs)), model.train_targets)
    return *moments, gradients(moments[0].sin().sum() + moments[1].sum(), model)


def dense_left_out(model):
    normal = model.likelihood(model.train()(*model.train_inputs))
    inverse = normal.covariance_matrix.inverse()
    moments = model.train_targets - inverse @ (model.train_targets - normal.mean) / inverse.diag(), 1 / inverse.diag()
    return *moments, gradients(moments[0].sin().sum() + moments[1].sum(), model)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["RBF", "RQ × periodic", "RBF × periodic + linear"])
def test_2500_points_agree_with_dense_cholesky(name):
    models = models_of(KERNELS[name](), torch.rand(2500), 0.02 * 0.8)
    assert operator_of(models[0]).method == "summary"
    by_summary(models, training)


@pytest.mark.sampled(5)
@pytest.mark.parametrize(("name", "spacing"), list(zip(KERNELS, 2 * DESIGNS)))
def test_each_kernel_trains_and_predicts_inside_and_beyond_the_data(name, spacing):
    models = models_of(KERNELS[name](), design(spacing, 600))
    by_summary(models, training, prediction(NEW.clone().requires_grad_()))


@pytest.mark.slow
@given(st.sampled_from(DESIGNS), st.floats(-0.7, 3), st.floats(-4, 1), st.integers(0, 2**31))
def test_gradients_in_each_place_and_noise(spacing, log_lengthscale, log_noise, seed):
    torch.manual_seed(seed)
    noise = 10**log_noise * (1 + 9 * torch.rand(200))
    x = design(spacing, 200).unsqueeze(-1).requires_grad_()
    models = models_of(S(rbf(10**log_lengthscale)), x, FixedNoiseGaussianLikelihood(noise))

    def measure(model):
        own = model.likelihood.noise_covar.noise = noise.clone().requires_grad_()
        value = log_likelihood(model)
        return *training(model), gradients(value, model, own)[-200:] * noise

    by_summary(models, measure)


@pytest.mark.slow
def test_several_stages_with_a_learnt_noise_and_moving_points():
    x = torch.cat([0.1 * torch.rand(2050), torch.rand(50)]).unsqueeze(-1).requires_grad_()
    likelihood = FixedNoiseGaussianLikelihood(0.01 + 0.05 * torch.rand(2100), learn_additional_noise=True)
    with stages_made() as made:
        by_summary(models_of(S(rbf(0.2)), x, likelihood), training)
    assert len(set(made)) > 1


def test_white_noise():
    x = torch.rand(300)
    for white in (lambda k: S(k.N(), 0.05), lambda k: S(k.N() * k.F(torch.cos), 0.05)):
        models = pair(lambda k, white=white: S(k.R(0.2)) + white(k), x, targets(x))
        by_summary(models, training, values_at(NEW))


@pytest.mark.parametrize("dtype", [torch.float64, torch.int64])
def test_unix_seconds(dtype):
    """Nodes between these times would be rounded to 1e-8 of the lengthscale."""
    seconds = torch.randint(400, (900,))
    kernel, x = S(rbf(20.0) * P(300.0, 2.0)), (1_700_000_000 + seconds).to(dtype)
    marked, stock = models_of(kernel, x, y=targets(seconds / 400))
    stock.set_train_data(x.double(), stock.train_targets, strict=False)
    by_summary((marked, stock), training, values_at(1.7e9 + 400 * NEW), tolerance=1e-11)


def test_a_trend_far_from_zero_with_its_slope():
    x, new = 30 + torch.rand(400), 30 + NEW
    marked, stock = models_of(S(rbf(0.2) * kernels.LinearKernel(), 1e-3) + S(kernels.PolynomialKernel(2), 1e-6), x)
    by_summary((marked, stock), training, values_at(new))
    with taking("summary"), routes_taken() as routes:
        slope = derivative_posterior(marked.eval(), new).mean
    assert "summary" in routes
    assert_close(slope, *torch.autograd.grad(stock.eval()(new.requires_grad_()).mean.sum(), new), 1e-8)


def test_float32():
    x = torch.rand(400).float()
    marked, stock = models_of(S(rbf(0.2)), x.double())
    with taking("summary"):
        found = value_and_gradient(marked.float())
    for ours, theirs in zip(found, value_and_gradient(stock)):
        assert ours.dtype == torch.float32
        assert_close(ours.double(), theirs, 1e-5, scale=1)


def test_missing_targets_are_masked():
    x, y = torch.rand(400), torch.randn(400)
    kept = (x < 0.3) | (torch.rand(400) < 0.5)
    marked, stock = models_of(S(rbf(0.3)), x, y=y.where(kept, torch.nan))
    stock.set_train_data(x[kept], y[kept], strict=False)

    def totals(model):
        """GPyTorch divides by the number of all the targets, missing or not."""
        return [each * len(model.train_targets) for each in training(model)]

    with gpytorch.settings.observation_nan_policy("mask"):
        by_summary((marked, stock), totals, values_at(NEW))


def test_each_member_of_a_batch_may_miss_its_own_targets():
    x, y = torch.rand(400), torch.randn(2, 400)
    y[0, ::3], y[1, x < 0.6] = torch.nan, torch.nan
    marked = models_of(S(rbf(0.3)), x.expand(2, -1).unsqueeze(-1), y=y)[0]
    with gpytorch.settings.observation_nan_policy("fill"), taking("summary"), routes_taken() as routes:
        values = marked.likelihood(marked(*marked.train_inputs)).log_prob(y)
        found = [(value, gradients(value, marked)) for value in values]
        posteriors = values_at(NEW)(marked)
    assert "summary" in routes
    for member, kept in enumerate(~y.isnan()):
        stock = models_of(S(rbf(0.3)), x[kept], y=y[member, kept])[1]
        for ours, theirs in zip(found[member], training(stock)):
            assert_close(ours, theirs * kept.sum(), 1e-9)
        for ours, theirs in zip(posteriors, values_at(NEW)(stock)):
            assert_close(ours[member], theirs, 1e-9, scale=1)


def test_a_batch_whose_members_need_different_cells():
    batch, x = {"batch_shape": torch.Size([2])}, torch.rand(2, 400, 1)
    for inputs in (x, x[0]):
        kernel = S(rbf(torch.tensor([0.05, 2.0]).view(2, 1, 1), **batch), **batch)
        by_summary(models_of(kernel, inputs, y=targets(x)), training, values_at(NEW))


def test_a_batch_of_targets_shares_one_summary():
    x = torch.rand(300)
    with stages_made() as made:
        by_summary(models_of(S(rbf(0.2)), x, y=torch.randn(3, 300)), training)
    assert len(made) == 1


def test_variational_marginals_in_several_stages():
    """The precisions of pseudo-observations span many decades, and some carry no information."""
    x = torch.cat([torch.rand(30_000), torch.tensor([2.0, 3.0])])
    noise = (10 ** (3 * torch.rand(len(x)) - 1)).where((x - 0.4).abs() > 0.1, 1e12)
    operator = operator_of(models_of(S(rbf(0.1)), x, noise)[0]).detach()
    found = []
    for route in ("summary", "recurrence"):
        with taking(route), torch.no_grad(), stages_made() as made:
            found.append(operator.solver(Job(Work.MARGINALS)).marginals(operator.x, targets(x, 0)))
        assert len(made) > 1 or route == "recurrence"
    for ours, theirs in zip(*found):
        assert_close(ours, theirs, 1e-8)


def with_sites(size, sites):
    return torch.cat([torch.rand(size, 1), sites[torch.randint(len(sites), (size,))]], -1)


def test_tasks_with_their_own_times_which_may_move():
    x = with_sites(600, torch.arange(3.0).unsqueeze(-1)).requires_grad_()
    models = pair(lambda k: k.R(0.3, active_dims=[0]) * k.I(3, active_dims=[1]), x, targets(x.detach()))
    by_summary((accelerate(models[0]), models[1]), training, values_at(x[:5].detach()))


def test_the_noise_of_each_task_scales_out_of_the_summary():
    x = torch.rand(200)
    y = torch.stack([targets(x), targets(1 - x)], -1)
    marked, dense = twins(lambda k: Multitask(x, y, k.T(k.R(0.3), 2, rank=1)))
    accelerate(marked)
    with stages_made() as made:
        for noises in ([0.1, 0.02], [0.03, 0.5]):
            for model in (marked, dense):
                model.likelihood.task_noises = torch.tensor(noises)
            by_summary((marked, dense), training, values_at(NEW))
    assert len(made) == 1


@pytest.mark.parametrize(
    "build",
    [
        lambda k: k.R(torch.tensor([0.5, 0.7, 0.3]), ard_num_dims=3),
        lambda k: k.R(0.3, active_dims=[2]) * k.M(1.5, 0.5, active_dims=[0, 1]) + k.L(),
    ],
)
def test_sites_with_the_time_in_the_last_column(build):
    x = with_sites(600, torch.rand(4, 2)).flip(-1)
    marked, dense = pair(build, x, targets(x))
    by_summary((accelerate(marked), dense), training, values_at(torch.cat([x[:3], torch.rand(3, 3)])))


@pytest.mark.parametrize("noise", [0.02, 1e-5])
def test_leaving_one_out_beside_isolated_points(noise):
    x = torch.cat([0.1 * torch.rand(300), torch.tensor([0.24, 0.5, 0.9])])
    marked, stock = models_of(rq(0.03, 5.0), x, noise, targets(x, noise**0.5))
    with taking("summary"), routes_taken() as routes:
        found = left_out(marked)
    assert "summary" in routes
    for ours, theirs in zip(found, dense_left_out(stock)):
        assert_close(ours, theirs, 1e-8)


def test_too_many_isolated_points_warn(monkeypatch):
    monkeypatch.setattr(solver, "_ISOLATED_ELEMENTS", 0)
    x = torch.cat([0.1 * torch.rand(300), torch.tensor([0.9])])
    with taking("summary"), pytest.warns(PrecisionLossWarning, match="far from any other"):
        left_out(models_of(rbf(0.05), x, 1e-5)[0])


@pytest.mark.parametrize("smaller_route", ["dense", "blocks"])
def test_solves_and_roots(smaller_route):
    x, rhs = torch.rand(200), torch.randn(2, 200, 3)
    marked, stock = models_of(S(rbf(0.2)), x, 0.01 + torch.rand(200))
    operator, matrix = operator_of(marked), operator_of(stock).to_dense()
    other = next(route for route in selection.ROUTES if route.name == smaller_route)
    forced_on_nodes = mock.patch.object(other, "is_requested", lambda problem: problem.size < 200)
    with taking("summary"), forced_on_nodes, routes_taken() as routes:
        quadratic, logdet = operator.inv_quad_logdet(rhs[0], logdet=True)
        solved = operator.solve(rhs)
        root, *others = (operator.root_product(torch.eye(200), *flags) for flags in product([False, True], repeat=2))
    assert routes == {"summary", smaller_route}
    assert_close(solved, matrix.inverse() @ rhs, 1e-9)
    assert_close(quadratic + logdet, (rhs[0] * solved[0]).sum() + matrix.logdet(), 1e-9)
    assert_close(root @ root.T, matrix, 1e-9)
    for ours, theirs in zip(others, (root.T, root.inverse(), root.inverse().T)):
        assert_close(ours, theirs, 1e-9)


def test_low_noise_needs_no_expansion_and_gets_no_warning():
    x = torch.rand(2100)
    marked, stock = models_of(rbf(0.2), x, 2e-6, targets(x, 1e-3))
    with torch.no_grad():
        by_summary((marked, stock), lambda model: [log_likelihood(model)])


@pytest.mark.slow
def test_a_million_points_agree_with_the_recurrence():
    x = 10 * torch.rand(10**6)
    model = models_of(S(rbf(0.3), 1.0), x, y=targets(x / 3))[0]
    with structured_only(1000), routes_taken() as routes:
        found = value_and_gradient(model)
    assert routes == {"summary", "dense"}
    with taking("recurrence"):
        for ours, theirs in zip(found, value_and_gradient(model)):
            assert_close(ours, theirs, 1e-8, scale=1)


def test_the_likelihood_has_no_jump_where_the_cells_change():
    x = torch.rand(20_000)
    model = models_of(S(rbf(0.1)), x)[0]

    def at(lengthscale):
        model.covar_module.base_kernel.lengthscale = lengthscale
        return operator_of(model).solver()._plan.stages

    for low, high in [(0.02, 0.03), (0.05, 0.08), (0.1, 0.2), (0.3, 0.5)]:
        for _ in range(45):
            middle = (low + high) / 2
            low, high = (middle, high) if at(middle) == at(low) else (low, middle)
        (before, *first), (after, *second) = ((at(each), *value_and_gradient(model)) for each in (low, high))
        assert before != after
        assert_close(first[0], second[0], 1e-12, scale=1)
        assert_close(first[1], second[1], 1e-10, scale=1)
