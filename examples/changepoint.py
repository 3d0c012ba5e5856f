"""The year in which the Nile's flow fell, from a kernel whose changepoint is a parameter.

The annual volumes at Aswan, 1871 to 1970, are those that Cobb (1978) studied, as statsmodels ships them.
"""

import gpytorch
import torch
from common import Model, draw_band, fit, log_likelihood, new_figure, save, scaled, start
from statsmodels.datasets import nile

from kp_gpytorch import KPFeatureKernel, KPMaternKernel, term_posteriors

options = start(__doc__)
data = nile.load_pandas().data
years, volume = (torch.tensor(data[name].to_numpy(), dtype=torch.float64) for name in ("year", "volume"))
y = (volume - volume.mean()) / volume.std()


class Regimes(torch.nn.Module):
    """Two features: one that fades out at the changepoint, over about a year, and one that fades in."""

    def __init__(self):
        super().__init__()
        self.year = torch.nn.Parameter(torch.tensor(0.0))

    def forward(self, x):
        after = torch.sigmoid(4 * (x - self.year))
        return torch.cat([1 - after, after], -1)


# Each regime has a level of its own, and the flow wanders about it.
regimes = Regimes()
model = Model(years, y, gpytorch.kernels.ScaleKernel(KPFeatureKernel(regimes)) + scaled(KPMaternKernel(0.5), 3.0, 0.1))
model.likelihood.noise = 0.5

# The likelihood has many peaks in the year, so gradients start from the best of a scan.
candidates, scores = (years[4:-5] + 0.5)[:: 8 if options.small else 1], []
with torch.no_grad():
    for candidate in candidates:
        regimes.year.copy_(candidate)
        scores.append(len(y) * log_likelihood(model))
    scores = torch.stack(scores)
    regimes.year.copy_(candidates[scores.argmax()])
fit(model, 3 if options.small else 30)

with torch.no_grad():
    x, year = torch.linspace(1871, 1970, 1000), regimes.year.item()
    level, _ = term_posteriors(model, x)
    centre = volume.mean() + volume.std() * model.mean_module.constant
    before, after = centre + volume.std() * level.mean[[0, -1]]
print(f"The flow changed at {year:.1f}, from {before:.0f} to {after:.0f} hundred million cubic metres a year")

figure, (top, bottom) = new_figure(2, 1, (10, 6), sharex=True, height_ratios=(2, 1))
top.plot(years, volume, "k.", label="observed")
draw_band(top, x, level, volume.std(), centre.detach(), "level ± 2 standard deviations")
top.axvline(year, color="C3", linestyle="--", label=f"changepoint, {year:.1f}")
top.set(ylabel="volume, 10⁸ m³")
top.legend()
bottom.plot(candidates, scores - scores.max())
bottom.set(xlabel="year", ylabel="log-likelihood of a change\nthere, less the best")
save(figure, options.output, "changepoint.png")
