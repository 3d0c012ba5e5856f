"""Forecasts of a model's own data from their past, in one pass."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.models import ExactGP
from torch import Tensor

from kp_gpytorch.diagnostics import Reporter
from kp_gpytorch.fitting import fit
from kp_gpytorch.models.forecast import Forecast
from kp_gpytorch.streaming.filtering import Pass, forecast
from kp_gpytorch.streaming.history import History, Series, copy_of, given_noise, known_noise, require_own_units
from kp_gpytorch.streaming.scores import Backtest
from kp_gpytorch.streaming.windows import read_windows
from kp_gpytorch.transforms import uncompiled

#: The states of several origins are kept until they hold this many numbers, and then forecast in one call.
_KEPT_NUMBERS = 2**21


@uncompiled
def one_step_ahead(model: ExactGP, *, time: int | None = None) -> Forecast:
    """Return the distribution of each of a model's observations, given the earlier ones, in O(n).

    Under the model, the errors ``(y - mean) / stddev`` are independent standard normals, and the log densities add up
    to the log marginal likelihood. Of rows with the same time, those that come first in the data count as earlier, and
    so do the earlier outputs of one row.

    Args:
        model: An accelerated ``ExactGP`` that is a series along one column, in either mode. It is left as it was.
        time: Which column of the inputs is the time, where the kernel leaves that open.

    Returns:
        A `Forecast` whose ``mean`` and ``stddev`` are shaped and ordered as the targets, and include the noise. They
        are arrays for a `KPExactGP` that was built from no tensors, and otherwise float64 tensors with no gradients.
        A NaN target gets a forecast too.

    Raises:
        TypeError: If the model is of any other kind. The message says why.

    Example:
        >>> from kp_gpytorch import KPExactGP, KPMaternKernel, one_step_ahead
        >>> expected = one_step_ahead(KPExactGP([0.0, 0.1, 9.0], [1.0, 1.2, 0.0], KPMaternKernel()))
        >>> print(expected.mean.round(2), expected.stddev.round(2))
        [0.   0.58 0.  ] [1.3  1.06 1.3 ]
    """
    history, reporter = History(model, time), Reporter()
    results = np.zeros((3, *history.targets.shape))
    for member, series in enumerate(history.series()):
        Pass(series.system, series.state, series.x, series.rows, reporter).run_into(results[:, member], series.order)
    results[0] += history.rows.mean
    shaped = results[:2].reshape(2, *history.batch, *history.shape)
    if not getattr(model, "_was_given_tensors", True):
        return Forecast(*shaped)
    return Forecast(*torch.from_numpy(shaped).to(model.train_targets.device))


class _Forecasts(NamedTuple):
    """Forecasts in order of origin and time. Each field has an entry for each."""

    origin: np.ndarray  #: The origin's place among the sorted ones.
    member: np.ndarray
    row: np.ndarray  #: Among the member's flattened targets.
    lead: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


@uncompiled
def backtest(model: ExactGP, origins: Any, horizon: Any, refit: bool = False, *, time: int | None = None) -> Backtest:
    """Forecast each observation in (origin, origin + horizon] from the data up to that origin, for each origin.

    It is one O(n) pass, plus O(states²) for each forecast. **Parameters that were fitted on all the data have seen the
    future**, which flatters the scores. Fit them on the data before the first origin, or use ``refit``.

    Args:
        model: An accelerated ``ExactGP`` that is a series along one column, in either mode. It is left as it was.
        origins: Times of the kind that the model was given, numbers or dates. They serve every member of a batch.
        horizon: A positive number in the units of the times, which are days of 24 hours for dates. With dates it
            may be a duration, or a calendar offset such as ``3 * index.freq``, ``pd.DateOffset(months=3)`` or "3D",
            which is added to each origin in its own zone.
        refit: Whether to :func:`fit` a copy of the model at each origin, on the past alone. Each is a whole fit,
            one of whose starts is the fit before it, or at first the model's own values.
        time: Which column of the inputs is the time, where the kernel leaves that open.

    Returns:
        A `Backtest`, with ``origin``, ``row``, ``mean`` and ``stddev`` by origin and then by time. NaN targets are left
        out. It prints the error, the log density and the coverage by lead.

    Raises:
        TypeError: If the model is of any other kind. The message says why.
        ValueError: If an origin is not finite, the horizon is not positive, or a refit has no data.

    Example:
        >>> import numpy as np
        >>> from kp_gpytorch import KPExactGP, KPMaternKernel, backtest
        >>> hours = np.arange(100.0)
        >>> result = backtest(KPExactGP(hours, np.sin(hours / 4), KPMaternKernel()), origins=[50, 80], horizon=2)
        >>> print(result.origin, result.row)
        [50 50 80 80] [51 52 81 82]
    """
    require_own_units(model)
    history = History(model, time)
    order, starts, ends, span = read_windows(history, origins, horizon)
    if refit:
        fitted = copy_of(model)
        parts = list(_with_refits(model, fitted, history, starts, ends))
    else:
        fitted, parts = None, list(_of_members(history, starts, ends))
    found = _Forecasts(*map(np.concatenate, zip(*parts)))
    if len(history.targets) > 1:
        rank = np.lexsort([found.lead, found.origin])
        found = _Forecasts(*(each[rank] for each in found))
    row, output = np.divmod(found.row, history.shape[1:].numel())
    observed, places = history.targets[found.member, found.row], order[found.origin]
    fields: dict[str, Any] = {"origin": places, "row": row, "series": found.member, "output": output}
    fields |= {"lead": found.lead, "observed": observed, "mean": found.mean, "stddev": found.variance**0.5}
    if isinstance(origins, Tensor):
        fields = {name: torch.from_numpy(each).to(origins.device) for name, each in fields.items()}
    fields["origin"] = (origins if isinstance(origins, Tensor) else np.asarray(origins)).reshape(-1)[fields["origin"]]
    return Backtest(**fields, horizon=span, model=fitted)


def _of_members(history: History, starts: np.ndarray, ends: np.ndarray) -> Iterator[_Forecasts]:
    reporter = Reporter()
    for member, series in enumerate(history.series()):
        yield from _of_series(series, member, starts[member], ends[member], reporter)


def _of_series(
    series: Series, member: int, starts: np.ndarray, ends: np.ndarray, reporter: Reporter
) -> Iterator[_Forecasts]:
    """Yield one member's forecasts, for some origins at a time."""
    seen, stops = (series.times.searchsorted(each, side="right") for each in (starts, ends))
    states = Pass(series.system, series.state, series.x, series.rows, reporter).states_after(seen.tolist())
    numbers, longest = np.arange(len(series.x))[series.order], int((stops - seen).max())
    size = max(1, _KEPT_NUMBERS // (series.state.moments.size + longest))
    for first in range(0, len(starts), size):
        begins, counts = seen[first : first + size], (stops - seen)[first : first + size]
        sources = np.arange(len(counts)).repeat(counts)
        rows = np.arange(len(sources)) + (begins - counts.cumsum() + counts)[sources]
        is_observed = ~np.isnan(series.rows[0, rows])
        sources, rows = sources[is_observed], rows[is_observed]
        mean, variance = forecast(series.system, list(islice(states, size)), sources, series.x[rows])
        origins, moments = first + sources, (mean + series.mean[rows], variance + series.rows[1, rows])
        leads = series.times[rows] - starts[origins]
        yield _Forecasts(origins, np.full(len(rows), member), numbers[rows], leads, *moments)


def _with_refits(
    model: ExactGP, fitted: ExactGP, history: History, starts: np.ndarray, ends: np.ndarray
) -> Iterator[_Forecasts]:
    """Yield each origin's forecasts under parameters that were fitted on its past. ``fitted`` is left at the last."""
    if given_noise(model):
        raise ValueError(
            "A fantasy that was given its own noise cannot be fitted again. Build a model on all the data."
        )
    times = history.times(*history.clock)
    is_observed = ~np.isnan(history.targets).reshape(*times.shape, -1).all(-1)
    if not (is_observed & (times <= starts[:, :1])).any(1).all():
        raise ValueError("A refit needs observations up to the first origin, in every series. Start from a later one.")
    for origin in range(starts.shape[1]):
        own = slice(origin, origin + 1)
        is_past = times <= starts[:, own]
        _keep_rows(model, fitted, history, is_past)
        # A climb alone would be quicker, but could never bring back a term that an earlier fit had switched off.
        fit(fitted)
        _keep_rows(model, fitted, history, np.ones_like(is_past))
        for part in _of_members(History(fitted, history.column), starts[:, own], ends[:, own]):
            yield part._replace(origin=part.origin + origin)
    _keep_rows(model, fitted, history, is_past)


def _keep_rows(model: Any, copy: Any, history: History, is_kept: np.ndarray) -> None:
    """Give the copy those of the model's rows that any member keeps, with NaN targets for the members that do not."""
    targets, axis = model.train_targets, -len(history.shape)
    rows = torch.from_numpy(np.flatnonzero(is_kept.any(0))).to(targets.device)
    if not (is_kept == is_kept[0]).all():
        mask = torch.from_numpy(is_kept).view(*history.batch, -1, *[1] * len(history.shape[1:]))
        targets = targets.where(mask.to(targets.device), math.nan)
    inputs = tuple(each.index_select(-2, rows) for each in model.train_inputs)
    ExactGP.set_train_data(copy, inputs, targets.index_select(axis, rows), strict=False)
    if (known := known_noise(model)) is not None:
        copy.likelihood.noise_covar.noise = known.noise.index_select(-1, rows)
