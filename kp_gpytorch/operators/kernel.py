"""Kernel matrices. Sums, products and multiples of them stay kernel matrices."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any, Self

import torch
from linear_operator.operators import DenseLinearOperator, DiagLinearOperator, LinearOperator
from torch import Tensor

from kp_gpytorch.backends.storage import same_values
from kp_gpytorch.broadcasting import member
from kp_gpytorch.covariance.matern import Matern
from kp_gpytorch.covariance.terms import Covariance, Terms, is_noise, ranges
from kp_gpytorch.operators.banded import BandedOperator
from kp_gpytorch.operators.base import Index, as_ours
from kp_gpytorch.operators.basis import PacketBasis
from kp_gpytorch.operators.columns import appended, as_values, weighted
from kp_gpytorch.operators.described import DescribedOperator
from kp_gpytorch.operators.formed import formed
from kp_gpytorch.operators.symmetric import SymmetricOperator
from kp_gpytorch.operators.unsymmetric import UnsymmetricOperator
from kp_gpytorch.solvers.base import Solver
from kp_gpytorch.solvers.dense import add_noise
from kp_gpytorch.solvers.forcing import common_method, warn_of_unused_method
from kp_gpytorch.solvers.plan import planned_solver
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import SOLVE, Job, Work
from kp_gpytorch.solvers.selection import choose_solver, structure_of, why_dense
from kp_gpytorch.structure.kernel_state import KernelState, leading
from kp_gpytorch.transforms import inspect_values, is_tracked, uncompiled

#: The flags of a `PointOperator` that its sums and products inherit.
_REQUESTS = ("is_torch_only", "reads_slopes", "forbids_jitter")


def _with_current_names(state: dict[str, Any]) -> dict[str, Any]:
    """Rename ``memory``, as formats 1 to 4 pickled the kernel's state, in the attributes and the arguments."""

    def renamed(entries: dict[str, Any]) -> dict[str, Any]:
        return {"kernel_state" if name == "memory" else name: value for name, value in entries.items()}

    return renamed(state) | {"_nondifferentiable_kwargs": renamed(state["_nondifferentiable_kwargs"])}


def kernel_matrix(
    left: Tensor, right: Tensor, covariance: Covariance, preference: str, kernel_state: KernelState
) -> KernelMatrix:
    """Return the lazy K(left, right). It is symmetric if the points are the same tensor, or equal constants."""
    described = {**DescribedOperator.arguments_for(covariance), "preference": preference, "kernel_state": kernel_state}
    if left is not right and (is_tracked(left) or is_tracked(right) or not same_values(left, right)):
        return CrossOperator(left, right=right, **described)
    factors = covariance.factors
    is_lone = len(covariance.terms) == len(factors) == 1 and isinstance(factors[0], Matern)
    kind = KPLinearOperator if is_lone and left.shape[-1] == covariance.width else PriorOperator
    return kind(left, noise=None, **described)


class KernelMatrix(DescribedOperator):
    """A lazy kernel matrix, square or not, that stays one under sums, elementwise products and scaling."""

    noise: Tensor | None = None

    @property
    def points(self) -> tuple[Tensor, Tensor]:
        """The points of the rows, and those of the columns."""
        return self.x, self.x

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _with_current_names(state)
        if "lengthscale" not in state:
            super().__setstate__(state)
            return
        # Format 1 had one column for each factor, or one for all, and the same for the lengthscales.
        x, lengthscale, numbers = state["x"], state["lengthscale"], iter(range(sum(map(len, state["terms"]))))

        def factor(order: int, number: int) -> Matern:
            slot = number % lengthscale.shape[-1]
            return Matern((number % x.shape[-1],), range(slot, slot + 1), order)

        terms: Terms = tuple(tuple(factor(order, next(numbers)) for order in term) for term in state["terms"])
        scales = lengthscale.new_ones(1, len(terms)) if state["scales"] is None else state["scales"]
        kept = {name: state[name] for name in ("right", "noise", "preference", "kernel_state") if name in state}
        DescribedOperator.__init__(
            self, x, parameters=lengthscale, scales=scales, terms=terms, width=x.shape[-1], **kept
        )

    def _checked_arguments(self) -> tuple[Covariance, Tensor, Tensor]:
        covariance = self.narrowed()[0]
        covariance.check_parameters(*ranges(covariance.parameters))
        left = self.checked_points(self.x)
        return covariance, left, left if self.points[1] is self.x else self.checked_points(self.points[1])

    def _dense(self) -> Tensor:
        covariance, left, right = self._checked_arguments()
        return covariance.between(left, right)

    @uncompiled
    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        rows, columns, *members = torch.broadcast_tensors(row_index, col_index, *batch_indices)

        def pick(matrix: Tensor, index: Tensor = rows) -> Tensor:
            at = index if matrix.shape[-2] > 1 else 0 * index
            return matrix.expand(*self._batch, -1, -1)[(*members, at)].unsqueeze(-2)

        covariance, left, right = self._checked_arguments()
        entries = covariance.map(pick).paired(pick(left), pick(right, columns))
        if self.noise is not None:
            is_diagonal = rows % self.shape[-1] == columns % self.shape[-1]
            entries = entries + pick(self.noise)[..., 0] * is_diagonal.unsqueeze(-1)
        return entries.squeeze(-1).to(self.dtype)

    def cross(self, left: Tensor, right: Tensor) -> CrossOperator:
        """Return the matrix of the same kernel between other points."""
        return CrossOperator(left, right=right, **self.description())

    def with_parts(self, points: Sequence[Tensor], covariance: Covariance, noise: Tensor | None) -> KernelMatrix:
        """Return a kernel matrix with these contents, and with this one's requests and kernel state."""
        result = kernel_matrix(points[0], points[1], covariance, self.preference, self.kernel_state)
        changes: dict[str, Any] = {name: True for name in _REQUESTS if getattr(self, name)}
        changes |= {} if noise is None else {"noise": noise}
        return result.replace(**changes) if changes else result

    def _mul_constant(self, other: Tensor) -> Self:
        factor = other[..., None, None]
        noise = {} if self.noise is None else {"noise": self.noise * factor}
        return self.replace(scales=self.scales.double() * factor, **noise)

    @uncompiled
    def _mul_matrix(self, other: LinearOperator) -> LinearOperator:
        if isinstance(other, DenseLinearOperator) and other.matrix_shape == (1, 1):
            return self._mul_constant(other.tensor[..., 0, 0])
        if (product := self.times(as_ours(other))) is not None:
            return product
        for part in self, as_ours(other):
            if part is not None:
                warn_of_unused_method(part.kernel_state, part.preference, '"dense"')
        # The base class would multiply low-rank approximations.
        return formed(self.to_dense() * other.to_dense(), self.kernel_state)

    def __add__(self, other: LinearOperator | Tensor | float) -> LinearOperator:
        total = None if isinstance(other, DiagLinearOperator) else self.plus(as_ours(other))
        return super().__add__(other) if total is None else total

    def plus(self, other: object) -> KernelMatrix | None:
        """Return the sum as a kernel matrix, or None if it is not one."""
        return self._combined(other, is_sum=True)

    def times(self, other: object) -> KernelMatrix | None:
        """Return the elementwise product as a kernel matrix, or None if it is not one."""
        return self._combined(other, is_sum=False)

    @uncompiled
    def _combined(self, other: object, is_sum: bool) -> KernelMatrix | None:
        """Return the sum or the product. The two share their columns only if they were given the same tensor."""
        if not isinstance(other, KernelMatrix) or self.matrix_shape != other.matrix_shape:
            return None
        is_square = isinstance(self, PriorOperator) and isinstance(other, PriorOperator)
        has_noise = self.noise is not None or other.noise is not None
        is_shared = all(ours is theirs for ours, theirs in zip(self.points, other.points)) and self.width == other.width
        if (has_noise and not is_square) or (self.has_slopes and other.has_slopes and not (is_shared and is_sum)):
            return None
        if is_sum and self.has_slopes != other.has_slopes:
            # Slopes go first, and the other's values are added to their rows as they are.
            sloped, plain = (self, other) if self.has_slopes else (other, self)
            return sloped._joined(plain._beside_slopes(sloped), is_shared=False, is_sum=True)
        return self._joined(other, is_shared, is_sum)

    def _beside_slopes(self, sloped: KernelMatrix) -> KernelMatrix:
        """Return the same matrix, on points that can be joined to those of a matrix that observes slopes."""
        left, right = (as_values(x, beside, sloped.width) for x, beside in zip(self.points, sloped.points))
        is_square = isinstance(self, PriorOperator) and isinstance(sloped, PriorOperator)
        covariance = replace(weighted(self.covariance()), labels=tuple(map(self.label_of, range(self.width))))
        return self.with_parts((left, left if is_square else right), covariance, self.noise)

    def _joined(self, other: KernelMatrix, is_shared: bool, is_sum: bool) -> KernelMatrix:
        """Combine the two covariances, their noises, and their points unless those are shared."""
        is_square = isinstance(self, PriorOperator) and isinstance(other, PriorOperator)
        noises, points = [each for each in (self, other) if each.noise is not None], self.points
        if not is_shared:

            def joined(side: int) -> Tensor:
                return appended(self._points_to_join(side), self.width, other._points_to_join(side), other.width)

            left = joined(0)
            points = left, left if is_square else joined(1)
        combine = Covariance.plus if is_sum else Covariance.times
        covariance = combine(self.covariance(), other.covariance(), 0 if is_shared else self.x.shape[-1])
        if self.labels or other.labels or not is_shared:
            covariance = replace(covariance, labels=self._labels_beside(other, is_shared))
        lead = self.shared_with([other])
        noise = None
        if noises and is_sum:
            noise = reduce(torch.add, [each.noise for each in noises if each.noise is not None])
        elif noises:
            # Noise changes only the diagonal of an elementwise product.
            signal = self._signal_variance() * other._signal_variance()
            noise = (self._diagonal() * other._diagonal() - signal).unsqueeze(-1)
        return lead.with_parts(points, covariance, noise)

    def _labels_beside(self, other: KernelMatrix, is_shared: bool) -> tuple[int, ...]:
        """Return the labels of the joined points. Each matrix's columns keep the numbers that its kernel gave them."""
        if is_shared:
            return self.labels or other.labels
        return (*map(self.label_of, range(self.x.shape[-1])), *map(other.label_of, range(other.width)))

    def shared_with(self, others: Sequence[KernelMatrix]) -> Self:
        """Return the matrix with the kernel state and the requests that serve its combination with ``others``."""
        parts: list[KernelMatrix] = [self, *others]
        kernel_state = leading(each.kernel_state for each in parts) or self.kernel_state
        shared = {
            "kernel_state": kernel_state,
            "preference": common_method((each.preference for each in parts), kernel_state),
            **{name: any(getattr(each, name) for each in parts) for name in _REQUESTS},
        }
        changes = {name: value for name, value in shared.items() if value != getattr(self, name)}
        return self.replace(**changes) if changes else self

    def _signal_variance(self) -> Tensor:
        return self.replace(noise=None)._diagonal()

    def _points_to_join(self, side: int) -> Tensor:
        """Return one side's points, with integer times as float64: beside a float32 column they would lose digits."""
        x = self.points[side]
        return x.double() if self.covariance().time_columns and not x.is_floating_point() else x

    @uncompiled
    def members(self, dim: int) -> list[KernelMatrix]:
        """Return the slices along a batch axis. Where they have the same points, they are given the same tensor."""
        axis = dim - len(self._batch)

        def slices(matrix: Tensor) -> list[Tensor]:
            if matrix.dim() < 2 - axis or matrix.shape[axis - 2] == 1:
                return [matrix if matrix.dim() < 2 - axis else matrix.squeeze(axis - 2)] * self._batch[dim]
            return [member(matrix, axis, index).squeeze(axis - 2) for index in range(self._batch[dim])]

        sliced = {name: slices(matrix) for name, matrix in {"x": self.x, **self._differentiable_kwargs}.items()}
        return [self.replace(**dict(zip(sliced, own))) for own in zip(*sliced.values())]

    def _sum_batch(self, dim: int) -> LinearOperator:
        return reduce(lambda total, part: total + part, self.members(dim))

    def _prod_batch(self, dim: int) -> LinearOperator:
        return reduce(lambda total, part: total * part, self.members(dim))


class CrossOperator(KernelMatrix, UnsymmetricOperator):
    """K(x, right). A product costs O(n + m log n) with terms on lines, and otherwise O(nm)."""

    right: Tensor

    @property
    def points(self) -> tuple[Tensor, Tensor]:
        return self.x, self.right

    def _size(self) -> torch.Size:
        return torch.Size((*self._batch, self.x.shape[-2], self.right.shape[-2]))

    def is_symmetric(self) -> bool:
        return self.is_square and inspect_values(lambda equal: bool(equal.all()), self.x == self.right)

    def _transpose_nonbatch(self) -> CrossOperator:
        return self.replace(x=self.right, right=self.x)

    def _block(self, rows: Index, columns: Index) -> LinearOperator:
        return self.cross(self.x[..., rows, :], self.right[..., columns, :])

    @uncompiled
    def _diagonal(self) -> Tensor:
        covariance, left, right = self._checked_arguments()
        return covariance.paired(left, right).to(self.dtype).expand(self.shape[:-1]).contiguous()

    def _product(self, rhs: Tensor) -> list[Tensor]:
        covariance, left, right = self._checked_arguments()
        # These points are not training data, so the kernel does not remember them.
        problem = Problem.of(
            right,
            covariance,
            None,
            KernelState(),
            method=self.preference,
            is_torch_only=self.is_torch_only,
            reads_slopes=self.reads_slopes,
        )
        problem = replace(problem, kernel_state=self.kernel_state)
        job = Job(Work.CROSS, self.shape[:-1].numel(), columns=rhs.shape[-1])
        return [choose_solver(problem, job).cross_matmul(rhs)(left)]

    def _matmul(self, rhs: Tensor) -> Tensor:
        return self.apply_to(lambda columns: self.compute(CrossOperator._product, columns)[0], rhs)


class PriorOperator(KernelMatrix, SymmetricOperator):
    """The covariance K(x, x) + noise. The structure of the inputs is looked for when it is first used."""

    def problem(self) -> Problem:
        """Return the matrix as the solvers take it."""
        covariance, prepare = self.narrowed()
        noise = None if self.noise is None else self.noise_column()
        return Problem.of(
            prepare(self.x),
            covariance,
            noise,
            self.kernel_state,
            method=self.preference,
            is_torch_only=self.is_torch_only,
            reads_slopes=self.reads_slopes,
            jitter=self.jitter,
        )

    @property
    def has_noise(self) -> bool:
        return self.noise is not None or any(map(is_noise, self.terms))

    def why_no_root(self) -> str | None:
        refusal = why_dense(self.problem(), Job(Work.ROOT))
        return None if refusal is None else refusal.reason

    def solver(self, job: Job = SOLVE) -> Solver:
        return (planned_solver if job.work is Work.LIKELIHOOD else choose_solver)(self.problem(), job)

    @property
    def structure(self) -> str:
        """The structure that was found in the inputs.

        It is ``"line"``, ``"full_grid"``, ``"sparse_grid"``, either grid with ``"+points"``, ``"partial_grid"``,
        ``"additive"`` or ``"scattered"``. Where the members of a batch differ, it lists them all, with commas.
        """
        return structure_of(self.problem())

    def prior_variance(self) -> Tensor:
        covariance, x, _ = self._checked_arguments()
        return covariance.variance_at(x)

    @uncompiled
    def _diagonal(self) -> Tensor:
        return (self.prior_variance() + self.noise_column()[..., 0]).to(self.dtype).expand(self.shape[:-1]).contiguous()

    def _dense(self) -> Tensor:
        return super()._dense() if self.noise is None else add_noise(super()._dense(), self.noise_column())

    @uncompiled
    def _matmul(self, rhs: Tensor) -> Tensor:
        if min(ranges(self.scales, self.noise_column())[0]) >= 0:
            return super()._matmul(rhs)
        # The solvers take covariances, so a negative multiple or a difference is split in two.
        added = self.scales.where(self.scales >= 0, 0.0)
        first, second = (self.replace(scales=scales, noise=None) for scales in (added, added - self.scales))
        return first._matmul(rhs) - second._matmul(rhs) + self.apply_to(self.noise_column().mul, rhs)

    def _off_diagonal_block(self, rows: Index, columns: Index) -> LinearOperator:
        if self.noise is not None:
            numbers = torch.arange(self.shape[-1], device=self.device)
            if torch.zeros_like(numbers).index_fill(0, numbers[rows], 1)[columns].any():
                return super()._off_diagonal_block(rows, columns)
        return self.cross(self.x[..., rows, :], self.x[..., columns, :])


#: Format 1 pickled these names.
KPProductOperator = KPAdditiveOperator = PriorOperator


class KPLinearOperator(PriorOperator):
    """The n×n matrix of one 1-D Matérn kernel, K = Φ·A⁻¹, with any outputscale and noise, in O(n) storage.

    Do not build one yourself. For every accelerated kernel, ``kernel(x).evaluate_kernel()`` is a ``LinearOperator``
    whose ``matmul``, ``solve``, ``logdet``, ``inv_quad``, ``inv_quad_logdet``, ``diagonal`` and ``root_decomposition``
    use the structure. It keeps that structure when it is scaled, added to a diagonal, or added to or multiplied by
    another kernel's operator. Every such operator also tells how it is solved:

    - ``structure`` names what was found in the inputs, such as ``"line"`` or ``"full_grid"``.
    - ``method`` names the solver of a training step. For a batch whose members differ, this and ``structure`` are lists
      with commas.
    - ``logdet_standard_error()`` is zero unless the method is ``"cg"``.
    - ``cg_iterations`` counts the iterations of the kernel's latest conjugate-gradient solve.

    The operator of a lone 1-D Matérn kernel has this class. Its operations are exact and differentiable, and cost
    O(ν³n). It also has the banded factors of kernel packets, ``a`` and ``phi``, and their ``basis``. Those need
    distinct inputs, and are in sorted order and float64.

    Example:
        >>> import torch
        >>> from kp_gpytorch import KPMaternKernel
        >>> x = torch.arange(8, dtype=torch.float64)
        >>> matrix = KPMaternKernel(nu=1.5)(x).evaluate_kernel().add_jitter(0.1)
        >>> matrix.structure, matrix.method
        ('line', 'state_space')
        >>> torch.allclose(matrix.to_dense() @ matrix.a.to_dense(), matrix.phi.to_dense())
        True
    """

    @property
    def basis(self) -> PacketBasis:
        """The :class:`PacketBasis` on the sorted inputs, which must be distinct."""
        covariance = self.covariance()
        return PacketBasis(covariance.columns(self.x, 0), covariance.orders[0] - 0.5, self.parameters[..., 0, 0])

    @property
    def a(self) -> BandedOperator:
        """The banded matrix A, with ν + 1/2 bands to each side, as an operator with ``to_dense()``."""
        return self.basis.a

    @property
    def phi(self) -> BandedOperator:
        """The banded product of this matrix and A: outputscale·Φ + noise·A."""
        return self.basis.scaled_phi(self.narrowed()[0].scales, self.noise_column())
