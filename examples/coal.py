"""The rate of British coal-mining disasters, from counts, with no inducing points.

The 191 explosions with ten or more deaths, 1851 to 1962, are from Maguire, Pearson and Wynn (1952) as corrected by
Jarrett (1979), as R's boot package ships them.
"""

import gpytorch
import torch
from common import PoissonLikelihood, new_figure, r_dataset, save, start

from kp_gpytorch import KPMaternKernel, KPVariationalStrategy, fit

options = start(__doc__)
dates, bins = torch.tensor(r_dataset("boot", "coal")["date"].to_numpy()), 1 if options.small else 52
x = torch.arange(1851 * bins, 1963 * bins) / bins
y = torch.histc(dates, len(x), 1851, 1963)


class Rate(gpytorch.models.ApproximateGP):
    def __init__(self):
        super().__init__(KPVariationalStrategy(self, x))
        self.mean_module = gpytorch.means.ConstantMean()
        self.covar_module = gpytorch.kernels.ScaleKernel(KPMaternKernel(nu=2.5))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


model = Rate()
print(fit(model, PoissonLikelihood(), y))

with torch.no_grad():
    posterior = model(x)
    median, low, high = (bins * curve.exp() for curve in (posterior.mean, *posterior.confidence_region()))
print(f"Disasters a year: {median[x < 1880].mean():.1f} before 1880, and {median[x > 1900].mean():.1f} after 1900")

figure, axes = new_figure(1, 1, (10, 4))
axes.fill_between(x, low, high, alpha=0.3, label="± 2 standard deviations of the log rate")
axes.plot(x, median, label="posterior median")
axes.plot(dates, 0 * dates, "k|", label="disasters")
axes.set(xlabel="year", ylabel="disasters a year")
axes.legend()
save(figure, options.output, "coal.png")
