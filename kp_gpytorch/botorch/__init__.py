"""`KPSingleTaskGP`, and the hooks that give stock models with our kernels sample paths and O(n) leave-one-out."""

from kp_gpytorch.patching import kernel_hooks

try:
    from kp_gpytorch.botorch import hooks
    from kp_gpytorch.botorch.model import KPSingleTaskGP
except ModuleNotFoundError as error:
    if (error.name or "").partition(".")[0] != "botorch":
        raise
    raise ModuleNotFoundError(
        'kp_gpytorch.botorch needs BoTorch. Install it with `pip install botorch`, or with the "botorch" extra.',
        name="botorch",
    ) from error

__all__ = ["KPSingleTaskGP"]

if kernel_hooks.is_needed:
    hooks.install()
