"""A season on a lattice. With P points in a period, harmonics j, P - j, P + j and so on are one function there.

Their variances add up to the discrete Fourier transform of the kernel's P values, so P features are exact however sharp
the season is. They hold only on the lattice, and so serve training and not prediction.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kp_gpytorch.covariance.features import Periodic
from kp_gpytorch.diagnostics import EPSILON
from kp_gpytorch.structure.layout import Layout

#: A point is on the lattice if it is within this share of a period of it, which is a few roundings of a year's number.
#: A long series is also allowed `_ROUNDINGS` of its span, which is what the angles of its harmonics would lose anyway.
_PHASE_TOLERANCE, _ROUNDINGS = 2e-12, 4
#: No solver takes more phases than this, and no gap is counted beyond so many steps, which keeps their sum in range.
_MAX_PHASES, _MAX_STEPS = 2048, 1e9


@dataclass(frozen=True)
class FoldedPeriodic(Periodic):
    """A `Periodic` for points that differ by whole multiples of period/``phases``.

    Its first derivatives in the period and in the points are exact too. For those, each folded harmonic turns at the
    mean signed frequency of the harmonics that it stands for. Second derivatives would be wrong.
    """

    phases: int

    def rank(self, parameters: Tensor) -> int:
        return self.phases

    def _numbers(self, like: Tensor) -> Tensor:
        """Return the harmonic of each feature: the constant, the cosines, and the sines that are not zero."""
        cosines = torch.arange(self.phases // 2 + 1, device=like.device)
        return torch.cat([cosines, cosines[1 : (self.phases + 1) // 2]])

    def table(self, parameters: Tensor) -> Tensor:
        """Return the period, followed by the amplitude of each feature, and then by the speed of each."""
        period, lengthscale = parameters.split(1, -1)
        angles = torch.arange(self.phases, dtype=torch.float64, device=period.device) * (2 * math.pi / self.phases)
        values, numbers = (-2 * (angles / 2).sin().square() / lengthscale).exp(), self._numbers(period)
        weights = torch.fft.rfft(values, norm="forward").real.index_select(-1, numbers).clamp(min=1e-100)
        slopes = torch.fft.rfft((values * angles.sin() / -lengthscale).detach(), norm="forward").imag
        has_sine = (2 * numbers % self.phases).sign()
        speeds = slopes.index_select(-1, numbers) * has_sine / weights.detach()
        return torch.cat([period, (weights * (1 + has_sine)).sqrt(), speeds], -1)

    def harmonics(self, table: Tensor) -> tuple[Tensor, Tensor]:
        return table[..., 1 : 1 + self.phases], table[..., 1 + self.phases :].detach()

    def turns(self, x: Tensor, origin: Tensor, table: Tensor) -> Tensor:
        turns = super().turns(x, origin, table)
        return (turns.detach() * self.phases).round() / self.phases + (turns - turns.detach())

    def features(self, x: Tensor, origin: Tensor, table: Tensor) -> Tensor:
        turns, (amplitudes, speeds) = self.turns(x, origin, table), self.harmonics(table)
        angles = 2 * math.pi * (turns.detach() * self._numbers(x) + (turns - turns.detach()) * speeds)
        cosines, sines = angles.tensor_split([self.phases // 2 + 1], -1)
        return torch.cat([cosines.cos(), sines.sin()], -1) * amplitudes


def _lattice(layout: Layout, column: int) -> NDArray[np.float64]:
    """Return each member's span, its steps of the least gap, and its worst distance from such steps: (3, *batch)."""
    ordering = layout.ordering(column)
    offsets, gaps = ordering.knots[..., 0] - ordering.knots[..., :1, 0], ordering.gaps[..., 0]
    # Each gap is counted by itself, since the rounding of the least one would add up along the series.
    steps = (gaps[..., 1:] / gaps.where(gaps > 0, math.inf).amin(-1, keepdim=True)).round()
    steps = steps.clamp(max=_MAX_STEPS).long().cumsum(-1).double()
    span, count = offsets[..., -1:], steps[..., -1:].clamp(min=1)
    distance = (offsets[..., 1:] - steps / count * span).abs().amax(-1)
    return torch.stack([span[..., 0], count[..., 0], distance]).cpu().numpy()


def phases_of(season: Periodic, parameters: Tensor, layout: Layout) -> NDArray[np.intp]:
    """Return each member's points in a period, (*batch,), or 0 where folding would be wrong or would save nothing."""
    (column,) = season.columns
    values = parameters.detach().cpu().numpy()
    period, lengthscale = values[..., 0, 0], values[..., 0, 1]
    if layout.x.shape[-2] < 2:
        return np.zeros(period.shape, dtype=np.intp)
    span, steps, distance = layout.once(("lattice", column), lambda: _lattice(layout, column))
    turns = np.maximum(span / period, 1e-100)
    phases = np.maximum(np.round(steps / turns), 1)
    error = distance / period + np.abs(steps / phases - turns)
    saves = phases <= np.minimum(rough_rank(lengthscale), _MAX_PHASES)
    folds = saves & (error <= _PHASE_TOLERANCE + _ROUNDINGS * EPSILON * turns)
    return np.where(folds, phases, 0).astype(np.intp)


def rough_rank(lengthscales: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return about how many features a `Periodic` has, for many lengthscales at once."""
    return 12 + 15 / np.sqrt(lengthscales)
