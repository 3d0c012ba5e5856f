"""The results equal those of scikit-learn's own regressor."""

import numpy as np
import pytest
from scipy.linalg import solve_triangular
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    DotProduct,
    ExpSineSquared,
    Matern,
    RationalQuadratic,
    WhiteKernel,
)

from kp_gpytorch.sklearn import GaussianProcessRegressor
from tests.sklearn_regressor.cases import SIZE, Stock, assert_agree, assert_close, both, data, noisy_matern
from tests.support import routes_taken, taking

KERNELS = {
    "rbf": ConstantKernel(2.0) * RBF(0.6),
    "matern": Matern([0.7], nu=2.5),
    "infinite nu": Matern(0.9, nu=np.inf),
    "rational": RationalQuadratic(0.8, 1.7),
    "season alone": ExpSineSquared(1.2, 2.1),
    "line alone": DotProduct(0.7),
    "line through the origin": DotProduct(0.0, "fixed") * DotProduct(2.0),
    "white noise in products": Matern(nu=0.5) * (WhiteKernel(0.1) + 2.0) + WhiteKernel(0.03) * DotProduct(),
    "some fixed": ConstantKernel(3, "fixed") * Matern(4) * ExpSineSquared(2, 3, periodicity_bounds="fixed") + 0.5,
    "all fixed": Matern(length_scale_bounds="fixed"),
}


@pytest.mark.sampled(5)
@pytest.mark.parametrize("name", KERNELS)
def test_each_kind_of_kernel_agrees_on_a_linear_route(name):
    x, y = data()
    with taking("recurrence"), routes_taken() as routes:
        assert_agree(*both(KERNELS[name], x, y, alpha=0.1), x, y)
    assert routes == {"recurrence"}


@pytest.mark.parametrize("nu", [3.5, 4.5])
def test_smoother_materns_agree(nu):
    """scikit-learn's own gradient is a crude difference here, so ours is held to a central one of its values."""
    x, y = data()
    with taking("recurrence"):
        ours, theirs = both(Matern(nu=nu), x, y, alpha=0.1)
        gradient = ours.log_marginal_likelihood([0.0], eval_gradient=True)[1]
        assert_close(ours.predict(x[:9] + 0.1, return_std=True), theirs.predict(x[:9] + 0.1, return_std=True))
    assert ours.solver_ == "recurrence"
    assert_close(gradient[0], (theirs.log_marginal_likelihood([1e-4]) - theirs.log_marginal_likelihood([-1e-4])) / 2e-4)


@pytest.mark.parametrize(
    ("targets", "arguments"),
    [
        ((), {}),
        ((), {"normalize_y": True, "alpha": np.linspace(0, 0.5, SIZE)}),
        ((1,), {"normalize_y": True, "alpha": np.array([0.2])}),
        ((3,), {"n_targets": 3, "alpha": 0}),
        ((2,), {"normalize_y": True, "alpha": np.linspace(0.01, 0.5, SIZE)}),
    ],
)
def test_alpha_normalisation_and_several_targets_agree(targets, arguments):
    x, y = data(targets=targets)
    x[1] = x[0]
    ours, theirs = both(noisy_matern(), x, y, **arguments)
    assert ours.solver_ == "state_space"
    assert_agree(ours, theirs, x, y)
    assert_close(ours.predict(x), theirs.predict(x))
    assert_close(ours.predict(x[:1], return_cov=True)[1], theirs.predict(x[:1], return_cov=True)[1])
    assert_close(ours.sample_y(x[:7], 3, random_state=4), theirs.sample_y(x[:7], 3, random_state=4))


def test_a_constant_target_is_normalised_alike():
    x, y = data(targets=(2,))
    y[:, 0] = 7
    assert_agree(*both(noisy_matern(), x, y, normalize_y=True), x, y)


@pytest.mark.parametrize("dtype", [np.int64, np.float32])
def test_other_dtypes_and_read_only_views_agree(dtype):
    x, y = ((100 * each).astype(dtype)[::-1] for each in data())
    x.flags.writeable = y.flags.writeable = False
    assert_agree(*both(1e4 * Matern(70) + WhiteKernel(900), x, y, copy_X_train=False), x, y)


def test_a_fit_finds_the_same_optimum_within_the_bounds():
    x, y = data()
    kernel = ConstantKernel(1.0, (0.1, 10)) * Matern(1.0, (0.1, 50)) + WhiteKernel(0.1, "fixed")
    ours, theirs = both(kernel, x, y, optimizer="fmin_l_bfgs_b", normalize_y=True)
    assert ours.solver_ == "state_space"
    assert_agree(ours, theirs, x, y)
    assert kernel.k1.k2.length_scale == 1.0


def test_an_optimiser_of_the_users_sees_the_same_starts_and_values():
    calls = []

    def stay(objective, theta, bounds):
        calls.append(np.r_[theta, bounds.ravel(), objective(theta, eval_gradient=False)])
        return theta, calls[-1][-1]

    x, y = data()
    kernel = Matern(0.01, (0.01, 10)) + WhiteKernel(0.1, (0.01, 1))
    ours, theirs = both(kernel, x, y, optimizer=stay, n_restarts_optimizer=2, random_state=3)
    np.testing.assert_allclose(calls[:3], calls[3:], rtol=1e-9)
    assert_agree(ours, theirs, x, y)


def test_the_default_kernel_is_the_same():
    x, y = data()
    ours, theirs = both(None, x, y, alpha=0.1)
    assert ours.kernel_ == theirs.kernel_
    assert_agree(ours, theirs, x, y)


def test_only_an_uncloned_kernel_takes_theta():
    regressor = GaussianProcessRegressor(noisy_matern(), optimizer=None).fit(*data())
    regressor.log_marginal_likelihood(np.zeros(3))
    assert regressor.kernel_ == noisy_matern()
    regressor.log_marginal_likelihood(np.zeros(3), clone_kernel=False)
    assert not regressor.kernel_.theta.any()


@pytest.mark.parametrize("arguments", [{}, {"kernel": noisy_matern(), "n_targets": 2}])
def test_predictions_before_a_fit_are_the_same(arguments):
    x, ours, theirs = data(9)[0], GaussianProcessRegressor(**arguments), Stock(**arguments)
    assert_close(ours.predict(x, return_std=True), theirs.predict(x, return_std=True), 0)
    assert_close(ours.predict(x, return_cov=True)[1], theirs.predict(x, return_cov=True)[1], 0)
    assert_close(ours.sample_y(x, 2), theirs.sample_y(x, 2), 0)
    assert not any(hasattr(ours, name) for name in ("L_", "alpha_", "solver_"))


def assert_standard_normal(whitened):
    """These are five standard errors."""
    assert abs(whitened.mean()) < 5 / whitened.size**0.5
    assert abs(whitened.var() - 1) < 5 * (2 / whitened.size) ** 0.5


@pytest.mark.parametrize("is_fitted", [False, True])
def test_draws_at_many_points_have_the_same_distribution(is_fitted):
    """A part of each draw, whitened by scikit-learn's moments, must be standard normal."""
    (x, y), new = data(targets=(2,)), data(50_000, seed=1)[0]
    arguments = {"alpha": 0.1, "normalize_y": True, "n_targets": 2, "optimizer": None}
    ours, theirs = (kind(Matern(0.7), **arguments) for kind in (GaussianProcessRegressor, Stock))
    if is_fitted:
        ours, theirs = ours.fit(x, y * [1, 9]), theirs.fit(x, y * [1, 9])
    draws, (mean, covariance) = ours.sample_y(new, 20, random_state=1), theirs.predict(new[:200], return_cov=True)
    assert draws.shape == (50_000, 2, 20)
    for target in range(2):
        root = np.linalg.cholesky(covariance[..., target])
        assert_standard_normal(solve_triangular(root, draws[:200, target] - mean[:, [target]], lower=True))
    assert_close(ours.sample_y(new[:3000], random_state=1), ours.sample_y(new[:3000], random_state=1), 0)


def test_a_few_draws_from_many_data_have_the_posterior_moments():
    regressor, new = GaussianProcessRegressor(noisy_matern(), optimizer=None).fit(*data(20_000)), data(5, seed=1)[0]
    mean, covariance = regressor.predict(new, return_cov=True)
    residuals = regressor.sample_y(new, 1000) - mean[:, None]
    assert_standard_normal(solve_triangular(np.linalg.cholesky(covariance), residuals, lower=True))


def test_a_kernel_whose_hyperparameters_are_all_integers():
    x, kernel = np.arange(600.0)[:, None], WhiteKernel(3) + ConstantKernel(3)
    kinds = GaussianProcessRegressor, Stock
    ours, theirs = (kind(kernel, optimizer=None).fit(x, np.sin(x[:, 0])).predict(x[:2], True) for kind in kinds)
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)
