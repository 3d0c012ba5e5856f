"""Forecast the Mauna Loa CO2 series from a trend, a drifting season and short-term variation."""

import time

import gpytorch
import torch
from common import Model, co2_series, draw_band, fit, log_likelihood, new_figure, save, scaled, season, start

from kp_gpytorch import KPMaternKernel, derivative_posterior, term_posteriors

options = start(__doc__)
years, ppm = (column[:500] if options.small else column for column in co2_series())
seen = years < years[-1] - (2 if options.small else 5)
centre, spread, origin = ppm[seen].mean(), ppm[seen].std(), years[seen].mean()


def build(kind):
    trend, yearly = scaled(kind(nu=2.5), 80.0, 20.0), scaled(kind(nu=1.5), 100.0, 0.05, times=season(1.0, 2.0))
    model = Model(
        years[seen] - origin, (ppm[seen] - centre) / spread, trend + yearly + scaled(kind(nu=1.5), 0.5, 0.002)
    )
    model.likelihood.noise = 5e-4
    return model


print(f"Fitting {seen.sum()} weekly measurements. The first run compiles for a few seconds.")
started = time.perf_counter()
model = fit(build(KPMaternKernel), 5 if options.small else 60)
noise = spread * model.likelihood.noise.item() ** 0.5
print(f"Fitted in {time.perf_counter() - started:.1f} s, with noise of {noise:.2f} ppm")

model.requires_grad_(False)
forecast = model.likelihood(model(years[~seen] - origin))
errors = (ppm[~seen] - centre) / spread - forecast.mean
print(f"On the {len(errors)} held-out weeks from {years[~seen][0]:.0f}:")
print(f"  root mean squared error {spread * errors.square().mean().sqrt():.2f} ppm")
print(f"  {(errors.abs() < 1.96 * forecast.stddev).double().mean():.0%} lie within the 95% interval")
if not options.small:
    print("  They open with the El Niño of 1997 and 1998, whose surge in CO2 the model does not foresee.")

dense, grid = build(gpytorch.kernels.MaternKernel), torch.linspace(years[0], years[-1], 2000)
dense.requires_grad_(False).load_state_dict(model.state_dict())
with gpytorch.settings.max_cholesky_size(len(years)):
    difference = log_likelihood(model) / log_likelihood(dense) - 1
    ours, theirs = (each.likelihood(each.eval()(grid - origin)) for each in (model, dense))
    gaps = [spread * (getattr(ours, name) - getattr(theirs, name)).abs().max() for name in ("mean", "stddev")]
print(f"Dense GPyTorch with MaternKernel differs by {abs(difference):.0e} in the log-likelihood (relative),")
print(f"  by {gaps[0]:.0e} ppm in the mean, and by {gaps[1]:.0e} ppm in the standard deviation")
assert abs(difference) < 1e-6 and max(gaps) < 1e-4

figure, panels = new_figure(2, 3, (15, 7))
whole, ahead, growth, *components = panels.flat
for axes, title in ((whole, "Mauna Loa CO₂"), (ahead, "Forecast")):
    draw_band(axes, grid, ours, spread, centre, "posterior, ± 2 standard deviations")
    axes.plot(years[seen], ppm[seen], "k.", markersize=1.5, label="training")
    axes.plot(years[~seen], ppm[~seen], "C3.", markersize=1.5, label="held out")
    axes.set(title=title, ylabel="ppm")
last, recent = years[-1].item(), ppm[years > years[-1] - 8].numpy()
ahead.set(xlim=(last - 8, last), ylim=(recent.min() - 3, recent.max() + 3))
whole.legend()

# The season swamps the growth rate, so it is averaged over each year: the slope's draws carry their correlations.
weeks = torch.arange(years[0], years[-1], 1 / 52)
slope = derivative_posterior(model, weeks - origin)
rates = spread * slope.rsample(torch.Size([400])).unfold(-1, 52, 1).mean(-1)
draw_band(growth, weeks.unfold(0, 52, 1).mean(-1), torch.distributions.Normal(rates.mean(0), rates.std(0)))
growth.set(title="Growth rate, averaged over a year", ylabel="ppm a year")
for axes, name, term in zip(
    components, ("Trend", "Season", "Short-term variation"), term_posteriors(model, grid - origin)
):
    draw_band(axes, grid, term, spread, centre + spread * model.mean_module.constant if name == "Trend" else 0.0)
    axes.set(title=name, xlabel="year", ylabel="ppm")
save(figure, options.output, "co2.png")
