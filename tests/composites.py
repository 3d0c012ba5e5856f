"""Composite models as a stranger would write them, each as a pair: with our kernels, and with dense ones."""

import math
from types import SimpleNamespace

import gpytorch
import torch
from gpytorch import kernels
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_dense

from kp_gpytorch import (
    KPFeatureKernel,
    KPMaternKernel,
    KPMaternKernelGrad,
    KPOscillatorKernel,
    KPWhiteNoiseKernel,
    KPWienerKernel,
)
from tests.support import DenseMatern, Model, assert_close, cholesky, log_likelihood, make_likelihood


class DenseOscillator(kernels.Kernel):
    """From the two roots of the characteristic polynomial, in complex arithmetic. It needs a quality other than 1/2."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        for name in ("raw_period_length", "raw_quality"):
            self.register_parameter(name, torch.nn.Parameter(torch.zeros(*self.batch_shape, 1, 1)))
            self.register_constraint(name, gpytorch.constraints.Positive())

    def forward(self, x1, x2, diag=False, **params):
        period, quality = map(torch.nn.functional.softplus, (self.raw_period_length, self.raw_quality))
        distance = 2 * math.pi * (x1 - (x2 if diag else x2.mT)).abs() / period
        damping = 0.5 / quality
        root = (damping.square() - 1 + 0j).sqrt()
        waves = [(0.5 + sign * 0.5 * damping / root) * ((sign * root - damping) * distance).exp() for sign in (1, -1)]
        return (waves[0] + waves[1]).real.squeeze(-1) if diag else (waves[0] + waves[1]).real


class DenseGrad(DenseMatern):
    """The derivatives of the textbook formula, worked by hand."""

    def forward(self, x1, x2, **params):
        rate = (2 * self.nu) ** 0.5 / self.lengthscale
        lag = rate * (x1 - x2.mT)
        t, decay = lag.abs(), (-lag.abs()).exp()
        first, second = {1.5: (1, 1 - t), 2.5: ((1 + t) / 3, (1 + t - t * t) / 3)}[self.nu]
        mixed = rate * lag * first * decay
        rows = [[super().forward(x1, x2), mixed], [-mixed, rate.square() * second * decay]]
        return torch.stack([torch.stack(row, -1) for row in rows], -3).flatten(-2).flatten(-3, -2)

    def num_outputs_per_input(self, x1, x2):
        return 2


class DenseRBF(DenseMatern):
    """The stock kernel has only a first derivative."""

    def forward(self, x1, x2, diag=False, **params):
        differences = x1 - x2 if diag else x1.unsqueeze(-2) - x2.unsqueeze(-3)
        return (-0.5 * (differences / self.lengthscale).square().sum(-1)).exp()


class DenseLinear(kernels.LinearKernel):
    """In a sum or a product, the stock operator goes through roots with jitter."""

    def forward(self, x1, x2, diag=False, **params):
        return to_dense(super().forward(x1, x2, diag=diag, **params))


class DenseIndex(kernels.IndexKernel):
    def forward(self, i1, i2, **params):
        return super().forward(i1, i2).to_dense()


class DenseMultitask(kernels.MultitaskKernel):
    """GPyTorch's Kronecker solvers have only first derivatives, and with correlated noise they are not exact."""

    def forward(self, x1, x2, diag=False, **params):
        data = to_dense(self.data_covar_module.forward(x1, x2)).contiguous()
        matrix = torch.kron(data, self.task_covar_module._eval_covar_matrix())
        return matrix.diagonal() if diag else matrix

    def num_outputs_per_input(self, x1, x2):
        return self.num_tasks * self.data_covar_module.num_outputs_per_input(x1, x2)


class Dense(kernels.Kernel):
    def forward(self, x1, x2, diag=False, **params):
        matrix = self.matrix(x1, x2)
        matrix = matrix.expand(torch.broadcast_shapes(matrix.shape, (*self.batch_shape, 1, 1)))
        return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix


class DenseFeatures(Dense):
    def __init__(self, features, **kwargs):
        super().__init__(**kwargs)
        self.features = features

    def matrix(self, x1, x2):
        return self.features(x1).double() @ self.features(x2).double().mT


class DenseWiener(Dense):
    def __init__(self, order=0, origin=0.0, **kwargs):
        super().__init__(**kwargs)
        self.order, self.origin = order, origin

    def matrix(self, x1, x2):
        first, last = (end(x1, x2.mT) - self.origin for end in (torch.minimum, torch.maximum))
        return first**2 * (3 * last - first) / 6 if self.order else first


class DenseWhite(Dense):
    def matrix(self, x1, x2):
        return torch.eye(x1.shape[-2], x2.shape[-2]) * torch.equal(x1, x2)


def having(kernel, **values):
    for name, value in values.items():
        raw = getattr(kernel, f"raw_{name}")
        raw.data = getattr(kernel, f"raw_{name}_constraint").inverse_transform(
            torch.as_tensor(value).to(raw).expand_as(raw).clone()
        )
    return kernel


def _kit(matern, oscillator, with_slopes, rbf, **classes):
    return SimpleNamespace(
        kind=matern,
        M=lambda nu, lengthscale, **kwargs: having(matern(nu=nu, **kwargs), lengthscale=lengthscale),
        G=lambda nu, lengthscale: having(with_slopes(nu=nu), lengthscale=lengthscale),
        R=lambda lengthscale, **kwargs: having(rbf(**kwargs), lengthscale=lengthscale),
        O=lambda period, quality, **kwargs: having(oscillator(**kwargs), period_length=period, quality=quality),
        **classes,
    )


OURS = _kit(
    *(KPMaternKernel, KPOscillatorKernel, KPMaternKernelGrad, kernels.RBFKernel),
    **{"L": kernels.LinearKernel, "I": kernels.IndexKernel, "T": kernels.MultitaskKernel},
    **{"F": KPFeatureKernel, "W": KPWienerKernel, "N": KPWhiteNoiseKernel},
)
DENSE = _kit(
    *(DenseMatern, DenseOscillator, DenseGrad, DenseRBF),
    **{"L": DenseLinear, "I": DenseIndex, "T": DenseMultitask},
    **{"F": DenseFeatures, "W": DenseWiener, "N": DenseWhite},
)


def S(kernel, outputscale=0.8, **kwargs):
    return having(kernels.ScaleKernel(kernel, **kwargs), outputscale=outputscale)


def P(period, lengthscale=1.0, **kwargs):
    return having(kernels.PeriodicKernel(**kwargs), period_length=period, lengthscale=lengthscale)


def C(period, **kwargs):
    return having(kernels.CosineKernel(**kwargs), period_length=period)


def twins(build):
    """``build(kit)`` with each kit, from the same random state."""
    state, models = torch.get_rng_state(), []
    for kit in (OURS, DENSE):
        torch.set_rng_state(state)
        models.append(build(kit))
    return models


def pair(tree, x, y, noise=0.02, kind=Model, **kwargs):
    def build(kit):
        model = kind(x, y, tree(kit), make_likelihood(noise), **kwargs)
        model.mean_module.constant = 0.2 + torch.zeros_like(model.mean_module.constant)
        return model

    return twins(build)


class Hadamard(gpytorch.models.ExactGP):
    """As in GPyTorch's tutorial."""

    def __init__(self, x, tasks, y, kernel, task_kernel):
        super().__init__((x, tasks), y, make_likelihood(0.02))
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel
        self.task_covar_module = task_kernel

    def forward(self, x, i):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x).mul(self.task_covar_module(i)))


class Multitask(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, noise_rank=0):
        tasks = y.shape[-1]
        super().__init__(x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(tasks, rank=noise_rank))
        self.mean_module, self.covar_module = gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(), tasks), kernel
        self.likelihood.noise = 0.02

    def forward(self, x):
        return MultitaskMultivariateNormal(self.mean_module(x), self.covar_module(x))


def gradients(value, model, *others):
    """In every parameter and in the others, as one vector. One that is missing counts as zero."""
    leaves = [*(parameter for parameter in model.parameters() if parameter.requires_grad), *others]
    found = torch.autograd.grad(value.sum(), leaves, allow_unused=True, retain_graph=True)
    return torch.cat(
        [(torch.zeros_like(leaf) if each is None else each).flatten() for each, leaf in zip(found, leaves)]
    )


def agree(models, measure, tolerance=1e-8):
    """``measure(model)`` gives tensors. Each is within ``tolerance`` of the dense one's size, or of 1 if more."""
    ours = measure(models[0])
    with cholesky():
        theirs = measure(models[1])
    for number, (actual, expected) in enumerate(zip(ours, theirs, strict=True)):
        actual, expected = torch.broadcast_tensors(actual, expected)
        try:
            assert_close(actual, expected, tolerance, scale=max(1.0, expected.abs().max().item()))
        except AssertionError as error:
            raise AssertionError(f"result {number} is off by {error}") from None


def training(model):
    value = log_likelihood(model)
    return value, gradients(value, model, *(x for x in model.train_inputs if x.requires_grad))


def prediction(*inputs):
    """The posterior, with its gradients in the parameters and in any inputs that require one."""

    def measure(model):
        posterior = model.train().eval()(*inputs)
        variance = posterior.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        total = posterior.mean.sum() + variance.sum() + posterior.covariance_matrix.square().sum()
        slopes = gradients(total, model, *(x for x in inputs if x.requires_grad))
        return posterior.mean, variance, posterior.covariance_matrix, slopes

    return measure


def values_at(*inputs):
    @torch.no_grad()
    def measure(model):
        posterior = model.train().eval()(*inputs)
        return posterior.mean, posterior.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1), posterior.covariance_matrix

    return measure


def sample_covariance(normal):
    """Identity base samples reveal the root."""
    size = normal.event_shape.numel()
    base = torch.eye(size).view(size, *[1] * len(normal.batch_shape), *normal.event_shape)
    root = (normal.rsample(base_samples=base.expand(size, *normal.mean.shape).contiguous()) - normal.mean).flatten(
        -len(normal.event_shape)
    )
    return root.movedim(0, -1) @ root.movedim(0, -2)
