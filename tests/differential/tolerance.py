"""How wrong an answer may be, if no warning came with it."""

import numpy as np

#: The error in a covariance's entries that a solver is allowed, relative to its diagonal: 450 roundings of float64.
ROUNDING = 1e-13
#: The same for kernels that are cut to a series, which the manual promises to within 5e-13 of their variance.
TRUNCATION, TRUNCATED = 1e-12, {"periodic", "rbf", "rq", "mixture"}
#: The same for conjugate gradients, which stop at this relative residual.
ITERATION = 1e-8
#: However well conditioned an answer is, this share of its scale is allowed.
FLOOR = 1e-11
#: However ill conditioned it is, no more than this share is. For a likelihood, that is a nat in 500 points.
GROSS, GROSS_LIKELIHOOD = 1e-2, 1e-3
#: From this condition number on, a solver may raise an error that the matrix is singular.
SINGULAR = 1e14


def entry_error(kernel, routes):
    """Return the error in the covariance that these routes are allowed for this kernel."""
    if any(route.startswith("cg") for route in routes):
        return ITERATION
    return TRUNCATION if any(leaf.kind in TRUNCATED for leaf in kernel.leaves) else ROUNDING


def excess(name, actual, expected, error_in_entries):
    """Return the worst ratio of an error to its tolerance, and words for that entry."""
    actual, value, scale, sensitivity = map(np.ravel, np.broadcast_arrays(actual, *expected))
    gross = GROSS_LIKELIHOOD if name == "likelihood" else GROSS
    tolerance = np.minimum(FLOOR * scale + error_in_entries * sensitivity, gross * scale) + ROUNDING * abs(value)
    ratios = np.nan_to_num(abs(actual - value) / (tolerance + 1e-300), nan=np.inf)
    at = ratios.argmax()
    return ratios[at], (
        f"{name} is {actual[at]:.9g} for {value[at]:.9g}, off by {abs(actual[at] - value[at]) / scale[at]:.1e} of its "
        f"scale, which is {ratios[at]:.2g} times the tolerance"
    )
