"""The regressor keeps scikit-learn's conventions, and leaves the rest of the program alone."""

import copy
import io
import pickle
import subprocess
import sys
import warnings
from contextlib import ExitStack

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.gaussian_process.kernels import RBF, Matern
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from kp_gpytorch.sklearn import GaussianProcessRegressor
from kp_gpytorch.sklearn import regressor as regressor_module
from tests.sklearn_regressor.cases import SIZE, Stock, assert_agree, assert_close, both, data, noisy_matern, results


def fitted(**arguments):
    return GaussianProcessRegressor(noisy_matern(), optimizer=None, **arguments).fit(*data())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore:Skipping check")
@pytest.mark.parametrize("takes_our_fit", [False, True])
def test_check_estimator_passes(takes_our_fit, monkeypatch):
    """Its data are small, so our own `fit` runs only with the threshold at zero."""
    if takes_our_fit:
        monkeypatch.setattr(regressor_module, "ALWAYS_DENSE_SIZE", 0)
    arguments = {"kernel": Matern(), "alpha": 0.01, "optimizer": None} if takes_our_fit else {}
    statuses = [each["status"] for each in check_estimator(GaussianProcessRegressor(**arguments))]
    assert statuses.count("passed") > 40


def test_the_arguments_are_scikit_learns_and_neighbours():
    assert GaussianProcessRegressor().get_params() == {**Stock().get_params(), "neighbours": None}
    regressor = fitted(neighbours=20)
    assert clone(regressor).get_params() == regressor.get_params() and not hasattr(clone(regressor), "solver_")


def test_data_frames_pipelines_and_cross_validation_agree():
    x, y = data(2 * SIZE)
    frame, series = pd.DataFrame(x, columns=["time"]), pd.Series(y)
    models = [kind(noisy_matern(), optimizer=None) for kind in (GaussianProcessRegressor, Stock)]
    pipelines = [make_pipeline(StandardScaler().set_output(transform="pandas"), model) for model in models]
    assert_close(*(cross_val_score(each, frame, series, cv=2, error_score="raise") for each in pipelines))
    assert_close(*(each.fit(frame, series).predict(frame[:5], return_std=True) for each in pipelines))
    assert (models[0].solver_, list(models[0].feature_names_in_)) == ("state_space", ["time"])
    with pytest.raises(ValueError, match="feature names should match"):
        models[0].predict(frame.rename(columns={"time": "place"}))


@pytest.mark.parametrize("size", [30, SIZE])
def test_a_pickle_is_plain_and_gives_the_same_results(size):
    class Recording(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    (x, y), named = data(size), set()
    regressor = GaussianProcessRegressor(noisy_matern(), optimizer=None, normalize_y=True).fit(x, y)
    results(regressor, x, y), regressor.L_
    saved = pickle.dumps(regressor)
    for restored in (Recording(io.BytesIO(saved)).load(), copy.deepcopy(regressor)):
        assert_agree(restored, regressor, x, y, 0)
    others = {name for name in named if not name.startswith(("numpy.", "sklearn."))}
    assert others == {"kp_gpytorch.sklearn.regressor.GaussianProcessRegressor"}
    assert len(saved) < 30_000


def test_the_state_that_releases_have_pickled_still_loads():
    x, y = data()
    theirs = Stock(noisy_matern(), alpha=0.2, optimizer=None).fit(x, y)
    state = {name: value for name, value in vars(theirs).items() if name not in ("L_", "alpha_")}
    own = {"neighbours": None, "solver_": "state_space", "_fitted_alpha": np.array([0.2]), "_fitted_neighbours": None}
    ours = GaussianProcessRegressor.__new__(GaussianProcessRegressor)
    ours.__setstate__(state | own)
    assert_agree(ours, theirs, x, y)


def test_the_training_data_are_copied_unless_that_is_declined():
    x, y = data()
    assert GaussianProcessRegressor(noisy_matern(), optimizer=None, copy_X_train=False).fit(x, y).X_train_ is x
    ours, theirs = both(noisy_matern(), x, y)
    x += 1
    y += 1
    assert_agree(ours, theirs, x, y)


def test_predictions_keep_to_the_latest_fit():
    new = data(5, seed=1)[0]
    ours, theirs = (each.set_params(alpha=3.0) for each in both(noisy_matern(), *data()))
    assert_close(ours.predict(new), theirs.predict(new))
    for size in (SIZE + 1, 30, SIZE):
        x, y = data(size, seed=size)
        assert_agree(ours.fit(x, y), theirs.fit(x, y), x, y)
        assert_close(ours.L_, theirs.L_)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"alpha": np.ones(3)}, ValueError, "same number of entries as y"),
        ({"alpha": -np.ones(SIZE)}, ValueError, "at least 0"),
        ({"alpha": -1}, ValueError, "'alpha' parameter"),
        ({"n_targets": 2}, ValueError, "number of targets"),
        ({"neighbours": 0}, ValueError, "at least 1"),
        ({"neighbours": 2.5}, TypeError, "an integer or None"),
        ({"kernel": RBF([1.0, 2.0])}, ValueError, "Anisotropic kernel"),
        (
            {"kernel": RBF(1, (1e-3, np.inf)), "optimizer": "fmin_l_bfgs_b", "n_restarts_optimizer": 1},
            ValueError,
            "bounds are finite",
        ),
    ],
)
def test_a_bad_argument_is_refused_and_leaves_the_fit(arguments, error, message):
    regressor, (x, y) = fitted(), data(seed=1)
    with pytest.raises(error, match=message):
        regressor.set_params(**arguments).fit(x, y)
    assert_close(regressor.predict(x), fitted().predict(x), 0)


def test_bad_inputs_are_refused():
    regressor, (x, y) = fitted(), data()
    with pytest.raises(ValueError, match="NaN"):
        regressor.fit(x, np.where(y > 3, np.nan, y))
    with pytest.raises(ValueError, match="2 features"):
        regressor.predict(np.ones((3, 2)))
    with pytest.raises(RuntimeError, match="At most one"):
        regressor.predict(x, return_std=True, return_cov=True)


def global_state():
    random = torch.get_rng_state().tolist(), np.random.get_state()[1].tolist()
    return random, torch.get_default_dtype(), torch.is_grad_enabled(), list(warnings.filters)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_global_state_is_neither_read_nor_changed(mode, botorch_settings):
    (x, y), settings = data(), gpytorch.settings
    expected = results(fitted(), x, y)
    torch.set_default_dtype(torch.float32)
    with ExitStack() as stack:
        for context in (
            mode(),
            settings.skip_posterior_variances(),
            settings.fast_pred_var(),
            settings.prior_mode(),
            settings.lazily_evaluate_kernels(False),
            settings.min_variance(double_value=1.0),
        ):
            stack.enter_context(context)
        before = global_state()
        for own, usual in zip(results(fitted(), x, y), expected):
            assert_close(own, usual, 0)
        assert global_state() == before and settings.skip_posterior_variances.on()


@pytest.mark.slow
def test_scikit_learn_is_optional():
    program = """
import sys
import kp_gpytorch
assert "sklearn" not in sys.modules
sys.modules["sklearn"] = None
import kp_gpytorch.sklearn
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert "kp_gpytorch.sklearn needs scikit-learn" in result.stderr.splitlines()[-1]
