"""Loop-carried variables in compiled kernels, and the first-use check that guards them."""

from contextlib import contextmanager
from unittest import mock

import pytest
import torch
from hypothesis import example, given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from kp_gpytorch.backends import current_backend, probation, scan, triton_emitter
from kp_gpytorch.backends import small_matrices as small
from kp_gpytorch.diagnostics import BackendFallbackWarning
from tests.compiled_gpu.runner import simulated_gpu
from tests.support import assert_close

CPU = torch.device("cpu")
STATES = 4
#: Each entry of the next carry is a copy of an old entry, or one of three other things.
UPDATES = st.tuples(*[st.sampled_from([*range(STATES), "input", "zero", "sum"])] * STATES)
STARTS = st.tuples(*[st.sampled_from([0.0, 1.0])] * STATES)
DELAY_LINE = ("input", 0, 1, 2)


def next_carry(updates, carry, value):
    choices = {**dict(enumerate(carry)), "input": value, "zero": 0.0, "sum": 0.5 * carry[0] + value}
    return [choices[update] for update in updates]


def rewired(updates, carry, value):
    return small.join(*next_carry(updates, carry, value[0])), carry * value[0]


def by_python_loop(updates, carry, values):
    outputs = []
    for value in values[:, 0]:
        outputs.append(torch.stack([entry * value for entry in carry]))
        carry = next_carry(updates, carry, value)
    return torch.stack(outputs)


@contextmanager
def shared_starts():
    """Make the emitter start equal carries from one value, which Triton 3.5 and later miscompile."""
    triton_emitter.emit.cache_clear()
    with mock.patch.object(triton_emitter._Emitter, "_distinct_copy", lambda _, value: value):
        yield
    triton_emitter.emit.cache_clear()


@hypothesis_settings(max_examples=8)
@given(UPDATES, STARTS, st.sampled_from([9, 70]))
@example(DELAY_LINE, (0.0,) * STATES, 9)
@example(DELAY_LINE, (0.0,) * STATES, 70)
@example((1, 2, 0, "sum"), (1.0, 1.0, 0.0, 0.0), 9)
@example(("zero", 0, 1, 3), (1.0,) * STATES, 9)
def test_carries_that_copy_each_other_have_the_right_values_and_gradients(updates, start, length):
    values, weights = torch.rand(length, 1, requires_grad=True), torch.randn(length, STATES)
    expected = by_python_loop(updates, start, values)
    with simulated_gpu() as launches:
        (result,) = scan(rewired, updates, start, values)
        (gradient,) = torch.autograd.grad(result, values, weights)
    assert len(launches) >= 2
    assert_close(result, expected, 1e-13, scale=1)
    assert_close(gradient, *torch.autograd.grad(expected, values, weights), 1e-13, scale=1)


def test_the_first_use_check_passes():
    with simulated_gpu() as launches:
        probation._verdicts.clear()
        assert current_backend(CPU).name == "triton" and launches


def test_the_first_use_check_catches_carries_that_are_taken_for_constants():
    values, start = torch.rand(9, 1), (0.0,) * STATES
    expected = by_python_loop(DELAY_LINE, start, values)
    with shared_starts(), simulated_gpu():
        assert not torch.allclose(scan(rewired, DELAY_LINE, start, values)[0], expected), "Triton has been mended."
        probation._verdicts.clear()
        with pytest.warns(BackendFallbackWarning, match="disagrees with torch"):
            (result,) = scan(rewired, DELAY_LINE, start, values)
    assert_close(result, expected, 1e-14)
