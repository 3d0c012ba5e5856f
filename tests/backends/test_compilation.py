"""The cache of compiled loops. A module that is loaded again stands for a new process."""

import importlib.util
import multiprocessing
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest

from kp_gpytorch.backends import compilation
from kp_gpytorch.backends.compilation import can_compile, compiled

HELPERS = """
from kp_gpytorch.backends.compilation import compiled
POWER = 2

@compiled(inline="always")
def raised(value):
    return value**POWER

@compiled
def shifted(value):
    return value + 1
"""
LOOPS = """
import cached_helpers
from cached_helpers import raised
from kp_gpytorch.backends.compilation import compiled

@compiled(fastmath=False)
def total(values):
    result = 0.0
    for value in values:
        result += cached_helpers.shifted(raised(value))
    return result
"""
VALUES = np.arange(4.0)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(compilation, "cache_folders", lambda: [tmp_path / "cache"])
    return tmp_path / "cache"


@pytest.fixture
def load(tmp_path_factory, monkeypatch, cache):
    def load(helpers=HELPERS, loops=LOOPS):
        checkout = tmp_path_factory.mktemp("checkout")
        for name, source in (("cached_helpers", helpers), ("cached_loops", loops)):
            (checkout / f"{name}.py").write_text(source)
            spec = importlib.util.spec_from_file_location(name, checkout / f"{name}.py")
            monkeypatch.setitem(sys.modules, name, importlib.util.module_from_spec(spec))
            spec.loader.exec_module(sys.modules[name])
        return sys.modules["cached_loops"].total

    return load


def came_from_disk(loop):
    return bool(loop.dispatcher.stats.cache_hits) and not loop.dispatcher.stats.cache_misses


def test_checkouts_share_what_they_compile(load, cache):
    first = load()
    assert can_compile() and not cache.exists()
    assert first(VALUES) == 18 and not came_from_disk(first)
    assert first.dispatcher.targetoptions["nogil"]
    second = load(helpers="# A comment moves every line.\n" + HELPERS)
    assert second(VALUES) == 18 and came_from_disk(second)
    assert second(np.arange(3)) == 8


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    "old, new, expected",
    [
        ("POWER = 2", "POWER = 3", 40),
        ("value**POWER", "value * POWER", 16),
        ("value + 1", "value + 2", 22),
        ("fastmath=False", "fastmath=True", 18),
        ("@compiled\n", "@compiled(fastmath=True)\n", 18),
    ],
)
def test_a_change_to_anything_that_a_loop_uses_compiles_it_again(load, old, new, expected):
    load()(VALUES)
    changed = load(HELPERS.replace(old, new), LOOPS.replace(old, new))
    assert changed(VALUES) == expected and not came_from_disk(changed)


def test_closures_and_named_tuples_are_told_apart(cache):
    def scaling(factor):
        return compiled(lambda pair: factor * pair.left)

    for factor, fields, expected in ((2, ("left", "right"), 2), (3, ("left", "right"), 3), (3, ("right", "left"), 15)):
        assert scaling(factor)(NamedTuple("Pair", [(name, int) for name in fields])(1, 5)) == expected


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    "damage",
    [
        lambda content, _: b"",
        lambda content, _: content[: len(content) // 2],
        lambda content, _: content[:1024] + bytes(512) + content[1536:],
        lambda content, _: bytes([content[0] ^ 1]) + content[1:],
        lambda content, _: content + b"\n",
        lambda _, another: another,
    ],
    ids=["empty", "cut", "zeroed", "one bit", "longer", "swapped"],
)
def test_a_damaged_file_is_replaced(load, cache, damage):
    load()(VALUES)
    (path,), (another,) = cache.glob("total_*"), cache.glob("shifted_*")
    path.write_bytes(damage(path.read_bytes(), another.read_bytes()))
    for is_mended in (False, True):
        loop = load()
        assert loop(VALUES) == 18 and came_from_disk(loop) == is_mended


def test_each_processor_has_its_own_files(load, cache, monkeypatch):
    load()(VALUES)
    codegen = numba.core.registry.cpu_target.target_context.codegen()
    triple, name, features = codegen.magic_tuple()
    for count, processor in enumerate([(triple, "another", features), (triple, name, features + ",+more")], 2):
        monkeypatch.setattr(type(codegen), "magic_tuple", lambda _, processor=processor: processor)
        loop = load()
        assert loop(VALUES) == 18 and not came_from_disk(loop)
        assert len(list(cache.glob("total_*"))) == count


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning", "ignore:.*fork:RuntimeWarning")
def test_processes_that_compile_at_once(load, cache):
    context, loop = multiprocessing.get_context("fork"), load()
    inputs = [VALUES, VALUES, np.arange(4), np.arange(4, dtype=np.float32)]
    start = context.Barrier(len(inputs))

    def work(values):
        start.wait(60)
        assert loop(values) == 18

    workers = [context.Process(target=work, args=(values,), daemon=True) for values in inputs]
    for worker in workers:
        worker.start()
    for worker in workers:
        worker.join(120)
    assert [worker.exitcode for worker in workers] == [0] * len(inputs)
    assert all(loop(values) == 18 for values in inputs) and came_from_disk(loop)
    assert {path.suffix for path in cache.iterdir()} == {".nbc"}
