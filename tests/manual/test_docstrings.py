import doctest
import inspect
import subprocess
import sys
from importlib import import_module, metadata
from pathlib import Path

import pytest
import torch

import kp_gpytorch

PACKAGE = Path(kp_gpytorch.__file__).parent


def examples():
    """Only modules with an example are imported, since some others need a GPU's libraries."""
    for path in sorted(PACKAGE.rglob("*.py")):
        if ">>>" in path.read_text(encoding="utf-8"):
            name = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
            yield from (test for test in doctest.DocTestFinder().find(import_module(name)) if test.examples)


EXAMPLES = {test.name: test for test in examples()}
PUBLIC = {
    name: getattr(module, name)
    for module in map(import_module, ("kp_gpytorch", "kp_gpytorch.botorch", "kp_gpytorch.sklearn"))
    for name in module.__all__
}


@pytest.mark.sampled(20)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs_alone_and_prints_what_it_says(name, dtype):
    torch.set_default_dtype(dtype)
    test, report = EXAMPLES[name], []
    # An example must make its own imports, so it does not get its module's names.
    test.globs = {"__name__": "__main__"}
    assert not doctest.DocTestRunner(verbose=False).run(test, out=report.append).failed, "".join(report)


def needs_example(value):
    return inspect.isfunction(value) or (inspect.isclass(value) and not issubclass(value, Exception))


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if needs_example(value)])
def test_a_public_function_or_class_has_an_example(name):
    assert f"{PUBLIC[name].__module__}.{PUBLIC[name].__qualname__}" in EXAMPLES


NOT_INSTALLED = """
from importlib import metadata

def version(name, installed=metadata.version):
    if name == "kp_gpytorch":
        raise metadata.PackageNotFoundError(name)
    return installed(name)

metadata.version = version
import kp_gpytorch
assert kp_gpytorch.__version__ == "0+unknown"
"""


@pytest.mark.slow
def test_the_version_is_the_installed_one_and_a_bare_checkout_still_imports():
    assert kp_gpytorch.__version__ == metadata.version("kp_gpytorch")
    subprocess.run([sys.executable, "-c", NOT_INSTALLED], cwd=PACKAGE.parent, check=True)
