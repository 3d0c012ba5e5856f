"""`log_density`, a model's posterior over its hyperparameters as a NumPy function, for any sampler or optimiser.

`function` is what the user holds. `unconstrained` maps its coordinates to the model's values, and `jacobian` says what
that does to the priors. A `KPExactGP` is scored by `kp_gpytorch.direct`, and any other model by `through_model`.
"""

from kp_gpytorch.density.function import LogDensity, log_density

__all__ = ["LogDensity", "log_density"]
