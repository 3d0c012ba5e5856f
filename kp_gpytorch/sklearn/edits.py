"""How a user's edit of the fitted ``kernel_`` relates to the kernel of the fit.

scikit-learn keeps the factorisation of its fit, and evaluates whatever ``kernel_`` is now at the new points. Most edits
change only the white noise, drop terms or rescale them all, and so leave a posterior that our solvers already hold.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from sklearn.gaussian_process import kernels

from kp_gpytorch.sklearn.conversion import Array

#: The kernels whose attributes say all that they compute. A subclass may compute anything.
_KNOWN_FACTORS = (kernels.DotProduct, kernels.ExpSineSquared, kernels.Matern, kernels.RationalQuadratic, kernels.RBF)


class Term(NamedTuple):
    """One term of a kernel that has been multiplied out: a number times some factors, and perhaps times white noise."""

    weight: float
    factors: tuple[kernels.Kernel, ...] = ()
    is_white: bool = False

    def variance(self, x: Array) -> Array:
        return math.prod((factor.diag(x) for factor in self.factors), start=np.full(len(x), self.weight))

    def shape(self) -> list[str]:
        """Return a description that is equal for terms that differ only in their weight."""
        return sorted(map(_description, self.factors))


def _description(factor: kernels.Kernel) -> str:
    if type(factor) not in _KNOWN_FACTORS:
        return "unknown"
    settings = sorted(item for item in vars(factor).items() if not item[0].endswith("_bounds"))
    return repr((type(factor), [(name, np.array(value, float, ndmin=1).tolist()) for name, value in settings]))


def terms_of(kernel: kernels.Kernel) -> list[Term]:
    """Multiply a kernel out. Without the white ones, the terms are in the order of the converted kernel's."""
    if type(kernel) is kernels.Sum:
        return terms_of(kernel.k1) + terms_of(kernel.k2)
    if type(kernel) is kernels.Product:
        return [
            Term(left.weight * right.weight, left.factors + right.factors, left.is_white or right.is_white)
            for left, right in product(terms_of(kernel.k1), terms_of(kernel.k2))
        ]
    if type(kernel) is kernels.ConstantKernel:
        return [Term(np.asarray(kernel.constant_value, float).item())]
    if type(kernel) is kernels.WhiteKernel:
        return [Term(np.asarray(kernel.noise_level, float).item(), is_white=True)]
    return [Term(1.0, (kernel,))]


class Edit(NamedTuple):
    """A kernel that is ``scale`` times a ``subset`` of the fitted terms, or all if that is None, plus white noise."""

    subset: tuple[int, ...] | None
    scale: float
    white: list[Term]

    def noise(self, x: Array) -> Array:
        """Return the variance of the white noise at each point, (m,)."""
        return sum((term.variance(x) for term in self.white), np.zeros(len(x)))


class FittedTerms:
    """The terms of the fitted kernel, without its white noise."""

    def __init__(self, kernel: kernels.Kernel) -> None:
        self._terms = [(term.shape(), term.weight) for term in terms_of(kernel) if not term.is_white]

    def edit_to(self, kernel: kernels.Kernel) -> Edit | None:
        """Return a kernel as an `Edit` of the fitted one, or None if it is not of that form."""
        terms = [term for term in terms_of(kernel) if term.weight]
        kept: dict[int, float] = {}
        for term in terms:
            if term.is_white:
                continue
            shape = term.shape()
            alike = [number for number, (own, weight) in enumerate(self._terms) if weight and own == shape]
            if (number := next((each for each in alike if each not in kept), None)) is None:
                return None
            kept[number] = term.weight / self._terms[number][1]
        scales = set(kept.values()) or {0.0}
        if len(scales) > 1:
            return None
        subset = tuple(sorted(kept)) if 0 < len(kept) < len(self._terms) else None
        return Edit(subset, scales.pop(), [term for term in terms if term.is_white])
