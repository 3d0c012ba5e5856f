"""`KPExactGP` against stock GPyTorch, alone and as a batch of series."""

import copy
import pickle
from unittest import mock

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels, means
from scipy.stats import norm

import kp_gpytorch as kp
from kp_gpytorch import KPExactGP, KPMaternKernel
from tests.backends.foreign_device import DEVICE, foreign_device, moved
from tests.ready_made.reference import Wave, moments, series, shaken, stock_twin, total_log_likelihood
from tests.support import routes_taken, taking

NEW = np.array([-3.0, 0.4, 7.7, 19.0, 25.0])
KERNELS = {
    "state_space": lambda: kernels.ScaleKernel(kernels.MaternKernel(1.5)),
    "recurrence": lambda: kernels.MaternKernel(0.5) * kernels.PeriodicKernel() + kernels.LinearKernel(),
    "dense": lambda: kernels.ScaleKernel(kernels.RBFKernel()) + kernels.ConstantKernel(),
}


def matern():
    return kernels.ScaleKernel(KPMaternKernel(1.5))


def assert_same_forecast(forecast, mean, variance):
    np.testing.assert_allclose(forecast.mean, mean, rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(forecast.variance, variance, rtol=1e-8)


@pytest.mark.parametrize("route", KERNELS)
@pytest.mark.parametrize("has_errors", [False, True])
def test_one_series_with_gaps(route, has_errors):
    (x, y), errors = series(60, gaps=7), np.linspace(0, 0.3, 60) * has_errors
    model = shaken(KPExactGP(x, y, KERNELS[route](), errors=errors if has_errors else None))
    stock, noise = stock_twin(model, x, y, KERNELS[route](), means.ConstantMean(), errors)
    with taking(route), routes_taken() as taken:
        value, latent, observed = total_log_likelihood(model), model.predict(NEW), model.predict(NEW, noise=True)
    assert taken == {route} and model.training
    expected = total_log_likelihood(stock)
    torch.testing.assert_close(value, expected, rtol=1e-10, atol=0)
    for ours, theirs in zip(
        *(torch.autograd.grad(v, [*m.covar_module.parameters()]) for v, m in ((value, model), (expected, stock)))
    ):
        torch.testing.assert_close(ours, theirs, rtol=1e-7, atol=1e-9)
    mean, variance = moments(stock, NEW)
    assert_same_forecast(latent, mean, variance)
    assert_same_forecast(observed, mean, variance + noise.item())
    np.testing.assert_allclose(model.eval()(NEW).mean.detach(), mean, rtol=1e-8)
    np.testing.assert_allclose(
        latent.quantile([0.1, 0.975]), norm.ppf([[0.1], [0.975]], mean, variance**0.5), rtol=1e-7
    )


@pytest.mark.parametrize("route", KERNELS)
@pytest.mark.parametrize("mean", [means.ConstantMean, Wave, lambda: means.LinearMean(1)])
def test_each_series_of_a_list_is_its_own_model(route, mean):
    data = [series(n, seed=n, gaps=n // 10) for n in (40, 1, 23)]
    errors, new = [np.full(len(x), 0.1 * number) for number, (x, _) in enumerate(data)], [NEW, NEW[:1], NEW[:3]]
    model = shaken(KPExactGP(*zip(*data), KERNELS[route](), mean(), errors))
    with taking(route), routes_taken() as taken:
        values, forecast, common = total_log_likelihood(model), model.predict(new, noise=True), model.predict(NEW)
    assert taken == {route}
    for member, (x, y) in enumerate(data):
        stock, noise = stock_twin(model, x, y, KERNELS[route](), mean(), errors[member], member)
        torch.testing.assert_close(values[member], total_log_likelihood(stock), rtol=1e-10, atol=0)
        expected, variance = moments(stock, new[member])
        assert_same_forecast(forecast[member], expected, variance + noise.item())
        assert_same_forecast(common[member], *moments(stock, NEW))
        np.testing.assert_allclose(forecast.stddev[member] ** 2, variance + noise.item(), rtol=1e-8)


def test_a_batch_copies_its_modules_and_keeps_ties_and_frozen_parameters():
    shared = KPMaternKernel(0.5)
    season = kernels.PeriodicKernel()
    season.raw_period_length.requires_grad_(False)
    kernel = shared + shared * season
    copied = KPExactGP(np.arange(5), np.ones((3, 5)), kernel).covar_module
    assert copied.kernels[0].raw_lengthscale is copied.kernels[1].kernels[0].raw_lengthscale
    assert [(len(each), each.requires_grad) for each in copied.parameters()] == [(3, True), (3, True), (3, False)]
    assert shared.raw_lengthscale.shape == (1, 1)


def test_features_of_the_users_own_get_weights_for_each_series():
    data = [series(n, seed=n) for n in (20, 15)]

    def kernel():
        return matern() + kp.KPFeatureKernel(torch.nn.Sequential(torch.nn.Linear(1, 2), torch.nn.Tanh()))

    model = shaken(KPExactGP(*zip(*data), kernel()))
    stock, _ = stock_twin(model, *data[1], kernel(), means.ConstantMean(), member=1)
    assert_same_forecast(model.predict(NEW)[1], *moments(stock, NEW))


def test_a_kernel_that_mixes_up_a_batch_is_refused():
    class Decay(kernels.Kernel):
        def __init__(self, shape):
            super().__init__()
            self.rate = torch.nn.Parameter(torch.ones(shape))

        def forward(self, x1, x2, **params):
            return (-self.rate * (x1 - x2.mT).abs()).exp()

    x, y = series(6)
    assert KPExactGP([x] * 6, [y] * 6, Decay((1, 1))).covar_module.rate.shape == (6, 1, 1)
    with pytest.raises(TypeError, match="Decay does not work with one"):
        KPExactGP([x] * 6, [y] * 6, Decay(()))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_no_floor_depends_on_the_units(unit):
    x, y = series(50)

    def forecast(scale):
        model = KPExactGP(x, scale * y, matern(), errors=0.1 * scale)
        model.covar_module.outputscale, model.likelihood.second_noise = scale**2, torch.tensor(0.01 * scale**2)
        model.predict(NEW)
        added = torch.tensor([[21.0], [scale], [0.04 * scale**2]])
        return model.get_fantasy_model(added[0], added[1], noise=added[2]).predict(NEW, noise=True)

    plain = forecast(1.0)
    np.testing.assert_allclose(forecast(unit).mean / unit, plain.mean, rtol=1e-7)
    np.testing.assert_allclose(forecast(unit).stddev / unit, plain.stddev, rtol=1e-7)


def test_predictions_follow_changes_and_do_not_read_the_data_again():
    x, y = series(3000, gaps=30)
    model = KPExactGP(x, y, matern())
    first = model.predict(NEW)
    with mock.patch.object(model.mean_module, "forward", wraps=model.mean_module.forward) as forward:
        model.predict(NEW)
        forward.reset_mock()
        with routes_taken() as taken:
            again = model.predict(NEW)
    assert not taken
    assert [call.args[0].shape for call in forward.call_args_list] == [(5, 1)]
    assert_same_forecast(again, first.mean, first.variance)
    model.covar_module.outputscale = 3.0
    model.train_targets.mul_(2)
    fresh = KPExactGP(x, 2 * y, copy.deepcopy(model.covar_module)).predict(NEW)
    assert_same_forecast(model.predict(NEW), fresh.mean, fresh.variance)


def test_tensors_give_tensors_with_gradients():
    x, y = map(torch.tensor, series(30))
    model, new = KPExactGP(x.float(), y.float(), matern().float()), torch.tensor(NEW, requires_grad=True)
    assert not model.predict(new.detach()).quantile(0.9).requires_grad
    assert torch.autograd.gradcheck(lambda at: model.predict(at).quantile(0.9), [new])


def test_gaps_are_missing_in_fantasies_terms_and_slopes():
    x, y = series(50, gaps=9)
    kept, new = ~np.isnan(y), torch.tensor(NEW)

    def results(model):
        model.eval()(new)
        fantasy = model.get_fantasy_model(torch.tensor([3.3, 8.0]), torch.tensor([1.0, 0.0]))
        return [fantasy(new), kp.term_posteriors(model, new)[0], kp.derivative_posterior(model, new)]

    for ours, theirs in zip(results(KPExactGP(x, y, matern())), results(KPExactGP(x[kept], y[kept], matern()))):
        torch.testing.assert_close((ours.mean, ours.variance), (theirs.mean, theirs.variance), rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_copies_predict_alike_and_are_their_own(clone):
    data = [series(n, seed=n, gaps=2) for n in (20, 9)]
    model = shaken(KPExactGP(*zip(*data), matern(), Wave(), errors=0.1))
    expected, twin = model.predict(NEW), clone(model)
    shaken(model, 1)
    assert_same_forecast(twin.predict(NEW), expected.mean, expected.variance)


def test_new_data_keep_the_origin_and_the_parameters():
    days, y = np.arange("2024-01-01", "2024-01-31", dtype="datetime64[D]"), series(30)[1]
    model = shaken(KPExactGP(days[:20], y[:20], matern(), errors=0.1))
    with pytest.raises(ValueError, match="new observations need theirs"):
        model.set_train_data(days[5:], y[5:], strict=False)
    model.set_train_data(days[5:], y[5:], strict=False, errors=0.2)
    stock, _ = stock_twin(
        model, np.arange(5.0, 30), y[5:], kernels.ScaleKernel(kernels.MaternKernel(1.5)), means.ConstantMean(), 0.2
    )
    assert_same_forecast(model.predict(days[-1] + np.arange(1, 3)), *moments(stock, np.array([30.0, 31.0])))


def test_on_another_device():
    x, y = series(30, gaps=3)
    model = KPExactGP(x, y, matern(), errors=0.1)
    expected = model.predict(NEW, noise=True)
    with foreign_device():
        model = moved(model)
        assert model.train_targets.device == torch.device(DEVICE)
        found = model.predict(NEW, noise=True)
    assert_same_forecast(found, expected.mean, expected.variance)


def test_an_accelerated_kernel_keeps_its_neighbours():
    kernel = kp.accelerate(kernels.RBFKernel(), neighbours=20)
    assert KPExactGP(np.eye(3), np.ones(3), kernel).covar_module._memory.neighbours == 20


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"kernel": KPMaternKernel}, "kernel must be a gpytorch Kernel"),
        ({"mean": 0.0}, "mean must be a module"),
        ({"kernel": kernels.MultitaskKernel(KPMaternKernel(), 2)}, "takes a kernel with one output"),
        ({"kernel": KPMaternKernel(batch_shape=torch.Size([2]))}, "The kernel has a batch of shape"),
        ({"kernel": kernels.RFFKernel(4, 1), "y": [1, None, 3]}, "approximate kernels take neither"),
        ({"mean": torch.nn.Linear(1, 1)}, "The mean must give one number for each row"),
    ],
)
def test_wrong_modules(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        KPExactGP(**{"x": [1, 2, 3], "y": [1, 2, 3], "kernel": matern()} | arguments).predict([1, 2])


def test_it_trains_in_a_plain_loop():
    x, y = series(80, gaps=8)
    model = KPExactGP(x, y, matern())
    mll, optimiser = (
        gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model),
        torch.optim.Adam(model.parameters(), 0.2),
    )
    for _ in range(40):
        optimiser.zero_grad()
        (-mll(model(x), model.train_targets)).backward()
        optimiser.step()
    assert 0.01 < model.likelihood.noise < 0.1


def test_small_variances_are_not_rounded_up():
    x, y = series(50)
    model = KPExactGP(x, 1e-6 * y, matern()).eval()
    model.covar_module.outputscale, model.likelihood.noise = 1e-12, 1e-14
    expected = model.predict(NEW).variance
    assert expected.max() < 1e-11
    for posterior in model(NEW), kp.term_posteriors(model, NEW)[0]:
        np.testing.assert_allclose(posterior.variance.detach(), expected, rtol=1e-8)
