"""A few extra observations beside a structured set, by block elimination.

With A for the structured covariance, C for that of the k extra points, and B for the covariance between the two, the
Schur complement S = C - BᵀA⁻¹B is the posterior covariance at the extra points. With r = y₂ - BᵀA⁻¹y₁,

    log det K = log det A + log det S        and        yᵀK⁻¹y = y₁ᵀA⁻¹y₁ + rᵀS⁻¹r.

Only the k×k matrix S is factorised densely.
"""

import torch
from torch import Tensor

from kp_gpytorch.backends.storage import pieces
from kp_gpytorch.broadcasting import concatenate_rows
from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.solvers.base import Function, Posterior, PosteriorWithMean, Solver, TermSubset, by_columns, lazy
from kp_gpytorch.solvers.dense import DenseSolver, add_noise
from kp_gpytorch.solvers.precision import Guard
from kp_gpytorch.structure.ordering import Permutation


class ConditionedPosterior(Posterior):
    """The ``base`` posterior, conditioned on ``extra`` points (*batch, k, d) with ``noise`` (*batch, k or 1, 1)."""

    def __init__(self, base: Posterior, extra: Tensor, noise: Tensor, guard: Guard) -> None:
        self._base, self._extra, self._guard = base, extra, guard
        self.schur = DenseSolver(lambda: add_noise(base.covariance(extra, extra), noise), guard=guard)

    def fit(self, residual: Tensor) -> Function:
        """Return the posterior mean, given the base's observations followed by the extra ones."""
        count = self._extra.shape[-2]
        return self.update(self._base.fit(residual[..., :-count]), residual[..., -count:])

    def update(self, mean: Function, residual: Tensor) -> Function:
        """Return the posterior mean, given the base's ``mean`` and the extra observations alone."""
        weights = self.schur.solve((residual - mean(self._extra)).unsqueeze(-1))
        return lambda x: mean(x) + (self._base.covariance(x, self._extra) @ weights).squeeze(-1)

    def _whitened(self, x: Tensor) -> Tensor:
        return self.schur.whiten(self._base.covariance(x, self._extra).mT)

    def variance(self, x: Tensor) -> Tensor:
        cost = self._extra.shape[-2] * x.shape[:-2].numel()
        explained = torch.cat([self._whitened(piece).square().sum(-2) for piece in pieces(x, cost, -2)], -1)
        return self._guard.remaining_variance(self._base.variance(x), explained)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        whitened = self._whitened(left)
        return self._base.covariance(left, right) - whitened.mT @ (whitened if left is right else self._whitened(right))


class WithExtraPoints(Solver):
    """Products with the covariance of a grid's rows and a few others. ``split`` holds the two sets of row numbers."""

    def __init__(self, on_grid: Solver, x: Tensor, split: tuple[Tensor, Tensor], covariance: Covariance) -> None:
        self.on_grid, self.covariance, self.rows = on_grid, covariance, Permutation(torch.cat(split))
        self.sizes = [len(rows) for rows in split]
        self.grid_points, self.extra = (x[rows] for rows in split)

    def to_grid(self, values: Tensor) -> Tensor:
        """Return K(grid, extra)·values."""
        parts = pieces(self.grid_points, len(self.extra))
        return torch.cat([self.covariance.between(part, self.extra) @ values for part in parts], -2)

    def matmul(self, rhs: Tensor) -> Tensor:
        on_grid, extra = self.rows.sort(rhs).split(self.sizes, -2)
        parts = zip(pieces(self.grid_points, len(self.extra)), pieces(on_grid, len(self.extra), -2))
        from_grid = sum(self.covariance.between(self.extra, points) @ values for points, values in parts)
        upper = self.on_grid.matmul(on_grid) + self.to_grid(extra)
        return self.rows.unsort(
            concatenate_rows(upper, self.covariance.between(self.extra, self.extra) @ extra + from_grid)
        )

    def expansion(self, weights: Tensor, subset: TermSubset = None) -> Function:
        on_grid, extra = self.rows.sort(weights.unsqueeze(-1))[:, 0].split(self.sizes)
        from_grid = self.on_grid.expansion(on_grid)
        return lambda x: from_grid(x) + self.covariance.between(x, self.extra) @ extra


class SchurSolver(WithExtraPoints):
    """Solves with the noiseless covariance of a grid's rows and a few others, through the Schur complement."""

    def __init__(
        self, on_grid: Solver, x: Tensor, split: tuple[Tensor, Tensor], covariance: Covariance, guard: Guard
    ) -> None:
        super().__init__(on_grid, x, split, covariance)
        self.method, self.guard = f"{on_grid.method}+schur", guard

    @lazy
    def _base(self) -> Posterior:
        return self.on_grid.posterior()

    @lazy
    def conditioned(self) -> ConditionedPosterior:
        return ConditionedPosterior(self._base, self.extra, self.extra.new_zeros(1, 1), self.guard)

    def _split(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the grid's rows of ``rhs``, and the innovation r: the others less their interpolant from the grid."""
        on_grid, extra = self.rows.sort(rhs).split(self.sizes, -2)
        return on_grid, extra - by_columns(lambda values: self._base.fit(values.mT)(self.extra).mT, on_grid)

    def solve(self, rhs: Tensor) -> Tensor:
        on_grid, innovation = self._split(rhs)
        weights = self.conditioned.schur.solve(innovation)
        return self.rows.unsort(torch.cat([self.on_grid.solve(on_grid - self.to_grid(weights)), weights], -2))

    def inv_quad(self, rhs: Tensor) -> Tensor:
        on_grid, innovation = self._split(rhs)
        return self.on_grid.inv_quad(on_grid) + self.conditioned.schur.inv_quad(innovation)

    def logdet(self) -> Tensor:
        return self.on_grid.logdet() + self.conditioned.schur.logdet()

    def posterior(self, subset: TermSubset = None) -> Posterior:
        return PosteriorWithMean(
            lambda: self.conditioned,
            lambda residual: self.conditioned.fit(self.rows.sort(residual.unsqueeze(-1))[..., 0]),
        )
