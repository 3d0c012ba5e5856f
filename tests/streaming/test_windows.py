"""A backtest's windows on calendars and on rounded times."""

import numpy as np
import pandas as pd
import pytest
import torch

from kp_gpytorch import KPExactGP, KPMaternKernel, backtest

MONTHS = pd.period_range("2000-01", periods=40, freq="M")
OSLO = pd.date_range("2024-10-10", periods=40, tz="Europe/Oslo")


def model_on(times):
    return KPExactGP(times, np.sin(np.arange(len(times))), KPMaternKernel())


def assert_three_steps(found, first, last):
    assert found.row.tolist() == (np.arange(first, last)[:, None] + [1, 2, 3]).ravel().tolist()
    assert [line.split()[1] for line in str(found).splitlines()[1:-1]] == [str(last - first)] * 3


@pytest.mark.parametrize(
    ("times", "horizon"),
    [
        (MONTHS, np.timedelta64(3, "M")),
        (MONTHS, 3 * MONTHS.freq),
        (MONTHS, 92),
        (MONTHS.to_timestamp(), pd.DateOffset(months=3)),
        (np.arange("2000", "2040", dtype="datetime64[Y]"), np.timedelta64(3, "Y")),
        (pd.date_range("2000-01-31", periods=40, freq=pd.offsets.MonthEnd()), pd.offsets.MonthEnd(3)),
        (pd.date_range("2024-01-03", periods=40, freq="7D"), "3W"),
        (OSLO, 3 * OSLO.freq),
        (OSLO, "3D"),
        (pd.date_range("2024-10-26 12:00", periods=40, freq="h", tz="Europe/Oslo"), "3h"),
    ],
)
def test_three_steps_of_a_calendar(times, horizon):
    assert_three_steps(backtest(model_on(times), times[5:35], horizon), 5, 35)


def test_a_window_may_end_at_a_time_that_the_clocks_skip():
    hours = pd.date_range("2024-03-30 00:30", periods=40, freq="h", tz="Europe/Oslo")
    assert backtest(model_on(hours), hours[2], "1D").row.tolist() == list(range(3, 26))


@pytest.mark.parametrize("horizon", ["soon", "-1D", pd.DateOffset(months=0)])
def test_a_bad_calendar_horizon(horizon):
    with pytest.raises(ValueError, match="one positive length"):
        backtest(model_on(OSLO), OSLO[:3], horizon)


@pytest.mark.parametrize("origins", [np.arange(20, 150) / 10, torch.arange(20, 150, dtype=torch.float32) / 10])
@pytest.mark.parametrize(
    "times", [torch.arange(200, dtype=torch.float32) / 10, np.arange(200, dtype=np.float32) / 10, np.arange(200) * 0.1]
)
def test_rounding_moves_no_time_out_of_its_window(times, origins):
    assert_three_steps(backtest(model_on(times), origins, 0.3), 20, 150)


def test_rounding_brings_no_further_time_into_a_window():
    times = 1e7 + np.arange(40, dtype=np.float32)
    assert_three_steps(backtest(model_on(times), times[5:35], 3), 5, 35)
