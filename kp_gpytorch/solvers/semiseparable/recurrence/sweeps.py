"""Whole sweeps along a series, in pieces between which Ctrl-C and a progress bar get their turn.

The members of a batch are shared among the threads. On a long lone series, two threads start from the two ends, as in a
two-filter smoother. Each half ends with a matrix [[G, m], [mᵀ, q]] over the states and the targets. With a prime for
the other half's, each half's backward sweep starts from what the other says of the state between them:

    N = (I - G′G)⁻¹G′        r = (I - G′G)⁻¹e        e = m′ - G′m        N′ = G + GNG        r′ = m - Gr

The whole series adds log det(I - G′G) to its halves' log-determinants, and eᵀGr - mᵀ(m′ + e) to their quadratic forms.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.backends.threads import run_tasks, single_threaded_if_small
from kp_gpytorch.backends.vectors import LANES, address_of, aligned_zeros
from kp_gpytorch.progress import with_progress
from kp_gpytorch.solvers.precision import PIVOT_LIMIT
from kp_gpytorch.solvers.semiseparable.cholesky import UnstablePivotError
from kp_gpytorch.solvers.semiseparable.recurrence import loops
from kp_gpytorch.solvers.semiseparable.recurrence.generators import Generators
from kp_gpytorch.solvers.semiseparable.recurrence.plan import Plan
from kp_gpytorch.solvers.semiseparable.recurrence.tables import Gradients, Operands, Table, Workspace, addresses_of
from kp_gpytorch.solvers.semiseparable.series import block_size

#: The work in one call of a loop, in points times entries of G. It takes some hundredths of a second, so Ctrl-C is
#: prompt and the calls cost little.
PIECE_WORK = 2**27
#: A rough figure for the work on a point apart from G, in the same unit.
_POINT_WORK = 1000
#: A sweep is unstable if a pivot's relative rounding error is above this. It is a tenth of the error at which
#: the `Guard` warns, so that every case that may need a warning reaches the torch path.
_MAX_PIVOT_ERROR = PIVOT_LIMIT / 10
#: The adjoint's gradients in the kernel err as the square of a variance over its pivot, and the torch path's do not. On
#: random models they were within `PIVOT_LIMIT` of their scale up to this ratio, and 4e-3 off at nine times it.
_MAX_DIFFERENTIATED_RATIO = 1e7
#: Several tasks for each thread even out members of different lengths. Each task costs a workspace.
_TASKS_PER_THREAD = 4


def work_per_point(states: int) -> int:
    """Return the work on one point, in the unit of `PIECE_WORK`."""
    return states**2 + _POINT_WORK


def points_in_piece(plan: Plan) -> int:
    return max(1, PIECE_WORK // work_per_point(plan.size))


def _spans(plan: Plan) -> Any:
    """Return the number of spans of each sweep."""
    return -(-plan.blocks // plan.blocks_in_span)


def table_of(plan: Plan, reverse: bool) -> Table:
    """Return the sweeps' plans, set to prefetch for a loop that takes the spans in their order, or in ``reverse``."""
    distance = LANES * plan.blocks_in_span * (-plan.direction if reverse else plan.direction)
    return Table.of_fields(plan._replace(prefetch_distance=distance), np.size(plan.sweep))


def even_ranges(count: int) -> list[tuple[int, int]]:
    """Cut ``count`` items into the ranges that threads take one at a time. Up to four items stay apart."""
    tasks = min(count, _TASKS_PER_THREAD * torch.get_num_threads())
    return list(pairwise(count * edge // tasks for edge in range(tasks + 1))) if count else []


def _sweep(loop: Callable[..., None], plan: Plan, description: str, *extras: int, reverse: bool = False) -> None:
    """Run ``loop(plans, scratch, first, last, start, stop, *extras)`` over all the spans of all the sweeps."""
    table, step = table_of(plan, reverse), max(1, points_in_piece(plan) // (LANES * plan.blocks_in_span))
    ranges = even_ranges(table.length)
    spaces = [Workspace(plan) for _ in ranges]

    def task(start: int, number: int) -> None:
        loop(table.address, spaces[number].address, *ranges[number], start, start + step, *extras)

    starts = range(0, _spans(plan).max(), step)
    for start in with_progress(starts[::-1] if reverse else starts, description):
        run_tasks(partial(task, start), len(ranges))


class _Join(NamedTuple):
    """What the other half of a series says of the last state of one half."""

    information: Tensor  #: N, (states, states)
    vectors: Tensor  #: r, (states, targets)
    #: What the whole series adds to the sum of its halves: in log det K, and in each quadratic form.
    logdet: Tensor
    quadratic: Tensor


def _joins(own: Tensor, other: Tensor, states: int) -> list[_Join]:
    """Apply this module's formulas to the last matrices of the two halves, and return the join of each.

    The halves' gradients are large and cancel. They keep their digits only if both come from the same solve.
    """
    # The states' scales may lie far apart, which would mislead the pivoting.
    scales = own.diagonal()[:states, None].clamp(min=1e-200).sqrt()
    explained, means = own[:states, :states] / scales / scales.T, own[:states, states:] / scales
    information, vectors = other[:states, :states] * scales * scales.T, other[:states, states:] * scales
    innovation = vectors - information @ means
    coupling = torch.eye(states, dtype=own.dtype, device=own.device) - information @ explained
    solutions = torch.linalg.solve_ex(coupling, torch.cat([information, innovation], 1)).result
    information, solved = solutions.tensor_split([states], 1)
    quadratic = (innovation * (explained @ solved) - means * (vectors + innovation)).sum(0)
    information, (sign, logdet) = information.lerp(information.T, 0.5), coupling.slogdet()
    first = _Join(information / scales / scales.T, solved / scales, logdet + sign.log(), quadratic)
    mirrored = (explained + explained @ information @ explained) * scales * scales.T
    vectors = (means - explained @ solved) * scales
    return [first, first._replace(information=mirrored.lerp(mirrored.T, 0.5), vectors=vectors)]


class Elimination:
    """The forward sweeps of the factorisation, and their adjoints.

    The sorted ``targets`` Y are (members or 1, n or 1, k). No result is recorded by autograd. Raises
    `UnstablePivotError` if the results of any member cannot be trusted, or its gradients if the kernel
    ``is_differentiated``.
    """

    def __init__(
        self, generators: Generators, targets: Tensor, from_both_ends: bool, is_differentiated: bool = False
    ) -> None:
        # A span is as long as a block of the torch path, so that the same checkpoints serve both paths.
        self.operands = operands = Operands(generators, targets, block_size(generators.states))
        plan = operands.from_both_ends() if from_both_ends else operands.plan
        spans, states, used = _spans(plan), plan.states, plan.states + plan.targets
        #: For each sweep, G on entry to each span and after the last.
        self.explained = aligned_zeros(len(spans), spans.max() + 1, plan.size, plan.size)
        self._plan = plan._replace(explained_at=addresses_of(self.explained))
        shape = operands.members, -(-operands.points // LANES) * LANES
        pivots, variances = np.ones(shape), np.zeros(shape)
        plan = self._plan._replace(pivots=addresses_of(pivots), variances=addresses_of(variances))
        _sweep(loops.sweep_forwards, plan, "Solving")

        ends = self.explained[np.arange(len(spans)), spans, :used, :used]
        with np.errstate(all="ignore"):
            ratios = np.divide(variances, pivots, out=variances).max(1)
        most = min(
            _MAX_PIVOT_ERROR / generators.pivot_rounding, _MAX_DIFFERENTIATED_RATIO if is_differentiated else np.inf
        )
        #: The diagonal of YᵀK⁻¹Y, (members, k), and log det K, (members,).
        self.quadratic = torch.from_numpy(ends.diagonal(0, 1, 2)[:, states:].copy())
        self.logdet = torch.from_numpy(pivots).log_().sum(1)
        self._joins: list[_Join] = []
        if from_both_ends:
            left, right = torch.from_numpy(ends)
            with single_threaded_if_small(used):
                self._joins = _joins(left, right, states)
            self.quadratic = self.quadratic.sum(0, keepdim=True) + self._joins[0].quadratic
            self.logdet += self._joins[0].logdet
        # A pivot that is not positive leaves the results NaN or infinite.
        is_stable = np.isfinite((self.logdet + self.quadratic.sum(1)).numpy()) & (ratios <= most)
        if not is_stable.all():
            raise UnstablePivotError(torch.from_numpy(is_stable))

    @torch.no_grad()
    def _sweep_back(self, plan: Plan, grad_forms: Tensor, grad_logdet: Tensor | float, description: str) -> None:
        """Run the adjoint sweeps of ⟨grad_forms, YᵀK⁻¹Y⟩ + grad_logdet·log det K. The plan says what they store."""
        states, used, sweeps = plan.states, plan.states + plan.targets, len(self.explained)
        last, weights = aligned_zeros(sweeps, plan.size, plan.size), np.empty(sweeps)
        last[:, states:used, states:used] = -grad_forms.numpy(force=True)
        weights[:] = grad_logdet.numpy(force=True) if isinstance(grad_logdet, Tensor) else grad_logdet
        with single_threaded_if_small(used):
            for own, join in zip(last, self._joins):
                information, weighted = torch.from_numpy(own), join.vectors @ grad_forms[0]
                information[:states, :states] = weights[0] * join.information - weighted @ join.vectors.T
                information[:states, states:used], information[states:used, :states] = weighted, weighted.T
        plan = plan._replace(information=addresses_of(last), grad_logdet=addresses_of(weights))
        _sweep(loops.sweep_backwards, plan, description, reverse=True)

    def gradients(
        self, grad_forms: Tensor, grad_logdet: Tensor | float, needed: Sequence[bool], like: Sequence[Tensor] = ()
    ) -> list[Tensor | None]:
        """Return the gradients of ⟨grad_forms, YᵀK⁻¹Y⟩ + grad_logdet·log det K in the generators' operands and Y.

        ``grad_forms`` is symmetric, (members or 1, k, k). The gradients have the shapes of those operands, or of the
        ones in ``like``.
        """
        gradients = Gradients(like or self.operands.tensors, needed, self.operands.members, len(self.explained))
        table, (*of_kernel, _, _) = self.operands.columns_like(gradients.arrays), needed
        plan = self._plan._replace(gradients=table.address, differentiates_kernel=any(of_kernel))
        self._sweep_back(plan, grad_forms, grad_logdet, "Differentiating" if any(of_kernel) else "Solving")
        return gradients.results()

    def information(self, grad_forms: Tensor) -> np.ndarray:
        """Return, for each sweep, N just after each span, for the objective log det K + ⟨grad_forms, YᵀK⁻¹Y⟩."""
        kept = aligned_zeros(*self.explained[:, 1:].shape)
        self._sweep_back(self._plan._replace(information_at=addresses_of(kept)), grad_forms, 1.0, "Solving")
        return kept


def multiply(generators: Generators, columns: Tensor) -> Tensor:
    """Return a lone series' K times at most `LANES` sorted columns. Each of two threads takes one triangle of K."""
    operands = Operands(generators, columns[None, :, :0], block_size(generators.states))
    given, *products = torch.from_numpy(aligned_zeros(3, -(-generators.size // LANES) * LANES, LANES))
    used = slice(generators.size), slice(columns.shape[1])
    given[used] = columns
    _sweep(loops.multiply, operands.from_both_ends(to_the_middle=False), "Multiplying", address_of(given))
    return products[0][used] + products[1][used]
