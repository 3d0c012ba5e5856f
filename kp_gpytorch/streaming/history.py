"""A model's data as rows of its covariance, series by series and in order of time."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from gpytorch.models import ExactGP
from torch import Tensor

from kp_gpytorch.conversion import has_own_forward, kernel_state_in
from kp_gpytorch.conversion.wrapper_rules import as_covariance
from kp_gpytorch.covariance.expansions import Expandable
from kp_gpytorch.covariance.factors import FiniteRank, SameRow, Semiseparable
from kp_gpytorch.covariance.features import Cosine, OneTask, Periodic, Tasks
from kp_gpytorch.covariance.terms import COMPUTED, Covariance, columns_of, ranges
from kp_gpytorch.diagnostics import ParameterError, require_finite_inputs
from kp_gpytorch.models.columns import InputFormat
from kp_gpytorch.models.series import INFINITE_TARGETS
from kp_gpytorch.operators.kernel import PriorOperator
from kp_gpytorch.prediction.noise import GivenNoise, marginal_of
from kp_gpytorch.prediction.priors import prior_at
from kp_gpytorch.streaming.filtering import State, prior_state
from kp_gpytorch.streaming.preparation import ALWAYS_ALLOWED_SITES, NotASeriesError, system_of
from kp_gpytorch.streaming.system import System


class Rows(NamedTuple):
    """The prior of some observations, for each member of a flattened batch. An input has a row for each output."""

    x: np.ndarray  #: (members, rows, columns)
    mean: np.ndarray  #: (members, rows)
    noise: np.ndarray  #: (members, rows)


def by_member(values: Any, batch: Sequence[int], *shape: int) -> np.ndarray:
    """Return a tensor or an array in float64, broadcast to (*batch, *shape), with its batch flattened."""
    array = values.detach().double().numpy() if isinstance(values, Tensor) else values
    if array.shape != (*batch, *shape):
        array = np.broadcast_to(array, (*batch, *shape)).copy()
    return array.reshape(math.prod(batch), *shape)


def known_noise(model: ExactGP) -> FixedGaussianNoise | None:
    """Return the module that holds the variances of a model's known errors, if it has any."""
    noise = getattr(model.likelihood, "noise_covar", None)
    return noise if isinstance(noise, FixedGaussianNoise) else None


def given_noise(model: ExactGP) -> Sequence[GivenNoise]:
    """Return the noise that a fantasy was given, and that only its strategy keeps."""
    return getattr(model.prediction_strategy, "given_noise", ())


def copy_of(model: Any, keeps_data: bool = True) -> Any:
    """Return a copy of a model with none of its caches. It shares the data, or has None wherever they were held."""
    noise = known_noise(model)
    data = [*model.train_inputs, model.train_targets, *([] if noise is None else [noise.noise])]
    # GPyTorch keeps a view of one-dimensional inputs, and the model may keep the tensor behind it.
    data += [each._base for each in data if each._base is not None]
    replacements = {id(each): each if keeps_data else None for each in data}
    return copy.deepcopy(model, replacements | {id(model.prediction_strategy): None})


def require_data(model: Any) -> None:
    """Raise unless this is an ``ExactGP`` with data."""
    if not isinstance(model, ExactGP):
        raise NotASeriesError(f"It must be an ExactGP, and this is a {type(model).__name__}.")
    if model.train_inputs is None or model.train_targets is None or not model.train_targets.numel():
        raise NotASeriesError("It has no data. Give it at least one row, whose target may be NaN.")


def require_own_units(model: Any) -> None:
    """Raise if a BoTorch model's data are in other units than the times and values that the caller will give."""
    if any(getattr(model, name, None) is not None for name in ("input_transform", "outcome_transform")):
        raise NotASeriesError("Its data are in the units of a transform. Set its BoTorch transforms to None.")


def operator_of(covariance: Any) -> PriorOperator:
    """Return a covariance as a kernel matrix, or raise."""
    if kernel_state_in(covariance) is None:
        raise NotASeriesError("It holds none of our kernels. Call accelerate(model) first.")
    found = as_covariance(covariance)
    if not isinstance(found, PriorOperator):
        raise NotASeriesError("Build its kernel from ours and GPyTorch's, by sums, products and scaling.")
    return found


def rows_of(operator: PriorOperator, mean: Tensor, batch: Sequence[int]) -> tuple[Covariance, Rows]:
    """Return the covariance on the columns that it reads, and the rows of a prior with this flat ``mean``."""
    (covariance, select), count = operator.narrowed(), operator.shape[-1]
    x, noise = select(operator.x), operator.noise_column()[..., 0]
    require_finite_inputs(x)
    rows = Rows(by_member(x, batch, count, x.shape[-1]), by_member(mean, batch, count), by_member(noise, batch, count))
    require_valid_moments(rows)
    return covariance, rows


def require_valid_moments(rows: Rows) -> None:
    if not (np.isfinite(rows.mean).all() and np.isfinite(rows.noise).all() and (rows.noise >= 0).all()):
        raise ParameterError("The mean and the noise must be finite, and the noise not negative. Constrain them.")


def order_of(times: np.ndarray) -> slice | np.ndarray:
    """Return the stable order of some times, which is a slice if they are in order already."""
    return slice(None) if len(times) < 2 or (times[1:] >= times[:-1]).all() else times.argsort(kind="stable")


class Series(NamedTuple):
    """One member's data in order of time, with its system and its state before the first row."""

    system: System
    state: State
    #: Takes the rows in the caller's order to these.
    order: slice | np.ndarray
    #: The times, in the units of the model's inputs.
    times: np.ndarray
    x: np.ndarray
    mean: np.ndarray
    #: The residuals and the noise, (2, rows).
    rows: np.ndarray


class History:
    """The data of an ``ExactGP``, read through a copy of it on the CPU, so that the model and its caches stay apart."""

    @torch.no_grad()
    def __init__(self, model: Any, time: int | None) -> None:
        require_data(model)
        self.model = copy_of(model).cpu().eval()
        inputs, targets = self.model.train_inputs, self.model.train_targets
        prior = prior_at(self.model, inputs)
        given = [GivenNoise(first, variances.cpu()) for first, variances in given_noise(model)]
        operator = operator_of(marginal_of(prior, self.model.likelihood, inputs, given))
        if has_own_forward(prior.lazy_covariance_matrix):
            raise NotASeriesError("Its kernel has a forward of its own, which treats blocks of the matrix differently.")
        #: The shape of one member's targets: (n,) or (n, outputs).
        self.shape, rank = prior.event_shape, len(prior.event_shape)
        if targets.shape[-rank:] != self.shape or self.shape[0] != inputs[0].shape[-2]:
            raise NotASeriesError(f"Its targets, {tuple(targets.shape)}, must have a row for each row of its inputs.")
        if targets.isinf().any():
            raise ValueError(INFINITE_TARGETS)
        self.batch = torch.broadcast_shapes(operator.batch_shape, prior.loc.shape[:-1], targets.shape[:-rank])
        self.covariance, self.rows = rows_of(operator, prior.loc, self.batch)
        self.covariance.check_parameters(*ranges(self.covariance.parameters))
        if not self.covariance.scales.isfinite().all():
            raise ParameterError("An outputscale is not finite. Constrain it.")
        self.targets = by_member(targets.flatten(-rank), self.batch, self.shape.numel())
        #: For each of the model's inputs, how each member's columns were read.
        self.formats: list[list[InputFormat]] = [
            getattr(model, "_formats", None) or [InputFormat((None,) * each.shape[-1])] for each in inputs
        ]
        self._columns = [(number, at) for number, each in enumerate(inputs) for at in range(each.shape[-1])]
        if time is not None and (isinstance(time, bool) or time not in range(len(self._columns))):
            raise ValueError(f"time must be the number of a column, from 0 to {len(self._columns) - 1}, not {time!r}.")
        wanted = self._columns if time is None else [self._columns[int(time)]]
        #: The covariance's column that is the time.
        self.time = self._likely_time() if time is None else self._time_along(*wanted)
        #: Which input, and which of its columns, is the time.
        self.clock = self._clock(self.time, wanted)

    @property
    def column(self) -> int:
        """The number of the time among the columns of all the inputs."""
        return self._columns.index(self.clock)

    def _is_date(self, label: int) -> bool:
        origins = self.formats[0][0].origins
        return 0 <= label < len(origins) and origins[label] is not None

    def _columns_of(self, kinds: Any) -> tuple[int, ...]:
        return columns_of([each for each in self.covariance.factors if isinstance(each, kinds)])

    def _candidates(self) -> list[int]:
        """Return the covariance's columns that could be the time, the user's own first and in their order."""
        covariance, labels = self.covariance, self.covariance.labels
        columns = {*self._columns_of(Expandable | Semiseparable)} - {*self._columns_of(SameRow)}
        columns = columns or {*range(covariance.width)} - {*self._columns_of(SameRow | Tasks | OneTask)}
        if not columns:
            raise NotASeriesError("Its kernel reads no column. Add a KPMaternKernel on the time.")
        return sorted(columns, key=lambda column: (labels[column] == COMPUTED, labels[column], column))

    def _likely_time(self) -> int:
        """Return the covariance's time, or raise if that would be a guess."""
        covariance, candidates = self.covariance, self._candidates()
        dates = [column for column in range(covariance.width) if self._is_date(covariance.labels[column])]
        ours = columns_of([each for each in covariance.factors if not each.is_from_stock_kernel])
        if all(isinstance(each, FiniteRank | SameRow) for each in covariance.factors):
            # Nothing moves, so any order has a finite state.
            return (dates or list(self._columns_of(Periodic | Cosine)) or candidates)[0]
        candidates = dates or [each for each in candidates if each in ours] or candidates
        if len(candidates) > 1:
            first, *others = (len(np.unique(self.rows.x[..., column])) for column in candidates)
            is_scattered = min(first, max(others)) == len(np.unique(self.rows.x.reshape(-1, covariance.width), axis=0))
            if first <= max(others) and not (is_scattered and first > ALWAYS_ALLOWED_SITES):
                raise NotASeriesError("Several of its columns could be the time. Pass that column's number as time=.")
        return candidates[0]

    def _time_along(self, clock: tuple[int, int]) -> int:
        """Return the covariance's column that rises with this column of the inputs."""
        *others, last = sorted(self._candidates(), key=lambda column: not self._equals(column, clock))
        return next((column for column in others if self._rises(column, clock)), last)

    def times(self, number: int, column: int) -> np.ndarray:
        """Return one column of one of the model's inputs, (members, n)."""
        return by_member(self.model.train_inputs[number][..., column], self.batch, self.shape[0])

    def _by_input(self, column: int) -> np.ndarray:
        return self.rows.x[..., column].reshape(len(self.targets), self.shape[0], -1)

    def _equals(self, column: int, clock: tuple[int, int]) -> bool:
        return bool((self._by_input(column) == self.times(*clock)[..., None]).all())

    def _rises(self, column: int, clock: tuple[int, int]) -> bool:
        """Return whether a column of the covariance is a function of one of the inputs that never falls."""
        own, times = self._by_input(column), self.times(*clock)
        order = times.argsort(kind="stable")
        moves, gaps = (np.diff(np.take_along_axis(each, order, 1)) for each in (times, own[..., 0]))
        return bool((own == own[..., :1]).all() and (gaps >= 0).all() and not gaps[moves == 0].any())

    def _clock(self, time: int, wanted: Sequence[tuple[int, int]]) -> tuple[int, int]:
        """Return the one of the ``wanted`` columns of the inputs with which the covariance's time rises."""
        clocks = sorted(wanted, key=lambda clock: clock != (0, self.covariance.labels[time]))
        found = (clock for holds in (self._equals, self._rises) for clock in clocks if holds(time, clock))
        if (clock := next(found, None)) is None:
            raise NotASeriesError("The kernel's time must rise with one column of the inputs, and it rises with none.")
        return clock

    def series(self, spans: Sequence[float] = (1,)) -> Iterator[Series]:
        """Yield each member. An expansion is made for the first of these multiples of its span that it can serve."""
        parts = self.covariance.parameters, self.covariance.scales
        parameters, scales = (torch.from_numpy(by_member(each, self.batch, 1, each.shape[-1])) for each in parts)
        for member, times in enumerate(self.times(*self.clock)):
            times = times.repeat(self.shape[1:].numel()) if self.shape[1:] else times
            order = order_of(times)
            x, mean, noise = (each[member][order] for each in self.rows)
            covariance = replace(self.covariance, parameters=parameters[member], scales=scales[member])
            span, rows = x[-1, self.time] - x[0, self.time], np.empty((2, len(x)))
            np.subtract(self.targets[member][order], mean, out=rows[0])
            rows[1] = noise
            covariance.check_points(torch.from_numpy(x))
            system = system_of(covariance, x, self.time, [each * span for each in spans], noise.min())
            yield Series(system, prior_state(system, x[0]), order, times[order], x, mean, rows)
