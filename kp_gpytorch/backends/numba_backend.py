"""The CPU backend: programs as numba loops, compiled on first use, and spread over SIMD lanes and threads.

`bind` shares the series among tasks. Each task calls `_drive`, which hands them to the program's compiled loop a
group at a time. numba only compiles and caches that loop: `LoopEmitter` writes its body directly in LLVM.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import binding, ir
from numba.extending import intrinsic
from torch import Tensor

from kp_gpytorch.backends.compilation import compiled, compiled_callback
from kp_gpytorch.backends.lanes import INT64
from kp_gpytorch.backends.loop_emitter import Loop, LoopEmitter
from kp_gpytorch.backends.program import Program, series_shape
from kp_gpytorch.backends.storage import plain_memory
from kp_gpytorch.backends.threads import run_tasks

#: The series that a loop walks at once. Eight fill two AVX2 registers, which hides the latency of a light recurrence.
LANES = 8
#: The fused Kalman filter, whose sweeps are the short ones, has so many live values that it takes one register's width.
_SHORT_SWEEP_LANES = 8 if binding.get_host_cpu_features().get("avx512f") else 4
#: Below about this many steps in all, vectors and threads do not repay a second compilation or their start-up.
_PARALLEL_STEPS = 2**14
#: Several tasks for each thread even out threads that run at different speeds. Each task costs a call from Python.
_TASKS_PER_THREAD = 4
#: A long series with no carry is cut into this many segments, which fill the lanes of eight threads.
_SEGMENTS = 64
#: The number of arguments of a compiled loop. `LoopEmitter` describes them.
_LOOP_ARGUMENTS = 5
_CPU = torch.device("cpu")
#: numba passes only literals to an intrinsic at compile time, so `_emit_loop` finds its `Loop` here by its digest.
_loops_by_digest: dict[str, Loop] = {}


class NumbaBackend:
    """The `Backend` for CPU tensors."""

    name = "numba"
    root_noise_floor = 0.0

    def chunk_length(self, states: int) -> int:
        # With few states, the shorter chunk keeps the tape in the L2 cache. With more, joining the chunks costs most,
        # so they are longer. Neither is a power of two, with which the lanes would compete for the same cache sets.
        return 506 if states <= 4 else 1000

    def is_saturated(self, series: int, length: int) -> bool:
        # Chunks cost a further pass and a join, which short series do not repay, least of all if they fill the lanes.
        return length <= (5000 if series >= 2 * LANES else 2000)

    def run(
        self, program: Program, inputs: Sequence[Tensor], shapes: Sequence[tuple[int, ...] | torch.Size | None]
    ) -> list[Tensor | None]:
        # As in `new_empty`, numpy gives huge pages. Its zeros also cost nothing until they are touched.
        make = np.zeros if program.summing else np.empty
        results = [
            None if shape is None else torch.from_numpy(make((*shape, width)))
            for shape, width in zip(shapes, program.result_widths)
        ]
        self.run_into(program, inputs, results)
        return results

    def run_into(self, program: Program, inputs: Sequence[Tensor], results: Sequence[Tensor | None]) -> None:
        inputs = [plain_memory(tensor, _CPU) for tensor in inputs]
        *batch, length = series_shape(inputs)
        is_pointwise = not program.summing and not any(len(sweep.carry) for sweep in program.sweeps)
        if is_pointwise and math.prod(batch) < _SEGMENTS and length >= _PARALLEL_STEPS:
            segments = list(map(_as_segments, inputs))
            bind(program, segments, list(map(_as_segments, results)))()
        else:
            bind(program, inputs, results)()


def _as_segments(tensor: Tensor | None) -> Any:
    """View each series as a batch of `_SEGMENTS`, which overlap to be equally long and so repeat a little work."""
    if tensor is None:
        return None
    length = tensor.shape[-2]
    if length == 1:
        return tensor.unsqueeze(-3)
    # An odd stride keeps the lanes from competing for the same cache sets.
    stride = (length // _SEGMENTS - 1) | 1
    return tensor.unfold(-2, length - (_SEGMENTS - 1) * stride, stride).mT


def bind(program: Program, inputs: Sequence[Tensor], results: Sequence[Any]) -> Callable[[], None]:
    """Return a function that runs a program on these very tensors, with lanes and threads where they repay their cost.

    The inputs must be `plain_memory`. A caller that refills them in place pays only once for the tables of addresses.
    """
    *batch, length = series_shape(inputs)
    count = math.prod(batch)
    is_large = count * length >= _PARALLEL_STEPS
    long_sweep_lanes = LANES if is_large and count >= LANES // 2 else 1
    lanes = _SHORT_SWEEP_LANES if program.sweeps[0].short else long_sweep_lanes
    # `Loop` explains these two kinds of broadcast input. A scalar loop is compiled once for all kinds.
    steady = tuple(lanes > 1 and tensor.shape[-2] == 1 for tensor in inputs)
    shared = tuple(lanes > 1 and tensor.shape[-2] == tensor.shape[:-1].numel() > 1 and count > 1 for tensor in inputs)
    address = _compiled_loop(program, lanes, steady, shared).address
    groups, sizes = -(-count // lanes), np.array(batch, dtype=np.int64)
    # Tasks must not add into the same memory, so each has its own copy of a result summed over the batch.
    private = [
        index for index, result in enumerate(results) if result is not None and result.shape[:-2].numel() < count
    ]
    tasks = min(groups, torch.get_num_threads() * (1 if private else _TASKS_PER_THREAD)) if is_large else 1
    copies = [
        [torch.zeros_like(result) if index in private else result for index, result in enumerate(results)]
        for _ in range(tasks - 1 if private else 0)
    ]
    tables = [
        np.array([_address_and_strides(tensor, len(batch)) for tensor in (*inputs, *own)], dtype=np.int64)
        for own in (results, *copies)
    ]
    tape_size = length * len(program.tape) * lanes

    def task(index: int) -> None:
        start, stop = (min(count, groups * edge // tasks * lanes) for edge in (index, index + 1))
        _drive(address, tables[index if private else 0], sizes, length, lanes, start, stop, tape_size)

    # The tables hold bare addresses, so the launch keeps their tensors alive.
    def launch(_operands: object = (inputs, results)) -> None:
        if count and length:
            run_tasks(task, tasks)
        for own in copies:
            for index in private:
                results[index].add_(own[index])
                own[index].zero_()

    return launch


def _address_and_strides(tensor: Tensor | None, batch_rank: int) -> list[int]:
    """Return a tensor's address, then its byte strides along the batch, series and components: 0 where broadcast."""
    if tensor is None:
        return [0] * (batch_rank + 3)
    strides = [0 if size == 1 else 8 * stride for size, stride in zip(tensor.shape, tensor.stride())]
    return [tensor.data_ptr(), *[0] * (batch_rank + 2 - len(strides)), *strides]


@intrinsic(prefer_literal=True)
def _emit_loop(typing_context: Any, digest: Any, arguments: Any) -> Any:
    """Emit, in the place of this call, the body of the `Loop` that has this digest."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        unpacked = [builder.extract_value(values[1], index) for index in range(_LOOP_ARGUMENTS)]
        LoopEmitter(_loops_by_digest[digest.literal_value], builder, unpacked).emit()
        return context.get_dummy_value()

    return numba.void(digest, arguments), generate


@cache
def _compiled_loop(program: Program, lanes: int, steady: tuple[bool, ...], shared: tuple[bool, ...]) -> Any:
    """Return the C callback that runs a program on one group of series, compiled now or loaded from the disk cache."""
    specialised = Loop(program, lanes, steady, shared)
    digest = specialised.digest
    _loops_by_digest[digest] = specialised

    def loop(addresses: int, strides: int, length: int, active: int, tape: int) -> None:
        _emit_loop(digest, (addresses, strides, length, active, tape))

    return compiled_callback(loop, numba.void(*[numba.int64] * _LOOP_ARGUMENTS))


@intrinsic
def _call_loop(typing_context: Any, address: Any, arguments: Any) -> Any:
    """Call a compiled loop by its address, so that one compilation of `_drive` serves every program."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function = builder.inttoptr(values[0], ir.FunctionType(ir.VoidType(), [INT64] * _LOOP_ARGUMENTS).as_pointer())
        builder.call(function, [builder.extract_value(values[1], index) for index in range(_LOOP_ARGUMENTS)])
        return context.get_dummy_value()

    return numba.void(address, arguments), generate


@compiled
def _drive(loop: int, table: Any, sizes: Any, length: int, lanes: int, start: int, stop: int, tape_size: int) -> None:
    """Call a compiled loop on the series from ``start`` to ``stop``, ``lanes`` at a time.

    ``table`` has a row of `_address_and_strides` for each operand, and ``sizes`` is the shape of the batch.
    """
    operands, tape = table.shape[0], np.empty(tape_size)
    # The loop's two tables lie end to end: two strides for each operand, then an address for each operand and lane.
    scratch = np.empty(operands * (2 + lanes), dtype=np.int64)
    for operand in range(operands):
        scratch[2 * operand], scratch[2 * operand + 1] = table[operand, -2], table[operand, -1]
    addresses = 2 * operands
    for first in range(start, stop, lanes):
        active = min(lanes, stop - first)
        for lane in range(lanes):
            for operand in range(operands):
                scratch[addresses + operand * lanes + lane] = table[operand, 0]
            series = first + min(lane, active - 1)
            for axis in range(len(sizes) - 1, -1, -1):
                series, position = divmod(series, sizes[axis])
                for operand in range(operands):
                    scratch[addresses + operand * lanes + lane] += position * table[operand, 1 + axis]
        strides = np.int64(scratch.ctypes.data)
        _call_loop(loop, (strides + 8 * addresses, strides, length, active, np.int64(tape.ctypes.data)))
