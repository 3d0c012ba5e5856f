"""Whole models on compiled kernels, against dense Cholesky."""

import pytest
import torch

from kp_gpytorch import full_grid, sparse_grid
from tests.compiled_gpu.runner import simulated_gpu
from tests.matrix.columns import COLUMNS
from tests.matrix.rows import ROWS, Case
from tests.support import (
    assert_close,
    assert_same_posterior,
    assert_same_training,
    model_pair,
    routes_taken,
    taking,
    targets,
)

#: The routes whose inner loops are Triton kernels. A row is run on each of these that it lists.
LINE_ROUTES, GRID_ROUTES = {"state_space", "packets"}, {"kronecker", "kronecker_eigen", "hierarchical"}
TRAINING = ["likelihood", "parameter_gradients"]
PREDICTING = ["moments", "prediction_gradients"]
#: One lane walks a series of this length whole, from a constant carry. The rows' own series are cut into chunks.
SHORT_SERIES = 12


def cells():
    for name, row in ROWS.items():
        for route in sorted((LINE_ROUTES | GRID_ROUTES) & {*row.routes, *row.also_trains_by}):
            served = TRAINING + PREDICTING if route in row.routes else TRAINING
            columns = [column for column in served if row.only is None or column in row.only]
            yield pytest.param(row, route, columns, id=f"{name}-{route}")
            if route in LINE_ROUTES:
                yield pytest.param(row._replace(size=SHORT_SERIES), route, columns, id=f"{name}-{route}-short")


@pytest.mark.parametrize(("row", "route", "columns"), list(cells()))
def test_row_of_the_matrix(row, route, columns):
    for column in columns:
        with simulated_gpu() as launches, taking(route), routes_taken() as taken:
            pairs = list(COLUMNS[column](Case(row)))
        # A kernel that forces packets keeps them in place of the filter.
        assert pairs and launches and (row.forced or route) in taken, column
        for ours, theirs in pairs:
            assert_close(*torch.broadcast_tensors(ours, theirs), 1e-6, scale=max(1.0, theirs.abs().max().item()))


@pytest.mark.parametrize(
    ("design", "route"),
    [(lambda: full_grid(*[torch.linspace(0, 1, 50)] * 2), "kronecker"), (lambda: sparse_grid(3, 7), "hierarchical")],
    ids=["50 x 50", "sparse_grid(3, 7)"],
)
def test_a_large_noiseless_design(design, route):
    x = design()
    ours, dense = model_pair(x, targets(x, 0), None, nu=2.5, lengthscale=0.05)
    with simulated_gpu() as launches, routes_taken() as taken:
        assert_same_training(ours, dense)
        assert_same_posterior(ours, dense, torch.rand(20, x.shape[-1]))
    assert launches and route in taken and "dense" not in taken
