"""A variational model, given further Gaussian observations, is an exact one."""

import copy
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.models import ApproximateGP, ExactGP
from gpytorch.utils.warnings import GPInputWarning
from torch import Tensor

from kp_gpytorch.broadcasting import concatenate_rows
from kp_gpytorch.diagnostics import warnings_silenced


class UnflooredLikelihood(FixedNoiseGaussianLikelihood):
    """Fixed noise as it is given. GPyTorch rounds small noise up, by a setting that all threads share."""

    def __init__(self, noise: Tensor) -> None:
        super().__init__(torch.ones_like(noise))
        self.noise_covar.noise = noise

    def get_fantasy_likelihood(self, **kwargs: Any) -> FixedNoiseGaussianLikelihood:
        if kwargs.get("noise") is None:
            # GPyTorch refuses this in its own words.
            return super().get_fantasy_likelihood()
        columns = self.noise_covar.noise.unsqueeze(-1), kwargs["noise"].unsqueeze(-1)
        return UnflooredLikelihood(concatenate_rows(*columns).squeeze(-1))


class PseudoObservedGP(ExactGP):
    """A copy of a variational model's prior, with its pseudo-observations as training data."""

    def __init__(self, model: ApproximateGP, x: Tensor, targets: Tensor, noise: Tensor) -> None:
        super().__init__(x.expand(*targets.shape[:-1], -1, -1), targets, UnflooredLikelihood(noise))
        self.prior_model = copy.deepcopy(model, {id(model.variational_strategy): None})

    def forward(self, x: Tensor, **kwargs: Any) -> MultivariateNormal:
        return self.prior_model.forward(x, **kwargs)


def fantasy_model(
    model: ApproximateGP, inputs: Tensor, targets: Tensor, noise: Tensor | None, **kwargs: Any
) -> ExactGP:
    """Return an exact model of the pseudo-observations and the new Gaussian observations together."""
    strategy, likelihood = model.variational_strategy, getattr(model, "likelihood", None)
    x, pseudo = strategy.inducing_points, strategy._variational_distribution
    if pseudo.natural_vec.shape[-1] != x.shape[-2]:
        raise NotImplementedError(
            "A variational fantasy needs one output for each input. Give the task as an input column, or train a new "
            "model on all the data."
        )
    if noise is None and not isinstance(likelihood, GaussianLikelihood):
        raise NotImplementedError(
            "A variational fantasy needs Gaussian observations: give their noise, or set model.likelihood to a "
            "GaussianLikelihood. For counts or labels, train a new model on all the data."
        )
    variances: Any = likelihood.noise.detach() if noise is None and likelihood is not None else noise
    exact = PseudoObservedGP(model, x, pseudo.targets, pseudo.precision.reciprocal()).eval()
    with torch.no_grad(), warnings_silenced(GPInputWarning):
        # It takes fantasies only after a prediction.
        exact(x[..., :1, :], **kwargs)
    points = inputs.unsqueeze(-1) if inputs.dim() == 1 else inputs
    shape = torch.broadcast_shapes(variances.shape, points.shape[:-1], (*pseudo.batch_shape, 1))
    return exact.get_fantasy_model(points, targets, noise=variances.expand(shape), **kwargs)
