"""What a backend runs: one or two sweeps along each series of a batch."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.backends.expression import Expr, Symbols, gradients, leaves


class Associative(NamedTuple):
    """How to run a nonlinear recurrence as a parallel scan.

    ``lift(model, *inputs)`` turns one step into an element, and ``combine(model, earlier, later)`` joins two.
    An element starts with the carry that its steps would produce from the initial carry.
    """

    lift: Callable[..., Symbols]
    combine: Callable[..., Symbols]


@dataclass(eq=False)
class Sweep:
    """A pass along a series. It is affine in its carry, or has an associative form, or is marked `short`."""

    carry: Symbols
    initial: Symbols
    updated: Symbols
    #: Written at every step.
    outputs: Sequence[Symbols] = ()
    #: Functions of the last carry, written once.
    totals: Sequence[Symbols] = ()
    reverse: bool = False
    #: The element of one step, and the rule that joins two elements.
    associative: tuple[Callable[[], Symbols], Callable[[Symbols, Symbols], Symbols]] | None = None
    #: The series is no longer than two of the backend's chunks, so it may be walked step by step on any device.
    short: bool = False


@dataclass(eq=False)
class Program:
    """Sweeps over inputs of shape (*batch, length, width), whose batch and length axes broadcast.

    The results are each sweep's outputs and then its totals. A second sweep may use the first one's formulas:
    those in `kept` are stored, and the others are computed again.
    """

    inputs: Sequence[Symbols]
    sweeps: Sequence[Sweep]
    kept: Sequence[Expr] = field(default_factory=tuple)
    #: Results may have broadcast axes, and are then summed over them.
    summing: bool = False

    @cached_property
    def result_widths(self) -> list[int]:
        return [len(result) for sweep in self.sweeps for result in (*sweep.outputs, *sweep.totals)]

    @cached_property
    def tape(self) -> dict[Expr, Hashable]:
        stored = dict.fromkeys(node for node in self.kept if isinstance(node, Expr))
        return {node: ("tape", index) for index, node in enumerate(stored)}

    @cached_property
    def adjoint(self) -> Program:
        """For a single sweep: the program from the inputs and the outputs' gradients to the inputs' gradients."""
        (sweep,) = self.sweeps
        seeds = [leaves(len(self.inputs) + index, len(output)) for index, output in enumerate(sweep.outputs)]
        carry = leaves("adjoint", len(sweep.carry))
        updated, *input_gradients = gradients(
            np.concatenate([sweep.updated, *sweep.outputs]),
            np.concatenate([carry, *seeds]),
            [sweep.carry, *self.inputs],
        )
        sweeps = [Sweep(carry, np.zeros(len(carry)), updated, input_gradients, reverse=not sweep.reverse)]
        if len(carry):
            replay = Sweep(sweep.carry, sweep.initial, sweep.updated, (), (), sweep.reverse, sweep.associative)
            sweeps.insert(0, replay)
        return Program([*self.inputs, *seeds], sweeps, kept=list(sweep.carry), summing=True)


def input_symbols(widths: Sequence[int]) -> list[Symbols]:
    return [leaves(index, width) for index, width in enumerate(widths)]


@cache
def trace(
    step: Callable[..., Sequence[Symbols]],
    model: Hashable,
    widths: tuple[int, ...],
    initial: tuple[float, ...],
    reverse: bool,
    associative: Associative | None,
) -> Program:
    """Record ``step(model, carry, *inputs) -> (carry, *outputs)``, or ``step(model, *inputs)`` with no carry."""
    inputs, carry = input_symbols(widths), leaves("carry", len(initial))
    updated, *outputs = step(model, carry, *inputs) if initial else (carry, *step(model, *inputs))
    sweep = Sweep(carry, initial, updated, [np.array(output, dtype=object).ravel() for output in outputs])
    sweep.reverse = reverse
    if associative is not None:
        sweep.associative = (lambda: associative.lift(model, *inputs), lambda a, b: associative.combine(model, a, b))
    return Program(inputs, [sweep])


def series_shape(tensors: Sequence[Tensor]) -> tuple[int, ...]:
    """The broadcast (*batch, length) of a program's inputs."""
    shapes = {tensor.shape[:-1] for tensor in tensors}
    return tuple(shapes.pop()) if len(shapes) == 1 else np.broadcast_shapes(*shapes)


class Backend(Protocol):
    #: As `settings.backend` spells it.
    name: str
    #: The noise, as a share of the variance, that a covariance root needs to stay stable on near-repeats.
    root_noise_floor: float

    def chunk_length(self, states: int) -> int:
        """How many points a sweep marked `short` should cover."""

    def is_saturated(self, series: int, length: int) -> bool:
        """Whether this many series of this length keep the hardware busy without being cut into chunks."""

    def run(
        self, program: Program, inputs: Sequence[Tensor], shapes: Sequence[tuple[int, ...] | torch.Size | None]
    ) -> list[Tensor | None]:
        """Run on float64 tensors. ``shapes`` gives each result's (*batch, length), or None to skip it."""

    def run_into(self, program: Program, inputs: Sequence[Tensor], results: Sequence[Tensor | None]) -> None:
        """The same, into tensors that are there."""
