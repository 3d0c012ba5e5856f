"""A backward pass has the settings of its forward pass, though it runs on another thread, as it does on CUDA."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from unittest import mock

import pytest
import torch

from kp_gpytorch import settings
from kp_gpytorch.backends.gradients import checkpointed, with_deferred_gradient, with_higher_derivatives
from kp_gpytorch.backends.numba_backend import NumbaBackend
from kp_gpytorch.solvers.implicit import with_gradient_of
from tests.matrix.rows import ROWS, Case
from tests.support import assert_close, log_likelihood, make_model, routes_taken, taking, targets

#: None of these is a default.
CHOSEN = {"backend": "torch", "cg_tolerance": 1e-10, "max_cg_iterations": 1234, "num_probes": 6, "progress": False}


@contextmanager
def chosen(**changes):
    with ExitStack() as stack:
        for name, value in (CHOSEN | changes).items():
            stack.enter_context(getattr(settings, name)(value))
        yield


def gradient_on_another_thread(value, leaves, **options):
    with ThreadPoolExecutor(1) as pool:
        gradients = pool.submit(torch.autograd.grad, value.sum(), leaves, materialize_grads=True, **options).result()
    return torch.cat([each.flatten() for each in gradients])


@contextmanager
def states_read():
    """Gather the state of all the settings, each time that one of them is read."""
    states, read = [], settings._Setting.value
    with mock.patch.object(settings._Setting, "value", lambda own: states.append(settings.snapshot()) or read(own)):
        yield states


#: Each gives x², and calls ``square`` in the backward pass.
RECOMPUTING = {
    "deferred": lambda square, x: with_deferred_gradient([x.detach() ** 2], [x], lambda given, *_: [square(*given)])[0],
    "rerouted": lambda square, x: with_higher_derivatives([x**2], [x], lambda given, *_: [square(*given)])[0],
    "without_tape": checkpointed,
    "with_gradient_of": lambda square, x: with_gradient_of(x**2, x**2, square),
}


@pytest.mark.parametrize("name", RECOMPUTING)
def test_each_way_to_recompute_sees_the_forward_settings_and_leaves_the_callers_alone(name):
    seen, x = [], torch.rand(3, requires_grad=True)

    def square(values):
        seen.append({name: getattr(settings, name).value() for name in [*CHOSEN, "force_cg"]})
        return values * values

    with chosen():
        result = RECOMPUTING[name](square, x)
    seen.clear()
    assert_close(gradient_on_another_thread(result, x, create_graph=True), 2 * x, 1e-15)
    with settings.backend("numba"), settings.force_cg(True):
        torch.autograd.grad(result.sum(), x, create_graph=True)
        assert settings.backend.value() == "numba" and settings.force_cg.value() and settings.progress.value()
    assert seen == [CHOSEN | {"force_cg": False}] * 2


@pytest.mark.sampled(5)
@pytest.mark.parametrize("of_prediction", [False, True], ids=["likelihood", "prediction"])
@pytest.mark.parametrize(
    ("name", "route"),
    [
        ("lone", "state_space"),
        ("lone", "dense"),
        ("season", "recurrence"),
        ("season", "blocks"),
        ("grid", "kronecker_eigen"),
        ("noiseless grid", "kronecker"),
        ("sparse grid", "hierarchical"),
        ("additive", "cg"),
        ("scattered", "neighbours"),
    ],
)
def test_no_route_reads_other_settings_in_its_backward_pass(name, route, of_prediction):
    case = Case(ROWS[name])
    leaves = [case.new.requires_grad_()] if of_prediction else list(case.model.parameters())
    with chosen(backend="numba" if route == "recurrence" else "torch"), taking(route), routes_taken() as taken:
        state, posterior = settings.snapshot(), case.model.eval()(case.new) if of_prediction else None
        value = posterior.mean + posterior.variance if of_prediction else log_likelihood(case.model)
        expected = torch.autograd.grad(value.sum(), leaves, retain_graph=True, materialize_grads=True)
        with states_read() as states:
            gradient = gradient_on_another_thread(value, leaves)
    assert route in taken and all(each == state for each in states)
    assert_close(gradient, torch.cat([each.flatten() for each in expected]), 1e-12)


@pytest.mark.parametrize("method", ["auto", "packets"])
def test_a_forced_backend_also_runs_the_backward_pass(method):
    x = torch.linspace(0, 1, 60)
    model = make_model(x, targets(x), nu=1.5, lengthscale=0.05, method=method)
    with mock.patch.object(NumbaBackend, "run_into", side_effect=AssertionError("numba ran")):
        with settings.backend("torch"), taking("state_space"):
            value = log_likelihood(model)
        assert gradient_on_another_thread(value, list(model.parameters())).abs().min() > 0
