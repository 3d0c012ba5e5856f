"""The split of the covariance into a global part of low rank, QQᵀ, and the rest, which is taken a few rows at a time.

Q holds each point's *features*: its covariances with a few well-spread *knots*, whitened.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from linear_operator.utils.errors import NotPSDError
from torch import Tensor

from kp_gpytorch.backends.storage import PIECE_ELEMENTS
from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.solvers.neighbours.search import NOBODY

#: The knots get this share of their variance as noise. That moves a little from one part to the other, and no more.
_KNOT_JITTER = 1e-9
#: A row that only fills a list has so much noise that it tells nothing.
FILLER_NOISE = 1e100
#: The entries of the local matrices in one piece on the CPU, so that a kernel's temporaries stay in the cache.
_CACHED_ENTRIES = 2**18


def cholesky(matrices: Tensor) -> Tensor:
    lower, failures = torch.linalg.cholesky_ex(matrices)
    if failures.any():
        raise NotPSDError(
            "The covariance of some neighbours is singular in float64: they are repeats, or nearly so for this "
            "lengthscale, and there is too little noise. Drop or average the repeats, or use a GaussianLikelihood."
        )
    return lower


def whitening(lower: Tensor, members: int) -> Tensor:
    """The last rows of each inverse factor. They map a group's values to its members' standardised surprises."""
    last = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device)[:, -members:]
    return torch.linalg.solve_triangular(lower.mT, last, upper=True).mT


def log_variances(lower: Tensor, members: Tensor) -> Tensor:
    """Of each of the (groups, size) members, given the rows before it. Fillers get zero."""
    return 2 * lower.diagonal(dim1=-2, dim2=-1)[:, -members.shape[1] :].log().where(members != NOBODY, 0.0)


def in_pieces(lists: Tensor, rank: int) -> tuple[Tensor, ...]:
    """Split (groups, rows) lists so that their matrices and features take little memory."""
    rows = lists.shape[1]
    return lists.split(max(1, _CACHED_ENTRIES // rows**2 if lists.is_cpu else PIECE_ELEMENTS // (rows * (rows + rank))))


class Knots(NamedTuple):
    points: Tensor
    #: The Cholesky factor of their covariance.
    lower: Tensor

    @staticmethod
    def at(points: Tensor, covariance: Covariance) -> Knots:
        if not len(points):
            return Knots(points.detach(), points.new_zeros(0, 0))
        matrix = covariance.between(points, points)
        jitter = _KNOT_JITTER * (matrix.diagonal() + matrix.diagonal().mean()) + 1e-100
        return Knots(points, cholesky(matrix + jitter.diag_embed()))

    def features(self, x: Tensor, covariance: Covariance) -> Tensor:
        """(m, rank), for (m, d) points."""
        if not len(self.points):
            return x.new_zeros(len(x), 0)
        return torch.linalg.solve_triangular(self.lower, covariance.between(x, self.points).mT, upper=False).mT


class Observed(NamedTuple):
    """The training rows, in float64 and with no batch."""

    x: Tensor
    #: (n, 1)
    noise: Tensor
    covariance: Covariance
    knots: Knots

    @property
    def rank(self) -> int:
        return len(self.knots.points)

    def local(self, lists: Tensor) -> tuple[Tensor, Tensor]:
        """For (groups, rows) lists: the rest's covariance, noise included, and the rows' features."""
        points = self.x[lists]
        matrices = self.covariance.between(points, points)
        features = points[..., :0].detach()
        if self.rank:
            # Close groups share most of their rows.
            distinct, places = lists.unique(return_inverse=True)
            features = self.knots.features(self.x[distinct], self.covariance)
            features = features.index_select(0, places.flatten()).view(*lists.shape, -1)
            matrices.baddbmm_(features, features.mT, alpha=-1)
        matrices.diagonal(dim1=-2, dim2=-1).add_(self.noise[lists, 0].where(lists != NOBODY, FILLER_NOISE))
        return matrices, features


class Seen(NamedTuple):
    """The training rows as new points see them: through some of the terms, or with gradients of their own."""

    observed: Observed
    x: Tensor
    covariance: Covariance

    @property
    def requires_grad(self) -> bool:
        return self.x.requires_grad or self.covariance.requires_grad

    def split(self, new: Tensor, neighbours: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        """For (cells, points, d) new points: their features, and the rest of their covariance with the neighbours."""
        own = self.observed.knots.features(new.flatten(0, 1), self.covariance).unflatten(0, new.shape[:2])
        return own, self.covariance.between(new, self.x[neighbours]) - own @ features.mT
