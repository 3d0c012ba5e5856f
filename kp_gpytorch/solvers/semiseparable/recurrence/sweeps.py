"""Whole sweeps along a series, in pieces between which Ctrl-C and a progress bar get their turn.

On a long series, two threads start from the two ends, as in a two-filter smoother. Each half ends with a matrix [[G,
m], [mᵀ, q]] over the states and the targets. With a prime for the other half's, each half's backward sweep starts from
what the other says of the state between them:

    N = (I - G′G)⁻¹G′        r = (I - G′G)⁻¹e        e = m′ - G′m

The whole series adds log det(I - G′G) to its halves' log-determinants, and eᵀGr - mᵀ(m′ + e) to their quadratic forms.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.backends.threads import run_tasks, single_threaded_if_small
from kp_gpytorch.backends.vectors import LANES, address_of, aligned_zeros
from kp_gpytorch.diagnostics import EPSILON
from kp_gpytorch.progress import with_progress
from kp_gpytorch.solvers.precision import PIVOT_LIMIT
from kp_gpytorch.solvers.semiseparable.recurrence import loops
from kp_gpytorch.solvers.semiseparable.recurrence.generators import Generators
from kp_gpytorch.solvers.semiseparable.recurrence.plan import Plan
from kp_gpytorch.solvers.semiseparable.recurrence.tables import Gradients, Operands, Table, Workspace
from kp_gpytorch.solvers.semiseparable.series import block_size

#: The work in one call of a loop, in points times entries of G. It takes some hundredths of a second, so Ctrl-C is
#: prompt and the calls cost little.
PIECE_WORK = 2**27
#: A rough figure for the work on a point apart from G, in the same unit.
_POINT_WORK = 1000
#: A sweep is unstable if a pivot's relative rounding error is above this. It is a tenth of the error at which
#: the `Guard` warns, so that every case that may need a warning reaches the torch path.
_MAX_PIVOT_ERROR = PIVOT_LIMIT / 10


def work_per_point(states: int) -> int:
    """Return the work on one point, in the unit of `PIECE_WORK`."""
    return states**2 + _POINT_WORK


def points_in_piece(plan: Plan) -> int:
    return max(1, PIECE_WORK // work_per_point(plan.size))


def _spans(plan: Plan) -> int:
    return -(-plan.blocks // plan.blocks_in_span)


def table_of(plan: Plan, reverse: bool) -> Table:
    """Return the plan as a table, set to prefetch for a loop that takes the spans in its order, or in ``reverse``."""
    return Table(
        plan._replace(prefetch_distance=LANES * plan.blocks_in_span * (-plan.direction if reverse else plan.direction))
    )


def _sweep(
    loop: Callable[..., None],
    plans: Sequence[Plan],
    spaces: Sequence[Workspace],
    extras: Sequence[tuple[float, ...]],
    description: str,
    reverse: bool = False,
) -> None:
    """Run ``loop(plan, scratch, start, stop, *extra)`` over all the spans of each plan, with a thread for each."""
    tables = [table_of(plan, reverse) for plan in plans]
    step = max(1, points_in_piece(plans[0]) // (LANES * plans[0].blocks_in_span))

    def task(start: int, number: int) -> None:
        stop = min(start + step, _spans(plans[number]))
        loop(tables[number].address, spaces[number].address, start, stop, *extras[number])

    starts = range(0, max(map(_spans, plans)), step)
    for start in with_progress(starts[::-1] if reverse else starts, description):
        run_tasks(partial(task, start), len(plans))


class _Join(NamedTuple):
    """What the other half of a series says of the last state of one half."""

    information: Tensor  #: N, (states, states)
    vectors: Tensor  #: r, (states, targets)
    #: What the whole series adds to the sum of its halves: in log det K, and in each quadratic form.
    logdet: Tensor
    quadratic: Tensor


def _join(own: Tensor, other: Tensor, states: int) -> _Join:
    """Apply this module's formulas to the last matrix of one half, ``own``, and that of the ``other``."""
    # The states' scales may lie far apart, which would mislead the pivoting.
    scales = own.diagonal()[:states, None].clamp(min=1e-200).sqrt()
    explained, means = own[:states, :states] / scales / scales.T, own[:states, states:] / scales
    information, vectors = other[:states, :states] * scales * scales.T, other[:states, states:] * scales
    innovation = vectors - information @ means
    coupling = torch.eye(states, dtype=own.dtype, device=own.device) - information @ explained
    solutions = torch.linalg.solve_ex(coupling, torch.cat([information, innovation], 1)).result
    information, solved = solutions.tensor_split([states], 1)
    quadratic = (innovation * (explained @ solved) - means * (vectors + innovation)).sum(0)
    information, (sign, logdet) = information / scales / scales.T, coupling.slogdet()
    return _Join(information.lerp(information.T, 0.5), solved / scales, logdet + sign.log(), quadratic)


class Elimination:
    """The forward sweep of the factorisation, with sorted ``targets`` Y of shape (n or 1, k), and its adjoint sweeps.

    Nothing here is recorded by autograd. Check `is_stable` before using any result.
    """

    @torch.no_grad()
    def __init__(self, generators: Generators, targets: Tensor, from_both_ends: bool) -> None:
        # A span is as long as a block of the torch path, so that the same checkpoints serve both paths.
        self.operands = operands = Operands(generators, targets, block_size(generators.states))
        whole, plans = operands.plan, operands.halves() if from_both_ends else [operands.plan]
        #: For each sweep, G on entry to each span and after the last.
        self.explained = [aligned_zeros(_spans(plan) + 1, plan.size, plan.size) for plan in plans]
        self._plans = [plan._replace(explained_at=address_of(own)) for plan, own in zip(plans, self.explained)]
        pivots, variances = torch.from_numpy(np.empty((2, whole.blocks * LANES)))
        plans = [plan._replace(pivots=address_of(pivots), variances=address_of(variances)) for plan in self._plans]
        _sweep(loops.sweep_forwards, plans, list(map(Workspace, plans)), [()] * 2, "Solving")

        states, used = whole.states, whole.states + whole.targets
        ends = [torch.from_numpy(own[-1, :used, :used]) for own in self.explained]
        with single_threaded_if_small(used):
            self._joins = [_join(own, other, states) for own, other in zip(ends, ends[::-1]) if own is not other]
        error = EPSILON * variances.div_(pivots).max()
        #: The diagonal of YᵀK⁻¹Y, and log det K.
        self.quadratic = torch.stack([end.diagonal()[states:] for end in ends]).sum(0)
        self.logdet = pivots.log_().sum()
        if from_both_ends:
            self.quadratic += self._joins[0].quadratic
            self.logdet += self._joins[0].logdet
        #: Whether the results can be trusted. A pivot that is not positive leaves them NaN or infinite.
        self.is_stable = bool((self.logdet + self.quadratic.sum()).isfinite() & (error <= _MAX_PIVOT_ERROR))

    @torch.no_grad()
    def _sweep_back(self, plans: Sequence[Plan], grad_forms: Tensor, grad_logdet: float, description: str) -> None:
        """Run the adjoint sweep of ⟨grad_forms, YᵀK⁻¹Y⟩ + grad_logdet·log det K. The plans say what it stores."""
        states, used = plans[0].states, plans[0].states + plans[0].targets
        spaces = list(map(Workspace, plans))
        for space in spaces:
            space.information[states:used, states:used] = -grad_forms.numpy()
        with single_threaded_if_small(used):
            for space, join in zip(spaces, self._joins):
                information, weighted = torch.from_numpy(space.information), join.vectors @ grad_forms
                information[:states, :states] = grad_logdet * join.information - weighted @ join.vectors.T
                information[:states, states:used], information[states:used, :states] = weighted, weighted.T
        _sweep(loops.sweep_backwards, plans, spaces, [(grad_logdet,)] * 2, description, reverse=True)

    def gradients(
        self, grad_forms: Tensor, grad_logdet: float, needed: Sequence[bool], like: Sequence[Tensor] = ()
    ) -> list[Tensor | None]:
        """Return the gradients of ⟨grad_forms, YᵀK⁻¹Y⟩ + grad_logdet·log det K in the generators' tensors and Y.

        ``grad_forms`` is symmetric, (k, k). The gradients have the shapes of those tensors, or of the ones in ``like``.
        """
        gradients = Gradients(like or self.operands.matrices, needed, len(self._plans))
        tables = [self.operands.columns_like(gradients.of_writer(number)) for number in range(len(self._plans))]
        *of_kernel, _, _ = needed
        plans = [
            plan._replace(gradients=table.address, differentiates_kernel=any(of_kernel))
            for plan, table in zip(self._plans, tables)
        ]
        self._sweep_back(plans, grad_forms.detach(), grad_logdet, "Differentiating" if any(of_kernel) else "Solving")
        return gradients.results()

    def information(self, grad_forms: Tensor) -> list[np.ndarray]:
        """Return, for each sweep, N just after each span, for the objective log det K + ⟨grad_forms, YᵀK⁻¹Y⟩."""
        kept = [aligned_zeros(_spans(plan), plan.size, plan.size) for plan in self._plans]
        plans = [plan._replace(information_at=address_of(checkpoints)) for plan, checkpoints in zip(self._plans, kept)]
        self._sweep_back(plans, grad_forms, 1.0, "Solving")
        return kept


def multiply(generators: Generators, columns: Tensor) -> Tensor:
    """Return K times at most `LANES` sorted columns. Each of two threads takes one triangle of K."""
    operands = Operands(generators, columns[:, :0], block_size(generators.states))
    plans = [operands.plan, operands.from_right(operands.plan.blocks)]
    given, *products = torch.from_numpy(aligned_zeros(3, operands.plan.blocks * LANES, LANES))
    used = slice(generators.size), slice(columns.shape[1])
    given[used] = columns
    extras = [(address_of(given), address_of(product)) for product in products]
    _sweep(loops.multiply, plans, list(map(Workspace, plans)), extras, "Multiplying")
    return products[0][used] + products[1][used]
