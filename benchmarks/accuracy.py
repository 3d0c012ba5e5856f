"""Errors against dense Cholesky. The table of packet errors also draws the packet basis."""

import itertools
import warnings

import torch
from matplotlib.figure import Figure

from benchmarks import plots
from kp_gpytorch import KPMaternKernel, PacketAccuracyWarning, PacketBasis
from tests.noisy_cases import LARGE, fit_both
from tests.support import cholesky, design, log_likelihood, model_pair, operator_of, taking, targets, value_and_gradient


def _errors(x, nu, lengthscale, noise, method):
    results, new = [], 1.2 * torch.rand(50) - 0.1
    for model in model_pair(x, targets(x), noise, method, nu=nu, lengthscale=lengthscale, outputscale=1.0):
        with cholesky():
            value, gradient = value_and_gradient(model)
            posterior = model.eval()(new)
            results.append((value, gradient, posterior.mean, posterior.lazy_covariance_matrix.diagonal()))
    scales = results[1][0].abs(), results[1][1].abs().max(), 1.0, 1.0
    return [((ours - dense).abs().max() / scale).item() for ours, dense, scale in zip(*results, scales)]


def accuracy(device):
    yield "inputs", "log-likelihood", "gradient", "mean", "variance"
    # At this size, dense Cholesky could be the cheapest route.
    with torch.device(device), taking("state_space"):
        for name in ("even", "random", "tied", "clustered", "geometric"):
            cases = itertools.product((0.5, 1.5, 2.5, 3.5), (1e-4, 1e-2, 1.0, 100.0))
            errors = [_errors(design(name, 500), nu, lengthscale, 1e-4, "auto") for nu, lengthscale in cases]
            yield name, *(f"{max(column):.0e}" for column in zip(*errors))


def cg_errors(device):
    yield "case", "n", "log-likelihood a point", "its standard error", "mean", "variance", "fitted hyperparameters"
    for name, (make, _) in LARGE.items():
        models = [model.to(device) for model in make()]
        (x,) = models[0].train_inputs
        new, results = torch.rand(50, x.shape[1]).to(device), []
        with torch.no_grad(), cholesky(), taking("cg"):
            standard_error = operator_of(models[0]).logdet_standard_error() / (2 * len(x))
            for model in models:
                value, posterior = log_likelihood(model), model.eval()(new)
                results.append((value, posterior.mean, posterior.variance))
        value, mean, variance = ((ours - dense).abs().max() for ours, dense in zip(*results))
        errors = (f"{error:.0e}" for error in (value, standard_error, mean, variance))
        with taking("cg"):
            fitted = fit_both(*models)
        yield name, f"{len(x):,}", *errors, f"{fitted:.2%}"


def packet_errors(device):
    yield "ν", "n", "lengthscale", "packets", "state space", "auto runs"
    warnings.simplefilter("ignore", PacketAccuracyWarning)
    with torch.device(device):
        for nu, size, lengthscale in [(1.5, 100, 0.02), (1.5, 2000, 2.0), (2.5, 1000, 0.2), (2.5, 2000, 2.0)]:
            x = torch.rand(size)
            errors = [_errors(x, nu, lengthscale, 0.01, method)[0] for method in ("packets", "state_space")]
            chosen = operator_of(model_pair(x, x, 0.01, nu=nu, lengthscale=lengthscale)[0]).method
            yield f"{int(2 * nu)}/2", f"{size:,}", lengthscale, *(f"{error:.0e}" for error in errors), chosen
    _draw_basis()


@torch.no_grad()
def _draw_basis():
    knots, x = torch.tensor([0.1, 0.17, 0.28, 0.35, 0.47, 0.56, 0.62, 0.73, 0.82, 0.9]), torch.linspace(0, 1, 500)
    kernel = KPMaternKernel(1.5)
    kernel.lengthscale = 0.15
    panels = {"Matérn-3/2 kernels": kernel(x, knots).to_dense(), "Their packets": PacketBasis(knots, 1.5, 0.15)(x)}
    figure = Figure(figsize=(10, 3), layout="constrained")
    for axes, (title, curves) in zip(figure.subplots(1, 2, sharey=True), panels.items()):
        axes.plot(x, curves, linewidth=1)
        axes.plot(x, curves[:, 4], "k", linewidth=2.5)
        axes.plot(knots, 0 * knots, "k|", markersize=12)
        axes.set(title=title, xlabel="x")
    plots.save(figure, "packets")
