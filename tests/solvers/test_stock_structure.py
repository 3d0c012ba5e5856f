"""Wherever GPyTorch has an exact structured solver, we have a route of our own or leave the model to it."""

from unittest import mock

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch.distributions import MultivariateNormal
from hypothesis import given
from hypothesis import strategies as st
from linear_operator.operators import KroneckerProductLinearOperator

from kp_gpytorch import DenseFallbackWarning, accelerate
from kp_gpytorch.solvers.dense import DenseSolver
from tests.composites import DENSE, OURS, Multitask, S, agree, pair, prediction, training, twins, values_at
from tests.integration.test_do_no_harm import exact, marked_and_stock
from tests.support import assert_close, log_likelihood, operator_of, routes_taken, structured_only, taking


def tasks(x, count, noise_rank=0):
    y = torch.randn(len(x), count)
    ours, dense = twins(lambda k: Multitask(x, y, k.T(S(k.R(0.5)) + S(k.R(2.0), 0.3), count), noise_rank))
    return accelerate(ours), dense


@pytest.mark.sampled(1)
@pytest.mark.parametrize("noise_rank", [0, 2])
def test_tasks_on_scattered_inputs_are_never_flattened(noise_rank):
    models = tasks(torch.rand(250, 4), 4, noise_rank)
    with structured_only(1000), routes_taken() as taken:
        training(models[0])
        values_at(torch.rand(9, 4))(models[0])
    assert taken == {"kronecker_tasks"}
    agree(models, training)
    with gpytorch.settings.fast_pred_var():
        agree(models, prediction(torch.rand(2, 3, 4, requires_grad=True)))
    with gpytorch.settings.detach_test_caches(False):
        agree(models, prediction(torch.rand(3, 4)))


@given(st.integers(1, 12), st.integers(2, 5), st.integers(0, 1))
def test_tasks_whose_inputs_require_grad(size, count, noise_rank):
    torch.manual_seed(size)
    models = tasks(torch.rand(size, 3, requires_grad=True), count, noise_rank)
    with taking("kronecker_tasks"):
        assert operator_of(models[0]).method == "kronecker_tasks"
        agree(models, training)


@pytest.mark.parametrize("is_noisy", [False, True])
@torch.no_grad()
def test_the_root_of_tasks(is_noisy):
    model = tasks(3 * torch.rand(12, 3), 3, 1)[0]
    matrix = operator_of(model) if is_noisy else model.covar_module(*model.train_inputs)
    with taking("kronecker_tasks"):
        root, inverse = matrix.root_decomposition().root, matrix.root_inv_decomposition().root
        assert_close(root @ root.mT.to_dense(), matrix.to_dense(), 1e-10)
        assert_close(inverse @ inverse.mT.to_dense(), matrix.to_dense().inverse(), 1e-8)


def test_tasks_on_many_scattered_inputs_warn_of_their_cubic_cost():
    with pytest.warns(DenseFallbackWarning, match="801 x 801"), torch.no_grad():
        log_likelihood(tasks(torch.rand(801, 3), 2)[0])


def test_tasks_that_are_not_all_observed_take_another_route():
    models = tasks(torch.rand(150, 3), 4)
    # Whole runs of rows remain, but they straddle the inputs.
    models[0].train_targets.view(-1)[[0, 9, 18, 27]] = torch.nan
    with gpytorch.settings.observation_nan_policy("mask"), routes_taken() as taken:
        agree(models, training)
    assert taken == {"dense"}


@pytest.mark.parametrize("offset", [0.0, 100.0])
def test_many_linear_features_go_by_woodburys_identity(offset):
    x = torch.randn(1200, 60) + offset
    models = pair(lambda k: S(k.L(), 0.01) + kernels.ConstantKernel(), x, x[:, 0] - offset + 0.1 * torch.randn(1200))
    with structured_only(1200), routes_taken() as taken:
        training(accelerate(models[0]))
    assert taken == {"woodbury"}
    agree(models, training, 1e-6)
    agree(models, values_at(x[:5] + 0.1), 1e-6)


class ThreeWay(gpytorch.models.ExactGP):
    """A Kronecker product of three kernels, as in BoTorch's `HigherOrderGP`."""

    def __init__(self, x, y):
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.kernels, self.latent = torch.nn.ModuleList(kernels.RBFKernel() for _ in range(3)), torch.rand(2, 8, 1)

    def forward(self, x):
        matrix = KroneckerProductLinearOperator(*(k(at) for k, at in zip(self.kernels, (x, *self.latent))))
        return MultivariateNormal(x.new_zeros(matrix.shape[-1]), matrix)


def on_grid():
    grid = [torch.linspace(0, 1, 30), torch.linspace(0, 2, 31)]
    return exact(gpytorch.utils.grid.create_data_from_grid(grid), kernels.GridKernel(kernels.RBFKernel(), grid))


STRUCTURED = {
    "GridKernel": on_grid,
    "three factors": lambda: ThreeWay(torch.rand(20, 2), torch.randn(1280)),
    "random features": lambda: exact(torch.rand(1300, 2), S(kernels.RFFKernel(150, 2))),
}


@pytest.mark.parametrize("name", STRUCTURED)
def test_a_structure_that_only_gpytorch_has_is_left_to_it(name):
    models = marked_and_stock(STRUCTURED[name])
    with mock.patch.object(DenseSolver, "inv_quad_logdet", side_effect=AssertionError("flattened")):
        log_likelihood(models[0])
    agree(models, lambda model: [log_likelihood(model)], 1e-6)
    assert_close(training(models[0])[1], training(models[1])[1], 1e-6)
    assert type(models[0].eval()(torch.rand(3, 2)).lazy_covariance_matrix).__module__.startswith("linear_operator")


def test_dense_cholesky_has_every_derivative():
    def log_density(root, rhs):
        solver = DenseSolver(lambda: root @ root.mT + torch.eye(4))
        return solver.inv_quad_logdet(rhs)

    for roots, columns in [((), (2,)), ((3,), (2, 1)), ((3, 1), (2,))]:
        inputs = torch.randn(*roots, 4, 4, requires_grad=True), torch.randn(*columns, 4, 2, requires_grad=True)
        assert torch.autograd.gradcheck(log_density, inputs, check_batched_grad=True)
        assert torch.autograd.gradgradcheck(log_density, inputs)


def test_a_product_with_many_columns_is_weighed_by_them():
    matrix = accelerate(OURS.R(0.3))(torch.rand(400)).detach()
    with routes_taken() as taken:
        assert_close(matrix @ torch.eye(400), DENSE.R(0.3)(matrix.x).to_dense(), 1e-12)
    assert taken == {"dense"}
