"""The neighbours of new points. Close ones share theirs, and so a factorisation.

Each point is rounded to a lattice that is fine where the data are dense, and takes the neighbours of that *anchor*.
So its prediction does not depend on what else is predicted with it.
"""

from __future__ import annotations

import numpy as np

from kp_gpytorch.solvers.neighbours.metric import Floats
from kp_gpytorch.solvers.neighbours.search import NOBODY, Rows, Tree, best_distinct

#: Each further tree holds this many times fewer of the points, the coarsest.
_THINNING = 6
#: The full tree gives this many times more neighbours than each further one.
_NEAR_TO_FAR = 6
#: The most that a lattice cell's diagonal may be, over the radius that holds a quarter of the neighbours.
_DIAGONAL = 1.4
#: The most points in one cell, and the most entries that the matrices of one piece have.
_CELL_POINTS, _PIECE_ENTRIES = 256, 2**19


class Surroundings:
    """The nearest points, and some from further and further away, which reach past a cluster or across a gap."""

    def __init__(self, points: Floats, coarse_first: Rows) -> None:
        self._trees = [Tree(points, coarse_first)]
        while (size := len(self._trees[-1]) // _THINNING) > 1:
            self._trees.append(Tree(points, coarse_first[:size]))

    def around(self, points: Floats, count: int) -> Rows:
        """(m, count), or all the rows if there are fewer."""
        nearest, count = self._trees[0], min(count, len(self._trees[0]))
        thinned = [tree for tree in self._trees[1:] if len(tree) > count // 2]
        lists = [nearest.nearest(points, count)[1]]
        lists += [tree.nearest(points, 1 + count // _NEAR_TO_FAR)[1] for tree in thinned]
        ranks = np.concatenate(
            [np.arange(each.shape[1]) * (_NEAR_TO_FAR if level else 1) for level, each in enumerate(lists)]
        )
        return best_distinct(np.concatenate(lists, 1), ranks[None], count)

    def anchors(self, points: Floats, count: int) -> Floats:
        parts = np.array_split(points, 1 + len(points) * count // _PIECE_ENTRIES // 16)
        radius = np.concatenate([self._trees[0].nearest(part, 1 + count // 4)[0][:, -1:] for part in parts])
        spacing = np.exp2(np.floor(np.log2(_DIAGONAL * radius / points.shape[1] ** 0.5 + 1e-9)))
        return np.round(points / spacing) * spacing

    def cells(self, points: Floats, count: int) -> list[tuple[Floats, Rows]]:
        """In pieces: the anchors of some cells, and the numbers of each one's points, filled up with `NOBODY`."""
        anchors, anchor_of = np.unique(self.anchors(points, count), axis=0, return_inverse=True)
        order = np.argsort(anchor_of.ravel(), kind="stable")
        sorted_anchors = anchor_of.ravel()[order]
        place = np.arange(len(order)) - np.searchsorted(sorted_anchors, sorted_anchors)
        starts = np.flatnonzero(place % _CELL_POINTS == 0)
        sizes = np.diff(starts, append=len(order))
        found = []
        for piece in _alike(sizes, max(1, _PIECE_ENTRIES // count**2)):
            slots = np.arange(sizes[piece].max())
            numbers = order.take(starts[piece, None] + slots, mode="clip")
            found.append(
                (anchors[sorted_anchors[starts[piece]]], np.where(slots < sizes[piece, None], numbers, NOBODY))
            )
        return found


def _alike(sizes: Rows, most: int) -> list[Rows]:
    """The cells in pieces of about equal sizes, so that little is filled up. Close cells stay together."""
    order = np.argsort(np.log2(sizes).astype(np.int64) // 2, kind="stable")
    return np.array_split(order, -(-len(order) // most))
