"""Which solver runs. This is the table in docs/solvers.md, from the top down."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from kp_gpytorch import settings
from kp_gpytorch.covariance.factors import Process
from kp_gpytorch.diagnostics import CHOLESKY_SIZE, LARGE_DENSE_SIZE, memory_bytes
from kp_gpytorch.solvers.base import Function, Posterior, Solver, TermSubset
from kp_gpytorch.solvers.batches import StackedSolver
from kp_gpytorch.solvers.blocks.assembly import SeriesSolver
from kp_gpytorch.solvers.dense import SolvePosterior
from kp_gpytorch.solvers.fallback import dense_solver
from kp_gpytorch.solvers.grids.assembly import noiseless_grid, noisy_grid
from kp_gpytorch.solvers.grids.noisy_grid import SHORT_AXIS
from kp_gpytorch.solvers.iterative.assembly import sum_of_terms, with_nystrom, with_whole_grid
from kp_gpytorch.solvers.line.fused import MIN_NOISE_RATIO, NOISE_RANGE, FusedSolver
from kp_gpytorch.solvers.line.solver import LineSolver
from kp_gpytorch.solvers.packets.solver import line_solver
from kp_gpytorch.solvers.problem import MAX_STATES, Live, Problem
from kp_gpytorch.structure.detection import Placement
from kp_gpytorch.structure.full_grid import FullGrid

#: The most states for the fused filter, and the fewest points that repay compiling it for a model with features.
MAX_FUSED_STATES, MIN_FUSED_POINTS = 16, 1000
#: The most states for the square-root filter: with noise, and with too little for the other solvers.
MAX_FACTORED_STATES, MAX_NOISELESS_STATES = 6, 10
#: Below this noise, as a share of the prior variance, a sum of Matérn terms takes the square-root filter.
LOW_NOISE_RATIO = 1e-6
#: Where conjugate gradients could run, the most states for blocks: on two input columns, and on more.
MAX_PLANE_STATES, MAX_SOLID_STATES = 1024, 256
#: The bytes that blocks need for each point and state.
_BLOCK_BYTES = 32


def choose_solver(problem: Problem) -> Solver:
    problem.require_valid_noise()
    if problem.is_ordinary and len(problem.times) == 1 and not _forces_cg(problem):
        solver = _compiled(problem, problem.times[0])
        if solver is not None:
            return solver
    return _uncompiled(problem)


def choose_posterior(problem: Problem, subset: TermSubset, live: Live) -> Posterior:
    """For new points whose covariance with the training points has other gradients than the problem's own."""
    first = problem.first()
    is_stable = problem.is_torch_only or problem.noise_ratio >= MIN_NOISE_RATIO or not problem.is_matern
    if is_stable and problem.size > CHOLESKY_SIZE and _best_time(first, MAX_STATES // 3) is not None:
        return _by_member(replace(problem, live=live), _series).posterior(subset)
    return SolvePosterior(choose_solver(problem), live.x.double(), live.covariance, subset, problem.memory)


def choose_cross_product(problem: Problem, rhs: Tensor) -> Function | None:
    """x ↦ K(x, the problem's points)·rhs, where that has a linear-time form."""
    covariance = problem.covariance
    if problem.is_ordinary and problem.is_matern and len(covariance.factors) == len(covariance.terms):
        lines = [
            LineSolver(problem.ordering(term[0].columns[0]), covariance.term(index), problem.noise, 0.0, problem.memory)
            for index, term in enumerate(covariance.terms)
        ]
        first, *others = (line.cross_matmul(rhs) for line in lines)
        return lambda x: sum(
            (each(covariance.columns(x, term)) for term, each in enumerate(others, 1)), first(covariance.columns(x, 0))
        )
    if problem.size > CHOLESKY_SIZE and _best_time(problem.first(), MAX_SOLID_STATES) is not None:
        return _by_member(problem, _series).cross_matmul(rhs)
    return None


def _forces_cg(problem: Problem) -> bool:
    return settings.force_cg.value() and problem.is_noisy and problem.is_matern and len(problem.covariance.factors) > 1


def _compiled(problem: Problem, time: int) -> Solver | None:
    """The filters, for few states on one line. They take a whole batch at once."""
    roles = problem.split_along(time)
    rest: Callable[[], Solver] = partial(_uncompiled, problem)
    for each in roles:
        if (
            each.on_sites
            or len(each.processes) > 1
            or not all(isinstance(process, Process) for process in each.processes)
        ):
            return None
        if not all(factor.has_fixed_rank for factor in each.finite):
            return None
    states = problem.states_along(time)
    if states > MAX_FUSED_STATES:
        return None
    ordering, (least, most) = problem.ordering(time), NOISE_RANGE
    is_noisy = (
        problem.noise_ratio >= MIN_NOISE_RATIO
        and least < problem.ranges.least_noise <= problem.ranges.most_noise < most
    )
    if problem.is_matern:
        is_quiet = len(roles) > 1 and problem.noise_ratio < LOW_NOISE_RATIO
        if states <= (MAX_NOISELESS_STATES if is_quiet else MAX_FACTORED_STATES):
            preference = "state_space" if is_noisy and problem.preference == "auto" else problem.preference
            arguments = (ordering, problem.covariance, problem.noise, problem.noise_ratio, preference, problem.memory)
            if not is_noisy or is_quiet or (preference == "packets" and len(roles) == 1):
                return line_solver(*arguments)
            rest = partial(line_solver, *arguments)
    elif problem.size * torch.Size(problem.batch).numel() < MIN_FUSED_POINTS:
        return None
    return FusedSolver(ordering, problem.x, problem.covariance, roles, problem.noise, rest) if is_noisy else None


def _uncompiled(problem: Problem) -> Solver:
    # Dense Cholesky takes a whole batch at once, and the others one member at a time.
    if problem.batch and _for_one(problem.first()) is None:
        return dense_solver(problem)
    return _by_member(problem, lambda one: _for_one(one) or dense_solver(one))


def _by_member(problem: Problem, choose: Callable[[Problem], Solver]) -> Solver:
    for axis, size in enumerate(problem.batch, -len(problem.batch)):
        if size > 1:
            return StackedSolver([_by_member(problem.member(axis, index), choose) for index in range(size)], axis)
    return choose(problem.first())


def _for_one(problem: Problem) -> Solver | None:
    """For a problem with no batch. None leaves dense Cholesky."""
    is_line = len(problem.times) == 1 and not _forces_cg(problem)
    found = problem.placements if problem.is_ordinary and problem.is_matern and not is_line else [None]
    placements = [placement for placement in found if placement is not None]
    if len(placements) < len(found):
        needs_noise = problem.is_ordinary and problem.is_matern and not is_line and not problem.is_noisy
        time = None if needs_noise else _best_time(problem, MAX_STATES)
        return None if time is None else _named(SeriesSolver(problem, time), "line" if is_line else "partial_grid")

    only = placements[0] if len(placements) == 1 and isinstance(placements[0], Placement) else None
    structure = only.name if only else "additive"
    if not problem.noise.any():
        if only and not only.has_holes and not only.has_repeats:
            return _named(noiseless_grid(problem, only), structure)
        return _named(dense_solver(problem, sum_of_terms(problem, placements)), structure)

    grid = only.grid if only and isinstance(only.grid, FullGrid) and not only.split and not only.has_repeats else None
    noise, forced = _constant_noise(problem), settings.force_cg.value()
    if (
        only
        and grid
        and noise is not None
        and not only.has_holes
        and sorted(grid.shape)[-2] <= SHORT_AXIS
        and not forced
    ):
        return _named(noisy_grid(problem, grid, only.cells, noise, SHORT_AXIS), structure)
    limit = MAX_PLANE_STATES if problem.covariance.width <= 2 else MAX_SOLID_STATES
    if not forced and (time := _best_time(problem, limit)) is not None:
        return _named(SeriesSolver(problem, time), structure)
    if only and grid:
        return _named(with_whole_grid(problem, only, grid, noise, 1 if forced else SHORT_AXIS), structure)
    return _named(with_nystrom(problem, placements), structure)


def _series(problem: Problem) -> Solver:
    return SeriesSolver(problem, min(problem.times, key=problem.states_along))


def _best_time(problem: Problem, limit: int) -> int | None:
    """The column along which blocks have the fewest states, if they are few enough and beat dense Cholesky."""
    if not problem.times or not problem.size:
        return None
    states, time = min((problem.states_along(time), time) for time in problem.times)
    if (
        not problem.keeps_outputs_together(time)
        or states > limit
        or _BLOCK_BYTES * states * problem.size > memory_bytes(problem.x.device) / 2
    ):
        return None
    if not problem.has_sites_along(time):
        return time if states <= max(64, problem.size // 4) or problem.size > LARGE_DENSE_SIZE else None
    return time if states <= problem.size // (2 if problem.size > CHOLESKY_SIZE else 4) else None


def _constant_noise(problem: Problem) -> Tensor | None:
    noise = problem.noise
    return noise[:1] if len(noise) == 1 or (not noise.requires_grad and bool((noise == noise[0]).all())) else None


def _named(solver: Solver, structure: str) -> Solver:
    solver.structure = structure
    return solver
