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
from kp_gpytorch.prediction.observations import report_masked_rows
from kp_gpytorch.structure.kernel_state import leading
from kp_gpytorch.variational.antithetic import is_sampled, log_likelihood_term
from kp_gpytorch.variational.pseudo_observations import has_our_strategy, require_natural_steps


def _is_masked(elbo: VariationalELBO) -> bool:
    """Return whether the likelihood of one of our models follows the NaN policy "mask". Only Gaussian ones do."""
    is_gaussian = isinstance(elbo.likelihood, _GaussianLikelihoodBase)
    return observation_nan_policy.value() == "mask" and is_gaussian and has_our_strategy(elbo.model)


def _applies(elbo: VariationalELBO, *args: Any, **kwargs: Any) -> bool:
    return _is_masked(elbo) or is_sampled(elbo, *args, **kwargs)


def _term(
    elbo: VariationalELBO, variational_dist_f: MultivariateNormal, target: Tensor, **kwargs: Any
) -> Tensor | None:
    if not _is_masked(elbo):
        return log_likelihood_term(elbo, variational_dist_f, target, **kwargs)
    missing = target.isnan().reshape(-1, variational_dist_f.event_shape.numel())
    if kernel_state := leading(kernel._memory for kernel in our_kernels(elbo.model)):
        report_masked_rows(kernel_state, missing)
    return None


def _install() -> None:
    wrap(VariationalELBO, "_log_likelihood_term", _applies, _term)
    register_optimizer_step_pre_hook(require_natural_steps)


variational_hooks = PendingHooks()
variational_hooks.add("gpytorch", _install)
