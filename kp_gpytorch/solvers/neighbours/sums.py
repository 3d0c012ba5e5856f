"""The sums over all groups from which the likelihood follows, in pieces and with a hand-written gradient.

Let W be the sparse matrix that whitens the rest, and Y the features beside some columns. The sums are the
log-determinant of the rest and the Gram matrix of WY. No matrix of a group outlives its piece.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextvars import copy_context
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from kp_gpytorch.backends.gradients import refuse_second_derivative, require_plain
from kp_gpytorch.backends.threads import run_tasks
from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.progress import with_progress
from kp_gpytorch.solvers.neighbours.local import Knots, Observed, cholesky, in_pieces, log_variances, whitening
from kp_gpytorch.solvers.neighbours.search import NOBODY
from kp_gpytorch.transforms import keeps_settings

_Result = TypeVar("_Result")
#: Each thread takes about this many pieces before their results are added up.
_PIECES_PER_THREAD = 16
#: The `_Inputs` that have a row for each point.
_BY_ROW = ("x", "noise", "columns")


class Sums(NamedTuple):
    logdet: Tensor
    gram: Tensor


class _Inputs(NamedTuple):
    """All that the sums depend on."""

    x: Tensor
    noise: Tensor
    columns: Tensor
    parameters: Tensor
    scales: Tensor
    knots: Tensor
    knots_lower: Tensor

    def local(self, formula: Covariance, lists: Tensor) -> tuple[Tensor, Tensor]:
        """The groups' matrices, and their rows of Y."""
        covariance = replace(formula, parameters=self.parameters, scales=self.scales)
        matrices, features = Observed(self.x, self.noise, covariance, Knots(self.knots, self.knots_lower)).local(lists)
        return matrices, torch.cat([features, self.columns[lists]], -1)


class _Groups:
    """Some groups, factorised."""

    def __init__(self, matrices: Tensor, values: Tensor, members: Tensor) -> None:
        self._lower, self._values, self._members = cholesky(matrices), values, members
        self._whitening = whitening(self._lower, members.shape[1])
        self._whitened = self._whitening @ values

    def sums(self) -> Sums:
        rows = self._whitened.flatten(0, 1)
        return Sums(log_variances(self._lower, self._members).sum(), rows.mT @ rows)

    def pull_back(self, seeds: Sums) -> tuple[Tensor, Tensor]:
        """The gradients in the matrices A and in the values Y. The first has the rank of the members.

        With E = WY and F = E·seed, it is Wᵀ[(seed + FEᵀ)W - 2FYᵀA⁻¹], up to its transpose.
        """
        weighted = self._whitened @ seeds.gram
        inner = weighted @ self._whitened.mT
        inner.diagonal(dim1=-2, dim2=-1).add_(seeds.logdet)
        if self._values.shape[-1] < self._members.shape[1]:
            solved = weighted @ self._solve(self._values).mT
        else:
            solved = self._solve(self._values @ weighted.mT).mT
        spread = self._whitening.mT
        return spread @ torch.baddbmm(solved, inner, self._whitening, beta=-2), spread @ (2 * weighted)

    def _solve(self, rhs: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._lower, rhs, upper=False)
        return torch.linalg.solve_triangular(self._lower.mT, half, upper=True)


def _each(function: Callable[[Tensor], _Result], parts: Sequence[Tensor]) -> Iterator[_Result]:
    """In order. torch factorises a batch on one thread, so on the CPU each thread takes whole pieces."""
    width, context = _PIECES_PER_THREAD * torch.get_num_threads() if parts[0].is_cpu else 1, copy_context()

    def wave(own: Sequence[Tensor]) -> list[_Result]:
        results: dict[int, _Result] = {}
        run_tasks(lambda index: results.__setitem__(index, context.copy().run(function, own[index])), len(own))
        return [results[index] for index in range(len(own))]

    for start in with_progress(range(0, len(parts), width), "Neighbours"):
        yield from wave(parts[start : start + width])


class _Sweep(NamedTuple):
    """One pass over the groups."""

    formula: Covariance
    groups: Tensor
    members: int

    def _piece(self, inputs: _Inputs, lists: Tensor) -> Sums:
        return _Groups(*inputs.local(self.formula, lists), lists[:, -self.members :]).sums()

    def values(self, inputs: _Inputs, keeps_graph: bool = False) -> Sums:
        parts = in_pieces(self.groups, len(inputs.knots))
        if not keeps_graph:
            inputs = _Inputs(*(each.detach() for each in inputs))
        logdet, gram = inputs.x.new_zeros(()), inputs.x.new_zeros(())
        for sums in (map if keeps_graph else _each)(lambda lists: self._piece(inputs, lists), parts):
            logdet, gram = logdet + sums.logdet, gram + sums.gram
        return Sums(logdet, gram)

    def with_gradients(self, inputs: _Inputs, wanted: Sequence[str], seeds: Sums) -> tuple[Sums, dict[str, Tensor]]:
        inputs = _Inputs(*(each.detach() for each in inputs))

        def piece(lists: Tensor) -> tuple[Sums, Tensor, Sequence[Tensor | None]]:
            rows, places = lists.clamp(min=0).unique(return_inverse=True)
            own = inputs._replace(**{name: getattr(inputs, name)[rows] for name in _BY_ROW})
            leaves = {name: getattr(own, name).detach().requires_grad_() for name in wanted}
            with torch.enable_grad():
                local = own._replace(**leaves).local(self.formula, places.where(lists != NOBODY, NOBODY))
            groups = _Groups(local[0].detach(), local[1].detach(), lists[:, -self.members :])
            outputs, given = zip(*(pair for pair in zip(local, groups.pull_back(seeds)) if pair[0].requires_grad))
            return groups.sums(), rows, torch.autograd.grad(outputs, list(leaves.values()), given, allow_unused=True)

        logdet, gram = inputs.x.new_zeros(()), inputs.x.new_zeros(())
        totals = {name: inputs.x.new_zeros(getattr(inputs, name).shape) for name in wanted}
        for sums, rows, gradients in _each(piece, in_pieces(self.groups, len(inputs.knots))):
            logdet, gram = logdet + sums.logdet, gram + sums.gram
            for name, gradient in zip(wanted, gradients):
                if gradient is not None and name in _BY_ROW:
                    totals[name].index_add_(0, rows, gradient)
                elif gradient is not None:
                    totals[name] += gradient
        return Sums(logdet, gram), totals


@keeps_settings
class _Summed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, sweep: _Sweep, is_likelihood: bool, *tensors: Tensor) -> tuple[Tensor, Tensor]:
        inputs = _Inputs(*tensors)
        ctx.sweep, ctx.of_total = sweep, None
        ctx.wanted = [name for name, needed in zip(_Inputs._fields, ctx.needs_input_grad[2:]) if needed]
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        if not is_likelihood:
            return (*sweep.values(inputs),)
        # The likelihood is the two sums' total. Taking its gradient now spares a second pass.
        ones = Sums(inputs.x.new_ones(()), inputs.x.new_ones(1, 1))
        sums, ctx.of_total = sweep.with_gradients(inputs, ctx.wanted, ones)
        return (*sums,)

    @staticmethod
    def backward(ctx: Any, by_logdet: Tensor | None, by_gram: Tensor | None) -> tuple[Tensor | None, ...]:
        if by_logdet is None and by_gram is None:
            return (None,) * len(ctx.needs_input_grad)
        inputs = _Inputs(*ctx.saved_tensors)
        width = len(inputs.knots) + inputs.columns.shape[1]
        by_logdet = inputs.x.new_zeros(()) if by_logdet is None else by_logdet
        by_gram = inputs.x.new_zeros(width, width) if by_gram is None else by_gram
        require_plain(by_logdet, by_gram)
        with torch.no_grad():
            if ctx.of_total is not None and by_logdet == by_gram:
                found = {name: by_logdet * gradient for name, gradient in ctx.of_total.items()}
            else:
                seeds = Sums(by_logdet.detach(), (by_gram + by_gram.mT) / 2)
                found = ctx.sweep.with_gradients(inputs, ctx.wanted, seeds)[1]
        gradients = [found.get(name) for name in _Inputs._fields]
        return None, None, *refuse_second_derivative(gradients, [by_logdet, by_gram, *inputs])


def whitened_sums(observed: Observed, groups: Tensor, members: int, columns: Tensor, plain: bool) -> Sums:
    """For (n, k) columns. If ``plain``, autograd keeps every matrix, and gives derivatives of any order."""
    covariance = observed.covariance
    inputs = _Inputs(observed.x, observed.noise, columns, covariance.parameters, covariance.scales, *observed.knots)
    sweep = _Sweep(covariance.map(torch.detach), groups, members)
    is_tracked = torch.is_grad_enabled() and any(each.requires_grad for each in inputs)
    if plain or not is_tracked:
        return sweep.values(inputs, keeps_graph=is_tracked)
    return Sums(*_Summed.apply(sweep, not observed.rank and columns.shape[1] == 1, *inputs))


def knots_factor(gram: Tensor) -> Tensor:
    """From the Gram matrix of the whitened features: the Cholesky factor of the knots' posterior precision."""
    return cholesky(gram + torch.eye(len(gram), dtype=gram.dtype, device=gram.device))
