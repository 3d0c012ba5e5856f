"""What a GPU would be given: kernels that compile, in few launches, over many lanes."""

import re
import struct
from functools import cache

import pytest
import torch

from kp_gpytorch.backends.triton_emitter import BLOCK
from tests.backends.foreign_device import DEVICE, moved
from tests.backends.without_a_gpu import compiler_for, counted, registers_and_spills
from tests.composites import OURS, S
from tests.support import Model, log_likelihood, make_likelihood, make_model, taking, targets, value_and_gradient


def even(size, noise, **kwargs):
    x = torch.linspace(0, 1, size)
    return make_model(x, targets(x), noise, lengthscale=2 / size, **kwargs)


def sum_of_three(size):
    x, (first, *others) = torch.rand(size, 1), [S(OURS.M(1.5, lengthscale)) for lengthscale in (0.02, 0.2, 2.0)]
    return Model(x, targets(x), sum(others, first), make_likelihood(0.05))


MODELS = {
    "fused": lambda size: even(size, 0.05, nu=1.5),
    "square root": lambda size: even(size, None, nu=1.5, method="state_space"),
    "packets": lambda size: even(size, 0.05, nu=0.5, method="packets"),
    "sum of three": sum_of_three,
}


@cache
def step_of(name, size):
    """The kernels that a training step launches, torch's own launches, and the waits."""
    model = MODELS[name](size)
    with counted() as (record, launches), taking("state_space"):
        log_likelihood(model := moved(model))
        record.reset()
        launches.clear()
        value_and_gradient(model)
    return launches, record.launches, record.waits


@pytest.mark.sampled(2)
@pytest.mark.parametrize(("name", "most"), [("fused", 500), ("square root", 500), ("sum of three", 3000)])
def test_launches_grow_as_log_n_and_long_series_fill_many_lanes(name, most):
    # Each factor of 32 adds one level to a scan, so the count at 5e6 points follows from these.
    (few, few_of_torch, few_waits), (many, many_of_torch, waits) = (step_of(name, size) for size in (4800, 32 * 4800))
    small, large = len(few) + few_of_torch, len(many) + many_of_torch
    assert small < large and large + (large - small) <= most
    assert waits == few_waits <= 6
    assert max(launch.span for launch in many) < 128
    assert max(launch.lanes for launch in many) > 2000


def one_of_each_kind():
    """The fused filter and its joins, and of the posterior: a fold, the columns of a map, a tape and a formula."""
    with counted() as (_, launches), taking("state_space"), torch.no_grad():
        posterior = moved(even(100, 0.05, nu=0.5, method="packets")).eval()(torch.rand(3).to(DEVICE))
        assert posterior.variance.shape == posterior.mean.shape
    fused = step_of("fused", 4800)[0]
    return list({launch.source.text: launch for launch in [*fused, *launches]}.values())


@pytest.mark.slow
@pytest.mark.parametrize("capability", [80, 90])
def test_kernels_compile_in_double_precision_with_64_bit_indices(capability):
    pytest.importorskip("triton")
    with compiler_for(capability) as compile_launch:
        for launch in one_of_each_kind():
            kernel = compile_launch(launch)
            code, ptx = kernel.asm["ttir"], kernel.asm["ptx"]
            assert f".target sm_{capability}" in ptx and kernel.asm["cubin"]
            assert not re.search(r"\bb?f(32|16)\b", code) and not re.search(r"\b(atom|red)\.", ptx)
            # Offsets are computed in 64 bits. Only constant ones have fewer.
            assert not re.search(r"arith\.(muli|divsi|remsi) .*i32|tt\.addptr \S+, %(?!cst).*xi32>", code)
            assert "i32" not in re.search(r"tt\.func .*", code)[0]
            assert ".maxnreg 255" in ptx and registers_and_spills(kernel)[1] == 0


@pytest.mark.slow
@pytest.mark.parametrize("architecture", ["gfx90a", "gfx942"])
def test_kernels_compile_for_rocm_with_a_thread_for_each_lane(architecture):
    pytest.importorskip("triton")
    with compiler_for(architecture) as compile_launch:
        for launch in one_of_each_kind():
            kernel = compile_launch(launch)
            assert architecture in kernel.asm["amdgcn"] and kernel.asm["hsaco"]
            assert kernel.metadata.num_warps * kernel.metadata.warp_size == BLOCK


def test_constants_reach_the_machine_code_exactly_and_sizes_compile_nothing_new():
    pytest.importorskip("triton")
    small, large = (step_of("fused", size)[0][-1] for size in (4800, 32 * 4800))
    huge = large._replace(arguments=[each << 33 if isinstance(each, int) else each for each in large.arguments])
    with compiler_for(80) as compile_launch:
        kernel = compile_launch(small)
        assert compile_launch(large) is kernel and compile_launch(huge) is kernel
    constants = [abs(float(text)) for text in re.findall(r"tl\.full\(\[\d+\], (\S+),", small.source.text)]
    inexact = [value for value in constants if torch.tensor(value).float().item() != value]
    assert len(inexact) > 5
    for value in inexact:
        assert any(f"0d{struct.pack('>d', signed).hex().upper()}" in kernel.asm["ptx"] for signed in (value, -value)), (
            value
        )
