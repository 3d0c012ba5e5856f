"""The Fourier features of a periodic kernel, compiled.

The angle-addition formulas give every harmonic from the first, so a point needs one cosine and one sine. The adjoint
recomputes the harmonics, and keeps no tape.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.backends.compilation import compiled
from kp_gpytorch.backends.gradients import refuse_second_derivative
from kp_gpytorch.backends.threads import run_tasks
from kp_gpytorch.covariance.components import SplitTerm
from kp_gpytorch.covariance.factors import FiniteRank
from kp_gpytorch.covariance.features import Periodic
from kp_gpytorch.covariance.folding import FoldedPeriodic
from kp_gpytorch.transforms import uncompiled, under_transform

#: The points that a thread takes at a time. Longer tasks need fewer Python calls, and shorter ones share out more
#: evenly.
_POINTS_PER_TASK = 2**13


@compiled(fastmath={"contract"}, no_cfunc_wrapper=True)
def _features(cosines: Any, sines: Any, amplitudes: Any, features: Any, start: int, stop: int) -> None:
    """Fill the rows from ``start`` to ``stop`` of ``features``, in which the members' points lie end to end."""
    rank, points = np.uint64(amplitudes.shape[1]), len(features) // len(amplitudes)
    count = rank // np.uint64(2)
    for member in range(start // points, (stop - 1) // points + 1):
        sizes = amplitudes[member]
        for point in range(max(start, member * points), min(stop, (member + 1) * points)):
            cosine, sine = first_cosine, first_sine = cosines[point], sines[point]
            features[point, 0] = sizes[0]
            for number in range(np.uint64(1), count + np.uint64(1)):
                features[point, number] = cosine * sizes[number]
                if count + number < rank:
                    features[point, count + number] = sine * sizes[count + number]
                cosine, sine = cosine * first_cosine - sine * first_sine, sine * first_cosine + cosine * first_sine


@compiled(fastmath={"contract"}, no_cfunc_wrapper=True)
def _features_adjoint(
    cosines: Any, sines: Any, slopes: Any, seeds: Any, grad_angles: Any, grad_amplitudes: Any, start: int, stop: int
) -> None:
    """Run the adjoint of `_features`. ``grad_amplitudes`` has a row for each member that the range touches."""
    rank, points = np.uint64(slopes.shape[1]), len(seeds) // len(slopes)
    count = rank // np.uint64(2)
    for member in range(start // points, (stop - 1) // points + 1):
        own_slopes, sums = slopes[member], grad_amplitudes[member - start // points]
        for point in range(max(start, member * points), min(stop, (member + 1) * points)):
            cosine, sine = first_cosine, first_sine = cosines[point], sines[point]
            sums[0] += seeds[point, 0]
            grad_angle = 0.0
            for number in range(np.uint64(1), count + np.uint64(1)):
                grad_cosine = seeds[point, number]
                sums[number] += grad_cosine * cosine
                if count + number < rank:
                    grad_sine = seeds[point, count + number]
                    sums[count + number] += grad_sine * sine
                    grad_angle += own_slopes[number] * (grad_sine * cosine - grad_cosine * sine)
                cosine, sine = cosine * first_cosine - sine * first_sine, sine * first_cosine + cosine * first_sine
            grad_angles[point] = grad_angle


def _parts(points: int) -> list[tuple[int, int]]:
    return [(start, min(start + _POINTS_PER_TASK, points)) for start in range(0, points, _POINTS_PER_TASK)]


class _Harmonics(torch.autograd.Function):
    """The features (members·m, rank) of angles (members·m,).

    The amplitudes (members, rank) are those of the constant, the cosines and the sines. At an even rank, the last
    cosine has no sine. Each harmonic turns ``speeds`` times as fast as the angle, for the purpose of the gradient.
    """

    @staticmethod
    def forward(ctx: Any, angles: Tensor, amplitudes: Tensor, speeds: Tensor) -> Tensor:
        ctx.save_for_backward(angles, amplitudes, speeds)
        ctx.set_materialize_grads(False)
        ctx.waves = cosines, sines = angles.cos().numpy(force=True), angles.sin().numpy(force=True)
        sizes = np.ascontiguousarray(amplitudes.numpy(force=True))
        features, parts = np.empty((len(angles), sizes.shape[1])), _parts(len(angles))
        run_tasks(lambda at: _features(cosines, sines, sizes, features, *parts[at]), len(parts))
        return torch.from_numpy(features)

    @staticmethod
    @uncompiled
    def backward(ctx: Any, seed: Tensor | None) -> tuple[Tensor | None, ...]:
        if seed is None:
            return None, None, None
        _, amplitudes, speeds = ctx.saved_tensors
        slopes, seeds = (each.contiguous().numpy(force=True) for each in (amplitudes * speeds, seed))
        points, parts, grad_angles = len(seeds) // len(slopes), _parts(len(seeds)), np.empty(len(seeds))
        # Spare columns keep the threads' sums out of each other's cache lines.
        sums = [np.zeros(((stop - 1) // points + 1 - start // points, slopes.shape[1] + 8)) for start, stop in parts]
        run_tasks(
            lambda at: _features_adjoint(*ctx.waves, slopes, seeds, grad_angles, sums[at], *parts[at]), len(parts)
        )
        grad_amplitudes = np.zeros_like(slopes)
        for (start, _), own in zip(parts, sums):
            grad_amplitudes[start // points :][: len(own)] += own[:, : slopes.shape[1]]
        gradients = [torch.from_numpy(grad_angles), torch.from_numpy(grad_amplitudes)]
        return *refuse_second_derivative(gradients, [*ctx.saved_tensors, seed]), None


def _compiled_features(season: Periodic, x: Tensor, origin: Tensor, table: Tensor) -> Tensor:
    """Return a season's features, for points and a table with at most one batch axis."""
    angles, (amplitudes, speeds) = season.turns(x, origin, table) * (2 * math.pi), season.harmonics(table)
    features = _Harmonics.apply(angles.flatten(), amplitudes.flatten(0, -2), speeds.flatten(0, -2))
    return features.view(*angles.shape[:-1], amplitudes.shape[-1])


@dataclass(frozen=True)
class _CompiledPeriodic(Periodic):
    def features(self, x: Tensor, origin: Tensor, table: Tensor) -> Tensor:
        return super().features(x, origin, table) if under_transform() else _compiled_features(self, x, origin, table)


@dataclass(frozen=True)
class _CompiledFolded(FoldedPeriodic):
    def features(self, x: Tensor, origin: Tensor, table: Tensor) -> Tensor:
        return _compiled_features(self, x, origin, table)


def _compiled(factor: FiniteRank) -> FiniteRank:
    if type(factor) is FoldedPeriodic:
        return _CompiledFolded(factor.columns, factor.slots, factor.phases)
    return _CompiledPeriodic(factor.columns, factor.slots) if type(factor) is Periodic else factor


def with_compiled_harmonics(split: SplitTerm) -> SplitTerm:
    """Return the term with each periodic factor replaced by its compiled form."""
    return replace(split, finite=tuple(map(_compiled, split.finite)))
