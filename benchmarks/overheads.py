"""What a step cannot avoid: the hardware's floor, GPyTorch's own work, and compilation."""

import os
import subprocess
import sys
import tempfile

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import MaternKernel, ScaleKernel
from linear_operator import LinearOperator

from benchmarks.harness import MILLION, Model, duration, matern, median_times, ratio, series
from kp_gpytorch.backends.loop_emitter import Loop
from kp_gpytorch.covariance.matern import Matern
from kp_gpytorch.solvers.kalman import fused_steps


def _operations(program):
    """For each point. An exponential is a polynomial of about 30."""
    costs = {"leaf": 0, "exp": 30}
    return sum(costs.get(step[0], 1) for _, body, _ in Loop(program, 1, (), ()).listings for step in body.instructions)


class _FreeSolve(torch.autograd.Function):
    """A likelihood of zero, with a gradient of zero in every input, at no cost for each point."""

    @staticmethod
    def forward(ctx, *inputs):
        ctx.save_for_backward(*inputs)
        return inputs[0].new_zeros(())

    @staticmethod
    def backward(ctx, seed):
        return tuple(seed.expand(each.shape) for each in ctx.saved_tensors)


class _FreeMatrix(LinearOperator):
    """It holds the points, the hyperparameters and then the noise, and computes nothing."""

    _matmul = _transpose_nonbatch = None

    def _size(self):
        return torch.Size([len(self._args[0])] * 2)

    def __add__(self, noise):
        return _FreeMatrix(*self._args, noise.diag_values)


class _FreeKernel(ScaleKernel):
    def __call__(self, x):
        return _FreeMatrix(x, self.base_kernel.lengthscale, self.outputscale)


class _FreeNormal(MultivariateNormal):
    def log_prob(self, value):
        return _FreeSolve.apply(self.loc, *self.lazy_covariance_matrix._args[1:])


class FreeModel(Model):
    """The same step with a free solver, and none of this package: what is left is GPyTorch's and autograd's."""

    def __init__(self, x, y):
        super().__init__(x, y, _FreeKernel(MaternKernel()))

    def forward(self, x):
        return _FreeNormal(self.mean_module(x), self.covar_module(x))


def floor(device):
    yield "n = 1e6", "step", "GPyTorch and autograd", "reading the data", "arithmetic", "step over their sum"
    x, y = series(MILLION, device)
    gaps, matrix = x.clone(), torch.rand(2000, 2000, device=device)
    for nu in (0.5, 1.5, 2.5):
        order, model, free = int(nu + 0.5), Model(x, y, matern(nu)), FreeModel(x[:2], y[:2])
        reads = lambda: (torch.equal(x, gaps), gaps.sum(), y.sum(), gaps.sum(), y.sum())  # noqa: E731
        step, overhead, traffic, product = median_times(model.step, free.step, reads, lambda: matrix @ matrix)
        # At the rate of a large matrix product, counting each operation as one flop.
        lone = fused_steps.Model((fused_steps.FilterTerm(Matern((0,), range(1), order), range(1), 0),), 1)
        operations = _operations(fused_steps.summary_program(lone)) + _operations(fused_steps.chunk_program(lone))
        arithmetic = operations * MILLION * product / (2 * len(matrix) ** 3)
        yield (
            f"ν = {int(2 * nu)}/2",
            duration(step),
            duration(overhead),
            duration(traffic),
            f"{duration(arithmetic)} ({operations} operations a point)",
            ratio(step / (overhead + traffic + arithmetic)),
        )


_FIRST_CALL = """
import time, torch, gpytorch
gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel())  # GPyTorch's own lazy imports
start = time.perf_counter()
from benchmarks.harness import Model, matern, series
torch.set_default_dtype(torch.float64)
model = Model(*series(10**4, "cpu"), matern(2.5))
model.step()
trained = time.perf_counter()
model.predict(torch.rand(10))
print(trained - start, time.perf_counter() - trained)
"""


def startup(device):
    yield "ν = 5/2, n = 1e4, on the CPU", "import and first step", "first prediction"
    with tempfile.TemporaryDirectory() as cache:
        for name in ("empty cache", "a later process"):
            # An installed package has its bytecode, so this one is allowed to write its own.
            environment = {**os.environ, "NUMBA_CACHE_DIR": cache, "PYTHONDONTWRITEBYTECODE": ""}
            output = subprocess.check_output([sys.executable, "-c", _FIRST_CALL], env=environment)
            yield name, *(duration(float(seconds)) for seconds in output.split())
