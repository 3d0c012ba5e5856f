"""What `backtest` returns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtri
from torch import Tensor

#: The most lines of the printed table, apart from its total.
_MAX_LINES = 12


@dataclass(frozen=True, repr=False)
class Backtest:
    """The forecasts of a backtest, by origin and then by time. It prints its scores by lead.

    Each field but the last two has an entry for each forecast. They are tensors if the origins were, and otherwise
    NumPy arrays.

    Attributes:
        origin: The origin from which it was made, as it was given.
        row: The index of the observation among the model's data.
        series: The observation's member of the batch, counted as if the batch were flat, or 0.
        output: Its output, in a multitask model, or 0.
        lead: Its time less the origin, in days if those are dates.
        observed: Its target.
        mean: The forecast's mean.
        stddev: The forecast's standard deviation, with the observation's noise.
        horizon: The longest lead that was asked for.
        model: With ``refit=True``, the copy of the model that was fitted at the last origin, with its data.
    """

    origin: Any
    row: Any
    series: Any
    output: Any
    lead: Any
    observed: Any
    mean: Any
    stddev: Any
    horizon: float
    model: Any = None

    def __len__(self) -> int:
        return len(self.row)

    def __repr__(self) -> str:
        lead, errors, stddev = (
            each.numpy(force=True) if isinstance(each, Tensor) else each
            for each in (self.lead, self.observed - self.mean, self.stddev)
        )
        if not len(lead):
            return "A backtest with no observation within the horizon of any origin."
        longest = self.horizon if math.isfinite(self.horizon) else lead.max()
        limits = _limits(lead, longest)

        def line(label: str, own: Any) -> str:
            deviations = errors[own] / stddev[own]
            density = np.mean(-(deviations**2) / 2 - np.log(stddev[own] * math.sqrt(2 * math.pi)))
            rmse, coverage = np.mean(errors[own] ** 2) ** 0.5, np.mean(np.abs(deviations) <= ndtri(0.975))
            return f"{label:>10}{len(deviations):>11,}{rmse:>11.3g}{density:>13.3f}{coverage:>14.1%}"

        header = f"{'lead up to':>10}{'forecasts':>11}{'RMSE':>11}{'log density':>13}{'95% coverage':>14}"
        lines = [line(f"{each:.4g}", limits == each) for each in np.unique(limits)]
        return "\n".join([header, *lines, line("all", slice(None))])


def _limits(lead: np.ndarray, longest: float) -> np.ndarray:
    """Return the upper limit of each lead's line: one line for each step ahead, or else lines of equal width."""
    distinct = np.unique(lead)
    # Steps of a calendar differ a little, as months of 28 and 31 days do.
    spread = distinct[0] / 4
    breaks = np.flatnonzero(np.diff(distinct) > spread)
    firsts, lasts = distinct[np.append(0, breaks + 1)], distinct[np.append(breaks, -1)]
    if len(lasts) <= _MAX_LINES and (lasts - firsts <= spread).all():
        return lasts[lasts.searchsorted(lead)]
    # The rounding keeps leads together that differ only in their last digits.
    shares = (lead / longest).round(6)
    count = min(_MAX_LINES, len(np.unique(shares)))
    return np.ceil(shares * count - 1e-4).clip(1, count) * longest / count
