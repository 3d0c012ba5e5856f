"""GPyTorch's kernels and wrappers in, our operators out: one small rule for each kind."""

from kp_gpytorch.reading import fidelities, kernel_rules, own_forward
from kp_gpytorch.reading.tree import Reading, read_call, rule
from kp_gpytorch.reading.wrapper_rules import exactly, has_own_forward, memory_in

__all__ = [
    "Reading",
    "exactly",
    "fidelities",
    "has_own_forward",
    "kernel_rules",
    "memory_in",
    "own_forward",
    "read_call",
    "rule",
]
