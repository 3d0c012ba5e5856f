"""Where a private part of torch or numba is missing, the answers stay right."""

import re
import sys
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch
from torch.autograd import forward_ad
from torch.func import grad, jacfwd, vmap

from kp_gpytorch import KPMaternKernel, internals, settings, transforms
from kp_gpytorch.backends import compilation, current_backend
from kp_gpytorch.backends.storage import plain_memory
from kp_gpytorch.covariance.sites import derivative_order
from kp_gpytorch.diagnostics import BackendFallbackWarning
from tests.support import DenseMatern, assert_close, assert_same_training, model_pair, routes_taken, taking, targets

CPU = torch.device("cpu")
PACKAGE = Path(internals.__file__).parent
TORCH_PARTS = re.findall(r'^(\w+) = find\("(.*)"\)', (PACKAGE / "internals.py").read_text("utf-8"), re.MULTILINE)


def assert_trains_by(route):
    x = torch.rand(90)
    with taking(route), routes_taken() as taken:
        assert_same_training(*model_pair(x, targets(x), nu=1.5))
    return taken


def test_a_missing_module_or_attribute_is_none():
    assert internals.find("torch:Tensor.sum") is torch.Tensor.sum
    assert internals.find("torch._gone:part") is None and internals.find("torch:_gone") is None


def test_the_manual_lists_each_private_part_and_no_other_module_names_one():
    manual = (PACKAGE.parent / "docs" / "devices.md").read_text("utf-8")
    for part in [*dict(TORCH_PARTS).values(), *compilation._COMPILER_PARTS, *compilation._CACHE_PARTS]:
        assert re.split("[.:]", part)[-1] in manual
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "internals.py"}:
        assert not re.search(r"\btorch\._(C|functorch)\b", path.read_text("utf-8")), path


@pytest.fixture(params=[*dict(TORCH_PARTS), "all"])
def without_a_part_of_torch(request, monkeypatch):
    for name in dict(TORCH_PARTS) if request.param == "all" else [request.param]:
        monkeypatch.setattr(internals, name, None)


@pytest.mark.usefixtures("without_a_part_of_torch")
class TestWithoutAPartOfTorch:
    @pytest.mark.parametrize("route", ["state_space", "recurrence"])
    def test_training_takes_the_same_route(self, route):
        assert assert_trains_by(route) == {route}

    def test_transforms_are_noticed(self):
        noticed, x = [], torch.rand(3)

        def notice(values):
            noticed.append(transforms.under_transform())
            return values.sum()

        for transformed in (vmap(notice), grad(notice), jacfwd(notice)):
            transformed(x)
        with forward_ad.dual_level():
            notice(x)
        notice(x)
        assert noticed == [True, True, True, True, False]

    def test_derivatives_are_never_undercounted(self):
        orders = []
        jacfwd(grad(lambda x: orders.append(derivative_order(x, True)) or x.sum()))(torch.rand(3))
        assert orders[0] >= 2 and derivative_order(torch.rand(3), True) == 0

    def test_a_batch_of_gradients_agrees_with_dense(self):
        points, kernel = torch.rand(2, 20, 1), KPMaternKernel(nu=1.5)
        ours = vmap(grad(lambda x: kernel(x).add_jitter(0.1).logdet()))(points)
        dense = DenseMatern(nu=1.5).forward(points.requires_grad_(), points) + 0.1 * torch.eye(20)
        assert_close(ours, *torch.autograd.grad(dense.logdet().sum(), points), 1e-9)


def test_values_are_inspected_below_every_transform():
    seen, x = [], torch.rand(2, 3, 4)

    def inspect(values):
        seen.append(transforms.inspect_values(lambda bare: bare.tolist(), values))
        return values.sum()

    vmap(vmap(jacfwd(grad(inspect)), 1))(x)
    assert seen == [x.mT.tolist()]


@pytest.mark.slow
def test_code_stays_uncompiled_if_the_compiler_moves(monkeypatch):
    monkeypatch.setattr(transforms, "_COMPILER_MODULE", "torch._gone")
    is_compiled = transforms.uncompiled(lambda: torch.compiler.is_compiling())
    assert torch.compile(lambda x: x + is_compiled(), backend="eager")(torch.zeros(())) == 0


def test_zeros_that_own_no_memory_are_given_some():
    zeros = plain_memory(torch._efficientzerotensor((3, 2), dtype=torch.float64), CPU)
    assert zeros.data_ptr() and torch.equal(zeros, torch.zeros(3, 2))


@pytest.fixture
def first_use_of_numba(monkeypatch):
    """Give a function that hides one part of numba, and a list of the warnings."""
    monkeypatch.setattr(compilation, "_are_present", {})

    def hide(part):
        monkeypatch.setattr(compilation, "find", lambda name: None if name == part else internals.find(name))

    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", BackendFallbackWarning)
        yield hide, given


@pytest.mark.parametrize("route", ["state_space", "recurrence"])
@pytest.mark.parametrize("part", [compilation._COMPILER_PARTS[0], compilation._COMPILER_PARTS[-1], None])
def test_without_a_part_of_numbas_compiler_torch_runs(first_use_of_numba, monkeypatch, route, part):
    hide, given = first_use_of_numba
    hide(part)
    if part is None:
        monkeypatch.setattr(compilation, "_numba", mock.Mock(side_effect=ImportError("it needs an older NumPy")))
    # As in a new process, where a route is chosen before numba is imported.
    monkeypatch.delitem(sys.modules, "numba.core.config", raising=False)
    monkeypatch.setitem(sys.modules, "kp_gpytorch.solvers.semiseparable.recurrence.compiled_path", None)
    assert route in assert_trains_by(route)
    assert "recurrence" not in assert_trains_by(route) and current_backend(CPU).name == "torch"
    (warning,) = given
    assert (part or "it needs an older NumPy") in str(warning.message)
    with settings.backend("numba"), pytest.raises(ValueError, match="numba backend cannot run"):
        current_backend(CPU)


@pytest.mark.parametrize("part", compilation._CACHE_PARTS)
def test_without_a_part_of_numbas_cache_loops_are_not_kept(first_use_of_numba, monkeypatch, tmp_path, part):
    hide, given = first_use_of_numba
    hide(part)
    monkeypatch.setattr(compilation, "cache_folders", lambda: [tmp_path])
    for loop in (compilation.compiled(lambda x: x + 1), compilation.compiled(lambda x: 2 * x)):
        assert loop(1) == 2 and loop.dispatcher.signatures
    (warning,) = given
    assert part in str(warning.message) and not list(tmp_path.iterdir())
