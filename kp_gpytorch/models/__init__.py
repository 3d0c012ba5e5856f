"""The ready-made models `KPExactGP` and `KPVariationalGP`, and what they need to take data as users hold them.

`ready_made` has what the two share. `series` reads and pads the data, `dates` turns dates into days, `members` gives
each series of a batch its own parameters, and `forecast` is what a prediction returns. `counts` has the likelihoods of
counts, and `observations` and `quantiles` give the distribution of a new observation that is not normal.
"""

from kp_gpytorch.models.counts import NegativeBinomialLikelihood, PoissonLikelihood
from kp_gpytorch.models.exact import KPExactGP
from kp_gpytorch.models.forecast import Forecast
from kp_gpytorch.models.variational import KPVariationalGP

__all__ = ["Forecast", "KPExactGP", "KPVariationalGP", "NegativeBinomialLikelihood", "PoissonLikelihood"]
