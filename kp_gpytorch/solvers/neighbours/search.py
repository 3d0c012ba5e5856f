"""Orders the points from coarse to fine, and finds their neighbours. This part runs on the CPU, in k-d trees."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from kp_gpytorch.interrupts import interrupts_deferred
from kp_gpytorch.solvers.neighbours.metric import Floats

Rows = NDArray[np.int64]

#: Fills a list of rows that would be too short.
NOBODY = -1
#: The most candidates that are held at once.
_CANDIDATES = 2**21


class Tree:
    """Finds the nearest among some ``rows`` of the points."""

    def __init__(self, points: Floats, rows: Rows) -> None:
        # Importing scipy takes time that other models need not spend.
        with interrupts_deferred():
            from scipy.spatial import KDTree

        self._tree, self._rows = KDTree(points[rows], leafsize=16, balanced_tree=False), rows

    def __len__(self) -> int:
        return len(self._rows)

    def nearest(self, points: Floats, count: int) -> tuple[Floats, Rows]:
        """The distances and the rows, (..., count), nearest first. There are fewer if the tree has no more."""
        ranks: Any = np.arange(1, min(count, len(self)) + 1)
        threads = torch.get_num_threads() if points.size * count > 2**16 else 1
        distances, found = self._tree.query(points, ranks, workers=threads)
        return distances, self._rows[found]


def _doublings(first: int, total: int) -> Iterator[tuple[int, int]]:
    """Ranges from ``first`` to ``total``, each as long as all that went before."""
    while first < total:
        yield first, min(2 * first, total)
        first *= 2


def coarse_to_fine(points: Floats) -> Rows:
    """An order in which the first points, however many, are spread over all the data. Repeats come last.

    Each point's gap is its distance from those before it in a shuffle. Points with gaps above h are over h apart.
    """
    distinct = np.unique(points @ np.random.default_rng(0).random(points.shape[1]), return_index=True)[1]
    shuffled = np.random.default_rng(0).permutation(np.sort(distinct))
    places, shuffled_points = np.arange(len(shuffled)), points[shuffled]
    gaps = np.zeros(len(points))
    gaps[shuffled[0]] = np.inf
    for start, stop in _doublings(1, len(shuffled)):
        distances, found = Tree(shuffled_points, places[:stop]).nearest(shuffled_points[start:stop], 6)
        is_earlier = found < places[start:stop, None]
        gaps[shuffled[start:stop]] = np.where(is_earlier, distances, distances[:, -1:]).min(1)
    ties = np.random.default_rng(0).permutation(len(points))
    return ties[np.argsort(-gaps[ties], kind="stable")]


def _in_clumps(points: Floats, rows: Rows, size: int) -> Rows:
    """The rows, reordered so that each run of ``size`` is close together. Parts are halved along their widest side."""
    starts = np.zeros(1, dtype=np.int64)
    while (lengths := np.diff(starts, append=len(rows))).max() > size:
        own, part = points[rows], np.repeat(np.arange(len(starts)), lengths)
        lows = np.minimum.reduceat(own, starts)
        widths = np.maximum.reduceat(own, starts) - lows
        side = widths.argmax(1)[part]
        along = (own[np.arange(len(rows)), side] - lows[part, side]) / (2 * widths[part, side] + 1e-300)
        rows = rows[np.argsort(part + along, kind="stable")]
        starts = np.union1d(starts, starts + -(-lengths // size) // 2 * size)
    return rows


def best_distinct(candidates: Rows, ranks: Rows, count: int) -> Rows:
    """In each list of candidates, the ``count`` distinct rows of lowest rank."""
    last, span = int(ranks.max(initial=0)) + 1, int(candidates.max(initial=0)) + 2
    rows, ranks = np.divmod(np.sort(candidates * (last + 1) + ranks, 1), last + 1)
    is_wanted = np.diff(rows, prepend=NOBODY) != 0
    best = np.sort(np.where(is_wanted, ranks * span + rows + 1, last * span), 1)[:, :count] % span - 1
    return np.pad(best, ((0, 0), (0, count - best.shape[1])), constant_values=NOBODY)


class Ordered:
    """Points in groups of ``size``, from coarse to fine. Within each level, close points form a group."""

    def __init__(self, points: Floats, order: Rows, size: int) -> None:
        self.points, self.size = points, size
        self._levels = list(_doublings(size, len(order)))
        self.order = np.concatenate([order[:size], *(_in_clumps(points, order[a:b], size) for a, b in self._levels)])
        self._group_of = np.empty_like(order)
        self._group_of[self.order] = np.arange(len(order)) // size
        #: (groups, size)
        self.members = np.pad(self.order, (0, -len(order) % size), constant_values=NOBODY).reshape(-1, size)

    def groups(self, count: int, wanted: Rows | None = None) -> Rows:
        """For each group, or the ``wanted`` ones in order: ``count`` neighbours from earlier groups, then its own."""
        # The members' lists overlap, but together they are much longer than any one, so half will do.
        is_thrifty = wanted is None and self.size > 1 and count < len(self.order)
        length = count // 2 + 1 if is_thrifty else count
        wanted = np.arange(len(self.members)) if wanted is None else wanted
        found = [np.full((np.count_nonzero(wanted == 0), count), NOBODY)]
        for start, stop in self._levels:
            own = wanted[(start <= wanted * self.size) & (wanted * self.size < stop)]
            if len(own):
                trees = Tree(self.points, self.order[:start]), Tree(self.points, self.order[start:stop])
                parts = np.array_split(own, min(len(own), 1 + len(own) * self.size * count // _CANDIDATES))
                found += [self._neighbours(part, *trees, count, length) for part in parts]
        return np.concatenate([np.concatenate(found), self.members[wanted]], 1)

    def _neighbours(self, groups: Rows, coarser: Tree, same_level: Tree, count: int, length: int) -> Rows:
        """Each member's nearest, then each one's second nearest, and so on up to ``length``."""
        members = self.members[groups]
        points = self.points[np.where(members == NOBODY, members[:, :1], members)]
        lists = [tree.nearest(points, length) for tree in (coarser, same_level)]
        distances, rows = (np.concatenate(parts, -1) for parts in zip(*lists))
        is_earlier = self._group_of[rows] < groups[:, None, None]
        nearest = np.argsort(np.where(is_earlier, distances, np.inf), -1, kind="stable")[..., :length]
        rows = np.take_along_axis(np.where(is_earlier, rows, NOBODY), nearest, -1)
        ranks = np.broadcast_to(np.arange(rows.shape[-1]), rows.shape)
        return best_distinct(rows.reshape(len(groups), -1), ranks.reshape(len(groups), -1), count)
