"""The prediction strategy that `ExactGP` gets for a model that holds our kernels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from gpytorch import settings as gpytorch_settings
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, Likelihood
from gpytorch.models import ExactGP
from gpytorch.models.exact_prediction_strategies import DefaultPredictionStrategy
from linear_operator.operators import LinearOperator, MatmulLinearOperator, ZeroLinearOperator
from torch import Tensor

from kp_gpytorch.conversion import as_exact_operator, kernel_state_in
from kp_gpytorch.conversion.stock_structure import is_left_to_gpytorch
from kp_gpytorch.covariance.terms import is_noise
from kp_gpytorch.diagnostics import require_finite_targets
from kp_gpytorch.operators.kernel import PriorOperator
from kp_gpytorch.prediction.cache_key import CacheKey
from kp_gpytorch.prediction.gaps import with_gaps_hidden
from kp_gpytorch.prediction.noise import GivenNoise, marginal_of
from kp_gpytorch.prediction.observations import Observations
from kp_gpytorch.prediction.predictor import Predictor, PredictorCache, keeps_graph
from kp_gpytorch.prediction.priors import interleaved, is_task_major
from kp_gpytorch.solvers.selection import update_is_cheaper
from kp_gpytorch.structure.kernel_state import KernelState
from kp_gpytorch.transforms import inspect_values, uncompiled, under_transform


class PredictionContext(NamedTuple):
    """What the strategy needs from the model. GPyTorch passes on only covariances, so it is attached to one."""

    #: The test rows' covariance, if one kernel made all three blocks.
    test: PriorOperator | None
    #: Returns the training data as they are now.
    observe: Callable[[], Observations]
    #: The model has checked that nothing changed since its last prediction.
    is_unchanged: bool = False

    def attach(self, cross: object) -> None:
        """Store the context on the covariance between the test rows and the training rows."""
        vars(cross)["prediction_context"] = self


class _OriginalRows(NamedTuple):
    """The rows of a fantasy that stay factorised. The later ones are a low-rank update."""

    size: int
    #: Their `Observations.batches`, before the fantasy's batch was copied into them.
    batches: list[tuple[int, ...]]
    #: Whether one variance served all these rows.
    has_one_noise: bool

    @staticmethod
    def of(observations: Observations) -> _OriginalRows:
        noise = observations.covariance.noise
        has_one_noise = noise is not None and noise.shape[-2] == 1
        return _OriginalRows(observations.residual.shape[-2], observations.batches(), has_one_noise)

    def rows_of(self, everything: Observations) -> Observations | None:
        """Return these rows as they were before they were copied, or None if the copies now differ."""
        copies = everything.rows(slice(self.size))
        covariance, residual = copies.unbroadcast(self.batches)
        if self.has_one_noise and covariance.noise is not None:
            covariance = covariance.replace(noise=covariance.noise[..., :1, :])
        pairs = (residual, copies.residual), (covariance.noise_column(), copies.covariance.noise_column())
        are_copies = all(inspect_values(_are_copies, *torch.broadcast_tensors(*pair)) for pair in pairs)
        return Observations(covariance, residual) if are_copies else None

    @torch.no_grad()
    def is_worth_keeping(self, everything: Observations) -> bool:
        """Return whether a low-rank update of these rows is possible, and cheaper than a new factorisation."""
        covariance = everything.covariance
        # An update takes only independent noise.
        if not isinstance(covariance, PriorOperator) or any(map(is_noise, covariance.terms)):
            return False
        if (original := self.rows_of(everything)) is None:
            return False
        first, whole = (each.without_missing().covariance.detach() for each in (original, everything))
        # The kernel is to remember the original's inputs, and not those of each fantasy.
        return update_is_cheaper(first.problem(), whole.replace(kernel_state=KernelState()).problem())


def _are_copies(one: Tensor, other: Tensor) -> bool:
    return torch.equal(one, other) or torch.allclose(one, other, rtol=1e-12, atol=0, equal_nan=True)


def prediction_strategy(
    train_inputs: Sequence[Tensor], train_prior_dist: MultivariateNormal, train_labels: Tensor, likelihood: Likelihood
) -> KPPredictionStrategy | None:
    """Return our strategy for an accelerated model, or None if GPyTorch is to predict."""
    strategy = KPPredictionStrategy(train_inputs, train_prior_dist, train_labels, likelihood)
    return None if strategy.marginal is None else strategy


def predicts_with_ours(model: ExactGP) -> bool:
    """Return whether the model has our strategy. It gets one if its kernel was accelerated after a prediction."""
    own = model.prediction_strategy
    # The lazy covariance of a stock strategy holds the kernel itself, so it shows a later mark.
    is_stock = type(own) is DefaultPredictionStrategy and "was_declined" not in vars(own)
    if is_stock and kernel_state_in(own.train_prior_dist.lazy_covariance_matrix) is not None:
        if (renewed := strategy_of(model)).marginal is None:
            own.was_declined = True
        else:
            model.prediction_strategy = renewed
    return isinstance(model.prediction_strategy, KPPredictionStrategy)


def strategy_of(model: ExactGP, renew: bool = False) -> KPPredictionStrategy:
    """Return the model's strategy, or a new one that the model is not given. A fantasy's noise carries over."""
    own = model.prediction_strategy if isinstance(model.prediction_strategy, KPPredictionStrategy) else None
    if own is not None and not renew:
        return own
    inputs = list(model.train_inputs)
    prior, given_noise = model._get_train_prior_distribution(inputs), own.given_noise if own else ()
    return KPPredictionStrategy(inputs, prior, model.train_targets, model.likelihood, given_noise)


class KPPredictionStrategy(DefaultPredictionStrategy):
    """A strategy that keeps one `Predictor`, for as long as the model's data and parameters keep their values."""

    def __init__(
        self,
        train_inputs: Sequence[Tensor],
        train_prior_dist: MultivariateNormal,
        train_labels: Tensor,
        likelihood: Likelihood,
        given_noise: Sequence[GivenNoise] = (),
    ) -> None:
        prior = interleaved(train_prior_dist)
        super().__init__(train_inputs, prior, train_labels, likelihood)
        if given_noise:
            self.lik_train_train_covar = marginal_of(prior, likelihood, train_inputs, given_noise)
        # With missing targets GPyTorch masks the covariance, and so loses its structure.
        is_complete = gpytorch_settings.observation_nan_policy.value() == "ignore"
        is_stock = is_complete and is_left_to_gpytorch(self.lik_train_train_covar)
        #: The covariance of the training targets as one of our operators, or None if it is left to GPyTorch.
        self.marginal: Any = None if is_stock else as_exact_operator(self.lik_train_train_covar)
        self.given_noise, self.is_task_major = given_noise, is_task_major(train_prior_dist)
        self._cache = PredictorCache()
        self._original: _OriginalRows | None = None
        #: Where the covariance is formed: the latest observations, their copy with no graph, and the model's key then.
        self._observed: Observations | None = None
        self._constant: Observations | None = None
        self._key: CacheKey | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Pickle the strategy as None, so that a pickled model drops it as a deep copy does."""
        return type(None), ()

    def observe(self, model: ExactGP, **kwargs: Any) -> Observations:
        """Return the training data under the model's present parameters.

        The likelihood is taken from the model, since a fantasy's is not the copy that this strategy was given.
        """
        prior = interleaved(model._get_train_prior_distribution(self.train_inputs, **kwargs))
        covariance = marginal_of(prior, model.likelihood, self.train_inputs, self.given_noise)
        return with_gaps_hidden(Observations.of(covariance, model.train_targets, prior), prior, model.train_targets)

    def follow_parameters(self, model: ExactGP, **kwargs: Any) -> None:
        """Form a dense training covariance again if the model has changed. It costs too much to form every time."""
        if under_transform():
            return
        key = CacheKey.of(model)
        if key == self._key:
            return
        if self._key is not None:
            self._observed, self._constant = self.observe(model, **kwargs), None
        self._key = key.snapshot()

    def _last_observed(self) -> Observations:
        if self._observed is not None:
            return self._observed
        prior, targets = self.train_prior_dist, self.train_labels
        return with_gaps_hidden(
            Observations(self.marginal, (targets.double() - prior.loc).unsqueeze(-1)), prior, targets
        )

    @uncompiled
    def exact_prediction(
        self, test_mean: Tensor, test_test_covar: LinearOperator, test_train_covar: LinearOperator
    ) -> tuple[Tensor, LinearOperator]:
        context = vars(test_train_covar).get("prediction_context")
        if isinstance(context, PredictionContext) and context.test is not None and context.test is test_test_covar:
            offset, covariance = self._predictor(context).predict(context.test)
        else:
            offset, covariance = self._from_blocks(test_test_covar, test_train_covar, context)
        return (offset + test_mean).to(torch.promote_types(test_test_covar.dtype, test_mean.dtype)), covariance

    def split_for_update(self, everything: Observations) -> tuple[Observations, Observations | None]:
        """Return the rows that are factorised, and any rows of a fantasy that join them as a low-rank update."""
        if self._original is None or (original := self._original.rows_of(everything)) is None:
            return everything, None
        return original, everything.rows(slice(self._original.size, None))

    def _predictor(self, context: PredictionContext) -> Predictor:
        if self._original is None and context.is_unchanged and (latest := self._cache.latest()) is not None:
            # The test rows' covariance has the same parameters, and their graph.
            return replace(latest, training_side=context.test)
        factorised, extra = self.split_for_update(context.observe())
        predictor = self._cache.predictor(factorised)
        return predictor if extra is None else predictor.updated(extra)

    def _from_blocks(
        self, test: LinearOperator, cross: LinearOperator, context: PredictionContext | None
    ) -> tuple[Tensor, LinearOperator]:
        """Predict by the textbook formulas on whatever blocks the model gave, with an exact solve for each test row."""
        everything = context.observe() if context else self._last_observed()
        if not keeps_graph() and context and isinstance(everything.covariance, PriorOperator):
            everything = everything.frozen()
        elif not keeps_graph():
            if context or self._constant is None:
                self._constant = Observations(everything.covariance.detach(), everything.residual.detach())
            everything = self._constant
        (train, residual), missing = everything.without_missing(), everything.missing()
        kept = slice(None) if missing is None or missing.dim() > 2 else (~missing[:, 0]).nonzero()[:, 0]
        require_finite_targets(residual)
        weights = train.solve(residual)
        if not isinstance(kept, slice):
            weights = weights.new_zeros(*weights.shape[:-2], self.num_train, 1).index_add(-2, kept, weights)
        mean = (cross @ weights.to(cross.dtype)).squeeze(-1)
        if gpytorch_settings.skip_posterior_variances.on():
            return mean, ZeroLinearOperator(*test.shape, dtype=test.dtype, device=test.device)
        if not context and torch.is_grad_enabled() and not keeps_graph() and gpytorch_settings.fast_pred_var.off():
            # As in GPyTorch, a lazy kernel's parameters survive this detach.
            with_parameters: Any = as_exact_operator(self.lik_train_train_covar.detach())
            train = everything._replace(covariance=with_parameters).without_missing().covariance
        dense = cross.to_dense()[..., kept]
        return mean, test + MatmulLinearOperator(dense, -train.solve(dense.mT).to(dense.dtype))

    def get_fantasy_strategy(
        self,
        inputs: Sequence[Tensor],
        targets: Tensor,
        full_inputs: Sequence[Tensor],
        full_targets: Tensor,
        full_output: MultivariateNormal,
        **kwargs: Any,
    ) -> DefaultPredictionStrategy:
        given_noise = self.given_noise
        if kwargs.get("noise") is not None and not isinstance(self.likelihood, FixedNoiseGaussianLikelihood):
            new_shape = targets.shape[-len(self.train_shape) :]
            given_noise = (*given_noise, GivenNoise.of(self.num_train, kwargs["noise"], new_shape))
        arguments = full_inputs, full_output, full_targets, self.likelihood.get_fantasy_likelihood(**kwargs)
        fantasy = KPPredictionStrategy(*arguments, given_noise)
        if fantasy.marginal is None and not given_noise:
            return DefaultPredictionStrategy(*arguments)
        if fantasy.marginal is None:
            # GPyTorch's strategy would drop the given noise.
            formed = Observations.of(fantasy.lik_train_train_covar, full_targets, fantasy.train_prior_dist)
            fantasy.marginal = formed.covariance
        # The fantasy's parameters may change before it first predicts.
        fantasy._key = CacheKey.of()
        original = self._original or _OriginalRows.of(self._last_observed())
        if original.is_worth_keeping(fantasy._last_observed()):
            fantasy._original, fantasy._cache = original, self._cache.copy()
        return fantasy
