"""A product kernel on a full grid with constant noise σ², without iteration.

Let K₀ be the correlation matrix of the longest axis, and QΛQᵀ the Kronecker product of those of the other axes, which
are eigendecomposed one by one (Saatçi, 2011). With s for the outputscale,

    s·(QΛQᵀ ⊗ K₀) + σ²I  =  (Q ⊗ I)·blockdiag(s·λ_i·K₀ + σ²I)·(Q ⊗ I)ᵀ.

Each eigenvector, or *mode*, leaves one noisy 1-D problem along the longest axis. A Kalman filter solves them as a
batch, so that axis may have any length.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from kp_gpytorch.broadcasting import rowwise_kronecker
from kp_gpytorch.covariance.components import SplitTerm
from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.diagnostics import EPSILON, Reporter
from kp_gpytorch.solvers.base import (
    ColumnMap,
    Estimate,
    Function,
    Posterior,
    Solver,
    TermSubset,
    at_flat_points,
    by_columns,
    lazy,
)
from kp_gpytorch.solvers.dense import ExpansionPosterior
from kp_gpytorch.solvers.grids.axis import Axis, multiply_by
from kp_gpytorch.solvers.grids.kronecker import KroneckerSolver, along_axes
from kp_gpytorch.solvers.implicit import ImplicitSolver, with_gradient_of
from kp_gpytorch.solvers.kalman.fused import MIN_NOISE_RATIO, FusedSolver
from kp_gpytorch.solvers.kalman.square_root import SquareRootSolver
from kp_gpytorch.solvers.low_rank import DenseFeatures, evenly_chosen
from kp_gpytorch.solvers.precision import largest

#: An axis is short, and is eigendecomposed, up to this many points. The limit bounds the cubic cost of `eigh`.
SHORT_AXIS = 2048
#: The rank to which a preconditioner cuts a second long axis. More saves iterations, and makes each one dearer.
_REDUCED_RANK = 512


class _Spectrum:
    """An axis's correlation matrix, or its ``reduced`` Nyström approximation, with its eigenpairs."""

    def __init__(self, axis: Axis, points: Tensor, reduced: bool) -> None:
        self.matmul: ColumnMap = axis.solver.matmul
        self.root: ColumnMap = axis.solver.factor
        if reduced:
            inducing = evenly_chosen(axis.ordering.knots, min(_REDUCED_RANK, (axis.size + 1) // 2))
            features = DenseFeatures.nystrom(axis.correlation, points, inducing).matrix
            self.root = multiply_by(features)
            self.matmul = lambda values: self.root(features.mT @ values)
            self.vectors, singular_values, _ = torch.linalg.svd(features.detach(), full_matrices=False)
            values = singular_values.square()
        else:
            with torch.no_grad():
                values, self.vectors = torch.linalg.eigh(axis.correlation.between(points, points))
        self.values = values.maximum(EPSILON * values.max())
        if axis.correlation.requires_grad:
            # The gradient of eigh is unstable for clustered eigenvalues. Traces need only these Rayleigh quotients.
            self.values = with_gradient_of(self.values, (self.vectors * self.matmul(self.vectors)).sum(0))


class NoisyGridSolver(ImplicitSolver):
    """Solves with the ``prior`` of a full grid plus a constant ``noise`` (1, 1). It is also a `Preconditioner`.

    Any axis but the longest that has more than ``reduce_above`` points is replaced by a Nyström approximation. The
    result is then not exact, and serves only as a preconditioner.
    """

    method = "kronecker_eigen"

    def __init__(
        self,
        prior: KroneckerSolver,
        x: Tensor,
        covariance: Covariance,
        noise: Tensor,
        reporter: Reporter,
        reduce_above: int,
    ) -> None:
        self.prior, self.grid, self.noise, self._long = prior, prior.grid, noise, prior.grid.longest
        self._x, self._covariance, self._reporter = x, covariance, reporter
        self._reduced = [index != self._long and size > reduce_above for index, size in enumerate(self.grid.shape)]
        self.is_exact = not any(self._reduced)
        self.requires_grad = covariance.requires_grad or noise.requires_grad

    @lazy
    def spectra(self) -> dict[int, _Spectrum]:
        """The spectrum of each axis but the longest, by the axis's index."""
        by_axis = enumerate(zip(self.prior.axes, self.grid.axes, self._reduced))
        return {index: _Spectrum(*arguments) for index, arguments in by_axis if index != self._long}

    def _maps(self, short: Callable[[_Spectrum], ColumnMap], long: ColumnMap | None = None) -> list[ColumnMap | None]:
        """Return a map for each axis: ``long`` for the longest, and ``short`` of its spectrum for each other one."""
        return [long if index == self._long else short(self.spectra[index]) for index in range(len(self.grid.shape))]

    @lazy
    def _ranks(self) -> list[int]:
        """The grid's shape in the eigenbasis, where a reduced axis has fewer entries."""
        return [
            len(self.spectra[index].values) if index in self.spectra else size
            for index, size in enumerate(self.grid.shape)
        ]

    @lazy
    def eigenvalues(self) -> Tensor:
        """The eigenvalue λ of each mode, (modes,)."""
        return rowwise_kronecker([spectrum.values.unsqueeze(0) for spectrum in self.spectra.values()])[0]

    @lazy
    def lines(self) -> SquareRootSolver:
        """The 1-D problems along the long axis, as one batch."""
        axis, scales = self.prior.axes[self._long], self.prior.scale * self.eigenvalues
        covariance = axis.correlation.scaled(scales.view(-1, 1, 1))
        noise_ratio = float((self.noise / scales.max()).detach())
        if not self.guard.is_idle:
            # Each eigenvalue is off by rounding in the largest.
            self.guard.check_ratio(largest(scales.max() / (scales.min() + self.noise)))
        return SquareRootSolver(axis.ordering, covariance, self.noise, noise_ratio, self._reporter)

    def matmul(self, rhs: Tensor) -> Tensor:
        if self.is_exact:
            return torch.addcmul(self.prior.matmul(rhs), self.noise, rhs)
        maps = self._maps(lambda spectrum: spectrum.matmul, self.prior.axes[self._long].solver.matmul)
        return by_columns(partial(along_axes, maps, self.grid.shape), rhs) * self.prior.scale + self.noise * rhs

    def solve_detached(self, rhs: Tensor) -> Tensor:
        values = self.prior.cells.unsort(rhs)
        rotated = along_axes(self._maps(lambda spectrum: multiply_by(spectrum.vectors.mT)), self.grid.shape, values)
        lines = rotated.mT.reshape(-1, *self._ranks).movedim(1 + self._long, -1)
        solved = self.lines.solve(lines.reshape(len(lines), -1, lines.shape[-1], 1)).reshape(lines.shape)
        if not self.is_exact:
            # Outside the kept eigenvectors the matrix is only noise.
            solved = solved - lines / self.noise
        rotated = solved.movedim(-1, 1 + self._long).flatten(1).mT
        result = along_axes(self._maps(lambda spectrum: multiply_by(spectrum.vectors)), self._ranks, rotated)
        return self.prior.cells.sort(result if self.is_exact else result + values / self.noise)

    def logdet(self) -> Tensor:
        lines = self.lines
        solver: Solver = lines
        if lines.noise_ratio >= MIN_NOISE_RATIO:
            # With enough noise, the fused filter gives the value and its gradients in one pass.
            splits = [SplitTerm.of(lines.covariance.terms[0], time=0)]
            solver = FusedSolver(lines.ordering, self.grid.axes[self._long], lines.covariance, splits, self.noise)
        dropped_dimensions = self.grid.size - math.prod(self._ranks)
        return solver.logdet().sum() + dropped_dimensions * self.noise[0, 0].log()

    def estimate_logdet(self) -> Estimate:
        return Estimate(self.logdet())

    def quadratic(self, vectors: Tensor) -> Tensor:
        return (vectors * self.matmul(vectors)).sum(0)

    def sample(self, signs: Callable[[int], Tensor]) -> Tensor:
        maps = self._maps(lambda spectrum: spectrum.root, self.prior.axes[self._long].solver.factor)
        signal = along_axes(maps, self._ranks, signs(math.prod(self._ranks)))
        return signal * self.prior.scale.sqrt() + signs(self.grid.size) * self.noise.sqrt()

    def expansion(self, weights: Tensor, subset: TermSubset = None) -> Function:
        return self.prior.expansion(weights)

    def posterior(self, subset: TermSubset = None) -> Posterior:
        # The variance by modes treats the eigenvectors as constants, so it cannot give hyperparameter gradients.
        kind = ExpansionPosterior if self.requires_grad else _ModalPosterior
        return kind(self, self._x, self._covariance, None)


class _ModalPosterior(ExpansionPosterior):
    """A posterior whose variance costs one 1-D variance for each mode, instead of a solve on the whole grid."""

    _solver: NoisyGridSolver

    @lazy
    def _lines(self) -> Posterior:
        return self._solver.lines.posterior()

    def variance(self, x: Tensor) -> Tensor:
        solver, eigenvalues = self._solver, self._solver.eigenvalues

        def evaluate(points: Tensor) -> Tensor:
            loadings = rowwise_kronecker(
                [solver.prior.correlations(points, index) @ each.vectors for index, each in solver.spectra.items()]
            )
            line_variances = self._lines.variance(solver.grid.coordinates(points)[solver.grid.longest]).mT
            scale = solver.prior.scale
            explained = loadings.square() / eigenvalues * (scale - line_variances / eigenvalues)
            return solver.guard.remaining_variance(scale.view(()), explained.sum(-1))

        return at_flat_points(evaluate, x, 16 * len(eigenvalues))
