"""The whole search for the maximum, a slice of the batch's members at a time."""

import itertools
import math
from typing import NamedTuple, TypeVar

import numpy as np

from kp_gpytorch.fitting import refits
from kp_gpytorch.fitting.climber import CHALLENGE_MARGIN, Climber
from kp_gpytorch.fitting.coordinates import Coordinates
from kp_gpytorch.fitting.evaluator import Evaluator
from kp_gpytorch.fitting.exact_finish import finish_exactly
from kp_gpytorch.fitting.objective import Objective
from kp_gpytorch.fitting.optimiser import Points, Runs
from kp_gpytorch.fitting.origins import searches_for, starts_at
from kp_gpytorch.fitting.outcome import Ends
from kp_gpytorch.fitting.search import Search
from kp_gpytorch.fitting.standard_errors import standard_errors_at
from kp_gpytorch.fitting.verification import verify
from kp_gpytorch.interrupts import interrupts_deferred
from kp_gpytorch.progress import with_progress

#: The most members in a slice, which bounds the memory of their runs. Python's share of a pass is then negligible.
_SLICE = 512
#: A refit relies on the last fit's Hessian if it gains fewer nats than this for each parameter.
_NEARBY = 1.0

_Record = TypeVar("_Record", Ends, refits.Learnt)


class Optimum(NamedTuple):
    """The (members, size) values that the model is left with, their standard errors or NaN, and how each ended."""

    values: np.ndarray
    errors: np.ndarray
    ends: Ends


def _joined(parts: list[_Record]) -> _Record:
    return parts[0] if len(parts) == 1 else type(parts[0])(*map(np.concatenate, zip(*parts)))


def _best_of(climber: Climber, searches: list[Search], members: np.ndarray, own: Points) -> Runs:
    """Return each member's checked winner of all the searches."""
    winners = None
    for search in searches:
        runs = search.explore(members, own)
        verify(climber, runs, np.zeros(len(members), bool))
        if winners is not None:
            (kept,) = np.nonzero(winners.best.value + CHALLENGE_MARGIN >= runs.best.value)
            runs.put(kept, winners.at(kept))
        winners = runs
    assert winners is not None
    return winners


def _refined(climber: Climber, members: np.ndarray, own: Points) -> Runs:
    """Return the checked runs from the model's own values."""
    runs, is_known = refits.resume(climber, members, own)
    climber.finish(runs)
    verify(climber, runs, is_known & (runs.best.value - own.value < _NEARBY * own.point.shape[1]))
    return runs


def maximise(objective: Objective, searches: bool, wants_errors: bool, max_evaluations: int) -> Optimum:
    """Run the search, and leave the model at the winning points, or at the best points so far if anything is raised."""
    table, own = objective.table, objective.table.read()
    errors = np.full(own.shape, np.nan)
    if not table.size:
        done = np.ones(table.members, bool)
        return Optimum(own, errors, Ends(own, done, done, done, own, own > 0, own > 0))
    starts = starts_at(objective, own)
    coordinates, everyone = Coordinates(table, starts.hints), np.arange(table.members)
    # A pass through the model costs as much for a slice as for all.
    is_sliced = table.members > _SLICE and objective.is_direct
    slices = np.array_split(everyone, math.ceil(table.members / _SLICE)) if is_sliced else [everyone]
    # The bar counts the slices, or if there is only one, its passes.
    bar = (each for each in with_progress(slices if is_sliced else itertools.repeat(everyone), "Fitting"))
    evaluate = Evaluator(objective, coordinates, itertools.count() if is_sliced else bar)
    climber = Climber(evaluate, starts.first, max_evaluations)
    own_points = climber.inside(coordinates.point_of(own, everyone), everyone)
    objective.resting = coordinates.values_at(own_points, everyone)
    original, points, is_fitted = [raw.detach().clone() for raw in table.raws], evaluate.best_points, None
    found: list[Search] = []
    all_ends, all_learnt = [], []
    try:
        for members in bar if is_sliced else slices:
            start = evaluate.where(np.ones(len(members), bool), own_points[members], members)
            if searches:
                objective.start_afresh()
                found = found or searches_for(climber, own, starts)
            runs = _best_of(climber, found, members, start) if searches else _refined(climber, members, start)
            finish_exactly(climber, runs)
            all_ends.append(Ends.of(runs, coordinates, climber.makes_jumps))
            all_learnt.append(refits.learnt_by(climber, runs))
            if wants_errors:
                errors[members] = standard_errors_at(runs, evaluate, climber.typical[members], all_ends[-1].is_blind)
        ends = _joined(all_ends)
        points, is_fitted = ends.point, ends.is_fitted
    finally:
        bar.close()
        is_fitted = np.isfinite(evaluate.best_values) if is_fitted is None else is_fitted
        values = np.where(is_fitted[:, None], coordinates.values_at(points, everyone), own)
        with interrupts_deferred():
            objective.restore_best()
            table.write(values)
            if not is_fitted.all():
                table.restore(original, ~is_fitted)
    if not is_fitted.any():
        raise objective.first_error or ValueError(
            "The likelihood or its gradient is not finite at any start. Check the model's forward and its priors."
        )
    refits.remember(climber, _joined(all_learnt))
    # A model in float32 has rounded the values.
    return Optimum(values if objective.is_direct else table.read(), errors, ends)
