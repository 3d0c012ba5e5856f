"""Contraction of a sparse grid's values with one table for each axis."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.backends.storage import PIECE_ELEMENTS
from kp_gpytorch.structure.labels import relabel

_CACHED_ELEMENTS = 2**18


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
        # The products are written once and read at once, so pieces that fit in a CPU's cache are quickest.
        self._piece = max(16, (_CACHED_ELEMENTS if device.type == "cpu" else PIECE_ELEMENTS) // max(count, others))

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
        parts = zip(*(table.split(self._piece, 1) for table in tables))
        return torch.cat([self._contract(list(part), arranged) for part in parts])

    def _contract(self, tables: list[Tensor], arranged: Tensor | None) -> Tensor:
        right = self._products(tables, self._middle, self._end)
        sums = torch.nn.functional.embedding_bag(
            self._right, right, self._offsets, mode="sum", per_sample_weights=arranged
        )
        return (self._products(tables, 0, self._middle) * sums).sum(0)
