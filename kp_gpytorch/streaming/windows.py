"""The windows (origin, origin + horizon] of a backtest, in the model's coordinates."""

from __future__ import annotations

from contextlib import suppress
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.models.columns import InputFormat, read_inputs, read_values, rounding_of
from kp_gpytorch.streaming.history import History, order_of

_BAD_HORIZON = (
    "The horizon must be one positive length of time, not {!r}. Give a number, or with dates a duration or a pandas "
    "offset."
)


class Windows(NamedTuple):
    """The windows in order of origin."""

    #: Takes the origins in the caller's order to this one.
    order: np.ndarray
    starts: np.ndarray  #: (members, origins)
    ends: np.ndarray  #: (members, origins)
    #: The length of the longest.
    span: float


def read_windows(history: History, origins: Any, horizon: Any) -> Windows:
    """Return the windows, with each edge that was meant to lie on one of the data's times moved on to it."""
    starts, (number, column) = _read_times(history, origins), history.clock
    is_calendar = _is_calendar(horizon)
    if (is_calendar or _is_duration(horizon)) and history.formats[number][0].origins[column] is None:
        raise TypeError("The horizon is a duration, but the model was trained on numbers. Give it in the same units.")
    if is_calendar:
        ends = _read_times(history, _after(origins, horizon))
        if not (ends > starts).all():
            raise ValueError(_BAD_HORIZON.format(horizon))
        span = float((ends - starts).max())
    else:
        span = _read_span(horizon)
        ends = starts + span
    given = getattr(history.model, "_roundings", ())[column : column + 1]
    rounding = 2 * max(*given, *map(rounding_of, (history.model.train_inputs[number], origins)))
    slack = rounding * np.abs(starts)
    times = [each[order_of(each)] for each in history.times(number, column)]
    starts = np.array(list(map(_snapped, times, starts, slack)))
    ends = np.array(list(map(_snapped, times, ends, slack + max(rounding, rounding_of(horizon)) * span)))
    order = starts[0].argsort(kind="stable")
    return Windows(order, starts[:, order], ends[:, order], span)


def _snapped(times: np.ndarray, edges: np.ndarray, slack: np.ndarray) -> np.ndarray:
    """Move each edge on to the next of the sorted times, if that is the nearest one and is within the ``slack``."""
    places = times.searchsorted(edges, side="right")
    following = times[places.clip(max=len(times) - 1)]
    behind = np.where(places > 0, edges - times[places - 1], np.inf)
    return np.where((places < len(times)) & (following - edges <= np.minimum(slack, behind)), following, edges)


def _read_times(history: History, origins: Any) -> np.ndarray:
    """Return times in each member's own coordinates, (members, origins)."""
    number, column = history.clock
    if np.ndim(origins) > 1 or 0 in np.shape(origins):
        raise ValueError("origins must be one time or a flat list of times, with at least one.")
    formats = [InputFormat((each.origins[column],)) for each in history.formats[number]]
    times = torch.stack([read_inputs(origins, each, "origins")[0] for each in formats])[..., 0]
    if not times.isfinite().all():
        raise ValueError("origins holds NaN or infinite values. Drop them.")
    return np.broadcast_to(times.numpy(force=True), (len(history.targets), times.shape[-1]))


def _is_duration(horizon: Any) -> bool:
    return not isinstance(horizon, Tensor) and np.asarray(horizon).dtype.kind in "mO"


def _is_calendar(horizon: Any) -> bool:
    if isinstance(horizon, np.timedelta64):
        return np.datetime_data(horizon.dtype)[0] in ("M", "Y")
    return isinstance(horizon, str) or hasattr(horizon, "rollforward")


def _read_span(horizon: Any) -> float:
    span = read_values(horizon.to_timedelta64() if hasattr(horizon, "to_timedelta64") else horizon, "horizon")
    if span.numel() != 1 or not span > 0:
        raise ValueError(_BAD_HORIZON.format(horizon))
    return float(span)


def _after(origins: Any, horizon: Any) -> list[Any]:
    """Return each origin plus a calendar offset."""
    if isinstance(origins, Tensor):
        raise TypeError("A calendar horizon needs origins that are dates. Give dates, or a horizon in days.")
    try:
        pandas = import_module("pandas")
    except ImportError:
        raise ImportError("A calendar horizon needs pandas. Install it, or give a horizon in days.") from None
    offset = _as_offset(pandas, horizon)
    return [_moved(pandas, each, offset) for each in (origins if np.ndim(origins) else np.atleast_1d(origins))]


def _as_offset(pandas: Any, horizon: Any) -> Any:
    if isinstance(horizon, np.timedelta64):
        return pandas.DateOffset(months=int(horizon / np.timedelta64(1, "M")))
    try:
        offset = pandas.tseries.frequencies.to_offset(horizon)
    except ValueError as error:
        raise ValueError(_BAD_HORIZON.format(horizon)) from error
    # To pandas, "2W" means the second Sunday from now.
    is_weeks = isinstance(horizon, str) and horizon.upper().endswith("W")
    return pandas.DateOffset(weeks=offset.n) if is_weeks else offset


def _moved(pandas: Any, origin: Any, offset: Any) -> Any:
    if isinstance(origin, pandas.Period):
        # A period's own frequency counts periods, where from its first moment it would count their ends.
        with suppress(TypeError, ValueError):
            return origin + offset
        origin = origin.to_timestamp()
    moment = pandas.Timestamp(origin)
    if isinstance(offset, pandas.offsets.Tick) and not isinstance(offset, pandas.offsets.Day):
        return moment + offset
    # Days and longer steps follow the wall clock. Of a time that it shows twice, this takes the later.
    return (moment.tz_localize(None) + offset).tz_localize(moment.tz, ambiguous=False, nonexistent="shift_forward")
