"""The rate of British coal-mining disasters, from counts, with no inducing points.

The 191 explosions with ten or more deaths, 1851 to 1962, are from Maguire, Pearson and Wynn (1952) as corrected by
Jarrett (1979), as R's boot package ships them.
"""

import torch
from common import new_figure, r_dataset, save, start
from gpytorch.kernels import ScaleKernel

from kp_gpytorch import KPMaternKernel, KPVariationalGP, PoissonLikelihood, fit

options = start(__doc__)
dates, bins = torch.tensor(r_dataset("boot", "coal")["date"].to_numpy()), 1 if options.small else 52
x = torch.arange(1851 * bins, 1963 * bins) / bins
y = torch.histc(dates, len(x), 1851, 1963)

# Each bin is watched for this share of a year, so the latent function is the log of the yearly rate.
model = KPVariationalGP(x, y, ScaleKernel(KPMaternKernel(nu=2.5)), PoissonLikelihood(exposure=1 / bins))
print(fit(model))

low, median, high = model.predict(x).quantile([0.025, 0.5, 0.975]).exp()
print(f"Disasters a year: {median[x < 1880].mean():.1f} before 1880, and {median[x > 1900].mean():.1f} after 1900")
decade = model.predict([1955], noise=True, exposure=10).quantile([0.05, 0.95])
print(f"Ten years at the rate of 1955 bring from {decade[0, 0]:.0f} to {decade[1, 0]:.0f} disasters, nine times in ten")

figure, axes = new_figure(1, 1, (10, 4))
axes.fill_between(x, low, high, alpha=0.3, label="95% interval of the rate")
axes.plot(x, median, label="posterior median")
axes.plot(dates, 0 * dates, "k|", label="disasters")
axes.set(xlabel="year", ylabel="disasters a year")
axes.legend()
save(figure, options.output, "coal.png")
