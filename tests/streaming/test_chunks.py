"""Long passes by the fused filter, against the square-root filter that takes one row at a time."""

from unittest import mock

import numpy as np
import pytest

from kp_gpytorch import KPExactGP, Stream, backtest, one_step_ahead
from kp_gpytorch.streaming import chunks
from tests.composites import OURS, S


@pytest.mark.slow
@pytest.mark.parametrize("nu", [0.5, 2.5])
@pytest.mark.parametrize(("lengthscale", "noise"), [(3.0, 0.3), (3e4, 2e-5), (1e-3, 2e-5)])
def test_chunks_agree_with_single_rows(nu, lengthscale, noise):
    random, scale = np.random.default_rng(0), 40.0
    x = 1.7e9 + np.cumsum(random.choice([0, 1e-4, 0.3, 5], 4000))
    errors = (scale * noise * random.uniform(1, 3, 4000)) ** 0.5
    y = np.sin(x / lengthscale / 3) + errors * random.normal(size=4000)
    y[random.random(4000) < 0.1] = y[900:1600] = np.nan

    def model(count):
        built = KPExactGP(x[:count], y[:count], S(OURS.M(nu, lengthscale), scale), errors=errors[:count])
        built.likelihood.second_noise = scale * noise
        return built

    def forecasts():
        stream, origins = Stream(model(30)), [x[0] - 1, *x[:3990]]
        updated = stream.update(x[30:], y[30:], errors[30:])
        return one_step_ahead(model(4000)), updated, stream.predict(x[-1] + [0, 2]), backtest(model(4000), origins, 6)

    expected = forecasts()
    with (
        mock.patch.multiple(chunks, LEAST_ROWS=1000, _PIECE_ROWS=1600),
        mock.patch.object(chunks, "filter_piece", wraps=chunks.filter_piece) as spy,
    ):
        found = forecasts()
    assert spy.call_count == 9
    for ours, theirs in zip(found, expected):
        np.testing.assert_allclose(ours.stddev, theirs.stddev, rtol=1e-9)
        np.testing.assert_allclose((ours.mean - theirs.mean) / theirs.stddev, 0, atol=1e-8)
