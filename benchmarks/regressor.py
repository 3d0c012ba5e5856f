"""The scikit-learn regressor, beside scikit-learn's own: a whole fit, and predictions at many points and at one."""

from functools import partial

import numpy as np
from sklearn import gaussian_process
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

from benchmarks.harness import NOISE, duration, median_times, ratio, series, timed
from kp_gpytorch.sklearn import GaussianProcessRegressor

SIZES = (30, 300, 600, 1500, 100_000, 1_000_000)
#: Beyond this, scikit-learn's fit would take too much of the minute that the table may take.
LARGEST_DENSE = 1500
#: Up to this, a fit is so short that it is timed several times.
LARGEST_REPEATED = 300
#: Fitted regressors of these sizes predict at one point. scikit-learn's fit of the largest takes some seconds.
ONE_POINT_SIZES = (600, 5000)
NEW_POINTS = np.linspace(0, 1, 1000)[:, None]


def regressor(device, sizes=SIZES):
    """scikit-learn's arrays live on the CPU, so the device is ignored."""
    yield "n", "solver", "fit", "scikit-learn's", "speed-up", "predict", "scikit-learn's", "speed-up"
    kernel = ConstantKernel() * Matern(0.2, nu=1.5) + WhiteKernel(NOISE)
    # This compiles the loops, or loads them.
    GaussianProcessRegressor(kernel).fit(*_data(1000)).predict(NEW_POINTS, return_std=True)
    for size in sizes:
        kinds = [GaussianProcessRegressor, *[gaussian_process.GaussianProcessRegressor] * (size <= LARGEST_DENSE)]
        models = [kind(kernel) for kind in kinds]
        fits = [partial(model.fit, *_data(size)) for model in models]
        fitting = median_times(*fits, rounds=3, repeats=1) if size <= LARGEST_REPEATED else [timed(f)[0] for f in fits]
        calls = [partial(model.predict, NEW_POINTS, return_std=True) for model in models]
        # Where our solvers run, only the first prediction after a fit pays for the factorisation, so that is timed.
        predicting = median_times(*calls) if models[0].solver_ == "sklearn" else [timed(call)[0] for call in calls]
        yield f"{size:,}", models[0].solver_, *_cells(*fitting), *_cells(*predicting)
    for size in ONE_POINT_SIZES:
        if min(sizes) <= size <= max(sizes):
            yield from _at_one_point(kernel, size)


def _at_one_point(kernel, size):
    """An acquisition function's optimiser predicts again and again, so the later calls are the ones that are timed."""
    kinds = GaussianProcessRegressor, gaussian_process.GaussianProcessRegressor
    models = [kind(kernel, optimizer=None).fit(*_data(size)) for kind in kinds]
    for label, return_std in (("a mean", False), ("a mean and std", True)):
        calls = [partial(model.predict, [[0.3]], return_std=return_std) for model in models]
        times = median_times(*calls, repeats=10)
        yield f"{size:,}, {label} at one point", models[0].solver_, "", "", "", *_cells(*times)


def _data(size):
    return [each.double().numpy() for each in series(size, "cpu")]


def _cells(ours, theirs=None):
    return duration(ours), *(("", "") if theirs is None else (duration(theirs), ratio(theirs / ours)))
