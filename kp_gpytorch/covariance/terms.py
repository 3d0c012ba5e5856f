"""The one description of a model: a sum of terms, each a scale times a product of factors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Literal

import torch
from torch import Tensor

from kp_gpytorch.broadcasting import concatenate_columns, take_columns
from kp_gpytorch.covariance.factors import Factor, FiniteRank, SameRow, Semiseparable
from kp_gpytorch.covariance.matern import Matern
from kp_gpytorch.covariance.slopes import as_observed, as_observed_pairs
from kp_gpytorch.transforms import inspect_values

#: A product of factors. With none, it is the constant 1.
Term = tuple[Factor, ...]
Terms = tuple[Term, ...]
#: The label of a column that is not one of the user's, such as a feature or the number of a task.
COMPUTED = -1


def columns_of(*terms: Sequence[Factor]) -> tuple[int, ...]:
    """Return the columns that the factors of these terms read, in order of first use."""
    return tuple(dict.fromkeys(column for term in terms for factor in term for column in factor.columns))


def is_noise(term: Term) -> bool:
    """Return whether a term is noise that is correlated between the outputs of one observation."""
    return any(isinstance(factor, SameRow) for factor in term)


def name_of(factors: Sequence[Factor]) -> str:
    """Describe a product of factors, for messages."""

    def named(factor: Factor) -> str:
        if COMPUTED in factor.columns:
            return factor.name
        return f"{factor.name} on column{'s' * (len(factor.columns) > 1)} {', '.join(map(str, factor.columns))}"

    return " × ".join(map(named, factors)) or "ConstantKernel"


def _renumbered(terms: Terms) -> tuple[Terms, tuple[int, ...]]:
    """Return the terms with their columns renumbered from 0, and the columns that they read before."""
    used = columns_of(*terms)
    if used == tuple(range(len(used))):
        return terms, used
    numbers = {column: number for number, column in enumerate(used)}
    return tuple(tuple(factor.moved(numbers) for factor in term) for term in terms), used


def ranges(*matrices: Tensor) -> tuple[list[float], list[float]]:
    """Return the least and the greatest entry of each column of each matrix, with one wait for the device.

    Each of the two lists holds the columns of the first matrix, then those of the second, and so on.
    """

    def read(*values: Tensor) -> list[list[float]]:
        ends = [
            matrix.expand(2, -1) if matrix.shape[:-1] == (1,) else torch.stack(_column_extremes(matrix.flatten(0, -2)))
            for matrix in values
        ]
        return torch.cat(ends, -1).tolist()

    least, most = inspect_values(read, *matrices)
    return least, most


def _column_extremes(matrix: Tensor) -> list[Tensor]:
    if not matrix.numel():
        return [matrix.new_zeros(matrix.shape[1])] * 2
    return [end.view(1) for end in matrix.aminmax()] if matrix.shape[1] == 1 else [*matrix.aminmax(dim=0)]


@dataclass(frozen=True)
class Covariance:
    """A covariance function, Σ scale·∏ factor, with the values of its parameters.

    Points are (*batch, m, width). Wider ones observe slopes: see `kp_gpytorch.covariance.slopes`.
    """

    terms: Terms
    parameters: Tensor  #: (*batch, 1, slots)
    scales: Tensor  #: (*batch, 1, terms)
    #: The number of columns of a point.
    width: int
    #: The user's own index of each column, or `COMPUTED`, for messages. It is empty if they are in order.
    labels: tuple[int, ...] = ()

    @staticmethod
    def of(factors: Sequence[Factor], parameters: Tensor, width: int) -> Covariance:
        """Return the covariance of a single term with a scale of 1."""
        return Covariance((tuple(factors),), parameters, parameters.new_ones(1, 1), width)

    def map(self, change: Callable[[Tensor], Tensor]) -> Covariance:
        """Return the covariance with ``change`` applied to its parameters and to its scales."""
        return replace(self, parameters=change(self.parameters), scales=change(self.scales))

    def parameters_of(self, factor: Factor) -> Tensor:
        return take_columns(self.parameters, factor.slots)

    def name_of(self, factors: Sequence[Factor]) -> str:
        """Describe a product of factors for messages, with the user's own column numbers."""
        return name_of([factor.moved(self.labels) for factor in factors] if self.labels else factors)

    @property
    def factors(self) -> Term:
        return sum(self.terms, ())

    @property
    def time_columns(self) -> tuple[int, ...]:
        """The columns that could be the time: those that a process reads.

        If all the factors have finite rank, any column would do, and only the first is given.
        """
        factors = self.factors
        if all(isinstance(each, FiniteRank) for each in factors):
            return columns_of(factors)[:1]
        return columns_of(
            [each for each in factors if isinstance(each, Semiseparable) and not isinstance(each, SameRow)]
        )

    @property
    def requires_grad(self) -> bool:
        return self.parameters.requires_grad or self.scales.requires_grad

    def scaled(self, scale: Tensor) -> Covariance:
        """Return the covariance times a ``scale`` of shape (*batch, 1, 1)."""
        return replace(self, scales=self.scales.double() * scale)

    def _joined(self, other: Covariance, first_column: int) -> tuple[Terms, Tensor, int]:
        """Return the ``other``'s terms in this one's columns and slots, the parameters of both, and their width."""
        columns = range(first_column, first_column + other.width)
        terms = tuple(tuple(each.moved(columns, self.parameters.shape[-1]) for each in term) for term in other.terms)
        return terms, concatenate_columns(self.parameters, other.parameters), max(self.width, columns.stop)

    def plus(self, other: Covariance, first_column: int = 0) -> Covariance:
        """Return the sum with another covariance, whose columns start at ``first_column`` here."""
        terms, parameters, width = self._joined(other, first_column)
        return Covariance(self.terms + terms, parameters, concatenate_columns(self.scales, other.scales), width)

    def times(self, other: Covariance, first_column: int = 0) -> Covariance:
        """Return the product with another covariance, multiplied out. Its columns start at ``first_column`` here."""
        terms, parameters, width = self._joined(other, first_column)
        scales = (self.scales.double().unsqueeze(-1) * other.scales.unsqueeze(-2)).flatten(-2)
        return Covariance(tuple(left + right for left, right in product(self.terms, terms)), parameters, scales, width)

    def narrowed(self) -> tuple[Covariance, Callable[[Tensor], Tensor]]:
        """Return the covariance on only the columns that it reads, and the function that takes those from points."""
        terms, used = _renumbered(self.terms)
        with_slopes = (*used, *(self.width + column for column in used), 2 * self.width)
        narrow = Covariance(terms, self.parameters, self.scales, len(used), used)
        return narrow, partial(_narrow_points, used, with_slopes, self.width)

    def only(self, terms: Sequence[int]) -> Covariance:
        """Return the sum of the terms with these indices."""
        return replace(self, terms=tuple(self.terms[term] for term in terms), scales=take_columns(self.scales, terms))

    def check_parameters(self, least: Sequence[float], most: Sequence[float]) -> None:
        """Raise if any parameter is not allowed, given the `ranges` of them all."""
        for factor in self.factors:
            factor.check_parameters(*(ends[factor.slots.start : factor.slots.stop] for ends in (least, most)))

    def check_points(self, x: Tensor) -> None:
        """Raise if any factor is not defined at the points."""
        for factor in dict.fromkeys(self.factors):
            if type(factor).check_points is not Factor.check_points:
                inspect_values(factor.check_points, take_columns(x, factor.columns))

    def between(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the dense (*batch, m, n) covariance of two sets of points."""
        return as_observed_pairs(partial(self._evaluate, "between"), left, right, self.width)

    def paired(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the (*batch, m) covariance of each point with the one in the same row of the other set."""

        def column(rows: Tensor) -> Tensor:
            return as_observed(lambda others: self._evaluate("paired", rows, others), right, self.width)

        return as_observed(column, left, self.width).squeeze(-1)

    def variance_at(self, x: Tensor) -> Tensor:
        """Return the prior variance at each point, (*batch, m), or (*batch, 1) if it is the same everywhere."""
        if x.shape[-1] > self.width:
            return self.paired(x, x)
        varying = tuple(tuple(factor for factor in term if not factor.is_correlation) for term in self.terms)
        return replace(self, terms=varying).paired(x, x) if any(varying) else self.scales.sum(-1)

    def _evaluate(self, how: Literal["between", "paired"], left: Tensor, right: Tensor) -> Tensor:
        """Return Σ scale·∏ factor by the factors' method of that name. A factor in several terms is evaluated once."""
        values, products = {}, []
        for factor in dict.fromkeys(self.factors):
            here = take_columns(left, factor.columns)
            there = here if right is left else take_columns(right, factor.columns)
            value = getattr(factor, how)(here, there, self.parameters_of(factor))
            values[factor] = value if how == "between" else value.unsqueeze(-1)
        for term, total in zip(self.terms, self.scales.split(1, -1)):
            for factor in term:
                total = total * values[factor]
            products.append(total)
        total = sum(products[1:], products[0])
        if values:
            return total
        # Constants alone read no column.
        rows, columns = (x.new_zeros(*x.shape[:-1], 1) for x in (left, right))
        return total + rows + (columns.mT if how == "between" else columns)

    # The rest holds for sums of products of Matérn factors, on which the filter and the grids work.

    @property
    def is_matern(self) -> bool:
        return all(term and all(isinstance(factor, Matern) for factor in term) for term in self.terms)

    @property
    def _materns(self) -> list[Matern]:
        return [factor for factor in self.factors if isinstance(factor, Matern)]

    @property
    def orders(self) -> tuple[int, ...]:
        """The order ν + 1/2 of each Matérn factor."""
        return tuple(factor.order for factor in self._materns)

    @property
    def rates(self) -> Tensor:
        """The rate √(2ν)/lengthscale of each Matérn factor, (*batch, 1, factors)."""
        return concatenate_columns(*(factor.rate(self.parameters_of(factor)) for factor in self._materns))

    @property
    def variance(self) -> Tensor:
        """The prior variance, (*batch, 1)."""
        return self.scales.sum(-1)

    def columns(self, x: Tensor, term: int) -> Tensor:
        """Return the columns of points ``x`` that a term reads."""
        return take_columns(x, columns_of(self.terms[term]))

    def term(self, index: int) -> Covariance:
        """Return one term, as a function of its own `columns`."""
        return self.only([index]).narrowed()[0]

    def factor(self, index: int) -> Covariance:
        """Return one factor's correlation, as a function of its own column."""
        return Covariance.of([replace(self.factors[index], columns=(0,))], self.parameters, 1)


def _narrow_points(used: Sequence[int], with_slopes: Sequence[int], width: int, x: Tensor) -> Tensor:
    return take_columns(x, used if x.shape[-1] == width else with_slopes)
