"""The Cholesky factorisation of a semiseparable `BlockMatrix`, with its low-rank parts kept as generators.

With D, U, V and T for a block's diagonal, reads, writes and transition, and G for the part of the state's covariance
that the earlier rows explain:

    L·Lᵀ = D - U·G·Uᵀ        W = L⁻¹(V - U·G·Tᵀ)        G ← T·G·Tᵀ + WᵀW

The whole factor has the diagonal blocks L and the generators U, W and T. For blocks of one point this is celerite's
recurrence (Foreman-Mackey et al., 2017). Backward passes carry a vector r and an information matrix N, which hold what
the later rows say of the state. With Û = L⁻¹U, A = T - WᵀÛ and the whitened rows z:

    r ← Aᵀr + Ûᵀz        N ← AᵀNA + ÛᵀÛ

Only these recurrences go block by block. The rest is batched over *runs* of blocks. A long series keeps just one G for
each block, and recomputes the factors from it in each pass.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from kp_gpytorch.backends.gradients import checkpointed
from kp_gpytorch.backends.threads import single_threaded_if_small
from kp_gpytorch.progress import with_progress
from kp_gpytorch.solvers.base import lazy
from kp_gpytorch.solvers.semiseparable.matrix import (
    BlockMatrix,
    Blocks,
    Index,
    add_to_diagonal,
    congruent,
    linear_recurrence,
)
from kp_gpytorch.transforms import inspect_values, under_transform

#: The numbers in the factors of one run of blocks, which are 17 MB. Longer runs take fewer calls, and more memory.
RUN_ELEMENTS = 2**21
#: The most numbers, 1.3 GB of them, that the factors of a whole series may hold. Beyond that each pass recomputes them.
_KEPT_ELEMENTS = 160_000_000
#: A rough allowance for autograd's tape, as a multiple of the memory of the factors.
_TAPE_FACTOR = 12
#: With fewer states, a prediction recomputes a block's factors about as quickly as it would gather the kept ones.
_MIN_STATES_TO_KEEP_FACTORS = 128
_Result = TypeVar("_Result")


class UnstablePivotError(ArithmeticError):
    """The compiled path met a pivot that is not positive, or that has lost too many digits. Users never see this."""

    def __init__(self, is_stable: Tensor) -> None:
        super().__init__()
        #: Whether each member of the batch was free of that, (members,).
        self.is_stable = is_stable


class Checkpoints(NamedTuple):
    """The matrices from which any block's factors and posterior follow. Each is (blocks, states, states)."""

    explained: Tensor  #: G on entry to each block.
    information: Tensor  #: N just after each block.


def solve_lower(lower: Tensor, rhs: Tensor, transposed: bool = False) -> Tensor:
    """Return lower⁻¹·rhs, or lower⁻ᵀ·rhs, for a batch of lower triangular matrices."""
    # From the right, LAPACK needs no transposed copy of row-major operands.
    matrix = lower if transposed else lower.mT
    # A batch is solved one member at a time.
    with single_threaded_if_small(max(rhs.shape[-2:])):
        return torch.linalg.solve_triangular(matrix, rhs.mT, upper=not transposed, left=False).mT


class Factors(NamedTuple):
    """The factors of some blocks, in the letters of this module's docstring. The first axis runs over the blocks."""

    explained: Tensor  #: G on entry to the block.
    lower: Tensor  #: L, the Cholesky factor of the block's Schur complement.
    reads: Tensor  #: Û = L⁻¹U
    writes: Tensor  #: W
    closed_loop: Tensor  #: A = T - WᵀÛ, the closed-loop transition of the equivalent Kalman filter.

    @staticmethod
    def of(blocks: Blocks, explained: Tensor, lower: Tensor, writes: Tensor) -> Factors:
        """Return the factors, given G, L and W."""
        reads = solve_lower(lower, blocks.reads)
        closed_loop = torch.baddbmm(blocks.transitions.dense, writes.mT, reads, alpha=-1)
        return Factors(explained, lower, reads, writes, closed_loop)

    @property
    def transitions(self) -> Tensor:
        """T, recovered from the closed-loop transition."""
        return torch.baddbmm(self.closed_loop, self.writes.mT, self.reads)

    def information(self, after: Tensor) -> tuple[Tensor, Tensor]:
        """Carry N leftwards from ``after`` the last block. Return N just after each block, and N before the first."""
        return linear_recurrence(self.closed_loop.mT, self.reads.mT @ self.reads, after, reverse=True, step=congruent)

    def unwhiten(self, whitened: Tensor, state: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return these blocks' rows of the solve with the transposed factor, r just after each, and r before the first.

        ``state`` is r just after the last block.
        """
        after, state = linear_recurrence(self.closed_loop.mT, self.reads.mT @ whitened, state, reverse=True)
        return solve_lower(self.lower, torch.baddbmm(whitened, self.writes, after, alpha=-1), True), after, state

    def inverse_blocks(self, after: Tensor) -> tuple[Tensor, Tensor]:
        """Return the diagonal blocks of K⁻¹, and L⁻ᵀW·N, given N just ``after`` each block."""
        eye = torch.eye(self.lower.shape[-1], dtype=after.dtype, device=after.device)
        inverse = solve_lower(self.lower, eye.expand_as(self.lower))
        gain = inverse.mT @ self.writes
        gain_information = gain @ after
        return torch.baddbmm(inverse.mT @ inverse, gain_information, gain.mT), gain_information


class Runs:
    """The blocks of a matrix, cut into runs of bounded memory.

    If the whole series' tape would be too large, each run is recomputed in the backward pass, unless ``keeps_tape``.
    """

    def __init__(self, matrix: BlockMatrix, keeps_tape: bool) -> None:
        self.matrix = matrix
        block_elements = (matrix.size + matrix.states) ** 2
        self.length = max(1, RUN_ELEMENTS // block_elements)
        self.slices = [slice(start, start + self.length) for start in range(0, matrix.count, self.length)]
        self.keeps_factors = (
            block_elements * matrix.count * (_TAPE_FACTOR if matrix.requires_grad else 1) <= _KEPT_ELEMENTS
        )
        self._drops_tape = matrix.requires_grad and not (self.keeps_factors or keeps_tape)

    def call(self, function: Callable[..., _Result], *arguments: object) -> _Result:
        """Call the function, with gradient checkpointing if the tape is too large to keep."""
        if self._drops_tape and torch.is_grad_enabled() and not under_transform():
            return checkpointed(function, *arguments)
        return function(*arguments)

    def sweep(
        self, step: Callable[..., Sequence[Tensor]], state: Tensor, *rows: Tensor, reverse: bool = False
    ) -> list[Tensor]:
        """Run ``step(run, state, *rows of the run) -> (*outputs, state)`` along the series, and join the outputs."""
        work, outputs = list(zip(range(len(self.slices)), *(part.split(self.length) for part in rows))), []
        for run, *run_rows in with_progress(work[::-1] if reverse else work, "Solving by blocks"):
            *results, state = self.call(step, run, state, *run_rows)
            outputs.append(results)
        return [
            torch.cat(parts) if len(parts) > 1 else parts[0] for parts in zip(*(outputs[::-1] if reverse else outputs))
        ]


class BlockCholesky:
    """The Cholesky factor of the matrix, with ``jitter`` + ``floor``·(prior variance) added to its diagonal.

    Given the ``checkpoints`` of an earlier factorisation, it makes no sweep of its own, and has no `pivots`. Right-hand
    sides have the shape (count, size, columns).
    """

    def __init__(
        self, runs: Runs, floor: float = 0.0, jitter: float = 0.0, checkpoints: Checkpoints | None = None
    ) -> None:
        self.runs, self.matrix, self._floor, self._jitter = runs, runs.matrix, floor, jitter
        self._kept: dict[int, Factors] = {}
        if checkpoints is None:
            #: G on entry to each block, and the diagonal of L.
            self.explained, self.pivots = runs.sweep(self._eliminate, self.zeros(self.matrix.states))
        else:
            self.explained, self.information = checkpoints

    def zeros(self, columns: int) -> Tensor:
        """Return the (states, columns) zeros from which a recurrence starts."""
        return self.matrix.variances.new_zeros(self.matrix.states, columns)

    def _blocks(self, index: Index) -> Blocks:
        blocks = self.matrix.blocks(index)
        if not (self._floor or self._jitter):
            return blocks
        variances = self.matrix.variances[index]
        return blocks._replace(
            diagonal=add_to_diagonal(blocks.diagonal, self._floor * variances + self._jitter * variances.sign())
        )

    def _eliminate(self, run: int, explained: Tensor) -> tuple[Tensor, ...]:
        """Factorise one run. Return G on entry to each of its blocks, their pivots, and G after the last."""
        blocks, steps = self._blocks(self.runs.slices[run]), []
        parts = blocks.diagonal, blocks.reads, blocks.reads.mT, blocks.writes.mT, blocks.transitions.per_block()
        with single_threaded_if_small(max(blocks.reads.shape[1:])):
            for diagonal, reads, reads_transposed, writes, transition in zip(*parts):
                explained_reads = explained.mm(reads_transposed)
                upper, failure = torch.linalg.cholesky_ex(
                    torch.addmm(diagonal, reads, explained_reads, alpha=-1), upper=True
                )
                new_writes = torch.linalg.solve_triangular(
                    upper, writes - transition(explained_reads), upper=True, left=False
                )
                steps.append((explained, failure, upper, new_writes))
                explained = torch.addmm(transition(transition(explained).T), new_writes, new_writes.T)
                # Any asymmetry from rounding would grow from block to block.
                explained = explained.lerp(explained.T, 0.5)
        entering, failures, uppers, new_writes = map(torch.stack, zip(*steps))
        pivots = uppers.diagonal(dim1=-2, dim2=-1).clone()
        if inspect_values(lambda codes, values: bool(codes.any() | values.isnan().any()), failures, pivots):
            raise NotPSDError(
                "The covariance is singular in float64, or not positive definite: there is too little noise beside "
                "the prior variance, or an outputscale is negative. Raise the noise's lower bound, drop repeated "
                "inputs, or centre and scale the inputs of linear and polynomial terms."
            )
        if self.runs.keeps_factors:
            self._kept[run] = Factors.of(blocks, entering, uppers.mT, new_writes.mT)
        return entering, pivots, explained

    def at(self, index: Index) -> Factors:
        """Return the factors of any blocks: gathered if they were kept, and otherwise recomputed from G."""
        if self._kept and isinstance(index, Tensor) and not under_transform():
            places = [divmod(block, self.runs.length) for block in index.tolist()]
            of_each_block = [[part[place] for part in self._kept[run]] for run, place in places]
            return Factors(*map(torch.stack, zip(*of_each_block)))
        blocks, explained = self._blocks(index), self.explained[index]
        explained_reads = explained @ blocks.reads.mT
        schur_complement = torch.baddbmm(blocks.diagonal, blocks.reads, explained_reads, alpha=-1)
        with single_threaded_if_small(self.matrix.size):
            lower = torch.linalg.cholesky_ex(schur_complement, upper=True).L.mT
        writes = solve_lower(lower, blocks.writes - blocks.transitions.times(explained_reads).mT)
        return Factors.of(blocks, explained, lower, writes)

    def of_run(self, run: int) -> Factors:
        return self._kept.get(run) or self.at(self.runs.slices[run])

    def _sweep(self, step: Callable[..., Sequence[Tensor]], columns: int, *rows: Tensor, reverse: bool) -> list[Tensor]:
        def on_run(run: int, state: Tensor, *run_rows: Tensor) -> Sequence[Tensor]:
            return step(self.of_run(run), *run_rows, state)

        return self.runs.sweep(on_run, self.zeros(columns), *rows, reverse=reverse)

    def whiten(self, rows: Tensor) -> list[Tensor]:
        """Return L⁻¹·rows for the whole factor L, and the state's conditional mean on entry to each block."""

        def step(factors: Factors, run_rows: Tensor, state: Tensor) -> tuple[Tensor, ...]:
            run_rows = solve_lower(factors.lower, run_rows)
            entering, state = linear_recurrence(factors.closed_loop, factors.writes.mT @ run_rows, state)
            return torch.baddbmm(run_rows, factors.reads, entering, alpha=-1), entering, state

        return self._sweep(step, rows.shape[-1], rows, reverse=False)

    def whiten_transposed(self, rows: Tensor) -> Tensor:
        """Return L⁻ᵀ·rows for the whole factor L."""
        return self._sweep(Factors.unwhiten, rows.shape[-1], rows, reverse=True)[0]

    def colour(self, rows: Tensor, transposed: bool) -> Tensor:
        """Return L·rows, or Lᵀ·rows, for the whole factor L."""

        def forwards(factors: Factors, run_rows: Tensor, state: Tensor) -> tuple[Tensor, ...]:
            entering, state = linear_recurrence(factors.transitions, factors.writes.mT @ run_rows, state)
            return factors.lower @ torch.baddbmm(run_rows, factors.reads, entering), state

        def backwards(factors: Factors, run_rows: Tensor, state: Tensor) -> tuple[Tensor, ...]:
            run_rows = factors.lower.mT @ run_rows
            after, state = linear_recurrence(factors.transitions.mT, factors.reads.mT @ run_rows, state, reverse=True)
            return torch.baddbmm(run_rows, factors.writes, after), state

        return self._sweep(backwards if transposed else forwards, rows.shape[-1], rows, reverse=transposed)[0]

    @lazy
    def information(self) -> Tensor:
        """The information matrix N just after each block, (count, states, states)."""
        (after,) = self._sweep(Factors.information, self.matrix.states, reverse=True)
        # Only predictions follow, and they need the factors of few blocks.
        if self.matrix.states < _MIN_STATES_TO_KEEP_FACTORS or self.matrix.requires_grad:
            self._kept = {}
        return after

    @lazy
    def closed_loop(self) -> Tensor:
        """The closed-loop transition A of each block, (count, states, states)."""
        return self._sweep(lambda factors, state: (factors.closed_loop, state), 0, reverse=False)[0]

    def inverse_diagonal(self) -> Tensor:
        """Return the diagonal of K⁻¹, (count, size, 1)."""

        def step(factors: Factors, state: Tensor) -> tuple[Tensor, ...]:
            after, state = factors.information(state)
            return factors.inverse_blocks(after)[0].diagonal(dim1=-2, dim2=-1).unsqueeze(-1).clone(), state

        return self._sweep(step, self.matrix.states, reverse=True)[0]


def multiply_with_states(runs: Runs, blocks: Callable[[Index], Blocks], rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return K·rows, and the states through which the earlier and the later rows reach each block."""

    def step(reverse: bool, run: int, state: Tensor, run_rows: Tensor) -> tuple[Tensor, ...]:
        diagonal, reads, writes, transitions = blocks(runs.slices[run])
        if reverse:
            after, state = linear_recurrence(transitions.dense.mT, reads.mT @ run_rows, state, reverse=True)
            return writes @ after, after, state
        before, state = linear_recurrence(transitions.dense, writes.mT @ run_rows, state)
        return torch.baddbmm(diagonal @ run_rows, reads, before), before, state

    zero = rows.new_zeros(runs.matrix.states, rows.shape[-1])
    lower, before = runs.sweep(partial(step, False), zero, rows)
    upper, after = runs.sweep(partial(step, True), zero, rows, reverse=True)
    return lower + upper, before, after
