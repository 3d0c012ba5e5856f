"""Random inputs. They are drawn in the unit cube, and then column 0, the time, is stretched and moved off centre."""

from typing import NamedTuple

import numpy as np

from kp_gpytorch import sparse_grid

#: Fantasies take their rows from this many spare points, and predictions are made at `NEW` others.
SPARE, NEW = 6, 12


class Design(NamedTuple):
    x: np.ndarray
    spare: np.ndarray
    new: np.ndarray
    #: The times lie between start and start + span.
    start: float
    span: float
    #: The number of tasks, if column 1 holds them.
    tasks: int


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def _times(rng, count, may_tie):
    spacing = pick(rng, "even", "random", "random", "gapped", *["tied", "clustered"] * may_tie)
    times = rng.random(count)
    if spacing == "even":
        return np.linspace(0, 1, count)
    if spacing == "tied":
        return rng.choice(times[: count // 3 + 1], count)
    if spacing == "clustered":
        return times[np.arange(count) // 4] + log_uniform(rng, 1e-9, 1e-3) * rng.random(count)
    return np.where(times < 0.5, 0.1 * times, times) if spacing == "gapped" else times


def are_active(rng, times, count):
    """Return which of ``count`` series are observed at each time. All but the first may start late or end early."""
    first, last = (rng.uniform(*limits, count) for limits in ((-0.4, 0.5), (0.5, 1.4)))
    first[0], last[0] = -np.inf, np.inf
    return (first <= times[:, None]) & (times[:, None] <= last)


def _levels(rng, times, count):
    return (rng.random((len(times), count)) * are_active(rng, times, count)).argmax(1)


def _grid(rng, size, may_tie):
    short = rng.integers(2, 7)
    axes = _times(rng, max(3, size // short), may_tie=False), _times(rng, short, may_tie=False)
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, 2)


def draw_design(rng, family, size, may_tie):
    times, tasks = _times(rng, size, may_tie), 0
    # The other points lie within the data, and a little beyond each end.
    others = np.column_stack([rng.uniform(-0.1, 1.1, SPARE + NEW), rng.random((SPARE + NEW, 2))])
    if family == "tasks":
        tasks = int(rng.integers(2, 5))
        x, others[:, 1] = np.column_stack([times, _levels(rng, times, tasks)]), rng.integers(tasks, size=len(others))
    elif family == "stations":
        sites = rng.random((rng.integers(2, 7), 2))
        x, others[1::3, 1:] = np.column_stack([times, sites[_levels(rng, times, len(sites))]]), sites[-1]
        others[2::3, 1:] = rng.choice(sites, len(others[2::3]))
    elif family == "grid":
        x = _grid(rng, size, may_tie)
    elif family == "holes":
        x = _grid(rng, max(size, 100), may_tie)
        x = x[rng.random(len(x)) < 0.85]
    elif family == "sparse grid":
        x = sparse_grid(2, int(rng.integers(3, 5))).numpy().copy()
    elif family == "scattered":
        x = np.column_stack([times, rng.random(size)])
    else:
        x = times[:, None]
    others = others[:, : x.shape[1]]
    if may_tie:
        others[[0, -1]] = rng.choice(x, 2)
    if rng.random() < 0.6:
        x = rng.permutation(x)
    # Beside centred times come small counts, years, day numbers and Unix seconds.
    start, span = pick(rng, *[(0.0, 1.0)] * 3, (-5.0, 10.0), (100.0, 10.0), (1990.0, 30.0), (59e3, 40.0), (1.7e9, 1e6))
    for points in (x, others):
        points[:, 0] = start + span * points[:, 0]
    return Design(x, others[:SPARE], others[SPARE:], start, span, tasks)
