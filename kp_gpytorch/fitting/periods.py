"""Candidates for a period, from the peaks of a periodogram. The likelihood then chooses among them.

The targets are detrended, tapered and summed into even bins, so one FFT serves uneven times too. A wandering series has
most of its power at low frequencies, so a peak counts first by how far it stands above its surroundings. On even data
every alias fits as well as the true period, so only periods above twice the typical gap are offered.

Where times come in clusters, such as nights, the many periods shorter than the clusters' spacing hold aliases and
chance peaks that would crowd out a true one. The longer periods then get a search of their own, which comes first.
"""

import math

import numpy as np
from scipy import fft

from kp_gpytorch.fitting.statistics import Columns, Targets

#: The zero-padding factor of the FFT. With a parabola through its top, a peak is then found to 1% of a cycle.
_OVERSAMPLING = 4
#: Bins for each typical gap, so that rounding a time to its bin shifts the shortest period by an eighth of a cycle.
_BINS_PER_GAP = 2
#: The most bins in one FFT of all series together, which bounds its time and memory.
_MAX_BINS = 2**21
_QUICK_SIZES = np.unique(np.multiply.outer(2 ** np.arange(22), np.multiply.outer(3 ** np.arange(4), 5 ** np.arange(3))))
#: Peaks within one and a half cycles, the taper's main lobe, or within this share of each other, count as one.
_SEPARATION = 0.1


def _periodogram(times: np.ndarray, series: np.ndarray, bins: int) -> np.ndarray:
    """Return the power of (k, tasks, n) series at (k, n) times in [0, 1], which are NaN in rows that are left out.

    Entry j of a row is for j / _OVERSAMPLING cycles.
    """
    is_seen, times = ~np.isnan(times), np.nan_to_num(times)
    trend = np.polynomial.legendre.legvander(2 * times - 1, 2) * is_seen[..., None]
    across = trend.swapaxes(-1, -2)
    residuals = series - series @ trend @ np.linalg.pinv(across @ trend, hermitian=True) @ across
    # A Tukey window, which tapers a quarter of the span at each end, and stops short of zero.
    taper = is_seen * np.sin(np.pi / 2 * (4 * np.minimum(times, 1 - times)).clip(0.1, 1)) ** 2
    places = (np.rint(times * bins).astype(np.int64) + (bins + 1) * np.arange(len(times))[:, None]).ravel()
    power = np.full((len(times), _OVERSAMPLING * bins // (2 * _BINS_PER_GAP) + 3), 1e-300)
    for task in residuals.swapaxes(0, 1):
        binned = np.bincount(places, (taper * task).ravel(), len(times) * (bins + 1)).reshape(len(times), -1)
        power += np.abs(fft.rfft(binned, _OVERSAMPLING * bins)[:, : power.shape[1]]) ** 2
    return power


def _background(power: np.ndarray) -> np.ndarray:
    """Return the median power around each place, over about an octave and at least a dozen resolved frequencies."""
    size = power.shape[1]
    centres = np.geomspace(1, size, 2 + 3 * int(math.log2(size)))
    halves = np.maximum(centres / 3, 6 * _OVERSAMPLING)
    medians = [np.median(power[:, max(0, int(at - half)) : int(at + half)], 1) for at, half in zip(centres, halves)]
    between = np.interp(np.log(np.arange(size).clip(1)), np.log(centres), np.arange(len(centres)))
    left, logs = between.astype(int).clip(0, len(centres) - 2), np.log(medians).T
    return np.exp(logs[:, left] + (between - left) * np.diff(logs)[:, left])


def _likeliest_peaks(power: np.ndarray, count: int, fewest: np.ndarray, most: np.ndarray) -> np.ndarray:
    """Return (count, k) numbers of cycles between the (k,) ``fewest`` and ``most``, with NaN if peaks run out."""
    cycles, rows = np.arange(power.shape[1]) / _OVERSAMPLING, np.arange(len(power))
    is_open = (cycles >= fewest[:, None]) & (cycles <= most[:, None])
    is_open[:, 1:-1] &= (power[:, 1:-1] > power[:, :-2]) & (power[:, 1:-1] >= power[:, 2:])
    is_open[:, [0, -1]] = False
    prominence = power / _background(power)
    # Noise has exponentially distributed power, so about one series in thirty has a peak this far above the median.
    is_significant = prominence > np.log2(30 * is_open.sum(1, keepdims=True).clip(1))
    found, others = np.empty((count, len(power))), np.zeros((len(power), 1), int)
    for slot in range(count):
        # The strongest significant peaks come first. Then the strongest of any, which may be a broad one, takes turns
        # with the most prominent.
        takes_significant = (is_open & is_significant).any(1, keepdims=True) & (slot < count - 1)
        merit = np.where(takes_significant, power * is_significant, np.where(others % 2, prominence, power))
        others += ~takes_significant
        peak = (merit * is_open).argmax(1).clip(1, power.shape[1] - 2)
        # The vertex of the parabola through three log-powers places the peak between bins.
        before, top, after = (np.log(power[rows, peak + shift]) for shift in (-1, 0, 1))
        vertex = (peak + (before - after) / np.minimum(2 * (before + after - 2 * top), -1e-300)) / _OVERSAMPLING
        found[slot] = np.where(is_open[rows, peak], vertex, np.nan)
        is_open &= np.abs(cycles - found[slot, :, None]) > np.maximum(1.5, _SEPARATION * found[slot, :, None])
    return found


def _cycle_counts(
    times: np.ndarray, series: np.ndarray, gaps: np.ndarray, count: int, allowed: np.ndarray
) -> np.ndarray:
    """Return the (count, k) likeliest numbers of cycles in the span, within the (2, k) ``allowed`` least and most."""
    # The sizes at which an FFT is quick are few, so many series share one.
    bins = _QUICK_SIZES[np.searchsorted(_QUICK_SIZES, np.clip(_BINS_PER_GAP / gaps, 4, _MAX_BINS) * (1 - 1e-6))]
    found = np.empty((count, len(times)))
    for size in np.unique(bins):
        (alike,) = np.nonzero(bins == size)
        for rows in np.array_split(alike, math.ceil(len(alike) * size / _MAX_BINS)):
            power, most = _periodogram(times[rows], series[rows], size), np.minimum(allowed[1], 0.5 / gaps + 0.5)
            found[:, rows] = _likeliest_peaks(power, count, allowed[0, rows], most[rows])
    # If there are too few peaks, the rest are spread geometrically, up to a little below the Nyquist frequency.
    fewest, most = np.clip([np.minimum(2.0, 0.4 / gaps), 0.4 / gaps], allowed[0], allowed[1])
    spread = fewest * (most / fewest) ** (np.isnan(found).cumsum(0) / (count + 1))
    return np.where(np.isnan(found), spread, found)


def candidate_periods(columns: Columns, targets: Targets, count: int, bounds: np.ndarray) -> np.ndarray:
    """Return (count, *batch, 1, d) periods within the two ``bounds``, for each member and column, likeliest first.

    If any times come in clusters there are three times as many, and the other members repeat theirs.
    """
    series, (size, width) = targets.standardised(), columns.x.shape[-2:]
    batch = np.broadcast_shapes(columns.x.shape[:-2], series.shape[:-2])

    def by_series(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, (*batch, *values.shape[-2:])).swapaxes(-1, -2).reshape(-1, values.shape[-2])

    times = by_series((columns.x - columns.least) / columns.span)
    span, gap, wide = (by_series(each)[:, 0] for each in (columns.span, columns.gap, columns.cluster_gap))
    series = np.broadcast_to(series, (*batch, *series.shape[-2:])).reshape(-1, series.shape[-2], size).repeat(width, 0)
    allowed = span / bounds[::-1, None]
    cycles = _cycle_counts(times, series, gap / span, count, allowed)
    is_clustered = (wide > gap) & (allowed[0] < span / (2 * wide))
    if is_clustered.any():
        arguments = times[is_clustered], series[is_clustered], (wide / span)[is_clustered]
        slow, fast = _cycle_counts(*arguments, 2 * count, allowed[:, is_clustered]), cycles[:, is_clustered]
        cycles = np.tile(cycles, (3, 1))
        cycles[:, is_clustered] = np.concatenate([slow[: count - 1], fast, slow[count - 1 :]])
    return np.maximum(span / cycles, 2.01 * gap).reshape(-1, *batch, 1, width)
