"""A covariance's parameters and scales as products of the model's values, with their gradient."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from gpytorch import kernels

from kp_gpytorch.conversion.tree import is_patched
from kp_gpytorch.direct.sources import NotDirectError, Sources
from kp_gpytorch.kernels import KPAdditiveKernel, KPMaternKernel, KPOscillatorKernel, KPProductKernel, KPWienerKernel

#: For each kernel that is one term, the parameters that fill its slots, in the order of its rule in `conversion`.
#: Several parameters take turns, column by column. A subclass is not listed, since it may compute them otherwise.
_SLOTS: dict[type, tuple[str, ...]] = {
    KPMaternKernel: ("raw_lengthscale",),
    KPOscillatorKernel: ("raw_period_length", "raw_quality"),
    KPWienerKernel: (),
    kernels.CosineKernel: ("raw_period_length",),
    kernels.LinearKernel: ("raw_variance",),
    kernels.MaternKernel: ("raw_lengthscale",),
    kernels.PeriodicKernel: ("raw_period_length", "raw_lengthscale"),
    kernels.PolynomialKernel: ("raw_offset",),
    kernels.RBFKernel: ("raw_lengthscale",),
    kernels.RQKernel: ("raw_lengthscale", "raw_alpha"),
}


class Slots(NamedTuple):
    """The columns of the table of values that make a `Covariance`."""

    #: The column of each of its parameters.
    parameters: list[int]
    #: For each term, the columns whose product is its scale.
    scales: list[tuple[int, ...]]


def slots_of(kernel: Any, sources: Sources) -> Slots:
    """Return the slots of a tree of kernels, or raise a `NotDirectError`."""
    kind = type(kernel)
    if is_patched(kernel):
        raise NotDirectError
    if kind in _SLOTS:
        by_name = [sources.columns(kernel, name) for name in _SLOTS[kind]]
        return Slots([column for turn in zip(*by_name) for column in turn], [()])
    if kind is kernels.ConstantKernel:
        return Slots([], [tuple(sources.columns(kernel, "raw_constant"))])
    if kind is kernels.ScaleKernel:
        base, scale = slots_of(kernel.base_kernel, sources), sources.columns(kernel, "raw_outputscale")
        return Slots(base.parameters, [(*term, *scale) for term in base.scales])
    if kind not in (kernels.AdditiveKernel, KPAdditiveKernel, kernels.ProductKernel, KPProductKernel):
        raise NotDirectError
    parts = [slots_of(each, sources) for each in kernel.kernels]
    parameters = [column for part in parts for column in part.parameters]
    if isinstance(kernel, kernels.AdditiveKernel):
        return Slots(parameters, [term for part in parts for term in part.scales])
    return Slots(parameters, [sum(terms, ()) for terms in product(*(part.scales for part in parts))])


class Products:
    """A map from the table of values to outputs that are each a product of some of its columns."""

    def __init__(self, factors: Sequence[tuple[int, ...]], sources: Sources) -> None:
        def padded(products: Sequence[tuple[int, ...]]) -> list[np.ndarray]:
            """Return the first factor of every product, then the second, and so on, with ones to fill up."""
            depth = max([1, *map(len, products)])
            rows = [(*each, *[sources.one] * (depth - len(each))) for each in products]
            return list(np.array(rows, dtype=np.intp).reshape(-1, depth).T.copy())

        # The derivative in a factor is the product of the others. A division would fail where a value is zero.
        free = [
            (at, place) for at, each in enumerate(factors) for place in range(len(each)) if each[place] < sources.size
        ]
        self._factors = padded(factors)
        self._others = padded([factors[at][:place] + factors[at][place + 1 :] for at, place in free])
        self._outputs = np.array([at for at, _ in free], dtype=np.intp)
        self._spreader = sources.spreader([factors[at][place] for at, place in free])

    def __call__(self, table: np.ndarray) -> np.ndarray:
        return _multiplied(table, self._factors)

    def pull_back(self, table: np.ndarray, grad_outputs: np.ndarray) -> np.ndarray:
        """Return the gradient in the free values, (k, size)."""
        return (grad_outputs.take(self._outputs, 1) * _multiplied(table, self._others)).dot(self._spreader)


def _multiplied(table: np.ndarray, factors: list[np.ndarray]) -> np.ndarray:
    result = table.take(factors[0], 1)
    for columns in factors[1:]:
        result *= table.take(columns, 1)
    return result
