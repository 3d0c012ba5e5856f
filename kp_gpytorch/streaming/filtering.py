"""The state of one series, which takes in rows in order of time and forecasts later ones."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kp_gpytorch.diagnostics import SINGULAR_REPEATS, Reporter, SingularError
from kp_gpytorch.solvers.precision import PRECISION_LIMIT, Guard
from kp_gpytorch.streaming import chunks, steps
from kp_gpytorch.streaming.system import NEW_SITE, System

#: Up to this many moving states, a root costs about as much as a covariance, so the state is one from the start.
_FEW_MOVING_STATES = 8
#: A piece of a pass holds at most this many reads, and this much work in rows times states², so that its memory is
#: bounded and Ctrl-C is prompt.
_PIECE_READS, _PIECE_WORK = 2**18, 2**26
_LOW_NOISE = (
    "The noise is so small that the expansion of a smooth kernel or a season may leave a relative error of {error} "
    "in {what}. Raise the noise's lower bound, or use a KPMaternKernel."
)


class State(NamedTuple):
    """All that the past says of the future. `steps` describes the first three fields. Nothing changes one in place."""

    moments: np.ndarray
    is_root: bool
    strain: float
    #: The latest row's point, at which the state sits.
    latest: np.ndarray
    #: The time of the first row, from which the reach of an expansion counts.
    start: float


def prior_state(system: System, point: np.ndarray) -> State:
    """Return the state at a first point, before anything is observed."""
    moments = np.vstack([system.prior(point), np.zeros(system.states)])
    is_root = system.has_root and system.moving_states <= _FEW_MOVING_STATES
    if is_root:
        steps.take_root(moments[:-1])
    return State(moments, is_root, 0.0, point.copy(), float(point[system.time]))


def rows_in_piece(system: System) -> int:
    return max(8, min(_PIECE_READS // system.states, _PIECE_WORK // system.states**2))


def require_within_reach(system: System, state: State, x: np.ndarray) -> None:
    """Raise unless the state can be carried on to these points."""
    times = x[:, system.time]
    first, last = (times[0], times[0]) if len(x) == 1 else (times.min(), times.max())
    if first < state.latest[system.time]:
        raise ValueError(
            f"A time lies {state.latest[system.time] - first:.6g} before the latest that the stream has seen, in the "
            "kernel's units. A stream only goes forwards: drop that row, or ask the model about the past."
        )
    if last - state.start > system.reach:
        raise ValueError(
            f"The stream's expansion of RQKernel holds for {system.reach:.6g} from its first time, and a time lies "
            "beyond. Start a new stream from a model with later data, or use a KPMaternKernel."
        )


def _require_no_overflow(moments: np.ndarray) -> None:
    if not math.isfinite(moments.sum()):
        raise ValueError("A target or an input is so large that the state would overflow. Drop it, or rescale.")


class Pass:
    """A pass from a ``state`` over points ``x`` in order of time, with their ``rows`` (2, m) of residuals and noise.

    It fills ``results``, (3, m), with each residual's mean and variance before it is seen, and whether it was skipped
    for lying more than ``limit`` deviations out.
    """

    def __init__(
        self, system: System, state: State, x: np.ndarray, rows: np.ndarray, reporter: Reporter, limit: float = math.inf
    ) -> None:
        self._system, self._x, self._rows, self._guard, self._limit = system, x, rows, Guard(reporter), limit
        self.state, self.results = state, np.zeros((3, len(x)))

    def run(self) -> Pass:
        """Take in all the rows."""
        for _ in self.states_after([len(self._x)]):
            pass
        return self

    def run_into(self, results: np.ndarray, order: slice | np.ndarray) -> State:
        """Take in all the rows, and return the state. ``results`` holds zeros, and ``order`` takes its rows to ours."""
        if isinstance(order, slice):
            # Touching fresh memory costs a long pass more than its arithmetic does, so there is no second array.
            self.results = results[:, order]
            return self.run().state
        results[:, order] = self.run().results
        return self.state

    def states_after(self, counts: Sequence[int]) -> Iterator[State]:
        """Yield the state after each of these increasing numbers of rows."""
        done = start = stop = 0
        if counts[-1] >= chunks.LEAST_ROWS and self._limit == math.inf:
            done = start = stop = chunks.rows_in_chunks(self._system, self._x[: counts[-1]], self._rows[1])
            yield from self._in_chunks(done, np.array(counts))
            counts = counts[bisect_left(counts, done) :]
        for count in counts:
            while done < count:
                if done == stop:
                    start, stop = done, min(counts[-1], done + rows_in_piece(self._system))
                    x = self._x[start:stop]
                    links = self._system.links(x, np.concatenate([self.state.latest[None], x[:-1]]))
                    reads, unexplained = self._system.reads(x)
                end = min(count, stop)
                own = slice(done - start, end - start)
                self._advance(
                    links[own], reads[own], slice(done, end), None if unexplained is None else unexplained[own]
                )
                done = end
            yield self.state

    def _in_chunks(self, length: int, counts: np.ndarray) -> Iterator[State]:
        """Take in this many rows by the fused filter, and yield the state after each of the counts that is smaller."""
        size = chunks.rows_in_piece(self._system)
        for start in range(0, length, size):
            stop, state = min(length, start + size), self.state
            yield from [state] * int((counts == start).sum())
            own, x, rows = counts[(counts > start) & (counts < stop)], self._x[start:stop], self._rows[:, start:stop]
            moments, spread = state.moments.copy(), state.moments[:-1]
            moments[:-1] = spread.T @ spread if state.is_root else spread
            piece = chunks.filter_piece(self._system, moments, state.latest, x, rows, own - start)
            _require_no_overflow(piece.moments)
            self.results[0, start:stop] = piece.mean
            np.add(piece.variance, rows[1], out=self.results[1, start:stop])
            for moments, latest in zip(piece.moments, self._x[own - 1]):
                yield State(moments, False, state.strain, latest, state.start)
            last = piece.moments[-1].copy()
            if state.is_root:
                steps.take_root(last[:-1])
            self.state = state._replace(moments=last, latest=x[-1].copy())

    def _advance(self, links: np.ndarray, reads: np.ndarray, part: slice, unexplained: np.ndarray | None) -> None:
        rows, results, state = self._rows[:, part].copy(), np.empty((3, len(reads))), self.state
        if unexplained is not None:
            if (~np.isnan(unexplained) & ~np.isnan(rows[0])).any():
                raise ValueError(NEW_SITE)
            rows[1] += np.nan_to_num(unexplained)
        moments, tables = state.moments.copy(), self._system.tables
        is_root, strain, ratio, error, has_failed = steps.advance(
            tables, links, reads, rows, self._limit, (moments, state.is_root, state.strain), results
        )
        if has_failed:
            raise SingularError(SINGULAR_REPEATS)
        _require_no_overflow(moments)
        (self._guard.check_root_ratio if self._system.has_root else self._guard.check_ratio)(ratio, "forecasts")
        self._guard.check_error(error, PRECISION_LIMIT, _LOW_NOISE, "forecasts")
        self.results[:, part] = results
        self.state = State(moments, is_root, strain, self._x[part.stop - 1].copy(), state.start)


def forecast(
    system: System, states: Sequence[State], sources: np.ndarray, x: np.ndarray, has_noise: bool = True
) -> np.ndarray:
    """Return the mean and the variance, (2, m), of each point given the state whose number is in ``sources``.

    The noise on the diagonal is left to the caller. That which outputs share is included if ``has_noise``.
    """
    moments, is_root, _, latest, _ = map(np.array, zip(*states))
    whole, size = np.empty((2, len(x))), rows_in_piece(system)
    for start in range(0, len(x), size):
        points, own = x[start : start + size], sources[start : start + size]
        (reads, unexplained), results = system.reads(points), np.empty((2, len(points)))
        if not has_noise and system.counters:
            reads[:, system.is_noise] = 0.0
        steps.carry_on(system.tables, system.links(points, latest.take(own, 0)), reads, moments, is_root, own, results)
        if unexplained is not None:
            results[1] = (results[1] + np.nan_to_num(unexplained)).clip(min=0)
        whole[:, start : start + size] = results
    return whole
