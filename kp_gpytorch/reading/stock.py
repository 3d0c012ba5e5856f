"""A stock kernel as a factor."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import torch
from gpytorch.kernels import Kernel, MaternKernel, RBFKernel
from linear_operator import to_dense
from torch import Tensor

from kp_gpytorch.broadcasting import batch_of
from kp_gpytorch.covariance.factors import Factor
from kp_gpytorch.transforms import inspect_values


def settings_of(module: torch.nn.Module) -> Hashable:
    """All but the parameters' values that a module's results depend on: its attributes, buffers and constraints."""

    def own(part: torch.nn.Module) -> Hashable:
        public = {name: value for name, value in vars(part).items() if name[0] != "_" and name != "training"}
        plain = [(name, value) for name, value in public.items() if isinstance(value, float | int | str | tuple)]
        values = [
            inspect_values(lambda each: (each.device, *each.flatten().tolist()), buffer)
            for buffer in part.buffers(False)
        ]
        entries: list[Any] = [type(part), vars(part).get("_transform"), *plain, *values]
        return tuple(entries)

    return tuple(map(own, module.modules()))


def _distances(x1: Tensor, x2: Tensor, diag: bool = False, square_dist: bool = False, **_: object) -> Tensor:
    """`Kernel.covar_dist` from differences. GPyTorch's expands the square, which blurs close sites."""
    left, right = (x1, x2) if diag else (x1.unsqueeze(-2), x2.unsqueeze(-3))
    first, *others = ((here - there).square() for here, there in zip(left.unbind(-1), right.unbind(-1)))
    squares = sum(others, first)
    return squares if square_dist else squares.clamp(min=1e-30).sqrt()


@dataclass(frozen=True)
class StockKernel(Factor):
    """The kernel's own ``forward``, with its raw parameters handed to it like any factor's."""

    signature: Hashable
    #: A copy of the kernel, with the shape of each parameter in the parameter's place.
    template: Kernel = field(compare=False)

    @staticmethod
    def of(kernel: Kernel, columns: tuple[int, ...], slots: int) -> StockKernel:
        template = object.__new__(type(kernel))
        shapes = {name: each.shape[len(kernel.batch_shape) :] for name, each in kernel.named_parameters(recurse=False)}
        vars(template).update(vars(kernel), _parameters=shapes, _modules=dict(kernel._modules))
        return StockKernel(columns, range(slots), (settings_of(kernel), *shapes.items()), template)

    @property
    def name(self) -> str:
        return type(self.template).__name__

    @property
    def has_slope(self) -> bool:
        return isinstance(self.template, RBFKernel)

    def with_parameters(self, parameters: Tensor) -> Kernel:
        kernel, batch, shapes = object.__new__(type(self.template)), parameters.shape[:-2], self.template._parameters
        parts = parameters.split([shape.numel() for shape in shapes.values()], -1)
        values = {name: part.reshape(*batch, *shape) for (name, shape), part in zip(shapes.items(), parts)}
        vars(kernel).update(vars(self.template), _parameters=values, _batch_shape=batch, covar_dist=_distances)
        if isinstance(kernel, RBFKernel | MaternKernel):
            # Without ARD these two take a shortcut that has only a first derivative.
            kernel.ard_num_dims = max(2, kernel.ard_num_dims or 1)
        return kernel

    def _forward(self, left: Tensor, right: Tensor, parameters: Tensor, diag: bool) -> Tensor:
        batch = batch_of(left, right, parameters)
        kernel = self.with_parameters(parameters.expand(*batch, -1, -1))
        return to_dense(kernel.forward(left.expand(*batch, -1, -1), right.expand(*batch, -1, -1), diag=diag))

    def between(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        return self._forward(left, right, parameters, False)

    def paired(self, left: Tensor, right: Tensor, parameters: Tensor) -> Tensor:
        return self._forward(left, right, parameters, True)
