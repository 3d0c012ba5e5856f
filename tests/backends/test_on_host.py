"""A route that runs only on the CPU, for tensors on the stand-in device. Blocks play that route."""

from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import RBFKernel

from kp_gpytorch import full_grid, settings
from kp_gpytorch.backends import current_backend
from kp_gpytorch.solvers import on_host, selection
from kp_gpytorch.solvers.on_host import OnHost
from kp_gpytorch.solvers.routes import LIKELIHOOD, Cost
from kp_gpytorch.solvers.semiseparable.route import BlockRoute
from tests.backends.foreign_device import DEVICE, Foreign, foreign_device, moved
from tests.backends.test_device import everything, on_few_sites
from tests.composites import P, S, pair
from tests.support import (
    assert_close,
    cholesky,
    log_likelihood,
    make_model,
    operator_of,
    routes_taken,
    taking,
    targets,
    value_and_gradient,
)


class OnlyOnTheCPU(BlockRoute):
    name = "only on the CPU"

    def solver(self, problem, job):
        assert problem.x.is_cpu and problem.layout.x.is_cpu and problem.covariance.parameters.is_cpu
        assert current_backend(problem.x.device).name == "numba"
        return super().solver(problem, job)


@contextmanager
def through_the_host():
    with (
        mock.patch.object(selection, "ROUTES", [*selection.ROUTES, OnHost(OnlyOnTheCPU())]),
        taking(OnlyOnTheCPU.name),
        routes_taken() as names,
    ):
        yield
    assert OnlyOnTheCPU.name in names and "blocks" not in names


def season(kit):
    return S(kit.M(1.5, 0.3) * P(0.2, 9.0))


def stations(kit):
    # These bounds are vectors, which must not be mixed across devices as lone numbers may be.
    bounds = Interval(torch.tensor([0.1]), torch.tensor([5.0]))
    return kit.M(1.5, 0.3, active_dims=[0]) * RBFKernel(active_dims=[1], lengthscale_constraint=bounds)


def batch(kit):
    return S(season(kit), torch.tensor([0.5, 2.0]), batch_shape=torch.Size([2]))


@pytest.mark.parametrize("tree", [season, stations, batch])
def test_results_and_gradients_are_right_and_on_the_device(tree):
    x = on_few_sites() if tree is stations else torch.rand(70, 1)
    (ours, dense), new = pair(tree, x, targets(x)), x[:4] + 0.01 * torch.eye(1, x.shape[1])

    def results(model, new):
        value, gradient = value_and_gradient(model)
        posterior = model.eval()(new.requires_grad_())
        (slope,) = torch.autograd.grad(posterior.mean.sum() + posterior.variance.sum(), new)
        return value, gradient, posterior.mean, posterior.covariance_matrix, slope

    with cholesky():
        expected = results(dense, new.clone())
    with foreign_device(), through_the_host():
        for result, reference in zip(results(moved(ours), new.to(DEVICE)), expected, strict=True):
            assert isinstance(result, Foreign)
            assert_close(result.cpu(), reference, 1e-8)
        assert all(isinstance(buffer, Foreign) for buffer in ours.buffers())


def test_every_operation_is_as_on_the_cpu():
    x = torch.rand(70, 1)
    (model, _), new = pair(season, x, targets(x)), torch.rand(4, 1)
    with through_the_host():
        expected = everything(model, new.clone().requires_grad_())
    with foreign_device(), through_the_host():
        for result, reference in zip(everything(moved(model), new.to(DEVICE).requires_grad_()), expected):
            assert isinstance(result, Foreign)
            assert_close(result.cpu(), reference, 1e-10)


def test_first_and_second_derivatives_in_the_inputs():
    x = torch.rand(40, 1)
    ours, dense = pair(season, x, targets(x))

    def derivatives(model, x):
        model.set_train_data(x.requires_grad_(), strict=False)
        (first,) = torch.autograd.grad(log_likelihood(model), x, create_graph=True)
        return first, *torch.autograd.grad(first.square().sum(), model.likelihood.raw_noise)

    with cholesky():
        expected = derivatives(dense, x.clone())
    with foreign_device(), through_the_host():
        for result, reference in zip(derivatives(moved(ours), x.to(DEVICE)), expected, strict=True):
            assert_close(result.cpu(), reference, 1e-7)


def test_launches_do_not_grow_and_the_points_are_copied_once():
    counts = []
    # On fewer points, some routes are passed over without being asked, which saves a launch.
    for size in (800, 3200):
        x = torch.rand(size, 1)
        model, _ = pair(season, x, targets(x))
        with foreign_device() as record, through_the_host():
            log_likelihood(model := moved(model))
            record.reset()
            value_and_gradient(model)
        # The targets and the mean go there, and the mean's gradient comes back.
        counts.append((record.launches, record.waits, record.transferred - 3 * size))
    assert counts[0] == counts[1] and max(counts[0]) < 150


def test_a_chosen_backend_keeps_the_work_on_the_device():
    x = torch.rand(70, 1)
    (model, _), route = pair(season, x, targets(x)), OnHost(OnlyOnTheCPU())
    with foreign_device():
        problem = operator_of(moved(model)).problem()
        assert route.refusal(problem, LIKELIHOOD) is None
        with settings.backend("torch"):
            assert route.refusal(problem, LIKELIHOOD) is not None


def test_the_cost_counts_copies_grids_and_the_memory_of_the_host():
    inner = OnlyOnTheCPU()
    route, line, grid = OnHost(inner), torch.rand(100, 1), full_grid(torch.rand(10), torch.rand(10))

    def cost(x, device):
        model = make_model(x, targets(x))
        with foreign_device() as record, mock.patch.object(inner, "cost", return_value=Cost(1.0, 1e6)):
            problem = operator_of(moved(model) if device == DEVICE else model).problem()
            record.reset()
            found = route.cost(problem, LIKELIHOOD)
            assert not record.transferred
        return found

    assert cost(line, "cpu") == cost(grid, "cpu") == Cost(1.0, 1e6)
    assert 1 < cost(line, DEVICE).seconds < 1.01 and cost(grid, DEVICE).seconds > 2
    with mock.patch.object(on_host, "memory_bytes", return_value=1e5):
        assert cost(line, DEVICE).bytes == float("inf")
