"""What can be proved about the CUDA path without a GPU."""

import re
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from unittest import mock

import pytest
import torch
import torchgen
import yaml
from gpytorch.kernels import PolynomialKernel, RBFKernel

from kp_gpytorch import (
    KPAdditiveKernel,
    KPLeaveOneOutPseudoLikelihood,
    KPMaternKernel,
    accelerate,
    full_grid,
    settings,
    sparse_grid,
)
from kp_gpytorch.backends import current_backend, probation
from tests.backends.foreign_device import DEVICE, Foreign, foreign_device, moved
from tests.composites import OURS, C, P, S
from tests.support import (
    Model,
    assert_close,
    design,
    log_likelihood,
    make_likelihood,
    make_model,
    operator_of,
    routes_taken,
    scaled,
    taking,
    targets,
    value_and_gradient,
)


def single(x, noise=0.05, **kwargs):
    return make_model(x, targets(x), noise, **{"nu": 1.5, **kwargs})


def total(x, dims):
    kernel = KPAdditiveKernel(
        *(scaled(KPMaternKernel, 0.5, 0.2 + term, active_dims=each) for term, each in enumerate(dims))
    )
    return Model(x, targets(x), kernel, make_likelihood(0.05))


def grid():
    return full_grid(torch.rand(12), torch.linspace(0, 1, 8))


def composite(x, kernel):
    return Model(x, targets(x), kernel, make_likelihood(0.05))


def on_few_sites():
    return torch.stack([torch.rand(100), torch.randint(3, (100,))], -1)


MODELS = {
    "line": lambda: single(design("tied", 100), 0.01 + torch.rand(100)),
    "noiseless line": lambda: single(design("random", 40), None),
    "packets": lambda: single(design("even", 50), method="packets", lengthscale=0.05),
    "stacked": lambda: total(design("random", 40), [None, None]),
    "full grid": lambda: single(grid()[torch.randperm(96)], None),
    "sparse grid and more": lambda: single(torch.cat([sparse_grid(2, 3), torch.rand(2, 2)]), None),
    "noisy grid": lambda: single(grid()),
    "holes": lambda: single(grid()[torch.randperm(96)[:90]]),
    "holes by CG": lambda: single(full_grid(*torch.rand(2, 10))[torch.randperm(100)[:70]]),
    "fused composite": lambda: composite(
        torch.rand(1000, 1), S(OURS.O(0.3, 2.0) * C(0.2)) + OURS.M(0.5, 0.3) + OURS.L()
    ),
    "blocked composite": lambda: composite(torch.rand(130, 1), OURS.M(1.5, 0.3) * P(0.2, 9.0) + PolynomialKernel(2)),
    "tasks": lambda: composite(on_few_sites(), OURS.M(1.5, 0.3, active_dims=[0]) * OURS.I(3, active_dims=[1])),
    "stations": lambda: composite(on_few_sites(), OURS.M(1.5, 0.3, active_dims=[0]) * RBFKernel(active_dims=[1])),
    "smooth": lambda: accelerate(
        composite(torch.rand(150, 1), S(OURS.R(0.5)) + PolynomialKernel(2) + OURS.N() * OURS.F(torch.cos))
    ),
    "noisy sparse grid": lambda: single(sparse_grid(2, 3), 0.5),
    "scattered sum": lambda: total(torch.rand(30, 2), [[0], [1]]),
    "scattered": lambda: single(torch.rand(20, 2)),
}
#: These models are so small that dense Cholesky would be the cheapest. The rest take the filters.
ROUTES = {
    "packets": "packets",
    "full grid": "kronecker",
    "sparse grid and more": "hierarchical",
    "noisy grid": "kronecker_eigen",
    "stations": "recurrence",
    "scattered": "dense",
    "smooth": "summary",
    **dict.fromkeys(["holes", "blocked composite", "tasks"], "blocks"),
    **dict.fromkeys(["holes by CG", "noisy sparse grid", "scattered sum"], "cg"),
}


def everything(model, new):
    """Likelihood, gradients, solve, matmul, prediction and sampling."""
    value, gradient = value_and_gradient(model)
    operator, y = operator_of(model), model.train_targets
    left_out = KPLeaveOneOutPseudoLikelihood(model.likelihood, model)(model(*model.train_inputs), y)
    posterior = model.eval()(new)
    (slope,) = torch.autograd.grad(posterior.mean.sum() + posterior.covariance_matrix.sum(), new)
    samples = posterior.rsample(base_samples=torch.ones_like(posterior.mean))
    assert model.likelihood(model.forward(*model.train_inputs)).rsample().device == new.device
    return (
        value,
        gradient,
        left_out,
        operator.solve(y),
        operator @ y,
        posterior.mean,
        posterior.variance,
        slope,
        samples,
    )


@contextmanager
def deterministic():
    torch.use_deterministic_algorithms(True)
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(False)


@cache
def run_on_the_device(name):
    torch.manual_seed(0)
    model = MODELS[name]()
    new = (on_few_sites()[:4] if name == "tasks" else torch.rand(4, model.train_inputs[0].shape[1])).requires_grad_()
    route = ROUTES.get(name, "state_space")
    with settings.num_probes(2), taking(route):
        expected = everything(model, new)
        with foreign_device() as record, deterministic(), routes_taken() as taken:
            results = everything(moved(model), new.detach().to(DEVICE).requires_grad_())
            assert route in taken and all(isinstance(result, Foreign) for result in results)
            return [result.cpu() for result in results], expected, set(record.operations)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_everything_stays_on_the_device(name):
    for ours, theirs in zip(*run_on_the_device(name)[:2]):
        assert_close(ours, theirs, 1e-6)


def test_the_stand_in_catches_a_tensor_on_the_wrong_device():
    with foreign_device(), pytest.raises(AssertionError, match="mixes devices"):
        torch.ones(3).to(DEVICE) + torch.ones(3)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "noise"), [("auto", 0.05), ("state_space", None), ("packets", 0.05)])
def test_operations_grow_as_log_n_and_waits_do_not_grow(method, noise):
    counts, waits = [], []
    # Each size is 1.5 times a power of two, so that each scan gains the same levels at each step.
    for size in (1536, 6144, 24576):
        model, new = single(design("even", size), noise, method=method, lengthscale=2 / size), torch.rand(size // 64)
        with foreign_device() as record:
            model, new = moved(model), new.to(DEVICE)
            log_likelihood(model)
            record.reset()
            value_and_gradient(model)
            training_waits = record.waits
            posterior = model.eval()(new)
            assert posterior.variance.shape == posterior.lazy_covariance_matrix.matmul(new).shape
        counts.append(record.operations.total())
        waits.append((training_waits, record.waits))
        assert record.transferred < 30
    assert counts[2] - counts[1] == pytest.approx(counts[1] - counts[0], rel=0.02)
    assert waits[0] == waits[1] == waits[2]
    assert waits[0][0] <= 8
    assert waits[0][1] <= 25


@pytest.mark.slow
def test_conjugate_gradients_wait_once_for_each_iteration():
    model = MODELS["scattered sum"]()
    with foreign_device() as record, taking("cg"), torch.no_grad():
        operator = operator_of(moved(model))
        operator.solve(model.train_targets)
        record.reset()
        operator.solve(model.train_targets)
    assert operator.cg_iterations > 5
    assert record.waits <= operator.cg_iterations + 8


@pytest.mark.slow
def test_every_operation_has_a_float64_cuda_kernel():
    """torch ships its dispatch table, and the dtypes that its own tests expect on CUDA, even in a CPU build."""
    from torch.testing._internal.common_methods_invocations import op_db

    table = yaml.load(
        (Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml").read_text(), yaml.CSafeLoader
    )
    entries = {entry["func"].split("(")[0]: entry for entry in table}
    dtypes = {
        (info.aten_name or info.name).replace(".", "_"): info.supported_dtypes("cuda")
        for info in op_db
        if not info.variant_test_name
    }
    used = set().union(*(run_on_the_device(name)[2] for name in MODELS))
    assert len(used) > 60
    for operation in used:
        entry = entries[operation.__name__.removesuffix(".default")]
        keys = {
            key
            for group in entries.get(entry.get("structured_delegate"), entry).get(
                "dispatch", ["CompositeImplicitAutograd"]
            )
            for key in group.split(", ")
        }
        is_generated = "ufunc_inner_loop" in entries.get(entry.get("structured_delegate"), {})
        assert is_generated or any(key == "CUDA" or key.startswith("Composite") for key in keys), operation
        name = operation.overloadpacket.__name__.strip("_")
        doubles = {torch.float64, torch.complex128}
        assert name.startswith("bitwise") or doubles & dtypes.get(name, doubles), operation


def test_no_operation_lacks_a_deterministic_cuda_form():
    """torch lists those in a docstring. The stand-in itself refuses a floating-point cumsum, and allows others."""
    listed = torch.use_deterministic_algorithms.__doc__.partition("operations will throw a")[2].partition(
        "In addition"
    )[0]
    names = {name.lower().replace("_", "") for name in re.findall(r":(?:func|class):`[\w.]*\.(\w+)`", listed)}
    assert {"put", "histc", "bincount", "embeddingbag"} <= names
    used = {
        operation.overloadpacket.__name__.replace("_", "")
        for name in MODELS
        for operation in run_on_the_device(name)[2]
    }
    # An embedding bag lacks one only in its mode "max".
    assert not used & names - {"cumsum", "embeddingbag"}


def test_the_device_selects_the_backend():
    assert [current_backend(torch.device(kind)).name for kind in ("cpu", "xpu")] == ["numba", "torch"]
    with mock.patch.dict(probation._verdicts, {torch.device("cuda", 0): True, torch.device("cuda", 1): False}):
        assert [current_backend(torch.device("cuda", index)).name for index in (0, 1)] == ["triton", "torch"]
    with settings.backend("torch"):
        assert {current_backend(torch.device(kind)).name for kind in ("cpu", "cuda")} == {"torch"}
    with (
        mock.patch.dict("os.environ", TRITON_INTERPRET="0"),
        settings.backend("triton"),
        pytest.raises(ValueError, match="needs CUDA tensors"),
    ):
        current_backend(torch.device("cpu"))
    with settings.backend("numba"), pytest.raises(ValueError, match="needs CPU tensors"):
        current_backend(torch.device("cuda"))
    with pytest.raises(ValueError, match=r"settings\.backend takes"), settings.backend("jax"):
        pass


def test_a_device_without_float64_gets_a_clear_error():
    model = single(torch.rand(10))
    with (
        mock.patch("torch.empty", side_effect=TypeError("no float64 here")),
        pytest.raises(TypeError, match="computes in float64"),
    ):
        log_likelihood(model)
