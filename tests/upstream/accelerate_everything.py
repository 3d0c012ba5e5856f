"""A pytest plugin that accelerates each model of another project's tests, and each kernel in its tests of kernels."""

import functools
import inspect
import os
import random

import gpytorch
import numpy as np
import pytest
import torch

from kp_gpytorch import accelerate
from tests.upstream.expected_failures import reason_to_fail

#: The classes whose instances the running test accelerates, as soon as they are built.
_accelerated = [gpytorch.models.GP]


def _accelerate_after(cls, name):
    if (method := vars(cls).get(name)) is None:
        return

    @functools.wraps(method)
    def call_and_accelerate(self, *args, **kwargs):
        method(self, *args, **kwargs)
        # A parent's method returns before the subclass has assigned its kernels.
        is_built = getattr(type(self), name) is call_and_accelerate
        has_kernel = is_built and any(isinstance(each, gpytorch.kernels.Kernel) for each in self.modules())
        if has_kernel and isinstance(self, tuple(_accelerated)):
            accelerate(self)

    setattr(cls, name, call_and_accelerate)


def _accelerate_when_built(cls, **_):
    _accelerate_after(cls, "__init__")
    # BoTorch's fully Bayesian models get their kernels only with their samples.
    _accelerate_after(cls, "load_mcmc_samples")


def _descendants(cls):
    return {each for child in cls.__subclasses__() for each in (child, *_descendants(child))}


def pytest_configure():
    if "PYTEST_XDIST_WORKER" in os.environ:
        torch.set_num_threads(1)
    for base in (gpytorch.models.GP, gpytorch.kernels.Kernel):
        for cls in _descendants(base):
            _accelerate_when_built(cls)
        base.__init_subclass__ = classmethod(_accelerate_when_built)


def pytest_collection_modifyitems(items):
    for item in items:
        if reason := reason_to_fail(item.nodeid):
            # A test whose subtests fail counts as passed itself.
            has_subtests = "subTest" in inspect.getsource(item.function)
            item.add_marker(pytest.mark.xfail(reason=reason, strict=not has_subtests))


def pytest_runtest_setup(item):
    _accelerated[1:] = [gpytorch.kernels.Kernel] if item.path.parent.name == "kernels" else []
    # Some of the tests draw their data without a seed.
    torch.manual_seed(0)
    random.seed(0)
    np.random.seed(0)
