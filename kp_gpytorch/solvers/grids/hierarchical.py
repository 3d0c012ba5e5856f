"""A product kernel on a sparse grid, without noise.

Order each axis by level. Let H take values to *surpluses*, each value minus its interpolant from the coarser
levels. Surpluses of different levels are independent, with precision W_l, the block of K_l⁻¹ on the level's new
points. H is triangular, and Kronecker products of triangular matrices restrict exactly to a downward-closed set:

    K⁻¹ = (⊗H)ᵀ·(⊗W)·(⊗H)

So every operation is a few passes, each along the fibres of one axis after another.
"""

import math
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
    report_lost_digits,
)
from kp_gpytorch.solvers.batches import fit_each
from kp_gpytorch.solvers.grids.axis import DENSE_AXIS, Axis, as_matrix
from kp_gpytorch.structure.sparse_grid import NestedPoints, SparseGrid


class _NestedAxis:
    """The block-triangular maps of one axis. They take (points, k) values of any top level."""

    def __init__(self, nested: NestedPoints, correlation: Covariance, method: str, reporter: Reporter) -> None:
        self.points, self.sizes, self.correlation = nested.points, nested.sizes, correlation
        self.levels = [Axis(ordering, correlation, method, reporter) for ordering in nested.orderings]
        self.new = [slice(start, stop) for start, stop in zip([0, *self.sizes], self.sizes)]
        self._matrices: dict[str, Tensor] = {}

    def apply(self, name: str, values: Tensor) -> Tensor:
        size = len(values)
        if size > DENSE_AXIS:
            return getattr(self, name)(values)
        if name not in self._matrices:
            # A lower level's map is a leading block of a higher level's.
            largest = max(each for each in self.sizes if each <= DENSE_AXIS)
            with torch.enable_grad():
                self._matrices[name] = as_matrix(getattr(self, name), largest, values)
        return self._matrices[name][:size, :size] @ values

    def _up_to(self, values: Tensor) -> list[tuple[Axis, slice]]:
        return [(level, new) for level, new in zip(self.levels, self.new) if new.stop <= len(values)]

    def surplus(self, values: Tensor) -> Tensor:
        """H"""
        parts = [values[self.new[0]]]
        for coarser, (_, new) in zip(self.levels, self._up_to(values)[1:]):
            parts.append(values[new] - coarser.interpolant(values[: new.start])(self.points[new]))
        return torch.cat(parts)

    def restore(self, surpluses: Tensor) -> Tensor:
        """H⁻¹"""
        values = surpluses[self.new[0]]
        for coarser, (_, new) in zip(self.levels, self._up_to(surpluses)[1:]):
            values = torch.cat([values, surpluses[new] + coarser.interpolant(values)(self.points[new])])
        return values

    def _level_solves(self, surpluses: Tensor) -> list[Tensor]:
        return [level.solver.solve(_pad(surpluses[new], new.start, 0)) for level, new in self._up_to(surpluses)]

    def weigh(self, surpluses: Tensor) -> Tensor:
        """W"""
        return torch.cat([solved[new] for solved, new in zip(self._level_solves(surpluses), self.new)])

    def spread(self, surpluses: Tensor) -> Tensor:
        """HᵀW, whose columns for level l are those of K_l⁻¹."""
        return torch.stack(
            [_pad(solved, 0, len(surpluses) - len(solved)) for solved in self._level_solves(surpluses)]
        ).sum(0)

    def project(self, values: Tensor) -> Tensor:
        """HK, which equals W⁻¹H⁻ᵀ."""
        return self.surplus(self._up_to(values)[-1][0].solver.matmul(values))

    @lazy
    def logdets(self) -> list[Tensor]:
        return [level.solver.logdet() for level in self.levels]

    def basis(self, x: Tensor) -> Tensor:
        """Each point's cardinal function within its own level, at ``x`` (m, 1). Returns (points, m)."""
        return torch.cat([level.cardinal(x)[:, new].mT for level, new in zip(self.levels, self.new)])

    def innovations(self, x: Tensor) -> Tensor:
        """The covariance of each surplus with the process at ``x`` (m, 1). Returns (points, m)."""
        return self.apply("surplus", self.correlation.between(self.points, x))


def _pad(rows: Tensor, before: int, after: int) -> Tensor:
    return torch.nn.functional.pad(rows, (0, 0, before, after))


class HierarchicalSolver(Solver):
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

    def sweep(self, name: str, values: Tensor) -> Tensor:
        """The Kronecker product of the axes' maps of that name, times (n, k) values."""
        values = values.clone(memory_format=torch.contiguous_format)
        for axis, kinds, rows in zip(self.axes, self.grid.fibre_kinds, self.grid.fibre_rows):
            if kinds:
                groups = values.index_select(0, rows).split([axis.sizes[level] * count for level, count in kinds])
                mapped = [
                    axis.apply(name, group.view(axis.sizes[level], -1)).reshape(group.shape)
                    for group, (level, _) in zip(groups, kinds)
                ]
                values.index_copy_(0, rows, torch.cat(mapped))
        return values

    def _surpluses(self, values: Tensor) -> Tensor:
        logs = [np.log([level.solver.variance_ratio for level in axis.levels]) for axis in self.axes]
        worst = np.max(sum(log[levels] for log, levels in zip(logs, self.grid.blocks.T)))
        report_lost_digits(self._reporter, math.exp(min(worst, 700)), "solves and likelihoods")
        return self.sweep("surplus", values)

    def matmul(self, rhs: Tensor) -> Tensor:
        return by_columns(lambda values: self.sweep("restore", self.sweep("project", values)), rhs) * self.scale

    def solve(self, rhs: Tensor) -> Tensor:
        return by_columns(lambda values: self.sweep("spread", self._surpluses(values)), rhs) / self.scale

    def inv_quad(self, rhs: Tensor) -> Tensor:
        surpluses = by_columns(self._surpluses, rhs)
        return (surpluses * by_columns(partial(self.sweep, "weigh"), surpluses)).sum(-2) / self.scale

    def logdet(self) -> Tensor:
        """The sum over blocks, regrouped: every fibre adds the log-determinant of its own 1-D matrix."""
        fibres = zip(self.axes, self.grid.fibre_kinds)
        return self.grid.size * self.scale.log() + sum(
            count * axis.logdets[level] for axis, kinds in fibres for level, count in kinds
        )

    def combine(self, table: str, weights: Tensor) -> Function:
        """x ↦ Σ_i weights_i ∏_j table_j(x_j)[i], where ``table`` is "basis" or "kernel"."""
        contraction = self.grid.over_points
        arranged = contraction.arrange(weights)

        def evaluate(x: Tensor) -> Tensor:
            by_axis = zip(self.axes, x.split(1, -1))
            tables = [
                axis.basis(at) if table == "basis" else axis.correlation.between(axis.points, at)
                for axis, at in by_axis
            ]
            return contraction(tables, arranged)

        return lambda x: at_flat_points(evaluate, x, self.axis_points)

    def expansion(self, weights: Tensor, subset: TermSubset = None) -> Function:
        return self.combine("kernel", weights * self.scale)

    def posterior(self, subset: TermSubset = None) -> Posterior:
        return _HierarchicalPosterior(self)


class _HierarchicalPosterior(Posterior):
    def __init__(self, solver: HierarchicalSolver) -> None:
        self._solver = solver

    def fit(self, residual: Tensor) -> Function:
        return fit_each(
            lambda values: self._solver.combine("basis", self._solver.sweep("surplus", values.unsqueeze(-1))[:, 0]),
            residual,
        )

    def _explained(self, left: Tensor, right: Tensor) -> Tensor:
        """k(left)ᵀK⁻¹k(right): over the blocks, the product of what each axis's level explains."""
        tables = []
        for axis, here, there in zip(self._solver.axes, left.split(1, -1), right.split(1, -1)):
            basis = axis.basis(here.reshape(-1, 1)).mT.reshape(*here.shape[:-1], -1)
            innovations = axis.innovations(there.reshape(-1, 1)).mT.reshape(*there.shape[:-1], -1)
            tables.append(torch.stack([basis[..., new] @ innovations[..., new].mT for new in axis.new]))
        return self._solver.grid.over_blocks([table.flatten(1) for table in tables]).view(tables[0].shape[1:])

    def variance(self, x: Tensor) -> Tensor:
        cost = self._solver.axis_points
        explained = at_flat_points(lambda points: self._explained(points[:, None], points[:, None])[:, 0, 0], x, cost)
        return (1 - explained).clamp(min=0) * self._solver.scale

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        return self._solver.covariance.between(left, right) - self._explained(left, right) * self._solver.scale
