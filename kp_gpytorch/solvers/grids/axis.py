"""One axis of a grid: its noiseless 1-D correlation matrix K, and kernel interpolation along it.

The interpolant of values y is k(x)ᵀK⁻¹y. Kernel packets (Chen, Ding and Tuo, 2022) write it as φ(x)ᵀΦ⁻¹y, where Φ is
banded and only a few of the basis functions φ are not zero at any x. Where the points are too uneven for packets, a
Kalman smoother gives the interpolant.
"""

import math

import torch
from torch import Tensor

from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.diagnostics import Reporter
from kp_gpytorch.solvers.base import ColumnMap, Function, Posterior, lazy
from kp_gpytorch.solvers.kalman.packets.basis import AUTO_TOLERANCE, Packets
from kp_gpytorch.solvers.kalman.packets.solver import (
    PacketSolver,
    combine_packets,
    warn_of_no_packets,
    warn_of_packet_error,
)
from kp_gpytorch.solvers.kalman.posterior import KalmanPosterior
from kp_gpytorch.solvers.kalman.square_root import SquareRootSolver
from kp_gpytorch.structure.ordering import Ordering

#: Up to this many points, a linear map along an axis is applied as a dense matrix. That takes more arithmetic than a
#: recurrence, but it is a single matrix product. The value is a round number for the crossover.
DENSE_AXIS = 128


def as_matrix(function: ColumnMap, size: int, like: Tensor) -> Tensor:
    """Return the matrix of a linear map on vectors of this ``size``, with the dtype and device of ``like``."""
    return function(torch.eye(size, dtype=like.dtype, device=like.device))


def multiply_by(matrix: Tensor) -> ColumnMap:
    """Return the linear map of a matrix."""
    # The product is laid out column by column, like a scan's, so the next axis needs no transposing copy.
    return lambda values: (values.mT @ matrix.mT).mT


class Axis:
    """One axis, whose ``correlation`` is a single unscaled Matérn factor. Rows are in the axis's own order."""

    def __init__(self, ordering: Ordering, correlation: Covariance, method: str, reporter: Reporter) -> None:
        self.ordering, self.correlation, self._method, self._reporter = ordering, correlation, method, reporter
        self.size, self._no_noise = len(ordering.knots), correlation.rates.new_zeros(1, 1)

    @lazy
    def solver(self) -> SquareRootSolver:
        # A grid amplifies an axis's errors by the other axes' condition numbers, so "auto" takes the exacter form.
        arguments = self.ordering, self.correlation, self._no_noise, 0.0, self._reporter
        if self._method == "packets":
            if not self.ordering.has_ties and (packets := PacketSolver(*arguments)).error < math.inf:
                return packets
            warn_of_no_packets(self._reporter)
        return SquareRootSolver(*arguments)

    @lazy
    def posterior(self) -> Posterior:
        return KalmanPosterior(self.ordering, self.correlation, self._no_noise, None, self._reporter)

    @lazy
    def packets(self) -> Packets | None:
        """The kernel packet basis, or None if it is turned off or would be inaccurate on these points."""
        if self._method == "state_space":
            return None
        packets = Packets(self.ordering, self.correlation.rates, *self.correlation.orders)
        if self._method == "packets" and packets.interpolation_error < math.inf:
            warn_of_packet_error(self._reporter, packets.interpolation_error)
            return packets
        return packets if packets.interpolation_error <= AUTO_TOLERANCE else None

    def coefficients(self, values: Tensor) -> Tensor:
        """Return the interpolant's coefficients in the `local_basis`: Φ⁻¹·values with packets, or else the values."""
        return self.packets.phi.solve(self.ordering.sort(values)) if self.packets else values

    def local_basis(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the indices and values, both (m, width), of the basis functions that are not zero at ``x`` (m, 1)."""
        if self.packets:
            return self.packets.at(x)
        return torch.arange(self.size, device=x.device).expand(len(x), -1), self.cardinal(x)

    def interpolant(self, values: Tensor) -> Function:
        """Return the function from points (m, 1) to the interpolants (m, k) of the columns of ``values``."""
        if packets := self.packets:
            coefficients = self.coefficients(values)
            return lambda x: combine_packets(packets, coefficients, x)
        mean = self.posterior.fit(values.mT)
        return lambda x: mean(x).mT

    def cardinal(self, x: Tensor) -> Tensor:
        """Return the cardinal functions k(x)ᵀK⁻¹, (m, n): the weight of each value in the interpolant at ``x``."""
        if self.packets is None or self.size <= DENSE_AXIS:
            return self._cardinal_functions(x)
        indices, values = self.packets.at(x)
        basis = values.new_zeros(len(x), self.size).scatter_add(1, indices, values)
        return self.ordering.unsort(self.packets.phi.solve(basis.mT, transposed=True)).mT

    @lazy
    def _cardinal_functions(self) -> Function:
        reason = "A long grid axis is too uneven for kernel packets. Even out its spacing, or shorten it."
        self._reporter.announce_dense((self.size, self.size), self._no_noise.device, reason, copies=12)
        return self.interpolant(as_matrix(lambda eye: eye, self.size, self._no_noise))
