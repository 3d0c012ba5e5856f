"""log det A by preconditioned Lanczos quadrature, with the exact gradient of the estimate.

With probes z of covariance M, log det A = log det M + E[zᵀM⁻¹·log(AM⁻¹)·z]. The probes are fixed, so the estimate
is a smooth function of the parameters. The usual gradient, a separate estimate of tr(A⁻¹dA), is not that
function's slope, and line searches fail on the mismatch. So we differentiate the estimate itself.
"""

from collections.abc import Callable, Iterable
from itertools import islice
from typing import Protocol

import torch
from torch import Tensor

from kp_gpytorch import settings
from kp_gpytorch.diagnostics import Reporter
from kp_gpytorch.progress import with_progress
from kp_gpytorch.solvers.base import ColumnMap, Estimate
from kp_gpytorch.solvers.implicit import with_gradient_of
from kp_gpytorch.solvers.iterative.conjugate_gradients import Iterate, iterate, ratio, warn_unconverged

#: The quadrature's error is the square of this residual, and its gradient's error is of this size.
_TOLERANCE = 1e-6
#: A longer Krylov basis is computed again for the gradient, instead of being stored.
_STORED_ELEMENTS = 2**26


class Preconditioner(Protocol):
    """A matrix M near A. All but `solve_detached` are differentiable, and smooth in the parameters."""

    def solve_detached(self, rhs: Tensor) -> Tensor: ...

    def quadratic(self, vectors: Tensor) -> Tensor:
        """Each column's vᵀMv."""

    def sample(self, signs: Callable[[int], Tensor]) -> Tensor:
        """Columns of covariance M, built from ``signs(rows)``, which gives independent ±1."""

    def estimate_logdet(self) -> Estimate: ...


def fixed_signs(size: int, like: Tensor, seed: int) -> Callable[[int], Tensor]:
    """The same probes at every call, from a generator of their own. A larger problem needs fewer of them."""
    count = settings.num_probes.value() or min(64, max(4, 2**18 // size))
    generator = torch.Generator(like.device).manual_seed(seed)
    return lambda rows: (
        torch.randint(2, (count, rows), generator=generator, dtype=like.dtype, device=like.device).mT * 2 - 1
    )


def log_ratio(
    matmul: ColumnMap,
    quadratic: ColumnMap | None,
    probes: Tensor,
    preconditioner: Preconditioner | None,
    reporter: Reporter,
) -> Estimate:
    """Estimate log det A - log det M. ``quadratic`` is a differentiable vᵀAv, or None if no gradient is needed."""
    precondition: ColumnMap = preconditioner.solve_detached if preconditioner else lambda rhs: rhs
    with torch.no_grad():
        energies, steps, stored = _run_lanczos(iterate(matmul, precondition, probes), quadratic is not None, reporter)
        nodes, rotation = torch.linalg.eigh(_tridiagonal(energies, steps))
        nodes, weights = nodes.clamp(min=1e-300), rotation[:, 0] * energies[:, :1].sqrt()
        samples = (weights.square() * nodes.log()).sum(-1)
    value, variance = samples.mean(), samples.var() / len(samples)
    if quadratic is None:
        return Estimate(value, variance)

    # In the Ritz basis, the derivatives in A and M are divided differences of log λ and -λ·log λ, of low rank.
    with torch.no_grad():
        left, right = nodes.unsqueeze(-1), nodes.unsqueeze(-2)
        slope = torch.where(
            left == right, 1 / left, ((left - right).abs() / left.minimum(right)).log1p() / (left - right).abs()
        )
        outer = weights.unsqueeze(-1) * weights.unsqueeze(-2)
        parts = [_low_rank(outer * slope)]
        if preconditioner:
            parts.append(_low_rank(-outer * (slope * (left + right) + (left * right).log()) / 2))
        directions = [*(vectors for _, vectors in parts), (2 * weights * nodes.log()).unsqueeze(-1)]
        coefficients = (
            rotation @ torch.cat(directions, -1) * ratio(torch.ones_like(energies), energies.sqrt()).unsqueeze(-1)
        )
        basis = stored or (state.preconditioned for state in iterate(matmul, precondition, probes))
        *vectors, by_probe = _combine(basis, coefficients).split([part.shape[-1] for part in directions], 1)
    surrogate = (by_probe[:, 0].mT * probes).sum()
    for form, (sizes, _), columns in zip(
        [quadratic, *([preconditioner.quadratic] if preconditioner else [])], parts, vectors
    ):
        surrogate = surrogate + form(columns.flatten(0, 1).mT) @ sizes.flatten()
    return Estimate(with_gradient_of(value, surrogate / len(samples)), variance)


def _run_lanczos(iterates: Iterable[Iterate], store: bool, reporter: Reporter) -> tuple[Tensor, Tensor, list[Tensor]]:
    energies, steps = [], []
    basis: list[Tensor] = []
    tolerance = max(_TOLERANCE, settings.cg_tolerance.value())
    for state in with_progress(islice(iterates, settings.max_cg_iterations.value()), "Log-determinant"):
        energies.append(state.energy)
        steps.append(state.step)
        store = store and len(steps) * state.residual.numel() <= _STORED_ELEMENTS
        basis = [*basis, state.preconditioned] if store else []
        if not (error := float(ratio(state.energy, energies[0]).max().sqrt())) > tolerance:
            break
    else:
        warn_unconverged(reporter, error, tolerance, len(steps))
    return torch.stack(energies, -1), torch.stack(steps, -1), basis


def _tridiagonal(energies: Tensor, steps: Tensor) -> Tensor:
    """The Lanczos matrix of each probe, from the coefficients of conjugate gradients."""
    inverse, decay = torch.where(steps > 0, 1 / steps, 1.0), ratio(energies[:, 1:], energies[:, :-1])
    diagonal = inverse + torch.nn.functional.pad(decay * inverse[:, :-1], (1, 0))
    return torch.diag_embed(diagonal) + torch.diag_embed(-decay.sqrt() * inverse[:, :-1], -1)


def _low_rank(matrices: Tensor) -> tuple[Tensor, Tensor]:
    values, vectors = torch.linalg.eigh(matrices)
    sizes, order = values.abs().sort(-1, descending=True)
    kept = order[:, : max(1, int((sizes > _TOLERANCE * sizes[:, :1]).sum(-1).max()))]
    return values.gather(-1, kept), vectors.take_along_dim(kept.unsqueeze(1), -1)


def _combine(basis: Iterable[Tensor], coefficients: Tensor) -> Tensor:
    """Σ_i basis_i·coefficients[:, i] for each probe, as (probes, columns, n), holding a few basis vectors at a time."""
    remaining, total = iter(basis), None
    for block in coefficients.split(8, 1):
        vectors = torch.stack([vector.mT for vector in islice(remaining, block.shape[1])], 1)
        total = block.mT @ vectors if total is None else total.baddbmm_(block.mT, vectors)
    assert total is not None
    return total
