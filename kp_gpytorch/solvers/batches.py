"""Batches of structures that are solved one member at a time. ``axis`` counts back from the last batch axis, -1."""

from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

from kp_gpytorch.broadcasting import batch_of, member
from kp_gpytorch.solvers.base import Function, Posterior, Solver, TermSubset


def _join(results: Sequence[Tensor], axis: int, event_rank: int) -> Tensor:
    dim = axis - event_rank
    return torch.cat([result[(None,) * max(0, -dim - result.dim())] for result in results], dim)


def _each(functions: Sequence[Callable[..., Tensor]], axis: int, event_rank: int, *matrices: Tensor) -> Tensor:
    results = [
        function(*(member(matrix, axis, index) for matrix in matrices)) for index, function in enumerate(functions)
    ]
    return _join(results, axis, event_rank)


def fit_each(fit: Callable[[Tensor], Function], residual: Tensor) -> Function:
    """Extend a fit of (n,) observations to (*batch, n)."""
    if residual.dim() == 1:
        return fit(residual)
    means = [fit_each(fit, part) for part in residual]
    return lambda x: _each(means, 1 - residual.dim(), 1, x)


def each_member(build: Callable[..., Solver | None], *matrices: Tensor) -> Solver | None:
    """Stack what ``build`` gives for the slices along the first batch axis, unless it fails for one."""
    batch = batch_of(*matrices)
    slices = [[member(each, -len(batch), index) for each in matrices] for index in range(batch[0])]
    return _stacked(
        [build(*(each[0] if each.dim() == 2 + len(batch) else each for each in own)) for own in slices], -len(batch)
    )


def _stacked(members: Sequence[Solver | None], axis: int) -> Solver | None:
    built = [solver for solver in members if solver is not None]
    return StackedSolver(built, axis) if len(built) == len(members) else None


def listed(names: Iterable[str]) -> str:
    """Join the distinct names that the members of a batch give, any of which may be such a list itself."""
    return ", ".join(dict.fromkeys(name for each in names for name in each.split(", ")))


class StackedSolver(Solver):
    def __init__(self, members: Sequence[Solver], axis: int) -> None:
        self._members, self._axis = members, axis
        self.method = listed(solver.method for solver in members)
        self.has_root = all(solver.has_root for solver in members)

    def _call(self, name: str, event_rank: int, *matrices: Tensor) -> Tensor:
        return _each([getattr(solver, name) for solver in self._members], self._axis, event_rank, *matrices)

    def matmul(self, rhs: Tensor) -> Tensor:
        return self._call("matmul", 2, rhs)

    def solve(self, rhs: Tensor) -> Tensor:
        return self._call("solve", 2, rhs)

    def inv_quad(self, rhs: Tensor) -> Tensor:
        return self._call("inv_quad", 1, rhs)

    def inv_quad_logdet(self, target: Tensor, mean: Tensor | None = None) -> tuple[Tensor, Tensor]:
        residual, axis = target if mean is None else target - mean, self._axis
        pairs = [solver.inv_quad_logdet(member(residual, axis, index)) for index, solver in enumerate(self._members)]
        return _join([pair[0] for pair in pairs], axis, 1), _join([pair[1] for pair in pairs], axis, 0)

    def marginals(self, x: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        axis, numbered = self._axis, enumerate(self._members)
        pairs = [each.marginals(member(x, axis, index), member(residual, axis, index, 1)) for index, each in numbered]
        means, variances = zip(*(torch.broadcast_tensors(*pair) for pair in pairs))
        return _join(means, axis, 1), _join(variances, axis, 1)

    def redrawn(self, samples: Tensor) -> Tensor:
        return self._call("redrawn", 2, samples)

    def cross_matmul(self, rhs: Tensor) -> Function:
        parts = [solver.cross_matmul(member(rhs, self._axis, index)) for index, solver in enumerate(self._members)]
        return lambda x: _each(parts, self._axis, 2, x)

    def logdet(self) -> Tensor:
        return self._call("logdet", 0)

    def logdet_standard_error(self) -> Tensor:
        errors = [
            torch.as_tensor(solver.logdet_standard_error(), dtype=torch.float64).cpu() for solver in self._members
        ]
        return _join(errors, self._axis, 0)

    def factor(self, rhs: Tensor, inverse: bool = False, transposed: bool = False) -> Tensor:
        parts = [
            solver.factor(member(rhs, self._axis, index), inverse, transposed)
            for index, solver in enumerate(self._members)
        ]
        return _join(parts, self._axis, 2)

    def inverse_diagonal(self) -> Tensor:
        return self._call("inverse_diagonal", 1)

    def posterior(self, subset: TermSubset = None) -> Posterior:
        return _StackedPosterior([solver.posterior(subset) for solver in self._members], self._axis)


class _StackedPosterior(Posterior):
    def __init__(self, members: Sequence[Posterior], axis: int) -> None:
        self._members, self._axis = members, axis

    def fit(self, residual: Tensor) -> Function:
        means = [posterior.fit(member(residual, self._axis, index, 1)) for index, posterior in enumerate(self._members)]
        return lambda x: _each(means, self._axis, 1, x)

    def variance(self, x: Tensor) -> Tensor:
        return _each([posterior.variance for posterior in self._members], self._axis, 1, x)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        return _each([posterior.covariance for posterior in self._members], self._axis, 2, left, right)

    def joint(self, x: Tensor, noise: Tensor) -> Solver | None:
        axis, numbered = self._axis, enumerate(self._members)
        return _stacked(
            [each.joint(member(x, axis, index), member(noise, axis, index)) for index, each in numbered], axis
        )
