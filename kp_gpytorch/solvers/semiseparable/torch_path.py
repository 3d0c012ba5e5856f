"""The torch path of `SemiseparableSolver`, which cuts a problem into blocks and solves by `BlockCholesky`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from kp_gpytorch.broadcasting import take_columns
from kp_gpytorch.covariance.components import SplitTerm
from kp_gpytorch.covariance.slopes import with_slopes
from kp_gpytorch.covariance.terms import Covariance, columns_of
from kp_gpytorch.solvers.base import Function, Posterior, Solver, TermSubset
from kp_gpytorch.solvers.batches import each_member
from kp_gpytorch.solvers.dense import SolvePosterior
from kp_gpytorch.solvers.precision import Guard
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.semiseparable.block_solver import BlockSolver
from kp_gpytorch.solvers.semiseparable.cholesky import Checkpoints, Runs
from kp_gpytorch.solvers.semiseparable.likelihood import quadratic_and_logdet
from kp_gpytorch.solvers.semiseparable.new_points import paired_columns
from kp_gpytorch.solvers.semiseparable.posterior import BlockPosterior, PosteriorMatrix, cross_product
from kp_gpytorch.solvers.semiseparable.series import Rows, Series, block_size, components_of
from kp_gpytorch.structure.layout import Layout


class _Arrangement:
    """The map from the caller's rows to blocks in order of time. Hidden copies of the last row pad the last block."""

    def __init__(self, layout: Layout, time: int, states: int) -> None:
        total, order = len(layout.x), layout.ordering(time).order
        size, numbers = min(block_size(states), total), torch.arange(total, device=layout.x.device)
        order = numbers if order is None else order
        padded = torch.arange(-(-total // size) * size, device=order.device).view(-1, size)
        self._sources, self._is_real = order[padded.clamp(max=total - 1)], (padded < total).unsqueeze(-1)
        #: The position of each of the caller's rows among the rows of the blocks.
        self.places = order.scatter(0, order, numbers)

    def __call__(self, rows: Tensor) -> Tensor:
        """Return the caller's rows (n, ...) as blocks (count, size, ...)."""
        return rows[self._sources]

    def mask(self, start: int, stop: int) -> Tensor:
        """Return (count, size, 1): 1 at the caller's rows from ``start`` to ``stop``, and 0 elsewhere."""
        return (((self._sources >= start) & (self._sources < stop)).unsqueeze(-1) & self._is_real).double()

    def diagonal(self, column: Tensor, start: int, stop: int, elsewhere: float) -> Tensor:
        """Return (count, size, 1): the ``column`` (rows or 1, 1) at the rows of `mask`, and ``elsewhere`` at others."""
        values = column if len(column) == 1 else column[(self._sources - start).clamp(0, len(column) - 1)]
        return torch.where(self.mask(start, stop) > 0, values, elsewhere)


def _build_series(
    problem: Problem, time: int, layout: Layout, new: Tensor | None = None
) -> tuple[Series, _Arrangement]:
    """Return the training covariance in blocks, and the arrangement of its rows.

    Any ``new`` points take up hidden rows. The ``layout`` is that of the training points followed by the new ones.
    """
    count, covariance = len(problem.x), problem.covariance
    splits = [SplitTerm.of(term, time) for term in covariance.terms]
    components = components_of(covariance, splits, layout, time)
    arrange = _Arrangement(layout, time, sum(component.states for component in components))
    labels = [arrange(component.sites.labels) if component.sites else None for component in components]

    def rows_of(x: Tensor, copies: int) -> list[Rows]:
        x = x.double() if new is None else _concatenated(x.double(), new.detach(), covariance.width)
        return [Rows(arrange(x), arrange.mask(0, count), labels * copies)] * len(components)

    rows = rows_of(problem.x, 1)
    if problem.training_side is not None:
        # New points must have the gradients of the training side, and the training covariance must not. So the series
        # holds side - side + training, and new points read only the first copy. The first two cancel in the training
        # covariance, and so do their gradients.
        side = components_of(problem.training_side.covariance, splits, layout, time)
        components = [*side, *(component.negated() for component in side), *components]
        rows = rows_of(problem.training_side.x, 3) * 2 + rows_of(problem.x, 3)
    variances = arrange.diagonal(covariance.variance_at(problem.x.double()).detach().unsqueeze(-1), 0, count, 0.0)
    noise = arrange.diagonal(problem.noise, 0, count, 1.0)
    return Series(components, rows, noise, variances, covariance.width), arrange


def _concatenated(x: Tensor, new: Tensor, width: int) -> Tensor:
    """Return the rows of ``x`` and then the ``new`` ones.

    If either set observes slopes, both get the columns for that.
    """
    if x.shape[-1] != new.shape[-1]:
        x, new = (part if part.shape[-1] > width else with_slopes(part, 0 * part, 1.0) for part in (x, new))
    return torch.cat([x, new])


def merged_with(problem: Problem, new: Tensor) -> Problem:
    """Return the problem with the ``new`` points (m, d) appended. Only its order and its sites are meaningful."""
    everything = _concatenated(problem.x.double(), new, problem.covariance.width).detach()
    return replace(problem, x=everything, layout=Layout(everything))


class TorchPath(BlockSolver):
    """Every operation on a problem's covariance, in batched torch.

    ``time`` is the column along which points are sorted.
    """

    def __init__(self, problem: Problem, time: int, checkpoints: Checkpoints | None = None) -> None:
        self._problem, self._time = problem, time
        self._series, arrange = _build_series(problem, time, problem.layout)
        super().__init__(
            self._series,
            arrange.places,
            problem.guard,
            problem.is_torch_only,
            problem.allows_jitter,
            checkpoints,
        )

    def inv_quad_logdet(self, target: Tensor, mean: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if self.torch_only:
            return super().inv_quad_logdet(target, mean)
        columns = (target if mean is None else target - mean).movedim(-2, 0)
        detached = self._series.part(slice(None), [tensor.detach() for tensor in self._series.tensors()])
        cholesky = self.factorise(Runs(detached, False))
        quadratic, logdet = quadratic_and_logdet(self._series, cholesky, self.as_blocks(columns.flatten(1)))
        return quadratic.view(columns.shape[1:]), logdet

    def logdet(self) -> Tensor:
        if self.torch_only:
            return super().logdet()
        return self.inv_quad_logdet(self._problem.noise.new_zeros(len(self.places), 1))[1]

    def cross_matmul(self, rhs: Tensor) -> Function:
        everything = range(len(self._series.components))
        evaluate = cross_product(self, self._series, self._time, everything, rhs.movedim(-2, 0).flatten(1))
        return lambda x: paired_columns(evaluate(x).unflatten(-1, (-1, rhs.shape[-1])), rhs.shape[:-2])

    def posterior(self, subset: TermSubset = None) -> Posterior:
        problem = self._problem
        if problem.site_derivative_order(self._time):
            # The features of sites would give a wrong gradient in their coordinates, so use the kernel's own formula.
            points = problem.training_side or problem
            return SolvePosterior(self, points.x.double(), points.covariance, subset, problem.kernel_state)
        terms = range(len(problem.covariance.terms)) if subset is None else subset
        prior = (problem.training_side or problem).covariance.only(terms)
        joint = partial(_joint_solver, problem, self._time, terms, prior)
        return BlockPosterior(self, self._series, self._time, terms, prior, joint)


def _joint_solver(
    problem: Problem, time: int, subset: Sequence[int], prior: Covariance, x: Tensor, noise: Tensor
) -> Solver | None:
    """Return the solver of the posterior covariance at ``x`` plus ``noise``, or None if that is not semiseparable.

    The new points join the series as hidden rows, so that each block holds a bounded number of them.
    """
    if x.dim() > 2 or noise.dim() > 2:
        return each_member(partial(_joint_solver, problem, time, subset, prior), x, noise)
    count, width = len(problem.x), prior.width
    everything = _concatenated(problem.x.double().detach(), x, width)
    merged = merged_with(problem, x)
    if not len(x) or not merged.keeps_outputs_together(time):
        return None
    on_sites = columns_of(*(split.on_sites for split in merged.split_along(time)))
    # Features hold a factor's values at the sites, and not its slopes there.
    if x.shape[-1] > width and take_columns(x[:, width:], on_sites).any():
        return None
    series, arrange = _build_series(problem, time, merged.layout, x)
    span = (count, len(everything))
    rows = Rows(arrange(everything), arrange.mask(*span), series.rows[0].labels)
    places = arrange.places[:count]
    cholesky = BlockSolver(series, places, problem.guard, problem.is_torch_only, problem.allows_jitter).cholesky
    variances = arrange.diagonal(prior.variance_at(x).detach().unsqueeze(-1) + 1e-100, *span, 0.0)
    matrix = PosteriorMatrix(series, cholesky, subset, rows, arrange.diagonal(noise, *span, 1.0), variances)
    # The new points have a noise of their own, which the problem's guard knows nothing of.
    return BlockSolver(matrix, arrange.places[count:], Guard(problem.kernel_state), problem.is_torch_only)
