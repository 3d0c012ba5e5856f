"""The optimiser and the periodogram, each by itself, and the search for periods."""

import math
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
import scipy.optimize
import torch
from gpytorch.kernels import CosineKernel, PeriodicKernel, RBFKernel, ScaleKernel
from hypothesis import given
from hypothesis import strategies as st

from kp_gpytorch import KPExactGP, fit
from kp_gpytorch.fitting import screening
from kp_gpytorch.fitting.objective import Objective
from kp_gpytorch.fitting.optimiser import Points, Region, Runs
from kp_gpytorch.fitting.periods import candidate_periods
from kp_gpytorch.fitting.statistics import Columns, Targets
from kp_gpytorch.solvers.dense import DenseSolver
from tests.fitting.cases import Model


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


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "period"), [(0, 6.3), pytest.param(1, 17.0, marks=pytest.mark.slow)])
def test_a_rotation_period_is_found_on_a_few_dozen_nights(seed, period):
    torch.manual_seed(seed)
    days = (torch.randperm(90)[:28, None] + 0.1 * torch.rand(28, 3)).flatten()
    lag = days - days[:, None]
    covariance = 50 * (-((lag / 45) ** 2) / 2 - 5 * torch.sin(torch.pi * lag / period) ** 2).exp() + 2 * torch.eye(84)
    truth = torch.distributions.MultivariateNormal(torch.zeros(84), covariance)
    y, season = truth.sample(), PeriodicKernel()
    result = fit(Model(days, y, ScaleKernel(RBFKernel() * season)))
    assert 84 * result.log_likelihood > truth.log_prob(y) and season.period_length.item() == pytest.approx(period, 0.05)


@pytest.mark.parametrize("period", [31.0, 4.3])
def test_a_dear_start_sees_all_the_data_only_if_it_wins_on_a_stretch(period, monkeypatch):
    x = torch.arange(300.0)
    y = torch.sin(2 * torch.pi * x / period) + 0.3 * torch.randn(300)
    model, whole = KPExactGP(x, y, ScaleKernel(season := CosineKernel())), []
    season.period_length, score = 20.0, Objective.score

    def cost(problem, job):
        return None, SimpleNamespace(seconds=9.0 if season.period_length < 5 else 0.1)

    def recorded(objective, values, *arguments, **options):
        whole.extend(values[:, -1] if objective.observations == 300 else ())
        return score(objective, values, *arguments, **options)

    for name, value in {"cheapest": cost, "_FEWEST_ROWS": 300, "_STRETCH": 80}.items():
        monkeypatch.setattr(screening, name, value)
    monkeypatch.setattr(Objective, "score", recorded)
    assert fit(model).converged and season.period_length.item() == pytest.approx(period / 2, rel=0.01)
    assert (min(whole) < 5) == (period < 10)


@pytest.mark.slow
def test_a_rotation_over_a_long_series_is_fitted_with_no_dense_step():
    days = torch.arange(0, 50, 0.02)
    y = (1 + 0.3 * torch.sin(days / 9)) * torch.sin(2 * torch.pi * days / 8.3) + 0.1 * torch.randn(len(days))
    season, sizes, solve = PeriodicKernel(), [], DenseSolver.inv_quad_logdet

    def recorded(solver, rows, *others):
        sizes.append(rows.shape[-2])
        return solve(solver, rows, *others)

    with mock.patch.object(DenseSolver, "inv_quad_logdet", recorded):
        assert fit(KPExactGP(days, y, ScaleKernel(RBFKernel() * season))).converged
    assert max(sizes, default=0) < len(days) and season.period_length.item() == pytest.approx(8.3, rel=0.1)
