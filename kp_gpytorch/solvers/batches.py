"""Batches that are solved one member at a time, for routes that take no batch.

A batch ``axis`` counts back from the last one, -1. An ``event_rank`` is the number of axes that follow the batch axes
in a result: 2 for a matrix, 1 for a vector and 0 for a number.
"""

from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from kp_gpytorch.broadcasting import batch_of, member
from kp_gpytorch.solvers.base import Function, Posterior, Solver, TermSubset


def _concatenate(results: Sequence[Tensor], axis: int, event_rank: int) -> Tensor:
    """Concatenate the members' results along a batch axis, adding the leading axes that any of them lacks."""
    dim = axis - event_rank
    return torch.cat([result[(None,) * max(0, -dim - result.dim())] for result in results], dim)


def _call_on_members(
    functions: Sequence[Callable[..., Tensor]], axis: int, event_rank: int, *matrices: Tensor
) -> Tensor:
    """Call each member's function on its own slice of the ``matrices``, and concatenate the results."""
    results = [
        function(*(member(matrix, axis, index) for matrix in matrices)) for index, function in enumerate(functions)
    ]
    return _concatenate(results, axis, event_rank)


def fit_each(fit: Callable[[Tensor], Function], residual: Tensor) -> Function:
    """Return the posterior mean for (*batch, n) observations, given a ``fit`` that takes only (n,)."""
    if residual.dim() == 1:
        return fit(residual)
    means = [fit_each(fit, part) for part in residual]
    return lambda x: _call_on_members(means, 1 - residual.dim(), 1, x)


def each_member(build: Callable[..., Solver | None], *matrices: Tensor) -> Solver | None:
    """Stack the solvers that ``build`` makes of the slices along the first batch axis. Return None if any is None."""
    batch = batch_of(*matrices)
    axis = -len(batch)

    def sliced(matrix: Tensor, index: int) -> Tensor:
        part = member(matrix, axis, index)
        return part[0] if part.dim() == 2 + len(batch) else part

    return _stacked([build(*(sliced(matrix, index) for matrix in matrices)) for index in range(batch[0])], axis)


def _stacked(members: Sequence[Solver | None], axis: int) -> Solver | None:
    built = [solver for solver in members if solver is not None]
    return StackedSolver(built, axis) if len(built) == len(members) else None


def listed(names: Iterable[str]) -> str:
    """Join the distinct names that the members of a batch give, any of which may be such a list itself."""
    return ", ".join(dict.fromkeys(name for each in names for name in each.split(", ")))


class StackedSolver(Solver):
    """One solver for each index along a batch ``axis``. The members may come from different routes."""

    def __init__(self, members: Sequence[Solver], axis: int) -> None:
        self._members, self._axis = members, axis
        self.method = listed(solver.method for solver in members)
        self.has_root = all(solver.has_root for solver in members)
        # The members share one reporter, so the most watchful guard serves for all.
        self.guard = min((solver.guard for solver in members), key=lambda guard: guard.is_idle, default=self.guard)

    def _call(self, name: str, event_rank: int, *matrices: Tensor) -> Tensor:
        return _call_on_members([getattr(solver, name) for solver in self._members], self._axis, event_rank, *matrices)

    def matmul(self, rhs: Tensor) -> Tensor:
        return self._call("matmul", 2, rhs)

    def solve(self, rhs: Tensor) -> Tensor:
        return self._call("solve", 2, rhs)

    def inv_quad(self, rhs: Tensor) -> Tensor:
        return self._call("inv_quad", 1, rhs)

    def inv_quad_logdet(self, target: Tensor, mean: Tensor | None = None) -> tuple[Tensor, Tensor]:
        residual, axis = target if mean is None else target - mean, self._axis
        pairs = [solver.inv_quad_logdet(member(residual, axis, index)) for index, solver in enumerate(self._members)]
        return _concatenate([pair[0] for pair in pairs], axis, 1), _concatenate([pair[1] for pair in pairs], axis, 0)

    def marginals(self, x: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        axis, numbered = self._axis, enumerate(self._members)
        pairs = [each.marginals(member(x, axis, index), member(residual, axis, index, 1)) for index, each in numbered]
        means, variances = zip(*(torch.broadcast_tensors(*pair) for pair in pairs))
        return _concatenate(means, axis, 1), _concatenate(variances, axis, 1)

    def redrawn(self, samples: Tensor) -> Tensor:
        return self._call("redrawn", 2, samples)

    def cross_matmul(self, rhs: Tensor) -> Function:
        parts = [solver.cross_matmul(member(rhs, self._axis, index)) for index, solver in enumerate(self._members)]
        return lambda x: _call_on_members(parts, self._axis, 2, x)

    def logdet(self) -> Tensor:
        return self._call("logdet", 0)

    def logdet_standard_error(self) -> Tensor:
        errors = [
            torch.as_tensor(solver.logdet_standard_error(), dtype=torch.float64).cpu() for solver in self._members
        ]
        return _concatenate(errors, self._axis, 0)

    def factor(self, rhs: Tensor, inverse: bool = False, transposed: bool = False) -> Tensor:
        parts = [
            solver.factor(member(rhs, self._axis, index), inverse, transposed)
            for index, solver in enumerate(self._members)
        ]
        return _concatenate(parts, self._axis, 2)

    def inverse_diagonal(self) -> Tensor:
        return self._call("inverse_diagonal", 1)

    def posterior(self, subset: TermSubset = None) -> Posterior:
        return _StackedPosterior([solver.posterior(subset) for solver in self._members], self._axis)


class _StackedPosterior(Posterior):
    def __init__(self, members: Sequence[Posterior], axis: int) -> None:
        self._members, self._axis = members, axis

    def fit(self, residual: Tensor) -> Function:
        means = [posterior.fit(member(residual, self._axis, index, 1)) for index, posterior in enumerate(self._members)]
        return lambda x: _call_on_members(means, self._axis, 1, x)

    def variance(self, x: Tensor) -> Tensor:
        return _call_on_members([posterior.variance for posterior in self._members], self._axis, 1, x)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        return _call_on_members([posterior.covariance for posterior in self._members], self._axis, 2, left, right)

    def joint(self, x: Tensor, noise: Tensor) -> Solver | None:
        axis, numbered = self._axis, enumerate(self._members)
        return _stacked(
            [each.joint(member(x, axis, index), member(noise, axis, index)) for index, each in numbered], axis
        )
