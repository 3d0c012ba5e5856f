"""What every part of the search shares: the making of runs, their race, and the limits on both."""

import numpy as np

from kp_gpytorch.fitting.coordinates import LOG_RANGE
from kp_gpytorch.fitting.curvature import LARGEST_HESSIAN, shared_step, standard_steps
from kp_gpytorch.fitting.evaluator import Evaluator
from kp_gpytorch.fitting.optimiser import HISTORY, Points, Runs
from kp_gpytorch.fitting.screening import Screen

#: For each round of the race, the most runs that take part and the evaluations that each has had by its end. These are
#: a judgement: larger numbers would find a hidden peak more often, and make every fit slower.
ROUNDS = (6, 8), (3, 20), (2, 35)
#: Runs this close in every coordinate, in its unit, are climbing the same peak.
SAME_PEAK = 0.5
#: Each observation adds this to the tolerance, since a long sum has about that much rounding error in each term.
_TOLERANCE_PER_POINT = 1e-9
#: A challenger must win by this many nats, so that rounding, which depends on the units, never decides a tie.
CHALLENGE_MARGIN = 0.01
#: The dear starts that race on a stretch of the data, and the nats by which one must win there to see the rest.
_DEAR_ENTRANTS, _STRETCH_MARGIN = 3, 5.0


class Climber:
    """It climbs from given points. ``typical`` has (members, size) values from the data, such as the first start."""

    def __init__(self, evaluate: Evaluator, typical: np.ndarray, max_evaluations: int) -> None:
        self.evaluate, self.objective, self.coordinates = evaluate, evaluate.objective, evaluate.coordinates
        self.max_evaluations, self._typical_values = max_evaluations, typical
        members, size = typical.shape
        everyone = np.arange(members)
        #: The observations of each member, at least 1.
        self.counts = np.maximum(evaluate.counts, 1.0)
        self._tolerance = self.objective.tolerance + _TOLERANCE_PER_POINT * self.counts
        point = self.coordinates.point_of(typical, everyone)
        self.typical = self.coordinates.clip(np.where(np.isfinite(point), point, 0.0), everyone)
        # A few parameters are learnt from a few pairs, and a measured Hessian takes one pair for each parameter.
        self._history = HISTORY if size > LARGEST_HESSIAN else max(min(HISTORY, 5 * size), 2 * size)
        #: The (members, size) coordinates that changed the objective at a point where they had no gradient.
        self.makes_jumps = np.zeros(typical.shape, bool)
        self.try_starts = Screen(evaluate)

    def inside(self, point: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the nearest finite points in the box. A scale of zero becomes one too small to matter."""
        point = self.coordinates.clip(point, members)
        if np.isfinite(point).all():
            return point
        stand_in = self.typical[members] - LOG_RANGE * (self.coordinates.is_log[members] & (point < 0))
        return self.coordinates.clip(np.where(np.isfinite(point), point, stand_in), members)

    def measure_units(self, members: np.ndarray, centre: Points) -> None:
        """Give each parameter that has no rule its standard error at these points, with the others fixed, as unit."""
        (columns,) = np.nonzero(self.coordinates.is_unknown)
        if len(columns):
            self.coordinates.unit[members[:, None], columns] = standard_steps(self.evaluate, members, centre, columns)
        if (among := self.coordinates.needs_unit & self.coordinates.is_weight).any():
            unit = shared_step(self.evaluate, members, centre, among)
            self.coordinates.unit[members[:, None], np.flatnonzero(among)] = unit[:, None]

    def runs(self, members: np.ndarray, start: Points, is_race: bool = False) -> Runs:
        """Return runs that have yet to take a step."""
        region = self.coordinates.around(start.point, self.typical[members], members, is_race)
        return Runs.of(members, start, region, self._tolerance[members], self._history)

    def finish(self, runs: Runs) -> Runs:
        """Take the runs to their ends, and return them."""
        runs.advance(self.evaluate, self.max_evaluations)
        return runs

    def race(self, members: np.ndarray, entrants: Points, to_beat: np.ndarray | None = None) -> Runs:
        """Race runs from each member's (k, m) starts, and return the k winners once they have finished.

        Only runs that pass the values ``to_beat`` go on from a round. If none does, the winner has no value.
        """
        count, width = entrants.value.shape
        flat = Points(*(each.reshape(count * width, *each.shape[2:]) for each in entrants))
        runs, rows = self.runs(members.repeat(width), flat, is_race=True), np.arange(count * width).reshape(count, -1)
        value, is_in, each_member = runs.best.value, np.isfinite(entrants.value), np.arange(count)[:, None]
        for most, evaluations in ROUNDS:
            is_in &= is_in.cumsum(1) <= most
            runs.advance(self.evaluate, min(evaluations, self.max_evaluations), rows[is_in])
            if to_beat is not None:
                is_in &= value[rows] > to_beat[:, None] + CHALLENGE_MARGIN
            order = each_member, np.argsort(np.where(is_in, -value[rows], np.inf), 1, kind="stable")
            rows, is_in = rows[order], is_in[order]
            _drop_followers(is_in, runs.best.point[rows], runs.region.unit[rows])
            if not is_in[:, 1:].any():
                break
        winners = runs.at(rows[:, 0])
        winners.widen(self.coordinates.around(winners.origin, self.typical[members], members))
        winners.state["value"][~is_in[:, 0]], winners.state["has_ended"][~is_in[:, 0]] = -np.inf, True
        return self.finish(winners)

    def challenge(self, winners: Runs, entrants: Points, count: int) -> None:
        """Race the best ``count`` of each member's (k, m) entrants against the winners, and replace any they pass."""
        best = np.arange(len(winners.members))[:, None], np.argsort(-entrants.value, 1, kind="stable")[:, :count]
        challengers = self.race(winners.members, entrants.at(best), winners.best.value)
        (overtaken,) = np.nonzero(challengers.best.value > winners.best.value)
        winners.put(overtaken, challengers.at(overtaken))

    def try_dear_starts(self, winners: Runs) -> None:
        """Race the starts that were set aside against the winner on a stretch of the data, and on all if one wins."""
        starts, members = self.try_starts.take_set_aside(), winners.members
        if len(starts):
            stretch = Climber(self.try_starts.on_a_stretch(), self._typical_values, self.max_evaluations)
            start = stretch.evaluate.where(np.isfinite(winners.best.value), winners.best.point.copy(), members)
            leader = stretch.runs(members, start, is_race=True)
            leader.advance(stretch.evaluate, ROUNDS[1][1])
            to_beat = leader.state["value"] = leader.best.value + _STRETCH_MARGIN
            stretch.challenge(
                leader, stretch.evaluate.where(np.ones((1, len(starts)), bool), starts[None], members), _DEAR_ENTRANTS
            )
            is_ahead = leader.best.value > to_beat
            self.challenge(winners, self.evaluate.where(is_ahead[:, None], leader.best.point[:, None], members), 1)
        self.try_starts.allow(winners.best)


def _drop_followers(is_in: np.ndarray, point: np.ndarray, unit: np.ndarray) -> None:
    """Take out of the race each of the (k, m) runs that is close behind an earlier one on the same peak."""
    is_near = (np.abs(point[:, :, None] - point[:, None]) <= SAME_PEAK * unit[:, :, None]).all(-1)
    for place in range(1, is_in.sum(1).max()):
        is_in[:, place] &= ~(is_near[:, place, :place] & is_in[:, :place]).any(1)
