"""The routes of conjugate gradients, and of the exact product that they rest on."""

from collections.abc import Sequence
from functools import partial

from torch import Tensor

from kp_gpytorch import settings
from kp_gpytorch.covariance.expansions import Expandable
from kp_gpytorch.covariance.terms import columns_of
from kp_gpytorch.solvers.base import Solver
from kp_gpytorch.solvers.grids.noisy_grid import SHORT_AXIS
from kp_gpytorch.solvers.grids.routes import (
    constant_noise,
    full_grid_of,
    grid_refusal,
    known_placement,
    noisy_grid_solver,
)
from kp_gpytorch.solvers.iterative.missing_cells import ObservedBlock
from kp_gpytorch.solvers.iterative.nystrom import NystromPreconditioner
from kp_gpytorch.solvers.iterative.parts import OnGrid, Part, part_of, parts_of
from kp_gpytorch.solvers.iterative.solver import IterativeSolver, variance_columns
from kp_gpytorch.solvers.iterative.stochastic_logdet import Preconditioner, basis_bytes, probe_count
from kp_gpytorch.solvers.iterative.sums import SumOfTerms
from kp_gpytorch.solvers.kalman.route import filter_bytes
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import NOT_APPLICABLE, Accuracy, Cost, Job, Refusal, Route, Work
from kp_gpytorch.solvers.semiseparable.route import SERIES_TERM

#: A Nyström preconditioner holds at most this many elements of dense features, which is 512 MiB.
_MAX_FEATURE_ELEMENTS = 2**26
#: Its rank over all the terms is at most this. More would save iterations, but its factorisation is cubic in the rank.
_MAX_RANK = 1536
# The `costs` benchmark sets the next four, and the constants in the classes below.
#: The time of a solve, and of each further right-hand side, as shares of that of a training step.
_SOLVE_SHARE, _COLUMN_SHARE = 0.2, 0.05
#: The seconds for each row of a training step on a full grid. A plane's wider holes take more iterations.
_SECONDS_PER_ROW_IN_2D, _SECONDS_PER_ROW = 5e-5, 2e-5
#: The vectors that an iteration holds for each right-hand side.
_ITERATES = 8
_NOISELESS_SUM = Refusal("A sum of terms on several inputs needs noise for linear time. Use a GaussianLikelihood.")


def _parts(problem: Problem) -> list[Part]:
    parts = parts_of(problem)
    assert parts is not None
    return parts


def _sum_of_terms(problem: Problem, parts: Sequence[Part]) -> SumOfTerms:
    return SumOfTerms([part.multiplier() for part in parts], problem.covariance, problem.noise)


def has_several_times(problem: Problem) -> bool:
    """Return whether the terms run along more than one column. In a sum, the columns of an RBF or RQ count too."""
    smooth = [each for each in problem.covariance.factors if isinstance(each, Expandable)]
    return len({*problem.times, *(columns_of(smooth) if len(problem.covariance.terms) > 1 else ())}) > 1


def _parts_refusal(problem: Problem) -> Refusal | None:
    """Return why the first term with no linear-time product has none, or None if every term has one."""
    if not problem.supports_compiled_filter:
        return NOT_APPLICABLE
    terms = range(len(problem.covariance.terms))
    return next((grid_refusal(problem, term) for term in terms if part_of(problem, term) is None), None)


def _ranks(problem: Problem, parts: Sequence[Part]) -> tuple[int, int]:
    """Return the most features that each term gives a preconditioner, and the most if they are dense."""
    rank = max(1, min(_MAX_RANK, problem.size // 2) // len(parts))
    return rank, max(1, min(rank, _MAX_FEATURE_ELEMENTS // (problem.size * len(parts))))


def _nystrom(problem: Problem, parts: Sequence[Part]) -> Preconditioner:
    rank, dense_rank = _ranks(problem, parts)
    return NystromPreconditioner([part.features(rank, dense_rank) for part in parts], problem.noise)


class NystromRoute(Route):
    """CG with a Nyström preconditioner, for a noisy sum whose terms each have a linear-time product."""

    name, serves, accuracy, overhead = "cg", Work.REGRESSION, Accuracy.ESTIMATE, 0.08
    needs = "noise, and terms on several columns that each lie on a line or a grid, or have finite rank"
    needs_several_columns = True
    #: The time of one variance, as a share of that of a training step.
    variance_share = 0.02
    #: The seconds for the gradient through a preconditioner of full rank.
    gradient_seconds = 0.17

    def refusal(self, problem: Problem, job: Job) -> Refusal | None:
        is_sum_of_materns = problem.is_matern and len(problem.covariance.factors) > 1
        if not has_several_times(problem) and not (is_sum_of_materns and settings.force_cg.value()):
            return NOT_APPLICABLE
        refusal = _parts_refusal(problem)
        if refusal is None and not problem.is_noisy:
            return _NOISELESS_SUM if len(problem.covariance.terms) > 1 else NOT_APPLICABLE
        return refusal

    def is_requested(self, problem: Problem) -> bool:
        return settings.force_cg.value()

    def _step_seconds(self, problem: Problem) -> float:
        return problem.size * sum(part.step_seconds_per_row for part in _parts(problem))

    def _preconditioner_bytes(self, problem: Problem, job: Job) -> float:
        parts = _parts(problem)
        rank, dense_rank = _ranks(problem, parts)
        return sum(part.feature_bytes(rank, dense_rank) for part in parts) + 48 * (rank * len(parts)) ** 2

    def _bytes(self, problem: Problem, job: Job) -> float:
        columns, basis = job.columns, 0
        if job.work is Work.LIKELIHOOD:
            columns, basis = columns + probe_count(problem.size), basis_bytes(problem.size)
        elif job.work is Work.VARIANCE:
            columns = min(job.new_points, variance_columns(problem.size))
        products = [part.product_bytes(problem.size, columns) for part in _parts(problem)]
        # Only a gradient keeps every term's product at once.
        kept = sum(products) if job.work is Work.LIKELIHOOD else max(products)
        iterates = 8 * _ITERATES * problem.size * columns
        return problem.data_bytes + self._preconditioner_bytes(problem, job) + kept + iterates + basis

    def cost(self, problem: Problem, job: Job) -> Cost:
        step, memory = self._step_seconds(problem), self._bytes(problem, job)
        if job.work is Work.LIKELIHOOD:
            return Cost(self.gradient_seconds + step, memory, scratch_bytes=basis_bytes(problem.size))
        variances = job.new_points * self.variance_share * (job.work is Work.VARIANCE)
        return Cost(step * (_SOLVE_SHARE + _COLUMN_SHARE * (job.columns - 1) + variances), memory)

    def solver(self, problem: Problem, job: Job) -> Solver:
        parts = _parts(problem)
        build_preconditioner = partial(_nystrom, problem, parts)
        return IterativeSolver(
            _sum_of_terms(problem, parts), problem.x.double(), build_preconditioner, False, problem.kernel_state
        )


def _typical_noise(problem: Problem) -> Tensor:
    """Return one noise, (1, 1), to stand for a varying one in a preconditioner: about its geometric mean."""
    # Missing targets have a vast noise, and exact ones have none. Neither must decide the mean.
    capped = problem.noise.clamp(max=1e3 * problem.covariance.variance.detach())
    return (capped + 1e-6 * capped.mean()).log().mean().exp().view(1, 1)


class WholeGridRoute(NystromRoute):
    """CG for one term on a full grid with holes, a varying noise or two long axes, preconditioned by the whole grid."""

    overhead, variance_share, gradient_seconds = 0.02, 0.07, 0.03

    def _step_seconds(self, problem: Problem) -> float:
        return problem.size * (_SECONDS_PER_ROW_IN_2D if problem.covariance.width == 2 else _SECONDS_PER_ROW)

    def _preconditioner_bytes(self, problem: Problem, job: Job) -> float:
        grid = full_grid_of(problem)
        assert grid is not None
        eigenvectors = sum(48 * min(size, SHORT_AXIS) * size for size in sorted(grid.shape)[:-1])
        return filter_bytes(grid.size, max(problem.covariance.orders), job) + eigenvectors

    def refusal(self, problem: Problem, job: Job) -> Refusal | None:
        return None if problem.is_noisy and full_grid_of(problem) else NOT_APPLICABLE

    def solver(self, problem: Problem, job: Job) -> Solver:
        grid, cells, noise = full_grid_of(problem), known_placement(problem).cells, constant_noise(problem)
        assert grid is not None
        # If CG is forced, the short axes are approximated too, or the preconditioner would leave nothing to iterate.
        reduce_above = 1 if settings.force_cg.value() else SHORT_AXIS

        def build_preconditioner() -> Preconditioner:
            typical = _typical_noise(problem) if noise is None else noise
            whole = noisy_grid_solver(problem, grid, None, typical, reduce_above)
            return whole if cells is None else ObservedBlock(whole, cells, problem.kernel_state)

        is_exact = noise is not None and sorted(grid.shape)[-2] <= reduce_above and reduce_above > 1
        matrix = _sum_of_terms(problem, _parts(problem))
        return IterativeSolver(matrix, problem.x.double(), build_preconditioner, is_exact, problem.kernel_state)


class TermByTermRoute(Route):
    """Products with a sum, one term at a time. They are exact, and need no iterations and no noise."""

    name, serves, overhead = "term_by_term", Work.PRODUCTS, 1e-3
    needs = "a product with a vector, and terms that each lie on a line or a grid"

    def least_seconds(self, problem: Problem) -> float:
        terms, (expanded_terms, _) = len(problem.covariance.terms), problem.least_terms_and_states
        return self.overhead + Part.overhead * terms + SERIES_TERM * (expanded_terms - terms)

    def refusal(self, problem: Problem, job: Job) -> Refusal | None:
        if len(problem.covariance.terms) == 1 and not problem.is_matern:
            # This would only repeat the semiseparable solver's own product.
            return NOT_APPLICABLE
        refusal = _parts_refusal(problem)
        if refusal is None and job.work is Work.CROSS and any(isinstance(part, OnGrid) for part in _parts(problem)):
            return Refusal("A product with new points is linear only for terms along one column. Take fewer points.")
        return refusal

    def cost(self, problem: Problem, job: Job) -> Cost:
        rows, parts = problem.size + job.new_points, _parts(problem)
        seconds = (
            part.overhead + rows * (part.seconds_per_row + part.seconds_per_entry * job.columns) for part in parts
        )
        return Cost(sum(seconds), problem.data_bytes + sum(part.product_bytes(rows, job.columns) for part in parts))

    def solver(self, problem: Problem, job: Job) -> Solver:
        return _sum_of_terms(problem, _parts(problem))
