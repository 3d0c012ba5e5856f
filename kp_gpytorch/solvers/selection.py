"""Which solver runs for which inputs. All of that policy is here."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from kp_gpytorch import settings
from kp_gpytorch.diagnostics import LARGE_DENSE_SIZE, SINGULAR_REPEATS, DenseFallbackWarning
from kp_gpytorch.solvers.base import Multiplier, Solver
from kp_gpytorch.solvers.batches import StackedSolver, member
from kp_gpytorch.solvers.covariance import Covariance
from kp_gpytorch.solvers.dense import ScatteredSolver
from kp_gpytorch.solvers.hierarchical import HierarchicalSolver
from kp_gpytorch.solvers.iterative import IterativeSolver
from kp_gpytorch.solvers.kronecker import KroneckerSolver
from kp_gpytorch.solvers.line import LineSolver
from kp_gpytorch.solvers.missing_cells import ObservedBlock
from kp_gpytorch.solvers.noisy_grid import SHORT_AXIS, NoisyGridSolver, has_one_long_axis
from kp_gpytorch.solvers.nystrom import DenseFeatures, Features, LocalFeatures, NystromPreconditioner, evenly_chosen
from kp_gpytorch.solvers.packet_solver import line_solver
from kp_gpytorch.solvers.schur import SchurSolver, WithExtraPoints
from kp_gpytorch.solvers.stochastic_logdet import Preconditioner
from kp_gpytorch.solvers.sums import RowsOfGrid, SumOfTerms
from kp_gpytorch.structure.detection import Design, Placement
from kp_gpytorch.structure.full_grid import FullGrid
from kp_gpytorch.structure.memory import Memory, reusable_tensors
from kp_gpytorch.structure.ordering import Ordering, Permutation
from kp_gpytorch.structure.sparse_grid import SparseGrid
from kp_gpytorch.tensors import batch_of

#: Terms on one input are stacked up to this many states. The cost is cubic in their number.
MAX_STACKED_STATES = 10
#: Limits on a Nyström preconditioner: its dense elements, its rank, and the rank of a 1-D term.
_MAX_FEATURE_ELEMENTS, _MAX_RANK, _MAX_LINE_RANK = 2**26, 1536, 256


def choose_solver(x: Tensor, covariance: Covariance, noise: Tensor, method: str, memory: Memory) -> Solver:
    """For inputs (*batch, n, d) of any floating dtype, and float64 noise (*batch, n or 1, 1)."""
    noise_ratio, is_noisy = _check_parameters(covariance, noise)
    forced = settings.force_cg.value() and is_noisy and len(covariance.terms) > 1
    is_line = x.shape[-1] == 1 and len(covariance.orders) == len(covariance.terms)
    if is_line and sum(covariance.orders) <= MAX_STACKED_STATES and not forced:
        ordering = memory.lookup(x, "ordering", Ordering)
        return line_solver(
            ordering.following(x.double()) if x.requires_grad else ordering,
            covariance,
            noise,
            noise_ratio,
            method,
            memory,
        )
    layouts = memory.lookup(x, covariance.terms, lambda values: _find_layouts(values, covariance))
    return _Problem(x.double(), covariance, noise, is_noisy, method, memory, layouts).solver()


def _check_parameters(covariance: Covariance, noise: Tensor) -> tuple[float, bool]:
    """The least noise over the largest prior variance, and whether there is any noise."""
    ranges = [torch.aminmax(tensor.detach()) for tensor in (covariance.rates, covariance.scales, noise)]
    least_rate, most_rate, least_scale, most_scale, least_noise, most_noise = torch.stack(
        [end for ends in ranges for end in ends]
    ).tolist()
    if not 0 < least_rate <= most_rate < 1e150:
        raise ValueError(
            "The lengthscale must be positive and finite. Bound it with a constraint, or lower the learning rate."
        )
    if not 0 <= least_scale <= most_scale < float("inf"):
        raise NotPSDError(
            f"The outputscale must be finite and not negative, but it spans {least_scale} to {most_scale}."
        )
    if not 0 <= least_noise <= most_noise < float("inf"):
        raise ValueError(
            f"The noise must be finite and not negative, but it spans {least_noise} to {most_noise}. Constrain it."
        )
    return least_noise / max(most_scale * len(covariance.terms), 1e-300), most_noise > 0


def _find_layouts(x: Tensor, covariance: Covariance) -> Any:
    """For each member of the batch, the ordering or design of each term. Equal members share theirs."""
    members = x.reshape(-1, *x.shape[-2:])
    if len(members) > 1 and bool((members == members[0]).all()):
        members = members[:1]
    return _Layouts(
        members, torch.arange(len(members)).view(*(x.shape[:-2] if len(members) > 1 else ()), 1, 1), covariance
    )


class _Layouts:
    def __init__(self, members: Tensor, numbers: Tensor, covariance: Covariance) -> None:
        self._columns = [covariance.columns(members, term) for term in range(len(covariance.terms))]
        self.numbers = numbers
        self._found: dict[int, list[Ordering | Design]] = {}

    def of(self, number: int) -> list[Ordering | Design]:
        if number not in self._found:
            with reusable_tensors():
                self._found[number] = [(Ordering if x.shape[-1] == 1 else Design)(x[number]) for x in self._columns]
        return self._found[number]


@dataclass(frozen=True)
class _Problem:
    """Several dimensions or several terms."""

    x: Tensor
    covariance: Covariance
    noise: Tensor
    is_noisy: bool
    method: str
    memory: Memory
    all_layouts: _Layouts
    numbers: Tensor | None = None

    @cached_property
    def _numbers(self) -> Tensor:
        return self.all_layouts.numbers if self.numbers is None else self.numbers

    @cached_property
    def _layouts(self) -> list[Any]:
        return self.all_layouts.of(int(self._numbers.flatten()[0]))

    @cached_property
    def _placements(self) -> list[Any]:
        """An ordering or a placement for each term, or None for a term with no structure."""

        def place(design: Design) -> Placement | None:
            # Moving one point breaks a grid, so a gradient in the inputs needs the dense matrix.
            if self.x.requires_grad and torch.is_grad_enabled():
                return None
            with reusable_tensors():
                return design.placement(self.is_noisy or len(self._layouts) > 1) or design.placement(noisy=True)

        return [place(layout) if isinstance(layout, Design) else layout for layout in self._layouts]

    def _mapped(self, change: Any) -> _Problem:
        covariance = replace(
            self.covariance, rates=change(self.covariance.rates), scales=change(self.covariance.scales)
        )
        return replace(
            self, x=change(self.x), covariance=covariance, noise=change(self.noise), numbers=change(self._numbers)
        )

    def solver(self) -> Solver:
        tensors = (self.x, self.covariance.rates, self.covariance.scales, self.noise)
        batch = batch_of(*tensors)
        if None in self._placements:
            return self._dense(None)
        for axis, size in enumerate(batch, -len(batch)):
            if size > 1:
                parts = [self._mapped(partial(member, axis=axis, index=index)) for index in range(size)]
                return StackedSolver([part.solver() for part in parts], axis)
        single = self._mapped(lambda tensor: tensor.reshape(tensor.shape[-2:])) if batch else self
        solver = single._with_noise() if single.noise.any() else single._without_noise()
        solver.structure = self._placements[0].name if len(self._placements) == 1 else "additive"
        return solver

    def _without_noise(self) -> Solver:
        placement = self._placements[0]
        if len(self._placements) > 1 or placement.has_holes or placement.has_repeats:
            return self._dense(self._matrix())
        on_grid = self._on_grid(placement.grid, placement.cells, self.covariance, self.method)
        return SchurSolver(on_grid, self.x, placement.split, self.covariance) if placement.split else on_grid

    def _with_noise(self) -> Solver:
        placement = self._placements[0]
        is_grid = len(self._placements) == 1 and isinstance(placement.grid, FullGrid)
        if not is_grid or placement.split or placement.has_repeats:
            return IterativeSolver(self._matrix(), self.x, self._nystrom, False, self.memory)
        grid, forced = placement.grid, settings.force_cg.value()
        is_constant = len(self.noise) == 1 or (
            not self.noise.requires_grad and bool((self.noise == self.noise[0]).all())
        )
        is_tight = is_constant and has_one_long_axis(grid) and not forced
        if is_tight and not placement.has_holes:
            prior = self._on_grid(grid, placement.cells, self.covariance, "state_space")
            return NoisyGridSolver(prior, self.x, self.covariance, self.noise[:1], self.memory)

        def precondition() -> Preconditioner:
            typical = (
                self.noise[:1] if is_constant else (self.noise + 1e-6 * self.noise.mean()).log().mean().exp().view(1, 1)
            )
            prior = self._on_grid(grid, None, self.covariance, "state_space")
            whole = NoisyGridSolver(prior, self.x, self.covariance, typical, self.memory, 1 if forced else SHORT_AXIS)
            return whole if placement.cells is None else ObservedBlock(whole, placement.cells, self.memory)

        return IterativeSolver(self._matrix(), self.x, precondition, is_tight, self.memory)

    def _on_grid(self, grid: FullGrid | SparseGrid, cells: Tensor | None, covariance: Covariance, method: str) -> Any:
        if isinstance(grid, FullGrid):
            return KroneckerSolver(grid, Permutation(cells), covariance, method, self.memory)
        return HierarchicalSolver(grid, covariance, method, self.memory)

    def _matrix(self) -> SumOfTerms:
        return SumOfTerms(
            [self._multiplier(term) for term in range(len(self._placements))], self.covariance, self.noise
        )

    def _multiplier(self, term: int) -> Multiplier:
        placement, covariance, x = (
            self._placements[term],
            self.covariance.term(term),
            self.covariance.columns(self.x, term),
        )
        if isinstance(placement, Ordering):
            ordering = placement.following(x) if x.requires_grad else placement
            return LineSolver(ordering, covariance, x.new_zeros(1, 1), 0.0, self.memory)
        on_grid = self._on_grid(placement.grid, None, covariance, "state_space")
        if placement.cells is not None:
            on_grid = RowsOfGrid(on_grid, placement.cells, placement.grid.size)
        return WithExtraPoints(on_grid, x, placement.split, covariance) if placement.split else on_grid

    def _nystrom(self) -> Preconditioner:
        """The knots depend on the inputs alone, so that the log-determinant is smooth in the parameters."""
        size, terms = len(self.x), len(self._placements)
        share = max(1, min(_MAX_RANK, size // 2) // terms)
        features: list[Features] = []
        for term, placement in enumerate(self._placements):
            covariance, x = self.covariance.term(term), self.covariance.columns(self.x, term)
            if isinstance(placement, Ordering):
                count = max(2, min(_MAX_LINE_RANK, share) // covariance.orders[0])
                features.append(LocalFeatures(covariance, x, evenly_chosen(placement.distinct_knots, count)))
            else:
                count = max(1, min(share, _MAX_FEATURE_ELEMENTS // (size * terms)))
                features.append(DenseFeatures(covariance, x, _coarse_points(placement.grid, count)))
        return NystromPreconditioner(features, self.noise)

    def _dense(self, multiplier: Multiplier | None) -> Solver:
        def before_building() -> None:
            size, designs = self.x.shape[-2], [layout for layout in self._layouts if isinstance(layout, Design)]
            if not self.is_noisy and len(self._layouts) == 1 and designs[0].has_repeats:
                raise ValueError(SINGULAR_REPEATS)
            if size > LARGE_DENSE_SIZE:
                batch = batch_of(self.x, self.covariance.rates)
                self.memory.going_dense(
                    (*batch, size, size), self.x.device, self._why_dense(), copies=4 + 2 * self.x.shape[-1]
                )
            elif near_miss := next((design.near_miss for design in designs if design.near_miss), None):
                self.memory.warn(DenseFallbackWarning, f"Using dense Cholesky. {near_miss}")

        return ScatteredSolver(self.x, self.covariance, self.noise, before_building, multiplier)

    def _why_dense(self) -> str:
        if self.x.requires_grad and None in self._placements:
            return "The inputs require grad, and moving one point breaks a grid. Detach them, or use 1-D terms."
        if None in self._placements or len(self._layouts) == 1:
            return self._layouts[self._placements.index(None) if None in self._placements else 0].why_not
        return "A sum of terms on several inputs needs noise for linear time. Use a GaussianLikelihood."


def _coarse_points(grid: FullGrid | SparseGrid, count: int) -> Tensor:
    """About ``count`` points that cover a grid."""
    if isinstance(grid, SparseGrid):
        return grid.coarsest_points(count)
    sizes = [1] * len(grid.shape)
    while growing := [
        axis
        for axis, size in enumerate(sizes)
        if size < grid.shape[axis] and math.prod(sizes) * (size + 1) <= count * size
    ]:
        sizes[min(growing, key=sizes.__getitem__)] += 1
    axes = {
        column: evenly_chosen(ordering.knots[:, 0], size)
        for column, ordering, size in zip(grid.columns, grid.orderings, sizes)
    }
    return torch.cartesian_prod(*(axes[column] for column in sorted(axes)))
