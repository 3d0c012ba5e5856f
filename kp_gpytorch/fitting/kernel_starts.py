"""Starting values for kernels, with one rule for each kind.

A rule is given the kernel, the builder, the kernel's input columns and the variance that it should have. It puts its
parameters' starts in the builder, and returns the variance that the kernel then has. That is 1 for a correlation, and
the `ScaleKernel` around it makes up the difference.
"""

import math
from functools import singledispatch
from typing import Any

import numpy as np
import torch
from gpytorch import kernels

from kp_gpytorch.fitting.start_builder import Season, StartBuilder
from kp_gpytorch.fitting.statistics import Columns, as_array, conform
from kp_gpytorch.kernels import KPMaternKernel, KPOscillatorKernel, KPWienerKernel
from kp_gpytorch.randomness import FixedDraws

#: The peaks of the periodogram that are tried for each period. Each further one multiplies the starts to be scored.
_CANDIDATE_PERIODS = 4
#: The least lengthscale of a periodic kernel while starts are compared, and at any time. A sharper season needs more
#: harmonics: it has about 40 states at the first, and 500 at the second.
_LEAST_SEASON_LENGTHSCALE_IN_RACE, _LEAST_SEASON_LENGTHSCALE = 0.25, 1e-3
#: The rows on which the variance of a kernel with no rule is measured. A start needs only its order of magnitude.
_SAMPLE_ROWS = 64


def start_kernel(
    kernel: kernels.Kernel, builder: StartBuilder, columns: Columns, variance: np.ndarray, selects: bool = True
) -> np.ndarray:
    """Start a kernel so that it has this variance if it can, and return the variance that it has.

    ``selects`` is whether the kernel's ``active_dims`` are still to be applied to the columns.
    """
    columns = columns.select(kernel.active_dims) if selects else columns
    # GPyTorch works a kernel's batch out anew each time, which takes longer than its rule.
    batch = builder.once((kernel, "batch_shape"), lambda: kernel.batch_shape)
    return conform(_kernel_rule(kernel, builder, columns, conform(variance, batch)), batch)


def task_loadings(correlation: np.ndarray | None, tasks: int, rank: int) -> np.ndarray:
    """Return a (tasks, rank) factor of half of a correlation matrix. With none given, all tasks are somewhat alike."""
    places = np.arange(tasks)
    alike = (1 + np.exp(-np.abs(places - places[:, None]))) / 2
    # A tenth of `alike` keeps every column of the factor away from zero, where it would have no gradient.
    values, vectors = np.linalg.eigh(alike if correlation is None else 0.9 * correlation + 0.1 * alike)
    return (vectors * np.sqrt(values[..., None, :] / 2))[..., ::-1][..., :rank]


@singledispatch
def _kernel_rule(
    kernel: kernels.Kernel, builder: StartBuilder, columns: Columns, variance: np.ndarray
) -> np.ndarray | float:
    """Leave a kernel with no rule where it stands, and measure its variance on a few rows."""

    def measure() -> np.ndarray:
        x = columns.original[..., :: max(1, columns.original.shape[-2] // _SAMPLE_ROWS), :]
        try:
            with torch.no_grad(), FixedDraws():
                matrix = kernel.forward(x, x).to_dense()
        except (TypeError, ValueError, RuntimeError, IndexError):
            # It may need further arguments, which only the model knows.
            return np.ones(())
        found = as_array(matrix.diagonal(dim1=-2, dim2=-1).mean(-1))
        return np.where((found > 0) & np.isfinite(found), found, 1.0)

    return builder.once(kernel, measure)


@_kernel_rule.register(kernels.ScaleKernel)
def _scale(kernel: Any, builder: StartBuilder, columns: Columns, variance: np.ndarray) -> np.ndarray:
    is_free = builder.is_free(kernel.raw_outputscale)
    share = np.ones(()) if is_free else variance / builder.current(kernel, "outputscale")
    # A ScaleKernel has taken over the active_dims of its base.
    inner = start_kernel(kernel.base_kernel, builder, columns, share, selects=False)
    builder.put(kernel.raw_outputscale, variance / inner)
    builder.outputscales[kernel.base_kernel] = kernel.raw_outputscale
    return inner * builder.current(kernel, "outputscale")


@_kernel_rule.register(kernels.AdditiveKernel)
@_kernel_rule.register(kernels.LCMKernel)
def _sum(kernel: Any, builder: StartBuilder, columns: Columns, variance: np.ndarray) -> np.ndarray | float:
    is_sum = isinstance(kernel, kernels.AdditiveKernel)
    terms = kernel.kernels if is_sum else kernel.covar_module_list
    return sum(start_kernel(term, builder, columns, variance / len(terms), selects=is_sum) for term in terms)


@_kernel_rule.register(kernels.ProductKernel)
def _product(kernel: Any, builder: StartBuilder, columns: Columns, variance: np.ndarray) -> np.ndarray:
    reached = np.ones_like(variance)
    for factor in kernel.kernels:
        reached = reached * start_kernel(factor, builder, columns, variance / reached)
    parts = list(kernel.modules()) if builder.seasons else []
    envelopes = tuple(each.raw_lengthscale for each in parts if _kernel_rule.dispatch(type(each)) is _stationary)
    for raw, season in builder.seasons.items():
        if season.kernel in parts:
            builder.seasons[raw] = season._replace(envelopes=envelopes)
    return reached


@_kernel_rule.register(kernels.InducingPointKernel)
@_kernel_rule.register(kernels.GridKernel)
def _approximation(kernel: Any, builder: StartBuilder, columns: Columns, variance: np.ndarray) -> np.ndarray:
    if isinstance(kernel, kernels.InducingPointKernel) and builder.is_free(kernel.inducing_points):
        builder.put(kernel.inducing_points, builder.own[kernel.inducing_points], unit=columns.span / 10)
    return start_kernel(kernel.base_kernel, builder, columns, variance)


@_kernel_rule.register(KPMaternKernel)
@_kernel_rule.register(kernels.MaternKernel)
@_kernel_rule.register(kernels.PiecewisePolynomialKernel)
@_kernel_rule.register(kernels.RBFKernel)
@_kernel_rule.register(kernels.RFFKernel)
@_kernel_rule.register(kernels.RQKernel)
def _stationary(kernel: Any, builder: StartBuilder, columns: Columns, variance: np.ndarray) -> float:
    builder.put(kernel.raw_lengthscale, builder.decide(kernel.raw_lengthscale, builder.lengthscales(columns)))
    if isinstance(kernel, kernels.RQKernel):
        builder.put(kernel.raw_alpha, 1.0)
    return 1.0


def _start_period(kernel: Any, builder: StartBuilder, columns: Columns, share: float, is_coherent: bool) -> None:
    """Start a ``period_length`` that is this share of the period.

    A coherent kernel keeps its phase over the whole series, so its likelihood has a narrow peak at each candidate.
    """
    if builder.is_free(kernel.raw_period_length):
        options = builder.periods(columns, _CANDIDATE_PERIODS, builder.bounds(kernel.raw_period_length) / share)
        # A season's strongest harmonic need not be its first.
        doubles = [2 * each for each in options] if isinstance(kernel, kernels.PeriodicKernel) else []
        if is_coherent:
            periods = [conform(share * each, kernel.raw_period_length.shape) for each in options + doubles]
            builder.seasons[kernel.raw_period_length] = Season(kernel, periods, columns, share)
        options = options[:_CANDIDATE_PERIODS] + doubles[:1]
        cycle_hint = {"span": share * columns.span, "cycle_power": -1} if is_coherent else {}
        period = builder.decide(kernel.raw_period_length, options)
        builder.put(kernel.raw_period_length, share * period, least=share * 2 * columns.gap, **cycle_hint)


@_kernel_rule.register(kernels.PeriodicKernel)
def _periodic(kernel: Any, builder: StartBuilder, columns: Columns, variance: np.ndarray) -> float:
    _start_period(kernel, builder, columns, 1.0, is_coherent=True)
    least: np.ndarray | float = _LEAST_SEASON_LENGTHSCALE
    if not builder.is_free(kernel.raw_period_length):
        # At this lengthscale, points one gap apart have a correlation of 3e-4, so a sharper season looks the same.
        phase = np.minimum(math.pi * columns.gap / builder.current(kernel, "period_length"), math.pi / 2)
        least = np.maximum(np.sin(phase) ** 2 / 4, _LEAST_SEASON_LENGTHSCALE)
    builder.put(kernel.raw_lengthscale, 2.0, least=least, least_in_race=_LEAST_SEASON_LENGTHSCALE_IN_RACE)
    return 1.0


@_kernel_rule.register(kernels.CosineKernel)
def _cosine(kernel: Any, builder: StartBuilder, columns: Columns, variance: np.ndarray) -> float:
    _start_period(kernel, builder, columns, 0.5, is_coherent=True)
    return 1.0


@_kernel_rule.register(KPOscillatorKernel)
def _oscillator(kernel: Any, builder: StartBuilder, columns: Columns, variance: np.ndarray) -> float:
    _start_period(kernel, builder, columns, 1.0, is_coherent=False)
    # The two options are a heavily damped oscillator and one that rings for many cycles.
    builder.put(kernel.raw_quality, builder.decide(kernel.raw_quality, [2.0, 20.0]))
    return 1.0


@_kernel_rule.register(kernels.SpectralMixtureKernel)
def _spectral_mixture(kernel: Any, builder: StartBuilder, columns: Columns, variance: np.ndarray) -> np.ndarray:
    count, width = kernel.num_mixtures, kernel.ard_num_dims
    span, highest = columns.span[..., None, :, :], 0.5 / columns.gap[..., None, :, :]
    if builder.is_free(kernel.raw_mixture_means):
        periods = builder.periods(columns, count + 1, 1 / builder.bounds(kernel.raw_mixture_means)[::-1])
        # A period far beyond the span makes a component act as a trend.
        trend = np.broadcast_to(10 * columns.span, periods[0].shape)
        options = [trend, *periods[: count - 1]], periods[:count], [*periods[: count - 1], periods[count]]
        frequencies = 1 / np.stack(builder.decide(kernel.raw_mixture_means, options), -3)
        builder.put(kernel.raw_mixture_means, frequencies, most=highest, span=span, cycle_power=1)
    lengthscale = builder.decide(kernel.raw_mixture_scales, builder.lengthscales(columns))
    builder.put(kernel.raw_mixture_scales, 1 / (2 * math.pi * lengthscale[..., None, :, :]))
    # GPyTorch sums the mixture in each column, and multiplies the columns.
    builder.put(kernel.raw_mixture_weights, variance[..., None] ** (1 / width) / count)
    return builder.current(kernel, "mixture_weights").sum(-1) ** width


@_kernel_rule.register(kernels.ConstantKernel)
def _constant(kernel: Any, builder: StartBuilder, columns: Columns, variance: np.ndarray) -> np.ndarray:
    builder.put(kernel.raw_constant, variance[..., None])
    return builder.current(kernel, "constant")[..., 0]


@_kernel_rule.register(kernels.LinearKernel)
def _linear(kernel: Any, builder: StartBuilder, columns: Columns, variance: np.ndarray) -> np.ndarray:
    spread = conform(columns.variance, (*variance.shape, *columns.variance.shape[-2:]))
    builder.put(kernel.raw_variance, variance[..., None, None] / (spread.shape[-1] * spread))
    return (builder.current(kernel, "variance") * spread).sum((-2, -1))


@_kernel_rule.register(kernels.PolynomialKernel)
def _polynomial(kernel: Any, builder: StartBuilder, columns: Columns, variance: np.ndarray) -> np.ndarray:
    spread = conform(columns.variance.sum((-2, -1)), variance.shape)
    square = spread + conform(np.square(columns.mean).sum((-2, -1)), variance.shape)
    builder.put(kernel.raw_offset, square[..., None])
    # Far from the origin, a variance that suits the polynomial's level is too small for it to bend within the data.
    level = square + builder.current(kernel, "offset")[..., 0]
    return builder.decide(kernel.raw_offset, [spread**kernel.power, spread * level ** (kernel.power - 1)])


@_kernel_rule.register(KPWienerKernel)
def _wiener(kernel: Any, builder: StartBuilder, columns: Columns, variance: np.ndarray) -> np.ndarray:
    return (columns.span[..., 0, 0] / 4) ** (2 * kernel.order + 1)


def _start_tasks(
    kernel: Any, builder: StartBuilder, variances: np.ndarray, correlation: np.ndarray | None
) -> np.ndarray:
    """Start an `IndexKernel` with these variances of its tasks, and return their mean."""
    if "covar_factor" not in dict(kernel.named_parameters()):
        # BoTorch's subclass constrains its factor, and normalises the matrix.
        return np.ones(())
    variances = conform(variances, kernel.raw_var.shape)
    unit = np.sqrt(variances)[..., None]
    loadings = task_loadings(correlation, *kernel.covar_factor.shape[-2:])
    builder.put(kernel.covar_factor, unit * conform(loadings, kernel.covar_factor.shape), unit=unit)
    builder.put(kernel.raw_var, variances / 2)
    is_free = builder.is_free(kernel.raw_var) or builder.is_free(kernel.covar_factor)
    return (variances if is_free else as_array(kernel.covar_matrix.diagonal())).mean(-1)


@_kernel_rule.register(kernels.IndexKernel)
def _index(kernel: Any, builder: StartBuilder, columns: Columns, variance: np.ndarray) -> np.ndarray:
    def shares() -> np.ndarray:
        tasks, squares = kernel.raw_var.shape[-1], np.square(builder.targets.standardised()).mean(-2)
        labels = columns.x[..., 0]
        if labels.shape[-1] != squares.shape[-1]:
            return np.ones(tasks)
        members, is_seen = math.prod(labels.shape[:-1]), ~np.isnan(labels)
        offsets = tasks * np.arange(members).reshape(*labels.shape[:-1], 1)
        places = (labels.clip(0, tasks - 1) + offsets)[is_seen].astype(int)
        totals = np.bincount(places, conform(squares, labels.shape)[is_seen], members * tasks)
        found = totals / np.bincount(places, minlength=members * tasks).clip(1)
        return np.where(found > 0, found, 1.0).reshape(*labels.shape[:-1], tasks)

    return _start_tasks(kernel, builder, variance[..., None] * builder.once(kernel, shares), None)


@_kernel_rule.register(kernels.MultitaskKernel)
def _multitask(kernel: Any, builder: StartBuilder, columns: Columns, variance: np.ndarray) -> np.ndarray:
    def correlation() -> np.ndarray | None:
        series = builder.targets.standardised()
        return series @ series.swapaxes(-1, -2) / series.shape[-1] if series.shape[-2] == kernel.num_tasks else None

    inner = start_kernel(kernel.data_covar_module, builder, columns, variance, selects=False)
    shares = builder.targets.variance / builder.targets.variance.mean(-1, keepdims=True)
    variances = (variance / inner)[..., None] * conform(shares, (*variance.shape, kernel.num_tasks))
    return inner * _start_tasks(kernel.task_covar_module, builder, variances, builder.once(kernel, correlation))
