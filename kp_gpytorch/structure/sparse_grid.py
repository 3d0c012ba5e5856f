"""Sparse grids: unions of full grids over nested 1-D point sets, for any downward-closed set of levels."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.structure.labels import label_rows, relabel
from kp_gpytorch.structure.ordering import Ordering
from kp_gpytorch.structure.product_sum import ProductSum


class NestedPoints:
    """The points of one axis, with coarse levels first. Level l holds the first ``sizes[l]`` points."""

    def __init__(self, points: Any, sizes: Any, device: torch.device) -> None:
        self.points = torch.tensor(points, device=device).unsqueeze(-1)
        self.sizes: list[int] = sizes.tolist()
        self.orderings = [Ordering(self.points[:size]) for size in self.sizes]
        #: Axes with the same points and levels have the same value here.
        self.identity = (points.tobytes(), tuple(self.sizes))


class SparseGrid:
    """A sparse grid, whose cells are the input rows in their own order.

    A block is the set of rows whose coordinates are new at one multi-index of levels. A fibre is a set of rows that
    differ along one axis only. It always holds that axis's points up to some level, its top level.
    """

    def __init__(self, axes: list[NestedPoints], indices: list[Any], blocks: Any, fibres: list[dict[int, Any]]) -> None:
        self.axes, self.size = axes, len(indices[0])
        self.device = axes[0].points.device
        #: For each axis, every row's position among the axis's points.
        self.indices = indices
        #: The multi-indices of the levels, (blocks, d).
        self.blocks = blocks
        #: For each axis, each top level with the number of fibres that have it.
        self.fibre_kinds = [[(level, table.shape[1]) for level, table in tables.items()] for tables in fibres]
        flat_tables = ([np.empty(0, np.int64), *(table.ravel() for table in tables.values())] for tables in fibres)
        #: For each axis, the rows of all those fibres: by top level, then by point, then by fibre.
        self.fibre_rows = [torch.from_numpy(np.concatenate(tables)).to(self.device) for tables in flat_tables]

    @classmethod
    def recognise(cls, values: list[Any], codes: list[Any], device: torch.device) -> SparseGrid | None:
        """Return the sparse grid whose column j is ``values[j][codes[j]]``, or None if the rows form none.

        Points of one level occur equally often, and coarser ones more often, so the counts reveal the levels. The rest
        verifies that guess. The cost is linear in the number of entries, for any order of the rows.
        """
        points, sizes, indices, levels = [], [], [], []
        for axis_values, code in zip(values, codes):
            counts = np.bincount(code)
            order = np.argsort(-counts, kind="stable")
            _, level_of, new = np.unique(-counts[order], return_inverse=True, return_counts=True)
            points.append(axis_values[order])
            sizes.append(np.cumsum(new))
            indices.append(np.argsort(order).astype(np.int32)[code])
            levels.append(level_of.astype(np.min_scalar_type(len(new)))[indices[-1]])
        examples, block_of = label_rows(levels)
        blocks = np.stack([level[examples] for level in levels], 1).astype(np.int64)
        widths = np.stack([np.diff(size, prepend=0)[blocks[:, axis]] for axis, size in enumerate(sizes)], 1)
        # Each block must have as many rows as the product of its levels' new points.
        if not np.array_equal(widths.prod(1, dtype=np.float64), np.bincount(block_of)):
            return None
        # Number the cells block by block. Each must then be hit exactly once.
        strides = np.cumprod(widths, 1) // widths
        starts = np.cumsum(widths.prod(1)) - widths.prod(1)
        within = np.zeros(len(block_of), dtype=np.int64)
        for axis, size in enumerate(sizes):
            within += (indices[axis] - np.append(0, size)[levels[axis]]) * strides[:, axis][block_of]
        row_of = np.full(len(block_of), -1)
        row_of[starts[block_of] + within] = np.arange(len(block_of))
        if row_of.min() < 0:
            return None
        fibres = []
        for axis, size in enumerate(sizes):
            # With this axis's level lowered to 0, each block must become another of the blocks.
            coarsest = blocks.copy()
            coarsest[:, axis] = 0
            _, labels = label_rows(list(np.concatenate([blocks, coarsest]).T))
            if labels.max() >= len(blocks):
                return None
            # A fibre is named by the cell of its first point.
            rows = np.flatnonzero(indices[axis])
            block, position = block_of[rows], within[rows]
            stride = strides[:, axis][block]
            above = position // (stride * widths[:, axis][block])
            roots = row_of[starts[labels[len(blocks) :]][block] + above * stride * size[0] + position % stride]
            tables = _fibre_tables(rows, roots, indices[axis][rows], size, len(block_of))
            if tables is None:
                return None
            fibres.append(tables)
        return cls([NestedPoints(*axis, device) for axis in zip(points, sizes)], indices, blocks, fibres)

    @cached_property
    def _coarse_to_fine(self) -> Any:
        """The rows, ordered by the size of the smallest full grid that holds them."""
        cost = sum(
            np.log(axis.sizes)[np.searchsorted(axis.sizes, index, "right")]
            for axis, index in zip(self.axes, self.indices)
        )
        return np.argsort(cost, kind="stable")

    def coarsest_points(self, count: int) -> Tensor:
        """Return the (count, d) points that lie on the smallest full grids."""
        rows = self._coarse_to_fine[:count]
        positions = torch.from_numpy(np.stack([index[rows] for index in self.indices])).to(self.device)
        return torch.cat([axis.points[position] for axis, position in zip(self.axes, positions)], -1)

    @cached_property
    def over_points(self) -> ProductSum:
        """The sum over the grid's points of a product of tables, each indexed by the points of its axis."""
        return ProductSum(self.indices, self.device)

    @cached_property
    def over_missing_blocks(self) -> ProductSum:
        """The sum, over all the blocks that the grid lacks, of a product of one term for the level on each axis.

        They are grouped by the first axis on which they leave the grid. So the table of an axis of L levels holds the
        sum of all its terms, then the first L of them, and then the sum of those above each level.
        """
        counts, groups = np.array([len(axis.sizes) for axis in self.axes]), []
        for axis, count in enumerate(counts):
            blocks = self.blocks[~self.blocks[:, axis + 1 :].any(1)]
            above = blocks + (np.arange(len(counts)) == axis)
            _, labels = label_rows(list(np.concatenate([blocks, above])[:, : axis + 1].T))
            tops = blocks[~np.isin(labels[len(blocks) :], labels[: len(blocks)])]
            tops[:, :axis] += 1
            tops[:, axis] += 1 + count
            groups.append(tops)
        return ProductSum(list(np.concatenate(groups).T), self.device)


def _fibre_tables(rows: Any, roots: Any, positions: Any, sizes: Any, count: int) -> dict[int, Any] | None:
    """Return the (points, fibres) table of rows for each top level, or None if a fibre skips a level."""
    distinct, fibre_of = relabel(roots, count)
    lengths = np.bincount(fibre_of, minlength=len(distinct)) + 1
    if (positions >= lengths[fibre_of]).any():
        return None
    tables = {}
    for level, size in enumerate(sizes):
        chosen = lengths == size
        if chosen.any():
            members = np.flatnonzero(chosen[fibre_of])
            tables[level] = np.empty((size, chosen.sum()), dtype=np.int64)
            tables[level][0] = distinct[chosen]
            tables[level][positions[members], (np.cumsum(chosen) - 1)[fibre_of[members]]] = rows[members]
    return tables
