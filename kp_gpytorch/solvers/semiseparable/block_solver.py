"""Solves, determinants and roots of any `BlockMatrix`, in torch: a training covariance or a posterior one."""

from collections.abc import Callable
from contextlib import suppress

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from kp_gpytorch.diagnostics import PrecisionLossWarning
from kp_gpytorch.solvers.base import Solver, by_columns, lazy
from kp_gpytorch.solvers.jitter import with_jitter
from kp_gpytorch.solvers.precision import Guard
from kp_gpytorch.solvers.semiseparable.cholesky import BlockCholesky, Checkpoints, Runs, multiply_with_states
from kp_gpytorch.solvers.semiseparable.matrix import BlockMatrix

#: The shares of the prior variance that are tried in turn on the diagonal, if the root of a covariance fails. They are
#: added with no warning, since they are within the accuracy that is promised for variances.
_ROOT_FLOORS = (1e-13, 1e-11, 1e-9)
#: The last resort, which is visible in the samples, and so comes with a warning.
_LAST_FLOOR = 1e-6


class BlockSolver(Solver):
    """The solver of a semiseparable matrix, by `BlockCholesky`.

    ``places`` (n,) gives the position of each of the caller's rows among the rows of the blocks. With ``torch_only``,
    autograd records every step, so derivatives of any order work. ``checkpoints`` replace the factorisation's sweep,
    for a solver that serves only predictions.
    """

    method = "blocks"
    has_root = True

    def __init__(
        self,
        matrix: BlockMatrix,
        places: Tensor,
        guard: Guard,
        torch_only: bool,
        allows_jitter: bool = False,
        checkpoints: Checkpoints | None = None,
    ) -> None:
        self.matrix, self.places, self.guard, self.torch_only = matrix, places, guard, torch_only
        self.runs, self._allows_jitter, self._checkpoints = Runs(matrix, torch_only), allows_jitter, checkpoints

    def as_blocks(self, rows: Tensor) -> Tensor:
        """Return the caller's rows (n, k) as blocks (count, size, k), with zeros in the unused rows."""
        blank = rows.new_zeros(self.matrix.count * self.matrix.size, rows.shape[-1])
        return blank.index_add(0, self.places, rows).view(self.matrix.count, self.matrix.size, rows.shape[-1])

    def _as_rows(self, blocks: Tensor) -> Tensor:
        return blocks.reshape(self.matrix.count * self.matrix.size, blocks.shape[-1]).index_select(0, self.places)

    def _apply(self, function: Callable[[Tensor], Tensor], rhs: Tensor) -> Tensor:
        return by_columns(lambda columns: self._as_rows(function(self.as_blocks(columns))), rhs)

    def factorise(self, runs: Runs) -> BlockCholesky:
        """Return the Cholesky factor, with jitter if needed and allowed. Warn if a pivot lost many digits."""
        cholesky = with_jitter(lambda jitter: BlockCholesky(runs, jitter=jitter), self._allows_jitter)
        self.guard.check_pivots(self.matrix.variances[..., 0], cholesky.pivots)
        return cholesky

    @lazy
    def cholesky(self) -> BlockCholesky:
        if self._checkpoints is not None:
            return BlockCholesky(self.runs, checkpoints=self._checkpoints)
        return self.factorise(self.runs)

    @lazy
    def _root(self) -> BlockCholesky:
        """The factor for sampling.

        Without noise, close points make the matrix singular in float64, so it may need a floor.
        """
        for floor in (0.0, *_ROOT_FLOORS):
            with suppress(NotPSDError):
                return BlockCholesky(self.runs, floor)
        assert self.guard.reporter is not None
        self.guard.reporter.warn(
            PrecisionLossWarning,
            f"Rounding left this covariance indefinite, so its samples have extra noise of {_LAST_FLOOR:.0e} of the "
            "prior variance. Sample fewer points, or raise the likelihood's noise.",
        )
        return BlockCholesky(self.runs, _LAST_FLOOR)

    def matmul(self, rhs: Tensor) -> Tensor:
        return self._apply(lambda rows: multiply_with_states(self.runs, self.matrix.blocks, rows)[0], rhs)

    def solve(self, rhs: Tensor) -> Tensor:
        return self._apply(lambda rows: self.cholesky.whiten_transposed(self.cholesky.whiten(rows)[0]), rhs)

    def inv_quad(self, rhs: Tensor) -> Tensor:
        return self.factor(rhs, inverse=True).square().sum(-2)

    def logdet(self) -> Tensor:
        return 2 * self.cholesky.pivots.log().sum()

    def factor(self, rhs: Tensor, inverse: bool = False, transposed: bool = False) -> Tensor:
        if not inverse:
            return self._apply(lambda rows: self._root.colour(rows, transposed), rhs)
        if transposed:
            return self._apply(self.cholesky.whiten_transposed, rhs)
        return self._apply(lambda rows: self.cholesky.whiten(rows)[0], rhs)

    def redrawn(self, samples: Tensor) -> Tensor:
        def redraw(rows: Tensor) -> Tensor:
            root = self._root
            with torch.no_grad():
                whitened = root.whiten(rows)[0]
            return root.colour(whitened, False)

        return self._apply(redraw, samples)

    def inverse_diagonal(self) -> Tensor:
        return self._as_rows(self.cholesky.inverse_diagonal())[:, 0]
