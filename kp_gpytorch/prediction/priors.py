"""A model's priors in the order that we use: interleaved, with all the outputs of one point together."""

from collections.abc import Sequence
from typing import Any

import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.models import ExactGP
from linear_operator.operators import LinearOperator
from torch import Tensor

from kp_gpytorch.conversion import as_exact_operator, has_own_forward, kernel_state_in
from kp_gpytorch.operators.base import as_ours
from kp_gpytorch.operators.formed import NOT_CONVERTIBLE_ADVICE, FormedOperator
from kp_gpytorch.operators.kernel import PriorOperator
from kp_gpytorch.operators.symmetric import SymmetricOperator


def is_task_major(distribution: MultivariateNormal) -> bool:
    """Return whether a multitask distribution lists all the points of one task before those of the next."""
    return isinstance(distribution, MultitaskMultivariateNormal) and not distribution._interleaved


def interleaved(distribution: MultivariateNormal) -> MultivariateNormal:
    """Return the same distribution with its tasks interleaved, so that its rows match the flattened targets."""
    covariance = distribution.lazy_covariance_matrix
    if not is_task_major(distribution) or (kernel_state := kernel_state_in(covariance)) is None:
        return distribution
    found = as_ours(covariance)
    if isinstance(found, SymmetricOperator):
        operator = found
    else:
        kernel_state.announce_dense(covariance.shape, covariance.device, NOT_CONVERTIBLE_ADVICE, copies=4)
        operator = FormedOperator.of(covariance.to_dense(), kernel_state)
    rows = torch.arange(operator.shape[-1], device=operator.device).view(distribution.num_tasks, -1).T.flatten()
    return type(distribution)(distribution.mean, operator.principal_block(rows))


def prior_at(model: ExactGP, inputs: Sequence[Tensor], **kwargs: Any) -> MultivariateNormal:
    """Return an exact model's interleaved prior at some inputs, in train or eval mode."""
    return interleaved(super(ExactGP, model).__call__(*inputs, **kwargs))


def require_prior_operator(operator: object, caller: str) -> PriorOperator:
    """Return the operator if it is a kernel matrix, or raise an error that names the function ``caller``."""
    if not isinstance(operator, PriorOperator):
        raise TypeError(
            f"{caller} needs a kernel built from our kernels and GPyTorch's by sums, products and scaling, "
            "with no subclass that has its own forward. If it has only stock kernels, call accelerate(model) first."
        )
    return operator


def prior_operator_of(distribution: MultivariateNormal, caller: str) -> PriorOperator:
    """Return a prior's covariance as a kernel matrix, or raise an error that names the function ``caller``."""
    covariance = distribution.lazy_covariance_matrix
    return require_prior_operator(None if has_own_forward(covariance) else as_exact_operator(covariance), caller)


def shaped_like(prior: MultivariateNormal, mean: Tensor, covariance: LinearOperator) -> MultivariateNormal:
    """Return a distribution of the prior's class and event shape, from a flat mean. Both are interleaved."""
    return type(prior)(mean.to(covariance.dtype).unflatten(-1, prior.event_shape), covariance)
