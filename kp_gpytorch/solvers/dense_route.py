"""The route of dense Cholesky. It applies to every problem, and warns if it runs on a large one for want of another."""

from collections.abc import Callable
from functools import partial

from torch import Tensor

from kp_gpytorch.covariance.terms import columns_of
from kp_gpytorch.diagnostics import (
    CHOLESKY_SIZE,
    LARGE_DENSE_SIZE,
    SINGULAR_REPEATS,
    DenseFallbackWarning,
    SingularError,
)
from kp_gpytorch.solvers.base import Function, Posterior, Solver, TermSubset
from kp_gpytorch.solvers.bound import BoundSolver
from kp_gpytorch.solvers.bound_dense import BoundDense
from kp_gpytorch.solvers.dense import DensePosterior, DenseSolver, add_noise
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import Cost, Job, Refusal, Route, Work
from kp_gpytorch.structure.detection import Design
from kp_gpytorch.structure.layout import reusable_tensors

# The `costs` benchmark sets these three.
#: To evaluate one entry of one factor of the kernel.
_SECONDS_PER_ENTRY = 1e-8
#: For one multiplication in a factorisation or a solve.
_SECONDS_PER_MULTIPLICATION = 1e-11
#: To call one factor of the kernel, at any size.
_SECONDS_PER_FACTOR = 4e-4

#: Returns why no linear-time route can do a job, or None if a cubic one runs only because it is the quickest.
WhyDense = Callable[[Problem, Job], Refusal | None]


def _copies(factors: int) -> int:
    """Return about how many n×n matrices a training step holds at once, for a kernel of so many factors."""
    return 4 + 2 * factors


def cholesky_cost(size: int, members: int, factors: int) -> Cost:
    """Return the cost of forming and factorising a batch of matrices, for a kernel of so many ``factors``."""
    seconds = size**2 * (_SECONDS_PER_ENTRY * (1 + factors) + _SECONDS_PER_MULTIPLICATION * size)
    return Cost(members * seconds, members * 8 * _copies(factors) * size**2)


def cross_cost(problem: Problem, new_points: int, keeps_tape: bool = False) -> Cost:
    """Return the cost of K(x*, X). It is made in pieces of little memory, unless autograd keeps it on its tape."""
    entries = problem.size * new_points
    seconds = entries * _SECONDS_PER_ENTRY * len(problem.covariance.factors)
    return Cost(4 * seconds, 64 * entries) if keeps_tape else Cost(seconds)


class DenseRoute(Route):
    """Dense Cholesky of the whole matrix."""

    name, serves, takes_batches, overhead = "dense", Work.ALL & ~Work.JOINT, True, 9e-4
    needs = "memory for the whole matrix"
    is_linear = False

    def __init__(self, why_dense: WhyDense) -> None:
        self._why_dense = why_dense

    def refusal(self, problem: Problem, job: Job) -> None:
        return None

    def cost(self, problem: Problem, job: Job) -> Cost:
        size, factors = problem.size, len(problem.covariance.factors)
        calls = _SECONDS_PER_FACTOR * (factors - 1)
        cross = cross_cost(problem, job.new_points, keeps_tape=problem.training_side is not None)
        if job.work is Work.CROSS:
            product = _SECONDS_PER_MULTIPLICATION * size * job.new_points * job.columns
            return Cost(
                calls + cross.seconds + product, problem.data_bytes + 8 * _copies(factors) * size * job.new_points
            )
        cholesky = cholesky_cost(size, problem.members, factors)
        seconds = (
            problem.members * size**2 * _SECONDS_PER_ENTRY * factors if job.work is Work.MULTIPLY else cholesky.seconds
        )
        # An inverse takes about as long again as the factor.
        seconds *= 2 if job.work in Work.LIKELIHOOD | Work.MARGINALS | Work.LEAVE_ONE_OUT else 1
        columns = problem.members * job.columns + job.new_points * (job.work is Work.VARIANCE)
        solves = _SECONDS_PER_MULTIPLICATION * size**2 * columns
        draw = 0.0 if job.points is None else cholesky_cost(job.points.shape[-2], 1, factors).seconds
        # The right-hand sides, their solutions, and the gradients of both.
        memory = cholesky.bytes + cross.bytes + 32 * problem.members * size * job.columns
        return Cost(calls + seconds + cross.seconds + solves + draw, memory)

    def pair_seconds(self, problem: Problem, size: int) -> float:
        return _SECONDS_PER_MULTIPLICATION * problem.size

    def is_settled(self, problem: Problem) -> bool:
        return True

    def bind(self, problem: Problem) -> BoundDense | None:
        if (binding := BoundDense.of(problem)) is None:
            return None
        # A matrix that may need an error or a warning is formed in the ordinary way, which gives them.
        with reusable_tensors():
            needs_checks = any(design.has_repeats or design.near_miss(labels) for design, labels in _designs(problem))
        return None if needs_checks else binding

    def solver(self, problem: Problem, job: Job) -> Solver:
        build = partial(_KernelSolver, problem, partial(self._why_dense, problem, job))
        return build() if job.binding is None else BoundSolver(self.name, job.binding, problem, build)


class _KernelSolver(DenseSolver):
    """A `DenseSolver` that knows its kernel and points, and so can predict."""

    def __init__(self, problem: Problem, why_dense: Callable[[], Refusal | None]) -> None:
        super().__init__(partial(_dense_matrix, problem, why_dense), problem.allows_jitter, problem.guard)
        self._problem, self._why_dense = problem, why_dense

    def cross_matmul(self, rhs: Tensor) -> Function:
        problem = self._problem

        def multiply(x: Tensor) -> Tensor:
            shape = (*x.shape[:-1], problem.size)
            if shape[-2] * shape[-1] > LARGE_DENSE_SIZE**2 and (refusal := self._why_dense()):
                problem.kernel_state.announce_dense(shape, x.device, refusal.reason, copies=3)
            return problem.covariance.between(x, problem.x.double()) @ rhs

        return multiply

    def posterior(self, subset: TermSubset = None) -> Posterior:
        problem = self._problem
        if problem.training_side is None:
            return DensePosterior(self, problem.x.double(), problem.covariance, subset)
        x, covariance = problem.training_side
        return DensePosterior(self, x.double(), covariance, subset, problem.kernel_state)


def _dense_matrix(problem: Problem, why_dense: Callable[[], Refusal | None]) -> Tensor:
    """Return K(x, x) + noise. Warn first if it is large, or if the inputs only just miss being a grid."""
    with reusable_tensors():
        designs = _designs(problem.first)
        if designs and not problem.is_noisy and len(problem.covariance.terms) == 1 and designs[0][0].has_repeats:
            raise SingularError(SINGULAR_REPEATS)
        near_miss = next(filter(None, (design.near_miss(labels) for design, labels in designs)), None)
    # A product of Matérns on scattered points costs what the stock kernel does, so it warns only at a larger size.
    large = LARGE_DENSE_SIZE if problem.is_matern else CHOLESKY_SIZE
    if problem.size > large and (refusal := why_dense()):
        shape, copies = (*problem.batch, problem.size, problem.size), _copies(len(problem.covariance.factors))
        problem.kernel_state.announce_dense(shape, problem.x.device, refusal.reason, copies, large)
    elif near_miss and why_dense():
        problem.kernel_state.warn(DenseFallbackWarning, f"Using dense Cholesky. {near_miss}")
    x = problem.x.double()
    return add_noise(problem.covariance.between(x, x), problem.noise)


def _designs(problem: Problem) -> list[tuple[Design, list[int]]]:
    """Return what grid detection finds for each term that is a product of Matérns, with its columns' labels."""
    if not (problem.supports_compiled_filter and problem.is_matern):
        return []
    products = [columns_of(term) for term in problem.covariance.terms if len(term) > 1]
    return [(problem.layout.design(columns), problem.labels_of(columns)) for columns in products]
