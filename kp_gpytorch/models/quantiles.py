"""Quantiles of a new observation whose latent value f is normal, by quadrature and not by sampling.

Each distribution function here is P(f - t < U), for a variable U that is independent of f and has its mode at zero:

- A Student-t observation is at most t if f - t is below minus its noise.
- A Poisson count is at most k if event k + 1 of a unit process comes after the time exp(f). That time is a gamma
  variable G of shape k + 1, so t = log(k + 1) and U = log G - t.
- A negative binomial count has a rate that is multiplied by another gamma variable, whose logarithm is taken off U.

So one integral serves all three, of U's density times a normal distribution function. Either factor may be far narrower
than the other, so the panels of the quadrature follow both.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

#: ``log_density(u)`` takes (points, nodes) values, and is zero at the mode.
_LogDensity = Callable[[np.ndarray], np.ndarray]
#: ``gap(t, rows)`` rises with t, and is zero at the answer for each of these rows.
_Gap = Callable[[np.ndarray, np.ndarray], np.ndarray]

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)
#: The panels' edges, in deviations of f and in widths of U. The latter spread out, since U may have a long tail.
_NORMAL_EDGES = np.array([-8.5, -6.0, -4.0, -2.0, 0.0, 2.0, 4.0, 6.0, 8.5])
_SPREADING_EDGES = np.sinh(np.arange(-80, 81) / 2)
#: Panels are left out where the logarithm of U's mass is below this.
_NEGLIGIBLE = -36.0
#: The points that are solved together. Their nodes fill a few megabytes.
_CHUNK = 1024
#: A quantile is found to this many standard deviations.
_TOLERANCE = 1e-9
_MOST_STEPS = 200
#: A gamma variable of a larger shape is a constant, to float64.
_LARGEST_SHAPE = 1e16


def _normal_score(log_density: _LogDensity, width: np.ndarray, centre: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """Return Φ⁻¹ of the chance that U exceeds a normal variable. The arguments have the shape (points, 1)."""
    edges = width * _SPREADING_EDGES
    (held,) = np.nonzero((log_density(edges) + np.log1p(np.abs(_SPREADING_EDGES)) > _NEGLIGIBLE).any(0))
    edges = edges[:, max(held[0] - 1, 0) : held[-1] + 2]
    edges = np.sort(np.hstack([edges, np.clip(centre + deviation * _NORMAL_EDGES, edges[:, :1], edges[:, -1:])]))
    halves = np.diff(edges)[..., None] / 2
    u = (edges[:, :-1, None] + halves * (1 + _NODES)).reshape(len(edges), -1)
    masses = np.exp(log_density(u)) * (halves * _WEIGHTS).reshape(u.shape)
    # The smaller of the two tails is summed, so that a share near 1 keeps its digits.
    sign = np.where(centre > 0, 1.0, -1.0)
    tail = (masses * ndtr(sign * (u - centre) / np.maximum(deviation, 1e-300))).sum(-1) / masses.sum(-1)
    return sign[:, 0] * ndtri(np.clip(tail, 1e-300, 1 - 1e-16))


def _root(gap: _Gap, start: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Return each row's zero, by steps that double until they cross it, and then by the Illinois method."""
    latest, rows = start.copy(), np.arange(len(start))
    latest_gap = gap(latest, rows)
    other, other_gap, step = latest.copy(), latest_gap.copy(), -step * latest_gap.clip(-3, 3)
    for _ in range(_MOST_STEPS):
        rows = rows[np.abs(latest_gap[rows]) > _TOLERANCE]
        if not len(rows):
            break
        t, before, far, far_gap = latest[rows], latest_gap[rows], other[rows], other_gap[rows]
        is_bracketed = before * far_gap < 0
        trial = np.where(is_bracketed, t + (far - t) * before / (before - far_gap), t + step[rows])
        found = gap(trial, rows)
        has_crossed = found * before < 0
        other[rows], other_gap[rows] = np.where(has_crossed, t, far), np.where(has_crossed, before, far_gap / 2)
        latest[rows], latest_gap[rows], step[rows] = trial, found, 2 * step[rows]
        rows = rows[(trial != t) | ~is_bracketed]
    return latest


def _in_chunks(solve: Callable[..., np.ndarray], *arguments: np.ndarray) -> np.ndarray:
    """Apply a solver of (points,) arrays to broadcast ones of any shape. A point with a NaN argument gets NaN."""
    table = np.stack(np.broadcast_arrays(*arguments))
    flat = table.reshape(len(table), -1)
    result, (valid,) = np.full(flat.shape[1], np.nan), np.nonzero(np.isfinite(flat).all(0))
    with np.errstate(all="ignore"):
        for start in range(0, len(valid), _CHUNK):
            rows = valid[start : start + _CHUNK]
            result[rows] = solve(*flat[:, rows])
    return result.reshape(table.shape[1:])


def _of_counts(score: np.ndarray, mean: np.ndarray, deviation: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    def gap(t: np.ndarray, rows: np.ndarray) -> np.ndarray:
        level = np.maximum(t, 0.0)[:, None]
        events, size = np.minimum(np.exp(level), _LARGEST_SHAPE), 1 / np.maximum(dispersion[rows, None], 1e-100)
        sign, smaller = np.where(size < events, -1.0, 1.0), np.minimum(events, size)

        def log_density(u: np.ndarray) -> np.ndarray:
            return smaller * sign * u - (events + size) * np.log1p(smaller / (events + size) * np.expm1(sign * u))

        width = np.minimum(np.sqrt(1 / events + 1 / size), 1.0)
        found = _normal_score(log_density, width, mean[rows, None] - level, deviation[rows, None])
        # Below a count of zero, any rising function will do.
        return found - score[rows] + np.minimum(t, 0.0)

    spread = np.sqrt(deviation**2 + np.minimum(np.exp(-mean) + dispersion, 1.0))
    t = _root(gap, np.maximum(mean + score * spread, 0.0), spread)
    return np.ceil(np.expm1(np.maximum(t, 0.0)))


def _of_student(score: np.ndarray, deviation: np.ndarray, scale: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    spread = np.hypot(deviation, scale)

    def gap(t: np.ndarray, rows: np.ndarray) -> np.ndarray:
        def log_density(u: np.ndarray) -> np.ndarray:
            return -(freedom[rows, None] + 1) / 2 * np.log1p((u / scale[rows, None]) ** 2 / freedom[rows, None])

        centre = -(spread[rows] * np.sinh(t))[:, None]
        return _normal_score(log_density, scale[rows, None], centre, deviation[rows, None]) - score[rows]

    return spread * np.sinh(_root(gap, np.arcsinh(score), np.ones_like(score)))


def count_quantile(share: np.ndarray, mean: np.ndarray, variance: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
    """Return the least count whose distribution function reaches the share, given the moments of its log mean."""
    return _in_chunks(_of_counts, ndtri(share), mean, np.sqrt(variance), dispersion)


def student_quantile(
    share: np.ndarray, mean: np.ndarray, variance: np.ndarray, noise: np.ndarray, freedom: np.ndarray
) -> np.ndarray:
    """Return the quantile of a normal variable plus Student-t noise, whose squared scale is ``noise``."""
    return mean + _in_chunks(_of_student, ndtri(share), np.sqrt(variance), np.sqrt(noise), freedom)


def label_quantile(share: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """Return the quantile of a label that is 1 with this chance, and otherwise 0."""
    return (share > 1 - chance).astype(np.float64)
