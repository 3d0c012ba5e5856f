"""Smooth kernels on dense data, which are summarised before they are solved."""

import copy
from functools import partial
from unittest import mock

from gpytorch.kernels import PeriodicKernel, RBFKernel, RQKernel, ScaleKernel

from benchmarks.harness import (
    MILLION,
    NOISE,
    Model,
    duration,
    in_new_process,
    matern,
    median_times,
    ratio,
    series,
    timed,
    within,
)
from benchmarks.stock_kernels import celerite2_waves
from kp_gpytorch import accelerate
from kp_gpytorch.solvers import selection
from kp_gpytorch.solvers.summary.line import line_of
from kp_gpytorch.solvers.summary.plan import Plan

RBF_SPAN, RBF_LENGTHSCALE = 10.0, 0.3


def _having(kernel, **values):
    return kernel.double().initialize(**values)


def _rbf(lengthscale):
    return _having(RBFKernel(), lengthscale=lengthscale)


def _season(period, lengthscale):
    return _having(PeriodicKernel(), period_length=period, lengthscale=lengthscale)


def _scaled(kernel, outputscale=1.0):
    return _having(ScaleKernel(kernel), outputscale=outputscale)


def _model(kernel, span, size, device, noise=NOISE, even=False):
    """`Model` sets every lengthscale and outputscale to one value, so the kernel's own are loaded again."""
    x, y = series(size, device, even=even)
    values, model = copy.deepcopy(kernel.state_dict()), Model(span * x, y, kernel)
    model.covar_module.load_state_dict(values)
    model.likelihood.noise = noise
    return accelerate(model)


def _long_rbf(size, device):
    return _model(_scaled(_rbf(RBF_LENGTHSCALE)), RBF_SPAN, size, device)


def _quasi_periodic(size, device):
    return _model(_scaled(_rbf(3.0) * _season(1.0, 2.0)), 10.0, size, device)


def _light_curve(size, device):
    """Times are in days, two minutes apart."""
    return _model(_scaled(_rbf(12.0) * _season(3.1, 0.1)), (size - 1) / 720, size, device, even=True)


def _mauna_loa(size, device):
    """The kernel of scikit-learn's example, at its fitted values. Times are in years."""
    irregular = _having(RQKernel(), lengthscale=0.968, alpha=2.89)
    terms = _rbf(51.6), _rbf(91.5) * _season(1.0, 2.19), irregular, _rbf(0.122)
    first, *others = (_scaled(term, spread**2) for term, spread in zip(terms, (44.8, 2.64, 0.536, 0.188)))
    return _model(sum(others, first), 64.0, size, device, noise=0.0367)


CASES = {
    "RBF × periodic": (_quasi_periodic, 50_000),
    "a light curve": (_light_curve, 38_000),
    "Mauna Loa": (_mauna_loa, 18_000),
}


def _rows_left(model):
    if model.method() != "summary":
        return ""
    problem = model.likelihood(model.forward(*model.train_inputs)).lazy_covariance_matrix.problem()
    return f"{Plan.of(line_of(problem), problem.covariance).rows[-1]:,}"


def _growth(sizes, device):
    """Time the RBF at each size in turns. Also return the route and the rows of the last."""
    models = [_long_rbf(size, device) for size in sizes]
    return median_times(*(model.step for model in models), rounds=3), models[-1].method(), _rows_left(models[-1])


def summaries(device, shrink=1):
    """A unit is a step of a lone Matérn-5/2 at a million points, timed in turns with each case."""
    yield "kernel", "n", "route", "rows left", "a step", "in units", "the first step, in units", "beside"
    size = MILLION // shrink
    unit = Model(*series(size, device), matern(2.5)).step

    def row(name, model, *peers):
        first = timed(model.step)[0]
        ours, one, *others = median_times(model.step, unit, *peers, rounds=3, repeats=1)
        cells = name, f"{len(model.train_targets):,}", model.method(), _rows_left(model), duration(ours)
        return (*cells, f"{ours / one:.3g}", f"{first / one:.3g}"), ours, one, others

    # The first step is that of new data, and not that of a new process.
    _long_rbf(5000, device).step()
    model = _long_rbf(size, device)
    peer = celerite2_waves(*model.train_inputs, model.train_targets, RBF_LENGTHSCALE)
    cells, ours, one, (theirs,) = row("RBF", model, peer)
    yield *cells, f"{ratio(theirs / ours)} faster than celerite2 with 14 states"
    for name, (build, count) in CASES.items():
        yield *row(name, build(count // shrink, device))[0], ""
    ((small, large), method, rows), peak = in_new_process(_growth, (size, 10 * size), device)
    beside = f"{ratio(large / small)} the time of {size:,}, in {peak:.2g} GB"
    yield "RBF", f"{10 * size:,}", method, rows, duration(large), f"{large / one:.3g}", "", beside


def summary_range(device, size=MILLION, densities=(5, 20, 50, 200, 2000, 200_000)):
    """A scaled RBF from sparse data to dense, beside the route that would run if there were no summaries."""
    header = "route", "rows left", "a step", "the first step", "other route", "its step", "speed-up"
    yield "points in a lengthscale", *header, "likelihoods differ by"
    others = [route for route in selection.ROUTES if route.name != "summary"]
    without_summaries = partial(within, lambda: mock.patch.object(selection, "ROUTES", others))
    # This loads the compiled recurrence, which no row should pay for.
    without_summaries(_long_rbf(5000, device).step)()
    for density in densities:
        model = _model(_scaled(_rbf(density / size)), 1.0, size, device)
        first, value = timed(model.step)
        ours = min(timed(model.step)[0] for _ in range(2))
        theirs, other_value = min(timed(without_summaries(model.step)) for _ in range(2))
        yield (
            f"{density:,}",
            model.method(),
            _rows_left(model),
            duration(ours),
            duration(first),
            without_summaries(model.method)(),
            duration(theirs),
            ratio(theirs / ours),
            f"{abs(value / other_value - 1):.0e}",
        )
