"""The square root of a structured covariance."""

from __future__ import annotations

from typing import Any

import torch
from linear_operator.operators import LinearOperator
from torch import Tensor

from kp_gpytorch.operators.unsymmetric import ClosedOperator


class FactorOperator(ClosedOperator):
    """An n×n matrix R with RRᵀ = ``covariance``, or its inverse or transpose. A product or a solve costs O(n).

    R is triangular in the solver's order of the points, which need not be the order of the rows.
    """

    def __init__(self, covariance: Any, inverse: bool, transposed: bool) -> None:
        super().__init__(covariance, inverse=inverse, transposed=transposed)
        self._covariance, self._inverse, self._transposed = covariance, inverse, transposed

    def _size(self) -> torch.Size:
        return self._covariance.shape

    @property
    def dtype(self) -> torch.dtype:
        return self._covariance.dtype

    def _expand_batch(self, batch_shape: torch.Size) -> FactorOperator:
        return FactorOperator(self._covariance._expand_batch(batch_shape), self._inverse, self._transposed)

    def _transpose_nonbatch(self) -> FactorOperator:
        return FactorOperator(self._covariance, self._inverse, not self._transposed)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._covariance.root_product(rhs, self._inverse, self._transposed)

    def _solved(self, rhs: Tensor) -> Tensor:
        return self._covariance.root_product(rhs, not self._inverse, self._transposed)

    def matmul(self, other: Tensor | LinearOperator) -> Tensor | LinearOperator:
        return self._matmul(other) if isinstance(other, Tensor) else super().matmul(other)

    def to_dense(self) -> Tensor:
        self._covariance.kernel_state.announce_dense(
            self.shape, self.device, "Multiply by the root instead of calling to_dense()."
        )
        return super().to_dense()
