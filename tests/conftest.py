import gc
import os
from collections import defaultdict

# Without huge pages, the dense references spend most of their time on page faults. torch reads this on import.
os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
# For the same reason, glibc in the workers keeps the memory that they free.
os.environ.setdefault("MALLOC_MMAP_MAX_", "0")
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**31))

import pytest
import torch
from gpytorch import settings as gpytorch_settings
from hypothesis import HealthCheck
from hypothesis import settings as hypothesis_settings

from kp_gpytorch import settings

hypothesis_settings.register_profile(
    "quick", max_examples=25, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
hypothesis_settings.load_profile("quick")

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the cases of a `sampled` test as slow, but for a few that are spread evenly over them."""
    cases = defaultdict(list)
    for item in items:
        if (mark := item.get_closest_marker("sampled")) and not item.get_closest_marker("slow"):
            cases[item.nodeid.partition("[")[0], *mark.args].append(item)
    for (_, count), own in cases.items():
        kept = {len(own) * number // count for number in range(count)}
        for place, item in enumerate(own):
            if place not in kept:
                item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    # The garbage collector would otherwise walk all of torch, JAX and the tests again and again.
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_sessionfinish():
    # Triton reports frozen objects as leaks.
    gc.unfreeze()


@pytest.fixture(autouse=True)
def _stock_settings():
    """Collecting the BoTorch tests imports botorch, which changes GPyTorch's defaults. Undo that."""
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    with (
        gpytorch_settings.fast_computations(True, True, True),
        gpytorch_settings.max_cholesky_size(800),
        gpytorch_settings.max_eager_kernel_size(512),
    ):
        yield
    torch.set_default_dtype(torch.float32)


@pytest.fixture
def botorch_settings(_stock_settings):
    with (
        gpytorch_settings.fast_computations(False, False, False),
        gpytorch_settings.max_cholesky_size(4096),
        gpytorch_settings.max_eager_kernel_size(4096),
    ):
        yield


@pytest.fixture(params=["numba", "torch", "cuda"])
def backend(request):
    """Runs a test on each backend on the CPU, and with every tensor on a GPU if there is one."""
    if request.param != "cuda":
        with settings.backend(request.param):
            yield request.param
    elif torch.cuda.is_available():
        with torch.device("cuda"):
            yield request.param
    else:
        pytest.skip("no CUDA device")
