"""Operators that are not symmetric. `LinearOperator`'s solves, determinants and factorisations all assume symmetry."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from kp_gpytorch.diagnostics import LARGE_DENSE_SIZE


def _if_symmetric(name: str) -> Callable[..., Any]:
    """Return the inherited method of this name, made to refuse a matrix that is not symmetric."""

    def method(self: UnsymmetricOperator, *arguments: Any, **named: Any) -> Any:
        if not self.is_symmetric():
            raise NotImplementedError(
                f"This matrix is not symmetric, and {name} needs a covariance. Use matmul, solve or logdet, or call "
                "torch.linalg on to_dense()."
            )
        return getattr(LinearOperator, name)(self, *arguments, **named)

    return method


class UnsymmetricOperator(LinearOperator):
    """A general matrix. What needs symmetry refuses, and the rest is by dense LU unless a subclass knows better."""

    def is_symmetric(self) -> bool:
        """Return whether this one is known to be symmetric after all, so that the inherited methods are right."""
        return False

    cholesky = _if_symmetric("cholesky")
    diagonalization = _if_symmetric("diagonalization")
    eigh = _if_symmetric("eigh")
    eigvalsh = _if_symmetric("eigvalsh")
    pivoted_cholesky = _if_symmetric("pivoted_cholesky")
    root_decomposition = _if_symmetric("root_decomposition")
    root_inv_decomposition = _if_symmetric("root_inv_decomposition")
    sqrt_inv_matmul = _if_symmetric("sqrt_inv_matmul")
    zero_mean_mvn_samples = _if_symmetric("zero_mean_mvn_samples")
    # The operators that linear_operator puts around this one call these.
    _cholesky = _if_symmetric("_cholesky")
    _symeig = _if_symmetric("_symeig")

    def _small_dense(self) -> Tensor:
        if max(self.matrix_shape) > LARGE_DENSE_SIZE:
            raise NotImplementedError(
                f"This matrix is not symmetric, and has no quick form of this operation at {self.shape[-2]:,} rows. "
                "To pay the cubic cost, call torch.linalg on to_dense()."
            )
        return self.to_dense()

    def _solved(self, rhs: Tensor) -> Tensor:
        """Return the inverse times (*batch, n, k)."""
        dense = self._small_dense()
        # With fewer axes than the matrix, torch could take the columns for a batch of vectors.
        return torch.linalg.solve(dense, rhs.to(dense.dtype)[(None,) * (dense.dim() - rhs.dim())])

    def _logdet(self) -> Tensor:
        """Return the log-determinant, which is NaN if the determinant is negative, as torch's is."""
        return self._small_dense().logdet()

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        if self.is_symmetric():
            return super().solve(right_tensor, left_tensor)
        is_vector = right_tensor.dim() == 1
        solved = self._solved(right_tensor.unsqueeze(-1) if is_vector else right_tensor)
        solved = solved if left_tensor is None else left_tensor.to(solved.dtype) @ solved
        return solved.squeeze(-1) if is_vector else solved

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        return self.inv_quad_logdet(inv_quad_rhs, False, reduce_inv_quad)[0]

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor, Tensor]:
        if self.is_symmetric():
            return super().inv_quad_logdet(inv_quad_rhs, logdet, reduce_inv_quad)
        quadratic = unused = torch.empty(0, dtype=self.dtype, device=self.device)
        if inv_quad_rhs is not None:
            columns = inv_quad_rhs.unsqueeze(-1) if inv_quad_rhs.dim() == 1 else inv_quad_rhs
            quadratic = (columns * self._solved(columns)).sum((-2, -1) if reduce_inv_quad else -2)
        return quadratic, self._logdet() if logdet else unused

    def _svd(self) -> tuple[Tensor, Tensor, Tensor]:
        left, values, right = torch.linalg.svd(self._small_dense(), full_matrices=False)
        return left, values, right.mT

    def sum(self, dim: int | None = None) -> LinearOperator | Tensor:
        # The inherited total takes the matrix to be square.
        return super().sum(-1).sum() if dim is None else super().sum(dim)


def _kept_unsymmetric(name: str) -> Callable[..., Any]:
    """Return the inherited method of this name, made to give an operator that does not assume symmetry either."""

    def method(self: ClosedOperator, *arguments: Any, **named: Any) -> Any:
        return _unsymmetric(getattr(LinearOperator, name)(self, *arguments, **named))

    return method


def _unsymmetric(result: Any) -> Any:
    is_stock = isinstance(result, LinearOperator) and not isinstance(result, UnsymmetricOperator)
    return _Derived(result) if is_stock else result


class ClosedOperator(UnsymmetricOperator):
    """An unsymmetric operator whose sums, products and slices are unsymmetric operators too."""

    __add__ = _kept_unsymmetric("__add__")
    _getitem = _kept_unsymmetric("_getitem")
    _mul_constant = _kept_unsymmetric("_mul_constant")
    _sum_batch = _kept_unsymmetric("_sum_batch")
    add_diagonal = _kept_unsymmetric("add_diagonal")
    cat_rows = _kept_unsymmetric("cat_rows")
    matmul = _kept_unsymmetric("matmul")
    repeat = _kept_unsymmetric("repeat")

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        # The inherited product multiplies square roots.
        return _Derived(DenseLinearOperator(self._small_dense() * other.to_dense()))


class _Derived(ClosedOperator):
    """One of linear_operator's own operators around an unsymmetric one. Only its products and entries are used."""

    def __init__(self, inner: LinearOperator) -> None:
        super().__init__(inner)
        self._inner = inner

    def _size(self) -> torch.Size:
        return self._inner.shape

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._inner._matmul(rhs)

    def _transpose_nonbatch(self) -> _Derived:
        return _Derived(self._inner.mT)

    def _expand_batch(self, batch_shape: torch.Size) -> _Derived:
        return _Derived(self._inner._expand_batch(batch_shape))

    def _getitem(self, *indices: Any) -> LinearOperator:
        return _unsymmetric(self._inner._getitem(*indices))

    def _get_indices(self, *indices: Tensor) -> Tensor:
        return self._inner._get_indices(*indices)

    def to_dense(self) -> Tensor:
        return self._inner.to_dense()
