"""Timing, memory, and the models that the benchmarks share."""

import multiprocessing
import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor

import gpytorch
import torch

from kp_gpytorch import KPMaternKernel

LENGTHSCALE, OUTPUTSCALE, NOISE = 0.2, 1.0, 0.01
MILLION = 10**6


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, likelihood=None, lengthscale=LENGTHSCALE):
        super().__init__(x, y, likelihood or gpytorch.likelihoods.GaussianLikelihood())
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(batch_shape=kernel.batch_shape), kernel
        self.to(x)
        for module in kernel.modules():
            if getattr(module, "has_lengthscale", False):
                module.lengthscale = lengthscale
            elif isinstance(module, gpytorch.kernels.ScaleKernel):
                module.outputscale = OUTPUTSCALE
        if likelihood is None:
            self.likelihood.noise = NOISE
        self.objective = (gpytorch.mlls.ExactMarginalLogLikelihood(self.likelihood, self),)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def step(self):
        """One training step: the marginal likelihood, for each point, and its backward pass."""
        self.train().zero_grad()
        value = self.objective[0](self(*self.train_inputs), self.train_targets).sum()
        value.backward()
        return value.item()

    def method(self):
        return self.likelihood(self.forward(*self.train_inputs)).lazy_covariance_matrix.method

    def fit(self, iterations):
        """Maximise the likelihood with L-BFGS. Returns how many steps that took."""
        optimiser = torch.optim.LBFGS(
            self.parameters(), max_iter=iterations, tolerance_change=1e-6, line_search_fn="strong_wolfe"
        )

        def closure():
            value = self.step()
            for parameter in self.parameters():
                parameter.grad.neg_()
            return torch.tensor(-value)

        optimiser.step(closure)
        return next(iter(optimiser.state.values()))["func_evals"]

    def predict(self, x, variance=True):
        """From scratch, factorisation included."""
        with torch.no_grad(), gpytorch.settings.skip_posterior_variances(not variance):
            posterior = self.train().eval()(x)
            return posterior.mean, posterior.variance if variance else None


def matern(nu, **kwargs):
    return gpytorch.kernels.ScaleKernel(KPMaternKernel(nu, **kwargs))


def series(size, device, batch=(), even=False):
    """Sorted points on [0, 1], uniformly random unless ``even``, with a noisy sine."""
    generator = torch.Generator().manual_seed(0)
    x = torch.linspace(0, 1, size) if even else torch.rand(*batch, size, generator=generator).sort().values
    y = torch.sin(12 * x) + NOISE**0.5 * torch.randn(x.shape, generator=generator)
    return x.unsqueeze(-1).to(device), y.to(device)


def within(context, function):
    """The function, run each time inside a new ``context()``."""

    def run():
        with context():
            return function()

    return run


def timed(function):
    start = time.perf_counter()
    result = function()
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter() - start, result


def median_times(*functions, rounds=5, repeats=3, tidy=None):
    """Each function's median time after a warm-up. They take turns, so that all see the same machine."""
    times = [[] for _ in functions]
    for function in functions:
        function()
    for _ in range(rounds):
        for function, own in zip(functions, times):
            for _ in range(repeats):
                if tidy:
                    tidy()
                own.append(timed(function)[0])
    if tidy:
        tidy()
    return [statistics.median(own) for own in times]


def _with_peak_memory(function, arguments):
    torch.set_default_dtype(torch.float64)
    result = function(*arguments)
    try:
        # Linux carries ru_maxrss over from the parent process, and resets this.
        with open("/proc/self/status") as status:
            peak = 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    except OSError:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return result, peak / 1e9


def in_new_process(function, *arguments):
    """The result, and the process's peak resident memory in GB, with Python and torch included."""
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak_memory, function, arguments).result()


def duration(seconds):
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def ratio(value):
    return f"{value:.0f}×" if value >= 100 else f"{value:.3g}×"
