"""Copies of modules in which each member of a batch has its own parameters."""

import copy
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeVar

import torch
from gpytorch.constraints import Interval
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import LaplaceLikelihood, Likelihood, MultitaskGaussianLikelihood, StudentTLikelihood
from gpytorch.likelihoods.noise_models import Noise, _HomoskedasticNoiseBase
from gpytorch.means import ConstantMean, LinearMean, MultitaskMean, ZeroMean
from gpytorch.models import GP
from gpytorch.priors import Prior
from torch import Tensor
from torch.nn import Module, ModuleDict, ModuleList, Parameter

_Module = TypeVar("_Module", bound=Module)
#: By GPyTorch's convention, these take parameters with leading batch axes. Any other module is run for each member.
_TAKE_BATCHES = Kernel, Likelihood, Noise, GP, Interval, Prior, ModuleList, ModuleDict
#: So do these classes themselves. A subclass may have a ``forward`` that does not.
_STOCK_MEANS = ConstantMean, LinearMean, MultitaskMean, ZeroMean
#: These do not keep their ``batch_shape``.
_WITHOUT_BATCH_SHAPE = (
    LinearMean,
    _HomoskedasticNoiseBase,
    MultitaskGaussianLikelihood,
    StudentTLikelihood,
    LaplaceLikelihood,
)


def with_parameters(module: _Module, replacements: Mapping[Tensor, Tensor]) -> _Module:
    """Return a shallow copy of a module that reads other tensors for some parameters. The original is not altered."""
    stand_in = object.__new__(type(module))
    parameters = {name: replacements.get(each, each) for name, each in module._parameters.items() if each is not None}
    children = {name: with_parameters(each, replacements) for name, each in module._modules.items() if each is not None}
    vars(stand_in).update(
        vars(module), _parameters=module._parameters | parameters, _modules=module._modules | children
    )
    return stand_in


def parameter_returned_by(closure: Callable[[Module], Tensor], module: Module) -> tuple[Module, str] | None:
    """Return the owner and the name of the parameter whose constrained value a prior's closure returns, if it does.

    With every constraint switched off, such a closure returns the parameter itself, and no other closure does.
    """
    unconstrained = with_parameters(module, {})
    for each in unconstrained.modules():
        if isinstance(each, Interval):
            vars(each)["_transform"] = None
    found = closure(unconstrained)
    for owner in module.modules():
        for name, raw in owner.named_parameters(recurse=False):
            is_constrained = getattr(getattr(owner, f"{name}_constraint", None), "enforced", False)
            if found is raw and not (is_constrained and closure(module) is raw):
                return owner, name
    return None


def batch_rank(owner: Module, name: str) -> int:
    """Return the number of batch axes that one of a module's own parameters has."""
    if isinstance(owner, _WITHOUT_BATCH_SHAPE):
        return getattr(owner, name).dim() - (2 if name.endswith(("weights", "covar_factor")) else 1)
    return len(owner._batch_shape if isinstance(owner, Kernel) else getattr(owner, "batch_shape", ()))


def with_members(module: _Module, batch: torch.Size) -> _Module:
    """Return a deep copy in which each member of the ``batch`` has its own copy of every parameter."""
    copied = copy.deepcopy(module)
    _run_foreign_modules_by_member(copied, batch)
    # A parameter that modules share stays shared.
    expanded: dict[Tensor, Parameter] = {}
    for owner in copied.modules():
        own = dict(owner.named_parameters(recurse=False, remove_duplicate=False))
        for name, parameter in own.items():
            if parameter not in expanded:
                shape = (*batch, *parameter.shape[batch_rank(owner, name) :])
                expanded[parameter] = Parameter(parameter.detach().expand(shape).clone(), parameter.requires_grad)
            owner._parameters[name] = expanded[parameter]
        if isinstance(owner, Kernel) or (own and not isinstance(owner, GP)):
            owner.batch_shape = batch  # type: ignore[assignment]
    return copied


def _run_foreign_modules_by_member(module: Module, batch: torch.Size) -> None:
    if isinstance(module, _TAKE_BATCHES) or type(module) in _STOCK_MEANS:
        for child in module.children():
            _run_foreign_modules_by_member(child, batch)
    elif any(True for _ in module.parameters()):
        # An attribute, and not a wrapper, so that the module keeps its class and its parameters their names.
        module.forward = partial(_forward_by_member, module, batch)


def takes_members_in_turn(module: Module) -> bool:
    """Return whether `with_members` has made this module run its class's ``forward`` for each member."""
    return getattr(vars(module).get("forward"), "func", None) is _forward_by_member


def _forward_by_member(module: Module, batch: torch.Size, x: Tensor) -> Tensor:
    """Run a ``forward`` that knows of no batch on each member's parameters and its own rows of x, (*batch, n, d)."""
    parameters = list(module.parameters())
    shape = torch.broadcast_shapes(batch, x.shape[:-2])

    def of_member(rows: Tensor, *own: Tensor) -> Tensor:
        return type(module).forward(with_parameters(module, dict(zip(parameters, own))), rows)

    def flattened(tensor: Tensor, rank: int) -> Tensor:
        return tensor.expand(*shape, *tensor.shape[rank:]).flatten(0, len(shape) - 1)

    arguments = flattened(x, x.dim() - 2), *(flattened(each, len(batch)) for each in parameters)
    return over_rows(of_member, *arguments).unflatten(0, shape)


def over_rows(function: Callable[..., Tensor], *arguments: Any) -> Tensor:
    """Stack the results of a function on each row of its arguments, in one call if `torch.vmap` can make it."""
    try:
        return torch.vmap(function)(*arguments)
    except RuntimeError:
        # A branch on a value, or a call of NumPy, cannot be vectorised. A real error is raised again here.
        return torch.stack(list(map(function, *arguments)))


@torch.no_grad()
def require_separate_members(kernel: Kernel, x: Tensor) -> None:
    """Raise unless a kernel with a class of the user's own keeps the members of a batch apart, on a few rows (m, d)."""
    kinds = [type(each) for each in kernel.modules() if isinstance(each, Kernel)]
    own = [kind.__name__ for kind in kinds if not kind.__module__.startswith(("gpytorch.", "kp_gpytorch."))]
    if not own or kernel.batch_shape:
        return
    # One more member than rows, each with other values, since equal sizes or values would hide a mix-up.
    batched = with_members(kernel, torch.Size([len(x) + 1]))
    for parameter in batched.parameters():
        parameter.movedim(0, -1).add_(torch.linspace(0, 0.1, len(parameter)).to(parameter))
    last = copy.deepcopy(kernel)
    for parameter, values in zip(last.parameters(), batched.parameters()):
        parameter.copy_(values[-1])
    expected = last(x).to_dense()
    try:
        is_right = torch.allclose(batched(x.expand(len(x) + 1, -1, -1)).to_dense()[-1], expected, atol=0)
    except (RuntimeError, IndexError, ValueError):
        is_right = False
    if not is_right:
        raise TypeError(
            f"A batch gives each parameter a leading axis, and {own[0]} does not work with one. Shape its parameters "
            "as (*batch_shape, 1, 1), as GPyTorch's kernels do, or build a model for each series."
        )
