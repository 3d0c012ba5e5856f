"""The state-space form of a covariance along one column, the *time*.

Each term is a process in time, times a factor of finite rank:

    k(x, x′) = scale·process(t - t′)·φ(x)·φ(x′).

Such a term is a `Component`. Its *state* holds one copy of the process's states for each feature in φ. A factor with no
features of its own gets Nyström features, whose inducing points are the distinct values of its columns, its *sites*. A
*season* is a periodic factor, whose features are its harmonics.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import mul
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kp_gpytorch.broadcasting import concatenate_columns, rowwise_kronecker, take_columns
from kp_gpytorch.covariance.factors import FiniteRank, SameRow, Semiseparable
from kp_gpytorch.covariance.features import HARMONIC_TAIL, Tasks, jittered_cholesky
from kp_gpytorch.covariance.nystrom import InducingPoints
from kp_gpytorch.covariance.terms import Covariance, Term, columns_of
from kp_gpytorch.structure.layout import Sites
from kp_gpytorch.transforms import is_tracked, under_transform

#: Finds the sites of some columns.
FindSites = Callable[[tuple[int, ...]], Sites]
#: Products of harmonics are pruned if no season has more features than this, nor any product of all but the last.
#: No solver takes more states than this, so a larger product need not be counted closely.
_MAX_PRUNED_RANK = 2048


class _Pruned(NamedTuple):
    """The products of one feature from each season that are not negligible."""

    #: For each kept product of all the seasons but the last, the index of its feature in each: (seasons - 1, products).
    earlier: NDArray[np.intp]
    #: The indices of the last season's features, from the largest down.
    order: NDArray[np.intp]
    #: How many of those each earlier product is multiplied by, (products,).
    partners: NDArray[np.intp]

    @staticmethod
    def of(bounds: Sequence[NDArray[np.float64]]) -> _Pruned | None:
        """Prune by each season's ``bounds`` on its squared features. Return None if too many products remain."""
        indices = np.arange(len(bounds[0]))[None]
        for count, added in enumerate(bounds[1:], 2):
            products = math.prod(bound[index] for bound, index in zip(bounds, indices))
            order = np.argsort(-added)
            # Many products are dropped, so each must be well below the tail that one season may drop.
            least_partner = HARMONIC_TAIL / 10 / np.maximum(products, 1e-100)
            pruned = _Pruned(indices, order, np.searchsorted(-added[order], -least_partner))
            if count < len(bounds):
                if pruned.partners.sum() > _MAX_PRUNED_RANK:
                    return None
                indices = pruned.indices()
        return pruned

    def indices(self) -> NDArray[np.intp]:
        """Return the index of the feature that each product takes from each season, (seasons, products)."""
        earlier, last = np.nonzero(np.arange(len(self.order)) < self.partners[:, None])
        return np.vstack([self.earlier[:, earlier], self.order[last]])


def _table(factor: FiniteRank, parameters: Tensor, find_sites: FindSites | None) -> Tensor:
    """Return a factor's table. That of tasks is triangular in the order in which ``find_sites`` lists them."""
    if isinstance(factor, Tasks) and find_sites and not under_transform():
        return factor.table_in_order(parameters, find_sites(factor.columns).points[:, 0].long().tolist())
    return factor.table(parameters)


@dataclass(frozen=True)
class SplitTerm:
    """The factors of one term, by the part that they play."""

    #: The factors whose states evolve along the time.
    processes: tuple[Semiseparable, ...]
    #: The factors that have features of their own.
    finite: tuple[FiniteRank, ...]
    #: All the other factors, which get their features from the sites.
    on_sites: Term

    @staticmethod
    def of(term: Term, time: int) -> SplitTerm:
        processes = [
            each
            for each in term
            if isinstance(each, Semiseparable) and (time in each.columns or isinstance(each, SameRow))
        ]
        finite = [factor for factor in term if isinstance(factor, FiniteRank)]
        on_sites = [factor for factor in term if factor not in (*processes, *finite)]
        return SplitTerm(tuple(processes), tuple(finite), tuple(on_sites))

    @cached_property
    def order(self) -> int:
        """The number of states for each feature."""
        return math.prod(process.states for process in self.processes)

    def _seasons(self) -> list[FiniteRank]:
        return [factor for factor in self.finite if not factor.has_fixed_rank]

    def _pruned(self, covariance: Covariance) -> _Pruned | None:
        """Return the pruned product of several seasons, or None if it has too many features for any solver."""
        if len(self._seasons()) < 2:
            return None
        seasons = [(factor, covariance.parameters_of(factor)) for factor in self._seasons()]
        if max(factor.rank(own) for factor, own in seasons) > _MAX_PRUNED_RANK:
            return None
        return _Pruned.of([factor.importance(own) for factor, own in seasons])

    def rank(self, covariance: Covariance, find_sites: FindSites | None = None) -> int:
        """Return the number of features. None of them is made, so this is cheap however many there are."""
        pruned = self._pruned(covariance)
        whole = [factor for factor in self.finite if pruned is None or factor.has_fixed_rank]
        sites = len(find_sites(columns_of(self.on_sites)).points) if self.on_sites and find_sites else 1
        rank = sites * math.prod(factor.rank(covariance.parameters_of(factor)) for factor in whole)
        return rank if pruned is None else rank * int(pruned.partners.sum())

    def component(
        self, covariance: Covariance, term: int, origin: Tensor, find_sites: FindSites | None = None
    ) -> Component:
        """Return this ``term`` of the ``covariance``, ready to be evaluated. ``origin`` is a point near the data."""
        tables, sites = [_table(each, covariance.parameters_of(each), find_sites) for each in self.finite], None
        if self.on_sites and find_sites:
            sites = find_sites(columns_of(self.on_sites))
            inducing = InducingPoints.of(sites.points, self.site_covariance(covariance.parameters), jittered_cholesky)
            tables.append(inducing.lower)
        values = (take_columns(covariance.scales, [term]), covariance.parameters, *tables)
        pruned = self._pruned(covariance)
        kept = None if pruned is None else torch.as_tensor(pruned.indices(), device=origin.device)
        return Component(self, values, origin.detach(), self.rank(covariance, find_sites), kept, sites)

    def site_covariance(self, parameters: Tensor) -> Covariance:
        """Return the product of the factors on sites, as a function of their columns alone."""
        return Covariance.of(self.on_sites, parameters, 1 + max(columns_of(self.on_sites))).narrowed()[0]


@dataclass(frozen=True, eq=False)
class Component:
    """One term, ready to be evaluated. Its state holds each state of its process for each feature."""

    split: SplitTerm
    #: Every tensor in which it has a gradient: the scale, the parameters, the `FiniteRank.table` of each finite factor,
    #: and last the Cholesky factor of the sites' covariance, if there are sites.
    values: tuple[Tensor, ...]
    origin: Tensor
    rank: int
    #: In a product of several seasons, the feature of each that each product takes: (seasons, products).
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
        """Return the features φ(x), (..., m, rank), or None for the constant 1.

        ``labels`` (..., m) gives the index of each point's site, if the points are on sites.
        """
        parts = [
            factor.features(take_columns(x, factor.columns), take_columns(self.origin, factor.columns), table)
            for factor, table in zip(self.split.finite, self.values[2:])
        ]
        if self.kept is not None:
            seasons = [part for part, factor in zip(parts, self.split.finite) if not factor.has_fixed_rank]
            parts = [part for part, factor in zip(parts, self.split.finite) if factor.has_fixed_rank]
            parts.append(reduce(mul, [part.index_select(-1, own) for part, own in zip(seasons, self.kept)]))
        if self.sites is not None:
            parts.append(self._site_features(self.sites, take_columns(x, columns_of(self.split.on_sites)), labels))
        return rowwise_kronecker(parts) if parts else None

    def _site_features(self, sites: Sites, x: Tensor, labels: Tensor | None) -> Tensor:
        """Return L⁻¹k(sites, x). At a site that is its row of L, so any point's covariance with a site is exact."""
        inducing, covariance = InducingPoints(sites.points, self.values[-1]), self.split.site_covariance(self.values[1])

        def features_at(points: Tensor) -> Tensor:
            return inducing.features(points.flatten(0, -2), covariance).reshape(*points.shape[:-1], -1)

        if labels is None:
            return features_at(x)
        rows = inducing.lower.index_select(0, labels.flatten()).view(*labels.shape, -1)
        # The difference is zero, but carries the gradient in the points.
        return rows + (features_at(x) - features_at(x.detach())) if is_tracked(x) else rows

    def times_process(self, matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """Multiply (..., m, n) entries by the process's correlations."""
        for process in self.split.processes:
            matrix = matrix * process.between(*self._arguments(process, left, right))
        return matrix

    def reads(self, x: Tensor, earlier: Tensor) -> Tensor:
        """Return the left generator, (..., m, order), which predicts the value at ``x`` from ``earlier`` states.

        For any time c between t′ and t, the scaled covariance of the process is reads(t, c)·writes(t′, c).
        """
        return self.transitions(x, earlier)[..., 0, :]

    def writes(self, x: Tensor, later: Tensor) -> Tensor:
        """Return the right generator, (..., m, order): the covariance of ``later`` states with the value at ``x``.

        It includes the term's scale.
        """
        # Multiply the transition by the source, and skip the entries of the source that are known to be zero.
        pairs = zip(self.transitions(later, x).unbind(-1), self._source(x))
        first, *others = (
            column * (weight * self.scale) for column, weight in pairs if isinstance(weight, Tensor) or weight
        )
        return sum(others, first)

    def source(self, x: Tensor) -> Tensor:
        """Return the `writes` of points to the states at their own times, (..., m or 1, order)."""
        source = self._source(x)
        if any(isinstance(weight, Tensor) for weight in source):
            return concatenate_columns(*(weight * self.scale for weight in source))
        return self.scale * self.scale.new_tensor(source)

    def _source(self, x: Tensor) -> list[Tensor | float]:
        source: list[Tensor | float] = [1.0]
        for process in self.split.processes:
            here, parameters = take_columns(x, process.columns), take_columns(self.values[1], process.slots)
            source = [first * second for first in source for second in process.source(here, parameters)]
        return source

    def transitions(self, later: Tensor, earlier: Tensor) -> Tensor:
        """Return the transition matrices, (..., m, order, order): the Kronecker product of those of the processes."""
        factors = [process.transitions(*self._arguments(process, later, earlier)) for process in self.split.processes]
        if not factors:
            return later.new_ones(*torch.broadcast_shapes(later.shape[:-1], earlier.shape[:-1]), 1, 1)
        total = factors[0]
        for factor in factors[1:]:
            size = total.shape[-1] * factor.shape[-1]
            total = total[..., :, None, :, None] * factor[..., None, :, None, :]
            total = total.reshape(*total.shape[:-4], size, size)
        return total

    def _arguments(self, process: Semiseparable, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        columns = process.columns
        return take_columns(left, columns), take_columns(right, columns), take_columns(self.values[1], process.slots)
