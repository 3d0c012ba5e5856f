"""Chooses the cells and the number of nodes in each, from the kernel's bound and from counts of the points.

A Gauss rule of p nodes takes O(p²) work and 8p bytes for each point, and wide cells with many nodes leave the fewest
rows. So very dense data are summarised in stages: narrow cells with few nodes first, and then that summary again.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from kp_gpytorch.covariance.smoothness import nodes_needed, polynomial_degree
from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.solvers.summary.line import MAX_DEPTH, Line

#: The nodes of the early stages. Under an RBF their cells are about a tenth of a lengthscale wide, and one.
_EARLY_NODES = (8, 16)
#: An early stage pays for its launches and its pass if it gets this many rows, and divides them by this.
_EARLY_ROWS, _EARLY_GAIN = 2048, 3
#: The most nodes in the last stage. Few rows may well go to dense Cholesky, which repays every row that is saved.
_MOST_NODES, _MOST_NODES_FOR_FEW_ROWS, _FEW_ROWS = 48, 96, 30_000
#: Nodes are rounded up to a multiple of this, so that a summary outlasts a change of a tenth or more in a lengthscale.
_NODE_STEP = 8
#: A node's time is rounded to 1e-16 of the span. In cells that are halved more often than this, that would show.
_DEEPEST_LAST_STAGE = 20


class Stage(NamedTuple):
    """The line is halved ``depth`` times, and each cell keeps at most so many ``nodes``."""

    depth: int
    nodes: int


class Plan(NamedTuple):
    stages: tuple[Stage, ...]
    #: Bounds on the rows that enter each stage, and then on those that are left.
    rows: tuple[int, ...]
    #: The points in the last stage's fullest cell.
    fullest: int
    #: The highest degree of any term's linear and polynomial factors.
    trend_degree: int

    @staticmethod
    def of(line: Line, covariance: Covariance) -> Plan | None:
        """Plan for a covariance with no batch. Return None if no cell is narrow enough."""
        # Interpolation halves each cell once more.
        widths = np.ldexp(line.extent, -np.arange(MAX_DEPTH))
        parameters = np.array(covariance.parameters.detach().flatten().tolist())
        needed = nodes_needed(covariance.terms, parameters, line.time, widths)

        def widest(most: int) -> Stage | None:
            depth = int(np.argmax(needed <= most))
            return Stage(depth, _NODE_STEP * math.ceil(needed[depth] / _NODE_STEP)) if needed[depth] <= most else None

        if (last := widest(_MOST_NODES)) is None or last.depth > _DEEPEST_LAST_STAGE:
            return None
        stages, rows = [], [len(line.times)]
        for stage in filter(None, map(widest, _EARLY_NODES)):
            is_worth_counting = stage.depth > last.depth and rows[-1] > _EARLY_ROWS
            if is_worth_counting and _EARLY_GAIN * (left := line.occupancy(*stage).rows) <= rows[-1]:
                stages.append(stage)
                rows.append(left)
        if rows[-1] <= _FEW_ROWS:
            last = widest(_MOST_NODES_FOR_FEW_ROWS) or last
        left, fullest = line.occupancy(*last)
        degree = max(polynomial_degree(term, line.time) for term in covariance.terms)
        return Plan((*stages, last), (*rows, min(left, rows[-1])), fullest, degree)

    @property
    def interpolation(self) -> list[Stage]:
        """The stages in which a posterior variance is a polynomial too.

        It is a sum of squares of functions as smooth as a draw, so it has twice their frequencies and degree.
        """
        return [Stage(depth + 1, nodes + self.trend_degree) for depth, nodes in self.stages]
