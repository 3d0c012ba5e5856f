"""Converts a tree of kernels into one `Covariance`, by the rule registered for each class of kernel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple, TypeVar

import torch
from gpytorch.kernels import Kernel, LinearKernel, ScaleKernel
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from kp_gpytorch.backends.storage import same_memory
from kp_gpytorch.broadcasting import concatenate_columns, take_columns
from kp_gpytorch.covariance.factors import Factor, WhiteNoise
from kp_gpytorch.covariance.features import Features
from kp_gpytorch.covariance.slopes import with_slopes
from kp_gpytorch.covariance.terms import Covariance, Term
from kp_gpytorch.operators.kernel import KernelMatrix, kernel_matrix
from kp_gpytorch.solvers.forcing import common_method
from kp_gpytorch.structure.kernel_state import ForeignState, KernelState, leading
from kp_gpytorch.transforms import inspect_values, refuse_tracing, under_transform

#: The detached alias of each tensor that `_detached` has seen.
_aliases = WeakTensorKeyDictionary()


class NotConvertibleError(Exception):
    """The tree has a node that only its own ``forward`` can evaluate."""


class OurKernel(Kernel):
    """A kernel that always has a rule, and whose ``forward`` gives one of our operators."""

    #: Whether it is white noise. That tells equal inputs apart, which works only in a tree that converts as a whole.
    is_white = False

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._memory = KernelState()


class Table:
    """The points that the whole tree is called on, and then the columns that its kernels have computed from them."""

    def __init__(self, left: Tensor, right: Tensor) -> None:
        self.left, self.right, self.is_square = left, right, left is right
        self.given_columns = left.shape[-1]

    def append(self, left: Tensor, right: Tensor) -> tuple[int, ...]:
        """Add columns to the left and the right points, and return the numbers of the new columns."""

        def joined(points: Tensor, more: Tensor) -> Tensor:
            # Integer times would lose digits beside a float32 column.
            return concatenate_columns(points if points.is_floating_point() else points.double(), more)

        first, self.left = self.left.shape[-1], joined(self.left, left)
        self.right = self.left if self.is_square else joined(self.right, right)
        return tuple(range(first, self.left.shape[-1]))


class Inputs(NamedTuple):
    """The columns of the table that a kernel is given."""

    columns: tuple[int, ...]
    table: Table

    @staticmethod
    def of(left: Tensor, right: Tensor) -> Inputs:
        return Inputs(tuple(range(left.shape[-1])), Table(left, right))

    @property
    def width(self) -> int:
        return self.table.left.shape[-1]

    def points(self) -> tuple[Tensor, Tensor]:
        """Return these columns of the left points and of the right points."""
        left = take_columns(self.table.left, self.columns)
        return left, left if self.table.is_square else take_columns(self.table.right, self.columns)


class ConvertedKernel(NamedTuple):
    """A converted kernel: its covariance, and the rows of the matrix that each input gives."""

    covariance: Covariance
    #: Each input gives a row for each of this many tasks, whose number is a further column.
    tasks: int = 0
    #: If set, each of those rows becomes two: its value, and its slope along this column.
    slope: int | None = None

    @staticmethod
    def of(factors: Sequence[Factor], parameters: Tensor, inputs: Inputs) -> ConvertedKernel:
        """Return a single term: the product of these factors, with parameters of shape (*batch, 1, slots)."""
        return ConvertedKernel(Covariance.of(factors, parameters, inputs.width))

    def rows(self, x: Tensor) -> Tensor:
        """Return the points of the matrix's rows: for each input, every task's value and then every task's slope."""
        if not self.tasks and self.slope is None:
            return x
        by_task = x.unsqueeze(-2)
        if self.tasks:
            by_task = concatenate_columns(
                by_task, torch.arange(self.tasks, dtype=x.dtype, device=x.device).unsqueeze(-1)
            )
        if self.slope is None:
            return by_task.flatten(-3, -2)
        direction = x.new_tensor([[column == self.slope for column in range(by_task.shape[-1])]])
        values, slopes = with_slopes(by_task, 0 * direction, weight=1.0), with_slopes(by_task, direction, weight=0.0)
        return torch.cat([values, slopes], -2).flatten(-3, -2)

    def widened(self, width: int) -> ConvertedKernel:
        """Return the same kernel for a table that has since grown to this width. The tasks' column stays last."""
        own, total = self.covariance, width + bool(self.tasks)
        if own.width == total:
            return self
        columns = [*range(own.width - 1), width] if self.tasks else range(own.width)
        terms = tuple(tuple(factor.moved(columns) for factor in term) for term in own.terms)
        return self._replace(covariance=replace(own, terms=terms, width=total))

    def matrix(self, table: Table, preference: str, kernel_state: KernelState) -> KernelMatrix:
        """Return the lazy kernel matrix on the table's points. Terms of white noise become its diagonal."""
        refuse_tracing()
        covariance, left = self.widened(table.left.shape[-1]).covariance, self.rows(table.left)
        right = left if table.is_square else self.rows(table.right)
        if covariance.width > table.given_columns:
            covariance = replace(covariance, labels=tuple(range(table.given_columns)))
        if not torch.is_grad_enabled() and not under_transform():
            # The matrix is lazy, and may be evaluated after `no_grad` has ended.
            covariance, left, right = covariance.map(_detached), _detached(left), _detached(right)
        white = [number for number, term in enumerate(covariance.terms) if is_white(term)]
        if not white:
            return kernel_matrix(left, right, covariance, preference, kernel_state)
        others = [number for number in range(len(covariance.terms)) if number not in white]
        # A matrix needs at least one term, so pure white noise gets one with a scale of zero.
        zero_scale = 0 * covariance.scales[..., :1].detach()
        zero = replace(covariance, terms=((Features((0,), range(0)),),), scales=zero_scale)
        matrix = kernel_matrix(left, right, covariance.only(others) if others else zero, preference, kernel_state)
        if not table.is_square:
            return matrix
        noise = covariance.only(white).map(Tensor.double)
        noise.check_points(left)
        return matrix.replace(noise=noise.variance_at(left.double()).unsqueeze(-1))


def _detached(tensor: Tensor) -> Tensor:
    """Detach a tensor to the same alias each time, since kernels that are given one tensor read the same columns."""
    if not tensor.requires_grad:
        return tensor
    if tensor not in _aliases or not same_memory(_aliases[tensor], tensor):
        _aliases[tensor] = tensor.detach()
    return _aliases[tensor]


def is_white(term: Term) -> bool:
    """Return whether a term has white noise as a factor."""
    return any(isinstance(factor, WhiteNoise) for factor in term)


_Rule = TypeVar("_Rule", bound=Callable[..., ConvertedKernel])
_RULES: dict[type | str, Callable[..., ConvertedKernel]] = {}
#: A subclass that replaces any of these is no longer the kernel that it inherits from.
_DEFINING_METHODS = ("forward", "__call__", "covar_dist", "num_outputs_per_input")
_EXACT_STRATEGIES = (Kernel.prediction_strategy, LinearKernel.prediction_strategy)


def rule(*kinds: type | str) -> Callable[[_Rule], _Rule]:
    """Register ``function(kernel, inputs)`` as the conversion of what the ``forward`` of these classes computes.

    The function returns a `ConvertedKernel`. A class of a library that may not be installed is given by its full name.
    """

    def register(function: _Rule) -> _Rule:
        _RULES.update(dict.fromkeys(kinds, function))
        _rule_for.cache_clear()
        return function

    return register


#: Registers the rule for a kernel that has none of its own.
default_rule = rule(Kernel)


@cache
def _rule_for(kind: type) -> Callable[..., ConvertedKernel]:
    """Return the rule of the nearest base class that computes the same kernel, or else the default rule."""
    for parent in kind.__mro__:
        found = _RULES.get(parent) or _RULES.get(f"{parent.__module__}.{parent.__qualname__}")
        if found and all(getattr(kind, name) is getattr(parent, name) for name in _DEFINING_METHODS):
            return found
    return _RULES[Kernel]


def is_patched(kernel: torch.nn.Module) -> bool:
    """Return whether a method was replaced on the instance, so that its class no longer says what it computes."""
    return not vars(kernel).keys().isdisjoint(_DEFINING_METHODS)


def convert_forward(kernel: Kernel, inputs: Inputs) -> ConvertedKernel:
    """Convert ``kernel.forward``, which ignores the kernel's own ``active_dims``."""
    if is_patched(kernel):
        raise NotConvertibleError
    kind: type = type(kernel)
    return _rule_for(kind)(kernel, inputs)


def convert_active(kernel: Kernel, inputs: Inputs) -> ConvertedKernel:
    """Convert a call of the kernel, which first selects its ``active_dims``."""
    if kernel.active_dims is not None:
        active = inspect_values(lambda dims: dims.flatten().tolist(), kernel.active_dims)
        if not all(0 <= dim < len(inputs.columns) for dim in active):
            raise IndexError(f"active_dims is {active}, but the inputs have {len(inputs.columns)} columns, from 0 up.")
        inputs = inputs._replace(columns=tuple(inputs.columns[dim] for dim in active))
    return convert_forward(kernel, inputs)


def require_ard(kernel: Kernel, inputs: Inputs) -> None:
    """Raise GPyTorch's error if the kernel's ``ard_num_dims`` does not match its inputs."""
    if kernel.ard_num_dims not in (None, 1, len(inputs.columns)):
        raise RuntimeError(
            f"Expected the input to have {kernel.ard_num_dims} dimensionality (based on the ard_num_dims argument). "
            f"Got {len(inputs.columns)}. Change ard_num_dims, or set active_dims."
        )


def is_approximation(kernel: Kernel) -> bool:
    """Return whether a kernel has a prediction strategy of its own, as an interpolation or random features do."""
    if type(kernel).prediction_strategy is ScaleKernel.prediction_strategy:
        return is_approximation(kernel.base_kernel)
    return type(kernel).prediction_strategy not in _EXACT_STRATEGIES


def our_kernels(kernel: torch.nn.Module) -> list[Kernel]:
    """Return the accelerated kernels in a module: those of our classes, and those that `accelerate` has marked."""
    # Every call of a kernel asks, and `Module.modules` spends most of its time on their names.
    seen, pending = dict[int, Any](), list[Any]([kernel])
    while pending:
        if (module := pending.pop()) is not None and id(module) not in seen:
            seen[id(module)] = module
            pending += reversed(module._modules.values())
    return [module for module in seen.values() if isinstance(vars(module).get("_memory"), KernelState)]


def convert_call(
    kernel: Kernel, x1: Tensor, x2: Tensor | None, convert: Callable[..., ConvertedKernel] = convert_active
) -> KernelMatrix | None:
    """Return ``kernel(x1, x2)`` as one of our operators, or None if the tree cannot be converted."""
    x2 = x1 if x2 is None else x2
    if min(x1.dim(), x2.dim()) == 1 and kernel.active_dims is not None and convert is convert_active:
        return None
    left = x1.unsqueeze(-1) if x1.dim() == 1 else x1
    right = left if x2 is x1 else x2.unsqueeze(-1) if x2.dim() == 1 else x2
    if left.shape[-1] != right.shape[-1]:
        return None
    inputs = Inputs.of(left, right)
    try:
        converted = convert(kernel, inputs)
    except NotConvertibleError:
        if any(isinstance(each, OurKernel) and each.is_white for each in kernel.modules()):
            raise ValueError(
                "KPWhiteNoiseKernel cannot share a tree with a kernel that only its own forward can evaluate: GPyTorch "
                "slices the inputs of those, and a row is then no longer known to be itself. Add the noise in the "
                "model's forward instead, as covar_module(x) + white_noise(x)."
            ) from None
        return None
    ours = our_kernels(kernel)
    kernel_state = leading(each._memory for each in ours) or ForeignState()
    return converted.matrix(inputs.table, method_of(ours, kernel_state), kernel_state)


def method_of(kernels: Sequence[Kernel], kernel_state: KernelState) -> str:
    """Return the ``method`` that some accelerated kernels ask for together."""
    return common_method((vars(each).get("method") for each in kernels), kernel_state)
