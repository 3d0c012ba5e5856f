"""Unions of grids over nested 1-D point sets, for any downward-closed set of levels."""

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
    """One axis, coarse levels first. Level l holds the first ``sizes[l]`` points."""

    def __init__(self, points: Any, sizes: Any, device: torch.device) -> None:
        self.points = torch.tensor(points, device=device).unsqueeze(-1)
        self.sizes: list[int] = sizes.tolist()
        self.orderings = [Ordering(self.points[:size]) for size in self.sizes]
        self.identity = (points.tobytes(), tuple(self.sizes))


class SparseGrid:
    """The cells are the input rows, in their own order.

    A fibre is the set of rows that differ along one axis only. It always holds that axis's points up to some level.
    """

    def __init__(self, axes: list[NestedPoints], indices: list[Any], blocks: Any, fibres: list[dict[int, Any]]) -> None:
        self.axes, self.size = axes, len(indices[0])
        self.device = axes[0].points.device
        #: For each axis, every row's position among the axis's points.
        self.indices = indices
        #: The multi-indices of the levels, (blocks, d).
        self.blocks = blocks
        #: For each axis: the top level and the count of each kind of fibre, and all their rows, point by point.
        self.fibre_kinds = [[(level, table.shape[1]) for level, table in tables.items()] for tables in fibres]
        self.fibre_rows = [
            torch.from_numpy(np.concatenate([np.empty(0, np.int64), *(table.ravel() for table in tables.values())])).to(
                self.device
            )
            for tables in fibres
        ]

    @classmethod
    def recognise(cls, values: list[Any], codes: list[Any], device: torch.device) -> SparseGrid | None:
        """``values[j][codes[j]]`` is column j. Linear in the number of entries, for any row order.

        Points of one level occur equally often, and coarser ones more often, so the counts reveal the levels.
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
        positions = torch.from_numpy(np.stack([index[self._coarse_to_fine[:count]] for index in self.indices])).to(
            self.device
        )
        return torch.cat([axis.points[position] for axis, position in zip(self.axes, positions)], -1)

    @cached_property
    def over_points(self) -> ProductSum:
        return ProductSum(self.indices, self.device)

    @cached_property
    def over_blocks(self) -> ProductSum:
        return ProductSum(list(self.blocks.T), self.device)


def _fibre_tables(rows: Any, roots: Any, positions: Any, sizes: Any, count: int) -> dict[int, Any] | None:
    """For each top level, the (points, fibres) table of rows, or None if a fibre skips a level."""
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
