"""The route of summaries: smooth kernels on a line whose points are at least twice as many as the nodes they need."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import torch

from kp_gpytorch.covariance.features import OneTask, Tasks
from kp_gpytorch.covariance.terms import ranges
from kp_gpytorch.solvers.base import Solver
from kp_gpytorch.solvers.low_rank import evenly_chosen
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import LIKELIHOOD, NOT_APPLICABLE, SOLVE, Cost, Job, Refusal, Route, Work
from kp_gpytorch.solvers.summary.line import Frame, Line, line_of
from kp_gpytorch.solvers.summary.plan import Plan
from kp_gpytorch.solvers.summary.posterior import cheapest_joint
from kp_gpytorch.solvers.summary.smaller import Choose, smaller_problem, sum_of_costs
from kp_gpytorch.solvers.summary.solver import SummarySolver, needs_row_gradients, posterior_job
from kp_gpytorch.structure.layout import Layout
from kp_gpytorch.transforms import under_transform

#: Below this noise on a node, as a share of the prior variance, the smaller problem may be singular in float64.
_LEAST_NODE_NOISE = 1e-13
#: A summary is kept until a lengthscale changes its cells, so a cost spreads the time to make it over this many calls.
#: The value is a judgement.
_CALLS_PER_SUMMARY = 20

_NO_ROW_GRADIENTS = Refusal(
    "A summary has gradients in the training inputs and in each point's noise only for the likelihood, and only plain "
    "first ones along the time. Detach them, or use torch.no_grad()."
)


@dataclass(frozen=True)
class _Candidate:
    """A problem with no batch that a summary would shrink."""

    problem: Problem
    line: Line
    plan: Plan

    @staticmethod
    def of(problem: Problem) -> _Candidate | None:
        def find() -> tuple[Line, Plan] | None:
            line = line_of(problem)
            plan = None if line is None else Plan.of(line, problem.covariance)
            return None if line is None or plan is None else (line, plan)

        found = problem.once("summary", find)
        return None if found is None else _Candidate(problem, *found)

    @cached_property
    def frame(self) -> Frame:
        return Frame(self.line, self.problem.covariance)

    @cached_property
    def stand_in(self) -> Problem:
        """A problem on a sample of the points that costs what the smaller one will, so that no summary need be made."""
        problem, line, plan = self.problem, self.line, self.plan

        def some_points() -> Layout:
            rows = evenly_chosen(line.order, plan.rows[-1])
            return Layout(self.frame.points_at(line.times[rows], line.keys[rows]))

        layout = problem.layout.once(("stand-in", plan.rows[-1], self.frame.has_trend), some_points)
        # The central weights of a Gauss rule are up to twice their mean.
        least = problem.ranges.least_noise / max(1.0, 2 * plan.max_cell_points / plan.stages[-1].nodes)
        return smaller_problem(problem, self.frame, layout, problem.noise[:1], (least, problem.ranges.most_noise))

    def has_gradients_for(self, job: Job) -> bool:
        """Return whether a summary can give all the gradients that the job needs."""
        problem = self.problem
        if problem.training_side is not None and problem.training_side.x.requires_grad:
            return False
        if not needs_row_gradients(problem):
            return True
        on_sites = [each for each in problem.covariance.factors if set(each.columns) - {self.line.time}]
        moves_sites = problem.x.requires_grad and not all(isinstance(each, Tasks | OneTask) for each in on_sites)
        return Work.LIKELIHOOD in job.work and not problem.is_torch_only and not moves_sites

    def has_enough_noise(self) -> bool:
        """Return whether even the heaviest node has enough noise, which is a point's divided by the node's weight."""
        smaller = self.stand_in
        with torch.no_grad():
            _, (variance,) = ranges(smaller.covariance.variance_at(smaller.x).unsqueeze(-1))
        return self.problem.ranges.least_noise > _LEAST_NODE_NOISE * self.plan.max_cell_points * variance

    def cost(self, job: Job, choose: Choose) -> Cost | None:
        """Return the cost with that of the smaller problem, or None if a joint posterior would be dense."""
        is_remade = needs_row_gradients(self.problem) or Work.MARGINALS in job.work
        interpolates = needs_row_gradients(self.problem) or job.work in Work.MARGINALS | Work.LEAVE_ONE_OUT
        summary_cost = self.plan.cost(1 if is_remade else _CALLS_PER_SUMMARY, job.columns, interpolates)
        if job.work is Work.JOINT:
            joint = cheapest_joint(self.problem, self.stand_in, self.frame, job, choose)
            return None if joint is None else sum_of_costs(summary_cost, joint.cost)
        jobs = [posterior_job(self.problem, self.plan)] if interpolates else []
        if Work.LIKELIHOOD in job.work:
            jobs.append(LIKELIHOOD)
        elif job.work is Work.LEAVE_ONE_OUT:
            jobs.append(SOLVE)
        elif job.work is not Work.MARGINALS:
            jobs.append(job)
        return sum_of_costs(summary_cost, *(choose(self.stand_in, each)[1] for each in jobs))


class SummaryRoute(Route):
    """Dense data under a smooth kernel. ``choose`` picks the route of the smaller problem."""

    name, serves, overhead = "summary", Work.ALL & ~Work.PRODUCTS, 2e-3
    needs = "noise, and dense data on a line under a smooth kernel, such as an RBF"

    def __init__(self, choose: Choose) -> None:
        self._choose = choose

    def refusal(self, problem: Problem, job: Job) -> Refusal | None:
        observes_values = problem.size > 0 and problem.x.shape[-1] == problem.covariance.width
        if problem.observed_noise is not None or not observes_values or problem.ranges.least_noise <= 0:
            return NOT_APPLICABLE
        if under_transform() or (candidate := _Candidate.of(problem)) is None:
            return NOT_APPLICABLE
        if not candidate.has_gradients_for(job):
            return _NO_ROW_GRADIENTS
        if not candidate.has_enough_noise():
            return Refusal("The noise is too small to summarise so many points. Raise its lower bound.")
        return NOT_APPLICABLE if job.work is Work.JOINT and candidate.cost(job, self._choose) is None else None

    def cost(self, problem: Problem, job: Job) -> Cost:
        candidate = _Candidate.of(problem)
        cost = None if candidate is None else candidate.cost(job, self._choose)
        assert cost is not None
        return cost._replace(bytes=problem.data_bytes + cost.bytes)

    def solver(self, problem: Problem, job: Job) -> Solver:
        candidate = _Candidate.of(problem)
        assert candidate is not None
        return SummarySolver(problem, job, candidate.line, candidate.plan, self._choose)
