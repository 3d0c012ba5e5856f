"""Solves with kernel packets, by banded LU (Chen, Ding and Tuo, 2022).

With B = scale·Φ + noise·A, which is banded, the covariance with its noise is B·A⁻¹. So

    solve = A·B⁻¹y        log det = log|det B| - log|det A|        mean at x = scale·φ(x)ᵀB⁻¹y

A is a difference operator of order 2q, so whatever factorises it loses digits as the points draw together. The packets
therefore run only where an estimate of that error allows, and the square-root filter runs elsewhere.
"""

from torch import Tensor

from kp_gpytorch.diagnostics import PacketAccuracyWarning, Reporter
from kp_gpytorch.solvers.base import Function, Posterior, PosteriorWithMean, Solver, TermSubset, lazy
from kp_gpytorch.solvers.kalman.packets.banded import Banded
from kp_gpytorch.solvers.kalman.packets.basis import WARNING_TOLERANCE, Packets
from kp_gpytorch.solvers.kalman.square_root import SquareRootSolver
from kp_gpytorch.structure.lookup import take_rows


def combine_packets(packets: Packets, coefficients: Tensor, x: Tensor) -> Tensor:
    """Return Σ_j φ_j(x)·coefficients_j, (*batch, m, k), for coefficients of shape (*batch, n, k)."""
    indices, values = packets.at(x)
    rows = take_rows(coefficients, indices.flatten(-2)).unflatten(-2, indices.shape[-2:])
    return (rows * values.unsqueeze(-1)).sum(-2)


def warn_of_packet_error(reporter: Reporter, error: float) -> None:
    """Warn if the packets' estimated relative ``error`` is above `WARNING_TOLERANCE`, or is NaN."""
    if not error <= WARNING_TOLERANCE:
        reporter.warn(
            PacketAccuracyWarning,
            f"Kernel packets have an estimated relative error of {error:.0e} here: the inputs are too close together "
            'for this lengthscale. Use method="auto" or method="state_space".',
        )


def warn_of_no_packets(reporter: Reporter) -> None:
    """Warn that the square-root filter stands in for packets that were forced, and do not exist."""
    reporter.warn(
        PacketAccuracyWarning,
        "Kernel packets do not exist in float64 for repeated or nearly repeated inputs (estimated error inf), "
        'so the state-space form ran. Use method="auto".',
    )


class PacketSolver(SquareRootSolver):
    """The solver of one Matérn term by kernel packets.

    Roots, leave-one-out and predictive variances have no banded form, and are inherited from the square-root filter.
    """

    method = "packets"

    @lazy
    def packets(self) -> Packets:
        return Packets(self.ordering, self.covariance.rates, self.dynamics.size)

    @lazy
    def _noisy_phi(self) -> Banded:
        return self.packets.noisy_phi(self.covariance.scales, self.noise)

    @lazy
    def error(self) -> float:
        """The estimated relative error of solves, products and the log-determinant."""
        return self.packets.algebra_error(self._noisy_phi)

    @property
    def _checked_phi(self) -> Banded:
        warn_of_packet_error(self.reporter, self.error)
        return self._noisy_phi

    def matmul(self, rhs: Tensor) -> Tensor:
        return self.ordering.unsort(self._checked_phi.matmul(self.packets.a.solve(self.ordering.sort(rhs))))

    def solve(self, rhs: Tensor) -> Tensor:
        return self.ordering.unsort(self.packets.a.matmul(self._checked_phi.solve(self.ordering.sort(rhs))))

    def logdet(self) -> Tensor:
        return self._checked_phi.log_abs_det() - self.packets.a.log_abs_det()

    inv_quad = Solver.inv_quad

    def posterior(self, subset: TermSubset = None) -> Posterior:
        return PosteriorWithMean(super().posterior, self._fit)

    def _fit(self, residual: Tensor) -> Function:
        """Return the posterior mean. Without noise A drops out of it, and with A the limit on the points' density."""
        is_noiseless = not self.noise.any()
        if is_noiseless:
            warn_of_packet_error(self.reporter, self.packets.interpolation_error)
        banded = self._noisy_phi if is_noiseless else self._checked_phi
        coefficients = banded.solve(self.ordering.sort(residual.unsqueeze(-1))) * self.covariance.scales
        return lambda x: combine_packets(self.packets, coefficients, x).squeeze(-1)
