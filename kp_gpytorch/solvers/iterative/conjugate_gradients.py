"""Preconditioned conjugate gradients on the columns of an (n, k) matrix.

linear_operator's routine will not do: it stops on the mean of a recurrence's residuals, its guards against
division by zero stall it well above 1e-8, and it does not give the Krylov basis that our gradients need.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from kp_gpytorch import settings
from kp_gpytorch.diagnostics import ConvergenceWarning, Reporter
from kp_gpytorch.progress import with_progress
from kp_gpytorch.solvers.base import ColumnMap

#: By default a quadratic form stops at a relative error of 1e-11, about what a full solve leaves at large n.
_SQUARED_MARGIN = 1e5


class Iterate(NamedTuple):
    preconditioned: Tensor  #: The preconditioned residual that this step started from.
    energy: Tensor  #: Its product with the residual, (k,).
    step: Tensor
    direction: Tensor
    residual: Tensor  #: After the step.


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """0 for a column that has converged to nothing."""
    return torch.where(denominator > 0, numerator / denominator, 0.0)


def column_dots(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(0)


def iterate(matmul: ColumnMap, precondition: ColumnMap, residual: Tensor) -> Iterator[Iterate]:
    direction = preconditioned = precondition(residual)
    energy = column_dots(residual, preconditioned)
    while True:
        image = matmul(direction)
        step = ratio(energy, column_dots(direction, image))
        residual = torch.addcmul(residual, image, -step)
        yield Iterate(preconditioned, energy, step, direction, residual)
        preconditioned = precondition(residual)
        energy, previous = column_dots(residual, preconditioned), energy
        direction = torch.addcmul(preconditioned, direction, ratio(energy, previous))


def descend(matmul: ColumnMap, precondition: ColumnMap, rhs: Tensor, goal: Tensor, budget: int) -> tuple[Tensor, int]:
    """Iterate until each squared residual of the recurrence is below its ``goal``. Returns the count too."""
    solution = torch.zeros_like(rhs)
    for count, state in enumerate(with_progress(iterate(matmul, precondition, rhs), "Conjugate gradients"), 1):
        solution.addcmul_(state.direction, state.step)
        if count >= budget or not (column_dots(state.residual, state.residual) > goal).any():
            break
    return solution, count


def solve_to_tolerance(
    matmul: ColumnMap, precondition: ColumnMap, rhs: Tensor, tolerance: float, budget: int, reporter: Reporter
) -> Tensor:
    """Reach a true relative residual of ``tolerance`` in every column, restarting where the recurrence drifted."""
    squares = column_dots(rhs, rhs)
    solution, residual, used, error = torch.zeros_like(rhs), rhs, 0, float("inf")
    while used < budget:
        correction, count = descend(matmul, precondition, residual, 0.25 * tolerance**2 * squares, budget - used)
        solution, used = solution + correction, used + count
        residual = rhs - matmul(solution)
        error, previous = float(ratio(column_dots(residual, residual), squares).max().sqrt()), error
        if not tolerance < error < previous / 2:
            break
    reporter.cg_iterations = used
    if error > tolerance:
        warn_unconverged(reporter, error, tolerance, used)
    return solution


def quadratic_to_tolerance(
    matmul: ColumnMap, precondition: ColumnMap, rhs: Tensor, tolerance: float, budget: int, reporter: Reporter
) -> Tensor:
    """Each column's rhsᵀK⁻¹rhs. Its error is the square of the residual's, so it needs no solution and no check."""
    total, previous, error = rhs.new_zeros(rhs.shape[1]), None, float("inf")
    for count, state in enumerate(islice(iterate(matmul, precondition, rhs), budget), 1):
        gain = state.step * state.energy
        total = total + gain
        reporter.cg_iterations = count
        # The gains fall geometrically, and those to come are the error.
        rest = gain if previous is None else gain * ratio(gain, (previous - gain).clamp(min=1e-3 * gain))
        previous, error = gain, float(ratio(rest, total).max())
        if error <= _SQUARED_MARGIN * tolerance**2:
            return total
    warn_unconverged(reporter, error**0.5, tolerance, budget)
    return total


def warn_unconverged(reporter: Reporter, error: float, tolerance: float, iterations: int) -> None:
    cure = (
        "Raise kp_gpytorch.settings.max_cg_iterations"
        if iterations >= settings.max_cg_iterations.value()
        else "Rounding sets this floor. Raise kp_gpytorch.settings.cg_tolerance"
    )
    reporter.warn(
        ConvergenceWarning,
        f"Conjugate gradients stopped at a relative residual of {error:.1e} after {iterations} iterations, short of "
        f"{tolerance:.1e}. {cure}, or raise the lower bound on the noise.",
    )
