"""The distribution of a new observation under each likelihood, given the normal marginals of the latent function."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from gpytorch.likelihoods import BernoulliLikelihood, GaussianLikelihood, Likelihood, StudentTLikelihood
from torch import Tensor

from kp_gpytorch.models.counts import NegativeBinomialLikelihood, PoissonLikelihood
from kp_gpytorch.models.forecast import Forecast, ObservationForecast
from kp_gpytorch.models.quantiles import count_quantile, label_quantile, student_quantile
from kp_gpytorch.variational.expectations import is_stock


def _of_counts(likelihood: Any, mean: Tensor, variance: Tensor) -> Forecast:
    """Return the moments of a count whose mean is log-normal, by the law of total variance."""
    expected, dispersion = (mean + variance / 2).exp(), torch.zeros_like(mean) + likelihood.excess_variance()
    spread = expected + expected.square() * (variance + dispersion.log1p()).expm1()
    return ObservationForecast(expected, spread, count_quantile, (mean, variance, dispersion))


def _of_labels(_: BernoulliLikelihood, mean: Tensor, variance: Tensor) -> Forecast:
    score = mean / (1 + variance).sqrt()
    # The logarithm keeps the digits of a small chance.
    chance, against = (torch.special.log_ndtr(each).exp() for each in (score, -score))
    return ObservationForecast(chance, chance * against, label_quantile, (chance,))


def _of_student(likelihood: StudentTLikelihood, mean: Tensor, variance: Tensor) -> Forecast:
    noise, freedom = likelihood.noise.expand_as(mean), likelihood.deg_free.expand_as(mean)
    spread = (variance + noise * freedom / (freedom - 2)).where(freedom > 2, math.inf)
    return ObservationForecast(
        mean.where(freedom > 1, math.nan), spread, student_quantile, (mean, variance, noise, freedom)
    )


def _of_gaussian(likelihood: GaussianLikelihood, mean: Tensor, variance: Tensor) -> Forecast:
    return Forecast(mean, variance + likelihood.noise)


_RULES: dict[type, Callable[..., Forecast]] = {
    PoissonLikelihood: _of_counts,
    NegativeBinomialLikelihood: _of_counts,
    BernoulliLikelihood: _of_labels,
    StudentTLikelihood: _of_student,
    GaussianLikelihood: _of_gaussian,
}


def observation_rule(likelihood: Likelihood) -> Callable[[Tensor, Tensor], Forecast]:
    """Return the function from latent means and variances, (*batch, m), to the forecast of an observation."""
    for kind, rule in _RULES.items():
        if is_stock(likelihood, kind):
            return partial(rule, likelihood)
    kind = type(likelihood)
    raise NotImplementedError(
        f"predict does not know the distribution of an observation under {kind.__module__}.{kind.__name__}, or under "
        "any likelihood with its own forward. Leave noise=False for the latent function, or draw observations from "
        "model.likelihood(model.eval()(x))."
    )
