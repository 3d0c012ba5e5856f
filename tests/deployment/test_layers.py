import ast
from graphlib import TopologicalSorter
from pathlib import Path

import kp_gpytorch

PACKAGE = Path(kp_gpytorch.__file__).parent
#: From the top down, as in docs/contributing.md.
LAYERS = """
sklearn botorch streaming density fitting direct models explanation kernels marking likelihoods designs hooks
variational prediction conversion operators
solvers.plan solvers.selection solvers.summary solvers.neighbours
solvers.iterative solvers.grids solvers.semiseparable solvers.kalman
solvers.multitask solvers.woodbury solvers.on_host
solvers.dense_route solvers.bound_dense solvers.routes solvers.bound
solvers.problem solvers.implicit solvers.low_rank
solvers.dense solvers.forcing solvers.jitter solvers.batches solvers.base solvers.precision
covariance structure backends broadcasting progress diagnostics memory_limits
patching randomness interrupts transforms internals settings
""".split()  # noqa: SIM905
#: The lowest layer that may import each library.
LOWEST_USER = {
    "sklearn": "sklearn",
    "botorch": "botorch",
    "gpytorch": "conversion",
    "numba": "backends",
    "triton": "backends",
}


def layer_of(names):
    return LAYERS.index(".".join(names[: 2 if names[0] == "solvers" else 1]))


def imported_names(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = [node.module] if isinstance(node, ast.ImportFrom) else []
            yield from (".".join([*prefix, alias.name]).split(".") for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            yield ast.literal_eval(node.args[0]).split(".")


def test_every_module_has_a_layer_and_imports_point_down():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py", PACKAGE / "solvers" / "__init__.py"}:
        own = layer_of(path.relative_to(PACKAGE).with_suffix("").parts)
        for library, *rest in imported_names(path):
            reached = (
                layer_of(rest) if library == "kp_gpytorch" else LAYERS.index(LOWEST_USER.get(library, LAYERS[own]))
            )
            assert reached >= own, f"{path} imports {library}.{'.'.join(rest)}"


def module_name(path):
    return path.relative_to(PACKAGE.parent).with_suffix("").parts[: -1 if path.stem == "__init__" else None]


def import_graph():
    """Map each module to those that its imports run, wherever in the file they stand."""
    paths = {module_name(path): path for path in PACKAGE.rglob("*.py")}
    graph = {}
    for module, path in paths.items():
        reached = set()
        for name in imported_names(path):
            prefixes = [tuple(name[:end]) for end in range(1, len(name) + 1) if tuple(name[:end]) in paths]
            # Python runs the __init__ of each package on the way, but those around the importer have begun already.
            reached.update(prefixes[-1:], (package for package in prefixes if package != module[: len(package)]))
        graph[".".join(module)] = {".".join(other) for other in reached}
    return graph


def test_no_cycle_of_imports():
    TopologicalSorter(import_graph()).prepare()  # Raises a CycleError that lists the modules of a cycle.
