"""The inner loops, behind one interface.

A solver writes the arithmetic for one point as a Python function of symbolic scalars. `scan` and `pointwise`
trace it into a `Program`, which any backend runs: numba as a compiled loop, Triton as GPU kernels, and torch as
batched operations.
"""

from kp_gpytorch.backends.dispatch import current_backend, pointwise, scan

__all__ = ["current_backend", "pointwise", "scan"]
