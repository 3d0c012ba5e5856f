"""New inputs and targets as rows of a stream's covariance, read by a copy of the model that holds no data."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import ConstantMean, ZeroMean
from torch import Tensor

from kp_gpytorch.conversion.tree import convert_call
from kp_gpytorch.covariance.factors import SameRow
from kp_gpytorch.covariance.terms import Terms, columns_of
from kp_gpytorch.diagnostics import require_finite_inputs
from kp_gpytorch.models import KPExactGP
from kp_gpytorch.models.columns import InputFormat, read_values
from kp_gpytorch.models.dates import Origin
from kp_gpytorch.models.known_errors import KnownErrorsLikelihood, learnt_noise
from kp_gpytorch.models.members import with_parameters
from kp_gpytorch.models.series import is_list_of_series, read_new_inputs
from kp_gpytorch.prediction.noise import marginal_of
from kp_gpytorch.prediction.priors import prior_at
from kp_gpytorch.streaming.history import (
    History,
    Rows,
    by_member,
    copy_of,
    known_noise,
    operator_of,
    require_valid_moments,
    rows_of,
)
from kp_gpytorch.streaming.preparation import NotASeriesError

_NUMBER = float, int, np.integer
_NOT_ROWWISE = (
    "Its forward must treat each row by itself, since a stream keeps no others. Keep any centre or scale as a number "
    "in the model, and do not compute it from the inputs or the training data."
)


class Points(NamedTuple):
    """New inputs in the model's coordinates."""

    #: An array (*batch, m, d) or (m, d) for each of the model's inputs.
    inputs: list[np.ndarray]
    #: The length of each series, if they came as a list.
    lengths: list[int] | None
    #: The device of the results, or None if they are to be NumPy arrays.
    device: torch.device | None

    @property
    def size(self) -> int:
        return self.inputs[0].shape[-2]


@dataclass(frozen=True)
class Reader:
    """What a stream keeps of its model."""

    model: Any
    batch: tuple[int, ...]
    #: The shape of one input's targets: () or (outputs,).
    outputs: tuple[int, ...]
    #: For each of the model's inputs: the formats of its members, and an empty tensor of its batch and dtype.
    formats: list[list[InputFormat]]
    templates: list[Tensor]
    #: The covariance that ``forward`` must go on giving: its terms, and each member's parameters and scales.
    terms: Terms
    values: np.ndarray
    has_known_errors: bool
    #: Where ``forward`` is ours and need not run: the columns that the kernel reads, each member's noise, and its mean
    #: if that is constant.
    columns: list[int] | None = None
    noise: np.ndarray | None = None
    level: np.ndarray | None = None

    @staticmethod
    @torch.no_grad()
    def of(history: History) -> Reader:
        """Return the reader of a model, or raise if it cannot read a row without the others."""
        model, inputs = copy_of(history.model, keeps_data=False), history.model.train_inputs
        model.train_inputs = model.train_targets = None
        templates = [each.new_empty(*each.shape[:-2], 0, each.shape[-1]) for each in inputs]
        batch, covariance = tuple(history.batch), history.covariance
        described = covariance.terms, _values(covariance, batch), known_noise(model) is not None
        reader = Reader(model, batch, tuple(history.shape[1:]), history.formats, templates, *described)
        reader._require_rowwise(history)
        return reader._without_forward(history)

    def _require_rowwise(self, history: History) -> None:
        count, size = history.shape[0], math.prod(self.outputs)
        counters = columns_of([each for term in self.terms for each in term if isinstance(each, SameRow)])
        for row in {0, count // 2, count - 1}:
            inputs = [each[..., row : row + 1, :].detach().double().numpy() for each in history.model.train_inputs]
            try:
                alone = self.rows(Points(inputs, None, None))
            except (RuntimeError, TypeError, ValueError, IndexError, AttributeError) as error:
                raise NotASeriesError(_NOT_ROWWISE) from error
            # A network's products round differently for another number of rows.
            tolerance = 1000 * torch.finfo(history.model.train_targets.dtype).eps
            pairs = [(np.delete(alone.x, counters, -1), np.delete(history.rows.x, counters, -1))]
            for own, whole in [*pairs, (alone.mean, history.rows.mean)]:
                difference = np.abs(own - whole[:, row * size : (row + 1) * size])
                if not (difference <= tolerance * np.abs(whole).max(1, keepdims=True)).all():
                    raise NotASeriesError(_NOT_ROWWISE)

    def _without_forward(self, history: History) -> Reader:
        """Return a reader that skips ``forward``, if that is `KPExactGP`'s and the kernel computes no column."""
        model, x = self.model, history.model.train_inputs[0]
        is_ours = getattr(model.forward, "__func__", None) is KPExactGP.forward
        if not is_ours or type(model.likelihood) not in (GaussianLikelihood, KnownErrorsLikelihood):
            return self
        matrix = convert_call(model.covar_module, x, None)
        if matrix is None or matrix.noise is not None or matrix.x.shape[-2:] != x.shape[-2:]:
            return self
        mean, learnt = model.mean_module, learnt_noise(model.likelihood)
        is_level = type(mean) in (ConstantMean, ZeroMean) and "forward" not in vars(mean)
        return replace(
            self,
            columns=list(history.covariance.labels),
            noise=by_member(np.zeros(1) if learnt is None else learnt.noise, self.batch, 1).copy(),
            level=history.rows.mean[:, :1].copy() if is_level else None,
        )

    def saved(self) -> dict[str, Any]:
        """Return the fields, with the formats as plain tuples."""
        formats = [
            [([origin and tuple(origin) for origin in each.origins], each.labels) for each in own]
            for own in self.formats
        ]
        return {each.name: getattr(self, each.name) for each in fields(self)} | {"formats": formats}

    @staticmethod
    def loaded(formats: Sequence[Any], **others: Any) -> Reader:
        read = [
            [InputFormat(tuple(each and Origin(*each) for each in origins), labels) for origins, labels in own]
            for own in formats
        ]
        return Reader(formats=read, **others)

    @cached_property
    def _takes_numbers(self) -> bool:
        """Whether a lone number is a point, which is then read without the general reader's overhead."""
        return [[each.origins for each in own] for own in self.formats] == [[(None,)]]

    def points(self, x: Any) -> Points:
        """Read inputs as `KPExactGP.predict` does. A model with several inputs takes a tuple."""
        if self._takes_numbers and isinstance(x, _NUMBER) and math.isfinite(x):
            return Points([np.array([[x]], dtype=np.float64)], None, None)
        given = x if len(self.templates) > 1 else [x]
        if not isinstance(given, tuple | list) or len(given) != len(self.templates):
            raise ValueError(f"The model takes {len(self.templates)} inputs. Give a tuple of them as x.")
        read = [read_new_inputs(each, own, torch.Size(self.batch)) for each, own in zip(given, self.formats)]
        inputs, lengths = [each.numpy(force=True) for each, _ in read], read[0][1]
        for each in inputs:
            if not np.isfinite(each).all():
                require_finite_inputs(torch.from_numpy(each))
            batch = each.shape[:-2]
            fits = len(batch) <= len(self.batch) and all(a in (1, b) for a, b in zip(batch[::-1], self.batch[::-1]))
            if not fits or each.shape[-2] != inputs[0].shape[-2]:
                raise ValueError(
                    f"The stream has a batch of {self.batch}, and x has shape {tuple(each.shape)}. Give each input "
                    "the shape (m, d), or (*batch, m, d)."
                )
        first = given[0] if lengths is None else given[0][0]
        return Points(inputs, lengths, first.device if isinstance(first, Tensor) else None)

    def values_at(self, points: Points, values: Any, name: str, is_shared: bool = False) -> np.ndarray:
        """Read targets or errors as (members, rows), padded with NaN. If ``is_shared``, one number may serve all."""
        count, shape = points.size, (*self.batch, points.size, *self.outputs)
        if isinstance(values, _NUMBER) and shape == (1,):
            return np.array([[values]], dtype=np.float64)
        if points.lengths is not None and is_list_of_series(values):
            series = [read_values(each, name).numpy(force=True) for each in values]
            given: Any = [each.shape for each in series]
            if given == [(length, *self.outputs) for length in points.lengths]:
                padded = np.full((len(series), count, *self.outputs), math.nan)
                for own, each in zip(padded, series):
                    own[: len(each)] = each
                return by_member(padded.reshape(len(series), -1), self.batch, count * math.prod(self.outputs))
        else:
            array = read_values(values, name).numpy(force=True)
            if (given := array.shape) == shape or (count == 1 and given == (*self.batch, *self.outputs)):
                return array.reshape(math.prod(self.batch), -1)
            if is_shared and given == (1,):
                return np.full(shape, array[0]).reshape(math.prod(self.batch), -1)
        raise ValueError(
            f"The stream needs {name} of shape {points.lengths or shape} for these inputs, and was given {given}. Give "
            "one value for each row of each series."
        )

    def rows(self, points: Points, has_noise: bool = True) -> Rows:
        """Return the prior at some points. Its noise has no known errors, and the likelihood's if ``has_noise``."""
        if self.columns is None or self.noise is None:
            return self._by_forward(points, has_noise)
        (x,), count = points.inputs, points.size
        read = x if self.columns == list(range(x.shape[-1])) else x.take(self.columns, -1)
        selected = by_member(read, self.batch, count, len(self.columns))
        noise = _for_each_row(self.noise if has_noise else 0 * self.noise, count)
        if self.level is not None:
            return Rows(selected, _for_each_row(self.level, count), noise)
        with torch.no_grad():
            mean = self.model.mean_module(torch.from_numpy(x).expand(*self.batch, -1, -1))
        require_valid_moments(rows := Rows(selected, by_member(mean, self.batch, count), noise))
        return rows

    @torch.no_grad()
    def _by_forward(self, points: Points, has_noise: bool) -> Rows:
        # GPyTorch takes a matrix with one row for a constant, which would give other terms.
        inputs = [
            _like(torch.from_numpy(x), like, max(2, points.size)) for x, like in zip(points.inputs, self.templates)
        ]
        model = with_parameters(self.model, {}) if self.has_known_errors else self.model
        prior = prior_at(model, inputs)
        if (known := known_noise(model)) is not None:
            known.noise = torch.zeros_like(prior.loc)
        operator = operator_of(marginal_of(prior, model.likelihood, inputs, ()))
        covariance, rows = rows_of(operator, prior.loc, self.batch)
        if covariance.terms != self.terms or not np.allclose(_values(covariance, self.batch), self.values, 1e-12, 0):
            raise NotASeriesError(_NOT_ROWWISE)
        if not has_noise:
            white = operator_of(prior.lazy_covariance_matrix).noise_column()[..., 0]
            rows = rows._replace(noise=by_member(white, self.batch, operator.shape[-1]))
        return Rows(*(each[:, : points.size * math.prod(self.outputs)] for each in rows))

    def shaped(self, points: Points, values: np.ndarray) -> Any:
        """Return results (members, rows) as the points were given: tensors or arrays, whole or a list of series."""
        whole: Any = values.reshape(*self.batch, points.size, *self.outputs)
        whole = whole if points.device is None else torch.from_numpy(whole).to(points.device)
        if points.lengths is None:
            return whole
        before = (slice(None),) * (len(self.batch) - 1)
        return [whole[(*before, series, slice(length))] for series, length in enumerate(points.lengths)]


def _for_each_row(values: np.ndarray, count: int) -> np.ndarray:
    """Return a view, (members, count), of one value for each member."""
    return values if count == 1 else np.broadcast_to(values, (len(values), count))


def _values(covariance: Any, batch: Sequence[int]) -> np.ndarray:
    parts = covariance.parameters, covariance.scales
    return np.concatenate([by_member(each, batch, 1, each.shape[-1]) for each in parts], -1)


def _like(x: Tensor, template: Tensor, count: int) -> Tensor:
    """Return ``count`` rows of inputs with the batch and the dtype of the training inputs."""
    converted = x.to(template.dtype)
    if not template.is_floating_point() and (converted != x).any():
        raise ValueError("The model was trained on whole numbers, and x holds others. Round them, or train on floats.")
    return converted.expand(*torch.broadcast_shapes(x.shape[:-2], template.shape[:-2]), count, -1).contiguous()
