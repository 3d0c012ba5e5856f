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
    """The knots' values explain the term."""

    def __init__(self, covariance: Covariance, x: Tensor, knots: Tensor) -> None:
        lower = torch.linalg.cholesky(add_noise(covariance.between(knots, knots), _JITTER * covariance.variance))
        self.matrix = torch.linalg.solve_triangular(lower, covariance.between(knots, x), upper=False).mT
        self.rank = len(knots)
        self.unexplained = covariance.variance - torch.linalg.vector_norm(self.matrix, dim=-1, keepdim=True).square()

    def expand(self, coefficients: Tensor) -> Tensor:
        return (coefficients.mT @ self.matrix.mT).mT

    def project(self, values: Tensor) -> Tensor:
        return self.matrix.mT @ values
