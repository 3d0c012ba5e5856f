"""The data of one series or of many, checked and laid out as the tensors of an ``ExactGP``.

A batch is padded to its longest series. A padded row repeats the series' last input, and its target is NaN.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from kp_gpytorch.diagnostics import require_finite_inputs
from kp_gpytorch.models.columns import InputFormat, as_rows, is_frame, read_inputs, read_values, require_same_order
from kp_gpytorch.models.dates import Origin, recounted, require_one_kind_of_zone

INFINITE_TARGETS = "y holds infinite values. Drop those rows, or make them NaN, which counts as missing."
INVALID_ERRORS = "errors must be standard deviations, finite and not negative, wherever y is not NaN."


class Data(NamedTuple):
    """Training data in float64."""

    x: Tensor  #: (*batch, n, d)
    y: Tensor  #: (*batch, n)
    #: The squares of the known errors, (*batch, n), or None.
    variances: Tensor | None
    #: The format of each series' inputs, or one that serves all the series.
    formats: list[InputFormat]


def has_length(value: Any) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def is_list_of_series(data: Any) -> bool:
    """Return whether this is a list with a series in each entry, and not one series with a number or a row in each."""
    return isinstance(data, list | tuple) and len(data) > 0 and has_length(data[0])


def read_data(x: Any, y: Any, errors: Any, known: Sequence[InputFormat] = ()) -> Data:
    """Read one series or a batch. New data for an existing model are read in its ``known`` formats."""
    is_column = is_list_of_series(y) and all(isinstance(row, list | tuple) and len(row) == 1 for row in y)
    if is_list_of_series(y) and not is_column:
        return _read_batch(x, y, errors, known)
    if getattr(y, "ndim", 1) == 2 and y.shape[1] > 1:
        if is_frame(y):
            raise ValueError(
                f"y has {y.shape[1]} columns. For a batch of series, give a list: [y[name] for name in y.columns]."
            )
        by_series = list(x) if getattr(x, "ndim", 1) == 3 or getattr(x, "shape", None) == y.shape else x
        return _read_batch(by_series, list(y), list(errors) if getattr(errors, "ndim", 1) == 2 else errors, known)
    data = _read_series(x, y, errors, known[0] if known else None)
    _require_valid(data)
    return data


def _read_series(x: Any, y: Any, errors: Any, known: InputFormat | None) -> Data:
    require_same_order(x, y, "y")
    (points, found), targets = read_inputs(x, known), _as_vector(read_values(y, "y"))
    if points.dim() != 2 or targets.shape != points.shape[:1] or not len(targets):
        raise ValueError(
            f"A series needs one target for each input, and at least one, but x has shape {tuple(points.shape)} and "
            f"y {tuple(targets.shape)}. For a batch, give a list of series as y."
        )
    if errors is None:
        return Data(points, targets, None, [found])
    require_same_order(y, errors, "errors")
    deviations = _as_vector(read_values(errors, "errors")).to(targets.device)
    if deviations.shape not in ((1,), targets.shape):
        raise ValueError(
            f"errors has shape {tuple(deviations.shape)} for {len(targets)} targets. Give one for each, or a number."
        )
    # The sign survives the square, so that one check serves a whole batch. A missing target's error is not read.
    return Data(points, targets, (deviations * deviations.abs()).where(~targets.isnan(), 0.0), [found])


def _as_vector(values: Tensor) -> Tensor:
    return values[:, 0] if values.shape[1:] == (1,) else values


def _for_each_series(data: Any, count: int, name: str) -> Sequence[Any]:
    """Return a list of series as it is, and anything else once for each series."""
    if not is_list_of_series(data):
        return [data] * count
    if len(data) != count:
        raise ValueError(f"{name} has {len(data)} series for a batch of {count}. Give one for each, or one for all.")
    return data


def _errors_of_each(errors: Any, y: Sequence[Any]) -> Sequence[Any]:
    """Return each series' errors. A flat list has one number for each series, or one for each row of them all."""
    if is_list_of_series(errors) or not has_length(errors) or len(errors) != len(y):
        return _for_each_series(errors, len(y), "errors")
    if len(y) > 1 and all(len(each) == len(y) for each in y):
        raise ValueError("errors could be one for each series or one for each row. Give a list with each series' own.")
    return list(errors)


def _formats_for(known: Sequence[InputFormat], count: int) -> Sequence[InputFormat | None]:
    return known if len(known) == count else [known[0] if known else None] * count


def _read_batch(x: Any, y: Sequence[Any], errors: Any, known: Sequence[InputFormat]) -> Data:
    count, found = len(y), []
    given = _for_each_series(x, count, "x"), y, _errors_of_each(errors, y), _formats_for(known, count)
    for number, arguments in enumerate(zip(*given)):
        try:
            found.append(_read_series(*arguments) if len(y[number]) else None)
        except (TypeError, ValueError) as error:
            raise type(error)(f"{error} This is series {number} of the batch.") from None
    series = _with_empty_ones_filled(found, known)
    formats = [each.formats[0] for each in series]
    kinds = {(tuple(origin is None for origin in each.origins), each.labels) for each in formats}
    if len(kinds) > 1:
        raise ValueError("The series of a batch must have the same columns, in one order, with dates in the same ones.")
    require_one_kind_of_zone([origin for each in formats for origin in each.origins if origin is not None])
    variances = [each.variances for each in series if each.variances is not None]
    if 0 < len(variances) < count:
        raise ValueError("Only some series of the batch have errors. Give zeros for the others.")
    data = Data(
        _padded_inputs([each.x for each in series]),
        pad_sequence([each.y for each in series], batch_first=True, padding_value=np.nan),
        pad_sequence(variances, batch_first=True) if variances else None,
        formats[:1] if len(set(formats)) == 1 else formats,
    )
    _require_valid(data)
    return data


def _with_empty_ones_filled(series: list[Data | None], known: Sequence[InputFormat]) -> list[Data]:
    """Give each empty series one row with a missing target, so that it stops no other."""
    other = next((each for each in series if each is not None), None)
    if other is None:
        raise ValueError("Every series of the batch is empty. Give at least one observation.")
    empty = Data(other.x[:1], other.y[:1] * np.nan, None if other.variances is None else 0 * other.variances[:1], [])
    formats = _formats_for(known, len(series))
    return [each or empty._replace(formats=[own or other.formats[0]]) for each, own in zip(series, formats)]


def _padded_inputs(series: list[Tensor]) -> Tensor:
    """Stack (n, d) inputs of any lengths. An empty one borrows a neighbour's point, since none of its rows is read."""
    rows = torch.cat(series)
    lengths = torch.tensor([len(each) for each in series], device=rows.device).unsqueeze(-1)
    places = torch.arange(int(lengths.max()), device=rows.device).minimum(lengths - 1)
    return rows[lengths.cumsum(0) - lengths + places]


def _require_valid(data: Data) -> None:
    require_finite_inputs(data.x)
    if data.y.isinf().any():
        raise ValueError(INFINITE_TARGETS)
    if data.variances is not None and not (data.variances.isfinite() & (data.variances >= 0)).all():
        raise ValueError(INVALID_ERRORS)


def read_new_inputs(x: Any, formats: Sequence[InputFormat], batch: torch.Size) -> tuple[Tensor, list[int] | None]:
    """Return new inputs as (*batch, m, d) or (m, d), and the length of each series if they came as a list."""
    if batch and is_list_of_series(x):
        pairs = zip(_for_each_series(x, batch[-1], "x"), _formats_for(formats, batch[-1]))
        series = [read_inputs(*pair)[0] for pair in pairs]
        return _padded_inputs(series), [len(each) for each in series]
    x = as_rows(x, formats[0])
    if len(formats) == 1 or isinstance(x, Tensor):
        return read_inputs(x, formats[0])[0], None
    # The same dates are other days in a series that began at another time.
    return torch.stack([read_inputs(x, each)[0] for each in formats]), None


def with_origins(
    x: Tensor, formats: Sequence[InputFormat], origins: list[list[Origin | None]]
) -> tuple[Tensor, list[InputFormat]] | None:
    """Return training inputs and their formats with days counted from other origins, given as the formats' are.

    Return None if nothing would change, or if the origins are those of other columns or another number of series.
    """
    count, is_dated = max(len(formats), len(origins)), [origin is not None for origin in formats[0].origins]
    if not origins or [origin is not None for origin in origins[0]] != is_dated or count not in (1, *x.shape[-3:-2]):
        return None
    old = [formats[series % len(formats)] for series in range(count)]
    new = [each._replace(origins=tuple(origins[series % len(origins)])) for series, each in enumerate(old)]
    if new == old:
        return None
    points = x.detach().cpu().double().numpy().copy()
    for rows, before, after in zip([points] if count == 1 else np.moveaxis(points, -3, 0), old, new):
        for column, pair in enumerate(zip(before.origins, after.origins)):
            if pair[0] is not None and pair[1] is not None:
                rows[..., column] = recounted(rows[..., column], pair[0], pair[1])
    return torch.from_numpy(points).to(x), new
