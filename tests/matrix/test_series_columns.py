"""The matrix's columns that follow a series in time. They have one route, and refuse the rows that are no series."""

import numpy as np
import pytest
import torch

from kp_gpytorch import Stream, backtest, one_step_ahead
from tests.matrix.rows import ROWS, Case
from tests.streaming.reference import Dense, assert_moments

#: The rows that are refused, with the reason.
REFUSED = {
    "additive": "distinct values",
    "ready-made variational": "must be an ExactGP",
    "scattered": "distinct values",
    "scattered tasks": "distinct values",
    "scattered, with a trend": "distinct values",
    "smooth variational": "must be an ExactGP",
    "variational": "must be an ExactGP",
}


def residuals(case):
    found = one_step_ahead(case.model, time=0)
    for member in np.ndindex(case.row.batch):
        yield found.mean[member], found.variance[member], Dense(case.dense, member).one_step_ahead()


def backtests(case):
    times = case.dense.train_inputs[0][:, 0]
    origins, horizon = times.quantile(torch.tensor([0.7, 0.3])), 0.2 * float(times.max() - times.min())
    found = backtest(case.model, origins, horizon, time=0)
    for number, member in enumerate(np.ndindex(case.row.batch)):
        own, expected = found.series == number, Dense(case.dense, member).backtest(origins.tolist(), horizon)
        yield found.mean[own], found.stddev[own] ** 2, expected[2:]


def streams(case):
    """Three of the training rows come again at later times, and two more are predicted."""
    stream, (x,), y, axis = (
        Stream(case.model, time=0),
        case.dense.train_inputs,
        case.dense.train_targets,
        len(case.row.batch),
    )
    later, values = x[:5].clone(), y.narrow(axis, 0, 5)
    later[:, 0] = x[:, 0].max() + torch.tensor([0.1, 0.2, 0.3, 0.4, 0.5])
    updated, forecast = stream.update(later[:3], values.narrow(axis, 0, 3)), stream.predict(later[3:])
    case.dense.set_train_data(torch.cat([x, later]), torch.cat([y, values], axis), strict=False)
    for member in np.ndindex(case.row.batch):
        dense, size = Dense(case.dense, member), y[member][0].numel()
        rows, first, last = torch.arange(len(dense.y)), size * len(x), size * (len(x) + 3)
        yield updated.mean[member], updated.variance[member], [each[first:last] for each in dense.one_step_ahead()]
        yield forecast.mean[member], forecast.variance[member], dense.given(rows[:last], rows[last:], noise=False)


def cells():
    for name, row in ROWS.items():
        # The reference takes a factorisation for each row.
        if row.size <= 200:
            yield pytest.param(name, "fitted", marks=[pytest.mark.slow] if name == "RQ × periodic" else [])
        if not row.only and not row.is_variational:
            yield pytest.param(name, "fantasy", marks=pytest.mark.slow)


@pytest.mark.sampled(10)
@pytest.mark.parametrize("column", [residuals, backtests, streams])
@pytest.mark.parametrize(("name", "when"), list(cells()))
def test_cell(name, when, column):
    case = Case(ROWS[name], when == "fantasy")
    if name in REFUSED:
        with pytest.raises(TypeError, match=REFUSED[name]):
            list(column(case))
        return
    results = list(column(case))
    assert results
    for mean, variance, expected in results:
        assert_moments(mean, variance, expected)
