"""Quadratic forms, the log-determinant and solves as autograd functions, with first derivatives.

Each is a gradient or a value of the one objective that `Elimination` differentiates. Rows are in order of time,
and the first axis is that of the members.
"""

from typing import Any

import torch
from torch import Tensor

from kp_gpytorch import internals
from kp_gpytorch.backends.gradients import refuse_second_derivative
from kp_gpytorch.solvers.semiseparable.recurrence.generators import Generators
from kp_gpytorch.solvers.semiseparable.recurrence.sweeps import Elimination
from kp_gpytorch.transforms import keeps_settings


def quadratic_and_logdet(elimination: Elimination) -> tuple[Tensor, Tensor]:
    """Return yᵀK⁻¹y for each column y of the elimination's targets, and log det K."""
    return _Likelihood.apply(elimination, *elimination.operands.tensors)


@keeps_settings
class _Likelihood(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, elimination: Elimination, *matrices: Tensor) -> tuple[Tensor, Tensor]:
        ctx.elimination = elimination
        ctx.save_for_backward(*matrices)
        ctx.set_materialize_grads(False)
        return elimination.quadratic.clone(), elimination.logdet.clone()

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        if all(seed is None for seed in seeds):
            return (None,) * len(ctx.needs_input_grad)
        matrices, elimination = ctx.saved_tensors, ctx.elimination
        # A training loop keeps its last loss, and so this node, while the next step runs. Free the checkpoints now.
        if internals.backward_keeps_graph is not None and not internals.backward_keeps_graph():
            del ctx.elimination
        values = elimination.quadratic, elimination.logdet
        grad_quadratic, grad_logdet = (
            torch.zeros_like(value) if seed is None else seed for value, seed in zip(values, seeds)
        )
        sources = [*matrices, grad_quadratic, grad_logdet]
        gradients = elimination.gradients(grad_quadratic.diag_embed(), grad_logdet, ctx.needs_input_grad[1:])
        return None, *refuse_second_derivative(gradients, sources)


def solve(elimination: Elimination, generators: Generators, from_both_ends: bool) -> Tensor:
    """Return K⁻¹Y for the elimination's targets Y. It is the gradient in Y of half the quadratic forms."""
    return _Solve.apply(elimination, generators, from_both_ends, *elimination.operands.tensors).squeeze(1)


@keeps_settings
class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, elimination: Elimination, generators: Generators, from_both_ends: bool, *matrices: Tensor
    ) -> Any:
        ctx.generators, ctx.from_both_ends = generators, from_both_ends
        ctx.save_for_backward(*matrices)
        ctx.set_materialize_grads(False)
        *others, targets = matrices
        halves = targets.new_full((1, targets.shape[-1]), 0.5).diag_embed()
        like = [*others, targets.expand(generators.members, -1, -1, -1)]
        return elimination.gradients(halves, 0.0, [False] * len(others) + [True], like)[-1]

    @staticmethod
    def backward(ctx: Any, seeds: Tensor | None) -> tuple[Tensor | None, ...]:
        """Differentiate seedsᵀK⁻¹Y, which is the off-diagonal block of the forms of the targets [Y, seeds]."""
        if seeds is None:
            return (None,) * len(ctx.needs_input_grad)
        matrices, count = ctx.saved_tensors, seeds.shape[-1]
        targets = torch.cat([matrices[-1].expand_as(seeds), seeds], -1).detach()
        both = Elimination(ctx.generators, targets.squeeze(1), ctx.from_both_ends)
        across = seeds.new_full((2 * count,), 0.5).diag().roll(count, 0).unsqueeze(0)
        *gradients, grad_both = both.gradients(across, 0.0, ctx.needs_input_grad[3:])
        gradients.append(None if grad_both is None else grad_both[..., :count].sum_to_size(matrices[-1].shape))
        return None, None, None, *refuse_second_derivative(gradients, [*matrices, seeds])


def inverse_diagonal(elimination: Elimination) -> Tensor:
    """Return the diagonal of K⁻¹, (members, n, 1), with no gradient: that of log det K in each point's noise."""
    *others, noise, targets = elimination.operands.tensors
    like = [*others, noise.expand(elimination.operands.members, 1, elimination.operands.points, 1), targets]
    grad_noise = elimination.gradients(noise.new_zeros(1, 0, 0), 1.0, [False] * len(others) + [True, False], like)[-2]
    assert grad_noise is not None
    return grad_noise.squeeze(1)
