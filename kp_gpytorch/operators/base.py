"""The base class of our operators: batches, indexing, dense fallbacks and the routing of gradients."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import singledispatch
from typing import Any, NamedTuple, Self

import torch
from linear_operator.operators import LinearOperator
from linear_operator.utils.broadcasting import _matmul_broadcast_shape
from linear_operator.utils.memoize import cached
from torch import Tensor

from kp_gpytorch.backends.gradients import with_deferred_gradient, with_higher_derivatives
from kp_gpytorch.broadcasting import batch_of
from kp_gpytorch.structure.kernel_state import KernelState
from kp_gpytorch.transforms import uncompiled, under_transform

EVERYTHING = slice(None)
Index = slice | Tensor
_ASKED_FOR_DENSE = (
    "An operation with no linear-time form asked for it: to_dense(), a Cholesky factor, or a combination with "
    "a dense matrix or with a kernel that has its own forward."
)


def is_everything(index: Index | int) -> bool:
    """Return whether an index is the slice ``:``."""
    return isinstance(index, slice) and index == EVERYTHING


@singledispatch
def as_ours(operator: object) -> PointOperator | None:
    """Return the same matrix as one of our operators, or None. `conversion` registers a rule for each wrapper."""
    return operator if isinstance(operator, PointOperator) else None


class PointOperator(LinearOperator):
    """An operator whose rows belong to the points ``x``.

    Every tensor argument is a (*batch, rows, columns) matrix, and their batches broadcast. Each keyword argument
    becomes an attribute. Construction costs nothing: GPyTorch builds many operators that it never uses.
    """

    kernel_state: KernelState
    #: The kernel's ``method`` argument: "auto", or the method that the user has forced.
    preference: str
    # These arguments are given only where they are true. The first two are fields of the `Problem`.
    is_torch_only = False
    reads_slopes = False
    #: Whether its rows are exact observations, so that a singular matrix raises an error. See `Jitter`.
    forbids_jitter = False
    #: Whether the caller has already said why it is made dense, or needs to say nothing.
    is_announced = False
    #: The arguments that affect only gradients and not values. Those gradients are computed only if asked for.
    deferred_arguments: tuple[str, ...] = ()

    def __init__(self, x: Tensor, **arguments: Any) -> None:
        super().__init__(x)
        # The base class would sort these too, but would test each for being an operator, which shows in a small step.
        for name in sorted(arguments):
            is_tensor = isinstance(arguments[name], Tensor)
            (self._differentiable_kwargs if is_tensor else self._nondifferentiable_kwargs)[name] = arguments[name]
        self.x = x
        self.__dict__.update(arguments)
        self._batch = batch_of(x, *self._differentiable_kwargs.values())

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        # Formats 1 to 5 used ``preference`` for other requests too.
        if (old := self.preference) in ("", "torch_only", "reads_slopes"):
            fields = {"preference": "auto", "is_torch_only": old == "torch_only", "reads_slopes": old == "reads_slopes"}
            self.__dict__.update(fields, _nondifferentiable_kwargs=self._nondifferentiable_kwargs | fields)

    @property
    def is_stock(self) -> bool:
        """Whether only stock kernels made it."""
        return False

    def replace(self, **changes: Any) -> Self:
        """Return an operator of the same class, with some arguments changed."""
        return type(self)(**{"x": self.x, **self._kwargs, **changes})

    def evaluate_kernel(self) -> Self:
        return self

    def _set_requires_grad(self, val: bool) -> None:
        # A Kronecker product sets the flag that an operator already has, which must not spread it to the points.
        if val != self.requires_grad:
            super()._set_requires_grad(val)

    def without_deferred(self) -> Self:
        """Return the operator without its `deferred_arguments`, which has the same values."""
        return self.replace(**dict.fromkeys(self.deferred_arguments)) if self.deferred_arguments else self

    @uncompiled
    def compute(self, function: Callable[..., Sequence[Tensor]], *tensors: Tensor) -> Sequence[Tensor]:
        """Return ``function(operator, *tensors)``, which calls a solver, with derivatives of every kind and order.

        The fast solvers have plain first derivatives only. For any other, the function runs again in plain torch.
        """
        if under_transform():
            return function(self.replace(is_torch_only=True), *tensors)
        values = function(self.without_deferred(), *tensors)
        if not torch.is_grad_enabled():
            return values
        late = [name for name in self.deferred_arguments if name in self._differentiable_kwargs]
        own = {"x": self.x, **self._differentiable_kwargs}
        tracked: dict[str | int, Tensor] = {
            key: tensor for key, tensor in (*own.items(), *enumerate(tensors)) if tensor.requires_grad
        }
        deferred = {name: tracked.pop(name) for name in late if name in tracked} if late else {}
        again = _Recomputation(type(self), own | self._nondifferentiable_kwargs, function, tensors, [*tracked], late)
        values = with_higher_derivatives(values, [*tracked.values()], again.run)
        if deferred:
            again = again._replace(tracked=[*deferred], unneeded=())
            values = with_deferred_gradient(values, [*deferred.values()], again.run)
        return values

    def _size(self) -> torch.Size:
        return torch.Size((*self._batch, self.x.shape[-2], self.x.shape[-2]))

    def _map_batch(self, change: Callable[[Tensor], Tensor]) -> Self:
        """Change the batch axes of every argument that has any. ``x`` always does, so that it carries the shape."""

        def changed(tensor: Tensor) -> Tensor:
            is_shared = tensor is not self.x and tensor.shape[:-2].numel() == 1
            return tensor.reshape(tensor.shape[-2:]) if is_shared else change(tensor.expand(*self._batch, -1, -1))

        return self.replace(
            x=changed(self.x), **{name: changed(tensor) for name, tensor in self._differentiable_kwargs.items()}
        )

    def _expand_batch(self, batch_shape: torch.Size) -> Self:
        return self.replace(x=self.x.expand(*batch_shape, -1, -1))

    def _permute_batch(self, *dims: int) -> Self:
        return self._map_batch(lambda tensor: tensor.permute(*dims, -2, -1))

    def _unsqueeze_batch(self, dim: int) -> Self:
        return self._map_batch(lambda tensor: tensor.unsqueeze(dim))

    def _getitem(self, row_index: Index, col_index: Index, *batch_indices: Index | int) -> LinearOperator:
        operator = (
            self if all(map(is_everything, batch_indices)) else self._map_batch(lambda tensor: tensor[batch_indices])
        )
        return (
            operator if is_everything(row_index) and is_everything(col_index) else operator._block(row_index, col_index)
        )

    def _block(self, rows: Index, columns: Index) -> LinearOperator:
        return LinearOperator._getitem(self, rows, columns, *[EVERYTHING] * len(self._batch))

    def apply_to(self, function: Callable[[Tensor], Tensor], rhs: Tensor) -> Tensor:
        """Apply a map of float64 matrices with ``matmul``'s rules for shapes and dtypes."""
        shape = _matmul_broadcast_shape(self.shape, rhs.shape)
        result = function(rhs.double().unsqueeze(-1)).squeeze(-1) if rhs.dim() == 1 else function(rhs.double())
        return result.to(torch.promote_types(self.dtype, rhs.dtype)).expand(shape).contiguous()

    def matmul(self, other: Tensor | LinearOperator) -> Tensor | LinearOperator:
        # `_matmul` is differentiable as it stands, so the base class's rebuilding is not needed.
        return self._matmul(other) if isinstance(other, Tensor) else super().matmul(other)

    @abstractmethod
    def _dense(self) -> Tensor:
        """Return the dense matrix in float64."""

    @uncompiled
    def dense(self) -> Tensor:
        """Return the dense matrix in float64, with a warning if it is large."""
        if not self.is_announced:
            self.kernel_state.announce_dense(self.shape, self.device, _ASKED_FOR_DENSE, copies=3)
        return self._dense()

    @cached
    def to_dense(self) -> Tensor:
        return self.dense().to(self.dtype).expand(self.shape).contiguous()

    @property
    def tensor(self) -> Tensor:
        """The dense matrix, under the name that it has on the operator of a stock kernel."""
        return self.to_dense()


class _Recomputation(NamedTuple):
    """A call of `PointOperator.compute`, to be repeated during a backward pass."""

    kind: type[PointOperator]
    arguments: dict[str, Any]
    function: Callable[..., Sequence[Tensor]]
    tensors: Sequence[Tensor]
    #: What each input of the repeat stands for: an argument by its name, or one of the ``tensors`` by its place.
    tracked: Sequence[str | int]
    #: The arguments that matter only if the gradients will be differentiated in turn.
    unneeded: Sequence[str]

    def run(self, inputs: Sequence[Tensor], torch_only: bool, keeps_graph: bool) -> Sequence[Tensor]:
        given = dict(zip(self.tracked, inputs))
        arguments = {name: given.get(name, value) for name, value in self.arguments.items()}
        arguments |= dict.fromkeys(() if keeps_graph else self.unneeded)
        arguments |= {"is_torch_only": True} if torch_only else {}
        tensors = (given.get(place, tensor) for place, tensor in enumerate(self.tensors))
        return self.function(self.kind(**arguments), *tensors)
