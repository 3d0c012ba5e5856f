"""What differs between the members of a batch, and the groups of like members that are solved in one call each.

Every member of a group pays for the group's most harmonics, and a little for its longest series. So members are grouped
by both, and a group is cut where it would take long or hold much memory.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from kp_gpytorch.covariance.features import Periodic
from kp_gpytorch.covariance.folding import FoldedPeriodic, phases_of, rough_rank
from kp_gpytorch.covariance.terms import Term
from kp_gpytorch.solvers.problem import Problem

#: A row is padding if its noise is above this, as that of a missing target is, and the prior variance is below the
#: second number. Leaving it out then changes nothing in float64.
_PADDING_NOISE, _MAX_PADDED_VARIANCE = 1e59, 1e20
#: The seconds of a training step in one group. They repay a call's fixed cost, and bound its memory and Ctrl-C's wait.
GROUP_SECONDS = 0.2
#: A member that takes this share of that is solved alone, so that two threads can share it.
_LONE_SHARE = 0.125

Integers = NDArray[np.intp]


def lengths_of(problem: Problem, noise: Tensor) -> Integers:
    """Return each member's rows up to the last that is not padding, (members,), for ``noise`` (*batch, n or 1, 1)."""
    lengths, ranges = np.full(problem.batch, problem.size), problem.ranges
    is_padded = ranges.most_noise > _PADDING_NOISE and noise.shape[-2] > 1
    if is_padded and ranges.least_noise < problem.noise_ratio * _MAX_PADDED_VARIANCE:
        is_observed = (noise[..., 0] <= _PADDING_NOISE).cpu().numpy()
        lengths -= is_observed[..., ::-1].argmax(-1)
    return lengths.ravel()


def _lone_season(term: Term) -> Periodic | None:
    """Return the term's periodic factor if it has just one. A product of several is pruned instead of folded."""
    seasons = [factor for factor in term if isinstance(factor, Periodic)]
    return seasons[0] if len(seasons) == 1 else None


def _phases(problem: Problem) -> dict[Periodic, Integers]:
    """Return `phases_of` each season that may be folded."""

    def find() -> dict[Periodic, Integers]:
        covariance = problem.covariance
        seasons = [] if problem.has_slopes else filter(None, map(_lone_season, covariance.terms))
        return {each: phases_of(each, covariance.parameters_of(each), problem.layout) for each in seasons}

    return problem.once("phases", find)


def folded(problem: Problem) -> Problem:
    """Return the problem with each season folded that has the same phases in all members, or else the problem itself.

    The result holds only at the problem's own points, and only to the first derivative.
    """

    def find() -> Problem | None:
        folds = {
            season: FoldedPeriodic(season.columns, season.slots, int(phases.max()))
            for season, phases in _phases(problem).items()
            if phases.min() == phases.max() > 0
        }
        if not folds:
            return None
        terms = tuple(
            tuple(folds.get(each, each) for each in term) if _lone_season(term) else term  # type: ignore[call-overload]
            for term in problem.covariance.terms
        )
        return replace(problem, covariance=replace(problem.covariance, terms=terms))

    return problem.once("folded", find) or problem


class Group(NamedTuple):
    """Members that are solved together, by their places in the flattened batch."""

    members: Integers
    #: About how many states the widest needs, and the rows of all of them, without their padding.
    states: int
    rows: int


def _states_and_kinds(problem: Problem, time: int, folds: bool) -> tuple[NDArray[np.float64], Integers]:
    """Return about how many states each member needs, and a label that is equal where members are folded alike."""
    covariance, states, kinds = problem.covariance, np.zeros(problem.batch), np.zeros(problem.batch, dtype=np.intp)
    for term, split in zip(covariance.terms, problem.split_along(time)):
        ranks = np.ones(problem.batch)
        for factor in split.finite:
            parameters = covariance.parameters_of(factor)
            if not isinstance(factor, Periodic):
                ranks *= factor.rank(parameters)
                continue
            phases = _phases(problem)[factor] if folds and _lone_season(term) else np.zeros((), dtype=np.intp)
            ranks *= np.where(phases > 0, phases, rough_rank(parameters.detach().cpu().numpy()[..., 0, 1]))
            kinds = kinds * (phases.max() + 1) + phases
        if sum(isinstance(factor, Periodic) for factor in term) > 1:
            # Most products of harmonics are pruned.
            ranks = np.minimum(ranks, split.rank(covariance))
        states += split.order * ranks
    return states.ravel(), kinds.ravel()


def groups_of(
    problem: Problem, time: int, folds: bool, row_seconds: Callable[[int], float], call_seconds: float
) -> list[Group]:
    """Group the members, given the seconds for a row of so many states, and the fixed seconds of a group."""
    (states, kinds), lengths = _states_and_kinds(problem, time, folds), lengths_of(problem, problem.noise)
    # The members of a cell differ by less than √2 in states and 2 in length. The dearest cells of a kind come first.
    keys = (kinds * 1024 - np.ceil(2 * np.log2(states)).astype(np.intp)) * 64 - np.log2(lengths).astype(np.intp)
    order = keys.argsort(kind="stable")
    merged: list[list[Integers]] = []
    kind, most_states, longest = -1, 0, 0
    for cell in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        own_states, own_length = int(states[cell].max()), int(lengths[cell].max())
        # Padding is skipped by the loops, but not by what makes their inputs, which is about a third of the work.
        together = row_seconds(most_states) * (2 * own_length + longest) / 3
        waste = len(cell) * (together - row_seconds(own_states) * own_length)
        if kinds[cell[0]] == kind and waste < call_seconds and own_length < 2 * longest:
            merged[-1].append(cell)
        else:
            merged.append([cell])
            kind, most_states, longest = kinds[cell[0]], own_states, own_length

    groups = []
    for cells in merged:
        members = np.sort(np.concatenate(cells))
        seconds = row_seconds(int(states[members].max())) * lengths[members].max()
        most = 1 if seconds > _LONE_SHARE * GROUP_SECONDS else int(GROUP_SECONDS / seconds)
        for part in np.array_split(members, -(-len(members) // most)):
            groups.append(Group(part, int(states[part].max()), int(lengths[part].sum())))
    return groups
