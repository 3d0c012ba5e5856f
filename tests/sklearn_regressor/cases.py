"""Data, and the comparison with scikit-learn's own regressor, that the regressor's tests share."""

import numpy as np
from sklearn import gaussian_process
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from kp_gpytorch.sklearn import GaussianProcessRegressor
from kp_gpytorch.sklearn.regressor import ALWAYS_DENSE_SIZE

Stock = gaussian_process.GaussianProcessRegressor
#: Few points, but enough for our solvers to run.
SIZE = ALWAYS_DENSE_SIZE + 20


def noisy_matern():
    return ConstantKernel(1.3) * Matern(0.7) + WhiteKernel(0.1)


def data(size=SIZE, columns=1, targets=(), noise=0.3, seed=0):
    """Return unsorted inputs on [0, 10], and noisy sines about 2, whose amplitude differs by target."""
    rng = np.random.RandomState(seed)
    x = 10 * rng.rand(size, columns)
    signal = np.multiply.outer(np.sin(x).sum(-1), 1 + rng.rand(*targets))
    return x, 2 + signal + noise * rng.randn(*signal.shape)


def both(kernel, x, y, optimizer=None, **arguments):
    """Return our regressor and scikit-learn's, fitted alike."""
    kinds = GaussianProcessRegressor, Stock
    return [kind(kernel, optimizer=optimizer, **arguments).fit(x, y) for kind in kinds]


def assert_close(ours, theirs, tolerance=1e-6):
    """The shapes are equal, and the values agree to a share of the largest."""
    assert np.shape(ours) == np.shape(theirs)
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * np.abs(theirs).max(initial=0))


def results(regressor, x, y):
    """Return every kind of result, at new points within the data and beyond, and at some training points."""
    new = np.vstack([np.linspace(x.min(0) - 1, x.max(0) + 1, 9), x[:2]])
    return [
        regressor.kernel_.theta,
        regressor.log_marginal_likelihood(),
        *regressor.log_marginal_likelihood(regressor.kernel_.theta + 0.1, eval_gradient=True),
        regressor.predict(new),
        *regressor.predict(new, return_std=True),
        *regressor.predict(new, return_cov=True),
        regressor.score(x[:50], y[:50]),
        regressor.alpha_,
    ]


def assert_agree(ours, theirs, x, y, tolerance=1e-6):
    for own, expected in zip(results(ours, x, y), results(theirs, x, y), strict=True):
        assert_close(own, expected, tolerance)
