"""A plan is made once, and is never stale: each step equals that of a model with no past, and the dense reference."""

import copy
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from gpytorch import kernels
from gpytorch.distributions import MultivariateNormal
from hypothesis import given
from hypothesis import strategies as st

from kp_gpytorch import KPMaternKernel, accelerate, memory_limits, settings
from kp_gpytorch.diagnostics import ParameterError
from kp_gpytorch.solvers import bound, plan, selection
from kp_gpytorch.solvers.routes import LIKELIHOOD
from kp_gpytorch.solvers.semiseparable.route import RecurrenceRoute
from tests.composites import P, S, pair
from tests.support import (
    assert_close,
    assert_same_training,
    log_likelihood,
    make_model,
    operator_of,
    routes_taken,
    taking,
    targets,
    value_and_gradient,
)


def on(*columns):
    return {"active_dims": list(columns)}


#: Each kernel, with the route that 40 points take.
TREES = {
    "lone": (lambda k: S(k.M(2.5, 0.2, **on(0))), "state_space"),
    "sum": (lambda k: S(k.M(0.5, 0.2, **on(0))) + S(k.O(0.3, 2.0, **on(0))), "dense"),
    "season": (lambda k: S(k.M(1.5, 0.2, **on(0)) * P(0.3, **on(0))), "dense"),
    "shared factors": (
        lambda k: (k.M(0.5, 0.4, **on(0)) + k.L(**on(1))) * (k.M(1.5, 0.3, **on(1)) + kernels.ConstantKernel()),
        "dense",
    ),
    "one lengthscale": (lambda k: S(k.M(1.5, 0.3)), "dense"),
}


def models(name, size=40, noise=0.05):
    x = torch.rand(size, 2)
    return pair(TREES[name][0], x, targets(x), noise=noise)


@contextmanager
def counting(owner, name):
    with mock.patch.object(owner, name, autospec=True, side_effect=getattr(owner, name)) as counted:
        yield counted


def outcome(model):
    with routes_taken() as taken:
        return taken, *value_and_gradient(model)


def assert_has_no_past(model):
    """A copy has no plan, and must give the same route and the same bits."""
    (taken, *results), (expected_routes, *expected) = outcome(model), outcome(copy.deepcopy(model))
    assert taken == expected_routes and all(map(torch.equal, results, expected))
    return taken


@pytest.mark.parametrize("noise", [0.05, "each"])
@pytest.mark.parametrize("name", TREES)
def test_steps_share_one_plan_and_stay_right(name, noise):
    both = models(name, noise=0.01 + torch.rand(40) if noise == "each" else noise)
    with counting(plan, "shortlist") as planned, counting(bound.Binding, "run") as run, routes_taken() as taken:
        for _ in range(3):
            assert_same_training(*both)
            for ours, theirs in zip(*(each.parameters() for each in both)):
                ours.data += (step := 0.3 * torch.randn_like(ours))
                theirs.data += step
    assert (planned.call_count, run.call_count, taken) == (1, 3, {TREES[name][1]})


@pytest.mark.parametrize("name", TREES)
def test_gradients_in_every_row_outlast_later_steps_and_have_derivatives(name):
    fast, dense = models(name)
    noise, mean, y = (torch.rand(40).add(0.1).requires_grad_() for _ in range(3))

    def derivatives(model):
        def density(scale):
            covariance = model.covar_module(*model.train_inputs).add_diagonal(scale * noise)
            return MultivariateNormal(mean, covariance).log_prob(y)

        first, later = density(1.0), density(5.0)
        inputs = noise, mean, y, *model.covar_module.parameters()
        (slope,) = torch.autograd.grad(later, noise, create_graph=True)
        found = *torch.autograd.grad(-3 * first, inputs), *torch.autograd.grad(slope.square().sum(), inputs)
        return torch.cat([each.flatten() for each in found])

    assert_close(derivatives(fast), derivatives(dense), 1e-9)


@pytest.mark.parametrize("name", ["lone", "season"])
def test_data_that_change_in_place(name):
    both = models(name)
    for change in (lambda x, y: x.data.mul_(-2), lambda x, y: y.data.add_(1), lambda x, y: x.numpy()[3].fill(0.5)):
        assert_same_training(*both)
        for x, y in {id(each.train_targets): (each.train_inputs[0], each.train_targets) for each in both}.values():
            change(x, y)
    assert_same_training(*both)


@pytest.mark.filterwarnings("ignore::kp_gpytorch.PrecisionLossWarning", "ignore:A not p.d.")
@given(st.sampled_from(list(TREES)), st.lists(st.tuples(st.floats(-10, 1), st.floats(-2, 4)), min_size=2, max_size=4))
def test_a_step_takes_the_route_that_it_would_with_no_plan(name, path):
    torch.manual_seed(0)
    model = models(name, 300)[0]
    for log_noise, raw in path:
        model.likelihood.noise = 10**log_noise
        for parameter in model.covar_module.parameters():
            parameter.data.fill_(raw)
        operator = operator_of(model)
        assert operator.method == selection.choose_solver(operator.problem(), LIKELIHOOD).method


def test_parameters_that_leave_the_range_and_come_back():
    x = torch.linspace(0, 1, 60)
    model = make_model(x, targets(x), nu=0.5, lengthscale=0.05)
    for noise, route in (0.1, "state_space"), (1e-12, "packets"), (0.1, "state_space"):
        model.likelihood.noise = noise
        assert assert_has_no_past(model) == {route}
    broken = mock.patch.dict(model.covar_module.base_kernel._parameters, raw_lengthscale=torch.full((1, 1), torch.nan))
    with broken, pytest.raises(ParameterError, match="lengthscale"):
        log_likelihood(model)
    model.covar_module.base_kernel.nu = 1.5
    assert_has_no_past(model)


def test_a_season_that_outgrows_its_route():
    model = models("season", 500)[0]
    for lengthscale, route in (5.0, "recurrence"), (0.002, "dense"), (5.0, "recurrence"):
        model.covar_module.base_kernel.kernels[1].lengthscale = lengthscale
        assert operator_of(model).method == route


def test_a_long_sum_of_processes_is_not_priced_again():
    x = torch.rand(500)
    both = pair(lambda k: kernels.AdditiveKernel(*(S(k.O(0.1 + each, 2.0)) for each in range(9))), x, targets(x))
    log_likelihood(both[0])
    with counting(RecurrenceRoute, "cost") as priced, routes_taken() as taken:
        assert_same_training(*both)
    assert taken == {"recurrence"} and not priced.called


def test_settings_backends_forced_routes_and_memory():
    model = models("lone")[0]
    for context, route, is_bound in (
        (taking("blocks"), "blocks", False),
        (taking("dense"), "dense", True),
        (settings.backend("torch"), "state_space", False),
    ):
        assert assert_has_no_past(model) == {"state_space"}
        with context, counting(bound.Binding, "run") as run:
            assert assert_has_no_past(model) == {route} and run.called == is_bound
    x = torch.rand(2500, 2)
    matrix = accelerate(kernel := kernels.MaternKernel())(x).add_jitter(0.1)
    assert matrix.method == "dense" and accelerate(kernel, neighbours=30)(x).add_jitter(0.1).method == "neighbours"
    line = KPMaternKernel()(x[:, 0]).add_jitter(0.1)
    assert line.method == "state_space"
    with mock.patch.object(memory_limits, "_host_bytes", lambda: 1000):
        assert line.method == "dense"


@pytest.mark.parametrize("name", ["lone", "season"])
def test_grad_modes_and_dtypes(name):
    model = models(name)[0]
    with torch.inference_mode():
        first = log_likelihood(model)
    with torch.no_grad():
        assert log_likelihood(model) == first
    assert_has_no_past(model)
    x = model.train_inputs[0].requires_grad_()
    assert_close(*(value_and_gradient(each, *each.train_inputs)[1] for each in (model, copy.deepcopy(model))), 0)
    x.requires_grad_(False)
    assert log_likelihood(model.float()).dtype == torch.float32
    assert_has_no_past(model)
    model.covar_module.requires_grad_(False)
    log_likelihood(model).backward()
    assert [each.grad is not None for each in model.parameters()] == [each.requires_grad for each in model.parameters()]


@pytest.mark.parametrize("name", ["lone", "season"])
def test_threads_share_a_plan_and_not_its_buffers(name):
    model = models(name, 200)[0]

    def step(noise):
        covariance = model.covar_module(*model.train_inputs).add_jitter(noise)
        value = MultivariateNormal(torch.zeros(200), covariance).log_prob(model.train_targets)
        return torch.stack([value, *map(torch.sum, torch.autograd.grad(value, [*model.covar_module.parameters()]))])

    noises = torch.linspace(0.1, 1, 40).tolist()
    with ThreadPoolExecutor(4) as pool:
        assert_close(torch.stack([*pool.map(step, noises)]), torch.stack([*map(step, noises)]), 1e-12)


@pytest.mark.parametrize("name", ["lone", "season"])
def test_a_plan_is_not_pickled_and_keeps_no_graph(name):
    model = models(name)[0]
    size = len(pickle.dumps(model.covar_module))
    value = log_likelihood(model)
    assert len(pickle.dumps(model.covar_module)) == size
    assert log_likelihood(pickle.loads(pickle.dumps(model))) == value
    gc.disable()
    try:
        operator = operator_of(model)
        scales, layout = weakref.ref(operator.scales), weakref.ref(operator.problem().layout)
        MultivariateNormal(torch.zeros(40), operator).log_prob(model.train_targets).backward()
        state = operator.kernel_state
        del operator
        assert scales() is None and layout() is not None
        state._layouts = {}
        assert layout() is None
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("old", "field"), [("", None), ("torch_only", "is_torch_only"), ("reads_slopes", "reads_slopes")]
)
def test_an_operator_that_was_pickled_with_one_string_for_all_requests(old, field):
    matrix = KPMaternKernel()(torch.rand(9)).add_jitter(0.1).detach()
    loaded = pickle.loads(pickle.dumps(matrix.replace(preference=old))).add_jitter(0.0)
    problem = loaded.problem()
    assert problem.method == "auto"
    assert (problem.is_torch_only, problem.reads_slopes) == (field == "is_torch_only", field == "reads_slopes")
    assert_close(loaded.logdet(), matrix.to_dense().logdet(), 1e-12)
