"""Programs as numba loops: compiled on first use, cached on disk, and spread over SIMD lanes and threads."""

import math
import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.extending import intrinsic
from torch import Tensor

from kp_gpytorch.backends.lanes import INT64
from kp_gpytorch.backends.loop_emitter import Loop, LoopEmitter
from kp_gpytorch.backends.program import Program, series_shape

LANES = 8
#: Below this many steps, vectors and threads do not repay a second compilation or their start-up.
_PARALLEL_STEPS = 2**15
_LOOP_ARGUMENTS = 5
_loops_by_digest: dict[str, Loop] = {}


class NumbaBackend:
    # Not a power of two, or the lanes would compete for the same cache sets.
    chunk_length = 500
    root_noise_floor = 0.0

    def is_saturated(self, series: int, length: int) -> bool:
        return length <= 10 * self.chunk_length and (series >= LANES or length <= 4 * self.chunk_length)

    def run(
        self, program: Program, inputs: Sequence[Tensor], shapes: Sequence[tuple[int, ...] | torch.Size | None]
    ) -> list[Tensor | None]:
        if any(tensor.dtype != torch.float64 or not tensor.is_cpu for tensor in inputs):
            raise TypeError("The inputs, targets and model must be on one device. Move them all with `.to(device)`.")
        *batch, length = series_shape(inputs)
        count = math.prod(batch)
        is_large = count * length >= _PARALLEL_STEPS
        lanes = LANES if program.sweeps[0].short or (is_large and count >= LANES // 2) else 1
        steady = tuple(lanes > 1 and tensor.shape[-2] == 1 for tensor in inputs)
        address = _compiled(program, lanes, steady).address
        groups = -(-count // lanes)
        workers = min(torch.get_num_threads(), groups) if is_large else 1
        sizes = np.array(batch, dtype=np.int64)

        def allocate(shape: Any, width: int) -> Tensor | None:
            # numpy asks for huge pages, which makes first touches several times cheaper than torch.empty.
            return (
                None
                if shape is None
                else torch.from_numpy((np.zeros if program.summing else np.empty)((*shape, width)))
            )

        def work(worker: int) -> None:
            table = np.array([_describe(tensor, len(batch)) for tensor in (*inputs, *results[worker])], dtype=np.int64)
            tape = np.empty(length * len(program.tape) * lanes)
            start, stop = (min(count, groups * edge // workers * lanes) for edge in (worker, worker + 1))
            _drive(address, table, sizes, length, lanes, start, stop, tape)

        shared = list(map(allocate, shapes, program.result_widths))
        # Threads must not add into the same memory, so each has its own copy of a result summed over the batch.
        private = [index for index, shape in enumerate(shapes) if shape is not None and math.prod(shape[:-1]) < count]
        results = [shared] + [list(shared) for _ in range(workers - 1)]
        for own in results[1:]:
            for index in private:
                own[index] = allocate(shapes[index], program.result_widths[index])
        if count and length:
            _in_threads(work, workers)
        for own in results[1:]:
            for index in private:
                shared[index] += own[index]  # type: ignore[operator]
        return shared


def _describe(tensor: Tensor | None, batch_rank: int) -> list[int]:
    """The address, then the byte strides along the batch, the series and the components: 0 where broadcast."""
    if tensor is None:
        return [0] * (batch_rank + 3)
    strides = [0 if size == 1 else 8 * stride for size, stride in zip(tensor.shape, tensor.stride())]
    return [tensor.data_ptr(), *[0] * (batch_rank + 2 - len(strides)), *strides]


def _in_threads(work: Callable[[int], None], workers: int) -> None:
    """Threads of our own, per call, are safe after a fork and under concurrent callers. numba's pools are not."""
    failures: list[Exception] = []

    def guarded(worker: int) -> None:
        try:
            work(worker)
        except Exception as error:
            failures.append(error)

    threads = [threading.Thread(target=guarded, args=(worker,)) for worker in range(1, workers)]
    for thread in threads:
        thread.start()
    guarded(0)
    for thread in threads:
        thread.join()
    if failures:
        raise failures[0]


def _cached_if_possible(decorator: Callable[..., Any], function: Callable[..., Any], *args: Any, **options: Any) -> Any:
    try:
        return decorator(*args, cache=True, **options)(function)
    except RuntimeError as error:
        if "cannot cache" not in str(error):
            raise
        return decorator(*args, **options)(function)


@intrinsic(prefer_literal=True)
def _emit_loop(typing_context: Any, digest: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        unpacked = [builder.extract_value(values[1], index) for index in range(_LOOP_ARGUMENTS)]
        LoopEmitter(_loops_by_digest[digest.literal_value], builder, unpacked).emit()
        return context.get_dummy_value()

    return numba.void(digest, arguments), generate


@cache
def _compiled(program: Program, lanes: int, steady: tuple[bool, ...]) -> Any:
    specialised = Loop(program, lanes, steady)
    digest = specialised.digest
    _loops_by_digest[digest] = specialised

    def loop(addresses: int, strides: int, length: int, active: int, tape: int) -> None:
        _emit_loop(digest, (addresses, strides, length, active, tape))

    # numba names cache files after the function. One name each keeps concurrent processes from mixing them up.
    loop.__name__ = loop.__qualname__ = f"loop_{digest}"
    return _cached_if_possible(numba.cfunc, loop, numba.void(*[numba.int64] * _LOOP_ARGUMENTS))


@intrinsic
def _call(typing_context: Any, address: Any, arguments: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function = builder.inttoptr(values[0], ir.FunctionType(ir.VoidType(), [INT64] * _LOOP_ARGUMENTS).as_pointer())
        builder.call(function, [builder.extract_value(values[1], index) for index in range(_LOOP_ARGUMENTS)])
        return context.get_dummy_value()

    return numba.void(address, arguments), generate


def _drive_series(loop: int, table: Any, sizes: Any, length: int, lanes: int, start: int, stop: int, tape: Any) -> None:
    """Call a compiled loop on the series from ``start`` to ``stop``, ``lanes`` at a time."""
    operands = table.shape[0]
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
        _call(loop, (strides + 8 * addresses, strides, length, active, np.int64(tape.ctypes.data)))


_drive = _cached_if_possible(numba.njit, _drive_series, nogil=True)
