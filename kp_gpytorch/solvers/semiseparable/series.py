"""The covariance of points in order of time, as a `BlockMatrix` whose blocks are evaluated on demand."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from kp_gpytorch.broadcasting import concatenate_columns, rowwise_kronecker
from kp_gpytorch.covariance.components import Component, SplitTerm
from kp_gpytorch.covariance.slopes import as_observed, as_observed_pairs
from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.solvers.semiseparable.matrix import Blocks, Index, Transitions, add_to_diagonal
from kp_gpytorch.structure.layout import Layout, Sites


def block_size(states: int) -> int:
    """Return the points in a block: about 0.8 times the states, at least 48, and a multiple of the loops' 8 lanes.

    A block costs a few torch calls and O(states³), and each of its points O(size²). A size near the states balances the
    last two, and the minimum spreads the cost of the calls.
    """
    return max(48, 8 * round(states / 10))


def components_of(covariance: Covariance, splits: Sequence[SplitTerm], layout: Layout, time: int) -> list[Component]:
    """Return one component for each term."""
    return [component_of(covariance, split, term, layout, time) for term, split in enumerate(splits)]


def component_of(covariance: Covariance, split: SplitTerm, term: int, layout: Layout, time: int) -> Component:
    """Return the component of one term. Features are measured from the layout's first point.

    Tasks and sites get their triangular features in the order in which they begin. Those that have not begun then have
    states of their own, so that rounding in the well-known states of the others cannot reach their variances.
    """
    origin = layout.x[..., :1, : covariance.width].double()
    return split.component(covariance, term, origin, partial(_sites_by_arrival, layout.first, time))


def _sites_by_arrival(layout: Layout, time: int, columns: tuple[int, ...]) -> Sites:
    """Return the distinct rows of some columns, in the order of their first times."""

    def find() -> Sites:
        (points, labels), times = layout.sites(columns), layout.x[:, time]
        by_time = times.argsort(stable=True)
        grouped, places = labels[by_time].sort(stable=True)
        firsts = places[torch.searchsorted(grouped, torch.arange(len(points), device=labels.device))]
        order = times[by_time[firsts]].argsort(stable=True)
        return Sites(points[order], order.argsort()[labels])

    return layout.once(("sites by arrival", time, columns), find)


class Rows:
    """Points in groups, (groups, size, d), with their features cached.

    A ``mask`` of 0 hides a point. For each component that has sites, ``labels`` gives the site of each point.
    """

    def __init__(self, x: Tensor, mask: Tensor | None = None, labels: Sequence[Tensor | None] = ()) -> None:
        self.x, self.mask, self.labels = x, mask, labels
        self._features: dict[int, Tensor] = {}

    def __getitem__(self, index: Index) -> Rows:
        mask, *labels = (None if part is None else part[index] for part in (self.mask, *self.labels))
        return Rows(self.x[index], mask, labels)

    def features(self, number: int, component: Component, x: Tensor) -> Tensor:
        """Return the masked features of component ``number``, at ``x``: these points, or a copy that carries slopes."""
        if x is self.x and number in self._features:
            return self._features[number]
        features = component.features(x, self.labels[number] if self.labels else None)
        if features is None:
            features = x.new_ones(*x.shape[:-1], 1) if self.mask is None else self.mask
        elif self.mask is not None:
            features = features * self.mask
        if x is self.x:
            self._features[number] = features
        return features


class Series:
    """The covariance of a sum of components, plus noise, in blocks.

    Each component has its own ``rows``, which are equal in value but may differ in their gradients. ``noise`` and the
    prior ``variances`` are (count, size, 1). Any columns of the points beyond ``width`` say which slopes they observe.
    """

    #: The first two of `tensors` have a slice for each block. The others serve all blocks.
    TENSORS_BY_BLOCK = 2

    def __init__(
        self, components: Sequence[Component], rows: Sequence[Rows], noise: Tensor, variances: Tensor, width: int
    ) -> None:
        self.components, self.rows, self.noise, self.variances, self.width = components, rows, noise, variances, width
        self.count, self.size = noise.shape[:2]
        self.states = sum(component.states for component in components)
        # The state sits at the last point of each block. The matrix does not depend on that choice, so these edges need
        # no gradient.
        x = rows[0].x.detach()[..., :width]
        self.ends = x[:, -1:]
        self.starts = torch.cat([x[:1, :1], self.ends[:-1]])

    @property
    def requires_grad(self) -> bool:
        return any(tensor.requires_grad for tensor in (*self.tensors(), *(rows.x for rows in self.rows)))

    def tensors(self) -> list[Tensor]:
        """Return all that the matrix depends on differentiably: the points, the noise and the components' values."""
        return [self.rows[0].x, self.noise, *(value for component in self.components for value in component.values)]

    def part(self, run: slice, tensors: Sequence[Tensor]) -> Series:
        """Return one run of the series, with `tensors` replaced.

        The points and the noise are those of that run alone.
        """
        part, values = copy.copy(self), iter(tensors[self.TENSORS_BY_BLOCK :])
        part.components = [replace(each, values=tuple(next(values) for _ in each.values)) for each in self.components]
        rows = self.rows[0][run]
        part.rows, part.noise = [Rows(tensors[0], rows.mask, rows.labels)] * len(self.components), tensors[1]
        part.starts, part.ends = self.starts[run], self.ends[run]
        return part

    def rows_at(self, index: Index) -> list[Rows]:
        """Return each component's rows in these blocks. Components that share their rows still do."""
        taken = {rows: rows[index] for rows in dict.fromkeys(self.rows)}
        return [taken[rows] for rows in self.rows]

    def blocks(self, index: Index, with_kernel: bool = True, with_noise: bool = True) -> Blocks:
        """Return these blocks. The flags say whether the kernel and the noise go into the diagonal blocks."""
        rows, everything = self.rows_at(index), range(len(self.components))
        noise = self.noise[index]
        diagonal = (
            self.between(rows, rows, everything) if with_kernel else noise.new_zeros(len(noise), self.size, self.size)
        )
        diagonal = add_to_diagonal(diagonal, noise) if with_noise else diagonal
        parts = [component.transitions(self.ends[index], self.starts[index])[:, 0] for component in self.components]
        transitions = Transitions(parts, [component.rank for component in self.components])
        return Blocks(diagonal, *self.loadings(index, rows, everything), transitions)

    def between(self, left: Sequence[Rows], right: Sequence[Rows], subset: Sequence[int]) -> Tensor:
        """Return the covariance of the ``subset`` components between two sets of rows, group by group."""

        def of_component(number: int) -> Tensor:
            def evaluate(here: Tensor, there: Tensor) -> Tensor:
                component = self.components[number]
                first = left[number].features(number, component, here) * component.scale
                second = right[number].features(number, component, there).mT
                return component.times_process(first @ second if component.rank > 1 else first * second, here, there)

            return as_observed_pairs(evaluate, left[number].x, right[number].x, self.width)

        first, *others = map(of_component, subset)
        return sum(others, first)

    def loadings(self, index: Index, rows: Sequence[Rows], subset: Sequence[int]) -> tuple[Tensor, Tensor]:
        """Return the generators U and V of any rows in these blocks, with zeros for components outside the ``subset``.

        U reads the state at the block's start, and V writes to the state at its end.
        """

        def of_component(number: int, part: Callable[[Component, Tensor, Tensor], Tensor], edges: Tensor) -> Tensor:
            component, points = self.components[number], rows[number]
            if number not in subset:
                return points.x.new_zeros(*points.x.shape[:-1], component.states)
            return as_observed(
                lambda x: rowwise_kronecker([part(component, x, edges), points.features(number, component, x)]),
                points.x,
                self.width,
            )

        reads, writes = (
            concatenate_columns(*(of_component(number, part, edges[index]) for number in range(len(self.components))))
            for part, edges in ((Component.reads, self.starts), (Component.writes, self.ends))
        )
        return reads, writes
