"""Banded matrices, and their LDU factorisation without pivoting.

A matrix of half-bandwidth w is stored as *arrows*. Arrow i holds M[i, i], then the w entries below it, and then the w
to its right: all that step i of Gaussian elimination reads.
"""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.backends import current_backend, scan
from kp_gpytorch.backends import small_matrices as small
from kp_gpytorch.backends.expression import Symbols, leaves
from kp_gpytorch.backends.gradients import refuse_second_derivative, require_plain_autograd
from kp_gpytorch.backends.program import Associative, Program, Sweep, input_symbols, series_shape
from kp_gpytorch.backends.storage import new_empty
from kp_gpytorch.diagnostics import EPSILON
from kp_gpytorch.solvers.base import lazy
from kp_gpytorch.solvers.kalman.markov_chain import columns_as_series, for_each_column, series_as_columns
from kp_gpytorch.transforms import keeps_settings

#: A matrix of repeating rows is first factorised at this size, in case its factors converge to constants. The size must
#: be odd, for `stretch`. A larger one would catch slower convergence, and waste more where there is none.
_SETTLING_ROWS = 1025


def _eliminate(width: int, carry: Symbols, arrow: Symbols) -> tuple[Any, ...]:
    """Take one step of Gaussian elimination. Output the pivot, and the multipliers of L and of U.

    The carry is the Schur complement's update: what the earlier steps subtract from the leading width × width block.
    """
    pending = small.block_diagonal([carry.reshape(width, width), small.zeros(1, 1)])
    pivot = arrow[0] - pending[0, 0]
    inverse = 1.0 / pivot
    below = (arrow[1 : width + 1] - pending[1:, 0]) * inverse
    right = arrow[width + 1 :] - pending[0, 1:]
    return small.join(pending[1:, 1:] + np.outer(below, right)), pivot, small.join(below, right * inverse)


def _scan_element(width: int, arrow: Symbols) -> Symbols:
    """Return one step as an element (E, F, G, H) of a parallel scan.

    An element maps the carry X to E + F·(I - X·G)⁻¹·X·H.
    """
    carry, pivot, multipliers = _eliminate(width, small.zeros(width**2), arrow)
    shift, first = np.eye(width, k=1).astype(object), small.identity(width)[0]
    entering, leaving = shift - np.outer(multipliers[:width], first), shift.T - np.outer(first, multipliers[width:])
    return small.join(carry, entering, np.outer(first, first) * (1.0 / pivot), leaving)


def _combine(width: int, earlier: Symbols, later: Symbols) -> Symbols:
    (e1, f1, g1, h1), (e2, f2, g2, h2) = earlier.reshape(4, width, width), later.reshape(4, width, width)
    e, f = np.hsplit(small.solve(small.identity(width) - e1 @ g2, np.hstack([e1, f1])), 2)
    return small.join(e2 + f2 @ e @ h2, f2 @ f, g1 + h1 @ g2 @ f, h1 @ (h2 + g2 @ e @ h2))


_ELIMINATION_SCAN = Associative(_scan_element, _combine)


@cache
def _product_program(width: int, inverse: bool, transposed: bool) -> Program:
    """Return the program of a product or a solve: down the lower triangle, and then up the upper one.

    The two sweeps are one program, so that what passes between them stays in the cache.
    """
    inputs = (value,), (diagonal,), bands = input_symbols([1, 1, 2 * width])
    lower, upper = np.split(bands, 2)[:: -1 if transposed else 1]
    pending, later = leaves("carry", width), leaves("back", width)
    if inverse:
        downwards = value - pending[0]
        halfway = downwards / diagonal
        upwards = result = halfway - upper @ later
    else:
        downwards = upwards = value
        halfway = pending[0] + diagonal * value
        result = halfway + upper @ later
    down = Sweep(pending, small.zeros(width), small.join(pending[1:], 0.0) + lower * downwards)
    up = Sweep(later, small.zeros(width), small.join(upwards, later[:-1]), [small.join(result)], reverse=True)
    return Program(inputs, [down, up], kept=[halfway])


def stretch(rows: Tensor, size: int) -> Tensor:
    """Return an odd number of rows with the middle one repeated, until there are ``size`` in all."""
    if rows.shape[-2] == size:
        return rows
    # Column by column, the repetition is a plain fill.
    head, middle, tail = rows.mT.split([half := rows.shape[-2] // 2, 1, half], -1)
    out = None if rows.requires_grad else new_empty(rows, (*middle.shape[:-1], size))
    return torch.cat([head, middle.expand(*middle.shape[:-1], size - 2 * half), tail], -1, out=out).mT


def arrows_from_columns(columns: Tensor) -> Tensor:
    """Return the arrows of M from its ``columns`` (*batch, n, 2w + 1), whose entry [j, s] is M[j + s - w, j]."""
    width, size = columns.shape[-1] // 2, columns.shape[-2]
    padded = torch.nn.functional.pad(columns, (0, 0, 0, width))
    right = [padded[..., offset : offset + size, width - offset] for offset in range(1, width + 1)]
    return torch.cat([columns[..., width:], torch.stack(right, -1)], -1)


class Banded:
    """A banded matrix, given by its ``arrows`` (*batch, n, 2w + 1).

    With a larger ``size``, the middle arrow stands for all the interior ones, as on evenly spaced knots. The
    factorisation does not pivot. Φ is totally positive and A has alternating signs, so neither needs pivoting, and
    `growth` measures what their sum loses.
    """

    def __init__(self, arrows: Tensor, size: int | None = None) -> None:
        self._stored, self.size, self.width = arrows, size or arrows.shape[-2], arrows.shape[-1] // 2

    @lazy
    def arrows(self) -> Tensor:
        return stretch(self._stored, self.size)

    def to_dense(self) -> Tensor:
        dense = torch.diag_embed(self.arrows[..., 0])
        for offset in range(1, min(self.width + 1, self.size)):
            below, right = self.arrows[..., :-offset, offset], self.arrows[..., :-offset, self.width + offset]
            dense = dense + torch.diag_embed(below, -offset) + torch.diag_embed(right, offset)
        return dense

    def transposed(self) -> Banded:
        diagonal, below, right = self._stored.split([1, self.width, self.width], -1)
        return Banded(torch.cat([diagonal, right, below], -1), self.size)

    def matmul(self, rhs: Tensor) -> Tensor:
        return _Product.apply(self, False, False, rhs, self._stored)

    def solve(self, rhs: Tensor, transposed: bool = False) -> Tensor:
        return _Product.apply(self, True, transposed, rhs, self._stored)

    def _factorise(self, size: int) -> tuple[Tensor, ...]:
        return scan(_eliminate, self.width, self.width**2, stretch(self._stored, size), associative=_ELIMINATION_SCAN)

    @lazy
    def _factors(self) -> tuple[Tensor, ...]:
        """The pivots and the multipliers.

        If repeating rows make them converge, they too are stored with a repeating middle.
        """
        if self._stored.shape[-2] < _SETTLING_ROWS < self.size:
            factors = self._factorise(_SETTLING_ROWS)
            early, middle = (torch.cat(factors, -1).detach()[..., _SETTLING_ROWS // part, :] for part in (4, 2))
            if ((early - middle).abs() <= 8 * EPSILON * middle.abs()).all():
                return factors
        return self._factorise(self.size)

    @lazy
    def _long_factors(self) -> list[Tensor]:
        return [stretch(factor.detach(), self.size) for factor in self._factors]

    @lazy
    def _long_bands(self) -> list[Tensor]:
        return list(stretch(self._stored.detach(), self.size).split([1, 2 * self.width], -1))

    def product(self, rhs: Tensor, inverse: bool, transposed: bool) -> Tensor:
        """Return M·rhs, or the same with M's inverse or transpose, without autograd."""
        entries = self._long_factors if inverse else self._long_bands
        inputs = [columns_as_series(rhs), *for_each_column(*entries)]
        program = _product_program(self.width, inverse, transposed)
        results: list[Any] = current_backend(rhs.device).run(program, inputs, [series_shape(inputs)])
        return series_as_columns(results[0])

    def bands_of(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the arrows of left·rightᵀ in the shape of the stored ones, summed where those repeat."""
        half, entries = self._stored.shape[-2] // 2, []
        offsets = range(1, self.width + 1)
        for row, column in [(0, 0), *((offset, 0) for offset in offsets), *((0, offset) for offset in offsets)]:
            count = max(0, self.size - row - column)
            pair = left[..., row : row + count, :], right[..., column : column + count, :]
            if self._stored.shape[-2] < self.size:
                head, middle, tail = zip(*(side.tensor_split([half, self.size - half], -2) for side in pair))
                total = torch.einsum("...ik,...ik->...", *middle).unsqueeze(-1)
                band = torch.cat([torch.linalg.vecdot(*head), total, torch.linalg.vecdot(*tail)], -1)
            else:
                band = torch.linalg.vecdot(*pair)
            entries.append(torch.nn.functional.pad(band, (0, self.size - count)))
        return torch.stack(entries, -1)

    def log_abs_det(self) -> Tensor:
        logs = self._factors[0][..., 0].abs().log()
        return logs.sum(-1) + (self.size - logs.shape[-1]) * logs[..., logs.shape[-1] // 2]

    def has_negative_determinant(self) -> Tensor:
        return (self._long_factors[0][..., 0] < 0).sum(-1) % 2 == 1

    def growth(self) -> Tensor:
        """Return the largest ratio of a diagonal entry to its pivot, which measures the cancellation in the factors."""
        pivots = self._factors[0].detach()
        return (stretch(self._stored.detach()[..., :1], pivots.shape[-2]) / pivots).abs().max()


@keeps_settings
class _Product(torch.autograd.Function):
    """The product of M, or of its inverse or transpose, with ``rhs``.

    The gradient in M is the band of an outer product.
    """

    @staticmethod
    def forward(ctx: Any, matrix: Banded, inverse: bool, transposed: bool, rhs: Tensor, stored: Tensor) -> Tensor:
        result = matrix.product(rhs, inverse, transposed)
        ctx.matrix, ctx.inverse, ctx.transposed = matrix, inverse, transposed
        ctx.save_for_backward(rhs, stored, result)
        ctx.set_materialize_grads(False)
        return result

    @staticmethod
    def backward(ctx: Any, seed: Tensor | None) -> tuple[Tensor | None, ...]:
        if seed is None:
            return (None,) * 5
        require_plain_autograd(seed)
        rhs, stored, result = ctx.saved_tensors
        with torch.no_grad():
            grad_rhs, grad_stored = ctx.matrix.product(seed, ctx.inverse, not ctx.transposed), None
            if ctx.needs_input_grad[4]:
                pair = (grad_rhs, result) if ctx.inverse else (seed, rhs)
                bands = ctx.matrix.bands_of(*(reversed(pair) if ctx.transposed else pair)).sum_to_size(stored.shape)
                grad_stored = -bands if ctx.inverse else bands
        return (
            None,
            None,
            None,
            *refuse_second_derivative([grad_rhs.sum_to_size(rhs.shape), grad_stored], [rhs, stored, seed]),
        )
