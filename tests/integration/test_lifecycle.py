import copy
import io
import pickle

import gpytorch
import pytest
import torch

from kp_gpytorch import KPMaternKernel, full_grid, sparse_grid
from tests.support import (
    DenseMatern,
    Model,
    assert_close,
    assert_same_posterior,
    assert_same_training,
    cholesky,
    design,
    log_likelihood,
    make_likelihood,
    make_model,
    model_pair,
    routes_taken,
    scaled,
    structured_only,
    targets,
    value_and_gradient,
)


@pytest.fixture
def pair():
    x = design("random", 60)
    return model_pair(x, targets(x))


@pytest.mark.parametrize("fixed", [False, True])
@pytest.mark.parametrize(("inputs", "outputs"), [((), ()), ((), (4,)), ((3,), (3,)), ((3,), (4, 3))])
def test_fantasies(inputs, outputs, fixed):
    x = design("random", 70)
    models = model_pair(x, targets(x), 0.01 + torch.rand(70) if fixed else 0.05)
    new, first, second = torch.rand(5, 1), torch.rand(*inputs, 2, 1).requires_grad_(), torch.rand(*outputs, 1, 1)
    values, results = torch.randn(*outputs, 3), []
    for model, context in zip(models, (structured_only(70), cholesky())):
        with context:
            model.eval()(new)
            for points, observed in ((first, values[..., :2]), (second, values[..., 2:])):
                noise = {"noise": torch.full(points.shape[:-1], 0.3)} if fixed else {}
                model = model.get_fantasy_model(points, observed, **noise)
                posterior = model(new)
        results.append((posterior.mean, posterior.covariance_matrix.expand(*outputs, 5, 5)))
    for ours, theirs in zip(*results):
        assert_close(ours, theirs, 1e-9)


def test_a_fantasy_with_its_own_noise(pair):
    new, points, values, noise = torch.rand(5), torch.rand(2), torch.randn(2), torch.tensor([0.5, 1e-3])
    model = pair[0].eval()
    model(new)
    x, y = torch.cat([model.train_inputs[0][:, 0], points]), torch.cat([model.train_targets, values])
    dense = make_model(x, y, torch.cat([model.likelihood.noise.detach().expand(60), noise]), DenseMatern)
    assert_same_posterior(model.get_fantasy_model(points, values, noise=noise), dense, new)


@pytest.mark.parametrize("noise", [None, 0.05])
def test_fantasies_on_a_grid(noise):
    x, points = sparse_grid(2, 3), torch.rand(3, 2)
    model = make_model(x, targets(x), noise).eval()
    model(points)
    fantasy = model.get_fantasy_model(points, targets(points))
    assert_same_posterior(
        fantasy, make_model(*fantasy.train_inputs, fantasy.train_targets, noise, DenseMatern), torch.rand(4, 2), 1e-7
    )


def test_set_train_data(pair):
    assert_same_posterior(*pair, torch.rand(4))
    x = design("tied", 45)
    y = targets(x)
    for model in pair:
        model.set_train_data(x, y, strict=False)
    assert_same_posterior(*pair, torch.rand(4))
    assert_same_training(*pair)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_copies_of_a_used_model(pair, duplicate):
    fast, dense = pair
    log_likelihood(fast).backward()
    assert_same_training(duplicate(fast), dense)
    fast.eval()(torch.rand(3))
    assert_same_posterior(duplicate(fast), dense, torch.rand(4))


def test_a_pickled_posterior(pair):
    with torch.no_grad():
        posterior = pair[0].eval()(torch.rand(5))
        assert_close(pickle.loads(pickle.dumps(posterior)).covariance_matrix, posterior.covariance_matrix, 1e-14)


def test_changing_dtype(pair):
    fast, dense = pair
    before = log_likelihood(fast).item()
    assert log_likelihood(fast.float()).dtype == torch.float32
    assert log_likelihood(fast).item() == pytest.approx(before, rel=1e-5)
    assert_same_training(fast.double(), dense.float().double())


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize(
    ("make", "noise"),
    [
        (lambda: design("random", 50), 0.05),
        (lambda: design("even", 30), None),
        (lambda: sparse_grid(3, 3), None),
        (lambda: full_grid(torch.rand(5), torch.rand(4)), 0.05),
    ],
)
def test_caches_made_without_autograd_do_not_spoil_it(mode, make, noise):
    x = make()
    fast, dense = model_pair(x, targets(x), noise, lengthscale=0.1)
    new = torch.rand(4, *x.shape[1:]).requires_grad_()
    with mode():
        log_likelihood(fast)
        assert_same_posterior(fast, dense, new)
    dense.train().eval()
    gradients = [
        torch.autograd.grad(model(new).covariance_matrix.sum() + model(new).mean.sum(), new)[0]
        for model in (fast, dense)
    ]
    assert_close(*gradients, 1e-8)
    assert_same_training(fast, dense)


def test_state_dicts_pass_both_ways():
    x = design("random", 40)
    y = targets(x)
    fast, stock = make_model(x, y, lengthscale=0.7), make_model(x, y, 0.2, gpytorch.kernels.MaternKernel)
    for source, target in ((fast, stock), (stock, fast)):
        source.covar_module.outputscale = 1 + torch.rand(())
        buffer = io.BytesIO()
        torch.save(source.state_dict(), buffer)
        target.load_state_dict(torch.load(io.BytesIO(buffer.getvalue())))
        assert_same_training(fast, stock)


CHANGES = {
    "inputs": lambda model: model.train_inputs[0].mul_(-0.9),
    "inputs behind autograd's back": lambda model: model.train_inputs[0].data.add_(0.1),
    "targets": lambda model: model.train_targets.mul_(2),
    "lengthscale": lambda model: setattr(model.covar_module.base_kernel, "lengthscale", 0.11),
    "outputscale": lambda model: setattr(model.covar_module, "outputscale", 3.0),
    "noise": lambda model: setattr(model.likelihood, "noise", 0.4),
    "mean": lambda model: model.mean_module.weights.data.add_(1),
}


@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("active_dims", [None, [0]])
def test_no_stale_cache_after_a_change_in_place(change, active_dims):
    x, mean, new = design("random", 50).unsqueeze(-1), gpytorch.means.LinearMean(1), torch.rand(2, 4, 1)
    y = targets(x)
    fast, dense = (
        Model(x.clone(), y.clone(), scaled(kind, active_dims=active_dims), make_likelihood(0.05), copy.deepcopy(mean))
        for kind in (KPMaternKernel, DenseMatern)
    )
    log_likelihood(fast)
    fast.eval()(new)
    for model in (fast, dense):
        CHANGES[change](model)
    assert_same_posterior(fast, dense, new)
    assert_same_training(fast, dense)


def test_the_factorisation_is_reused_while_nothing_changes(pair):
    model = pair[0].eval()
    assert model(torch.rand(3)).variance.min() > 0
    with routes_taken() as taken:
        assert model(torch.rand(7, 2, 1).requires_grad_()).variance.min() > 0
    assert not taken


def test_inputs_from_a_neural_network():
    x, network = torch.rand(80, 3), torch.nn.Sequential(torch.nn.Linear(3, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1))
    y = targets(x)
    fast, dense = (
        Model(x, y, scaled(kind), make_likelihood(0.05), features=network) for kind in (KPMaternKernel, DenseMatern)
    )
    optimiser, first = torch.optim.Adam(network.parameters(), 0.02), log_likelihood(fast).item()
    for _ in range(20):
        optimiser.zero_grad()
        with structured_only(80):
            (-log_likelihood(fast)).backward()
        optimiser.step()
    assert log_likelihood(fast) > first + 0.5
    assert_same_training(fast, dense)
    assert_same_posterior(fast, dense, torch.rand(5, 3))


@pytest.mark.parametrize(
    ("make", "noise"),
    [
        (lambda: design("random", 20), 0.05),
        (lambda: design("even", 20), None),
        (lambda: full_grid(torch.rand(5), torch.rand(4)), 0.05),
        (lambda: sparse_grid(2, 3), 0.05),
    ],
)
def test_second_derivatives_behind_every_solver(make, noise):
    x = make()
    results = []
    for model in model_pair(x, targets(x), noise, lengthscale=0.1):
        raw = model.covar_module.base_kernel.raw_lengthscale
        with gpytorch.settings.fast_computations(log_prob=False):
            (gradient,) = torch.autograd.grad(log_likelihood(model), raw, create_graph=True)
        results.append(torch.autograd.grad(gradient.sum(), raw)[0])
    assert_close(*results, 1e-6)


def test_the_same_data_twice_gives_the_same_bits():
    x = design("tied", 100_000)
    y = targets(x)
    for first, second in zip(*(value_and_gradient(make_model(x.clone(), y.clone())) for _ in range(2))):
        assert torch.equal(first, second)


def test_one_and_a_half_million_test_points():
    x = design("random", 500)
    fast, dense = model_pair(x, targets(x))
    new = torch.rand(1_500_000)
    with torch.no_grad(), structured_only(500):
        posterior = fast.eval()(new)
        mean, variance = posterior.mean, posterior.variance
    expected = dense.eval()(new[-10:])
    assert_close(mean[-10:], expected.mean, 1e-10)
    assert_close(variance[-10:], expected.variance, 1e-9)


def test_prediction_settings(pair):
    fast, dense = (model.eval() for model in pair)
    new = torch.rand(100)
    with gpytorch.settings.fast_pred_var(), structured_only(60):
        variance = fast(new).variance
    assert_close(variance, dense(new).variance, 1e-10)
    with gpytorch.settings.skip_posterior_variances():
        assert not fast(new).covariance_matrix.any()


def test_slices_of_a_large_posterior():
    x = design("random", 50)
    fast, dense = model_pair(
        x, torch.randn(2, 50), batch_shape=torch.Size([2]), lengthscale=torch.tensor([0.2, 0.5]).view(2, 1, 1)
    )
    new, picks = torch.rand(90), torch.tensor([3, 70, 3, 11])
    ours, theirs = fast.eval()(new).lazy_covariance_matrix, dense.eval()(new).covariance_matrix
    for index in [
        (1,),
        (0, slice(5, 80), slice(5, 80)),
        (..., slice(-2, None), slice(None)),
        (..., picks, picks.flip(0)),
        (1, picks),
    ]:
        assert_close(ours[index].to_dense(), theirs[index], 1e-10)


def test_many_test_points_changed_in_place_are_located_again():
    x, new = design("random", 60), torch.rand(1100)
    fast, dense = model_pair(x, targets(x))
    assert_same_posterior(fast, dense, new)
    assert_same_posterior(fast, dense, new.mul_(0.5))
