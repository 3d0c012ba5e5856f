"""The choice between the package's solvers and scikit-learn's dense code, for one set of hyperparameters.

The fewer the points, the less the dense code costs, and so the less doubt about our accuracy it takes to prefer it.
docs/sklearn.md has these rules as a table.
"""

import numpy as np
from sklearn.gaussian_process.kernels import Kernel

from kp_gpytorch.diagnostics import LARGE_DENSE_SIZE, PrecisionLossWarning
from kp_gpytorch.sklearn.conversion import Array, NoLinearSolverError
from kp_gpytorch.sklearn.inference import TOO_LITTLE_NOISE, Evaluation, MarginalLikelihood, NoLinearRouteError

#: Up to this many points a dense step takes seconds, so scikit-learn's own answer is worth having where ours is in
#: doubt, and a user may compare the two fits.
AFFORDABLE_DENSE_SIZE = 5000
#: Below this noise, as a share of the prior variance, rounding in dense Cholesky can exceed 1e-6, so that no other
#: method would reproduce scikit-learn's figures.
_NEARLY_SINGULAR = 1e-6
#: Below this share, only the square-root filter keeps its digits. An RBF's expansion is good to 1e-8 at this share,
#: and useless at a hundredth of it.
_LEAST_NOISE_SHARE = 1e-8
_SQUARE_ROOT_SOLVERS = ("state_space", "packets")


def accurate_evaluation(
    likelihood: MarginalLikelihood, kernel: Kernel, x: Array, y: Array, alpha: Array, with_gradient: bool
) -> Evaluation:
    """Return our solvers' likelihood, or raise `NoLinearSolverError` where scikit-learn's code is the better."""
    size = len(y)
    if not kernel.requires_vector_input:
        raise NoLinearSolverError("The kernel takes inputs that need not be numbers.")
    # This also lets scikit-learn refuse, in its own words, a kernel that does not suit the columns.
    noise_share = _noise_share(kernel, x, alpha)
    if size <= LARGE_DENSE_SIZE and (x.shape[1] > 1 or noise_share < _NEARLY_SINGULAR):
        raise NoLinearSolverError("These few points are scattered, or their covariance is nearly singular.")
    try:
        evaluation = likelihood(kernel, x, y.reshape(size, -1), alpha, with_gradient)
    except NoLinearRouteError as error:
        if x.shape[1] == 1 and noise_share < _NEARLY_SINGULAR:
            raise NoLinearSolverError(TOO_LITTLE_NOISE) from error
        raise
    doubts = (
        PrecisionLossWarning in evaluation.warnings,
        noise_share < _LEAST_NOISE_SHARE and evaluation.solver not in _SQUARE_ROOT_SOLVERS,
    )
    if any(doubts) if size <= AFFORDABLE_DENSE_SIZE else all(doubts):
        raise NoLinearSolverError(TOO_LITTLE_NOISE)
    return evaluation


def largest_for_stock_formulas(solver: str, with_variance: bool) -> int:
    """Return the most training points at which scikit-learn's own formulas are to predict at a few new ones.

    Its means cost O(n) and its variances O(n²), while a call of our solvers has a fixed cost, least for the filter.
    """
    if not with_variance:
        return 50_000
    return 1500 if solver in _SQUARE_ROOT_SOLVERS else LARGE_DENSE_SIZE


def _noise_share(kernel: Kernel, x: Array, alpha: Array) -> float:
    """Return the least noise over the largest prior variance. A `WhiteKernel` is zero between two sets of points."""
    point = x[[kernel.diag(x).argmax()]]
    total, signal = kernel(point).item(), kernel(point, point).item()
    return (total - signal + alpha.min()) / signal if signal > 0 else np.inf
