"""Every kind of model, with every operation, on every route that applies."""

import random
import re
from pathlib import Path

import pytest
import torch

from kp_gpytorch import settings
from kp_gpytorch.solvers import selection
from kp_gpytorch.solvers.routes import Job, Work
from tests.matrix.columns import COLUMNS
from tests.matrix.rows import MANY_STATES, ROWS, Case
from tests.support import assert_close, operator_of, routes_taken, taking

PREDICTING = {"prediction_gradients", "moments", "terms", "paths", "scaling_and_slicing", "saving"}
TRAINING = {"likelihood", "parameter_gradients"}
OF_THE_OBJECTIVE = TRAINING | {"training_input_gradients", "hessian"}
#: The columns of the routes that leave some to others. The likelihood of "cg" is an estimate, with tests of its own.
SERVED = {
    "state_space": set(COLUMNS) - {"hessian", "prediction_hessian", "slopes"},
    "recurrence": set(COLUMNS) - {"hessian", "prediction_hessian", "draws"},
    "kronecker": PREDICTING | TRAINING | {"draws", "left_out"},
    "kronecker_eigen": PREDICTING | TRAINING,
    "hierarchical": PREDICTING | TRAINING,
    "kronecker_tasks": PREDICTING | TRAINING | {"training_input_gradients"},
    "woodbury": set(COLUMNS) - {"draws", "slopes"},
    "cg": PREDICTING,
}
#: Each column's tolerances: for most cells, and for those in which an RBF or a mixture is replaced by its expansion.
#: They are 40 to 80 times the largest errors on one processor. The references of "hessian" and "slopes" are finite
#: differences, whose own errors leave less room.
TOLERANCES = {
    "draws": (3e-10, 2e-7),
    "hessian": (1e-6, 1e-6),
    "left_out": (2e-10, 2e-8),
    "likelihood": (1e-11, 3e-8),
    "moments": (4e-10, 2e-7),
    "parameter_gradients": (3e-11, 5e-9),
    "paths": (7e-11, 9e-9),
    "prediction_gradients": (5e-11, 3e-9),
    "prediction_hessian": (7e-11, 7e-9),
    "saving": (4e-10, 2e-7),
    "scaling_and_slicing": (2e-8, 7e-7),
    "slopes": (1e-6, 1e-6),
    "terms": (4e-10, 2e-7),
    "training_input_gradients": (3e-10, 6e-9),
}
EXPANDED = {"RBF", "mixture", "smooth variational"}
#: Conjugate gradients run to the first of these, and each of their cells is held to the second.
CG_RESIDUAL, CG_TOLERANCE = 1e-10, 1e-6
#: The cells that are refused, each with the words by which the manual lists it.
REFUSED = {
    ("slopes", "slopes"): "predicts slopes already",
    ("slopes of tasks", "slopes"): "predicts slopes already",
    ("rough", "slopes"): "has no derivative",
    ("spline", "paths"): "Sample paths have no spectrum",
    ("categories", "paths"): "Sample paths have no spectrum",
    ("variational", "hessian"): "have plain first derivatives only",
    ("ready-made variational", "hessian"): "have plain first derivatives only",
    ("smooth variational", "hessian"): "have plain first derivatives only",
}


def cells():
    for name, row in ROWS.items():
        served = {
            route: SERVED.get(route, COLUMNS) for route in ([row.forced] if row.forced else ["dense", *row.routes])
        }
        for route, columns in (served | dict.fromkeys(row.also_trains_by, TRAINING)).items():
            for column in sorted(set(columns) & set(row.only or columns)):
                yield name, "fitted", route, column
                # In train mode a fantasy is a model like any other, so one route will do. It has no ELBO.
                if not row.only and (column not in OF_THE_OBJECTIVE or (route == "dense" and not row.is_variational)):
                    yield name, "fantasy", route, column


def quick_cells():
    """Return some cells that meet each row on each of its routes, and each column on each route and after a fantasy."""
    met, chosen = set(), set()
    for cell in random.Random(0).sample(CELLS, len(CELLS)):
        name, when, route, column = cell
        pairs = {(name, route), (route, column)} if when == "fitted" else {(when, column)}
        if (name, column) not in REFUSED and not pairs <= met:
            met |= pairs
            chosen.add(cell)
    return chosen


CELLS = list(cells())
QUICK = quick_cells()


def test_the_quick_cells_meet_every_row_route_and_column():
    names, _, routes, columns = map(set, zip(*QUICK))
    # A route that only multiplies has no column.
    solving = {route.name for route in selection.ROUTES if route.serves != Work.PRODUCTS}
    assert (names, routes, columns) == (set(ROWS), solving, set(COLUMNS))


@pytest.mark.parametrize(
    ("name", "when", "route", "column"),
    [pytest.param(*cell, marks=() if cell in QUICK else pytest.mark.slow) for cell in CELLS],
)
def test_cell(name, when, route, column):
    with taking(route), routes_taken() as taken, settings.cg_tolerance(CG_RESIDUAL):
        if words := REFUSED.get((name, column)):
            assert words in (Path(__file__).parents[2] / "docs" / "troubleshooting.md").read_text(encoding="utf-8")
            with pytest.raises((ValueError, NotImplementedError), match=re.escape(words)):
                list(COLUMNS[column](Case(ROWS[name], when == "fantasy")))
            return
        pairs = list(COLUMNS[column](Case(ROWS[name], when == "fantasy")))
    # A fantasy's points are off any grid, so another route may take over.
    assert pairs
    assert route in taken or (when == "fantasy" and "grid" in name)
    tolerance = CG_TOLERANCE if route == "cg" else TOLERANCES[column][name in EXPANDED and route in MANY_STATES]
    for ours, theirs in pairs:
        assert_close(*torch.broadcast_tensors(ours, theirs), tolerance, scale=max(1.0, theirs.abs().max().item()))


def test_the_row_of_packets_runs_them():
    assert operator_of(Case(ROWS["packets"]).model).method == "packets"


@pytest.mark.parametrize("name", ROWS)
def test_a_row_lists_every_route_that_applies(name):
    problem = operator_of(Case(ROWS[name]).model).problem().first
    jobs = Job(Work.LIKELIHOOD), Job(Work.VARIANCE)
    applying = {
        route.name
        for route in selection.ROUTES
        if any(job.work in route.serves and route.refusal(problem, job) is None for job in jobs)
    }
    # Packets apply to every lone Matérn, and are accurate only on the points of their own row.
    assert applying - {"packets"} == {"dense", *ROWS[name].routes, *ROWS[name].also_trains_by}
