"""The inputs that each kernel and mean is given, which a transform or a network may have changed on the way."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import Likelihood
from gpytorch.means import Mean
from gpytorch.variational import _VariationalStrategy
from torch import Tensor
from torch.nn import Module

#: A kernel or a mean inside one of these is not part of the model's prior, so it gets no start from the targets.
_OUTSIDE_THE_PRIOR = Likelihood, _VariationalStrategy


class _Recorder(Module):
    """A proxy for a kernel or a mean that records its first input. GPyTorch's own calls bypass torch's hooks."""

    def __init__(self, original: Module, seen: dict[Module, Tensor]) -> None:
        super().__init__()
        vars(self).update(_original=original, _seen=seen)

    def __getattr__(self, name: str) -> Any:
        return getattr(vars(self)["_original"], name)

    def __call__(self, x: Tensor, *args: Any, **kwargs: Any) -> Any:
        self._seen.setdefault(self._original, x.detach().unsqueeze(-1) if x.dim() == 1 else x.detach())
        return self._original(x, *args, **kwargs)


def _with_recorders(module: Any, seen: dict[Module, Tensor]) -> Any:
    """Return a shallow copy of the module with a `_Recorder` for each kernel and mean. The original is not altered."""
    if isinstance(module, Kernel | Mean):
        return _Recorder(module, seen)
    if module is None or isinstance(module, _OUTSIDE_THE_PRIOR) or not any(_outermost_kernels_and_means(module)):
        return module
    stand_in = object.__new__(type(module))
    children = {name: _with_recorders(child, seen) for name, child in module._modules.items()}
    vars(stand_in).update(vars(module), _modules=children)
    return stand_in


def _outermost_kernels_and_means(module: Module) -> Iterator[Module]:
    for child in module.children():
        if isinstance(child, Kernel | Mean):
            yield child
        elif not isinstance(child, _OUTSIDE_THE_PRIOR):
            yield from _outermost_kernels_and_means(child)


def inputs_seen(model: Module, forward: Callable[[Module], object] | None, x: Tensor) -> dict[Module, Tensor]:
    """Return the (*batch, n, d) inputs of each outermost kernel and mean, when ``forward(model)`` runs.

    One that is not simply called, as in ``(self.trend + self.season)(x)``, is taken to see the training inputs ``x``.
    A wrong guess costs only a poor start. With no ``forward``, all of them are.
    """
    seen: dict[Module, Tensor] = {}
    if forward is not None:
        with torch.no_grad():
            try:
                forward(_with_recorders(model, seen))
            except (TypeError, AttributeError, RuntimeError):
                # If the stand-ins were not at fault, this raises the model's own error.
                forward(model)
    return {module: seen.get(module, x) for module in _outermost_kernels_and_means(model)}
