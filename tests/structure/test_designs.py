import itertools
import math
import tracemalloc

import pytest
import torch

from kp_gpytorch import full_grid, sparse_grid


def as_set(x):
    rows = {tuple(row) for row in x.tolist()}
    assert len(rows) == len(x)
    return rows


def union_of_grids(levels):
    return {
        row for level in levels for row in itertools.product(*([i / 2**top for i in range(1, 2**top)] for top in level))
    }


def test_full_grid():
    assert full_grid([0, 1], [5.0, 3.0, 4.0]).tolist() == [[0, 5], [0, 3], [0, 4], [1, 5], [1, 3], [1, 4]]
    assert full_grid(torch.rand(3).float(), torch.rand(2).float()).dtype == torch.float32


@pytest.mark.parametrize(("dim", "level"), [(1, 4), (2, 5), (4, 3)])
def test_sparse_grid_is_the_papers_union(dim, level):
    levels = [index for index in itertools.product(range(1, level + 1), repeat=dim) if sum(index) <= level + dim - 1]
    assert as_set(sparse_grid(dim, level)) == union_of_grids(levels)


def test_sparse_grid_sizes():
    assert [len(sparse_grid(10, level)) for level in (3, 4, 5)] == [241, 2001, 13441]
    assert [len(sparse_grid(20, level)) for level in (3, 4)] == [881, 13201]
    assert [len(sparse_grid(2, level, points="clenshaw_curtis")) for level in (1, 2, 3, 4, 5)] == [1, 5, 13, 29, 65]


def test_anisotropic_levels():
    assert as_set(sparse_grid(2, [(4, 1), (2, 2)])) == union_of_grids([(4, 1), (2, 2)])
    assert as_set(sparse_grid(2, 4, weights=[1, 2])) == union_of_grids([(4, 1), (2, 2)])


def test_bounds_and_own_points():
    x = sparse_grid(2, 2, bounds=torch.tensor([[-1.0, 10.0], [1.0, 30.0]]), points="clenshaw_curtis")
    assert as_set(x) == {(0, 20), (-1, 20), (1, 20), (0, 10), (0, 30)}
    own = [[0.1, 0.9], [0.1, 0.4, 0.9]]
    assert as_set(sparse_grid(2, 2, points=own)) == set(itertools.product(own[1], own[1])) - {(0.4, 0.4)}
    assert as_set(sparse_grid(2, 1, points=[own, "dyadic"])) == {(0.1, 0.5), (0.9, 0.5)}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: full_grid(), "at least one"),
        (lambda: full_grid([0.0, 0.0]), "distinct"),
        (lambda: sparse_grid(0, 3), "dim must"),
        (lambda: sparse_grid(2, 0), "at least 1"),
        (lambda: sparse_grid(2, [(1, 0)]), "multi-indices"),
        (lambda: sparse_grid(2, 2, bounds=(1, 0)), "lower < upper"),
        (lambda: sparse_grid(2, 2, points="gauss"), "clenshaw_curtis"),
        (lambda: sparse_grid(2, 2, points=[[0.5], [0.2, 0.8]]), "nested"),
        (lambda: sparse_grid(2, 3, points=[[0.5], [0.2, 0.5]]), "needs 3 levels"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize(
    ("make", "count"),
    [
        (lambda: sparse_grid(50, 12), f"{sum(2**k * math.comb(49 + k, k) for k in range(12)):,}"),
        (lambda: sparse_grid(2, 40), f"{39 * 2**40 + 1:,}"),
        (lambda: full_grid(*[torch.arange(2000.0)] * 3), "8,000,000,000"),
        (lambda: sparse_grid(2, [(30, 30)]), "1.15e\\+18"),
        (lambda: sparse_grid(30, 500, points="clenshaw_curtis", weights=1 + torch.rand(30).numpy()), "at least .*"),
    ],
)
def test_a_design_too_large_is_counted_and_refused(make, count):
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match=f"has {count} points.* GB"):
            make()
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()
