"""From a problem with no batch, whose one term lies on a grid, to its solver."""

from torch import Tensor

from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.diagnostics import Reporter
from kp_gpytorch.solvers.base import Solver
from kp_gpytorch.solvers.grids.hierarchical import HierarchicalSolver
from kp_gpytorch.solvers.grids.kronecker import KroneckerSolver
from kp_gpytorch.solvers.grids.noisy_grid import NoisyGridSolver
from kp_gpytorch.solvers.grids.schur import SchurSolver
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.structure.detection import Placement
from kp_gpytorch.structure.full_grid import FullGrid
from kp_gpytorch.structure.ordering import Permutation
from kp_gpytorch.structure.sparse_grid import SparseGrid


def on_grid(
    grid: FullGrid | SparseGrid, cells: Tensor | None, covariance: Covariance, method: str, reporter: Reporter
) -> Solver:
    if isinstance(grid, FullGrid):
        return KroneckerSolver(grid, Permutation(cells), covariance, method, reporter)
    return HierarchicalSolver(grid, covariance, method, reporter)


def noiseless_grid(problem: Problem, placement: Placement) -> Solver:
    solver = on_grid(placement.grid, placement.cells, problem.covariance, problem.preference, problem.memory)
    return SchurSolver(solver, problem.x.double(), placement.split, problem.covariance) if placement.split else solver


def noisy_grid(
    problem: Problem, grid: FullGrid, cells: Tensor | None, noise: Tensor, reduce_above: int
) -> NoisyGridSolver:
    prior = KroneckerSolver(grid, Permutation(cells), problem.covariance, "state_space", problem.memory)
    return NoisyGridSolver(prior, problem.x.double(), problem.covariance, noise, problem.memory, reduce_above)
