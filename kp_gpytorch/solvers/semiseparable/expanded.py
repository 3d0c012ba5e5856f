"""Terms that are semiseparable only once they are rewritten as sums.

An RBF, RQ or spectral mixture kernel becomes a sum of damped waves (`covariance.expansions`). A kernel that is
indefinite on its sites becomes a sum of definite ones (`covariance.indefinite`). The semiseparable solver sees only
those sums, and its callers see only the user's terms.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from kp_gpytorch.broadcasting import take_columns
from kp_gpytorch.covariance.expansions import Expandable, Expansion
from kp_gpytorch.covariance.factors import Factor
from kp_gpytorch.covariance.features import Tasks
from kp_gpytorch.covariance.indefinite import definite_terms
from kp_gpytorch.covariance.terms import Covariance, Term, columns_of, is_noise, ranges
from kp_gpytorch.covariance.waves import EXPANSION_ERROR
from kp_gpytorch.diagnostics import PrecisionLossWarning
from kp_gpytorch.solvers.base import Function, Posterior, Solver, TermSubset
from kp_gpytorch.solvers.dense import SolvePosterior
from kp_gpytorch.solvers.problem import Problem, TrainingSide
from kp_gpytorch.solvers.routes import SOLVE, Job, Work
from kp_gpytorch.transforms import inspect_values

#: Below this noise, as a share of the expanded terms' variance, an expansion's error shows in the results. A solve
#: amplifies `EXPANSION_ERROR` by up to the inverse of that share, which here gives 1e-8.
_LOW_NOISE = 5e-5
#: Up to this many points, dense Cholesky then runs instead, since it takes well under a second. More get a warning.
_MAX_DENSE_POINTS_AT_LOW_NOISE = 2000
#: Below this share the results may have no digits left.
_TINY_NOISE = 1e-8
#: Dense Cholesky is then worth a long wait, up to this many points, whose matrix takes 0.8 GB.
_MAX_DENSE_POINTS_AT_TINY_NOISE = 10_000
#: Each site takes a state, and the route allows no more states than this.
_MAX_SITES = 2048
#: The RBF has a shorter and coarser expansion for sparse data. It keeps nine digits while one lengthscale holds no more
#: points than `_SPARSE_PRECISION` times the noise's share of the variance, nor more than `_MAX_SPARSE_POINTS`.
_SPARSE_PRECISION, _MAX_SPARSE_POINTS = 3000, 128
_BEYOND_REACH = (
    "The expansion of RQKernel holds up to three spans of the data from their ends, and some new points lie beyond. "
    "Predict at those separately."
)


class _Expanded(NamedTuple):
    """A rewritten problem, with the ``expansion`` that maps its terms back to the user's, along the column ``time``."""

    problem: Problem
    expansion: Expansion
    time: int
    #: The least and the greatest time of the data.
    ends: tuple[float, float]


def expanded(problem: Problem) -> Problem:
    """Return a problem with no batch, rewritten in semiseparable terms. It is returned as it is if none needs that."""
    found = _expansion_of(problem)
    return problem if found is None else found.problem


def _expansion_of(problem: Problem) -> _Expanded | None:
    """Return the problem's expansion, or None if it needs none."""
    # The result is cached on the problem, as `cached_property` would do, since each route asks several times.
    if "_expanded" not in vars(problem):
        vars(problem)["_expanded"] = found = _expand(problem)
        if found is not None:
            vars(found.problem)["_expanded"] = None
    return vars(problem)["_expanded"]


def _covariances(problem: Problem) -> list[Covariance]:
    return [problem.covariance, *([problem.training_side.covariance] if problem.training_side else [])]


def _expand(problem: Problem) -> _Expanded | None:
    """Rewrite smooth kernels as waves, and then indefinite kernels on sites as definite ones."""
    factors = problem.covariance.factors
    if not problem.size or all(each.is_definite and not isinstance(each, Expandable) for each in factors):
        return None
    found = _with_waves(problem)
    if found is None and not problem.times:
        return None
    series = problem if found is None else found.problem
    parts = [
        definite_terms(each, problem.layout.sites, min(_MAX_SITES, problem.size // 2)) for each in _covariances(series)
    ]
    if parts[0] is None:
        return found
    start = Expansion.whole(problem.covariance) if found is None else found.expansion
    expansions = [start.into(each) for each in parts]
    return _Expanded(_as_problem(problem, expansions), expansions[0], series.time, found.ends if found else (0.0, 0.0))


def _with_waves(problem: Problem) -> _Expanded | None:
    """Return the problem with its smooth kernels expanded into waves, or None if that would not help."""
    layout = problem.layout
    expandable = columns_of([factor for factor in problem.covariance.factors if isinstance(factor, Expandable)])
    if not expandable:
        return None

    # The time is the column with the most distinct values, since any other needs a state for each of its values.
    columns = list(dict.fromkeys((*problem.times, *expandable)))
    time = max(columns, key=layout.distinct) if len(columns) > 1 else columns[0]
    if time not in expandable:
        return None
    (first,), (last,) = layout.once(("ends", time), lambda: ranges(take_columns(layout.x, [time])))
    sparse, covariances = _sparse_lengthscale(problem, time), _covariances(problem)
    expansions = [found for each in covariances if (found := Expansion.of(each, time, last - first, sparse))]
    if not expansions:
        return None
    series = _as_problem(problem, expansions)
    is_worse = problem.times not in ((), (time,)) and problem.states <= series.states
    return None if is_worse else _Expanded(series, expansions[0], time, (first, last))


def _as_problem(problem: Problem, expansions: Sequence[Expansion]) -> Problem:
    """Return the problem with new terms: the expansion of its covariance, and then that of any `TrainingSide`."""
    owners, most = expansions[0].owners, problem.ranges.most_scales
    # The parts of a term have large scales of both signs, which cancel. So they share out the scale of their term.
    shares = [most[owner] / owners.count(owner) for owner in owners]
    training_side = problem.training_side and TrainingSide(problem.training_side.x, expansions[1].covariance)
    return replace(
        problem,
        covariance=expansions[0].covariance,
        ranges=problem.ranges._replace(most_scales=shares),
        training_side=training_side,
    )


def _expanded_in(term: Term, time: int) -> list[Factor]:
    """Return the term's factors that are expanded into waves along ``time``."""
    return [factor for factor in term if isinstance(factor, Expandable) and time in factor.columns]


def _expanded_variance(problem: Problem, time: int) -> float:
    """Return a positive bound on the variance of the terms that are expanded."""
    covariance, variance = problem.covariance, 0.0
    for term, scale in zip(covariance.terms, problem.ranges.most_scales):
        if _expanded_in(term, time):
            for factor in (each for each in term if not each.is_correlation):
                extent = take_columns(problem.layout.extent(), factor.columns)
                scale *= ranges(factor.largest(extent, covariance.parameters_of(factor).detach()))[1][0]
            variance += abs(scale)
    return max(variance, 1e-300)


def _sparse_lengthscale(problem: Problem, time: int) -> float:
    """Return the lengthscale below which the data are sparse enough for the RBF's shorter expansion.

    That is the length of the shortest interval that holds too many points.
    """
    layout, noise_share = problem.layout, problem.ranges.least_noise / _expanded_variance(problem, time)
    count = int(min(_MAX_SPARSE_POINTS, _SPARSE_PRECISION * noise_share))
    if not 0 < count < problem.size:
        return 0.0

    def shortest() -> float:
        times = layout.ordering(time).sort(take_columns(layout.x, [time])).double()
        return ranges(times[count:] - times[:-count])[0][0]

    return layout.once(("shortest interval", time, count), shortest)


def _observed_noise(problem: Problem) -> float:
    """Return the least variance of the observations' noise in any direction, with any part that tasks share."""
    if problem.observed_noise is not None:
        # A summary's rows are more precise than the observations, but fewer, so an error counts as it did there.
        return problem.observed_noise
    covariance, least = problem.covariance, problem.ranges.least_noise
    for term, scale in zip(covariance.terms, problem.ranges.most_scales):
        if is_noise(term) and len(term) == 2 and isinstance(tasks := term[1], Tasks):
            matrix = covariance.parameters_of(tasks).unflatten(-1, (tasks.count, tasks.count))
            least += scale * inspect_values(lambda each: float(torch.linalg.eigvalsh(each).min()), matrix)
    return least


def _low_noise_message(problem: Problem, job: Job) -> str | None:
    """Return a message if the job inverts a matrix whose noise is too low to hide the error of its expansion."""
    found = _expansion_of(problem)
    if found is None or job.work in Work.PRODUCTS or (job.work is Work.ROOT and not problem.is_noisy):
        return None
    names = [factor.name for factor in _expanded_in(problem.covariance.factors, found.time)]
    if not names or _observed_noise(problem) >= _LOW_NOISE * _expanded_variance(problem, found.time):
        return None
    return (
        f"The expansion of {names[0]} is off by up to {EXPANSION_ERROR:.0e} of its variance, which shows where the "
        f"noise is below {_LOW_NOISE:.0e} of that variance. Raise the noise's lower bound, or use a KPMaternKernel."
    )


def expansion_refusal(problem: Problem, job: Job) -> str | None:
    """Return why dense Cholesky should do the job in place of the expansion, or None if it need not."""
    found = _expansion_of(problem)
    if found is not None and job.points is not None and not _reaches(found, job.points):
        return _BEYOND_REACH
    if found is None or problem.size > _MAX_DENSE_POINTS_AT_TINY_NOISE:
        return None
    has_tiny_noise = _observed_noise(problem) < _TINY_NOISE * _expanded_variance(problem, found.time)
    return (
        _low_noise_message(problem, job) if problem.size <= _MAX_DENSE_POINTS_AT_LOW_NOISE or has_tiny_noise else None
    )


def warn_of_low_noise(whole: Problem, term: Problem) -> None:
    """Warn if the noise of the ``whole`` problem is too low for the expansion of one ``term``.

    This is for iterative solvers, which solve with the whole and only multiply by the term.
    """
    noisy = replace(term, ranges=term.ranges._replace(least_noise=whole.ranges.least_noise))
    if whole.is_noisy and (message := _low_noise_message(noisy, SOLVE)) is not None:
        whole.kernel_state.warn(PrecisionLossWarning, message)


def solver_with_expansions(problem: Problem, job: Job, build: Callable[[Problem], Solver]) -> Solver:
    """Return a solver of the problem, where ``build`` makes the solver of a problem that needs no expansion."""
    if (found := _expansion_of(problem)) is None:
        return build(problem)
    if (message := _low_noise_message(problem, job)) is not None:
        problem.kernel_state.warn(PrecisionLossWarning, message)
    return _ExpandedSolver(problem, found, build(found.problem))


def _reaches(found: _Expanded, *points: Tensor) -> bool:
    """Return whether the expansion holds at every distance among the data and these points."""
    if found.expansion.reach == math.inf:
        return True
    times = [take_columns(x, [found.time]) for x in points if x.numel()]
    least, most = ranges(*times) if times else ([], [])
    return max([found.ends[1], *most]) - min([found.ends[0], *least]) <= found.expansion.reach


class _ExpandedSolver(Solver):
    """The solver of an expansion, presented in the user's terms.

    New points beyond the expansion's reach take the kernel's own formula.
    """

    def __init__(self, problem: Problem, found: _Expanded, series: Solver) -> None:
        self._problem, self._expansion_of, self._series = problem, found, series
        self.method, self.has_root, self.guard = series.method, series.has_root, series.guard

    def matmul(self, rhs: Tensor) -> Tensor:
        return self._series.matmul(rhs)

    def solve(self, rhs: Tensor) -> Tensor:
        return self._series.solve(rhs)

    def logdet(self) -> Tensor:
        return self._series.logdet()

    def inv_quad(self, rhs: Tensor) -> Tensor:
        return self._series.inv_quad(rhs)

    def inv_quad_logdet(self, target: Tensor, mean: Tensor | None = None) -> tuple[Tensor, Tensor]:
        return self._series.inv_quad_logdet(target, mean)

    def factor(self, rhs: Tensor, inverse: bool = False, transposed: bool = False) -> Tensor:
        return self._series.factor(rhs, inverse, transposed)

    def marginals(self, x: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        return self._series.marginals(x, residual)

    def redrawn(self, samples: Tensor) -> Tensor:
        return self._series.redrawn(samples)

    def inverse_diagonal(self) -> Tensor:
        return self._series.inverse_diagonal()

    def cross_matmul(self, rhs: Tensor) -> Function:
        near, problem = self._series.cross_matmul(rhs), self._problem
        return lambda x: near(x) if self.is_near(x) else problem.covariance.between(x, problem.x.double()) @ rhs

    def posterior(self, subset: TermSubset = None) -> Posterior:
        owners, points = self._expansion_of.expansion.owners, self._problem.training_side or self._problem
        waves = None if subset is None else tuple(term for term, owner in enumerate(owners) if owner in subset)
        near = self._series.posterior(waves)
        if self._expansion_of.expansion.reach == math.inf:
            return near
        return _NearOrFarPosterior(self, near, SolvePosterior(self, points.x.double(), points.covariance, subset))

    def is_near(self, *points: Tensor) -> bool:
        """Return whether the expansion reaches these points. If not, and they are many, warn of the dense work."""
        is_near, shape = _reaches(self._expansion_of, *points), (points[0].shape[:-1].numel(), self._problem.size)
        if not is_near:
            self._problem.kernel_state.announce_dense(shape, points[0].device, _BEYOND_REACH, copies=3)
        return is_near


class _NearOrFarPosterior(Posterior):
    """A posterior that uses the expansion for points within its reach, and the kernel's own formula for others."""

    def __init__(self, solver: _ExpandedSolver, near: Posterior, far: Posterior) -> None:
        self._solver, self._near, self._far = solver, near, far

    def _at(self, *points: Tensor) -> Posterior:
        return self._near if self._solver.is_near(*points) else self._far

    def fit(self, residual: Tensor) -> Function:
        near, far = self._near.fit(residual), cache(torch.enable_grad()(lambda: self._far.fit(residual)))
        return lambda x: near(x) if self._solver.is_near(x) else far()(x)

    def variance(self, x: Tensor) -> Tensor:
        return self._at(x).variance(x)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        return self._at(left, right).covariance(left, right)

    def joint(self, x: Tensor, noise: Tensor) -> Solver | None:
        return self._at(x).joint(x, noise)
