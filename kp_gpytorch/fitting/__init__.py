"""The function `fit`, which takes a model from raw data to its best hyperparameters. docs/fitting.md has the method.

`fitter.fit` checks its arguments, and `maximiser` puts these parts together. All but the first work on NumPy arrays
with a row for each member of a batch.

1. `objective`, or `variational` for an ELBO, scores rows of constrained values. `parameters` lays those out, with
   their bounds from `prior_bounds`, and `gaussian` is the density of targets with gaps.
2. `starts` proposes starting values from the data. `kernel_starts` has a rule for each kind of kernel, and those write
   to a `start_builder`. `inputs`, `statistics` and `periods` describe the data for them. For parameters with no rule,
   `origins` finds values by `own_mean` and `scans`.
3. `coordinates` maps values to the variables of the optimiser, and `evaluator` is the objective in those.
4. `search` and `seasons` choose starts, `screening` sets dear ones aside, and `climber` races runs of the L-BFGS in
   `optimiser`. `refits` keeps what they learn.
5. `verification` checks the maximum, with `curvature`. `standard_errors`, `outcome` and `result` report on it.
"""

from kp_gpytorch.fitting.fitter import fit
from kp_gpytorch.fitting.outcome import BoundWarning, FitWarning
from kp_gpytorch.fitting.result import FitResult

__all__ = ["BoundWarning", "FitResult", "FitWarning", "fit"]
