"""Posterior sample paths: a draw from the prior, plus the exact update by Matheron's rule."""

from __future__ import annotations

import copy
from typing import Any

import torch
from botorch.sampling.pathwise import MatheronPath, SamplePath
from botorch.sampling.pathwise.utils import get_input_transform, get_output_transform
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ExactGP
from torch import Tensor

from kp_gpytorch.botorch.spectra import PriorDraws
from kp_gpytorch.prediction.fit import Fit
from kp_gpytorch.prediction.handover import observations_of, prior_at, readable
from kp_gpytorch.prediction.observations import Observations


class _Path(SamplePath):
    """Of a frozen copy of the model, so that it stays one function whatever happens to the original."""

    def __init__(self, frozen: ExactGP, function: PriorDraws | Fit) -> None:
        super().__init__()
        self.input_transform, self._frozen, self._function = get_input_transform(frozen), (frozen,), function

    def set_ensemble_as_batch(self, ensemble_as_batch: bool) -> None:
        """Ensembles build their own kernels, so this path is never of one."""

    def forward(self, x: Tensor, **kwargs: Any) -> Tensor:
        prior: MultivariateNormal = prior_at(self._frozen[0], [x])
        test = readable(prior, "draw_matheron_paths")
        if isinstance(self._function, Fit):
            return self._function.predict(test, None)[0].to(test.dtype)
        return (self._function(test.checked_points(test.x)) + prior.loc).to(test.dtype)


def draw_paths(model: ExactGP, sample_shape: torch.Size) -> MatheronPath:
    frozen = copy.deepcopy(model).eval().requires_grad_(False)
    with torch.no_grad():
        train, residual = observations_of(frozen, "draw_matheron_paths")
        x, shape = (
            train.checked_points(train.x),
            (*sample_shape, *torch.broadcast_shapes(train.batch_shape, residual.shape[:-2])),
        )
        draws = PriorDraws(train.narrowed()[0], x, shape)
        values = draws(x).unsqueeze(-1)
        fit = Fit.of(Observations(train, residual - values - train.noise_column().sqrt() * torch.randn_like(values)))
    return MatheronPath(_Path(frozen, draws), _Path(frozen, fit), output_transform=get_output_transform(frozen))
