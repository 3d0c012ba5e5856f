"""Any kernel on n inputs, each observed for all T tasks: K ⊗ B + I ⊗ S, with S the noise of one input's tasks.

Two eigendecompositions diagonalise it (Stegle and others, 2011; Rakitsch and others, 2013). With K = QΛQᵀ, and W such
that WᵀSW = I and WᵀBW = M is diagonal,

    (K ⊗ B + I ⊗ S)⁻¹ = (Q ⊗ W) D⁻¹ (Q ⊗ W)ᵀ,    where D = Λ ⊗ M + I.

That costs O(n³ + T³), where dense Cholesky costs O(n³T³). Autograd through `eigh` is unstable where eigenvalues
cluster, as a kernel's do, so the gradients are written as traces.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from kp_gpytorch.backends.storage import pieces
from kp_gpytorch.broadcasting import rowwise_kronecker, take_columns
from kp_gpytorch.covariance.factors import SameRow
from kp_gpytorch.covariance.features import Tasks
from kp_gpytorch.covariance.multitask import InterleavedTasks
from kp_gpytorch.covariance.terms import Covariance, columns_of, is_noise
from kp_gpytorch.diagnostics import CHOLESKY_SIZE
from kp_gpytorch.solvers.base import Function, Posterior, Solver, TermSubset, at_flat_points, by_columns, lazy
from kp_gpytorch.solvers.dense import SolvePosterior, cholesky
from kp_gpytorch.solvers.dense_route import WhyDense, cross_cost
from kp_gpytorch.solvers.implicit import ImplicitSolver, with_gradient_of
from kp_gpytorch.solvers.precision import largest
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import NOT_APPLICABLE, Cost, Job, Refusal, Route, Work

#: Seconds for one entry of the inputs' matrix, for the cube of its size in `eigh`, and for one multiplication in a
#: matrix product. The `costs` benchmark sets them.
_SECONDS_PER_ENTRY, _EIGH_SECONDS_PER_CUBE, _SECONDS_PER_MULTIPLICATION = 3e-8, 1.4e-10, 4e-11
#: About how many n×n matrices a training step holds at once.
_COPIES = 12
#: About how many copies of the rows and the right-hand sides it holds.
_COPIES_OF_ROWS = 6


def _shared_tasks(covariance: Covariance) -> Tasks | None:
    """Return the factor of tasks that multiplies every term but the noise, if there is one."""
    first, *others = [term for term in covariance.terms if not is_noise(term)] or [()]
    shared = (each for each in reversed(first) if isinstance(each, Tasks) and all(each in term for term in others))
    return next(shared, None)


def _input_covariance(covariance: Covariance, tasks: Tasks, subset: TermSubset = None) -> Covariance:
    """Return K: the terms of the ``subset``, or all but the noise, without their factor of tasks."""
    signal = covariance.only(subset or [index for index, term in enumerate(covariance.terms) if not is_noise(term)])
    return replace(signal, terms=tuple(tuple(each for each in term if each != tasks) for term in signal.terms))


def _is_interleaved(x: Tensor, covariance: Covariance, tasks: Tasks) -> bool:
    """Return whether the rows come in runs of T, with one input to a run and the same tasks in each run."""
    noise = [factor for term in covariance.terms if is_noise(term) for factor in term]
    observation_columns = columns_of([factor for factor in noise if isinstance(factor, SameRow)])
    input_columns = [*columns_of(_input_covariance(covariance, tasks).factors), *observation_columns]
    task_columns = columns_of([tasks, *(factor for factor in noise if not isinstance(factor, SameRow))])
    runs = x.unflatten(0, (-1, tasks.count))
    inputs, outputs = take_columns(runs, input_columns), take_columns(runs, task_columns)
    are_distinct = all(len(runs[:, 0, column].unique()) == len(runs) for column in observation_columns)
    return are_distinct and bool((inputs == inputs[:, :1]).all() and (outputs == outputs[:1]).all())


class MultitaskRoute(Route):
    """The route of K ⊗ B. It is cubic in the inputs, so it warns where they are many and no linear route applies."""

    name, serves, overhead = "kronecker_tasks", Work.REGRESSION | Work.MULTIPLY | Work.ROOT, 2.5e-3
    needs = "a kernel times a covariance of tasks, with every task and the same noise at each input"
    needs_several_columns = True
    is_linear = False

    def __init__(self, why_dense: WhyDense) -> None:
        self._why_dense = why_dense

    def refusal(self, problem: Problem, job: Job) -> Refusal | None:
        covariance, tasks = problem.covariance, _shared_tasks(problem.covariance)
        if tasks is None or tasks.count < 2 or problem.size % tasks.count or not problem.supports_compiled_filter:
            return NOT_APPLICABLE
        # The rows of one input share its gradient equally, which is right only if they are copies of one tensor.
        # The root is made of eigenvectors, which are not differentiated.
        needs_gradient = problem.x.requires_grad and not isinstance(tasks, InterleavedTasks)
        if torch.is_grad_enabled() and (needs_gradient or (job.work is Work.ROOT and problem.requires_grad)):
            return NOT_APPLICABLE
        has_noise = problem.ranges.least_noise > 0 or any(map(is_noise, covariance.terms))
        if not has_noise and (problem.allows_jitter or job.work not in Work.ROOT | Work.MULTIPLY):
            return NOT_APPLICABLE
        layout, noise = problem.layout, problem.noise.expand(problem.size, 1).reshape(-1, tasks.count)
        is_complete = layout.once(("tasks", covariance.terms), lambda: _is_interleaved(layout.x, covariance, tasks))
        return None if is_complete and bool((noise == noise[:1]).all()) else NOT_APPLICABLE

    def cost(self, problem: Problem, job: Job) -> Cost:
        tasks = _shared_tasks(problem.covariance)
        assert tasks is not None
        inputs = problem.size // tasks.count
        eigh = 0.0 if job.work is Work.MULTIPLY else _EIGH_SECONDS_PER_CUBE * (inputs**3 + tasks.count**3)
        products = _SECONDS_PER_MULTIPLICATION * inputs * (problem.size * job.columns + inputs * job.new_points)
        cross = cross_cost(problem, job.new_points).seconds / tasks.count
        rows = problem.size * (problem.x.shape[-1] + job.columns) + job.new_points
        numbers = _COPIES * (inputs**2 + tasks.count**2) + _COPIES_OF_ROWS * rows
        return Cost(_SECONDS_PER_ENTRY * inputs**2 + eigh + products + cross, 8 * numbers)

    def solver(self, problem: Problem, job: Job) -> Solver:
        tasks = _shared_tasks(problem.covariance)
        assert tasks is not None
        return MultitaskSolver(problem, tasks, lambda: self._why_dense(problem, job))


class _Eigen(NamedTuple):
    """The two eigendecompositions, in the notation of the module's docstring."""

    input_values: Tensor  #: Λ, (n,)
    input_vectors: Tensor  #: Q, (n, n)
    task_values: Tensor  #: M, (T,)
    task_vectors: Tensor  #: W, (T, T)
    diagonal: Tensor  #: D, (n, T)


def _kronecker_matmul(on_inputs: Tensor, on_tasks: Tensor, rhs: Tensor) -> Tensor:
    """Return (on_inputs ⊗ on_tasks)·rhs, for an (nT, k) matrix."""
    by_task = on_tasks @ rhs.unflatten(0, (len(on_inputs), -1))
    return (on_inputs @ by_task.flatten(1)).view(rhs.shape)


class MultitaskSolver(ImplicitSolver):
    """Solves with K ⊗ B + I ⊗ S, for a problem with no batch whose rows come in runs of T tasks."""

    method, has_root = "kronecker_tasks", True

    def __init__(self, problem: Problem, tasks: Tasks, why_dense: Callable[[], Refusal | None]) -> None:
        self.problem, self.tasks, self._why_dense = problem, tasks, why_dense
        self.requires_grad, self._has_noise = problem.requires_grad, problem.allows_jitter
        # The noise may lie wholly in a term of its own, which the problem's ranges do not count.
        self.guard = replace(problem.guard, is_noisy=self._has_noise)

    @lazy
    def runs(self) -> Tensor:
        """The rows, as (n, T, d)."""
        return self.problem.x.double().unflatten(0, (-1, self.tasks.count))

    @lazy
    def inputs(self) -> Tensor:
        """The input of each run, (n, d). Its gradient is shared equally among the run's rows."""
        first = self.runs[:, 0].detach()
        return first + (self.runs - self.runs.detach()).mean(1) if self.runs.requires_grad else first

    def between_tasks(self, x: Tensor) -> Tensor:
        """Return B between the tasks of (*batch, m, d) points and those of one input, (*batch, m, T)."""
        covariance = self.problem.covariance
        return Covariance.of([self.tasks], covariance.parameters, covariance.width).between(x, self.runs[0])

    @lazy
    def _matrices(self) -> tuple[Tensor, Tensor, Tensor]:
        """K, B, and the part of S that is not the problem's diagonal noise."""
        problem, run, count = self.problem, self.runs[0], len(self.runs)
        if count > CHOLESKY_SIZE and (refusal := self._why_dense()):
            problem.kernel_state.announce_dense(
                (count, count), run.device, refusal.reason, _COPIES, large=CHOLESKY_SIZE
            )
        noise = [index for index, term in enumerate(problem.covariance.terms) if is_noise(term)]
        correlated = problem.covariance.only(noise).between(run, run) if noise else run.new_zeros(len(run), len(run))
        on_inputs = _input_covariance(problem.covariance, self.tasks).between(self.inputs, self.inputs)
        return on_inputs, self.between_tasks(run), correlated

    @cached_property
    @torch.no_grad()
    def _noise_root(self) -> Tensor:
        """The Cholesky factor of S, or the identity where there is no noise."""
        count, correlated = self.tasks.count, self._matrices[2]
        diagonal = self.problem.noise[:count, 0].expand(count) + (not self._has_noise)
        return cholesky(correlated + diagonal.diag(), allows_jitter=True, guard=self.guard)

    @cached_property
    @torch.no_grad()
    def eigen(self) -> _Eigen:
        (on_inputs, on_tasks, _), whitening = self._matrices, self._noise_root.inverse()
        input_values, input_vectors = torch.linalg.eigh(on_inputs)
        task_values, rotation = torch.linalg.eigh(whitening @ on_tasks @ whitening.mT)
        input_values, task_values = input_values.clamp(min=0), task_values.clamp(min=0)
        diagonal = input_values.outer(task_values) + self._has_noise
        if self._has_noise and not self.guard.is_idle:
            # Every eigenvalue is off by a rounding of the largest.
            self.guard.check_ratio(largest(diagonal / diagonal.min()))
        return _Eigen(input_values, input_vectors, task_values, whitening.mT @ rotation, diagonal.clamp(min=1e-300))

    def matmul(self, rhs: Tensor) -> Tensor:
        on_inputs, on_tasks, correlated = self._matrices

        def multiply(columns: Tensor) -> Tensor:
            shared = (correlated @ columns.unflatten(0, (len(on_inputs), -1))).flatten(0, 1)
            return _kronecker_matmul(on_inputs, on_tasks, columns) + shared + self.problem.noise * columns

        return by_columns(multiply, rhs)

    def solve_detached(self, rhs: Tensor) -> Tensor:
        _, on_inputs, _, on_tasks, diagonal = self.eigen
        rotated = _kronecker_matmul(on_inputs.mT, on_tasks.mT, rhs)
        return _kronecker_matmul(on_inputs, on_tasks, rotated / diagonal.view(-1, 1))

    def logdet(self) -> Tensor:
        input_values, input_vectors, task_values, task_vectors, diagonal = self.eigen
        value = diagonal.log().sum() + 2 * len(diagonal) * self._noise_root.diagonal().log().sum()
        if not (self.requires_grad and torch.is_grad_enabled()):
            return value
        # The gradient in each factor is the partial trace of the inverse times the other factor.
        inverse = diagonal.reciprocal()
        gradients = (
            (input_vectors * (inverse @ task_values)) @ input_vectors.mT,
            (task_vectors * (input_values @ inverse)) @ task_vectors.mT,
            (task_vectors * inverse.sum(0)) @ task_vectors.mT,
            (input_vectors.square() @ inverse @ task_vectors.square().mT).view(-1, 1),
        )
        traces = [(gradient * each).sum() for gradient, each in zip(gradients, (*self._matrices, self.problem.noise))]
        return with_gradient_of(value, torch.stack(traces).sum())

    def factor(self, rhs: Tensor, inverse: bool = False, transposed: bool = False) -> Tensor:
        """Return a product with the root (Q ⊗ W⁻ᵀ)·√D, or with its inverse, its transpose or both."""
        _, on_inputs, _, on_tasks, diagonal = self.eigen
        on_tasks, scales = (on_tasks, diagonal.rsqrt()) if inverse else (on_tasks.inverse().mT, diagonal.sqrt())

        def multiply(columns: Tensor) -> Tensor:
            if inverse == transposed:
                return _kronecker_matmul(on_inputs, on_tasks, scales.view(-1, 1) * columns)
            return scales.view(-1, 1) * _kronecker_matmul(on_inputs.mT, on_tasks.mT, columns)

        return by_columns(multiply, rhs)

    def posterior(self, subset: TermSubset = None) -> Posterior:
        covariance = self.problem.covariance
        if self.requires_grad or any(is_noise(covariance.terms[term]) for term in subset or ()):
            return SolvePosterior(self, self.problem.x.double(), covariance, subset)
        return _MultitaskPosterior(self, subset)


class _MultitaskPosterior(Posterior):
    """The posterior in the eigenbasis. K(x*, X) is a Kronecker product of two vectors, so each is rotated by itself."""

    def __init__(self, solver: MultitaskSolver, subset: TermSubset) -> None:
        covariance = solver.problem.covariance
        self._solver, self._on_inputs = solver, _input_covariance(covariance, solver.tasks, subset)
        self._prior = covariance if subset is None else covariance.only(subset)

    def _cross(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._on_inputs.between(x, self._solver.inputs), self._solver.between_tasks(x)

    def _rotated(self, x: Tensor) -> tuple[Tensor, Tensor]:
        (on_inputs, on_tasks), eigen = self._cross(x), self._solver.eigen
        return on_inputs @ eigen.input_vectors, on_tasks @ eigen.task_vectors

    def fit(self, residual: Tensor) -> Function:
        count = len(self._solver.inputs)
        weights = self._solver.solve(residual.unsqueeze(-1))[..., 0].unflatten(-1, (count, -1))

        def mean(x: Tensor) -> Tensor:
            crosses = map(self._cross, pieces(x, count * x.shape[:-2].numel(), -2))
            return torch.cat([(on_inputs @ weights * on_tasks).sum(-1) for on_inputs, on_tasks in crosses], -1)

        return mean

    def variance(self, x: Tensor) -> Tensor:
        def explained(points: Tensor) -> Tensor:
            on_inputs, on_tasks = self._rotated(points)
            return (on_inputs.square() @ self._solver.eigen.diagonal.reciprocal() * on_tasks.square()).sum(-1)

        by_data = at_flat_points(explained, x, len(self._solver.inputs))
        return self._solver.guard.remaining_variance(self._prior.variance_at(x), by_data)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        def whitened(x: Tensor) -> Tensor:
            return rowwise_kronecker(self._rotated(x)) * self._solver.eigen.diagonal.flatten().rsqrt()

        first = whitened(left)
        prior, explained = self._prior.between(left, right), first @ (first if right is left else whitened(right)).mT
        if right is left:
            self._solver.guard.check_covariance(prior, explained)
        return prior - explained
