"""Every route states the memory that it needs, and is passed over if that is too much."""

from unittest import mock

import pytest
import torch
from gpytorch.kernels import PeriodicKernel

from kp_gpytorch import KPMaternKernel, memory_limits
from kp_gpytorch.solvers import selection
from kp_gpytorch.solvers.routes import Job, Work
from tests.matrix.rows import ROWS, Case
from tests.support import operator_of

WORKS = [Work.LIKELIHOOD, Work.SOLVE, Work.MULTIPLY, Work.MEAN, Work.VARIANCE, Work.ROOT, Work.LEAVE_ONE_OUT]


def having(limit):
    return mock.patch.object(memory_limits, "_host_bytes", lambda: limit)


def applying(problem, job):
    return [each for each in selection.ROUTES if selection._refusal(each, problem, job) is None]


def test_every_route_holds_at_least_the_data_and_is_passed_over_with_less():
    seen = set()
    batch = (KPMaternKernel() * PeriodicKernel())(torch.rand(3, 200, 1)).add_jitter(0.1).problem()
    for problem in batch, *(operator_of(Case(row).model).problem().first for row in ROWS.values()):
        with torch.no_grad():
            for job in (Job(work, 5 * (work in Work.MEAN | Work.VARIANCE)) for work in WORKS):
                for route in applying(problem, job):
                    needed = selection.total_cost(route, problem, job).bytes
                    assert needed >= 8 * problem.size * (1 + problem.x.shape[-1]), (route.name, job)
                    if route not in seen and route.name not in ("dense", "summary"):
                        with mock.patch.object(route, "is_requested", lambda _: True), having(needed - 1):
                            assert selection.cheapest(problem, job)[0] is not route
                    seen.add(route)
    assert seen == set(selection.ROUTES)


def test_many_columns_and_many_members_need_more():
    x = torch.rand(3000, 3)
    kernel = KPMaternKernel(active_dims=[0]) + KPMaternKernel(active_dims=[1])
    for matrix in (kernel(x).add_jitter(0.1), KPMaternKernel()(x[:, 0]).add_jitter(0.1)):
        problem, wide = matrix.problem(), Job(Work.SOLVE, columns=10_000)
        batch = matrix.replace(noise=torch.rand(50, 1, 1) + 0.1).problem()
        for route in applying(problem, wide):
            assert selection.total_cost(route, problem, wide).bytes >= 2 * 8 * 3000 * 10_000, route.name
            one, many = (selection.total_cost(route, each, Job(Work.SOLVE)).bytes for each in (problem, batch))
            assert many > 10 * one, route.name


def test_where_nothing_fits_the_error_says_so_before_anything_is_allocated():
    x = torch.rand(100_000)
    matrix = KPMaternKernel()(x).add_jitter(0.1)
    with having(10**6), pytest.raises(MemoryError, match="state_space solver would run out of memory"):
        matrix.logdet()
    assert matrix.logdet().isfinite()
