"""Detection of grids in d-dimensional inputs. Coordinates are compared exactly, and are never snapped to a grid."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.structure.full_grid import FullGrid
from kp_gpytorch.structure.labels import label_rows, relabel
from kp_gpytorch.structure.sparse_grid import SparseGrid

#: The most points off a grid. They enter through a dense Schur complement, whose cost is the cube of their number.
MAX_EXTRA_POINTS = 1000
#: The least share of its cells that a grid with holes must fill. The solver works on all cells, so this bounds its
#: work at ten cells for each point.
_MIN_FILL = 0.1
#: From this share on, a full grid with holes is preferred to any other reading, at two cells or fewer for each point.
_PREFERRED_FILL = 0.5
#: A handful of points fill `_MIN_FILL` of some grid by chance, so holes and repeats need more rows than this.
_MIN_PARTIAL_ROWS = 64
#: About this many rows are sorted to guess a column's distinct values. The guess affects only the speed.
_SAMPLE_ROWS = 4096
#: Coordinates closer than this share of their axis's magnitude, a few units of float32's last place, are reported as
#: differing by rounding.
_ROUNDING = 1e-6


@dataclass(frozen=True)
class Placement:
    """A grid, and where the rows of the inputs lie on it."""

    grid: FullGrid | SparseGrid
    #: The cell of each row on the grid. None if row i is cell i.
    cells: Tensor | None = None
    has_holes: bool = False
    has_repeats: bool = False
    #: With points off the grid: the rows on it, then the others.
    split: tuple[Tensor, Tensor] | None = None

    @property
    def name(self) -> str:
        """The public name of this structure, as an operator's ``structure`` gives it."""
        kind = "sparse_grid" if isinstance(self.grid, SparseGrid) else "partial_grid" if self.has_holes else "full_grid"
        return f"{kind}+points" if self.split else kind


class Design:
    """The ways in which (n, d) inputs form a grid. Each is worked out on the host, once, when first asked for.

    Each ``_as_...`` property is one such way: a `Placement`, or None if the inputs do not have that form.
    """

    def __init__(self, x: Tensor) -> None:
        self._x, self._device = x.cpu().numpy(), x.device

    def placement(self, noisy: bool) -> Placement | None:
        """Return the placement that has the best solver, or None if there is no grid. Holes and repeats need noise."""
        if len(self._x) < 2:
            return None
        if not noisy:
            return self._as_complete_grid or self._as_grid_with_extra_points
        if self._as_full_grid is None and self._fill >= _PREFERRED_FILL and self._as_partial_grid:
            return self._as_partial_grid
        return (
            self._as_complete_grid
            or self._as_grid_with_repeats
            or self._as_grid_with_extra_points
            or self._as_partial_grid
        )

    @cached_property
    def has_repeats(self) -> bool:
        """Whether any two rows are equal."""
        return len(self._distinct_rows[0]) < len(self._x)

    @cached_property
    def _discrepancies(self) -> dict[int, float]:
        """The largest discrepancy in each column, if only rounding keeps the inputs from being a grid."""
        snapped, discrepancies = self._x.copy(), {}
        for column, (values, code) in enumerate(zip(*self._values_and_codes)):
            gaps = np.diff(values)
            close = gaps < min(_ROUNDING * np.abs(values).max(), 1e-3 * gaps.max(initial=0))
            if close.any():
                snapped[:, column] = values[np.append(True, ~close)][np.append(0, np.cumsum(~close))][code]
                discrepancies[column] = gaps[close].max()
        return discrepancies if discrepancies and Design(torch.from_numpy(snapped)).placement(noisy=True) else {}

    def near_miss(self, labels: Sequence[int]) -> str | None:
        """Return a message if only rounding keeps the inputs from being a grid. ``labels`` number the columns."""
        if not self._discrepancies:
            return None
        where = ", ".join(f"column {labels[column]} by up to {gap:.1e}" for column, gap in self._discrepancies.items())
        return (
            f"The inputs just miss being a grid: coordinates that should be equal differ, in {where}. "
            "Round them, or build the design with full_grid or sparse_grid."
        )

    def why_not_a_grid(self, labels: Sequence[int]) -> str:
        """Return a message for the user that says why no grid solver applies, and what would make one apply."""
        if near_miss := self.near_miss(labels):
            return near_miss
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
    def _values_and_codes(self) -> tuple[list[Any], list[Any]]:
        """Each column's distinct values, and each row's position among them."""
        values, codes = [], []
        for strided in self._x.T:
            column = np.ascontiguousarray(strided)
            # A sample holds most of a grid's coordinates, so only the rows that it misses are sorted.
            known = np.unique(column[:: max(1, len(column) // _SAMPLE_ROWS)])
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
        """The position of one example of each distinct row, and the label of every row."""
        return label_rows(self._values_and_codes[1])

    @cached_property
    def _fill(self) -> float:
        """The number of rows, over the number of cells in the smallest full grid that holds them."""
        return len(self._x) / math.prod(len(values) for values in self._values_and_codes[0])

    @cached_property
    def _in_enclosing_grid(self) -> Placement:
        """The rows' placement in the smallest full grid that holds them."""
        values, codes = self._values_and_codes
        grid = FullGrid(values, list(range(len(values))), self._device)
        cells = np.ravel_multi_index(codes, grid.shape)
        filled = len(relabel(cells, grid.size)[0])
        return Placement(grid, self._tensor(cells), has_holes=filled < grid.size, has_repeats=filled < len(cells))

    @cached_property
    def _as_full_grid(self) -> Placement | None:
        if grid := FullGrid.in_nested_order(self._x, self._device):
            return Placement(grid)
        return self._in_enclosing_grid if self._fill == 1 and not self._in_enclosing_grid.has_holes else None

    @cached_property
    def _as_partial_grid(self) -> Placement | None:
        return self._in_enclosing_grid if self._fill >= _MIN_FILL and len(self._x) > _MIN_PARTIAL_ROWS else None

    @cached_property
    def _is_isolated(self) -> Any:
        """Whether each row has two coordinates that no other row shares, as scattered rows do and no grid's rows do."""
        return sum((np.bincount(code) == 1)[code].astype(np.int16) for code in self._values_and_codes[1]) >= 2

    @cached_property
    def _as_complete_grid(self) -> Placement | None:
        """The placement on a full or a sparse grid in which each cell has exactly one row."""
        if self._as_full_grid or self._is_isolated.any():
            return self._as_full_grid
        grid = SparseGrid.recognise(*self._values_and_codes, self._device)
        return Placement(grid) if grid else None

    @cached_property
    def _as_grid_with_repeats(self) -> Placement | None:
        if self._is_isolated.any() or not self.has_repeats:
            return None
        examples, labels = self._distinct_rows
        found = self._subset(examples)._as_complete_grid
        if found is None or len(self._x) <= _MIN_PARTIAL_ROWS:
            return None
        cells = self._tensor(labels)
        return Placement(found.grid, cells if found.cells is None else found.cells[cells], has_repeats=True)

    @cached_property
    def _as_grid_with_extra_points(self) -> Placement | None:
        """The placement of most rows on a complete grid, with at most `MAX_EXTRA_POINTS` others anywhere."""
        count, dimension = self._x.shape
        # A grid that holds only a sliver of the rows, or a mere corner, would save nothing over dense Cholesky.
        least = max(count - MAX_EXTRA_POINTS, count // 20, dimension + 2)
        rows = np.flatnonzero(~self._is_isolated)
        if len(rows) < least:
            return None
        rows = np.intersect1d(rows, self._distinct_rows[0])
        rows = rows[_downward_closed_part([code[rows] for code in self._values_and_codes[1]])]
        found = self._subset(rows)._as_complete_grid if least <= len(rows) < count else None
        if found is None:
            return None
        others = np.setdiff1d(np.arange(count), rows)
        return Placement(found.grid, found.cells, split=(self._tensor(rows), self._tensor(others)))


def _downward_closed_part(codes: list[Any]) -> Any:
    """Return the positions of those distinct rows that form a full or sparse grid, which may be none.

    A fibre is a set of rows that differ along one axis only. Each axis's coordinates are ranked from the commonest,
    which is the coarsest, and rows are dropped until every fibre holds a leading run of that ranking. Fibres are found
    by hashing, which is safe because the caller verifies the result exactly.
    """
    generator = np.random.default_rng(0)
    hashes = [generator.integers(2**63, size=code.max() + 1, dtype=np.uint64)[code] for code in codes]
    keys = np.sum(hashes, 0)
    fibres = [np.unique(keys - salt, return_inverse=True)[1] for salt in hashes]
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
