"""Long passes over a lone Matérn term, by the fused filter, whose chunks fill the SIMD lanes.

With so few states, one row at a time spends most of its time waiting for the row before.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from kp_gpytorch.backends import current_backend
from kp_gpytorch.backends import small_matrices as small
from kp_gpytorch.covariance.factors import Process
from kp_gpytorch.covariance.oscillator import Oscillator
from kp_gpytorch.solvers.kalman.fused import filter_model
from kp_gpytorch.solvers.kalman.fused_steps import StepInputs
from kp_gpytorch.solvers.kalman.innovations import innovations
from kp_gpytorch.streaming.system import System

#: A shorter pass would not repay the compilation. A piece is at most this long, so that its memory is bounded.
LEAST_ROWS, _PIECE_ROWS = 2**15, 2**17
_MAX_STATES = 4
#: The least noise, as a share of the variance, for which a covariance keeps the digits. It is that of `steps`.
_LEAST_NOISE = 1e-5
#: A missing row is observed with this much noise, as a share of the variance, which changes no digit of the state.
_MISSING_NOISE = 1e60
_SCALE_RANGE = (1e-60, 1e60)


class Piece(NamedTuple):
    """The results of some rows."""

    mean: np.ndarray
    variance: np.ndarray
    #: The moments in covariance form after each count of rows that was asked for, and then after all the rows.
    moments: np.ndarray


def rows_in_chunks(system: System, x: np.ndarray, noise: np.ndarray) -> int:
    """Return how many of the first rows of a pass the fused filter should take: those of whole chunks, or none."""
    if len(x) < LEAST_ROWS or len(system.components) > 1 or system.states > _MAX_STATES or x.shape[1] > system.width:
        return 0
    split, scale = system.components[0].split, float(system.components[0].scale)
    if split.finite or split.on_sites or len(split.processes) != 1 or not _SCALE_RANGE[0] < scale < _SCALE_RANGE[1]:
        return 0
    # The fused filter takes an oscillator's fresh covariance as a difference, which cancels across a short gap.
    is_matern = isinstance(split.processes[0], Process) and not isinstance(split.processes[0], Oscillator)
    if not is_matern or current_backend(torch.device("cpu")).name != "numba" or noise.min() < _LEAST_NOISE * scale:
        return 0
    return len(x) - len(x) % _chunk(system)


def rows_in_piece(system: System) -> int:
    return _PIECE_ROWS - _PIECE_ROWS % _chunk(system)


def _chunk(system: System) -> int:
    return current_backend(torch.device("cpu")).chunk_length(system.states)


def filter_piece(
    system: System, moments: np.ndarray, latest: np.ndarray, x: np.ndarray, rows: np.ndarray, counts: np.ndarray
) -> Piece:
    """Take in whole chunks of rows, from ``moments`` in covariance form at the ``latest`` point."""
    (component,), size = system.components, system.states
    scale, parameters = float(component.scale), component.values[1]
    # The fused filter's process has unit variance, and its first state is that at the first row.
    transition, fresh = system.links(x[:1], latest[None]).reshape(2, size, size)
    covariance = transition @ moments[:-1] @ transition.T / scale + fresh
    entry = np.concatenate([transition @ moments[-1] / scale**0.5, small.pack(covariance)]).astype(np.float64)
    times, gaps, (residuals, noise) = x[:, component.split.processes[0].columns[0]], np.zeros(len(x)), rows
    np.subtract(times[1:], times[:-1], out=gaps[:-1])
    if (is_missing := np.isnan(residuals)).any():
        residuals, noise = np.where(is_missing, 0.0, residuals), np.where(is_missing, _MISSING_NOISE * scale, noise)
    columns = (torch.from_numpy(each)[:, None] for each in (gaps, np.array([scale]), noise, residuals, np.zeros(1)))
    points = StepInputs(next(columns), parameters, *columns)
    model = filter_model([component.split], [0], parameters.shape[-1])
    found = innovations(model, points, torch.from_numpy(entry), _chunk(system), len(counts) > 0)
    packed = found.last.numpy()[None]
    if found.filtered is not None:
        packed = np.concatenate([found.filtered.numpy()[counts - 1], packed])
    places = small.unpack(np.arange(size, len(entry))).astype(np.intp)
    unpacked = np.concatenate([scale * packed[:, places], scale**0.5 * packed[:, None, :size]], 1)
    mean, variance = found.forecasts.numpy().T
    return Piece(mean, variance, unpacked)
