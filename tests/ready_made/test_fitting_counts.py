"""`fit` on a `KPVariationalGP`: counts of any size, and likelihoods that are not log-concave."""

import numpy as np
import pytest
import torch
from gpytorch import likelihoods

from kp_gpytorch import KPVariationalGP, NegativeBinomialLikelihood, PoissonLikelihood, fit
from kp_gpytorch.fitting.statistics import as_array
from kp_gpytorch.fitting.variational import VariationalObjective
from tests.ready_made.test_variational_gp import matern, train
from tests.support import routes_taken, taking

TIMES = np.arange(150) / 8
slow = pytest.mark.slow


class Contaminated(likelihoods._OneDimensionalLikelihood):
    """A user's own likelihood for outliers: one error in ten is thirty times as large."""

    def forward(self, latent):
        parts = torch.distributions.Normal(latent.unsqueeze(-1), latent.new_tensor([1e-3, 3e-2]))
        shares = torch.distributions.Categorical(latent.new_tensor([0.9, 0.1]).expand(*latent.shape, 2))
        return torch.distributions.MixtureSameFamily(shares, parts)


def student():
    likelihood = likelihoods.StudentTLikelihood()
    likelihood.deg_free = 3.0
    likelihood.raw_deg_free.requires_grad_(False)
    return likelihood


def light_curve(seed, size=150):
    """Days, a spotted star's flux, and that flux with noise and with flares that decay within hours."""
    random = np.random.default_rng(seed)
    days = np.sort(random.uniform(0, 9, size))
    quiet, since = 1 + 0.01 * np.sin(2 * days) + 0.004 * np.sin(4 * days + 1), days - random.uniform(0, 9, (3, 1))
    flares = (random.uniform(0.01, 0.08, (3, 1)) * (since > 0) * np.exp(-abs(since) / 0.08)).sum(0)
    return days, quiet, quiet + flares + 1e-3 * random.normal(size=size)


@pytest.mark.sampled(1)
@pytest.mark.parametrize(
    ("level", "dispersion"),
    [(0.3, 0), (5, 0.2), *(pytest.param(*each, marks=slow) for each in [(1e4, 0), (1e10, 0), (1e4, 0.2), (1e10, 0.2)])],
)
def test_counts_of_any_size_with_exposures(level, dispersion):
    random, log_rate = np.random.default_rng(0), np.sin(TIMES) - 20
    exposure = level * np.exp(20 + random.uniform(-1, 1, len(TIMES)))
    excess = random.gamma(1 / dispersion, dispersion, len(TIMES)) if dispersion else 1
    likelihood = (NegativeBinomialLikelihood if dispersion else PoissonLikelihood)(exposure)
    model = KPVariationalGP(TIMES, random.poisson(exposure * np.exp(log_rate) * excess), matern(), likelihood)
    result, latent = fit(model), model.predict(TIMES)
    assert result.converged and np.mean(abs(latent.mean - log_rate) < 2.5 * latent.stddev) > 0.9
    assert np.median(latent.stddev) < 1.2 * np.sqrt(1 / level + dispersion)
    # The relative variance of a count is known to the standard error of a sample variance.
    standard_error = (1 / level + dispersion) * np.sqrt(2 / len(TIMES))
    assert not dispersion or likelihood.dispersion.item() == pytest.approx(dispersion, abs=3 * standard_error)
    assert train(model, 5).item() == pytest.approx(len(TIMES) * result.log_likelihood, abs=1e-3)


@slow
def test_a_batch_ends_where_its_series_would_alone_and_a_refit_is_quick():
    random = np.random.default_rng(1)
    counts = [random.poisson(level * np.exp(np.sin(TIMES)) * random.gamma(4, 0.25, 150)) for level in (8, 900)]
    xs, ys = [TIMES[:90], TIMES[:140]], [counts[0][:90], counts[1][:140]]
    batch = fit(KPVariationalGP(xs, ys, matern(), NegativeBinomialLikelihood()))
    for member, (x, y) in enumerate(zip(xs, ys)):
        model = KPVariationalGP(x, y, matern(), NegativeBinomialLikelihood())
        alone = fit(model)
        assert batch.log_likelihood[member].item() == pytest.approx(alone.log_likelihood, abs=1e-4)
    model.set_train_data(TIMES, counts[1], strict=False)
    refit = fit(model, search=False)
    assert refit.converged and refit.evaluations < alone.evaluations / 2
    with pytest.raises(ValueError, match="holds its own"):
        fit(model, PoissonLikelihood())


@slow
@pytest.mark.filterwarnings("ignore::kp_gpytorch.BoundWarning")
@pytest.mark.parametrize(
    ("kind", "seed", "unit"),
    [
        *[(likelihoods.StudentTLikelihood, seed, unit) for seed, unit in enumerate([1.0, 1e-9, 1e9])],
        (student, 3, 3e4),
        (Contaminated, 4, 1.0),
    ],
)
def test_a_light_curve_with_flares_converges_to_the_quiet_star(kind, seed, unit):
    days, quiet, flux = light_curve(seed)
    model = KPVariationalGP(days, unit * flux, matern(), kind())
    result = fit(model)
    assert result.converged and np.median(abs(model.predict(days).mean / unit - quiet)) < 6e-4
    # What is reported is the ELBO itself.
    assert train(model, 0).item() == pytest.approx(len(days) * result.log_likelihood, abs=1e-7)


@slow
@pytest.mark.parametrize("route", ["recurrence", "dense"])
def test_other_routes_take_the_small_precisions_of_outliers(route):
    days, _, flux = light_curve(0, 60)
    results = []
    for each in "state_space", route:
        with taking(each), routes_taken() as taken:
            results.append(fit(KPVariationalGP(days, flux, matern(), student())))
        assert each in taken and results[-1].converged
    assert results[1].log_likelihood == pytest.approx(results[0].log_likelihood, abs=1e-4)


def test_under_outliers_the_gradient_is_that_of_the_value():
    days, _, flux = light_curve(0, 60)
    model = KPVariationalGP(days, 500 * (flux - 1), matern(), student())
    model.covar_module.outputscale, model.covar_module.base_kernel.lengthscale, model.likelihood.noise = 20, 1.5, 0.3
    objective, raw = VariationalObjective(model, model.likelihood, model.train_targets), model.likelihood.raw_noise

    def evaluate(step):
        raw.data += step
        return [objective.evaluate([raw]) for _ in range(4)][-1]

    below, middle, above = map(evaluate, (-0.05, 0.05, 0.05))
    difference = as_array(above.log_likelihood - below.log_likelihood) / 0.1
    assert middle.gradients[0].item() == pytest.approx(difference, abs=0.01)
