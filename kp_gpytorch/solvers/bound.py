"""The likelihood of a small problem, bound once to its points and to the buffers of its compiled loops.

On a few hundred points, most of a step would go on building launches and on autograd's nodes. So a `Binding` gives the
value and its gradients together, on NumPy arrays, and autograd sees one node that only scales them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.backends import current_backend
from kp_gpytorch.backends.gradients import refuse_second_derivative
from kp_gpytorch.backends.program import Program
from kp_gpytorch.solvers.base import Solver
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.transforms import uncompiled

_Launches = TypeVar("_Launches")
_PLAIN_TYPES = (Tensor, torch.nn.Parameter)


def _are_plain_matrices(*tensors: Tensor) -> bool:
    """Return whether the tensors have no batch, and NumPy can read them."""
    return all(
        type(each) in _PLAIN_TYPES and each.is_cpu and each.layout is torch.strided and each.dim() == 2
        for each in tensors
    )


def can_bind(problem: Problem) -> bool:
    """Return whether a problem is a single matrix for the CPU's compiled loops, at points that need no gradient."""
    is_plain = _are_plain_matrices(problem.x, problem.covariance.parameters, problem.covariance.scales, problem.noise)
    return is_plain and not problem.x.requires_grad and current_backend(problem.x.device).name == "numba"


def bound_launch(
    program: Program, inputs: Sequence[np.ndarray], results: Sequence[np.ndarray | None]
) -> Callable[[], None]:
    """Return a function that runs a program from these float64 arrays into those."""
    # `can_bind` has imported numba by now. Other programs need not spend that time.
    from kp_gpytorch.backends.numba_backend import bind

    return bind(
        program,
        [*map(torch.from_numpy, inputs)],
        [None if each is None else torch.from_numpy(each) for each in results],
    )


class Binding(ABC, Generic[_Launches]):
    """rᵀK⁻¹r + log det K at fixed points. It holds no parameter, and each thread that uses it has its own buffers."""

    def __init__(self) -> None:
        self._idle: list[_Launches] = []

    @abstractmethod
    def bind_launches(self) -> _Launches:
        """Return new buffers, with the launches that read and write them."""

    def further_inputs(self, problem: Problem) -> list[Tensor]:
        """Return any matrices that torch is to compute for `evaluate`."""
        return []

    @abstractmethod
    def evaluate(self, launches: _Launches, problem: Problem, *inputs: np.ndarray) -> Iterator[Any]:
        """Yield the value, and then its gradient in each input, as an array that no later call will change.

        The inputs are the parameters, the scales, the noise, the residual (n, 1), and the `further_inputs`. The noise's
        gradient may have a row for each point. If no gradient is needed, only the value is taken.
        """

    def __call__(self, problem: Problem, target: Tensor, mean: Tensor) -> Tensor | None:
        """Return the differentiable value, or None unless the target and the mean are plain single columns."""
        tensors = target, mean, problem.covariance.parameters, problem.covariance.scales, problem.noise
        if target.shape != (problem.size, 1) or not _are_plain_matrices(*tensors):
            return None
        if (further := self.further_inputs(problem)) and not _are_plain_matrices(*further):
            return None
        return _Evaluated.apply(self, problem, torch.is_grad_enabled(), *tensors, *further)

    def run(self, problem: Problem, with_gradients: bool, *inputs: np.ndarray) -> list[Any]:
        """Return what `evaluate` yields. Buffers that an error leaves in use are dropped, and made again."""
        try:
            launches = self._idle.pop()
        except IndexError:
            launches = self.bind_launches()
        results = self.evaluate(launches, problem, *inputs)
        found = list(results) if with_gradients else [next(results)]
        self._idle.append(launches)
        return found


class BoundSolver(Solver):
    """A solver for a training step that tries a binding first. ``build`` makes the route's ordinary solver."""

    def __init__(self, method: str, binding: Binding[Any], problem: Problem, build: Callable[[], Solver]) -> None:
        self.method, self._binding, self._problem, self._build = method, binding, problem, build

    def inv_quad_plus_logdet(self, target: Tensor, mean: Tensor) -> Tensor:
        value = self._binding(self._problem, target, mean)
        return super().inv_quad_plus_logdet(target, mean) if value is None else value

    def inv_quad_logdet(self, target: Tensor, mean: Tensor | None = None) -> tuple[Tensor, Tensor]:
        return self._build().inv_quad_logdet(target, mean)

    def logdet(self) -> Tensor:
        return self._build().logdet()


class _Evaluated(torch.autograd.Function):
    """A binding's value. Like torch, it lets values that are not finite pass with no warning from NumPy."""

    @staticmethod
    def forward(ctx: Any, binding: Binding[Any], problem: Problem, is_enabled: bool, *tensors: Tensor) -> Tensor:
        target, mean, parameters, scales, noise, *further = [tensor.numpy(force=True) for tensor in tensors]
        with_gradients = is_enabled and any(ctx.needs_input_grad)
        with np.errstate(all="ignore"):
            value, *ctx.gradients = binding.run(
                problem, with_gradients, parameters, scales, noise, target - mean, *further
            )
        ctx.save_for_backward(*tensors)
        ctx.set_materialize_grads(False)
        return torch.from_numpy(np.array(value))

    @staticmethod
    @uncompiled
    def backward(ctx: Any, seed: Tensor | None) -> tuple[Tensor | None, ...]:
        if seed is None:
            return (None,) * len(ctx.needs_input_grad)
        (*of_matrix, of_residual), further, weight = ctx.gradients[:4], ctx.gradients[4:], seed.item()
        gradients = zip((of_residual, -of_residual, *of_matrix, *further), ctx.needs_input_grad[3:])
        with np.errstate(all="ignore"):
            # Autograd adds up the rows of the gradient of a constant mean or noise.
            scaled = [torch.from_numpy(weight * each) if is_needed else None for each, is_needed in gradients]
        return None, None, None, *refuse_second_derivative(scaled, [*ctx.saved_tensors, seed])
