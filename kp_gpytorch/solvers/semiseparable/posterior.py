"""The posterior of a `Series`, in torch. A new point needs only the factors of the block in which it falls.

The point's covariance with the data splits into three parts: the earlier blocks, its own, and the later ones. Take the
letters of `cholesky`, with u and v for the point's read and write, and c for its covariance with its own block. The
variance that the data explain is then

    u·G·u + |w|² + ρ·N·ρ,    where w = L⁻¹(c - U·G·u) and ρ = v - T·G·u - Wᵀw.

Between blocks the posterior covariance is semiseparable again, with reads λ = u - Ûᵀw - AᵀNρ, writes ρ, and transitions
A. So the solver of the prior also samples the posterior.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from kp_gpytorch.backends.storage import pieces
from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.solvers.base import Function, Posterior, Solver, lazy
from kp_gpytorch.solvers.semiseparable.block_solver import BlockSolver
from kp_gpytorch.solvers.semiseparable.cholesky import BlockCholesky, multiply_with_states, solve_lower
from kp_gpytorch.solvers.semiseparable.matrix import Blocks, Index, Transitions, add_to_diagonal
from kp_gpytorch.solvers.semiseparable.new_points import at_points, blocks_of, paired_columns
from kp_gpytorch.solvers.semiseparable.series import Rows, Series


class _Parts(NamedTuple):
    """What a posterior covariance needs of each point. The fields are those of `_Conditioned`."""

    left: Tensor
    right: Tensor
    reads: Tensor
    writes: Tensor


class _Conditioned:
    """The posterior's generators at new ``rows``, which lie in the blocks ``index``. Its `writes` are ρ."""

    def __init__(
        self, series: Series, cholesky: BlockCholesky, subset: Sequence[int], index: Index, rows: list[Rows]
    ) -> None:
        self.factors = factors = cholesky.at(index)
        self._reads, writes = series.loadings(index, rows, subset)
        whitened_cross = solve_lower(factors.lower, series.between(rows, series.rows_at(index), subset).mT).mT
        explained_reads = self._reads @ factors.explained
        self._whitened = whitened_cross - explained_reads @ factors.reads.mT
        self.writes = writes - explained_reads @ factors.closed_loop.mT - whitened_cross @ factors.writes
        self._information = cholesky.information[index]
        self._informed_writes = self.writes @ self._information
        #: The covariance that the data explain between two points of one block is left·right.
        self.left = torch.cat([explained_reads, self._whitened, self._informed_writes], -1)
        self.right = torch.cat([self._reads, self._whitened, self.writes], -1)

    @property
    def reads(self) -> Tensor:
        """The posterior's reads λ."""
        return self._reads - self._whitened @ self.factors.reads - self._informed_writes @ self.factors.closed_loop

    def variances(self) -> tuple[Tensor, Tensor]:
        """Return the variance that the data explain, and the size of the terms of ρ·N·ρ, which may cancel."""
        diagonal = self._information.detach().diagonal(dim1=-2, dim2=-1).unsqueeze(-1)
        return (self.left * self.right).sum(-1, keepdim=True), self.writes.detach().square() @ diagonal.abs()

    def parts(self) -> _Parts:
        return _Parts(self.left, self.right, self.reads, self.writes)


def cross_product(solver: BlockSolver, series: Series, time: int, subset: Sequence[int], weights: Tensor) -> Function:
    """Return the function x ↦ K(x, rows)·weights, from (*batch, m, d) to (*batch, m, k), for ``weights`` (n, k)."""
    weights = solver.as_blocks(weights)
    _, before, after = multiply_with_states(solver.runs, partial(series.blocks, with_kernel=False), weights)

    def evaluate(index: Tensor, rows: list[Rows]) -> list[Tensor]:
        reads, writes = series.loadings(index, rows, subset)
        within = series.between(rows, series.rows_at(index), subset)
        return [within @ weights[index] + reads @ before[index] + writes @ after[index]]

    return lambda x: at_points(evaluate, series, solver.runs, time, x, weights.shape[-1])[0]


class BlockPosterior(Posterior):
    """The posterior of the ``subset`` components, whose covariance is ``prior``.

    ``joint(x, noise)`` builds the solver of the posterior covariance at many new points.
    """

    def __init__(
        self,
        solver: BlockSolver,
        series: Series,
        time: int,
        subset: Sequence[int],
        prior: Covariance,
        joint: Callable[[Tensor, Tensor], Solver | None],
    ) -> None:
        self._solver, self._series, self._time, self._subset = solver, series, time, subset
        self._prior, self._joint = prior, joint

    def fit(self, residual: Tensor) -> Function:
        weights = self._solver.solve(residual.reshape(-1, residual.shape[-1]).T)
        evaluate = cross_product(self._solver, self._series, self._time, self._subset, weights)
        return lambda x: paired_columns(evaluate(x).unsqueeze(-1), residual.shape[:-1]).squeeze(-1)

    def _at(self, x: Tensor, read: Callable[[_Conditioned], Sequence[Tensor]]) -> list[Tensor]:
        cholesky = self._solver.cholesky
        cholesky.information  # noqa: B018 (cache it now: the pieces below may drop their tape)

        def evaluate(index: Tensor, rows: list[Rows]) -> Sequence[Tensor]:
            return read(_Conditioned(self._series, cholesky, self._subset, index, rows))

        return at_points(evaluate, self._series, self._solver.runs, self._time, x)

    def variance(self, x: Tensor) -> Tensor:
        explained, summands = self._at(x, _Conditioned.variances)
        return self._solver.guard.remaining_variance(self._prior.variance_at(x), explained[..., 0], summands[..., 0])

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        if right is left and not self._solver.guard.is_idle:
            # The diagonal is checked for lost digits.
            with torch.no_grad():
                self.variance(left)
        here = _Parts(*self._at(left, _Conditioned.parts))
        there = here if right is left else _Parts(*self._at(right, _Conditioned.parts))
        first = blocks_of(self._series, self._time, left)
        second = first if right is left else blocks_of(self._series, self._time, right)
        below = self._across(first, here.reads, second, there.writes)
        across = below + (below if right is left else self._across(second, there.reads, first, here.writes)).mT
        prior = self._prior.between(left, right)
        if any(component.sites for component in self._series.components):
            # Away from the data's sites, their features hold only a part of the prior. The rest is independent of the
            # data.
            rows, columns = ([Rows(x)] * len(self._series.components) for x in (left, right))
            across = across + prior - self._series.between(rows, columns, self._subset)
        return torch.where(first.unsqueeze(-1) == second.unsqueeze(-2), prior - here.left @ there.right.mT, across)

    @lazy
    def _segment_tree(self) -> list[Tensor]:
        """The products of the transitions A. Level h holds those over aligned spans of 2^h blocks."""
        levels = [self._solver.cholesky.closed_loop]
        while len(levels[-1]) > 1:
            levels.append(levels[-1][1::2] @ levels[-1][:-1:2])
        return levels

    def _across(self, later: Tensor, reads: Tensor, earlier: Tensor, writes: Tensor) -> Tensor:
        """Return λ·A⋯A·ρ for each pair of points whose ``later`` block is after their ``earlier`` one, and otherwise 0.

        Each side moves up through the segment tree, and a pair meets at the level where its spans are siblings.
        """
        total = reads.new_zeros(1, 1)
        for nodes in self._segment_tree[: (self._series.count - 1).bit_length()]:
            is_right, is_left = later % 2 == 1, earlier % 2 == 0
            meets = is_right.unsqueeze(-1) & (later.unsqueeze(-1) == earlier.unsqueeze(-2) + 1)
            total = torch.where(meets, reads @ writes.mT, total)
            reads = torch.where(is_right.unsqueeze(-1), _times_nodes(reads, nodes, later - 1), reads)
            writes = torch.where(is_left.unsqueeze(-1), _times_nodes(writes, nodes.mT, earlier + 1), writes)
            later, earlier = later // 2, earlier // 2
        return total

    def joint(self, x: Tensor, noise: Tensor) -> Solver | None:
        return self._joint(x, noise)


def _times_nodes(rows: Tensor, nodes: Tensor, index: Tensor) -> Tensor:
    """Return each row times the node of its ``index``, in pieces of bounded memory."""
    cost, index = nodes[0].numel(), index.clamp(0, len(nodes) - 1).flatten()
    parts = zip(pieces(rows.reshape(-1, 1, rows.shape[-1]), cost), pieces(index, cost))
    return torch.cat([piece @ nodes[at] for piece, at in parts]).view(rows.shape)


class PosteriorMatrix:
    """The posterior covariance at ``rows`` plus their noise, as a `BlockMatrix`.

    The rows are those that are hidden in the factorised series.
    """

    def __init__(
        self,
        series: Series,
        cholesky: BlockCholesky,
        subset: Sequence[int],
        rows: Rows,
        noise: Tensor,
        variances: Tensor,
    ) -> None:
        self._series, self._cholesky, self._subset, self._rows, self._noise = series, cholesky, subset, rows, noise
        self.count, self.size, self.states, self.variances = series.count, series.size, series.states, variances
        self.requires_grad = series.requires_grad or rows.x.requires_grad or noise.requires_grad
        cholesky.information  # noqa: B018 (cache it now: the runs may drop their tape)

    def blocks(self, index: Index) -> Blocks:
        rows = [self._rows[index]] * len(self._series.components)
        conditioned = _Conditioned(self._series, self._cholesky, self._subset, index, rows)
        diagonal = self._series.between(rows, rows, self._subset) - conditioned.left @ conditioned.right.mT
        return Blocks(
            add_to_diagonal(diagonal, self._noise[index]),
            conditioned.reads,
            conditioned.writes,
            Transitions([conditioned.factors.closed_loop], [1]),
        )
