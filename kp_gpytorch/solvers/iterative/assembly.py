"""From a problem with no batch, whose Matérn terms each lie on a line or a grid, to conjugate gradients."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from kp_gpytorch.solvers.base import Multiplier, Solver
from kp_gpytorch.solvers.grids.assembly import noisy_grid, on_grid
from kp_gpytorch.solvers.grids.schur import WithExtraPoints
from kp_gpytorch.solvers.iterative.missing_cells import ObservedBlock
from kp_gpytorch.solvers.iterative.nystrom import Features, LocalFeatures, NystromPreconditioner
from kp_gpytorch.solvers.iterative.solver import IterativeSolver
from kp_gpytorch.solvers.iterative.stochastic_logdet import Preconditioner
from kp_gpytorch.solvers.iterative.sums import RowsOfGrid, SumOfTerms
from kp_gpytorch.solvers.line.solver import LineSolver
from kp_gpytorch.solvers.low_rank import DenseFeatures, evenly_chosen
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.structure.detection import Placement
from kp_gpytorch.structure.full_grid import FullGrid
from kp_gpytorch.structure.ordering import Ordering
from kp_gpytorch.structure.sparse_grid import SparseGrid

#: Limits on a Nyström preconditioner: its dense elements, its rank, and the rank of a 1-D term.
_MAX_FEATURE_ELEMENTS, _MAX_RANK, _MAX_LINE_RANK = 2**26, 1536, 256
Placements = Sequence[Ordering | Placement]


def sum_of_terms(problem: Problem, placements: Placements) -> SumOfTerms:
    def multiplier(term: int, placement: Ordering | Placement) -> Multiplier:
        covariance, x = problem.covariance.term(term), problem.covariance.columns(problem.x, term).double()
        if isinstance(placement, Ordering):
            line = LineSolver(placement, covariance, x.new_zeros(1, 1), 0.0, problem.memory)
            line.has_noise = False
            return line
        result: Multiplier = on_grid(placement.grid, None, covariance, "state_space", problem.memory)
        if placement.cells is not None:
            result = RowsOfGrid(result, placement.cells, placement.grid.size)
        return WithExtraPoints(result, x, placement.split, covariance) if placement.split else result

    return SumOfTerms([multiplier(*each) for each in enumerate(placements)], problem.covariance, problem.noise)


def with_nystrom(problem: Problem, placements: Placements) -> Solver:
    precondition = partial(_nystrom, problem, placements)
    return IterativeSolver(sum_of_terms(problem, placements), problem.x.double(), precondition, False, problem.memory)


def with_whole_grid(
    problem: Problem, placement: Placement, grid: FullGrid, noise: Tensor | None, reduce_above: int
) -> Solver:
    """Preconditioned by the full grid with one ``noise``, which is None if the problem's varies."""

    def precondition() -> Preconditioner:
        typical = noise
        if typical is None:
            # Missing targets have a vast noise, which must not count.
            own = problem.noise.clamp(max=1e3 * problem.covariance.variance.detach())
            typical = (own + 1e-6 * own.mean()).log().mean().exp().view(1, 1)
        whole = noisy_grid(problem, grid, None, typical, reduce_above)
        return whole if placement.cells is None else ObservedBlock(whole, placement.cells, problem.memory)

    is_tight = noise is not None and sorted(grid.shape)[-2] <= reduce_above and reduce_above > 1
    return IterativeSolver(
        sum_of_terms(problem, [placement]), problem.x.double(), precondition, is_tight, problem.memory
    )


def _nystrom(problem: Problem, placements: Placements) -> Preconditioner:
    """The knots depend on the inputs alone, so that the log-determinant is smooth in the parameters."""
    share = max(1, min(_MAX_RANK, problem.size // 2) // len(placements))
    features: list[Features] = []
    for term, placement in enumerate(placements):
        covariance, x = problem.covariance.term(term), problem.covariance.columns(problem.x, term).double()
        if isinstance(placement, Ordering):
            count = max(2, min(_MAX_LINE_RANK, share) // covariance.orders[0])
            features.append(LocalFeatures(covariance, x, evenly_chosen(placement.distinct_knots.detach(), count)))
        else:
            count = max(1, min(share, _MAX_FEATURE_ELEMENTS // (problem.size * len(placements))))
            features.append(DenseFeatures(covariance, x, _coarse_points(placement.grid, count)))
    return NystromPreconditioner(features, problem.noise)


def _coarse_points(grid: FullGrid | SparseGrid, count: int) -> Tensor:
    """About ``count`` points that cover a grid."""
    if isinstance(grid, SparseGrid):
        return grid.coarsest_points(count)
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
