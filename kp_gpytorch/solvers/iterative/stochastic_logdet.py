"""log det A by stochastic Lanczos quadrature (Ubaru, Chen and Saad, 2017), with the exact gradient of the estimate.

With a preconditioner M, and probes z of covariance M,

    log det A = log det M + E[zᵀM⁻¹·log(AM⁻¹)·z].

The probes are fixed, so the estimate is a smooth function of the parameters. The usual gradient, a separate estimate
of tr(A⁻¹dA), is not that function's slope, and line searches fail on the mismatch. So we differentiate the estimate
itself.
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
from kp_gpytorch.solvers.iterative.conjugate_gradients import Iterate, iterate, safe_divide, warn_unconverged

#: The relative residual at which Lanczos stops. The quadrature's error is about its square, and the gradient's error
#: is about as large as it is.
_TOLERANCE = 1e-6
#: The Krylov basis is stored for the gradient up to this many elements, 512 MiB. A longer one is computed again.
_STORED_ELEMENTS = 2**26
_TYPICAL_ITERATIONS = 50
#: By default the probes hold about this many elements in all, within these bounds on their number. The estimate's
#: error for each row falls as the problem grows, so a larger problem needs fewer probes.
_PROBE_ELEMENTS, _MIN_PROBES, _MAX_PROBES = 2**18, 4, 64


class Preconditioner(Protocol):
    """A matrix M near A. All but `solve_detached` are differentiable, and smooth in the parameters."""

    def solve_detached(self, rhs: Tensor) -> Tensor:
        """Return M⁻¹·rhs for an (n, k) matrix. It is called without autograd."""

    def quadratic(self, vectors: Tensor) -> Tensor:
        """Return vᵀMv for each column v."""

    def sample(self, signs: Callable[[int], Tensor]) -> Tensor:
        """Return columns of covariance M, built from ``signs(rows)``, which gives independent ±1."""

    def estimate_logdet(self) -> Estimate:
        """Return log det M."""


def probe_count(size: int) -> int:
    """Return the number of probes for a problem of this ``size``."""
    return settings.num_probes.value() or min(_MAX_PROBES, max(_MIN_PROBES, _PROBE_ELEMENTS // size))


def basis_bytes(size: int) -> int:
    """Return the memory of the Krylov basis that a gradient keeps, at a typical count of iterations."""
    return 8 * min(_STORED_ELEMENTS, size * probe_count(size) * _TYPICAL_ITERATIONS)


def rademacher_probes(size: int, like: Tensor, seed: int) -> Callable[[int], Tensor]:
    """Return a function that draws (rows, probes) random signs, for a problem of this ``size``.

    They come from a generator of their own, so they depend on the ``seed`` alone, and leave torch's global state as it
    is.
    """
    count = probe_count(size)
    generator = torch.Generator(like.device).manual_seed(seed)
    return lambda rows: (
        torch.randint(2, (count, rows), generator=generator, dtype=like.dtype, device=like.device).mT * 2 - 1
    )


def estimate_logdet_ratio(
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
        ritz_values, ritz_vectors = torch.linalg.eigh(_tridiagonal(energies, steps))
        ritz_values, weights = ritz_values.clamp(min=1e-300), ritz_vectors[:, 0] * energies[:, :1].sqrt()
        samples = (weights.square() * ritz_values.log()).sum(-1)
    value, variance = samples.mean(), samples.var() / len(samples)
    if quadratic is None:
        return Estimate(value, variance)

    # In the Ritz basis, the derivatives in A and M are divided differences of log λ and -λ·log λ, of low rank.
    with torch.no_grad():
        left, right = ritz_values.unsqueeze(-1), ritz_values.unsqueeze(-2)
        gaps = (left - right).abs()
        divided_differences = torch.where(left == right, 1 / left, (gaps / left.minimum(right)).log1p() / gaps)
        outer = weights.unsqueeze(-1) * weights.unsqueeze(-2)
        # Each is a weighted sum of outer products vvᵀ, so a weighted sum of quadratic forms has that gradient.
        forms, eigenpairs = [quadratic], [_leading_eigenpairs(outer * divided_differences)]
        if preconditioner:
            grad_preconditioner = -outer * (divided_differences * (left + right) + (left * right).log()) / 2
            forms.append(preconditioner.quadratic)
            eigenpairs.append(_leading_eigenpairs(grad_preconditioner))
        # The last direction is the gradient in the probes, which depend on M.
        directions = [*(vectors for _, vectors in eigenpairs), (2 * weights * ritz_values.log()).unsqueeze(-1)]
        normalisers = safe_divide(torch.ones_like(energies), energies.sqrt()).unsqueeze(-1)
        coefficients = ritz_vectors @ torch.cat(directions, -1) * normalisers
        basis = stored or (state.preconditioned for state in iterate(matmul, precondition, probes))
        *vectors, grad_probes = _combine(basis, coefficients).split([part.shape[-1] for part in directions], 1)
    surrogate = (grad_probes[:, 0].mT * probes).sum()
    for form, (eigenvalues, _), columns in zip(forms, eigenpairs, vectors):
        surrogate = surrogate + form(columns.flatten(0, 1).mT) @ eigenvalues.flatten()
    return Estimate(with_gradient_of(value, surrogate / len(samples)), variance)


def _run_lanczos(iterates: Iterable[Iterate], store: bool, reporter: Reporter) -> tuple[Tensor, Tensor, list[Tensor]]:
    """Return the energies and steps of CG, both (probes, iterations), and the Krylov basis if it was stored."""
    energies, steps = [], []
    basis: list[Tensor] = []
    tolerance = max(_TOLERANCE, settings.cg_tolerance.value())
    for state in with_progress(islice(iterates, settings.max_cg_iterations.value()), "Log-determinant"):
        energies.append(state.energy)
        steps.append(state.step)
        store = store and len(steps) * state.residual.numel() <= _STORED_ELEMENTS
        basis = [*basis, state.preconditioned] if store else []
        if not (error := float(safe_divide(state.energy, energies[0]).max().sqrt())) > tolerance:
            break
    else:
        warn_unconverged(reporter, error, tolerance, len(steps))
    return torch.stack(energies, -1), torch.stack(steps, -1), basis


def _tridiagonal(energies: Tensor, steps: Tensor) -> Tensor:
    """Return the lower half of each probe's Lanczos matrix, from the coefficients of conjugate gradients."""
    inverse, decay = torch.where(steps > 0, 1 / steps, 1.0), safe_divide(energies[:, 1:], energies[:, :-1])
    diagonal = inverse + torch.nn.functional.pad(decay * inverse[:, :-1], (1, 0))
    return torch.diag_embed(diagonal) + torch.diag_embed(-decay.sqrt() * inverse[:, :-1], -1)


def _leading_eigenpairs(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Return the eigenvalues of each symmetric matrix that are not negligible, and their eigenvectors."""
    values, vectors = torch.linalg.eigh(matrices)
    sizes, order = values.abs().sort(-1, descending=True)
    kept = order[:, : max(1, int((sizes > _TOLERANCE * sizes[:, :1]).sum(-1).max()))]
    return values.gather(-1, kept), vectors.take_along_dim(kept.unsqueeze(1), -1)


def _combine(basis: Iterable[Tensor], coefficients: Tensor) -> Tensor:
    """Return Σ_i basis_i·coefficients[:, i] for each probe, (probes, columns, n), a few basis vectors at a time."""
    remaining, total = iter(basis), None
    for block in coefficients.split(8, 1):
        vectors = torch.stack([vector.mT for vector in islice(remaining, block.shape[1])], 1)
        total = block.mT @ vectors if total is None else total.baddbmm_(block.mT, vectors)
    assert total is not None
    return total
