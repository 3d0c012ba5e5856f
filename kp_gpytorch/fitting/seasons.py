"""The second choice of each period.

No climb leads from one period to another, and the race picks one while the trend and the noise are still guesses, which
can hide a weak season. So each period is chosen once more, with the other terms as the winner has fitted them.
"""

import math

import numpy as np
from torch import Tensor

from kp_gpytorch.fitting.climber import ROUNDS, SAME_PEAK, Climber
from kp_gpytorch.fitting.optimiser import Points, Runs
from kp_gpytorch.fitting.starts import Starts
from kp_gpytorch.fitting.statistics import conform

#: A multiple of the true period fits nearly as well, and so does a harmonic, so these ratios to the winner's are tried.
_PERIOD_RATIOS = 1 / 2, 1 / 3, 2
#: The other periods that get a short climb against the winner. Each costs the evaluations of the race's first round.
_CHALLENGERS = 3
#: With fewer cycles than this in the series, a season does not repeat, and acts as a trend.
_FEWEST_CYCLES = 2
#: A scan gives a season this lengthscale, which has three harmonics, and lets it drift over this many periods. Its
#: peaks are then a few times as wide as the scan's step, which is in the period's logarithm.
_SCANNED_LENGTHSCALE, _SCANNED_DRIFT, _SCAN_STEP = 0.5, 4.0, 0.04


def _other_periods(
    climber: Climber, members: np.ndarray, best: Points, starts: Starts, raw: Tensor
) -> tuple[np.ndarray, np.ndarray]:
    """Return the best points with each other period of one season, (k, m, size), and which of them are worth trying.

    The periods are the winner's relatives, the candidates, and last the model's own.
    """
    coordinates, season = climber.coordinates, starts.seasons[raw]
    table, is_log = coordinates.table, coordinates.is_log[members]
    is_period = table.mask(raw) & is_log
    is_lengthscale = table.mask(getattr(season.kernel, "raw_lengthscale", None))
    # A season's lengthscale is a squared share of its period, so this keeps the width of its peaks.
    points = [best.point + math.log(ratio) * (is_period - 2.0 * is_lengthscale) for ratio in _PERIOD_RATIOS]

    # At a wrong period the season may have vanished, so it starts afresh, with the variance left unexplained.
    # A Gaussian log-likelihood is about -n·log(2πe·v)/2, where v is the variance of a one-step prediction.
    fresh = np.where(is_lengthscale, climber.typical[members], best.point)
    if climber.objective.is_gaussian:
        unexplained = -2 * best.value / climber.counts[members] - math.log(2 * math.pi * math.e)
        fresh = np.where(table.mask(starts.outputscales.get(season.kernel)) & is_log, unexplained[:, None], fresh)
    for period in (*season.periods, starts.own[raw]):
        moved = fresh.copy()
        moved[:, table.columns[raw]] = np.log(period.reshape(table.members, -1)[members])
        points.append(np.where(is_period, moved, fresh))

    region, whose = coordinates.around(best.point, climber.typical[members], members), members[:, None]
    point = np.maximum(np.stack(points, 1), np.where(is_lengthscale, region.lower, -np.inf)[:, None])
    point, is_period = coordinates.clip(point, whose), is_period[:, None]
    is_new = (np.abs(point - best.point[:, None]) > SAME_PEAK * region.unit[:, None]).any(-1, where=is_period)
    is_new &= ~np.tril((point[:, :, None] == point[:, None]).all(-1), -1).any(-1)
    return point, is_new & coordinates.is_resolved(point, whose, is_period) & np.isfinite(best.value)[:, None]


def _scan_periods(climber: Climber, winners: Runs, starts: Starts, raw: Tensor) -> None:
    """Challenge the winners with the likelihood's own peaks in a drifting season's period, where times are clustered.

    A few dozen nights hide a season with several harmonics from a periodogram.
    """
    coordinates, members, season = climber.coordinates, winners.members, starts.seasons[raw]
    table, columns = coordinates.table, season.columns
    if not season.envelopes or table.mask(raw).sum() != 1:
        return
    gap, wide, span = (
        conform(each, raw.shape).reshape(-1)[members, None] for each in (columns.gap, columns.cluster_gap, columns.span)
    )
    shortest, longest = np.log(2 * wide), np.where(wide > gap, np.log(span / _FEWEST_CYCLES), -np.inf)
    periods = shortest + _SCAN_STEP * np.arange(max((longest - shortest).max(), 0) / _SCAN_STEP)
    if not periods.size:
        return
    point = winners.best.point[:, None].repeat(periods.shape[1], 1)
    point[..., table.mask(getattr(season.kernel, "raw_lengthscale", None))] = math.log(_SCANNED_LENGTHSCALE)
    for envelope in season.envelopes:
        point[..., table.mask(envelope)] = periods[..., None] + math.log(_SCANNED_DRIFT)
    point[..., table.mask(raw)] = periods[..., None] + math.log(season.share)
    inside = coordinates.clip(point, members[:, None])
    is_wanted = (periods < longest) & (inside == point)[..., table.mask(raw)].all(-1)
    found = climber.try_starts(is_wanted & np.isfinite(winners.best.value)[:, None], inside, members)
    padded = np.pad(found.value, ((0, 0), (1, 1)), constant_values=-np.inf)
    is_peak = (found.value >= padded[:, :-2]) & (found.value >= padded[:, 2:])
    climber.challenge(winners, found._replace(value=np.where(is_peak, found.value, -np.inf)), _CHALLENGERS)


def retry_periods(climber: Climber, winners: Runs, starts: Starts, raw: Tensor) -> None:
    """Race the best other values of one raw period against the winners, and replace those that are overtaken."""
    members, coordinates = winners.members, climber.coordinates
    _scan_periods(climber, winners, starts, raw)
    point, is_wanted = _other_periods(climber, members, winners.best, starts, raw)
    cycles = coordinates.cycles(winners.best.point, members)[:, coordinates.table.mask(raw)].max(1)
    (trends,) = np.nonzero(is_wanted.any(1) & (cycles < _FEWEST_CYCLES))
    if len(trends):
        # This season has served as the trend, so the other terms must first take that over.
        last = is_wanted[trends].cumsum(1).argmax(1)
        start = climber.try_starts(np.ones((len(trends), 1), bool), point[trends, last][:, None], members[trends])
        runs = climber.runs(members[trends], start.at((slice(None), 0)), is_race=True)
        runs.advance(climber.evaluate, ROUNDS[1][1])
        point, is_wanted = np.concatenate([point, point[:, :1]], 1), np.pad(is_wanted, ((0, 0), (0, 1)))
        has_run = np.isfinite(runs.best.value)
        rows, found = trends[has_run], runs.best.at(has_run)
        point[rows, :-1], is_wanted[rows, :-1] = _other_periods(climber, members[rows], found, starts, raw)
        point[rows, -1], is_wanted[rows, -1] = found.point, True
    climber.challenge(winners, climber.try_starts(is_wanted, point, members), _CHALLENGERS)
    climber.try_dear_starts(winners)
