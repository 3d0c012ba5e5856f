"""The route as a user meets it, above the size at which it starts."""

import copy
import pickle
from unittest import mock

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.kernels import IndexKernel, RBFKernel
from linear_operator.utils.errors import NotPSDError

from kp_gpytorch import DenseFallbackWarning, KPMaternKernel, accelerate, approximation_error, full_grid
from kp_gpytorch.solvers import selection
from kp_gpytorch.solvers.neighbours import choice
from kp_gpytorch.solvers.routes import Job, Work
from tests.composites import Hadamard, S, having
from tests.neighbours.cases import against_cholesky, only_neighbours, radial, root_mean_square, scattered
from tests.support import (
    Model,
    log_likelihood,
    make_likelihood,
    operator_of,
    routes_taken,
    taking,
    targets,
    value_and_gradient,
)

SIZE = 2100


def clusters(size):
    centres, spreads = torch.rand(12, 2), torch.logspace(-3, -1, 12).unsqueeze(-1)
    which = torch.randint(12, (size,))
    return (centres[which] + spreads[which] * torch.randn(size, 2)).round(decimals=3)


REGIMES = {
    "rough and quiet": (lambda size: torch.rand(size, 3), 0.5, 0.2, 1e-4),
    "smooth and noisy": (lambda size: torch.rand(size, 2), 2.5, 0.5, 0.1),
    "lengthscales 100 times apart": (lambda size: torch.rand(size, 2), 1.5, [0.01, 1.0], 0.01),
    "clusters and ties": (clusters, 1.5, 0.1, 0.1),
}


@pytest.mark.sampled(1)
@pytest.mark.parametrize("regime", REGIMES)
@torch.no_grad()
def test_it_is_close_to_exact(regime):
    design, nu, lengthscale, noise = REGIMES[regime]
    x = design(SIZE)
    _, _, likelihood, mean, variance = against_cholesky(x, radial(nu, lengthscale, x.shape[1]), noise, 30)
    assert likelihood < 0.01 and mean < 0.1 and variance < 0.02


@pytest.mark.slow
@torch.no_grad()
def test_a_smooth_quiet_field_in_three_dimensions_gets_enough_knots():
    kernel = having(RBFKernel(), lengthscale=0.15)
    _, _, likelihood, mean, variance = against_cholesky(torch.rand(5000, 3), kernel, 1e-4, 30)
    assert likelihood < 0.01 and mean < 0.1 and variance < 0.02


@torch.no_grad()
def test_the_estimate_of_the_error_in_eight_dimensions():
    model, divergence, _, mean, _ = against_cholesky(torch.rand(SIZE, 8), radial(1.5, 1.0, 8), 0.01, 6)
    with taking("neighbours"):
        estimate = approximation_error(model.train())
    assert model.training
    assert 1 / 3 < estimate.kl_divergence / divergence < 3 and 1 / 3 < estimate.mean_shift / mean < 3


@torch.no_grad()
def test_a_rare_task_has_its_own_knots():
    x, tasks, new = torch.rand(600, 2), (torch.arange(600) < 15).long().unsqueeze(-1), torch.rand(20, 2)
    model = Hadamard(x, tasks, targets(x) * (1 + tasks[:, 0]), radial(1.5, 0.4), having(IndexKernel(2), var=0.5))
    expected = model.eval()(new, torch.ones(20, 1).long())
    with only_neighbours():
        found = accelerate(model, neighbours=8)(new, torch.ones(20, 1).long())
        assert root_mean_square((found.mean - expected.mean) / expected.stddev) < 0.1


def test_it_runs_only_on_request_and_in_place_of_dense_cholesky():
    assert operator_of(scattered(2001, 30)).method == "neighbours"
    grid = full_grid(torch.rand(400), torch.rand(6))
    on_grid = accelerate(Model(grid, targets(grid), S(KPMaternKernel(1.5)), make_likelihood(0.1)), neighbours=30)
    for model in scattered(2000, 30), scattered(2001, None), scattered(2001, 10**6), on_grid:
        assert operator_of(model).method != "neighbours"
        assert approximation_error(model) == (0, 0)


@torch.no_grad()
def test_a_posterior_takes_it_only_where_dense_cholesky_is_slow():
    with routes_taken() as names:
        scattered(SIZE, 30).eval()(torch.rand(5, 2))
    assert names == {"dense"}
    # The new points of a joint draw count towards the size.
    with routes_taken() as names:
        scattered(300, 10).eval()(torch.rand(8000, 2)).rsample()
    assert "neighbours" in names


def test_the_dense_warning_and_the_memory_error_name_it():
    with pytest.warns(DenseFallbackWarning, match="neighbours=30"), torch.no_grad():
        log_likelihood(scattered(900, None))
    with pytest.raises(MemoryError, match="neighbours=30"):
        log_likelihood(scattered(300_000, None))
    with pytest.raises(MemoryError, match="neighbours solver would run out of memory"):
        log_likelihood(scattered(300_000, 100_000))


@pytest.mark.parametrize("neighbours", [0, -3, 2.5, "30", True])
def test_a_bad_count_is_refused(neighbours):
    with pytest.raises((TypeError, ValueError), match="neighbours must be"):
        scattered(5, neighbours)


def test_repeats_with_no_noise_are_refused():
    x = torch.rand(10, 2).repeat(6, 1)
    model = accelerate(Model(x, targets(x), radial(2.5, 0.3), make_likelihood(None)), neighbours=5)
    with only_neighbours(), pytest.raises(NotPSDError, match="repeats"):
        log_likelihood(model)


@pytest.mark.slow
def test_copies_and_threads_give_the_same_and_leave_the_random_state_alone():
    model, threads = scattered(SIZE, 12, nu=0.5), torch.get_num_threads()
    states = torch.get_rng_state(), np.random.get_state()[1].copy()
    expected = value_and_gradient(model)
    for count, other in enumerate([copy.deepcopy(model), pickle.loads(pickle.dumps(model))], 1):
        assert operator_of(other).method == "neighbours"
        torch.set_num_threads(count)
        try:
            torch.testing.assert_close(value_and_gradient(other), expected, rtol=1e-12, atol=1e-12)
        finally:
            torch.set_num_threads(threads)
    assert torch.equal(states[0], torch.get_rng_state()) and np.array_equal(states[1], np.random.get_state()[1])


@torch.no_grad()
def test_neighbours_are_chosen_again_only_when_the_lengthscales_part():
    model = scattered(300, 6)
    with only_neighbours(), mock.patch.object(choice, "Plan", wraps=choice.Plan) as plans:
        for lengthscales, searches in ([0.3, 0.3], 1), ([0.1, 0.1], 1), ([0.1, 0.14], 1), ([0.1, 0.2], 2), ([1, 1], 2):
            model.covar_module.base_kernel.lengthscale = torch.tensor(lengthscales)
            log_likelihood(model)
            assert plans.call_count == searches


@pytest.mark.sampled(1)
@pytest.mark.parametrize("optimiser", ["Adam", "LBFGS"])
def test_optimisers_converge_while_the_neighbours_change(optimiser):
    x = torch.rand(300, 2)
    y = torch.sin(25 * x[:, 0]) + torch.sin(3 * x[:, 1]) + 0.2 * torch.randn(300)
    model = accelerate(Model(x, y, radial(0.5, 0.7), make_likelihood(0.3)), neighbours=10)
    model.mean_module.requires_grad_(False)
    model.covar_module.raw_outputscale.requires_grad_(False)
    options = {"lr": 0.4, "betas": (0.7, 0.9)} if optimiser == "Adam" else {"line_search_fn": "strong_wolfe"}
    steps = getattr(torch.optim, optimiser)([each for each in model.parameters() if each.requires_grad], **options)

    def closure():
        steps.zero_grad()
        loss = -log_likelihood(model)
        loss.backward()
        return loss

    with only_neighbours():
        for _ in range(60 if optimiser == "Adam" else 2):
            steps.step(closure)
            steps.param_groups[0]["lr"] *= 0.97 if optimiser == "Adam" else 1
        closure()
    short, long = model.covar_module.base_kernel.lengthscale[0]
    assert long > 4 * short
    assert max(each.grad.abs().max() for each in steps.param_groups[0]["params"]) < 5e-3


@torch.no_grad()
def test_draws_at_many_points_have_the_posterior_covariance():
    model, new = scattered(400, 12).eval(), torch.rand(200, 2)
    with gpytorch.settings.max_cholesky_size(10**4), mock.patch.object(selection, "ALWAYS_EXACT", 10**4):
        expected = model(new).covariance_matrix
    with only_neighbours():
        posterior = model.train().eval()(new)
        root = posterior.lazy_covariance_matrix.root_product(torch.eye(200))
        assert posterior.rsample(torch.Size([2])).shape == (2, 200)
    spread = expected.diagonal().sqrt()
    errors = (root @ root.mT - expected) / spread.outer(spread)
    assert root_mean_square(errors.diagonal()) < 0.05 and errors.abs().max() < 0.2


@pytest.mark.slow
@pytest.mark.usefixtures("botorch_settings")
def test_a_stock_botorch_loop():
    from botorch import fit_gpytorch_mll
    from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf

    x = torch.rand(SIZE, 3)
    y = -(x - 0.3).square().sum(-1, keepdim=True) + 0.05 * torch.randn(SIZE, 1)
    model, bounds = accelerate(SingleTaskGP(x, y), neighbours=8), torch.tensor([[0.0] * 3, [1.0] * 3])
    with only_neighbours():
        fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model), max_attempts=1)
        for kind, count in (LogExpectedImprovement, 1), (qLogExpectedImprovement, 2):
            found, _ = optimize_acqf(kind(model, 0.0), bounds, count, 2, 16, options={"maxiter": 15})
            assert (found - 0.3).norm(dim=-1).min() < 0.15


@pytest.mark.slow
def test_a_posterior_that_would_need_many_knots_is_exact_while_that_is_quicker():
    x = torch.rand(5600, 3)
    for kernel, expected in (radial(0.5, 0.2, 3), "neighbours"), (having(RBFKernel(), lengthscale=0.15), "dense"):
        model = accelerate(Model(x, targets(x), kernel, make_likelihood(0.001)), neighbours=30)
        assert selection.cheapest(operator_of(model).detach().problem(), Job(Work.VARIANCE, 100))[0].name == expected
