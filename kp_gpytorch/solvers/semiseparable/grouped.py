"""A batch that is solved a group of members at a time. Each group's solver sees a problem with one batch axis."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.backends.gradients import with_deferred_gradient
from kp_gpytorch.progress import with_progress
from kp_gpytorch.solvers.base import Function, Posterior, Solver, TermSubset
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.semiseparable.groups import Integers
from kp_gpytorch.structure.layout import Layout, reusable_tensors

_Built = TypeVar("_Built")


class Part(NamedTuple):
    """Some members, by their places in the flattened batch, and what makes their solver."""

    members: Integers
    build: Callable[[Problem], Solver]


class _Partition:
    """Splits tensors among the groups, and joins their results.

    In a group's tensor, the last batch axis runs over its members. Before it come the axes along which the problem is
    the same. An ``event_rank`` counts the axes after the batch.
    """

    def __init__(self, batch: tuple[int, ...], groups: Sequence[Integers], device: torch.device) -> None:
        self.batch, self._rank, self._sizes = batch, len(batch), [len(group) for group in groups]
        self._axes = [axis for axis in range(-len(batch), 0) if batch[axis] > 1] or [-1]
        self._shape, order = [batch[axis] for axis in self._axes], np.concatenate(groups)
        self._order = self._inverse = None
        if (np.diff(order) < 0).any():
            with reusable_tensors():
                self._order, self._inverse = (torch.as_tensor(each, device=device) for each in (order, order.argsort()))

    def _places(self, event_rank: int) -> tuple[list[int], list[int]]:
        """Return the members' axes in the caller's tensors, and where they go to be flattened."""
        return [axis - event_rank for axis in self._axes], list(range(-event_rank - len(self._axes), -event_rank))

    def split(self, tensor: Tensor, event_rank: int = 2) -> Sequence[Tensor]:
        given, moved = self._places(event_rank)
        tensor = tensor[(None,) * (self._rank + event_rank - tensor.dim())].movedim(given, moved)
        if all(tensor.shape[axis] == 1 for axis in moved):
            return [tensor.flatten(moved[0], moved[-1])] * len(self._sizes)
        tensor = tensor.expand(*tensor.shape[: moved[0]], *self._shape, *[-1] * event_rank).flatten(moved[0], moved[-1])
        tensor = tensor if self._order is None else tensor.index_select(moved[-1], self._order)
        return tensor.split(self._sizes, moved[-1]) if len(self._sizes) > 1 else [tensor]

    def split_own(self, matrix: Tensor) -> list[Tensor]:
        """Split one of the problem's own matrices, into (members or 1, rows, width)."""
        return [part.flatten(0, -3) for part in self.split(matrix)]

    def join(self, results: Iterable[Tensor], event_rank: int) -> Tensor:
        given, moved = self._places(event_rank)
        parts = [each[(None,) * (1 + event_rank - each.dim())] for each in results]
        parts = [
            each.expand(*each.shape[: moved[-1]], size, *[-1] * event_rank) for each, size in zip(parts, self._sizes)
        ]
        joined = torch.cat(parts, moved[-1]) if len(parts) > 1 else parts[0]
        joined = joined if self._inverse is None else joined.index_select(moved[-1], self._inverse)
        joined = joined.unflatten(moved[-1], self._shape)
        return joined[(None,) * (self._rank + event_rank - joined.dim())].movedim(moved, given)


class GroupedSolver(Solver):
    """The solver of a batch, made of one solver for each of its ``parts``.

    Unless it ``keeps`` those, each operation builds them again in turn, and so does a likelihood's backward pass.
    Its memory is then that of the data and of one group.
    """

    def __init__(self, problem: Problem, parts: Sequence[Part], method: str, keeps: bool = True) -> None:
        self._problem, self._parts, self.method, self._keeps = problem, parts, method, keeps
        self.partition = partition = _Partition(problem.batch, [part.members for part in parts], problem.x.device)
        self.guard, covariance = problem.guard, problem.covariance
        # A solver that is built under `no_grad` may be kept, and differentiated later.
        with torch.enable_grad():
            tensors = problem.x, covariance.parameters, covariance.scales, problem.noise
            self._tensors = list(zip(*map(partition.split_own, tensors)))
        self._layouts = _layouts_of(problem.layout, partition, parts, keeps)
        self._solver = self.kept(partial(_solver_of, problem, parts, self._layouts, self._tensors))

    def kept(self, build: Callable[[int], _Built]) -> Callable[[int], _Built]:
        """Return a function of a group's number, which remembers its results if the groups are kept."""
        build = torch.enable_grad()(build)
        return cache(build) if self._keeps else build

    def each(self, operation: Callable[..., _Built], *split: Sequence[Tensor]) -> list[_Built]:
        """Return ``operation(number, *tensors)`` for each group, given the ``split`` tensors."""
        numbers = with_progress(range(len(self._parts)), "Solving")
        return [operation(number, *(tensors[number] for tensors in split)) for number in numbers]

    def _call(self, name: str, event_rank: int, *matrices: Tensor) -> Tensor:
        split = map(self.partition.split, matrices)
        results = self.each(lambda number, *own: getattr(self._solver(number), name)(*own), *split)
        return self.partition.join(results, event_rank)

    def matmul(self, rhs: Tensor) -> Tensor:
        return self._call("matmul", 2, rhs)

    def solve(self, rhs: Tensor) -> Tensor:
        return self._call("solve", 2, rhs)

    def inv_quad(self, rhs: Tensor) -> Tensor:
        return self.inv_quad_logdet(rhs)[0]

    def logdet(self) -> Tensor:
        return self.inv_quad_logdet(self._problem.noise.new_zeros(self._problem.size, 1))[1]

    def inverse_diagonal(self) -> Tensor:
        return self._call("inverse_diagonal", 1)

    def inv_quad_logdet(self, target: Tensor, mean: Tensor | None = None) -> tuple[Tensor, Tensor]:
        residuals = self.partition.split(target if mean is None else target - mean)
        quadratics, logdets = zip(*self.each(self._likelihood, residuals))
        return self.partition.join(quadratics, 1), self.partition.join(logdets, 0)

    def _likelihood(self, number: int, residual: Tensor) -> Sequence[Tensor]:
        if self._keeps or not torch.is_grad_enabled():
            return self._solver(number).inv_quad_logdet(residual)
        problem, layouts, build = self._problem, self._layouts, self._parts[number].build
        tensors = [*self._tensors[number], residual]

        def compute(tracked: Sequence[Tensor], *_: bool) -> Sequence[Tensor]:
            given = iter(tracked)
            *own, rhs = (next(given, each.detach()) if each.requires_grad else each for each in tensors)
            return build(_problem_of(problem, layouts(number), own)).inv_quad_logdet(rhs)

        with torch.no_grad():
            values = [value.clone() for value in compute([])]
        return with_deferred_gradient(values, [each for each in tensors if each.requires_grad], compute)

    def marginals(self, x: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        def of_group(number: int, points: Tensor, own: Tensor) -> Sequence[Tensor]:
            return torch.broadcast_tensors(*self._solver(number).marginals(points, own))

        means, variances = zip(*self.each(of_group, self.partition.split(x), self.partition.split(residual, 1)))
        return self.partition.join(means, 1), self.partition.join(variances, 1)

    def posterior(self, subset: TermSubset = None) -> Posterior:
        return _GroupedPosterior(self, self.kept(lambda number: self._solver(number).posterior(subset)))


def _layouts_of(whole: Layout, partition: _Partition, parts: Sequence[Part], keeps: bool) -> Callable[[int], Layout]:
    """Return a function that gives each group's layout. If they are kept, the next step finds those that it can use."""
    if whole.x.shape[:-2].numel() == 1:
        return lambda _: whole.first
    with reusable_tensors():
        points = partition.split_own(whole.x)
    if not keeps:
        return lambda number: Layout(points[number])
    latest: dict[Hashable, Layout] = whole.once("of groups", dict)
    keys = [(partition.batch, part.members.tobytes()) for part in parts]
    layouts = [latest.get(key) or Layout(x) for key, x in zip(keys, points)]
    latest.clear()
    latest.update(zip(keys, layouts))
    return layouts.__getitem__


def _problem_of(whole: Problem, layout: Layout, tensors: Sequence[Tensor]) -> Problem:
    """Return the problem of one group, given its points, parameters, scales and noise."""
    x, parameters, scales, noise = tensors
    covariance = replace(whole.covariance, parameters=parameters, scales=scales)
    return replace(whole, x=x, covariance=covariance, noise=noise, layout=layout)


def _solver_of(
    whole: Problem,
    parts: Sequence[Part],
    layouts: Callable[[int], Layout],
    tensors: Sequence[Sequence[Tensor]],
    number: int,
) -> Solver:
    return parts[number].build(_problem_of(whole, layouts(number), tensors[number]))


class _GroupedPosterior(Posterior):
    def __init__(self, solver: GroupedSolver, of_group: Callable[[int], Posterior]) -> None:
        self._solver, self._partition, self._of_group = solver, solver.partition, of_group

    def _joined(self, operation: Callable[..., Tensor], event_rank: int, *points: Tensor) -> Tensor:
        return self._partition.join(self._solver.each(operation, *map(self._partition.split, points)), event_rank)

    def fit(self, residual: Tensor) -> Function:
        # The groups are fitted when they are first used, by when the caller may have changed its tensor.
        residuals = self._partition.split(residual.clone(), 1)
        means = self._solver.kept(lambda number: self._of_group(number).fit(residuals[number]))
        return partial(self._joined, lambda number, x: means(number)(x), 1)

    def variance(self, x: Tensor) -> Tensor:
        return self._joined(lambda number, own: self._of_group(number).variance(own), 1, x)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        if right is left:
            return self._joined(lambda number, own: self._of_group(number).covariance(own, own), 2, left)
        return self._joined(lambda number, *own: self._of_group(number).covariance(*own), 2, left, right)
