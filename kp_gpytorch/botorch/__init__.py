"""`KPSingleTaskGP`. Importing this also gives stock models with our kernels sample paths and O(n) leave-one-out."""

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

hooks.install()
