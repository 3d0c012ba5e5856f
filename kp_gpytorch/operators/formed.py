"""A covariance that had to be made dense."""

from __future__ import annotations

from typing import Self

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from kp_gpytorch.diagnostics import CHOLESKY_SIZE
from kp_gpytorch.operators.base import Index
from kp_gpytorch.operators.symmetric import SymmetricOperator, select_rows
from kp_gpytorch.solvers.base import Solver, lazy
from kp_gpytorch.solvers.dense import DenseSolver, add_noise
from kp_gpytorch.solvers.jitter import Jitter
from kp_gpytorch.solvers.precision import Guard
from kp_gpytorch.solvers.routes import SOLVE, Job
from kp_gpytorch.structure.kernel_state import KernelState
from kp_gpytorch.transforms import inspect_values

NOT_CONVERTIBLE_ADVICE = (
    "The covariance combines our kernel with a dense matrix, or with a kernel that has its own forward. For linear "
    "time, build it from the kernels in docs/models.md, with +, * and ScaleKernel."
)


def formed(matrix: Tensor, kernel_state: KernelState | None) -> LinearOperator:
    """Wrap a dense matrix. An accelerated covariance on which GPyTorch would iterate becomes a `FormedOperator`."""
    if kernel_state is None or not matrix.shape[-2] == matrix.shape[-1] > CHOLESKY_SIZE:
        return DenseLinearOperator(matrix)
    is_symmetric = inspect_values(
        lambda values: torch.allclose(values, values.mT, atol=1e-6 * float(values.abs().max())), matrix
    )
    return FormedOperator.of(matrix, kernel_state) if is_symmetric else DenseLinearOperator(matrix)


class FormedOperator(SymmetricOperator):
    """A dense covariance, held in ``x``. Unlike a stock one, it is solved by Cholesky at any size, and warns."""

    @staticmethod
    def of(matrix: Tensor, kernel_state: KernelState) -> FormedOperator:
        return FormedOperator(matrix, noise=None, preference="auto", kernel_state=kernel_state)

    @property
    def is_jittered_by_gpytorch(self) -> bool:
        return True

    @lazy
    def _solver(self) -> Solver:
        self.kernel_state.announce_dense(self.shape, self.device, NOT_CONVERTIBLE_ADVICE, copies=4, large=CHOLESKY_SIZE)
        return DenseSolver(self._dense, self.jitter is not Jitter.NEVER, Guard(self.kernel_state))

    def solver(self, job: Job = SOLVE) -> Solver:
        # A graph can be walked only once, so only a constant's factor is kept.
        return (self.replace() if self.requires_grad else self)._solver

    def why_no_root(self) -> str:
        return NOT_CONVERTIBLE_ADVICE

    def _dense(self) -> Tensor:
        return add_noise(self.x.double(), self.noise_column())

    def _transpose_nonbatch(self) -> Self:
        return self.replace(x=self.x.mT)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        return self.to_dense()[(*batch_indices, row_index, col_index)]

    def prior_variance(self) -> Tensor:
        return self.x.diagonal(dim1=-2, dim2=-1)

    def _diagonal(self) -> Tensor:
        return (self.prior_variance() + self.noise_column()[..., 0]).to(self.dtype).expand(self.shape[:-1])

    def principal_block(self, rows: Index) -> Self:
        return self.replace(x=self.x[..., rows, :][..., rows], noise=select_rows(self.noise, rows))

    def _off_diagonal_block(self, rows: Index, columns: Index) -> LinearOperator:
        return DenseLinearOperator(self.to_dense()[..., rows, :][..., columns])

    def _mul_constant(self, other: Tensor) -> FormedOperator:
        return FormedOperator.of(self.to_dense() * other[..., None, None], self.kernel_state)

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        return formed(self.to_dense() * other.to_dense(), self.kernel_state)
