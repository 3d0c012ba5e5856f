"""The two interfaces that every algorithm implements: `Solver` and `Posterior`.

K stands for the n×n covariance matrix of the training rows, noise included. Rows are always in the caller's order,
whatever order a solver works in, and batch axes broadcast.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from kp_gpytorch.backends.storage import pieces
from kp_gpytorch.solvers.precision import UNGUARDED

#: A function from points (*batch, m, d) to values (*batch, m).
Function = Callable[[Tensor], Tensor]
#: A linear map that acts on the columns of an (n, k) matrix.
ColumnMap = Callable[[Tensor], Tensor]
#: The indices of the terms of a sum that are predicted, such as the trend alone, or None for all.
TermSubset = tuple[int, ...] | None

_Value = TypeVar("_Value")


def lazy(method: Callable[[Any], _Value]) -> cached_property[_Value]:
    """Make a `cached_property` that keeps its autograd graph, even if it is first read inside `no_grad`."""
    return cached_property(torch.enable_grad()(method))


class Estimate(NamedTuple):
    """A stochastic estimate, with its sampling variance. An exact value has a variance of zero."""

    value: Tensor
    variance: Tensor | float = 0.0

    def plus(self, other: Estimate) -> Estimate:
        """Return the sum of two independent estimates."""
        return Estimate(self.value + other.value, self.variance + other.variance)


class Solver:
    """Linear algebra with K. A subclass implements the methods for the `Work` that its route serves.

    Right-hand sides are (*batch, n, k), unless a method says otherwise.
    """

    #: The algorithm, as `op.method` reports it.
    method: str
    #: Whether `factor` is available.
    has_root = False
    #: What checks its results for lost digits. A `SolvePosterior` on top of it uses the same guard.
    guard = UNGUARDED

    def matmul(self, rhs: Tensor) -> Tensor:
        """Return K·rhs."""
        raise NotImplementedError

    def cross_matmul(self, rhs: Tensor) -> Function:
        """Return the function x ↦ K(x, rows)·rhs, from (*batch, m, d) to (*batch, m, k). Noise plays no part."""
        raise NotImplementedError

    def expansion(self, weights: Tensor, subset: TermSubset = None) -> Function:
        """Return the kernel expansion x ↦ Σ weights_i·k(x, row_i), from (*batch, m, d) to (*batch, m).

        The ``weights`` are (n,). A solver of several terms must override this to keep only those in the ``subset``.
        """
        evaluate = self.cross_matmul(weights.unsqueeze(-1))
        return lambda x: evaluate(x).squeeze(-1)

    def solve(self, rhs: Tensor) -> Tensor:
        """Return K⁻¹·rhs."""
        raise NotImplementedError

    def logdet(self) -> Tensor:
        """Return log det K, of shape (*batch,)."""
        raise NotImplementedError

    def logdet_standard_error(self) -> Tensor | float:
        """Return the standard error of `logdet`, which is zero unless that is a stochastic estimate."""
        return 0.0

    def inv_quad(self, rhs: Tensor) -> Tensor:
        """Return the quadratic form rhsᵀK⁻¹rhs of each column, (*batch, k)."""
        return (rhs * self.solve(rhs)).sum(-2)

    def inv_quad_logdet(self, target: Tensor, mean: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Return `inv_quad` of target - mean, and `logdet`. The mean may have a single row."""
        return self.inv_quad(target if mean is None else target - mean), self.logdet()

    def inv_quad_plus_logdet(self, target: Tensor, mean: Tensor) -> Tensor:
        """Return the sum of the results of `inv_quad_logdet`, (*batch,), for one column of targets."""
        quadratic, logdet = self.inv_quad_logdet(target, mean)
        return quadratic.squeeze(-1) + logdet

    def factor(self, rhs: Tensor, inverse: bool = False, transposed: bool = False) -> Tensor:
        """Return R·rhs for a square root R with RRᵀ = K, or the product with R's inverse, transpose or both."""
        raise NotImplementedError

    def redrawn(self, samples: Tensor) -> Tensor:
        """Return ``samples`` from N(0, K) with the gradient of the reparameterisation trick: R·ε, with ε fixed."""
        return self.factor(self.factor(samples, inverse=True).detach())

    def marginals(self, x: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Return the posterior mean and variance at the training points ``x``. It is called without autograd.

        The ``residual`` (*batch, n) holds the observations less the prior mean.
        """
        posterior = self.posterior()
        return posterior.fit(residual)(x), posterior.variance(x)

    def inverse_diagonal(self) -> Tensor:
        """Return the diagonal of K⁻¹, (*batch, n), from which leave-one-out predictions follow."""
        raise NotImplementedError

    def posterior(self, subset: TermSubset = None) -> Posterior:
        """Return the posterior of the process, or of a ``subset`` of its terms, given observations at the rows."""
        raise NotImplementedError


class Posterior(ABC):
    """A zero-mean Gaussian process, conditioned on observations at a solver's rows. Test points are (*batch, m, d).

    Only the mean depends on the observed values, so they are given to `fit` alone.
    """

    @abstractmethod
    def fit(self, residual: Tensor) -> Function:
        """Return the posterior mean as a function, given the observations less the prior mean, (*batch, n)."""

    @abstractmethod
    def variance(self, x: Tensor) -> Tensor:
        """Return the posterior variance at each point, (*batch, m)."""

    @abstractmethod
    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the dense posterior covariance of two sets of points, (*batch, m, k). ``right`` should be few."""

    def joint(self, x: Tensor, noise: Tensor) -> Solver | None:
        """Return a linear-time solver for the posterior covariance at ``x`` plus ``noise``, or None if there is none.

        The ``noise`` is (*batch, m or 1, 1).
        """
        return None


class PosteriorWithMean(Posterior):
    """A posterior whose mean comes from ``fit``, and all the rest from the posterior that ``covariances`` returns.

    That posterior is built when it is first needed, so a mean alone does not pay for it.
    """

    def __init__(self, covariances: Callable[[], Posterior], fit: Callable[[Tensor], Function]) -> None:
        self._covariances, self._fit = cache(covariances), fit

    def fit(self, residual: Tensor) -> Function:
        return self._fit(residual)

    def variance(self, x: Tensor) -> Tensor:
        return self._covariances().variance(x)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        return self._covariances().covariance(left, right)

    def joint(self, x: Tensor, noise: Tensor) -> Solver | None:
        return self._covariances().joint(x, noise)


def by_columns(function: Callable[[Tensor], Tensor], rhs: Tensor) -> Tensor:
    """Apply a function of (n, k) matrices to (*batch, n, k), by folding the batch into the columns."""
    columns = rhs.movedim(-2, 0)
    result = function(columns.flatten(1))
    return result.reshape(len(result), *columns.shape[1:]).movedim(0, -2)


def at_flat_points(function: Callable[[Tensor], Tensor], x: Tensor, cost: int) -> Tensor:
    """Apply a function of (m, d) points to (*batch, m, d), in pieces of bounded memory, and return (*batch, m).

    ``cost`` is the number of tensor elements that the function needs for each point.
    """
    return torch.cat([function(piece) for piece in pieces(x.flatten(0, -2), cost)]).view(x.shape[:-1])
