"""Bayesian linear regression, for covariances of finite rank r: K = ΦΦᵀ + N, with N the diagonal noise.

By Woodbury's identity and the determinant lemma, with the weights' posterior precision A = I + ΦᵀN⁻¹Φ,

    K⁻¹y = N⁻¹(y - Φw),  where w = A⁻¹ΦᵀN⁻¹y,    and    log det K = log det A + log det N.

This is the weight-space view of Rasmussen and Williams (2006, section 2.1), at a cost of O(nr²). It is plain torch, so
it runs on any device and has every derivative.

Forming A squares the condition number of the features. Where that would cost digits, as it does for a polynomial far
from zero, the weights are first changed to the basis Rw. Here R is from a QR factorisation of N^(-1/2)Φ stacked on I,
so that the new A is close to I. No result depends on the basis, so every derivative may hold R fixed.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from kp_gpytorch.broadcasting import concatenate_columns
from kp_gpytorch.covariance.components import SplitTerm
from kp_gpytorch.covariance.factors import FiniteRank
from kp_gpytorch.solvers.base import Function, Posterior, Solver, TermSubset, by_columns, lazy
from kp_gpytorch.solvers.dense import add_noise, cholesky
from kp_gpytorch.solvers.precision import largest
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import NOT_APPLICABLE, Cost, Job, Refusal, Route, Work
from kp_gpytorch.transforms import is_tracked

#: Seconds for one feature of one point, and for one multiplication in a matrix product, set by the `costs` benchmark.
_SECONDS_PER_FEATURE, _SECONDS_PER_MULTIPLICATION = 2e-8, 8e-11
#: The basis is changed if a pivot of A is this many times smaller than its diagonal entry, so five digits are lost.
_MAX_PIVOT_RATIO = 1e5


def _splits(problem: Problem) -> list[SplitTerm]:
    """Split each term with no column as the time, so that all its factors are features."""
    return [SplitTerm.of(term, time=-1) for term in problem.covariance.terms]


class WoodburyRoute(Route):
    """Sums and products of linear, polynomial, feature, task and constant kernels."""

    name, overhead = "woodbury", 1e-3
    needs = "noise, and only linear, polynomial, feature, cosine, task and constant kernels"
    serves = Work.REGRESSION | Work.PRODUCTS | Work.MARGINALS | Work.LEAVE_ONE_OUT

    def refusal(self, problem: Problem, job: Job) -> Refusal | None:
        if not all(isinstance(each, FiniteRank) and each.has_fixed_rank for each in problem.covariance.factors):
            return NOT_APPLICABLE
        has_noise = problem.ranges.least_noise > 0 or job.work in Work.PRODUCTS
        is_plain = problem.training_side is None and not problem.has_slopes and problem.ranges.least_scale >= 0
        return None if has_noise and is_plain and problem.size else NOT_APPLICABLE

    def cost(self, problem: Problem, job: Job) -> Cost:
        rank = sum(split.rank(problem.covariance) for split in _splits(problem))
        entries = rank * (problem.size + job.new_points)
        products = job.columns + (0 if job.work in Work.PRODUCTS else rank * (1 + rank / (3 * problem.size)))
        passes = 1 if job.work in Work.LIKELIHOOD | Work.LEAVE_ONE_OUT else 1 / 3
        seconds = passes * entries * (_SECONDS_PER_FEATURE + _SECONDS_PER_MULTIPLICATION * products)
        rows = (problem.size + job.new_points) * (problem.x.shape[-1] + job.columns)
        return Cost(seconds, 48 * (entries + rank**2 + rows))

    def solver(self, problem: Problem, job: Job) -> Solver:
        return WoodburySolver(problem)


class _Weights(NamedTuple):
    """The regression in the basis in which it is solved."""

    #: R, or None for the features' own basis.
    basis: Tensor | None
    #: The training features in this basis, ΦR⁻¹.
    features: Tensor
    #: The Cholesky factor of the weights' posterior precision in this basis.
    lower: Tensor

    def rebased(self, features: Tensor) -> Tensor:
        return features if self.basis is None else _over(features, self.basis)

    def whitened(self, features: Tensor) -> Tensor:
        """Return (*batch, m, r) rows whose products are the posterior covariances of features in this basis."""
        return _over(features, self.lower.mT)

    def prior_penalty(self, weights: Tensor) -> Tensor:
        """Return |w|² for each column of weights in this basis."""
        own = weights if self.basis is None else torch.linalg.solve_triangular(self.basis, weights, upper=True)
        return own.square().sum(-2)


def _over(rows: Tensor, upper: Tensor) -> Tensor:
    """Return (*batch, m, r) rows times the inverse of an upper triangular matrix."""
    return torch.linalg.solve_triangular(upper, rows.flatten(0, -2), upper=True, left=False).reshape(rows.shape)


class WoodburySolver(Solver):
    """Solves with ΦΦᵀ + N, for a problem with no batch."""

    method = "woodbury"

    def __init__(self, problem: Problem) -> None:
        self._x, self._noise = problem.x.double(), problem.noise
        self._components = [
            split.component(problem.covariance, term, origin=self._x[:1]) for term, split in enumerate(_splits(problem))
        ]
        self._needs_all_derivatives = problem.is_torch_only
        self.guard = problem.guard

    def _gram(self, features: Tensor) -> Tensor:
        noise = self._noise
        return features.mT @ features / noise if len(noise) == 1 else features.mT @ (features / noise)

    @lazy
    def regression(self) -> _Weights:
        features = self._features
        precision = add_noise(self._gram(features), features.new_ones(1, 1))
        lower, failure = torch.linalg.cholesky_ex(precision)
        diagonal = precision.detach().diagonal()
        if not largest(failure) and largest(diagonal / lower.detach().diagonal().square()) <= _MAX_PIVOT_RATIO:
            return _Weights(None, features, lower)
        identity = torch.eye(len(precision), dtype=features.dtype, device=features.device)
        basis = torch.linalg.qr(torch.cat([(features / self._noise.sqrt()).detach(), identity]), mode="r").R
        prior_root, features = _over(identity, basis), _over(features, basis)
        # A column's ratio is given all the others, which its pivot alone can understate.
        self.guard.check_root_ratio(largest(diagonal * prior_root.square().sum(1)))
        return _Weights(basis, features, cholesky(self._gram(features) + prior_root.mT @ prior_root, False))

    def features(self, x: Tensor, subset: TermSubset = None) -> Tensor:
        """Return Φ at (*batch, m, d) points. The features of terms outside the ``subset`` are zero."""
        parts = []
        for term, component in enumerate(self._components):
            root = component.scale.clamp(min=1e-300).sqrt() * (subset is None or term in subset)
            unscaled = component.features(x)
            if unscaled is None:
                parts.append(root.expand(*x.shape[:-1], 1))
            else:
                # A scale of exactly 1 saves a pass over the features.
                is_one = not is_tracked(root) and bool(root == 1)
                parts.append(unscaled if is_one else root * unscaled)
        return concatenate_columns(*parts)

    @lazy
    def _features(self) -> Tensor:
        return self.features(self._x)

    def weights(self, rhs: Tensor) -> Tensor:
        """Return the weights' posterior mean in the `regression`'s basis, (*batch, r, k), for each column of rhs."""
        _, features, lower = self.regression
        return by_columns(lambda columns: torch.cholesky_solve(columns, lower), features.mT @ (rhs / self._noise))

    def matmul(self, rhs: Tensor) -> Tensor:
        return self._features @ (self._features.mT @ rhs) + self._noise * rhs

    def cross_matmul(self, rhs: Tensor) -> Function:
        coefficients = self._features.mT @ rhs
        return lambda x: self.features(x) @ coefficients

    def solve(self, rhs: Tensor) -> Tensor:
        residuals = rhs - self.regression.features @ self.weights(rhs)
        if not self.guard.is_idle:
            # Little is left of a column that the features nearly span.
            given, left = (each.detach().abs().amax(-2) for each in (rhs, residuals))
            self.guard.check_ratio(largest(given / (left + 1e-300)), "solves")
        return residuals / self._noise

    def inv_quad(self, rhs: Tensor) -> Tensor:
        # These are the two sums of squares that the weights minimise, so nothing cancels, and a first derivative
        # may hold the weights fixed.
        with torch.set_grad_enabled(self._needs_all_derivatives and torch.is_grad_enabled()):
            weights = self.weights(rhs)
        residuals = rhs - self.regression.features @ weights
        return (residuals.square() / self._noise).sum(-2) + self.regression.prior_penalty(weights)

    def logdet(self) -> Tensor:
        basis, _, lower = self.regression
        roots = lower.diagonal() if basis is None else lower.diagonal() * basis.diagonal().abs()
        return 2 * roots.log().sum() + len(self._x) * self._noise.log().mean()

    def inverse_diagonal(self) -> Tensor:
        noise = self._noise[:, 0]
        leverages = self.regression.whitened(self.regression.features).square().sum(-1) / noise
        return self.guard.remaining_variance(torch.ones_like(leverages), leverages) / noise

    def posterior(self, subset: TermSubset = None) -> Posterior:
        return _WeightSpacePosterior(self, subset)


class _WeightSpacePosterior(Posterior):
    def __init__(self, solver: WoodburySolver, subset: TermSubset) -> None:
        self._solver, self._subset = solver, subset

    def _features(self, x: Tensor) -> Tensor:
        return self._solver.regression.rebased(self._solver.features(x, self._subset))

    def fit(self, residual: Tensor) -> Function:
        weights = self._solver.weights(residual.unsqueeze(-1))
        return lambda x: torch.matmul(self._features(x), weights).squeeze(-1)

    def _whitened(self, x: Tensor) -> Tensor:
        return self._solver.regression.whitened(self._features(x)).mT

    def variance(self, x: Tensor) -> Tensor:
        return self._whitened(x).square().sum(-2)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        whitened = self._whitened(left)
        return whitened.mT @ (whitened if right is left else self._whitened(right))
