"""What a kernel remembers between calls."""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor

from kp_gpytorch.diagnostics import Reporter, require_finite_inputs, require_float64
from kp_gpytorch.tensors import private_copy, same_values

_Found = TypeVar("_Found")
_REMEMBERED_INPUTS = 2


@contextmanager
def reusable_tensors() -> Iterator[None]:
    """Make tensors that hold no graph, and that autograd may use later even if this runs in inference mode."""
    with torch.inference_mode(False), torch.no_grad():
        yield


class Memory(Reporter):
    """The structure of the latest training inputs, and the warnings given so far.

    Inputs are recognised by value against a private copy, so no change in place can leave a stale entry.
    Operators pass this object on by identity when linear_operator rebuilds them. Copies and pickles start empty.
    """

    def __init__(self) -> None:
        super().__init__()
        self._entries: list[tuple[Tensor, dict[Hashable, Any]]] = []

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Memory, ()

    def snapshot(self, x: Tensor) -> Tensor:
        """A copy of ``x`` that nothing will change."""
        return self._entry(x)[0]

    def lookup(self, x: Tensor, key: Hashable, find: Callable[[Tensor], _Found]) -> _Found:
        """``find`` of the float64 values of ``x``, computed once."""
        snapshot, found = self._entry(x)
        if key not in found:
            with reusable_tensors():
                found[key] = find(snapshot.double())
        return found[key]

    def _entry(self, x: Tensor) -> tuple[Tensor, dict[Hashable, Any]]:
        for entry in self._entries:
            known = entry[0]
            if known is x or same_values(known, x):
                return entry
        require_float64(x.device)
        require_finite_inputs(x)
        with reusable_tensors():
            entry = (private_copy(x), {})
        self._entries = [entry, *self._entries][:_REMEMBERED_INPUTS]
        return entry
