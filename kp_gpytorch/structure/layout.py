"""The cache of everything that has been computed from one set of inputs alone."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from kp_gpytorch.broadcasting import member, take_columns
from kp_gpytorch.structure.detection import Design
from kp_gpytorch.structure.ordering import Ordering
from kp_gpytorch.transforms import inspect_values

_Result = TypeVar("_Result")


@contextmanager
def reusable_tensors() -> Iterator[None]:
    """Make tensors that hold no graph, and that autograd may use later even if this runs in inference mode."""
    with torch.inference_mode(False), torch.no_grad():
        yield


class Sites(NamedTuple):
    """The distinct rows of some input columns, such as the stations of a space-time model."""

    points: Tensor  #: (sites, columns)
    labels: Tensor  #: The site of each row, (n,).

    @staticmethod
    def of(x: Tensor) -> Sites:
        """Return the sites of (n, columns) inputs, in lexicographic order."""
        labels = torch.zeros(len(x), dtype=torch.long, device=x.device)
        for column in x.unbind(-1):
            values, codes = column.unique(return_inverse=True)
            distinct, labels = (labels * len(values) + codes).unique(return_inverse=True)
        examples = torch.zeros_like(distinct).scatter(0, labels, torch.arange(len(x), device=x.device))
        return Sites(x[examples], labels)


class Layout:
    """The structure of (*batch, n, d) inputs of any dtype. Each part is computed when first asked for, and kept.

    `design` and `sites` need inputs without a batch: take a `member` first.
    """

    def __init__(self, x: Tensor) -> None:
        self.x = x
        self._cache: dict[Hashable, Any] = {}
        #: The latest `solvers.plan.Plan` of a training step on these inputs.
        self.plan: object = None

    def once(self, key: Hashable, find: Callable[[], _Result]) -> _Result:
        """Return the value cached under ``key``, which ``find`` computes the first time, with no graph."""
        if key not in self._cache:
            with reusable_tensors():
                self._cache[key] = find()
        return self._cache[key]

    def _columns(self, columns: tuple[int, ...]) -> Tensor:
        return take_columns(self.x, columns).double()

    def extent(self) -> Tensor:
        """Return the largest magnitude in each column, (1, d)."""
        rows = self.x.flatten(0, -2) if self.x.numel() else self.x.new_zeros(1, self.x.shape[-1])
        return self.once("extent", lambda: torch.maximum(rows.amax(0, True), -rows.amin(0, True)).double())

    def distinct(self, column: int) -> int:
        """Count the distinct values in a column."""
        return self.once(("distinct", column), lambda: inspect_values(lambda x: len(x[..., column].unique()), self.x))

    def ordering(self, column: int) -> Ordering:
        """Return the sorted order of one column."""
        return self.once(("ordering", column), lambda: Ordering(self._columns((column,))))

    def design(self, columns: tuple[int, ...]) -> Design:
        """Return the grids that these columns form."""
        return self.once(("design", columns), lambda: Design(self._columns(columns)))

    def sites(self, columns: tuple[int, ...]) -> Sites:
        """Return the distinct rows of these columns."""
        return self.once(("sites", columns), lambda: Sites.of(self._columns(columns)))

    def member(self, axis: int, index: int) -> Layout:
        """Return the layout of one slice of the batch. If all members are equal, they share one layout."""
        if self.first.x.numel() == self.x.numel() or self.once("is uniform", self._is_uniform):
            return self.first
        return self.once((axis, index), lambda: Layout(member(self.x, axis, index)))

    @property
    def first(self) -> Layout:
        """The layout of the first member, with no batch axes."""
        return self if self.x.dim() == 2 else self.once("first", lambda: Layout(self.x[(0,) * (self.x.dim() - 2)]))

    def _is_uniform(self) -> bool:
        return inspect_values(lambda equal: bool(equal.all()), self.x == self.first.x)
