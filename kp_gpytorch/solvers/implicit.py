"""Gradients for solvers that autograd cannot see into. They come from the differentiable matmul instead."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from kp_gpytorch.backends.gradients import refuse_second_derivative
from kp_gpytorch.solvers.base import Solver, by_columns
from kp_gpytorch.transforms import keeps_settings


@keeps_settings
class _WithGradientOf(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, surrogate: Tensor, pull_back: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.pull_back = pull_back
        ctx.save_for_backward(surrogate)
        ctx.set_materialize_grads(False)
        return value.clone()

    @staticmethod
    def backward(ctx: Any, seed: Tensor | None) -> tuple[Tensor | None, ...]:
        if seed is None:
            return None, None, None
        with torch.no_grad():
            gradient = ctx.pull_back(seed)
        return None, *refuse_second_derivative([gradient], [seed, *ctx.saved_tensors]), None


def with_gradient_of(value: Tensor, surrogate: Tensor, pull_back: Callable[[Tensor], Tensor] = torch.clone) -> Tensor:
    """``value``, with the first derivatives of ``surrogate``. ``pull_back`` maps the gradient on its way there."""
    return _WithGradientOf.apply(value.detach(), surrogate, pull_back)


class ImplicitSolver(Solver, ABC):
    #: Whether the matrix itself depends on anything that requires grad.
    requires_grad: bool

    @abstractmethod
    def solve_detached(self, rhs: Tensor) -> Tensor:
        """K⁻¹·rhs for an (n, k) matrix. Called without autograd."""

    def _solution_and_image(self, rhs: Tensor) -> tuple[Tensor, Tensor]:
        with torch.no_grad():
            solution = self.solve_detached(rhs)
        return solution, self.matmul(solution) if self.requires_grad and torch.is_grad_enabled() else rhs.detach()

    def solve(self, rhs: Tensor) -> Tensor:
        def solve_columns(columns: Tensor) -> Tensor:
            solution, image = self._solution_and_image(columns)
            return with_gradient_of(solution, columns - image, self.solve_detached)

        return by_columns(solve_columns, rhs)

    def inv_quad(self, rhs: Tensor) -> Tensor:
        def inv_quad_columns(columns: Tensor) -> Tensor:
            solution, image = self._solution_and_image(columns)
            # 2·bᵀx - xᵀKx is stationary at the solution, so x can be held fixed.
            return with_gradient_of((columns * solution).sum(0, True), ((2 * columns - image) * solution).sum(0, True))

        return by_columns(inv_quad_columns, rhs).squeeze(-2)
