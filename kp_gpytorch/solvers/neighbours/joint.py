"""The posterior at many points at once, for draws and densities.

The new points go from coarse to fine, and each is conditioned on its nearest earlier ones and its nearest data.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from kp_gpytorch.backends.gradients import without_tape
from kp_gpytorch.backends.storage import pieces
from kp_gpytorch.progress import with_progress
from kp_gpytorch.solvers.neighbours.local import FILLER_NOISE, Seen, cholesky, whitening
from kp_gpytorch.solvers.neighbours.plan import Plan
from kp_gpytorch.solvers.neighbours.root import SparseRoot, SparseWhitening
from kp_gpytorch.solvers.neighbours.search import NOBODY, Ordered, coarse_to_fine

#: New points may repeat, and have no noise. They get this share of their prior variance.
_JITTER = 1e-11
#: A new point is conditioned on this many times more data than new points.
_DATA_SHARE = 3


class JointSolver(SparseRoot):
    """At (m, d) points, with ``count`` neighbours among them. ``uncertainty`` maps loadings to columns of V."""

    def __init__(
        self, x: Tensor, noise: Tensor, seen: Seen, plan: Plan, count: int, uncertainty: Callable[[Tensor], Tensor]
    ) -> None:
        self._x, self._noise, self._seen, self._plan, self._uncertainty = x, noise, seen, plan, uncertainty
        self._count = count

    def _whitening_and_low_rank(self) -> tuple[SparseWhitening, Tensor]:
        plan, count = self._plan, self._count
        points = plan.metric.place(self._x)
        lists = plan.on_device(Ordered(points, coarse_to_fine(points), 1).groups(count))
        rows, results = (1 + _DATA_SHARE) * count, []
        for part in with_progress(pieces(lists, 8 * rows * (rows + self._seen.observed.rank)), "Drawing"):
            data = plan.surroundings.around(points[part[:, -1].detach().cpu().numpy()], _DATA_SHARE * count)
            results.append(without_tape(self._conditionals, part, plan.on_device(data)))
        weights, loadings = (torch.cat(parts) for parts in zip(*results))
        sparse = SparseWhitening(lists, weights)
        return sparse, self._uncertainty(sparse.by_row(loadings))

    def _conditionals(self, lists: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        """For the last point of each list: its row of W, and its whitened loadings on the knots."""
        seen, new = self._seen, self._x[lists]
        of_data, features = seen.observed.local(data)
        own, cross = seen.split(new, data, features)
        noise = self._noise.expand(len(self._x), 1)[lists, 0] + _JITTER * self._plan.metric.variance
        of_new = (
            seen.covariance.between(new, new) - own @ own.mT + noise.where(lists != NOBODY, FILLER_NOISE).diag_embed()
        )
        matrices = torch.cat([torch.cat([of_data, cross.mT], -1), torch.cat([cross, of_new], -1)], -2)
        on_data, on_new = whitening(cholesky(matrices), 1).split([data.shape[1], lists.shape[1]], -1)
        return on_new, on_data @ features + on_new @ own
