"""Linear-time products with covariances that have no direct solver."""

from collections.abc import Sequence

from torch import Tensor

from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.solvers.base import Function, Multiplier, TermSubset


def scatter_rows(rows: Tensor, cells: Tensor, size: int) -> Tensor:
    """Add each row of (..., n, k) into its cell, among ``size`` cells."""
    # Column by column, as the scans lay out their results.
    return rows.new_zeros(*rows.shape[:-2], rows.shape[-1], size).index_add(-1, cells, rows.mT).mT


class RowsOfGrid(Multiplier):
    """Rows that may skip or repeat the ``size`` cells of a grid."""

    def __init__(self, grid: Multiplier, cells: Tensor, size: int) -> None:
        self._grid, self._cells, self._size = grid, cells, size

    def matmul(self, rhs: Tensor) -> Tensor:
        return self._grid.matmul(scatter_rows(rhs, self._cells, self._size)).mT.index_select(-1, self._cells).mT

    def expansion(self, weights: Tensor, subset: TermSubset = None) -> Function:
        return self._grid.expansion(scatter_rows(weights.unsqueeze(-1), self._cells, self._size)[:, 0])


class SumOfTerms(Multiplier):
    """One multiplier for each term of the ``covariance``, plus ``noise`` (n or 1, 1)."""

    def __init__(self, terms: Sequence[Multiplier], covariance: Covariance, noise: Tensor) -> None:
        self._terms, self.covariance, self.noise = terms, covariance, noise

    def matmul(self, rhs: Tensor) -> Tensor:
        first, *others = (term.matmul(rhs) for term in self._terms)
        # The scans write column by column, so the sum is formed that way.
        return sum(others, first) + self.noise * rhs

    def expansion(self, weights: Tensor, subset: TermSubset = None) -> Function:
        functions = {index: self._terms[index].expansion(weights) for index in subset or range(len(self._terms))}

        def evaluate(x: Tensor) -> Tensor:
            first, *others = (function(self.covariance.columns(x, index)) for index, function in functions.items())
            return sum(others, first)

        return evaluate
