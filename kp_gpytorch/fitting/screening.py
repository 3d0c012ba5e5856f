"""The setting aside of starts at which a step is many times dearer than at the others.

The solver depends on the parameters: a smooth kernel times a season of a thousand cycles may have only the dense one.
The routes state their costs before they run. A dear start is not evaluated, but kept for a race on a stretch of the
data that is short enough for any solver, and it comes to the whole data only if it clearly wins there.
"""

import copy
import math

import numpy as np
import torch
from gpytorch import kernels

from kp_gpytorch.conversion import as_exact_operator
from kp_gpytorch.direct.score import FAILURES
from kp_gpytorch.fitting.evaluator import Evaluator
from kp_gpytorch.fitting.objective import ExactObjective
from kp_gpytorch.fitting.optimiser import Points
from kp_gpytorch.fitting.statistics import Columns, Targets
from kp_gpytorch.kernels import KPMaternKernel, KPOscillatorKernel, KPWienerKernel
from kp_gpytorch.solvers.routes import LIKELIHOOD
from kp_gpytorch.solvers.selection import cheapest

#: The rows of the stretch, and the fewest rows for which a step can cost enough more than one on the stretch.
_STRETCH, _FEWEST_ROWS = 400, 1500
#: A start is dear if a step takes this many times as long as at the cheapest, and at least this many seconds.
_DEAR_RATIO, _DEAR_SECONDS = 5.0, 0.1
#: A step costs the same at any parameters if the model has only these kernels.
_OF_FIXED_COST = (
    KPMaternKernel,
    KPOscillatorKernel,
    KPWienerKernel,
    kernels.AdditiveKernel,
    kernels.ProductKernel,
    kernels.ScaleKernel,
)


class Screen:
    """It evaluates starts as `Evaluator.where` does, but sets the dear ones of a single long series aside."""

    def __init__(self, evaluate: Evaluator) -> None:
        self._evaluate, objective = evaluate, evaluate.objective
        self._objective = objective if isinstance(objective, ExactObjective) and _may_be_dear(objective) else None
        self._usual_seconds = math.inf
        self._set_aside: list[np.ndarray] = []

    def _seconds(self, point: np.ndarray) -> float:
        """Return the stated cost of a step at a point, or NaN if none is stated."""
        assert self._objective is not None
        self._objective.table.write(self._evaluate.coordinates.values_at(point[None], np.zeros(1, int)))
        try:
            with torch.no_grad():
                marginal = self._objective.likelihood(self._objective.prior(self._objective.model))
                operator = as_exact_operator(marginal.lazy_covariance_matrix)
                return math.nan if operator is None else cheapest(operator.problem(), LIKELIHOOD)[1].seconds
        except (*FAILURES, AttributeError, TypeError):
            return math.nan

    def __call__(self, is_wanted: np.ndarray, point: np.ndarray, members: np.ndarray) -> Points:
        if self._objective is not None and is_wanted.any():
            seconds = np.full(is_wanted.shape, np.nan)
            seconds[is_wanted] = [self._seconds(each) for each in point[is_wanted]]
            if self._usual_seconds == math.inf:
                self._usual_seconds = np.fmin.reduce(seconds, None, initial=math.inf)
            is_dear = seconds > max(_DEAR_RATIO * self._usual_seconds, _DEAR_SECONDS)
            self._set_aside += list(point[is_dear])
            is_wanted = is_wanted & ~is_dear
        return self._evaluate.where(is_wanted, point, members)

    def allow(self, winner: Points) -> None:
        """Judge later starts by the cost at the winner so far, or afresh if there is none."""
        if self._objective is not None:
            seconds = self._seconds(winner.point[0]) if np.isfinite(winner.value[0]) else math.inf
            self._usual_seconds = max(self._usual_seconds, seconds)

    def take_set_aside(self) -> np.ndarray:
        """Return the (m, size) starts that have been set aside since the last call."""
        found, self._set_aside = self._set_aside, []
        return np.array(found)

    def on_a_stretch(self) -> Evaluator:
        """Return the evaluator of the same model on the observed rows that are nearest to the middle one."""
        assert self._objective is not None
        objective, is_seen = copy.copy(self._objective), self._objective.targets.observed_rows()
        columns = Columns(objective.inputs[0], is_seen)
        distance = np.abs((columns.x - np.nanmedian(columns.x, 0)) / columns.span).sum(-1)
        is_outside = np.ones(len(distance), bool)
        is_outside[np.argsort(distance, kind="stable")[:_STRETCH]] = False
        objective.y = objective.y.masked_fill(torch.from_numpy(is_outside).to(objective.y.device), math.nan)
        objective.targets, objective.direct = Targets.of(objective.y, has_tasks=False), None
        vars(objective).pop("observations", None)
        return self._evaluate.of(objective)


def _may_be_dear(objective: ExactObjective) -> bool:
    is_one_series = not objective.batch and not objective.targets.has_tasks
    if not is_one_series or objective.observations < _FEWEST_ROWS or not objective.is_accelerated:
        return False
    found = (each for each in objective.model.modules() if isinstance(each, kernels.Kernel))
    return not all(isinstance(each, _OF_FIXED_COST) for each in found) and not objective.may_use_neighbours
