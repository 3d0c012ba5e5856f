"""The table of a model's constrained values: a row for each set of parameters, and a column for each number."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from kp_gpytorch.models.members import batch_rank


class NotDirectError(Exception):
    """The model has a part that only its own ``forward`` can evaluate."""


class Sources:
    """The columns of the table. The ``size`` free values come first, then a column of ones, then the frozen values."""

    def __init__(self, raws: Sequence[Tensor], batch: torch.Size) -> None:
        self.batch, self.members = batch, batch.numel()
        ends = np.cumsum([0, *(raw.numel() // self.members for raw in raws)])
        self._free = {raw: list(range(start, stop)) for raw, start, stop in zip(raws, ends, ends[1:])}
        self._constraints: dict[Tensor, object] = {}
        self.size = self.one = int(ends[-1])
        self._frozen = np.ones((self.members, 1))

    def is_free(self, raw: Tensor) -> bool:
        return raw in self._free

    def columns(self, owner: Module, name: str) -> list[int]:
        """Return the columns of the constrained value of a module's parameter, which has this ``name``."""
        raw, constraint = getattr(owner, name), getattr(owner, f"{name}_constraint", None)
        is_by_member = raw.shape[: batch_rank(owner, name)] == self.batch
        if raw.dtype != torch.float64 or not is_by_member:
            raise NotDirectError
        if raw not in self._free:
            return self.constants(raw if constraint is None else constraint.transform(raw))
        # Modules that share a parameter under different constraints see different values of it.
        first = self._constraints.setdefault(raw, constraint)
        if first is not constraint and _formula(first) != _formula(constraint):
            raise NotDirectError
        return self._free[raw]

    def constants(self, values: Tensor) -> list[int]:
        """Add frozen values, of shape (*batch, ...), and return their columns."""
        first = self.size + self._frozen.shape[1]
        self._frozen = np.hstack([self._frozen, values.detach().reshape(self.members, -1).numpy()])
        return list(range(first, self.size + self._frozen.shape[1]))

    def table(self, values: np.ndarray, members: np.ndarray) -> np.ndarray:
        """Return the whole table, given the free ``values`` (k, size) and the member to which each row belongs."""
        return np.concatenate((values, self._frozen.take(members, 0)), 1)

    def spreader(self, columns: Sequence[int]) -> np.ndarray:
        """Return the matrix that adds the gradients in these columns into those of the free values."""
        return np.equal.outer(columns, np.arange(self.size)).astype(float).reshape(len(columns), self.size)


def _formula(constraint: Any) -> object:
    """Return what decides a constraint's transform, in a form that compares by value."""
    if constraint is None:
        return None
    transform = constraint._transform
    bounds = [each.tolist() for each in constraint.buffers()]
    return type(constraint), repr(transform) if isinstance(transform, Module) else transform, bounds
