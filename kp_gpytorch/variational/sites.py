"""Format 2 pickled the pseudo-observations under this name."""

from kp_gpytorch.variational.pseudo_observations import PseudoObservations as Sites
from kp_gpytorch.variational.pseudo_observations import require_natural_steps

__all__ = ["Sites", "require_natural_steps"]
