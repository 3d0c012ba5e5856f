"""Finds the points nearest to others, in coordinates or in correlation. The search runs on the CPU."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import torch

from kp_gpytorch.diagnostics import EPSILON
from kp_gpytorch.interrupts import interrupts_deferred
from kp_gpytorch.solvers.neighbours.constants import PAD_INDEX, PIECE_ENTRIES, THINNING
from kp_gpytorch.solvers.neighbours.geometry import Geometry, Rows
from kp_gpytorch.solvers.neighbours.reach import Floats

#: Each row of a coarser level leads to this many of the finer one. With half as many, three in ten of the nearest
#: across the date line were missed among 30,000 points.
_CHILDREN = THINNING**2


class KDTree:
    """Finds the nearest among some ``rows``, whose (len(rows), c) coordinates are given."""

    def __init__(self, coordinates: Floats, rows: Rows) -> None:
        # Importing scipy takes time that other models need not spend.
        with interrupts_deferred():
            from scipy import spatial

        # A tree cannot split equal points, and would scan them all at each query. So each is moved by a hair.
        # A hair outlasts rounding, and no more: one in proportion to a far coordinate would scramble its neighbours.
        hairs = (1e-9 + 16 * EPSILON * np.abs(coordinates)) * np.random.default_rng(0).random(coordinates.shape)
        self._tree, self.rows = spatial.KDTree(coordinates + hairs, leafsize=16, balanced_tree=False), rows

    def query(self, coordinates: Floats, count: int, last_only: bool = False) -> tuple[Floats, Rows]:
        """Return the distances and the rows, (..., count), nearest first. There are fewer if the tree has no more."""
        ranks: Any = np.arange(1, min(count, len(self.rows)) + 1)
        threads = torch.get_num_threads() if coordinates.size * count > 2**14 else 1
        distances, found = self._tree.query(coordinates, ranks[-1:] if last_only else ranks, workers=threads)
        return distances, self.rows[found]


class Index:
    """Finds the nearest among some ``rows`` of the ``points``, in the measure that the geometry needs.

    By correlation the search goes from coarse to fine. It takes the most correlated among a share of the rows, and
    ranks their neighbours together with those that the tree proposes. The coarsest level is scanned whole, so a
    neighbour is found wherever its coordinates lie.
    """

    def __init__(self, geometry: Geometry, points: Floats, rows: Rows) -> None:
        self._geometry, self._points, self.rows = geometry, points, rows
        self.tree = KDTree(geometry.coordinates(points[rows]), np.arange(len(rows)))

    def __len__(self) -> int:
        return len(self.rows)

    def nearest(self, queries: Floats, count: int) -> tuple[Floats, Rows]:
        """Return the distances and the rows, (m, count), nearest first. There are fewer if the index has no more."""
        distances, places = self._places(queries, min(count, len(self)))
        return distances, self.rows[places]

    def _places(self, queries: Floats, count: int, children: Rows | None = None) -> tuple[Floats, Rows]:
        if self._geometry.is_radial:
            return self.tree.query(self._geometry.coordinates(queries), count)
        # The seeds span twice the area that is wanted.
        seeds = max(2 * count // THINNING, _CHILDREN)
        candidates = count + _CHILDREN * seeds
        # A scan is a product with no gathering, and so costs a third as much for each row.
        is_scanned = len(self) <= 3 * candidates
        if children is None and not is_scanned:
            children = self._children
        parts = np.array_split(queries, min(len(queries), 1 + len(queries) * candidates * 8 // PIECE_ENTRIES))
        found = [self._ranked(part, count, seeds, None if is_scanned else children) for part in parts]
        return np.concatenate([each[0] for each in found]), np.concatenate([each[1] for each in found])

    def _ranked(self, queries: Floats, count: int, seeds: int, children: Rows | None) -> tuple[Floats, Rows]:
        geometry = self._geometry
        if children is None:
            distances = geometry.distances(queries, self._points[self.rows])
            places = np.broadcast_to(np.arange(len(self)), distances.shape)
        else:
            proposed = self.tree.query(geometry.coordinates(queries), count)[1]
            reached = children[self._coarser._places(queries, seeds)[1]].reshape(len(queries), -1)
            places = np.sort(np.concatenate([proposed, reached], 1), 1)
            distances = geometry.distances(queries[:, None], self._points.take(self.rows[places], 0))[:, 0]
            distances[np.diff(places, prepend=PAD_INDEX) == 0] = np.inf
        least, best = torch.from_numpy(distances).topk(count, largest=False)
        return least.numpy(), np.take_along_axis(places, best.numpy(), 1)

    @cached_property
    def _coarser(self) -> Index:
        return Index(self._geometry, self._points, self.rows[::THINNING])

    @cached_property
    def _children(self) -> Rows:
        """For each coarser row, the most correlated here. They are found through its nearest in coordinates."""
        points = self._points[self._coarser.rows]
        return self._places(points, _CHILDREN, self.tree.query(self._geometry.coordinates(points), _CHILDREN)[1])[1]


def best_distinct(candidates: Rows, ranks: Rows, count: int) -> Rows:
    """Return the ``count`` distinct rows of lowest rank in each list of candidates, padded if there are fewer."""
    last, span = int(ranks.max(initial=0)) + 1, int(candidates.max(initial=0)) + 2
    # A row and its rank are packed into one integer, so that a plain sort orders by one and then by the other.
    rows, ranks = np.divmod(np.sort(candidates * (last + 1) + ranks, 1), last + 1)
    is_wanted = np.diff(rows, prepend=PAD_INDEX) != 0
    best = np.sort(np.where(is_wanted, ranks * span + rows + 1, last * span), 1)[:, :count] % span - 1
    return np.pad(best, ((0, 0), (0, count - best.shape[1])), constant_values=PAD_INDEX)


def in_turn(lists: Rows, count: int) -> Rows:
    """Merge (groups, members, k) lists into (groups, count): each member's nearest, then each one's second nearest."""
    ranks = np.broadcast_to(np.arange(lists.shape[-1]), lists.shape)
    return best_distinct(lists.reshape(len(lists), -1), ranks.reshape(len(lists), -1), count)
