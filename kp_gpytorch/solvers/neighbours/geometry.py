"""Which points are near each other under a covariance.

There are two measures. *Coordinates* divide each column by the kernel's reach along it, and suit a k-d tree. They are
all that a radial kernel needs. The *correlation distance*, -log|ρ|, also sees a sphere, a rotation or a season (Kang
and Katzfuss, 2023). It ranks what the tree proposes.
"""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from kp_gpytorch.covariance.expansions import Gaussian, RationalQuadratic
from kp_gpytorch.covariance.factors import CUTOFF, Factor, FiniteRank
from kp_gpytorch.covariance.features import OneTask, Periodic, Tasks
from kp_gpytorch.covariance.matern import Matern
from kp_gpytorch.covariance.radial import RadialMatern
from kp_gpytorch.covariance.terms import Covariance, columns_of, is_noise
from kp_gpytorch.interrupts import interrupts_deferred
from kp_gpytorch.solvers.neighbours.constants import DIVERGENCE, VAST
from kp_gpytorch.solvers.neighbours.reach import Floats, reaches

Rows = NDArray[np.int64]

#: Under these factors the correlation falls with the distance in coordinates.
_RADIAL = Matern | RadialMatern | Gaussian | RationalQuadratic
#: Tasks are set at most this many neighbourhoods apart, which leaves half the digits for sums of their coordinates.
_MOST_APART = 1e8


def ranking_covariance(covariance: Covariance) -> Covariance:
    """Return a constant copy of the factors that say which points are near.

    A task or a covariate multiplies a field by the same amount at any distance. Ranking by it would fill a list with
    far points of one task, though a near point of a related task tells much more.
    """

    def ranks(factor: Factor) -> bool:
        return isinstance(factor, Periodic) or not isinstance(factor, FiniteRank)

    terms = {number: tuple(filter(ranks, term)) for number, term in enumerate(covariance.terms) if not is_noise(term)}
    kept = [number for number, term in terms.items() if term]
    parameters = covariance.parameters.detach().clone()
    if not kept:
        return Covariance.of((), parameters, covariance.width)
    scales = covariance.only(kept).scales.detach().clamp(min=1e-100)
    return Covariance(tuple(terms[number] for number in kept), parameters, scales, covariance.width)


def task_families(covariance: Covariance) -> dict[int, tuple[int, ...]]:
    """Return, for each column of tasks, a number for each task that is equal among tasks that some term relates."""
    links: dict[int, list[Tensor]] = {}
    for term in covariance.terms:
        for factor in {each.columns: each for each in term if isinstance(each, Tasks) and not is_noise(term)}.values():
            matrix = covariance.parameters_of(factor).detach().view(factor.count, -1)
            # Tasks of correlation ρ tell each other ρ²/2 nats. Up to half the aimed divergence is left out.
            is_related = matrix.square() > DIVERGENCE * matrix.diagonal().outer(matrix.diagonal())
            links.setdefault(factor.columns[0], []).append(is_related)
    # A term that does not read the column relates all its tasks.
    fields = sum(not is_noise(term) for term in covariance.terms)
    return {column: _components(own) for column, own in links.items() if len(own) == fields}


def _components(links: list[Tensor]) -> tuple[int, ...]:
    with interrupts_deferred():
        from scipy.sparse.csgraph import connected_components

    count = min(map(len, links))
    matrix = torch.stack([each[:count, :count] for each in links]).any(0).cpu().numpy()
    return tuple(connected_components(matrix)[1].tolist())


def correlations(covariance: Covariance, left: Tensor, right: Tensor) -> Tensor:
    """Return |ρ| between (*batch, m, d) and (*batch, k, d) points. Where the kernel gives no number, it is 0."""
    here, there = (covariance.variance_at(each).rsqrt() for each in (left, right))
    return (covariance.between(left, right).abs() * here.unsqueeze(-1) * there.unsqueeze(-2)).nan_to_num(0, 0, 0)


class Geometry:
    """The two measures of one covariance at fixed parameters. They take *points*, which are numpy rows from `place`."""

    @torch.no_grad()
    def __init__(self, x: Tensor, covariance: Covariance, neighbours: int) -> None:
        self.covariance, self.families = ranking_covariance(covariance), task_families(covariance)
        self.columns, x = list(columns_of(self.covariance.factors)), x[:, : covariance.width]
        self.task_columns = list(columns_of([each for each in covariance.factors if isinstance(each, Tasks | OneTask)]))
        self.is_radial = all(isinstance(factor, _RADIAL) for factor in self.covariance.factors)
        self.reach = reaches(x, self.covariance, tuple(self.columns), neighbours)
        values = x.detach().cpu().numpy()[:, self.columns]
        # Measured from a far point, the others would lose their digits.
        self.origin = np.quantile(values, 0.5, axis=0, method="lower") if self.columns else values[0]
        #: In coordinates, no two training points that tell anything of each other are this far apart along any column.
        self.apart = min(1 + 2 * float((np.ptp(values, axis=0) / self.reach).max(initial=0)), _MOST_APART)

    @torch.no_grad()
    def place(self, x: Tensor) -> Floats:
        """Return the points of (m, d) inputs: their columns, and last their prior standard deviations."""
        x = x.detach()[:, : self.covariance.width]
        spread = self.covariance.variance_at(x).sqrt().expand(len(x))
        return torch.cat([x, spread.unsqueeze(-1)], 1).cpu().numpy()

    def coordinates(self, points: Floats) -> Floats:
        """Return coordinates in which a neighbourhood is about 1 across."""
        with np.errstate(over="ignore"):
            scaled = ((points[..., self.columns] - self.origin) / self.reach).clip(-VAST, VAST)
        families = [
            self.apart * np.take(family, points[..., column, None].astype(np.int64), mode="clip")
            for column, family in self.families.items()
            if max(family)
        ]
        return np.concatenate([scaled, *families], -1) if self.columns or families else np.zeros_like(points[..., :1])

    def are_related(self, left: Tensor, right: Tensor) -> Tensor:
        """Return whether each pair of (*batch, m, d) and (*batch, k, d) inputs has its tasks in one family."""
        found = left.new_ones((), dtype=torch.bool)
        for column, family in self.families.items():
            here, there = (left.new_tensor(family)[each[..., column, None].long()] for each in (left, right))
            found = found & (here == there.mT)
        return found

    @torch.no_grad()
    def distances(self, points: Floats, others: Floats) -> Floats:
        """Return the correlation distances between (*batch, m, ·) and (*batch, k, ·) points, (*batch, m, k)."""
        left, right = (torch.as_tensor(each, device=self.covariance.scales.device) for each in (points, others))
        sizes = self.covariance.between(left[..., :-1], right[..., :-1]).abs() / (left[..., -1:] * right[..., -1:].mT)
        sizes = sizes * self.are_related(left, right) if self.families else sizes
        found = -sizes.nan_to_num(0, 0, 0).log().cpu().numpy()
        # Between points that are as good as independent, coordinates break the tie.
        if (is_far := found >= CUTOFF).any():
            here, there = self.coordinates(points), self.coordinates(others)
            squares = sum((here[..., at, None] - there[..., None, :, at]) ** 2 for at in range(here.shape[-1]))
            found = np.where(is_far, CUTOFF + np.sqrt(squares), found)
        return found
