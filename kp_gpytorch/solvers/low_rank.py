"""Nyström features of one term, for preconditioners."""

import torch
from torch import Tensor

from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.solvers.dense import add_noise

#: This touches the preconditioner only, never the answer.
_JITTER = 1e-8


def evenly_chosen(rows: Tensor, count: int) -> Tensor:
    """At most ``count`` of the rows, the first and last among them."""
    count = min(count, len(rows))
    return rows[torch.arange(count, device=rows.device) * (len(rows) - 1) // max(1, count - 1)]


class DenseFeatures:
    """``matrix`` (n, rank) times its transpose is a term's covariance, but for an ``unexplained`` variance (n, 1)."""

    def __init__(self, matrix: Tensor, unexplained: Tensor) -> None:
        self.matrix, self.unexplained, self.rank = matrix, unexplained, matrix.shape[1]

    @staticmethod
    def at_knots(covariance: Covariance, x: Tensor, knots: Tensor) -> "DenseFeatures":
        """What the values at the knots explain."""
        variance = covariance.variance_at(x).unsqueeze(-1)
        lower = torch.linalg.cholesky(
            add_noise(covariance.between(knots, knots), _JITTER * variance.mean(0, keepdim=True))
        )
        matrix = torch.linalg.solve_triangular(lower, covariance.between(knots, x), upper=False).mT
        return DenseFeatures(matrix, variance - torch.linalg.vector_norm(matrix, dim=-1, keepdim=True).square())

    def expand(self, coefficients: Tensor) -> Tensor:
        return (coefficients.mT @ self.matrix.mT).mT

    def project(self, values: Tensor) -> Tensor:
        return self.matrix.mT @ values
