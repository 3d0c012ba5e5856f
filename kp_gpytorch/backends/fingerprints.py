"""Names for code that depend on what it computes, and not on where it is installed or when."""

import hashlib
import re
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

#: Their code is known by its name and version.
_LIBRARIES = {"numba", "llvmlite", "numpy", "scipy", "torch", *sys.stdlib_module_names}


def fingerprint(*values: Any) -> str:
    """A digest of constants and functions, with every helper, class and constant that those name in turn.

    It reads the code that is loaded, as a file may have changed since. It does not follow `numba.extending.overload`.
    """
    return hashlib.sha256("\0".join(_describe(values, {})).encode()).hexdigest()[:24]


def _describe(value: Any, seen: dict[Any, int]) -> Iterator[str]:
    if isinstance(value, tuple | list):
        yield f"{len(value)} of {getattr(value, '_fields', '')}"
        for item in value:
            yield from _describe(item, seen)
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value)))
    elif isinstance(value, dict):
        # Compiled code cannot read one, so it is a registry that grows as the process runs.
        yield "dict"
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
    elif isinstance(value, CodeType):
        parts = value.co_code, value.co_exceptiontable, value.co_names, value.co_varnames, value.co_consts
        yield from _describe(parts, seen)
    elif isinstance(value, ModuleType):
        yield value.__name__
    elif isinstance(value, FunctionType | type):
        yield f"{value.__module__}.{value.__qualname__} {seen.get(value)}"
        if value not in seen and not _is_library(value.__module__):
            seen[value] = len(seen)
            yield from _describe(_members(value) if isinstance(value, type) else _ingredients(value), seen)
    elif isinstance(value, property):
        yield from _describe(value.fget, seen)
    elif hasattr(value, "__wrapped__"):
        yield from _describe((value.__wrapped__, sorted(getattr(value, "targetoptions", {}).items())), seen)
    else:
        yield re.sub(r" at 0x\w+", "", repr(value))


def _is_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _members(kind: type) -> list[Any]:
    # Python adds special attributes to a class as it is used.
    own = [(name, member) for name, member in vars(kind).items() if callable(member) or not name.startswith("__")]
    return [kind.__bases__, own]


def _ingredients(function: FunctionType) -> list[Any]:
    names = sorted(_names_in(function.__code__))
    reached = [cell.cell_contents for cell in function.__closure__ or ()]
    reached += [function.__globals__[name] for name in names if name in function.__globals__]
    # The list grows as it is read, which follows `package.module.helper`.
    opened = set()
    for module in reached:
        if isinstance(module, ModuleType) and not _is_library(module.__name__) and module not in opened:
            opened.add(module)
            reached += [vars(module)[name] for name in names if name in vars(module)]
    return [function.__code__, function.__defaults__, reached]


def _names_in(code: CodeType) -> set[str]:
    nested = [_names_in(constant) for constant in code.co_consts if isinstance(constant, CodeType)]
    return set(code.co_names).union(*nested)
