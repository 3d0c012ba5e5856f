"""Backtests on dates and batches, their refits and their table, and the likelihood that the residuals add up to."""

import copy
import datetime
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from kp_gpytorch import KPExactGP, KPMaternKernel, backtest, fit, one_step_ahead
from kp_gpytorch.streaming import backtests, filtering
from tests.composites import OURS, S
from tests.streaming.reference import assert_moments, models
from tests.streaming.test_stream import seasonal, series
from tests.support import Model, log_likelihood, make_likelihood


@given(st.lists(st.floats(-1, 4), min_size=1, max_size=6), st.floats(0.3, 5), st.integers(0, 1000))
def test_any_origins_in_any_groups_agree_with_dense(origins, horizon, seed):
    torch.manual_seed(seed)
    (model, dense), origins = models("drifting seasons", 25), [*origins, -0.01]
    with mock.patch.object(backtests, "_KEPT_NUMBERS", 1500), mock.patch.object(filtering, "_PIECE_READS", 1):
        found = backtest(model, origins, horizon + 1)
    _, rows, *moments = dense.backtest(origins, horizon + 1)
    if len(set(origins)) == len(origins):
        assert found.row.tolist() == rows.tolist()
    assert_moments(found.mean, found.stddev**2, moments)


def test_the_residuals_add_up_to_the_likelihood():
    model = seasonal(*series(3000))
    found = one_step_ahead(model)
    density = norm.logpdf(model.train_targets, found.mean, found.stddev).mean()
    assert density == pytest.approx(log_likelihood(model).item(), rel=1e-10)


@pytest.mark.parametrize("horizon", [pd.Timedelta("7h"), np.timedelta64(7, "h"), datetime.timedelta(hours=7), 7 / 24])
def test_a_window_of_dates_holds_its_last_hour(horizon):
    dates, y = pd.date_range("2024-03-01", periods=400, freq="h", tz="Europe/Paris"), series(400)[1]
    found = backtest(seasonal(dates, y), dates[100:390], horizon)
    assert (found.row.reshape(-1, 7) == np.arange(100, 390)[:, None] + np.arange(1, 8)).all()
    assert (found.origin == dates[100:390].repeat(7)).all()
    np.testing.assert_allclose(found.mean[-7:], seasonal(dates[:390], y[:390]).predict(dates[390:397]).mean, rtol=1e-8)


def test_the_table_scores_each_lead():
    y = series(200)[1]
    found = backtest(seasonal(np.arange(200) / 10, y), np.arange(50, 190) / 10, 0.3)
    _, *lines, total = map(str.split, str(found).splitlines())
    assert [line[:2] for line in lines] == [["0.1", "140"], ["0.2", "140"], ["0.3", "140"]] and total[1] == "420"
    mean, stddev, observed = found.mean[1::3], found.stddev[1::3], y[52:192]
    assert float(lines[1][2]) == pytest.approx(np.mean((observed - mean) ** 2) ** 0.5, rel=1e-2)
    assert float(lines[1][3]) == pytest.approx(norm.logpdf(observed, mean, stddev).mean(), abs=1e-3)
    assert lines[1][4] == f"{np.mean(np.abs(observed - mean) < 1.96 * stddev):.1%}"
    assert "no observation" in str(backtest(seasonal(*series(20)), 50.0, 1))


def _drifting(count):
    x = series(count)[0]
    return x, np.sin(x) + 0.2 * np.random.default_rng(count).normal(size=count)


def test_a_batch_is_listed_by_origin_and_then_by_time():
    xs, ys = map(list, zip(*map(_drifting, (30, 45))))
    model = seasonal(xs, ys)
    found = backtest(model, [7.0, 4.0], 2)
    times = model.train_inputs[0].numpy()[found.series, found.row, 0]
    assert (np.lexsort([times, found.origin]) == np.arange(len(found))).all()
    for origin in (4.0, 7.0):
        past = seasonal([x[x <= origin] for x in xs], [y[x <= origin] for x, y in zip(xs, ys)])
        expected = past.predict([x[(x > origin) & (x <= origin + 2)] for x in xs], noise=True)
        for number in range(2):
            own = (found.origin == origin) & (found.series == number)
            np.testing.assert_allclose(found.mean[own], expected.mean[number], rtol=1e-8)
            np.testing.assert_allclose(found.stddev[own], expected.stddev[number], rtol=1e-8)


def test_a_refit_is_a_fit_on_the_past_alone():
    (x, y), errors = _drifting(120), np.linspace(0.05, 0.1, 120)
    model = KPExactGP(x, y, S(KPMaternKernel(2.5)), errors=errors)
    before, loop = copy.deepcopy(model.state_dict()), copy.deepcopy(model)
    found = backtest(model, [8.0, 5.0], 1.5, refit=True)
    for origin in (5.0, 8.0):
        past, ahead, own = x <= origin, (x > origin) & (x <= origin + 1.5), found.origin == origin
        loop.set_train_data(x[past], y[past], strict=False, errors=errors[past])
        fit(loop)
        expected = loop.predict(x[ahead], noise=True)
        np.testing.assert_allclose(found.mean[own], expected.mean, rtol=1e-8)
        np.testing.assert_allclose(found.stddev[own] ** 2, expected.variance + errors[ahead] ** 2, rtol=1e-8)
    assert torch.equal(found.model.train_targets, loop.train_targets)
    assert all(torch.equal(value, before[name]) for name, value in model.state_dict().items())


@pytest.mark.parametrize("kind", ["own class", "batch"])
def test_the_future_does_not_reach_a_refit(kind):
    def forecasts(shift):
        xs, ys = zip(*map(_drifting, (80, 100)))
        ys, kernel = [y + shift * (x > 6) for x, y in zip(xs, ys)], S(OURS.M(2.5, 1.0))
        if kind == "batch":
            return backtest(KPExactGP(list(xs), ys, kernel), 6, 2, refit=True)
        return backtest(Model(torch.tensor(xs[0]), torch.tensor(ys[0]), kernel, make_likelihood(0.1)), 6, 2, refit=True)

    plain, shifted = forecasts(0), forecasts(50)
    assert len(plain) > 10 and np.array_equal(plain.mean, shifted.mean) and np.array_equal(plain.stddev, shifted.stddev)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        (([], 1), ValueError, "origins must be"),
        (([[1.0, 2.0]], 1), ValueError, "origins must be"),
        (([np.nan], 1), ValueError, "origins holds NaN or infinite"),
        (("2024-10-05", 1), TypeError, "origins must hold"),
        (([1.0], "3h"), TypeError, "is a duration"),
        (([1.0], 0), ValueError, "one positive length"),
        (([1.0], [1, 2]), ValueError, "one positive length"),
        (([1.0], pd.Timedelta("1D")), TypeError, "is a duration"),
        (([np.datetime64("2024-01-01")], 1), TypeError, "origins holds dates"),
        (([-1.0], 1, True), ValueError, "needs observations up to the first origin"),
    ],
)
def test_bad_arguments(arguments, error, words):
    with pytest.raises(error, match=words):
        backtest(seasonal(*series(20)), *arguments)
