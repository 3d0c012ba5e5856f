"""The solver for the training rows."""

from __future__ import annotations

from functools import cached_property

import torch
from torch import Tensor

from kp_gpytorch.backends.gradients import without_tape
from kp_gpytorch.solvers.base import Posterior, TermSubset, lazy
from kp_gpytorch.solvers.neighbours.choice import Choice, for_training
from kp_gpytorch.solvers.neighbours.local import Observed, cholesky, in_pieces, whitening
from kp_gpytorch.solvers.neighbours.posterior import NeighbourPosterior
from kp_gpytorch.solvers.neighbours.root import SparseRoot, SparseWhitening
from kp_gpytorch.solvers.neighbours.sums import knots_factor, whitened_sums
from kp_gpytorch.solvers.problem import Problem

#: The likelihood of more columns than this goes through the root.
_MAX_SUMMED_COLUMNS = 256


class NeighbourSolver(SparseRoot):
    """The approximate covariance of a problem with no batch. It is a valid one, and all methods agree on it."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def choice(self) -> Choice:
        return for_training(self.problem)

    @lazy
    def _observed(self) -> Observed:
        return self.choice.plan.observed(self.problem, self.choice.effort.rank)

    def inv_quad_logdet(self, target: Tensor, mean: Tensor | None = None) -> tuple[Tensor, Tensor]:
        residual = target if mean is None else target - mean
        columns = residual.movedim(-2, 0).flatten(1)
        if columns.shape[1] > _MAX_SUMMED_COLUMNS:
            return super().inv_quad_logdet(residual)
        (plan, effort, _), rank = self.choice, self._observed.rank
        logdet, gram = whitened_sums(
            self._observed, plan.groups(effort), effort.group, columns, self.problem.is_torch_only
        )
        # Woodbury's identity adds the global part.
        lower = knots_factor(gram[:rank, :rank])
        explained = torch.linalg.solve_triangular(lower, gram[:rank, rank:], upper=False).square().sum(0)
        quadratic = (gram.diagonal()[rank:] - explained).view(*residual.shape[:-2], residual.shape[-1])
        return quadratic, logdet + 2 * lower.diagonal().log().sum()

    def _whitening_and_low_rank(self) -> tuple[SparseWhitening, Tensor]:
        (plan, effort, _), observed = self.choice, self._observed

        def piece(lists: Tensor) -> tuple[Tensor, Tensor]:
            matrices, features = observed.local(lists)
            weights = whitening(cholesky(matrices), effort.group)
            return weights, weights @ features

        results = [without_tape(piece, lists) for lists in in_pieces(plan.groups(effort), observed.rank)]
        weights, low_rank = (torch.cat(parts) for parts in zip(*results))
        sparse = SparseWhitening(plan.groups(effort), weights)
        return sparse, sparse.by_row(low_rank)

    def posterior(self, subset: TermSubset = None) -> Posterior:
        return NeighbourPosterior(self.problem, subset)
