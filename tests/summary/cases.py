"""Smooth models as pairs: accelerated, and stock for dense Cholesky."""

import copy
from contextlib import contextmanager
from unittest import mock

import torch
from gpytorch import kernels

from kp_gpytorch import accelerate
from kp_gpytorch.solvers.summary.reduction import Summary
from tests.composites import C, DenseLinear, P, S, agree
from tests.models.test_expansions import mixture, rbf, rq, squared_differences
from tests.support import Model, make_likelihood, routes_taken, taking, targets

#: For inputs on about [0, 1]. Each has a variance near 1.
KERNELS = {
    "RBF": lambda: S(rbf(0.03)),
    "RQ": lambda: S(rq(0.1, 0.7)),
    "mixture": lambda: mixture(0.1),
    "periodic": lambda: S(P(0.3, 0.7)),
    "RBF × periodic + linear": lambda: S(rbf(0.3) * P(0.2, 2.0)) + kernels.LinearKernel(),
    "RQ × periodic": lambda: S(rq(0.4, 2.0) * P(0.3, 1.0)),
    "RQ × RBF": lambda: S(rq(0.1, 1.5) * rbf(0.2)),
    "cosine × polynomial + constant": lambda: S(C(0.1) * kernels.PolynomialKernel(3), 0.2) + kernels.ConstantKernel(),
}


class _Periodic(kernels.PeriodicKernel):
    """GPyTorch scales the times before it subtracts them, and its distance has no gradient where two are close."""

    def forward(self, x1, x2, diag=False, **_):
        lags = x1 - (x2 if diag else x2.mT)
        values = (-2 * (torch.pi * lags / self.period_length).sin().square() / self.lengthscale).exp()
        return values.squeeze(-1) if diag else values


class _Cosine(kernels.CosineKernel):
    def forward(self, x1, x2, diag=False, **_):
        values = (torch.pi * (x1 - (x2 if diag else x2.mT)) / self.period_length).cos()
        return values.squeeze(-1) if diag else values


class _RBF(kernels.RBFKernel):
    def forward(self, x1, x2, diag=False, **_):
        lags = (x1 - x2 if diag else x1.unsqueeze(-2) - x2.unsqueeze(-3)) / self.lengthscale[
            ..., *[None] * (1 - diag), :, :
        ]
        return (-0.5 * lags.square().sum(-1)).exp()


_TEXTBOOK = {
    kernels.PeriodicKernel: _Periodic,
    kernels.CosineKernel: _Cosine,
    kernels.RBFKernel: _RBF,
    kernels.LinearKernel: DenseLinear,
}


def with_reference(stock):
    """Return an accelerated copy, and the model itself with formulas that keep their digits at close points."""
    marked = accelerate(copy.deepcopy(stock))
    for module in stock.modules():
        if type(module) is kernels.RQKernel:
            module.covar_dist = squared_differences
        module.__class__ = _TEXTBOOK.get(type(module), type(module))
    return marked, stock


def models_of(kernel, x, noise=0.02, y=None):
    likelihood = noise if isinstance(noise, torch.nn.Module) else make_likelihood(noise)
    model = Model(x, targets(x.detach() % 2) if y is None else y, kernel, likelihood)
    model.mean_module.raw_constant.data.fill_(0.2)
    return with_reference(model)


def by_summary(models, *measures, tolerance=1e-8):
    for measure in measures:
        with taking("summary"), routes_taken() as routes:
            agree(models, measure, tolerance)
        assert "summary" in routes


@contextmanager
def stages_made():
    """Gathers the stages that are made, and not found in the cache."""
    made, after = [], Summary.after
    with mock.patch.object(Summary, "after", lambda summary, stage: made.append(stage) or after(summary, stage)):
        yield made
