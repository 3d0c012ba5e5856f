"""A covariance as seen along one column, the time.

Each term is then a process in time, times a factor of finite rank: k(x, x′) = scale·process(t - t′)·φ(x)·φ(x′).
A factor with no features of its own gets them from the distinct values of its columns, its *sites*.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from kp_gpytorch.broadcasting import outer_rows, take_columns
from kp_gpytorch.covariance.factors import FiniteRank, Process, SameRow
from kp_gpytorch.covariance.features import HARMONIC_TAIL, floored_cholesky
from kp_gpytorch.covariance.terms import Covariance, Term, columns_of
from kp_gpytorch.structure.layout import Sites
from kp_gpytorch.transforms import inspect_values, is_tracked

#: Finds the sites of some columns.
FindSites = Callable[[tuple[int, ...]], Sites]
#: Products of harmonics are pruned if there are at most this many to look through.
_MAX_PRUNED_RANK = 2**20


@dataclass(frozen=True)
class SplitTerm:
    """The factors of one term, by the part that they play."""

    processes: tuple[Process | SameRow, ...]
    finite: tuple[FiniteRank, ...]
    on_sites: Term

    @staticmethod
    def of(term: Term, time: int) -> SplitTerm:
        processes = [
            each for each in term if isinstance(each, SameRow) or (isinstance(each, Process) and time in each.columns)
        ]
        finite = [factor for factor in term if isinstance(factor, FiniteRank)]
        return SplitTerm(
            tuple(processes), tuple(finite), tuple(each for each in term if each not in (*processes, *finite))
        )

    @cached_property
    def order(self) -> int:
        """The states for each feature."""
        return math.prod(process.states for process in self.processes)

    def _kept(self, covariance: Covariance) -> Tensor | None:
        """In a product of several seasons, the features that are not negligible."""
        adaptive = [factor for factor in self.finite if not factor.has_fixed_rank]
        if len(adaptive) < 2 or self._full_rank(covariance) > _MAX_PRUNED_RANK:
            return None

        def find(parameters: Tensor) -> Tensor:
            bounds = []
            for factor in self.finite:
                own = take_columns(parameters, factor.slots)
                bound = factor.importance(own)
                bounds.append(
                    own.new_ones(1, factor.rank(own)) if bound is None else bound.flatten(0, -2).amax(0, True)
                )
            return (outer_rows(bounds)[0] > HARMONIC_TAIL / 10).nonzero()[:, 0]

        return inspect_values(find, covariance.parameters)

    def _full_rank(self, covariance: Covariance) -> int:
        return math.prod(factor.rank(covariance.parameters_of(factor)) for factor in self.finite)

    def rank(self, covariance: Covariance, find_sites: FindSites | None = None) -> int:
        kept = self._kept(covariance)
        sites = len(find_sites(columns_of(self.on_sites)).points) if self.on_sites and find_sites else 1
        return sites * (self._full_rank(covariance) if kept is None else len(kept))

    def component(
        self, covariance: Covariance, term: int, origin: Tensor, find_sites: FindSites | None = None
    ) -> Component:
        tables, sites = [factor.table(covariance.parameters_of(factor)) for factor in self.finite], None
        if self.on_sites and find_sites:
            sites = find_sites(columns_of(self.on_sites))
            tables.append(floored_cholesky(self.site_covariance(covariance.parameters).between(*[sites.points] * 2)))
        values = (take_columns(covariance.scales, [term]), covariance.parameters, *tables)
        return Component(
            self, values, origin.detach(), self.rank(covariance, find_sites), self._kept(covariance), sites
        )

    def site_covariance(self, parameters: Tensor) -> Covariance:
        return Covariance.of(self.on_sites, parameters, 1 + max(columns_of(self.on_sites))).narrowed()[0]


@dataclass(frozen=True, eq=False)
class Component:
    """One term, ready to be evaluated. Its state holds each state of its process for each feature."""

    split: SplitTerm
    #: All that it depends on differentiably: the scale, the parameters, and a table for each source of features.
    values: tuple[Tensor, ...]
    origin: Tensor
    rank: int
    kept: Tensor | None
    sites: Sites | None

    @property
    def scale(self) -> Tensor:
        return self.values[0]

    @property
    def states(self) -> int:
        return self.split.order * self.rank

    def negated(self) -> Component:
        return replace(self, values=(-self.scale, *self.values[1:]))

    def features(self, x: Tensor, labels: Tensor | None = None) -> Tensor | None:
        """(..., m, rank), or None for the constant 1. ``labels`` (..., m) are the points' sites, if they are on any."""
        parts = [
            factor.features(take_columns(x, factor.columns), take_columns(self.origin, factor.columns), table)
            for factor, table in zip(self.split.finite, self.values[2:])
        ]
        if self.kept is not None:
            parts = [outer_rows(parts).index_select(-1, self.kept)]
        if self.sites is not None:
            parts.append(self._site_features(self.sites, take_columns(x, columns_of(self.split.on_sites)), labels))
        return outer_rows(parts) if parts else None

    def _site_features(self, sites: Sites, x: Tensor, labels: Tensor | None) -> Tensor:
        """L⁻¹k(sites, x). At a site that is its row of L, so any point's covariance with a site is exact."""
        lower, covariance = self.values[-1], self.split.site_covariance(self.values[1])

        def whitened(points: Tensor) -> Tensor:
            cross = covariance.between(sites.points, points.flatten(0, -2))
            return torch.linalg.solve_triangular(lower, cross, upper=False).mT.reshape(*points.shape[:-1], -1)

        if labels is None:
            return whitened(x)
        rows = lower.index_select(0, labels.flatten()).view(*labels.shape, -1)
        return rows + (whitened(x) - whitened(x.detach())) if is_tracked(x) else rows

    def times_process(self, matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """Multiply (..., m, n) entries by the process's correlations."""
        for process in self.split.processes:
            matrix = matrix * process.between(*self._arguments(process, left, right))
        return matrix

    def reads(self, x: Tensor, earlier: Tensor) -> Tensor:
        """The process's expected value at ``x``, as weights on its states at an ``earlier`` point: (..., m, order)."""
        return self.transitions(x, earlier)[..., 0, :]

    def writes(self, x: Tensor, later: Tensor) -> Tensor:
        """The covariance of its states at a ``later`` point with its value at ``x``, scale included."""
        source = [1.0]
        for process in self.split.processes:
            source = [first * float(second) for first in source for second in process.stationary[0]]
        columns = self.transitions(later, x).unbind(-1)
        first, *others = (column * (weight * self.scale) for column, weight in zip(columns, source) if weight)
        return sum(others, first)

    def transitions(self, later: Tensor, earlier: Tensor) -> Tensor:
        """(..., m, order, order)"""
        factors = [process.transitions(*self._arguments(process, later, earlier)) for process in self.split.processes]
        if not factors:
            return later.new_ones(*torch.broadcast_shapes(later.shape[:-1], earlier.shape[:-1]), 1, 1)
        total = factors[0]
        for factor in factors[1:]:
            size = total.shape[-1] * factor.shape[-1]
            total = total[..., :, None, :, None] * factor[..., None, :, None, :]
            total = total.reshape(*total.shape[:-4], size, size)
        return total

    def _arguments(self, process: Process | SameRow, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        columns = process.columns
        return take_columns(left, columns), take_columns(right, columns), take_columns(self.values[1], process.slots)
