"""Forecast the Mauna Loa CO2 series from a trend, a drifting season, and variation over years and over weeks."""

import time
from typing import NamedTuple

import gpytorch
import numpy as np
import torch
from common import Model, co2_series, draw_band, fit, log_likelihood, new_figure, save, scaled, season, start

from kp_gpytorch import KPMaternKernel, term_posteriors

#: The model sees years since EPOCH, and tens of ppm above LEVEL.
EPOCH, LEVEL, SCALE = 1970.0, 320.0, 10.0
WEEKS, DRIFT_YEARS, DRAWS = 52, 5, 400
FORECASTERS = "GP", "naive", "naive + drift"


class Scores(NamedTuple):
    """A row for each week that was forecast."""

    years_ahead: torch.Tensor
    #: In ppm, with a column for each forecaster.
    errors: torch.Tensor
    #: Whether the week lies within the GP's 95% interval.
    covered: torch.Tensor

    def rmse(self, rows=slice(None)):
        return self.errors[rows].square().mean(0).sqrt()

    def show(self, label, rows=slice(None)):
        errors = "".join(f"{error:15.2f}" for error in self.rmse(rows))
        print(f"{label:>12}{errors}{self.covered[rows].double().mean():15.0%}", flush=True)


def build(kind, x=None, y=None):
    trend, yearly = scaled(kind(nu=2.5), 80.0, 40.0), scaled(kind(nu=1.5), 100.0, 0.1, times=season(1.0, 2.0))
    # Without a term of its own for swings such as El Niño, the trend would follow them, and forget the long rise.
    swings, short_term = scaled(kind(nu=1.5), 1.0, 0.004), scaled(kind(nu=1.5), 0.05, 5e-4)
    model = Model(x, y, trend + yearly + swings + short_term)
    model.likelihood.noise = 1e-3
    return model


def seasonal_naive(years, ppm, future):
    """The same week of the last year seen; and that, plus the average rise of the last few years."""
    lag, age = (future - years[-1]).ceil(), (years[-1] - years).floor()
    repeated = torch.from_numpy(np.interp(future - lag, years, ppm))
    rise = (ppm[age == 0].mean() - ppm[age == DRIFT_YEARS].mean()) / DRIFT_YEARS
    return repeated, repeated + lag * rise


def backtest(model, years, ppm, origins, horizon, iterations):
    """At each origin, fit the model further on the past alone, and forecast. It is left at the last origin."""
    print(f"{'':12}{'root mean squared error, in ppm':>45}{'in the GP':>15}")
    print(f"{'origin':>12}{''.join(f'{name:>15}' for name in FORECASTERS)}{'95% interval':>15}")
    scores = []
    for origin in origins:
        seen, ahead = years <= origin, (years > origin) & (years <= origin + horizon)
        model.set_train_data(years[seen] - EPOCH, (ppm[seen] - LEVEL) / SCALE, strict=False)
        fit(model, iterations if scores else 6 * iterations, quiet=True)
        with torch.no_grad():
            forecast = model.likelihood(model(years[ahead] - EPOCH))
            guesses = LEVEL + SCALE * forecast.mean, *seasonal_naive(years[seen], ppm[seen], years[ahead])
            errors = ppm[ahead, None] - torch.stack(guesses, -1)
            scores.append(Scores(years[ahead] - origin, errors, errors[:, 0].abs() < 1.96 * SCALE * forecast.stddev))
        scores[-1].show(f"{origin:.2f}")
    pooled = Scores(*map(torch.cat, zip(*scores)))
    print(f"Over all {len(origins)} origins:")
    for year in range(1, horizon + 1):
        pooled.show(f"year {year}", pooled.years_ahead.ceil() == year)
    pooled.show("all")
    return pooled


@torch.no_grad()
def check_against_dense(model, years):
    dense = build(gpytorch.kernels.MaternKernel, *model.train_inputs, model.train_targets)
    dense.load_state_dict(model.state_dict())
    with gpytorch.settings.max_cholesky_size(len(years)):
        difference = log_likelihood(model) / log_likelihood(dense) - 1
        ours, theirs = (each.likelihood(each.eval()(years - EPOCH)) for each in (model, dense))
        gaps = [SCALE * (getattr(ours, name) - getattr(theirs, name)).abs().max() for name in ("mean", "stddev")]
    print(f"\nDense GPyTorch with MaternKernel differs by {abs(difference):.0e} in the log-likelihood (relative),")
    print(f"  by {gaps[0]:.0e} ppm in the mean, and by {gaps[1]:.0e} ppm in the standard deviation")
    assert abs(difference) < 1e-6 and max(gaps) < 1e-4


def draws_of(posterior):
    return SCALE * posterior.rsample(torch.Size([DRAWS]))


def yearly_mean(weekly):
    """Centred on each week but those of the first and last half year."""
    running = weekly.unfold(-1, WEEKS, 1).mean(-1)
    return (running[..., 1:] + running[..., :-1]) / 2


def within_year(weekly):
    return weekly[..., WEEKS // 2 : -WEEKS // 2] - yearly_mean(weekly)


def draw_spread(axes, x, draws, label=None):
    draw_band(axes, x, torch.distributions.Normal(draws.mean(0), draws.std(0)), label=label)


@torch.no_grad()
def plot(model, years, ppm, origin, scores):
    figure, ((forecast, accuracy, growth), (trend, cycle, rest)) = new_figure(2, 3, (15, 7))
    figure.suptitle("CO₂ at Mauna Loa. Bands are ± 2 standard deviations, given the data before the last origin.")
    recent, seen = years > origin - 4, years <= origin
    draw_band(forecast, years[recent], model.likelihood(model(years[recent] - EPOCH)), SCALE, LEVEL, "posterior")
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

    _, yearly, _, weekly = term_posteriors(model, x)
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


def fit_a_long_series(size, iterations):
    print(f"\nFitting a Matérn kernel to {size:,} simulated points, with noise of 0.5:")
    x = size / 1000 * torch.rand(size)
    signal = torch.sin(x) + torch.sin(2.7 * x) / 2
    model = Model(x, signal + 0.5 * torch.randn(size), scaled(KPMaternKernel(nu=2.5), 1.0))
    started = time.perf_counter()
    fit(model, iterations)
    print(f"Fitted in {time.perf_counter() - started:.1f} s, with noise of {model.likelihood.noise.item() ** 0.5:.3f}")
    with torch.no_grad():
        error = (model(x[:1000]).mean - signal[:1000]).square().mean().sqrt()
    print(f"The posterior mean is {error:.3f} from the signal, in root mean square")


def main():
    options = start(__doc__)
    years, ppm = (column[:500] if options.small else column for column in co2_series())
    count, horizon, iterations = (2, 2, 1) if options.small else (30, 5, 10)
    # Nine months apart, so that they fall in every season.
    origins = years[-1] - horizon - 0.75 * torch.arange(count).flip(0)
    print(f"Forecasting weekly CO2 for {horizon} years from each of {count} origins. The first run also compiles.")
    print(f"The naive forecast repeats the last year. Its drift is the average rise of the last {DRIFT_YEARS}.\n")
    model = build(KPMaternKernel)
    scores = backtest(model, years, ppm, origins, horizon, iterations)
    check_against_dense(model, years)
    save(plot(model, years, ppm, origins[-1], scores), options.output, "co2.png")
    fit_a_long_series(*(3000, 5) if options.small else (1_000_000, 30))


if __name__ == "__main__":
    main()
