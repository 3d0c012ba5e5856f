"""The optimiser and the periodogram, each by itself."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

from kp_gpytorch.fitting.optimiser import Points, Region, Runs
from kp_gpytorch.fitting.periods import candidate_periods
from kp_gpytorch.fitting.statistics import Columns, Targets


def _climb(function, start, lower, upper):
    def evaluate(points, members):
        assert (lower <= points).all() and (points <= upper).all()
        return Points(points, *map(np.array, zip(*map(function, points))))

    evaluate.together = lambda members: slice(None)
    ones, members = np.ones((1, len(start))), np.zeros(1, int)
    region = Region(lower * ones, upper * ones, ones, 2 * ones, ones)
    runs = Runs.of(members, evaluate(start[None], members), region, 1e-9)
    runs.advance(evaluate, 500)
    assert runs.state["has_converged"].all()
    return runs.best.at(0)


@given(st.integers(0, 10**6), st.integers(1, 8))
def test_a_quadratic_in_a_box_has_the_maximum_that_scipy_finds(seed, size):
    generator = np.random.default_rng(seed)
    matrix = generator.normal(size=(size + 2, size)) * 10 ** generator.uniform(0, 2, size)
    target = matrix @ generator.normal(size=size) + generator.normal(size=size + 2)

    def function(point):
        return -np.square(matrix @ point - target).sum() / 2, matrix.T @ (target - matrix @ point)

    expected = scipy.optimize.lsq_linear(matrix, target, (-1, 1), method="bvls")
    assert _climb(function, np.zeros(size), -1, 1).value == pytest.approx(-expected.cost, abs=1e-5)


def test_rosenbrocks_valley_is_followed_past_points_that_fail():
    def function(point):
        if point[1] > point[0] ** 2 + 0.3:
            return -math.inf, np.zeros(2)
        return -scipy.optimize.rosen(point), -scipy.optimize.rosen_der(point)

    assert _climb(function, np.array([-1.2, 1.0]), -5, 5).point == pytest.approx([1, 1], abs=1e-3)


@given(st.integers(0, 10**6), st.floats(1.0, 2.1), st.booleans())
def test_a_wave_on_a_wandering_trend_is_a_candidate_to_a_tenth_of_a_cycle(seed, digits, is_even):
    generator = torch.Generator().manual_seed(seed)
    x = torch.linspace(0, 1, 400) if is_even else torch.rand(400, generator=generator).sort().values
    walk, noise = torch.randn(2, 400, generator=generator)
    y = 30 * x**2 + 0.1 * walk.cumsum(0) + torch.sin(2 * torch.pi * 10**digits * x) + 0.3 * noise
    columns = Columns(1.7e9 + 1e6 * x[:, None])
    periods = candidate_periods(columns, Targets.of(y, has_tasks=False), 4, np.array([1e-300, math.inf]))
    assert np.abs(1e6 / periods - 10**digits).min() < 0.1 + 1 / 10**digits
    assert (periods > 2 * columns.gap).all()
