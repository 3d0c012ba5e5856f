"""Banded matrices and their LU factorisation."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.backends import scan
from kp_gpytorch.backends.expression import Symbols
from kp_gpytorch.backends.program import Associative
from kp_gpytorch.solvers import small_matrices as small
from kp_gpytorch.solvers.markov_chain import columns_as_series, for_each_column, series_as_columns
from kp_gpytorch.tensors import lazy


def _eliminate(width: int, carry: Symbols, arrow: Symbols) -> tuple[Any, ...]:
    """One step of LDU. The carry is what earlier steps subtract from the leading width×width block."""
    pending = small.block_diagonal([carry.reshape(width, width), small.zeros(1, 1)])
    pivot = arrow[0] - pending[0, 0]
    below, right = (
        (arrow[1 : width + 1] - pending[1:, 0]) * (inverse := 1.0 / pivot),
        arrow[width + 1 :] - pending[0, 1:],
    )
    return small.join(pending[1:, 1:] + np.outer(below, right)), pivot, small.join(below, right * inverse)


def _lift(width: int, arrow: Symbols) -> Symbols:
    """A run of steps maps the carry X to E + F·(I - X·G)⁻¹·X·H. An element is (E, F, G, H)."""
    carry, pivot, multipliers = _eliminate(width, small.zeros(width**2), arrow)
    shift, first = np.eye(width, k=1).astype(object), small.identity(width)[0]
    entering, leaving = shift - np.outer(multipliers[:width], first), shift.T - np.outer(first, multipliers[width:])
    return small.join(carry, entering, np.outer(first, first) * (1.0 / pivot), leaving)


def _combine(width: int, earlier: Symbols, later: Symbols) -> Symbols:
    (e1, f1, g1, h1), (e2, f2, g2, h2) = earlier.reshape(4, width, width), later.reshape(4, width, width)
    e, f = np.hsplit(small.solve(small.identity(width) - e1 @ g2, np.hstack([e1, f1])), 2)
    return small.join(e2 + f2 @ e @ h2, f2 @ f, g1 + h1 @ g2 @ f, h1 @ (h2 + g2 @ e @ h2))


_ELIMINATION_SCAN = Associative(_lift, _combine)


def _substitute_forward(
    transposed: bool, carry: Symbols, value: Symbols, multipliers: Symbols, pivot: Symbols
) -> tuple[Any, ...]:
    result = value[0] - carry[0]
    return small.join(carry[1:], 0.0) + np.split(multipliers, 2)[int(transposed)] * result, result / pivot[0]


def _substitute_backward(transposed: bool, carry: Symbols, value: Symbols, multipliers: Symbols) -> tuple[Any, ...]:
    result = value[0] - np.split(multipliers, 2)[1 - transposed] @ carry
    return small.join(result, carry[:-1]), result


def _multiply_lower(_: None, carry: Symbols, value: Symbols, arrow: Symbols) -> tuple[Any, ...]:
    return small.join(carry[1:], 0.0) + arrow[1 : len(carry) + 1] * value[0], carry[0] + arrow[0] * value[0]


def _multiply_upper(_: None, carry: Symbols, value: Symbols, arrow: Symbols, lower: Symbols) -> tuple[Any, ...]:
    return small.join(value, carry[:-1]), lower[0] + arrow[len(carry) + 1 :] @ carry


def arrows_from_columns(columns: Tensor) -> Tensor:
    """From (*batch, n, 2w + 1), where entry [j, s] is M[j + s - w, j], to the storage of `Banded`."""
    width, size = columns.shape[-1] // 2, columns.shape[-2]
    padded = torch.nn.functional.pad(columns, (0, 0, 0, width))
    right = [padded[..., offset : offset + size, width - offset] for offset in range(1, width + 1)]
    return torch.cat([columns[..., width:], torch.stack(right, -1)], -1)


class Banded:
    """Row i of ``arrows`` (*batch, n, 2w + 1) holds M[i, i], then the w entries below it, then the w to its right.

    The LU factorisation does not pivot. Φ is totally positive and A has alternating signs, so neither needs it,
    and `growth` measures what their sum loses.
    """

    def __init__(self, arrows: Tensor) -> None:
        self.arrows, self.width = arrows, arrows.shape[-1] // 2

    def to_dense(self) -> Tensor:
        size = self.arrows.shape[-2]
        dense = torch.diag_embed(self.arrows[..., 0])
        for offset in range(1, min(self.width + 1, size)):
            below, right = self.arrows[..., :-offset, offset], self.arrows[..., :-offset, self.width + offset]
            dense = dense + torch.diag_embed(below, -offset) + torch.diag_embed(right, offset)
        return dense

    def transposed(self) -> Banded:
        diagonal, below, right = self.arrows.split([1, self.width, self.width], -1)
        return Banded(torch.cat([diagonal, right, below], -1))

    def matmul(self, rhs: Tensor) -> Tensor:
        inputs = (columns_as_series(rhs), self.arrows.unsqueeze(-3))
        (lower,) = scan(_multiply_lower, None, self.width, *inputs)
        return series_as_columns(scan(_multiply_upper, None, self.width, *inputs, lower, reverse=True)[0])

    @lazy
    def _factors(self) -> tuple[Tensor, ...]:
        return scan(_eliminate, self.width, self.width**2, self.arrows, associative=_ELIMINATION_SCAN)

    def solve(self, rhs: Tensor, transposed: bool = False) -> Tensor:
        pivots, multipliers = for_each_column(*self._factors)
        (half,) = scan(_substitute_forward, transposed, self.width, columns_as_series(rhs), multipliers, pivots)
        return series_as_columns(scan(_substitute_backward, transposed, self.width, half, multipliers, reverse=True)[0])

    def log_abs_det(self) -> Tensor:
        return self._factors[0].abs().log().sum((-2, -1))

    def growth(self) -> Tensor:
        """The most that a pivot lost to cancellation."""
        return (self.arrows[..., :1] / self._factors[0]).detach().abs().max()
