"""Solves with a covariance through its summary.

With N for the points' noise, and Ñ and K̃ for the noise and the whole covariance of the nodes,

    N^(-1/2)·(K + N)·N^(-1/2)  =  (I - UUᵀ)  +  U·Ñ^(-1/2)·K̃·Ñ^(-1/2)·Uᵀ.

The two parts act on orthogonal spaces, so an inverse, a root and a determinant each follow from those of K̃.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from kp_gpytorch.backends.storage import pieces
from kp_gpytorch.covariance.terms import ranges
from kp_gpytorch.diagnostics import EPSILON
from kp_gpytorch.solvers.base import Posterior, Solver, TermSubset, lazy
from kp_gpytorch.solvers.precision import PRECISION_LIMIT, Guard
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import LIKELIHOOD, Job, Work
from kp_gpytorch.solvers.summary.interpolation import interpolated
from kp_gpytorch.solvers.summary.line import Frame, Line, cells_of
from kp_gpytorch.solvers.summary.plan import Plan
from kp_gpytorch.solvers.summary.posterior import SummaryPosterior
from kp_gpytorch.solvers.summary.reduction import Pooled, Summary, SummaryCache
from kp_gpytorch.solvers.summary.smaller import Choose, SmallerSolvers, smaller_problem
from kp_gpytorch.structure.layout import reusable_tensors
from kp_gpytorch.transforms import keeps_settings

#: A point is isolated if one minus its leverage is below this. That difference has then lost two digits or more.
_ISOLATION_THRESHOLD = 1e-2
#: Each isolated point takes a solve instead, while those have no more entries than this in all: a few seconds' work.
_ISOLATED_ELEMENTS = 2**27
#: A posterior variance is off by about this share of the prior variance.
_VARIANCE_ERROR = 100 * EPSILON


def needs_row_gradients(problem: Problem) -> bool:
    """Return whether a gradient is needed in each point's input or noise, on which the summary itself depends."""
    is_tracked = problem.x.requires_grad or (len(problem.noise) > 1 and problem.noise.requires_grad)
    return is_tracked and torch.is_grad_enabled()


def posterior_job(problem: Problem, plan: Plan) -> Job:
    """Return the smaller problem's job when its posterior is interpolated to all the points."""
    return Job(Work.VARIANCE, min(problem.size, 2 * plan.rows[-1]))


@keeps_settings
class _Pooling(torch.autograd.Function):
    """Gives the `Pooled` statistics of target - mean their gradients in those two ``sides``, by a product with U."""

    @staticmethod
    def forward(ctx: Any, summary: Summary, pooled: Pooled, *sides: Tensor | None) -> tuple[Tensor, Tensor]:
        ctx.summary, ctx.leftover = summary, pooled.leftover
        ctx.shapes = [None if side is None else side.shape for side in sides]
        ctx.set_materialize_grads(False)
        return pooled.targets.clone(), pooled.scatter.clone()

    @staticmethod
    def backward(ctx: Any, grad_targets: Tensor | None, grad_scatter: Tensor | None) -> tuple[Tensor | None, ...]:
        if grad_targets is None or grad_scatter is None:
            # The quadratic form reads both, so both have a gradient or neither does.
            return (None,) * 4
        summary, sites = ctx.summary, ctx.summary.line.sites
        grad_nodes = grad_targets / summary.nodes.roots.unsqueeze(-1)
        grad_row_scatter = grad_scatter if sites is None else grad_scatter[sites.labels]

        def gradient(sign: int, shape: torch.Size) -> Tensor:
            through_nodes = summary.weighted(summary.expand(sign * grad_nodes))
            return through_nodes.addcmul_(ctx.leftover, grad_row_scatter, value=2 * sign).sum_to_size(shape)

        sides = zip((1, -1), ctx.shapes, ctx.needs_input_grad[2:])
        return None, None, *(gradient(sign, shape) if is_needed else None for sign, shape, is_needed in sides)


class SummarySolver(Solver):
    """Solves a problem with no batch through its summary, which is made, or found in the cache, when first needed."""

    method, has_root = "summary", True

    def __init__(self, problem: Problem, job: Job, line: Line, plan: Plan, choose: Choose) -> None:
        self._problem, self._job, self._line, self._plan, self._choose = problem, job, line, plan, choose
        self._frame, self._needs_row_gradients = Frame(line, problem.covariance), needs_row_gradients(problem)
        self._noise = problem.noise.detach() if self._needs_row_gradients else problem.noise
        self._cache = problem.layout.once("summaries", lambda: SummaryCache(line))

    @lazy
    def _site_noise(self) -> Tensor:
        """The noise of one point on each site, (sites or 1, 1). It scales out of the summary."""
        if len(self._noise) == 1:
            return self._noise
        return self._noise[self._line.site_rows].detach()

    def _noise_at(self, keys: Tensor) -> Tensor:
        """Return the `_site_noise` of the rows with these ``keys``."""
        return self._site_noise if len(self._site_noise) == 1 else self._site_noise[cells_of(keys, 0)]

    @cached_property
    def _summary(self) -> Summary:
        with reusable_tensors():
            relative = None if len(self._noise) == 1 else self._noise / self._noise_at(self._line.keys)
        return self._cache.summary(self._plan.stages, relative)

    @lazy
    def _smaller(self) -> SmallerSolvers:
        nodes, frame, layout = self._summary.nodes, self._frame, self._summary.layout(self._frame)
        noise = self._noise_at(nodes.keys) / nodes.roots.square().unsqueeze(-1)
        (least,), (most,) = ranges(noise)
        return SmallerSolvers(smaller_problem(self._problem, frame, layout, noise, (least, most)), self._choose)

    def solve(self, rhs: Tensor) -> Tensor:
        solver = self._smaller.solver(Job(Work.SOLVE, columns=rhs.numel() // self._problem.size))
        noise_root, node_noise_root = self._noise.sqrt(), self._smaller.problem.noise.sqrt()

        def solve_on_nodes(values: Tensor) -> Tensor:
            return node_noise_root * solver.solve(node_noise_root * values)

        return self._summary.through_nodes(solve_on_nodes, rhs / noise_root) / noise_root

    def factor(self, rhs: Tensor, inverse: bool = False, transposed: bool = False) -> Tensor:
        power = -0.5 if inverse else 0.5
        root = partial(self._smaller.factor, inverse=inverse, transposed=transposed)
        scale, node_scale = self._noise**power, self._smaller.problem.noise**-power
        if inverse == transposed:
            return scale * self._summary.through_nodes(lambda values: node_scale * root(values), rhs)
        return self._summary.through_nodes(lambda values: root(node_scale * values), scale * rhs)

    def logdet(self) -> Tensor:
        if self._needs_row_gradients:
            return self.inv_quad_logdet(self._noise.new_zeros(self._problem.size, 1))[1]
        return self._smaller.solver(LIKELIHOOD).logdet() + self._noise_logdet()

    def _noise_logdet(self) -> Tensor:
        """Return log det N - log det Ñ."""
        return self._noise.log().mean() * self._problem.size - self._smaller.problem.noise.log().sum()

    def inv_quad_logdet(self, target: Tensor, mean: Tensor | None = None) -> tuple[Tensor, Tensor]:
        if self._problem.is_torch_only:
            return super().inv_quad_logdet(target, mean)
        if target.dim() > 2 or (mean is not None and mean.dim() > 2):
            columns = (target if mean is None else target - mean).movedim(-2, 0)
            quadratic, logdet = self.inv_quad_logdet(columns.flatten(1))
            return quadratic.view(columns.shape[1:]), logdet
        targets, scatter = _Pooling.apply(self._summary, self._pooled(target, mean), target, mean)
        job = LIKELIHOOD if Work.LIKELIHOOD in self._job.work else self._job
        quadratic, logdet = self._smaller.solver(job).inv_quad_logdet(targets)
        quadratic, logdet = quadratic + (scatter / self._site_noise).sum(0), logdet + self._noise_logdet()
        if not self._needs_row_gradients:
            return quadratic, logdet
        quadratic_zeros, logdet_zero = self._row_gradients((target if mean is None else target - mean).detach())
        return quadratic + quadratic_zeros, logdet + logdet_zero

    @torch.no_grad()
    def _pooled(self, target: Tensor, mean: Tensor | None) -> Pooled:
        if mean is None or (len(mean) > 1 and mean.stride(0)):
            return self._summary.pooled(target if mean is None else target - mean)
        # All rows hold one value of the mean. A constant is a polynomial, so it only shifts the nodes' targets.
        pooled = self._cache.pooled(self._summary, target)
        return pooled._replace(targets=pooled.targets - mean[:1])

    def _row_gradients(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Return zeros with the gradients of the quadratic forms and the log-determinant in each input and noise.

        By Fisher's identity they are those of the expected log-likelihood, under a posterior that is held fixed.
        """
        problem, smaller = self._problem, self._smaller.problem
        fixed = replace(smaller, covariance=smaller.covariance.map(torch.detach), training_side=None)
        times = problem.x[:, self._line.time].double() - self._line.origin
        means, variance = self._moments_at_points(SmallerSolvers(fixed, self._choose), residual, times)
        quadratic = ((residual - means).square() / problem.noise).sum(0)
        logdet = (variance / problem.noise + problem.noise.log()).sum()
        return quadratic - quadratic.detach(), logdet - logdet.detach()

    def _moments_at_points(
        self, solvers: SmallerSolvers, residual: Tensor | None, times: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the posterior means (n, k) for the columns of any ``residual``, and the variances (n, 1)."""
        posterior = solvers.posterior(posterior_job(self._problem, self._plan))
        mean = None if residual is None else posterior.fit(self._summary.targets(residual).mT)

        def moments(times: Tensor, keys: Tensor) -> Tensor:
            points = self._frame.points_at(times, keys)
            variance = posterior.variance(points).unsqueeze(-1)
            return variance if mean is None else torch.cat([mean(points).mT, variance], -1)

        values = interpolated(moments, self._line, self._plan.posterior_stages, times, self._line.keys)
        return values[:, :-1], values[:, -1:]

    def marginals(self, x: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        columns = residual.reshape(-1, self._problem.size).mT
        means, variance = self._moments_at_points(self._smaller, columns, self._line.times)
        return means.mT.reshape(residual.shape), variance[:, 0].clamp(min=0)

    def inverse_diagonal(self) -> Tensor:
        """Return the diagonal of K⁻¹ as (1 - leverage)/noise. A leverage is a posterior variance over the noise."""
        size, noise = self._problem.size, self._noise[:, 0]
        unexplained = 1 - self._moments_at_points(self._smaller, None, self._line.times)[1][:, 0] / noise
        diagonal, isolated = unexplained / noise, (unexplained < _ISOLATION_THRESHOLD).nonzero()[:, 0]
        if len(isolated) * size > _ISOLATED_ELEMENTS:
            self._report_isolated_points(float(unexplained.detach().min()))
        elif len(isolated):
            rows = torch.arange(size, device=isolated.device).unsqueeze(-1)
            exact = [self._inv_quad_of_units(rows == some, some) for some in pieces(isolated, size)]
            diagonal = diagonal.index_fill(0, isolated, 0.0).index_add(0, isolated, torch.cat(exact))
        return diagonal

    def _inv_quad_of_units(self, units: Tensor, rows: Tensor) -> Tensor:
        """Return the inverse's diagonal at some ``rows`` as a sum of squares, given their unit vectors (n, k)."""
        on_nodes = self._summary.project(units.double())
        rest = (units.double() - self._summary.expand(on_nodes)).square().sum(0)
        solver = self._smaller.solver(Job(Work.SOLVE, columns=len(rows)))
        from_nodes = solver.inv_quad(on_nodes * self._smaller.problem.noise.sqrt())
        return (rest + from_nodes) / self._noise.expand(len(units), 1)[rows, 0]

    def _report_isolated_points(self, unexplained: float) -> None:
        error = _VARIANCE_ERROR / self._problem.noise_ratio / max(unexplained, EPSILON)
        Guard(self._problem.kernel_state).check_error(
            error,
            PRECISION_LIMIT,
            "Many precise points lie far from any other, so rounding may leave a relative error of {error} in their "
            "leave-one-out variances. Raise the noise's lower bound.",
        )

    def posterior(self, subset: TermSubset = None) -> Posterior:
        job = self._job._replace(subset=subset)
        return SummaryPosterior(self._problem, self._smaller, self._frame, self._summary.targets, job)
