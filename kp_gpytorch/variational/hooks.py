"""The hooks that only variational models need. They go in when the first `KPVariationalStrategy` is made or loaded."""

from typing import Any

from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.mlls import VariationalELBO
from gpytorch.settings import observation_nan_policy
from torch import Tensor
from torch.optim.optimizer import register_optimizer_step_pre_hook

from kp_gpytorch.conversion.tree import our_kernels
from kp_gpytorch.patching import PendingHooks, wrap
from kp_gpytorch.prediction.gaps import NormalWithGaps
from kp_gpytorch.prediction.observations import report_masked_rows
from kp_gpytorch.structure.kernel_state import leading
from kp_gpytorch.variational.antithetic import is_sampled, log_likelihood_term
from kp_gpytorch.variational.expectations import expected_log_probs, is_compiled
from kp_gpytorch.variational.pseudo_observations import has_our_strategy, require_natural_steps


def _is_masked(elbo: VariationalELBO) -> bool:
    """Return whether the likelihood follows the NaN policy "mask". Only Gaussian ones do."""
    return observation_nan_policy.value() == "mask" and isinstance(elbo.likelihood, _GaussianLikelihoodBase)


def _applies(elbo: VariationalELBO, *_: object, **__: object) -> bool:
    return has_our_strategy(elbo.model)


def _term(
    elbo: VariationalELBO, variational_dist_f: MultivariateNormal, target: Tensor, **kwargs: Any
) -> Tensor | None:
    if is_sampled(elbo.likelihood):
        return log_likelihood_term(elbo, variational_dist_f, target, **kwargs)
    if isinstance(variational_dist_f, NormalWithGaps) or (is_compiled(elbo.likelihood) and not target.isnan().any()):
        return expected_log_probs(elbo.likelihood, target, variational_dist_f, **kwargs).sum(-1)
    if not _is_masked(elbo):
        return None
    missing = target.isnan().reshape(-1, variational_dist_f.event_shape.numel())
    if kernel_state := leading(kernel._memory for kernel in our_kernels(elbo.model)):
        report_masked_rows(kernel_state, missing)
    return None


def _install() -> None:
    wrap(VariationalELBO, "_log_likelihood_term", _applies, _term)
    register_optimizer_step_pre_hook(require_natural_steps)


variational_hooks = PendingHooks()
variational_hooks.add("gpytorch", _install)
