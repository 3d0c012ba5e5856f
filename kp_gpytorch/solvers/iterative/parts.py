"""The terms of a sum, each with its own linear-time product and its own features for a preconditioner."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from kp_gpytorch.covariance.factors import Semiseparable
from kp_gpytorch.covariance.terms import columns_of
from kp_gpytorch.solvers.base import Solver
from kp_gpytorch.solvers.grids.routes import noiseless_grid_solver
from kp_gpytorch.solvers.grids.schur import WithExtraPoints
from kp_gpytorch.solvers.iterative.nystrom import Features, LocalFeatures
from kp_gpytorch.solvers.iterative.sums import LowRank, OnColumns, RowsOfGrid
from kp_gpytorch.solvers.kalman.square_root import SquareRootSolver
from kp_gpytorch.solvers.low_rank import DenseFeatures, evenly_chosen
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import MULTIPLY
from kp_gpytorch.solvers.semiseparable.expanded import expanded, solver_with_expansions, warn_of_low_noise
from kp_gpytorch.solvers.semiseparable.route import SERIES_TERM, states_refusal
from kp_gpytorch.solvers.semiseparable.solver import SemiseparableSolver
from kp_gpytorch.structure.detection import Placement
from kp_gpytorch.structure.sparse_grid import SparseGrid

#: The most features for a Matérn on a line. More would save iterations, and make the preconditioner dearer to build.
_MAX_LINE_RANK = 256
#: Stands for the time column of a term that has no process, since no column has this index.
_NO_TIME = -1


class Part(ABC):
    """One term of a problem with no batch. The `costs` benchmark sets the seconds here and in the subclasses."""

    #: The seconds for each row in a training step, at a typical count of iterations.
    step_seconds_per_row: float
    #: The seconds in a product: at any size, for each row, and for each row and column.
    overhead, seconds_per_row, seconds_per_entry = 5e-4, 0.0, 3e-8
    #: The numbers that a product keeps for each row, and for each row and column.
    words_per_row, words_per_entry = 6, 6

    def __init__(self, problem: Problem, term: int) -> None:
        self.problem, self.term = problem, term
        self.columns = columns_of(problem.covariance.terms[term])

    @abstractmethod
    def multiplier(self) -> Solver:
        """Return a solver that multiplies by the term, and takes test points with all the problem's columns."""

    @abstractmethod
    def features(self, rank: int, dense_rank: int) -> Features:
        """Return the term's features for a preconditioner: at most ``rank``, or ``dense_rank`` if they are dense.

        The inducing points depend on the inputs alone, so that the log-determinant is smooth in the parameters.
        """

    def product_bytes(self, rows: int, columns: int) -> float:
        """Return the memory of a product with the term, and of its gradient."""
        return 8 * rows * (self.words_per_row + self.words_per_entry * columns)

    def feature_bytes(self, rank: int, dense_rank: int) -> float:
        """Return the memory of its `features`, with the temporaries of their kernel and their gradients."""
        return 8 * self.problem.size * dense_rank * (3 + len(self.problem.covariance.terms[self.term]))

    def _own_points(self) -> Tensor:
        return self.problem.covariance.columns(self.problem.x, self.term).double()


class _OnLine(Part):
    """A single Matérn factor."""

    step_seconds_per_row = 5e-6

    def multiplier(self) -> Solver:
        problem = self.problem
        ordering, covariance = problem.ordering(*self.columns), problem.covariance.term(self.term)
        line = SquareRootSolver(ordering, covariance, problem.noise.new_zeros(1, 1), 0.0, problem.kernel_state)
        line.has_noise = False
        return OnColumns(line, self.columns)

    def features(self, rank: int, dense_rank: int) -> Features:
        covariance, ordering = self.problem.covariance.term(self.term), self.problem.layout.ordering(*self.columns)
        count = max(2, min(_MAX_LINE_RANK, rank) // covariance.orders[0])
        return LocalFeatures(covariance, self._own_points(), evenly_chosen(ordering.distinct_knots, count))

    def feature_bytes(self, rank: int, dense_rank: int) -> float:
        # A row has weights for two knots. Their products with each other term's weights are formed in turn.
        (order,) = self.problem.covariance.only([self.term]).orders
        return 8 * self.problem.size * 2 * order * (8 + 2 * order)


class OnGrid(Part):
    """A product of Matérn factors, whose rows lie on a full or a sparse grid, but for a few."""

    def __init__(self, problem: Problem, term: int, placement: Placement) -> None:
        super().__init__(problem, term)
        self._placement = placement
        # A plane has the most points to a lengthscale, and its holes are the widest, so it takes more iterations.
        self.step_seconds_per_row = 5e-4 if problem.covariance.width == 2 else 3e-5

    def multiplier(self) -> Solver:
        placement, covariance = self._placement, self.problem.covariance.term(self.term)
        result: Solver = noiseless_grid_solver(
            placement.grid, None, covariance, "state_space", self.problem.kernel_state
        )
        if placement.cells is not None:
            result = RowsOfGrid(result, placement.cells, placement.grid.size)
        if placement.split:
            result = WithExtraPoints(result, self._own_points(), placement.split, covariance)
        return OnColumns(result, self.columns)

    def features(self, rank: int, dense_rank: int) -> Features:
        covariance = self.problem.covariance.term(self.term)
        return DenseFeatures.nystrom(covariance, self._own_points(), self._coarse_points(dense_rank))

    def _coarse_points(self, count: int) -> Tensor:
        """Return at most about ``count`` inducing points that cover the grid."""
        grid = self._placement.grid
        if isinstance(grid, SparseGrid):
            return grid.coarsest_points(count)
        # Add a point to the shortest axis that can take one, for as long as the coarse grid stays within the count.
        sizes = [1] * len(grid.shape)
        while growing := [
            axis
            for axis, size in enumerate(sizes)
            if size < grid.shape[axis] and math.prod(sizes) * (size + 1) <= count * size
        ]:
            sizes[min(growing, key=sizes.__getitem__)] += 1
        axes = {
            column: evenly_chosen(ordering.knots[:, 0], size)
            for column, ordering, size in zip(grid.columns, grid.orderings, sizes)
        }
        return torch.cartesian_prod(*(axes[column] for column in sorted(axes)))


class _Series(Part):
    """Any other term with a process along one column. The semiseparable solver multiplies by it."""

    def __init__(self, problem: Problem, term: int, time: int) -> None:
        super().__init__(problem, term)
        self._alone, self._time = problem.only(term), time
        self.overhead = SERIES_TERM * (1 + len(expanded(self._alone).covariance.terms))
        self.step_seconds_per_row = 5e-5 + 1e-6 * expanded(self._alone).states_along(time)
        self.seconds_per_row = self.step_seconds_per_row / 25
        self.words_per_row = 8 * expanded(self._alone).states_along(time)

    def multiplier(self) -> Solver:
        warn_of_low_noise(self.problem, self._alone)
        return solver_with_expansions(self._alone, MULTIPLY, lambda series: SemiseparableSolver(series, self._time))

    def features(self, rank: int, dense_rank: int) -> Features:
        in_order = self.problem.layout.ordering(self._time).sort(self.problem.layout.x).double()
        return DenseFeatures.nystrom(
            self._alone.covariance, self.problem.x.double(), evenly_chosen(in_order, dense_rank)
        )


class _Finite(Part):
    """A term with no process, such as a constant or a straight line. The preconditioner holds all of it."""

    step_seconds_per_row = 1e-6

    def multiplier(self) -> LowRank:
        problem, x = self.problem.only(self.term), self.problem.x.double()
        (split,) = problem.split_along(_NO_TIME)
        component = split.component(problem.covariance, 0, x[:1], problem.layout.sites)
        root = component.scale.clamp(min=1e-300).sqrt()

        def features(points: Tensor, labels: Tensor | None = None) -> Tensor:
            unscaled = component.features(points, labels)
            return root.expand(*points.shape[:-1], 1) if unscaled is None else root * unscaled

        return LowRank(features(x, component.sites and component.sites.labels), features)

    def features(self, rank: int, dense_rank: int) -> Features:
        matrix = self.multiplier().root
        return DenseFeatures(matrix, matrix.new_zeros(len(matrix), 1))

    def product_bytes(self, rows: int, columns: int) -> float:
        return 8 * rows * (3 * self.problem.only(self.term).states_along(_NO_TIME) + 2 * columns)

    def feature_bytes(self, rank: int, dense_rank: int) -> float:
        return self.product_bytes(self.problem.size, 0)


def parts_of(problem: Problem) -> list[Part] | None:
    """Return a part for each term, or None unless every term has a linear-time product."""
    if not problem.supports_compiled_filter:
        return None
    found = [part_of(problem, term) for term in range(len(problem.covariance.terms))]
    parts = [part for part in found if part is not None]
    return parts if len(parts) == len(found) else None


def part_of(problem: Problem, term: int) -> Part | None:
    """Return the part for one term, or None if it has no linear-time product."""
    factors = problem.covariance.terms[term]
    if problem.is_matern_product(term):
        placement = problem.placement_of(term)
        return None if placement is None else OnGrid(problem, term, placement)
    if problem.covariance.only([term]).is_matern and len(factors) == 1:
        return _OnLine(problem, term)
    alone = expanded(problem.only(term))
    times = columns_of([factor for factor in alone.covariance.factors if isinstance(factor, Semiseparable)])
    time = min(times, key=alone.states_along, default=_NO_TIME)
    if states_refusal(alone, time) is not None or alone.site_derivative_order(time):
        return None
    return _Series(problem, term, time) if times else _Finite(problem, term)
