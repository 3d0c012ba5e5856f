"""What every structure provides. Rows are in the caller's order, and batch axes broadcast."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from kp_gpytorch.backends.storage import pieces
from kp_gpytorch.diagnostics import EPSILON, PrecisionLossWarning, Reporter

#: A function from points (*batch, m, d) to values (*batch, m).
Function = Callable[[Tensor], Tensor]
#: A linear map that acts on the columns of an (n, k) matrix.
ColumnMap = Callable[[Tensor], Tensor]
#: The terms of a sum that a posterior is of, or None for all.
TermSubset = tuple[int, ...] | None

#: The estimated error above which an ill-conditioned result warns.
PRECISION_LIMIT = 1e-8

_Value = TypeVar("_Value")


def lazy(method: Callable[[Any], _Value]) -> cached_property[_Value]:
    """A `cached_property` that keeps its graph, even if it is first read inside `no_grad`."""
    return cached_property(torch.enable_grad()(method))


class Estimate(NamedTuple):
    value: Tensor
    variance: Tensor | float = 0.0

    def plus(self, other: Estimate) -> Estimate:
        return Estimate(self.value + other.value, self.variance + other.variance)


class Solver:
    """A symmetric n×n covariance matrix, noise included. Its route says which of these methods it has."""

    #: The algorithm, as `op.method` reports it.
    method: str
    #: Whether `factor` is available.
    has_root = False

    def matmul(self, rhs: Tensor) -> Tensor:
        """K·rhs, for rhs of shape (*batch, n, k)."""
        raise NotImplementedError

    def cross_matmul(self, rhs: Tensor) -> Function:
        """x ↦ K(x, rows)·rhs, (*batch, m, k). Noise plays no part."""
        raise NotImplementedError

    def expansion(self, weights: Tensor, subset: TermSubset = None) -> Function:
        """The same for one column of weights, (n,), to (*batch, m). A sum can leave some terms out."""
        evaluate = self.cross_matmul(weights.unsqueeze(-1))
        return lambda x: evaluate(x).squeeze(-1)

    def solve(self, rhs: Tensor) -> Tensor:
        raise NotImplementedError

    def logdet(self) -> Tensor:
        """(*batch,)"""
        raise NotImplementedError

    def logdet_standard_error(self) -> Tensor | float:
        return 0.0

    def inv_quad(self, rhs: Tensor) -> Tensor:
        """Each column's rhsᵀK⁻¹rhs, (*batch, k)."""
        return (rhs * self.solve(rhs)).sum(-2)

    def inv_quad_logdet(self, target: Tensor, mean: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Both, for the columns of target - mean. The mean may have a single row."""
        return self.inv_quad(target if mean is None else target - mean), self.logdet()

    def factor(self, rhs: Tensor, inverse: bool = False, transposed: bool = False) -> Tensor:
        """R·rhs for a square R with RRᵀ = K, or the same with R's inverse or transpose."""
        raise NotImplementedError

    def redrawn(self, samples: Tensor) -> Tensor:
        """R·ε for the fixed ε that gives these samples, so that they have the root's gradient."""
        return self.factor(self.factor(samples, inverse=True).detach())

    def marginals(self, x: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance at the rows' points ``x``, given observations (*batch, n). No autograd."""
        posterior = self.posterior()
        return posterior.fit(residual)(x), posterior.variance(x)

    def inverse_diagonal(self) -> Tensor:
        """The diagonal of K⁻¹, (*batch, n)."""
        raise NotImplementedError

    def posterior(self, subset: TermSubset = None) -> Posterior:
        """The process, or some terms of its sum, given observations at the rows."""
        raise NotImplementedError


class Posterior(ABC):
    """Points are (*batch, m, d), and the prior mean is zero."""

    @abstractmethod
    def fit(self, residual: Tensor) -> Function:
        """The posterior mean, given observations of shape (*batch, n)."""

    @abstractmethod
    def variance(self, x: Tensor) -> Tensor:
        """(*batch, m)"""

    @abstractmethod
    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        """Dense, (*batch, m, k). Meant for few ``right`` points."""

    def joint(self, x: Tensor, noise: Tensor) -> Solver | None:
        """The covariance at ``x`` plus noise (*batch, m or 1, 1), if it has a linear-time form."""
        return None


class Refitted(Posterior):
    """A posterior whose mean is fitted another way. ``covariances`` is built when first needed."""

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


def report_lost_digits(reporter: Reporter, variance_ratio: float, what: str) -> None:
    """Rounding in the data is amplified by the root of a prior variance over a conditional one."""
    error = EPSILON * variance_ratio**0.5
    if error > PRECISION_LIMIT:
        reporter.warn(
            PrecisionLossWarning,
            f"Some observations almost determine others, so rounding may leave a relative error of {min(error, 1):.0e} "
            f"in {what}. Add noise, merge near-duplicate inputs, or use a smaller ν or lengthscale.",
        )


def by_columns(function: Callable[[Tensor], Tensor], rhs: Tensor) -> Tensor:
    """Apply a function of (n, k) matrices to (*batch, n, k), with the batch as further columns."""
    columns = rhs.movedim(-2, 0)
    result = function(columns.flatten(1))
    return result.reshape(len(result), *columns.shape[1:]).movedim(0, -2)


def at_flat_points(function: Callable[[Tensor], Tensor], x: Tensor, cost: int) -> Tensor:
    """Apply a function of (m, d) points to (*batch, m, d), in pieces of bounded memory at ``cost`` a point."""
    return torch.cat([function(piece) for piece in pieces(x.flatten(0, -2), cost)]).view(x.shape[:-1])
