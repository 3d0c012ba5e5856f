"""Every hook into GPyTorch. Each acts only on a model that holds one of our kernels, and hands any other on untouched.

Each stands where no override can reach. docs/contributing.md says what would happen without it.
"""

import functools
import importlib
import inspect
import sys
from collections.abc import Callable
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.mlls import ExactMarginalLogLikelihood, VariationalELBO
from gpytorch.models import ExactGP, exact_gp
from gpytorch.settings import lazily_evaluate_kernels
from linear_operator.operators import CatLinearOperator, LinearOperator, MatmulLinearOperator
from torch import Tensor
from torch.optim.optimizer import register_optimizer_step_pre_hook

from kp_gpytorch.interrupts import interrupts_deferred
from kp_gpytorch.prediction import distributions, handover, priors, strategy
from kp_gpytorch.reading import memory_in, read_call, selections, unread_trees
from kp_gpytorch.reading.tree import our_kernels
from kp_gpytorch.transforms import uncompiled
from kp_gpytorch.variational import antithetic
from kp_gpytorch.variational.pseudo_observations import require_natural_steps


def _call_kernel(
    kernel: Kernel,
    x1: Tensor,
    x2: Tensor | None = None,
    diag: bool = False,
    last_dim_is_batch: bool = False,
    **params: Any,
) -> LinearOperator | None:
    join_botorch()
    if diag or last_dim_is_batch:
        return None
    found = None if params else read_call(kernel, x1, x2)
    if found is not None or lazily_evaluate_kernels.on():
        return found
    return unread_trees.evaluate(kernel, x1, x1 if x2 is None else x2, params)


def _holds_ours(distribution: MultivariateNormal) -> bool:
    return distribution.islazy and memory_in(distribution.lazy_covariance_matrix) is not None


#: The arguments of `wrap`.
HOOKS: list[tuple[Any, str, Callable[..., object], Callable[..., object]]] = [
    (Kernel, "__call__", lambda kernel, *_, **__: our_kernels(kernel), _call_kernel),
    (LinearOperator, "_mul_matrix", lambda first, other: memory_in(first) or memory_in(other), unread_trees.product),
    (MatmulLinearOperator, "_get_indices", lambda product, *_: memory_in(product), selections.entries),
    (CatLinearOperator, "_get_indices", lambda joined, *_: memory_in(joined), selections.joined_entries),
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
        lambda model, *_, **__: isinstance(model.prediction_strategy, strategy.KPPredictionStrategy),
        handover.test_prior,
    ),
    (
        ExactMarginalLogLikelihood,
        "forward",
        lambda _, function_dist, *__, **___: priors.is_task_major(function_dist) and _holds_ours(function_dist),
        priors.likelihood_by_point,
    ),
    (VariationalELBO, "_log_likelihood_term", antithetic.is_sampled, antithetic.log_likelihood_term),
]


def wrap(owner: Any, name: str, applies: Callable[..., object], ours: Callable[..., object]) -> None:
    """Calls for which ``applies`` is true go to ``ours``. All others, and those that it answers with None, go on."""
    if not hasattr(owner, name):
        raise ImportError(f"{owner.__name__}.{name} is gone. Install the versions that kp_gpytorch requires.")
    original = inspect.unwrap(getattr(owner, name), stop=lambda function: not hasattr(function, "_kp_gpytorch"))
    eager = uncompiled(ours)

    @functools.wraps(original)
    def hooked(*args: Any, **kwargs: Any) -> object:
        result = eager(*args, **kwargs) if applies(*args, **kwargs) else None
        return original(*args, **kwargs) if result is None else result

    # The mark lets a reload replace this wrapper instead of stacking another on it.
    vars(hooked)["_kp_gpytorch"] = True
    setattr(owner, name, hooked)


def join_botorch() -> None:
    """For a program that uses BoTorch, add the hooks into it. Others need not spend the time to import it."""
    if sys.modules.get("botorch") and "kp_gpytorch.botorch" not in sys.modules:
        importlib.import_module("kp_gpytorch.botorch")


def install() -> None:
    for hook in HOOKS:
        wrap(*hook)
    register_optimizer_step_pre_hook(require_natural_steps)
    with interrupts_deferred():
        # Any first call of GPyTorch makes torch import sympy, which a Ctrl-C would leave broken for good.
        torch.broadcast_shapes((), ())
