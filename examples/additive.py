"""Recover the components of an additive function from scattered, noisy data."""

import torch
from common import new_figure, save, start
from gpytorch.kernels import AdditiveKernel, ScaleKernel

from kp_gpytorch import KPExactGP, KPMaternKernel, fit, term_posteriors

options = start(__doc__)
components = [
    lambda t: torch.sin(12 * t),
    lambda t: 3 * (t - 0.4).abs(),
    lambda t: torch.exp(-200 * (t - 0.7) ** 2),
    torch.zeros_like,
]
x = torch.rand(100 if options.small else 1000, len(components))
y = sum(component(column) for component, column in zip(components, x.T)) + 0.5 * torch.randn(len(x))

model = KPExactGP(x, y, AdditiveKernel(*(ScaleKernel(KPMaternKernel(1.5, active_dims=[j])) for j in range(x.shape[1]))))
fit(model)
print(f"The noise's standard deviation is 0.5, and its estimate {model.likelihood.noise.item() ** 0.5:.3f}")

grid = torch.linspace(0, 1, 100)
figure, panels = new_figure(1, len(components), (14, 3.5), sharey=True)
with torch.no_grad():
    for index, posterior in enumerate(term_posteriors(model, grid.unsqueeze(-1).expand(-1, len(components)))):
        # The data fix a term only up to a constant, so each is shown less its average.
        centring = torch.eye(len(grid)) - 1 / len(grid)
        mean, truth = centring @ posterior.mean, centring @ components[index](grid)
        band = 2 * (centring @ posterior.covariance_matrix @ centring).diagonal().clamp(min=0).sqrt()
        print(f"term {index}: largest error {(mean - truth).abs().max():.3f}")
        panels[index].fill_between(grid, mean - band, mean + band, alpha=0.3, label="± 2 standard deviations")
        panels[index].plot(grid, mean, label="posterior mean")
        panels[index].plot(grid, truth, "k:", label="truth")
        panels[index].set(xlabel=f"input {index}")
panels[-1].legend()
save(figure, options.output, "additive.png")
