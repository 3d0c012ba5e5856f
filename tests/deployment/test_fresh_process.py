"""What only a new interpreter can show: import order, missing extras, and the compilation cache."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import kp_gpytorch

ROOT = Path(__file__).parents[2]

TRAIN = """
import torch
from tests.support import assert_same_training, model_pair
torch.set_default_dtype(torch.float64)
assert_same_training(*model_pair(torch.rand(30), torch.randn(30), nu=0.5))
"""

FIT_WITH_BOTORCH = """
import gpytorch, torch
from tests.support import structured_only, targets
torch.manual_seed(0)
x = torch.rand(200, 1, dtype=torch.float64)
y = targets(x)[:, None]

def fitted_mean(kernel):
    model = botorch.models.SingleTaskGP(x, y, covar_module=kernel)
    botorch.fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
    return model.posterior(x[:5]).mean

with structured_only(200):
    ours = fitted_mean(kp_gpytorch.KPMaternKernel())
assert (ours - fitted_mean(gpytorch.kernels.MaternKernel())).abs().max() < 1e-6
"""


def run(code, cwd=ROOT, environment=None):
    finished = subprocess.run(
        [sys.executable, "-c", code], cwd=cwd, env=environment, capture_output=True, text=True, timeout=300
    )
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


@pytest.mark.slow
@pytest.mark.parametrize("imports", ["botorch, kp_gpytorch", "kp_gpytorch, botorch"])
def test_either_import_order(imports):
    run(f"import {imports}\n{FIT_WITH_BOTORCH}")


@pytest.mark.slow
def test_without_botorch_and_with_no_global_setting_changed():
    output = run(f"""
import sys, gpytorch, torch
sys.modules["botorch"] = sys.modules["matplotlib"] = None

def state():
    flags = [flag.on() for flag in vars(gpytorch.settings.fast_computations).values() if hasattr(flag, "on")]
    return flags, gpytorch.settings.max_cholesky_size.value(), torch.get_num_threads(), torch.is_grad_enabled()

before = state()
{TRAIN}
assert state() == before and "triton" not in sys.modules
try:
    import kp_gpytorch.botorch
except ModuleNotFoundError as error:
    print(error)
""")
    assert "pip install botorch" in output


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the user's cache directory is set as on Linux")
@pytest.mark.parametrize("has_home", [True, False])
def test_a_read_only_install(tmp_path, has_home):
    """Permissions do not bind root, so a file stands where each cache directory would be made."""
    install, home = tmp_path / "site" / "kp_gpytorch", tmp_path / "home"
    shutil.copytree(Path(kp_gpytorch.__file__).parent, install, ignore=shutil.ignore_patterns("__pycache__"))
    for module in install.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    home.mkdir() if has_home else home.touch()
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"HOME": str(home), "XDG_CACHE_HOME": str(home / "cache"), "PYTHONPATH": str(ROOT)}
    code = f"{TRAIN}\nimport kp_gpytorch\nprint(kp_gpytorch.__file__)"
    assert str(install) in run(code, install.parent, environment)
    if has_home:
        # A later process loads everything, and compiles nothing.
        files = cached_files(home)
        run(code, install.parent, environment)
        assert files and cached_files(home) == files


def cached_files(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*.nbc")}


@pytest.mark.slow
def test_damaged_loops_are_compiled_again(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    run(TRAIN, environment=environment)
    damaged = {}
    for path in cached_files(tmp_path):
        content = bytearray(path.read_bytes())
        content[1024:1536] = bytes(512)
        path.write_bytes(content)
        damaged[path] = content
    run(TRAIN, environment=environment)
    assert damaged and set(cached_files(tmp_path)) == set(damaged)
    assert all(path.read_bytes() != content for path, content in damaged.items())


@pytest.mark.slow
def test_with_numba_switched_off():
    code = f"""{TRAIN}
import sys, pytest
from kp_gpytorch import settings
from kp_gpytorch.backends import current_backend
from kp_gpytorch.backends.compilation import can_compile, compiled
assert not can_compile() and compiled(lambda x: x + 1)(1) == 2 and "numba" not in sys.modules
import numba
assert not can_compile()
with settings.backend("numba"), pytest.raises(ValueError, match="NUMBA_DISABLE_JIT"):
    current_backend(torch.device("cpu"))
"""
    run(code, environment=os.environ | {"NUMBA_DISABLE_JIT": "1"})
