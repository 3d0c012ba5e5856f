"""`KPExactGP`, the ready-made model, and what it needs to take data as users hold them.

`series` reads and pads the data, `dates` turns dates into days, `members` gives each series of a batch its own
parameters, and `forecast` is what a prediction returns.
"""

from kp_gpytorch.models.exact import KPExactGP
from kp_gpytorch.models.forecast import Forecast

__all__ = ["Forecast", "KPExactGP"]
