"""A product kernel on a sparse grid with no noise, in the hierarchical basis.

Order each axis by level. Let H take values to *surpluses*, each value minus its interpolant from the coarser levels.
Surpluses of different levels are independent, with precision W_l, the block of K_l⁻¹ on the level's new points. H is
triangular, and Kronecker products of triangular matrices restrict exactly to a downward-closed set of levels:

    K⁻¹ = (⊗H)ᵀ·(⊗W)·(⊗H)

A *fibre* is a line of the grid's points along one axis. Every operation is a few sweeps, each of which maps the fibres
of one axis after another, at a cost of O(nd). Plumlee (2014) solves the same system by a sum over overlapping full
grids.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.diagnostics import Reporter
from kp_gpytorch.solvers.base import (
    Function,
    Posterior,
    Solver,
    TermSubset,
    at_flat_points,
    by_columns,
    lazy,
)
from kp_gpytorch.solvers.batches import fit_each
from kp_gpytorch.solvers.grids.axis import DENSE_AXIS, Axis, as_matrix
from kp_gpytorch.solvers.precision import Guard
from kp_gpytorch.structure.sparse_grid import NestedPoints, SparseGrid

#: One of the linear maps of a `_NestedAxis`, as an unbound method.
_AxisMap = Callable[["_NestedAxis", Tensor], Tensor]


class _NestedAxis:
    """The block-triangular maps of one axis. Each takes (points, k) values on the levels up to any one."""

    def __init__(self, nested: NestedPoints, correlation: Covariance, method: str, reporter: Reporter) -> None:
        self.points, self.sizes, self.correlation = nested.points, nested.sizes, correlation
        self.levels = [Axis(ordering, correlation, method, reporter) for ordering in nested.orderings]
        self.new = [slice(start, stop) for start, stop in zip([0, *self.sizes], self.sizes)]
        self._matrices: dict[_AxisMap, Tensor] = {}

    def apply(self, function: _AxisMap, values: Tensor) -> Tensor:
        """Apply one of the maps below. On short fibres it is a product with a dense matrix, which is kept."""
        size = len(values)
        if size > DENSE_AXIS:
            return function(self, values)
        if function not in self._matrices:
            # A lower level's map is a leading block of a higher level's.
            largest = max(each for each in self.sizes if each <= DENSE_AXIS)
            with torch.enable_grad():
                self._matrices[function] = as_matrix(partial(function, self), largest, values)
        return self._matrices[function][:size, :size] @ values

    def _up_to(self, values: Tensor) -> list[tuple[Axis, slice]]:
        """Return each level that the ``values`` cover, with the slice of the points that are new in it."""
        return [(level, new) for level, new in zip(self.levels, self.new) if new.stop <= len(values)]

    def to_surpluses(self, values: Tensor) -> Tensor:
        """Multiply by H."""
        parts = [values[self.new[0]]]
        for coarser, (_, new) in zip(self.levels, self._up_to(values)[1:]):
            parts.append(values[new] - coarser.interpolant(values[: new.start])(self.points[new]))
        return torch.cat(parts)

    def from_surpluses(self, surpluses: Tensor) -> Tensor:
        """Multiply by H⁻¹."""
        values = surpluses[self.new[0]]
        for coarser, (_, new) in zip(self.levels, self._up_to(surpluses)[1:]):
            values = torch.cat([values, surpluses[new] + coarser.interpolant(values)(self.points[new])])
        return values

    def _level_solves(self, surpluses: Tensor) -> list[Tensor]:
        return [level.solver.solve(_pad(surpluses[new], new.start, 0)) for level, new in self._up_to(surpluses)]

    def times_precision(self, surpluses: Tensor) -> Tensor:
        """Multiply by W."""
        return torch.cat([solved[new] for solved, new in zip(self._level_solves(surpluses), self.new)])

    def solve_from_surpluses(self, surpluses: Tensor) -> Tensor:
        """Multiply by HᵀW, whose columns for level l are those of K_l⁻¹."""
        padded = [_pad(solved, 0, len(surpluses) - len(solved)) for solved in self._level_solves(surpluses)]
        return torch.stack(padded).sum(0)

    def covariance_with_surpluses(self, values: Tensor) -> Tensor:
        """Multiply by HK, which equals W⁻¹H⁻ᵀ."""
        finest, _ = self._up_to(values)[-1]
        return self.to_surpluses(finest.solver.matmul(values))

    @lazy
    def logdets(self) -> list[Tensor]:
        return [level.solver.logdet() for level in self.levels]

    def basis(self, x: Tensor) -> Tensor:
        """Return the hierarchical basis at ``x`` (m, 1): each point's cardinal function in its level, (points, m)."""
        return torch.cat([level.cardinal(x)[:, new].mT for level, new in zip(self.levels, self.new)])

    def kernel(self, x: Tensor) -> Tensor:
        """Return the correlation of each point with ``x`` (m, 1), of shape (points, m)."""
        return self.correlation.between(self.points, x)


def _pad(rows: Tensor, before: int, after: int) -> Tensor:
    return torch.nn.functional.pad(rows, (0, 0, before, after))


class HierarchicalSolver(Solver):
    """Solves with the noiseless covariance of a sparse grid, whose rows are in the grid's own order."""

    method = "hierarchical"

    def __init__(self, grid: SparseGrid, covariance: Covariance, method: str, reporter: Reporter) -> None:
        self.grid, self.covariance, self.scale, self._reporter = grid, covariance, covariance.scales[0, 0], reporter
        # With one lengthscale, axes with the same points and ν share all their factors.
        keys = [(nested.identity, covariance.factor(column).terms) for column, nested in enumerate(grid.axes)]
        built = {
            key: _NestedAxis(grid.axes[column], covariance.factor(column), method, reporter)
            for column, key in enumerate(keys)
        }
        self.axes = [built[key] for key in keys]
        self.axis_points = sum(len(axis.points) for axis in self.axes)

    def sweep(self, function: _AxisMap, values: Tensor) -> Tensor:
        """Multiply (n, k) values by the Kronecker product of one map of each axis."""
        values = values.clone(memory_format=torch.contiguous_format)
        for axis, kinds, rows in zip(self.axes, self.grid.fibre_kinds, self.grid.fibre_rows):
            if kinds:
                # A kind is a top level with its number of fibres, and all the fibres of one kind are mapped at once.
                groups = values.index_select(0, rows).split([axis.sizes[level] * count for level, count in kinds])
                mapped = [
                    axis.apply(function, group.view(axis.sizes[level], -1)).reshape(group.shape)
                    for group, (level, _) in zip(groups, kinds)
                ]
                values.index_copy_(0, rows, torch.cat(mapped))
        return values

    def _surpluses(self, values: Tensor) -> Tensor:
        """Return (⊗H)·values, and warn if the worst-conditioned block of the grid costs too many digits."""
        log_ratios = [np.log([level.solver.variance_ratio for level in axis.levels]) for axis in self.axes]
        worst = np.max(sum(by_level[levels] for by_level, levels in zip(log_ratios, self.grid.blocks.T)))
        # The exponential overflows a little above 700.
        Guard(self._reporter).check_root_ratio(math.exp(min(worst, 700)))
        return self.sweep(_NestedAxis.to_surpluses, values)

    def matmul(self, rhs: Tensor) -> Tensor:
        def multiply(values: Tensor) -> Tensor:
            return self.sweep(_NestedAxis.from_surpluses, self.sweep(_NestedAxis.covariance_with_surpluses, values))

        return by_columns(multiply, rhs) * self.scale

    def solve(self, rhs: Tensor) -> Tensor:
        def solve_columns(values: Tensor) -> Tensor:
            return self.sweep(_NestedAxis.solve_from_surpluses, self._surpluses(values))

        return by_columns(solve_columns, rhs) / self.scale

    def inv_quad(self, rhs: Tensor) -> Tensor:
        surpluses = by_columns(self._surpluses, rhs)
        weighted = by_columns(partial(self.sweep, _NestedAxis.times_precision), surpluses)
        return (surpluses * weighted).sum(-2) / self.scale

    def logdet(self) -> Tensor:
        """Return log det K. The sum over the blocks of W is regrouped into one 1-D log-determinant for each fibre."""
        fibres = zip(self.axes, self.grid.fibre_kinds)
        return self.grid.size * self.scale.log() + sum(
            count * axis.logdets[level] for axis, kinds in fibres for level, count in kinds
        )

    def combine(self, functions: Callable[[_NestedAxis, Tensor], Tensor], weights: Tensor) -> Function:
        """Return x ↦ Σ_i weights_i·∏_j f_ij(x_j), where the ``functions`` f are each axis's `basis` or `kernel`."""
        contraction = self.grid.over_points
        arranged = contraction.arrange(weights)

        def evaluate(x: Tensor) -> Tensor:
            tables = [functions(axis, column) for axis, column in zip(self.axes, x.split(1, -1))]
            return contraction(tables, arranged)

        return lambda x: at_flat_points(evaluate, x, self.axis_points)

    def expansion(self, weights: Tensor, subset: TermSubset = None) -> Function:
        return self.combine(_NestedAxis.kernel, weights * self.scale)

    def posterior(self, subset: TermSubset = None) -> Posterior:
        return _HierarchicalPosterior(self)


class _HierarchicalPosterior(Posterior):
    def __init__(self, solver: HierarchicalSolver) -> None:
        self._solver = solver

    def fit(self, residual: Tensor) -> Function:
        def fit_one(values: Tensor) -> Function:
            surpluses = self._solver.sweep(_NestedAxis.to_surpluses, values.unsqueeze(-1))[:, 0]
            return self._solver.combine(_NestedAxis.basis, surpluses)

        return fit_each(fit_one, residual)

    def _unexplained(self, by_axis: list[list[Tensor]]) -> Tensor:
        """Return posterior covariances, given those along each axis before its first level and after each.

        Each block explains the product of what its levels do. The sum over the blocks that are missing keeps the digits
        of a small variance, which the prior less the sum over the others would not.
        """
        tables = [torch.stack(torch.broadcast_tensors(*each)) for each in by_axis]
        terms = [torch.cat([table[:1], table[:-1] - table[1:], table[1:]]).flatten(1) for table in tables]
        return self._solver.grid.over_missing_blocks(terms).view(tables[0].shape[1:]) * self._solver.scale

    def variance(self, x: Tensor) -> Tensor:
        def at(points: Tensor) -> Tensor:
            by_axis = zip(self._solver.axes, points.split(1, -1))
            return self._unexplained(
                [[x.new_ones(1), *(level.posterior.variance(here) for level in axis.levels)] for axis, here in by_axis]
            )

        return at_flat_points(at, x, 4 * sum(len(axis.levels) for axis in self._solver.axes))

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        by_axis = []
        for axis, here, there in zip(self._solver.axes, left.split(1, -1), right.split(1, -1)):
            after_levels = (level.posterior.covariance(here, there) for level in axis.levels)
            by_axis.append([axis.correlation.between(here, there), *after_levels])
        return self._unexplained(by_axis)
