"""When each of the two Kalman filters applies, and what it costs. `op.method` calls both "state_space"."""

from kp_gpytorch.covariance.components import SplitTerm
from kp_gpytorch.covariance.factors import Process
from kp_gpytorch.diagnostics import EPSILON
from kp_gpytorch.solvers.base import Solver
from kp_gpytorch.solvers.bound import BoundSolver
from kp_gpytorch.solvers.kalman.bound import BoundFilter
from kp_gpytorch.solvers.kalman.fused import MIN_NOISE_RATIO, NOISE_RANGE, FusedSolver, is_one_chunk
from kp_gpytorch.solvers.kalman.square_root import SquareRootSolver
from kp_gpytorch.solvers.precision import PIVOT_LIMIT
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import (
    CALLS_PER_COMPILATION,
    LOW_NOISE_RATIO,
    NOT_APPLICABLE,
    Cost,
    Job,
    Refusal,
    Route,
    Work,
)

#: Beyond this many states, the fused filter takes more than ten seconds to compile.
_MAX_FUSED_STATES = 16
#: The square-root filter's many loops are slow to compile, so it takes more states only where it is forced, or the
#: noise is so low that no other route keeps the digits.
_MAX_SQUARE_ROOT_STATES, _MAX_LOW_NOISE_STATES = 6, 10

#: The seconds to compile a filter, for each state. The `costs` benchmark sets this and the constants below.
_COMPILING_STATE = 0.4
#: The fused filter's seconds for each point, and for each point and pair of states.
_FUSED_POINT, _FUSED_STATE_PAIR = 1.5e-8, 3.5e-9
#: The square-root filter's seconds for each point and pair of states, and the share that a further right-hand side
#: adds.
_SQUARE_ROOT_STATE_PAIR, _COLUMN_SHARE = 2e-8, 0.1


def _compiling_seconds(problem: Problem, states: int) -> float:
    """Return one call's share of the seconds to compile a filter.

    A lone Matérn counts none: its filter compiles as quickly as the formula that dense Cholesky would need.
    """
    is_lone = problem.is_matern and len(problem.covariance.terms) == 1
    return 0.0 if is_lone else _COMPILING_STATE * states / CALLS_PER_COMPILATION


def filter_bytes(points: int, states: int, job: Job) -> float:
    """Return the square-root filter's memory: each point's root and gain, and its state for each column, with tapes."""
    # The smoother's covariances, and a joint posterior's own chain, each keep as much again.
    roots = {Work.VARIANCE: 2, Work.MARGINALS: 2, Work.LEAVE_ONE_OUT: 2, Work.JOINT: 3}.get(job.work, 1)
    return 8 * points * (roots * (states + 2) ** 2 + (2 * states + 4) * job.columns)


def _has_fixed_program(split: SplitTerm) -> bool:
    """Return whether a term's filter is the same program for any data and parameters, so that it compiles once."""
    has_one_process = len(split.processes) < 2 and all(isinstance(each, Process) for each in split.processes)
    return has_one_process and not split.on_sites and all(factor.has_fixed_rank for factor in split.finite)


def has_noise_for_fused_filter(problem: Problem) -> bool:
    """Return whether the noise is within all of the fused filter's limits."""
    (least, most), ranges = NOISE_RANGE, problem.ranges
    is_in_range = least < ranges.least_noise <= ranges.most_noise < most
    # The filter keeps no pivots for the guard to check, so it runs only where none can lose that many digits.
    needs_no_guard = EPSILON * sum(problem.variance_bounds) <= PIVOT_LIMIT * ranges.least_noise
    return is_in_range and needs_no_guard and problem.noise_ratio >= MIN_NOISE_RATIO


def has_noise_for_joins(problem: Problem) -> bool:
    """Return whether chunks keep their digits when joined, even if an observation holds several processes.

    The gradients then err as the square of the whole prior variance over the noise.
    """
    return problem.ranges.least_noise >= LOW_NOISE_RATIO * sum(problem.variance_bounds)


def _joins_several_processes(problem: Problem, time: int) -> bool:
    processes, states = (
        sum(split.rank(problem.covariance) for split in problem.split_along(time)),
        problem.states_along(time),
    )
    return processes > 1 and not is_one_chunk(problem.x.device, states, problem.members, problem.size)


class FusedRoute(Route):
    """The fused filter: training steps and marginals, for terms with few states on one input, with noise."""

    name, serves, takes_batches, overhead = "state_space", Work.LIKELIHOOD | Work.MARGINALS, True, 4e-4
    needs = (
        f"some noise and, for training, up to {_MAX_FUSED_STATES} states on a line, with no periodic kernel, sites or "
        "product of two processes"
    )
    follows = ("state_space",)

    def refusal(self, problem: Problem, job: Job) -> Refusal | None:
        if not problem.supports_compiled_filter or len(problem.times) != 1:
            return NOT_APPLICABLE
        (time,) = problem.times
        if (
            not all(map(_has_fixed_program, problem.split_along(time)))
            or problem.states_along(time) > _MAX_FUSED_STATES
            or (not has_noise_for_joins(problem) and _joins_several_processes(problem, time))
        ):
            return NOT_APPLICABLE
        return None if has_noise_for_fused_filter(problem) else NOT_APPLICABLE

    def is_settled(self, problem: Problem) -> bool:
        return True

    def is_stable(self, problem: Problem) -> bool:
        # At low noise, a sum of Matérn terms yields to the square-root filter. A lone term does not subtract from the
        # observed variance, and other terms have no stabler route.
        return len(problem.covariance.terms) == 1 or not problem.is_matern or super().is_stable(problem)

    def cost(self, problem: Problem, job: Job) -> Cost:
        states = problem.states_along(*problem.times)
        point_seconds = _FUSED_POINT + _FUSED_STATE_PAIR * states**2
        points = problem.members * problem.size
        features = sum(split.rank(problem.covariance) for split in problem.split_along(*problem.times) if split.finite)
        # A chunk's intermediate values stay in the cache. A point keeps a few results, and its features with their
        # factors and their two gradients.
        memory = problem.data_bytes + 8 * points * (6 + 6 * features)
        return Cost(_compiling_seconds(problem, states) + points * point_seconds, memory)

    def bind(self, problem: Problem) -> BoundFilter | None:
        return BoundFilter.of(problem)

    def solver(self, problem: Problem, job: Job) -> Solver:
        def build() -> Solver:
            (time,) = problem.times
            return FusedSolver(
                problem.ordering(time), problem.x, problem.covariance, problem.split_along(time), problem.noise
            )

        return build() if job.binding is None else BoundSolver(self.name, job.binding, problem, build)


class SquareRootRoute(Route):
    """The square-root filter: any work, for a sum of Matérn terms on one input, with any noise or none."""

    name, serves, takes_batches, overhead = "state_space", Work.ALL, True, 7e-4
    needs = f"Matérns on a line with up to {_MAX_SQUARE_ROOT_STATES} states and no tasks"
    follows = ("state_space",)

    def refusal(self, problem: Problem, job: Job) -> Refusal | None:
        if not problem.is_matern_line:
            return NOT_APPLICABLE
        # The filter observes the sum, so it cannot factorise the posterior of only some of the terms.
        if job.work is Work.JOINT and job.subset is not None:
            return NOT_APPLICABLE
        has_low_noise = problem.noise_ratio < LOW_NOISE_RATIO and job.work not in Work.PRODUCTS
        limit = _MAX_LOW_NOISE_STATES if has_low_noise or problem.method in self.follows else _MAX_SQUARE_ROOT_STATES
        return None if sum(problem.covariance.orders) <= limit else NOT_APPLICABLE

    def is_settled(self, problem: Problem) -> bool:
        return True

    def is_stable(self, problem: Problem) -> bool:
        return True

    def cost(self, problem: Problem, job: Job) -> Cost:
        states, points = sum(problem.covariance.orders), problem.members * problem.size + job.new_points
        seconds = points * _SQUARE_ROOT_STATE_PAIR * (1 + states**2) * job.repeats(_COLUMN_SHARE)
        return Cost(
            _compiling_seconds(problem, states) + seconds, problem.data_bytes + filter_bytes(points, states, job)
        )

    def solver(self, problem: Problem, job: Job) -> Solver:
        return SquareRootSolver(
            problem.ordering(*problem.times),
            problem.covariance,
            problem.noise,
            problem.noise_ratio,
            problem.kernel_state,
        )
