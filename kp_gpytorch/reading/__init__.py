"""GPyTorch's kernels and wrappers in, our operators out: one small rule for each kind."""

from kp_gpytorch.reading import kernel_rules
from kp_gpytorch.reading.tree import Reading, read_call, rule
from kp_gpytorch.reading.wrapper_rules import exactly, has_own_forward, memory_in

__all__ = ["Reading", "exactly", "has_own_forward", "kernel_rules", "memory_in", "read_call", "rule"]
