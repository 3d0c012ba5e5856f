from unittest import mock

import pytest

from kp_gpytorch.solvers import selection
from kp_gpytorch.solvers.neighbours.route import NeighbourRoute


@pytest.fixture(autouse=True)
def _with_the_route():
    known = any(route.name == "neighbours" for route in selection.ROUTES)
    with mock.patch.object(selection, "ROUTES", selection.ROUTES if known else [*selection.ROUTES, NeighbourRoute()]):
        yield
