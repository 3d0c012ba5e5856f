"""The Triton backend against numba: under Triton's interpreter, and on a GPU if there is one."""

from contextlib import contextmanager
from unittest import mock

import numpy as np
import pytest
import torch

from kp_gpytorch import full_grid, settings
from kp_gpytorch.backends import current_backend, pointwise, scan, triton_backend
from kp_gpytorch.backends import small_matrices as small
from kp_gpytorch.backends.expression import exp, if_less, log, nearest, sqrt
from kp_gpytorch.backends.program import Associative
from kp_gpytorch.backends.triton_emitter import BLOCK
from tests.backends.without_a_gpu import forced
from tests.composites import OURS, C, S
from tests.support import (
    Model,
    assert_close,
    design,
    make_likelihood,
    make_model,
    operator_of,
    routes_taken,
    taking,
    targets,
    value_and_gradient,
)

pytest.importorskip("triton")


@pytest.fixture(params=["cpu", "cuda"])
def device(request):
    if request.param == "cuda" and not torch.cuda.is_available():
        pytest.skip("no CUDA device")
    return torch.device(request.param)


def agree(compute, device, span=3, tolerance=1e-10):
    """``compute(device)`` gives tensors. Returns Triton's launches."""
    torch.manual_seed(0)
    with settings.backend("numba"):
        expected = compute(torch.device("cpu"))
    torch.manual_seed(0)
    with forced(device, span) as launches:
        results = compute(device)
    for result, reference in zip(results, expected, strict=True):
        assert result.device.type == device.type
        assert_close(result.cpu(), reference, tolerance)
    assert launches
    return launches


def with_gradients(results, inputs):
    total = sum((result * torch.randn(result.shape).to(result)).sum() for result in results)
    return [*results, *torch.autograd.grad(total, inputs)]


def formula(_, point, rate):
    x, y = point
    rough = if_less(x, y, log(0.1 + x) / 3.0, y - nearest(7.3 * x - 4.0))
    return small.join(exp(-rate[0] * x) * sqrt(y + 1e-3), rough), x, 0.1


def damped(size, carry, value, rate):
    """Each entry also takes an old one as it is, which a careless order of assignments would overwrite."""
    return small.join(exp(-rate[0]) * carry[0] - 0.1 * carry[-1] + value[0], carry[:-1]), carry * value[1]


def continued_fraction(_, carry, value):
    return (after := 1.0 / (carry + value)), after


def _as_matrix(_, value):
    """c ↦ (e + fc)/(1 + gc) is the element (e, f, g)."""
    return small.join(1.0 / value[0], 0.0, 1.0 / value[0])


def _composed(_, earlier, later):
    (e1, f1, g1), (e2, f2, g2) = earlier, later
    return small.join(e2 + f2 * e1, e2 * g1 + f2 * f1, g1 + g2 * f1) / (1.0 + g2 * e1)


FRACTIONS = Associative(_as_matrix, _composed)


@pytest.mark.parametrize(
    "shapes",
    [((300, 2), (1, 1)), ((3, 1, 5, 2), (4, 1, 1)), ((2, 1, 3, 1, 2), (2, 2, 1, 4, 1)), ((1, 2), (1, 1))],
    ids=str,
)
def test_formulas_broadcast_and_keep_every_digit(device, shapes):
    def compute(device):
        inputs = [torch.rand(shape).to(device).requires_grad_() for shape in shapes]
        return with_gradients(pointwise(formula, None, *inputs), inputs)

    agree(compute, device, tolerance=1e-14)


LAYOUTS = {
    "transposed": lambda values: values.mT.contiguous().mT,
    "every other": lambda values: values.repeat_interleave(2, -2)[..., 1::2, :],
    "expanded": lambda values: values[:1].expand_as(values),
    "negated lazily": torch._neg_view,
}


@pytest.mark.sampled(5)
@pytest.mark.parametrize(("layout", "length"), list(zip(LAYOUTS, (23, 7, 9, 1))))
@pytest.mark.parametrize("reverse", [False, True])
def test_affine_scans_on_any_strides(device, layout, length, reverse):
    def compute(device):
        inputs = [torch.rand(shape).to(device).requires_grad_() for shape in ((2, length, 2), (3, 1, 1, 1))]
        return with_gradients(
            scan(damped, 2, (0.5, -1.0), LAYOUTS[layout](inputs[0]), inputs[1], reverse=reverse), inputs
        )

    launches = agree(compute, device, tolerance=1e-13)
    assert max(launch.span for launch in launches) <= 6


@pytest.mark.parametrize("length", [7, 17])
def test_a_large_carry_is_joined_by_matrix_products(device, length):
    def compute(device):
        return scan(damped, 11, 11, torch.rand(2, length, 2).to(device), torch.rand(length, 1).to(device))

    assert len(agree(compute, device, tolerance=1e-13)) == 2


@pytest.mark.parametrize("reverse", [False, True])
def test_associative_scans_over_several_levels(device, reverse):
    def compute(device):
        values = (0.05 + 0.1 * torch.rand(2, 61, 1)).to(device).requires_grad_()
        return with_gradients(
            scan(continued_fraction, None, 1, values, reverse=reverse, associative=FRACTIONS), [values]
        )

    # 61 points are 21 chunks, then 7, then 3.
    assert [launch.lanes for launch in agree(compute, device, tolerance=1e-13)[:7]] == [42, 14, 6, 2, 6, 14, 42]


def test_blocks_take_lanes_in_turn_and_share_a_bounded_tape(device):
    def compute(device):
        inputs = [torch.rand(shape).to(device).requires_grad_() for shape in ((3 * BLOCK + 5, 4, 2), (1, 1))]
        return with_gradients(scan(damped, 2, 2, *inputs), inputs)

    with mock.patch.multiple(triton_backend, _MAX_TAPE_ELEMENTS=2 * 4 * 2 * BLOCK, _MAX_BLOCKS=3):
        assert [launch.blocks for launch in agree(compute, device, tolerance=1e-13)] == [3, 2]


@pytest.mark.parametrize("shape", [(0, 2), (0, 5, 2)])
def test_nothing_is_launched_for_no_points(device, shape):
    values, rate = torch.rand(shape, device=device), torch.ones(1, 1, device=device, requires_grad=True)
    with forced(device, 3) as launches:
        (result,) = scan(damped, 2, 2, values, rate)
        assert result.shape == shape and torch.autograd.grad(result.sum(), rate)[0] == 0 and not launches


def test_offsets_beyond_32_bits(tmp_path):
    """In a sparse file of 34 GB, of which eight numbers are touched. Each stride fits in 32 bits, but not twice it."""
    stride = 2**31 - 8
    try:
        memory = torch.from_numpy(np.memmap(tmp_path / "sparse", np.float64, "w+", shape=2 * stride + 8))
    except OSError:
        pytest.skip("no sparse files here")
    memory[:3], memory[stride : stride + 3], memory[2 * stride : 2 * stride + 3] = torch.rand(3, 3)
    with forced(torch.device("cpu"), 3):
        for shape, strides in [((3, 1, 3), (stride, 0, 1)), ((3, 3), (stride, 1)), ((3, 3), (1, stride))]:
            values = memory.as_strided(shape, strides)
            assert torch.equal(pointwise(_reversed, None, values)[0], values.flip(-1))
    (tmp_path / "sparse").unlink()


def _reversed(_, point):
    return (point[::-1],)


def test_tensors_without_plain_memory_are_refused(device):
    with forced(device, 3), pytest.raises(TypeError, match="one device"):
        pointwise(formula, None, torch.rand(3, 2, device=device), torch.rand(1, 1, device="meta"))


@contextmanager
def only(name):
    with taking(name), routes_taken() as names:
        yield
    assert name in names and "blocks" not in names


def training(model, device):
    return value_and_gradient(model.to(device))


def prediction(model, device):
    new = torch.rand(5, model.train_inputs[0].shape[-1]).to(device).requires_grad_()
    posterior = model.to(device).eval()(new)
    moments = posterior.mean, posterior.variance
    return [*with_gradients(moments, [new]), posterior.covariance_matrix]


def on_a_line(size, noise=0.05, name="random", **kwargs):
    x = design(name, size)
    return make_model(x, targets(x), noise, **kwargs)


def composite(kernel, batch=()):
    x = torch.rand(*batch, 23, 1)
    return Model(x, targets(x), kernel, make_likelihood(0.05))


FUSED = {
    "ties, with a noise for each point": lambda: on_a_line(23, 0.01 + torch.rand(23), "tied", nu=1.5),
    "a batch": lambda: composite(S(OURS.M(0.5, 0.3), batch_shape=torch.Size([2, 1])), [3]),
    "an oscillator and a line": lambda: composite(S(OURS.O(0.3, 2.0)) + OURS.L()),
    "six states": lambda: composite(OURS.M(0.5, 0.3) * C(0.4) + OURS.M(0.5, 0.1) * C(0.2) + OURS.M(1.5, 0.5)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", FUSED)
def test_the_fused_filter(device, name):
    def compute(device):
        with only("state_space"):
            return training(FUSED[name](), device)

    first, remainder, *_ = agree(compute, device, span=2)
    assert first.lanes >= 4 and remainder.span > first.span


@pytest.mark.slow
def test_the_square_root_filter_and_its_posterior(device):
    def compute(device):
        model = on_a_line(20, None, nu=1.5, lengthscale=0.05, method="state_space")
        with only("state_space"):
            return [*training(model, device), *prediction(model, device)]

    agree(compute, device)


@pytest.mark.slow
def test_products_roots_and_the_inverse_diagonal_of_a_sum(device):
    def compute(device):
        model, rhs = composite(OURS.M(0.5, 0.3) + S(OURS.M(0.5, 0.05))).to(device), torch.randn(23, 2).to(device)
        with only("state_space"), torch.no_grad():
            solver = operator_of(model).solver()
            return solver.matmul(rhs), solver.solve(rhs), solver.factor(rhs), solver.inverse_diagonal()

    agree(compute, device)


@pytest.mark.slow
def test_packets(device):
    def compute(device):
        model = on_a_line(20, name="even", nu=1.5, lengthscale=0.1, method="packets")
        assert operator_of(model.to(device)).method == "packets"
        return training(model, device)

    agree(compute, device)


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "route"), [(None, "kronecker"), (0.05, "kronecker_eigen")])
def test_grid_axes(device, noise, route):
    def compute(device):
        x = full_grid(torch.rand(11), torch.linspace(0, 1, 4))
        model = make_model(x, targets(x), noise, nu=0.5)
        with only(route):
            return [*training(model, device), *prediction(model, device)]

    agree(compute, device)


def test_a_result_is_the_same_bit_for_bit_however_lanes_are_dealt_to_blocks(device):
    inputs = [torch.rand(shape, device=device, requires_grad=True) for shape in ((2 * BLOCK + 1, 2), (1, 1))]
    sums = []
    for blocks in (1, 3):
        with forced(device, 3), mock.patch.object(triton_backend, "_MAX_BLOCKS", blocks):
            assert current_backend(device).name == "triton"
            sums += torch.autograd.grad(pointwise(formula, None, *inputs)[0].sum(), inputs[1])
    assert torch.equal(*sums)
