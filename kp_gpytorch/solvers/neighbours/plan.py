"""Chooses the neighbours and the rank of the global part, and decides when to choose them again."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.covariance.features import OneTask, Tasks
from kp_gpytorch.solvers.neighbours.local import Knots, Observed, cholesky, in_pieces, log_variances
from kp_gpytorch.solvers.neighbours.metric import Metric
from kp_gpytorch.solvers.neighbours.search import NOBODY, Ordered, coarse_to_fine
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.structure.layout import reusable_tensors

#: Training keeps its neighbours until the lengthscales have moved by this factor against each other.
MAX_DISTORTION = 1.5
#: It keeps its rank until the signal has moved by this factor against the noise.
MAX_DRIFT = 2.0
#: With 30 neighbours, each knot must save this much KL divergence for each point.
_KNOT_PRICE = 2e-5
#: A rank that is in use stays unless another is better by the price of this many knots.
_LOYALTY = 40
#: The plans that are kept for one set of inputs hold at most this many points in all. A batch needs several.
_KEPT_POINTS, _KEPT_PLANS = 2 * 10**6, 64


class Sizes(NamedTuple):
    """All that follows from the user's one number."""

    neighbours: int

    @staticmethod
    def of(problem: Problem) -> Sizes:
        """Tasks share their places, so they need more rows to reach as far."""
        factors = problem.covariance.factors
        counts = [each.count for each in factors if isinstance(each, Tasks)]
        tasks = max(1, *counts, len({each.task for each in factors if isinstance(each, OneTask)}))
        return Sizes(min(round((problem.memory.neighbours or 1) * min(tasks, 4) ** 0.5), problem.size))

    @property
    def group(self) -> int:
        """The points that share one factorisation in training."""
        return -(-self.neighbours // 3)

    @property
    def shared(self) -> int:
        """The neighbours of such a group."""
        return 5 * self.neighbours // 3

    @property
    def ranks(self) -> tuple[int, ...]:
        """Those that training may give the global part."""
        return 0, 2 * self.neighbours, 8 * self.neighbours

    @property
    def predicting(self) -> int:
        """The neighbours of a new point, and the rank of the global part in predictions."""
        return 8 * self.neighbours


class Signal(NamedTuple):
    """The logs of the prior variance and of the change across a neighbourhood, both over the noise."""

    variance: float
    change: float

    @staticmethod
    def of(metric: Metric, noise: Tensor) -> Signal:
        typical = float(noise.detach().median()) + 1e-12 * metric.variance
        return Signal(math.log(metric.variance / typical), math.log(metric.change / typical))

    def is_near(self, other: Signal) -> bool:
        return all(abs(ours - theirs) < math.log(MAX_DRIFT) for ours, theirs in zip(self, other))


@dataclass(eq=False)
class Plan:
    """The order and the neighbours of some points under one metric."""

    metric: Metric
    sizes: Sizes
    x: Tensor
    #: The ranks that were chosen so far, the latest used first.
    ranks: list[tuple[Signal, int]] = field(default_factory=list)

    @cached_property
    def coarse_first(self) -> np.ndarray:
        return coarse_to_fine(self.metric.place(self.x))

    @cached_property
    def ordered(self) -> Ordered:
        return Ordered(self.metric.place(self.x), self.coarse_first, self.sizes.group)

    @cached_property
    def groups(self) -> Tensor:
        """(groups, rows): the shared neighbours, and then the members."""
        return self._tensor(self.ordered.groups(self.sizes.shared))

    def _tensor(self, rows: np.ndarray) -> Tensor:
        with reusable_tensors():
            return torch.as_tensor(rows, device=self.x.device)

    def observed(self, problem: Problem, rank: int) -> Observed:
        """The problem's rows, with the coarsest as knots."""
        x = problem.x.double()
        knots = Knots.at(x[self._tensor(self.coarse_first[:rank])], problem.covariance)
        return Observed(x, problem.noise.expand(len(x), 1), problem.covariance, knots)

    @torch.no_grad()
    def divergences(self, problem: Problem, ranks: tuple[int, ...], samples: int, more: int) -> list[float]:
        """For each rank, the KL divergence for each point, from what ``more`` neighbours tell some sample groups.

        With a global part it is that of the rest alone, which is an upper bound.
        """
        wanted = np.unique(((np.arange(samples) + 0.5) * len(self.ordered.members) / samples).astype(np.int64))
        usual, wide = (self._tensor(self.ordered.groups(count, wanted)) for count in (self.sizes.shared, more))
        size = self.sizes.group

        def logdet(observed: Observed, lists: Tensor) -> Tensor:
            parts = in_pieces(lists, observed.rank)
            return torch.cat([log_variances(cholesky(observed.local(part)[0]), part[:, -size:]) for part in parts]).sum()

        points = int((usual[:, -size:] != NOBODY).sum())
        splits = [self.observed(problem, rank) for rank in ranks]
        return [max(0.0, float(logdet(each, usual) - logdet(each, wide)) / (2 * points)) for each in splits]

    def rank_for(self, problem: Problem, signal: Signal, before: int | None) -> int:
        """The global part runs where it saves more divergence than its price."""
        known = next((each for each in self.ranks if each[0].is_near(signal)), None)
        if known is None:
            ranks, price = self.sizes.ranks, _KNOT_PRICE * (30 / self.sizes.neighbours) ** 3
            divergences = self.divergences(problem, ranks, 32, min(4 * self.sizes.shared, problem.size))
            losses = [each + price * (rank - _LOYALTY * (rank == before)) for rank, each in zip(ranks, divergences)]
            known = signal, ranks[int(np.argmin(losses))]
        self.ranks = [known, *(each for each in self.ranks if each is not known)][:_KEPT_PLANS]
        return known[1]


def _kept(problem: Problem, purpose: str, sizes: Sizes) -> list[Plan]:
    """The plans for these inputs, the latest used first."""
    return problem.layout.once((purpose, problem.covariance.terms, sizes), list)


def _plan_within(distortion: float, kept: list[Plan], problem: Problem, metric: Metric, sizes: Sizes) -> Plan:
    plan = next((each for each in kept if each.metric.distortion(metric) <= distortion), None)
    plan = plan or Plan(metric, sizes, problem.layout.once("in float64", problem.layout.x.double))
    kept[:] = [plan, *(each for each in kept if each is not plan)][: min(_KEPT_PLANS, 1 + _KEPT_POINTS // problem.size)]
    return plan


def training_plan(problem: Problem) -> tuple[Plan, int]:
    """And the rank. Both outlast small steps of the parameters, so an optimiser ends on one smooth function."""
    sizes = Sizes.of(problem)
    metric, kept = Metric.of(problem.x.double(), problem.covariance, sizes.shared), _kept(problem, "training", sizes)
    before = next((plan.ranks[0][1] for plan in kept if plan.ranks), None)
    plan = _plan_within(MAX_DISTORTION, kept, problem, metric, sizes)
    return plan, plan.rank_for(problem, Signal.of(metric, problem.noise), before)


def predicting_plan(problem: Problem) -> Plan:
    """It follows from the parameters alone, so a model predicts the same however it came by them."""
    sizes = Sizes.of(problem)
    metric, kept = Metric.of(problem.x.double(), problem.covariance, sizes.shared), _kept(problem, "predicting", sizes)
    kept[:] = [plan for plan in kept if np.array_equal(plan.metric.reach, metric.reach)]
    return _plan_within(1.0, kept, problem, metric, sizes)
