"""A banded matrix as a LinearOperator."""

from __future__ import annotations

import torch
from torch import Tensor

from kp_gpytorch.operators.unsymmetric import ClosedOperator
from kp_gpytorch.solvers.kalman.packets.banded import Banded


class BandedOperator(ClosedOperator):
    """An n×n matrix in O(n) storage, not symmetric. Products, solves and ``logdet`` cost O(n).

    ``arrows`` is laid out as in `Banded`.
    """

    def __init__(self, arrows: Tensor) -> None:
        super().__init__(arrows)
        self._banded = Banded(arrows.double())

    def _size(self) -> torch.Size:
        *batch, size, _ = self._banded.arrows.shape
        return torch.Size((*batch, size, size))

    def _transpose_nonbatch(self) -> BandedOperator:
        return BandedOperator(self._banded.transposed().arrows)

    def _expand_batch(self, batch_shape: torch.Size) -> BandedOperator:
        return BandedOperator(self._banded.arrows.expand(*batch_shape, -1, -1))

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._matmul(rhs.unsqueeze(-1)).squeeze(-1) if rhs.dim() == 1 else self._banded.matmul(rhs.double())

    def _solved(self, rhs: Tensor) -> Tensor:
        return self._banded.solve(rhs.double())

    def _logdet(self) -> Tensor:
        return self._banded.log_abs_det().masked_fill(self._banded.has_negative_determinant(), torch.nan)

    def _diagonal(self) -> Tensor:
        return self._banded.arrows[..., 0]

    def to_dense(self) -> Tensor:
        return self._banded.to_dense()
