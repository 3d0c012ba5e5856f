"""The fused Kalman filter: yᵀK⁻¹y and log det K, with all their gradients, in one pass. Most training steps run here.

`fused_steps` has the equations of a step. A long series is cut into chunks, and takes three stages:

- Each chunk is summarised as a function of the state before it.
- The summaries are joined exactly, by the parallel Kalman filter of Särkkä and García-Fernández (`parallel_filter`).
- Each chunk runs its own filter and its adjoint, from the moments at its two ends.

Chunks are independent, so they fill the SIMD lanes and the cores, and their intermediate values stay in the cache. The
filter is in covariance form, which is cheaper than the square-root form but needs some noise.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from kp_gpytorch.backends import current_backend
from kp_gpytorch.backends.gradients import refuse_second_derivative
from kp_gpytorch.backends.program import series_shape
from kp_gpytorch.backends.storage import new_empty
from kp_gpytorch.covariance.components import SplitTerm
from kp_gpytorch.covariance.factors import Process
from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.solvers.base import Solver
from kp_gpytorch.solvers.kalman.fused_steps import (
    FilterTerm,
    Model,
    PassResults,
    StepInputs,
    chunk_program,
    moments_size,
    summary_program,
)
from kp_gpytorch.solvers.kalman.parallel_filter import join_chunks, prior_summary
from kp_gpytorch.structure.ordering import Ordering
from kp_gpytorch.transforms import uncompiled

#: The least noise, as a share of the prior variance, for which this filter is used. The covariance form subtracts from
#: that variance, so at this share an innovation variance may have lost half of its sixteen digits.
MIN_NOISE_RATIO = 1e-8
#: The noise, and so each innovation variance, must be far from overflow and underflow, because the filter multiplies
#: those variances together.
NOISE_RANGE = (1e-100, 1e100)


def filter_model(splits: Sequence[SplitTerm], features: Sequence[int], slots: int) -> Model:
    """Return the filter's model, given each term's count of ``features``, and the count of all the parameters."""
    processes = [next((each for each in split.processes if isinstance(each, Process)), None) for split in splits]
    terms = (
        FilterTerm(each and each.formula, each.slots if each else range(0), count)
        for each, count in zip(processes, features)
    )
    return Model(tuple(terms), slots)


def is_one_chunk(device: torch.device, states: int, members: int, length: int) -> bool:
    """Return whether each series is filtered whole: if it is short, or the batch already fills the lanes and cores."""
    backend = current_backend(device)
    return length < 2 * backend.chunk_length(states) or backend.is_saturated(members, length)


def run_pass(model: Model, series: Sequence[Tensor], wanted: PassResults) -> PassResults:
    """Return the results that are True in ``wanted``, without autograd. Each input is (*batch, n or 1, width)."""
    backend, program = current_backend(series[0].device), chunk_program(model)
    *batch, length = series_shape(series)
    chunk, is_total = backend.chunk_length(model.states), [name in ("values", "sums") for name in PassResults._fields]

    if is_one_chunk(series[0].device, model.states, math.prod(batch), length):
        entry = prior_summary(model, series[0].device)[:, : moments_size(model.states)]
        shapes = [(*batch, 1 if total else length) if keep else None for keep, total in zip(wanted, is_total)]
        return PassResults(*backend.run(program, [*series, entry, torch.zeros_like(entry)], shapes))

    # Equal chunks are a view of the data. One longer chunk takes the remainder. A cut is (start, count, length).
    counts = [length // chunk - 1, 1]
    cuts = list(zip((0, counts[0] * chunk), counts, (chunk, chunk + length % chunk)))
    pieces = [[_as_chunks(tensor, *cut) for tensor in series] for cut in cuts]
    summaries: list[Any] = [
        backend.run(summary_program(model), piece, [(*batch, count, 1)])[0] for piece, count in zip(pieces, counts)
    ]
    edges = join_chunks(model, torch.cat(summaries, -3).squeeze(-2), any(wanted[1:]))
    results = [
        new_empty(series[0], (*batch, width, sum(counts) if total else length)).mT if keep else None
        for keep, total, width in zip(wanted, is_total, program.result_widths)
    ]
    for piece, cut, (first, count) in zip(pieces, cuts, zip((0, counts[0]), counts)):
        views = [
            None if result is None else _as_chunks(result, *((first, count, 1) if total else cut))
            for result, total in zip(results, is_total)
        ]
        backend.run_into(program, [*piece, *(_as_chunks(edge, first, count, 1) for edge in edges)], views)
    return PassResults(
        *(each.sum(-2, True) if total and each is not None else each for each, total in zip(results, is_total))
    )


def _as_chunks(tensor: Tensor, start: int, count: int, span: int) -> Tensor:
    """Return a view of ``count`` chunks of ``span`` rows from ``start`` on, with the chunks as one more batch axis."""
    if tensor.shape[-2] == 1:
        return tensor if tensor.dim() == 2 else tensor.unsqueeze(-3)
    return tensor.narrow(-2, start, count * span).unflatten(-2, (count, span))


class _QuadraticAndLogdet(torch.autograd.Function):
    """The pair (yᵀK⁻¹y, log det K).

    The forward pass computes the gradients too, and the backward pass only scales them.
    """

    @staticmethod
    def forward(ctx: Any, model: Model, differentiate: bool, *series: Tensor) -> Tensor:
        needed = [differentiate and tensor.requires_grad for tensor in series]
        count = len(StepInputs._fields)
        # An input with a single row needs only the sum of its gradients over the points.
        per_point = StepInputs(*(need and tensor.shape[-2] > 1 for need, tensor in zip(needed, series[:count])))
        wanted = PassResults(
            values=True,
            solved=per_point.noise or per_point.target or per_point.mean,
            inverse_diagonal=per_point.noise,
            grad_gap=needed[0],
            grad_features=any(needed[count:]),
            marginals=False,
            sums=any(needed),
        )
        # A constant mean is one number in memory, though each position has a gradient of its own.
        gaps, *others = series
        compact = [tensor if tensor.stride(-2) else tensor[..., :1, :] for tensor in others]
        results = run_pass(model, [gaps, *compact], wanted)
        ctx.save_for_backward(*results[1:], *series)
        ctx.set_materialize_grads(False)
        return results.values.squeeze(-2)

    @staticmethod
    @uncompiled
    def backward(ctx: Any, seed: Tensor | None) -> tuple[Tensor | None, ...]:
        if seed is None:
            return (None,) * len(ctx.needs_input_grad)
        saved, needed = ctx.saved_tensors, ctx.needs_input_grad[2:]
        kept, count = len(PassResults._fields) - 1, len(StepInputs._fields)
        results, series = PassResults(None, *saved[:kept]), saved[kept:]
        point, features = StepInputs(*series[:count]), series[count:]
        needs = StepInputs(*needed[:count])
        with torch.no_grad():
            grad_quadratic, grad_logdet = seed.unsqueeze(-2).split(1, -1)

            def seeded(pairs: Tensor) -> Tensor:
                """Combine the gradients of the two results, each times its seed."""
                first, second = pairs.chunk(2, -1)
                return torch.mul(first, grad_quadratic, out=new_empty(pairs, first.shape)).addcmul_(second, grad_logdet)

            def grad_residual(tensor: Tensor, sign: float) -> Tensor:
                if tensor.shape[-2] == 1:
                    return sign * grad_shift
                return torch.mul(results.solved, 2 * sign * grad_quadratic, out=new_empty(tensor, results.solved.shape))

            widths = [point.parameters.shape[-1], point.scales.shape[-1], 1, 1]
            grad_parameters, grad_scales, grad_noise, grad_shift = seeded(results.sums).split(widths, -1)
            if results.inverse_diagonal is not None:
                grad_noise = grad_logdet * results.inverse_diagonal - grad_quadratic * results.solved.square()
            gradients = [
                seeded(results.grad_gap) if needs.gap else None,
                grad_parameters,
                grad_scales,
                grad_noise,
                grad_residual(point.target, 1.0) if needs.target else None,
                grad_residual(point.mean, -1.0) if needs.mean else None,
            ]
            if results.grad_features is not None:
                gradients += seeded(results.grad_features).split([each.shape[-1] for each in features], -1)
            gradients += [None] * (len(series) - len(gradients))
            summed = [
                part.sum_to_size(tensor.shape) if need and part is not None else None
                for part, tensor, need in zip(gradients, series, needed)
            ]
        return None, None, *refuse_second_derivative(summed, [*series, seed])


class FusedSolver(Solver):
    """The likelihood of one column of targets, and the posterior marginals at the training points.

    Each term has at most one process, and no sites. ``x`` and ``noise`` are in the caller's order.
    """

    method = "state_space"

    def __init__(
        self,
        ordering: Ordering,
        x: Tensor,
        covariance: Covariance,
        splits: Sequence[SplitTerm],
        noise: Tensor,
    ) -> None:
        self._ordering, self._x, self._covariance, self._splits = ordering, x, covariance, splits
        self._noise = noise

    def _inputs(self, target: Tensor, mean: Tensor) -> tuple[Model, list[Tensor]]:
        """Return the filter's model, and its inputs in order of time: those of `StepInputs`, and then the features."""
        covariance, sort = self._covariance, self._ordering.sort
        x = sort(self._x).double() if any(split.finite for split in self._splits) else self._x
        features = [
            split.component(covariance, term, x[..., :1, :]).features(x) if split.finite else None
            for term, split in enumerate(self._splits)
        ]
        widths = [0 if each is None else each.shape[-1] for each in features]
        rows = sort(self._noise), self._ordering.sort_cached(target), sort(mean)
        point = StepInputs(self._ordering.gaps_after, covariance.parameters, covariance.scales, *rows)
        model = filter_model(self._splits, widths, covariance.parameters.shape[-1])
        return model, [*point, *(each for each in features if each is not None)]

    def inv_quad_logdet(self, target: Tensor, mean: Tensor | None = None) -> tuple[Tensor, Tensor]:
        model, series = self._inputs(target, target.new_zeros(1, 1) if mean is None else mean)
        both = _QuadraticAndLogdet.apply(model, torch.is_grad_enabled(), *series)
        return both[..., :1], both[..., 1]

    def logdet(self) -> Tensor:
        return self.inv_quad_logdet(self._noise.new_zeros(1, 1))[1]

    def marginals(self, x: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        model, series = self._inputs(residual.unsqueeze(-1), residual.new_zeros(1, 1))
        wanted = PassResults(*(name in ("values", "marginals") for name in PassResults._fields))
        results = run_pass(model, series, wanted)
        mean, variance = self._ordering.unsort(results.marginals).unbind(-1)
        return mean, variance
