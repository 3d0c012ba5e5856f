"""When the compiled semiseparable solver takes a whole batch at once, and what that costs."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from kp_gpytorch.backends.compilation import numba_works
from kp_gpytorch.covariance.expansions import Expandable
from kp_gpytorch.covariance.terms import is_noise
from kp_gpytorch.diagnostics import CHOLESKY_SIZE
from kp_gpytorch.solvers.base import Solver
from kp_gpytorch.solvers.batches import listed
from kp_gpytorch.solvers.dense_route import cholesky_cost
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import NOT_APPLICABLE, Cost, Job, Refusal, Work
from kp_gpytorch.solvers.semiseparable.grouped import GroupedSolver, Part
from kp_gpytorch.solvers.semiseparable.groups import groups_of
from kp_gpytorch.solvers.semiseparable.route import AT_OWN_POINTS, RecurrenceRoute, most_states
from kp_gpytorch.solvers.semiseparable.solver import SemiseparableSolver, parts_in_torch

#: The groups' factorisations are kept, for a backward pass or another prediction, if they take no more bytes than this.
KEPT_BYTES = 2**30
#: If they are not, a training step computes its forward pass twice, and takes this much longer.
_RECOMPUTING = 1.4
#: About how many copies of the rows, their noise and their targets are held beside the groups.
_COPIES_OF_DATA = 3


class _Schedule(NamedTuple):
    """The parts of a batch, with the cost of them all."""

    parts: list[Part]
    cost: Cost
    method: str
    keeps: bool


class BatchedRecurrenceRoute(RecurrenceRoute):
    """The compiled path on a batch of series, whose members may differ in their inputs, parameters and lengths.

    Terms that are expanded or have sites differ from member to member, so `RecurrenceRoute` takes those one by one.
    """

    serves, takes_batches = RecurrenceRoute.serves & ~Work.MULTIPLY, True

    def refusal(self, problem: Problem, job: Job) -> Refusal | None:
        if problem.members < 2 or not (problem.size and problem.times) or not self.can_run(problem, job):
            return NOT_APPLICABLE
        covariance = problem.covariance
        is_rewritten = any(isinstance(each, Expandable) or not each.is_definite for each in covariance.factors)
        if is_rewritten or problem.has_slopes or any(map(is_noise, covariance.terms)):
            return NOT_APPLICABLE
        if len(problem.times) > 1 or problem.has_sites_along(problem.time) or not problem.ranges.least_noise > 0:
            return NOT_APPLICABLE
        return NOT_APPLICABLE if self._schedule(problem, job) is None else None

    def least_seconds(self, problem: Problem) -> float:
        return self.overhead + self.term_seconds * len(problem.covariance.terms)

    def cost(self, problem: Problem, job: Job) -> Cost:
        schedule = self._schedule(problem, job)
        assert schedule is not None
        return schedule.cost

    def solver(self, problem: Problem, job: Job) -> Solver:
        schedule = self._schedule(problem, job)
        assert schedule is not None
        return GroupedSolver(problem, schedule.parts, schedule.method, schedule.keeps)

    def _schedule(self, problem: Problem, job: Job) -> _Schedule | None:
        return problem.once(("schedule", job.work, job.new_points, job.columns), lambda: self._find(problem, job))

    def _find(self, problem: Problem, job: Job) -> _Schedule | None:
        """Return the schedule, or None if a member has too many states and is too long for dense Cholesky."""
        terms, size, time = len(problem.covariance.terms), problem.size, problem.time
        call_seconds = self.overhead + self.term_seconds * terms
        groups = groups_of(
            problem, time, job.work in AT_OWN_POINTS, partial(self.row_seconds, terms=terms), call_seconds
        )
        parts, costs, methods = [], [], []
        for members, states, rows in groups:
            own_job = job._replace(new_points=job.new_points * len(members) // problem.members)
            cost = self.cost_of_rows(problem, own_job, states, rows, len(members) * size)
            dense = cholesky_cost(size, len(members), len(problem.covariance.factors))
            # An inverse, or the solves for new points, take about as long again as the factor.
            if states <= most_states(size) or (size <= CHOLESKY_SIZE and cost.seconds < 2 * dense.seconds):
                parts.append(Part(members, partial(_compiled_solver, time)))
                costs.append(cost)
                methods.append(self.name)
            elif size <= CHOLESKY_SIZE:
                pieces = parts_in_torch(members, size, time)
                parts += pieces
                costs += [Cost(2 * dense.seconds / len(pieces), dense.bytes / len(pieces))] * len(pieces)
                methods.append("dense")
            else:
                return None
        seconds = sum(cost.seconds for cost in costs) + self.overhead * (len(costs) - 1)
        held = sum(cost.bytes for cost in costs)
        if not (keeps := held <= KEPT_BYTES):
            seconds, held = _RECOMPUTING * seconds, max(cost.bytes for cost in costs)
        numbers = (problem.members * size + job.new_points) * (problem.x.shape[-1] + 1 + job.columns)
        return _Schedule(parts, Cost(seconds, held + 8 * _COPIES_OF_DATA * numbers), listed(methods), keeps)


def _compiled_solver(time: int, members: Problem) -> Solver:
    # A faulty numba shows only when it is imported, which `refusal` does not do.
    return SemiseparableSolver(members, time, numba_works())
