"""Dense Cholesky, and the textbook formulas for a posterior (Rasmussen and Williams, 2006, algorithm 2.1).

With LLᵀ = K, noise included, and k* for the covariances of a test point x* with the rows,

    log det K = 2·Σ log L_ii,        mean = k*ᵀK⁻¹y,        variance = k(x*, x*) - |L⁻¹k*|².

The factorisation costs O(n³), and then each variance O(n²).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from kp_gpytorch.backends.storage import pieces
from kp_gpytorch.covariance.features import jittered_cholesky
from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.diagnostics import LARGE_DENSE_SIZE, Reporter
from kp_gpytorch.progress import with_progress
from kp_gpytorch.solvers.base import Function, Posterior, Solver, TermSubset, by_columns, lazy
from kp_gpytorch.solvers.batches import fit_each
from kp_gpytorch.solvers.jitter import with_jitter
from kp_gpytorch.solvers.precision import UNGUARDED, Guard
from kp_gpytorch.transforms import inspect_values, uncompiled, under_transform


def add_noise(matrix: Tensor, noise: Tensor) -> Tensor:
    """Return the matrix with ``noise``, of shape (*batch, n or 1, 1), added to its diagonal."""
    diagonal = matrix.diagonal(dim1=-2, dim2=-1) + noise[..., 0]
    return matrix.expand(*diagonal.shape, -1).diagonal_scatter(diagonal, 0, -2, -1)


def cholesky(matrix: Tensor, allows_jitter: bool, guard: Guard = UNGUARDED) -> Tensor:
    """Return the lower factor. Where rounding has left a noisy matrix singular, it gets GPyTorch's jitter."""
    failures: Tensor | None = None

    def factorise(jitter: float) -> Tensor:
        nonlocal failures
        # Only the members of a batch that failed at first get the jitter.
        extra = None if failures is None else jitter * (failures > 0).double()[..., None, None]
        lower, codes = torch.linalg.cholesky_ex(matrix if extra is None else add_noise(matrix, extra))
        failures = codes if failures is None else failures
        if inspect_values(lambda values: bool(values.any()), codes):
            raise NotPSDError(
                "The covariance is singular in float64: some inputs are repeats, or nearly so for this "
                "lengthscale, or an outputscale is negative, and there is too little noise. "
                "Drop or average the repeats, or use a GaussianLikelihood."
            )
        return lower

    lower = with_jitter(factorise, allows_jitter)
    if not guard.is_idle:
        guard.check_pivots(matrix.diagonal(dim1=-2, dim2=-1), lower.diagonal(dim1=-2, dim2=-1))
    return lower


def _logdet(lower: Tensor) -> Tensor:
    return 2 * lower.diagonal(dim1=-2, dim2=-1).log().sum(-1)


class _InvQuadLogdet(torch.autograd.Function):
    """yᵀK⁻¹y and log det K, with their gradients in closed form: -ααᵀ and K⁻¹, where α = K⁻¹y.

    That takes one inverse. Autograd through the Cholesky factor takes a product and two solves of the same size.
    """

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, rhs: Tensor, allows_jitter: bool, guard: Guard) -> tuple[Tensor, Tensor]:
        lower, ctx.allows_jitter = cholesky(matrix, allows_jitter, guard), allows_jitter
        whitened = torch.linalg.solve_triangular(lower, rhs, upper=False)
        ctx.save_for_backward(matrix, rhs, lower, whitened)
        return whitened.square().sum(-2), _logdet(lower)

    @staticmethod
    @uncompiled
    def backward(ctx: Any, grad_quadratic: Tensor, grad_logdet: Tensor) -> tuple[Tensor | None, ...]:
        matrix, rhs, lower, whitened = ctx.saved_tensors
        if torch.is_grad_enabled():
            # A second derivative needs a factor with a graph.
            lower = cholesky(matrix, ctx.allows_jitter)
            whitened = torch.linalg.solve_triangular(lower, rhs, upper=False)
        solved = torch.linalg.solve_triangular(lower.mT, whitened, upper=True)
        weighted, grad_matrix = solved * grad_quadratic.unsqueeze(-2), None
        if ctx.needs_input_grad[0]:
            outer = (weighted @ -solved.mT).sum_to_size(matrix.shape)
            grad_matrix = torch.addcmul(outer, _inverse(lower), grad_logdet[..., None, None])
        return grad_matrix, 2 * weighted.sum_to_size(rhs.shape), None, None


def _inverse(lower: Tensor) -> Tensor:
    # LAPACK returns it by columns. It is symmetric, so its transpose is the same matrix laid out by rows.
    return torch.cholesky_inverse(lower).mT


class DenseSolver(Solver):
    """Cholesky factorisation of a matrix, which is built when it is first needed."""

    method = "dense"

    def __init__(self, build: Callable[[], Tensor], allows_jitter: bool = False, guard: Guard = UNGUARDED) -> None:
        self._build, self._allows_jitter, self.guard = build, allows_jitter, guard

    @lazy
    def _matrix(self) -> Tensor:
        return self._build()

    @lazy
    def _lower(self) -> Tensor:
        return cholesky(self._matrix, self._allows_jitter, self.guard)

    def matmul(self, rhs: Tensor) -> Tensor:
        return self._matrix @ rhs

    def whiten(self, rhs: Tensor) -> Tensor:
        """Return L⁻¹·rhs."""
        if self._lower.dim() == 2 and rhs.dim() > 2:
            # Broadcasting would copy the factor for every member of the batch.
            return by_columns(self.whiten, rhs)
        return torch.linalg.solve_triangular(self._lower, rhs, upper=False)

    def solve(self, rhs: Tensor) -> Tensor:
        if self._lower.dim() == 2 and rhs.dim() > 2:
            return by_columns(self.solve, rhs)
        return torch.cholesky_solve(rhs, self._lower)

    def inv_quad(self, rhs: Tensor) -> Tensor:
        return self.whiten(rhs).square().sum(-2)

    def logdet(self) -> Tensor:
        return _logdet(self._lower)

    def inv_quad_logdet(self, target: Tensor, mean: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if under_transform() or not (torch.is_grad_enabled() and self._matrix.requires_grad):
            return super().inv_quad_logdet(target, mean)
        residual = target if mean is None else target - mean
        if self._matrix.dim() > 2 or residual.dim() == 2:
            return _InvQuadLogdet.apply(self._matrix, residual, self._allows_jitter, self.guard)
        columns = residual.movedim(-2, 0).flatten(1)
        quadratic, logdet = _InvQuadLogdet.apply(self._matrix, columns, self._allows_jitter, self.guard)
        return quadratic.view(*residual.shape[:-2], residual.shape[-1]), logdet

    def redrawn(self, samples: Tensor) -> Tensor:
        lower = jittered_cholesky(self._matrix)
        return lower @ torch.linalg.solve_triangular(lower.detach(), samples, upper=False)

    def inverse_diagonal(self) -> Tensor:
        return torch.cholesky_inverse(self._lower).diagonal(dim1=-2, dim2=-1)


class SolvePosterior(Posterior):
    """The textbook posterior, on the solves of any solver. Each variance costs one solve, in pieces of bounded memory.

    Give a ``reporter`` if autograd will keep K(x*, X). Pieces then save no memory, so a large one warns.
    """

    def __init__(
        self, solver: Solver, x: Tensor, covariance: Covariance, subset: TermSubset, reporter: Reporter | None = None
    ) -> None:
        self._solver, self._x, self._subset, self._reporter = solver, x, subset, reporter
        self._covariance = covariance if subset is None else covariance.only(subset)

    def _cross(self, x: Tensor) -> Tensor:
        return self._covariance.between(self._x, x)

    def _pieces(self, x: Tensor) -> Iterable[Tensor]:
        if self._reporter:
            reason = (
                "A prediction is being differentiated in the hyperparameters. To differentiate in the test points "
                "alone, use torch.autograd.grad, or call model.requires_grad_(False)."
            )
            self._reporter.announce_dense((x.shape[:-1].numel(), self._x.shape[-2]), x.device, reason, copies=8)
        return with_progress(pieces(x, self._x.shape[-2] * x.shape[:-2].numel(), -2), "Predicting")

    def fit(self, residual: Tensor) -> Function:
        return _KernelExpansion(self, self._solver.solve(residual.unsqueeze(-1)))

    def mean_at(self, weights: Tensor, x: Tensor) -> Tensor:
        """Return the posterior mean at ``x``, given the ``weights`` K⁻¹y, (*batch, n, 1)."""
        return torch.cat([(self._cross(piece) * weights).sum(-2) for piece in self._pieces(x)], -1)

    def _explained_variance(self, x: Tensor) -> Tensor:
        return self._solver.inv_quad(self._cross(x))

    def variance(self, x: Tensor) -> Tensor:
        explained = torch.cat(list(map(self._explained_variance, self._pieces(x))), -1)
        return self._solver.guard.remaining_variance(self._covariance.variance_at(x), explained)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        columns = []
        for part in self._pieces(right):
            solved = self._solver.solve(self._cross(part))
            columns.append(torch.cat([self._cross(piece).mT @ solved for piece in self._pieces(left)], -2))
        prior, explained = self._covariance.between(left, right), torch.cat(columns, -1)
        if left is right:
            self._solver.guard.check_covariance(prior, explained)
        return prior - explained


class DensePosterior(SolvePosterior):
    """The posterior on a Cholesky factor. A covariance takes one triangular solve, and shares the mean's K(X, x*)."""

    _solver: DenseSolver

    def with_gradients(self, x: Tensor, covariance: Covariance, reporter: Reporter) -> "DensePosterior":
        """Return the same posterior on the same factor, with K(x*, X) made from these tensors. See `TrainingSide`."""
        return DensePosterior(self._solver, x, covariance, self._subset, reporter)

    def _is_one_piece(self, x: Tensor) -> bool:
        return self._x.shape[-2] * x.shape[:-1].numel() <= LARGE_DENSE_SIZE**2

    def _covariance_given(self, cross: Tensor, x: Tensor) -> Tensor:
        whitened, guard = self._solver.whiten(cross), self._solver.guard
        if x.shape[-2] == 1:
            return guard.remaining_variance(self._covariance.variance_at(x), whitened.square().sum(-2)).unsqueeze(-1)
        prior, explained = self._covariance.between(x, x), whitened.mT @ whitened
        guard.check_covariance(prior, explained)
        return prior - explained

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        if left is right and self._is_one_piece(left):
            return self._covariance_given(self._cross(left), left)
        return super().covariance(left, right)

    def moments(self, mean: Function, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values at ``x`` of a ``mean`` that was fitted on the same factor, and the covariance there."""
        assert isinstance(mean, _KernelExpansion)
        if not self._is_one_piece(x):
            return self.mean_at(mean.weights, x), self.covariance(x, x)
        cross = self._cross(x)
        return (cross * mean.weights).sum(-2), self._covariance_given(cross, x)


@dataclass(frozen=True, eq=False)
class _KernelExpansion:
    """A posterior mean: the kernel at the training points, times these weights."""

    posterior: SolvePosterior
    weights: Tensor

    def __call__(self, x: Tensor) -> Tensor:
        return self.posterior.mean_at(self.weights, x)


class ExpansionPosterior(SolvePosterior):
    """A textbook posterior whose mean comes from `Solver.expansion`, so that it forms no dense K(x*, X)."""

    def fit(self, residual: Tensor) -> Function:
        def fit_one(values: Tensor) -> Function:
            return self._solver.expansion(self._solver.solve(values.unsqueeze(-1))[:, 0], self._subset)

        return fit_each(fit_one, residual)
