"""Fill a long gap in one stock index from three others.

The daily closing prices of the DAX, SMI, CAC and FTSE, 1991 to 1998, are from Erste Bank AG, as R ships them.
"""

import torch
from common import draw_band, new_figure, r_dataset, save, start
from gpytorch.kernels import IndexKernel, ScaleKernel

from kp_gpytorch import KPExactGP, KPMaternKernel, fit

options = start(__doc__)
names = ["DAX", "SMI", "CAC", "FTSE"]
prices = torch.tensor(r_dataset("datasets", "EuStockMarkets")[names].to_numpy()[: 60 if options.small else None])
years, y = 1991.5 + torch.arange(len(prices)) / 260, 100 * (prices / prices[0]).log()
gap = slice(int(0.7 * len(y)), int(0.9 * len(y)))
observed = y.clone()
observed[gap, 0] = torch.nan

kernel = KPMaternKernel(nu=0.5, active_dims=[0]) * IndexKernel(len(names), rank=2, active_dims=[1])
# Each price is a row of its own, with its time and the number of its index.
rows = torch.cartesian_prod(years, torch.arange(len(names)).double()).view(len(years), len(names), 2)
together = KPExactGP(rows.flatten(0, 1), observed.flatten(), kernel)
alone = KPExactGP(years, observed[:, 0], ScaleKernel(KPMaternKernel(nu=0.5)))
print(fit(together), fit(alone), sep="\n")
fills = {"from the DAX alone": alone.predict(years[gap]), "from all four": together.predict(rows[gap, 0])}

figure, axes = new_figure(1, 1, (11, 5))
for label, normal in fills.items():
    print(f"Error in the gap, {label}: {(normal.mean - y[gap, 0]).square().mean().sqrt():.1f}%")
    draw_band(axes, years[gap], normal, label=f"{label}, ± 2 standard deviations")
axes.plot(years, y[:, 1:], color="0.75", linewidth=0.6, label=["SMI, CAC and FTSE", None, None])
axes.plot(years, y[:, 0], "k", linewidth=0.8, label="DAX, hidden in the gap")
axes.set(xlabel="year", ylabel="100 × log of the price over its first")
axes.legend()
save(figure, options.output, "stock_indices.png")
