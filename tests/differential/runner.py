"""Plays a scenario on the package's own choice of routes, and then on each route that applies, and judges it."""

import traceback
from collections import Counter
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import NamedTuple

import gpytorch
import numpy as np
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning

import kp_gpytorch as kp
from tests.differential import routes, tolerance
from tests.differential.models import User
from tests.differential.reference import condition_of, right_answers
from tests.differential.trees import COMMON_SUMS

#: The warnings that say that an answer may be wrong. The last is that of GPyTorch's jitter.
EXCUSES = (kp.PrecisionLossWarning, kp.PacketAccuracyWarning, kp.ConvergenceWarning, NumericalWarning)
#: The name of the run in which nothing is forced.
AUTO = "auto"
#: The Kalman filters take seconds to compile for each structure. So they are compiled for the `COMMON_SUMS`, and run in
#: torch for other models. Multiples of this seed do the opposite.
CONTRARY_SEEDS = 25


def _excuses(caught):
    return {each.category for each in caught if issubclass(each.category, EXCUSES)}


class Fault(NamedTuple):
    seed: int
    route: str
    step: int
    words: str

    def __str__(self):
        return f"seed {self.seed}, {self.route}, step {self.step}: {self.words}"


@dataclass
class Tally:
    faults: list = field(default_factory=list)
    #: For each route, its steps whose answers were judged, and those that a warning or a fair error excused.
    judged: Counter = field(default_factory=Counter)
    excused: Counter = field(default_factory=Counter)


class Trial:
    """One scenario, with its right answers once they are needed. Results are added to the ``tally``.

    Unless it ``may_compile``, the Kalman filters on a line run in torch, whatever the model.
    """

    def __init__(self, scenario, tally, may_compile=True):
        self.scenario, self.tally, self._expected = scenario, tally, {}
        leaves = self.scenario.start.kernel.leaves
        is_common = tuple(leaf.options["nu"] if "matern" in leaf.kind else None for leaf in leaves) in COMMON_SUMS
        self._compiles_filters = may_compile and is_common != (scenario.seed % CONTRARY_SEEDS == 0)
        #: For each step that has answers, the routes that apply, and those that ran when none was forced.
        self._applying, self._chosen = {}, {}

    def run(self):
        start = self.scenario.start
        with (
            routes.as_if_long() if self.scenario.is_long else nullcontext(),
            gpytorch.settings.observation_nan_policy("mask" if self._has_gaps() else "ignore"),
            gpytorch.settings.min_fixed_noise(double_value=0.0),
            kp.settings.max_cg_iterations(len(start.y) + 20),
        ):
            self._play(AUTO)
            # A route that ran alone wherever it applies would only repeat itself.
            untried = {name for at, names in self._applying.items() for name in names if self._chosen.get(at) != {name}}
            for route in sorted(untried):
                self._play(route)

    def _has_gaps(self):
        return any(np.isnan(step.state.y).any() for step in self.scenario.steps)

    def _play(self, route):
        # With every point as a neighbour, Vecchia's approximation is exact.
        neighbours = 2 * len(self.scenario.start.x) + 20 if self.scenario.family == "scattered" else None
        user = User(self.scenario.start, neighbours, self.scenario.is_batched)
        # A prediction's factorisation may be kept until the model changes. So may its route, and its warning.
        kept_routes, kept_excuses = set(), set()
        for number, step in enumerate(self.scenario.steps):
            if step.action in ("set_parameters", "set_data", "copy"):
                kept_routes, kept_excuses = set(), set()
            try:
                with routes.forcing(route) as ran, routes.every_warning() as caught:
                    answers = self._take(user, route, number, step)
            except Exception as error:
                self._judge_error(route, number, step, error, is_excused=bool(kept_excuses or _excuses(caught)))
                if step.action in ("train", "predict"):
                    continue
                return
            excuses = _excuses(caught)
            if step.action != "train":
                ran, excuses = kept_routes, kept_excuses = kept_routes | ran, kept_excuses | excuses
            if answers is not None:
                self._judge(route, number, step, answers, ran, is_excused=bool(excuses))

    def _take(self, user, route, number, step):
        """Take a step, unless it is one with answers that the forced route cannot give."""
        has_answers = step.action in ("train", "predict")
        if has_answers and route == AUTO:
            self._applying[number] = routes.applying(user.model, step)
            if self._backend(route) == "torch":
                # The filters' limits depend on the backend.
                with kp.settings.backend("torch"):
                    self._applying[number] -= {routes.FUSED} - routes.applying(user.model, step)
        elif has_answers and route not in self._applying.get(number, ()):
            return None
        with kp.settings.backend(self._backend(route)):
            return getattr(user, step.action)(step)

    def _backend(self, route):
        may_filter = any({routes.FUSED, routes.SQUARE_ROOT} & each for each in self._applying.values())
        return "torch" if may_filter and not self._compiles_filters and "recurrence" not in route else "auto"

    def _fail(self, route, number, words):
        self.tally.faults.append(Fault(self.scenario.seed, route, number, words))

    def _judge_error(self, route, number, step, error, is_excused):
        if isinstance(error, NotPSDError) and (is_excused or condition_of(step.state) > tolerance.SINGULAR):
            self.tally.excused.update({route} - {AUTO})
        else:
            place = traceback.extract_tb(error.__traceback__)[-1]
            self._fail(route, number, f"{type(error).__name__} in {place.name}, line {place.lineno}: {error}")

    def _judge(self, route, number, step, answers, ran, is_excused):
        if route == AUTO:
            self._chosen[number] = ran
        elif route not in ran and not is_excused:
            return self._fail(route, number, f"it applies and was forced, but only {sorted(ran)} ran")
        (self.tally.excused if is_excused else self.tally.judged).update(ran if route == AUTO else [route])
        if is_excused:
            return
        if number not in self._expected:
            self._expected[number] = right_answers(step)
        allowed, expected = tolerance.entry_error(step.state.kernel, ran), self._expected[number]
        if expected is None:
            return self._fail(route, number, "no precision can judge this step, and there was no warning")
        ratio, words = max(tolerance.excess(name, value, expected[name], allowed) for name, value in answers.items())
        if ratio > 1:
            self._fail(route, number, f"{words}, with no warning from {', '.join(sorted(ran))}")
