"""Starting values from the data, with one rule for each kind of kernel.

The targets' variance is shared among the terms of a sum. What the data cannot settle at a glance, such as whether a
term is the trend or the short-term one, is a decision with a few options, and a start is one option for each decision.
Every value scales with the data, so the search is the same in any units. A parameter with no rule keeps its value.
"""

import math
from collections.abc import Callable, Sequence
from functools import singledispatch
from typing import Any, NamedTuple, TypeVar

import torch
from gpytorch import kernels, likelihoods, means
from gpytorch.likelihoods.noise_models import _HomoskedasticNoiseBase
from torch import Tensor
from torch.nn import Module

from kp_gpytorch.fitting.coordinates import FreeParameter, Hint
from kp_gpytorch.fitting.periods import candidate_periods
from kp_gpytorch.fitting.statistics import Columns, Targets, conform
from kp_gpytorch.kernels import KPMaternKernel, KPOscillatorKernel, KPWienerKernel

#: The noise starts at this share of the variance. From much more, fits tend to call everything noise.
_NOISE_SHARE = 0.05
#: Peaks of the periodogram to try for each period.
_PERIODS = 4
#: A season's lengthscale while starts are compared, and ever. It has about 40 states at the first, 500 at the second.
_SHARPEST_IN_RACE, _SHARPEST = 0.25, 1e-3
#: Rows on which the variance of a kernel with no rule is measured.
_SAMPLE_ROWS = 64

_Option = TypeVar("_Option")


class Season(NamedTuple):
    """A periodic or cosine kernel with a free period, and the candidates for that period."""

    kernel: kernels.Kernel
    periods: list[Tensor]


class Starts:
    """The starts of one model. ``options`` has the number of options of each decision."""

    def __init__(
        self, parameters: list[FreeParameter], inputs: dict[Module, Tensor], likelihood: Module, targets: Targets
    ) -> None:
        self.own = {each.raw: each.value() for each in parameters}
        self._parameters = {each.raw: each for each in parameters}
        self.hints: dict[Tensor, Hint] = {}
        self.options: list[int] = []
        #: The seasons by their raw period, and the raw outputscale of each kernel that has a `ScaleKernel` to itself.
        self.seasons: dict[Tensor, Season] = {}
        self.outputscales: dict[kernels.Kernel, Tensor] = {}
        self.targets, self._likelihood = targets, likelihood
        distinct = {x: Columns(x) for x in inputs.values()}
        self._inputs = {module: distinct[x] for module, x in inputs.items()}
        self._memo: dict[object, Any] = {}
        # Without a kernel for them, tasks are the batch of the model's modules, as in `from_batch_mvn`.
        has_task_kernel = any(isinstance(each, kernels.MultitaskKernel) for root in inputs for each in root.modules())
        self._tasks_are_batch = targets.has_tasks and not has_task_kernel
        self.values(())

    def values(self, choice: Sequence[int], gain: float = 1.0) -> dict[Tensor, Tensor]:
        """Return each free parameter's value, with all variances times ``gain``. Decisions left out take option 0."""
        self._values, self._choice, self._decisions, self._cycles = dict(self.own), choice, 0, 0
        variance = gain * self._pooled(self.targets.variance)
        roots = {module: x for module, x in self._inputs.items() if isinstance(module, kernels.Kernel)}
        # Kernels that `forward` combines itself are taken to add, except that one for tasks multiplies.
        terms = {kernel: x for kernel, x in roots.items() if not isinstance(kernel, kernels.IndexKernel)}
        reached = [self.visit(kernel, x, variance / len(terms)) for kernel, x in terms.items()]
        remaining = variance / sum(conform(each, variance.shape) for each in reached) if reached else variance
        for module, x in self._inputs.items():
            if isinstance(module, kernels.IndexKernel):
                self.visit(module, x, remaining)
            elif isinstance(module, means.Mean):
                self._start_mean(module, x, self._pooled(self.targets.mean), self._pooled(self.targets.variance))
        self._start_noise(_NOISE_SHARE * gain * self.targets.variance)
        return self._values

    def visit(self, kernel: kernels.Kernel, columns: Columns, variance: Tensor, selects: bool = True) -> Tensor:
        """Start a kernel so that it has this variance if it can, and return the variance that it has."""
        columns = columns.select(kernel.active_dims) if selects else columns
        reached = _start_kernel(kernel, self, columns, conform(variance, kernel.batch_shape))
        return conform(reached, kernel.batch_shape)

    def is_free(self, raw: Tensor) -> bool:
        return raw in self.own

    def bounds(self, raw: Tensor) -> Tensor:
        """Return the least and the most that any entry of a free, positive parameter may be."""
        lower, upper = self._parameters[raw].bounds()
        return torch.stack([lower.min().clamp(min=0), upper.max()])

    def put(self, raw: Tensor, value: Tensor | float, **hint: Any) -> None:
        """Give a parameter its start, and the fields of its `Hint`, unless it is frozen."""
        if self.is_free(raw):
            self._values[raw] = conform(value, raw.shape)
            hint |= {name: conform(each, raw.shape) for name, each in hint.items() if torch.is_tensor(each)}
            self.hints.setdefault(raw, Hint(**hint))

    def current(self, module: Module, name: str) -> Tensor:
        """Return a parameter's value in this start, frozen or not."""
        raw = getattr(module, f"raw_{name}")
        return self._values[raw] if self.is_free(raw) else getattr(module, name).detach().cpu().double()

    def decide(self, raw: Tensor, options: Sequence[_Option]) -> _Option:
        """Return this start's option for a parameter. A frozen one needs no decision."""
        if not self.is_free(raw):
            return options[0]
        index, self._decisions = self._decisions, self._decisions + 1
        if index == len(self.options):
            self.options.append(len(options))
        return options[self._choice[index] if index < len(self._choice) else 0]

    def once(self, key: object, compute: Callable[[], _Option]) -> _Option:
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    def lengthscales(self, columns: Columns) -> list[Tensor]:
        """Return a middling, a long and a short lengthscale, for each column."""
        size, width = columns.original.shape[-2:]
        spacing = columns.gap if width == 1 else columns.gap.maximum(columns.span * size ** (-1 / width))
        long = columns.span * math.sqrt(width) / 2
        short = (3 * spacing).minimum(long / 9)
        # Equal terms with equal starts would have equal gradients for ever.
        stagger = 0.8 ** (self._decisions % 5)
        return [stagger * each for each in ((short * long).sqrt(), long, short)]

    def periods(self, columns: Columns, count: int, bounds: Tensor) -> list[Tensor]:
        """Return candidate periods. Each kernel that asks gets a different one first."""
        if columns.original.shape[-2] != self.targets.values.shape[-1]:
            return self.lengthscales(columns) * count
        targets = self.targets
        if self._tasks_are_batch:
            targets = targets._replace(values=targets.values.unsqueeze(-2))
        found = self.once(
            (columns, count, *bounds.tolist()), lambda: candidate_periods(columns, targets, count, bounds)
        )
        self._cycles += 1
        return list(found.roll(1 - self._cycles, 0))

    def _pooled(self, by_task: Tensor) -> Tensor:
        return by_task if self._tasks_are_batch else by_task.mean(-1)

    def _start_mean(self, mean: Module, columns: Columns, level: Tensor, variance: Tensor) -> None:
        if isinstance(mean, means.ConstantMean):
            self.put(mean.raw_constant, level, unit=variance.sqrt())
        elif isinstance(mean, means.MultitaskMean):
            shape = (*self.targets.mean.shape[:-1], len(mean.base_means))
            levels, variances = (conform(each, shape).unbind(-1) for each in self.targets[1:3])
            for each, own_level, own_variance in zip(mean.base_means, levels, variances):
                self._start_mean(each, columns, own_level, own_variance)
        elif isinstance(mean, means.LinearMean):
            # A flat line through the data is a start in any units, and the likelihood is quadratic from there.
            has_pivot = mean.bias is not None and self.is_free(mean.weights) and self.is_free(mean.bias)
            spread = columns.variance if has_pivot else columns.variance + columns.mean.square()
            batch = mean.weights.shape[:-2]
            self.put(mean.weights, 0.0, unit=(conform(variance, batch)[..., None, None] / spread.mT).sqrt())
            pivot = (mean.weights, conform(columns.mean.mT, mean.weights.shape)) if has_pivot else None
            if mean.bias is not None:
                self.put(mean.bias, level.unsqueeze(-1), unit=variance.sqrt().unsqueeze(-1), pivot=pivot)

    def _start_noise(self, noise: Tensor) -> None:
        for module in self._likelihood.modules():
            if isinstance(module, likelihoods.MultitaskGaussianLikelihood):
                if module.has_global_noise:
                    self.put(module.raw_noise, noise.amin(-1, keepdim=True) / 2)
                if module.has_task_noise and module.rank == 0:
                    self.put(module.raw_task_noises, noise / 2)
                elif module.has_task_noise:
                    factor, unit = module.task_noise_covar_factor, noise.sqrt().unsqueeze(-1)
                    self.put(factor, unit * _loadings(None, *factor.shape[-2:]), unit=unit)
            elif isinstance(
                module, _HomoskedasticNoiseBase | likelihoods.StudentTLikelihood | likelihoods.LaplaceLikelihood
            ):
                self.put(module.raw_noise, self._pooled(noise).unsqueeze(-1))


def _loadings(correlation: Tensor | None, tasks: int, rank: int) -> Tensor:
    """Return a (tasks, rank) factor of half of a correlation matrix. With none given, all tasks are somewhat alike."""
    places = torch.arange(tasks, dtype=torch.float64)
    alike = (1 + (-(places - places.unsqueeze(-1)).abs()).exp()) / 2
    # Some of the default keeps every column of the factor away from zero, where it would have no gradient.
    values, vectors = torch.linalg.eigh(alike if correlation is None else 0.9 * correlation + 0.1 * alike)
    return (vectors * (values.unsqueeze(-2) / 2).sqrt()).flip(-1)[..., :rank]


@singledispatch
def _start_kernel(kernel: kernels.Kernel, starts: Starts, columns: Columns, variance: Tensor) -> Tensor | float:
    """Leave a kernel with no rule where it stands, and measure its variance on a few rows."""

    def measure() -> Tensor:
        x = columns.original[..., :: max(1, columns.original.shape[-2] // _SAMPLE_ROWS), :]
        try:
            with torch.no_grad():
                matrix = kernel.forward(x, x).to_dense()
        except (TypeError, ValueError, RuntimeError, IndexError):
            # It may need further arguments, which only the model knows.
            return torch.ones(())
        found = matrix.diagonal(dim1=-2, dim2=-1).mean(-1).cpu().double()
        return found.where((found > 0) & found.isfinite(), 1.0)

    return starts.once(kernel, measure)


@_start_kernel.register(kernels.ScaleKernel)
def _scale(kernel: Any, starts: Starts, columns: Columns, variance: Tensor) -> Tensor:
    is_free = starts.is_free(kernel.raw_outputscale)
    share = torch.ones(()) if is_free else variance / starts.current(kernel, "outputscale")
    # A ScaleKernel has taken over the active_dims of its base.
    inner = starts.visit(kernel.base_kernel, columns, share, selects=False)
    starts.put(kernel.raw_outputscale, variance / inner)
    starts.outputscales[kernel.base_kernel] = kernel.raw_outputscale
    return inner * starts.current(kernel, "outputscale")


@_start_kernel.register(kernels.AdditiveKernel)
@_start_kernel.register(kernels.LCMKernel)
def _sum(kernel: Any, starts: Starts, columns: Columns, variance: Tensor) -> Tensor | float:
    is_sum = isinstance(kernel, kernels.AdditiveKernel)
    terms = kernel.kernels if is_sum else kernel.covar_module_list
    return sum(starts.visit(term, columns, variance / len(terms), selects=is_sum) for term in terms)


@_start_kernel.register(kernels.ProductKernel)
def _product(kernel: Any, starts: Starts, columns: Columns, variance: Tensor) -> Tensor:
    reached = torch.ones_like(variance)
    for factor in kernel.kernels:
        reached = reached * starts.visit(factor, columns, variance / reached)
    return reached


@_start_kernel.register(kernels.InducingPointKernel)
@_start_kernel.register(kernels.GridKernel)
def _approximation(kernel: Any, starts: Starts, columns: Columns, variance: Tensor) -> Tensor:
    if isinstance(kernel, kernels.InducingPointKernel) and starts.is_free(kernel.inducing_points):
        starts.put(kernel.inducing_points, starts.own[kernel.inducing_points], unit=columns.span / 10)
    return starts.visit(kernel.base_kernel, columns, variance)


@_start_kernel.register(KPMaternKernel)
@_start_kernel.register(kernels.MaternKernel)
@_start_kernel.register(kernels.PiecewisePolynomialKernel)
@_start_kernel.register(kernels.RBFKernel)
@_start_kernel.register(kernels.RFFKernel)
@_start_kernel.register(kernels.RQKernel)
def _stationary(kernel: Any, starts: Starts, columns: Columns, variance: Tensor) -> float:
    starts.put(kernel.raw_lengthscale, starts.decide(kernel.raw_lengthscale, starts.lengthscales(columns)))
    if isinstance(kernel, kernels.RQKernel):
        starts.put(kernel.raw_alpha, 1.0)
    return 1.0


def _start_period(kernel: Any, starts: Starts, columns: Columns, share: float, is_sharp: bool) -> None:
    """Start a ``period_length`` that is this share of the period. A sharp one keeps its phase over many cycles."""
    if starts.is_free(kernel.raw_period_length):
        options = starts.periods(columns, _PERIODS, starts.bounds(kernel.raw_period_length) / share)
        # A season's strongest harmonic need not be its first.
        doubles = [2 * each for each in options] if isinstance(kernel, kernels.PeriodicKernel) else []
        if is_sharp:
            periods = [conform(share * each, kernel.raw_period_length.shape) for each in options + doubles]
            starts.seasons[kernel.raw_period_length] = Season(kernel, periods)
        options += doubles[:1]
        sharpness = {"span": share * columns.span, "cycle_power": -1} if is_sharp else {}
        period = starts.decide(kernel.raw_period_length, options)
        starts.put(kernel.raw_period_length, share * period, least=share * 2 * columns.gap, **sharpness)


@_start_kernel.register(kernels.PeriodicKernel)
def _periodic(kernel: Any, starts: Starts, columns: Columns, variance: Tensor) -> float:
    _start_period(kernel, starts, columns, 1.0, is_sharp=True)
    least: Tensor | float = _SHARPEST
    if not starts.is_free(kernel.raw_period_length):
        # At this lengthscale, points one gap apart have a correlation of 3e-4, so a sharper season looks the same.
        phase = (math.pi * columns.gap / starts.current(kernel, "period_length")).clamp(max=math.pi / 2)
        least = (phase.sin().square() / 4).clamp(min=_SHARPEST)
    starts.put(kernel.raw_lengthscale, 2.0, least=least, least_in_race=_SHARPEST_IN_RACE)
    return 1.0


@_start_kernel.register(kernels.CosineKernel)
def _cosine(kernel: Any, starts: Starts, columns: Columns, variance: Tensor) -> float:
    _start_period(kernel, starts, columns, 0.5, is_sharp=True)
    return 1.0


@_start_kernel.register(KPOscillatorKernel)
def _oscillator(kernel: Any, starts: Starts, columns: Columns, variance: Tensor) -> float:
    _start_period(kernel, starts, columns, 1.0, is_sharp=False)
    starts.put(kernel.raw_quality, starts.decide(kernel.raw_quality, [2.0, 20.0]))
    return 1.0


@_start_kernel.register(kernels.SpectralMixtureKernel)
def _spectral_mixture(kernel: Any, starts: Starts, columns: Columns, variance: Tensor) -> Tensor:
    count, width = kernel.num_mixtures, kernel.ard_num_dims
    span, highest = columns.span.unsqueeze(-3), 0.5 / columns.gap.unsqueeze(-3)
    if starts.is_free(kernel.raw_mixture_means):
        periods = starts.periods(columns, count + 1, 1 / starts.bounds(kernel.raw_mixture_means).flip(0))
        trend = (10 * columns.span).expand_as(periods[0])
        options = [trend, *periods[: count - 1]], periods[:count], [*periods[: count - 1], periods[count]]
        frequencies = 1 / torch.stack(starts.decide(kernel.raw_mixture_means, options), -3)
        starts.put(kernel.raw_mixture_means, frequencies, most=highest, span=span, cycle_power=1)
    lengthscale = starts.decide(kernel.raw_mixture_scales, starts.lengthscales(columns))
    starts.put(kernel.raw_mixture_scales, 1 / (2 * math.pi * lengthscale.unsqueeze(-3)))
    # GPyTorch sums the mixture in each column, and multiplies the columns.
    starts.put(kernel.raw_mixture_weights, variance.unsqueeze(-1) ** (1 / width) / count)
    return starts.current(kernel, "mixture_weights").sum(-1) ** width


@_start_kernel.register(kernels.ConstantKernel)
def _constant(kernel: Any, starts: Starts, columns: Columns, variance: Tensor) -> Tensor:
    starts.put(kernel.raw_constant, variance.unsqueeze(-1))
    return starts.current(kernel, "constant")[..., 0]


@_start_kernel.register(kernels.LinearKernel)
def _linear(kernel: Any, starts: Starts, columns: Columns, variance: Tensor) -> Tensor:
    spread = conform(columns.variance, (*variance.shape, *columns.variance.shape[-2:]))
    starts.put(kernel.raw_variance, variance[..., None, None] / (spread.shape[-1] * spread))
    return (starts.current(kernel, "variance") * spread).sum((-2, -1))


@_start_kernel.register(kernels.PolynomialKernel)
def _polynomial(kernel: Any, starts: Starts, columns: Columns, variance: Tensor) -> Tensor:
    spread = conform(columns.variance.sum((-2, -1)), variance.shape)
    square = spread + conform(columns.mean.square().sum((-2, -1)), variance.shape)
    starts.put(kernel.raw_offset, square.unsqueeze(-1))
    # Far from the origin, a variance that suits the polynomial's level is too small for it to bend within the data.
    level = square + starts.current(kernel, "offset")[..., 0]
    return starts.decide(kernel.raw_offset, [spread**kernel.power, spread * level ** (kernel.power - 1)])


@_start_kernel.register(KPWienerKernel)
def _wiener(kernel: Any, starts: Starts, columns: Columns, variance: Tensor) -> Tensor:
    return (columns.span[..., 0, 0] / 4) ** (2 * kernel.order + 1)


def _start_tasks(kernel: Any, starts: Starts, variances: Tensor, correlation: Tensor | None) -> Tensor:
    """Start an `IndexKernel` with these variances of its tasks, and return their mean."""
    if "covar_factor" not in dict(kernel.named_parameters()):
        # BoTorch's subclass constrains its factor, and normalises the matrix.
        return torch.ones(())
    variances = conform(variances, kernel.raw_var.shape)
    unit = variances.sqrt().unsqueeze(-1)
    loadings = _loadings(correlation, *kernel.covar_factor.shape[-2:])
    starts.put(kernel.covar_factor, unit * conform(loadings, kernel.covar_factor.shape), unit=unit)
    starts.put(kernel.raw_var, variances / 2)
    is_free = starts.is_free(kernel.raw_var) or starts.is_free(kernel.covar_factor)
    return (variances if is_free else kernel.covar_matrix.diagonal().detach().cpu().double()).mean(-1)


@_start_kernel.register(kernels.IndexKernel)
def _index(kernel: Any, starts: Starts, columns: Columns, variance: Tensor) -> Tensor:
    def shares() -> Tensor:
        tasks, squares = kernel.raw_var.shape[-1], starts.targets.standardised().square().mean(-2)
        labels = columns.x[..., 0].long().clamp(0, tasks - 1)
        if labels.shape[-1] != squares.shape[-1]:
            return torch.ones(tasks)
        squares = conform(squares, labels.shape)
        found = squares.new_zeros(*labels.shape[:-1], tasks)
        found = found.scatter_reduce(-1, labels, squares, "mean", include_self=False)
        return found.where(found > 0, 1.0)

    return _start_tasks(kernel, starts, variance.unsqueeze(-1) * starts.once(kernel, shares), None)


@_start_kernel.register(kernels.MultitaskKernel)
def _multitask(kernel: Any, starts: Starts, columns: Columns, variance: Tensor) -> Tensor:
    def correlation() -> Tensor | None:
        series = starts.targets.standardised()
        return series @ series.mT / series.shape[-1] if series.shape[-2] == kernel.num_tasks else None

    inner = starts.visit(kernel.data_covar_module, columns, variance, selects=False)
    shares = starts.targets.variance / starts.targets.variance.mean(-1, keepdim=True)
    variances = (variance / inner).unsqueeze(-1) * conform(shares, (*variance.shape, kernel.num_tasks))
    return inner * _start_tasks(kernel.task_covar_module, starts, variances, starts.once(kernel, correlation))
