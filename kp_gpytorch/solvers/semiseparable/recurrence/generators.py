"""The inputs of the loops, as differentiable tensors: each component's features, reads, writes and transitions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from kp_gpytorch.backends.vectors import LANES
from kp_gpytorch.broadcasting import rowwise_kronecker
from kp_gpytorch.covariance.components import Component
from kp_gpytorch.covariance.slopes import as_observed
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.semiseparable.recurrence.harmonics import with_compiled_harmonics
from kp_gpytorch.solvers.semiseparable.series import components_of

#: The formulas of transitions get the series as a batch of this many segments, two vectors' worth, so that their
#: gradients use the SIMD lanes and the threads too.
_SEGMENTS = 16


def _transition_ends(points: Tensor, every: int) -> tuple[Tensor, Tensor]:
    """Return the last point of each group of ``every`` points, and that of the group before.

    Both are (segments, length, d), padded with copies of the last point.
    """
    # An odd length keeps the segments out of each other's cache sets.
    length = -(-len(points) // (every * _SEGMENTS)) | 1
    ends = points[every - 1 :: every]
    ends = torch.cat([points[:1], ends, points[-1:].expand(_SEGMENTS * length - len(ends), -1)])
    return ends[1:].view(_SEGMENTS, length, -1), ends[:-1].view(_SEGMENTS, length, -1)


class Generators:
    """The semiseparable generators of a problem with no batch, point by point in order of ``time``.

    `Series` evaluates a few large blocks on demand, with a state at the end of each. These tensors cover all the points
    at once, with a state at each, and keep the features apart from the process, so that they are small.

    A row that observes a slope is not a product of a process and features. So if ``is_per_feature``, or if the data
    hold slopes, the features are multiplied into the reads and the writes, and each feature becomes a channel of its
    own.
    """

    def __init__(self, problem: Problem, time: int, is_per_feature: bool = False) -> None:
        covariance, layout, self.time = problem.covariance, problem.layout, time
        self.size, self.width, self.ordering = problem.size, covariance.width, layout.ordering(time)
        self.is_per_feature = is_per_feature or problem.x.shape[-1] > self.width
        splits = [with_compiled_harmonics(split) for split in problem.split_along(time)]
        self.components = components_of(covariance, splits, layout, time)
        self.states = sum(component.states for component in self.components)

        def arrange(x: Tensor) -> tuple[Tensor, tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
            rows = self.ordering.sort(x).double()
            return rows, _transition_ends(rows[:, : self.width], 1), _transition_ends(rows[:, : self.width], LANES)

        self.rows, steps, block_steps = (
            arrange(problem.x)
            if problem.x.requires_grad
            else layout.once(("neighbours in time", time, self.width), partial(arrange, layout.x))
        )
        #: Each component's features, reads and writes, and then each one's transitions from point to point. These
        #: matrices have a row for each point, or one for all.
        self.by_point = [tensor for component in self.components for tensor in self._training_loadings(component)]
        self.by_point += [each.transitions(*steps).flatten(0, 1).flatten(1) for each in self.components]
        #: Each component's transitions across whole blocks of `LANES` points.
        self.by_block = [each.transitions(*block_steps).flatten(0, 1).flatten(1) for each in self.components]
        self.noise = self.ordering.sort(problem.noise)

    @property
    def tensors(self) -> list[Tensor]:
        """All the tensors, in the order of the loops' columns."""
        return [*self.by_point, *self.by_block, self.noise]

    def _training_loadings(self, component: Component) -> list[Tensor]:
        labels = self.ordering.sort(component.sites.labels.unsqueeze(-1))[:, 0] if component.sites else None
        points = self.rows[:, : self.width]
        if self.is_per_feature or not all(process.is_correlation for process in component.split.processes):
            return self._loadings(component, self.rows, points, points, labels)
        # A stationary process is read and written alike at every point.
        first = points[:1].detach()
        return [_features(component, points, labels), component.reads(first, first), component.writes(first, first)]

    def _loadings(
        self, component: Component, x: Tensor, earlier: Tensor, later: Tensor, labels: Tensor | None = None
    ) -> list[Tensor]:
        """Return the features of rows ``x``, their reads of the state at ``earlier``, and their writes at ``later``."""
        if not self.is_per_feature:
            return [_features(component, x, labels), component.reads(x, earlier), component.writes(x, later)]

        def times_features(part: Callable[[Tensor, Tensor], Tensor], edges: Tensor) -> Tensor:
            return as_observed(
                lambda at: rowwise_kronecker([_features(component, at, labels), part(at, edges)]), x, self.width
            )

        return [x.new_ones(1, 1), times_features(component.reads, earlier), times_features(component.writes, later)]

    def loadings_at(self, x: Tensor, below: Tensor, subset: Sequence[int]) -> list[Tensor]:
        """Return each component's features, reads and writes at new rows (m, d), or zeros outside the ``subset``.

        ``below`` (m,) counts the training points before each row.
        """
        points = self.rows[:, : self.width]
        earlier, later = (points.index_select(0, at.clamp(0, self.size - 1)) for at in (below - 1, below))
        tensors = []
        for number, component in enumerate(self.components):
            if number in subset:
                tensors += self._loadings(component, x, earlier, later)
            else:
                tensors += [x.new_zeros(1, own.shape[1]) for own in self.by_point[3 * number : 3 * number + 3]]
        return tensors


def _features(component: Component, x: Tensor, labels: Tensor | None) -> Tensor:
    features = component.features(x, labels)
    return x.new_ones(1, 1) if features is None else features
