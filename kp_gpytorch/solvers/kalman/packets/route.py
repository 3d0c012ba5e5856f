"""When kernel packets apply, and what they cost. `selection` says when they are accurate enough to run unasked."""

import math

from kp_gpytorch.solvers.kalman.packets.solver import PacketSolver
from kp_gpytorch.solvers.kalman.route import SquareRootRoute
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import NOT_APPLICABLE, Cost, Job, Refusal

#: On even points, where one packet serves the whole interior, packets take at most this many times the filter's time.
_SLOWDOWN = 2


class PacketRoute(SquareRootRoute):
    """Kernel packets: any work, for one Matérn term on one input. What has no banded form is left to the filter."""

    name = "packets"
    needs = "a lone Matérn on a line, at distinct points"
    follows = ("packets",)

    def refusal(self, problem: Problem, job: Job) -> Refusal | None:
        return super().refusal(problem, job) if len(problem.covariance.terms) == 1 else NOT_APPLICABLE

    def cost(self, problem: Problem, job: Job) -> Cost:
        of_filter, (order,) = super().cost(problem, job), problem.covariance.orders
        # The bands of A, of Φ and of their sum, with factors and gradients. Even points share one interior band.
        is_even = problem.ordering(*problem.times).unevenness is not None
        bands = 8 * problem.members * problem.size * (2 if is_even else 36) * (2 * order + 1)
        return Cost(_SLOWDOWN * of_filter.seconds, of_filter.bytes + bands)

    def error(self, problem: Problem) -> float:
        """Return the packets' estimated relative error, which is infinite if they do not exist. It factorises them."""
        return math.inf if problem.ordering(*problem.times).has_ties else _solver_of(problem).error

    def solver(self, problem: Problem, job: Job) -> PacketSolver:
        return _solver_of(problem)


def _solver_of(problem: Problem) -> PacketSolver:
    """Return the problem's one solver, so that the factors from which the error is estimated also do the work."""

    def build() -> PacketSolver:
        ordering = problem.ordering(*problem.times)
        return PacketSolver(ordering, problem.covariance, problem.noise, problem.noise_ratio, problem.kernel_state)

    return problem.once("packets", build)
