"""Variational inference on counts, beside GPyTorch's sparse variational GP."""

import time

import gpytorch
import torch
from gpytorch import variational

from benchmarks.harness import MILLION, Model, duration, matern, median_times, ratio
from kp_gpytorch import KPVariationalStrategy, NegativeBinomialLikelihood, PoissonLikelihood

#: The log rate has 400 cycles, so 500 inducing points cannot follow it.
CYCLES, INDUCING_POINTS, STEPS = 400, 500, 20


class _ByQuadrature(gpytorch.likelihoods._OneDimensionalLikelihood):
    def forward(self, log_rate):
        return torch.distributions.Poisson(log_rate.exp())


class _Variational(gpytorch.models.ApproximateGP):
    def __init__(self, x, y, is_sparse, likelihood=PoissonLikelihood):
        if is_sparse:
            points, natural = (
                torch.linspace(0, 1, INDUCING_POINTS),
                variational.NaturalVariationalDistribution(INDUCING_POINTS),
            )
            super().__init__(variational.VariationalStrategy(self, points, natural, learn_inducing_locations=False))
        else:
            super().__init__(KPVariationalStrategy(self, x))
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = (
            gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(1.5)) if is_sparse else matern(1.5)
        )
        self.covar_module.base_kernel.lengthscale = 1 / CYCLES
        self.to(x)
        self.likelihood = likelihood().to(x)
        self.data, self.objective = (x, y), (gpytorch.mlls.VariationalELBO(self.likelihood, self, len(y)),)
        self.optimisers = (
            gpytorch.optim.NGD(self.variational_parameters(), len(y), lr=0.5),
            torch.optim.Adam(self.hyperparameters(), lr=0.05),
        )

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def step(self):
        self.zero_grad()
        value = self.objective[0](self(self.data[0]), self.data[1])
        (-value).backward()
        for optimiser in self.optimisers:
            optimiser.step()
        return value.item()


def _counts(size, device):
    x = torch.rand(size).sort().values.to(device)
    return x, torch.poisson(torch.exp(0.5 + torch.sin(2 * torch.pi * CYCLES * x)))


def counts(device):
    yield (
        f"1e5 counts, {STEPS} steps",
        "time",
        "final ELBO",
        "time to SVGP's final ELBO",
        "share of SVGP's",
        "held-out log density",
    )
    data, (new, held_out), goal, whole = _counts(10**5, device), _counts(10**4, device), None, None
    _Variational(*data, False).step()
    for name, is_sparse in ((f"SVGP, {INDUCING_POINTS} inducing points", True), ("**ours**", False)):
        model, start = _Variational(*data, is_sparse), time.perf_counter()
        history = [(model.step(), time.perf_counter() - start) for _ in range(STEPS)]
        goal = goal or history[-1][0]
        reached = next(seconds for value, seconds in history if value >= goal)
        whole = whole or reached
        with torch.no_grad():
            density = model.likelihood.log_marginal(held_out, model.eval()(new)).mean()
        share = "" if is_sparse else f"{reached / whole:.2g}"
        yield name, duration(history[-1][1]), f"{history[-1][0]:.4f}", duration(reached), share, f"{density:.4f}"


def count_step(device, size=MILLION):
    yield "a variational step, n = 1e6, ν = 3/2", "time", "in Gaussian steps"
    x, y = _counts(size, device)
    cases = {
        "`PoissonLikelihood`": (y, PoissonLikelihood),
        "`NegativeBinomialLikelihood`": (y, NegativeBinomialLikelihood),
        "`BernoulliLikelihood`": (y.clamp(max=1), gpytorch.likelihoods.BernoulliLikelihood),
        "`StudentTLikelihood`": (y, gpytorch.likelihoods.StudentTLikelihood),
        "a Poisson likelihood of your own, by GPyTorch's quadrature": (y, _ByQuadrature),
    }
    gaussian = Model(x[:, None], y, matern(1.5))
    for name, (targets, likelihood) in cases.items():
        seconds, unit = median_times(_Variational(x, targets, False, likelihood).step, gaussian.step, rounds=3)
        yield name, duration(seconds), ratio(seconds / unit)
