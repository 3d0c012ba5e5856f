"""A covariance function: a sum of scaled products of 1-D Matérn correlations."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import accumulate

from torch import Tensor

from kp_gpytorch.solvers.matern import correlations

#: For each term of the sum, the order ν + 1/2 of each factor of the product.
Terms = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Covariance:
    """Points have one column for each factor, term after term, or one column that all the factors share."""

    terms: Terms
    rates: Tensor  #: (*batch, 1, factors), each √(2ν)/lengthscale
    scales: Tensor  #: (*batch, 1, terms)
    #: All factors have the same lengthscale parameter.
    isotropic: bool = False

    @property
    def orders(self) -> tuple[int, ...]:
        return sum(self.terms, ())

    @property
    def requires_grad(self) -> bool:
        return self.rates.requires_grad or self.scales.requires_grad

    @property
    def variance(self) -> Tensor:
        """(*batch, 1)"""
        return self.scales.sum(-1)

    def _factors(self, term: int) -> slice:
        edges = [0, *accumulate(map(len, self.terms))]
        return slice(edges[term], edges[term + 1])

    def term(self, index: int) -> Covariance:
        return Covariance(
            self.terms[index : index + 1],
            self.rates[..., self._factors(index)],
            self.scales[..., index : index + 1],
            self.isotropic,
        )

    def factor(self, index: int) -> Covariance:
        """One factor's correlation."""
        return Covariance(((self.orders[index],),), self.rates[..., index : index + 1], self.scales.new_ones(1, 1))

    def columns(self, x: Tensor, term: int) -> Tensor:
        """The part of points ``x`` that a term reads."""
        return x.expand(*x.shape[:-1], len(self.orders))[..., self._factors(term)]

    def between(self, left: Tensor, right: Tensor, term: int | None = None) -> Tensor:
        """The dense (*batch, m, n) covariance of (*batch, m, d) and (*batch, n, d) points, or one term of it."""
        return self._evaluate(left.unsqueeze(-2), right.unsqueeze(-3), term)

    def paired(self, left: Tensor, right: Tensor) -> Tensor:
        """The (*batch, m) covariance of each point with its partner."""
        return self._evaluate(left.unsqueeze(-3), right.unsqueeze(-3), None).squeeze(-2)

    def _evaluate(self, left: Tensor, right: Tensor, only: int | None) -> Tensor:
        products = []
        for term in range(len(self.terms)) if only is None else [only]:
            product, rates = self.scales[..., term : term + 1], self.rates[..., self._factors(term)].split(1, -1)
            for arguments in zip(
                self.terms[term], self.columns(left, term).unbind(-1), self.columns(right, term).unbind(-1), rates
            ):
                product = product * correlations(*arguments)
            products.append(product)
        return sum(products[1:], products[0])
