"""Programs as Triton kernels, with a chunk of a series in each lane. A run makes O(log n) launches and never waits."""

import hashlib
import linecache
import math
import os
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.backends import chunks
from kp_gpytorch.backends.program import Program, series_shape
from kp_gpytorch.backends.storage import plain_memory
from kp_gpytorch.backends.torch_backend import TorchBackend, affine_prefixes
from kp_gpytorch.backends.triton_emitter import BLOCK, KernelSource, emit
from kp_gpytorch.interrupts import interrupts_deferred

#: So many series give every multiprocessor of a large GPU a block, without being cut.
_BUSY_LANES = 2**14
_MAX_BLOCKS = 2**16
_MAX_TAPE_ELEMENTS = 2**26
#: Batches of up to this many axes share one kernel.
_LEAST_BATCH_RANK = 2
#: The maps of a larger carry are joined by batched matrix products, as their kernel would be slow to compile.
_MAX_UNROLLED_CARRY = 10
#: The most registers that an NVIDIA thread can have. Unless it is told so, ptxas may give a large kernel a mere 32.
_MAX_CUDA_REGISTERS = 255


class KernelError(RuntimeError):
    """Triton could not compile or start a kernel."""


class TritonBackend:
    name = "triton"
    # Chunks reach their entries by different routes, as the steps of a parallel scan do.
    root_noise_floor = TorchBackend.root_noise_floor

    def __init__(self, span: int = 32) -> None:
        #: The steps of one lane, where a series is cut.
        self.span = span

    def chunk_length(self, states: int) -> int:
        # With more states, joining the chunks is what costs.
        return self.span if states <= 4 else 2 * self.span

    def is_saturated(self, series: int, length: int) -> bool:
        return length <= 2 * self.span or series >= _BUSY_LANES

    def run(
        self, program: Program, inputs: Sequence[Tensor], shapes: Sequence[tuple[int, ...] | torch.Size | None]
    ) -> list[Tensor | None]:
        results = [
            None if shape is None else inputs[0].new_empty((*shape, width))
            for shape, width in zip(shapes, program.result_widths)
        ]
        self.run_into(program, inputs, results)
        return results

    def run_into(self, program: Program, inputs: Sequence[Tensor], results: Sequence[Tensor | None]) -> None:
        inputs = [plain_memory(tensor, inputs[0].device) for tensor in inputs]
        *batch, length = shape = series_shape(inputs)
        rows = [count for each in program.sweeps for count in [length] * len(each.outputs) + [1] * len(each.totals)]
        # No two lanes add into one place: torch sums over the broadcast axes afterwards, in a fixed order.
        unsummed = [
            result
            if result is None or result.shape[:-1] == (*batch, count)
            else result.new_empty((*batch, count, result.shape[-1]))
            for result, count in zip(results, rows)
        ]
        self._sweeps(program, inputs, unsummed, shape)
        for result, terms in zip(results, unsummed):
            if result is not None and terms is not None and terms is not result:
                result.copy_(terms.sum_to_size(result.shape))

    def _sweeps(
        self, program: Program, inputs: list[Tensor], results: Sequence[Tensor | None], shape: tuple[int, ...]
    ) -> None:
        *batch, length = shape
        if not math.prod(shape) or not any(result is not None and result.numel() for result in results):
            return
        if not any(len(sweep.carry) for sweep in program.sweeps):
            self._walk(program, inputs, results, shape, span=1)
        elif self.is_saturated(math.prod(batch), length) or not chunks.can_be_cut(program):
            self._walk(program, inputs, results, shape, span=length)
        elif len(program.sweeps) == 1:
            self._walk(
                chunks.resumed(program), [*inputs, self._entries(program, inputs, shape)], results, shape, self.span
            )
        else:
            (first, second), count = chunks.separated(program), len(program.sweeps[0].outputs)
            tape = inputs[0].new_empty((*shape, len(program.tape)))
            self._sweeps(first, inputs, [*results[:count], tape], shape)
            self._sweeps(second, [*inputs, tape], results[count:], shape)

    def _entries(self, program: Program, inputs: list[Tensor], shape: tuple[int, ...]) -> Tensor:
        """The carry before each chunk of a single sweep, (*batch, chunks, carry), in the sweep's order."""
        (sweep,), (*batch, length), like = program.sweeps, shape, inputs[0]
        shorter, size, initial = (*batch, -(-length // self.span)), len(sweep.carry), tuple(map(float, sweep.initial))
        if sweep.associative:
            fold = chunks.folded(program)
            summaries = like.new_empty((*shorter, *fold.result_widths))
            self._walk(fold, inputs, [summaries], shape, self.span)
            joining = chunks.entries_from_elements(sweep.associative[1], summaries.shape[-1], initial)
        else:
            columns = like.new_empty((*shorter, size + 1, size))
            units = torch.eye(size + 1, dtype=like.dtype, device=like.device).unsqueeze(-2)
            operands = [*(tensor.unsqueeze(-3) for tensor in inputs), units]
            by_column = (*batch, size + 1, length)
            self._walk(chunks.homogeneous(program), operands, [columns.transpose(-3, -2)], by_column, self.span)
            if size > _MAX_UNROLLED_CARRY and not any(initial):
                after = affine_prefixes(columns[..., :-1, :-1, :].mT, columns[..., :-1, -1:, :].mT)
                return torch.nn.functional.pad(after, (0, 0, 1, 0))
            summaries, joining = columns.flatten(-2), chunks.entries_from_columns(initial)
        entries = like.new_empty((*shorter, size))
        self._sweeps(joining, [summaries], [entries], shorter)
        return entries

    def _walk(
        self,
        program: Program,
        inputs: Sequence[Tensor],
        results: Sequence[Tensor | None],
        shape: tuple[int, ...],
        span: int,
    ) -> None:
        """One launch, with a lane for every ``span`` steps of each series."""
        *batch, length = shape
        axes = [axis - len(batch) - 2 for axis, size in enumerate(batch) if size > 1]
        padding = max(0, _LEAST_BATCH_RANK - len(axes))
        steady = tuple(span > 1 and tensor.shape[-2] == 1 for tensor in inputs)
        source = emit(program, tuple(result is not None for result in results), steady, padding + len(axes))
        count = -(-length // span)
        lanes, operands = math.prod(batch) * count, [*inputs, *results]
        arguments: list[Any] = [lanes, count, span, length, *[1] * padding, *(size for size in batch if size > 1)]
        for operand in source.operands:
            arguments += [operands[operand], *[0] * padding, *_strides(operands[operand], [*axes, -2, -1])]
        blocks, tape_of_block = min(-(-lanes // BLOCK), _MAX_BLOCKS), span * source.taped * BLOCK
        if source.taped:
            blocks = min(blocks, max(1, _MAX_TAPE_ELEMENTS // tape_of_block))
            arguments.append(inputs[0].new_empty(blocks * tape_of_block))
        self.launch(source, blocks, arguments, inputs[0].device)

    def launch(self, source: KernelSource, blocks: int, arguments: Sequence[Any], device: torch.device) -> None:
        try:
            # The interpreter computes with numpy, which would warn of values that are never used.
            with torch.cuda.device(device if device.type == "cuda" else -1), np.errstate(all="ignore"):
                interpreted = is_interpreted()
                jit(source, interpreted)[(blocks,)](*arguments, **({} if interpreted else compiler_options(device)))
        except Exception as error:
            raise KernelError(f"{type(error).__name__}: {str(error)[-300:]}") from error


@cache
def compiler_options(device: torch.device) -> dict[str, Any]:
    """Return the options of Triton's compiler for ``device``, which must be the current one.

    Each lane gets one thread, whether a warp has 32 of them or, as on AMD's data-centre GPUs, 64. Fused multiply-adds
    are the only liberty taken, as on the CPU.
    """
    target = import_triton().runtime.driver.active.get_current_target()
    options = {"num_warps": BLOCK // target.warp_size, "enable_fp_fusion": True}
    # Triton refuses an option that the target's compiler lacks.
    return options | {"maxnreg": _MAX_CUDA_REGISTERS} if target.backend == "cuda" else options


def _strides(tensor: Any, axes: Sequence[int]) -> list[int]:
    """0 where the tensor is broadcast."""
    return [tensor.stride(axis) if -axis <= tensor.dim() and tensor.shape[axis] > 1 else 0 for axis in axes]


def is_interpreted() -> bool:
    """Whether Triton runs its kernels on the CPU, with numpy."""
    return os.environ.get("TRITON_INTERPRET", "").lower() in ("1", "true", "on", "yes", "y")


def import_triton() -> Any:
    with interrupts_deferred():
        import triton
        import triton.language

    return triton


@cache
def jit(source: KernelSource, interpreted: bool) -> Any:
    """The kernel, which compiles at its first launch, and for no other size, stride or alignment again.

    Triton reads the environment here, so ``interpreted`` keeps its two kinds of kernel apart in the cache.
    """
    triton, name = import_triton(), f"kp_gpytorch_{hashlib.sha256(source.text.encode()).hexdigest()[:24]}"
    # Triton reads a function's source through `inspect`. With this entry, no file need be written.
    linecache.cache[f"{name}.py"] = (len(source.text), None, source.text.splitlines(keepends=True), f"{name}.py")
    namespace = {"__name__": name, "tl": triton.language}
    exec(compile(source.text, f"{name}.py", "exec"), namespace)
    return triton.jit(
        namespace["kernel"], do_not_specialize=source.integers, do_not_specialize_on_alignment=source.pointers
    )
