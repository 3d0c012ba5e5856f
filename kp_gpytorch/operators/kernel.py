"""Kernel matrices. Sums, products and multiples of them stay kernel matrices."""

from __future__ import annotations

from functools import cache
from itertools import product
from typing import Any

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from kp_gpytorch.diagnostics import require_finite_inputs, require_float64
from kp_gpytorch.operators.banded import BandedOperator
from kp_gpytorch.operators.base import PointOperator
from kp_gpytorch.operators.basis import PacketBasis
from kp_gpytorch.operators.symmetric import SymmetricOperator
from kp_gpytorch.solvers.base import Solver
from kp_gpytorch.solvers.covariance import Covariance, Terms
from kp_gpytorch.solvers.dense import add_noise
from kp_gpytorch.solvers.line import LineSolver
from kp_gpytorch.solvers.selection import choose_solver
from kp_gpytorch.structure.ordering import Ordering
from kp_gpytorch.tensors import compact, concatenate_columns, same_points


@cache
def _rate_numerators(terms: Terms, device: torch.device) -> Tensor:
    with torch.inference_mode(False):
        return torch.tensor(
            [(2 * order - 1) ** 0.5 for term in terms for order in term], dtype=torch.float64, device=device
        )


def covariance_function(terms: Terms, lengthscale: Tensor, scales: Tensor | None) -> Covariance:
    require_float64(lengthscale.device)
    rates = _rate_numerators(terms, lengthscale.device) / compact(lengthscale)
    return Covariance(
        terms,
        rates,
        rates.new_ones(1, len(terms)) if scales is None else compact(scales).double(),
        lengthscale.shape[-1] == 1,
    )


class KernelMatrix(PointOperator):
    """See `Covariance` for the columns of ``x``. ``lengthscale`` is (*batch, 1, factors or 1)."""

    lengthscale: Tensor
    scales: Tensor | None
    noise: Tensor | None = None
    terms: Terms
    #: The kernel's ``method`` argument.
    preference: str

    @property
    def points(self) -> tuple[Tensor, Tensor]:
        """Those of the rows, and those of the columns."""
        return self.x, self.x

    def covariance(self) -> Covariance:
        return covariance_function(self.terms, self.lengthscale, self.scales)

    def _checked_points(self) -> list[Tensor]:
        for points in self.points:
            require_finite_inputs(points)
        return [compact(points).double() for points in self.points]

    def _dense(self) -> Tensor:
        left, right = self._checked_points()
        return self.covariance().between(left, right)

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        rows, columns, *members = torch.broadcast_tensors(row_index, col_index, *batch_indices)

        def pick(matrix: Tensor, index: Tensor) -> Tensor:
            return matrix.expand(*self._batch, -1, -1)[
                (*members, index if matrix.shape[-2] > 1 else 0 * index)
            ].unsqueeze(-2)

        covariance, (left, right) = self.covariance(), self._checked_points()
        entries = Covariance(self.terms, pick(covariance.rates, rows), pick(covariance.scales, rows)).paired(
            pick(left, rows), pick(right, columns)
        )
        if self.noise is not None:
            is_diagonal = rows % self.shape[-1] == columns % self.shape[-1]
            entries = entries + pick(self.noise, rows)[..., 0] * is_diagonal.unsqueeze(-1)
        return entries.squeeze(-1).to(self.dtype)

    def _cross_block(self, rows: Any, columns: Any) -> LinearOperator:
        left, right = self.points
        return kernel_matrix(left[..., rows, :], right[..., columns, :], **self.parameters())

    def parameters(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("lengthscale", "scales", "terms", "preference", "memory")}

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        factor = other[..., None, None]
        scales = (
            factor.expand(*other.shape, 1, len(self.terms)) if self.scales is None else self.scales.double() * factor
        )
        return (
            self.replace(scales=scales)
            if self.noise is None
            else self.replace(scales=scales, noise=self.noise * factor)
        )

    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        if isinstance(other, DenseLinearOperator) and other.matrix_shape == (1, 1):
            return self._mul_constant(other.tensor[..., 0, 0])
        other = other.evaluate_kernel()
        if not self._combines_with(other):
            # The base class would multiply low-rank approximations.
            return DenseLinearOperator(self.to_dense() * other.to_dense())
        pairs = product(self._split(), other._split())
        return _sum_of([_Term.product(first, second) for first, second in pairs], self, other)

    def __add__(self, other: Any) -> LinearOperator:
        return (
            _sum_of([*self._split(), *other._split()], self, other)
            if self._combines_with(other)
            else super().__add__(other)
        )

    def _combines_with(self, other: Any) -> bool:
        return (
            isinstance(other, KernelMatrix)
            and self.noise is None
            and other.noise is None
            and self.matrix_shape == other.matrix_shape
        )

    def _split(self) -> list[_Term]:
        widths = list(map(len, self.terms))

        def by_term(matrix: Tensor) -> tuple[Tensor, ...]:
            return (
                (matrix,) * len(widths)
                if matrix.shape[-1] == 1 == max(widths)
                else matrix.expand(*matrix.shape[:-1], sum(widths)).split(widths, -1)
            )

        scales = self.lengthscale.new_ones(1, len(widths)) if self.scales is None else self.scales
        return list(map(_Term, self.terms, *map(by_term, (*self.points, self.lengthscale)), scales.split(1, -1)))


class _Term:
    def __init__(
        self, orders: tuple[int, ...], left: Tensor, right: Tensor, lengthscale: Tensor, scale: Tensor
    ) -> None:
        self.orders, self.columns, self.scale = orders, (left, right, lengthscale), scale

    @staticmethod
    def product(first: _Term, second: _Term) -> _Term:
        left, right, lengthscale = map(concatenate_columns, first.columns, second.columns)
        return _Term(first.orders + second.orders, left, right, lengthscale, first.scale.double() * second.scale)


def _sum_of(terms: list[_Term], first: KernelMatrix, second: KernelMatrix) -> KernelMatrix:
    def side(index: int) -> Tensor:
        parts = [term.columns[index] for term in terms]
        is_shared = all(part.shape[-1] == 1 and same_points(part, parts[0]) for part in parts)
        return parts[0] if is_shared or len(parts) == 1 else concatenate_columns(*parts)

    left = side(0)
    is_square = isinstance(first, SymmetricOperator) and isinstance(second, SymmetricOperator)
    return kernel_matrix(
        left,
        left if is_square else side(1),
        lengthscale=concatenate_columns(*(term.columns[2] for term in terms)),
        scales=concatenate_columns(*(term.scale for term in terms)),
        terms=tuple(term.orders for term in terms),
        preference=second.preference if first.preference == "auto" else first.preference,
        memory=first.memory,
    )


def kernel_matrix(left: Tensor, right: Tensor, **parameters: Any) -> KernelMatrix:
    if not same_points(left, right):
        return CrossOperator(left, right=right, **parameters)
    terms = parameters["terms"]
    kind = KPAdditiveOperator if len(terms) > 1 else KPProductOperator if len(terms[0]) > 1 else KPLinearOperator
    return kind(left, noise=None, **parameters)


class CrossOperator(KernelMatrix):
    """K(x, right). With 1-D terms a product costs O(n + m log n), and with product terms O(nm)."""

    right: Tensor

    @property
    def points(self) -> tuple[Tensor, Tensor]:
        return self.x, self.right

    def _size(self) -> torch.Size:
        return torch.Size((*self._batch, self.x.shape[-2], self.right.shape[-2]))

    def _transpose_nonbatch(self) -> CrossOperator:
        return self.replace(x=self.right, right=self.x)

    def _block(self, rows: Any, columns: Any) -> LinearOperator:
        return self._cross_block(rows, columns)

    def _diagonal(self) -> Tensor:
        left, right = self._checked_points()
        return self.covariance().paired(left, right).to(self.dtype).expand(self.shape[:-1]).contiguous()

    def _matmul(self, rhs: Tensor) -> Tensor:
        covariance = self.covariance()
        if len(covariance.orders) > len(self.terms):
            return self.apply_to(self.dense().matmul, rhs)
        left, right = self._checked_points()

        def term_product(term: int, columns: Tensor) -> Tensor:
            ordering = Ordering(covariance.columns(right, term))
            line = LineSolver(ordering, covariance.term(term), columns.new_zeros(1, 1), 0.0, self.memory)
            return line.cross_matmul(columns)(covariance.columns(left, term))

        return self.apply_to(
            lambda columns: sum(
                (term_product(term, columns) for term in range(1, len(self.terms))), term_product(0, columns)
            ),
            rhs,
        )


class PriorOperator(KernelMatrix, SymmetricOperator):
    """K(x, x) + noise."""

    def solver(self) -> Solver:
        return choose_solver(compact(self.x), self.covariance(), self.noise_column(), self.preference, self.memory)

    @property
    def structure(self) -> str:
        """What was found in the inputs: "line", "full_grid", "sparse_grid", either of those with "+points",
        "partial_grid", "additive" or "scattered"."""
        return self.solver().structure

    def prior_variance(self) -> Tensor:
        return self.covariance().variance

    def _diagonal(self) -> Tensor:
        return (self.prior_variance() + self.noise_column()[..., 0]).to(self.dtype).expand(self.shape[:-1]).contiguous()

    def _dense(self) -> Tensor:
        return super()._dense() if self.noise is None else add_noise(super()._dense(), self.noise_column())

    def _off_diagonal_block(self, rows: Any, columns: Any) -> LinearOperator:
        return self._cross_block(rows, columns) if self.noise is None else super()._off_diagonal_block(rows, columns)


class KPLinearOperator(PriorOperator):
    """The n×n matrix of a 1-D Matérn kernel, K = Φ(X)·A⁻¹, with any outputscale and noise, in O(n) storage.

    `matmul`, `solve`, `logdet`, `inv_quad`, `inv_quad_logdet` and `diagonal` are exact and differentiable, and cost
    O(ν³n). `method` is "packets" or "state_space". Get one from ``kernel(x).evaluate_kernel()``.
    """

    @property
    def basis(self) -> PacketBasis:
        """The packets φ_j on the sorted inputs, which must be distinct."""
        return PacketBasis(self.x, self.terms[0][0] - 0.5, self.lengthscale[..., 0, 0])

    @property
    def a(self) -> BandedOperator:
        """A in sorted order and float64, with ν + 1/2 bands to each side."""
        return self.basis.a

    @property
    def phi(self) -> BandedOperator:
        """This matrix times A, in sorted order and float64: outputscale·Φ(X), plus noise·A if there is noise."""
        return self.basis.scaled_phi(self.covariance().scales, self.noise_column())


class KPProductOperator(PriorOperator):
    """The matrix of a product of 1-D Matérn kernels. On a grid it is a Kronecker or a sparse-grid operator.

    The grid is looked for when the matrix is first used. See `structure` and `method`.
    """


class KPAdditiveOperator(PriorOperator):
    """The matrix of a sum of products of 1-D Matérn kernels. See `structure` and `method`."""
