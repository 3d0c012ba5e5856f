"""Preconditioned conjugate gradients (Hestenes and Stiefel, 1952), on each column of an (n, k) matrix.

For the matrix A, the preconditioner M, the residual r, z = M⁻¹r and the search direction p, one iteration is

    α = rᵀz/pᵀAp,        x ← x + αp,        r ← r - αAp,        p ← z_new + (r_newᵀz_new/rᵀz)·p.

linear_operator's routine will not do: it stops on the mean of a recurrence's residuals, its guards against division by
zero stall it well above 1e-8, and it does not give the Krylov basis that our gradients need.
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

#: A quadratic form stops at a relative error of this times the squared tolerance. By default that is 1e-11, about what
#: a full solve leaves at large n.
SQUARED_MARGIN = 1e5


class Iterate(NamedTuple):
    """One iteration, in the notation of the module's docstring."""

    preconditioned: Tensor  #: z before the step, (n, k).
    energy: Tensor  #: rᵀz before the step, (k,).
    step: Tensor  #: α, (k,).
    direction: Tensor  #: p, (n, k).
    residual: Tensor  #: r after the step, (n, k).


def safe_divide(numerator: Tensor, denominator: Tensor) -> Tensor:
    """Return the quotient, or 0 where the denominator is not positive, as in a column that has converged exactly."""
    return torch.where(denominator > 0, numerator / denominator, 0.0)


def column_dots(left: Tensor, right: Tensor) -> Tensor:
    return (left * right).sum(0)


def iterate(matmul: ColumnMap, precondition: ColumnMap, residual: Tensor) -> Iterator[Iterate]:
    """Yield iterations without end. The solution starts at zero, so the first ``residual`` is the right-hand side."""
    direction = preconditioned = precondition(residual)
    energy = column_dots(residual, preconditioned)
    while True:
        product = matmul(direction)
        step = safe_divide(energy, column_dots(direction, product))
        residual = torch.addcmul(residual, product, -step)
        yield Iterate(preconditioned, energy, step, direction, residual)
        preconditioned = precondition(residual)
        energy, previous = column_dots(residual, preconditioned), energy
        direction = torch.addcmul(preconditioned, direction, safe_divide(energy, previous))


def run_iterations(
    matmul: ColumnMap, precondition: ColumnMap, rhs: Tensor, goal: Tensor, max_iterations: int
) -> tuple[Tensor, int]:
    """Iterate until each column's squared residual is below its ``goal``. Return the solution and the iterations.

    The residual is that of the recurrence, which rounding can lead away from the true one.
    """
    solution = torch.zeros_like(rhs)
    for count, state in enumerate(with_progress(iterate(matmul, precondition, rhs), "Conjugate gradients"), 1):
        solution.addcmul_(state.direction, state.step)
        if count >= max_iterations or not (column_dots(state.residual, state.residual) > goal).any():
            break
    return solution, count


def solve_to_tolerance(
    matmul: ColumnMap, precondition: ColumnMap, rhs: Tensor, tolerance: float, max_iterations: int, reporter: Reporter
) -> Tensor:
    """Solve to a true relative residual of ``tolerance`` in every column, restarting if the recurrence has drifted."""
    squares = column_dots(rhs, rhs)
    # Half the tolerance leaves room for the drift.
    goal = 0.25 * tolerance**2 * squares
    solution, residual, used, error = torch.zeros_like(rhs), rhs, 0, float("inf")
    while used < max_iterations:
        correction, count = run_iterations(matmul, precondition, residual, goal, max_iterations - used)
        solution, used = solution + correction, used + count
        residual = rhs - matmul(solution)
        error, previous = float(safe_divide(column_dots(residual, residual), squares).max().sqrt()), error
        # A restart that does not halve the error has met the floor that rounding sets.
        if not tolerance < error < previous / 2:
            break
    reporter.cg_iterations = used
    if error > tolerance:
        warn_unconverged(reporter, error, tolerance, used)
    return solution


def quadratic_to_tolerance(
    matmul: ColumnMap, precondition: ColumnMap, rhs: Tensor, tolerance: float, max_iterations: int, reporter: Reporter
) -> Tensor:
    """Return rhsᵀA⁻¹rhs for each column, as the sum of α·rᵀz over the iterations.

    Its error is of the order of the squared residual, so it needs fewer iterations than a solve, and no restart.
    """
    total, previous, error = rhs.new_zeros(rhs.shape[1]), None, float("inf")
    for count, state in enumerate(islice(iterate(matmul, precondition, rhs), max_iterations), 1):
        gain = state.step * state.energy
        total = total + gain
        reporter.cg_iterations = count
        # The error is the sum of the gains still to come, which are taken to fall geometrically.
        rest = gain if previous is None else gain * safe_divide(gain, (previous - gain).clamp(min=1e-3 * gain))
        # A direction that the preconditioner misses makes one gain small and the next large, but the energy stays.
        previous, error = gain, float(safe_divide(rest.maximum(state.energy), total).max())
        if error <= SQUARED_MARGIN * tolerance**2:
            return total
    warn_unconverged(reporter, error**0.5, tolerance, max_iterations)
    return total


def warn_unconverged(reporter: Reporter, error: float, tolerance: float, iterations: int) -> None:
    """Warn that the iterations stopped short of the tolerance, and say which setting would help."""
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
