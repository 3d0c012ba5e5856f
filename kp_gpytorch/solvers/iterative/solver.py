"""Conjugate gradients on a linear-time matmul, for noisy structures that have no exact solver."""

from collections.abc import Callable

import torch
from torch import Tensor

from kp_gpytorch import settings
from kp_gpytorch.diagnostics import ConvergenceWarning, Reporter
from kp_gpytorch.progress import with_progress
from kp_gpytorch.solvers.base import Estimate, Function, Posterior, TermSubset, by_columns, lazy
from kp_gpytorch.solvers.dense import ExpansionPosterior
from kp_gpytorch.solvers.implicit import ImplicitSolver
from kp_gpytorch.solvers.iterative.conjugate_gradients import SQUARED_MARGIN, quadratic_to_tolerance, solve_to_tolerance
from kp_gpytorch.solvers.iterative.stochastic_logdet import Preconditioner, estimate_logdet_ratio, rademacher_probes
from kp_gpytorch.solvers.iterative.sums import SumOfTerms
from kp_gpytorch.solvers.precision import largest

#: On a CPU, variances are solved for in groups of columns with about this many elements, 8 MiB, to stay in the cache.
_CACHED_ELEMENTS = 2**20
#: A group still has this many columns on a large problem, so that they share the overhead of an iteration.
_LEAST_COLUMNS = 16
#: The iterations stop relative to the prior variance. They warn if that may leave this error in a posterior one.
_VARIANCE_LIMIT = 1e-3


def variance_columns(size: int) -> int:
    """Return how many variances a CPU solves for at once, on a problem of this ``size``."""
    return max(_LEAST_COLUMNS, _CACHED_ELEMENTS // size)


class IterativeSolver(ImplicitSolver):
    """Solves by preconditioned conjugate gradients, and estimates the log-determinant by Lanczos quadrature.

    If ``preconditioner_is_exact``, it equals the ``matrix`` up to its own iterations, and supplies the log-determinant.
    """

    method = "cg"

    def __init__(
        self,
        matrix: SumOfTerms,
        x: Tensor,
        build_preconditioner: Callable[[], Preconditioner],
        preconditioner_is_exact: bool,
        reporter: Reporter,
    ) -> None:
        self._matrix, self._x, self._reporter = matrix, x, reporter
        self._build_preconditioner, self._preconditioner_is_exact = build_preconditioner, preconditioner_is_exact
        self.requires_grad = matrix.covariance.requires_grad or matrix.noise.requires_grad or x.requires_grad
        # Solves also run later, in backward passes and lazy variances, outside the settings' context.
        self._limits = settings.cg_tolerance.value(), settings.max_cg_iterations.value()

    @lazy
    def _preconditioner(self) -> Preconditioner:
        return self._build_preconditioner()

    def matmul(self, rhs: Tensor) -> Tensor:
        return self._matrix.matmul(rhs)

    def solve_detached(self, rhs: Tensor) -> Tensor:
        if not rhs.numel():
            return rhs.clone()
        return solve_to_tolerance(self.matmul, self._preconditioner.solve_detached, rhs, *self._limits, self._reporter)

    def quick_inv_quad(self, rhs: Tensor) -> Tensor:
        """Return `inv_quad` for variances, in about half the iterations unless a gradient is needed.

        A likelihood does not use this. It keeps the full solve, so that its value is the same with or without
        gradients.
        """
        if not rhs.numel() or (torch.is_grad_enabled() and (self.requires_grad or rhs.requires_grad)):
            return self.inv_quad(rhs)

        def of_columns(columns: Tensor) -> Tensor:
            arguments = self.matmul, self._preconditioner.solve_detached
            return quadratic_to_tolerance(*arguments, columns, *self._limits, self._reporter).unsqueeze(0)

        return by_columns(of_columns, rhs).squeeze(-2)

    def check_variances(self, prior: Tensor, posterior: Tensor, is_quadratic: bool) -> None:
        """Warn if the tolerance is too coarse for these variances, which come from quadratic forms or from solves."""
        tolerance = self._limits[0]
        left_over = prior.detach() * (SQUARED_MARGIN * tolerance**2 if is_quadratic else tolerance)
        error = largest(left_over / (posterior.detach().abs() + left_over + 1e-300))
        if error > _VARIANCE_LIMIT:
            self._reporter.warn(
                ConvergenceWarning,
                f"Conjugate gradients may leave a relative error of {error:.0e} in posterior variances that are so "
                "small beside the prior's. Lower kp_gpytorch.settings.cg_tolerance, or raise the noise.",
            )

    @lazy
    def _logdet(self) -> Estimate:
        estimate = self._preconditioner.estimate_logdet()
        if self._preconditioner_is_exact:
            return estimate
        probes = self._preconditioner.sample(rademacher_probes(len(self._x), self._x, seed=0))
        quadratic = (lambda vectors: (vectors * self.matmul(vectors)).sum(0)) if self.requires_grad else None
        return estimate.plus(
            estimate_logdet_ratio(self.matmul, quadratic, probes, self._preconditioner, self._reporter)
        )

    def logdet(self) -> Tensor:
        return self._logdet.value

    def logdet_standard_error(self) -> Tensor | float:
        return self._logdet.variance**0.5

    def expansion(self, weights: Tensor, subset: TermSubset = None) -> Function:
        return self._matrix.expansion(weights, subset)

    def posterior(self, subset: TermSubset = None) -> Posterior:
        return _IterativePosterior(self, self._x, self._matrix.covariance, subset)


class _IterativePosterior(ExpansionPosterior):
    """The textbook posterior by CG. A CPU takes few columns at once, as an iteration passes over them many times."""

    _solver: IterativeSolver

    def variance(self, x: Tensor) -> Tensor:
        variances = super().variance(x)
        self._solver.check_variances(self._covariance.variance_at(x), variances, is_quadratic=True)
        return variances

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        matrix = super().covariance(left, right)
        if left is right:
            variances = matrix.diagonal(dim1=-2, dim2=-1)
            self._solver.check_variances(self._covariance.variance_at(left), variances, is_quadratic=False)
        return matrix

    def _explained_variance(self, x: Tensor) -> Tensor:
        width = variance_columns(len(self._x)) // max(1, x.shape[:-2].numel())
        parts = x.split(max(1, width), -2) if x.is_cpu else [x]
        return torch.cat(
            [self._solver.quick_inv_quad(self._cross(part)) for part in with_progress(parts, "Variances")], -1
        )
