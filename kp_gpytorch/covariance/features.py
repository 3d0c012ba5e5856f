"""Factors of finite rank: trends, seasons and tasks."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import combinations_with_replacement
from operator import mul

import numpy as np
import torch
from linear_operator.utils.errors import NotPSDError
from numpy.typing import NDArray
from scipy.special import ive
from torch import Tensor

from kp_gpytorch.broadcasting import concatenate_columns
from kp_gpytorch.covariance.factors import FiniteRank
from kp_gpytorch.covariance.smoothness import Floats, Smooth
from kp_gpytorch.structure.lookup import take_rows
from kp_gpytorch.transforms import inspect_values

#: A periodic kernel keeps its harmonics until the rest add up to less than this share of its variance.
HARMONIC_TAIL = 1e-13
#: Below this periodic lengthscale the harmonics' weights are close to a normal density, and are counted from that.
_NORMAL_LIMIT_LENGTHSCALE = 1e-2
#: A normal variable is beyond this many standard deviations with a chance just below `HARMONIC_TAIL`.
_TAIL_DEVIATIONS = 7.45


def _safe_sqrt(variance: Tensor) -> Tensor:
    """Return the square root, with a finite gradient at zero."""
    return variance.clamp(min=1e-100).sqrt()


def jittered_cholesky(matrix: Tensor) -> Tensor:
    """Return the Cholesky factor of a small covariance that may be singular, with the least jitter that works.

    The jitter goes from 1e-15 to 1e-8 of each diagonal entry, and does not warn.
    """
    diagonal = matrix.detach().diagonal(dim1=-2, dim2=-1)
    jitter = torch.diag_embed(diagonal + 1e-10 * diagonal.amax(-1, keepdim=True) + 1e-100)
    for exponent in range(-15, -7):
        lower, failures = torch.linalg.cholesky_ex(matrix + 10.0**exponent * jitter)
        if not inspect_values(lambda codes: bool(codes.any()), failures):
            return lower
    raise NotPSDError("The covariance of the tasks or sites is not positive semi-definite. Constrain its parameters.")


class _Trend(FiniteRank, Smooth):
    """A polynomial in its columns, of degree 1 unless it says otherwise."""

    is_stationary = False

    @property
    def degree(self) -> int:
        return 1

    def log_growth(self, heights: Floats, column: int, parameters: Floats) -> Floats:
        """Return zero, since the `degree` accounts for all of a polynomial's growth."""
        return np.zeros_like(heights)


@dataclass(frozen=True)
class Linear(_Trend):
    """The linear kernel, Σ variance_j·x_j·x′_j, with one variance for each column or one for all."""

    @property
    def name(self) -> str:
        return "LinearKernel"

    def evaluate(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        return (left * parameters * right).sum(-1)

    def between(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        return (left * parameters) @ right.mT

    def check_parameters(self, least: Sequence[float], most: Sequence[float]) -> None:
        super().check_parameters(least, most)
        if min(least) < 0:
            self.require_positive("variance", min(least), max(most))

    def rank(self, parameters: Tensor) -> int:
        return len(self.columns)

    def features(self, x: Tensor, origin: Tensor, table: Tensor) -> Tensor:
        return x * _safe_sqrt(table)


@dataclass(frozen=True)
class Features(FiniteRank):
    """The inner product x·x′, for columns that hold the features themselves."""

    @property
    def name(self) -> str:
        return "KPFeatureKernel"

    def evaluate(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        return (left * right).sum(-1)

    def between(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        return left @ right.mT

    def rank(self, parameters: Tensor) -> int:
        return len(self.columns)

    def features(self, x: Tensor, origin: Tensor, table: Tensor) -> Tensor:
        return x


@dataclass(frozen=True)
class Polynomial(_Trend):
    """The kernel (x·x′ + offset)^power. Its features are the monomials of the columns and of the offset's root."""

    power: int

    @property
    def name(self) -> str:
        return f"PolynomialKernel(power={self.power})"

    @property
    def degree(self) -> int:
        return self.power

    def evaluate(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        return ((left * right).sum(-1) + parameters.squeeze(-1)) ** self.power

    def check_parameters(self, least: Sequence[float], most: Sequence[float]) -> None:
        super().check_parameters(least, most)
        if least[0] < 0:
            self.require_positive("offset", least[0], most[0])

    def rank(self, parameters: Tensor) -> int:
        return math.comb(len(self.columns) + self.power, self.power)

    def features(self, x: Tensor, origin: Tensor, table: Tensor) -> Tensor:
        variables, monomials = [*x.split(1, -1), _safe_sqrt(table)], []
        for chosen in combinations_with_replacement(range(len(variables)), self.power):
            orderings = math.factorial(self.power) / math.prod(map(math.factorial, Counter(chosen).values()))
            monomials.append(reduce(mul, [variables[index] for index in chosen]) * orderings**0.5)
        return concatenate_columns(*monomials)


@dataclass(frozen=True)
class Cosine(FiniteRank, Smooth):
    """The kernel cos(π(t - t′)/period) on one column."""

    is_correlation = True

    @property
    def name(self) -> str:
        return "CosineKernel"

    def evaluate(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        return (math.pi * (left - right) / parameters).cos().squeeze(-1)

    def log_growth(self, heights: Floats, column: int, parameters: Floats) -> Floats:
        return math.pi * heights / parameters[0]

    def check_parameters(self, least: Sequence[float], most: Sequence[float]) -> None:
        self.require_positive("period_length", least[0], most[0])

    def rank(self, parameters: Tensor) -> int:
        return 2

    def features(self, x: Tensor, origin: Tensor, table: Tensor) -> Tensor:
        angle = (x - origin) * (math.pi / table)
        return torch.cat([angle.cos(), angle.sin()], -1)


def _harmonic_weights(lengthscale: Tensor, count: int) -> Tensor:
    """Return the first ``count`` Fourier coefficients of exp((cos θ - 1)/lengthscale), with gradients.

    They come from an FFT of enough samples that aliasing is below rounding.
    """
    numbers = torch.arange(4 * count, dtype=torch.float64, device=lengthscale.device)
    samples = (-2 * (numbers * (math.pi / len(numbers))).sin().square() / lengthscale).exp()
    return torch.fft.rfft(samples, norm="forward").real[..., :count] * (1 + numbers[:count].sign())


def _bessel_weights(lengthscales: Sequence[float], count: int) -> NDArray[np.float64]:
    """Return `_harmonic_weights` with no gradients, (lengthscales, count), from scaled modified Bessel functions."""
    weights = 2 * ive(np.arange(count), 1 / np.array(lengthscales)[:, None])
    weights[:, 0] /= 2
    return weights


@lru_cache(64)
def _harmonic_count(lengthscale: float) -> int:
    """Return how many harmonics, the constant included, leave out less than `HARMONIC_TAIL` of the variance."""
    in_normal_limit = int(_TAIL_DEVIATIONS / lengthscale**0.5)
    if lengthscale < _NORMAL_LIMIT_LENGTHSCALE:
        return in_normal_limit + 4
    (weights,) = _bessel_weights([lengthscale], in_normal_limit + 10)
    return int(np.count_nonzero(weights[::-1].cumsum() >= HARMONIC_TAIL))


def _periodic_lengthscales(parameters: Tensor) -> list[float]:
    return inspect_values(lambda values: values.reshape(-1).tolist()[1::2], parameters)


@dataclass(frozen=True)
class Periodic(FiniteRank, Smooth):
    """The kernel exp(-2 sin²(π(t - t′)/period)/lengthscale) on one column, with those two parameters in that order.

    Its features are the cosines and sines of its Fourier series, as in Solin and Särkkä (2014).
    """

    is_correlation = True
    has_fixed_rank = False

    @property
    def name(self) -> str:
        return "PeriodicKernel"

    def evaluate(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        period, lengthscale = parameters.split(1, -1)
        return ((math.pi * (left - right) / period).sin().square() * (-2 / lengthscale)).exp().squeeze(-1)

    def log_growth(self, heights: Floats, column: int, parameters: Floats) -> Floats:
        period, lengthscale = parameters
        return 2 * np.sinh(math.pi * heights / period) ** 2 / lengthscale

    def check_parameters(self, least: Sequence[float], most: Sequence[float]) -> None:
        for what, low, high in zip(("period_length", "lengthscale"), least, most):
            self.require_positive(what, low, high)

    def rank(self, parameters: Tensor) -> int:
        return 2 * _harmonic_count(min(_periodic_lengthscales(parameters))) - 1

    def importance(self, parameters: Tensor) -> NDArray[np.float64]:
        lengthscales = _periodic_lengthscales(parameters)
        weights = _bessel_weights(lengthscales, _harmonic_count(min(lengthscales))).max(0)
        return np.concatenate([weights, weights[1:]])

    def table(self, parameters: Tensor) -> Tensor:
        """Return the period, followed by the amplitude of each feature."""
        amplitudes = _safe_sqrt(_harmonic_weights(parameters[..., 1:], (self.rank(parameters) + 1) // 2))
        return torch.cat([parameters[..., :1], amplitudes, amplitudes[..., 1:]], -1)

    def turns(self, x: Tensor, origin: Tensor, table: Tensor) -> Tensor:
        """Return each point's phase, as a share of the period from -1/2 to 1/2."""
        turns = (x - origin) / table[..., :1]
        return turns - turns.detach().round()

    def harmonics(self, table: Tensor) -> tuple[Tensor, Tensor]:
        """Return the features' amplitudes, and how many times as fast as the phase each cosine turns."""
        return table[..., 1:], torch.arange(table.shape[-1] - 1, dtype=table.dtype, device=table.device).unsqueeze(0)

    def features(self, x: Tensor, origin: Tensor, table: Tensor) -> Tensor:
        harmonics = torch.arange(table.shape[-1] // 2, dtype=x.dtype, device=x.device)
        angles = self.turns(x, origin, table) * (2 * math.pi * harmonics)
        return torch.cat([angles.cos(), angles[..., 1:].sin()], -1) * table[..., 1:]


@dataclass(frozen=True)
class Tasks(FiniteRank):
    """The covariance matrix[i, i′] of the task indices in one column. The parameters are the matrix's entries."""

    @property
    def name(self) -> str:
        return f"the covariance of {self.count} tasks"

    @property
    def count(self) -> int:
        return math.isqrt(len(self.slots))

    def evaluate(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        entries = (left * self.count + right).long()
        rank = max(entries.dim(), parameters.dim())
        entries, parameters = (tensor[(None,) * (rank - tensor.dim())] for tensor in (entries, parameters))
        # Advanced indexing broadcasts without expanding the matrix for each pair, as a gather's backward would.
        members = [
            torch.arange(size, device=left.device).view(-1, *[1] * (rank - 2 - axis))
            for axis, size in enumerate(parameters.shape[:-1])
        ]
        return parameters[(*members, entries.squeeze(-1))]

    def largest(self, extent: Tensor, parameters: Tensor) -> Tensor:
        return parameters.amax(-1, keepdim=True)

    def check_points(self, x: Tensor) -> None:
        wrong = (x != x.round()) | (x < 0) | (x >= self.count)
        if wrong.any():
            raise ValueError(
                f"A task index must be an integer from 0 to {self.count - 1}, but the task column holds "
                f"{x[wrong][0].item():g}. Number the tasks from 0, raise num_tasks, or check active_dims."
            )

    def rank(self, parameters: Tensor) -> int:
        return self.count

    def table(self, parameters: Tensor) -> Tensor:
        return jittered_cholesky(parameters.squeeze(-2).unflatten(-1, (self.count, self.count)))

    def table_in_order(self, parameters: Tensor, leading: Sequence[int]) -> Tensor:
        """Return a `table` that is triangular once the ``leading`` tasks are put first."""
        tasks = list(dict.fromkeys([*leading, *range(self.count)]))
        if tasks == sorted(tasks):
            return self.table(parameters)
        order = torch.tensor(tasks, device=parameters.device)
        entries = (order.unsqueeze(-1) * self.count + order).flatten()
        return self.table(parameters.index_select(-1, entries)).index_select(-2, order.argsort())

    def features(self, x: Tensor, origin: Tensor, table: Tensor) -> Tensor:
        return take_rows(table, x.squeeze(-1).long())


@dataclass(frozen=True)
class OneTask(FiniteRank):
    """A factor that is 1 where both points belong to this task, and otherwise 0."""

    task: int

    @property
    def name(self) -> str:
        return f"output {self.task}"

    def evaluate(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        return ((left == self.task) & (right == self.task)).squeeze(-1).to(left.dtype)

    def largest(self, extent: Tensor, parameters: Tensor) -> Tensor:
        return torch.ones_like(extent)

    def rank(self, parameters: Tensor) -> int:
        return 1

    def features(self, x: Tensor, origin: Tensor, table: Tensor) -> Tensor:
        return (x == self.task).to(x.dtype)
