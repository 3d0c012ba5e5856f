"""Starting values for a whole model, from its data. This module has the rules for means and for noise.

The targets' variance is shared among the terms of a sum. Every value scales with the data, so the search is the same in
any units. A parameter with no rule keeps its value.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gpytorch import kernels, likelihoods, means
from gpytorch.likelihoods.noise_models import _HomoskedasticNoiseBase
from torch import Tensor
from torch.nn import Module

from kp_gpytorch.fitting.kernel_starts import start_kernel, task_loadings
from kp_gpytorch.fitting.parameters import ParameterTable
from kp_gpytorch.fitting.start_builder import StartBuilder
from kp_gpytorch.fitting.statistics import Columns, Targets, conform

#: The noise starts at this share of the variance. From much more, fits tend to call everything noise.
_NOISE_SHARE = 0.05


class Starts(StartBuilder):
    """The starts of one model. ``inputs`` has the inputs of each of its outermost kernels and means.

    A parameter with no rule keeps its value in the (members, size) ``origin``. If ``are_residuals``, the ``targets``
    are what the model's mean leaves at the origin.
    """

    def __init__(
        self,
        table: ParameterTable,
        origin: np.ndarray,
        inputs: dict[Module, Tensor],
        likelihood: Module,
        targets: Targets,
        are_residuals: bool = False,
    ) -> None:
        # Without a kernel for them, tasks are the batch of the model's modules, as in `from_batch_mvn`.
        has_task_kernel = targets.has_tasks and any(
            isinstance(each, kernels.MultitaskKernel) for root in inputs for each in root.modules()
        )
        super().__init__(table, origin, targets, tasks_are_batch=targets.has_tasks and not has_task_kernel)
        self._noises, self._are_residuals, observed = list(likelihood.modules()), are_residuals, targets.observed_rows()
        distinct = {x: Columns(x, observed) for x in inputs.values()}
        self._inputs = {module: distinct[x] for module, x in inputs.items()}
        #: The start with option 0 of each decision. Building it finds the decisions, the hints and the seasons.
        self.first = self.values(())

    def values(self, choice: Sequence[int], gain: float = 1.0) -> np.ndarray:
        """Return (members, size) values, with all variances times ``gain``. Decisions left out take option 0."""
        self._begin(choice)
        variance = gain * self._pooled(self.targets.variance)
        roots = {module: x for module, x in self._inputs.items() if isinstance(module, kernels.Kernel)}
        # Kernels that `forward` combines itself are taken to add, except that one for tasks multiplies.
        terms = {kernel: x for kernel, x in roots.items() if not isinstance(kernel, kernels.IndexKernel)}
        reached = [start_kernel(kernel, self, x, variance / len(terms)) for kernel, x in terms.items()]
        remaining = variance / sum(conform(each, variance.shape) for each in reached) if reached else variance
        for module, x in self._inputs.items():
            if isinstance(module, kernels.IndexKernel):
                start_kernel(module, self, x, remaining)
            elif isinstance(module, means.Mean):
                self._start_mean(module, x, self._pooled(self.targets.mean), self._pooled(self.targets.variance))
        self._start_noise(_NOISE_SHARE * gain * self.targets.variance)
        return self._table.gather(lambda each: self._values[each.raw])

    def _pooled(self, by_task: np.ndarray) -> np.ndarray:
        """Return a (*batch, tasks) statistic averaged over the tasks, unless those are the batch of the modules."""
        return by_task if self._tasks_are_batch else by_task.mean(-1)

    def _put_in_mean(self, raw: Tensor, value: np.ndarray | float, **hint: Any) -> None:
        if self.is_free(raw):
            self.put(raw, conform(value, raw.shape) + (self.own[raw] if self._are_residuals else 0.0), **hint)

    def _start_mean(self, mean: Module, columns: Columns, level: np.ndarray, variance: np.ndarray) -> None:
        """Start a mean function flat at the targets' ``level``, with their spread as the unit of its parameters."""
        if isinstance(mean, means.ConstantMean):
            self._put_in_mean(mean.raw_constant, level, unit=np.sqrt(variance))
        elif isinstance(mean, means.MultitaskMean):
            shape = (*self.targets.mean.shape[:-1], len(mean.base_means))
            statistics = self.targets.mean, self.targets.variance
            levels, variances = (np.moveaxis(conform(each, shape), -1, 0) for each in statistics)
            for each, own_level, own_variance in zip(mean.base_means, levels, variances):
                self._start_mean(each, columns, own_level, own_variance)
        elif isinstance(mean, means.LinearMean):
            # A flat line through the data is a start in any units, and the likelihood is quadratic from there.
            has_pivot = mean.bias is not None and self.is_free(mean.weights) and self.is_free(mean.bias)
            spread = columns.variance if has_pivot else columns.variance + columns.mean**2
            batch = mean.weights.shape[:-2]
            self._put_in_mean(
                mean.weights, 0.0, unit=np.sqrt(conform(variance, batch)[..., None, None] / spread.swapaxes(-1, -2))
            )
            pivot = (mean.weights, conform(columns.mean.swapaxes(-1, -2), mean.weights.shape)) if has_pivot else None
            if mean.bias is not None:
                self._put_in_mean(mean.bias, level[..., None], unit=np.sqrt(variance)[..., None], pivot=pivot)

    def _start_noise(self, noise: np.ndarray) -> None:
        """Start the likelihood's noise at these (*batch, tasks) variances."""
        for module in self._noises:
            if isinstance(module, likelihoods.MultitaskGaussianLikelihood):
                if module.has_global_noise:
                    self.put(module.raw_noise, noise.min(-1, keepdims=True) / 2)
                if module.has_task_noise and module.rank == 0:
                    self.put(module.raw_task_noises, noise / 2)
                elif module.has_task_noise:
                    factor, unit = module.task_noise_covar_factor, np.sqrt(noise)[..., None]
                    self.put(factor, unit * task_loadings(None, *factor.shape[-2:]), unit=unit)
            elif isinstance(
                module, _HomoskedasticNoiseBase | likelihoods.StudentTLikelihood | likelihoods.LaplaceLikelihood
            ):
                self.put(module.raw_noise, self._pooled(noise)[..., None])
