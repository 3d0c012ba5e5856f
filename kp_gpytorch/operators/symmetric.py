"""Covariance operators whose solves, determinants and roots come from a solver, whatever their size."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import torch
from linear_operator import settings as linear_operator_settings
from linear_operator.operators import (
    ConstantDiagLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    RootLinearOperator,
    SumLinearOperator,
    TriangularLinearOperator,
)
from linear_operator.utils.broadcasting import _matmul_broadcast_shape
from linear_operator.utils.cholesky import psd_safe_cholesky
from linear_operator.utils.memoize import cached
from torch import Tensor

from kp_gpytorch.broadcasting import compact
from kp_gpytorch.diagnostics import LARGE_DENSE_SIZE, ApproximateFallbackWarning
from kp_gpytorch.operators.base import Index, PointOperator
from kp_gpytorch.operators.factor import FactorOperator
from kp_gpytorch.solvers.base import Solver
from kp_gpytorch.solvers.jitter import Jitter
from kp_gpytorch.solvers.routes import LIKELIHOOD, MULTIPLY, SOLVE, Job, Work
from kp_gpytorch.transforms import inspect_values, uncompiled


def as_noise(diagonal: DiagLinearOperator) -> Tensor:
    """Return a diagonal operator's entries as a column: (*batch, n, 1), or (*batch, 1, 1) if they are constant."""
    values = diagonal.diag_values if isinstance(diagonal, ConstantDiagLinearOperator) else diagonal._diagonal()
    return values.unsqueeze(-1)


def select_rows(rows: Tensor | None, index: Index) -> Tensor | None:
    """Index the rows of a matrix that may be absent, or have one row for all."""
    return rows if rows is None or rows.shape[-2] == 1 else rows[..., index, :]


class SymmetricOperator(PointOperator):
    """A covariance plus diagonal noise. It overrides the public methods in which GPyTorch would choose CG."""

    #: Added to the diagonal: (*batch, n or 1, 1), or None.
    noise: Tensor | None

    @abstractmethod
    def solver(self, job: Job = SOLVE) -> Solver:
        """Return the solver that is chosen for this job."""

    @property
    def method(self) -> str:
        """The solver of a training step: ``"cg"`` estimates, ``"neighbours"`` approximates, and the rest are exact.

        Where the members of a batch take different routes, it lists them all, as in ``"kronecker, neighbours"``.
        """
        return self.without_deferred().solver(LIKELIHOOD).method

    @property
    def has_noise(self) -> bool:
        """Whether the model gave it any noise, even a noise that has rounded to zero."""
        return self.noise is not None

    @property
    def is_jittered_by_gpytorch(self) -> bool:
        """Whether GPyTorch would hold the same matrix, and so draw from it with jitter if it has no noise."""
        return self.is_stock

    @property
    def jitter(self) -> Jitter:
        """Where the matrix gets GPyTorch's jitter, if rounding leaves it singular. Nothing else decides that."""
        if self.forbids_jitter:
            return Jitter.NEVER
        if self.has_noise:
            return Jitter.ALWAYS
        return Jitter.IN_DENSITIES_AND_DRAWS if self.is_jittered_by_gpytorch else Jitter.NEVER

    def noise_column(self) -> Tensor:
        """Return the noise in float64, ``(*batch, n or 1, 1)``. It is zero if there is none."""
        if self.noise is None:
            return torch.zeros(1, 1, dtype=torch.float64, device=self.device)
        return compact(self.noise, keep_last=1).double()

    def _transpose_nonbatch(self) -> Self:
        return self

    def _block(self, rows: Index, columns: Index) -> LinearOperator:
        both_tensors = isinstance(rows, Tensor) and isinstance(columns, Tensor)
        if both_tensors or not (isinstance(rows, slice) and isinstance(columns, slice) and rows == columns):
            return self._off_diagonal_block(rows, columns)
        return self.principal_block(rows)

    def _off_diagonal_block(self, rows: Index, columns: Index) -> LinearOperator:
        return super()._block(rows, columns)

    def principal_block(self, rows: Index) -> Self:
        """Return the covariance of some distinct rows, given as a slice, indices or a mask."""
        return self.replace(x=self.x[..., rows, :], noise=select_rows(self.noise, rows))

    def with_noise(self, noise: Tensor) -> Self:
        """Return the operator with further noise, of shape ``(*batch, n or 1, 1)``."""
        return self.replace(noise=noise if self.noise is None else self.noise + noise)

    def add_diagonal(self, diag: Tensor) -> Self:
        if diag.dim() and diag.shape[-1] not in (1, self.shape[-1]):
            raise RuntimeError(
                f"add_diagonal for LinearOperator of size {self.shape} received invalid diagonal of size {diag.shape}."
            )
        return self.with_noise(torch.atleast_1d(diag).unsqueeze(-1))

    def __add__(self, other: Any) -> LinearOperator:
        if isinstance(other, DiagLinearOperator):
            if other.shape[-1] != self.shape[-1]:
                raise ValueError(
                    f"The noise has {other.shape[-1]} entries for {self.shape[-1]} points. Give one for each point."
                )
            return self.with_noise(as_noise(other))
        # The base class would form dense roots to add a low-rank term.
        return SumLinearOperator(self, other) if isinstance(other, RootLinearOperator) else super().__add__(other)

    def _columns_in(self, rhs: Tensor) -> int:
        """Count the right-hand sides that each member of the batch has."""
        return rhs.shape[-1] * max(1, rhs.shape[:-2].numel() // max(1, self.batch_shape.numel()))

    def _by_solver(self, method: str, job: Job, rhs: Tensor) -> Tensor:
        def apply(columns: Tensor) -> Tensor:
            sized = job._replace(columns=self._columns_in(columns))
            return self.compute(lambda operator, own: [getattr(operator.solver(sized), method)(own)], columns)[0]

        return self.apply_to(apply, rhs)

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self._by_solver("matmul", MULTIPLY, rhs)

    @uncompiled
    def root_product(self, rhs: Tensor, inverse: bool = False, transposed: bool = False) -> Tensor:
        """Multiply by the solver's square root. Roots differ by solver, so no other one can supply the gradients."""
        solver = self.without_deferred().solver(Job(Work.ROOT))
        return self.apply_to(partial(solver.factor, inverse=inverse, transposed=transposed), rhs)

    def sqrt_inv_matmul(self, rhs: Tensor, lhs: Tensor | None = None) -> Tensor | tuple[Tensor, Tensor]:
        if not self.fits_cholesky():
            self.kernel_state.warn(
                ApproximateFallbackWarning,
                "sqrt_inv_matmul runs GPyTorch's own iterations. root_inv_decomposition gives an exact root.",
            )
        return super().sqrt_inv_matmul(rhs, lhs)

    def solve(self, right_tensor: Tensor, left_tensor: Tensor | None = None) -> Tensor:
        solved = self._by_solver("solve", SOLVE, right_tensor)
        return solved if left_tensor is None else left_tensor @ solved

    def _solve(self, rhs: Tensor, preconditioner: Any = None, num_tridiag: int = 0) -> Any:
        return super()._solve(rhs, preconditioner, num_tridiag) if num_tridiag else self.solve(rhs)

    def inv_quad(self, inv_quad_rhs: Tensor, reduce_inv_quad: bool = True) -> Tensor:
        return self.inv_quad_logdet(inv_quad_rhs, False, reduce_inv_quad)[0]

    def inv_quad_logdet(
        self, inv_quad_rhs: Tensor | None = None, logdet: bool = False, reduce_inv_quad: bool = True
    ) -> tuple[Tensor, Tensor]:
        unused = self.x.new_empty(0, dtype=self.dtype)
        if inv_quad_rhs is None:
            if not logdet:
                return unused, unused
            (alone,) = self.compute(lambda operator: [operator.solver(LIKELIHOOD).logdet()])
            return unused, alone.to(self.dtype).expand(self._batch)
        columns = inv_quad_rhs.unsqueeze(-1) if inv_quad_rhs.dim() == 1 else inv_quad_rhs
        *batch, _, count = _matmul_broadcast_shape(self.shape, columns.shape)

        def both(operator: Self, own: Tensor) -> Sequence[Tensor]:
            job = LIKELIHOOD if logdet and count == 1 else SOLVE
            solver = operator.solver(job._replace(columns=self._columns_in(own)))
            return solver.inv_quad_logdet(own) if logdet else [solver.inv_quad(own)]

        quadratic, *determinant = self.compute(both, columns.double())
        quadratic = quadratic.expand(*batch, count)
        if reduce_inv_quad:
            quadratic = quadratic.sum(-1)
        quadratic = quadratic.to(torch.promote_types(self.dtype, columns.dtype))
        if not determinant:
            return quadratic, unused
        # A batch of right-hand sides repeats the same determinant.
        copies = determinant[0].expand(batch)
        return quadratic, (copies.sum_to_size(self._batch) * (self.batch_shape.numel() / copies.numel())).to(self.dtype)

    def logdet_standard_error(self) -> Tensor:
        """Return the standard error of ``logdet``, ``(*batch,)``. It is zero unless the method is ``"cg"``."""
        with torch.no_grad():
            error = self.without_deferred().solver(LIKELIHOOD).logdet_standard_error()
            return torch.as_tensor(error).to(self.device, self.dtype).expand(self._batch)

    @property
    def cg_iterations(self) -> int:
        """The iterations of this kernel's latest conjugate-gradient solve."""
        return self.kernel_state.cg_iterations

    @uncompiled
    @cached(name="cholesky")
    def _cholesky(self, upper: bool = False) -> TriangularLinearOperator:
        """Factorise densely in float64. A singular matrix warns, and as a rule gets far less jitter than stock's."""
        dense = self.dense()
        if dense.shape[-1] <= 1:
            return TriangularLinearOperator(dense.clamp(min=1e-300).sqrt().to(self.dtype).expand(self.shape))
        # BoTorch turns this setting off, and the values of its acquisition functions depend on the jitter.
        if self.is_stock and linear_operator_settings.fast_computations.covar_root_decomposition.off():
            lower = psd_safe_cholesky(dense, upper=upper)
        else:
            jitter = 1e-13 * inspect_values(lambda values: float(values.max()), self.prior_variance())
            lower = psd_safe_cholesky(dense, upper=upper, jitter=jitter, max_tries=8)
        return TriangularLinearOperator(lower.to(self.dtype).expand(self.shape).contiguous(), upper=upper)

    @abstractmethod
    def prior_variance(self) -> Tensor:
        """Return the prior's variance at the rows, without noise: (*batch, n or 1)."""

    def prefers_cholesky(self) -> bool:
        """Return whether the default root is the dense Cholesky factor, even if the solver has a root of its own."""
        return False

    @uncompiled
    def has_root(self) -> bool:
        """Return whether the chosen solver can multiply by a square root."""
        return self.without_deferred().solver(Job(Work.ROOT)).has_root

    def _has_structured_root(self, method: str | None) -> bool:
        return method is None and not self.prefers_cholesky() and self.has_root()

    @abstractmethod
    def why_no_root(self) -> str | None:
        """Return why no linear-time solver has a root, or None if one does and dense Cholesky is merely quicker."""

    def for_dense_root(self) -> Self:
        """Return the operator to factorise for want of a solver's root. If it is large, say first why that is."""
        if self.shape[-1] <= LARGE_DENSE_SIZE or self.prefers_cholesky():
            return self
        if (reason := self.without_deferred().why_no_root()) is not None:
            self.kernel_state.announce_dense(self.shape, self.device, reason, copies=3)
        return self.replace(is_announced=True)

    def root_decomposition(self, method: str | None = None) -> LinearOperator:
        if self._has_structured_root(method):
            return RootLinearOperator(FactorOperator(self, inverse=False, transposed=False))
        if method is None:
            return self.for_dense_root().root_decomposition("cholesky")
        return super().root_decomposition(method=method)

    def root_inv_decomposition(
        self, initial_vectors: Tensor | None = None, test_vectors: Tensor | None = None, method: str | None = None
    ) -> LinearOperator:
        if self._has_structured_root(method):
            return RootLinearOperator(FactorOperator(self, inverse=True, transposed=True))
        if method is None:
            return self.for_dense_root().root_inv_decomposition(initial_vectors, test_vectors, "cholesky")
        return super().root_inv_decomposition(initial_vectors, test_vectors, method=method)

    def _root_decomposition(self) -> LinearOperator:
        return self.root_decomposition().root

    def _root_inv_decomposition(
        self, initial_vectors: Tensor | None = None, test_vectors: Tensor | None = None
    ) -> LinearOperator:
        return self.root_inv_decomposition().root

    def diagonalization(self, method: str | None = None) -> tuple[Tensor, LinearOperator]:
        return super().diagonalization(method=method or "symeig")

    def fits_cholesky(self) -> bool:
        """Return whether the matrix is within GPyTorch's ``max_cholesky_size``."""
        return self.shape[-1] <= linear_operator_settings.max_cholesky_size.value()
