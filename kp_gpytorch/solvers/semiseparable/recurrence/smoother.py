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
from kp_gpytorch.backends.vectors import LANES, address_of
from kp_gpytorch.progress import with_progress
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.semiseparable.recurrence import loops
from kp_gpytorch.solvers.semiseparable.recurrence.generators import Generators
from kp_gpytorch.solvers.semiseparable.recurrence.plan import BEFORE_MEANS, Plan, Queries
from kp_gpytorch.solvers.semiseparable.recurrence.sweeps import Elimination, points_in_piece, table_of
from kp_gpytorch.solvers.semiseparable.recurrence.tables import Gradients, Operands, Table, Workspace, columns_of
from kp_gpytorch.structure.layout import reusable_tensors
from kp_gpytorch.structure.ordering import Permutation
from kp_gpytorch.transforms import keeps_settings

#: The backward sweep differentiates log det K plus each quadratic form, scaled to this size. N then gains -weight·rrᵀ,
#: which is far below rounding, while the targets' rows of N hold weight·r. So one sweep gives both N and r.
_FORM_WEIGHT = 1e-30
#: Fewer new points than this are too little work to repay starting threads, each with a workspace of its own.
_MIN_THREADED_POINTS = 64


def _split_among_threads(plans: Sequence[Plan], below: Tensor) -> list[tuple[Plan, int, int]]:
    """Return (plan, start, stop) for even ranges of the new points, cut again where the series' halves meet."""
    count = len(below)
    middle = count if len(plans) == 1 else int(np.searchsorted(below.numpy(), LANES * plans[0].blocks))
    parts = 1 if count < _MIN_THREADED_POINTS else 2 * torch.get_num_threads()
    edges = sorted({middle, *(count * edge // parts for edge in range(parts + 1))})
    return [(plans[start >= middle], start, stop) for start, stop in pairwise(edges)]


class Smoother:
    """The forward and the backward sweep over a series and its sorted ``targets``, (n, k).

    A new point then costs a search and the recomputation of one span. Results have gradients in the new points alone.
    """

    def __init__(self, problem: Problem, generators: Generators, targets: Tensor, from_both_ends: bool) -> None:
        self._problem, self._generators, self._targets, self.from_both_ends = (
            problem,
            generators,
            targets,
            from_both_ends,
        )
        elimination = Elimination(generators, targets, from_both_ends)
        self.is_stable, self._operands = elimination.is_stable, elimination.operands
        #: For each sweep, G on entry to each span.
        self.explained = elimination.explained
        self._weights = _FORM_WEIGHT / (elimination.quadratic + 1e-200)
        #: For each sweep, N just after each span.
        self.information = elimination.information(self._weights.diag())

    @cached_property
    def _for_slopes(self) -> tuple[Generators, Operands]:
        """The same series in the form that new rows need if they observe slopes."""
        with reusable_tensors():
            generators = Generators(self._problem, self._generators.time, is_per_feature=True)
        return generators, Operands(generators, self._targets, LANES * self._operands.plan.blocks_in_span)

    def at(self, x: Tensor, subset: Sequence[int]) -> Tensor:
        """Return (m, 2 + k) for rows (m, d): the explained variance, the size of its terms, and each target's mean."""
        times = x.detach()[:, self._generators.time].contiguous()
        # numpy's sort is several times quicker than torch's.
        order = Permutation(None if (times[1:] >= times[:-1]).all() else torch.from_numpy(times.numpy().argsort()))
        x = order.sort(x)
        times = self._generators.ordering.knots[:, 0].contiguous()
        below = torch.searchsorted(times, x.detach()[:, self._generators.time].contiguous())
        return order.unsort(self.at_sorted(x, below, subset))

    def at_sorted(self, x: Tensor, below: Tensor, subset: Sequence[int]) -> Tensor:
        """Return the same as `at` for sorted rows. ``below`` (m,) counts the training points before each."""
        needs_slopes = x.shape[1] > self._generators.width and not self._generators.is_per_feature
        generators, operands = self._for_slopes if needs_slopes else (self._generators, self._operands)
        count = max(1, -(-len(x) // points_in_piece(operands.plan)))
        pieces = list(zip(x.tensor_split(count), below.tensor_split(count)))
        results = [
            _AtPoints.apply(self, operands, places, *generators.loadings_at(rows, places, subset))
            for rows, places in with_progress(pieces, "Predicting")
        ]
        return torch.cat(results) / torch.nn.functional.pad(self._weights, (BEFORE_MEANS, 0), value=1.0)

    def run(
        self, operands: Operands, below: Tensor, loadings: Sequence[Tensor], seeds: Tensor | None = None
    ) -> tuple[Tensor, list[Tensor | None]]:
        """Return the loop's results and, given ``seeds`` for those, the gradients in the loadings that need one."""
        plans = [
            plan._replace(explained_at=address_of(explained), information_at=address_of(information))
            for plan, explained, information in zip(
                operands.halves() if self.from_both_ends else [operands.plan], self.explained, self.information
            )
        ]
        count, columns = len(below), columns_of(loadings, len(below))
        results, work = np.empty((count, BEFORE_MEANS + plans[0].targets)), _split_among_threads(plans, below)
        tasks = len(work)
        gradients = Gradients(loadings, [seeds is not None and each.requires_grad for each in loadings], tasks)
        seed_values = None if seeds is None else np.ascontiguousarray(seeds.numpy(force=True))

        def task(number: int) -> None:
            queries = Queries(columns.address, columns.length, address_of(below), address_of(results))
            if seed_values is not None:
                grad_columns = columns_of(gradients.of_writer(number), count)
                queries = queries._replace(seeds=address_of(seed_values), gradients=grad_columns.address)
            plan, start, stop = work[number]
            table, space, query_table = table_of(plan, reverse=True), Workspace(plan), Table(queries)
            loops.predict(table.address, space.address, query_table.address, start, stop)

        if count < _MIN_THREADED_POINTS:
            for number in range(tasks):
                task(number)
        else:
            run_tasks(task, tasks)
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
