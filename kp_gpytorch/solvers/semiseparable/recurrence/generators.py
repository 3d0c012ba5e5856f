"""The inputs of the loops, as differentiable tensors: each family's features, reads, writes and transitions.

Each is an *operand* of shape (members, copies, rows, width). An axis of size 1 among the first and the third serves all
the members of the batch, or all the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.backends.vectors import LANES
from kp_gpytorch.broadcasting import rowwise_kronecker
from kp_gpytorch.covariance.components import Component
from kp_gpytorch.covariance.slopes import as_observed
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.semiseparable.groups import lengths_of
from kp_gpytorch.solvers.semiseparable.recurrence.families import Family, families_of
from kp_gpytorch.structure.lookup import take_rows

#: The formulas of transitions get a series as a batch of this many segments, two vectors' worth, so that their
#: gradients use the SIMD lanes and the threads too.
_SEGMENTS = 16
#: A shorter series than this stays whole. It would be padded too much, and only a batch of them can fill the lanes.
_MIN_SEGMENTED_POINTS = 512


def with_members(matrix: Tensor) -> Tensor:
    """Return a matrix with at most one batch axis as (members or 1, rows, width)."""
    return matrix if matrix.dim() == 3 else matrix.unsqueeze(0)


def as_operand(matrix: Tensor) -> Tensor:
    """Return a matrix with at most one batch axis as an operand of one copy."""
    return matrix.unsqueeze(1) if matrix.dim() == 3 else matrix[None, None]


def _transition_ends(points: Tensor, segments: int) -> tuple[Tensor, Tensor]:
    """Return the later and the earlier end of each step to a point, followed by those of each block of `LANES` points.

    For points (members, n, d), both are (members, 1, segments, length, d), padded with copies of the last point.
    """
    size, first, last = points.shape[1], points[:, :1], points[:, -1:]
    blocks = -(-size // LANES)
    # An odd length keeps the segments out of each other's cache sets.
    length = -(-(size + blocks) // segments) | 1
    block_ends = points[:, LANES - 1 :: LANES]
    block_ends = torch.cat([first, block_ends, last.expand(-1, segments * length - size - block_ends.shape[1], -1)], 1)
    later, earlier = (
        torch.cat([points, block_ends[:, 1:]], 1),
        torch.cat([first, points[:, :-1], block_ends[:, :-1]], 1),
    )
    return later.view(len(points), 1, segments, length, -1), earlier.view(len(points), 1, segments, length, -1)


def _of_copies(part: Callable[[Tensor, Tensor], Tensor], x: Tensor, edges: Tensor) -> Tensor:
    """Return the reads or the writes of a family's `copies` as an operand, for points (members or 1, 1, m, d)."""
    return part(x.unsqueeze(2), edges.unsqueeze(2)).squeeze(2)


class Generators:
    """The semiseparable generators of a problem with at most one batch axis, point by point in order of ``time``.

    `Series` evaluates a few large blocks on demand, with a state at the end of each. These tensors cover all the points
    at once, with a state at each, and keep the features apart from the process, so that they are small.

    A row that observes a slope is not a product of a process and features. So if ``is_per_feature``, or if the data
    hold slopes, the features are multiplied into the reads and the writes, and each feature becomes a channel of its
    own.
    """

    def __init__(self, problem: Problem, time: int, is_per_feature: bool = False) -> None:
        layout, self.time, self.members = problem.layout, time, problem.members
        self.width, self.ordering = problem.covariance.width, layout.ordering(time)
        self.is_per_feature = is_per_feature or problem.x.shape[-1] > self.width
        self.families, self.pivot_rounding = families_of(problem, time), problem.guard.pivot_rounding
        self.states = sum(len(family.terms) * family.first.states for family in self.families)

        #: The sorted noise of every row, (members or 1, n or 1, 1).
        self.noise = with_members(self.ordering.sort(problem.noise))
        #: The rows of each member that the loops visit, and the most of those. The rest are padding.
        self.lengths = lengths_of(problem, self.noise) if problem.batch else np.array([problem.size])
        self.size = int(self.lengths.max())

        segments = _SEGMENTS if self.size >= _MIN_SEGMENTED_POINTS and self.members < _SEGMENTS else 1

        def arrange(x: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor]]:
            rows = with_members(self.ordering.sort(x).double())
            return rows, _transition_ends(rows[:, : self.size, : self.width], segments)

        key = "neighbours in time", time, self.width, self.size, segments
        self.rows, ends = (
            arrange(problem.x) if problem.x.requires_grad else layout.once(key, partial(arrange, layout.x))
        )
        self._points = self.rows[:, : self.size, : self.width]
        #: Each family's features, reads and writes.
        self.loadings = [operand for family in self.families for operand in self._training_loadings(family)]
        #: Each family's transitions. The first `size` rows lead to the points, and the next ones cross whole blocks.
        self.transitions = [family.copies.transitions(*ends).flatten(2, 3).flatten(3) for family in self.families]

    @property
    def operands(self) -> list[Tensor]:
        """All the operands, in the order of the loops' columns."""
        return [*self.loadings, *self.transitions, as_operand(self.without_padding(self.noise))]

    def without_padding(self, rows: Tensor) -> Tensor:
        """Return sorted rows (members or 1, n or 1, k) without those that no member visits."""
        return rows[:, : self.size] if rows.shape[1] > self.size else rows

    def _training_loadings(self, family: Family) -> list[Tensor]:
        first, points = family.first, self._points
        labels = self.ordering.sort(first.sites.labels.unsqueeze(-1))[:, 0] if first.sites else None
        if self.is_per_feature or not all(process.is_correlation for process in first.split.processes):
            return self._loadings(family, self.without_padding(self.rows), points, points, labels)
        # A stationary process is read and written alike at every point, and its value is its first state.
        reads = torch.eye(1, first.split.order, dtype=points.dtype, device=points.device)
        writes = family.copies.source(points[:1, None, None, :1].detach()).flatten(-3, -2)
        writes = writes if writes.dim() == 4 else writes.unsqueeze(0)
        return [_features(first, points, labels), reads.expand(1, len(family.terms), 1, -1), writes]

    def _loadings(
        self, family: Family, x: Tensor, earlier: Tensor, later: Tensor, labels: Tensor | None = None
    ) -> list[Tensor]:
        """Return the features of rows ``x``, their reads of the state at ``earlier``, and their writes at ``later``."""
        parts = (family.copies.reads, earlier.unsqueeze(1)), (family.copies.writes, later.unsqueeze(1))

        def loading(part: Callable[[Tensor, Tensor], Tensor], edges: Tensor, at: Tensor) -> Tensor:
            own = _of_copies(part, at, edges).expand(-1, len(family.terms), -1, -1)
            return rowwise_kronecker([_features(family.first, at[:, 0], labels), own]) if self.is_per_feature else own

        features = x.new_ones(1, 1, 1, 1) if self.is_per_feature else _features(family.first, x, labels)
        return [features, *(as_observed(partial(loading, *part), x.unsqueeze(1), self.width) for part in parts)]

    def loadings_at(self, x: Tensor, below: Tensor, subset: Sequence[int]) -> list[Tensor]:
        """Return the `loadings` at new rows (members or 1, m, d), with zeros for the terms outside the ``subset``.

        ``below`` (members, m) counts the training points before each row.
        """
        earlier, later = (take_rows(self._points, at.clamp(0, self.size - 1)) for at in (below - 1, below))
        operands = []
        for number, family in enumerate(self.families):
            is_kept = [term in subset for term in family.terms]
            if not any(is_kept):
                own = self.loadings[3 * number : 3 * number + 3]
                operands += [x.new_zeros(1, each.shape[1], 1, each.shape[3]) for each in own]
                continue
            features, *parts = self._loadings(family, x, earlier, later)
            operands += [
                features,
                *(each if all(is_kept) else each * x.new_tensor(is_kept)[:, None, None] for each in parts),
            ]
        return operands


def _features(component: Component, x: Tensor, labels: Tensor | None) -> Tensor:
    features = component.features(x, labels)
    return x.new_ones(1, 1, 1, 1) if features is None else as_operand(features)
