"""Conjugate gradients on a linear-time matmul, for noisy structures that have no exact solver."""

from collections.abc import Callable

import torch
from torch import Tensor

from kp_gpytorch import settings
from kp_gpytorch.diagnostics import Reporter
from kp_gpytorch.progress import with_progress
from kp_gpytorch.solvers.base import Estimate, Function, Posterior, TermSubset, by_columns, lazy
from kp_gpytorch.solvers.dense import ExpansionPosterior
from kp_gpytorch.solvers.implicit import ImplicitSolver
from kp_gpytorch.solvers.iterative.conjugate_gradients import quadratic_to_tolerance, solve_to_tolerance
from kp_gpytorch.solvers.iterative.stochastic_logdet import Preconditioner, fixed_signs, log_ratio
from kp_gpytorch.solvers.iterative.sums import SumOfTerms

_CACHED_ELEMENTS, _LEAST_COLUMNS = 2**20, 16


class IterativeSolver(ImplicitSolver):
    """``is_tight`` says that the preconditioner equals the matrix, up to its own iterations."""

    method = "cg"

    def __init__(
        self,
        matrix: SumOfTerms,
        x: Tensor,
        precondition: Callable[[], Preconditioner],
        is_tight: bool,
        reporter: Reporter,
    ) -> None:
        self._matrix, self._x, self._precondition, self._is_tight, self._reporter = (
            matrix,
            x,
            precondition,
            is_tight,
            reporter,
        )
        self.requires_grad = matrix.covariance.requires_grad or matrix.noise.requires_grad or x.requires_grad
        # Solves also run later, in backward passes and lazy variances, outside the settings' context.
        self._limits = settings.cg_tolerance.value(), settings.max_cg_iterations.value()

    @lazy
    def _preconditioner(self) -> Preconditioner:
        return self._precondition()

    def matmul(self, rhs: Tensor) -> Tensor:
        return self._matrix.matmul(rhs)

    def solve_detached(self, rhs: Tensor) -> Tensor:
        if not rhs.numel():
            return rhs.clone()
        return solve_to_tolerance(self.matmul, self._preconditioner.solve_detached, rhs, *self._limits, self._reporter)

    def explained(self, rhs: Tensor) -> Tensor:
        """`inv_quad` in about half the iterations. A likelihood keeps the full solve, with or without gradients."""
        if not rhs.numel() or (torch.is_grad_enabled() and (self.requires_grad or rhs.requires_grad)):
            return self.inv_quad(rhs)

        def of_columns(columns: Tensor) -> Tensor:
            arguments = self.matmul, self._preconditioner.solve_detached
            return quadratic_to_tolerance(*arguments, columns, *self._limits, self._reporter).unsqueeze(0)

        return by_columns(of_columns, rhs).squeeze(-2)

    @lazy
    def _logdet(self) -> Estimate:
        estimate = self._preconditioner.estimate_logdet()
        if self._is_tight:
            return estimate
        probes = self._preconditioner.sample(fixed_signs(len(self._x), self._x, seed=0))
        quadratic = (lambda vectors: (vectors * self.matmul(vectors)).sum(0)) if self.requires_grad else None
        return estimate.plus(log_ratio(self.matmul, quadratic, probes, self._preconditioner, self._reporter))

    def logdet(self) -> Tensor:
        return self._logdet.value

    def logdet_standard_error(self) -> Tensor | float:
        return self._logdet.variance**0.5

    def expansion(self, weights: Tensor, subset: TermSubset = None) -> Function:
        return self._matrix.expansion(weights, subset)

    def posterior(self, subset: TermSubset = None) -> Posterior:
        return _NarrowPosterior(self, self._x, self._matrix.covariance, subset)


class _NarrowPosterior(ExpansionPosterior):
    """An iteration passes over its columns dozens of times, so a CPU takes only as many as fit in its cache."""

    _solver: IterativeSolver

    def _explained(self, x: Tensor) -> Tensor:
        width = max(_LEAST_COLUMNS, _CACHED_ELEMENTS // len(self._x)) // max(1, x.shape[:-2].numel())
        parts = x.split(max(1, width), -2) if x.is_cpu else [x]
        return torch.cat([self._solver.explained(self._cross(part)) for part in with_progress(parts, "Variances")], -1)
