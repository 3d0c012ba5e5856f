"""The likelihood of exact observations."""

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.lazy import LazyEvaluatedKernelTensor
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.likelihoods.noise_models import Noise
from linear_operator.operators import DiagLinearOperator, LinearOperator, ZeroLinearOperator
from torch import Tensor

from kp_gpytorch.conversion.marks import kernel_state_in
from kp_gpytorch.operators.base import PointOperator, as_ours
from kp_gpytorch.operators.posterior import PosteriorOperator


def _without_jitter(operator: Any) -> Any:
    """Return the same matrix, in which none of our operators gets the jitter of a stock kernel or of a posterior."""
    if not isinstance(operator, LinearOperator) or kernel_state_in(operator) is None:
        return operator
    if isinstance(operator, PointOperator | LazyEvaluatedKernelTensor):
        ours = as_ours(operator)
        may_jitter = isinstance(ours, PosteriorOperator) or (ours is not None and ours.is_stock)
        return ours.replace(forbids_jitter=True) if ours is not None and may_jitter else operator
    arguments = [_without_jitter(argument) for argument in operator._args]
    is_unchanged = all(new is old for new, old in zip(arguments, operator._args))
    return operator if is_unchanged else type(operator)(*arguments, **operator._kwargs)


class _NoNoise(Noise):
    def forward(
        self, *params: Any, shape: torch.Size | None = None, noise: Tensor | None = None, **kwargs: Any
    ) -> LinearOperator:
        return ZeroLinearOperator() if noise is None else DiagLinearOperator(noise)


class NoiselessLikelihood(_GaussianLikelihoodBase):
    """A likelihood whose observations equal the function, so that an ``ExactGP`` interpolates its targets.

    It has no parameters and adds no jitter, so the training inputs must be distinct. With a :class:`KPMaternKernel`, a
    training step costs O(n) on a line, and O(nd) on a :func:`full_grid` or a :func:`sparse_grid`. It cannot be used for
    variational inference.

    Example:
        >>> import gpytorch, torch
        >>> from kp_gpytorch import KPMaternKernel, NoiselessLikelihood
        >>> class Model(gpytorch.models.ExactGP):
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.kernel(x))
        >>> model = Model(torch.tensor([0.0, 1.0, 2.5]), torch.tensor([3.0, 5.0, 4.0]), NoiselessLikelihood())
        >>> model.kernel = KPMaternKernel()
        >>> print(f"{model.eval()(torch.tensor([1.0])).mean.item():.4f}")
        5.0000
    """

    def __init__(self) -> None:
        super().__init__(noise_covar=_NoNoise())

    @property
    def noise(self) -> Tensor:
        return torch.zeros(1)

    def marginal(self, function_dist: MultivariateNormal, *params: Any, **kwargs: Any) -> MultivariateNormal:
        result = super().marginal(function_dist, *params, **kwargs)
        # Its covariance equals the prior's, which may get jitter where this one must not.
        covariance = _without_jitter(result.lazy_covariance_matrix)
        return result if covariance is result.lazy_covariance_matrix else type(result)(result.mean, covariance)

    def forward(self, function_samples: Tensor, *params: Any, **kwargs: Any) -> torch.distributions.Normal:
        return torch.distributions.Normal(function_samples, torch.zeros_like(function_samples), validate_args=False)

    def expected_log_prob(self, *args: Any, **kwargs: Any) -> Tensor:
        raise NotImplementedError("Variational inference needs noise. Use a GaussianLikelihood, or an ExactGP.")
