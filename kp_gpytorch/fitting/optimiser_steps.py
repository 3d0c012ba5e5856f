"""The steps of projected L-BFGS ascent within a box (Nocedal and Wright, Numerical Optimization, 3.5 and 7.2).

A run is a state machine, which is given the evaluation of its latest trial point and writes the next. Its numbers are
one `STATE` record, its vectors the rows of one array, and its curvature pairs a ring. So one compiled loop serves any
number of runs.
"""

import math

import numpy as np

from kp_gpytorch.backends.compilation import compiled

#: The rows of a run's vectors. FOUND is the best trial of a line search, and the last five are its `Region`.
POINT, GRADIENT, ORIGIN, DIRECTION, TRIAL, FOUND, FOUND_GRADIENT, LOWER, UPPER, UNIT, REACH, GROWTH = range(12)
#: What a run waits for: nothing, a trial of its line search, or its own point again.
IDLE, SEARCHING, REFRESHING = range(3)
STATE = np.dtype(
    [(name, np.float64) for name in ("value", "found_value", "length", "longest", "expected_gain", "tolerance")]
    + [(name, np.int64) for name in ("phase", "trials", "failures", "evaluations", "pairs")]
    + [(name, np.bool_) for name in ("may_lengthen", "has_ended", "has_converged")],
    align=True,
)

#: A step must bring this share of the gain that its slope predicts. The value is Nocedal and Wright's usual one.
_ARMIJO_CONDITION = 1e-4
#: As in Wolfe's conditions, a step is lengthened if it ends with more than this share of its first slope. A smaller
#: share would give better steps, for more evaluations in each.
_CURVATURE_CONDITION = 0.7
#: The evaluations in one line search. A failed trial at least halves the step, so more would only probe rounding error.
_MAX_TRIALS = 8
#: A run whose line searches fail has still converged if the gain in sight is below this many nats, which is a third
#: of a standard error. Rounding in float32 and the jumps of an approximation both end a run that way.
NEGLIGIBLE_GAIN = 0.05
#: The step, in units, along the part of the gradient that the pairs do not explain. The usual scaling, by the latest
#: curvature, is set by the sharply known noise and crawls in the rest: it took a tenth more evaluations on real series.
_UNEXPLORED_STEP = 0.5


@compiled(error_model="numpy")
def _copy(source: np.ndarray, target: np.ndarray) -> None:
    for j in range(len(source)):
        target[j] = source[j]


@compiled(error_model="numpy")
def _two_loop(vector: np.ndarray, scale: np.ndarray, pairs: np.ndarray, count: int, longest: float) -> None:
    """Multiply by the inverse Hessian in place, in the coordinates whose ``scale`` is their unit and not zero.

    The part that the pairs do not explain is shortened to ``longest`` units.
    """
    size, history = len(vector), len(pairs)
    kept = min(count, history)
    weights, curvatures, is_informed = np.zeros(kept), np.zeros(kept), False
    for age in range(kept):
        at = (count - 1 - age) % history
        product = step_square = change_square = along = 0.0
        for j in range(size):
            if scale[j] > 0:
                product += pairs[at, 0, j] * pairs[at, 1, j]
                step_square += (pairs[at, 0, j] / scale[j]) ** 2
                change_square += (pairs[at, 1, j] * scale[j]) ** 2
                along += pairs[at, 0, j] * vector[j]
        # A pair without clearly positive curvature would make the estimate indefinite, so it is skipped.
        if product > 1e-8 * math.sqrt(step_square * change_square):
            weights[age], curvatures[age], is_informed = along / product, product, True
            for j in range(size):
                vector[j] -= weights[age] * pairs[at, 1, j]
    excess = 1.0
    for j in range(size if is_informed else 0):
        excess = max(excess, abs(vector[j] * scale[j]) / longest)
    for j in range(size):
        vector[j] *= scale[j] ** 2 / excess
    for age in range(kept - 1, -1, -1):
        if curvatures[age] > 0:
            at, along = (count - 1 - age) % history, 0.0
            for j in range(size):
                along += pairs[at, 1, j] * vector[j]
            for j in range(size):
                if scale[j] > 0:
                    vector[j] += (weights[age] - along / curvatures[age]) * pairs[at, 0, j]


@compiled(error_model="numpy")
def _hold(vectors: np.ndarray, row: int, scale: np.ndarray) -> bool:
    """Zero the scale of each coordinate at a face that a vector points through, and return whether any is new."""
    is_new = False
    for j in range(len(scale)):
        is_below = vectors[POINT, j] <= vectors[LOWER, j] and vectors[row, j] < 0
        is_above = vectors[POINT, j] >= vectors[UPPER, j] and vectors[row, j] > 0
        if scale[j] > 0 and (is_below or is_above):
            scale[j], is_new = 0.0, True
    return is_new


@compiled(error_model="numpy")
def _aim(run: np.void, vectors: np.ndarray) -> None:
    """Ask for the point at the current length along the projected direction."""
    for j in range(vectors.shape[1]):
        free = vectors[POINT, j] + run["length"] * vectors[DIRECTION, j]
        vectors[TRIAL, j] = min(max(free, vectors[LOWER, j]), vectors[UPPER, j])
    run["phase"] = SEARCHING


@compiled(error_model="numpy")
def _begin_step(run: np.void, vectors: np.ndarray, pairs: np.ndarray, budget: int) -> None:
    """Find the quasi-Newton step in the coordinates that no bound holds, and end the run or begin a line search."""
    scale, is_blocked = vectors[UNIT].copy(), True
    _hold(vectors, GRADIENT, scale)
    while is_blocked:
        _copy(vectors[GRADIENT], vectors[DIRECTION])
        _two_loop(vectors[DIRECTION], scale, pairs, run["pairs"], _UNEXPLORED_STEP)
        is_blocked = _hold(vectors, DIRECTION, scale)
    slope, excess = 0.0, 1e-300
    for j in range(len(scale)):
        slope += vectors[DIRECTION, j] * vectors[GRADIENT, j]
        reach = vectors[REACH, j] + vectors[GROWTH, j] * abs(vectors[POINT, j] - vectors[ORIGIN, j])
        excess = max(excess, abs(vectors[DIRECTION, j]) / reach)
    run["expected_gain"] = slope / 2
    if slope / 2 < run["tolerance"]:
        run["has_ended"] = run["has_converged"] = True
    elif run["evaluations"] < budget:
        run["longest"] = 1 / excess
        run["length"] = min(1.0, (1.0 if run["pairs"] else 0.5) / excess)
        run["trials"], run["found_value"], run["may_lengthen"] = 0, -math.inf, True
        _aim(run, vectors)


@compiled(error_model="numpy")
def _search_on(run: np.void, vectors: np.ndarray, value: float, gradient: np.ndarray) -> bool:
    """Take in a trial of the line search, and return whether it needs another."""
    predicted_gain, last_slope, gain = 0.0, 0.0, value - run["value"]
    for j in range(len(gradient)):
        predicted_gain += vectors[GRADIENT, j] * (vectors[TRIAL, j] - vectors[POINT, j])
        last_slope += gradient[j] * (vectors[TRIAL, j] - vectors[POINT, j])
    run["trials"] += 1
    if run["found_value"] > -math.inf and value <= run["found_value"]:
        return False
    if gain > max(0.0, _ARMIJO_CONDITION * predicted_gain):
        run["found_value"] = value
        _copy(vectors[TRIAL], vectors[FOUND])
        _copy(gradient, vectors[FOUND_GRADIENT])
        has_room = run["may_lengthen"] and 1.5 * run["length"] <= run["longest"]
        if not has_room or last_slope < _CURVATURE_CONDITION * predicted_gain:
            return False
        run["length"] = min(4 * run["length"], run["longest"])
    elif 2 * run["length"] * run["expected_gain"] < run["tolerance"]:
        return False
    else:
        # Backtrack to the peak of the interpolating parabola, kept within a tenth and a half of the step.
        peak = predicted_gain / (2 * (predicted_gain - gain)) if predicted_gain > gain else 0.0
        run["length"] *= min(max(peak, 0.1), 0.5)
        run["may_lengthen"] = False
    return run["trials"] < _MAX_TRIALS


@compiled(error_model="numpy")
def _end_search(run: np.void, vectors: np.ndarray, pairs: np.ndarray) -> None:
    """Move to the best trial. If none gained, end the run, or let it try again from a fresh evaluation."""
    if run["found_value"] > -math.inf:
        at = run["pairs"] % len(pairs)
        for j in range(vectors.shape[1]):
            pairs[at, 0, j] = vectors[FOUND, j] - vectors[POINT, j]
            pairs[at, 1, j] = vectors[GRADIENT, j] - vectors[FOUND_GRADIENT, j]
            vectors[POINT, j], vectors[GRADIENT, j] = vectors[FOUND, j], vectors[FOUND_GRADIENT, j]
        if run["found_value"] - run["value"] > NEGLIGIBLE_GAIN:
            run["failures"] = 0
        run["value"] = run["found_value"]
        run["pairs"] += 1
        return
    run["failures"] += 1
    is_negligible = run["expected_gain"] < max(NEGLIGIBLE_GAIN, 4 * run["tolerance"])
    if is_negligible or run["failures"] > 2:
        run["has_ended"], run["has_converged"] = True, is_negligible
    else:
        _copy(vectors[POINT], vectors[TRIAL])
        run["phase"] = REFRESHING


@compiled(error_model="numpy")
def step_runs(
    states: np.ndarray,
    vectors: np.ndarray,
    pairs: np.ndarray,
    rows: np.ndarray,
    values: np.ndarray,
    gradients: np.ndarray,
    budget: int,
) -> None:
    """Give each of these runs the evaluation that it waits for, if any, and take it on to its next trial.

    A run that has ended, or has made ``budget`` evaluations in all, is left idle.
    """
    for place in range(len(rows)):
        row = rows[place]
        run, own = states[row], vectors[row]
        phase, run["phase"] = run["phase"], IDLE
        if phase != IDLE:
            run["evaluations"] += 1
        if phase == SEARCHING:
            if _search_on(run, own, values[place], gradients[place]):
                _aim(run, own)
            else:
                _end_search(run, own, pairs[row])
        elif phase == REFRESHING:
            # A model with neighbours may have chosen them again, which moves its whole likelihood a little.
            if values[place] > -math.inf and abs(values[place] - run["value"]) > run["tolerance"]:
                run["value"] = values[place]
                _copy(gradients[place], own[GRADIENT])
            else:
                run["pairs"] = 0
        if run["phase"] == IDLE and not run["has_ended"]:
            _begin_step(run, own, pairs[row], budget)


@compiled(error_model="numpy")
def apply_inverse_hessians(states: np.ndarray, vectors: np.ndarray, pairs: np.ndarray, columns: np.ndarray) -> None:
    """Multiply each run's (m, size) ``columns`` by its estimate of the inverse Hessian, in place."""
    for row in range(len(states)):
        for column in range(columns.shape[1]):
            _two_loop(columns[row, column], vectors[row, UNIT], pairs[row], states[row]["pairs"], math.inf)
