"""Means and variances at new points, from G and N at the edges of the spans."""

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
from kp_gpytorch.solvers.recurrence import loops
from kp_gpytorch.solvers.recurrence.plan import Queries
from kp_gpytorch.solvers.recurrence.series import Series
from kp_gpytorch.solvers.recurrence.sweeps import Elimination, points_in_piece
from kp_gpytorch.solvers.recurrence.tables import Gradients, Operands, Table, Workspace, columns_of
from kp_gpytorch.structure.layout import reusable_tensors
from kp_gpytorch.structure.ordering import Permutation
from kp_gpytorch.transforms import uncompiled

#: The weight of each quadratic form beside the log-determinant. It leaves N as it is, and r still appears beside it.
_FAINT = 1e-30
#: Below this many new points, one thread takes them all.
_THREADED_POINTS = 64


class Smoother:
    """Both sweeps over a constant series and its sorted ``targets``, (n, k). A new point then costs O(log n)."""

    def __init__(self, problem: Problem, series: Series, targets: Tensor) -> None:
        self._problem, self._series, self._targets = problem, series, targets
        elimination = Elimination(series, targets, from_both_ends=False)
        self.is_sound, self._operands, (self.explained,) = (
            elimination.is_sound,
            elimination.operands,
            elimination.explained,
        )
        self._weights = _FAINT / (elimination.quadratic + 1e-200)
        self.information = elimination.information(self._weights.diag())

    @cached_property
    def _for_slopes(self) -> tuple[Series, Operands]:
        with reusable_tensors():
            series = Series(self._problem, is_expanded=True)
        return series, Operands(series, self._targets, LANES * self._operands.plan.blocks_in_span)

    def at(self, x: Tensor, subset: Sequence[int]) -> Tensor:
        """For rows (m, d): the variance that the data explain, and then the mean for each target, (m, 1 + k)."""
        times = x.detach()[:, self._problem.time].contiguous()
        # numpy's sort is several times quicker than torch's.
        order = Permutation(None if (times[1:] >= times[:-1]).all() else torch.from_numpy(times.numpy().argsort()))
        x = order.sort(x)
        below = torch.searchsorted(self._series.ordering.knots[:, 0], x.detach()[:, self._problem.time].contiguous())
        return order.unsort(self.in_order(x, below, subset))

    def in_order(self, x: Tensor, below: Tensor, subset: Sequence[int]) -> Tensor:
        """The same for sorted rows, each of which has that many of the series' points before it."""
        needs_slopes = x.shape[1] > self._series.width and not self._series.is_expanded
        series, operands = self._for_slopes if needs_slopes else (self._series, self._operands)
        count = max(1, -(-len(x) // points_in_piece(operands.plan)))
        pieces = list(zip(x.tensor_split(count), below.tensor_split(count)))
        results = [
            _AtPoints.apply(self, operands, places, *series.loadings_at(rows, places, subset))
            for rows, places in with_progress(pieces, "Predicting")
        ]
        return torch.cat(results) / torch.nn.functional.pad(self._weights, (1, 0), value=1.0)

    def run(
        self, operands: Operands, below: Tensor, loadings: Sequence[Tensor], seeds: Tensor | None = None
    ) -> tuple[Tensor, list[Tensor | None]]:
        """The loop's results, and given ``seeds`` for them, the gradients in the loadings that require one."""
        plan = operands.plan._replace(
            explained_at=address_of(self.explained), information_at=address_of(self.information)
        )
        count, columns, table = len(below), columns_of(loadings, len(below)), Table(plan)
        results = np.empty((count, 1 + plan.targets))
        tasks = 1 if count < _THREADED_POINTS else 2 * torch.get_num_threads()
        ranges = list(pairwise(count * edge // tasks for edge in range(tasks + 1)))
        gradients = Gradients(loadings, [seeds is not None and each.requires_grad for each in loadings], tasks)
        seed_values = None if seeds is None else np.ascontiguousarray(seeds.numpy(force=True))

        def task(number: int) -> None:
            queries = Queries(columns.address, columns.length, address_of(below), address_of(results))
            if seed_values is not None:
                by_columns = columns_of(gradients.of_writer(number), count)
                queries = queries._replace(seeds=address_of(seed_values), gradients=by_columns.address)
            space, own = Workspace(plan), Table(queries)
            loops.predict(table.address, space.address, own.address, *ranges[number])

        run_tasks(task, tasks)
        return torch.from_numpy(results), gradients.results()


class _AtPoints(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, smoother: Smoother, operands: Operands, below: Tensor, *loadings: Tensor) -> Tensor:
        ctx.smoother, ctx.operands, ctx.below = smoother, operands, below
        ctx.save_for_backward(*loadings)
        ctx.set_materialize_grads(False)
        return smoother.run(operands, below, loadings)[0]

    @staticmethod
    @uncompiled
    def backward(ctx: Any, seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        if seeds is None:
            return (None,) * len(ctx.needs_input_grad)
        loadings = ctx.saved_tensors
        gradients = ctx.smoother.run(ctx.operands, ctx.below, loadings, seeds)[1]
        return None, None, None, *refuse_second_derivative(gradients, [*loadings, seeds])
