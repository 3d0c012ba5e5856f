"""Chooses the solver for a job. Each route states its cost, and this module holds all the policy:

1. A route that fits in memory comes first, then one that a setting asks for, then one that follows the kernel's forced
   ``method``, then one that is stable at the noise. A forced method that does not run warns.
2. Up to `ALWAYS_EXACT` points, counting the new points of a joint draw, the quickest exact route runs.
3. Above that, a stochastic estimate runs where it is `_ESTIMATE_GAIN` times quicker than every exact route. A summary
   is exact, so the smaller problem that it leaves takes no estimate.
4. An approximation that the user has allowed replaces dense Cholesky, where it is in fact the quicker. A posterior
   stays exact while dense Cholesky takes under `_EXACT_POSTERIOR_SECONDS`.
5. Kernel packets replace the square-root filter on even points with little noise, if their estimated error allows.

`cheapest` applies these rules, and the ``choose_*`` functions and `plan` are built on it. Before any of this,
`conversion.stock_structure` leaves to GPyTorch what it solves exactly by a structure that we lack.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from typing import NamedTuple

from kp_gpytorch.diagnostics import memory_bytes
from kp_gpytorch.solvers.base import Posterior, Solver
from kp_gpytorch.solvers.batches import StackedSolver, listed
from kp_gpytorch.solvers.dense import SolvePosterior
from kp_gpytorch.solvers.dense_route import DenseRoute, cholesky_cost, cross_cost
from kp_gpytorch.solvers.forcing import warn_of_unused_method
from kp_gpytorch.solvers.grids.routes import HierarchicalRoute, KroneckerRoute, NoisyGridRoute
from kp_gpytorch.solvers.iterative.routes import (
    NystromRoute,
    TermByTermRoute,
    WholeGridRoute,
    has_several_times,
    parts_of,
)
from kp_gpytorch.solvers.kalman.fused import MIN_NOISE_RATIO
from kp_gpytorch.solvers.kalman.packets.basis import AUTO_TOLERANCE
from kp_gpytorch.solvers.kalman.packets.route import PacketRoute
from kp_gpytorch.solvers.kalman.packets.solver import warn_of_no_packets
from kp_gpytorch.solvers.kalman.route import (
    FusedRoute,
    SquareRootRoute,
    has_noise_for_fused_filter,
    has_noise_for_joins,
)
from kp_gpytorch.solvers.multitask import MultitaskRoute
from kp_gpytorch.solvers.neighbours.route import NeighbourRoute
from kp_gpytorch.solvers.on_host import OnHost
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import LOW_NOISE_RATIO, NOT_APPLICABLE, SOLVE, Accuracy, Cost, Job, Refusal, Route, Work
from kp_gpytorch.solvers.semiseparable.batch_route import BatchedRecurrenceRoute
from kp_gpytorch.solvers.semiseparable.route import BlockRoute, RecurrenceRoute, series_refusal
from kp_gpytorch.solvers.summary.route import SummaryRoute
from kp_gpytorch.solvers.woodbury import WoodburyRoute
from kp_gpytorch.transforms import under_transform

#: Up to this many points, no estimate runs unless it is asked for. Dense Cholesky is still affordable at this size.
ALWAYS_EXACT = 2000
#: Above that, an estimate must be this many times quicker than every exact route. The value is a judgement of what
#: exactness is worth, and is above the factor of three by which a `Cost` may be off.
_ESTIMATE_GAIN = 5
#: A posterior is factorised once and may then be called thousands of times, as an acquisition function is, and each
#: call on few points is quicker by dense Cholesky. This wait is that of about 5,000 points.
_EXACT_POSTERIOR_SECONDS = 2.0
#: A fantasy model's test points are not known in advance. It is taken to have as many as it has rows, up to this.
_FANTASY_PREDICTIONS = 10_000
#: The seconds for the posterior covariance of one of those test points with one added row.
_SECONDS_PER_FANTASY_PAIR = 5e-7


def why_dense(problem: Problem, job: Job) -> Refusal | None:
    """Return the reasons why no linear-time route can do the job, or None if one could have."""
    reasons = []
    for route in ROUTES:
        refusal = _refusal(route, problem, job) if route.is_linear else NOT_APPLICABLE
        if refusal is None and total_cost(route, problem, job).bytes <= memory_bytes(problem.x.device):
            return None
        reasons.append(refusal.reason if refusal else f"The {route.name} solver would run out of memory too.")
    return Refusal(" ".join(filter(None, dict.fromkeys(reasons))))


_DENSE, _SQUARE_ROOT, _PACKETS, _NEIGHBOURS = DenseRoute(why_dense), SquareRootRoute(), PacketRoute(), NeighbourRoute()
#: Those with little overhead come first, so that small problems need not ask the rest. An approximation is
#: weighed against the best of the others, so it comes last.
ROUTES: list[Route] = [
    FusedRoute(),
    _SQUARE_ROOT,
    _PACKETS,
    _DENSE,
    WoodburyRoute(),
    SummaryRoute(lambda problem, job: _cheapest_with_cost(problem, job)),
    TermByTermRoute(),
    OnHost(BatchedRecurrenceRoute()),
    OnHost(RecurrenceRoute()),
    KroneckerRoute(),
    MultitaskRoute(why_dense),
    BlockRoute(),
    NoisyGridRoute(),
    HierarchicalRoute(),
    WholeGridRoute(),
    NystromRoute(),
    _NEIGHBOURS,
]
#: The names of the routes that compete on cost. On large data, the earlier ones are as a rule quicker.
QUICKEST_FIRST = (
    *("state_space", "woodbury", "summary", "kronecker", "kronecker_eigen", "hierarchical", "recurrence", "blocks"),
    *("cg", "neighbours", "kronecker_tasks", "term_by_term", "dense"),
)


class Demand(IntEnum):
    """Who has asked for a route. The least comes first."""

    SETTING = 0
    KERNEL = 1
    NOBODY = 2


def demand_for(route: Route, problem: Problem) -> Demand:
    """Return who has asked for the route, if anyone."""
    if route.is_requested(problem):
        return Demand.SETTING
    return Demand.KERNEL if problem.method in route.follows else Demand.NOBODY


class Rank(NamedTuple):
    """How well a route suits a job. Ranks compare as tuples and the least wins, so earlier fields matter more."""

    is_too_large: bool
    demand: Demand
    loses_digits: bool
    seconds: float

    def plus(self, cost: Cost, problem: Problem) -> Rank:
        """Return the rank after further work of this ``cost``."""
        is_too_large = self.is_too_large or cost.bytes > memory_bytes(problem.x.device)
        return self._replace(is_too_large=is_too_large, seconds=self.seconds + cost.seconds)


class Shortlist(NamedTuple):
    """The routes that can win while the parameters stay in one regime."""

    #: The best of the routes that the regime settles, and its rank.
    settled: Route
    rank: Rank
    #: The other routes that could beat it at some values of the parameters, each with the best rank that it could have.
    rivals: Sequence[tuple[Route, Rank]]


def regime_of(problem: Problem) -> tuple[bool, ...]:
    """Return on which side the parameters are of each limit at which a route that `is_settled` changes."""
    return (
        problem.ranges.least_scale < 0,
        problem.is_noisy,
        problem.noise_ratio < LOW_NOISE_RATIO,
        has_noise_for_fused_filter(problem),
        has_noise_for_joins(problem),
    )


def shortlist(problem: Problem, job: Job) -> Shortlist:
    """Return the routes among which `cheapest` need choose, for problems that differ only within one regime."""
    everything = _all_routes(problem, job)
    asked_once = [(route, best_case) for route, best_case in everything.rivals if route.is_settled(problem)]
    settled, rank = _best_ranked(problem, job, everything._replace(rivals=asked_once))
    rivals = [each for each in everything.rivals if each not in asked_once and each[1] < rank]
    return Shortlist(settled, rank, rivals)


def _all_routes(problem: Problem, job: Job) -> Shortlist:
    """Return the routes that serve the job. Any that fits in memory beats the fallback, dense Cholesky."""
    # Packets never win on cost, so unless they are asked for, only `cheapest` puts them in the filter's place.
    unasked = _PACKETS if demand_for(_PACKETS, problem) is Demand.NOBODY else None
    serving = (route for route in ROUTES if job.work in route.serves and route is not unasked)
    rivals = [(each, Rank(False, demand_for(each, problem), False, each.least_seconds(problem))) for each in serving]
    return Shortlist(_DENSE, Rank(is_too_large=True, demand=Demand.SETTING, loses_digits=False, seconds=0.0), rivals)


def cheapest(problem: Problem, job: Job, among: Shortlist | None = None) -> tuple[Route, Rank]:
    """Return the route that the policy picks. It is dense Cholesky if none fits in memory."""
    route, rank = _best_ranked(problem, job, among)
    if route is _PACKETS and _PACKETS.error(problem) == math.inf:
        return _SQUARE_ROOT, rank
    if route is _SQUARE_ROOT and rank.demand is Demand.NOBODY and _suits_packets(problem, job):
        return _PACKETS, rank
    return route, rank


def _suits_packets(problem: Problem, job: Job) -> bool:
    """Return whether packets are accurate, and at most twice as slow as the filter that would otherwise run."""
    # The filter is the quicker with noise, and on a device, where building packets takes hundreds of launches.
    if problem.noise_ratio >= MIN_NOISE_RATIO or (job.work is Work.LIKELIHOOD and not problem.x.is_cpu):
        return False
    if _refusal(_PACKETS, problem, job) is not None or problem.ordering(*problem.times).unevenness is None:
        return False
    fits = total_cost(_PACKETS, problem, job).bytes <= memory_bytes(problem.x.device)
    return fits and _PACKETS.error(problem) <= AUTO_TOLERANCE


def _best_ranked(problem: Problem, job: Job, among: Shortlist | None = None) -> tuple[Route, Rank]:
    """Return the route of least rank, by default among them all. The error of packets is not checked."""
    problem.require_valid_noise()
    is_large = problem.size + (0 if job.points is None else job.points.shape[-2]) > ALWAYS_EXACT
    allows_inexact = is_large and problem.observed_noise is None
    best_route, best_rank, rivals = among or _all_routes(problem, job)
    for route, best_case in rivals:
        if best_case >= best_rank:
            continue
        demand = best_case.demand
        is_allowed = route.accuracy is Accuracy.EXACT or allows_inexact
        if is_allowed and route.accuracy is Accuracy.APPROXIMATION:
            is_allowed = _may_approximate(best_route, best_rank, problem, job)
        if (is_allowed or demand is Demand.SETTING) and _refusal(route, problem, job) is None:
            rank = _rank_of(route, problem, job, demand)
            if rank < best_rank:
                best_route, best_rank = route, rank
    return best_route, best_rank


def _rank_of(route: Route, problem: Problem, job: Job, demand: Demand) -> Rank:
    """Return the rank of a route that can do the job."""
    cost = total_cost(route, problem, job)
    if route.accuracy is Accuracy.ESTIMATE:
        cost = cost._replace(seconds=_ESTIMATE_GAIN * cost.seconds)
    if route is _NEIGHBOURS and demand is Demand.NOBODY:
        cost = cost._replace(seconds=cost.seconds + problem.members * _seconds_of_many_knots(problem.first, job))
    # A product inverts nothing, so it is stable at any noise.
    loses_digits = job.work not in Work.PRODUCTS and not route.is_stable(problem)
    return Rank(False, demand, loses_digits, 0.0).plus(cost, problem)


def _seconds_of_many_knots(problem: Problem, job: Job) -> float:
    """Return what a posterior by neighbours will spend on many knots, if that could make dense Cholesky quicker.

    Only a numerical check can tell whether they are needed. It is not run for this on data too large for Cholesky.
    """
    if job.work not in Work.MEAN | Work.VARIANCE:
        return 0.0
    seconds = _NEIGHBOURS.seconds_of_many_knots(problem)
    is_close = _DENSE.cost(problem, job).seconds < seconds
    return seconds if is_close and _NEIGHBOURS.needs_many_knots(problem) else 0.0


def _cheapest_with_cost(problem: Problem, job: Job) -> tuple[Route, Cost]:
    route = cheapest(problem, job)[0]
    return route, total_cost(route, problem, job)


def _may_approximate(route: Route, rank: Rank, problem: Problem, job: Job) -> bool:
    """Return whether the best other route is no better than dense Cholesky, and slow enough to be worth replacing."""
    if job.work in Work.MEAN | Work.VARIANCE and not rank.is_too_large and rank.seconds < _EXACT_POSTERIOR_SECONDS:
        return False
    return not route.is_linear or rank.is_too_large or rank.seconds >= total_cost(_DENSE, problem, job).seconds


def _refusal(route: Route, problem: Problem, job: Job) -> Refusal | None:
    if job.work not in route.serves:
        return NOT_APPLICABLE
    return route.refusal(problem if route.takes_batches else problem.first, job)


def total_cost(route: Route, problem: Problem, job: Job) -> Cost:
    """Return the cost of the whole batch, with the route's overhead."""
    calls = 1 if route.takes_batches else max(1, problem.members)
    job_of_call = job._replace(new_points=job.new_points // calls)
    cost = route.cost(problem if route.takes_batches else problem.first, job_of_call)
    # The members' solvers are all kept until the backward pass.
    memory = cost.bytes + (calls - 1) * (cost.bytes - cost.scratch_bytes)
    # Whatever the route, the right-hand sides and their solutions are held.
    memory = max(memory, 16 * problem.members * problem.size * job.columns)
    return Cost(calls * (route.overhead + cost.seconds), memory, cost.scratch_bytes)


def choose_solver(problem: Problem, job: Job = SOLVE) -> Solver:
    """Return the solver of the route that the policy picks for the job."""
    return build_solver(cheapest(problem, job)[0], problem, job)


def build_solver(route: Route, problem: Problem, job: Job) -> Solver:
    """Return a route's solver. If the route takes no batches, a batch gets a stack of one solver for each member."""
    if not route.takes_batches:
        for axis, size in enumerate(problem.batch, -len(problem.batch)):
            if size > 1:
                # Each member chooses again, since its inputs may have another structure.
                member_job = job._replace(new_points=job.new_points // size)
                solvers = [choose_solver(problem.member(axis, index), member_job) for index in range(size)]
                return StackedSolver(solvers, axis)
        problem = problem.first
    if problem.method != "auto" and problem.method not in route.follows:
        _report_unused_method(route, problem)
    return route.solver(problem, job)


def _report_unused_method(route: Route, problem: Problem) -> None:
    """Warn that the route runs in place of the kernel's forced method, unless it only supplies derivatives."""
    repeats_in_torch = problem.is_torch_only and not under_transform()
    if repeats_in_torch or problem.training_side is not None or not problem.size:
        return
    if route is _SQUARE_ROOT and len(problem.covariance.terms) == 1 and demand_for(route, problem) is Demand.NOBODY:
        warn_of_no_packets(problem.kernel_state)
    else:
        warn_of_unused_method(problem.kernel_state, problem.method, f'"{route.name}"')


def choose_posterior(problem: Problem, job: Job) -> Posterior:
    """Return the cheapest posterior for the job.

    Few routes can follow the gradients of a `TrainingSide`. The textbook formulas of `SolvePosterior` can, on top of
    any route's solves, so they compete too.
    """
    route, rank = cheapest(problem, job)
    if problem.training_side is not None and job.work is not Work.JOINT:
        fixed = replace(problem, training_side=None)
        solve_route, solve_rank = cheapest(fixed, SOLVE)
        textbook_rank = solve_rank.plus(cross_cost(problem, job.new_points, keeps_tape=True), problem)
        if textbook_rank < rank:
            x, covariance = problem.training_side
            solver = build_solver(solve_route, fixed, SOLVE)
            return SolvePosterior(solver, x.double(), covariance, job.subset, problem.kernel_state)
    return build_solver(route, problem, job).posterior(job.subset)


class JointChoice(NamedTuple):
    """How the joint posterior at some test points is factorised."""

    #: Whether a linear-time route was found. For few points, one that dense Cholesky beats does not count.
    has_linear_route: bool
    #: Whether that route runs. If not, the posterior covariance is formed, and factorised by dense Cholesky.
    is_linear: bool


def choose_joint(problem: Problem, job: Job, size: int) -> JointChoice:
    """Choose between a linear-time route and dense Cholesky, for the joint posterior at sets of ``size`` points."""
    sets = job.new_points // max(1, size)
    by_pairs, variances_rank = _best_ranked(problem, Job(Work.VARIANCE, job.new_points))
    pairs = Cost(sets * size**2 * by_pairs.pair_seconds(problem, max(1, size)))
    cholesky = cholesky_cost(size, sets, len(problem.covariance.factors))
    dense_rank = variances_rank.plus(pairs, problem).plus(cholesky, problem)
    is_large = size > ALWAYS_EXACT
    route, linear_rank = _best_ranked(
        problem, job, None if is_large else _all_routes(problem, job)._replace(rank=dense_rank)
    )
    # A million points are not made dense to save digits or to follow a request, so for a large set speed is enough.
    is_better = linear_rank < dense_rank or (is_large and linear_rank.seconds < dense_rank.seconds)
    if route.accuracy is Accuracy.APPROXIMATION and not route.is_requested(problem):
        is_better = is_better and (dense_rank.is_too_large or dense_rank.seconds >= _EXACT_POSTERIOR_SECONDS)
    has_linear_route = route is not _DENSE
    return JointChoice(has_linear_route, has_linear_route and is_better)


def update_is_cheaper(original: Problem, everything: Problem) -> bool:
    """Return whether a fantasy should update the ``original``'s factorisation, and not factorise ``everything``."""
    added, members = everything.size - original.size, everything.members
    _, already_paid = _best_ranked(original, Job(Work.VARIANCE))
    # The update needs the posterior covariance of the added rows, and its Cholesky factor.
    _, update = _best_ranked(original, Job(Work.VARIANCE, added * members))
    update = update.plus(cholesky_cost(added, members, len(original.covariance.factors)), original)
    # Each prediction then needs its posterior covariance with each added row.
    pairs = added * min(original.size, _FANTASY_PREDICTIONS)
    update = update.plus(Cost(_DENSE.overhead + _SECONDS_PER_FANTASY_PAIR * pairs - already_paid.seconds), original)
    _, from_scratch = _best_ranked(everything, Job(Work.VARIANCE))
    return update < from_scratch


def structure_of(problem: Problem) -> str:
    """Name the structure of the inputs, as `op.structure` reports it, whichever route runs."""
    return listed(map(_structure_of_member, problem.each_member() if problem.x.dim() > 2 else [problem.first]))


def _structure_of_member(member: Problem) -> str:
    if member.placement is not None:
        return member.placement.name
    if has_several_times(member) and parts_of(member) is not None:
        return "additive"
    if series_refusal(member) is not None:
        return "scattered"
    return "line" if len(member.times) == 1 else "partial_grid"
