"""Data as users hold them give the same tensors as clean ones, or an error that names the cause."""

import datetime
import io
import subprocess
import sys
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import LinearKernel
from hypothesis import given
from hypothesis import strategies as st

import kp_gpytorch as kp
from kp_gpytorch import KPExactGP, KPMaternKernel

DAYS = pd.to_datetime(["2024-03-30", "2024-03-29", "2024-04-02"])
Y = [1.0, np.nan, 3.0]


def model_of(x=(1, 0, 4), y=Y, errors=None):
    return KPExactGP(x, y, KPMaternKernel(1.5), errors=errors)


@pytest.mark.parametrize(
    "x",
    [
        [1, 0, 4],
        [[1], [0], [4]],
        np.array([4, 0, 1], dtype=np.uint8)[::-1],
        np.array([1, 0, 4], dtype=">f4"),
        torch.tensor([1, 0, 4]),
        pd.Index([1, 0, 4]),
        pd.Series([1, 0, 4], dtype="Int64"),
        pd.DataFrame({"t": [1, 0, 4]}),
        [Decimal(1), Decimal(0), Decimal(4)],
        DAYS,
        pd.Series(DAYS),
        pd.Series(DAYS).astype("category"),
        pd.DataFrame({"t": DAYS}),
        DAYS.tz_localize("Asia/Tokyo"),
        pd.Series(DAYS.tz_localize("UTC")),
        DAYS.to_period("D"),
        pd.Series(DAYS.to_period("D")),
        list(DAYS.to_period("D")),
        *(DAYS.as_unit(unit) for unit in ("s", "ns")),
        DAYS.to_numpy().astype("datetime64[D]"),
        list(DAYS),
        list(DAYS.date),
        list(DAYS.tz_localize("UTC").to_pydatetime()),
        DAYS - DAYS.min(),
        list((DAYS - DAYS.min()).to_pytimedelta()),
    ],
    ids=lambda x: type(x).__name__,
)
def test_inputs(x):
    model = model_of(x)
    assert model.train_inputs[0].dtype == torch.float64
    assert model.train_inputs[0].tolist() == [[1], [0], [4]]
    np.testing.assert_array_equal(model.predict(x).mean, model_of().predict([1, 0, 4]).mean)


@pytest.mark.parametrize(
    "y",
    [
        [1, None, 3],
        [[1], [np.nan], [3]],
        np.ma.masked_equal([1, -999, 3], -999),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        pd.Series([1, pd.NA, 3], dtype=object),
        pd.DataFrame({"y": [1, None, 3]}, dtype="Float32"),
        torch.tensor(Y).float().unsqueeze(-1),
    ],
    ids=lambda y: type(y).__name__,
)
def test_targets(y):
    np.testing.assert_array_equal(model_of(y=y).train_targets, Y)


def test_zones_are_compared_as_moments():
    # Berlin's clocks went forward on 31 March 2024, so that day had 23 hours.
    model = model_of(DAYS.tz_localize("Europe/Berlin"))
    assert model.train_inputs[0][:, 0].tolist() == [1, 0, 4 - 1 / 24]
    noon = datetime.datetime(2024, 3, 30, 7, tzinfo=ZoneInfo("America/New_York"))
    assert model.predict(noon).mean == model.predict(torch.tensor([1.5])).mean.item()


@given(st.integers(-(2**61), 2**61), st.lists(st.integers(0, 10**6), min_size=3, max_size=3))
def test_nanoseconds_keep_their_digits(start, steps):
    days = model_of((start + np.array(steps)).astype("datetime64[ns]")).train_inputs[0][:, 0]
    np.testing.assert_allclose(days * 86_400e9, np.array(steps) - min(steps), rtol=0, atol=1e-6)


def test_dates_beyond_the_range_of_nanoseconds():
    model = model_of(np.array(["1001", "1000", "1004"], dtype="datetime64[Y]"))
    assert model._points(np.datetime64("2000-01-01T12", "ns"))[0].item() == 365_242.5


def test_a_frames_columns_are_found_by_name():
    frame = pd.DataFrame({"when": DAYS, "heat": [5, 6, 7]})
    model = model_of(frame)
    assert model.train_inputs[0].tolist() == [[1, 5], [0, 6], [4, 7]]
    np.testing.assert_array_equal(model.predict(frame.assign(other="a").iloc[:, ::-1]).mean, model.predict(frame).mean)


def test_each_series_counts_days_from_its_own_first():
    model = model_of([DAYS, DAYS[[0, 2]]], [Y, [2.0, 1.0]])
    assert model.train_inputs[0][..., 0].tolist() == [[1, 0, 4], [0, 3, 3]]
    alone = model_of(DAYS[[0, 2]], [2.0, 1.0]).predict(DAYS).mean
    np.testing.assert_allclose(model.predict(DAYS).mean[1], alone, rtol=1e-10)
    np.testing.assert_allclose(model.predict([DAYS[:0], DAYS]).mean[1], alone, rtol=1e-10)


def test_the_users_arrays_are_not_shared():
    x, y = np.array([1.0, 0, 4]), np.array(Y)
    model = model_of(x, y)
    x[:], y[:] = 0, 0
    assert model.train_inputs[0].sum() == 5 and model.train_targets.nansum() == 4


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"x": [DAYS[0], DAYS[1].tz_localize("UTC"), DAYS[2]]}, "time zone are mixed"),
        ({"x": [DAYS, DAYS.tz_localize("UTC")], "y": [Y, Y]}, "time zone are mixed"),
        ({"x": [DAYS, [1, 2, 3]], "y": [Y, Y]}, "must have the same columns"),
        ({"x": [DAYS[0], pd.NaT, None]}, "2 missing dates"),
        ({"x": [DAYS[0], 3, DAYS[1]]}, "also holds 3"),
        ({"x": ["20240101", "20240102", "20240103"]}, "must hold real numbers"),
        ({"y": pd.Series(["1", "2", "3"])}, "must hold real numbers"),
        ({"y": np.array(Y) * 1j}, "must hold real numbers"),
        ({"y": DAYS}, "must hold real numbers"),
        ({"x": [1, np.nan, 2]}, "1 NaN or infinite"),
        ({"y": [1, np.inf, 2]}, "y holds infinite"),
        ({"y": [1, 2]}, "one target for each input"),
        ({"x": [], "y": []}, "at least one"),
        ({"x": [[1, 2], [3]], "y": [1, 2]}, "differ in length"),
        ({"x": [[1, 2], [1, 2]], "y": [[1, 2], Y]}, "This is series 1"),
        ({"x": [[1, 2, 3]] * 3, "y": [Y, Y]}, "3 series for a batch of 2"),
        ({"y": pd.DataFrame({"a": Y, "b": Y})}, "y has 2 columns"),
        ({"x": pd.Series([1, 0, 4]).sort_values(), "y": pd.Series(Y)}, "different orders"),
        ({"errors": [0.1, 0.1]}, "errors has shape"),
        ({"errors": [0.1, 0.1, -0.1]}, "must be standard deviations"),
        ({"errors": [np.nan, 0.1, 0.1]}, "must be standard deviations"),
    ],
)
def test_bad_data(arguments, words):
    with pytest.raises((TypeError, ValueError), match=words):
        model_of(**arguments)


@pytest.mark.parametrize(
    ("x", "new", "words"),
    [
        (DAYS, DAYS.tz_localize("UTC"), "time zone are mixed"),
        (DAYS.tz_localize("UTC"), DAYS.to_numpy(), "time zone are mixed"),
        (DAYS, [2024.5], "trained on dates"),
        ([1, 0, 4], DAYS, "trained on numbers"),
        ([1, 0, 4], np.eye(2), "x has 2 columns"),
        ([1, 0, 4], [np.nan], "NaN or infinite"),
        (pd.DataFrame({"a": Y}).fillna(0), pd.DataFrame({"b": [1]}), "lacks the columns"),
    ],
)
def test_bad_new_points_leave_the_model_usable(x, new, words):
    model = model_of(x)
    with pytest.raises((TypeError, ValueError), match=words):
        model.predict(new)
    assert np.isfinite(model.predict(x).mean).all()


def test_a_quantile_takes_a_share():
    with pytest.raises(ValueError, match="between 0 and 1"):
        model_of().predict([1]).quantile(95)


@pytest.mark.slow
def test_pandas_is_optional():
    program = (
        "import sys, datetime; sys.modules['pandas'] = None; import kp_gpytorch as kp; day = datetime.date(2024, 1, 1);"
        "print(kp.KPExactGP([day], [1.0], kp.KPMaternKernel(1.5)).predict(day).mean.round(2))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[0.59]"


def test_a_batch_takes_an_empty_series_and_an_error_for_each():
    model = model_of([DAYS, [], DAYS[:2]], [Y, [], [2.0, 1.0]], errors=[0.1, 0.2, 0.3])
    np.testing.assert_allclose(model.predict(DAYS).mean[2], model_of(DAYS[:2], [2, 1], 0.3).predict(DAYS).mean)
    np.testing.assert_allclose(model.predict(DAYS).variance[1], 1)
    with pytest.raises(ValueError, match="one for each series or one for each row"):
        model_of([1, 2], [[1, 2], [3, 4]], errors=[0.1, 0.2])


def test_the_older_functions_take_dates():
    def results(model, x):
        model.eval()(x[:2])
        found = [kp.term_posteriors(model, x)[0], kp.derivative_posterior(model, x)]
        return [each.mean for each in (*found, model.get_fantasy_model(x[1:2], [2.0])(x))]

    torch.testing.assert_close(results(model_of(DAYS), DAYS), results(model_of(), torch.tensor([1.0, 0, 4])))


@pytest.mark.parametrize("kind", ["one", "list", "counts"])
def test_a_state_dict_carries_the_origin_of_the_dates(kind):
    hours, y = pd.date_range("2024-01-01", periods=30, freq="7h"), np.arange(30.0) % 7

    def data(first):
        return (
            ([hours[first:], hours[2 * first :]], [y[first:], y[2 * first :]])
            if kind == "list"
            else (hours[first:], y[first:])
        )

    def build(first):
        kernel = KPMaternKernel(1.5) + LinearKernel()
        if kind == "counts":
            return kp.KPVariationalGP(*data(first), kernel, kp.PoissonLikelihood())
        return KPExactGP(*data(first), kernel)

    rolled, fresh, file = build(0), build(5), io.BytesIO()
    rolled.set_train_data(*data(5), strict=False)
    rolled(rolled.train_inputs[0])
    torch.save(rolled.state_dict(), file)
    file.seek(0)
    fresh.load_state_dict(torch.load(file, weights_only=True))
    assert torch.equal(fresh.train_inputs[0], rolled.train_inputs[0])
    np.testing.assert_allclose(fresh.predict(hours).mean, rolled.predict(hours).mean, rtol=1e-10)
