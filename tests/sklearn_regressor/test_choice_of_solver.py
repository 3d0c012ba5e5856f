"""When scikit-learn's own code runs, when ours does, and what each says."""

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, DotProduct, ExpSineSquared, Matern, WhiteKernel

from kp_gpytorch import DenseFallbackWarning, PrecisionLossWarning
from kp_gpytorch.sklearn import GaussianProcessRegressor
from kp_gpytorch.sklearn.optimiser import minimise_with_short_steps
from tests.sklearn_regressor.cases import SIZE, Stock, assert_agree, assert_close, both, data, noisy_matern
from tests.support import routes_taken, taking

#: Just enough points for a dense matrix to count as large.
LARGE = 2001


class Doubled(RBF):
    def __call__(self, X, Y=None, eval_gradient=False):
        return super().__call__(2 * X, None if Y is None else 2 * Y, eval_gradient)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore:Predicted variances")
@pytest.mark.parametrize("size", [2, 30])
def test_small_fits_are_scikit_learns_bit_for_bit(size):
    x, y = data(size, noise=0)
    with routes_taken() as routes:
        assert_agree(*both(None, x, y, optimizer="fmin_l_bfgs_b"), x, y, 0)
    assert not routes


@pytest.mark.filterwarnings("ignore:Predicted variances")
@pytest.mark.parametrize(
    ("kernel", "columns", "alpha"),
    [
        (RBF(), 1, 1e-10),
        (Matern(), 1, 1e-10),
        (Matern([1.0, 2.0]), 2, 0.1),
        (Matern(nu=1.2, length_scale_bounds="fixed"), 1, 0.1),
        (DotProduct() ** 2, 1, 0.1),
        (Doubled(), 1, 0.1),
        (ConstantKernel() + WhiteKernel(), 1, 0.1),
        (RBF() + ConstantKernel(-1e-6, "fixed"), 1, 0.1),
    ],
)
def test_the_rest_is_scikit_learns_bit_for_bit(kernel, columns, alpha):
    x, y = data(columns=columns)
    ours, theirs = both(kernel, x, y, alpha=alpha, normalize_y=True)
    assert ours.solver_ == "sklearn"
    assert_agree(ours, theirs, x, y, 0)


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    ("kernel", "columns", "alpha", "cure"),
    [
        (Doubled(), 1, 0.1, "Doubled has no linear-time form"),
        (RBF([1.0, 2.0]), 2, 0.1, "neighbours=30"),
        (RBF(), 1, 1e-10, "Raise alpha"),
    ],
    ids=str,
)
def test_a_large_dense_fit_warns_once_with_the_cure(kernel, columns, alpha, cure):
    def stay(objective, theta, bounds):
        return theta, objective(theta, eval_gradient=False)

    with pytest.warns(DenseFallbackWarning, match=cure) as caught:
        regressor = GaussianProcessRegressor(kernel, alpha=alpha, optimizer=stay).fit(*data(LARGE, columns))
    assert (len(caught), regressor.solver_) == (1, "sklearn")


@pytest.mark.parametrize(
    ("kernel", "columns", "cure"),
    [(Matern(nu=3.5), 2, "nu=3.5"), (ExpSineSquared(), 2, "one column"), (None, 1, "Raise alpha")],
    ids=str,
)
def test_a_dense_fit_that_cannot_fit_in_memory_is_refused(kernel, columns, cure):
    with pytest.raises(MemoryError, match=cure):
        GaussianProcessRegressor(kernel).fit(*data(300_000 if columns > 1 else 150_000, columns))


@pytest.mark.parametrize("size", [SIZE, LARGE])
@pytest.mark.filterwarnings("ignore::kp_gpytorch.DenseFallbackWarning", "error:.*jitter")
def test_a_singular_covariance_gets_no_jitter(size):
    x, y = data(size)
    with taking("recurrence"), pytest.raises(np.linalg.LinAlgError, match="not returning a positive definite"):
        GaussianProcessRegressor(DotProduct(), alpha=0, optimizer=None).fit(x, y)


def test_a_singular_trial_has_no_likelihood():
    regressor = GaussianProcessRegressor(RBF() + WhiteKernel(), alpha=0, optimizer=None).fit(*data())
    value, gradient = regressor.log_marginal_likelihood(np.array([0.0, -100.0]), eval_gradient=True)
    assert value == -np.inf and not gradient.any()


@pytest.mark.filterwarnings("error")
def test_a_long_line_fits_with_no_warning():
    x, y = data(100_000, noise=0.1)
    with routes_taken() as routes:
        regressor = GaussianProcessRegressor(ConstantKernel() * Matern() + WhiteKernel()).fit(x, y)
        mean, deviation = regressor.predict(x, return_std=True)
    assert routes == {"state_space"} and "L_" not in vars(regressor)
    assert regressor.kernel_.k2.noise_level == pytest.approx(0.01, rel=0.02)
    assert (y - mean).std() == pytest.approx(0.1, rel=0.02) and deviation == pytest.approx(0.1, rel=0.02)


@pytest.mark.filterwarnings("error")
def test_a_matern_interpolates_a_long_line_at_the_default_alpha():
    x, y = data(20_000, noise=0)
    regressor = GaussianProcessRegressor(Matern(), optimizer=None).fit(x, y)
    assert regressor.solver_ == "state_space"
    assert_close(regressor.predict(x), y)


@taking("recurrence")
def test_lost_digits_are_reported_for_the_fit_and_not_for_trial_steps():
    def stray(objective, theta, bounds):
        objective(np.log([1e-6]), eval_gradient=False)
        return theta, objective(theta, eval_gradient=False)

    kernel = RBF(length_scale_bounds="fixed") + WhiteKernel(0.1)
    regressor = GaussianProcessRegressor(kernel, optimizer=stray).fit(*data(6000))
    with pytest.warns(PrecisionLossWarning, match="alpha plus any WhiteKernel"):
        regressor.log_marginal_likelihood(np.log([1e-6]))
    with pytest.warns(PrecisionLossWarning) as caught:
        GaussianProcessRegressor(RBF(), alpha=1e-6, optimizer=None).fit(*data(6000)).predict([[1.0]], return_std=True)
    assert len(caught) == 1


def test_a_large_linear_fit_passes_over_dense_steps_and_says_so():
    def stray(objective, theta, bounds):
        assert objective(np.log([1e-12]))[0] == np.inf
        return theta, objective(theta, eval_gradient=False)

    kernel = RBF(2.0, "fixed") + WhiteKernel(0.1, (1e-12, 1))
    with pytest.warns(ConvergenceWarning, match="passed over.*Raise alpha"):
        assert GaussianProcessRegressor(kernel, optimizer=stray).fit(*data(5001)).solver_ == "summary"


def test_the_search_of_large_fits_starts_with_a_unit_step_and_survives_a_failed_one():
    def objective(theta):
        visited.append(theta[0])
        return (np.inf, 0 * theta) if theta[0] > 0.6 else (1e6 * (theta[0] - 0.4) ** 2, 2e6 * (theta - 0.4))

    visited = []
    theta, value = minimise_with_short_steps(objective, np.zeros(1), np.array([[-11.0, 11.0]]))
    assert max(visited) == pytest.approx(1)
    assert (theta[0], value) == pytest.approx((0.4, 0), abs=1e-8)


def test_covariates_alone_take_a_linear_route():
    """The posterior mean is that of ridge regression."""
    (x, y), new = data(20_000, 3), data(5, 3, seed=1)[0]
    with taking("recurrence"):
        regressor = GaussianProcessRegressor(DotProduct(2.0), alpha=0.5, optimizer=None).fit(x, y)
        mean = regressor.predict(new)
    features, new_features = (np.column_stack([each, np.full(len(each), 2.0)]) for each in (x, new))
    assert regressor.solver_ == "recurrence"
    assert_close(mean, new_features @ np.linalg.solve(features.T @ features + 0.5 * np.eye(4), features.T @ y))


def test_neighbours_approximate_a_radial_kernel_on_request():
    """The limits are those that docs/neighbours.md gives."""
    (x, y), new, kernel = data(LARGE, 2), data(40, 2, seed=1)[0], Matern([1.0, 2.0]) + WhiteKernel(0.1)
    with taking("neighbours"), routes_taken() as routes:
        ours = GaussianProcessRegressor(kernel, optimizer=None, neighbours=30).fit(x, y)
        mean, deviation = ours.predict(new, return_std=True)
    theirs = Stock(kernel, optimizer=None).fit(x, y)
    exact_mean, exact_deviation = theirs.predict(new, return_std=True)
    assert routes == {ours.solver_} == {"neighbours"}
    assert abs(ours.log_marginal_likelihood() - theirs.log_marginal_likelihood()) < 0.01 * LARGE
    assert (abs(mean - exact_mean) < 0.1 * exact_deviation).all()
    assert deviation == pytest.approx(exact_deviation, rel=0.01)


def test_dense_results_are_formed_only_on_request():
    x, y = data()
    ours, theirs = both(noisy_matern(), x, y)
    repr(ours), ours._repr_html_(), ours.predict(x)
    assert not {"L_", "alpha_"} & set(vars(ours))
    assert_close(ours.L_, theirs.L_, 0)
    ours.fit(*data(300_000))._repr_html_()
    assert ours.alpha_.shape == (300_000,)
    with pytest.raises(MemoryError, match="L_ is dense"):
        _ = ours.L_
    for regressor in (ours, GaussianProcessRegressor()):
        with pytest.raises(MemoryError, match="fewer points"):
            regressor.predict(ours.X_train_, return_cov=True)
