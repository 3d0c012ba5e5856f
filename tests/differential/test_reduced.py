"""Models on which a solver was once wrong in silence, reduced to a few numbers, and judged as the random ones are."""

import numpy as np
import pytest
import torch

from kp_gpytorch import full_grid, sparse_grid
from kp_gpytorch.diagnostics import Reporter
from kp_gpytorch.solvers.iterative.conjugate_gradients import quadratic_to_tolerance
from tests.differential.runner import Tally, Trial
from tests.differential.scenarios import MEAN, Scenario, State, Step
from tests.differential.trees import Node, combined
from tests.support import assert_close

U, NEW = np.linspace(0, 1, 60), np.linspace(-0.05, 1.05, 12)


def matern(nu, lengthscale):
    return Node("matern", (0,), {"nu": nu}, {"raw_lengthscale": lengthscale})


def polynomial(power):
    return Node("polynomial", (0,), {"power": power}, {"raw_offset": 0.7})


def scenario_of(kernel, x, new, noise, is_long=False):
    """A training step and a prediction, on a curve with as much noise as the model expects."""
    x, new = (np.reshape(each, (len(each), -1)) for each in (x, new))
    likelihood = Node("learnt noise", parameters={"noise_covar.raw_noise": noise}) if noise else Node("no noise")
    values = kernel.values("covar_module") | likelihood.values("likelihood") | {MEAN: np.array([0.2])}
    y = np.sin((x[:, 0] - x[0, 0]) / np.ptp(x[:, 0])) + noise**0.5 * np.random.default_rng(0).normal(size=len(x))
    state = State(kernel, likelihood, values, x, y, np.zeros(len(x)))
    return Scenario(1, "reduced", state, [Step("train", "", state), Step("predict", "jointly", state, new)], is_long)


def late_tasks(noise, is_long):
    tasks = Node("tasks", (1,), {"num_tasks": 3}, {"covar_factor": np.ones(3), "raw_var": np.full(3, 0.7)})
    x, new = (np.column_stack([times, np.arange(len(times)) % 3]) for times in (U, NEW))
    x[:20, 1] = 0
    return scenario_of(combined("product", [matern(2.5, 20.0), tasks]), x, new, noise, is_long)


def drifting_coefficients(noise):
    """Three processes, each times a feature, with several observations at each time."""
    waves = Node("features", (0,), {"centre": 0.1, "span": 1.0, "is_gate": False}, {"features.rate": 1.7})
    terms = combined("sum", [combined("product", [matern(2.5, 0.1), waves]), matern(1.5, 0.3)])
    rng = np.random.default_rng(0)
    x, new = np.column_stack([rng.random(34).repeat(3), np.tile(rng.random(3), 34)]), np.column_stack([NEW, NEW])
    return scenario_of(combined("product", [terms, Node("linear", (1,), {}, {"raw_variance": 3.0})]), x, new, noise)


def trend_and_wave(noise):
    wave = Node("cosine", (0,), {}, {"raw_period_length": 0.17})
    return scenario_of(combined("sum", [wave, polynomial(3)]), np.linspace(0, 1, 100), NEW, noise, is_long=True)


def smooth_sparse_grid():
    kernel = Node("matern", (0, 1), {"nu": 3.5}, {"raw_lengthscale": [4.0, 6.0]})
    return scenario_of(kernel, sparse_grid(2, 4).numpy(), np.column_stack([NEW, np.roll(NEW, 5)]) + 0.02, noise=0.0)


def smooth_noisy_grid():
    terms = [Node("matern", (0, 1), {"nu": nu}, {"raw_lengthscale": [10.0, 9.0]}) for nu in (2.5, 3.5)]
    x = full_grid(np.linspace(0, 1, 16), np.linspace(0, 1, 5)).numpy()
    return scenario_of(combined("sum", terms), x, np.column_stack([NEW, np.roll(NEW, 5)]), noise=6e-8)


def correlated_noise():
    """Two tasks under a vast prior variance, predicted where they were observed."""
    between = {"task_covar_module.covar_factor": [0.6, -1.4], "task_covar_module.raw_var": [0.5, 0.3]}
    data = {"data_covar_module": combined("product", [matern(0.5, 2.0), polynomial(2)])}
    kernel, x = Node("multitask", (), {"num_tasks": 2}, between, data), 59e3 + 40 * U[::3, None]
    noises = {"task_noise_covar_factor": [4.0, 1.0], "raw_noise": 0.5}
    likelihood = Node("noise of tasks", (), {"num_tasks": 2, "rank": 1}, noises)
    values = kernel.values("covar_module") | likelihood.values("likelihood") | {MEAN: np.array([0.2])}
    state = State(kernel, likelihood, values, x, np.sin(x + np.arange(2)), np.zeros(len(x)))
    return Scenario(1, "reduced", state, [Step("predict", "jointly", state, x[:3])], is_long=False)


RECURRENCE = "recurrence (RecurrenceRoute)"
RBF = Node("rbf", (0,), {}, {"raw_lengthscale": 3.0})
#: Each case, with the route that was at fault.
CASES = {
    "tasks that begin late": (late_tasks(1e-8, is_long=False), RECURRENCE),
    "tasks that begin late, from two ends": (late_tasks(1e-5, is_long=True), RECURRENCE),
    "a cubic on day numbers": (
        scenario_of(polynomial(3), 59e3 + 100 * np.linspace(0, 1, 61), 59e3 + 100 * NEW, 0.01),
        "woodbury",
    ),
    "an RBF times a cubic": (
        scenario_of(combined("product", [RBF, polynomial(3)]), 100 + 10 * U, 100 + 10 * NEW, 0.01),
        "dense",
    ),
    "a trend and a wave, from two ends": (trend_and_wave(2e-9), RECURRENCE),
    "drifting coefficients, in chunks": (drifting_coefficients(1.5e-7), RECURRENCE),
    "small variances on a sparse grid": (smooth_sparse_grid(), "hierarchical"),
    "correlated noise": (correlated_noise(), "dense"),
    "sound pivots with no noise": (scenario_of(matern(3.5, 1.2), np.linspace(0, 1, 70), NEW, noise=0.0), "blocks"),
    "small variances by conjugate gradients": (smooth_noisy_grid(), "cg (NystromRoute)"),
}


@pytest.mark.sampled(3)
@pytest.mark.parametrize("name", CASES)
def test_is_right_or_warns(name):
    (scenario, route), tally = CASES[name], Tally()
    Trial(scenario, tally, may_compile=False).run()
    assert not tally.faults, "\n".join(map(str, tally.faults))
    assert tally.judged[route] + tally.excused[route]


def test_one_small_gain_does_not_end_a_quadratic_form():
    """The second step of conjugate gradients meets the largest eigenvalue, and gains far less than the third."""
    diagonal, rhs = torch.tensor([[1.0], [2.0], [1e8]]), torch.tensor([[1.0], [1e-2], [1e-8]])
    found = quadratic_to_tolerance(diagonal.mul, torch.clone, rhs, 1e-8, 20, Reporter())
    assert_close(found, (rhs.square() / diagonal).sum(0), 1e-11)
