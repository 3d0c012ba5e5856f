"""Unions of grids over nested 1-D point sets, for any downward-closed set of levels."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.structure.ordering import Ordering


def relabel(keys: Any, bound: int) -> tuple[Any, Any]:
    """The distinct ``keys`` (all below ``bound``) in order, and each key's rank among them. Linear for a small bound."""
    if bound > 8 * len(keys) + 1024:
        return np.unique(keys, return_inverse=True)
    present = np.zeros(bound, dtype=bool)
    present[keys] = True
    return np.flatnonzero(present), (np.cumsum(present) - 1)[keys]


def label_rows(columns: list[Any]) -> tuple[Any, Any]:
    """For rows given as columns of small integers: one example of each distinct row, and each row's label."""
    labels, count = np.zeros(len(columns[0]), dtype=np.int64), 1
    for column in columns:
        size = int(column.max()) + 1
        distinct, labels = relabel(labels * size + column, count * size)
        count = len(distinct)
    examples = np.empty(count, dtype=np.int64)
    examples[labels] = np.arange(len(labels))
    return examples, labels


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


class ProductSum:
    """Σ_i weight_i ∏_j table_j[index_ij], for many columns of the tables at once.

    The axes are halved recursively and each distinct half-row is multiplied out once. What remains is one
    multiply-add for each row and column, whatever the dimension.
    """

    def __init__(self, indices: list[Any], device: torch.device) -> None:
        self._device = device
        self._pairs: dict[tuple[int, int], tuple[Tensor, Tensor]] = {}
        self._middle, self._end = len(indices) // 2, len(indices)
        (left, count), (right, others) = (
            self._label(indices, 0, self._middle),
            self._label(indices, self._middle, self._end),
        )
        order = np.argsort(left, kind="stable")
        self._order, self._right = self._tensor(order), self._tensor(right[order])
        self._offsets = self._tensor(np.searchsorted(left[order], np.arange(count)))
        #: The rows of the largest temporary.
        self.width = max(count, others)

    def _tensor(self, array: Any) -> Tensor:
        with torch.inference_mode(False):
            return torch.from_numpy(array).to(self._device)

    def _label(self, indices: list[Any], start: int, stop: int) -> tuple[Any, int]:
        if stop - start == 1:
            return indices[start].astype(np.int64), int(indices[start].max()) + 1
        middle = (start + stop) // 2
        (left, count), (right, others) = self._label(indices, start, middle), self._label(indices, middle, stop)
        distinct, labels = relabel(left * others + right, count * others)
        self._pairs[start, stop] = self._tensor(distinct // others), self._tensor(distinct % others)
        return labels, len(distinct)

    def _products(self, tables: list[Tensor], start: int, stop: int) -> Tensor:
        if stop - start == 1:
            return tables[start].contiguous()
        middle, (left, right) = (start + stop) // 2, self._pairs[start, stop]
        return self._products(tables, start, middle).index_select(0, left) * self._products(
            tables, middle, stop
        ).index_select(0, right)

    def arrange(self, weights: Tensor) -> Tensor:
        return weights[self._order]

    def __call__(self, tables: list[Tensor], arranged: Tensor | None = None) -> Tensor:
        """``tables[j]`` is (points of axis j, m), and the weights come from `arrange`. Returns (m,)."""
        right = self._products(tables, self._middle, self._end)
        sums = torch.nn.functional.embedding_bag(
            self._right, right, self._offsets, mode="sum", per_sample_weights=arranged
        )
        return (self._products(tables, 0, self._middle) * sums).sum(0)
