"""Predictions that do not touch the training data, for models whose ``forward`` is known to treat each row alike."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from gpytorch.models import ExactGP
from torch import Tensor

from kp_gpytorch.broadcasting import batch_of
from kp_gpytorch.operators.kernel import PriorOperator
from kp_gpytorch.prediction.cache_key import CacheKey
from kp_gpytorch.prediction.joint_prior import TestPrior
from kp_gpytorch.prediction.priors import prior_at
from kp_gpytorch.prediction.strategy import KPPredictionStrategy, PredictionContext, strategy_of
from kp_gpytorch.transforms import uncompiled, under_transform


class RowwiseGP(ExactGP):
    """An ``ExactGP`` that runs ``forward`` on the new points alone, and tells changes of its data by their versions.

    GPyTorch joins the training inputs to the new ones at each call. Without that, a prediction costs O(log n) a point.
    """

    #: The ``forward`` for which that is right. A subclass that replaces it predicts in the usual way.
    _rowwise_forward: ClassVar[Callable[..., Any]]
    prediction_strategy: Any

    def _data_tensors(self) -> list[Tensor | None]:
        """Return the tensors that grow with the data."""
        noise = getattr(self.likelihood, "noise_covar", None)
        fixed_noise = noise.noise if isinstance(noise, FixedGaussianNoise) else None
        return [*(self.train_inputs or ()), self.train_targets, fixed_noise]

    def _cache_key(self) -> CacheKey:
        """Return the model's key. The data count by address and version, so that the check does not grow with them."""
        data = [each for each in self._data_tensors() if each is not None]
        versions = [(tensor.data_ptr(), None if tensor.is_inference() else tensor._version) for tensor in data]
        return CacheKey.of(self, versions, skipping=data)

    def _with_current_strategy(self, predict: Callable[[], Any]) -> Any:
        """Drop a strategy that a change of the model has outdated, predict, and note what the strategy now holds."""
        strategy, key = self.prediction_strategy, self._cache_key()
        # A fantasy arrives with no key, and converts the model afresh at its first prediction.
        if strategy is not None and vars(strategy).get("model_key", key) != key:
            has_given_noise = isinstance(strategy, KPPredictionStrategy) and strategy.given_noise
            self.prediction_strategy = strategy_of(self, renew=True) if has_given_noise else None
        result = predict()
        if self.prediction_strategy is not None and "model_key" not in vars(self.prediction_strategy):
            self.prediction_strategy.model_key = key.snapshot()
        return result

    @uncompiled
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        call = partial(super().__call__, *args, **kwargs)
        return call() if self.training or under_transform() else self._with_current_strategy(call)

    @uncompiled
    def _get_test_prior_mean_and_covariances(
        self, train_inputs: list[Tensor], test_inputs: list[Tensor], **kwargs: Any
    ) -> tuple[Any, ...]:
        strategy, kind = self.prediction_strategy, type(self)
        if isinstance(strategy, KPPredictionStrategy) and kind.forward is kind._rowwise_forward:
            (x,) = test_inputs
            prior = prior_at(self, [x.expand(*batch_of(x, *train_inputs), -1, -1)], **kwargs)
            test, train = prior.lazy_covariance_matrix, strategy.marginal
            if isinstance(test, PriorOperator) and isinstance(train, PriorOperator) and test.terms == train.terms:
                cross = test.cross(test.x, train.x)
                observe = partial(strategy.observe, self, **kwargs)
                PredictionContext(test, observe, is_unchanged=not train.x.requires_grad).attach(cross)
                return TestPrior(prior.loc, test, cross, prior.batch_shape, prior.event_shape, type(prior))
        return super()._get_test_prior_mean_and_covariances(
            train_inputs=train_inputs, test_inputs=test_inputs, **kwargs
        )
