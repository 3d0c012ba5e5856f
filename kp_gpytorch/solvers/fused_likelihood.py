"""yᵀK⁻¹y and log det K of one noisy Matérn term, with all their gradients, in one pass. Training lives here.

A long series is cut into chunks. Each chunk is summarised as a function of the state before it, the summaries are
joined exactly, and then every chunk runs its own filter and backward pass. Chunks are independent, so they fill
the SIMD lanes and cores, and their intermediate values stay in the cache.

The filter is in covariance form, which is cheaper than the factored one but needs some noise.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.backends import current_backend, refuse_second_derivative, scan
from kp_gpytorch.backends.expression import Symbols, leaves, log
from kp_gpytorch.backends.program import Associative, Program, Sweep, input_symbols, series_shape
from kp_gpytorch.solvers import small_matrices as small
from kp_gpytorch.solvers.markov_steps import absorb
from kp_gpytorch.solvers.matern import Step, diffusion

#: The least noise, as a share of the outputscale, for which this pass is used.
MIN_NOISE_RATIO = 1e-8


class Series(NamedTuple):
    """The data of a batch of sorted series, each of shape (*batch, n or 1, 1)."""

    gap: Any
    rate: Any
    scale: Any
    noise: Any
    target: Any
    mean: Any


def _moments_size(order: int) -> int:
    return order + small.triangle_size(order)


def _moments(packed: Symbols, order: int) -> tuple[Symbols, Symbols]:
    return packed[:order], small.unpack(packed[order : _moments_size(order)])


class _FilterStep:
    def __init__(self, order: int, moments: Symbols, point: Series) -> None:
        mean, covariance = _moments(moments, order)
        step = Step(order, point.gap * point.rate)
        self.transition, self.fresh = step.transition, step.covariance
        self.predicted = self.transition @ mean
        self.carried = small.unpack(small.pack(self.transition @ covariance @ self.transition.T))
        covariance = self.carried + self.fresh * point.scale
        self.variance = covariance[0, 0] + point.noise
        self.precision = 1.0 / self.variance
        self.gain = covariance[0] * self.precision
        self.innovation = point.target - point.mean - self.predicted[0]
        covariance = covariance - np.outer(self.gain, covariance[0])
        covariance[:, 0] = self.gain * point.noise
        self.moments = small.join(self.predicted + self.gain * self.innovation, small.pack(covariance))


@cache
def summary_program(order: int) -> Program:
    """A summary is the end moments given a zero start, the evidence on the start, and the map from start to end."""
    size = _moments_size(order)
    inputs, carry = input_symbols([1] * len(Series._fields)), leaves("carry", 2 * size + order**2)
    moments, evidence, transition = small.split(carry, size, size)
    point = Series(*(vector[0] for vector in inputs))
    step = _FilterStep(order, moments, point)
    transition = step.transition @ transition.reshape(order, order)
    weighted = transition[0] * step.precision
    evidence = evidence + small.join(weighted * step.innovation, small.pack(np.outer(weighted, transition[0])))
    # The map decays geometrically. The tiny offset keeps it from denormal numbers, which are slow.
    remaining = transition + 1e-100 - np.outer(step.gain, transition[0])
    remaining[0] = weighted * point.noise + 1e-100
    initial = small.join(small.zeros(2 * size), small.identity(order))
    updated = small.join(step.moments, evidence, remaining)
    return Program(inputs, [Sweep(carry, initial, updated, totals=[carry], short=True)])


def _backward_moments(order: int, moments: Symbols, evidence: Symbols) -> tuple[Symbols, Symbols]:
    """The backward vector r and matrix N at a state with these filtered moments and this later evidence."""
    (mean, covariance), (shift, information) = _moments(moments, order), _moments(evidence, order)
    both = np.column_stack([shift - information @ mean, information])
    solved = small.solve(small.identity(order) + information @ covariance, both)
    return solved[:, 0], solved[:, 1:]


def _combine(order: int, earlier: Symbols, later: Symbols) -> Symbols:
    size = _moments_size(order)
    moments, evidence, first = small.split(earlier, size, size)
    next_moments, next_evidence, second = small.split(later, size, size)
    first, second = first.reshape(order, order), second.reshape(order, order)
    (mean, covariance), (shift, information) = _moments(moments, order), _moments(next_evidence, order)
    columns = np.column_stack([mean + covariance @ shift, covariance, first])
    solved = second @ small.solve(small.identity(order) + covariance @ information, columns)
    vector, matrix = _backward_moments(order, moments, next_evidence)
    return small.join(
        next_moments + small.join(solved[:, 0], small.pack(solved[:, 1 : order + 1] @ second.T)),
        evidence + small.join(vector @ first, small.pack(first.T @ matrix @ first)),
        solved[:, order + 1 :],
    )


def _evidence_first(order: int, summary: Symbols, *_: Symbols) -> Symbols:
    moments, evidence, transition = small.split(summary, _moments_size(order), _moments_size(order))
    return small.join(evidence, moments, transition)


def _combine_leftwards(order: int, right: Symbols, left: Symbols) -> Symbols:
    return _evidence_first(order, _combine(order, _evidence_first(order, left), _evidence_first(order, right)))


def _padded(carry: Symbols, summary: Symbols) -> Symbols:
    return small.join(carry, small.zeros(len(summary) - len(carry)))


def _join_rightwards(order: int, moments: Symbols, summary: Symbols) -> tuple[Symbols, ...]:
    after = _combine(order, _padded(moments, summary), summary)[: len(moments)]
    return after, moments, after


def _join_leftwards(order: int, evidence: Symbols, summary: Symbols, moments: Symbols) -> tuple[Symbols, ...]:
    vector, matrix = _backward_moments(order, moments, evidence)
    before = _combine_leftwards(order, _padded(evidence, summary), _evidence_first(order, summary))
    return before[: len(evidence)], small.join(vector, small.pack(matrix))


_RIGHTWARDS = Associative(lambda order, summary: summary, _combine)
_LEFTWARDS = Associative(_evidence_first, _combine_leftwards)


@cache
def chunk_program(order: int) -> Program:
    """Filter a chunk from its entry moments, then go back from its exit's (r, N). See `Passed` for the results."""
    size = _moments_size(order)
    inputs = input_symbols([1] * len(Series._fields) + [size, size])
    point = Series(*(vector[0] for vector in inputs[:-2]))
    carry = leaves("carry", size + 2)
    step = _FilterStep(order, carry[:size], point)
    weighted = step.innovation * step.precision
    sums = carry[size:] + small.join(weighted * step.innovation, log(step.variance))
    forward = Sweep(
        carry, small.join(inputs[-2], 0.0, 0.0), small.join(step.moments, sums), (), [carry[size:]], short=True
    )

    back = leaves("back", size + 7)
    vector, matrix = _moments(back, order)
    solved = weighted - step.gain @ vector
    vector = small.join(weighted + vector[0] * point.noise * step.precision - step.gain[1:] @ vector[1:], vector[1:])
    matrix, inverse_diagonal = absorb(matrix, step.gain, step.precision, point.noise)
    # How the predicted covariance moves with δ: T' = FT with F = shift - I, and Q' = W·ttᵀ with t = T's last column.
    drift = np.eye(order, k=1).astype(object) - small.identity(order)
    drifted, last = drift @ step.carried, step.transition[:, -1]
    slope = small.unpack(small.pack(drifted + drifted.T + np.outer(last * (diffusion(order) * point.scale), last)))
    by_distance = small.join(-(vector @ (slope @ vector + 2.0 * (drift @ step.predicted))), (matrix * slope).sum())
    by_scale = small.join(-(vector @ step.fresh @ vector), (matrix * step.fresh).sum())
    sums = back[size:] + small.join(by_distance * point.gap, by_scale, -solved * solved, inverse_diagonal, solved)
    moved = small.join(vector @ step.transition, small.pack(step.transition.T @ matrix @ step.transition))
    outputs = [[solved], [inverse_diagonal], by_distance * point.rate]
    initial = small.join(inputs[-1], small.zeros(7))
    backward = Sweep(back, initial, small.join(moved, sums), outputs, [back[size:]], reverse=True, short=True)
    kept = small.join(step.transition[0], step.fresh, step.carried, step.predicted, step.gain, step.precision, weighted)
    return Program(inputs, [forward, backward], kept=kept)


class Passed(NamedTuple):
    """The results of a pass. A pair is (yᵀK⁻¹y, log det K), or their derivatives."""

    values: Any  #: (*batch, 1, 2)
    solved: Any  #: K⁻¹y, (*batch, n, 1)
    inverse_diagonal: Any  #: (*batch, n, 1)
    by_gap: Any  #: (*batch, n, 2)
    sums: Any  #: (*batch, 1, 7): the pairs by rate, scale and noise, and the sum of K⁻¹y


def run_pass(order: int, series: Series, wanted: Passed) -> Passed:
    """Compute the results that are True in ``wanted``, without autograd."""
    backend = current_backend(series.gap.device)
    *batch, length = series_shape(series)
    chunk, size = backend.chunk_length, _moments_size(order)

    def run(piece: Series, entry: Tensor, leaving: Tensor) -> list[Any]:
        steps = series_shape(piece)
        shapes = [(*steps[:-1], 1), steps, steps, steps, (*steps[:-1], 1)]
        kept = [shape if keep else None for shape, keep in zip(shapes, wanted)]
        return backend.run(chunk_program(order), [*piece, entry, leaving], kept)

    if length < 2 * chunk or backend.is_saturated(math.prod(batch), length):
        nothing = series.gap.new_zeros(1, size)
        return Passed(*run(series, nothing, nothing))

    # Equal chunks are a view of the data. One longer chunk takes the remainder.
    counts = [length // chunk - 1, 1]
    pieces = [
        Series(*(_as_chunks(tensor, start, count, span) for tensor in series))
        for start, count, span in zip((0, counts[0] * chunk), counts, (chunk, chunk + length % chunk))
    ]
    parts: list[Any] = [
        backend.run(summary_program(order), piece, [(*batch, count, 1)])[0] for piece, count in zip(pieces, counts)
    ]
    summaries = torch.cat(parts, -3).squeeze(-2)
    entries, exits = scan(_join_rightwards, order, size, summaries, associative=_RIGHTWARDS)
    if any(wanted[1:]):
        (exits,) = scan(_join_leftwards, order, size, summaries, exits, reverse=True, associative=_LEFTWARDS)
    body, tail = map(run, pieces, entries.unsqueeze(-2).split(counts, -3), exits.unsqueeze(-2).split(counts, -3))
    joined = [
        None if first is None else torch.cat([first.flatten(-3, -2), second.flatten(-3, -2)], -2)
        for first, second in zip(body, tail)
    ]
    values, solved, inverse_diagonal, by_gap, sums = joined
    values, sums = (None if total is None else total.sum(-2, keepdim=True) for total in (values, sums))
    return Passed(values, solved, inverse_diagonal, by_gap, sums)


def _as_chunks(tensor: Tensor, start: int, count: int, span: int) -> Tensor:
    if tensor.shape[-2] == 1:
        return tensor.unsqueeze(-3)
    return tensor.narrow(-2, start, count * span).unflatten(-2, (count, span))


def quadratic_and_logdet(order: int, series: Series) -> Tensor:
    """(yᵀK⁻¹y, log det K) with y = target - mean, of shape (*batch, 2). Differentiable in all of ``series``."""
    return _QuadraticAndLogdet.apply(order, torch.is_grad_enabled(), *series)


class _QuadraticAndLogdet(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, order: int, differentiate: bool, *tensors: Tensor) -> Tensor:
        series = Series(*tensors)
        needed = Series(*(differentiate and tensor.requires_grad for tensor in series))
        by_point = Series(*(need and tensor.shape[-2] > 1 for need, tensor in zip(needed, series)))
        wanted = Passed(
            True, by_point.noise or by_point.target or by_point.mean, by_point.noise, needed.gap, any(needed)
        )
        passed = run_pass(order, series, wanted)
        ctx.save_for_backward(*series, *passed[1:])
        return passed.values.squeeze(-2)

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, ...]:
        *tensors, solved, inverse_diagonal, by_gap, sums = ctx.saved_tensors
        series, needed = Series(*tensors), Series(*ctx.needs_input_grad[2:])
        with torch.no_grad():
            pair = seed.unsqueeze(-2)
            quadratic = pair[..., :1]
            by_rate, by_scale, by_noise = (
                (sums[..., :6].unflatten(-1, (3, 2)) * pair.unsqueeze(-2)).sum(-1).split(1, -1)
            )

            def by_residual(tensor: Tensor, sign: float) -> Tensor:
                return (2 * sign * quadratic) * (solved if tensor.shape[-2] > 1 else sums[..., 6:])

            if needed.noise and series.noise.shape[-2] > 1:
                by_noise = pair[..., 1:] * inverse_diagonal - quadratic * solved.square()
            gradients = Series(
                (by_gap * pair).sum(-1, keepdim=True) if needed.gap else None,
                by_rate,
                by_scale,
                by_noise,
                by_residual(series.target, 1.0) if needed.target else None,
                by_residual(series.mean, -1.0) if needed.mean else None,
            )
            summed = [
                part.sum_to_size(tensor.shape) if need else None
                for part, tensor, need in zip(gradients, series, needed)
            ]
        return None, None, *refuse_second_derivative(summed, [*series, seed])
