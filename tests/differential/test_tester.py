"""The tester's own parts: that its reference is right, and that it fails what is wrong."""

import warnings
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
import torch

from kp_gpytorch import PrecisionLossWarning
from tests.differential import routes, tolerance
from tests.differential.arithmetic import Precision
from tests.differential.models import User
from tests.differential.reference import Expected, right_answers
from tests.differential.runner import Tally, Trial
from tests.differential.scenarios import draw_scenario
from tests.differential.test_reduced import NEW, U, matern, polynomial, scenario_of
from tests.differential.trees import Node
from tests.precise import PreciseGP


def test_the_reference_agrees_with_mpmath_far_beyond_long_double():
    kernel = Node("scale", parameters={"raw_outputscale": 1.7}, children={"base_kernel": matern(4.5, 50.0)})
    training, prediction = scenario_of(kernel, U[:20], NEW, noise=0.0).steps
    precise = PreciseGP(torch.tensor(U[:20]), torch.tensor(training.state.y), 4.5, 50.0)
    answers, (mean, variance) = right_answers(training) | right_answers(prediction), precise.predict(torch.tensor(NEW))
    expected = {
        "likelihood": 20 * float(precise.log_likelihood()),
        "gradient covar_module.base_kernel.raw_lengthscale 0": 20 * 50 * precise.lengthscale_gradient(),
        "mean": mean,
        "variance": variance,
    }
    for name, value in expected.items():
        np.testing.assert_allclose(answers[name].value, value, rtol=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_decimals_alone_give_the_same_answers(seed):
    """As they must where long double is only float64."""
    for step in draw_scenario(seed).steps[:2]:
        step = step._replace(state=step.state.rows(slice(8)))
        expected = right_answers(step, ladder=[Precision(200)])
        for name, answer in right_answers(step).items():
            assert tolerance.excess(name, answer.value, expected[name], tolerance.ROUNDING)[0] < 0.1


def test_the_reference_keeps_its_digits_near_the_limit_of_long_double():
    for step in scenario_of(polynomial(3), 10 * U[::2] - 5, 10 * NEW - 5, noise=1e-9).steps:
        expected = right_answers(step, ladder=[Precision(200)])
        for name, answer in right_answers(step).items():
            assert tolerance.excess(name, answer.value, expected[name], tolerance.ROUNDING)[0] < 0.1


def test_no_conditioning_excuses_a_gross_error():
    hopeless = Expected(value=1e-9, scale=1e-9, sensitivity=1e30)
    for wrong in (1.02e-9, 0.0, np.nan):
        assert tolerance.excess("variance", wrong, hopeless, tolerance.ROUNDING)[0] > 1


def faults_of(scenario):
    Trial(scenario, tally := Tally(), may_compile=False).run()
    return tally.faults


@pytest.mark.parametrize("category", [None, PrecisionLossWarning])
def test_a_small_error_fails_unless_it_is_announced(category):
    def predict(user, step, right=User.predict):
        if category:
            warnings.warn("planted", category, stacklevel=1)
        return {"variance": (1 + 1e-7) * right(user, step)["variance"]}

    with mock.patch.object(User, "predict", predict):
        faults = faults_of(scenario_of(matern(0.5, 1.0), U, NEW, noise=0.1))
    assert {fault.step for fault in faults} == (set() if category else {1})


def test_a_stale_answer_fails():
    scenario = scenario_of(matern(0.5, 1.0), U, NEW, noise=0.1)
    stale = scenario.steps[1]._replace(state=replace(scenario.start, y=-scenario.start.y))
    assert faults_of(scenario._replace(steps=[stale]))


def test_a_forced_route_that_does_not_run_fails():
    with mock.patch.object(routes, "applying", lambda *_: {"woodbury"}):
        faults = faults_of(scenario_of(matern(0.5, 1.0), U, NEW, noise=0.1))
    assert faults
    assert all("was forced" in fault.words for fault in faults)
