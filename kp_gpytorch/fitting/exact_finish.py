"""Ends a fit by neighbours on the exact likelihood, where the data are few enough for a few steps of dense Cholesky.

An approximation's error changes with the parameters, so it moves the maximum. The search has already learnt the
curvature, and so one exact gradient tells how much that has cost. Mostly no further step is needed.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from torch.nn import Module

from kp_gpytorch.conversion.tree import our_kernels
from kp_gpytorch.fitting.climber import Climber
from kp_gpytorch.fitting.optimiser import Runs

#: A dense step on this many observations takes a few seconds and about 2 GB.
_MOST_OBSERVATIONS = 5000
#: The exact steps end when the gain in sight is below this many nats, which is under half a standard error.
_TOLERANCE = 0.1


@contextmanager
def _without_neighbours(model: Module) -> Iterator[None]:
    asked = {kernel._memory: kernel._memory.neighbours for kernel in our_kernels(model)}
    try:
        for state in asked:
            state.neighbours = None
        yield
    finally:
        for state, neighbours in asked.items():
            state.neighbours = neighbours


def finish_exactly(climber: Climber, runs: Runs) -> None:
    """Move each run on to the exact maximum, if neighbours may have run. A variational model is left as it is."""
    objective = climber.objective
    if objective.may_use_neighbours and objective.is_gaussian and objective.observations.max() <= _MOST_OBSERVATIONS:
        with _without_neighbours(objective.model):
            fresh = climber.evaluate.where(runs.state["has_converged"], runs.best.point.copy(), runs.members)
            (rows,) = np.nonzero(np.isfinite(fresh.value))
            runs.reopen(rows, fresh.at(rows))
            runs.state["tolerance"][rows] = _TOLERANCE
            runs.advance(climber.evaluate, climber.max_evaluations, rows)
