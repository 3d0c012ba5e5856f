"""Split daily US births into a trend, a weekly cycle and a yearly one.

The counts, 1969 to 1988, are from the US National Center for Health Statistics, as R's mosaicData package ships them.
"""

import torch
from common import Model, fit, new_figure, r_dataset, save, scaled, season, start

from kp_gpytorch import KPMaternKernel, term_posteriors

options = start(__doc__)
births = torch.tensor(r_dataset("mosaicData", "Births")["births"].to_numpy()[: 800 if options.small else None]).double()
years, y = 1969 + torch.arange(len(births)) / 365.25, 10 * (births / births.mean()).log()

parts = {
    "Trend": scaled(KPMaternKernel(nu=2.5), 5.0, 0.5),
    "Weekly cycle": scaled(KPMaternKernel(nu=1.5), 30.0, 1.0, times=season(7 / 365.25)),
    "Yearly cycle": scaled(KPMaternKernel(nu=0.5), 300.0, 0.1, times=season(1.0, 0.5)),
    "Holidays and the rest": scaled(KPMaternKernel(nu=0.5), 0.005, 0.05),
}
trend, *others = parts.values()
model = Model(years, y, sum(others, trend))
model.likelihood.noise = 0.03
fit(model, 2 if options.small else 20)

figure, panels = new_figure(4, 1, (12, 10))
with torch.no_grad():
    for axes, name, term, days in zip(panels, parts, term_posteriors(model, years), (len(years), 70, 1096, 366)):
        print(f"{name}: standard deviation {10 * term.mean.std():.1f}% of the mean")
        # The data fix a cycle only up to a constant, so each part is shown less its average.
        axes.plot(years[-days:], 10 * (term.mean[-days:] - term.mean[-days:].mean()), linewidth=1)
        axes.set(title=name, ylabel="% of births")
        axes.ticklabel_format(useOffset=False)
panels[-1].set(xlabel="year")
save(figure, options.output, "births.png")
