"""KPFeatureKernel, KPWienerKernel and KPWhiteNoiseKernel."""

import copy
import pickle

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels
from scipy.interpolate import make_smoothing_spline

from kp_gpytorch import KPFeatureKernel, KPWhiteNoiseKernel, KPWienerKernel, derivative_posterior, term_posteriors
from tests.composites import DENSE, OURS, Multitask, S, agree, pair, prediction, training, twins, values_at
from tests.support import (
    Model,
    cholesky,
    design,
    log_likelihood,
    make_likelihood,
    routes_taken,
    structured_only,
    taking,
    targets,
)

TIME, TWO = {"active_dims": [0]}, torch.Size([2])


def models_of(tree, x):
    return pair(tree, x, targets(x.detach()))


def network(rank=1):
    return torch.nn.Sequential(torch.nn.Linear(1, rank), torch.nn.Sigmoid())


def weekdays(x):
    return (20 * x).floor() % 7 == torch.arange(7)


TREES = {
    "weekdays": lambda k: S(k.F(weekdays)),
    "changepoint": lambda k: k.F(network()) * k.M(1.5, 0.3) + k.M(0.5, 0.1) * k.F(network(2)),
    "batch of features": lambda k: k.F(network(), batch_shape=TWO) * k.M(1.5, 0.3),
    "walk": lambda k: S(k.W(origin=-0.5)),
    "integral": lambda k: S(k.W(1, -0.5), 20.0) + k.L(),
    "products": lambda k: k.W(1, -1.0) * k.M(1.5, 0.3) + k.W(0, -1.0) * k.W(1, -2.0) * k.F(network()),
    "batch of walks": lambda k: k.W(origin=-0.5, batch_shape=TWO) + kernels.RBFKernel(),
}


@pytest.mark.parametrize("route", ["blocks", "dense"])
@pytest.mark.parametrize("name", TREES)
def test_trees_equal_dense(name, route):
    models = models_of(TREES[name], design("clustered", 130).requires_grad_())
    with taking(route), routes_taken() as routes:
        agree(models, training)
        agree(models, values_at(torch.linspace(-0.4, 1.4, 70)))
    assert routes == {route}


def test_features_in_the_fused_filter_and_with_gradients_of_predictions():
    models = models_of(lambda k: k.F(network()) * k.M(0.5, 0.3), design("tied", 100))
    with taking("state_space"), routes_taken() as routes:
        agree(models, training)
    assert routes == {"state_space"}
    with taking("blocks"), gpytorch.settings.detach_test_caches(False):
        agree(models, prediction(torch.rand(2, 3, 1).requires_grad_()))


def test_active_dims_and_tasks():
    def build(kit):
        k = kit
        parts = [k.M(1.5, 0.3, **TIME) * k.F(network(2), active_dims=[1]), k.W(**TIME) + k.F(torch.cos)]
        return Multitask(x, y, kernels.AdditiveKernel(*(k.T(kernels.AdditiveKernel(part), 2) for part in parts)))

    x, y = torch.rand(50, 2), torch.randn(50, 2)
    models = twins(build)
    for part in models[1].covar_module.kernels:
        part.data_covar_module.forward = lambda x1, x2, own=part.data_covar_module.kernels[0]: own(x1, x2).to_dense()
    with taking("blocks"), routes_taken() as routes:
        agree(models, training)
        agree(models, values_at(torch.rand(4, 2)))
    assert routes == {"blocks"}


@pytest.mark.parametrize("tree", [lambda k: S(k.W(1), 30.0), lambda k: k.F(network(2)) * k.M(2.5, 0.3)])
def test_slopes(tree):
    models, new, step = models_of(tree, torch.rand(100)), 0.1 + torch.rand(5), 1e-4
    with torch.no_grad(), taking("blocks"):
        slope = derivative_posterior(models[0].eval(), new)
        with cholesky():
            around = models[1].eval()(torch.cat([new + step, new - step]))
            difference = torch.cat([torch.eye(5), -torch.eye(5)], 1) / (2 * step)
            assert (slope.mean - difference @ around.mean).abs().max() < 1e-5
            # The integral of a walk has only one derivative, so differences converge at first order.
            assert (slope.covariance_matrix - difference @ around.covariance_matrix @ difference.T).abs().max() < 3e-3


def test_a_walk_is_the_local_level_model():
    structural = pytest.importorskip("statsmodels.tsa.statespace.structural")
    size, step, noise = 50_000, 0.01, 0.5
    y = (step**0.5 * torch.randn(size)).cumsum(0) + noise**0.5 * torch.randn(size)
    level = structural.UnobservedComponents(y.numpy(), "local level", loglikelihood_burn=0)
    level.ssm.initialize_known(np.zeros(1), np.full((1, 1), step))
    # Its filter would otherwise stop updating once it has nearly converged.
    level.ssm.tolerance = 0
    expected = level.smooth([noise, step], return_ssm=True)
    model = Model(torch.arange(1.0, size + 1), y, S(KPWienerKernel(), step), make_likelihood(noise))
    with torch.no_grad(), routes_taken() as routes:
        assert size * log_likelihood(model).item() == pytest.approx(expected.llf, rel=1e-10)
        posterior = model.eval()(model.train_inputs[0][::997])
        assert np.abs(posterior.mean.numpy() - expected.smoothed_state[0, ::997]).max() < 1e-8
        assert np.abs(posterior.variance.numpy() - expected.smoothed_state_cov[0, 0, ::997]).max() < 1e-8
    assert "dense" not in routes


@pytest.mark.parametrize("size", [200, 20_000])
def test_the_integral_of_a_walk_is_the_smoothing_spline(size):
    x, new, noise, scale = (
        (torch.arange(size) + 0.5 * torch.rand(size)) / size,
        torch.linspace(0.01, 0.99, 50),
        0.01,
        5.0,
    )
    y = targets(x)
    spline = make_smoothing_spline(x.numpy(), y.numpy(), lam=noise / scale)
    line = S(KPFeatureKernel(lambda x: torch.cat([x**0, x], -1)), 1e6)
    model = Model(x, y, S(KPWienerKernel(1), scale) + line, make_likelihood(noise))
    with torch.no_grad(), taking("blocks"):
        assert np.abs(model.eval()(new).mean.numpy() - spline(new.numpy())).max() < 1e-5


def test_white_noise_tells_rows_apart_and_not_inputs():
    x, kernel = torch.tensor([[0.1, 1.0], [0.1, 1.0], [0.7, 2.0]]), S(KPWhiteNoiseKernel(batch_shape=TWO, **TIME), 3.0)
    assert torch.allclose(kernel(x).to_dense(), 3 * torch.eye(3).expand(2, 3, 3))
    assert torch.allclose(kernel(x, x)[..., :2, :].to_dense(), 3 * torch.eye(3)[:2].expand(2, 2, 3))
    assert torch.allclose(kernel(x, diag=True), torch.full((2, 3), 3.0))
    assert torch.equal(kernel(x, x.clone()).to_dense(), torch.zeros(2, 3, 3))
    assert torch.equal(kernel(x, x[:2]).to_dense(), torch.zeros(2, 3, 2))


@pytest.mark.parametrize("route", ["state_space", "blocks", "dense"])
def test_noise_that_varies(route):
    x, spread = design("tied", 120).unsqueeze(-1), network()
    signal, y = S(DENSE.M(1.5, 0.2)), targets(x)
    model = Model(x, y, S(OURS.M(1.5, 0.2)) + KPWhiteNoiseKernel() * KPFeatureKernel(spread), make_likelihood(0.02))

    def noisy(points):
        return signal(points).to_dense() + torch.diag(spread(points)[:, 0] ** 2)

    with taking(route), routes_taken() as routes:
        values = [120 * log_likelihood(model)]
        values.append(torch.distributions.MultivariateNormal(0 * y, noisy(x) + 0.02 * torch.eye(120)).log_prob(y))
        found, expected = ([value, *torch.autograd.grad(value, list(spread.parameters()))] for value in values)
        assert all((ours - theirs).abs().max() < 1e-8 for ours, theirs in zip(found, expected))

        # At the training inputs themselves, the new rows have noise of their own.
        new, more = x[:70].clone(), (x[:3].clone(), torch.randn(3))
        with torch.no_grad():
            model.eval()(new)
            for each in (model, model.get_fantasy_model(*more)):
                (seen,), observed = each.train_inputs, each.train_targets
                cross = signal(seen, new).to_dense()
                weights = torch.linalg.solve(noisy(seen) + 0.02 * torch.eye(len(seen)), cross).T
                posterior, (term,) = each(new), term_posteriors(each, new)
                assert (posterior.mean - weights @ observed).abs().max() < 1e-9
                assert (posterior.covariance_matrix - noisy(new) + weights @ cross).abs().max() < 1e-9
                assert (term.variance - posterior.variance + spread(new)[:, 0] ** 2).abs().max() < 1e-9
    assert routes == {route}


@pytest.mark.parametrize("build", [lambda: S(KPWhiteNoiseKernel()), lambda: KPFeatureKernel(weekdays)])
def test_with_no_process_a_long_series_stays_linear(build):
    x = torch.rand(20_000)
    with structured_only(2000):
        assert log_likelihood(Model(x, targets(x), build(), make_likelihood(0.02))).isfinite()


def test_dtypes_copies_and_pickles():
    kernel = (KPWienerKernel(1) * KPFeatureKernel(network()) + KPWhiteNoiseKernel()).float()
    x = torch.rand(9).float()
    assert kernel(x).dtype == torch.float32
    for other in (copy.deepcopy(kernel), pickle.loads(pickle.dumps(kernel))):
        assert torch.equal(other(x).to_dense(), kernel(x).to_dense())
    seconds = 1_700_000_000 + torch.arange(5)
    walk = KPWienerKernel(origin=1.7e9) * KPFeatureKernel(lambda x: torch.ones_like(x).float())
    assert torch.equal(walk(seconds).to_dense().diagonal(), torch.arange(5.0))


class Wrapped(kernels.Kernel):
    def __init__(self, base):
        super().__init__()
        self.base = base

    def forward(self, x1, x2, **params):
        return self.base(x1.exp(), x2.exp(), **params)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: KPWienerKernel(origin=0.5)(torch.linspace(0, 1, 5)).to_dense(), ValueError, "origin at or before"),
        (lambda: KPWienerKernel()(-torch.rand(5)).add_jitter(0.1).logdet(), ValueError, "origin at or before"),
        (lambda: KPWienerKernel(2), ValueError, "order must be"),
        (lambda: KPWienerKernel(origin=-np.inf), ValueError, "origin must be finite"),
        (lambda: KPWienerKernel()(torch.rand(5, 2)), ValueError, "active_dims"),
        (lambda: KPFeatureKernel(torch.ones(3)), TypeError, "function or a module"),
        (lambda: KPFeatureKernel(lambda x: x[..., 0])(torch.rand(5)), ValueError, "last axis of size 1"),
        (lambda: Wrapped(KPWhiteNoiseKernel())(torch.rand(5)), ValueError, "model's forward"),
        (lambda: kernels.MultitaskKernel(KPWhiteNoiseKernel(), 2)(torch.rand(5)), ValueError, "likelihood"),
    ],
)
def test_bad_input_names_its_cure(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_prediction_before_the_origin_leaves_the_model_usable():
    model = Model(torch.rand(30), torch.randn(30), S(KPWienerKernel()), make_likelihood(0.1)).eval()
    with pytest.raises(ValueError, match="including those to predict at"):
        model(torch.tensor([-0.1]))
    assert model(torch.tensor([0.0])).mean.item() == pytest.approx(0, abs=1e-12)
