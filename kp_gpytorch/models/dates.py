"""Dates of any resolution or zone, as days from an origin. pandas is never imported: its objects are only asked."""

from __future__ import annotations

import datetime
import sys
from typing import Any, NamedTuple

import numpy as np

_SECONDS_PER_DAY = 86_400
_MIXED_ZONES = (
    "Dates with a time zone are mixed with dates that have none, so their order is unknown. Give all of them a zone, "
    "as with tz_localize, or none."
)


class Origin(NamedTuple):
    """The moment that is day 0. It is kept in two parts, since one float64 cannot hold a date's nanoseconds."""

    seconds: int
    fraction: float
    is_zoned: bool


class Dates(NamedTuple):
    """Moments as whole seconds since 1970 and fractions of a second, each (n,). Those with a zone are in UTC."""

    seconds: np.ndarray
    fractions: np.ndarray
    is_zoned: bool

    @staticmethod
    def of(column: Any) -> Dates | None:
        """Return the dates in a NumPy or pandas column, or None if it holds something else."""
        # A pandas Series keeps its methods for dates under `dt`, and an Index has them itself.
        methods = getattr(column, "dt", column)
        if getattr(column.dtype, "tz", None) is not None:
            return _split(np.asarray(methods.tz_convert(None)), is_zoned=True)
        if hasattr(column.dtype, "freq"):
            return _split(np.asarray(methods.to_timestamp()), is_zoned=False)
        values = np.asarray(column)
        if values.dtype.kind == "M":
            return _split(values, is_zoned=False)
        return _from_objects(values) if values.dtype == object and any(map(_is_date, values)) else None

    def earliest(self) -> Origin:
        first = self.seconds.min()
        return Origin(int(first), float(self.fractions[self.seconds == first].min()), self.is_zoned)

    def days_since(self, origin: Origin) -> np.ndarray:
        if self.is_zoned != origin.is_zoned:
            raise ValueError(_MIXED_ZONES)
        return ((self.seconds - origin.seconds) + (self.fractions - origin.fraction)) / _SECONDS_PER_DAY


def recounted(days: np.ndarray, old: Origin, new: Origin) -> np.ndarray:
    """Return days since the ``old`` origin as days since the ``new``. Whole seconds come out as a fresh reading's."""
    seconds = days * _SECONDS_PER_DAY + old.fraction
    whole = np.round(seconds)
    is_whole = np.abs(seconds - whole) <= 4 * np.spacing(np.abs(whole))
    dates = Dates(old.seconds + whole.astype(np.int64), np.where(is_whole, 0.0, seconds - whole), old.is_zoned)
    return dates.days_since(new)


def require_one_kind_of_zone(origins: list[Origin]) -> None:
    """Raise unless all these origins have a time zone, or none has."""
    if len({origin.is_zoned for origin in origins}) > 1:
        raise ValueError(_MIXED_ZONES)


def _split(moments: np.ndarray, is_zoned: bool) -> Dates:
    if count := np.isnat(moments).sum():
        raise ValueError(f"The inputs hold {count} missing dates. Drop those rows.")
    whole = moments.astype("datetime64[s]")
    return Dates(whole.astype(np.int64), (moments - whole) / np.timedelta64(1, "s"), is_zoned)


def is_pandas_na(value: object) -> bool:
    """Return whether this is ``pandas.NA``, which it can be only if pandas has been imported."""
    return value is getattr(sys.modules.get("pandas"), "NA", np.nan)


def _is_date(value: object) -> bool:
    return isinstance(value, datetime.date | np.datetime64) or hasattr(value, "to_timestamp")


def _from_objects(values: np.ndarray) -> Dates:
    """Read Python's and pandas' date objects, each of which may have a zone of its own."""
    moments = np.array([_as_moment(value) for value in values])
    # A missing date has no zone, and is reported as missing.
    zones = {getattr(value, "tzinfo", None) is not None for value in values[~np.isnat(moments)]}
    if len(zones) > 1:
        raise ValueError(_MIXED_ZONES)
    return _split(moments, is_zoned=True in zones)


def _as_moment(value: Any) -> np.datetime64:
    if value is None or is_pandas_na(value) or (isinstance(value, float) and np.isnan(value)):
        return np.datetime64("NaT", "s")
    if not _is_date(value):
        raise TypeError(f"A column of dates also holds {value!r}. Make every entry a date.")
    value = value.to_timestamp() if hasattr(value, "to_timestamp") else value
    if hasattr(value, "to_datetime64"):
        return value.to_datetime64()
    if getattr(value, "tzinfo", None) is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(value)
