"""Terms that differ only in their processes' parameters and their scales, so that one launch evaluates them all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from kp_gpytorch.covariance.components import Component, SplitTerm
from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.semiseparable.recurrence.harmonics import with_compiled_harmonics
from kp_gpytorch.solvers.semiseparable.series import component_of


class _Likeness(NamedTuple):
    """What a family's terms have in common, which does not depend on the parameters' values."""

    terms: list[int]
    #: The factors of the first term.
    split: SplitTerm
    #: For each term, the parameters that stand in for those of the first: (copies, slots).
    slots: Tensor


class Family(NamedTuple):
    """Some terms with the same features and the same kinds of process. Each is one *copy*."""

    terms: list[int]
    #: The first term, whose features serve all.
    first: Component
    #: The processes of all, for points of shape (members or 1, 1, segments, m, d). Results have the copies on axis 1.
    copies: Component


def _likenesses(covariance: Covariance, splits: Sequence[SplitTerm]) -> list[_Likeness]:
    alike: dict[SplitTerm, list[int]] = {}
    for term, split in enumerate(splits):
        formulas = tuple(replace(each, slots=range(len(each.slots))) for each in split.processes)
        alike.setdefault(replace(split, processes=formulas), []).append(term)

    def slots_of(term: int, first: int) -> list[int]:
        slots = list(range(covariance.parameters.shape[-1]))
        for own, theirs in zip(splits[term].processes, splits[first].processes):
            slots[theirs.slots.start : theirs.slots.stop] = own.slots
        return slots

    return [
        _Likeness(
            terms,
            with_compiled_harmonics(splits[terms[0]]),
            torch.tensor([slots_of(term, terms[0]) for term in terms], dtype=torch.long, device="cpu"),
        )
        for terms in alike.values()
    ]


def families_of(problem: Problem, time: int) -> list[Family]:
    """Return the families of a problem with at most one batch axis."""
    covariance, layout = problem.covariance, problem.layout
    key = "like terms", covariance.terms, covariance.parameters.shape[-1], time
    families = []
    for terms, split, slots in layout.once(key, lambda: _likenesses(covariance, problem.split_along(time))):
        first = component_of(covariance, split, terms[0], layout, time)
        scales, parameters = first.values[:2]
        if len(terms) > 1:
            scales, parameters = covariance.scales[..., 0, terms, None], parameters[..., 0, slots]
        values = tuple(each[..., None, None, :] for each in (scales, parameters))
        families.append(Family(terms, first, replace(first, values=values)))
    return families
