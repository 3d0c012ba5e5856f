"""Sample paths: a draw from the prior, plus the exact update by Matheron's rule."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from botorch.sampling.pathwise import MatheronPath, SamplePath
from botorch.sampling.pathwise.features import FeatureMap
from botorch.sampling.pathwise.utils import get_input_transform, get_output_transform
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.kernels import Kernel
from linear_operator.operators import DiagLinearOperator
from torch import Tensor
from torch.nn import Identity, Module

from kp_gpytorch.botorch.spectra import PriorDraws, TermFeatures, noise_draws
from kp_gpytorch.broadcasting import concatenate_columns
from kp_gpytorch.covariance.terms import is_noise
from kp_gpytorch.operators.kernel import PriorOperator
from kp_gpytorch.prediction.fit import Fit
from kp_gpytorch.prediction.observations import Observations
from kp_gpytorch.prediction.posterior import ModelPosterior, conditioning
from kp_gpytorch.prediction.priors import readable, require_readable, shaped_like
from kp_gpytorch.reading import exactly


class _Path(SamplePath):
    """One of a path's two parts. Several outputs come before the points, as in BoTorch's own paths."""

    def __init__(self, posterior: ModelPosterior, function: PriorDraws | Fit, transform: Callable | None) -> None:
        super().__init__()
        self.input_transform, self._function = transform, function
        self._prior, self._outputs = posterior.prior, posterior.outputs

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Ensembles build their own kernels, so this path is never of one."""

    def forward(self, x: Tensor, **kwargs: Any) -> Tensor:
        prior = self._prior([x])
        test = readable(prior, "draw_matheron_paths")
        if isinstance(self._function, Fit):
            values = self._function.predict(test)[0].to(test.dtype)
        else:
            values = (self._function(test.checked_points(test.x)) + prior.loc).to(test.dtype)
        outputs = self._outputs(shaped_like(prior, values, DiagLinearOperator(torch.zeros_like(values))))
        return outputs.mean.mT if isinstance(outputs, MultitaskMultivariateNormal) else outputs.mean


def _frozen_copy(model: Module) -> Module:
    """So that a path stays one function, whatever happens to the model. A fantasy's data may have a graph."""
    data = [*(getattr(model, "train_inputs", None) or ()), getattr(model, "train_targets", None)]
    detached = {id(tensor): tensor.detach() for tensor in data if isinstance(tensor, Tensor) and not tensor.is_leaf}
    return copy.deepcopy(model, detached).eval().requires_grad_(False)


@torch.no_grad()
def draw_paths(model: Module, sample_shape: torch.Size) -> MatheronPath:
    frozen = _frozen_copy(model)
    posterior = conditioning(frozen, "draw_matheron_paths")
    # A copy has lost any noise that a fantasy was given.
    source = posterior if model.training else conditioning(model, "draw_matheron_paths")
    train, residual = source.observations.without_missing()
    shape = (*sample_shape, *torch.broadcast_shapes(train.batch_shape, residual.shape[:-2]))
    terms = [number for number, term in enumerate(train.terms) if not is_noise(term)]
    signal = train.replace(**train.arguments_for(train.covariance().only(terms)))
    x = signal.checked_points(signal.x)
    draws = PriorDraws(signal.narrowed()[0], x, shape)
    noise = noise_draws(train.narrowed()[0], train.checked_points(train.x), train.noise_column(), shape)
    fit = replace(Fit.of(Observations(train, residual - (draws(x) + noise).unsqueeze(-1))), live=None)
    parts = (_Path(posterior, function, get_input_transform(frozen)) for function in (draws, fit))
    return MatheronPath(*parts, output_transform=get_output_transform(frozen))


class KernelFeatures(FeatureMap):
    """From (*batch, m, d) to (*batch, m, features), whose inner products approximate the kernel as it is now.

    Each Matérn or oscillator factor has ``num_outputs`` features, times the rank of the others in its term.
    """

    @torch.no_grad()
    def __init__(self, kernel: Kernel, num_inputs: int, num_outputs: int) -> None:
        super().__init__()
        if num_outputs < 2 or num_outputs % 2:
            raise ValueError(f"Each wave gives two features, so their number must be even, not {num_outputs}.")
        self._kernel = (copy.deepcopy(kernel).requires_grad_(False),)
        origin = self._operator(torch.zeros(1, num_inputs, dtype=kernel.dtype, device=kernel.device))
        if origin.shape[-1] != 1:
            raise NotImplementedError("Kernel features need one output for each input. Use draw_matheron_paths.")
        covariance, x = origin.narrowed()[0], origin.checked_points(origin.x)
        self._terms = [TermFeatures(covariance, term, x, num_outputs // 2) for term in range(len(covariance.terms))]
        self.num_outputs, self.batch_shape = sum(term.shape.numel() for term in self._terms), kernel.batch_shape
        self.input_transform, self.output_transform = Identity(), Identity()

    def _operator(self, x: Tensor) -> PriorOperator:
        return require_readable(exactly(self._kernel[0](x)), "draw_kernel_feature_paths")

    def forward(self, x: Tensor) -> Tensor:
        operator = self._operator(x)
        points = operator.checked_points(operator.x)
        features = concatenate_columns(*(term.features(points) for term in self._terms))
        return features.to(operator.dtype).expand(*operator.shape[:-1], -1)
