"""With every earlier point as a neighbour the route is exact. With few, it is still one valid covariance."""

from unittest import mock

import gpytorch
import hypothesis
import pytest
import torch
from gpytorch import kernels
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.spatial_cases import Rotated, SameLabel, field
from kp_gpytorch import accelerate, leave_one_out, settings, term_posteriors
from kp_gpytorch.solvers.neighbours import local, plan
from kp_gpytorch.solvers.neighbours import posterior as posterior_module
from kp_gpytorch.solvers.neighbours.compiled import whitening
from tests.backends.foreign_device import DEVICE, foreign_device
from tests.composites import Hadamard, Multitask, P, S, agree, gradients, having, pair, prediction, training, twins
from tests.neighbours.cases import only_neighbours, radial, root_mean_square, scattered
from tests.support import Model, assert_close, log_likelihood, make_likelihood, operator_of, targets

SIZE = 23
TREES = {
    "radial": lambda kit: radial(2.5, torch.tensor([0.2, 0.9])),
    "rbf": lambda kit: having(kernels.RBFKernel(), lengthscale=0.3),
    "product": lambda kit: S(kit.M(1.5, 0.4)),
    "sum": lambda kit: radial(1.5, 0.2) * P(0.4, active_dims=[0]) + kit.L(),
    "oscillator": lambda kit: radial(0.5, 0.4) * kit.O(0.5, 2.0, active_dims=[1]),
    "varying coefficients": lambda kit: radial(0.5, 0.3) * kit.L() + kernels.PolynomialKernel(2),
    "rational quadratic": lambda kit: kernels.RQKernel(active_dims=[0]) * radial(1.5, 0.5),
    "own forward": lambda kit: S(Rotated(0.4)) + kernels.ConstantKernel(),
    "a field and a season": lambda kit: radial(1.5, 0.2) + S(P(0.4, active_dims=[0])),
    "batch": lambda kit: radial(1.5, torch.tensor([[[0.2, 0.9]], [[0.7, 0.1]]]), batch_shape=torch.Size([2])),
}


def is_exact(models, *measures, rank=5, rows=SIZE):
    accelerate(models[0], neighbours=rows)
    with only_neighbours(4, rows, rank, rows):
        for measure in measures:
            agree(models, measure, 1e-6)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("rank", [0, 5])
@pytest.mark.parametrize("tree", TREES)
def test_values_and_gradients_with_all_neighbours(tree, rank):
    x = torch.rand(SIZE, 2, requires_grad=True)
    models = pair(TREES[tree], x, targets(x.detach()))
    is_exact(models, training, rank=rank)
    models = pair(TREES[tree], x.detach(), targets(x.detach()))
    is_exact(models, prediction(torch.rand(3, 1, 4, 2, requires_grad=True)), rank=rank)


GROUPED = {
    "index": lambda kit: field() + kit.I(6, rank=1, active_dims=[2]),
    "random slopes": lambda kit: field() + S(SameLabel(active_dims=[2])) * kit.L(active_dims=[0, 1]),
    "crossed": lambda kit: field() + S(SameLabel(active_dims=[2])) + S(SameLabel(active_dims=[3])) + kit.L(),
    "smooth in few values": lambda kit: field() + S(having(kernels.RBFKernel(active_dims=[3]), lengthscale=1.5)),
    "no field": lambda kit: kit.L() + kit.I(6, rank=1, active_dims=[2]),
}


def grouped(size, levels):
    return torch.cat([torch.rand(size, 2), torch.randint(levels, (size, 2))], 1)


@pytest.mark.sampled(5)
@pytest.mark.usefixtures("whole_gradients")
@pytest.mark.parametrize("rank", [0, 5])
@pytest.mark.parametrize("tree", GROUPED)
def test_groups_with_all_neighbours_and_at_new_levels(tree, rank):
    x = grouped(SIZE, 4)
    is_exact(pair(GROUPED[tree], x, targets(x)), training, prediction(grouped(9, 6)), rank=rank)


@pytest.mark.parametrize("tree", ["random slopes", "crossed"])
def test_groups_with_the_training_covariance_held_fixed(tree):
    x = grouped(SIZE, 4)
    is_exact(pair(GROUPED[tree], x, targets(x)), prediction(grouped(9, 6)))


@given(st.integers(9, 70), st.integers(1, 9), st.integers(1, 20), st.integers(0, 8), st.sampled_from(list(TREES)[:4]))
@hypothesis.settings(max_examples=12)
def test_the_compiled_loops_agree_with_torch_at_any_sizes_and_in_pieces(size, group, shared, knots, tree):
    x = torch.rand(size, 2, requires_grad=True)
    model = accelerate(pair(TREES[tree], x, targets(x.detach()))[0], neighbours=5)

    def results():
        value = log_likelihood(model)
        return [value, *torch.autograd.grad(value, [x, *model.parameters()])]

    with only_neighbours(group, shared, knots, 8):
        with settings.backend("torch"), mock.patch.object(whitening, "whiten", None):
            expected = results()
        with mock.patch.object(plan, "PIECE_ENTRIES", 600), mock.patch.object(local.Residual, "matrices", None):
            torch.testing.assert_close(results(), expected, rtol=1e-7, atol=1e-9)


def test_repeats_missing_targets_and_a_noise_for_each_point():
    x = torch.rand(9, 2)[torch.randint(9, (SIZE,))]
    y = targets(x).index_fill(0, torch.tensor([2, 11]), torch.nan)
    models = pair(TREES["rbf"], x, y, noise=0.01 + torch.rand(SIZE))
    with gpytorch.settings.observation_nan_policy("mask"):
        is_exact(models, training, lambda model: [model.eval()(x[:5] + 0.1).mean])


@pytest.fixture
def whole_gradients():
    """What GPyTorch holds fixed by default depends on how a model with tasks builds its operators."""
    with gpytorch.settings.detach_test_caches(False):
        yield


@pytest.mark.usefixtures("whole_gradients")
def test_tasks():
    x, tasks = torch.rand(SIZE, 2), torch.randint(3, (SIZE, 1))
    y, outputs = targets(x), torch.randn(SIZE, 2)
    models = twins(lambda kit: Hadamard(x, tasks, y, radial(1.5, 0.3), kit.I(3, rank=1)))
    is_exact(models, training, prediction(torch.rand(4, 2), tasks[:4]))
    models = twins(lambda kit: Multitask(x, outputs, kit.T(radial(1.5, 0.3), 2), noise_rank=1))
    is_exact(models, training, prediction(torch.rand(4, 2)), rows=2 * SIZE)


def test_fantasies_and_predictions_through_the_training_covariance():
    x, new, extra = torch.rand(SIZE, 2), torch.rand(4, 2), torch.rand(2, 2)
    models, values = pair(TREES["radial"], x, targets(x)), torch.randn(3, 2)

    def fantasy(model):
        with torch.no_grad():
            model.eval()(new)
            posterior = model.get_fantasy_model(extra, values)(new)
            return posterior.mean, posterior.covariance_matrix

    is_exact(models, fantasy, rows=SIZE + 2)
    with gpytorch.settings.detach_test_caches(False):
        is_exact(models, prediction(new))


def test_terms_add_up_to_the_mean():
    x, new = torch.rand(80, 2), torch.rand(6, 2)
    model = Model(x, targets(x), radial(0.5, 0.1) + radial(2.5, 1.0), make_likelihood(0.02))
    with only_neighbours(3, 6, 5, 12), torch.no_grad():
        terms = term_posteriors(accelerate(model, neighbours=4).eval(), new)
        assert_close(terms[0].mean + terms[1].mean, model(new).mean, 1e-10)


@pytest.mark.parametrize("design", ["scattered", "repeats", "groups"])
@pytest.mark.parametrize("rank", [0, 7])
def test_all_methods_agree_on_one_matrix(rank, design):
    x = grouped(50, 4)[torch.randint(30, (50,)) if design == "repeats" else slice(None)]
    kernel = having(kernels.MaternKernel(1.5, active_dims=[0, 1]), lengthscale=0.3)
    kernel = kernel + S(SameLabel(active_dims=[2])) + kernels.LinearKernel() if design == "groups" else kernel
    model, identity = accelerate(Model(x, targets(x), kernel, make_likelihood(0.02)), neighbours=4), torch.eye(50)
    y = model.train_targets
    with only_neighbours(3, 5, rank, 8):
        operator = operator_of(model)
        matrix, root = operator @ identity, operator.root_decomposition().root @ identity
        assert 1e-4 < root_mean_square(matrix - operator.to_dense()) < 0.2
        assert_close(root @ root.mT, matrix, 1e-10)
        assert_close(operator.solve(matrix), identity, 1e-9)
        residual = y - model.mean_module.constant
        expected = torch.distributions.MultivariateNormal(0 * y, (matrix + matrix.mT) / 2).log_prob(residual) / 50
        value = log_likelihood(model)
        assert_close(value, expected, 1e-10)
        assert_close(gradients(value, model), gradients(expected, model), 1e-7)
        variances = leave_one_out(model.likelihood(model(*model.train_inputs)), y)[1]
        assert_close(variances, 1 / matrix.inverse().diagonal(), 1e-9)


@pytest.mark.parametrize("rank", [0, 4])
def test_first_and_second_derivatives_match_differences(rank):
    model = scattered(20, 3)
    operator, columns = operator_of(model).detach(), torch.randn(20, 1, requires_grad=True)

    def both(parameters, scales, noise, columns):
        return operator.replace(parameters=parameters, scales=scales, noise=noise).inv_quad_logdet(columns, True)

    inputs = [each.clone().requires_grad_() for each in (operator.parameters, operator.scales, 0.1 + torch.rand(20, 1))]
    with only_neighbours(3, 4, rank, 8):
        assert torch.autograd.gradcheck(both, [*inputs, columns], fast_mode=True)
        assert torch.autograd.gradgradcheck(both, [*inputs, columns], fast_mode=True)


def test_a_prediction_ignores_its_company_and_covariances_are_positive():
    model, new = scattered(150, 4, noise=1e-4).eval(), 0.4 + 0.2 * torch.rand(40, 2)
    with only_neighbours(3, 5, 6, 10), torch.no_grad():
        together, alone = model(new), model(new.unsqueeze(1))
        assert_close(together.mean, alone.mean[:, 0], 1e-10)
        assert_close(together.covariance_matrix.diagonal(), alone.variance[:, 0], 1e-8)
        assert torch.linalg.eigvalsh(together.covariance_matrix).min() > 0
        assert model(new[:0]).mean.shape == (0,)


def test_another_device_gives_the_same():
    x, new, noise = torch.rand(60, 2), torch.rand(40, 2), torch.randn(40)
    y = targets(x)

    def results(device):
        model = Model(x.to(device), y.to(device), radial(1.5, 0.3), make_likelihood(0.02)).to(device)
        value = log_likelihood(accelerate(model, neighbours=4))
        slopes, posterior = gradients(value, model), model.eval()(new.to(device))
        draw = posterior.lazy_covariance_matrix.root_product(noise.to(device))
        return [each.detach().cpu() for each in (value, slopes, posterior.mean, posterior.variance, draw)]

    with only_neighbours(3, 5, 4, 8):
        expected = results("cpu")
        with foreign_device():
            found = results(DEVICE)
    torch.testing.assert_close(found, expected)


@pytest.mark.parametrize("tree", ["radial", "sum", "crossed"])
def test_the_root_at_many_points_with_all_neighbours(monkeypatch, tree):
    monkeypatch.setattr(posterior_module, "DENSE_JOINT", 2)
    x, new = (each if tree in GROUPED else each[:, :2] for each in (grouped(SIZE, 4), grouped(9, 6)))
    new.requires_grad_()
    ours, dense = (model.eval().requires_grad_(False) for model in pair((TREES | GROUPED)[tree], x, targets(x)))
    with only_neighbours(4, SIZE, 5, SIZE):
        operator = accelerate(ours, neighbours=SIZE)(new).lazy_covariance_matrix
        root, expected = operator.root_product(torch.eye(9)), dense(new).covariance_matrix
        assert operator.method == "neighbours"
        assert_close(root @ root.mT, expected, 1e-6)
        slopes = [torch.autograd.grad(each.square().sum(), new)[0] for each in (root @ root.mT, expected)]
        assert_close(*slopes, 1e-5)
