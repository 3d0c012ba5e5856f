"""Forecast the Mauna Loa CO2 series from a quadratic trend, a random walk, a drifting season and a short term."""

import time
from typing import NamedTuple

import gpytorch
import numpy as np
import torch
from common import Model, co2_series, draw_band, log_likelihood, new_figure, save, season, start
from gpytorch.kernels import MaternKernel, PolynomialKernel, ScaleKernel

from kp_gpytorch import KPExactGP, KPMaternKernel, KPWienerKernel, backtest, fit, term_posteriors

#: The model sees years since the record began, which is where its random walk and its polynomial have their origin.
EPOCH = 1958.0
#: The readings are rounded to 0.1 ppm, which is an error with this standard deviation.
ROUNDING = 0.1 / 12**0.5
WEEKS, DRIFT_YEARS, DRAWS = 52, 5, 400
FORECASTERS = "GP", "naive", "naive + drift"


class Scores(NamedTuple):
    """The results of a backtest, with a row for each week that was forecast."""

    years_ahead: torch.Tensor
    #: The errors in ppm, with a column for each forecaster.
    errors: torch.Tensor
    #: Whether the week lies within the GP's 95% interval.
    covered: torch.Tensor

    def rmse(self, rows=slice(None)):
        return self.errors[rows].square().mean(0).sqrt()

    def show(self, label, rows=slice(None)):
        errors = "".join(f"{error:15.2f}" for error in self.rmse(rows))
        print(f"{label:>12}{errors}{self.covered[rows].double().mean():15.0%}", flush=True)


class DenseWalk(gpytorch.kernels.Kernel):
    """Brownian motion in plain GPyTorch, for the check against dense Cholesky."""

    def forward(self, x1, x2, diag=False, **params):
        return torch.minimum(x1, x2).squeeze(-1) if diag else torch.minimum(x1, x2.mT)


def kernel(matern=KPMaternKernel, walk=KPWienerKernel):
    """Return the kernel. Other classes for ``matern`` and ``walk`` give its twin in plain GPyTorch."""
    terms = PolynomialKernel(2), walk(), matern(nu=1.5) * season(1.0), matern(nu=0.5)
    return gpytorch.kernels.AdditiveKernel(*map(ScaleKernel, terms))


def seasonal_naive(years, ppm, future):
    """Return two naive forecasts: the same week of the last year seen, and that plus the recent average rise."""
    lag, age = (future - years[-1]).ceil(), (years[-1] - years).floor()
    repeated = torch.from_numpy(np.interp(future - lag, years, ppm))
    rise = (ppm[age == 0].mean() - ppm[age == DRIFT_YEARS].mean()) / DRIFT_YEARS
    return repeated, repeated + lag * rise


def beside_naive(result, years, ppm):
    """Score a backtest beside the naive forecasts of the same weeks, from the same origins."""
    naive = []
    for origin in result.origin.unique():
        seen, ahead = years - EPOCH <= origin, result.row[result.origin == origin]
        naive.append(torch.stack(seasonal_naive(years[seen], ppm[seen], years[ahead]), -1))
    errors = result.observed[:, None] - torch.column_stack([result.mean, torch.cat(naive)])
    return Scores(result.lead, errors, errors[:, 0].abs() < 1.96 * result.stddev)


def summarise(scores, horizon):
    print(f"{'':12}{'root mean squared error, in ppm':>45}{'in the GP':>15}")
    print(f"{'ahead':>12}{''.join(f'{name:>15}' for name in FORECASTERS)}{'95% interval':>15}")
    for year in range(1, horizon + 1):
        scores.show(f"year {year}", scores.years_ahead.ceil() == year)
    scores.show("all")


@torch.no_grad()
def check_against_dense(model, years):
    """Assert that stock kernels under dense Cholesky give the same likelihood and predictions."""
    dense = Model(*model.train_inputs, model.train_targets, kernel(MaternKernel, DenseWalk))
    dense.likelihood = model.likelihood
    dense.load_state_dict(model.state_dict())
    with gpytorch.settings.max_cholesky_size(len(years)):
        difference = log_likelihood(model) / log_likelihood(dense) - 1
        ours, theirs = (each.eval()(years - EPOCH) for each in (model, dense))
        gaps = [(getattr(ours, name) - getattr(theirs, name)).abs().max() for name in ("mean", "stddev")]
    print(f"\nDense GPyTorch with MaternKernel differs by {abs(difference):.0e} in the log-likelihood (relative),")
    print(f"  by {gaps[0]:.0e} ppm in the mean, and by {gaps[1]:.0e} ppm in the standard deviation")
    assert abs(difference) < 1e-6 and max(gaps) < 1e-4


def draws_of(posterior):
    return posterior.rsample(torch.Size([DRAWS]))


def yearly_mean(weekly):
    """Return the mean over a year centred on each week, leaving out the first and last half year."""
    running = weekly.unfold(-1, WEEKS, 1).mean(-1)
    return (running[..., 1:] + running[..., :-1]) / 2


def within_year(weekly):
    """Return each week's departure from the mean of the year around it."""
    return weekly[..., WEEKS // 2 : -WEEKS // 2] - yearly_mean(weekly)


def draw_spread(axes, x, draws, label=None):
    draw_band(axes, x, torch.distributions.Normal(draws.mean(0), draws.std(0)), label=label)


@torch.no_grad()
def plot(model, years, ppm, origin, scores):
    figure, ((forecast, accuracy, growth), (trend, cycle, rest)) = new_figure(2, 3, (15, 7))
    figure.suptitle("CO₂ at Mauna Loa. Bands are ± 2 standard deviations, given the data before the last origin.")
    recent, seen = years > origin - 4, years <= origin
    draw_band(forecast, years[recent], model.predict(years[recent] - EPOCH, noise=True), "posterior")
    for rows, style, label in ((recent & seen, "k.", "training"), (~seen, "C3.", "held out")):
        forecast.plot(years[rows], ppm[rows], style, markersize=2, label=label)
    forecast.set(title="The forecast from the last origin", xlabel="year", ylabel="ppm")

    quarters = (4 * scores.years_ahead).ceil()
    errors = torch.stack([scores.rmse(quarters == quarter) for quarter in quarters.unique()])
    accuracy.plot(quarters.unique() / 4, errors, label=FORECASTERS)
    accuracy.set(title="Root mean squared error over all origins", xlabel="years ahead", ylabel="ppm", ylim=0)

    # A periodic kernel has a level of its own, and the data cannot tell it from the trend's, so each term alone is
    # uncertain by several ppm. All yearly means therefore go to the trend. Draws carry the correlations for that.
    weeks = torch.arange(years[0], origin, 1 / WEEKS)
    x, middles = weeks - EPOCH, yearly_mean(weeks)
    level = yearly_mean(draws_of(model(x)))
    draw_spread(growth, yearly_mean(middles), level[:, WEEKS:] - level[:, :-WEEKS])
    growth.set(title="Growth, from one yearly mean to the next", xlabel="year", ylabel="ppm a year")

    parabola = np.polynomial.Polynomial.fit(middles.numpy(), level.mean(0).numpy(), 2)
    draw_spread(trend, middles, level - torch.from_numpy(parabola(middles.numpy())))
    trend.set(title="Trend: the yearly mean, less a parabola", xlabel="year", ylabel="ppm")

    _, _, yearly, weekly = term_posteriors(model, x)
    seasonal, short_term = within_year(draws_of(yearly)), within_year(draws_of(weekly))
    for year in (middles[0].ceil(), middles[-1].floor() - 1):
        shown = middles.floor() == year
        draw_spread(cycle, 12 * (middles[shown] - year), seasonal[:, shown], f"{year:.0f}")
    cycle.set(title="Season, about its yearly mean", xlabel="months into the year", ylabel="ppm")

    shown = middles > origin - 3
    draw_spread(rest, middles[shown], short_term[:, shown])
    rest.set(title="Short-term variation, about its yearly mean", xlabel="year", ylabel="ppm")
    for axes in (forecast, accuracy, cycle):
        axes.legend()
    return figure


def fit_a_long_series(size):
    print(f"\nFitting a Matérn kernel to {size:,} simulated points, with a noise variance of 0.25:")
    x = size / 1000 * torch.rand(size)
    signal = torch.sin(x) + torch.sin(2.7 * x) / 2
    model = KPExactGP(x, signal + 0.5 * torch.randn(size), ScaleKernel(KPMaternKernel(nu=2.5)))
    started = time.perf_counter()
    print(fit(model))
    print(f"Fitted in {time.perf_counter() - started:.1f} s")
    error = (model.predict(x[:1000]).mean - signal[:1000]).square().mean().sqrt()
    print(f"The posterior mean is {error:.3f} from the signal, in root mean square")


def main():
    options = start(__doc__)
    years, ppm = (column[:1000:4] if options.small else column for column in co2_series())
    count, horizon = (2, 2) if options.small else (30, 5)
    # Nine months apart, so that they fall in every season.
    origins = years[-1] - horizon - 0.75 * torch.arange(count).flip(0)
    print(f"Forecasting weekly CO2 for {horizon} years from each of {count} origins. The first run also compiles.")
    print(f"The naive forecast repeats the last year. Its drift is the average rise of the last {DRIFT_YEARS}.\n")
    unfitted = KPExactGP(years - EPOCH, ppm, kernel(), errors=ROUNDING)
    result = backtest(unfitted, origins - EPOCH, horizon, refit=True)
    model, scores = result.model, beside_naive(result, years, ppm)
    summarise(scores, horizon)
    check_against_dense(model, years)
    save(plot(model, years, ppm, origins[-1], scores), options.output, "co2.png")
    fit_a_long_series(3000 if options.small else 1_000_000)


if __name__ == "__main__":
    main()
