"""What `fit` promises of any model: what it changes, what it leaves alone, and how it ends."""

import copy
import math
import pickle
import warnings

import gpytorch
import numpy as np
import pytest
import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.kernels import MaternKernel, PeriodicKernel, ScaleKernel
from gpytorch.likelihoods import GaussianLikelihood
from hypothesis import given, settings
from hypothesis import strategies as st
from linear_operator.utils.errors import NotPSDError

from kp_gpytorch import (
    BackendFallbackWarning,
    DenseFallbackWarning,
    KPMaternKernel,
    NoiselessLikelihood,
    PrecisionLossWarning,
    accelerate,
)
from kp_gpytorch.fitting import BoundWarning, FitWarning, fit
from tests.fitting.cases import Model, assert_at_a_maximum, batch_model, dense_log_likelihood, matern, raw_series
from tests.support import fake_terminal


class Watched(Model):
    """Calls ``watch(model)`` in each evaluation."""

    def __init__(self, watch, *data):
        super().__init__(*data or raw_series())
        self.watch, self.passes = watch, 0

    def __call__(self, *inputs):
        self.passes += 1
        self.watch(self)
        return super().__call__(*inputs)


def test_only_free_parameters_change_and_the_model_ends_in_eval_mode():
    x, y = raw_series()
    model = Model(x, y.clone())
    model.mean_module.requires_grad_(False).constant = 490.0
    modules, data = [(each, type(each), set(vars(each))) for each in model.modules()], model.train_inputs[0]
    buffers = copy.deepcopy(dict(model.named_buffers()))
    result = fit(model)
    assert not any(each.training for each in model.modules())
    assert [(each, type(each), set(vars(each))) for each in model.modules()] == modules
    assert model.train_inputs[0] is data and torch.equal(model.train_targets, y)
    torch.testing.assert_close(dict(model.named_buffers()), buffers, rtol=0, atol=0)
    assert model.mean_module.constant == 490 and "mean_module.constant" not in result.parameters
    assert all(each.grad is None for each in model.parameters())
    assert_at_a_maximum(model, result)


def test_a_model_that_has_predicted_predicts_with_its_new_parameters():
    x, y = raw_series()
    model = Model(x, y, matern(kind=MaternKernel)).eval()
    model(x[:5] + 1)
    with torch.no_grad():
        fit(model)
    assert (model(x[:5] + 1).mean - y[:5]).abs().max() < 10


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 3), st.floats(-8, 8), st.floats(-1e4, 1e4), st.floats(-1, 8), st.floats(-1e5, 1e5))
def test_predictions_do_not_depend_on_units(seed, x_digits, x_shift, y_digits, y_shift):
    x, y = raw_series(60, seed)
    x, new = (x - 1.7e9) / 1e6, torch.linspace(-0.1, 1.1, 30)
    kernel = [matern, lambda: matern(2.5) + matern(0.5), lambda: ScaleKernel(KPMaternKernel() * PeriodicKernel())]
    plain = Model(x, y, kernel[seed % 3]())
    moved = Model((x + x_shift) * 10**x_digits, (y + y_shift) * 10**y_digits, kernel[seed % 3]())
    fit(plain), fit(moved)
    expected, found = plain(new), moved((new + x_shift) * 10**x_digits)
    assert ((found.mean / 10**y_digits - y_shift - expected.mean).abs() < expected.stddev / 50).all()
    assert ((found.stddev / 10**y_digits - expected.stddev).abs() < expected.stddev / 50).all()


def test_it_keeps_a_better_peak_of_the_users_own_that_no_start_would_find():
    x = 100 * torch.rand(80)
    y = torch.sin(2 * torch.pi * x / 0.31) + 0.1 * torch.randn(80)
    model = Model(x, y, ScaleKernel(gpytorch.kernels.CosineKernel()))
    model.covar_module.base_kernel.period_length, model.likelihood.noise = 0.31 / 2, 0.02
    before = dense_log_likelihood(model)
    assert fit(model).log_likelihood >= before
    assert model.covar_module.base_kernel.period_length.item() == pytest.approx(0.31 / 2, rel=1e-3)


def test_an_alias_is_not_taken_even_from_the_models_own_values():
    x = torch.arange(90.0)
    model = Model(x, torch.sin(2 * torch.pi * x / 7.3) + 0.2 * torch.randn(90), ScaleKernel(PeriodicKernel()))
    fit(model)
    season = model.covar_module.base_kernel
    season.period_length = 1 / (1 + 1 / season.period_length)
    fit(model)
    assert season.period_length.item() == pytest.approx(7.3, rel=0.01)


def test_a_refit_without_the_search_is_quick_and_counts_its_evaluations():
    x, y = raw_series()
    model = Watched(lambda _: None, x[:-5], y[:-5])
    first = fit(model)
    assert first.evaluations == model.passes
    model.set_train_data(x, y, strict=False)
    again = fit(model, search=False)
    assert again.evaluations < first.evaluations / 2
    assert_at_a_maximum(model, again)
    assert fit(model, search=False).evaluations <= 6


@pytest.mark.parametrize(("nu", "frequency", "noise"), [(1.5, 12, 0.1), (2.5, 1000, 0.5), (0.5, 100, 0.02)])
def test_a_lone_matern_on_a_long_series_takes_few_evaluations(nu, frequency, noise):
    x = torch.rand(30_000)
    model = Model(x, torch.sin(frequency * x) + noise * torch.randn(len(x)), matern(nu))
    result = fit(model)
    assert result.converged and result.evaluations <= 60
    assert model.likelihood.noise.item() == pytest.approx(noise**2, rel=0.15)


def test_it_is_deterministic_under_dropout_and_leaves_the_random_state_alone():
    class Dropping(Model):
        def forward(self, x):
            prior = super().forward(x)
            offsets = torch.nn.functional.dropout(torch.ones(len(x)), 0.5, self.training)
            return type(prior)(prior.mean + offsets, prior.lazy_covariance_matrix)

    data, results = raw_series(), []
    for seed in (1, 2):
        model = Dropping(*data)
        torch.manual_seed(seed)
        states = torch.get_rng_state(), np.random.get_state()[1].copy()
        results.append(fit(model))
        assert torch.equal(torch.get_rng_state(), states[0]) and (np.random.get_state()[1] == states[1]).all()
    assert results[0].converged
    torch.testing.assert_close(results[0].parameters, results[1].parameters, rtol=0, atol=0)


def test_a_failed_evaluation_shortens_the_step():
    def fail_often(model):
        if model.passes % 4 == 0 and model.passes < 18:
            raise NotPSDError

    expected = fit(Model(*raw_series())).log_likelihood
    assert fit(Watched(fail_often)).log_likelihood == pytest.approx(expected, abs=1e-5)


def test_a_wall_of_failures_is_reported_and_not_called_convergence():
    def fail_beyond(model):
        if model.covar_module.base_kernel.lengthscale > 5e4:
            raise NotPSDError

    model = Watched(fail_beyond)
    with pytest.warns(FitWarning, match="no step gains"):
        assert not fit(model).converged
    assert 4e4 < model.covar_module.base_kernel.lengthscale <= 5e4


def test_if_every_start_fails_the_error_is_raised_and_the_parameters_are_as_before():
    def fail(_):
        raise ValueError("the user's own")

    model = Watched(fail)
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(ValueError, match="the user's own"):
        fit(model)
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("last", [1, 4, 15])
def test_ctrl_c_leaves_the_best_parameters_so_far(last):
    values = []

    def interrupt(model):
        if model.passes == last:
            raise KeyboardInterrupt
        values.append(dense_log_likelihood(model).item())

    model = Watched(interrupt)
    before = dense_log_likelihood(model).item()
    with pytest.raises(KeyboardInterrupt):
        fit(model)
    assert not model.training and dense_log_likelihood(model).item() == pytest.approx(max([before, *values]))


def test_it_shows_progress_on_a_terminal(monkeypatch):
    screen = fake_terminal(monkeypatch)
    fit(Model(*raw_series()))
    assert "Fitting" in screen.getvalue()


def test_the_result_prints_each_parameter_in_the_units_of_the_data():
    model = Model(*raw_series())
    result = pickle.loads(pickle.dumps(fit(model, standard_errors=True)))
    first, *rows = str(result).splitlines()
    shown = {row.split()[0]: row.split()[1:] for row in rows[1:]}
    assert first == f"Converged in {result.evaluations} evaluations."
    value, sign, error = shown["covar_module.base_kernel.lengthscale"]
    assert float(value) == pytest.approx(model.covar_module.base_kernel.lengthscale.item(), rel=1e-5)
    assert sign == "±" and 0.1 < float(error) / float(value) < 1
    assert float(shown["likelihood.noise_covar.noise"][0]) == pytest.approx(9, rel=0.4) and len(shown) == 4
    assert fit(model).standard_errors is None


def test_standard_errors_are_those_of_the_dense_hessian():
    model = Model(*raw_series(), matern(kind=MaternKernel))
    result = fit(model, standard_errors=True)
    x, y = model.train_inputs[0], model.train_targets

    def log_likelihood(values):
        noise, mean, variance, lengthscale = values
        distance = 3**0.5 * (x - x.T).abs() / lengthscale
        covariance = variance * (1 + distance) * (-distance).exp() + noise * torch.eye(len(y))
        return torch.distributions.MultivariateNormal(mean.expand(len(y)), covariance).log_prob(y)

    values, errors = (
        torch.cat([*map(torch.ravel, each.values())]) for each in (result.parameters, result.standard_errors)
    )
    hessian = torch.autograd.functional.hessian(log_likelihood, values)
    torch.testing.assert_close(errors, (-hessian).inverse().diagonal().sqrt(), rtol=0.02, atol=0)


def test_parameters_that_only_their_product_determines_have_infinite_standard_errors():
    errors = fit(Model(*raw_series(), ScaleKernel(matern())), standard_errors=True).standard_errors
    assert [name.endswith("outputscale") for name in errors] == [each.item() == math.inf for each in errors.values()]


def test_the_default_noise_floor_on_small_targets_gets_a_warning_whose_cure_works():
    x, y = raw_series()
    with pytest.warns(
        BoundWarning, match=r"noise ended at its lower bound of 0.0001.*GreaterThan\(\de-\d+\)"
    ) as caught:
        result = fit(Model(x, 1e-5 * y), standard_errors=True)
    assert len(caught) == 1 and result.standard_errors["likelihood.noise_covar.noise"].isnan()
    floor = float(str(caught[0].message).split("GreaterThan(")[1].split(")")[0])
    cured = Model(x, 1e-5 * y, likelihood=GaussianLikelihood(noise_constraint=GreaterThan(floor)))
    assert fit(cured).log_likelihood + math.log(1e-5) == pytest.approx(fit(Model(x, y)).log_likelihood, abs=1e-5)


@pytest.mark.sampled(5)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("options", [{}, {"transform": None}])
@pytest.mark.parametrize(("bounds", "side"), [((1e3, 2e4), "upper"), ((1e6, 1e7), "lower"), ((1e-3, 1e9), None)])
def test_an_interval_is_kept_and_reaching_it_is_reported(bounds, side, options, dtype):
    x, y = raw_series()
    model = Model(x - 1.7e9, y, matern(lengthscale_constraint=Interval(*bounds, **options))).to(dtype)
    if side is None:
        assert fit(model).log_likelihood == pytest.approx(fit(Model(x, y)).log_likelihood, abs=1e-5)
        return
    with pytest.warns(BoundWarning, match=f"lengthscale ended at its {side} bound.*Widen"):
        assert fit(model).converged
    kernel = model.covar_module.base_kernel
    assert bounds[0] <= kernel.lengthscale <= bounds[1] and kernel.raw_lengthscale.isfinite()
    assert kernel.lengthscale.item() == pytest.approx(bounds[side == "upper"], rel=1e-4)


def test_a_warning_about_accuracy_is_given_for_the_final_parameters():
    x = torch.linspace(0, 1, 200)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(Model(x, x.sin(), matern(2.5), likelihood=NoiselessLikelihood()))
    assert [each.category for each in caught].count(PrecisionLossWarning) == 1


@pytest.mark.parametrize("size", [1, 20])
def test_constant_targets_and_one_point_give_their_mean_and_a_warning(size):
    model = Model(torch.arange(size).double(), torch.full((size,), 0.7e5), matern() * PeriodicKernel())
    with pytest.warns(FitWarning, match="all equal, or there is only one"):
        assert not fit(model).converged
    assert model(torch.tensor([0.5])).mean.item() == pytest.approx(0.7e5)


def test_a_constant_member_of_a_batch_is_reported_as_it_is_alone_and_the_others_are_fitted():
    x, y = raw_series()
    with pytest.warns(FitWarning, match=r"Members \[1\].*all equal") as caught:
        result = fit(batch_model(x, torch.stack([y, 0 * y + 5])))
    assert not result.converged and len(caught) == 1
    assert result.log_likelihood[0].item() == pytest.approx(fit(Model(x, y)).log_likelihood, abs=1e-5)


def test_a_constant_member_hides_no_bound_of_another():
    x, y = raw_series()
    with pytest.warns(FitWarning), pytest.warns(BoundWarning, match="noise ended at its lower bound.* in 1 of its 2"):
        fit(batch_model(x, torch.stack([1e-5 * y, 0 * y])))


def test_an_empty_member_that_shares_every_parameter_changes_nothing():
    x, y = raw_series()
    result = fit(Model(x, torch.stack([y, y * math.nan])))
    assert result.converged
    assert result.log_likelihood[0].item() == pytest.approx(fit(Model(x, y)).log_likelihood, abs=1e-5)


@pytest.mark.slow
def test_a_dense_fallback_at_an_abandoned_start_is_not_reported_and_is_still_due():
    # Weekly Unix seconds are far too many default lengthscales apart for any linear-time form of this kernel.
    x = 1.7e9 + 604_800 * torch.arange(850.0)
    y = torch.linspace(0, 6, len(x)).sin() + 0.1 * torch.randn(len(x))
    model = accelerate(Model(x, y, ScaleKernel(gpytorch.kernels.RQKernel())))
    start = copy.deepcopy(model.state_dict())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(model)
    assert DenseFallbackWarning not in [each.category for each in caught]
    model.load_state_dict(start)
    with pytest.warns(DenseFallbackWarning):
        model.train().likelihood(model(x)).log_prob(y)


@pytest.mark.parametrize(
    ("category", "is_lasting", "count"),
    [(DenseFallbackWarning, True, 1), (UserWarning, False, 0), (BackendFallbackWarning, False, 1)],
)
def test_only_warnings_that_outlast_the_search_are_given(category, is_lasting, count):
    def warn(model):
        if is_lasting or model.passes == 1:
            warnings.warn("from the model", category, stacklevel=1)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(Watched(warn))
    assert [each.category for each in caught] == [category] * count


@pytest.mark.slow
def test_a_period_that_the_user_set_is_tried_though_the_other_values_are_defaults():
    x = torch.arange(200.0)
    waves = sum(50 * torch.sin(2 * torch.pi * x / period) for period in (23, 31, 47, 70))
    y = 1e4 + waves + 0.5 * torch.sin(2 * torch.pi * x / 3.3) + 0.2 * torch.randn(200)
    season = PeriodicKernel()
    season.period_length = 3.3
    fit(Model(x, y, ScaleKernel(gpytorch.kernels.RBFKernel()) + ScaleKernel(season)))
    assert season.period_length.item() == pytest.approx(3.3, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [2, 6])
def test_a_season_that_took_the_role_of_the_trend_gives_it_back(seed):
    torch.manual_seed(seed)
    x = torch.arange(100.0)
    trend, phase = 0.3 * torch.randn(100).cumsum(0).cumsum(0), 2 * torch.pi * x / 12
    y = trend + 0.5 * torch.randn(1) * phase.sin() + 0.6 * (2 * phase + 1).sin() + 0.2 * torch.randn(100)
    told = Model(x, y, matern() + ScaleKernel(known := PeriodicKernel()))
    known.period_length = 12.0
    known.raw_period_length.requires_grad_(False)
    found = fit(Model(x, y, matern() + ScaleKernel(PeriodicKernel())))
    assert found.log_likelihood > fit(told).log_likelihood - 0.01


def test_with_no_free_parameter_it_reports_the_likelihood():
    model = Model(*raw_series()).requires_grad_(False)
    result = fit(model, standard_errors=True)
    assert result.converged and result.message == "No parameter is free." and not model.training
    assert result.parameters == result.standard_errors == {}
    torch.testing.assert_close(result.log_likelihood, dense_log_likelihood(model).item())


def test_running_out_of_evaluations_is_reported():
    with pytest.warns(FitWarning, match="Raise max_evaluations"):
        assert not fit(Model(*raw_series()), max_evaluations=2).converged


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda x, y: fit(Model(None, None)), ValueError, "no training data"),
        (lambda x, y: fit(Model(x[:0], y[:0])), ValueError, "at least one target"),
        (lambda x, y: fit(Model(x, y * math.nan)), ValueError, "at least one target"),
        (lambda x, y: fit(batch_model(x, math.nan * torch.stack([y, y]))), ValueError, "at least one target"),
        (lambda x, y: fit(Model(x.long(), y, matern(kind=MaternKernel))), TypeError, r"int64.*x\.double"),
        (lambda x, y: fit(Model(x.long(), y, mean=gpytorch.means.LinearMean(1))), TypeError, r"int64.*x\.double"),
        (lambda x, y: fit(Model(x, y * math.inf)), ValueError, "infinite"),
        (lambda x, y: fit(Model(x * math.nan, y, matern(kind=MaternKernel))), ValueError, "inputs hold"),
        (lambda x, y: fit(Model(x, y[:, None])), ValueError, "squeeze"),
        (lambda x, y: fit(Model(x, y), targets=y), ValueError, "its own likelihood and targets"),
        (lambda x, y: fit(Model(x, y), max_evaluations=0), ValueError, "positive integer"),
        (lambda x, y: fit(matern()), TypeError, "takes an ExactGP"),
    ],
)
def test_bad_input_gets_an_error_with_the_cure(call, error, message):
    with pytest.raises(error, match=message):
        call(*raw_series())


@pytest.mark.slow
def test_a_constrained_period_is_searched_for_within_its_interval():
    x = torch.arange(400.0)
    y = sum(5 * torch.sin(2 * torch.pi * x / period) for period in (23, 31, 47, 70, 110)) + 2 * torch.sin(x)
    wave = gpytorch.kernels.CosineKernel(period_length_constraint=Interval(2.0, 5.0))
    fit(Model(x, y + 0.1 * torch.randn(400), ScaleKernel(wave)))
    assert wave.period_length.item() == pytest.approx(math.pi, rel=1e-3)
