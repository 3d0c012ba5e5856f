"""The matrix to be solved, K(x, x) + noise, and the facts about it that decide which solver runs.

The linear-time solvers sort the rows along one input column, called the *time* whatever it measures. Their cost depends
on the number of *states*: the size of the state-space form of the covariance along that column. A *site* is a distinct
value of other columns, such as a weather station. `covariance.components` defines all three.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from kp_gpytorch.broadcasting import batch_of, member, take_columns
from kp_gpytorch.covariance.components import SplitTerm
from kp_gpytorch.covariance.expansions import Expandable
from kp_gpytorch.covariance.factors import FiniteRank, SameRow, Semiseparable
from kp_gpytorch.covariance.matern import Matern
from kp_gpytorch.covariance.sites import derivative_order
from kp_gpytorch.covariance.terms import Covariance, Term, columns_of, is_noise, ranges
from kp_gpytorch.covariance.waves import FEWEST_WAVES
from kp_gpytorch.diagnostics import LARGE_DENSE_SIZE, ParameterError
from kp_gpytorch.solvers.jitter import Jitter
from kp_gpytorch.solvers.precision import Guard
from kp_gpytorch.structure.detection import Placement
from kp_gpytorch.structure.kernel_state import KernelState
from kp_gpytorch.structure.layout import Layout, reusable_tensors
from kp_gpytorch.structure.ordering import Ordering
from kp_gpytorch.transforms import is_tracked, under_transform

#: In `Problem.noise_ratio`, a term that is constant in time counts for this share of its variance. A Kalman filter soon
#: learns such a term, and then its prior variance costs few digits. The value is a judgement.
_CONSTANT_TERM_WEIGHT = 1e-4
_CHANGES_IN_TIME = Semiseparable | Expandable

_Found = TypeVar("_Found")


class TrainingSide(NamedTuple):
    """The training points and the covariance in K(x*, X), with gradients that the training solve lacks.

    By default GPyTorch differentiates a prediction through K(x*, X), and holds (K + noise)⁻¹ fixed. These tensors equal
    the problem's own in value, and differ only in their autograd graphs.
    """

    x: Tensor
    covariance: Covariance


class Ranges(NamedTuple):
    """The extremes of the outputscales and the noise over the batch, read from the device once."""

    least_scale: float  #: Over all the terms.
    most_scales: list[float]  #: One for each term.
    least_noise: float
    most_noise: float


def _ranges(*matrices: Tensor) -> tuple[list[float], list[float]]:
    """Return the `ranges` of some matrices. Single rows on the CPU are simply read, since no device is waited for."""
    if under_transform() or not all(matrix.is_cpu and matrix.shape[:-1] == (1,) for matrix in matrices):
        return ranges(*matrices)
    values = [value for matrix in matrices for value in matrix.tolist()[0]]
    return values, values


@dataclass(frozen=True)
class Problem:
    """The matrix K(x, x) + noise. Build one with `Problem.of`, which validates it."""

    #: The points, (*batch, n, d), in any dtype.
    x: Tensor
    covariance: Covariance
    #: The variances on the diagonal, (*batch, n or 1, 1), in float64.
    noise: Tensor
    #: What the kernel keeps between calls. Warnings go through it, so that they are not repeated.
    kernel_state: KernelState
    #: The cache of what has been found in the points: their sort orders, sites and grids.
    layout: Layout
    ranges: Ranges
    #: The kernel's ``method`` argument: "auto", or the method that the user has forced.
    method: str = "auto"
    #: Whether the solver must be in plain torch, which has derivatives of every order.
    is_torch_only: bool = False
    #: Whether the posterior must be able to predict slopes. See `covariance.slopes`.
    reads_slopes: bool = False
    jitter: Jitter = Jitter.NEVER
    training_side: TrainingSide | None = None
    #: If the rows are the nodes of a summary (see `solvers.summary`), the least noise of the original observations.
    observed_noise: float | None = None
    _found: dict[Hashable, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @staticmethod
    def of(
        x: Tensor,
        covariance: Covariance,
        noise: Tensor | None,
        kernel_state: KernelState,
        *,
        method: str = "auto",
        is_torch_only: bool = False,
        reads_slopes: bool = False,
        jitter: Jitter = Jitter.NEVER,
    ) -> Problem:
        """Return the problem, or raise if its points or parameters are invalid. A ``noise`` of None means none."""
        noise = covariance.scales.new_zeros(1, 1) if noise is None else noise

        # Both lists hold the parameters, then the terms' scales, and last the noise.
        least, most = _ranges(covariance.parameters, covariance.scales, noise)
        covariance.check_parameters(least, most)
        scales = slice(covariance.parameters.shape[-1], -1)
        if not all(map(math.isfinite, least[scales] + most[scales])):
            raise NotPSDError(
                f"The outputscale must be finite, but it spans {min(least[scales])} to {max(most[scales])}."
            )
        extremes = Ranges(min(least[scales]), most[scales], least_noise=least[-1], most_noise=most[-1])

        layout = kernel_state.layout(x)
        layout.once(("is checked", covariance.terms), lambda: covariance.check_points(layout.x))
        is_torch_only = is_torch_only or under_transform()
        return Problem(
            x, covariance, noise, kernel_state, layout, extremes, method, is_torch_only, reads_slopes, jitter
        )

    def once(self, key: Hashable, find: Callable[[], _Found]) -> _Found:
        """Return what a route has found under ``key``, as it is asked several times. It must not hold the problem."""
        if key not in self._found:
            self._found[key] = find()
        return self._found[key]

    def require_valid_noise(self) -> None:
        least, most = self.ranges.least_noise, self.ranges.most_noise
        if not 0 <= least <= most < math.inf:
            raise ParameterError(
                f"The noise must be finite and not negative, but it spans {least} to {most}. Constrain it."
            )

    @property
    def size(self) -> int:
        return self.x.shape[-2]

    @property
    def allows_jitter(self) -> bool:
        """Whether a failed factorisation may add jitter, whatever the work."""
        return self.jitter is Jitter.ALWAYS

    @property
    def is_noisy(self) -> bool:
        return self.ranges.most_noise > 0

    @property
    def data_bytes(self) -> int:
        """The memory of a sorted copy of the points, with their order, gaps, noise and targets. Any route needs it."""
        return 8 * self.members * self.size * (2 * self.x.shape[-1] + 6)

    @property
    def has_slopes(self) -> bool:
        """Whether its rows, or the new rows of its posterior, observe slopes."""
        return self.x.shape[-1] > self.covariance.width or self.reads_slopes

    @property
    def requires_grad(self) -> bool:
        return self.covariance.requires_grad or self.x.requires_grad or self.noise.requires_grad

    @cached_property
    def supports_compiled_filter(self) -> bool:
        """Whether the Kalman filters and the grid solvers can take the problem at all.

        They give only plain first derivatives, and take no slopes, no `TrainingSide` and no negative scale or noise.
        """
        has_negative_part = min(self.ranges.least_scale, self.ranges.least_noise) < 0
        needs_other_gradients = self.is_torch_only or self.training_side is not None
        return not (needs_other_gradients or has_negative_part or self.has_slopes) and self.size > 0

    @property
    def is_matern_line(self) -> bool:
        """Whether it is a sum of Matérn terms on one column that the square-root filter can take."""
        return self.supports_compiled_filter and self.is_matern and len(self.times) == 1

    @cached_property
    def is_matern(self) -> bool:
        """Whether each term is a product of Matérn factors on distinct columns."""
        terms = self.covariance.terms
        return self.covariance.is_matern and all(len(columns_of(term)) == len(term) for term in terms)

    def is_matern_product(self, term: int) -> bool:
        """Return whether a term is a product of two or more Matérn factors, each on a column of its own."""
        factors = self.covariance.terms[term]
        return 1 < len(factors) == len(columns_of(factors)) and all(isinstance(each, Matern) for each in factors)

    @cached_property
    def variance_bounds(self) -> tuple[float, float]:
        """Bounds on the prior variance of the terms that change in time, and of those that do not."""
        changing = constant = 0.0
        for term, scale in zip(self.covariance.terms, self.ranges.most_scales):
            for factor in term:
                if not factor.is_correlation:
                    extent = take_columns(self.layout.extent(), factor.columns)
                    _, (bound,) = ranges(factor.largest(extent, self.covariance.parameters_of(factor).detach()))
                    scale *= bound
            if any(isinstance(factor, _CHANGES_IN_TIME) for factor in term):
                changing += scale
            else:
                constant += scale
        return changing, constant

    @cached_property
    def noise_ratio(self) -> float:
        """The least noise over a bound on the prior variance. The smaller it is, the more digits a solver can lose."""
        changing, constant = self.variance_bounds
        return self.ranges.least_noise / max(changing + _CONSTANT_TERM_WEIGHT * constant, 1e-300)

    @property
    def guard(self) -> Guard:
        """What checks its solvers' results for lost digits."""
        return Guard.of(self.kernel_state, self.size, self.noise_ratio, any(map(is_noise, self.covariance.terms)))

    # The state-space form along a time column.

    @cached_property
    def has_fixed_states(self) -> bool:
        """Whether its state-space form is the same at any parameters, with no season and no expansion."""
        return all(
            each.has_fixed_rank if isinstance(each, FiniteRank) else isinstance(each, Semiseparable)
            for each in self.covariance.factors
        )

    @cached_property
    def times(self) -> tuple[int, ...]:
        """The columns that could be the time."""
        return self.covariance.time_columns

    @cached_property
    def time(self) -> int:
        """The column along which the terms have the fewest states."""
        return min(self.times, key=self.states_along) if len(self.times) > 1 else self.times[0]

    @cached_property
    def states(self) -> int:
        """The number of states along the best `time`."""
        return self.states_along(self.time)

    @cached_property
    def least_terms_and_states(self) -> tuple[int, int]:
        """Quick lower bounds on the numbers of terms and of states in any state-space form of the matrix.

        Finding the true numbers can take as long as a small solve, so routes use these to bound their costs.
        """
        terms, factors = self.covariance.terms, self.covariance.factors
        is_expanded = not self.times and any(isinstance(factor, Expandable) for factor in factors)
        # Only small problems gain from the bound, and counting sorts each column.
        sites = max(map(self._least_sites, terms)) if 0 < self.size <= 2 * LARGE_DENSE_SIZE else 1
        return len(terms) + is_expanded * (FEWEST_WAVES - 1), sites

    def _least_sites(self, term: Term) -> int:
        """Return a lower bound on a term's sites: the second largest count of distinct values among its columns.

        The column with the most values can be the time, and factors of finite rank need no sites.
        """
        columns = columns_of([factor for factor in term if not isinstance(factor, FiniteRank | SameRow)])
        return sorted(map(self.layout.first.distinct, columns))[-2] if len(columns) > 1 else 1

    def split_along(self, time: int) -> list[SplitTerm]:
        """Return each term's factors, sorted into processes in this ``time``, features and kernels on sites."""
        terms = self.covariance.terms

        def split() -> list[SplitTerm]:
            return [SplitTerm.of(term, time) for term in terms]

        # Other terms come and go with the parameters, or hold the user's kernel, so they do not outlast the step.
        lasting = partial(self.layout.once, ("splits", terms, time), split) if self.has_fixed_states else split
        return self.once(("splits", time), lasting)

    def has_sites_along(self, time: int) -> bool:
        return any(split.on_sites for split in self.split_along(time))

    def site_derivative_order(self, time: int) -> float:
        """Return the order of the highest derivative that may be taken in the sites. See `covariance.sites`."""
        if not self.has_sites_along(time):
            return 0
        return max(derivative_order(each.x, self.is_torch_only) for each in (self, self.training_side or self))

    def states_by_term(self, time: int) -> list[int]:
        """Return each term's number of states along this ``time``. With sites, the problem must have no batch."""
        splits, sites = self.split_along(time), self.layout.sites
        return self.once(("states", time), lambda: [each.order * each.rank(self.covariance, sites) for each in splits])

    def states_along(self, time: int) -> int:
        return sum(self.states_by_term(time))

    def keeps_outputs_together(self, time: int) -> bool:
        """Return whether each observation's outputs are adjacent once sorted by time, as correlated noise needs."""

        def is_in_runs(column: int) -> bool:
            observations = self.layout.ordering(time).sort(self.layout.x[:, column : column + 1])[:, 0]
            return len(observations.unique_consecutive()) == len(observations.unique())

        columns = columns_of([factor for factor in self.covariance.factors if isinstance(factor, SameRow)])
        return all(self.layout.once(("together", time, column), partial(is_in_runs, column)) for column in columns)

    def ordering(self, column: int) -> Ordering:
        """Return the cached sort order of a column. Its sorted values carry the points' gradient, if they have one."""
        ordering = self.layout.ordering(column)
        return ordering.following(self.x[..., column : column + 1].double()) if self.x.requires_grad else ordering

    def labels_of(self, columns: tuple[int, ...]) -> list[int]:
        """Return the user's own numbers of some columns, for messages."""
        return [self.covariance.labels[column] if self.covariance.labels else column for column in columns]

    # Grids.

    def placement_of(self, term: int) -> Placement | None:
        """Return where the rows lie on a grid, for a term that is a product of Matérns. There must be no batch."""
        if not (self.supports_compiled_filter and self.is_matern_product(term)):
            return None
        if is_tracked(self.x) and torch.is_grad_enabled():
            # Moving one point breaks a grid, so a gradient in the inputs needs another solver.
            return None
        design = self.layout.design(columns_of(self.covariance.terms[term]))
        with reusable_tensors():
            return design.placement(self.is_noisy or len(self.covariance.terms) > 1) or design.placement(noisy=True)

    @cached_property
    def placement(self) -> Placement | None:
        """Where the rows lie on a grid, if the covariance has a single term."""
        return self.placement_of(0) if len(self.covariance.terms) == 1 else None

    # Smaller problems: one term, or one member of the batch.

    def only(self, term: int) -> Problem:
        """Return the problem of one term alone, with no noise."""
        alone = Ranges(self.ranges.least_scale, [self.ranges.most_scales[term]], 0.0, 0.0)
        return replace(self, covariance=self.covariance.only([term]), noise=self.noise.new_zeros(1, 1), ranges=alone)

    @cached_property
    def batch(self) -> tuple[int, ...]:
        """The batch shape to which all the tensors broadcast."""
        tensors = [self.x, self.covariance.parameters, self.covariance.scales, self.noise]
        if self.training_side is not None:
            x, covariance = self.training_side
            tensors += [x, covariance.parameters, covariance.scales]
        return batch_of(*tensors)

    @property
    def members(self) -> int:
        """The number of matrices in the batch."""
        return math.prod(self.batch)

    def _mapped(self, change: Callable[[Tensor], Tensor], layout: Layout) -> Problem:
        """Return the problem with ``change`` applied to each tensor, and the ``layout`` of the changed points."""
        side = self.training_side
        if side is not None:
            side = TrainingSide(change(side.x), side.covariance.map(change))
        x, covariance, noise = change(self.x), self.covariance.map(change), change(self.noise)
        return replace(self, x=x, covariance=covariance, noise=noise, layout=layout, training_side=side)

    def member(self, axis: int, index: int) -> Problem:
        """Return one slice of the batch, along an ``axis`` that counts back from the last batch axis, -1."""
        return self._mapped(partial(member, axis=axis, index=index), self.layout.member(axis, index))

    def each_member(self) -> Iterator[Problem]:
        """Yield the members of the batch, with no batch axes."""
        axis = next((axis for axis in range(-len(self.batch), 0) if self.batch[axis] > 1), None)
        if axis is None:
            yield self.first
            return
        for index in range(self.batch[axis]):
            yield from self.member(axis, index).each_member()

    @property
    def first(self) -> Problem:
        """The first member of the batch, with no batch axes."""
        return self._first if self.batch or self.layout.x.dim() > 2 else self

    @cached_property
    def _first(self) -> Problem:
        return self._mapped(lambda tensor: tensor[(0,) * (tensor.dim() - 2)], self.layout.first)
