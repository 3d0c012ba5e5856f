"""`KPVariationalGP` against a dense variational posterior, alone and as a batch of series."""

import copy
import pickle

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch import kernels, likelihoods
from hypothesis import given
from hypothesis import strategies as st

from kp_gpytorch import KPExactGP, KPMaternKernel, KPVariationalGP, NegativeBinomialLikelihood, PoissonLikelihood
from kp_gpytorch.models.variational import UntrainedWarning
from tests.backends.foreign_device import DEVICE, foreign_device
from tests.ready_made.reference import series, shaken
from tests.support import routes_taken

NEW, SHARES = np.array([-3.0, 0.4, 7.7, 19.0, 25.0]), [0.1, 0.9]
KINDS = PoissonLikelihood, NegativeBinomialLikelihood, likelihoods.BernoulliLikelihood, likelihoods.StudentTLikelihood


def matern():
    return kernels.ScaleKernel(KPMaternKernel(1.5))


def data(kind, n, seed=0, gaps=2):
    x, y = series(n, seed, gaps)
    return x, np.heaviside(y, 0) if kind is likelihoods.BernoulliLikelihood else np.round(2 * np.exp(y))


def train(model, steps=4, rate=0.5):
    """A plain loop. Returns the last bound, summed over the points."""
    size = model.train_targets.shape[-1]
    elbo = gpytorch.mlls.VariationalELBO(model.likelihood, model.train(), size)
    optimiser = gpytorch.optim.NGD(model.variational_parameters(), size, rate)
    for _ in range(steps):
        model.zero_grad()
        (-elbo(model(*model.train_inputs), model.train_targets).sum()).backward()
        optimiser.step()
    return size * elbo(model(*model.train_inputs), model.train_targets).detach()


def test_poisson_counts_reach_the_dense_optimum():
    x, y = data(PoissonLikelihood, 40)
    exposure, kept = np.where(np.isnan(y), np.nan, 0.5 + x / 10), ~np.isnan(y)
    model = KPVariationalGP(x, y, matern(), PoissonLikelihood(exposure))
    with routes_taken() as taken:
        bound = train(model, 40, 0.8)
    assert set(taken) == {"state_space"}
    with torch.no_grad():
        stock = kernels.ScaleKernel(kernels.MaternKernel(1.5))
        points, counts, watched, new = map(torch.tensor, (x[kept], y[kept], exposure[kept], NEW))
        prior, cross = stock(points).to_dense(), stock(points, new).to_dense()
        precision, weights = counts + 1, torch.zeros_like(counts)
        for _ in range(100):
            inverse = torch.linalg.inv(prior + torch.diag(1 / precision))
            mean, covariance = prior @ weights, prior - prior @ inverse @ prior
            precision = watched * (mean + covariance.diagonal() / 2).exp()
            weights = torch.linalg.solve(prior + torch.diag(1 / precision), mean + counts / precision - 1)
        normals = (torch.distributions.MultivariateNormal(*each) for each in ((mean, covariance), (0 * mean, prior)))
        expected = (counts * (mean + watched.log()) - precision - (counts + 1).lgamma()).sum()
        assert bound.item() == pytest.approx((expected - torch.distributions.kl_divergence(*normals)).item(), abs=1e-7)
        mean, variance = cross.T @ weights, (stock(new).to_dense() - cross.T @ inverse @ cross).diagonal()
    latent = model.predict(NEW)
    np.testing.assert_allclose([latent.mean, latent.variance], [mean, variance], rtol=1e-7, atol=1e-10)
    found = model.predict(NEW, noise=True, exposure=NEW + 4).mean
    np.testing.assert_allclose(found, (NEW + 4) * (mean + variance / 2).exp().numpy(), rtol=1e-7)
    assert model.training


@pytest.mark.slow
@given(st.integers(3, 40), st.integers(0, 2), st.integers(0, 99))
def test_a_gaussian_likelihood_gives_the_exact_model(size, gaps, seed):
    x, y = series(size, seed, gaps)
    exact = KPExactGP(x, y, matern())
    model = KPVariationalGP(x, y, matern(), copy.deepcopy(exact.likelihood))
    train(model, 1, 1.0)
    ours, theirs = (each.predict(NEW, noise=True).quantile(SHARES) for each in (model, exact))
    np.testing.assert_allclose(ours, theirs, rtol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_each_series_of_a_batch_is_as_it_is_alone(kind):
    xs, ys = zip(*(data(kind, size, size) for size in (20, 9, 14)))
    is_count, new = kind in KINDS[:2], [NEW, NEW[:1], NEW[:3]]
    exposures, later = ([1 + abs(x) for x in each] if is_count else [None] * 3 for each in (xs, new))
    model = KPVariationalGP(list(xs), list(ys), matern(), kind(exposures) if is_count else kind())
    for module in model.mean_module, model.covar_module, model.likelihood:
        shaken(module)
    bounds, forecast = train(model, 45), model.predict(new, noise=True, exposure=later if is_count else None)
    for member, (x, y) in enumerate(zip(xs, ys)):
        kept = ~np.isnan(y)
        alone = KPVariationalGP(x[kept], y[kept], matern(), kind(exposures[member][kept]) if is_count else kind())
        for own, batched in zip(alone.hyperparameters(), model.hyperparameters(), strict=True):
            own.data = batched.data[member].clone()
        assert train(alone, 45).item() == pytest.approx(bounds[member].item(), abs=1e-6)
        expected = alone.predict(new[member], noise=True, exposure=later[member])
        for found in forecast.quantile(SHARES)[member], forecast[member].quantile(SHARES):
            np.testing.assert_allclose(found, expected.quantile(SHARES), rtol=1e-5)
        np.testing.assert_allclose(forecast.stddev[member], expected.stddev, rtol=1e-5)


def test_dates_pickles_and_states_under_a_default_of_float32():
    torch.set_default_dtype(torch.float32)
    days = pd.date_range("2024-01-01", periods=30, tz="UTC")
    counts = pd.Series(np.arange(30) % 7, days, dtype="Int64").mask(days.day == 9)

    def build(x):
        return KPVariationalGP(x, counts, matern(), NegativeBinomialLikelihood(exposure=2))

    model, numbered, loaded = build(days), build(np.arange(30)), build(days)
    assert train(model) == train(numbered)
    loaded.load_state_dict(model.state_dict())
    state, expected = torch.get_rng_state(), numbered.predict([3.0, 29.0], noise=True)
    for twin in model, loaded, copy.deepcopy(model), pickle.loads(pickle.dumps(model)):
        found = pickle.loads(pickle.dumps(twin.predict(days[[3, 29]], noise=True)))
        assert np.array_equal(found.mean, expected.mean) and np.array_equal(found.quantile(0.9), expected.quantile(0.9))
    assert torch.equal(state, torch.get_rng_state())


def test_new_data_keep_the_parameters_and_what_unchanged_rows_have_learnt():
    x, y = data(PoissonLikelihood, 30)
    model = KPVariationalGP(x[:20], y[:20], matern(), PoissonLikelihood(1 + x[:20]))
    shaken(model.covar_module)
    train(model)
    fresh = KPVariationalGP(x[5:], y[5:], copy.deepcopy(model.covar_module), PoissonLikelihood(1 + x[5:]))
    before = [each.detach().clone() for each in model.variational_parameters()]
    with pytest.raises(RuntimeError, match="strict=False"):
        model.set_train_data(x[5:], y[5:], exposure=1 + x[5:])
    with pytest.raises(ValueError, match="need theirs"):
        model.set_train_data(x[5:], y[5:], strict=False)
    with pytest.raises(ValueError, match="whole numbers"):
        model.set_train_data(x[5:], y[5:] + 0.5, strict=False, exposure=3)
    model.set_train_data(x[5:], y[5:], strict=False, exposure=1 + x[5:])
    assert all(torch.equal(new[:15], old[5:]) for new, old in zip(model.variational_parameters(), before))
    with pytest.warns(UntrainedWarning):
        model.predict(NEW)
    assert train(model, 25, 0.8).item() == pytest.approx(train(fresh, 25, 0.8).item(), abs=1e-8)


def test_the_first_step_is_like_any_other():
    first, later = (KPVariationalGP(*data(PoissonLikelihood, 20), matern(), PoissonLikelihood()) for _ in range(2))
    train(later, 0)
    assert train(first, 1) == train(later, 1)


def test_a_tensor_of_points_gets_gradients():
    model = KPVariationalGP(*data(PoissonLikelihood, 20), matern(), PoissonLikelihood())
    train(model)
    assert torch.autograd.gradcheck(lambda x: model.predict(x, noise=True).stddev, torch.tensor(NEW).requires_grad_())


@pytest.mark.sampled(1)
@pytest.mark.parametrize("kind", KINDS)
def test_another_device(kind):
    def run(move):
        x, y = (move(torch.tensor(each)) for each in data(kind, 12))
        model = KPVariationalGP(x, y, matern(), kind(1 + x) if kind in KINDS[:2] else kind())
        bound, forecast = train(model, 1), model.predict(x[:3], noise=True, exposure=2 if kind in KINDS[:2] else None)
        return bound, forecast.mean, forecast.quantile(SHARES)

    expected = run(lambda tensor: tensor)
    with foreign_device():
        found = run(lambda tensor: tensor.to(DEVICE))
        assert all(each.device == DEVICE for each in found)
        torch.testing.assert_close([each.cpu() for each in found], list(expected))


@pytest.mark.parametrize(
    ("y", "likelihood", "error", "words"),
    [
        ([1, -1, 2], PoissonLikelihood(), ValueError, "but one is -1"),
        ([1, 0.5, 2], NegativeBinomialLikelihood(), ValueError, "but one is 0.5"),
        ([1, 0, 2], PoissonLikelihood([1, 0, 1]), ValueError, "positive and finite"),
        ([1, 0, 2], PoissonLikelihood([1, np.nan, 1]), ValueError, "positive and finite"),
        ([1, 0, 2], PoissonLikelihood([1, 2]), ValueError, "one for each row"),
        ([[1, 0, 2], [1, 1, 1]], PoissonLikelihood([[1, 2, 3], [1, 2]]), ValueError, "positive and finite"),
        ([1, -1, 1], likelihoods.BernoulliLikelihood(), ValueError, "Labels must be 0 or 1"),
        ([1, 0, 2], PoissonLikelihood, TypeError, "single latent value"),
        ([1, 0, 2], likelihoods.SoftmaxLikelihood(3, 3), TypeError, "single latent value"),
    ],
)
def test_bad_targets_and_likelihoods_are_refused(y, likelihood, error, words):
    with pytest.raises(error, match=words):
        KPVariationalGP([0, 1, 2], y, matern(), likelihood)


def test_a_prediction_that_cannot_be_right_is_refused():
    model = KPVariationalGP([0, 1, 2], [1, 0, 2], matern(), PoissonLikelihood([1, 2, 3]))
    with pytest.raises(ValueError, match="need theirs"):
        model.predict([3, 4, 5], noise=True)
    with pytest.raises(ValueError, match="need theirs"):
        model.eval().likelihood(torch.zeros(3))
    with pytest.raises(ValueError, match="noise=True"):
        model.predict([3], exposure=2)
    with pytest.raises(ValueError, match="one for each row"):
        model.predict([3], noise=True, exposure=[1, 2])
    for other in likelihoods.PoissonLikelihood(), likelihoods.LaplaceLikelihood():
        with pytest.raises(NotImplementedError, match=r"under gpytorch\.likelihoods"):
            KPVariationalGP([0, 1], [1, 0], matern(), other).predict([3], noise=True)
