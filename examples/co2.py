"""Fit the Mauna Loa CO₂ series, and check the result against dense GPyTorch."""

import time

import gpytorch
import torch
from common import Model, co2_series, fit, log_likelihood, new_figure, save, scaled, start

from kp_gpytorch import KPAdditiveKernel, KPMaternKernel

options = start(__doc__)
years, ppm = (column[:400] if options.small else column for column in co2_series())
centre, spread, origin = ppm.mean(), ppm.std(), years.mean()


def build(kind):
    """A slow trend plus the seasons. With one input, a sum of terms is exact too."""
    trend, seasons = scaled(kind(nu=2.5), 30.0, 4.0), scaled(kind(nu=1.5), 0.3, 0.03)
    kernel = KPAdditiveKernel(trend, seasons) if kind is KPMaternKernel else trend + seasons
    model = Model(years - origin, (ppm - centre) / spread, kernel)
    model.likelihood.noise = 1e-3
    return model


print(f"Fitting {len(years)} weekly measurements. The first run compiles for a few seconds.")
started = time.perf_counter()
model = fit(build(KPMaternKernel), 60)
noise = spread * model.likelihood.noise.item() ** 0.5
print(f"Fitted in {time.perf_counter() - started:.1f} s, with noise of {noise:.2f} ppm")
for name, term in zip(("trend", "seasons"), model.covar_module.kernels):
    lengthscale, amplitude = term.base_kernel.lengthscale.item(), spread * term.outputscale.item() ** 0.5
    print(f"  {name}: lengthscale {lengthscale:.2f} years, amplitude {amplitude:.1f} ppm")

dense = build(gpytorch.kernels.MaternKernel)
dense.load_state_dict(model.state_dict())
grid = torch.linspace(years[0], years[-1] + 3, 2000)
with torch.no_grad(), gpytorch.settings.max_cholesky_size(len(years)):
    difference = log_likelihood(model) / log_likelihood(dense) - 1
    ours, theirs = (each.likelihood(each.eval()(grid - origin)) for each in (model, dense))
    print("Differences from dense GPyTorch with MaternKernel:")
    print(f"  log-likelihood {abs(difference):.1e} (relative)")
    print(f"  mean {spread * (ours.mean - theirs.mean).abs().max():.1e} ppm")
    print(f"  standard deviation {spread * (ours.stddev - theirs.stddev).abs().max():.1e} ppm")
    mean, (low, high) = centre + spread * ours.mean, (centre + spread * edge for edge in ours.confidence_region())

figure, panels = new_figure(1, 3, (13, 4), width_ratios=[2, 1, 1])
windows = {
    "Mauna Loa CO₂": (grid[0], grid[-1]),
    "Missing weeks in 1964": (1963, 1965.5),
    "Forecast": (grid[-1] - 6, grid[-1]),
}
for axes, (title, (first, last)) in zip(panels, windows.items()):
    shown, seen = (grid >= first) & (grid <= last), (years >= first) & (years <= last)
    axes.fill_between(grid[shown], low[shown], high[shown], alpha=0.3, label="± 2 standard deviations")
    axes.plot(grid[shown], mean[shown], linewidth=1, label="posterior mean")
    axes.plot(years[seen], ppm[seen], "k.", markersize=1.5, label="measurements")
    axes.set(title=title, xlabel="year", ylabel="ppm")
    axes.locator_params("x", nbins=5, integer=True)
panels[0].legend()
save(figure, options.output, "co2.png")
