"""A plain torch training loop on daily stock prices, with leave-one-out checks and posterior samples."""

import gpytorch
import torch
from common import new_figure, save, start, stock_series

from kp_gpytorch import KPExactGP, KPMaternKernel, leave_one_out

options = start(__doc__)
days, prices = stock_series()
centre = prices.log().mean()
y = 10 * (prices.log() - centre)

# Unlike `fit`, a loop of your own needs targets of about unit scale, and starts that suit the data.
model = KPExactGP(days, y, gpytorch.kernels.ScaleKernel(KPMaternKernel(nu=1.5)))
model.covar_module.base_kernel.lengthscale, model.covar_module.outputscale = 30.0, 5.0
mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
optimiser = torch.optim.Adam(model.parameters(), lr=0.3)
for step in range(20 if options.small else 400):
    optimiser.zero_grad()
    loss = -mll(model(days), y)
    loss.backward()
    optimiser.step()
    if step % 50 == 0:
        lengthscale = model.covar_module.base_kernel.lengthscale.item()
        print(f"step {step:3}: loss {loss.item():.4f}, lengthscale {lengthscale:.1f} days")

with torch.no_grad():
    mean, variance = leave_one_out(model)
    covered = ((y - mean).abs() < 2 * variance.sqrt()).double().mean()
    print(f"Left out, {covered:.1%} of the days lie within two standard deviations")
    grid = torch.linspace(days[0], days[-1] + 40, 5000)
    posterior = model.eval()(grid)
    curves = posterior.mean, *model.likelihood(posterior).confidence_region(), *posterior.rsample(torch.Size([3]))
    mean, low, high, *samples = ((curve / 10 + centre).exp() for curve in curves)

figure, panels = new_figure(1, 2, (12, 4), width_ratios=[2, 1])
for axes, first in zip(panels, (days[0], days[-1] - 80)):
    shown, year = grid >= first, 1970 + grid[grid >= first] / 365.25
    axes.fill_between(year, low[shown], high[shown], alpha=0.3, label="± 2 standard deviations")
    for index, sample in enumerate(samples):
        axes.plot(year, sample[shown], "C1", linewidth=0.5, label=None if index else "samples")
    axes.plot(year, mean[shown], "C0", label="posterior mean")
    axes.plot(1970 + days[days >= first] / 365.25, prices[days >= first], "k.", markersize=2, label="closing price")
    axes.set(xlabel="year", ylabel="dollars")
    axes.ticklabel_format(useOffset=False)
    axes.locator_params("x", nbins=5)
panels[0].legend()
save(figure, options.output, "stock_prices.png")
