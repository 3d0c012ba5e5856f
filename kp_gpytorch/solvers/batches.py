"""Batches of structures that are solved one member at a time. ``axis`` counts back from the last batch axis, -1."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from kp_gpytorch.solvers.base import Function, Posterior, Solver


def member(tensor: Tensor, axis: int, index: int, event_rank: int = 2) -> Tensor:
    """One slice along a batch axis, which stays as an axis of size 1. A broadcast tensor is left as it is."""
    dim = axis - event_rank
    return tensor if tensor.dim() < -dim or tensor.shape[dim] == 1 else tensor.narrow(dim, index, 1)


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


class StackedSolver(Solver):
    def __init__(self, members: Sequence[Solver], axis: int) -> None:
        self._members, self._axis = members, axis
        self.method, self.structure = members[0].method, members[0].structure
        self.has_root = all(solver.has_root for solver in members)

    def _call(self, name: str, event_rank: int, *matrices: Tensor) -> Tensor:
        return _each([getattr(solver, name) for solver in self._members], self._axis, event_rank, *matrices)

    def matmul(self, rhs: Tensor) -> Tensor:
        return self._call("matmul", 2, rhs)

    def solve(self, rhs: Tensor) -> Tensor:
        return self._call("solve", 2, rhs)

    def inv_quad(self, rhs: Tensor) -> Tensor:
        return self._call("inv_quad", 1, rhs)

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

    def inverse_diagonal(self) -> Tensor | None:
        parts: list[Any] = [solver.inverse_diagonal() for solver in self._members]
        return None if any(part is None for part in parts) else _join(parts, self._axis, 1)

    def posterior(self, term: int | None = None) -> Posterior:
        return _StackedPosterior([solver.posterior(term) for solver in self._members], self._axis)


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
