"""The routes for one product of Matérn factors on a grid."""

import math

from torch import Tensor

from kp_gpytorch.covariance.terms import Covariance, columns_of
from kp_gpytorch.diagnostics import Reporter
from kp_gpytorch.solvers.base import Solver
from kp_gpytorch.solvers.dense_route import cholesky_cost, cross_cost
from kp_gpytorch.solvers.grids.hierarchical import HierarchicalSolver
from kp_gpytorch.solvers.grids.kronecker import KroneckerSolver
from kp_gpytorch.solvers.grids.noisy_grid import SHORT_AXIS, NoisyGridSolver
from kp_gpytorch.solvers.grids.schur import SchurSolver
from kp_gpytorch.solvers.kalman.route import filter_bytes
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import NOT_APPLICABLE, Cost, Job, Refusal, Route, Work
from kp_gpytorch.structure.detection import Placement
from kp_gpytorch.structure.full_grid import FullGrid
from kp_gpytorch.structure.layout import reusable_tensors
from kp_gpytorch.structure.ordering import Permutation
from kp_gpytorch.structure.sparse_grid import SparseGrid

# The `costs` benchmark sets these, and the constants in the classes below.
#: Seconds for each pair of a test point and a point of a sparse grid.
_SECONDS_PER_SPARSE_PAIR = 2e-9
#: On a noisy grid: seconds for each row, for each multiplication by eigenvectors, and for each mode of a variance.
_SECONDS_PER_ROW, _SECONDS_PER_MULTIPLICATION, _SECONDS_PER_MODE = 1.5e-7, 1e-10, 1e-7
#: On a noisy grid, the share of the work that each further right-hand side adds.
_COLUMN_SHARE = 0.3


def noiseless_grid_solver(
    grid: FullGrid | SparseGrid, cells: Tensor | None, covariance: Covariance, method: str, reporter: Reporter
) -> Solver:
    """Return the solver of a full or a sparse grid with no noise. ``cells`` holds each row's cell in a full grid."""
    if isinstance(grid, FullGrid):
        return KroneckerSolver(grid, Permutation(cells), covariance, method, reporter)
    return HierarchicalSolver(grid, covariance, method, reporter)


def noisy_grid_solver(
    problem: Problem, grid: FullGrid, cells: Tensor | None, noise: Tensor, reduce_above: int
) -> NoisyGridSolver:
    """Return the solver of a full grid with a constant ``noise``. `NoisyGridSolver` explains ``reduce_above``."""
    prior = KroneckerSolver(grid, Permutation(cells), problem.covariance, "state_space", problem.kernel_state)
    return NoisyGridSolver(prior, problem.x.double(), problem.covariance, noise, problem.kernel_state, reduce_above)


def known_placement(problem: Problem) -> Placement:
    """Return the placement of a problem that a grid's route has already accepted."""
    assert problem.placement is not None
    return problem.placement


def full_grid_of(problem: Problem) -> FullGrid | None:
    """Return the full grid whose cells hold all the rows, at most one each, or None if there is none."""
    placement = problem.placement
    if placement is None or placement.split or placement.has_repeats:
        return None
    return placement.grid if isinstance(placement.grid, FullGrid) else None


def constant_noise(problem: Problem) -> Tensor | None:
    """Return the noise, (1, 1), if all rows share it. Equal values with gradients of their own do not count."""
    noise = problem.noise
    return noise[:1] if len(noise) == 1 or (not noise.requires_grad and bool((noise == noise[0]).all())) else None


def grid_refusal(problem: Problem, term: int) -> Refusal:
    """Return why a term cannot be solved on a grid, with advice if it is a product of Matérn factors."""
    if not problem.is_matern_product(term):
        return NOT_APPLICABLE
    with reusable_tensors():
        design = problem.layout.design(columns := columns_of(problem.covariance.terms[term]))
        if problem.x.requires_grad and design.placement(noisy=True):
            return Refusal(
                "The inputs require grad, and moving one point breaks a grid. Detach them, or use 1-D terms."
            )
        return Refusal(design.why_not_a_grid(problem.labels_of(columns)))


class _NoiselessGridRoute(Route):
    """The route of one type of grid with no noise. Any points off the grid join it through a Schur complement."""

    needs_several_columns, follows = True, ("packets", "state_space")
    grid_type: type
    #: Seconds for each point and axis, and the share that each further right-hand side adds.
    seconds_per_point: float
    column_share: float
    #: The copies of a right-hand side that each axis keeps.
    copies_per_axis: int

    def refusal(self, problem: Problem, job: Job) -> Refusal | None:
        if problem.is_noisy or len(problem.covariance.terms) > 1 or not problem.supports_compiled_filter:
            return NOT_APPLICABLE
        placement = problem.placement
        if placement is None or placement.has_holes or placement.has_repeats:
            return grid_refusal(problem, 0)
        if placement.split and job.work in Work.ROOT | Work.LEAVE_ONE_OUT:
            return Refusal("With points off the grid, draws and leave-one-out are dense. Drop those points.")
        return None if isinstance(placement.grid, self.grid_type) else NOT_APPLICABLE

    def is_stable(self, problem: Problem) -> bool:
        return True

    def cost(self, problem: Problem, job: Job) -> Cost:
        split, axes = known_placement(problem).split, problem.covariance.width
        extra = len(split[1]) if split else 0
        schur = cross_cost(problem, extra).seconds + cholesky_cost(extra, 1, axes).seconds
        seconds = self.seconds_per_point * axes * problem.size * job.repeats(self.column_share)
        # Each axis keeps a few copies of the values for the backward pass, and each point off the grid is one more
        # column. New points are taken in pieces.
        memory = problem.data_bytes + 8 * problem.size * (job.columns + extra) * self.copies_per_axis * axes
        return Cost(seconds + self._prediction_seconds(problem, job) + schur, memory + 32 * job.new_points)

    def method(self, problem: Problem) -> str:
        return f"{self.name}+schur" if known_placement(problem).split else self.name

    def _prediction_seconds(self, problem: Problem, job: Job) -> float:
        """Return the time to predict. A test point reads a few packets on each axis, and costs about ten rows."""
        return 10 * self.seconds_per_point * problem.covariance.width * job.new_points

    def solver(self, problem: Problem, job: Job) -> Solver:
        placement, covariance = known_placement(problem), problem.covariance
        solver = noiseless_grid_solver(
            placement.grid, placement.cells, covariance, problem.method, problem.kernel_state
        )
        if placement.split is None:
            return solver
        return SchurSolver(solver, problem.x.double(), placement.split, covariance, problem.guard)


class KroneckerRoute(_NoiselessGridRoute):
    """A full grid with no noise."""

    name, serves = "kronecker", Work.REGRESSION | Work.MULTIPLY | Work.ROOT | Work.LEAVE_ONE_OUT
    needs = "one product of Matérns on a full grid, with no noise"
    grid_type, copies_per_axis = FullGrid, 5
    overhead, seconds_per_point, column_share = 2.5e-3, 2e-8, 0.5


class HierarchicalRoute(_NoiselessGridRoute):
    """A sparse grid with no noise."""

    name, serves = "hierarchical", Work.REGRESSION | Work.MULTIPLY
    needs = "one product of Matérns on a sparse grid, with no noise"
    grid_type, copies_per_axis = SparseGrid, 10
    overhead, seconds_per_point, column_share = 2e-2, 2e-7, 0.02

    def _prediction_seconds(self, problem: Problem, job: Job) -> float:
        return _SECONDS_PER_SPARSE_PAIR * problem.size * job.new_points


class NoisyGridRoute(Route):
    """A full grid with constant noise, and at most one long axis."""

    name, serves, overhead = "kronecker_eigen", Work.REGRESSION | Work.MARGINALS, 4.5e-3
    needs = "one product of Matérns on a full grid with constant noise, and at most one long axis"
    needs_several_columns, follows = True, ("state_space",)

    def refusal(self, problem: Problem, job: Job) -> Refusal | None:
        grid = full_grid_of(problem) if problem.is_noisy else None
        if grid is None or known_placement(problem).has_holes or constant_noise(problem) is None:
            return NOT_APPLICABLE
        return None if sorted(grid.shape)[-2] <= SHORT_AXIS else NOT_APPLICABLE

    def is_stable(self, problem: Problem) -> bool:
        return True

    def cost(self, problem: Problem, job: Job) -> Cost:
        grid = full_grid_of(problem)
        assert grid is not None
        short = sorted(grid.shape)[:-1]
        rotations = sum(_SECONDS_PER_MULTIPLICATION * size * (size**2 + problem.size) for size in short)
        if job.work is Work.VARIANCE:
            # A variance takes one 1-D variance for each mode.
            per_new_point = _SECONDS_PER_MODE * math.prod(short)
        else:
            # A mean takes a pass over the grid.
            per_new_point = _SECONDS_PER_MULTIPLICATION * problem.size / 2
        filtering = _SECONDS_PER_ROW * problem.size * job.repeats(_COLUMN_SHARE)
        # The long axis is a batch of filters, and each short one has its matrix and its eigenvectors.
        memory = filter_bytes(problem.size, max(problem.covariance.orders), job) + sum(48 * size**2 for size in short)
        return Cost(filtering + rotations + per_new_point * job.new_points, problem.data_bytes + memory)

    def pair_seconds(self, problem: Problem, size: int) -> float:
        # Each point takes a solve.
        return problem.size * (_SECONDS_PER_ROW * _COLUMN_SHARE / size + _SECONDS_PER_MULTIPLICATION / 10)

    def solver(self, problem: Problem, job: Job) -> Solver:
        grid, noise = full_grid_of(problem), constant_noise(problem)
        assert grid is not None and noise is not None
        solver = noisy_grid_solver(problem, grid, known_placement(problem).cells, noise, SHORT_AXIS)
        solver.guard = problem.guard
        return solver
