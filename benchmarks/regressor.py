"""The scikit-learn regressor, beside scikit-learn's own: a whole fit, and a prediction with standard deviations."""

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
        # Only the first prediction after a fit pays for our factorisation, so that is the one that is timed.
        predicting = [timed(partial(model.predict, NEW_POINTS, return_std=True))[0] for model in models]
        yield f"{size:,}", models[0].solver_, *_cells(*fitting), *_cells(*predicting)


def _data(size):
    return [each.double().numpy() for each in series(size, "cpu")]


def _cells(ours, theirs=None):
    return duration(ours), *(("", "") if theirs is None else (duration(theirs), ratio(theirs / ours)))
