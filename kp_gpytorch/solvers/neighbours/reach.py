"""How far a kernel reaches along each column, found by evaluating it, so that any kernel will do."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.solvers.low_rank import evenly_chosen
from kp_gpytorch.solvers.neighbours.constants import NUGGET, SAMPLES

Floats = NDArray[np.float64]

#: The logs of the steps that are tried along a column, as shares of its spread: from 6e-8 to 16, at ratios of √2.
_LOG_STEPS = np.log(2) * np.arange(-24, 4.5, 0.5)
#: The steps land on the values of a sample of the points. This many resolve the steps that matter, and sort at once.
_SAMPLE = 4096
#: A gap can be a void if it is this many times as long as all the shorter ones together.
_VOID = 10


def reaches(x: Tensor, covariance: Covariance, columns: tuple[int, ...], neighbours: int) -> Floats:
    """Return a step along each column, such that all of them change the function by as much.

    That change is the one across a box that holds about ``neighbours`` of the (n, d) points.
    """
    if not columns:
        return np.ones(0)
    sample = evenly_chosen(x, _SAMPLE)
    sampled_neighbours = neighbours * len(sample) / len(x)
    for column in columns:
        sample = _between_voids(sample, covariance, column)
    share = sampled_neighbours / len(sample)
    # The steps start from several points, since a kernel may vary by place.
    origins = evenly_chosen(sample, SAMPLES)
    variance = max(float(covariance.variance_at(origins).mean()), 1e-100)
    values = sample.detach().cpu().numpy()[:, list(columns)].T
    # Uniform points span this many standard deviations.
    spread = 12**0.5 * values.std(1)
    spread[spread == 0] = 1.0
    steps = spread[:, None] * np.exp(_LOG_STEPS)
    found = [_changes(origins, covariance, *each) for each in zip(columns, map(np.unique, values), steps)]
    changes = np.clip(found, NUGGET * variance, 2 * variance)
    # A periodic kernel comes back, and its first rise is the one that counts.
    log_changes = np.log(np.maximum.accumulate(changes, 1))
    return spread * np.exp(_log_steps_to(_level_holding(share, log_changes), log_changes))


def _between_voids(sample: Tensor, covariance: Covariance, column: int) -> Tensor:
    """Return the points of the most crowded stretch of a column that has no void in it.

    A void is a gap that dwarfs most others, and across which the correlation falls. A far point or a far cluster
    leaves one, and would otherwise set the scale of every step.
    """
    places = sample[:, column].detach().cpu().numpy()
    values = np.unique(places)
    gaps = np.diff(values)
    ordered = np.sort(gaps)
    dwarfs_the_rest = (ordered[1:] > _VOID * np.cumsum(ordered)[:-1])[len(gaps) // 2 :]
    if not dwarfs_the_rest.any():
        return sample
    wide = np.flatnonzero(gaps >= ordered[1 + len(gaps) // 2 + dwarfs_the_rest.argmax()])
    # torch's median along an axis has no deterministic form on CUDA.
    middle = sample.sort(0).values[(len(sample) - 1) // 2]
    here, there = (middle.repeat(len(wide), 1) for _ in range(2))
    here[:, column], there[:, column] = sample.new_tensor(values[wide]), sample.new_tensor(values[wide + 1])
    spreads = (covariance.variance_at(here) * covariance.variance_at(there)).sqrt()
    is_void = ~(covariance.paired(here, there).abs() > 0.9 * spreads).cpu().numpy()
    stretches = np.searchsorted(values[wide[is_void]], places)
    return sample[sample.new_tensor(stretches == np.bincount(stretches).argmax()).bool()]


def _changes(origins: Tensor, covariance: Covariance, column: int, values: Floats, steps: Floats) -> Floats:
    """Return the variance of f(x + step) - f(x) along a column, for each step.

    A kernel may be defined only at the column's ``values``. So each step that is taken joins two of them.
    """
    if len(values) == 1:
        return np.zeros_like(steps)
    # A step that would leave the data starts further back.
    wanted = np.minimum(origins[:, column].detach().cpu().numpy(), values[-1] - steps[:, None])
    first = np.maximum(np.searchsorted(values, wanted, "right") - 1, 0)
    starts = values[first]
    ends = values.take(np.maximum(np.searchsorted(values, starts + steps[:, None]), first + 1), mode="clip")
    here, there = origins.repeat(len(steps), 1), origins.repeat(len(steps), 1)
    here[:, column], there[:, column] = origins.new_tensor(starts.ravel()), origins.new_tensor(ends.ravel())
    changes = covariance.variance_at(here) + covariance.variance_at(there) - 2 * covariance.paired(here, there)
    found = changes.detach().cpu().numpy().reshape(starts.shape).mean(1)
    taken, distinct = np.unique((ends - starts).mean(1), return_index=True)
    return np.exp(_extended(np.log(steps), np.log(taken), np.log(found[distinct].clip(min=1e-300))))


def _extended(log_steps: Floats, log_taken: Floats, log_changes: Floats) -> Floats:
    """Interpolate the changes. Beyond the steps that the data allow, the change is a power of the step, from 1 to 2."""
    powers = np.clip(np.diff(log_changes) / np.diff(log_taken).clip(min=1e-12), 1, 2) if len(log_taken) > 1 else [2.0]
    below, above = np.minimum(log_steps - log_taken[0], 0), np.maximum(log_steps - log_taken[-1], 0)
    return np.interp(log_steps, log_taken, log_changes) + powers[0] * below + powers[-1] * above


def _log_steps_to(level: float | Floats, log_changes: Floats) -> Floats:
    """Return each column's step that changes the function by this level, or the longest if none does."""
    return np.array([np.interp(level, curve, _LOG_STEPS) for curve in log_changes])


def _level_holding(share: float, log_changes: Floats) -> float:
    """Return the log of the change across a box that holds this share of the points."""
    # Near the top, all columns look alike.
    levels = np.linspace(log_changes.min(), log_changes.max() - np.log(2), 200)
    log_shares = np.minimum(_log_steps_to(levels, log_changes), 0).sum(0)
    return float(np.interp(np.log(share), log_shares, levels))
