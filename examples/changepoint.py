"""The year in which the Nile's flow fell, from a kernel whose changepoint is a parameter.

The annual volumes at Aswan, 1871 to 1970, are those that Cobb (1978) studied, as statsmodels ships them.
"""

import torch
from common import draw_band, new_figure, save, start
from gpytorch.kernels import ScaleKernel
from statsmodels.datasets import nile

from kp_gpytorch import KPExactGP, KPFeatureKernel, fit

options = start(__doc__)
data = nile.load_pandas().data
years, volume = (torch.tensor(data[name].to_numpy(), dtype=torch.float64) for name in ("year", "volume"))


class Regimes(torch.nn.Module):
    """Two features: one that fades out at the changepoint, over about a year, and one that fades in."""

    def __init__(self, year):
        super().__init__()
        self.year = torch.nn.Parameter(year.clone(), requires_grad=False)

    def forward(self, x):
        after = torch.sigmoid(4 * (x - self.year))
        return torch.cat([1 - after, after], -1)


# Each regime has a level of its own. The likelihood has many peaks in the year, so each candidate gets a fit.
candidates = (years[4:-5] + 0.5)[:: 23 if options.small else 1]
models = [KPExactGP(years, volume, ScaleKernel(KPFeatureKernel(Regimes(year)))) for year in candidates]
scores = len(years) * torch.tensor([fit(model).log_likelihood for model in models])
model = models[scores.argmax()]
year = model.covar_module.base_kernel.features.year.requires_grad_()
print(fit(model, search=False, standard_errors=True))

x, year = torch.linspace(1871, 1970, 1000), year.item()
level = model.predict(x)
before, after = level.mean[[0, -1]]
print(f"The flow changed at {year:.1f}, from {before:.0f} to {after:.0f} hundred million cubic metres a year")

figure, (top, bottom) = new_figure(2, 1, (10, 6), sharex=True, height_ratios=(2, 1))
top.plot(years, volume, "k.", label="observed")
draw_band(top, x, level, "level ± 2 standard deviations")
top.axvline(year, color="C3", linestyle="--", label=f"changepoint, {year:.1f}")
top.set(ylabel="volume, 10⁸ m³")
top.legend()
bottom.plot(candidates, scores - scores.max())
bottom.set(xlabel="year", ylabel="log-likelihood of a change\nthere, less the best")
save(figure, options.output, "changepoint.png")
