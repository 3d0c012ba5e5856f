"""Models, hostile designs and dense references that share no code with the package."""

import io
import math
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest import mock

import gpytorch
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from kp_gpytorch import KPMaternKernel, NoiselessLikelihood
from kp_gpytorch.solvers import selection

POLYNOMIALS = {
    0.5: [1],
    1.5: [1, 1],
    2.5: [1, 1, 1 / 3],
    3.5: [1, 1, 2 / 5, 1 / 15],
    4.5: [1, 1, 3 / 7, 2 / 21, 1 / 105],
}


class DenseMatern(gpytorch.kernels.Kernel):
    """The product of 1-D Matérn kernels, from the textbook formula.

    `MaternKernel` stops at ν = 5/2, is radial, and takes distances from squares, which blurs close points.
    """

    has_lengthscale = True

    def __init__(self, nu=2.5, **kwargs):
        super().__init__(**kwargs)
        self.nu = nu

    def forward(self, x1, x2, diag=False, **params):
        columns = x1.shape[-1]
        orders = self.nu if isinstance(self.nu, tuple) else [self.nu] * columns
        factors = []
        for nu, left, right, lengthscale in zip(
            orders,
            x1.split(1, -1),
            x2.split(1, -1),
            self.lengthscale.expand(*self.lengthscale.shape[:-1], columns).split(1, -1),
        ):
            negated = (left - (right if diag else right.mT)).abs() * (-math.sqrt(2 * nu) / lengthscale)
            *lower, polynomial = ((-1) ** power * weight for power, weight in enumerate(POLYNOMIALS[nu]))
            for weight in reversed(lower):
                polynomial = polynomial * negated + weight
            factors.append(polynomial * negated.exp())
        result = math.prod(factors[1:], start=factors[0])
        return result.squeeze(-1) if diag else result


class Model(gpytorch.models.ExactGP):
    def __init__(self, x, y, kernel, likelihood, mean=None, features=None):
        super().__init__(x, y, likelihood)
        self.mean_module = mean or gpytorch.means.ConstantMean(batch_shape=kernel.batch_shape)
        self.covar_module = kernel
        self.features = features or torch.nn.Identity()

    def forward(self, x):
        x = self.features(x)
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


def make_likelihood(noise):
    if noise is None:
        return NoiselessLikelihood()
    if torch.is_tensor(noise):
        return gpytorch.likelihoods.FixedNoiseGaussianLikelihood(noise)
    likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=gpytorch.constraints.Positive())
    likelihood.noise = noise
    return likelihood


def scaled(kind, nu=2.5, lengthscale=0.3, outputscale=1.7, **kwargs):
    kernel = gpytorch.kernels.ScaleKernel(kind(nu=nu, **kwargs))
    kernel.base_kernel.lengthscale, kernel.outputscale = lengthscale, outputscale
    return kernel


def make_model(x, y, noise=0.05, kind=KPMaternKernel, **kwargs):
    model = Model(x, y, scaled(kind, **kwargs), make_likelihood(noise))
    model.mean_module.constant = 0.2
    return model


def model_pair(x, y, noise=0.05, method="auto", reference=DenseMatern, **kwargs):
    """Our model, and the same model on a dense kernel."""
    return make_model(x, y, noise, method=method, **kwargs), make_model(x, y, noise, reference, **kwargs)


def design(name, n):
    """Inputs that span about [0, 1], in a shuffled order unless they are even."""
    if name == "even":
        return torch.linspace(0, 1, n)
    x = torch.rand(n)
    if name == "tied":
        x = x[torch.randint(n // 3, (n,))]
    elif name == "clustered":
        x = x[torch.arange(n) // 4] + 1e-9 * (torch.arange(n) % 4)
    elif name == "geometric":
        x = torch.logspace(-12, 0, n)
    elif name == "gapped":
        x = torch.where(x < 0.5, 1e-3 * x, 1 - 1e-4 * x)
    return x[torch.randperm(n)]


def targets(x, noise=0.1):
    columns = x.view(-1, 1) if x.dim() == 1 else x
    return torch.sin(5 * columns).sum(-1) + torch.cos(3 * columns.sum(-1)) + noise * torch.randn(columns.shape[:-1])


@contextmanager
def cholesky():
    with (
        gpytorch.settings.max_cholesky_size(10**6),
        gpytorch.settings.max_eager_kernel_size(10**6),
        gpytorch.settings.cholesky_max_tries(0),
    ):
        yield


@contextmanager
def taking(*names):
    """The routes of these names run wherever they apply, whatever they cost."""
    routes = [route for route in selection.ROUTES if route.name in names]
    assert {route.name for route in routes} == set(names)

    def is_requested(name, problem):
        # A kernel that forces packets keeps them in place of the filter.
        return (name, problem.method) != ("state_space", "packets")

    with ExitStack() as stack:
        for route in routes:
            stack.enter_context(mock.patch.object(route, "is_requested", partial(is_requested, route.name)))
        yield


@contextmanager
def routes_taken():
    """Gathers the names of the routes that build a solver."""
    names = set()

    def recording(route, build):
        return lambda *arguments: names.add(route.name) or build(*arguments)

    with ExitStack() as stack:
        for route in selection.ROUTES:
            stack.enter_context(mock.patch.object(route, "solver", recording(route, route.solver)))
        yield names


def fake_terminal(monkeypatch, is_terminal=True, delay=0.0):
    """Returns a stream that stands in for stderr, on which a progress bar shows after this delay."""
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr("sys.stderr", screen)
    monkeypatch.setattr("kp_gpytorch.progress.DELAY", delay)
    return screen


def operator_of(model):
    return model.likelihood(model.forward(*model.train_inputs)).lazy_covariance_matrix.evaluate_kernel()


def log_likelihood(model):
    model.train()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    return mll(model(*model.train_inputs), model.train_targets, *model.train_inputs)


def value_and_gradient(model, *others):
    value = log_likelihood(model)
    gradients = torch.autograd.grad(value.sum(), [*model.parameters(), *others])
    return value.detach(), torch.cat([gradient.flatten() for gradient in gradients])


def assert_close(actual, expected, tolerance, scale=None):
    """The largest error is within ``tolerance`` of ``scale``, which defaults to the largest expected value."""
    assert actual.shape == expected.shape
    error = (actual - expected).abs().max().item()
    assert error <= tolerance * (expected.abs().max().item() if scale is None else scale), error


def assert_same_training(fast, dense, value_tolerance=1e-9, gradient_tolerance=1e-7):
    value, gradient = value_and_gradient(fast)
    with cholesky():
        expected_value, expected_gradient = value_and_gradient(dense)
    assert_close(value, expected_value, value_tolerance)
    assert_close(gradient, expected_gradient, gradient_tolerance)


def assert_same_posterior(fast, dense, x, tolerance=1e-8):
    actual = fast.eval()(x)
    with cholesky():
        expected = dense.eval()(x)
        expected_covariance = expected.covariance_matrix
    variance = actual.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
    assert variance.min() >= 0
    assert_close(actual.mean, expected.mean, tolerance, scale=1)
    assert_close(*torch.broadcast_tensors(variance, expected_covariance.diagonal(dim1=-2, dim2=-1)), tolerance, scale=1)
    assert_close(*torch.broadcast_tensors(actual.covariance_matrix, expected_covariance), tolerance, scale=1)


def tensors_in(value):
    """Among an operation's arguments or results. torch's pytrees would take longer than most operations."""
    if isinstance(value, (list, tuple)):
        return [tensor for each in value for tensor in tensors_in(each)]
    return [value] if isinstance(value, torch.Tensor) else []


class _NoLargeMatrices(TorchDispatchMode):
    def __init__(self, rows, columns):
        super().__init__()
        self.rows, self.columns = max(rows, columns), min(rows, columns)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for tensor in tensors_in(result):
            if tensor.layout == torch.strided:
                *_, second, first = sorted([0, 0, *(size for size, step in zip(tensor.shape, tensor.stride()) if step)])
                assert first < self.rows or second < self.columns, f"{function} made a {tuple(tensor.shape)} tensor"
        return result


@contextmanager
def structured_only(rows, columns=None):
    """Fails if linear_operator's CG or Lanczos runs, or a matrix of at least this size appears."""
    with ExitStack() as stack:
        for name in ("linear_cg", "lanczos.lanczos_tridiag"):
            stack.enter_context(mock.patch(f"linear_operator.utils.{name}", side_effect=AssertionError(name)))
        stack.enter_context(_NoLargeMatrices(rows, columns or rows))
        yield
