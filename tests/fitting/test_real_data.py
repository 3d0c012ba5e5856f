"""Real data in their own units, from GPyTorch's default values."""

import pytest
import statsmodels.api as sm
import torch
from gpytorch import kernels
from gpytorch.kernels import PeriodicKernel, ScaleKernel
from gpytorch.means import LinearMean, ZeroMean

from benchmarks.fits import REAL_MODELS
from kp_gpytorch import KPMaternKernel, KPOscillatorKernel, KPWienerKernel, fit
from tests.fitting.cases import Model, assert_at_a_maximum, dense_log_likelihood, matern, table, time_series


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "best_known", "period"),
    [
        ("CO₂", -0.4192, None),
        ("stock", -3.7733, None),
        ("Nile", -6.3704, None),
        ("sunspots", -4.1569, pytest.approx(10.2, abs=0.1)),
        ("Nottingham", -2.3127, pytest.approx(365, abs=1)),
    ],
)
def test_the_best_known_likelihood_is_reached(name, best_known, period):
    result = fit(REAL_MODELS[name]())
    assert result.converged and result.log_likelihood > best_known - 0.002
    assert result.evaluations <= 200
    periods = [value.item() for key, value in result.parameters.items() if key.endswith("period_length")]
    assert periods == ([] if period is None else [period])


def test_the_local_level_model_has_the_estimates_and_standard_errors_of_statsmodels():
    years, volume = time_series("Nile")
    # statsmodels' first level is diffuse, as a wide and frozen offset is.
    offset = kernels.ConstantKernel()
    offset.constant = torch.tensor(1e10)
    kernel = ScaleKernel(KPWienerKernel(origin=years[0])) + offset.requires_grad_(False)

    result = fit(Model(years, volume, kernel, ZeroMean()), standard_errors=True)
    local_level = sm.tsa.UnobservedComponents(volume.numpy(), "local level", use_exact_diffuse=True)
    theirs = local_level.fit(disp=False, cov_type="approx", method="nm", maxiter=2000, xtol=1e-9, ftol=1e-12)
    assert [each.item() for each in result.parameters.values()] == pytest.approx(theirs.params, rel=0.01)
    assert [each.item() for each in result.standard_errors.values()] == pytest.approx(theirs.bse, rel=0.01)


def test_a_linear_mean_in_calendar_years_is_the_regression_with_autoregressive_errors_of_statsmodels():
    years, level = time_series("LakeHuron")
    model = Model(years, level, matern(0.5), LinearMean(1))
    model.likelihood.requires_grad_(False).noise = 1.0001e-4
    result = fit(model, standard_errors=True)
    theirs = sm.tsa.ARIMA(level.numpy(), (years - 1920).numpy(), order=(1, 0, 0)).fit(cov_type="approx")
    assert result.log_likelihood == pytest.approx(theirs.llf / len(level), abs=1e-4)
    assert result.parameters["mean_module.weights"].item() == pytest.approx(theirs.params[1], rel=0.01)
    assert result.standard_errors["mean_module.weights"].item() == pytest.approx(theirs.bse[1], rel=0.01)
    # The intercept is at year 0, so nearly all of its error comes from the slope.
    assert result.standard_errors["mean_module.bias"].item() == pytest.approx(1923 * theirs.bse[1], rel=0.02)


def _season():
    return ScaleKernel(KPMaternKernel(1.5) * PeriodicKernel())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "kernel", "period"),
    [
        ("AirPassengers", lambda: matern(2.5) + _season(), 1.0),
        ("UKgas", lambda: kernels.LinearKernel() + _season() + matern(), 1.0),
        ("UKDriverDeaths", lambda: ScaleKernel(KPWienerKernel(origin=1968)) + ScaleKernel(PeriodicKernel()), 1.0),
        ("lynx", lambda: ScaleKernel(KPMaternKernel(0.5) * kernels.CosineKernel()) + matern(), 9.6 / 2),
        ("nottem", lambda: ScaleKernel(KPOscillatorKernel()), 1.0),
    ],
)
def test_the_known_period_of_a_series_is_found(name, kernel, period):
    result = fit(Model(*time_series(name), kernel()))
    (found,) = (value.item() for key, value in result.parameters.items() if key.endswith("period_length"))
    assert result.converged and found == pytest.approx(period, rel=0.01)


@pytest.mark.sampled(1)
@pytest.mark.parametrize("kind", [KPMaternKernel, kernels.MaternKernel])
@pytest.mark.parametrize(("name", "best_known"), [("JohnsonJohnson", -61.68), ("austres", -333.13)])
def test_the_annual_season_of_quarterly_data_is_found_under_a_steep_trend(name, best_known, kind):
    years, values = time_series(name)
    model = Model(years, values, matern(kind=kind) + ScaleKernel(season := PeriodicKernel()))
    assert fit(model).converged and season.period_length.item() == pytest.approx(1, rel=0.01)
    assert dense_log_likelihood(model) * len(values) > best_known


def test_a_spectral_mixture_finds_the_yearly_cycle_and_no_alias():
    model = Model(*time_series("AirPassengers"), kernels.SpectralMixtureKernel(3))
    assert fit(model).converged
    frequencies = model.covar_module.mixture_means.flatten()
    assert (frequencies - 1).abs().min() < 0.02 and frequencies.max() <= 6


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    "kernel",
    [
        lambda: matern(2.5, kernels.MaternKernel, ard_num_dims=3),
        lambda: ScaleKernel(kernels.RQKernel(ard_num_dims=2, active_dims=[1, 2])) + kernels.LinearKernel(active_dims=0),
        lambda: ScaleKernel(kernels.PolynomialKernel(2, active_dims=[2])) + matern(active_dims=[1]),
    ],
)
def test_columns_in_different_units_explain_ozone_better_than_a_plane(kernel):
    x, ozone = table("datasets", "airquality", ["Solar.R", "Wind", "Temp"], "Ozone")
    model = Model(x, ozone, kernel())
    assert_at_a_maximum(model, fit(model))
    plane = sm.OLS(ozone.numpy(), sm.add_constant(x.numpy())).fit()
    assert model.likelihood.noise < 0.9 * plane.scale
