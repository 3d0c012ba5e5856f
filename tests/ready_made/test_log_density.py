"""`log_density` against stock GPyTorch, SciPy's distributions and quadrature."""

import multiprocessing
import pickle
from unittest import mock

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch import kernels, means, priors
from gpytorch.constraints import Interval, LessThan, Positive
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from kp_gpytorch import KPExactGP, KPMaternKernel, accelerate, log_density
from kp_gpytorch.density.unconstrained import Unconstrained
from tests.ready_made.reference import Wave, moments, series, shaken, stock_twin, total_log_likelihood
from tests.support import Model, make_likelihood

X, Y = series(40, gaps=4)
NEW = np.array([-1.0, 5.5, 21.0])
LENGTHSCALE = "covar_module.base_kernel.lengthscale"


def matern(**options):
    return kernels.ScaleKernel(kernels.MaternKernel(1.5, **options))


def ready_made(kernel, mean):
    return KPExactGP(X, Y, kernel, mean)


def stock(kernel, mean):
    return Model(torch.tensor(X), torch.tensor(Y), kernel, make_likelihood(0.3), mean)


KINDS = {"ready made": ready_made, "stock": stock, "accelerated": lambda *parts: accelerate(stock(*parts))}
every_kind = pytest.mark.parametrize("build", KINDS.values(), ids=KINDS)


def walkers(density, count=5):
    return density.point + 0.3 * np.random.default_rng(0).normal(size=(count, len(density.names)))


def twin_at(density, theta, mean, y=Y):
    return stock_twin(density.load(theta), X, y, matern(), mean)[0]


@every_kind
@pytest.mark.parametrize("mean", [means.ConstantMean, Wave])
def test_values_gradients_and_batches(build, mean):
    model = shaken(build(matern(lengthscale_prior=priors.GammaPrior(3.0, 2.0)), mean())).eval()
    density, before = log_density(model), [each.clone() for each in model.parameters()]
    rows = walkers(density)
    totals, likelihoods, (again, gradients) = density(rows), density.log_likelihood(rows), density.value_and_grad(rows)
    steps = 1e-5 * np.eye(rows.shape[1])
    np.testing.assert_allclose(gradients[1], (density(rows[1] + steps) - density(rows[1] - steps)) / 2e-5, rtol=1e-6)
    np.testing.assert_allclose([again, [density(row) for row in rows]], [totals, totals], rtol=1e-11)
    assert not model.training and all(map(torch.equal, before, model.parameters()))

    lengthscales, batch = density.values(rows)[LENGTHSCALE], density.load(rows)
    np.testing.assert_allclose(
        totals - likelihoods, stats.gamma(3, scale=0.5).logpdf(lengthscales) + np.log(lengthscales)
    )
    with gpytorch.settings.observation_nan_policy("mask"), torch.no_grad():
        predicted = batch(torch.tensor(NEW))
    for number, row in enumerate(rows):
        twin = twin_at(density, row, mean())
        np.testing.assert_allclose(density.point, row, atol=1e-12)
        assert likelihoods[number] == pytest.approx(total_log_likelihood(twin).item(), rel=1e-10)
        np.testing.assert_allclose(predicted.mean[number], moments(twin, NEW)[0], rtol=1e-8)


def on_raw(kernel):
    kernel.base_kernel.register_prior("own", priors.NormalPrior(0.5, 0.8), lambda each: each.raw_lengthscale)
    return kernel


#: A kernel with a prior, and the distribution that its lengthscale then has, through a function of it.
PRIORS = {
    "log-normal": (lambda: matern(lengthscale_prior=priors.LogNormalPrior(0.2, 0.5)), np.log, stats.norm(0.2, 0.5)),
    "uniform": (lambda: matern(lengthscale_prior=priors.UniformPrior(0.5, 3.0)), np.abs, stats.uniform(0.5, 2.5)),
    "of a logarithm": (
        lambda: matern(lengthscale_prior=priors.NormalPrior(0.2, 0.5, transform=torch.log)),
        np.log,
        stats.norm(0.2, 0.5),
    ),
    "log-uniform": (
        lambda: matern(lengthscale_prior=priors.UniformPrior(-1.0, 2.0, transform=torch.log)),
        np.log,
        stats.uniform(-1, 3),
    ),
    "of the raw value": (lambda: on_raw(matern()), lambda value: np.log(np.expm1(value)), stats.norm(0.5, 0.8)),
}


@pytest.mark.parametrize("name", PRIORS)
def test_the_prior_part_is_the_density_of_the_coordinate(name):
    kernel, subject, distribution = PRIORS[name]
    density = log_density(ready_made(kernel(), means.ZeroMean()))
    rows = np.tile(density.point, (7, 1))
    rows[:, -1], step = np.linspace(-1.5, 1.5, 7), np.array([0, 0, 1e-5])
    above, below = (distribution.cdf(subject(density.values(rows + each)[LENGTHSCALE])) for each in (step, -step))
    np.testing.assert_allclose(np.exp(density(rows) - density.log_likelihood(rows)), (above - below) / 2e-5, rtol=1e-6)
    slopes = (density(rows + step) - density(rows - step)) / 2e-5
    np.testing.assert_allclose(density.value_and_grad(rows)[1][:, -1], slopes, rtol=1e-6)


@every_kind
def test_a_parameter_with_no_prior_is_flat(build):
    density = log_density(
        build(matern(lengthscale_constraint=Interval(0.1, 5)), means.ConstantMean(constant_constraint=LessThan(2)))
    )
    rows = walkers(density)
    np.testing.assert_array_equal(density(rows), density.log_likelihood(rows))
    values = density.values(100 * rows.reshape(5, 1, -1))
    assert (
        values[LENGTHSCALE].shape == (5, 1)
        and values[LENGTHSCALE].max() <= 5
        and values["mean_module.constant"].max() <= 2
    )


@given(st.lists(st.floats(-12, 12), min_size=4, max_size=4))
def test_coordinates_invert(point):
    coordinates = Unconstrained(np.array([-np.inf, 0.5, -np.inf, -2]), np.array([np.inf, np.inf, 3, 7]))
    values, slopes = coordinates.values(np.array(point))
    np.testing.assert_allclose(coordinates.points(values), point, atol=1e-9)
    np.testing.assert_allclose(coordinates.log_slopes(np.array(point))[0], np.log(np.abs(slopes)), atol=1e-9)


@every_kind
@pytest.mark.filterwarnings("ignore:A not p.d.")
def test_a_row_that_fails_harms_no_other(build):
    density = log_density(build(matern(), means.ConstantMean()))
    rows = walkers(density)
    expected = density(rows)
    rows[0, 0], rows[2, 2], rows[3, 1] = np.nan, 800, 1e200
    expected[[0, 2, 3]] = -np.inf
    np.testing.assert_allclose(density(rows), expected, rtol=1e-11)
    totals, gradients = density.value_and_grad(rows)
    np.testing.assert_allclose(totals, expected, rtol=1e-11)
    assert (gradients != 0).all(1).tolist() == [False, True, False, False, True] and not gradients[[0, 2, 3]].any()


@every_kind
def test_other_targets(build):
    density = log_density(build(matern(), means.ConstantMean()))
    rows, targets = walkers(density, 3), np.nan_to_num(Y) - np.outer([1, 2, np.nan], np.cos(X))
    found, own = density(rows, targets), density(rows)
    assert found[2] == -np.inf and density.value_and_grad(rows[1], targets[1])[0] == pytest.approx(found[1], rel=1e-11)
    twin = twin_at(density, rows[1], means.ConstantMean(), Y - 2 * np.cos(X))
    assert found[1] == pytest.approx(total_log_likelihood(twin).item(), rel=1e-10)
    np.testing.assert_allclose(density(rows, Y), own, rtol=1e-11)


def test_walkers_share_one_forward():
    density = log_density(KINDS["accelerated"](matern(), Wave()))
    density(walkers(density, 8))
    with mock.patch.object(Model, "forward", autospec=True, side_effect=Model.forward) as forward:
        density(walkers(density, 8))
    assert forward.call_count == 1


def test_a_forward_that_mixes_up_a_batch_is_scored_in_turn():
    class Pooling(Model):
        def forward(self, x):
            return super().forward(x * self.stretch.mean())

    model = Pooling(torch.tensor(X), torch.tensor(Y), matern(), make_likelihood(0.3))
    model.stretch = torch.nn.Parameter(torch.ones(2))
    density = log_density(model)
    rows = walkers(density)
    assert density.names[:2] == ["stretch[0]", "stretch[1]"]
    np.testing.assert_allclose(density(rows), [density(row) for row in rows], rtol=1e-12)
    with pytest.raises(TypeError, match="does not work with a batch axis"):
        density.load(rows)


def test_the_members_of_a_batch_add_up():
    data = [series(n, seed=n) for n in (12, 20)]
    density = log_density(shaken(KPExactGP(*zip(*data), matern())))
    rows, alone = walkers(density, 3), [log_density(KPExactGP(*each, matern())) for each in data]
    assert density.names[3::4] == [f"{LENGTHSCALE}[0]", f"{LENGTHSCALE}[1]"]
    parts = [each.value_and_grad(own) for each, own in zip(alone, np.split(rows, 2, 1))]
    totals, gradients = density.value_and_grad(rows)
    np.testing.assert_allclose(totals, parts[0][0] + parts[1][0], rtol=1e-11)
    np.testing.assert_allclose(gradients, np.hstack([parts[0][1], parts[1][1]]), rtol=1e-9)
    forecast = density.load(rows).predict([NEW, NEW[:2]])
    np.testing.assert_allclose(forecast.mean[1][2], alone[1].load(rows[2, 4:]).predict(NEW[:2]).mean, rtol=1e-9)


@every_kind
def test_it_pickles_and_shares_no_memory_with_a_pool(build):
    model = build(matern(lengthscale_constraint=Positive(transform=torch.exp)), Wave())
    density = log_density(model)
    rows = walkers(density)
    twin = pickle.loads(multiprocessing.reduction.ForkingPickler.dumps(density))
    np.testing.assert_allclose(twin(rows), density(rows), rtol=1e-12)
    assert not any(each.is_shared() for each in model.parameters())


def test_bad_arguments():
    density = log_density(ready_made(KPMaternKernel(1.5), means.ZeroMean()))
    for call, words in [
        (lambda: density(np.zeros(3)), r"must have shape \(2,\)"),
        (lambda: density(np.zeros(2), Y[:5]), "other targets must have shape"),
        (lambda: density.load([np.nan, 0]), "NaN or overflow"),
        (lambda: log_density(KPMaternKernel()), "takes an ExactGP"),
        (lambda: log_density(KPExactGP(X, Y, KPMaternKernel()).requires_grad_(False)), "No parameter"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            call()


@every_kind
def test_it_follows_new_data(build):
    model = build(matern(), means.ZeroMean())
    density = log_density(model)
    model.set_train_data(torch.tensor(X[:9]), torch.tensor(np.cos(X[:9])), strict=False)
    assert density(density.point) == pytest.approx(total_log_likelihood(model).item(), rel=1e-10)


@pytest.mark.parametrize("count", [2, 3])
def test_loaded_draws_are_not_taken_for_botorchs_outputs(count):
    from botorch.models import SingleTaskGP

    x = torch.tensor(X).unsqueeze(-1) / 20
    density = log_density(SingleTaskGP(x, torch.cat([torch.sin(9 * x), 50 + x], -1)))
    rows = walkers(density, count)
    together = density.load(rows).posterior(x[:4]).mean
    torch.testing.assert_close(together, torch.stack([density.load(row).posterior(x[:4]).mean for row in rows]))
