"""One series' inputs and targets, from tensors, arrays, lists or pandas objects to float64 tensors."""

from __future__ import annotations

import datetime
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.diagnostics import EPSILON
from kp_gpytorch.models.dates import Dates, Origin, is_pandas_na


class InputFormat(NamedTuple):
    """How one series' training inputs were read, so that new inputs are read alike."""

    #: For each column, the date that is day 0, or None if it held numbers.
    origins: tuple[Origin | None, ...]
    #: The labels of a data frame's columns, or None for any other input.
    labels: tuple[Hashable, ...] | None = None


class _Columns(NamedTuple):
    """Inputs that have been split into columns already."""

    columns: list[Any]


def _is_pandas(data: object) -> bool:
    return any(kind.__module__.partition(".")[0] == "pandas" for kind in type(data).__mro__) and hasattr(data, "shape")


def is_frame(data: object) -> bool:
    return _is_pandas(data) and hasattr(data, "columns")


def _as_array(data: Any, name: str) -> Any:
    """Return a pandas object as it is, and anything else as an array with at least one axis."""
    if _is_pandas(data):
        return data
    try:
        return np.atleast_1d(np.asanyarray(data))
    except ValueError as error:
        raise ValueError(f"The rows of {name} differ in length. For a batch, give lists for both x and y.") from error


def _numbers(column: Any, name: str) -> np.ndarray:
    """Return a new float64 array, with NaN for each kind of missing value and with durations in days."""
    values = np.asarray(column)
    if values.dtype == object and values.size and isinstance(values.flat[0], datetime.timedelta):
        values = values.astype("timedelta64[us]")
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D")
    if values.dtype == object and _is_pandas(column):
        values = column.to_numpy(dtype=object, na_value=np.nan)
    elif values.dtype == object:
        values = np.where(np.vectorize(is_pandas_na, otypes=[bool])(values), np.nan, values)
    try:
        # NumPy would parse text, and so read the date "20240131" as twenty million.
        is_text = values.dtype == object and any(isinstance(each, str) for each in values.flat)
        if is_text or values.dtype.kind not in "biufO":
            raise TypeError
        numbers = values.astype(np.float64, order="C")
    except (TypeError, ValueError):
        raise TypeError(
            f"{name} must hold real numbers, but it holds values such as {values.ravel()[:2].tolist()}. Convert text "
            "with pandas.to_datetime or pandas.to_numeric, and labels with pandas.factorize."
        ) from None
    if isinstance(column, np.ma.MaskedArray):
        numbers[np.ma.getmaskarray(column)] = np.nan
    return numbers


def _real(tensor: Tensor, name: str) -> Tensor:
    if tensor.is_complex():
        raise TypeError(f"{name} must hold real numbers, but it is {tensor.dtype}. Model each part by itself.")
    return tensor.double()


def read_values(data: Any, name: str) -> Tensor:
    """Return targets or errors as a float64 tensor of their own shape. A float64 tensor is not copied."""
    if isinstance(data, Tensor):
        return _real(torch.atleast_1d(data), name)
    return torch.from_numpy(_numbers(_as_array(data, name), name))


def rounding_of(x: Any, column: int = 0) -> float:
    """Return the relative spacing of the numbers in a column as it was given, which float64 copies do not show."""
    dtype = list(x.dtypes)[column] if is_frame(x) else getattr(x, "dtype", None)
    if isinstance(dtype, torch.dtype) and dtype.is_floating_point:
        return torch.finfo(dtype).eps
    if getattr(dtype, "kind", None) == "f":
        return max(float(np.finfo(getattr(dtype, "numpy_dtype", dtype)).eps), EPSILON)
    return rounding_of(x[0], column) if isinstance(x, list | tuple) and len(x) else EPSILON


def _require_labels(labels: Sequence[Hashable], present: Any) -> None:
    if absent := [label for label in labels if label not in present]:
        raise ValueError(f"x lacks the columns {absent}, on which the model was trained. Add or rename them.")


def _is_labelled_row(x: Any, labels: Sequence[Hashable]) -> bool:
    """Return whether a pandas Series is a table's row. A column's index may also hold labels that are numbers."""
    return any(label in x.index for label in labels if isinstance(label, str) or len(x) == len(labels))


def as_rows(x: Any, known: InputFormat) -> Any:
    """Return new inputs for `read_inputs`, which would take a lone row for a column. Others are left as they are."""
    width, labels = len(known.origins), known.labels
    is_series = _is_pandas(x) and hasattr(x, "iloc") and x.ndim == 1
    if isinstance(x, Mapping) or (is_series and labels and _is_labelled_row(x, labels)):
        if labels is None:
            raise TypeError("x is a dict, but the model's columns have no names. Give its values in their order.")
        _require_labels(labels, x)
        columns = [_as_array(x[label], "x") for label in labels]
        if any(each.shape != (len(columns[0]),) for each in columns):
            raise ValueError("The entries of x differ in shape. Give each one value, or a flat list of one length.")
        return _Columns(columns)
    if isinstance(x, list | tuple):
        is_row = len(x) == width > 1 and all(np.ndim(each) == 0 for each in x)
    else:
        is_row = (
            (isinstance(x, np.ndarray | Tensor) or (is_series and not labels)) and width > 1 and x.shape == (width,)
        )
    if not is_row:
        return x
    return x[None] if isinstance(x, np.ndarray | Tensor) else _Columns([_as_array(each, "x") for each in x])


def _columns(x: Any, labels: tuple[Hashable, ...] | None) -> list[Any]:
    """Split inputs into their columns. A data frame gives those with the ``labels``, in that order."""
    if isinstance(x, _Columns):
        return x.columns
    if is_frame(x):
        if labels is not None and tuple(x.columns) != labels:
            _require_labels(labels, x.columns)
            x = x[list(labels)]
        return [column for _, column in x.items()]
    x = _as_array(x, "x")
    if hasattr(x, "get_level_values"):
        return [x.get_level_values(level) for level in range(x.nlevels)]
    if x.ndim > 2:
        raise ValueError(f"One series' x must have shape (n,) or (n, d), not {x.shape}. Give a list for a batch.")
    return [x] if x.ndim == 1 else list(x.T)


def _require_width(width: int, known: InputFormat) -> None:
    if width != len(known.origins):
        raise ValueError(
            f"x has {width} columns, and the model was trained on {len(known.origins)}. Give one row for each point."
        )


def _coordinates(column: Any, dates: Dates | None, origin: Origin | None, name: str) -> np.ndarray:
    if dates is not None and origin is not None:
        return dates.days_since(origin)
    if len(column) == 0:
        return np.zeros(0)
    if dates is not None:
        raise TypeError(f"{name} holds dates, but the model was trained on numbers. Give numbers in the same units.")
    numbers = _numbers(column, name)
    if origin is not None:
        raise TypeError(
            f"{name} holds no dates, but the model was trained on dates. Give dates, or a tensor of its own days."
        )
    return numbers


def read_inputs(x: Any, known: InputFormat | None = None, name: str = "x") -> tuple[Tensor, InputFormat]:
    """Return inputs as an (n, d) tensor, with their format, which is the ``known`` one if there is any.

    A tensor is taken to be in the model's own coordinates already, and may have batch axes.
    """
    if isinstance(x, Tensor):
        points = _real(x.reshape(-1, 1) if x.dim() < 2 else x, name)
        known = known or InputFormat((None,) * points.shape[-1])
        _require_width(points.shape[-1], known)
        return points, known
    columns = _columns(x, known and known.labels)
    dates = [Dates.of(column) if len(column) else None for column in columns]
    if known is None:
        origins = tuple(None if each is None else each.earliest() for each in dates)
        known = InputFormat(origins, tuple(x.columns) if is_frame(x) else None)
    _require_width(len(columns), known)
    coordinates = [_coordinates(*each, name) for each in zip(columns, dates, known.origins)]
    return torch.from_numpy(np.stack(coordinates, -1)), known


def require_same_order(x: Any, other: Any, name: str) -> None:
    """Raise if two pandas objects hold the same rows in different orders, since rows are paired by position."""
    if not (_is_pandas(x) and _is_pandas(other) and hasattr(other, "index")):
        return
    rows = getattr(x, "index", x)
    if not rows.equals(other.index) and len(rows) == len(other) and rows.isin(other.index).all():
        raise ValueError(f"x and {name} hold the same rows in different orders. Sort or reindex them alike.")
