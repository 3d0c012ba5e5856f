"""A product kernel on a full grid with no noise, by Kronecker algebra (Saatçi, 2011).

With K_j for the correlation matrix of axis j, which has n_j of the grid's n points, and s for the outputscale,

    K = s·⊗K_j,        K⁻¹ = (⊗K_j⁻¹)/s,        log det K = n·log s + Σ (n/n_j)·log det K_j.

A Kronecker product is applied one axis at a time and never formed. Each K_j has a linear-time solver, so on d axes all
of this costs O(nd).
"""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from kp_gpytorch.broadcasting import rowwise_kronecker
from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.diagnostics import Reporter
from kp_gpytorch.solvers.base import (
    ColumnMap,
    Function,
    Posterior,
    Solver,
    TermSubset,
    at_flat_points,
    by_columns,
)
from kp_gpytorch.solvers.batches import fit_each
from kp_gpytorch.solvers.grids.axis import DENSE_AXIS, Axis, as_matrix, multiply_by
from kp_gpytorch.solvers.precision import Guard
from kp_gpytorch.structure.full_grid import FullGrid
from kp_gpytorch.structure.ordering import Permutation

#: A kernel expansion evaluates the longest axis's kernel densely if it has at most this many points. The alternative
#: is cheaper for each test point, but starts with two passes over the whole grid. The value is a round number.
_MAX_DENSE_EXPANSION_AXIS = 2048


def along_axes(maps: Sequence[ColumnMap | None], shape: Sequence[int], values: Tensor) -> Tensor:
    """Return (⊗ maps)·values, for values (∏ shape, k). None is the identity, and a map may change its axis's size."""
    columns = values.shape[-1]
    for function, size in zip(maps, shape):
        # Each axis in turn comes first, is mapped, and goes last.
        values = values.reshape(size, -1)
        if function is not None and size <= min(DENSE_AXIS, values.shape[1] // 4):
            # Forming the matrix costs as much as mapping ``size`` columns, so it pays only for several times as many.
            function = multiply_by(as_matrix(function, size, values))
        values = (values if function is None else function(values)).mT
    return values.reshape(columns, -1).mT


class KroneckerSolver(Solver):
    """Solves with s·⊗K_j. ``cells.unsort`` puts rows in the grid's order, and ``cells.sort`` puts them back."""

    method = "kronecker"
    has_root = True

    def __init__(
        self, grid: FullGrid, cells: Permutation, covariance: Covariance, method: str, reporter: Reporter
    ) -> None:
        self.grid, self.cells, self.scale, self._reporter = grid, cells, covariance.scales[0, 0], reporter
        self.axes = [
            Axis(ordering, covariance.factor(column), method, reporter)
            for ordering, column in zip(grid.orderings, grid.columns)
        ]
        self._forces_packets = method == "packets"

    def _apply(self, maps: Sequence[ColumnMap], rhs: Tensor) -> Tensor:
        return self.cells.sort(by_columns(partial(along_axes, maps, self.grid.shape), self.cells.unsort(rhs)))

    def _check_conditioning(self) -> None:
        ratio = math.prod(axis.solver.variance_ratio for axis in self.axes)
        Guard(self._reporter).check_root_ratio(ratio)

    def matmul(self, rhs: Tensor) -> Tensor:
        return self._apply([axis.solver.matmul for axis in self.axes], rhs) * self.scale

    def solve(self, rhs: Tensor) -> Tensor:
        self._check_conditioning()
        return self._apply([axis.solver.solve for axis in self.axes], rhs) / self.scale

    def factor(self, rhs: Tensor, inverse: bool = False, transposed: bool = False) -> Tensor:
        maps = [partial(axis.solver.factor, inverse=inverse, transposed=transposed) for axis in self.axes]
        return self._apply(maps, rhs) * self.scale ** (-0.5 if inverse else 0.5)

    def inv_quad(self, rhs: Tensor) -> Tensor:
        if self._forces_packets:
            return super().inv_quad(rhs)
        self._check_conditioning()
        # The whitened sum of squares loses only half as many digits as rhsᵀ(K⁻¹rhs) does.
        return self.factor(rhs, inverse=True).square().sum(-2)

    def logdet(self) -> Tensor:
        return self.grid.size * (self.scale.log() + sum(axis.solver.logdet() / axis.size for axis in self.axes))

    def inverse_diagonal(self) -> Tensor:
        entries = rowwise_kronecker([axis.solver.inverse_diagonal().unsqueeze(0) for axis in self.axes])
        return self.cells.sort(entries.mT)[:, 0] / self.scale

    def axis_first(self, values: Tensor, axis: int) -> Tensor:
        """Reshape values in the grid's order to (points of that axis, all other cells)."""
        return values.reshape(self.grid.shape).movedim(axis, 0).reshape(self.grid.shape[axis], -1)

    def correlations(self, x: Tensor, axis: int) -> Tensor:
        """Return the correlations along one axis of points ``x`` with the grid, (m, points of that axis)."""
        return self.axes[axis].correlation.between(self.grid.coordinates(x)[axis], self.grid.axes[axis])

    def expansion(self, weights: Tensor, subset: TermSubset = None) -> Function:
        lead = self.grid.longest
        table = self.axis_first(self.cells.unsort(weights.unsqueeze(-1)) * self.scale, lead)
        cross_matmul = self.axes[lead].solver.cross_matmul(table) if len(table) > _MAX_DENSE_EXPANSION_AXIS else None

        def evaluate(x: Tensor) -> Tensor:
            rows = cross_matmul(self.grid.coordinates(x)[lead]) if cross_matmul else self.correlations(x, lead) @ table
            others = [self.correlations(x, axis) for axis in range(len(self.axes)) if axis != lead]
            return (rows * rowwise_kronecker(others)).sum(-1)

        return lambda x: at_flat_points(evaluate, x, 4 * table.shape[1] if cross_matmul else max(table.shape))

    def posterior(self, subset: TermSubset = None) -> Posterior:
        return _KroneckerPosterior(self)


class _KroneckerPosterior(Posterior):
    def __init__(self, solver: KroneckerSolver) -> None:
        self._solver, self._grid, self._axes = solver, solver.grid, solver.axes

    def fit(self, residual: Tensor) -> Function:
        return fit_each(self._fit, residual)

    def _fit(self, residual: Tensor) -> Function:
        """Return the mean (⊗φ(x))ᵀ(⊗Φ⁻¹)y, which reads (2ν + 1)^d coefficients for each point."""
        maps = [axis.coefficients if axis.packets else None for axis in self._axes]
        table = along_axes(maps, self._grid.shape, self._solver.cells.unsort(residual.unsqueeze(-1)))
        # An axis without packets has no local basis. The longest one takes a Kalman smoother, to avoid a dense matrix.
        without_packets = [
            index for index, axis in enumerate(self._axes) if axis.packets is None and axis.size > DENSE_AXIS
        ]
        lead = max(without_packets, key=lambda index: self._axes[index].size, default=None)
        smoothed = None if lead is None else self._axes[lead].interpolant(self._solver.axis_first(table, lead))
        local = [(index, axis) for index, axis in enumerate(self._axes) if index != lead]

        def evaluate(x: Tensor) -> Tensor:
            coordinates = self._grid.coordinates(x)
            cells, weights = torch.zeros(len(x), 1, dtype=torch.long, device=x.device), []
            for index, axis in local:
                indices, values = axis.local_basis(coordinates[index])
                if indices.shape[1] > axis.size:
                    # The window of packets is wider than this short axis, so reading the whole axis is less work.
                    values = values.new_zeros(len(x), axis.size).scatter_add(1, indices, values)
                    indices = torch.arange(axis.size, device=x.device).expand(len(x), -1)
                cells = (cells.unsqueeze(-1) * axis.size + indices.unsqueeze(-2)).flatten(1)
                weights.append(values)
            if smoothed and lead is not None:
                coefficients = smoothed(coordinates[lead]).gather(1, cells)
            else:
                coefficients = table[:, 0][cells]
            return (coefficients * rowwise_kronecker(weights)).sum(-1)

        widths = [min(axis.size, 2 * axis.packets.order) if axis.packets else axis.size for _, axis in local]
        cost = 8 * math.prod(axis.size for _, axis in local) if smoothed else math.prod(widths)
        return lambda x: at_flat_points(evaluate, x, cost)

    def _product_posterior(self, priors: Sequence[Tensor | float], posteriors: Sequence[Tensor]) -> Tensor:
        """Return the posterior covariance on the grid, from the prior and posterior covariances along each axis.

        It is s·(∏ prior - ∏ (prior - posterior)), telescoped so that small variances keep their digits.
        """
        remaining, explained = posteriors[0], priors[0] - posteriors[0]
        for prior, posterior in zip(priors[1:], posteriors[1:]):
            remaining, explained = remaining * prior + explained * posterior, explained * (prior - posterior)
        return remaining * self._solver.scale

    def variance(self, x: Tensor) -> Tensor:
        variances = [axis.posterior.variance(points) for axis, points in zip(self._axes, self._grid.coordinates(x))]
        return self._product_posterior([1.0] * len(variances), variances)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        by_axis = list(zip(self._axes, self._grid.coordinates(left), self._grid.coordinates(right)))
        priors = [axis.correlation.between(here, there) for axis, here, there in by_axis]
        return self._product_posterior(
            priors, [axis.posterior.covariance(here, there) for axis, here, there in by_axis]
        )
