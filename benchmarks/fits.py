"""Whole fits from raw data, beside celerite2 with SciPy, statsmodels and GPBoost.

Each peer fits the same model, where it can express it, once and from its own default start. celerite2 has no start of
its own, so it gets a usual one: the targets' mean and variance, and a tenth of the span for each timescale.
"""

import copy
import math
import time
import warnings
from unittest import mock

import gpytorch
import numpy as np
import scipy.optimize
import torch
from gpytorch.kernels import PeriodicKernel, ScaleKernel

from benchmarks.harness import MILLION, duration, matern, median_times, ratio, series, timed
from examples.common import Model, co2_series, r_dataset, season, stock_series
from kp_gpytorch import KPExactGP, KPMaternKernel, KPOscillatorKernel, fit
from kp_gpytorch.fitting.objective import Objective


def _r_series(name, time_unit=1.0):
    frame = r_dataset("datasets", name)
    return time_unit * torch.tensor(frame["time"].to_numpy(float)), torch.tensor(frame["value"].to_numpy(float))


def _stock():
    days, dollars = stock_series()
    return 86_400 * days, dollars


#: Each model at GPyTorch's default values, with its data in their own units.
REAL_MODELS = {
    "CO₂": lambda: Model(*co2_series(), matern(2.5) + ScaleKernel(KPMaternKernel(1.5) * season(1.0)) + matern(0.5)),
    "stock": lambda: Model(*_stock(), matern(1.5)),
    "Nile": lambda: Model(*_r_series("Nile"), matern(0.5)),
    "sunspots": lambda: Model(*_r_series("sunspot.month"), ScaleKernel(KPOscillatorKernel()) + matern(0.5)),
    "Nottingham": lambda: Model(*_r_series("nottem", 365.25), ScaleKernel(KPMaternKernel(1.5) * PeriodicKernel())),
}


def _celerite2(x, y, build, starts):
    """SciPy's L-BFGS-B with differences for gradients, as in celerite2's tutorial. ``build`` takes positive values."""
    import celerite2

    def loss(point):
        noise, *values = np.exp(point[1:].clip(-100, 100))
        process = celerite2.GaussianProcess(build(celerite2.terms, *values), mean=y.mean() + y.std() * point[0])
        process.compute(x, diag=noise, quiet=True)
        return min(-process.log_likelihood(y) / len(y), 1e10)

    return -scipy.optimize.minimize(loss, [0.0, *np.log([y.var() / 20, *starts])], method="L-BFGS-B").fun


def _celerite2_matern(nu, x, y):
    def build(terms, variance, scale):
        if nu == 0.5:
            return terms.RealTerm(a=variance, c=1 / scale)
        # Its Matérn-3/2 is an approximation, whose eps is a frequency in the data's units.
        return terms.Matern32Term(sigma=variance**0.5, rho=scale, eps=0.01 / scale)

    return _celerite2(x, y, build, [y.var(), np.ptp(x) / 10])


def _celerite2_sunspots(x, y):
    def build(terms, first, period, quality, second, scale):
        return terms.SHOTerm(sigma=first**0.5, rho=period, Q=quality) + terms.RealTerm(a=second, c=1 / scale)

    return _celerite2(x, y, build, [y.var() / 2, np.ptp(x) / 10, 1.0, y.var() / 2, np.ptp(x) / 10])


def _statsmodels(x, y):
    """On even times, Matérn-1/2 with noise is an autoregression with measurement error."""
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    return SARIMAX(y, np.ones(len(y)), order=(1, 0, 0), measurement_error=True).fit(disp=False).llf / len(y)


def _gpboost(nu, x, y):
    """Exact up to 200 points, and beyond with its default of 20 neighbours, on which its likelihood then rests too."""
    import gpboost

    options = {"gp_approx": "none" if len(y) <= 200 else "vecchia", "num_parallel_threads": torch.get_num_threads()}
    model = gpboost.GPModel(gp_coords=x[:, None], cov_function="matern", cov_fct_shape=nu, **options)
    return -model.fit(y, np.ones((len(y), 1))).get_current_neg_log_likelihood() / len(y)


def _matern_peers(nu):
    return {
        "celerite2 with SciPy": lambda x, y: _celerite2_matern(nu, x, y),
        "GPBoost": lambda x, y: _gpboost(nu, x, y),
    }


def _step_time(model):
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    return median_times(lambda: mll(model(*model.train_inputs), model.train_targets).backward(), rounds=3)[0]


def fits(device, sizes=(20_000, MILLION)):
    yield "data", "fitted by", "log-likelihood a point", "time", "evaluations", "time in steps"

    peers = {
        "stock": _matern_peers(1.5),
        "Nile": _matern_peers(0.5) | {"statsmodels": _statsmodels},
        "sunspots": {"celerite2 with SciPy": _celerite2_sunspots},
    }
    cases = [(name, build, peers.get(name, {})) for name, build in REAL_MODELS.items()]
    for size in sizes:
        # GPBoost is left out of the largest, to keep the table quick.
        rivals = {peer: run for peer, run in _matern_peers(1.5).items() if peer != "GPBoost" or size < max(sizes)}
        cases.append(("a sine", lambda size=size: Model(*series(size, "cpu"), matern(1.5)), rivals))
    for name, build, rivals in cases:
        # The first fit compiles.
        fit(build().to(device))
        model = build().to(device)
        seconds, result = timed(lambda model=model: fit(model))
        x, y = model.train_inputs[0].numpy(force=True).ravel(), model.train_targets.numpy(force=True)
        costs = duration(seconds), result.evaluations, math.ceil(seconds / _step_time(model))
        yield f"{name}, n = {len(y):,}", "**ours**", f"{result.log_likelihood:.4f}", *costs
        for peer, run in rivals.items():
            with warnings.catch_warnings(action="ignore"):
                # This imports the peer.
                run(x[:50], y[:50])
                seconds, value = timed(lambda run=run, x=x, y=y: run(x, y))
            yield "", peer, f"{value:.4f}", duration(seconds), "", ""


def short_fits(device, rounds=5):
    """Ours includes building the `KPExactGP`."""
    yield "data", "ours", "celerite2 with SciPy", "speed-up", "our log-likelihood a point", "theirs"
    peers = {
        "Nile": lambda x, y: _celerite2_matern(0.5, x, y),
        "stock": lambda x, y: _celerite2_matern(1.5, x, y),
        "sunspots": _celerite2_sunspots,
    }
    for name, peer in peers.items():
        model = REAL_MODELS[name]()
        x, y = model.train_inputs[0].numpy().ravel(), model.train_targets.numpy()
        kernels = [copy.deepcopy(model.covar_module) for _ in range(2 + 3 * rounds)]

        def ours(x=x, y=y, kernels=kernels):
            return fit(KPExactGP(x, y, kernels.pop())).log_likelihood

        with warnings.catch_warnings(action="ignore"):
            own, theirs = median_times(ours, lambda peer=peer, x=x, y=y: peer(x, y), rounds=rounds)
            values = f"{ours():.4f}", f"{peer(x, y):.4f}"
        yield f"{name}, n = {len(y):,}", duration(own), duration(theirs), ratio(theirs / own), *values


def _fit_and_passes(model, **options):
    """Return the seconds of a fit, the seconds of its passes through the data, and its result."""
    passes, score = [], Objective.score

    def timed_score(*arguments, **named):
        start = time.perf_counter()
        found = score(*arguments, **named)
        passes.append(time.perf_counter() - start)
        return found

    with mock.patch.object(Objective, "score", timed_score):
        seconds, result = timed(lambda: fit(model, **options))
    return seconds, sum(passes), result


def batch_fits(device, count=1000, size=120):
    yield f"{count:,} Matérn series of {size} points", "time", "in passes", "time over passes", "evaluations"
    x = torch.arange(float(size)).unsqueeze(-1)
    covariance = KPMaternKernel(1.5).initialize(lengthscale=10.0)(x).to_dense().detach() + 0.1 * torch.eye(size)
    y = torch.randn(count, size, generator=torch.Generator().manual_seed(0)) @ torch.linalg.cholesky(covariance).T

    def own_class(y):
        batch = {"batch_shape": y.shape[:1]}
        model = Model(x, y, ScaleKernel(KPMaternKernel(1.5, **batch), **batch))
        model.mean_module = gpytorch.means.ConstantMean(**batch)
        model.likelihood = gpytorch.likelihoods.GaussianLikelihood(**batch)
        return model

    earlier = size - size // 20
    refitted = KPExactGP(x[:earlier], list(y[:, :earlier]), matern(1.5))
    with warnings.catch_warnings(action="ignore"):
        # These compile.
        fit(refitted), fit(own_class(y[:64]))
        refitted.set_train_data(x, list(y), strict=False)
        cases = {
            "`KPExactGP`": _fit_and_passes(KPExactGP(x, list(y), matern(1.5))),
            "a class of one's own": _fit_and_passes(own_class(y)),
            "a refit on 5% more data": _fit_and_passes(refitted, search=False),
        }
    for name, (seconds, passes, result) in cases.items():
        yield name, duration(seconds), duration(passes), ratio(seconds / passes), result.evaluations
