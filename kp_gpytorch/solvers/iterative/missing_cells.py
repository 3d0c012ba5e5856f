"""The observed block of a noisy full grid, as a preconditioner.

With P the whole grid's matrix and B the block of P⁻¹ on the missing cells, the observed block's inverse is a Schur
complement of P⁻¹, and its determinant is det P·det B. B is well conditioned unless the holes are wide, so plain
conjugate gradients serve for it. P⁻¹ cut down to the observed cells would not do: it is far off on smooth vectors.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from kp_gpytorch import settings
from kp_gpytorch.diagnostics import Reporter
from kp_gpytorch.solvers.base import Estimate
from kp_gpytorch.solvers.grids.noisy_grid import NoisyGridSolver
from kp_gpytorch.solvers.iterative.conjugate_gradients import column_dots, descend
from kp_gpytorch.solvers.iterative.stochastic_logdet import fixed_signs, log_ratio
from kp_gpytorch.solvers.iterative.sums import scatter_rows


class ObservedBlock:
    """``cells`` are the observed cells of the ``whole`` grid, each once."""

    def __init__(self, whole: NoisyGridSolver, cells: Tensor, reporter: Reporter) -> None:
        self._whole, self._cells, self._size, self._reporter = whole, cells, whole.grid.size, reporter
        self._budget, self._tolerance = settings.max_cg_iterations.value(), settings.cg_tolerance.value()
        is_observed = torch.zeros(self._size, dtype=torch.uint8, device=cells.device).index_fill_(0, cells, 1)
        self._missing = is_observed.argsort(stable=True)[: self._size - len(cells)]

    def _multiply_block(self, values: Tensor) -> Tensor:
        return self._whole.solve_detached(scatter_rows(values, self._missing, self._size))[self._missing]

    def solve_detached(self, rhs: Tensor) -> Tensor:
        """Fill the holes with the values that get no weight in the whole grid's solution."""
        filled = scatter_rows(rhs, self._cells, self._size)
        if len(self._missing):
            leak = self._whole.solve_detached(filled)[self._missing]
            goal = self._tolerance**2 * column_dots(leak, leak)
            filled[self._missing] = descend(self._multiply_block, lambda values: values, -leak, goal, self._budget)[0]
        return self._whole.solve_detached(filled)[self._cells]

    def quadratic(self, vectors: Tensor) -> Tensor:
        return self._whole.quadratic(scatter_rows(vectors, self._cells, self._size))

    def sample(self, signs: Callable[[int], Tensor]) -> Tensor:
        return self._whole.sample(signs)[self._cells]

    def estimate_logdet(self) -> Estimate:
        def quadratic(vectors: Tensor) -> Tensor:
            return self._whole.inv_quad(scatter_rows(vectors, self._missing, self._size))

        if not len(self._missing):
            return self._whole.estimate_logdet()
        probes = fixed_signs(self._size, self._whole.noise, seed=1)(len(self._missing))
        block = log_ratio(
            self._multiply_block, quadratic if self._whole.requires_grad else None, probes, None, self._reporter
        )
        return self._whole.estimate_logdet().plus(block)
