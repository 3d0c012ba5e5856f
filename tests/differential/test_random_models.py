"""A fixed sample of the random models. ``python -m tests.differential`` runs as many as you like."""

import pytest

from tests.differential import routes
from tests.differential.formulas import FORMULAS
from tests.differential.runner import Tally, Trial
from tests.differential.scenarios import draw_scenario

#: The first seeds, and later ones that bring the routes and kernels which those lack.
SEEDS = (*range(14), 16, 17, 20, 25, 34, 37, 39, 85, 200, 282)


def test_every_route_is_right_or_warns():
    tally = Tally()
    for seed in SEEDS:
        Trial(draw_scenario(seed), tally, may_compile=False).run()
    assert not tally.faults, "\n".join(map(str, tally.faults))
    assert set(tally.judged) == set(routes.ROUTES)


def test_the_seeds_draw_every_kernel_and_every_step():
    scenarios = [draw_scenario(seed) for seed in SEEDS]
    trees = [tree for each in scenarios for tree in (each.start.kernel, each.start.likelihood)]
    assert {node.kind for tree in trees for _, node in tree.walk("")} == set(FORMULAS)
    actions = {step.action for each in scenarios for step in each.steps}
    assert actions == {"train", "predict", "set_parameters", "set_data", "copy", "fantasise"}


@pytest.mark.parametrize("seed", [772, 1067, 1385])
def test_gradients_at_small_pivots(seed):
    """The compiled adjoint was 22% off, 4% off, and gave -20,395 for -1."""
    tally = Tally()
    Trial(draw_scenario(seed), tally, may_compile=False).run()
    assert not tally.faults, "\n".join(map(str, tally.faults))
    assert tally.judged["recurrence (RecurrenceRoute)"]
