"""Context managers that tune the solvers. Each holds for the current thread, where the computation runs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Generic, TypeVar

__all__ = ["backend", "cg_tolerance", "force_cg", "max_cg_iterations", "num_probes", "progress"]

_Value = TypeVar("_Value")


class _Setting(Generic[_Value]):
    """``with setting(value):`` changes the value, and ``setting.value()`` reads it."""

    def __init__(self, name: str, default: _Value, accepts: Callable[[_Value], bool], expected: str) -> None:
        self._variable = ContextVar(name, default=default)
        self._accepts = accepts
        self._expected = expected

    def value(self) -> _Value:
        return self._variable.get()

    @contextmanager
    def __call__(self, value: _Value) -> Iterator[None]:
        if not self._accepts(value):
            raise ValueError(f"settings.{self._variable.name} takes {self._expected}, not {value!r}.")
        token = self._variable.set(value)
        try:
            yield
        finally:
            self._variable.reset(token)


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
