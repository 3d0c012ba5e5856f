"""Arrays in extended precision: numpy's long double, which is quick, or Python's decimals, with any number of digits.

Decimals do arithmetic many times faster than mpmath, which supplies only what they lack. They also refuse to mix with
floats, so a formula that runs on them holds no constant that was rounded to float64.
"""

import decimal
from contextlib import nullcontext
from decimal import Decimal
from functools import lru_cache
from typing import NamedTuple

import mpmath
import numpy as np

_PI = mpmath.nstr(mpmath.pi(dps=250), 250)


class Precision(NamedTuple):
    #: The digits of a decimal, or None for long double.
    digits: int | None

    @property
    def epsilon(self):
        return float(np.finfo(np.longdouble).eps) if self.digits is None else 10.0**-self.digits

    def in_force(self):
        return nullcontext() if self.digits is None else decimal.localcontext(prec=self.digits)

    def array(self, values):
        """Convert floats exactly, or strings of digits."""
        if self.digits is None:
            return np.asarray(values, dtype=np.longdouble)
        return np.frompyfunc(Decimal, 1, 1)(np.asarray(values, dtype=object))

    @property
    def pi(self):
        return self.array([[_PI]])


#: The precisions that are tried in turn. On Windows and on Apple's processors, long double is only float64.
LADDER = [each for each in map(Precision, (None, 50, 200)) if each.epsilon < 1e-18]


def _elementwise(name):
    @lru_cache(2**16)
    def of_decimal(value, digits):
        with mpmath.workdps(digits + 5):
            return Decimal(str(getattr(mpmath, name)(mpmath.mpf(str(value)))))

    def function(values):
        if values.dtype != object:
            return getattr(np, name)(values)
        return np.frompyfunc(of_decimal, 2, 1)(values, decimal.getcontext().prec)

    return function


exp, log, cos, sin, sqrt = map(_elementwise, ("exp", "log", "cos", "sin", "sqrt"))


def cholesky(matrix):
    """Return the lower factor, or None if the matrix is indefinite at this precision."""
    lower = 0 * matrix
    for row in range(len(matrix)):
        column = matrix[row:, row] - lower[row:, :row] @ lower[row, :row]
        if not column[0] > 0:
            return None
        lower[row:, row] = column / sqrt(column[:1])
    return lower


def substitute(lower, right):
    """Solve with a lower triangle. A product with its inverse would lose half as many digits again."""
    solved = right.copy()
    for row in range(len(lower)):
        solved[row] = (right[row] - lower[row, :row] @ solved[:row]) / lower[row, row]
    return solved


def inverse(lower):
    result = 0 * lower
    for row in range(len(lower)):
        result[row, :row] = -(lower[row, :row] @ result[:row, :row]) / lower[row, row]
        result[row, row] = 1 / lower[row, row]
    return result
