"""The prediction strategy that `ExactGP` gets from our kernels."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from gpytorch import settings as gpytorch_settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import LinearOperator
from torch import Tensor

from kp_gpytorch import settings
from kp_gpytorch.diagnostics import require_finite_inputs
from kp_gpytorch.operators.kernel import KernelMatrix, PriorOperator
from kp_gpytorch.operators.resolve import resolve
from kp_gpytorch.prediction.observations import Fit, Observations, first_like
from kp_gpytorch.tensors import batch_of, compact, concatenate_rows

#: More fantasy points than this are cheaper to factorise afresh with the rest.
_MAX_FANTASIES = 256


def prediction_strategy(
    train_inputs: Any, train_prior_dist: MultivariateNormal, train_labels: Tensor, likelihood: Any
) -> DefaultPredictionStrategy:
    strategy = KPPredictionStrategy(train_inputs, train_prior_dist, train_labels, likelihood)
    if isinstance(resolve(strategy.lik_train_train_covar), PriorOperator):
        return strategy
    # The likelihood's noise is not diagonal.
    return DefaultPredictionStrategy(train_inputs, train_prior_dist, train_labels, likelihood)


class KPPredictionStrategy(DefaultPredictionStrategy):
    """Keeps one `Fit`, for as long as the model's data and parameters keep their values.

    In a fantasy model the fit covers the original rows, and the new ones are a low-rank update of it.
    """

    def __init__(
        self, train_inputs: Any, train_prior_dist: MultivariateNormal, train_labels: Tensor, likelihood: Any
    ) -> None:
        super().__init__(train_inputs, train_prior_dist, train_labels, likelihood)
        self._fit: Fit | None = None
        self._fit_context: tuple[Any, ...] = ()
        #: In a fantasy model: the count and the batch shapes of the original rows.
        self._original: tuple[int, list[tuple[int, ...]]] | None = None
        #: The noise of the fantasy rows, if the caller gave one that the likelihood does not keep.
        self._fantasy_noise: Tensor | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Like a deep copy, a pickled model drops its strategy."""
        return type(None), ()

    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator | None
    ) -> tuple[Tensor, LinearOperator]:
        """A model that watches its own data for changes passes no ``test_train_covar``, and is spared an O(n) check."""
        if not isinstance(test_test_covar, KernelMatrix):
            return super().exact_prediction(test_mean, test_test_covar, test_train_covar)
        x = test_test_covar.x
        require_finite_inputs(x)
        keeps_graph = torch.is_grad_enabled() and gpytorch_settings.detach_test_caches.off()
        context = (
            torch.is_inference_mode_enabled(),
            gpytorch_settings.observation_nan_policy.value(),
            *settings.current(),
        )
        fit, extra = self._fit if context == self._fit_context and not keeps_graph else None, None
        if fit is None or test_train_covar is not None or self._original:
            observations, extra = self._split(self._observations(test_mean, test_test_covar, test_train_covar))
            if keeps_graph:
                fit = Fit(observations)
            elif fit is None or not fit.observations.equals(observations):
                self._fit = None
                fit = self._fit = Fit(observations.frozen())
                self._fit_context = context
        offset, covariance = fit.predict(x, extra)
        mean = (offset + test_mean).to(torch.promote_types(x.dtype, test_mean.dtype))
        return mean, covariance

    def _observations(
        self, test_mean: Tensor | None = None, test: KernelMatrix | None = None, cross: LinearOperator | None = None
    ) -> Observations:
        """The training data as they are now. `ExactGP` has just run the model on them, with the test points."""
        covariance: Any = resolve(self.likelihood(self.train_prior_dist, self.train_inputs).lazy_covariance_matrix)
        mean = self.train_prior_dist.loc.unsqueeze(-1)
        if test is not None:
            covariance = covariance.replace(lengthscale=test.lengthscale, scales=test.scales)
        if isinstance(cross, KernelMatrix) and test_mean is not None:
            # These rows require grad whenever the test points do, as they were concatenated.
            x = cross.points[1] if covariance.x.requires_grad else cross.points[1].detach()
            if x.shape[-1] == covariance.x.shape[-1]:
                covariance = covariance.replace(x=first_like(x, covariance.x.shape[:-2]))
            if (fresh := _rows_before(test_mean, self.num_train)) is not None:
                mean = first_like(fresh.unsqueeze(-1), mean.shape[:-2])
        return Observations(covariance, self.train_labels.unsqueeze(-1).double() - mean)

    def _split(self, observations: Observations) -> tuple[Observations, Observations | None]:
        if self._original is None:
            return observations.without_missing(), None
        count, batches = self._original
        extra = observations.rows(slice(count, None))
        if self._fantasy_noise is not None:
            extra = extra._replace(covariance=extra.covariance.replace(noise=self._fantasy_noise))
        extra = extra.without_missing()
        original = observations.rows(slice(count)).first_like(batches).without_missing()
        return original, extra if extra.residual.shape[-2] else None

    def get_fantasy_strategy(
        self,
        inputs: Any,
        targets: Tensor,
        full_inputs: Any,
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> KPPredictionStrategy:
        fantasy = KPPredictionStrategy(
            full_inputs, full_output, full_targets, self.likelihood.get_fantasy_likelihood(**kwargs)
        )
        count, batches = self._original or (self.num_train, self._observations().batches())
        everything = fantasy._observations()
        noise = None if isinstance(self.likelihood, FixedNoiseGaussianLikelihood) else kwargs.get("noise")
        if noise is not None or self._fantasy_noise is not None:
            default = everything.covariance.noise_column()
            parts = [
                (self._fantasy_noise, self.num_train - count),
                (None if noise is None else noise.unsqueeze(-1), targets.shape[-1]),
            ]
            filled = [(default if part is None else part.double(), rows) for part, rows in parts]
            fantasy._fantasy_noise = concatenate_rows(
                *(part.expand(*part.shape[:-2], rows, 1) for part, rows in filled)
            )
        elif not _suits_low_rank(everything, count, batches):
            return fantasy
        fantasy._original, fantasy._fit, fantasy._fit_context = (count, batches), self._fit, self._fit_context
        return fantasy


def _suits_low_rank(everything: Observations, count: int, batches: list[tuple[int, ...]]) -> bool:
    """On a line, a fresh factorisation is as cheap and keeps sampling linear, unless each member needs one."""
    x = everything.covariance.x
    adds_batch = batch_of(compact(x), compact(everything.residual)) != np.broadcast_shapes(*batches)
    return x.shape[-2] - count <= _MAX_FANTASIES and (adds_batch or x.shape[-1] > 1)


def _rows_before(test_mean: Tensor, count: int) -> Tensor | None:
    """`ExactGP` passes the last rows of the joint mean as a view. The training rows lie just before them."""
    start = test_mean.storage_offset() - count * test_mean.stride(-1)
    if start < 0 or not test_mean.numel():
        return None
    whole = test_mean if test_mean._base is None else test_mean._base
    rows = count if test_mean.stride(-1) else 1
    return whole.as_strided((*test_mean.shape[:-1], rows), test_mean.stride(), start)
