"""A process's *link* from an earlier point to a later one: its transition T, and its fresh covariance Q.

With C(t) for the prior covariance of the states, Q = C(later) - T·C(earlier)·Tᵀ. That difference cancels across a short
gap, so each true process has a formula without it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from importlib import import_module
from typing import Any

import numpy as np
import torch

from kp_gpytorch.backends import current_backend, pointwise
from kp_gpytorch.backends.expression import Symbols, if_less
from kp_gpytorch.backends.program import trace
from kp_gpytorch.covariance.factors import Process, SameRow, Semiseparable
from kp_gpytorch.covariance.oscillator import Oscillator
from kp_gpytorch.covariance.wiener import Wiener

#: An oscillator's Q is a power series across gaps shorter than this, in its fastest time scale, with this many terms.
_SHORT_GAP, _SERIES_TERMS = 0.2, 14
#: Up to this many rows, setting up a compiled formula costs more than running it, so the set-up is kept.
_FEW_ROWS = 64


def is_true_process(process: Semiseparable) -> bool:
    """Return whether its states have a true covariance, and so a root. A wave's have none."""
    return isinstance(process, Process | Wiener | SameRow)


def formula_of(processes: Sequence[Semiseparable]) -> tuple[Semiseparable, ...]:
    """Return a term's processes with their slots renumbered from 0, so that terms of one kind are equal."""
    starts = np.cumsum([0, *(len(each.slots) for each in processes)]).tolist()
    return tuple(replace(each, slots=range(start, stop)) for each, start, stop in zip(processes, starts, starts[1:]))


def _oscillator_covariance(distance: Any, damping: Any, difference: Symbols) -> Symbols:
    """Return Q by the series that solves Q′ = FQ + QFᵀ + W, or the ``difference`` I - TTᵀ across a longer gap."""
    reach = distance * (1.0 + 2.0 * damping)
    short = if_less(reach, _SHORT_GAP, distance, 0.0)
    drift = np.array([[0.0, 1.0], [-1.0, -2.0 * damping]], dtype=object) * short
    total = term = np.array([[0.0, 0.0], [0.0, 4.0 * damping * short]], dtype=object)
    for power in range(2, _SERIES_TERMS + 1):
        half = drift @ term * (1 / power)
        term = half + half.T
        total = total + term
    return np.array([if_less(reach, _SHORT_GAP, *pair) for pair in zip(total.flat, difference.flat)], dtype=object)


def _link(process: Process, gap: Symbols, parameters: Symbols) -> tuple[Symbols]:
    coefficients = process.coefficients(parameters)
    step = process.step(gap[0], coefficients)
    fresh = step.covariance
    if isinstance(process, Oscillator):
        fresh = _oscillator_covariance(gap[0] * coefficients[0], coefficients[1], fresh)
    return (np.concatenate([step.transition.ravel(), fresh.ravel()]),)


def _walked(process: Wiener, gaps: np.ndarray) -> np.ndarray:
    """Return the covariance that a walk gains across each gap, (m, states, states)."""
    entries = [gaps**3 / 3, gaps**2 / 2, gaps**2 / 2, gaps] if process.order else [gaps]
    return np.stack(entries, -1).reshape(-1, process.states, process.states)


def _arguments(process: Semiseparable, x: np.ndarray, parameters: np.ndarray) -> tuple[torch.Tensor, torch.Tensor]:
    own = parameters[:, None, process.slots.start : process.slots.stop]
    return torch.from_numpy(x[:, list(process.columns)]), torch.from_numpy(own)


def _prior(process: Semiseparable, x: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """Return C, which broadcasts to (terms, m, states, states)."""
    if isinstance(process, Process):
        return process.stationary.astype(float)
    if isinstance(process, Wiener):
        return _walked(process, x[:, process.columns[0]] - process.origin)
    # Only the first column of C enters the kernel, so any symmetric matrix with that column will do.
    source = process.source(*_arguments(process, x, parameters))
    entries = np.broadcast_arrays(*(each[..., 0].numpy() if torch.is_tensor(each) else each for each in source))
    matrix = np.zeros((*entries[0].shape, process.states, process.states))
    matrix[..., 0, :] = matrix[..., :, 0] = np.stack(entries, -1)
    return matrix


def _of_process(process: Semiseparable, later: np.ndarray, earlier: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """Return T and Q, (terms or 1, m, 2, states, states)."""
    (column,), size = process.columns, process.states
    if isinstance(process, Process):
        gaps = torch.from_numpy(later[:, column : column + 1] - earlier[:, column : column + 1])
        own = torch.from_numpy(parameters[:, None, process.slots.start : process.slots.stop])
        return pointwise(_link, process.formula, gaps, own)[0].numpy().reshape(len(parameters), -1, 2, size, size)
    (here, own), (there, _) = (_arguments(process, x, parameters) for x in (later, earlier))
    transition = process.transitions(here, there, own).numpy().reshape(-1, len(later), size, size)
    if isinstance(process, Wiener):
        fresh = _walked(process, later[:, column] - earlier[:, column])
    else:
        fresh = _prior(process, later, parameters) - _carried(transition, _prior(process, earlier, parameters))
    return np.stack(np.broadcast_arrays(transition, fresh), 2)


def _carried(transition: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    return transition @ covariance @ transition.swapaxes(-1, -2)


def _kronecker(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    product, size = first[..., :, None, :, None] * second[..., None, :, None, :], first.shape[-1] * second.shape[-1]
    return product.reshape(*product.shape[:-4], size, size)


def prior_of(processes: Sequence[Semiseparable], x: np.ndarray, parameters: np.ndarray) -> np.ndarray:
    """Return C of a product of processes at points (m, d). It broadcasts to (terms, m, order, order)."""
    return reduce(_kronecker, [_prior(each, x, parameters) for each in processes])


def _links_of(
    processes: Sequence[Semiseparable], later: np.ndarray, earlier: np.ndarray, parameters: np.ndarray
) -> np.ndarray:
    """Return the links of terms with the same `formula_of` and these ``parameters`` (terms, slots), side by side."""
    link = _of_process(processes[0], later, earlier, parameters)
    for count, process in enumerate(processes[1:], 1):
        other, kept = _of_process(process, later, earlier, parameters), prior_of(processes[:count], earlier, parameters)
        # Both parts of the product's Q are covariances, so nothing cancels here either.
        fresh = _kronecker(link[:, :, 1], _prior(process, later, parameters))
        fresh = fresh + _kronecker(_carried(link[:, :, 0], kept), other[:, :, 1])
        link = np.stack(np.broadcast_arrays(_kronecker(link[:, :, 0], other[:, :, 0]), fresh), 2)
    if len(link) < len(parameters):
        link = link.repeat(len(parameters), 0)
    return link.swapaxes(0, 1).reshape(len(later), -1)


class Links:
    """The links of the terms that share these ``processes``, a `formula_of`, with their ``parameters``."""

    def __init__(self, processes: Sequence[Semiseparable], parameters: np.ndarray) -> None:
        self._processes, self._parameters = processes, parameters
        #: For each small number of rows, a bound program with its gaps and its links, while no thread is using it.
        self._idle: dict[int, tuple[Callable[[], None], np.ndarray, np.ndarray]] = {}
        is_lone = len(processes) == 1 and isinstance(processes[0], Process)
        self._is_bound = is_lone and current_backend(torch.device("cpu")).name == "numba"

    def between(self, later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """Return the links between pairs of points, (m, links)."""
        if not self._is_bound or len(later) > _FEW_ROWS:
            return _links_of(self._processes, later, earlier, self._parameters)
        idle = self._idle.pop(len(later), None)
        launch = run, gaps, links = idle or self._bind(self._processes[0], len(later))
        (column,) = self._processes[0].columns
        np.subtract(later[:, column], earlier[:, column], out=gaps)
        run()
        found = links.copy()
        self._idle[len(later)] = launch
        return found

    def _bind(self, process: Any, count: int) -> tuple[Callable[[], None], np.ndarray, np.ndarray]:
        gaps, links = np.empty(count), np.empty((count, len(self._parameters), 2 * process.states**2))
        inputs = torch.from_numpy(gaps[:, None]), torch.from_numpy(self._parameters[:, None])
        program = trace(_link, process.formula, tuple(each.shape[-1] for each in inputs), (), False, None)
        bind = import_module("kp_gpytorch.backends.numba_backend").bind
        return bind(program, inputs, [torch.from_numpy(links.swapaxes(0, 1))]), gaps, links.reshape(count, -1)
