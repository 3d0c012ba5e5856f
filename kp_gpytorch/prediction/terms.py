"""The posterior of each term of an additive model."""

from typing import Any

import torch
from gpytorch import settings as gpytorch_settings
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from kp_gpytorch.diagnostics import require_finite_inputs
from kp_gpytorch.operators.kernel import PriorOperator
from kp_gpytorch.operators.resolve import resolve
from kp_gpytorch.prediction.observations import Fit, Observations


def term_posteriors(model: Any, x: Tensor) -> list[MultivariateNormal]:
    """The posterior of each term of the model's kernel at ``x``, of shape (m,) or (*batch, m, d).

    ``model`` is an `ExactGP` in eval mode. The terms' means add up to the model's posterior mean minus its prior
    mean. A BoTorch model's input transform is applied, and its outcome transform is not undone. Each term costs one
    solve, and its variances are computed only if asked for.
    """
    if model.training:
        raise RuntimeError("Posteriors need a model in eval mode. Call model.eval() first.")
    x = x.unsqueeze(-1) if x.dim() == 1 else x
    with gpytorch_settings.prior_mode(True):
        prior = model(*model.train_inputs)
        test = resolve(
            model(model.transform_inputs(x) if hasattr(model, "transform_inputs") else x).lazy_covariance_matrix
        )
    train = resolve(model.likelihood(prior, model.train_inputs).lazy_covariance_matrix)
    if not isinstance(train, PriorOperator) or test is None:
        raise TypeError(
            "term_posteriors needs a kernel built only from KPMaternKernels, by sums, products and scaling."
        )
    require_finite_inputs(test.x)
    observations = Observations(train, (model.train_targets.double() - prior.loc).unsqueeze(-1)).without_missing()
    if gpytorch_settings.detach_test_caches.on() or not torch.is_grad_enabled():
        observations = observations.frozen()
    predictions = (Fit(observations, term).predict(test.x) for term in range(len(train.terms)))
    return [MultivariateNormal(mean.to(test.dtype), covariance) for mean, covariance in predictions]
