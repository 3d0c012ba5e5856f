"""Every kind of model against dense Cholesky, on unsorted and tied times with missing targets."""

import pickle

import pytest
import torch

from kp_gpytorch import Stream, backtest, one_step_ahead
from tests.streaming.reference import KINDS, assert_moments, models, on_rows


@pytest.mark.parametrize("kind", KINDS)
def test_one_step_ahead(kind):
    model, dense = models(kind)
    found = one_step_ahead(model)
    assert found.mean.shape == model.train_targets.shape
    assert_moments(found.mean, found.variance, dense.one_step_ahead())


@pytest.mark.parametrize("kind", KINDS)
def test_backtest(kind):
    (model, dense), origins = models(kind), [1.5, -0.2, 2.6, 9.0]
    origins.append(float(dense.times[3]))
    found, (origin, rows, *moments) = backtest(model, torch.tensor(origins), 0.9), dense.backtest(origins, 0.9)
    assert torch.equal(found.origin, origin) and torch.equal(found.observed, dense.y[rows])
    assert torch.equal(found.row * model.train_targets[0].numel() + found.output, rows)
    assert_moments(found.mean, found.stddev**2, moments)


@pytest.mark.sampled(5)
@pytest.mark.parametrize("kind", KINDS)
def test_stream(kind):
    model, dense = models(kind)
    order, size = model.train_inputs[0][:, 0].argsort(stable=True), model.train_targets[0].numel()
    stream, expected = Stream(on_rows(model, order[:25])), dense.one_step_ahead()

    def inputs(rows):
        return tuple(x[rows] for x in model.train_inputs) if kind == "tasks" else model.train_inputs[0][rows]

    def flat(rows):
        return (size * rows[:, None] + torch.arange(size)).flatten()

    # The caller's order within a call is not that of time.
    for rows in (each.sort().values for each in order[25:38].split([1, 1, 10, 1])):
        errors = model.likelihood.noise[rows].sqrt() if kind == "known errors" else None
        found = stream.update(inputs(rows), model.train_targets[rows], errors)
        assert found.mean.shape == model.train_targets[rows].shape
        assert_moments(found.mean, found.variance, [each[flat(rows)] for each in expected])
        stream = pickle.loads(pickle.dumps(stream))
    later = order[38:].flip(0)
    for noise in (False, True):
        found = stream.predict(inputs(later), noise)
        right = dense.given(flat(order[:38]), flat(later), noise and kind != "known errors")
        assert_moments(found.mean, found.variance, right)
