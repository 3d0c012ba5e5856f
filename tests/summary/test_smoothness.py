"""The bound from which a cell's width follows, against Chebyshev coefficients in 40-digit arithmetic."""

import math

import mpmath
import numpy as np
import pytest
import torch
from gpytorch import kernels
from hypothesis import given
from hypothesis import strategies as st

from kp_gpytorch import accelerate
from kp_gpytorch.covariance.smoothness import POLYNOMIAL_ERROR, nodes_needed
from tests.composites import C, P, having
from tests.models.test_expansions import rbf, rq


def gaussian(lag, lengthscale):
    return mpmath.exp(-((lag / lengthscale) ** 2) / 2)


def rational(lag, lengthscale, alpha):
    return (1 + (lag / lengthscale) ** 2 / (2 * alpha)) ** -mpmath.mpf(alpha)


def periodic(lag, period, lengthscale):
    return mpmath.exp(-2 * mpmath.sinpi(lag / period) ** 2 / lengthscale)


def two_waves():
    scales, means = torch.tensor([[0.3, 0.05], [0.2, 2.0]]).view(2, 2, 1, 1)
    return having(kernels.SpectralMixtureKernel(2), mixture_scales=scales, mixture_means=means, mixture_weights=0.5)


def two_waves_formula(x, other):
    parts = ((0.3, 0.2), (0.05, 2.0))
    return sum(gaussian(x - other, 0.5 / math.pi / s) * mpmath.cospi(2 * m * (x - other)) for s, m in parts) / 2


#: Each kernel with its formula, which is at most 1 for points in [-2, 2].
FACTORS = {
    "RBF": (lambda: rbf(0.4), lambda x, other: gaussian(x - other, 0.4)),
    "RQ": (lambda: rq(0.8, 0.7), lambda x, other: rational(x - other, 0.8, 0.7)),
    "RQ with heavy tails": (lambda: rq(5.0, 0.02), lambda x, other: rational(x - other, 5.0, 0.02)),
    "RQ near an RBF": (lambda: rq(0.4, 300.0), lambda x, other: rational(x - other, 0.4, 300.0)),
    "mixture": (two_waves, two_waves_formula),
    "periodic": (lambda: P(3.0, 2.0), lambda x, other: periodic(x - other, 3.0, 2.0)),
    "sharp periodic": (lambda: P(9.0, 0.05), lambda x, other: periodic(x - other, 9.0, 0.05)),
    "cosine": (lambda: C(0.3), lambda x, other: mpmath.cospi((x - other) / 0.3)),
    "linear": (lambda: having(kernels.LinearKernel(), variance=0.25), lambda x, other: x * other / 4),
    "polynomial": (
        lambda: having(kernels.PolynomialKernel(5), offset=1.0),
        lambda x, other: (x * other / 5 + 0.2) ** 5,
    ),
    "constant": (kernels.ConstantKernel, lambda x, other: mpmath.mpf(1)),
    "a product": (
        lambda: rbf(0.5) * P(4.0, 1.0) * kernels.LinearKernel(),
        lambda x, other: gaussian(x - other, 0.5) * periodic(x - other, 4.0, 1.0) * x * other / 4,
    ),
}


def nodes_for(kernel, width):
    covariance = accelerate(kernel + rbf(1e30))(torch.rand(2)).covariance()
    parameters = covariance.parameters.detach().numpy().ravel()
    return nodes_needed(covariance.terms[:-1], parameters, 0, np.array([width]))[0]


@mpmath.workdps(40)
def coefficients(formula, width, other, count):
    """Return the sizes of the first Chebyshev coefficients of a kernel in one point, on a cell around 0."""
    cosines = [mpmath.cospi(mpmath.mpf(step) / (2 * count)) for step in range(4 * count)]
    values = [formula(width / 2 * cosines[2 * node + 1], mpmath.mpf(other)) for node in range(count)]
    rows = ([cosines[order * (2 * node + 1) % (4 * count)] for node in range(count)] for order in range(count))
    return np.array([float(abs(2 * mpmath.fdot(row, values) / count)) for row in rows])


@pytest.mark.sampled(20)
@pytest.mark.parametrize("width", [0.01, 0.5, 4.0])
@pytest.mark.parametrize("name", FACTORS)
def test_the_bound_holds_and_is_not_wasteful(name, width):
    build, formula = FACTORS[name]
    nodes = int(nodes_for(build(), width))
    sizes = np.max([coefficients(formula, width, other, nodes + 12) for other in (0.0, 0.13 * width, 1.9)], 0)
    assert sizes[nodes:].sum() <= POLYNOMIAL_ERROR
    # The RQ's bound is looser near its pole, since it covers the gradient too.
    assert nodes <= (1.5 if "RQ" in name else 1.25) * np.count_nonzero(sizes > POLYNOMIAL_ERROR) + 3


@given(st.floats(-2, 2), st.floats(-1.5, 3), st.floats(-1, 1.5), st.floats(-1, 1))
def test_the_bound_holds_at_any_parameters(log_lengthscale, log_alpha, log_sharpness, other):
    lengthscale, alpha, sharpness = 10**log_lengthscale, 10**log_alpha, 10**log_sharpness
    kernel, width = rq(lengthscale, alpha) * P(3.0, sharpness), min(0.5, lengthscale * alpha**0.5)
    nodes = int(nodes_for(kernel, width))
    formula = lambda x, other: rational(x - other, lengthscale, alpha) * periodic(x - other, 3.0, sharpness)  # noqa: E731
    assert coefficients(formula, width, other * width, nodes + 8)[nodes:].sum() <= POLYNOMIAL_ERROR
