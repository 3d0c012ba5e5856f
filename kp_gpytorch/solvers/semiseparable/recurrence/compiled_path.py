"""The compiled path of `SemiseparableSolver`: its operations in the caller's order of rows, as sweeps of the loops."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from kp_gpytorch.backends.storage import private_copy, same_values
from kp_gpytorch.backends.vectors import LANES
from kp_gpytorch.covariance.features import Tasks
from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.solvers.base import Function, TermSubset, by_columns, lazy
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import LOW_NOISE_RATIO
from kp_gpytorch.solvers.semiseparable.cholesky import Checkpoints, UnstablePivotError
from kp_gpytorch.solvers.semiseparable.new_points import paired_columns
from kp_gpytorch.solvers.semiseparable.recurrence import autograd
from kp_gpytorch.solvers.semiseparable.recurrence.generators import Generators
from kp_gpytorch.solvers.semiseparable.recurrence.plan import BEFORE_MEANS
from kp_gpytorch.solvers.semiseparable.recurrence.smoother import Smoother
from kp_gpytorch.solvers.semiseparable.recurrence.sweeps import Elimination, multiply, work_per_point

#: From this much work, in points times `work_per_point`, two sweeps from the two ends repay the fixed cost of joining
#: them. That is 2,000 points at the most.
TWO_ENDED_WORK = 2_000_000
#: From the right, the variance of a task that ends early errs as the inverse square of the noise ratio: 1e-8 here.
_TWO_ENDED_TASKS_NOISE_RATIO = 1e-3
#: One sweep takes this many columns of targets, or as many as there are states. Each column is a further state, so a
#: sweep costs (states + columns)², which is least for each column where the two are equal. The minimum spreads a
#: point's fixed cost.
_MIN_COLUMNS_PER_SWEEP = 16


class CompiledPath:
    """Solves, likelihoods and marginals of a problem with no batch, on the CPU. The methods are those of `Solver`.

    Those that factorise the matrix raise `UnstablePivotError` if a pivot fails or loses too many digits.
    """

    def __init__(self, problem: Problem, time: int) -> None:
        self._problem, self._time, self.guard = problem, time, problem.guard
        self._latest_smoother: Smoother | None = None

    @lazy
    def _generators(self) -> Generators:
        return Generators(self._problem, self._time)

    @cached_property
    def _from_both_ends(self) -> bool:
        """Whether two threads share each sweep.

        Their join checks no pivots, and loses more digits than a sweep does, so there must be enough noise.
        """
        problem = self._problem
        is_long = problem.size >= max(TWO_ENDED_WORK / work_per_point(self._generators.states), 2 * LANES)
        return is_long and problem.ranges.least_scale >= 0 and problem.noise_ratio >= LOW_NOISE_RATIO

    @cached_property
    def _smooths_from_both_ends(self) -> bool:
        """Whether the sweeps of a posterior do so too. Tasks and sites are in an order that suits only the left end."""
        splits = [component.split for component in self._generators.components]
        has_tasks = any(split.on_sites or any(isinstance(each, Tasks) for each in split.finite) for split in splits)
        return self._from_both_ends and not (has_tasks and self._problem.noise_ratio < _TWO_ENDED_TASKS_NOISE_RATIO)

    @property
    def columns_per_sweep(self) -> int:
        return max(_MIN_COLUMNS_PER_SWEEP, self._generators.states)

    def _sorted_columns(self, rhs: Tensor) -> Tensor:
        """Return all the columns of (*batch, n, k) as one matrix, with its rows in order of time."""
        return self._generators.ordering.sort_cached(rhs.movedim(-2, 0).flatten(1))

    def _column_groups(self, rhs: Tensor) -> Sequence[Tensor]:
        return self._sorted_columns(rhs).split(self.columns_per_sweep, 1)

    def _no_targets(self) -> Tensor:
        return self._problem.noise.new_zeros(1, 0)

    def _eliminate(self, targets: Tensor) -> Elimination:
        elimination = Elimination(self._generators, targets, self._from_both_ends)
        if not elimination.is_stable:
            raise UnstablePivotError
        return elimination

    def inv_quad_logdet(self, target: Tensor, mean: Tensor | None = None) -> tuple[Tensor, Tensor]:
        residual = target if mean is None else target - mean
        results = [autograd.quadratic_and_logdet(self._eliminate(group)) for group in self._column_groups(residual)]
        quadratics, logdets = zip(*results)
        return torch.cat(quadratics).view(*residual.shape[:-2], residual.shape[-1]), logdets[0]

    def inv_quad(self, rhs: Tensor) -> Tensor:
        return self.inv_quad_logdet(rhs)[0]

    def logdet(self) -> Tensor:
        return self.inv_quad_logdet(self._problem.noise.new_zeros(self._problem.size, 0))[1]

    def solve(self, rhs: Tensor) -> Tensor:
        def solve_columns(columns: Tensor) -> Tensor:
            solutions = [
                autograd.solve(self._eliminate(group), self._generators, self._from_both_ends)
                for group in self._column_groups(columns)
            ]
            return self._generators.ordering.unsort(torch.cat(solutions, 1))

        return by_columns(solve_columns, rhs)

    def matmul(self, rhs: Tensor) -> Tensor:
        def multiply_columns(columns: Tensor) -> Tensor:
            ordering = self._generators.ordering
            products = [multiply(self._generators, group) for group in ordering.sort(columns).split(LANES, 1)]
            return ordering.unsort(torch.cat(products, 1))

        return by_columns(multiply_columns, rhs)

    def inverse_diagonal(self) -> Tensor:
        elimination = self._eliminate(self._no_targets())
        return self._generators.ordering.unsort(autograd.inverse_diagonal(elimination))[:, 0]

    def marginals(self, x: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        covariance, generators = self._problem.covariance, self._generators
        results = self.smoother_for(residual).at_sorted(
            generators.rows, torch.arange(generators.size, device=x.device), range(len(covariance.terms))
        )
        explained, means = generators.ordering.unsort(results).tensor_split([BEFORE_MEANS], 1)
        return means.T.reshape(residual.shape), self.guard.remaining_variance(
            covariance.variance_at(x), *explained.unbind(1)
        )

    def posterior(self, subset: TermSubset) -> CompiledPosterior:
        return CompiledPosterior(self, self._problem.covariance, subset)

    def smoother_for(self, residual: Tensor) -> Smoother:
        """Return the smoother for observations (*batch, n), of which there are at most `columns_per_sweep` sets."""
        targets = self._sorted_columns(residual.unsqueeze(-1)).clone()
        smoother = Smoother(self._problem, self._generators, targets, self._smooths_from_both_ends)
        if not smoother.is_stable:
            raise UnstablePivotError
        self._latest_smoother = smoother
        return smoother

    def smoother_for_variances(self) -> Smoother:
        """Return the latest smoother, or a new one with no targets: variances do not depend on the observations."""
        if self._latest_smoother is None:
            self._latest_smoother = Smoother(
                self._problem, self._generators, self._no_targets(), self._smooths_from_both_ends
            )
        if not self._latest_smoother.is_stable:
            raise UnstablePivotError
        return self._latest_smoother

    def checkpoints(self) -> Checkpoints | None:
        """Return G and N of a sweep from the left, for blocks of `block_size` points, or None if it is unstable."""
        try:
            smoother = self.smoother_for_variances()
        except UnstablePivotError:
            return None
        if smoother.from_both_ends:
            smoother = Smoother(self._problem, self._generators, self._no_targets(), from_both_ends=False)
        (explained,), (information,), states = smoother.explained, smoother.information, self._generators.states
        # The loops pad each matrix, and keep one more G after the last span.
        used = slice(len(information)), slice(states), slice(states)
        checkpoints = Checkpoints(torch.from_numpy(explained[used]), torch.from_numpy(information[used]))
        return checkpoints if smoother.is_stable else None


class CompiledPosterior:
    """The posterior mean and variance of the ``subset`` of terms, with gradients in the new points alone."""

    def __init__(self, path: CompiledPath, covariance: Covariance, subset: TermSubset) -> None:
        self._path = path
        self._terms = range(len(covariance.terms)) if subset is None else subset
        self._prior = covariance.only(self._terms)
        #: The points of the latest means, and the variance explained there, which the same pass gave.
        self._latest: tuple[Tensor, Tensor] | None = None

    def _at(self, smoother: Smoother, x: Tensor) -> Tensor:
        results = smoother.at(x.flatten(0, -2), self._terms)
        return results.view(*x.shape[:-1], results.shape[-1])

    def fit(self, residual: Tensor) -> Function:
        smoother = self._path.smoother_for(residual)

        def mean(x: Tensor) -> Tensor:
            results = self._at(smoother, x)
            self._latest = private_copy(x), results.detach()[..., :BEFORE_MEANS]
            if residual.dim() == 1:
                return results[..., BEFORE_MEANS].contiguous()
            return paired_columns(results[..., BEFORE_MEANS:, None], residual.shape[:-1]).squeeze(-1)

        return mean

    def variance(self, x: Tensor) -> Tensor:
        smoother, latest = self._path.smoother_for_variances(), self._latest
        is_differentiated = x.requires_grad and torch.is_grad_enabled()
        if latest is not None and not is_differentiated and same_values(latest[0], x):
            explained = latest[1]
        else:
            explained = self._at(smoother, x)[..., :BEFORE_MEANS]
        return self._path.guard.remaining_variance(self._prior.variance_at(x), *explained.unbind(-1))
