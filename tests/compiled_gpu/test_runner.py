"""The simulated GPU itself: it must compute what torch does, and report each kind of bad access."""

import math

import pytest
import torch
import triton
import triton.language as tl

from tests.backends.without_a_gpu import fake_driver
from tests.compiled_gpu.runner import CAPABILITY, MemoryFault, run
from tests.compiled_gpu.translation import translate

THREADS, BLOCKS = 128, 2
SIZE = THREADS * BLOCKS


def launch(kernel, *tensors):
    with fake_driver(CAPABILITY):
        run(kernel.warmup(*tensors, grid=(BLOCKS,), num_warps=THREADS // 32), BLOCKS, tensors)


@triton.jit
def functions(values, exponentials, logarithms, roots, floors):
    own = tl.program_id(0) * 128 + tl.arange(0, 128)
    value = tl.load(values + own)
    tl.store(exponentials + own, tl.exp(value))
    tl.store(logarithms + own, tl.log(value))
    tl.store(roots + own, tl.sqrt(value))
    tl.store(floors + own, tl.floor(value))


@triton.jit
def move(memory, sources, targets):
    own = tl.program_id(0) * 128 + tl.arange(0, 128)
    tl.store(memory + tl.load(targets + own), tl.load(memory + tl.load(sources + own)))


def test_nvidias_own_functions_agree_with_torch_to_rounding():
    """They take doubles apart bit by bit, and so exercise the integer instructions too."""
    extremes = torch.tensor([0.0, -0.0, 1.0, 5e-324, 1e-310, 1e308, 709.0, -720.0, math.inf, -math.inf, math.nan])
    values = torch.cat([extremes, torch.randn(SIZE) * torch.logspace(-9, 2.5, SIZE)])[:SIZE]
    results = torch.empty(4, SIZE)
    launch(functions, values, *results)
    expected = torch.stack([values.exp(), values.log(), values.sqrt(), values.floor()])
    torch.testing.assert_close(results, expected, rtol=5e-16, atol=1e-323, equal_nan=True)


def test_threads_may_share_what_they_only_read():
    memory = torch.rand(SIZE + 1)
    launch(move, memory, torch.full((SIZE,), SIZE), torch.arange(SIZE))
    assert (memory == memory[SIZE]).all()


@pytest.mark.parametrize(
    ("access", "thread", "place", "fault"),
    [
        ("read", 0, -2, "out of bounds"),
        ("read", 200, 4 * SIZE, "out of bounds"),
        ("write", 200, 2**40, "out of bounds"),
        ("write", 7, 1, "out of bounds"),
        ("write", 200, 2 * SIZE, "write after write"),
        ("read", 200, 2 * SIZE, "read after write"),
        ("read", 0, 4 * SIZE - 2, "write after read"),
    ],
)
def test_one_bad_access_is_reported(access, thread, place, fault):
    """The memory is every other word of a larger tensor, so that odd places are not its own."""
    memory = torch.rand(8 * SIZE)[2 : 2 + 4 * SIZE : 2]
    sources, targets = 2 * torch.arange(2 * SIZE).view(2, SIZE)
    launch(move, memory, sources, targets)
    assert torch.equal(memory[SIZE:], memory[:SIZE])
    (sources if access == "read" else targets)[thread] = place
    with pytest.raises(MemoryFault, match=fault):
        launch(move, memory, sources, targets)


@pytest.mark.parametrize(
    "statement",
    [
        "add.rz.f64 %rd1, %rd2, %rd3;",
        "mul.hi.u64 %rd1, %rd2, %rd3;",
        "mov.u32 %r1, %laneid;",
        "ld.shared.b64 %rd1, [%r1];",
    ],
)
def test_what_is_not_covered_is_refused(statement):
    with pytest.raises(NotImplementedError, match="PTX translator"):
        translate(f".visible .entry kernel() {{\n{statement}\n}}")
