"""The Nyström preconditioner (Cutajar and others, 2016), for sums of terms and for sparse grids.

Each term gives features U, where UUᵀ is the part of its covariance that some inducing points explain. With all the
terms' features side by side, and a diagonal D that holds the noise and the unexplained variances,

    M = UUᵀ + D,        M⁻¹ = D⁻¹ - D⁻¹U·(I + UᵀD⁻¹U)⁻¹·UᵀD⁻¹,        det M = det D·det(I + UᵀD⁻¹U).

In every class of features, ``expand`` multiplies by U, and ``project`` by Uᵀ.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate, combinations_with_replacement
from typing import Any

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from kp_gpytorch.backends import pointwise
from kp_gpytorch.backends import small_matrices as small
from kp_gpytorch.backends.expression import Symbols, if_less, sqrt
from kp_gpytorch.covariance.matern import MaternDynamics
from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.diagnostics import warnings_silenced
from kp_gpytorch.solvers.base import Estimate, lazy
from kp_gpytorch.solvers.dense import add_noise
from kp_gpytorch.solvers.kalman.markov_steps import LinkDynamics
from kp_gpytorch.solvers.kalman.smoother_steps import link_from_knot
from kp_gpytorch.solvers.low_rank import DenseFeatures
from kp_gpytorch.structure.lookup import count_below
from kp_gpytorch.structure.ordering import FAR


def _bridge(dynamics: MaternDynamics, offset: Symbols, reach: Symbols, *parameters: Symbols) -> tuple[Any, ...]:
    """Condition a point on the states at the two knots around it. Return their weights, and the variance that is left.

    ``offset`` and ``reach`` are the point's distances from the left knot and to the right one.
    """
    known, links = small.zeros(small.triangle_size(dynamics.size)), LinkDynamics(dynamics.size)
    link = link_from_knot(dynamics, known, offset, reach, *parameters)
    right = links.transition(link)[0]
    left = dynamics.transition(offset, *parameters)[0] - right @ dynamics.transition(offset + reach, *parameters)
    return small.join(left, right), links.covariance(link)[0, 0]


def _root_block(dynamics: MaternDynamics, distance: Symbols, gap: Symbols, rates: Symbols) -> tuple[Any]:
    """Return one block of the root of the states' covariance: how one gap's process noise reaches a later state.

    That state lies ``distance`` to the right of the gap's end. The block is zero for a state to its left.
    """
    columns, weights = dynamics.sources(gap, rates, [1.0])
    block = dynamics.transition(abs(distance), rates) @ (columns * np.array([sqrt(weight) for weight in weights]))
    return (block * if_less(distance[0], 0.0, 0.0, 1.0),)


class LocalFeatures:
    """The features of a 1-D Matérn term, whose inducing variables are its states at the ``knots`` (r, 1).

    The process is Markov, so a point depends only on the two knots around it, and

        U = (weights of those two knots' states)·(a root of the covariance of all the states).

    The weights are local, so nothing of size n×r is formed. The knots must span the points.
    """

    def __init__(self, covariance: Covariance, x: Tensor, knots: Tensor) -> None:
        dynamics, scale = MaternDynamics(covariance.orders), covariance.scales
        # A knot far to the left puts the first point inside an interval too.
        knots = torch.nn.functional.pad(knots, (0, 0, 1, 0), value=-FAR)
        self.order, self.intervals, self.rank = dynamics.size, len(knots) - 1, (len(knots) - 1) * dynamics.size
        self.interval = count_below(knots[:, 0], x[:, 0]) - 1
        ends = x - knots[self.interval], knots[self.interval + 1] - x
        self.weights, unexplained = pointwise(_bridge, dynamics, *ends, covariance.rates, torch.ones_like(scale))
        self.unexplained = unexplained * scale
        (blocks,) = pointwise(_root_block, dynamics, knots[:, None] - knots[1:], knots.diff(dim=0), covariance.rates)
        root = blocks.unflatten(-1, (self.order, self.order)).transpose(1, 2).flatten(2) * scale.sqrt()
        #: The rows of the root for the states at both ends of each interval, (intervals·2·order, rank).
        self.ends = torch.cat([root[:-1], root[1:]], 1).flatten(0, 1)

    def expand(self, coefficients: Tensor) -> Tensor:
        states = (self.ends @ coefficients).view(self.intervals, 2 * self.order, -1)
        return (self.weights.unsqueeze(-1) * states.index_select(0, self.interval)).sum(1)

    def project(self, values: Tensor) -> Tensor:
        sums = values.new_zeros(self.intervals, values.shape[1])
        values = values.contiguous()
        parts = [sums.index_add(0, self.interval, weight * values) for weight in self.weights.split(1, -1)]
        return self.ends.mT @ torch.stack(parts, 1).flatten(0, 1)


class _SparseFeatures:
    """Several terms' `LocalFeatures` as one sparse matrix: a product passes over the rows once, with no autograd."""

    def __init__(self, terms: Sequence[LocalFeatures]) -> None:
        self._ends, self.rank = [term.ends.detach() for term in terms], sum(term.rank for term in terms)
        starts = [0, *accumulate(map(len, self._ends))]
        columns = torch.cat(
            [
                start + 2 * term.order * term.interval.unsqueeze(-1) + torch.arange(2 * term.order)
                for term, start in zip(terms, starts)
            ],
            -1,
        )
        weights = torch.cat([term.weights.detach() for term in terms], -1)
        size, width = columns.shape
        # The transpose is stored too, with its entries sorted by column, so that both products run along rows.
        ordered, order = columns.flatten().int().sort(stable=True)
        offsets = torch.searchsorted(ordered, torch.arange(starts[-1] + 1, dtype=torch.int32))
        self._matrix = _csr(width * torch.arange(size + 1), columns.flatten(), weights.flatten(), (size, starts[-1]))
        self._transposed = _csr(offsets, order // width, weights.flatten()[order], (starts[-1], size))

    def expand(self, coefficients: Tensor) -> Tensor:
        parts = coefficients.split([ends.shape[1] for ends in self._ends])
        return self._matrix @ torch.cat([ends @ part for ends, part in zip(self._ends, parts)])

    def project(self, values: Tensor) -> Tensor:
        parts = (self._transposed @ values).split(list(map(len, self._ends)))
        return torch.cat([ends.mT @ part for ends, part in zip(self._ends, parts)])


def _csr(offsets: Tensor, columns: Tensor, values: Tensor, shape: tuple[int, int]) -> Tensor:
    # torch says that its sparse tensors are in beta.
    with warnings_silenced(UserWarning):
        return torch.sparse_csr_tensor(offsets.int(), columns.int(), values, shape, check_invariants=False)


Features = DenseFeatures | LocalFeatures


def _gram(left: Features, right: Features, noise: Tensor) -> Tensor:
    """Return leftᵀ·diag(noise)⁻¹·right, for the features of two terms."""
    if isinstance(right, DenseFeatures):
        return left.project(right.matrix / noise)
    if isinstance(left, DenseFeatures):
        return _gram(right, left, noise).mT
    # Sum the outer products of the local weights for each pair of intervals, and only then apply the two roots.
    products = (left.weights / noise).unsqueeze(-1) * right.weights.unsqueeze(-2)
    sums = products.new_zeros(left.intervals * right.intervals, *products.shape[1:])
    sums = sums.index_add(0, left.interval * right.intervals + right.interval, products)
    gram_of_weights = sums.unflatten(0, (left.intervals, -1)).transpose(1, 2).reshape(len(left.ends), -1)
    return left.ends.mT @ gram_of_weights @ right.ends


def _project(terms: Sequence[Features | _SparseFeatures], values: Tensor) -> Tensor:
    """Return Uᵀ·values, for all the terms' features."""
    values = values.contiguous()
    return torch.cat([term.project(values) for term in terms])


def _expand(terms: Sequence[Features | _SparseFeatures], coefficients: Tensor, start: Tensor) -> Tensor:
    """Return start + U·coefficients, for all the terms' features."""
    parts = coefficients.split([term.rank for term in terms])
    return sum((term.expand(part) for term, part in zip(terms, parts)), start)


class NystromPreconditioner:
    """The `Preconditioner` M = UUᵀ + D, which has the same diagonal as the covariance. ``noise`` is (n or 1, 1)."""

    def __init__(self, terms: Sequence[Features], noise: Tensor) -> None:
        self._terms, self._diagonal = terms, sum((term.unexplained for term in terms), noise)
        indices = range(len(terms))
        blocks = {
            (i, j): _gram(terms[i], terms[j], self._diagonal) for i, j in combinations_with_replacement(indices, 2)
        }
        inner = torch.cat(
            [torch.cat([blocks[i, j] if i <= j else blocks[j, i].mT for j in indices], 1) for i in indices]
        )
        self._lower, failure = torch.linalg.cholesky_ex(add_noise(inner, inner.new_ones(1, 1)))
        if failure:
            raise NotPSDError(
                "The preconditioner of conjugate gradients is singular in float64, since the noise is tiny beside the "
                "prior variance. Raise the noise's lower bound, or centre and scale the inputs of linear terms."
            )

    @lazy
    def _detached_terms(self) -> Sequence[Features | _SparseFeatures]:
        """The features for solves, which need no gradient: one sparse matrix, if all are local and on the CPU."""
        local = [term for term in self._terms if isinstance(term, LocalFeatures)]
        fits_int32 = len(self._diagonal) * sum(term.weights.shape[1] for term in local) < 2**31
        if self._diagonal.is_cpu and fits_int32 and len(local) == len(self._terms):
            return [_SparseFeatures(local)]
        return self._terms

    def solve_detached(self, rhs: Tensor) -> Tensor:
        projected = _project(self._detached_terms, rhs / self._diagonal)
        half = torch.linalg.solve_triangular(self._lower, projected, upper=False)
        solved = torch.linalg.solve_triangular(self._lower.mT, half, upper=True)
        return _expand(self._detached_terms, -solved, rhs) / self._diagonal

    def quadratic(self, vectors: Tensor) -> Tensor:
        return _project(self._terms, vectors).square().sum(0) + (self._diagonal.mT @ vectors.square())[0]

    def sample(self, signs: Callable[[int], Tensor]) -> Tensor:
        return _expand(self._terms, signs(len(self._lower)), signs(len(self._diagonal)) * self._diagonal.sqrt())

    def estimate_logdet(self) -> Estimate:
        return Estimate(self._diagonal.log().sum() + 2 * self._lower.diagonal().log().sum())
