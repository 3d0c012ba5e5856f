"""Chooses the neighbours and the effort, and decides when to choose them again."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from kp_gpytorch.solvers.neighbours.metric import Metric
from kp_gpytorch.solvers.neighbours.plan import Effort, Efforts, Plan
from kp_gpytorch.solvers.neighbours.probes import divergence, mean_shift, typical_noise
from kp_gpytorch.solvers.problem import Problem

#: Training keeps its neighbours until the lengthscales have moved by this factor against each other.
MAX_DISTORTION = 1.5
#: It keeps its effort until the signal has moved by this factor against the noise.
MAX_DRIFT = 2.0
#: With 30 neighbours, the efforts aim at this KL divergence for each point, and this shift of the means.
_DIVERGENCE, _SHIFT = 0.005, 0.05
#: One effort is no better than another unless its divergence is less by this factor.
_MARGIN = 1.3
#: Choices are kept for a batch's members, and for a line search to return to: this many, or for this many points.
_KEPT, _KEPT_POINTS = 64, 10**6


class Signal(NamedTuple):
    """The logs of the prior variance and of the change across a neighbourhood, both over the noise."""

    variance: float
    change: float

    @staticmethod
    def of(metric: Metric, problem: Problem) -> Signal:
        typical = typical_noise(problem) + 1e-12 * metric.variance
        return Signal(math.log(metric.variance / typical), math.log(metric.change / typical))

    def is_near(self, other: Signal) -> bool:
        return all(abs(ours - theirs) < math.log(MAX_DRIFT) for ours, theirs in zip(self, other))


class Choice(NamedTuple):
    plan: Plan
    effort: Effort
    #: For which the effort was chosen.
    signal: Signal


def _situation(problem: Problem, purpose: str) -> tuple[Efforts, Metric, list[Choice]]:
    """With the earlier choices for these inputs, the latest used first."""
    efforts = Efforts.of(problem)
    metric = Metric.of(problem.x.double(), problem.covariance, efforts.training[0].shared)
    return efforts, metric, problem.layout.once((purpose, problem.covariance.terms, efforts), list)


def _keep(choice: Choice, kept: list[Choice], problem: Problem) -> Choice:
    room = min(_KEPT, 1 + _KEPT_POINTS // problem.size)
    kept[:] = [choice, *(each for each in kept if each is not choice)][:room]
    return choice


def for_training(problem: Problem) -> Choice:
    """A choice outlasts small steps of the parameters, so an optimiser ends on one smooth function."""
    efforts, metric, kept = _situation(problem, "training neighbours")
    signal = Signal.of(metric, problem)
    fitting = [each for each in kept if each.plan.metric.distortion(metric) <= MAX_DISTORTION]
    choice = next((each for each in fitting if each.signal.is_near(signal)), None)
    if choice is None:
        plan = fitting[0].plan if fitting else Plan(problem.x.double(), metric)
        choice = Choice(plan, _training_effort(problem, plan, efforts, kept[0].effort if kept else None), signal)
    return _keep(choice, kept, problem)


def _training_effort(problem: Problem, plan: Plan, efforts: Efforts, in_use: Effort | None) -> Effort:
    """The cheapest that meets the aim, or else the cheapest that is about as good as any."""
    aim, found = _DIVERGENCE * (30 / efforts.neighbours) ** 2, {}
    for effort in efforts.training:
        samples = max(8, 10 * efforts.neighbours // effort.group)
        found[effort] = divergence(problem, plan, effort, samples, 3 * effort.shared)
        if in_use is not None:
            # Each change is a small jump in the likelihood, so a close call goes to the effort in use.
            found[effort] *= 1 / _MARGIN if effort == in_use else 1 if in_use in found else _MARGIN
        if found[effort] <= aim:
            return effort
    return next(effort for effort, each in found.items() if each <= _MARGIN * min(found.values()))


def for_predicting(problem: Problem) -> Choice:
    """It follows from the parameters alone, so a model predicts the same however it came by them."""
    efforts, metric, kept = _situation(problem, "predicting neighbours")
    signal = Signal.of(metric, problem)
    kept[:] = [each for each in kept if each.signal == signal and np.array_equal(each.plan.metric.reach, metric.reach)]
    plan = kept[0].plan if kept else Plan(problem.x.double(), metric)
    aim = _SHIFT * (30 / efforts.neighbours) ** 2
    *lesser, widest = efforts.predicting
    enough = (each for each in lesser if mean_shift(problem, plan, each, 16, 5 * each.predicting // 2) <= aim)
    kept[:] = [Choice(plan, next(enough, widest), signal)]
    return kept[0]
