"""Finds the grid in d-dimensional inputs. Coordinates are compared exactly and are never snapped."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.structure.full_grid import FullGrid
from kp_gpytorch.structure.labels import label_rows, relabel
from kp_gpytorch.structure.sparse_grid import SparseGrid

#: The most points off the grid that a Schur complement takes on.
MAX_EXTRA_POINTS = 1000
#: A handful of points fill a tenth of some grid by chance, so this many are not read as one.
_MIN_PARTIAL_ROWS = 64
#: Coordinates closer than this share of their axis's magnitude are reported as differing by rounding.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Placement:
    """Where the rows lie on a grid."""

    grid: FullGrid | SparseGrid
    #: The cell of each row on the grid. None if row i is cell i.
    cells: Tensor | None = None
    has_holes: bool = False
    has_repeats: bool = False
    #: With points off the grid: the rows on it, then the others.
    split: tuple[Tensor, Tensor] | None = None

    @property
    def name(self) -> str:
        kind = "sparse_grid" if isinstance(self.grid, SparseGrid) else "partial_grid" if self.has_holes else "full_grid"
        return f"{kind}+points" if self.split else kind


class Design:
    """The ways to read (n, d) inputs as a grid. Each is worked out on the host, once, when first asked for."""

    def __init__(self, x: Tensor) -> None:
        self._x, self._device = x.cpu().numpy(), x.device

    def placement(self, noisy: bool) -> Placement | None:
        """The reading with the best solver. Holes and repeats need noise."""
        if len(self._x) < 2:
            return None
        if not noisy:
            return self._complete or self._with_extras
        if self._full is None and self._fill >= 0.5 and self._embedded:
            return self._embedded
        return self._complete or self._repeated or self._with_extras or self._embedded

    @cached_property
    def has_repeats(self) -> bool:
        return len(self._distinct_rows[0]) < len(self._x)

    @cached_property
    def near_miss(self) -> str | None:
        """Says so if only rounding keeps the inputs from being a grid."""
        snapped, culprits = self._x.copy(), []
        for column, (values, code) in enumerate(zip(*self._coded)):
            gaps = np.diff(values)
            close = gaps < min(_ROUNDING * np.abs(values).max(), 1e-3 * gaps.max(initial=0))
            if close.any():
                snapped[:, column] = values[np.append(True, ~close)][np.append(0, np.cumsum(~close))][code]
                culprits.append(f"column {column} by up to {gaps[close].max():.1e}")
        if not culprits or Design(torch.from_numpy(snapped)).placement(noisy=True) is None:
            return None
        return (
            f"The inputs just miss being a grid: coordinates that should be equal differ, in {', '.join(culprits)}. "
            "Round them, or build the design with full_grid or sparse_grid."
        )

    @property
    def why_not(self) -> str:
        if self.near_miss:
            return self.near_miss
        if self.placement(noisy=True):
            return "The inputs are a grid with holes, which needs noise: use a GaussianLikelihood, or fill the grid."
        return (
            "With several input dimensions, linear time needs a full grid or a sparse grid. For scattered inputs, use "
            "a sum of 1-D terms, or fewer points."
        )

    def _tensor(self, array: Any) -> Tensor:
        with torch.inference_mode(False):
            return torch.from_numpy(np.ascontiguousarray(array)).to(self._device)

    def _subset(self, rows: Any) -> Design:
        subset = Design(torch.from_numpy(self._x[rows]))
        subset._device = self._device
        return subset

    @cached_property
    def _coded(self) -> tuple[list[Any], list[Any]]:
        """Each column's distinct values, and each row's position among them."""
        values, codes = [], []
        for strided in self._x.T:
            column = np.ascontiguousarray(strided)
            # A sample holds most of a grid's coordinates, so only the rows that it misses are sorted.
            known = np.unique(column[:: max(1, len(column) // 4096)])
            code = np.searchsorted(known, column).clip(max=len(known) - 1)
            missed = np.flatnonzero(known[code] != column)
            merged, positions = np.unique(np.append(known, column[missed]), return_inverse=True)
            code = positions[code]
            code[missed] = positions[len(known) :]
            values.append(merged)
            codes.append(code.astype(np.int32))
        return values, codes

    @cached_property
    def _distinct_rows(self) -> tuple[Any, Any]:
        return label_rows(self._coded[1])

    @cached_property
    def _fill(self) -> float:
        return len(self._x) / math.prod(len(values) for values in self._coded[0])

    @cached_property
    def _in_enclosing_grid(self) -> Placement:
        values, codes = self._coded
        grid = FullGrid(values, list(range(len(values))), self._device)
        cells = np.ravel_multi_index(codes, grid.shape)
        filled = len(relabel(cells, grid.size)[0])
        return Placement(grid, self._tensor(cells), has_holes=filled < grid.size, has_repeats=filled < len(cells))

    @cached_property
    def _full(self) -> Placement | None:
        if grid := FullGrid.in_nested_order(self._x, self._device):
            return Placement(grid)
        return self._in_enclosing_grid if self._fill == 1 and not self._in_enclosing_grid.has_holes else None

    @cached_property
    def _embedded(self) -> Placement | None:
        return self._in_enclosing_grid if self._fill >= 0.1 and len(self._x) > _MIN_PARTIAL_ROWS else None

    @cached_property
    def _lonely(self) -> Any:
        """Rows with two coordinates that no other row shares. No grid holds one, and scattered rows all are."""
        return sum((np.bincount(code) == 1)[code].astype(np.int16) for code in self._coded[1]) >= 2

    @cached_property
    def _complete(self) -> Placement | None:
        if self._full or self._lonely.any():
            return self._full
        grid = SparseGrid.recognise(*self._coded, self._device)
        return Placement(grid) if grid else None

    @cached_property
    def _repeated(self) -> Placement | None:
        if self._lonely.any() or not self.has_repeats:
            return None
        examples, labels = self._distinct_rows
        found = self._subset(examples)._complete
        if found is None or len(self._x) <= _MIN_PARTIAL_ROWS:
            return None
        cells = self._tensor(labels)
        return Placement(found.grid, cells if found.cells is None else found.cells[cells], has_repeats=True)

    @cached_property
    def _with_extras(self) -> Placement | None:
        count, dimension = self._x.shape
        least = max(count - MAX_EXTRA_POINTS, count // 20, dimension + 2)
        rows = np.flatnonzero(~self._lonely)
        if len(rows) < least:
            return None
        rows = np.intersect1d(rows, self._distinct_rows[0])
        rows = rows[_downward_closed_part([code[rows] for code in self._coded[1]])]
        found = self._subset(rows)._complete if least <= len(rows) < count else None
        if found is None:
            return None
        others = np.setdiff1d(np.arange(count), rows)
        return Placement(found.grid, found.cells, split=(self._tensor(rows), self._tensor(others)))


def _downward_closed_part(codes: list[Any]) -> Any:
    """Positions of distinct rows that form a grid, or none. Hashing is safe here: the result is verified exactly."""
    generator = np.random.default_rng(0)
    salts = [generator.integers(2**63, size=code.max() + 1, dtype=np.uint64)[code] for code in codes]
    keys = np.sum(salts, 0)
    fibres = [np.unique(keys - salt, return_inverse=True)[1] for salt in salts]
    # Extra points can share a coordinate, such as a bound. Only rows with a neighbour rank the coordinates.
    connected = np.any([np.bincount(fibre)[fibre] > 1 for fibre in fibres], 0)
    ranks = [np.argsort(np.argsort(-np.bincount(code, connected), kind="stable"))[code] for code in codes]
    orders = [np.lexsort((rank, fibre)) for rank, fibre in zip(ranks, fibres)]
    kept = connected
    while kept.any():
        before = kept.sum()
        for rank, fibre, order in zip(ranks, fibres, orders):
            # A row stays if its fibre holds every coarser point.
            rows = order[kept[order]]
            kept[rows] = np.arange(len(rows)) - np.searchsorted(fibre[rows], fibre[rows]) == rank[rows]
        if kept.sum() == before:
            break
    return np.flatnonzero(kept)
