import ast
from pathlib import Path

import pytest

import kp_gpytorch

PACKAGE = Path(kp_gpytorch.__file__).parent
#: From the top down, as in docs/contributing.md.
LAYERS = [
    "botorch",
    "kernels",
    "likelihoods",
    "designs",
    "distributions",
    "prediction",
    "operators",
    "solvers",
    "structure",
    "backends",
    "tensors",
    "threads",
    "diagnostics",
    "settings",
]
#: The lowest layer that may import each library.
LOWEST_USER = {"botorch": "botorch", "gpytorch": "operators"}


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = [node.module] if isinstance(node, ast.ImportFrom) else []
            yield from (".".join([*prefix, alias.name]).split(".") for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    paths = [*PACKAGE.glob(f"{layer}.py"), *PACKAGE.glob(f"{layer}/*.py")]
    assert paths
    for path in paths:
        for library, *rest in imported_names(path):
            reached = rest[0] if library == "kp_gpytorch" else LOWEST_USER.get(library, layer)
            assert LAYERS.index(reached) >= LAYERS.index(layer), f"{path} imports {library}.{'.'.join(rest)}"
