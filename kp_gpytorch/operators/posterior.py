"""The lazy, exact covariance of a posterior."""

from __future__ import annotations

from typing import Any

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from kp_gpytorch.operators.base import is_everything
from kp_gpytorch.operators.kernel import PriorOperator
from kp_gpytorch.operators.symmetric import SymmetricOperator
from kp_gpytorch.solvers.base import Posterior, Solver
from kp_gpytorch.solvers.covariance import Terms
from kp_gpytorch.solvers.dense import DenseSolver, add_noise
from kp_gpytorch.solvers.schur import ConditionedPosterior
from kp_gpytorch.tensors import compact, same_memory

#: Up to this many points, slices come from the dense matrix, as stock GPyTorch's do.
_FEW_POINTS = 64


class Factorisation:
    """The posterior that belongs to some training tensors, kept so that operators need not compute it again."""

    def __init__(self, train: PriorOperator | None = None, posterior: Posterior | None = None) -> None:
        self._train, self._posterior = train, posterior
        self._in_inference_mode = torch.is_inference_mode_enabled()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Factorisation, ()

    def find(self, train: PriorOperator) -> Posterior | None:
        # A posterior fills its tables lazily, so it must not cross into another autograd mode.
        if self._train is None or train.requires_grad or self._in_inference_mode != torch.is_inference_mode_enabled():
            return None
        pairs = zip(self._train.representation(), train.representation())
        return (
            self._posterior
            if all(ours is theirs or same_memory(compact(ours), compact(theirs)) for ours, theirs in pairs)
            else None
        )


class PosteriorOperator(SymmetricOperator):
    """The covariance at ``x`` given observations at ``train_x``, and then at a few points ``extra_x``.

    Its arguments are all that it depends on, so it stays differentiable when linear_operator rebuilds it.
    The diagonal never forms the matrix. On a line, neither do products, solves and roots.
    """

    train_x: Tensor
    train_noise: Tensor | None
    lengthscale: Tensor
    scales: Tensor | None
    extra_x: Tensor | None
    extra_noise: Tensor | None
    terms: Terms
    term: int | None
    preference: str
    factorisation: Factorisation

    def _train(self) -> PriorOperator:
        shared = {name: getattr(self, name) for name in ("lengthscale", "scales", "terms", "preference", "memory")}
        return PriorOperator(self.train_x, noise=self.train_noise, **shared)

    def _posterior(self) -> Posterior:
        train = self._train()
        posterior = self.factorisation.find(train) or train.solver().posterior(self.term)
        if self.extra_x is None or self.extra_noise is None:
            return posterior
        return ConditionedPosterior(posterior, compact(self.extra_x).double(), compact(self.extra_noise).double())

    def _points(self) -> Tensor:
        return compact(self.x).double()

    def prior_variance(self) -> Tensor:
        return self.x.new_ones(1) if self.scales is None else self.scales.sum(-1)

    def solver(self) -> Solver:
        return self._posterior().joint(self._points(), self.noise_column()) or DenseSolver(self.dense)

    def _variance(self) -> Tensor:
        variance = self._posterior().variance(self._points())
        return variance if self.noise is None else variance + self.noise_column()[..., 0]

    def _diagonal(self) -> Tensor:
        return self._variance().to(self.dtype).expand(self.shape[:-1]).contiguous()

    def _dense(self) -> Tensor:
        if self.shape[-1] == 1:
            return self._variance().unsqueeze(-1)
        points = self._points()
        matrix = self._posterior().covariance(points, points)
        return matrix if self.noise is None else add_noise(matrix, self.noise_column())

    def _getitem(self, row_index: Any, col_index: Any, *batch_indices: Any) -> LinearOperator:
        indices = (*batch_indices, row_index, col_index)
        if self.shape[-1] <= _FEW_POINTS and not all(map(is_everything, indices)):
            return DenseLinearOperator(self.to_dense()[indices])
        return super()._getitem(row_index, col_index, *batch_indices)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        """From the dense block of the points that are asked for."""
        points, (rows, columns) = (
            torch.stack(torch.broadcast_tensors(row_index, col_index))
            .remainder(self.shape[-1])
            .unique(return_inverse=True)
        )
        return self.principal_block(points).to_dense()[(*batch_indices, rows, columns)]

    def prefers_cholesky(self) -> bool:
        # Monte Carlo acquisition functions need a root that is triangular in the rows' order, and smooth in the points.
        return self.fits_cholesky()
