"""The plan of a training step: made once, and run by each later step for as long as it holds.

A plan keeps what `selection` has settled, and what the settled route has bound to the data. It keeps no parameter and
no graph. It belongs to the `Layout` of the points, which is found by their values, so no change of the data can leave
it stale. All else on which it rests is in its key, which each step compares. So a step takes the route that it would
have taken with no plan, whatever came before it.
"""

from __future__ import annotations

from typing import NamedTuple

import torch

from kp_gpytorch import settings
from kp_gpytorch.diagnostics import memory_bytes
from kp_gpytorch.solvers.base import Solver
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import Job
from kp_gpytorch.solvers.selection import ROUTES, Shortlist, build_solver, cheapest, choose_solver, regime_of, shortlist


class Plan(NamedTuple):
    """It is never changed, only replaced, so threads may share it."""

    key: tuple[object, ...]
    routes: Shortlist
    #: The job, with what the shortlist's settled route has bound.
    bound_job: Job


def _key_of(problem: Problem, job: Job) -> tuple[object, ...]:
    """Return all that a plan rests on, beside the points: the model's form, its parameters' regime, and the options."""
    covariance = problem.covariance
    return (
        job,
        (covariance.terms, covariance.width, covariance.parameters.shape, covariance.scales.shape, problem.noise.shape),
        (problem.method, problem.reads_slopes, covariance.parameters.device),
        (problem.x.requires_grad, problem.x.requires_grad and torch.is_grad_enabled()),
        regime_of(problem),
        settings.snapshot(),
        memory_bytes(problem.x.device),
        [route.is_requested(problem) for route in ROUTES],
    )


def planned_solver(problem: Problem, job: Job) -> Solver:
    """Return the solver of a training step, by the plan of its points. That is made anew if it no longer holds."""
    if problem.is_torch_only:
        # Higher derivatives are taken between ordinary steps, and must not displace their plan.
        return choose_solver(problem, job)
    key, plan = _key_of(problem, job), problem.layout.plan
    if not isinstance(plan, Plan) or plan.key != key:
        routes = shortlist(problem, job)
        plan = problem.layout.plan = Plan(key, routes, job._replace(binding=routes.settled.bind(problem)))
    route = cheapest(problem, job, plan.routes)[0]
    return build_solver(route, problem, plan.bound_job if route is plan.routes.settled else job)
