"""The parallel Kalman filter, which joins the summaries of consecutive chunks exactly.

The method is that of Särkkä and García-Fernández (2021), "Temporal Parallelization of Bayesian Smoothers". A summary is
(A, b, C, η, J), and two in a row combine associatively. With M = (I + C₁J₂)⁻¹:

    A = A₂MA₁        b = A₂M(b₁ + C₁η₂) + b₂        C = A₂MC₁A₂ᵀ + C₂
    η = A₁ᵀMᵀ(η₂ - J₂b₁) + η₁        J = A₁ᵀMᵀJ₂A₁ + J₁

A scan from the left gives the filter's moments on entry to each chunk, and one from the right gives the smoother's (r,
N) at its exit. The rule is written once, for matrices of symbols and for batches of tensors. With few states it is
compiled, and with more it runs as batched matrix products.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.backends import scan
from kp_gpytorch.backends import small_matrices as small
from kp_gpytorch.backends.expression import Symbols
from kp_gpytorch.backends.program import Associative
from kp_gpytorch.backends.torch_backend import prefixes
from kp_gpytorch.solvers.kalman.fused_steps import Model, moments_size

#: Up to this many states the join is compiled. Its code grows as states³, and with more would take too long to compile.
_MAX_COMPILED_STATES = 5


class _Summary(NamedTuple):
    """A run of points, as a function of the state at its start. Vectors are columns."""

    mean: Any  #: b: the mean at its end, given a start of zero
    covariance: Any  #: C: the covariance at its end, given its start
    information_vector: Any  #: η: what its observations say of its start
    information: Any  #: J: the precision of that
    transition: Any  #: A: how the mean at its end depends on its start


def _solve_identity_plus(matrix: Any, *columns: Any) -> list[Any]:
    """Return (I + matrix)⁻¹ times each of the other arguments."""
    size, widths = matrix.shape[-1], [part.shape[-1] for part in columns]
    if isinstance(matrix, Tensor):
        shifted = matrix + torch.eye(size, dtype=matrix.dtype, device=matrix.device)
        return list(torch.linalg.solve_ex(shifted, torch.cat(columns, -1)).result.split(widths, -1))
    return np.hsplit(small.solve(small.identity(size) + matrix, np.hstack(columns)), np.cumsum(widths[:-1]))


def _backward_moments(earlier: _Summary, later: _Summary) -> list[Any]:
    """Return the smoother's vector r and information matrix N at the state between the two runs."""
    innovation = later.information_vector - later.information @ earlier.mean
    return _solve_identity_plus(later.information @ earlier.covariance, innovation, later.information)


def _combine(earlier: _Summary, later: _Summary) -> _Summary:
    updated = earlier.mean + earlier.covariance @ later.information_vector
    solved = _solve_identity_plus(
        earlier.covariance @ later.information, updated, earlier.covariance, earlier.transition
    )
    mean, covariance, transition = (later.transition @ part for part in solved)
    vector, matrix = _backward_moments(earlier, later)
    back = earlier.transition.swapaxes(-1, -2)
    return _Summary(
        later.mean + mean,
        later.covariance + covariance @ later.transition.swapaxes(-1, -2),
        earlier.information_vector + back @ vector,
        earlier.information + back @ matrix @ earlier.transition,
        transition,
    )


def _combine_parts(earlier: list[Tensor], later: list[Tensor]) -> list[Tensor]:
    return list(_combine(_Summary(*earlier), _Summary(*later)))


@cache
def _places(states: int) -> _Summary:
    """Return the position of each entry of each matrix in a packed summary."""
    size = moments_size(states)
    mean, covariance, information_vector, information, transition = small.split(
        np.arange(2 * size + states**2), states, size - states, states, size - states
    )
    matrices = mean, small.unpack(covariance), information_vector, small.unpack(information), transition
    return _Summary(*(matrix.astype(np.int64).reshape(states, -1) for matrix in matrices))


@cache
def _places_on(device: torch.device, states: int) -> list[Tensor]:
    with torch.inference_mode(False):
        return [torch.from_numpy(places).to(device) for places in _places(states)]


def _unpacked(states: int, packed: Symbols) -> _Summary:
    """Return the summary from its packed form. Any fields that are missing at the end are zero."""
    padded = small.join(packed, small.zeros(2 * moments_size(states) + states**2 - len(packed)))
    return _Summary(*(padded[places] for places in _places(states)))


def _packed_moments(vector: Any, matrix: Any) -> Any:
    # A solve's rounding errors are large, but of low rank, and so cancel in later products. The mean of the two
    # triangles keeps that, and one triangle alone would square the gradients' loss of digits.
    matrix = 0.5 * (matrix + matrix.swapaxes(-1, -2))
    if not isinstance(vector, Tensor):
        return small.join(vector, small.pack(matrix))
    return torch.cat([vector[..., 0], *(matrix[..., row, : row + 1] for row in range(matrix.shape[-1]))], -1)


def _packed(summary: _Summary) -> Symbols:
    return small.join(_packed_moments(*summary[:2]), _packed_moments(*summary[2:4]), summary.transition)


def _combine_rightwards(states: int, earlier: Symbols, later: Symbols) -> Symbols:
    return _packed(_combine(_unpacked(states, earlier), _unpacked(states, later)))


def _information_first(states: int, summary: Symbols, *_: Symbols) -> Symbols:
    """Swap (b, C) with (η, J) in a packed summary. A scan carries the leading fields, and leftwards it needs (η, J)."""
    moments, information_moments, transition = small.split(summary, moments_size(states), moments_size(states))
    return small.join(information_moments, moments, transition)


def _combine_leftwards(states: int, right: Symbols, left: Symbols) -> Symbols:
    both = (_information_first(states, _packed(_unpacked(states, side))) for side in (left, right))
    return _information_first(states, _combine_rightwards(states, *both))


def _join_rightwards(states: int, moments: Symbols, summary: Symbols) -> tuple[Symbols, ...]:
    return (after := _combine_rightwards(states, moments, summary)[: len(moments)]), after


def _join_leftwards(
    states: int, information_moments: Symbols, summary: Symbols, moments: Symbols
) -> tuple[Symbols, ...]:
    later = _unpacked(states, small.join(small.zeros(len(moments)), information_moments))
    before = _combine_leftwards(states, information_moments, _information_first(states, summary))
    return before[: len(information_moments)], _packed_moments(*_backward_moments(_unpacked(states, moments), later))


_RIGHTWARDS = Associative(lambda states, summary: summary, _combine_rightwards)
_LEFTWARDS = Associative(_information_first, _combine_leftwards)


@cache
def prior_summary(model: Model, device: torch.device) -> Tensor:
    """Return the packed summary, (1, width), of what precedes the first point: the stationary distribution."""
    summary = _packed(_unpacked(model.states, small.join(small.zeros(model.states), small.pack(model.stationary))))
    with torch.inference_mode(False):
        return torch.tensor([summary.tolist()], dtype=torch.float64, device=device)


def join_chunks(model: Model, summaries: Tensor, backwards: bool, first: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return the packed (m, P) on entry to each chunk, and the (r, N) at its exit.

    The ``summaries`` are (*batch, chunks, width). Unless ``backwards``, the second result is only a placeholder of the
    right shape. ``first`` is the summary of what precedes the first point, and by default the `prior_summary`.
    """
    states, prior = model.states, prior_summary(model, summaries.device) if first is None else first
    everything = torch.cat([prior.expand(*summaries.shape[:-2], 1, -1), summaries], -2)
    if states <= _MAX_COMPILED_STATES:
        size = moments_size(states)
        (moments,) = scan(_join_rightwards, states, size, everything, associative=_RIGHTWARDS)
        exits = moments[..., 1:, :]
        if backwards:
            (exits,) = scan(_join_leftwards, states, size, summaries, exits, reverse=True, associative=_LEFTWARDS)
        return moments[..., :-1, :], exits

    parts = [everything[..., places] for places in _places_on(summaries.device, states)]
    before = _Summary(*prefixes(parts, lambda left, right, _: _combine_parts(left, right), len(parts), -3))
    entries = _packed_moments(before.mean, before.covariance)[..., :-1, :]
    if not backwards:
        return entries, entries
    # Nothing follows the last chunk.
    following = [torch.nn.functional.pad(part[..., 2:, :, :], (0, 0, 0, 0, 0, 1)).flip(-3) for part in parts]
    after = prefixes(following, lambda right, left, _: _combine_parts(left, right), len(parts), -3)
    pairs = _Summary(*(part[..., 1:, :, :] for part in before)), _Summary(*(part.flip(-3) for part in after))
    return entries, _packed_moments(*_backward_moments(*pairs))
