"""A variational ``state_dict`` restores a model, or warm-starts one with other inputs, and never moves their data."""

import copy
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from kp_gpytorch import fit
from kp_gpytorch.variational.loading import OtherInputsWarning, carried_over
from tests.composites import OURS, S
from tests.models.test_variational import Poisson, Variational, converge
from tests.support import assert_close

TIMES = torch.arange(130.0, dtype=torch.float64)
COUNTS = (10 * torch.sin(TIMES / 6).exp()).round()
OLD = slice(0, 60)
WINDOWS = {"shifted": slice(10, 70), "disjoint": slice(70, 130), "longer": slice(0, 75), "shorter": slice(20, 50)}


def build(x, lengthscale=1.0):
    return Variational(x, S(OURS.M(1.5, lengthscale)))


def trained(window):
    model = build(TIMES[window], 8.0)
    converge(model, Poisson(), TIMES[window], COUNTS[window], steps=45)
    return model


def loaded(x, saved):
    model = build(x)
    with pytest.warns(OtherInputsWarning):
        model.load_state_dict(saved.state_dict())
    return model


def moments(model):
    posterior = model.eval()(TIMES[::7])
    return torch.stack([posterior.mean, posterior.variance])


@pytest.mark.sampled(1)
@pytest.mark.parametrize("window", WINDOWS)
def test_training_after_a_load_uses_the_models_own_inputs(window):
    rows, old = WINDOWS[window], trained(OLD)
    before = copy.deepcopy(old.state_dict())
    model = pickle.loads(pickle.dumps(loaded(TIMES[rows], old)))
    # A prediction in between settles nothing.
    moments(model)
    converge(model.train(), Poisson(), TIMES[rows], COUNTS[rows], steps=45)
    assert_close(moments(model), moments(trained(rows)), 1e-6)
    torch.testing.assert_close(old.state_dict(), before, rtol=0, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("window", ["shifted", "disjoint"])
def test_fit_after_a_load_uses_the_models_own_inputs(window):
    rows = WINDOWS[window]
    model = loaded(TIMES[rows], trained(OLD))
    fit(model, Poisson(), COUNTS[rows], search=False)
    assert torch.equal(model.variational_strategy.inducing_points[:, 0], TIMES[rows])
    assert (model(TIMES[rows]).mean - COUNTS[rows].log()).abs().max() < 0.3


def test_shared_inputs_keep_their_pseudo_observations():
    old = trained(OLD)
    model = loaded(TIMES[10:70], old)
    model(TIMES[10:70])
    for own, saved in zip(model.variational_parameters(), old.variational_parameters(), strict=True):
        assert torch.equal(own[:50], saved[10:]) and not own[50:].any()


def test_any_placeholder_is_restored_and_trains_on_the_saved_inputs():
    old, zeros = trained(OLD), build(torch.zeros(60))
    zeros.load_state_dict(old.state_dict())
    resized = build(torch.rand(3))
    resized.load_strict_shapes(False)
    with pytest.warns(OtherInputsWarning):
        # GPyTorch would share these tensors.
        resized.load_state_dict(copy.deepcopy(old.state_dict()))
    further = copy.deepcopy(old)
    converge(further, Poisson(), TIMES[OLD], COUNTS[OLD], steps=2)
    for model in (zeros, resized, loaded(torch.rand(60), old), loaded(torch.linspace(0, 59.5, 60), old)):
        torch.testing.assert_close(model.state_dict(), old.state_dict(), rtol=0, atol=0)
        assert torch.equal(moments(model), moments(old))
        converge(model.train(), Poisson(), TIMES[OLD], COUNTS[OLD], steps=2)
        model.variational_strategy.use_own_inputs()
        assert_close(moments(model), moments(further), 1e-12)


@pytest.mark.slow
def test_a_second_load_is_judged_against_the_models_own_inputs():
    rows = WINDOWS["shifted"]
    model, own = loaded(TIMES[rows], trained(OLD)), trained(rows)
    model.load_state_dict(own.state_dict())
    assert torch.equal(moments(model), moments(own))


def test_inputs_that_were_saved_in_float32_are_the_same_inputs():
    x = torch.rand(20)
    model = build(x)
    model.load_state_dict(build(x).float().state_dict())
    assert torch.equal(model.variational_strategy.inducing_points[:, 0], x)


def test_a_state_without_pseudo_observations_leaves_the_inputs():
    model = build(TIMES[10:70])
    state = {name: value for name, value in trained(OLD).state_dict().items() if "natural" not in name}
    model.load_state_dict(state, strict=False)
    assert torch.equal(model.variational_strategy.inducing_points[:, 0], TIMES[10:70])
    assert_close(model.covar_module.base_kernel.lengthscale, torch.tensor([[8.0]]), 1e-12)


@given(st.integers(0, 1000), st.integers(1, 12), st.integers(1, 12), st.integers(1, 3), st.sampled_from([(), (2,)]))
def test_values_follow_their_inputs_through_repeats_tasks_and_batches(seed, old_size, new_size, tasks, batch):
    torch.manual_seed(seed)
    old, new = (torch.randint(3, (*batch, size, 2)).double() for size in (old_size, new_size))
    values, expected = 1 + torch.rand(2, old_size, tasks), torch.zeros(2, new_size, tasks)
    for member in range(2):
        unused = dict(enumerate(old.expand(2, -1, -1)[member].tolist()))
        for row, point in enumerate(new.expand(2, -1, -1)[member].tolist()):
            if (match := next((number for number, each in unused.items() if each == point), None)) is not None:
                expected[member, row] = values[member, match]
                del unused[match]
    assert torch.equal(carried_over(values.flatten(1), old, new), expected.flatten(1))
