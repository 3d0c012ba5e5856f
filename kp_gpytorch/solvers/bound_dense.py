"""Dense Cholesky as a `Binding`, for a small matrix that holds a process. Its gradient in K is K⁻¹ - ααᵀ, α = K⁻¹r."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.backends.program import trace
from kp_gpytorch.broadcasting import take_columns
from kp_gpytorch.covariance.factors import Process, correlation_formula
from kp_gpytorch.solvers.bound import Binding, bound_launch, can_bind
from kp_gpytorch.solvers.dense import cholesky
from kp_gpytorch.solvers.problem import Problem

#: Up to this many points, launches and autograd's nodes cost as much as the arithmetic. A buffer then takes 512 KiB.
_MAX_SIZE = 256


class _Launches(NamedTuple):
    parameters: np.ndarray
    #: A process's correlations on the way forward, and their gradient on the way back, (n, n).
    matrix: np.ndarray
    #: The gradient in the parameters, to which each adjoint adds.
    gradient: np.ndarray
    #: For each process, its formula and that formula's adjoint.
    forward: list[Callable[[], None]]
    backward: list[Callable[[], None]]


class BoundDense(Binding[_Launches]):
    """Σ scale·∏ factor + noise. Processes run their compiled formulas, and torch evaluates the other factors."""

    def __init__(self, problem: Problem) -> None:
        super().__init__()
        factors = problem.covariance.factors
        # A factor in several terms is evaluated once.
        self._processes = [each for each in dict.fromkeys(factors) if isinstance(each, Process)]
        others = [each for each in dict.fromkeys(factors) if not isinstance(each, Process)]
        # Only the places of the others are kept, since a factor may hold the user's own kernel.
        self._places_of_others = [factors.index(each) for each in others]
        self._terms = [[[*self._processes, *others].index(each) for each in term] for term in problem.covariance.terms]
        self._x, self._slots = problem.layout.x.double().numpy(), problem.covariance.parameters.shape[-1]

    @staticmethod
    def of(problem: Problem) -> BoundDense | None:
        """Return the binding of a problem, or None if it has none."""
        is_small = 1 < problem.size <= _MAX_SIZE and not problem.has_slopes
        has_process = any(isinstance(each, Process) for each in problem.covariance.factors)
        return BoundDense(problem) if is_small and has_process and can_bind(problem) else None

    def bind_launches(self) -> _Launches:
        x, (parameters, gradient) = self._x, np.empty((2, 1, self._slots))
        launches = _Launches(parameters, np.empty((len(x), len(x))), gradient, [], [])
        for process in self._processes:
            # `Process.evaluate` traces the same program, so the two share their compiled loops.
            program = trace(correlation_formula, process.formula, (1, 1, len(process.slots)), (), False, None)
            column, entries = x[:, process.columns], launches.matrix[..., None]
            slots = slice(process.slots.start, process.slots.stop)
            inputs = column[:, None], column[None], parameters[None, :, slots]
            launches.forward.append(bound_launch(program, inputs, [entries]))
            grad_inputs = None, None, gradient[None, :, slots]
            launches.backward.append(bound_launch(program.adjoint, [*inputs, entries], grad_inputs))
        return launches

    def further_inputs(self, problem: Problem) -> list[Tensor]:
        covariance, values = problem.covariance, []
        for place in self._places_of_others:
            factor = covariance.factors[place]
            points = take_columns(problem.x.double(), factor.columns)
            values.append(factor.between(points, points, covariance.parameters_of(factor)))
        return values

    def evaluate(self, launches: _Launches, problem: Problem, *inputs: np.ndarray) -> Iterator[Any]:
        parameters, (scales,), noise, residual, *others = inputs
        launches.parameters[:], values = parameters, []
        for launch in launches.forward:
            launch()
            values.append(launches.matrix.copy())
        values += others
        matrix = np.zeros_like(launches.matrix)
        for term, scale in zip(self._terms, scales):
            matrix += math.prod((values[factor] for factor in term), start=scale)
        matrix.ravel()[:: len(matrix) + 1] += noise[:, 0]
        lower = cholesky(torch.from_numpy(matrix), problem.allows_jitter, problem.guard)
        whitened = torch.linalg.solve_triangular(lower, torch.from_numpy(residual), upper=False)
        yield np.square(whitened.numpy()).sum() + 2 * np.log(lower.numpy().diagonal()).sum()

        solved = torch.linalg.solve_triangular(lower.mT, whitened, upper=True).numpy()
        # LAPACK returns the inverse by columns. It is symmetric, so its transpose is the same matrix by rows.
        grad_matrix = torch.cholesky_inverse(lower).numpy().T - solved * solved.T
        grad_scales, grad_values = self._pull_back(grad_matrix, scales, values)
        launches.gradient[:] = 0.0
        for launch, gradient in zip(launches.backward, grad_values):
            launches.matrix[:] = gradient
            launch()
        yield from (launches.gradient.copy(), grad_scales, grad_matrix.diagonal()[:, None].copy(), 2 * solved)
        yield from grad_values[len(self._processes) :]

    def _pull_back(
        self, grad_matrix: np.ndarray, scales: np.ndarray, values: list[np.ndarray]
    ) -> tuple[np.ndarray, list[Any]]:
        """Return the gradients in the scales, (1, terms), and in the values of each factor."""
        grad_scales, grad_values = np.empty((1, len(scales))), list[Any]([0.0] * len(values))
        for number, term in enumerate(self._terms):
            grad_scales[0, number] = math.prod((values[factor] for factor in term), start=grad_matrix).sum()
            for place, factor in enumerate(term):
                rest = (values[each] for each in term[:place] + term[place + 1 :])
                grad_values[factor] += math.prod(rest, start=scales[number] * grad_matrix)
        return grad_scales, grad_values
