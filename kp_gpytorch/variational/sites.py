"""Format 2 pickled the pseudo-observations under this name."""

from kp_gpytorch.variational.pseudo_observations import PseudoObservations as Sites

__all__ = ["Sites"]
