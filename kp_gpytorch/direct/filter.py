"""The pass through the fused Kalman filter, bound once to NumPy buffers, so that a call only refills and runs it."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from kp_gpytorch.backends import current_backend
from kp_gpytorch.covariance.factors import Process
from kp_gpytorch.direct.passes import Pass, Rows, Series, all_true
from kp_gpytorch.operators.kernel import PriorOperator
from kp_gpytorch.solvers.kalman.bound import bound_pass
from kp_gpytorch.solvers.kalman.fused import MIN_NOISE_RATIO, NOISE_RANGE, filter_model, run_pass
from kp_gpytorch.solvers.kalman.fused_steps import (
    Model,
    PassResults,
    StepInputs,
)
from kp_gpytorch.solvers.kalman.route import FusedRoute
from kp_gpytorch.solvers.routes import LIKELIHOOD, LOW_NOISE_RATIO

#: The bound loop walks a series in one SIMD lane. Beyond this length, `run_pass` repays its launches by its chunks.
_MAX_BOUND_LENGTH = 5000
#: This pass takes parameters and scales in this range, far from overflow. The operator judges any others.
_LEAST, _MOST = 1e-50, 1e50
#: A launch is kept for each count of rows below this, since a race goes back and forth among those.
_FEW_ROWS = 7


class _Launch(NamedTuple):
    """The filter's program and its buffers, for some number of rows. A buffer that never changes is None."""

    run: Callable[[], None]
    inputs: np.ndarray
    gaps: np.ndarray | None
    noise: np.ndarray | None
    targets: np.ndarray | None
    results: PassResults


class FilterPass:
    """The filter of a sum of processes on one column, and the data in order of time."""

    def __init__(self, model: Model, series: Series, time: int) -> None:
        self._model = model
        times, fixed = series.x[..., time].numpy(), series.fixed_noise
        self._order = np.argsort(times, 1, kind="stable")
        times, self._targets = (np.take_along_axis(each, self._order, 1) for each in (times, series.y))
        self._gaps = np.diff(times, axis=1, append=times[:, -1:])
        self._fixed_noise = None if fixed is None else np.take_along_axis(fixed, self._order, 1)
        self._least_fixed = np.zeros(len(times)) if fixed is None else fixed.min(1)
        # With one state, no variance is a difference. `kalman.route` gives the reasons for the other two limits.
        ratio = 0.0 if model.states == 1 else MIN_NOISE_RATIO if len(model.terms) == 1 else LOW_NOISE_RATIO
        #: The inputs times this are the learnt noise less the least noise at which the filter is stable.
        self._margin = np.array([*[0.0] * model.slots, *[-ratio] * len(model.terms), 1.0, 0.0])
        self._lower = np.array([*[_LEAST] * (len(self._margin) - 2), -np.inf, -np.inf])
        #: The latest launch of each kind, while no thread is using it.
        self._idle: dict[tuple[bool, bool, int], _Launch] = {}

    @staticmethod
    def of(matrix: PriorOperator, series: Series) -> FilterPass | None:
        """Return the pass, or None unless the ``matrix`` has no features and the compiled filter serves it."""
        covariance = matrix.covariance()
        if not all(isinstance(factor, Process) for factor in covariance.factors):
            return None
        # The values are judged row by row, so the route is asked at values that it takes.
        ones = covariance.map(torch.ones_like)
        problem = matrix.replace(parameters=ones.parameters, scales=ones.scales, noise=ones.scales[..., :1]).problem()
        is_wanted = current_backend(matrix.device).name == "numba" and problem.method in ("auto", *FusedRoute.follows)
        if not is_wanted or FusedRoute().refusal(problem, LIKELIHOOD) is not None:
            return None
        splits = problem.split_along(*problem.times)
        model = filter_model(splits, [0] * len(splits), covariance.parameters.shape[-1])
        return FilterPass(model, series, *covariance.time_columns)

    def serves(self, rows: Rows) -> np.ndarray:
        """Return for which rows the filter is stable, and far from overflow."""
        is_stable = rows.inputs.dot(self._margin) + self._least_fixed.take(rows.members) > NOISE_RANGE[0]
        is_plain = (rows.inputs > self._lower) & (rows.inputs < _MOST)
        return is_stable if all_true(is_plain) else is_stable & is_plain.all(1)

    def __call__(self, rows: Rows, with_gradient: bool) -> Pass:
        members, kind = rows.members, (with_gradient, rows.targets is not None)
        key = *kind, min(len(members), _FEW_ROWS)
        launch = self._idle.pop(key, None)
        if launch is None or len(launch.inputs) != len(members):
            launch = self._bind(len(members), *kind)
        launch.inputs[:] = rows.inputs
        if launch.gaps is not None:
            launch.gaps[:] = self._gaps[members]
        if launch.noise is not None and self._fixed_noise is not None:
            np.add(self._fixed_noise[members], rows.inputs[:, -2:-1], out=launch.noise)
        if launch.targets is not None:
            launch.targets[:] = self._sorted_targets(rows)
        launch.run()
        found = self._read(launch.results, members)
        self._idle[key] = launch
        return found

    def _sorted_targets(self, rows: Rows) -> np.ndarray:
        if rows.targets is None:
            return self._targets[rows.members]
        return np.take_along_axis(rows.targets, self._order[rows.members], 1)

    def _read(self, results: PassResults, members: np.ndarray) -> Pass:
        """Add each pair of results, the quadratic form's and the log-determinant's, into new arrays."""
        value = results.values[:, 0] + results.values[:, 1]
        if results.sums is None:
            return Pass(value)
        grad_inputs = results.sums[:, : len(self._margin)] + results.sums[:, len(self._margin) :]
        # The filter gives the gradient in a shift of the residuals, which the mean's level lowers.
        grad_inputs[:, -1] *= -1
        if results.solved is None:
            return Pass(value, grad_inputs)
        grad_targets = np.empty_like(results.solved)
        np.put_along_axis(grad_targets, self._order[members], 2 * results.solved, 1)
        return Pass(value, grad_inputs, grad_targets)

    def _bind(self, count: int, with_gradient: bool, has_targets: bool) -> _Launch:
        model, (members, length), width = self._model, self._gaps.shape, len(self._margin)
        inputs = np.empty((count, width))
        gaps, noise, targets = (
            np.empty((count, length)) if changes else None
            for changes in (members > 1, self._fixed_noise is not None, members > 1 or has_targets)
        )
        wanted = {"values": 2} | ({"sums": 2 * width} if with_gradient else {})
        wanted |= {"solved": length} if with_gradient and has_targets else {}
        results = PassResults(
            *(np.empty((count, wanted[name])) if name in wanted else None for name in PassResults._fields)
        )

        def by_point(changing: np.ndarray | None, fixed: np.ndarray) -> np.ndarray:
            return (fixed if changing is None else changing)[..., None]

        parameters, scales, learnt, level = np.split(inputs[:, None], [model.slots, width - 2, width - 1], -1)
        point = StepInputs(
            by_point(gaps, self._gaps),
            parameters,
            scales,
            by_point(noise, learnt[:, 0]),
            by_point(targets, self._targets),
            level,
        )
        outputs = [
            None if result is None else np.expand_dims(result, -1 if name == "solved" else -2)
            for name, result in zip(PassResults._fields, results)
        ]
        run = (
            partial(_run_in_chunks, model, point, outputs)
            if length > _MAX_BOUND_LENGTH
            else bound_pass(model, point, outputs)
        )
        return _Launch(run, inputs, gaps, noise, targets, results)


def _run_in_chunks(model: Model, point: StepInputs, outputs: list[np.ndarray | None]) -> None:
    wanted = PassResults(*(each is not None for each in outputs))
    for output, found in zip(outputs, run_pass(model, [torch.from_numpy(each) for each in point], wanted)):
        if output is not None:
            output[...] = found.numpy()
