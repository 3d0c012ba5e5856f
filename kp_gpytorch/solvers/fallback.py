"""Dense Cholesky for a problem with no linear-time solver, and the reason that the user is given."""

from kp_gpytorch.covariance.factors import Process
from kp_gpytorch.covariance.terms import columns_of
from kp_gpytorch.diagnostics import CHOLESKY_SIZE, LARGE_DENSE_SIZE, SINGULAR_REPEATS, DenseFallbackWarning
from kp_gpytorch.solvers.base import Multiplier, Solver
from kp_gpytorch.solvers.dense import ScatteredSolver
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.structure.detection import Design
from kp_gpytorch.structure.layout import reusable_tensors


def dense_solver(problem: Problem, multiplier: Multiplier | None = None) -> Solver:
    def before_building() -> None:
        first, size = problem.first(), problem.size
        designs = _designs(first)
        with reusable_tensors():
            if designs and not problem.is_noisy and len(problem.covariance.terms) == 1 and designs[0].has_repeats:
                raise ValueError(SINGULAR_REPEATS)
            large = LARGE_DENSE_SIZE if problem.is_matern else CHOLESKY_SIZE
            if size > large:
                reason = _why_no_grid(first, designs) if designs else _why_no_series(first)
                copies = 4 + 2 * len(problem.covariance.factors)
                problem.memory.going_dense((*problem.batch, size, size), problem.x.device, reason, copies, large)
            elif near_miss := next((design.near_miss for design in designs if design.near_miss), None):
                problem.memory.warn(DenseFallbackWarning, f"Using dense Cholesky. {near_miss}")

    return ScatteredSolver(problem.x.double(), problem.covariance, problem.noise, before_building, multiplier)


def _designs(problem: Problem) -> list[Design]:
    if not (problem.is_ordinary and problem.is_matern):
        return []
    return [problem.layout.design(columns_of(term)) for term in problem.covariance.terms if len(term) > 1]


def _why_no_grid(problem: Problem, designs: list[Design]) -> str:
    without = [design for design in designs if design.placement(noisy=True) is None]
    if problem.x.requires_grad and not without:
        return "The inputs require grad, and moving one point breaks a grid. Detach them, or use 1-D terms."
    if without or len(problem.covariance.terms) == 1:
        return (without or designs)[0].why_not
    return _why_no_series(problem)


def _why_no_series(problem: Problem) -> str:
    covariance = problem.covariance
    if problem.is_torch_only and len(problem.times) > 1:
        return (
            "Second derivatives and torch.func are linear in time only on lines and on narrow grids. Use fewer points."
        )
    if problem.is_matern and not problem.is_noisy and len(problem.times) > 1:
        return "A sum of terms on several inputs needs noise for linear time. Use a GaussianLikelihood."
    if not problem.times:
        return "No term holds a KPMaternKernel or a KPOscillatorKernel. Multiply or add one on the time column."
    time = min(problem.times, key=problem.states_along)
    states, term, split = max(
        zip(problem.states_by_term(time), covariance.terms, problem.split_along(time)), key=lambda each: each[0]
    )
    blame = f"The term {covariance.name_of(term)} needs {states:,} states, too many for {problem.size:,} points."
    if not split.on_sites:
        return (
            f"{blame} Raise the periodic lengthscale, lower the power, or add the seasons instead of multiplying them."
        )
    name = covariance.name_of(split.on_sites)
    if time in columns_of(split.on_sites):
        return f"{blame} {name} has no finite state on the time column. The nearest that has is KPMaternKernel(nu=2.5)."
    sites = len(problem.layout.sites(columns_of(split.on_sites)).points)
    cure = "Round those columns to fewer sites, or give them a LinearKernel or a PolynomialKernel."
    if all(isinstance(factor, Process) for factor in split.on_sites):
        cure += " A sum of KPMaternKernels alone, one on each column, is fast too."
    return f"{blame} {name} takes a state for each of its {sites:,} distinct values. {cure}"
