"""The one guard against lost digits. An exact solver tells it what has cancelled, and it decides whether to warn.

Conditioning turns a large prior variance into a small one, such as a pivot of Cholesky's factorisation or a posterior
variance. Call the first over the second the *variance ratio*. A solver that subtracts variances leaves a relative error
of about ε times that ratio. A solver that works on their square roots leaves ε times the square root of the ratio.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from kp_gpytorch.diagnostics import EPSILON, PrecisionLossWarning, Reporter
from kp_gpytorch.transforms import inspect_values

#: A solver that works on square roots is chosen for its digits, so it warns once about half of them are gone.
PRECISION_LIMIT = 1e-8
#: One that subtracts variances, as GPyTorch's own Cholesky does, warns once a pivot has fewer than five digits.
PIVOT_LIMIT = 1e-5
#: Without noise, a row's variance given all the others has no floor, and can be this many times below its pivot.
_NOISELESS_SLACK = 1e4
#: A posterior variance is a final result, whose error spreads no further, so it may lose one digit more.
VARIANCE_LIMIT = 1e-4
#: `Problem.noise_ratio` discounts terms that are constant in time, and so can be this many times too large.
_NOISE_RATIO_SLACK = 1e4

_LOST_BY_SUBTRACTION = (
    "The noise is so small beside the prior variance that rounding may leave a relative error of {error} in {what}. "
    "Add noise, or centre and scale the inputs of linear and polynomial terms."
)
_LOST_BY_ROOTS = (
    "Some observations almost determine others, so rounding may leave a relative error of {error} in {what}. Add "
    "noise, merge near-duplicate inputs, centre the inputs of polynomial terms, or use a smaller ν or lengthscale."
)


def largest(values: Tensor) -> float:
    """Return the largest of some values, or 0 if there are none. It works under `torch.func` too."""
    return inspect_values(lambda plain: float(plain.max()) if plain.numel() else 0.0, values)


@dataclass(frozen=True)
class Guard:
    """Gives a `PrecisionLossWarning` through the ``reporter`` where rounding has spoilt a result.

    With no reporter it checks nothing, which suits a matrix that is only a step in a result that is guarded itself.
    """

    reporter: Reporter | None = None
    #: Whether every row has noise. If not, a posterior variance may truly be zero, and has no relative error.
    is_noisy: bool = False
    #: Whether the noise is so large that no variance ratio can reach a limit, so that the checks may be skipped.
    has_ample_noise: bool = False
    #: The relative error of a solver that subtracts, for each unit of the variance ratio that its pivots show.
    pivot_rounding: float = EPSILON

    @staticmethod
    def of(reporter: Reporter, size: int, noise_ratio: float, has_noise_terms: bool = False) -> Guard:
        """Return the guard of a matrix. Its rows shrink no variance by more than their number over the noise ratio.

        Noise that is correlated between tasks is a term of the covariance, and the ratio leaves it out.
        """
        is_ample = noise_ratio * VARIANCE_LIMIT > EPSILON * _NOISE_RATIO_SLACK * max(size, 10)
        is_noisy = noise_ratio > 0 or has_noise_terms
        return Guard(reporter, is_noisy, is_ample, EPSILON if is_noisy else EPSILON * _NOISELESS_SLACK)

    @property
    def is_idle(self) -> bool:
        """Whether a solver need not find its variance ratios."""
        return self.reporter is None or self.has_ample_noise

    def check_ratio(self, ratio: float, what: str = "solves and likelihoods") -> None:
        """Check a solver that subtracts variances, given its largest variance ratio."""
        self.check_error(self.pivot_rounding * ratio, PIVOT_LIMIT, _LOST_BY_SUBTRACTION, what)

    def check_root_ratio(self, ratio: float, what: str = "solves and likelihoods") -> None:
        """Check a solver that works on square roots, given its largest variance ratio."""
        self.check_error(EPSILON * ratio**0.5, PRECISION_LIMIT, _LOST_BY_ROOTS, what)

    def check_pivots(self, variances: Tensor, roots: Tensor) -> None:
        """Check a Cholesky factorisation, given the diagonals of the matrix and of its factor."""
        if not self.is_idle:
            self.check_ratio(largest(variances.detach() / roots.detach().square()))

    def remaining_variance(self, prior: Tensor, explained: Tensor, summands: Tensor | None = None) -> Tensor:
        """Return the posterior variances, prior - explained, and check each against itself.

        If ``explained`` is a sum that cancels, ``summands`` is the size of its terms.
        """
        variances = (prior - explained).clamp(min=0)
        if self.is_noisy and not (self.is_idle and summands is None):
            with torch.no_grad():
                rounding = EPSILON * (prior if summands is None else prior + summands)
                error = largest(rounding / (variances + rounding + 1e-300))
            self.check_error(error, VARIANCE_LIMIT, _LOST_BY_SUBTRACTION, "posterior variances")
        return variances

    def check_covariance(self, prior: Tensor, explained: Tensor) -> None:
        """Check the diagonal of prior - explained, two covariances of a set of points with itself."""
        if self.is_noisy and not self.is_idle:
            self.remaining_variance(*(each.detach().diagonal(dim1=-2, dim2=-1) for each in (prior, explained)))

    def check_error(self, error: float, limit: float, message: str, what: str = "") -> None:
        """Warn if an estimated relative ``error`` is above the ``limit``. The message's fields are error and what."""
        if self.reporter is not None and error > limit:
            self.reporter.warn(PrecisionLossWarning, message.format(error=f"{min(error, 1):.0e}", what=what))


#: The guard that checks nothing.
UNGUARDED = Guard()
