"""Forward-mode derivatives of arrays in extended precision, where autograd cannot go."""

import numpy as np

from tests.differential import arithmetic


class Dual:
    """An array, with its derivative in each parameter that it depends on."""

    # This makes numpy leave `array * dual` to the methods below.
    __array_ufunc__ = None

    def __init__(self, value, slopes=None):
        self.value, self.slopes = value, slopes or {}

    @staticmethod
    def of(other):
        return other if isinstance(other, Dual) else Dual(other)

    def map(self, linear):
        """Apply a linear function."""
        return Dual(linear(self.value), {key: linear(slope) for key, slope in self.slopes.items()})

    def _chain(self, value, derivative):
        factor = derivative() if self.slopes else None
        return Dual(value, {key: factor * slope for key, slope in self.slopes.items()})

    def __add__(self, other):
        other = Dual.of(other)
        shared = {key: self.slopes[key] + other.slopes[key] for key in self.slopes.keys() & other.slopes.keys()}
        return Dual(self.value + other.value, self.slopes | other.slopes | shared)

    def __mul__(self, other):
        other = Dual.of(other)
        # Each factor gives its own share of the derivative, and only the first gives the value.
        return self._chain(self.value * other.value, lambda: other.value) + other._chain(0, lambda: self.value)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self):
        return self.map(np.negative)

    def __sub__(self, other):
        return self + -other

    def __rsub__(self, other):
        return -self + other

    def __truediv__(self, other):
        return self * other**-1 if isinstance(other, Dual) else self.map(lambda values: values / other)

    def __rtruediv__(self, other):
        return self**-1 * other

    def __pow__(self, power):
        if power in (0, 1):
            return self if power else Dual(0 * self.value + 1)
        return self._chain(self.value**power, lambda: power * self.value ** (power - 1))

    def exp(self):
        value = arithmetic.exp(self.value)
        return self._chain(value, lambda: value)

    def log(self):
        return self._chain(arithmetic.log(self.value), lambda: 1 / self.value)

    def cos(self):
        return self._chain(arithmetic.cos(self.value), lambda: -arithmetic.sin(self.value))

    def sin(self):
        return self._chain(arithmetic.sin(self.value), lambda: arithmetic.cos(self.value))

    def sqrt(self):
        """The root of a squared distance, whose derivative in a lengthscale is zero where the distance is."""
        value = arithmetic.sqrt(self.value)
        return self._chain(value, lambda: 1 / (2 * value + (value == 0)))
