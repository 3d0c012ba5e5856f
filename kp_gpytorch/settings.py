"""Context managers that tune the solvers. Each holds for the current thread.

A backward pass runs under the settings of its forward pass, wherever and whenever it is called.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from types import MappingProxyType
from typing import Any, Generic, TypeVar

__all__ = ["backend", "cg_tolerance", "force_cg", "max_cg_iterations", "num_probes", "progress"]

_Value = TypeVar("_Value")
#: The values that have been set, by name. A mapping is replaced and never changed, so it serves as a snapshot.
_chosen: ContextVar[Mapping[str, Any]] = ContextVar("kp_gpytorch.settings", default=MappingProxyType({}))


def snapshot() -> Mapping[str, Any]:
    """Return the state of every setting on this thread, for `restored`."""
    return _chosen.get()


@contextmanager
def restored(state: Mapping[str, Any]) -> Iterator[None]:
    """Give every setting the value that it had in a `snapshot`, which any thread may have taken."""
    token = _chosen.set(state)
    try:
        yield
    finally:
        _chosen.reset(token)


class _Setting(Generic[_Value]):
    """``with setting(value):`` changes the value, and ``setting.value()`` reads it."""

    def __init__(self, name: str, default: _Value, accepts: Callable[[_Value], bool], expected: str) -> None:
        self._name, self._default = name, default
        self._accepts = accepts
        self._expected = expected

    def value(self) -> _Value:
        return _chosen.get().get(self._name, self._default)

    @contextmanager
    def __call__(self, value: _Value) -> Iterator[None]:
        if not self._accepts(value):
            raise ValueError(f"settings.{self._name} takes {self._expected}, not {value!r}.")
        with restored({**snapshot(), self._name: value}):
            yield


#: Which inner loops run. "auto" takes numba for CPU tensors, Triton for CUDA tensors, and torch on any other device.
backend = _Setting(
    "backend", "auto", lambda name: name in ("auto", "numba", "triton", "torch"), '"auto", "numba", "triton" or "torch"'
)

#: The true relative residual that conjugate gradients must reach.
cg_tolerance = _Setting("cg_tolerance", 1e-8, lambda value: 0 < value < 1, "a number between 0 and 1")

#: The iterations after which conjugate gradients give up and warn.
max_cg_iterations = _Setting("max_cg_iterations", 2000, lambda count: count >= 1, "a positive count")

#: Probes of a stochastic log-determinant. None takes 64 for small problems, falling to 4 for large ones.
num_probes: _Setting[int | None] = _Setting(
    "num_probes", None, lambda count: count is None or count >= 2, "None or a count of at least 2"
)

#: Run conjugate gradients on noisy grids and sums even where an exact solver exists.
force_cg = _Setting("force_cg", False, lambda flag: isinstance(flag, bool), "True or False")

#: Show a bar for long solves, on a terminal or in a notebook.
progress = _Setting("progress", True, lambda flag: isinstance(flag, bool), "True or False")


def current() -> tuple[object, ...]:
    """The settings that results depend on, for caches."""
    return tuple(setting.value() for setting in (backend, cg_tolerance, max_cg_iterations, num_probes, force_cg))
