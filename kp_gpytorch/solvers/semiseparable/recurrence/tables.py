"""The layout of the loops' memory. The loops check no bounds, so every size and address that they use is made here.

One call of a loop runs several *sweeps*: one for each member of a batch, or one from each end of a lone series. Their
`Plan`s are held as a single one, in which a field that differs between them is an array.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from kp_gpytorch.backends.vectors import LANES, address_of, aligned_zeros
from kp_gpytorch.solvers.semiseparable.recurrence.generators import Generators
from kp_gpytorch.solvers.semiseparable.recurrence.plan import SLOTS, TILE, Channel, Plan, Scratch

#: Threads that add into separate sums keep them this many numbers apart. That is two cache lines, to avoid false
#: sharing.
_PADDING = 16


class Table:
    """Rows of integers for the loops to read. The table keeps alive the ``memory`` that its addresses point into."""

    def __init__(self, rows: object, *memory: object) -> None:
        self._rows, self._memory = np.ascontiguousarray(rows, dtype=np.int64), memory
        self.address, self.length = address_of(self._rows), len(self._rows)

    @staticmethod
    def of_fields(fields: Sequence[Any], length: int) -> "Table":
        """Return a table of so many rows. Each of the ``fields`` is an integer, or an array with one for each row."""
        rows = np.empty((length, len(fields)), dtype=np.int64)
        rows[:] = [0 if isinstance(field, np.ndarray) else field for field in fields]
        for place, field in enumerate(fields):
            if isinstance(field, np.ndarray):
                rows[:, place] = field
        return Table(rows)


def by_sweep(values: ArrayLike) -> Any:
    """Return one integer for each sweep, as the field of a `Plan`."""
    return np.asarray(values)


def addresses_of(array: np.ndarray) -> Any:
    """Return the address of each slice of an array along its first axis, for the field of a `Plan`."""
    return address_of(array) + np.arange(len(array)) * (array.strides[0] // array.itemsize)


def as_array(operand: Tensor) -> np.ndarray:
    return operand.double().numpy(force=True)


def columns_of(arrays: Sequence[np.ndarray], sweeps: int, points: int, by_block: range = range(0)) -> Table:
    """Return the table of `Column`s of some operands, with those of each copy together.

    An operand has a row for each point, or for each block if its number is in ``by_block``. It may also have one row
    that serves all, or no rows if it is an unwanted gradient. It has a slice for each sweep, or one for all.
    """
    headers = []
    for number, array in enumerate(arrays):
        slices, copies, rows, width = array.shape
        if 1 < rows < (-(-points // LANES) if number in by_block else points) or 1 < slices < sweeps:
            raise ValueError(f"A matrix with {rows} rows was given for {points} points. Give a row for each point.")
        by_slice, by_copy, down, across = (
            stride // array.itemsize if size > 1 and rows else 0 for size, stride in zip(array.shape, array.strides)
        )
        strides = (0, down) if number in by_block else (down, 0)
        headers.append((address_of(array) if rows else 0, *strides, by_slice, by_copy, across, width, copies * width))
    # Each column starts as a copy of its operand's header, whose last four fields only serve to find its address.
    counts = np.array([header[-1] for header in headers])
    table = np.array(headers, dtype=np.int64).repeat(counts, 0)
    places = np.arange(len(table)) - (counts.cumsum() - counts).repeat(counts)
    copy, column = places // table[:, -2], places % table[:, -2]
    table[:, 0] += copy * table[:, -4] + column * table[:, -3]
    return Table(table[:, :-4], arrays)


class Gradients:
    """Storage for the ``needed`` gradients in some operands, as the `arrays` into which so many ``sweeps`` write.

    The gradient in an operand of one row is a sum over points, so each sweep gets its own copy. So does each of the
    ``members``, of an operand that they share.
    """

    def __init__(self, operands: Sequence[Tensor], needed: Sequence[bool], members: int, sweeps: int) -> None:
        def zeros(shape: torch.Size, need: bool) -> np.ndarray:
            _, copies, rows, width = shape
            if need and rows == 1:
                return np.zeros((sweeps, copies, 1, width + _PADDING))[..., :width]
            return np.zeros((members, copies, rows * need, width))

        self._shapes, self._needed = [operand.shape for operand in operands], needed
        self.arrays = list(map(zeros, self._shapes, needed))

    def results(self) -> list[Tensor | None]:
        """Return the gradients, summed over those copies, with None for those that are not needed."""
        return [
            torch.from_numpy(array if len(array) == shape[0] else array.sum(0, keepdims=True)) if need else None
            for array, shape, need in zip(self.arrays, self._shapes, self._needed)
        ]


def _channels(generators: Generators, starts: Sequence[int], paths: int) -> tuple[list[Channel], int]:
    """Return the `Channel`s, and the offset in a record at which their paths end.

    ``starts`` are the offsets of the operands' columns, and ``paths`` is that of the first path. The states are in the
    order of the terms, as they are on the torch path.
    """
    families, count = generators.families, len(generators.families)
    places = sorted(
        (term, number, copy) for number, each in enumerate(families) for copy, term in enumerate(each.terms)
    )
    channels, first = [], 0
    for _, number, copy in places:
        order, rank = families[number].first.split.order, families[number].first.rank
        features, reads, writes = starts[3 * number : 3 * number + 3]
        steps, block_transition = (starts[at * count + number] + copy * order**2 * LANES for at in (3, 4))
        # If each feature is a channel of its own, those channels share their transitions.
        split_into, own_rank = (rank, 1) if generators.is_per_feature else (1, rank)
        for feature in range(split_into):
            shift = (copy * split_into + feature) * order * LANES
            offsets = features, reads + shift, writes + shift, steps, block_transition, paths
            channels.append(Channel(order, own_rank, first + feature, rank, *offsets))
            paths += 2 * SLOTS * order * LANES
        first += order * rank
    return channels, paths


class Operands:
    """The inputs of the loops: the generators and the ``targets`` (members or 1, n or 1, k).

    Checkpoints are ``span`` points apart. Their `plan` is that of a sweep from the left along each member, which stores
    no results.
    """

    def __init__(self, generators: Generators, targets: Tensor, span: int) -> None:
        self.tensors, self.members = [*generators.operands, targets.unsqueeze(1)], generators.members
        self.points, count = generators.size, len(generators.families)
        self._transitions, self._by_block = slice(3 * count, 4 * count), range(4 * count, 5 * count)
        arrays = self._with_blocks(list(map(as_array, self.tensors)))
        self._columns = columns_of(arrays, self.members, self.points, self._by_block)
        widths = (LANES * each.shape[1] * each.shape[3] for each in arrays)
        *starts, noise, target_values, places = accumulate(widths, initial=0)
        size = -(-(generators.states + targets.shape[-1]) // LANES) * LANES
        channels, reads = _channels(generators, starts, places + LANES + size)
        self._channels = Table(channels)
        tall = size * LANES
        writes, diagonal, explained_reads, new_writes, explained, end = accumulate(
            [reads + tall, tall, TILE, tall, tall, size * size]
        )
        self.plan = Plan(
            sweep=by_sweep(np.arange(self.members)),
            points=by_sweep(generators.lengths),
            first_block=0,
            blocks=by_sweep(-(-generators.lengths // LANES)),
            blocks_in_span=span // LANES,
            direction=1,
            channels=self._channels.address,
            channel_count=len(channels),
            is_diagonal=all(channel.order == 1 for channel in channels),
            columns=self._columns.address,
            column_count=self._columns.length,
            states=generators.states,
            targets=targets.shape[-1],
            size=size,
            noise=noise,
            target_values=target_values,
            places=places,
            decays=places + LANES,
            reads=reads,
            writes=writes,
            inward=reads,
            outward=writes,
            diagonal=diagonal,
            explained_reads=explained_reads,
            new_writes=new_writes,
            explained=explained,
            record_size=end,
        )

    def _with_blocks(self, arrays: list[np.ndarray]) -> list[np.ndarray]:
        """Insert after the transitions a view of their rows that cross whole blocks."""
        end = self._transitions.stop
        return [*arrays[:end], *(each[:, :, self.points :] for each in arrays[self._transitions]), *arrays[end:]]

    def columns_like(self, arrays: list[np.ndarray]) -> Table:
        """Return the table of `Column`s of arrays that correspond to the `tensors`, such as their gradients."""
        return columns_of(self._with_blocks(arrays), self.members, self.points, self._by_block)

    def from_both_ends(self, to_the_middle: bool = True) -> Plan:
        """Return the plan of a sweep from each end of a lone series, to the middle or else along all of it."""
        plan, blocks = self.plan, -(-self.points // LANES)
        sides = {
            "sweep": (0, 1),
            "first_block": (0, blocks - 1),
            "blocks": (blocks // 2, blocks - blocks // 2) if to_the_middle else (blocks, blocks),
            "direction": (1, -1),
            "inward": (plan.reads, plan.writes),
            "outward": (plan.writes, plan.reads),
        }
        return plan._replace(**{name: by_sweep(pair) for name, pair in sides.items()})


class Workspace(Table):
    """One thread's `Scratch` memory. It serves any number of sweeps, if they all go the same way."""

    def __init__(self, plan: Plan) -> None:
        records = aligned_zeros(plan.blocks_in_span + 3, plan.record_size)
        records[:, plan.places : plan.places + LANES] = np.arange(LANES)
        records[:, plan.decays : plan.decays + plan.size] = 1
        # A few spare rows keep the matrices out of each other's cache sets.
        squares, tall_matrices = aligned_zeros(3, plan.size + 3, plan.size), aligned_zeros(8, plan.size + 3, LANES)
        # The last fields each get as much room as a tall matrix.
        addresses = *addresses_of(records)[[0, -2, -1]], *addresses_of(squares), *addresses_of(tall_matrices)
        super().__init__(Scratch(*addresses), records, squares, tall_matrices)
