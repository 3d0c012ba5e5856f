"""Edits of the fitted ``kernel_`` act as in scikit-learn, and predictions at a few points agree with those at many."""

import pickle
from unittest import mock

import numpy as np
import pytest
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    DotProduct,
    ExpSineSquared,
    Matern,
    PairwiseKernel,
    WhiteKernel,
)

from kp_gpytorch import DenseFallbackWarning
from kp_gpytorch.sklearn import GaussianProcessRegressor
from kp_gpytorch.sklearn import regressor as regressor_module
from kp_gpytorch.sklearn.posterior import Posterior
from tests.sklearn_regressor.cases import SIZE, Stock, assert_close, both, data, noisy_matern

pytestmark = pytest.mark.filterwarnings("ignore:Predicted variances smaller than 0")


def two_terms():
    return ConstantKernel(1.3) * Matern(2.0) + ConstantKernel(0.4) * Matern(0.3, nu=0.5) + WhiteKernel(0.1)


def setting(**parameters):
    return lambda regressor: regressor.kernel_.set_params(**parameters)


def replacing(make):
    return lambda regressor: setattr(regressor, "kernel_", make(regressor.kernel_))


#: The edits of `two_terms` that need no solve for each new point, and then those that do.
QUICK_EDITS = {
    "no noise": setting(k2=WhiteKernel(0.0)),
    "more noise": lambda regressor: setattr(regressor.kernel_.k2, "noise_level", 0.7),
    "noise dropped": replacing(lambda kernel: kernel.k1),
    "uneven noise": replacing(lambda kernel: WhiteKernel(0.01) * DotProduct() + kernel.k1),
    "one term": replacing(lambda kernel: kernel.k1.k2),
    "a term zeroed": setting(k1__k2__k1__constant_value=0.0),
    "halved": replacing(lambda kernel: 0.5 * kernel),
    "only noise": replacing(lambda kernel: kernel.k2),
}
EDITS = QUICK_EDITS | {
    "length scale": setting(k1__k1__k2__length_scale=1.7),
    "smoothness": setting(k1__k1__k2__nu=2.5),
    "one amplitude": setting(k1__k1__k1__constant_value=0.9),
    "a new term": replacing(lambda kernel: kernel + 0.01 * RBF()),
    "no linear form": replacing(lambda kernel: 0.1 * PairwiseKernel(metric="laplacian") + kernel.k2**2),
    "a likelihood in place": lambda each: each.log_marginal_likelihood(each.kernel_.theta - 0.1, clone_kernel=False),
}


def predictions(regressor):
    found = []
    for new in (np.array([[3.0]]), np.vstack([np.linspace(-1, 11, 9)[:, None], regressor.X_train_[:2]])):
        found += [regressor.predict(new), *regressor.predict(new, return_cov=True)]
        mean, std = regressor.predict(new, return_std=True)
        found += [mean, std**2]
    return found


def assert_predict_alike(ours, theirs, tolerance=1e-8):
    for own, expected in zip(predictions(ours), predictions(theirs), strict=True):
        assert_close(own, expected, tolerance)


@pytest.fixture(params=["stock formulas", "our solvers"])
def at_few_points(request, monkeypatch):
    if request.param == "our solvers":
        monkeypatch.setattr(regressor_module, "largest_for_stock_formulas", lambda *_: 0)


@pytest.mark.sampled(10)
@pytest.mark.usefixtures("at_few_points")
@pytest.mark.parametrize("has_predicted", [False, True])
@pytest.mark.parametrize("edit", EDITS)
def test_an_edit_acts_as_in_scikit_learn(edit, has_predicted):
    ours, theirs = both(two_terms(), *data(targets=(2,) * has_predicted), normalize_y=True)
    assert ours.solver_ == "state_space"
    if has_predicted:
        predictions(ours)
    EDITS[edit](ours), EDITS[edit](theirs)
    assert_predict_alike(ours, theirs)
    assert_close(ours.alpha_, theirs.alpha_, 1e-9)
    assert_close(ours.L_, theirs.L_, 1e-12)


@pytest.mark.usefixtures("at_few_points")
def test_each_term_of_a_product_of_sums_is_found():
    kernel = (DotProduct() + WhiteKernel(0.1) + 2.0 * ExpSineSquared(1.5, 3.0)) * (Matern(9.0) + 0.3) + RBF()
    ours, theirs = both(kernel, *data())
    assert ours.solver_ != "sklearn"
    for part in (RBF(), 0.3 * DotProduct(), Matern(9.0) * ExpSineSquared(1.5, 3.0) * 2, kernel.k1, kernel):
        ours.kernel_ = theirs.kernel_ = part
        with mock.patch.object(Posterior, "_spread_by_solves", side_effect=AssertionError):
            assert_predict_alike(ours, theirs, 1e-7)


@pytest.mark.filterwarnings("ignore:covariance is not symmetric")
@pytest.mark.parametrize("edit", ["no noise", "one term", "length scale"])
def test_a_seed_gives_scikit_learns_draws_after_an_edit(edit):
    ours, theirs = both(two_terms(), *data())
    new = data(7, seed=1)[0]
    ours.sample_y(new), EDITS[edit](ours), EDITS[edit](theirs)
    assert_close(ours.sample_y(new, 3), theirs.sample_y(new, 3))


@pytest.mark.parametrize("edit", ["no noise", "more noise", "uneven noise"])
def test_many_draws_have_the_edited_moments(edit):
    ours, theirs = both(two_terms(), *data())
    EDITS[edit](ours), EDITS[edit](theirs)
    new = np.linspace(0, 10, 2100)[:, None]
    mean, std = theirs.predict(new, return_std=True)
    scores = (ours.sample_y(new, 100) - mean[:, None]) / std[:, None]
    assert abs(scores.mean()) < 0.03 and abs(scores.std() - 1) < 0.03


def test_a_pickle_keeps_both_kernels_and_a_new_fit_forgets_the_edit():
    x, y = data()
    ours, theirs = both(two_terms(), x, y)
    EDITS["length scale"](ours), EDITS["length scale"](theirs)
    assert_predict_alike(pickle.loads(pickle.dumps(ours)), theirs)
    assert_predict_alike(ours.fit(x, -y), theirs.fit(x, -y))


@pytest.mark.slow
@pytest.mark.parametrize("edit", EDITS)
def test_many_new_points_warn_only_where_the_edit_costs_linear_time(edit):
    ours, theirs = both(two_terms(), *data())
    EDITS[edit](ours), EDITS[edit](theirs)
    new = np.linspace(0, 10, 8000)[:, None]
    mean, std = theirs.predict(new[::400], return_std=True)
    if edit != "no linear form":
        assert_close(ours.predict(new)[::400], mean, 1e-8)
    if edit in QUICK_EDITS:
        assert_close(ours.predict(new, return_std=True)[1][::400], std, 1e-8)
    elif edit in ("one amplitude", "no linear form"):
        with pytest.warns(DenseFallbackWarning, match="kernel_ was edited"):
            found = ours.predict(new, return_std=True)
        assert_close(found[0][::400], mean, 1e-8)
        assert_close(found[1][::400] ** 2, std**2, 1e-8)


def test_with_little_noise_one_point_gets_scikit_learns_answer():
    ours, theirs = both(RBF(), *data(noise=1e-3), alpha=2e-6)
    assert ours.solver_ != "sklearn"
    for own, expected in zip(ours.predict([[3.0]], True), theirs.predict([[3.0]], True), strict=True):
        assert_close(own, expected, 1e-8)


def test_negative_variances_warn_as_in_scikit_learn():
    for regressor in both(noisy_matern(), *data()):
        regressor.kernel_ = 3 * regressor.kernel_.k1
        with pytest.warns(UserWarning, match="Predicted variances smaller than 0"):
            assert not regressor.predict(data(9, seed=1)[0], return_std=True)[1].any()


@pytest.mark.slow
def test_neighbours_follow_the_noise_and_leave_other_edits_to_scikit_learn():
    (x, y), new = data(2100, columns=2), data(3, columns=2, seed=1)[0]
    ours = GaussianProcessRegressor(noisy_matern(), optimizer=None, neighbours=30).fit(x, y)
    mean, std = ours.predict(new, return_std=True)
    ours.kernel_.k2.noise_level = 0.0
    assert ours.solver_ == "neighbours"
    assert_close(ours.predict(new, return_std=True), (mean, np.sqrt(std**2 - 0.1)), 1e-12)
    theirs = Stock(noisy_matern(), optimizer=None).fit(x, y)
    ours.kernel_ = theirs.kernel_ = Matern(0.5)
    with pytest.warns(DenseFallbackWarning, match="Neighbours cannot follow"):
        assert_close(ours.predict(new), theirs.predict(new))


@pytest.mark.parametrize("size", [SIZE, 3000, 60_000])
@pytest.mark.parametrize(
    ("kernel", "alpha"), [(Matern(nu=2.5), 0.09), (Matern(nu=2.5), 2e-6), (RBF(), 2e-6), (Matern(0.1), 1e-12)]
)
def test_one_point_gets_what_it_gets_among_many(kernel, alpha, size):
    if size == SIZE and alpha < 1e-6:
        size = 2100
    new = np.linspace(-0.5, 10.5, 7)[:, None]
    regressor = GaussianProcessRegressor(kernel, alpha=alpha, optimizer=None).fit(*data(size, noise=alpha**0.5))
    assert regressor.solver_ != "sklearn"
    mean, std = regressor.predict(new, return_std=True)
    assert_close(np.concatenate([regressor.predict([point]) for point in new]), mean, 1e-7)
    one_by_one = np.hstack([regressor.predict([point], return_std=True) for point in new])
    assert_close(one_by_one[0], mean, 1e-7)
    np.testing.assert_allclose(one_by_one[1], std, rtol=1e-6)
