"""The hooks into GPyTorch. Each acts only on a model that holds one of our kernels, and hands any other on untouched.

Each stands where no override can reach. docs/contributing.md says what would happen without it.
"""

from collections.abc import Callable
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.models import ExactGP, exact_gp
from gpytorch.settings import lazily_evaluate_kernels
from linear_operator.operators import CatLinearOperator, LinearOperator, MatmulLinearOperator
from torch import Tensor

from kp_gpytorch.conversion import convert_call, kernel_state_in, partial_conversion, selections
from kp_gpytorch.conversion.tree import our_kernels
from kp_gpytorch.interrupts import interrupts_deferred
from kp_gpytorch.patching import kernel_hooks, wrap
from kp_gpytorch.prediction import distributions, joint_prior, marginal_likelihood, strategy


def _call_kernel(
    kernel: Kernel,
    x1: Tensor,
    x2: Tensor | None = None,
    diag: bool = False,
    last_dim_is_batch: bool = False,
    **params: Any,
) -> LinearOperator | None:
    """Return an accelerated kernel's matrix, or None to leave the call to GPyTorch."""
    # The program may have imported BoTorch since the kernel was made.
    kernel_hooks.install()
    if diag or last_dim_is_batch:
        return None
    found = None if params else convert_call(kernel, x1, x2)
    if found is not None or lazily_evaluate_kernels.on():
        return found
    return partial_conversion.evaluate(kernel, x1, x1 if x2 is None else x2, params)


def _holds_ours(distribution: MultivariateNormal) -> bool:
    return distribution.islazy and kernel_state_in(distribution.lazy_covariance_matrix) is not None


#: The arguments of `wrap`: the owner and the name of a function, a test of whether a call is ours, and our version.
HOOKS: list[tuple[Any, str, Callable[..., object], Callable[..., object]]] = [
    (Kernel, "__call__", lambda kernel, *_, **__: our_kernels(kernel), _call_kernel),
    (
        LinearOperator,
        "_mul_matrix",
        lambda first, other: kernel_state_in(first) or kernel_state_in(other),
        partial_conversion.product,
    ),
    (MatmulLinearOperator, "_get_indices", lambda product, *_: kernel_state_in(product), selections.entries),
    (MatmulLinearOperator, "_getitem", lambda product, *_: kernel_state_in(product), selections.few_rows),
    (CatLinearOperator, "_get_indices", lambda joined, *_: kernel_state_in(joined), selections.joined_entries),
    (MultivariateNormal, "log_prob", lambda normal, *_, **__: _holds_ours(normal), distributions.log_prob),
    (MultivariateNormal, "rsample", lambda normal, *_, **__: _holds_ours(normal), distributions.rsample),
    (
        exact_gp,
        "prediction_strategy",
        lambda train_inputs, train_prior_dist, *_, **__: _holds_ours(train_prior_dist),
        strategy.prediction_strategy,
    ),
    (
        ExactGP,
        "_get_test_prior_mean_and_covariances",
        lambda model, *_, **__: strategy.predicts_with_ours(model),
        joint_prior.test_prior,
    ),
    (
        ExactMarginalLogLikelihood,
        "forward",
        lambda _, function_dist, *__, **___: (
            marginal_likelihood.is_special(function_dist) and _holds_ours(function_dist)
        ),
        marginal_likelihood.forward,
    ),
]


def install() -> None:
    """Install every hook. Doing so again replaces them."""
    for hook in HOOKS:
        wrap(*hook)
    with interrupts_deferred():
        # Any first call of GPyTorch makes torch import sympy, which a Ctrl-C would leave broken for good.
        torch.broadcast_shapes((), ())
