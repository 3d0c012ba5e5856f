"""The prediction strategy that `ExactGP` gets for a model that holds our kernels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch import settings as gpytorch_settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import LinearOperator, MatmulLinearOperator, ZeroLinearOperator
from torch import Tensor

from kp_gpytorch import settings
from kp_gpytorch.broadcasting import batch_of, compact, concatenate_rows
from kp_gpytorch.covariance.terms import is_noise
from kp_gpytorch.diagnostics import require_finite_targets
from kp_gpytorch.operators.kernel import PriorOperator
from kp_gpytorch.prediction.fit import Fit, keeps_graph
from kp_gpytorch.prediction.observations import Observations
from kp_gpytorch.reading import exactly
from kp_gpytorch.transforms import uncompiled, under_transform

#: More fantasy points than this are cheaper to factorise afresh with the rest.
_MAX_FANTASIES = 256


class Handover(NamedTuple):
    """Attached to the covariance of test and training rows, to say that one kernel made all three blocks."""

    #: None if that is not so.
    test: PriorOperator | None
    #: Gives the training data as they are now.
    observe: Callable[[], Observations]
    #: The model has checked that nothing changed since its last prediction.
    is_unchanged: bool = False

    def attach(self, cross: object) -> None:
        vars(cross)["handover"] = self


def prediction_strategy(
    train_inputs: Sequence[Tensor], train_prior_dist: MultivariateNormal, train_labels: Tensor, likelihood: Likelihood
) -> KPPredictionStrategy | None:
    strategy = KPPredictionStrategy(train_inputs, train_prior_dist, train_labels, likelihood)
    return None if strategy.marginal is None else strategy


class KPPredictionStrategy(DefaultPredictionStrategy):
    """Keeps one `Fit`, for as long as the model's data and parameters keep their values.

    In a fantasy model the fit covers the original rows, and the new ones are a low-rank update of it.
    """

    def __init__(
        self,
        train_inputs: Sequence[Tensor],
        train_prior_dist: MultivariateNormal,
        train_labels: Tensor,
        likelihood: Likelihood,
    ) -> None:
        super().__init__(train_inputs, train_prior_dist, train_labels, likelihood)
        self.marginal: Any = exactly(self.lik_train_train_covar)
        self._fit: Fit | None = None
        self._fit_context: tuple[object, ...] = ()
        self._constant: Observations | None = None
        #: In a fantasy model: the count and the batch shapes of the original rows.
        self._original: tuple[int, list[tuple[int, ...]]] | None = None
        #: The noise of the fantasy rows, if the caller gave one that the likelihood does not keep.
        self._fantasy_noise: Tensor | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Like a deep copy, a pickled model drops its strategy."""
        return type(None), ()

    def observe(self, prior: MultivariateNormal | None = None) -> Observations:
        """Under the given prior of the training rows, or that with which this strategy began."""
        if prior is None:
            return Observations.of(self.marginal, self.train_labels, self.train_prior_dist.loc)
        covariance: Any = exactly(self.likelihood(prior, self.train_inputs).lazy_covariance_matrix)
        return Observations.of(covariance, self.train_labels, prior.loc)

    @uncompiled
    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        given = vars(test_train_covar).get("handover")
        if isinstance(given, Handover) and given.test is not None and given.test is test_test_covar:
            offset, covariance = self._from_fit(given.test, given)
        else:
            offset, covariance = self._from_blocks(test_test_covar, test_train_covar, given)
        return (offset + test_mean).to(torch.promote_types(test_test_covar.dtype, test_mean.dtype)), covariance

    def _from_fit(self, test: PriorOperator, given: Handover) -> tuple[Tensor, LinearOperator]:
        context = (
            torch.is_inference_mode_enabled(),
            gpytorch_settings.observation_nan_policy.value(),
            *settings.current(),
        )
        is_kept = not keeps_graph() and not under_transform()
        fit = self._fit if is_kept and context == self._fit_context else None
        if fit is not None and given.is_unchanged and not self._original:
            return fit.predict(test, test)
        observations, extra = self._split(given.observe())
        if fit is None or not fit.observations.equals(observations):
            fit = Fit.of(observations)
            if is_kept:
                self._fit, self._fit_context = fit, context
        return fit.predict(test, observations.covariance, extra)

    def _from_blocks(
        self, test: LinearOperator, cross: LinearOperator, given: Handover | None
    ) -> tuple[Tensor, LinearOperator]:
        """The textbook formulas on whatever blocks the model gave, with exact solves: one for each test row."""
        everything = given.observe() if given else self.observe()
        if not keeps_graph() and not given:
            everything = self._constant = self._constant or Observations(
                everything.covariance.detach(), everything.residual.detach()
            )
        elif not keeps_graph():
            everything = everything.frozen()
        everything = self._with_fantasy_noise(everything)
        (train, residual), missing = everything.without_missing(), everything.missing()
        kept = slice(None) if missing is None or missing.dim() > 2 else (~missing[:, 0]).nonzero()[:, 0]
        require_finite_targets(residual)
        solved = train.solve(residual)
        weights = (
            solved
            if isinstance(kept, slice)
            else solved.new_zeros(*solved.shape[:-2], self.num_train, 1).index_add(-2, kept, solved)
        )
        mean = (cross @ weights.to(cross.dtype)).squeeze(-1)
        if gpytorch_settings.skip_posterior_variances.on():
            return mean, ZeroLinearOperator(*test.shape, dtype=test.dtype, device=test.device)
        dense = cross.to_dense()[..., kept]
        return mean, test + MatmulLinearOperator(dense, -train.solve(dense.mT).to(dense.dtype))

    def _with_fantasy_noise(self, observations: Observations) -> Observations:
        if self._fantasy_noise is None:
            return observations
        own, count = observations.covariance.noise_column(), self.num_train - self._fantasy_noise.shape[-2]
        noise = concatenate_rows(own.expand(*own.shape[:-2], self.num_train, 1)[..., :count, :], self._fantasy_noise)
        return observations._replace(covariance=observations.covariance.replace(noise=noise))

    def _split(self, observations: Observations) -> tuple[Observations, Observations | None]:
        if self._original is None:
            return self._with_fantasy_noise(observations).without_missing(), None
        count, batches = self._original
        extra = self._with_fantasy_noise(observations).rows(slice(count, None)).without_missing()
        original = observations.rows(slice(count)).first_like(batches).without_missing()
        return original, extra if extra.residual.shape[-2] else None

    def get_fantasy_strategy(
        self,
        inputs: Sequence[Tensor],
        targets: Tensor,
        full_inputs: Sequence[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> DefaultPredictionStrategy:
        arguments = full_inputs, full_output, full_targets, self.likelihood.get_fantasy_likelihood(**kwargs)
        fantasy = KPPredictionStrategy(*arguments)
        if fantasy.marginal is None:
            return DefaultPredictionStrategy(*arguments)
        everything = fantasy.observe()
        noise = None if isinstance(self.likelihood, FixedNoiseGaussianLikelihood) else kwargs.get("noise")
        if noise is not None or self._fantasy_noise is not None:
            new = (
                everything.rows(slice(self.num_train, None)).covariance.noise_column()
                if noise is None
                else noise.unsqueeze(-1)
            )
            new = new.double().expand(*new.shape[:-2], fantasy.num_train - self.num_train, 1)
            fantasy._fantasy_noise = new if self._fantasy_noise is None else concatenate_rows(self._fantasy_noise, new)
        count, batches = self._original or (self.num_train, self.observe().batches())
        if (self._original or self._fantasy_noise is None) and _suits_low_rank(everything, count, batches):
            fantasy._original, fantasy._fit, fantasy._fit_context = (count, batches), self._fit, self._fit_context
        return fantasy


def _suits_low_rank(everything: Observations, count: int, batches: list[tuple[int, ...]]) -> bool:
    """On a line, a fresh factorisation is as cheap and keeps sampling linear, unless each member needs one."""
    covariance = everything.covariance
    if not isinstance(covariance, PriorOperator) or any(map(is_noise, covariance.terms)):
        return False
    adds_batch = batch_of(compact(covariance.x), compact(everything.residual)) != np.broadcast_shapes(*batches)
    on_line = len(covariance.covariance().times_read) == 1
    return covariance.shape[-1] - count <= _MAX_FANTASIES and (adds_batch or not on_line)
