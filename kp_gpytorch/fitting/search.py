"""The multi-start search: score the starts, race the best few, and finish the winner.

The race is successive halving: each round gives fewer runs more evaluations of L-BFGS. Every step is an array over k
members, and where a member has several candidates those are its second axis.

A start is scored at its best overall variance, which one gradient gives. If K is multiplied by s, the log-likelihood
of n points changes by -(q/s - q + n·log s)/2, where q = rᵀK⁻¹r. Its slope in log s is (q - n)/2, and it peaks at q/n.
"""

import itertools
import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kp_gpytorch.fitting.climber import Climber
from kp_gpytorch.fitting.optimiser import Points, Runs
from kp_gpytorch.fitting.seasons import retry_periods
from kp_gpytorch.fitting.starts import Starts

#: Every combination of options is scored up to this many, which covers three terms. Beyond, a sample of that size is.
_MAX_STARTS = 27
#: The starts that enter the race.
_ENTRANTS = 5
#: With this many points the scores of a lone kernel's starts are far apart, and only the best two are worth racing.
_MANY_POINTS = 10_000
#: A start with a period below the sampling's limit must win by this many nats, since an alias ties with the truth.
_ALIAS_MARGIN = 0.01


class _Scored(NamedTuple):
    """(k, m) starts as they were evaluated, and the point and the value that rescaling their variances promises."""

    choice: np.ndarray
    point: np.ndarray
    value: np.ndarray
    gradient: np.ndarray
    rescaled: np.ndarray
    promise: np.ndarray


class Search:
    """The search from one set of `Starts`."""

    def __init__(self, climber: Climber, starts: Starts) -> None:
        self._climber, self._coordinates, self.starts = climber, climber.coordinates, starts
        self._everyone = np.arange(len(starts.first))
        self._first = self._coordinates.point_of(starts.first, self._everyone)

    @cached_property
    def _variance_powers(self) -> np.ndarray:
        """The power of the overall variance in each parameter: 1 for a variance, 1/2 for a factor of one, or else 0."""
        gain = math.e if self._climber.objective.is_gaussian else 1.0
        powers = np.log(self.starts.values((), gain) / self.starts.first)
        return np.where(np.isfinite(powers), powers, 0.0)

    @cached_property
    def _shifts(self) -> list[np.ndarray]:
        """For each decision, the (options, members, size) moves from the first start. Those of several add up."""
        shifts = [np.zeros((count, *self._first.shape)) for count in self.starts.options]
        for decision, moves in enumerate(shifts):
            for option in range(1, len(moves)):
                point = self._coordinates.point_of(self.starts.values((0,) * decision + (option,)), self._everyone)
                moves[option] = np.where(point == self._first, 0.0, point - self._first)
        return shifts

    def first(self, members: np.ndarray) -> Points:
        """Return the first start, at the better of its own overall variance and the promised one."""
        choice = np.zeros((len(members), 1, len(self.starts.options)), int)
        scored = self._score(members, choice, np.ones(choice.shape[:2], bool))
        return self._entrants(members, scored, 1).at((slice(None), 0))

    def explore(self, members: np.ndarray, own: Points) -> Runs:
        """Climb from the best of the model's ``own`` values and the starts from the data."""
        climber = self._climber
        has_clear_ranking = len(self.starts.options) == 1 and climber.counts[members].min() > _MANY_POINTS
        entrants = self._entrants(members, self._score_starts(members), 2 if has_clear_ranking else _ENTRANTS)
        climber.measure_units(members, entrants.at((slice(None), 0)).or_better(own))
        # The model's own values displace no other start, so that the rest of the race is the same in any units.
        is_resolved = self._coordinates.is_resolved(own.point, members)
        weakest = np.where(np.isfinite(entrants.value), entrants.value, np.inf).min(1)
        if (joins := is_resolved & (own.value > weakest)).any():
            joining = own._replace(value=np.where(joins, own.value, -np.inf))
            entrants = Points(*(np.concatenate([rest, last[:, None]], 1) for rest, last in zip(entrants, joining)))
        winners = climber.race(members, entrants)
        climber.try_dear_starts(winners)
        (beaten,) = np.nonzero(own.value > winners.best.value + np.where(is_resolved, 0, _ALIAS_MARGIN))
        if len(beaten):
            winners.put(beaten, climber.finish(climber.runs(members[beaten], own.at(beaten))))
        for raw in self.starts.seasons:
            retry_periods(climber, winners, self.starts, raw)
        return winners

    def _entrants(self, members: np.ndarray, scored: _Scored, count: int) -> Points:
        """Return each member's ``count`` most promising starts, each rescaled if that proves better."""
        best = np.arange(len(members))[:, None], _varied_best(scored.choice, scored.promise, count)
        plain, rescaled = Points(scored.point, scored.value, scored.gradient).at(best), scored.rescaled[best]
        is_new = np.isfinite(plain.value) & (rescaled != plain.point).any(-1)
        return plain.or_better(self._climber.evaluate.where(is_new, rescaled, members))

    def _score(self, members: np.ndarray, choice: np.ndarray, is_wanted: np.ndarray) -> _Scored:
        """Evaluate the wanted ones of (k, m, decisions) starts, and predict each value at the best overall variance."""
        coordinates, whose = self._coordinates, members[:, None]
        point = self._first[whose].repeat(choice.shape[1], 1)
        for decision, moves in enumerate(self._shifts):
            point += moves[choice[..., decision], whose]
        found = self._climber.try_starts(is_wanted, self._climber.inside(point, whose), members)
        is_log, powers, count = coordinates.is_log[whose], self._variance_powers[whose], self._climber.counts[whose]
        slope = (found.gradient * powers * np.where(is_log, 1.0, found.point)).sum(-1)
        # Rounding, or a prior, can make q/n seem to be zero or less.
        factor = np.maximum(1 + 2 * slope / count, 1e-4)
        shift = powers * np.log(factor)[..., None]
        rescaled = coordinates.clip(np.where(is_log, found.point + shift, found.point * np.exp(shift)), whose)
        return _Scored(choice, *found, rescaled, found.value + count / 2 * (factor - 1 - np.log(factor)))

    def _score_starts(self, members: np.ndarray) -> _Scored:
        options = self.starts.options
        is_exhaustive = math.prod(options) <= _MAX_STARTS
        sample = list(itertools.product(*map(range, options))) if is_exhaustive else _latin_hypercube(options)
        choice = np.array([sample], int).repeat(len(members), 0)
        scored = self._score(members, choice, np.ones(choice.shape[:2], bool))
        # The best of a sample is improved one decision at a time.
        for decision, count in enumerate(() if is_exhaustive else options):
            choice = scored.choice[np.arange(len(members)), scored.promise.argmax(1)][:, None].repeat(count, 1)
            choice[..., decision] = np.arange(count)
            is_new = (choice[:, :, None] != scored.choice[:, None]).any(-1).all(-1)
            scored = _Scored(*(np.concatenate(pair, 1) for pair in zip(scored, self._score(members, choice, is_new))))
        return scored


def _varied_best(choice: np.ndarray, promise: np.ndarray, count: int) -> np.ndarray:
    """Return the places, (k, count), of the best starts, with a preference for one that has an option not yet taken.

    The best few by their scores alone often share all but one option, and climb the same peak.
    """
    order = np.argsort(-promise, 1, kind="stable")
    if order.shape[1] <= count or choice.shape[2] < 2:
        return order[:, :count]
    rows = np.arange(len(order))
    choice, is_left = choice[rows[:, None], order], np.ones(order.shape, bool)
    is_new, places = np.isfinite(promise[rows[:, None], order])[..., None].repeat(choice.shape[2], 2), []
    for _ in range(count):
        places.append((is_left * (1 + is_new.any(2))).argmax(1))
        is_left[rows, places[-1]] = False
        is_new &= choice != choice[rows, places[-1], None]
    return order[rows[:, None], np.stack(places, 1)]


def _latin_hypercube(options: list[int]) -> list[tuple[int, ...]]:
    """Return the first option of all decisions, and a fixed Latin hypercube, which holds each option as often."""
    generator = np.random.default_rng(0)
    columns = [generator.permutation(np.arange(_MAX_STARTS * 2 // 3) % count).tolist() for count in options]
    return list(dict.fromkeys([(0,) * len(options), *zip(*columns)]))
