"""The compiled path of `SemiseparableSolver`: its operations in the caller's order of rows, as sweeps of the loops."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from kp_gpytorch.backends.storage import private_copy, same_values
from kp_gpytorch.backends.vectors import LANES
from kp_gpytorch.covariance.features import Tasks
from kp_gpytorch.covariance.terms import Covariance, columns_of
from kp_gpytorch.solvers.base import Function, TermSubset, by_columns, lazy
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import LOW_NOISE_RATIO
from kp_gpytorch.solvers.semiseparable.cholesky import Checkpoints, UnstablePivotError
from kp_gpytorch.solvers.semiseparable.new_points import paired_columns
from kp_gpytorch.solvers.semiseparable.recurrence import autograd
from kp_gpytorch.solvers.semiseparable.recurrence.generators import Generators, with_members
from kp_gpytorch.solvers.semiseparable.recurrence.plan import BEFORE_MEANS
from kp_gpytorch.solvers.semiseparable.recurrence.smoother import Smoother
from kp_gpytorch.solvers.semiseparable.recurrence.sweeps import Elimination, multiply, work_per_point
from kp_gpytorch.structure.layout import reusable_tensors

#: From this much work, in points times `work_per_point`, two sweeps from the two ends repay the fixed cost of joining
#: them. That is 4,000 points at the most.
TWO_ENDED_WORK = 4_000_000
#: From the right, variances and gradients of tasks err as the inverse square of the noise ratio: 1e-8 here.
_TWO_ENDED_TASKS_NOISE_RATIO = 1e-3
#: A task has ended early if it is absent from the last rows, of which there are this many for each task.
_LAST_ROWS_PER_TASK = 12
#: One sweep takes this many columns of targets, or as many as there are states. Each column is a further state, so a
#: sweep costs (states + columns)², which is least for each column where the two are equal. The minimum spreads a
#: point's fixed cost.
_MIN_COLUMNS_PER_SWEEP = 16


class CompiledPath:
    """Solves, likelihoods and marginals of a problem with at most one batch axis, on the CPU.

    The methods are those of `Solver`, and `matmul` takes no batch. A lone series is a batch of one member. Those
    that factorise the matrix raise `UnstablePivotError` if a pivot fails or loses too many digits.
    """

    def __init__(self, problem: Problem, time: int) -> None:
        self._problem, self._time, self.guard = problem, time, problem.guard
        self.has_batch = bool(problem.batch)
        self._latest_smoother: Smoother | None = None

    @lazy
    def _generators(self) -> Generators:
        return Generators(self._problem, self._time)

    @cached_property
    def _task_columns(self) -> set[tuple[int, ...]]:
        """The columns of each factor of tasks, and those of each term's sites."""
        splits = [family.first.split for family in self._generators.families]
        of_tasks = {each.columns for split in splits for each in split.finite if isinstance(each, Tasks)}
        return of_tasks | {columns_of(split.on_sites) for split in splits if split.on_sites}

    @cached_property
    def _from_both_ends(self) -> bool:
        """Whether two threads share each sweep.

        Their join checks no pivots, and loses more digits than a sweep does, so there must be enough noise beside the
        whole prior variance. Tasks and sites need more, since they are in an order that suits only the left end.
        """
        problem, generators = self._problem, self._generators
        is_long = generators.size >= max(TWO_ENDED_WORK / work_per_point(generators.states), 2 * LANES)
        if generators.members > 1 or not is_long:
            return False
        has_noise = problem.ranges.least_noise >= LOW_NOISE_RATIO * sum(problem.variance_bounds)
        suits_tasks = not self._task_columns or problem.noise_ratio >= _TWO_ENDED_TASKS_NOISE_RATIO
        return problem.ranges.least_scale >= 0 and has_noise and suits_tasks

    @cached_property
    def _smooths_from_both_ends(self) -> bool:
        """Whether a posterior's sweeps do so too. From the right, a task that ends early would lose digits."""
        layout = self._problem.layout.first

        def ends_early(columns: tuple[int, ...]) -> bool:
            points, labels = layout.sites(columns)
            in_order = layout.ordering(self._time).sort(labels.unsqueeze(-1))[: self._generators.size]
            return len(in_order[-_LAST_ROWS_PER_TASK * len(points) :].unique()) < len(points)

        return self._from_both_ends and not any(map(ends_early, self._task_columns))

    @property
    def columns_per_sweep(self) -> int:
        return max(_MIN_COLUMNS_PER_SWEEP, self._generators.states)

    def by_member(self, matrices: Tensor) -> Tensor:
        """Return (*others, members or 1, m, k), given the caller's matrices, whose last batch axis is the problem's."""
        return matrices if self.has_batch and matrices.dim() > 2 else matrices.unsqueeze(-3)

    def as_given(self, results: Tensor, event_rank: int) -> Tensor:
        """Undo `by_member` in results that have ``event_rank`` axes after the members'."""
        return results if self.has_batch else results.squeeze(-1 - event_rank)

    def _sorted_columns(self, rhs: Tensor) -> Tensor:
        """Return all the columns of each member as one matrix, (members or 1, n, columns), in order of time."""
        columns = self.by_member(rhs).movedim((-3, -2), (0, 1)).flatten(2)
        return self._generators.without_padding(with_members(self._generators.ordering.sort_cached(columns)))

    def _column_groups(self, rhs: Tensor) -> Sequence[Tensor]:
        return self._sorted_columns(rhs).split(self.columns_per_sweep, -1)

    def _like_columns(self, results: Tensor, rhs: Tensor) -> Tensor:
        """Return results (members, m, columns) with the columns of ``rhs`` back in their batch, (*batch, m, k)."""
        results = results.reshape(*results.shape[:2], *self.by_member(rhs).shape[:-3], rhs.shape[-1])
        return self.as_given(results.movedim((0, 1), (-3, -2)), 2)

    @cached_property
    def _padding(self) -> Tensor | None:
        """A mask, (members, n, 1), of the sorted rows that the loops leave out, or None if they visit all."""
        lengths, size = self._generators.lengths, self._problem.size
        if lengths.min() == size:
            return None
        with reusable_tensors():
            return (torch.arange(size, device="cpu") >= torch.from_numpy(lengths).unsqueeze(1)).unsqueeze(-1)

    def _unsorted(self, rows: Tensor, of_padding: float) -> Tensor:
        """Return the loops' rows (members, size, k) in the caller's order, with ``of_padding`` / noise in the rest."""
        if self._padding is not None:
            rows = torch.nn.functional.pad(rows, (0, 0, 0, self._problem.size - rows.shape[1]))
            rows = torch.where(self._padding, of_padding / self._generators.noise.detach(), rows)
        return self._generators.ordering.unsort(rows)

    def _no_targets(self) -> Tensor:
        return self._problem.noise.new_zeros(1, 1, 0)

    def _eliminate(self, targets: Tensor) -> Elimination:
        is_differentiated = torch.is_grad_enabled() and self._problem.covariance.requires_grad
        return Elimination(self._generators, targets, self._from_both_ends, is_differentiated)

    def inv_quad_logdet(self, target: Tensor, mean: Tensor | None = None) -> tuple[Tensor, Tensor]:
        residual = target if mean is None else target - mean
        results = [autograd.quadratic_and_logdet(self._eliminate(group)) for group in self._column_groups(residual)]
        quadratics, (logdet, *_) = zip(*results)
        if self._padding is not None:
            logdet = logdet + self._generators.noise.detach().where(self._padding, 1.0).log_().sum((1, 2))
        quadratic = quadratics[0] if len(quadratics) == 1 else torch.cat(quadratics, 1)
        return self._like_columns(quadratic.unsqueeze(1), residual).squeeze(-2), self.as_given(logdet, 0)

    def inv_quad(self, rhs: Tensor) -> Tensor:
        return self.inv_quad_logdet(rhs)[0]

    def logdet(self) -> Tensor:
        return self.inv_quad_logdet(self._problem.noise.new_zeros(self._problem.size, 0))[1]

    def solve(self, rhs: Tensor) -> Tensor:
        generators = self._generators
        groups = self._column_groups(rhs)
        solutions = [autograd.solve(self._eliminate(group), generators, self._from_both_ends) for group in groups]
        return self._like_columns(self._unsorted(torch.cat(solutions, -1), 0.0), rhs)

    def matmul(self, rhs: Tensor) -> Tensor:
        def multiply_columns(columns: Tensor) -> Tensor:
            ordering = self._generators.ordering
            products = [multiply(self._generators, group) for group in ordering.sort(columns).split(LANES, 1)]
            return ordering.unsort(torch.cat(products, 1))

        return by_columns(multiply_columns, rhs)

    def inverse_diagonal(self) -> Tensor:
        elimination = self._eliminate(self._no_targets())
        return self.as_given(self._unsorted(autograd.inverse_diagonal(elimination), 1.0)[..., 0], 1)

    def marginals(self, x: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        covariance, generators = self._problem.covariance, self._generators
        below = torch.arange(self._problem.size, device=x.device).unsqueeze(0)
        results = self.smoother_for(residual).at_sorted(generators.rows, below, range(len(covariance.terms)))
        explained, means = generators.ordering.unsort(results).tensor_split([BEFORE_MEANS], -1)
        variances = self.guard.remaining_variance(covariance.variance_at(x), *self.as_given(explained, 2).unbind(-1))
        return self._like_columns(means, residual.unsqueeze(-1)).squeeze(-1), variances

    def posterior(self, subset: TermSubset) -> CompiledPosterior:
        return CompiledPosterior(self, self._problem.covariance, subset)

    def smoother_for(self, residual: Tensor) -> Smoother:
        """Return the smoother for observations (*batch, n), of which there are at most `columns_per_sweep` sets."""
        targets = self._sorted_columns(residual.unsqueeze(-1)).clone()
        self._latest_smoother = Smoother(self._problem, self._generators, targets, self._smooths_from_both_ends)
        return self._latest_smoother

    def smoother_for_variances(self) -> Smoother:
        """Return the latest smoother, or a new one with no targets: variances do not depend on the observations."""
        if self._latest_smoother is None:
            self._latest_smoother = Smoother(
                self._problem, self._generators, self._no_targets(), self._smooths_from_both_ends
            )
        return self._latest_smoother

    def checkpoints(self) -> Checkpoints | None:
        """Return a lone series' G and N from the left, for blocks of `block_size` points, or None if unstable."""
        try:
            smoother = self.smoother_for_variances()
            if smoother.from_both_ends:
                smoother = Smoother(self._problem, self._generators, self._no_targets(), from_both_ends=False)
        except UnstablePivotError:
            return None
        (explained,), (information,), states = smoother.explained, smoother.information, self._generators.states
        # The loops pad each matrix, and keep one more G after the last span.
        used = slice(len(information)), slice(states), slice(states)
        return Checkpoints(torch.from_numpy(explained[used]), torch.from_numpy(information[used]))


class CompiledPosterior:
    """The posterior mean and variance of the ``subset`` of terms, with gradients in the new points alone."""

    def __init__(self, path: CompiledPath, covariance: Covariance, subset: TermSubset) -> None:
        self._path = path
        self._terms = range(len(covariance.terms)) if subset is None else subset
        self._prior = covariance.only(self._terms)
        #: The points of the latest means, and the variance explained there, which the same pass gave.
        self._latest: tuple[Tensor, Tensor] | None = None

    def _at(self, smoother: Smoother, x: Tensor) -> Tensor:
        points = self._path.by_member(x).movedim(-3, 0)
        results = smoother.at(points.flatten(1, -2), self._terms)
        return self._path.as_given(results.view(len(results), *points.shape[1:-1], results.shape[-1]).movedim(0, -3), 2)

    def fit(self, residual: Tensor) -> Function:
        smoother = self._path.smoother_for(residual)
        # Each member has its own columns, so these run over the rest of the batch.
        others = self._path.by_member(residual.unsqueeze(-1)).shape[:-3]
        sets = torch.Size([*others, 1]) if self._path.has_batch else others

        def mean(x: Tensor) -> Tensor:
            results = self._at(smoother, x)
            self._latest = private_copy(x), results.detach()[..., :BEFORE_MEANS]
            if not others:
                return results[..., BEFORE_MEANS].contiguous()
            return paired_columns(results[..., BEFORE_MEANS:, None], sets).squeeze(-1)

        return mean

    def variance(self, x: Tensor) -> Tensor:
        smoother, latest = self._path.smoother_for_variances(), self._latest
        is_differentiated = x.requires_grad and torch.is_grad_enabled()
        if latest is not None and not is_differentiated and same_values(latest[0], x):
            explained = latest[1]
        else:
            explained = self._at(smoother, x)[..., :BEFORE_MEANS]
        return self._path.guard.remaining_variance(self._prior.variance_at(x), *explained.unbind(-1))
