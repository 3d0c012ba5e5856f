"""When the semiseparable solver applies, and what it costs.

It takes any sum of terms along one column, whose other columns have features or few distinct values. It is listed under
two names, because its two paths differ in cost and in where they can run: "recurrence" with the compiled path, and
"blocks" without. The `costs` benchmark sets the constants of both cost formulas.
"""

from abc import abstractmethod
from typing import ClassVar

import torch

from kp_gpytorch import settings
from kp_gpytorch.backends.compilation import can_compile, numba_works
from kp_gpytorch.covariance.factors import Process
from kp_gpytorch.covariance.sites import derivative_order
from kp_gpytorch.covariance.terms import columns_of
from kp_gpytorch.diagnostics import CHOLESKY_SIZE
from kp_gpytorch.solvers.base import Solver
from kp_gpytorch.solvers.kalman.fused import MIN_NOISE_RATIO
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import NOT_APPLICABLE, Cost, Job, Refusal, Route, Work
from kp_gpytorch.solvers.semiseparable.expanded import expanded, expansion_refusal, solver_with_expansions
from kp_gpytorch.solvers.semiseparable.groups import folded
from kp_gpytorch.solvers.semiseparable.series import block_size
from kp_gpytorch.solvers.semiseparable.solver import SemiseparableSolver
from kp_gpytorch.solvers.semiseparable.torch_path import merged_with

#: The most states of any series. One states × states matrix then takes 34 MB, and one is kept for each block.
_MAX_STATES = 2048
#: This many states are allowed however few the points are, since so small a series is cheap in any case.
_ALWAYS_ALLOWED_STATES = 64
#: The seconds that the torch path takes to set up each term.
SERIES_TERM = 3e-3
#: The work that involves no new point, for which the compiled path folds a season on a lattice.
AT_OWN_POINTS = Work.LIKELIHOOD | Work.SOLVE | Work.MARGINALS | Work.LEAVE_ONE_OUT | Work.MULTIPLY
_TOO_WIDE_FOR_TORCH = Refusal(
    "Second derivatives and torch.func are linear in time only on lines and on narrow grids. Use fewer points."
)


def series_refusal(problem: Problem, new_points: int = 0) -> Refusal | None:
    """Return why the terms, once expanded, are not semiseparable along any column, or None if they are."""
    return _series_refusal(expanded(problem), new_points)


def _series_refusal(problem: Problem, new_points: int) -> Refusal | None:
    if not problem.times:
        return Refusal(
            "No term holds a KPMaternKernel or a KPOscillatorKernel, nor a stock kernel that is a series on one "
            "column. Multiply or add one on the time column."
        )
    if not problem.size:
        return NOT_APPLICABLE
    if (refusal := states_refusal(problem, problem.time, new_points)) is not None:
        return refusal
    if not problem.keeps_outputs_together(problem.time):
        return Refusal("Outputs whose noise is correlated are observed at different times. Give them the same inputs.")
    return None


def _copies_of_terms(problem: Problem) -> int:
    """Return how many components each term adds to the series. `torch_path` says why a `TrainingSide` needs three."""
    return 1 if problem.training_side is None else 3


def most_states(points: int) -> int:
    """Return the states that a series may have. With more than half its points, it gains nothing over Cholesky."""
    return min(_MAX_STATES, max(_ALWAYS_ALLOWED_STATES, points // 2))


def states_refusal(problem: Problem, time: int, new_points: int = 0) -> Refusal | None:
    """Return a refusal if the series along ``time`` has too many states, with the term to blame and the cure."""
    limit = min(_MAX_STATES // _copies_of_terms(problem), most_states(problem.size + new_points))
    if problem.states_along(time) <= limit:
        return None
    covariance = problem.covariance
    terms = zip(problem.states_by_term(time), covariance.terms, problem.split_along(time))
    # The message names the term with the most states.
    _, term, split = max(terms, key=lambda each: each[0])
    # The waves of an expansion share the name of the user's term.
    names = [covariance.name_of(each) for each in covariance.terms]
    states = sum(own for own, name in zip(problem.states_by_term(time), names) if name == covariance.name_of(term))
    blame = f"The term {covariance.name_of(term)} needs {states:,} states, too many for {problem.size:,} points."
    if not split.on_sites:
        return Refusal(
            f"{blame} Add the factors instead of multiplying them, raise a periodic lengthscale, or lower a power."
        )
    name = covariance.name_of(split.on_sites)
    if time in columns_of(split.on_sites):
        return Refusal(
            f"{blame} {name} has no finite state on the time column. The nearest that has is KPMaternKernel(nu=2.5)."
        )
    sites = len(problem.layout.sites(columns_of(split.on_sites)).points)
    cure = "Round those columns to fewer sites, or give them a LinearKernel or a PolynomialKernel."
    if all(isinstance(factor, Process) for factor in split.on_sites):
        cure += " A sum of terms that each read one column is fast too."
    return Refusal(f"{blame} {name} takes a state for each of its {sites:,} distinct values. {cure}")


def _with_new_sites(problem: Problem, job: Job) -> Problem:
    """Return the problem whose states a job needs. The points of a joint posterior may bring sites of their own."""
    if job.points is None or not problem.has_sites_along(problem.time):
        return problem
    return merged_with(problem, job.points[(0,) * (job.points.dim() - 2)])


def _needs_missing_site_derivative(problem: Problem, job: Job) -> bool:
    """Return whether the job needs a derivative in the sites' coordinates that their features would get wrong.

    The features give the first derivative of the training covariance. Means and variances can use the kernel's own
    formula between solves, but cross products and joint posteriors have only the features.
    """
    if problem.site_derivative_order(problem.time) > (0 if job.work in Work.CROSS | Work.JOINT else 1):
        return True
    if job.points is None or not problem.has_sites_along(problem.time):
        return False
    return derivative_order(job.points, problem.is_torch_only) > 1


def _numbers_of_row(problem: Problem, job: Job) -> int:
    """Return about how many numbers either path holds for a row's inputs, noise and right-hand sides, once sorted."""
    return 4 * (problem.x.shape[-1] + 1 + job.columns)


class SemiseparableRoute(Route):
    """What the two paths share: the models that they take, and their solver."""

    #: The seconds to set up each term.
    term_seconds: float
    #: For each kind of work, the time of a training row and of a new point, relative to a row in a training step.
    shares: ClassVar[dict[Work, tuple[float, float]]]

    @abstractmethod
    def row_seconds(self, states: int, terms: int) -> float:
        """Return the seconds for one row of a training step: for its transitions, its states and their pairs."""

    def refusal(self, problem: Problem, job: Job) -> Refusal | None:
        refusal = self._refusal(self._series(problem, job), job)
        if refusal is None and (reason := expansion_refusal(problem, job)):
            return Refusal(reason)
        return refusal

    def _series(self, problem: Problem, job: Job) -> Problem:
        """Return the problem as the solver rewrites it for this job."""
        return expanded(problem)

    def _refusal(self, problem: Problem, job: Job) -> Refusal | None:
        if (refusal := _series_refusal(problem, job.new_points)) is not None:
            return _TOO_WIDE_FOR_TORCH if problem.is_torch_only and len(problem.times) > 1 else refusal
        if _needs_missing_site_derivative(problem, job):
            return Refusal(
                "The sites require grad, and their features lack this derivative. Detach them, or use fewer points."
            )
        # A line search can drive the noise to zero. A small problem then takes dense Cholesky, as a stock kernel does.
        has_tiny_noise = problem.is_noisy and not self.is_stable(problem)
        if has_tiny_noise and job.work is Work.LIKELIHOOD and problem.size <= CHOLESKY_SIZE:
            return NOT_APPLICABLE
        # Without noise, a sum over several columns is singular on a grid, and a grid has stabler routes.
        is_on_grid = len(problem.times) > 1 and problem.is_matern and problem.supports_compiled_filter
        if is_on_grid and not problem.is_noisy and job.work not in Work.PRODUCTS:
            return NOT_APPLICABLE
        return None if job.points is None else _series_refusal(_with_new_sites(problem, job), job.new_points)

    def is_stable(self, problem: Problem) -> bool:
        # The gradients of a `TrainingSide` have no other linear route, and can spare a few digits.
        return problem.noise_ratio >= MIN_NOISE_RATIO if problem.training_side else super().is_stable(problem)

    def is_settled(self, problem: Problem) -> bool:
        # The padding of a batch is read from its noise.
        return problem.has_fixed_states and not problem.batch

    def pair_seconds(self, problem: Problem, size: int) -> float:
        # Each level of the tree of blocks takes a pass over all the pairs.
        return 3e-8 * (1 + problem.size // 32).bit_length()

    def least_seconds(self, problem: Problem) -> float:
        terms, states = problem.least_terms_and_states
        product = self.shares[Work.MULTIPLY][0] * self.row_seconds(states, terms) * problem.size
        return self.overhead + self.term_seconds * terms + product


class BlockRoute(SemiseparableRoute):
    """The torch path alone: any work, on any device, with derivatives of every order."""

    name, serves, overhead, term_seconds = "blocks", Work.ALL, 4e-3, SERIES_TERM
    needs = "a series along one column, other columns with features or few values, and on a grid some noise"
    shares: ClassVar = {
        Work.MULTIPLY: (0.3, 0.0),
        Work.LIKELIHOOD: (1.0, 0.0),
        Work.LIKELIHOOD | Work.MARGINALS: (1.0, 0.0),
        Work.MARGINALS: (1.4, 0.0),
        Work.LEAVE_ONE_OUT: (1.0, 0.0),
        Work.VARIANCE: (0.6, 0.6),
        Work.JOINT: (2.0, 2.0),
    }
    _OTHER_SHARES = (0.5, 0.3)
    #: The time of a further right-hand side, as a share of that of the first.
    _COLUMN_SHARE = 0.005

    def row_seconds(self, states: int, terms: int) -> float:
        return 1.5e-6 * (1 + terms) + 1.3e-7 * states + 8e-10 * states**2

    def cost(self, problem: Problem, job: Job) -> Cost:
        problem = expanded(problem)
        states, terms = _with_new_sites(problem, job).states * _copies_of_terms(problem), len(problem.covariance.terms)
        row_seconds = self.row_seconds(states, terms)
        row_share, new_point_share = self.shares.get(job.work, self._OTHER_SHARES)
        rows = row_seconds * row_share * problem.size * job.repeats(self._COLUMN_SHARE)
        # Each set in a batch of new points is merged with the series in turn.
        turns = 1 if job.points is None else max(1, job.new_points // max(1, job.points.shape[-2]))
        seconds = turns * (self.term_seconds * terms + rows) + row_seconds * new_point_share * job.new_points
        # G and N at each block, each row's loadings and its share of a diagonal block, and the rows themselves.
        span = block_size(states)
        per_row = 3 * states**2 / span + 4 * states + 2 * span + _numbers_of_row(problem, job)
        return Cost(seconds, 8 * (problem.size * per_row + job.new_points * _numbers_of_row(problem, job)))

    def solver(self, problem: Problem, job: Job) -> Solver:
        return solver_with_expansions(problem, job, lambda series: SemiseparableSolver(series, series.time))


class RecurrenceRoute(SemiseparableRoute):
    """The solver with its compiled path, for the work that this path does: on the CPU, with first derivatives."""

    name, overhead, term_seconds = "recurrence", 2e-3, 2e-3
    needs = "a series along one column, other columns with features or few values, and numba on the CPU"
    serves = Work.REGRESSION | Work.MARGINALS | Work.LEAVE_ONE_OUT | Work.MULTIPLY
    shares: ClassVar = {
        Work.MULTIPLY: (0.2, 0.0),
        Work.MARGINALS: (2.0, 0.0),
        Work.MEAN: (0.8, 0.6),
        Work.VARIANCE: (1.0, 0.7),
    }
    _OTHER_SHARES = (1.0, 0.0)
    #: The work for which the compiled path has gradients in the matrix.
    _DIFFERENTIABLE = Work.LIKELIHOOD | Work.SOLVE
    #: Beyond this many states, predictions take half as long again, and the torch path's large products overtake them.
    _WIDE_STATES = 200
    #: A call's share of the seconds to compile. It is small, because one compilation serves every model.
    _COMPILING = 1e-3
    #: The seconds for each row of a further right-hand side: for each term, and for each state.
    _COLUMN_TERM, _COLUMN_STATE = 3e-8, 1.2e-9

    def row_seconds(self, states: int, terms: int) -> float:
        return 1.5e-7 * (1 + terms) + 1e-8 * states + 6e-10 * states**2

    def _series(self, problem: Problem, job: Job) -> Problem:
        return folded(expanded(problem)) if job.work in AT_OWN_POINTS else expanded(problem)

    def can_run(self, problem: Problem, job: Job) -> bool:
        """Return whether the loops can be compiled, and have the derivatives that the job needs."""
        needs_torch = job.work not in self._DIFFERENTIABLE and torch.is_grad_enabled() and problem.requires_grad
        if needs_torch or problem.is_torch_only or problem.training_side is not None:
            return False
        return settings.backend.value() != "torch" and can_compile()

    def refusal(self, problem: Problem, job: Job) -> Refusal | None:
        """Refuse with no reason: `BlockRoute` either takes such a problem, or tells the user why it cannot."""
        return None if self.can_run(problem, job) and super().refusal(problem, job) is None else NOT_APPLICABLE

    def cost(self, problem: Problem, job: Job) -> Cost:
        problem = self._series(problem, job)
        return self.cost_of_rows(problem, job, problem.states, problem.size, problem.size)

    def cost_of_rows(self, problem: Problem, job: Job, states: int, rows: int, padded_rows: int) -> Cost:
        """Return the cost of one call on so many ``rows`` in all, which are ``padded_rows`` with their padding."""
        terms, span = len(problem.covariance.terms), block_size(states)
        row_seconds = self.row_seconds(states, terms)
        if states > self._WIDE_STATES and job.work in Work.MEAN | Work.VARIANCE:
            row_seconds *= 1.5
        row_share, new_point_share = self.shares.get(job.work, self._OTHER_SHARES)
        seconds = self.term_seconds * terms
        seconds += row_seconds * (row_share * rows + new_point_share * job.new_points)
        seconds += (job.columns - 1) * rows * (self._COLUMN_TERM * terms + self._COLUMN_STATE * states)
        # G and N at each span, the features and the transitions with their gradients, and the rows themselves.
        transitions = sum(split.order**2 for split in problem.split_along(problem.time))
        per_row = 2 * states**2 / span + 3 * states + 3 * transitions + _numbers_of_row(problem, job)
        # Each thread also holds G at each block of one span.
        numbers = padded_rows * per_row + job.new_points * _numbers_of_row(problem, job) + span * states**2 / 4
        return Cost(seconds + self._COMPILING, 8 * numbers)

    def solver(self, problem: Problem, job: Job) -> Solver:
        # A faulty numba shows only when it is imported, which `refusal` does not do.
        use_compiled = numba_works()
        return solver_with_expansions(
            problem, job, lambda series: SemiseparableSolver(series, series.time, use_compiled)
        )
