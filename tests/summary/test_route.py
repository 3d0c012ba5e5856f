"""When a summary is chosen, what choosing costs, and what it leaves to other routes."""

from unittest import mock

import pytest
import torch
from gpytorch import kernels

from kp_gpytorch import DenseFallbackWarning, KPMaternKernel, PrecisionLossWarning, accelerate
from kp_gpytorch.solvers.summary.line import Line
from tests.backends.foreign_device import foreign_device, moved
from tests.composites import P, S, agree, gradients, training
from tests.models.test_expansions import rbf, rq
from tests.summary.cases import KERNELS, by_summary, models_of, stages_made
from tests.support import (
    Model,
    assert_close,
    log_likelihood,
    make_likelihood,
    operator_of,
    routes_taken,
    taking,
    targets,
    value_and_gradient,
)


def model_of(kernel, x, noise=0.02):
    return accelerate(Model(x, targets(x), kernel, make_likelihood(noise)))


@pytest.mark.parametrize("name", KERNELS)
def test_dense_data_are_summarised_and_choosing_makes_no_summary(name):
    with stages_made() as made:
        assert operator_of(model_of(KERNELS[name](), torch.rand(50_000))).method == "summary"
    assert not made


@pytest.mark.parametrize(("size", "lengthscale", "route"), [(60, 1.0, "dense"), (20_000, 5 / 20_000, "recurrence")])
def test_few_or_sparse_points_are_not(size, lengthscale, route):
    assert operator_of(model_of(rbf(lengthscale), torch.rand(size))).method == route


@pytest.mark.parametrize(
    ("build", "shape"),
    [
        (lambda: rbf(0.3), (60, 1)),
        (lambda: rbf(0.3) + KPMaternKernel(), (5000, 1)),
        (lambda: rbf(0.3), (5000, 2)),
        (lambda: rbf(0.3, active_dims=[1]) * KPMaternKernel(active_dims=[0]), (5000, 2)),
    ],
)
def test_other_models_pay_for_no_sort(build, shape):
    with mock.patch.object(Line, "__init__", side_effect=AssertionError):
        assert operator_of(model_of(build(), torch.rand(shape))).method != "summary"


def test_a_dense_smaller_problem_gives_no_warning():
    model = model_of(S(rq(0.5, 2.0) * P(0.05, 1.0)), torch.rand(20_000))
    with routes_taken() as routes, torch.no_grad():
        solver = operator_of(model).solver()
        assert solver.logdet().isfinite() and solver._smaller.problem.size > 800
    assert routes == {"summary", "dense"}


@pytest.mark.slow
def test_an_expanded_smaller_problem_is_judged_by_the_noise_of_the_observations():
    x = torch.rand(100_000)
    model = model_of(rbf(2e-3), x, 1e-3)
    with routes_taken() as routes:
        found = value_and_gradient(model)
    assert routes == {"summary", "recurrence"}
    with taking("recurrence"):
        for ours, theirs in zip(found, value_and_gradient(model)):
            assert_close(ours, theirs, 1e-8)
    with pytest.warns(PrecisionLossWarning, match="expansion of RBFKernel"), torch.no_grad():
        log_likelihood(model_of(rbf(2e-3), x, 1e-5))


def curvature(model):
    leaves = [each for each in (*model.parameters(), *model.train_inputs) if each.requires_grad]
    slopes = torch.autograd.grad(log_likelihood(model), leaves, create_graph=True)
    return [gradients(sum(slope.sin().sum() for slope in slopes), model)]


def test_second_derivatives_in_the_hyperparameters():
    by_summary(models_of(KERNELS["RQ × periodic"](), torch.rand(500)), curvature)


def test_other_routes_give_the_derivatives_that_it_lacks():
    x = torch.rand(200, 1).requires_grad_()
    models = models_of(S(rbf(0.3)), x)

    def of_solve(model):
        return [gradients(operator_of(model).solve(model.train_targets).sin(), model, *model.train_inputs)]

    def by_transform(model):
        density = lambda x: model.likelihood(model.forward(x)).log_prob(model.train_targets)  # noqa: E731
        return [torch.func.grad(density)(x.detach())]

    on_sites = torch.cat([torch.rand(300, 1), torch.randint(2, (300, 1))], -1).requires_grad_()
    with taking("summary"):
        agree(models, curvature)
        with routes_taken() as routes:
            agree(models, of_solve)
            agree(models, by_transform)
            agree(models_of(rbf(0.5), on_sites), training)
    assert "summary" not in routes


def test_a_dense_fallback_says_what_kept_the_summary_away():
    x = torch.rand(900, 1).requires_grad_()
    model = model_of(KERNELS["RQ × periodic"](), x)
    with pytest.warns(DenseFallbackWarning, match="A summary has gradients in the training inputs"):
        operator_of(model).solve(model.train_targets)


@pytest.mark.parametrize("lengthscale", [1e-30, 1e-9, 1e30])
def test_extreme_lengthscales(lengthscale):
    with taking("summary"):
        agree(models_of(rbf(lengthscale), torch.rand(100)), lambda model: [log_likelihood(model)])


def test_one_time_and_no_parameters():
    by_summary(models_of(rbf(0.3) + kernels.ConstantKernel(), torch.full((100,), 3.0)), training)


def test_noise_that_would_leave_the_nodes_singular_is_refused():
    with taking("summary"):
        assert operator_of(model_of(rbf(0.3), torch.rand(500), 1e-12)).method != "summary"


def test_launches_and_waits_do_not_grow_with_the_points():
    counts = []
    for size in (50_000, 200_000):
        model = model_of(S(rbf(0.1)), torch.rand(size))
        expected = value_and_gradient(model)
        with foreign_device() as record, routes_taken() as routes:
            model = moved(model)
            record.reset()
            value_and_gradient(model)
            first = record.launches
            record.reset()
            found = value_and_gradient(model)
            counts.append((first, record.launches, record.waits, record.transferred))
            found = [each.cpu() for each in found]
        assert routes == {"summary", "dense"}
        for ours, theirs in zip(found, expected):
            assert_close(ours, theirs, 1e-9, scale=1)
    assert counts[0] == counts[1]
    first, launches, waits, transferred = counts[0]
    assert first < 1500 and launches < 250 and waits < 20 and transferred < 150
