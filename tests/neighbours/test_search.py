import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.spatial_cases import SPATIAL
from kp_gpytorch import accelerate
from kp_gpytorch.solvers.neighbours.choice import SplitProblem
from kp_gpytorch.solvers.neighbours.constants import PAD_INDEX
from kp_gpytorch.solvers.neighbours.ordering import coarse_to_fine
from kp_gpytorch.solvers.neighbours.search import Index, KDTree
from tests.neighbours.cases import radial, scattered
from tests.support import Model, make_likelihood, operator_of


def plan_of(x, kernel):
    model = accelerate(Model(x, x[:, 0], kernel, make_likelihood(0.1)), neighbours=30)
    return SplitProblem.of(operator_of(model).problem()).new_plan()


@given(st.integers(1, 200), st.integers(1, 9), st.integers(1, 30), st.sampled_from([1, 3, 10**6]), st.booleans())
def test_each_point_is_one_member_and_has_distinct_earlier_neighbours(size, group, count, values, is_radial):
    x = torch.tensor(np.random.default_rng(size).integers(values, size=(size, 3)) / values)
    kernel = radial(1.5, 0.3, 3) if is_radial else SPATIAL["F × a season"][1]()
    earlier = set()
    for row in plan_of(x, kernel).ordering(0).lists(group, count):
        neighbours, members = (part[part != PAD_INDEX].tolist() for part in (row[:count], row[count:]))
        assert set(neighbours) <= earlier and len(set(neighbours)) == len(neighbours) >= min(len(earlier), count // 2)
        assert earlier.isdisjoint(members)
        earlier.update(members)
    assert earlier == set(range(size))


def test_the_first_points_are_spread_whatever_the_density():
    generator = np.random.default_rng(0)
    points = np.concatenate([1e-3 * generator.random((2000, 2)), generator.random((200, 2))])
    assert np.count_nonzero(coarse_to_fine(points)[:50] < 2000) == 1


@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_the_reaches_follow_the_lengthscales(nu):
    lengthscales = torch.tensor([0.01, 0.1, 1.0])
    problem = operator_of(scattered(3000, 30, 3, nu, lengthscales)).problem()
    shares = SplitProblem.of(problem).new_plan().geometry.reach / lengthscales.numpy()
    assert shares.max() < 1.02 * shares.min()


@pytest.mark.sampled(1)
@pytest.mark.parametrize("name", [name for name in SPATIAL if "+" not in name])
@torch.no_grad()
def test_the_search_finds_the_most_correlated_among_many(name):
    design, make = SPATIAL[name]
    x, new = design(30_100).split([30_000, 100])
    expected = make()(new, x).to_dense().topk(20).indices.numpy()
    plan = plan_of(x, make())
    found = Index(plan.geometry, plan.points, plan.coarse_first).nearest(plan.geometry.place(new), 20)[1]
    assert np.mean([np.isin(*pair).mean() for pair in zip(expected, found)]) > 0.93


def test_a_tree_splits_repeats_into_small_leaves():
    """A query scans a whole leaf, so one that held all the repeats would make the search quadratic."""
    nodes, largest = [KDTree(np.ones((4000, 2)), np.arange(4000))._tree.tree], 0
    while nodes:
        node = nodes.pop()
        nodes += [node.less, node.greater] if hasattr(node, "less") else []
        largest = largest if hasattr(node, "less") else max(largest, node.children)
    assert 0 < largest <= 16
