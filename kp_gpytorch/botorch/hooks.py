"""The two hooks into BoTorch. Like those into GPyTorch, each acts only on a model that holds one of our kernels."""

from collections.abc import Callable

import torch
from botorch import cross_validation
from botorch.sampling.pathwise import MatheronPath, draw_kernel_feature_paths, gaussian_update, posterior_samplers
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.models import ExactGP
from torch import Tensor

from kp_gpytorch.botorch.paths import draw_paths
from kp_gpytorch.hooks import wrap
from kp_gpytorch.prediction.leave_one_out import leave_one_out
from kp_gpytorch.reading import memory_in
from kp_gpytorch.reading.tree import our_kernels


def _holds_ours(model: torch.nn.Module, *_: object, **__: object) -> bool:
    return isinstance(model, ExactGP) and bool(our_kernels(model)) and model.train_inputs is not None


def _paths(
    model: ExactGP, *, sample_shape: torch.Size, prior_sampler: Callable, update_strategy: Callable
) -> MatheronPath | None:
    is_default = prior_sampler is draw_kernel_feature_paths and update_strategy is gaussian_update
    return draw_paths(model, sample_shape) if is_default else None


def _left_out(model: ExactGP, observation_noise: bool = True) -> tuple[Tensor, Tensor, Tensor] | None:
    if len(model.train_inputs) > 1 or not isinstance(model.train_inputs[0], Tensor):
        return None
    marginal = model.likelihood(model.forward(*model.train_inputs), *model.train_inputs)
    if memory_in(marginal.lazy_covariance_matrix) is None or isinstance(marginal, MultitaskMultivariateNormal):
        return None
    mean, variance = leave_one_out(marginal, model.train_targets)
    if not observation_noise:
        noise = model.likelihood.forward(torch.zeros_like(mean), *model.train_inputs).variance
        variance = (variance - noise).clamp(min=0)
    return mean.unsqueeze(-1), variance.unsqueeze(-1), model.train_targets


def install() -> None:
    wrap(cross_validation, "_compute_loo_predictions", _holds_ours, _left_out)
    wrap(posterior_samplers, "_draw_matheron_paths_ExactGP", _holds_ours, _paths)
    posterior_samplers.DrawMatheronPaths.register(ExactGP)(posterior_samplers._draw_matheron_paths_ExactGP)
