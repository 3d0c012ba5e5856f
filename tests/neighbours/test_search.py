import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from kp_gpytorch.solvers.neighbours.metric import Metric
from kp_gpytorch.solvers.neighbours.search import NOBODY, Ordered, coarse_to_fine
from tests.neighbours.cases import scattered
from tests.support import operator_of


@given(st.integers(1, 200), st.integers(1, 4), st.integers(1, 9), st.integers(1, 30), st.sampled_from([1, 3, 10**6]))
def test_each_point_is_one_member_and_has_distinct_earlier_neighbours(size, dimensions, group, count, values):
    points = np.random.default_rng(size).integers(values, size=(size, dimensions)).astype(float)
    lists, earlier = Ordered(points, coarse_to_fine(points), group).groups(count), set()
    for row in lists:
        neighbours, members = (part[part != NOBODY].tolist() for part in (row[:count], row[count:]))
        assert set(neighbours) <= earlier and len(set(neighbours)) == len(neighbours) >= min(len(earlier), count // 2)
        assert earlier.isdisjoint(members)
        earlier.update(members)
    assert earlier == set(range(size))


def test_the_first_points_are_spread_whatever_the_density():
    generator = np.random.default_rng(0)
    points = np.concatenate([1e-3 * generator.random((2000, 2)), generator.random((200, 2))])
    assert np.count_nonzero(coarse_to_fine(points)[:50] < 2000) == 1


@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_the_metric_finds_the_lengthscales(nu):
    lengthscales = torch.tensor([0.01, 0.1, 1.0])
    problem = operator_of(scattered(3000, 30, 3, nu, lengthscales)).problem()
    shares = Metric.of(problem.x, problem.covariance, 50).reach / lengthscales.numpy()
    assert shares.max() < 1.02 * shares.min()
