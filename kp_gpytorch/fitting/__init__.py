"""From raw data to a fitted model in one call. docs/fitting.md describes the method."""

from kp_gpytorch.fitting.fitter import fit
from kp_gpytorch.fitting.outcome import BoundWarning, FitWarning

__all__ = ["BoundWarning", "FitWarning", "fit"]
