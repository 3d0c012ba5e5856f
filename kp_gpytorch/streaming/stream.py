"""`Stream`, which follows a series as its points arrive."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from gpytorch.models import ExactGP

from kp_gpytorch.diagnostics import Reporter
from kp_gpytorch.models.columns import require_same_order
from kp_gpytorch.models.forecast import Forecast
from kp_gpytorch.models.series import INFINITE_TARGETS, INVALID_ERRORS
from kp_gpytorch.streaming.filtering import Pass, State, forecast, require_within_reach
from kp_gpytorch.streaming.history import History, order_of, require_own_units
from kp_gpytorch.streaming.reader import Points, Reader
from kp_gpytorch.streaming.system import System
from kp_gpytorch.transforms import uncompiled

#: The format of a pickle. It rises with any change in the fields, or in the meaning of a component's states.
_VERSION = 1
#: An expansion that holds only up to some distance is made for the first of these multiples of the data's span that
#: needs few enough states.
_SPANS = (1000, 30, 1)


@dataclass(frozen=True)
class Expected(Forecast):
    """The `Forecast` of each observation just before it was seen.

    Attributes:
        skipped: Whether the observation was left out as an outlier, shaped as the means.
    """

    skipped: Any

    def __getitem__(self, index: Any) -> Expected:
        return Expected(self.mean[index], self.variance[index], self.skipped[index])


class Stream:
    """A fitted model that takes in new points as they arrive, each in constant time and memory.

    It starts from the model's data and parameters in one O(n) pass, and keeps only a state, whose size depends on the
    kernel. Later changes to the model do not reach it. It computes on the CPU in float64, with no gradients. A pickle
    holds no data, resumes to the same bits, and loads in later releases.

    Args:
        model: A `KPExactGP`, or any accelerated ``ExactGP`` that is a series along one column and whose ``forward``
            treats each row by itself. NaN targets are missing.
        time: Which column of the inputs is the time, where the kernel leaves that open.

    Raises:
        TypeError: If the model is of any other kind. The message says why.

    Example:
        >>> import numpy as np
        >>> from gpytorch.kernels import ScaleKernel
        >>> from kp_gpytorch import KPExactGP, KPMaternKernel, Stream
        >>> hours = np.arange(48.0)
        >>> model = KPExactGP(hours, np.sin(hours / 4), ScaleKernel(KPMaternKernel(nu=2.5)))
        >>> model.covar_module.base_kernel.lengthscale, model.likelihood.noise = 12.0, 0.001
        >>> stream = Stream(model)
        >>> stream.update([48, 49, 50], [-0.54, 5.0, -0.07], skip_beyond=4).skipped.tolist()
        [False, True, False]
        >>> print(f"{stream.predict(51).mean[0]:.1f}")
        0.1
    """

    @uncompiled
    def __init__(self, model: ExactGP, *, time: int | None = None) -> None:
        require_own_units(model)
        history, self._reporter = History(model, time), Reporter()
        self._systems: list[System] = []
        self._states: list[State] = []
        self._reader = Reader.of(history)
        for series in history.series(_SPANS):
            self._systems.append(series.system)
            state = Pass(series.system, series.state, series.x, series.rows, self._reporter).run().state
            self._states.append(_between_calls(series.system, state))

    def update(self, x: Any, y: Any, errors: Any = None, skip_beyond: float | None = None) -> Expected:
        """Take in observations, and return the distribution of each just before it was seen, with its noise.

        A row costs O(states²). After an error or Ctrl-C, the stream is as it was before the call.

        Args:
            x: One time, or m rows as `predict` takes them. They may come in any order, and ties keep theirs.
            y: The targets, ``(*batch, m)`` or ``(*batch, m, outputs)``, or a list if ``x`` is a list of series. With
                one row, the axis m may be left out. A NaN only moves the time on.
            errors: Known standard deviations, shaped as ``y`` or as one number. Their squares are added to the learnt
                noise. A model with known errors needs them.
            skip_beyond: If given, an observation more than this many deviations from its mean is treated as missing.

        Returns:
            A `Forecast` in the order of the rows, whose further field ``skipped`` flags the outliers.

        Raises:
            ValueError: If a time lies before the latest, a value is infinite, a shape is wrong, or an observation is
                at a site that the model's data lack.
        """
        if skip_beyond is not None and (isinstance(skip_beyond, bool) or not _is_positive(skip_beyond)):
            raise ValueError(f"skip_beyond must be a positive number of deviations, not {skip_beyond!r}.")
        reader, limit = self._reader, math.inf if skip_beyond is None else float(skip_beyond)
        if hasattr(y, "index"):
            require_same_order(x, y, "y")
            require_same_order(y, errors, "errors")
        points = reader.points(x)
        targets = reader.values_at(points, y, "y")
        if np.isinf(targets).any():
            raise ValueError(INFINITE_TARGETS)
        known = self._known(points, targets, errors)
        results, states = np.zeros((3, *targets.shape)), self._states.copy()
        if points.size:
            rows = reader.rows(points)
            observed = np.empty((2, *targets.shape))
            np.subtract(targets, rows.mean, out=observed[0])
            np.add(rows.noise, known, out=observed[1])
            for member, system, count in self._members(points):
                order = order_of(rows.x[member, :count, system.time])
                own = rows.x[member, :count][order]
                system.check_points(own)
                require_within_reach(system, states[member], own)
                new = Pass(system, states[member], own, observed[:, member, :count][:, order], self._reporter, limit)
                states[member] = _between_calls(system, new.run_into(results[:, member, :count], order))
            results[0] += rows.mean
        expected = Expected(*(reader.shaped(points, each) for each in (results[0], results[1], results[2] > 0)))
        # This one assignment is the only change, so that a call happens in full or not at all.
        self._states = states
        return expected

    def predict(self, x: Any, noise: bool = False) -> Forecast:
        """Return the posterior at points that are not before the latest time, at O(states²) each.

        Args:
            x: The points, as `KPExactGP.predict` takes them. A model with several inputs takes a tuple.
            noise: Whether to predict an observation, whose variance includes the learnt noise and no known error.

        Returns:
            A `Forecast` of shape ``(*batch, m)`` or ``(*batch, m, outputs)``.
        """
        reader, states = self._reader, self._states
        points = reader.points(x)
        results = np.zeros((2, len(states), points.size * math.prod(reader.outputs)))
        if points.size:
            rows = reader.rows(points, noise)
            for member, system, count in self._members(points):
                own, sources = rows.x[member, :count], np.zeros(count, dtype=np.intp)
                system.check_points(own)
                require_within_reach(system, states[member], own)
                results[:, member, :count] = forecast(system, states[member : member + 1], sources, own, noise)
            results[0] += rows.mean
            results[1] += rows.noise
        return Forecast(*(reader.shaped(points, each) for each in results))

    def _members(self, points: Points) -> list[tuple[int, System, int]]:
        """Return the number, the system and the count of rows of each member that has any among the points."""
        lengths, size = points.lengths or [points.size], math.prod(self._reader.outputs)
        counts = (size * lengths[member % len(lengths)] for member in range(len(self._systems)))
        return [(member, self._systems[member], count) for member, count in enumerate(counts) if count]

    def _known(self, points: Points, targets: np.ndarray, errors: Any) -> np.ndarray | float:
        """Return the variances of the known errors. That of a missing target may be NaN, and is then 0."""
        if errors is None:
            if self._reader.has_known_errors and not np.isnan(targets).all():
                raise ValueError("This model has known errors, so new observations need theirs. Pass them as errors.")
            return 0.0
        deviations = self._reader.values_at(points, errors, "errors", is_shared=True)
        deviations = np.where(np.isnan(targets) & np.isnan(deviations), 0.0, deviations)
        if not (np.isfinite(deviations) & (deviations >= 0)).all():
            raise ValueError(INVALID_ERRORS)
        return deviations**2

    def __getstate__(self) -> dict[str, Any]:
        return {
            "version": _VERSION,
            "reader": self._reader.saved(),
            "systems": [each.saved() for each in self._systems],
            "states": [each._asdict() for each in self._states],
        }

    def __setstate__(self, saved: dict[str, Any]) -> None:
        if saved["version"] > _VERSION:
            raise ValueError(f"This stream was saved in format {saved['version']}, by a later release. Upgrade.")
        self._reader, self._reporter = Reader.loaded(**saved["reader"]), Reporter()
        self._systems = [System.loaded(**each) for each in saved["systems"]]
        self._states = [State(**each) for each in saved["states"]]


def _is_positive(value: Any) -> bool:
    return isinstance(value, Real) and float(value) > 0


def _between_calls(system: System, state: State) -> State:
    """Return the state with no number for its latest observation, since each call numbers its own from 0."""
    if not system.counters:
        return state
    latest = state.latest.copy()
    latest[system.counters] = -1
    return state._replace(latest=latest)
