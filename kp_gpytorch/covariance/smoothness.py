"""Bounds how many nodes a polynomial needs to equal a smooth kernel, to rounding, within a cell of the line.

The bound is Bernstein's (Trefethen, Approximation Theory and Approximation Practice, theorem 8.2). Let a function be
analytic and at most M in the ellipse that has its foci at the ends of the cell, and whose semi-axes add up to ρ
half-widths. Then a polynomial with p coefficients is within 2M·ρ^(1 - p)/(ρ - 1) of it in the cell. So each factor need
only state how fast it grows away from the real line, and in a product those logarithms add.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from kp_gpytorch.covariance.factors import Factor

Floats = NDArray[np.float64]

#: The error that the bound allows, as a share of each term's variance. It is about that of evaluating the kernel, so
#: nothing visible changes when the cells do.
POLYNOMIAL_ERROR = 1e-15
#: The values of log ρ that are tried. Each gives a true bound, so the coarse steps cost a few nodes and no digits.
_LOG_RADII = np.geomspace(0.1, 40, 64)


class Smooth(Factor):
    """A factor that is analytic in each of its columns."""

    #: Whether it reads only the differences between points.
    is_stationary: ClassVar[bool] = True

    @property
    def degree(self) -> int:
        """The degree of a factor that is a polynomial already. It adds to that of the rest of its term."""
        return 0

    @abstractmethod
    def log_growth(self, heights: Floats, column: int, parameters: Floats) -> Floats:
        """Bound log |k(x + i·height, x′)| over all real x and x′, for a variance of 1, where x moves in ``column``."""


def _smooth_along(term: Sequence[Factor], column: int) -> list[Smooth]:
    return [factor for factor in term if isinstance(factor, Smooth) and column in factor.columns]


def polynomial_degree(term: Sequence[Factor], column: int) -> int:
    """Return the total degree, in one column, of a term's linear and polynomial factors."""
    return sum(factor.degree for factor in _smooth_along(term, column))


def nodes_needed(terms: Sequence[Sequence[Factor]], parameters: Floats, column: int, widths: Floats) -> Floats:
    """Return the coefficients that a cell of each of the ``widths`` needs for every term, which may be infinite.

    ``parameters`` (slots,) are those of the whole covariance. All factors that read the column must be `Smooth`.
    """
    heights = np.outer(widths / 2, np.sinh(_LOG_RADII))
    log_margin = np.log(2 / POLYNOMIAL_ERROR / np.expm1(_LOG_RADII))
    needed = np.ones(len(widths))
    with np.errstate(over="ignore", divide="ignore"):
        for term in terms:
            growth = np.zeros_like(heights)
            for factor in _smooth_along(term, column):
                growth += factor.log_growth(heights, column, parameters[factor.slots.start : factor.slots.stop])
            own = 1 + np.ceil(((growth + log_margin) / _LOG_RADII).min(-1).clip(min=0))
            needed = np.maximum(needed, own + polynomial_degree(term, column))
    return needed
