"""Split daily US births into a trend, a weekly cycle and a yearly one.

The counts, 1969 to 1988, are from the US National Center for Health Statistics, as R's mosaicData package ships them.
"""

import torch
from common import new_figure, r_dataset, save, season, start
from gpytorch.kernels import AdditiveKernel, ScaleKernel

from kp_gpytorch import KPExactGP, KPMaternKernel, KPWienerKernel, fit, term_posteriors

options = start(__doc__)
births = torch.tensor(r_dataset("mosaicData", "Births")["births"].to_numpy()[: 200 if options.small else None]).double()
years = 1969 + torch.arange(len(births)) / 365.25

parts = {
    "Trend": ScaleKernel(KPWienerKernel(origin=1968.0)),
    "Weekly cycle": ScaleKernel(KPMaternKernel(nu=1.5) * season(7 / 365.25)),
    "Yearly cycle": ScaleKernel(season(1.0)),
    "Holidays and the rest": ScaleKernel(KPMaternKernel(nu=2.5)),
}
model = KPExactGP(years, births, AdditiveKernel(*parts.values()))
print(fit(model))

figure, panels = new_figure(4, 1, (12, 10))
with torch.no_grad():
    for axes, name, term, days in zip(panels, parts, term_posteriors(model, years), (len(years), 70, 1096, 366)):
        print(f"{name}: standard deviation {term.mean.std():.0f} births a day")
        # The data fix a cycle only up to a constant, so each part is shown less its average.
        axes.plot(years[-days:], term.mean[-days:] - term.mean[-days:].mean(), linewidth=1)
        axes.set(title=name, ylabel="births a day")
        axes.ticklabel_format(useOffset=False)
panels[-1].set(xlabel="year")
save(figure, options.output, "births.png")
