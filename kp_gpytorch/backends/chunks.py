"""Programs derived from a long sweep, so that its chunks can be walked side by side.

Each chunk is first summarised as a map from the carry before it to the carry after it. A shorter sweep over those
summaries gives every chunk's entry, and from there the chunk takes its true steps.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from kp_gpytorch.backends import small_matrices as small
from kp_gpytorch.backends.expression import Expr, Symbols, depends_on, gradients, if_less, leaves, substitute
from kp_gpytorch.backends.program import Program, Sweep, input_symbols


def can_be_cut(program: Program) -> bool:
    return not any(
        sweep.short or sweep.totals or any(isinstance(value, Expr) for value in sweep.initial)
        for sweep in program.sweeps
    )


@cache
def separated(program: Program) -> tuple[Program, Program]:
    """Two sweeps as two programs. The tape is the first one's last result, and the second one's last input."""
    first, second = program.sweeps
    assert second.associative is None
    tape = leaves(len(program.inputs), len(program.tape))
    formulas = substitute(small.join(second.updated, *second.outputs), dict(zip(program.tape, tape)))
    updated, *outputs, _ = small.split(formulas, len(second.updated), *map(len, second.outputs))
    return (
        Program(program.inputs, [replace(first, outputs=[*first.outputs, list(program.tape)])]),
        Program([*program.inputs, tape], [replace(second, updated=updated, outputs=outputs)]),
    )


@cache
def resumed(program: Program) -> Program:
    """The same sweep, from a carry that is given as a last input."""
    (sweep,) = program.sweeps
    entry = leaves(len(program.inputs), len(sweep.carry))
    return Program([*program.inputs, entry], [replace(sweep, initial=entry)])


@cache
def folded(program: Program) -> Program:
    """For an associative sweep: its one total joins the elements of all the steps."""
    (sweep,) = program.sweeps
    assert sweep.associative is not None
    lift, combine = sweep.associative
    element = lift()
    carry = leaves("carry", len(element) + 1)
    joined, has_begun = carry[:-1], carry[-1]
    # A rule need not have an identity, so the first step takes its element as it is.
    updated = [if_less(0.0, has_begun, both, alone) for both, alone in zip(combine(joined, element), element)]
    fold = Sweep(carry, small.zeros(len(carry)), small.join(updated, 1.0), totals=[joined], reverse=sweep.reverse)
    return Program(program.inputs, [fold])


@cache
def entries_from_elements(combine: Callable[..., Symbols], width: int, initial: tuple[float, ...]) -> Program:
    """From the totals of `folded`, the carry before each chunk."""
    (element,), carry = input_symbols([width]), leaves("carry", len(initial))
    updated = combine(small.join(carry, small.zeros(width - len(carry))), element)[: len(carry)]
    return Program([element], [Sweep(carry, initial, updated, [carry], associative=(lambda: element, combine))])


@cache
def homogeneous(program: Program) -> Program:
    """For a step c ↦ Mc + b: the sweep c ↦ Mc + wb, from a last input (c, w). Its one total is the last carry.

    From each unit vector it gives a column of a chunk's map. So the columns have lanes of their own, and no lane holds
    a matrix.
    """
    (sweep,) = program.sweeps
    start, seeds = leaves(len(program.inputs), len(sweep.carry) + 1), leaves("seed", len(sweep.carry))
    # Transposing twice gives Mc with no subtraction of b, which would cost digits.
    (transposed,) = gradients(sweep.updated, seeds, [sweep.carry])
    assert not depends_on(transposed, sweep.carry), "A step must be affine in its carry, or have an associative form."
    (linear,) = gradients(transposed, sweep.carry, [seeds])
    offset = substitute(sweep.updated, dict.fromkeys(sweep.carry, 0.0))
    column = Sweep(sweep.carry, start[:-1], linear + offset * start[-1], totals=[sweep.carry], reverse=sweep.reverse)
    return Program([*program.inputs, start], [column])


@cache
def entries_from_columns(initial: tuple[float, ...]) -> Program:
    """From the totals of `homogeneous`, one column after another, the carry before each chunk."""
    size = len(initial)
    (columns,), carry = input_symbols([(size + 1) * size]), leaves("carry", size)
    return Program([columns], [Sweep(carry, initial, np.append(carry, 1.0) @ columns.reshape(-1, size), [carry])])
