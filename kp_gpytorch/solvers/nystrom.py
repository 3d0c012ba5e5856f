"""A low-rank-plus-diagonal preconditioner, for sums of terms and for sparse grids."""

from collections.abc import Callable

import torch
from torch import Tensor

from kp_gpytorch.solvers.covariance import Covariance
from kp_gpytorch.solvers.dense import add_noise
from kp_gpytorch.solvers.stochastic_logdet import Estimate

#: This touches the preconditioner only, never the answer.
_JITTER = 1e-8


def nystrom_features(covariance: Covariance, x: Tensor, knots: Tensor) -> Tensor:
    """U of shape (n, knots), with UUᵀ the part of the covariance at ``x`` that the ``knots`` explain."""
    lower = torch.linalg.cholesky(add_noise(covariance.between(knots, knots), _JITTER * covariance.variance))
    return torch.linalg.solve_triangular(lower, covariance.between(knots, x), upper=False).mT


def evenly_chosen(rows: Tensor, count: int) -> Tensor:
    """At most ``count`` of the rows, the first and last among them."""
    count = min(count, len(rows))
    return rows[torch.arange(count, device=rows.device) * (len(rows) - 1) // max(1, count - 1)]


class NystromPreconditioner:
    """M = UUᵀ + D, where D makes M's diagonal equal to ``diagonal`` (n or 1, 1)."""

    def __init__(self, features: Tensor, diagonal: Tensor) -> None:
        self._features = features
        self._rest = diagonal - torch.linalg.vector_norm(features, dim=-1, keepdim=True).square()
        inner = features.mT @ (features / self._rest)
        self._lower = torch.linalg.cholesky(add_noise(inner, inner.new_ones(1, 1)))

    def solve_plainly(self, rhs: Tensor) -> Tensor:
        explained = torch.cholesky_solve(self._features.mT @ (rhs / self._rest), self._lower)
        return (rhs - (explained.mT @ self._features.mT).mT) / self._rest

    def quadratic(self, vectors: Tensor) -> Tensor:
        return (self._features.mT @ vectors).square().sum(0) + (self._rest.mT @ vectors.square())[0]

    def sample(self, signs: Callable[[int], Tensor]) -> Tensor:
        rows, rank = self._features.shape
        return signs(rows) * self._rest.sqrt() + self._features @ signs(rank)

    def estimate_logdet(self) -> Estimate:
        return Estimate(self._rest.log().sum() + 2 * self._lower.diagonal().log().sum())
