"""Posterior means and variances at new points, from the checkpoints of G and N at the edges of the spans."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.backends.gradients import refuse_second_derivative
from kp_gpytorch.backends.threads import run_tasks
from kp_gpytorch.backends.vectors import LANES
from kp_gpytorch.progress import with_progress
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.semiseparable.recurrence import loops
from kp_gpytorch.solvers.semiseparable.recurrence.generators import Generators, with_members
from kp_gpytorch.solvers.semiseparable.recurrence.plan import BEFORE_MEANS, Plan, Queries
from kp_gpytorch.solvers.semiseparable.recurrence.sweeps import Elimination, even_ranges, points_in_piece, table_of
from kp_gpytorch.solvers.semiseparable.recurrence.tables import (
    Gradients,
    Operands,
    Table,
    Workspace,
    addresses_of,
    as_array,
    by_sweep,
    columns_of,
)
from kp_gpytorch.structure.layout import reusable_tensors
from kp_gpytorch.structure.lookup import count_below
from kp_gpytorch.structure.ordering import Permutation
from kp_gpytorch.transforms import keeps_settings

#: The backward sweep differentiates log det K plus each quadratic form, scaled to this size. N then gains -weight·rrᵀ,
#: which is far below rounding, while the targets' rows of N hold weight·r. So one sweep gives both N and r.
_FORM_WEIGHT = 1e-30
#: Fewer new points than this are too little work to repay starting threads, each with a workspace of its own.
_MIN_THREADED_POINTS = 64


def _ranges(plan: Plan, below: np.ndarray) -> Any:
    """Return the sweep, the start and the stop of each range of new points, as fields of `Queries`.

    Each member of a batch is one range. A lone series has one for each task, cut again where its halves meet.
    """
    members, count = below.shape
    if members > 1:
        return plan.sweep, 0, count
    middle = count if np.size(plan.sweep) == 1 else int(np.searchsorted(below[0], LANES * np.ravel(plan.blocks)[0]))
    stops = [count] if count < _MIN_THREADED_POINTS else [stop for _, stop in even_ranges(count)]
    return np.array([(start >= middle, start, stop) for start, stop in pairwise(sorted({0, middle, *stops}))]).T


class Smoother:
    """The forward and the backward sweep over each member and its sorted ``targets``, (members or 1, n, k).

    A new point then costs a search and the recomputation of one span. Results have gradients in the new points alone.
    Raises `UnstablePivotError` as `Elimination` does.
    """

    def __init__(self, problem: Problem, generators: Generators, targets: Tensor, from_both_ends: bool) -> None:
        self._problem, self._generators, self._targets = problem, generators, targets
        self.from_both_ends = from_both_ends
        elimination = Elimination(generators, targets, from_both_ends)
        self._operands = elimination.operands
        #: For each sweep, G on entry to each span.
        self.explained = elimination.explained
        self._weights = _FORM_WEIGHT / (elimination.quadratic + 1e-200)
        #: For each sweep, N just after each span.
        self.information = elimination.information(self._weights.diag_embed())

    @cached_property
    def _for_slopes(self) -> tuple[Generators, Operands]:
        """The same series in the form that new rows need if they observe slopes."""
        with reusable_tensors():
            generators = Generators(self._problem, self._generators.time, is_per_feature=True)
        return generators, Operands(generators, self._targets, LANES * self._operands.plan.blocks_in_span)

    def at(self, x: Tensor, subset: Sequence[int]) -> Tensor:
        """Return the explained variance, the size of its terms and each target's mean, (members, m, 2 + k).

        The rows are (members or 1, m, d).
        """
        times = x.detach()[..., self._generators.time].contiguous()
        is_sorted = (times[:, 1:] >= times[:, :-1]).all()
        # numpy's sort is several times quicker than torch's.
        order = Permutation(None if is_sorted else torch.from_numpy(times.numpy().argsort()))
        x = order.sort(x)
        knots = with_members(self._generators.ordering.knots)[..., 0].contiguous()
        below = count_below(knots, x[..., self._generators.time])
        return order.unsort(self.at_sorted(x, below, subset))

    def at_sorted(self, x: Tensor, below: Tensor, subset: Sequence[int]) -> Tensor:
        """Return the same as `at` for sorted rows. ``below`` (members or 1, m) counts the training rows before each."""
        below = torch.minimum(below, torch.from_numpy(self._generators.lengths).unsqueeze(1))
        needs_slopes = x.shape[-1] > self._generators.width and not self._generators.is_per_feature
        generators, operands = self._for_slopes if needs_slopes else (self._generators, self._operands)
        count = max(1, -(-below.numel() // points_in_piece(operands.plan)))
        pieces = list(zip(x.tensor_split(count, 1), below.tensor_split(count, 1)))
        results = [
            _AtPoints.apply(self, operands, places, *generators.loadings_at(rows, places, subset))
            for rows, places in with_progress(pieces, "Predicting")
        ]
        return torch.cat(results, 1) / torch.nn.functional.pad(self._weights, (BEFORE_MEANS, 0), value=1.0).unsqueeze(1)

    def run(
        self, operands: Operands, below: Tensor, loadings: Sequence[Tensor], seeds: Tensor | None = None
    ) -> tuple[Tensor, list[Tensor | None]]:
        """Return the loop's results and, given ``seeds`` for those, the gradients in the loadings that need one."""
        plan = operands.from_both_ends() if self.from_both_ends else operands.plan
        plan = plan._replace(explained_at=addresses_of(self.explained), information_at=addresses_of(self.information))
        (members, count), places = below.shape, np.ascontiguousarray(below.numpy())
        results = np.empty((members, count, BEFORE_MEANS + plan.targets))
        if not count:
            return torch.from_numpy(results), [None] * len(loadings)
        sweeps, starts, stops = _ranges(plan, places)
        numbers, columns = by_sweep(np.arange(len(sweeps))), columns_of(list(map(as_array, loadings)), members, count)
        fields = numbers, sweeps, starts, stops, columns.address, columns.length
        queries = Queries(*fields, below=addresses_of(places), results=addresses_of(results))
        needed = [seeds is not None and each.requires_grad for each in loadings]
        gradients = Gradients(loadings, needed, members, len(numbers))
        if seeds is not None:
            seed_values, grad_columns = (
                np.ascontiguousarray(as_array(seeds)),
                columns_of(gradients.arrays, members, count),
            )
            queries = queries._replace(seeds=addresses_of(seed_values), gradients=grad_columns.address)
        plans, table = table_of(plan, reverse=True), Table.of_fields(queries, len(numbers))
        tasks = even_ranges(members) if members > 1 else list(pairwise(range(len(numbers) + 1)))

        def task(number: int) -> None:
            space = Workspace(plan)
            loops.predict(plans.address, space.address, table.address, *tasks[number])

        if members * count < _MIN_THREADED_POINTS:
            for number in range(len(tasks)):
                task(number)
        else:
            run_tasks(task, len(tasks))
        return torch.from_numpy(results), gradients.results()


@keeps_settings
class _AtPoints(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, smoother: Smoother, operands: Operands, below: Tensor, *loadings: Tensor) -> Tensor:
        ctx.smoother, ctx.operands, ctx.below = smoother, operands, below
        ctx.save_for_backward(*loadings)
        ctx.set_materialize_grads(False)
        return smoother.run(operands, below, loadings)[0]

    @staticmethod
    def backward(ctx: Any, seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        if seeds is None:
            return (None,) * len(ctx.needs_input_grad)
        loadings = ctx.saved_tensors
        gradients = ctx.smoother.run(ctx.operands, ctx.below, loadings, seeds)[1]
        return None, None, None, *refuse_second_derivative(gradients, [*loadings, seeds])
