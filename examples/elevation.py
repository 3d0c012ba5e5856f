"""Fill holes in a strip of matplotlib's elevation sample. The missing cells are NaN targets on a full grid."""

import gpytorch
import matplotlib.cbook
import torch
from common import new_figure, save, start

from kp_gpytorch import KPExactGP, KPMaternKernel, fit, full_grid

options = start(__doc__)
elevation = torch.tensor(matplotlib.cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]).double()
elevation = elevation[:12, :16] if options.small else elevation[100:150]
x, metres = full_grid(*map(torch.arange, elevation.shape)), elevation.flatten()
centres = x[torch.randperm(len(x))[: 1 + len(x) // 2500]]
missing = (torch.rand(len(x)) < 0.1) | (torch.cdist(x, centres).amin(1) < 4)
print(f"{missing.sum()} of {len(x)} cells are missing")

kernel = gpytorch.kernels.ScaleKernel(KPMaternKernel(nu=1.5, ard_num_dims=2))
model = KPExactGP(x, torch.where(missing, torch.nan, metres), kernel)
print(fit(model))
posterior = model.predict(x[missing])
filled = metres.masked_scatter(missing, posterior.mean)
deviation = torch.full_like(metres, torch.nan).masked_scatter(missing, posterior.stddev)
error = (filled - metres)[missing].square().mean().sqrt()
print(f"Root mean squared error in the holes: {error:.1f} m, against a spread of {metres.std():.0f} m")
covered = ((filled - metres).abs() < 2 * deviation).sum() / missing.sum()
print(f"{covered:.1%} of the errors are within two standard deviations")

figure, panels = new_figure(4, 1, (10, 5.6))
images = {
    "With holes": torch.where(missing, torch.nan, metres),
    "Filled": filled,
    "Error": filled - metres,
    "Standard deviation": deviation,
}
for axes, (title, image) in zip(panels, images.items()):
    colours = {"cmap": "RdBu", "vmin": -30, "vmax": 30} if title == "Error" else {"cmap": "viridis"}
    cells = axes.imshow(image.view_as(elevation).numpy(), interpolation="nearest", **colours)
    figure.colorbar(cells, label="metres", aspect=8, pad=0.02)
    axes.set(title=title, xticks=[], yticks=[])
save(figure, options.output, "elevation.png")
