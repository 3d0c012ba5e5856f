"""The lazy, exact covariance of a posterior."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from linear_operator.operators import DenseLinearOperator, LinearOperator
from torch import Tensor

from kp_gpytorch.backends.storage import pieces, same_memory
from kp_gpytorch.broadcasting import compact, concatenate_rows
from kp_gpytorch.covariance.terms import is_noise
from kp_gpytorch.operators.base import Index, is_everything
from kp_gpytorch.operators.columns import as_values, side_by_side, weighted
from kp_gpytorch.operators.described import DescribedOperator
from kp_gpytorch.operators.kernel import PriorOperator
from kp_gpytorch.operators.symmetric import SymmetricOperator
from kp_gpytorch.solvers.base import Function, Posterior, Solver, TermSubset
from kp_gpytorch.solvers.dense import DensePosterior, DenseSolver, add_noise
from kp_gpytorch.solvers.grids.schur import ConditionedPosterior
from kp_gpytorch.solvers.jitter import Jitter
from kp_gpytorch.solvers.precision import Guard, largest
from kp_gpytorch.solvers.problem import Problem, TrainingSide
from kp_gpytorch.solvers.routes import SOLVE, Job, Route, Work
from kp_gpytorch.solvers.selection import build_solver, cheapest, choose_joint, choose_posterior
from kp_gpytorch.transforms import uncompiled, under_transform

#: Up to this many points, slices come from the dense matrix, as stock GPyTorch's do. The number is a judgement: it
#: covers the batches of an acquisition function, whose small matrix is cheaper to form than to slice lazily.
MAX_EAGER_POINTS = 64
#: What decides a training covariance's solvers, beside its tensors.
_DESCRIPTION = ("terms", "preference", "is_torch_only", "reads_slopes")
_NO_JOINT_FORM = "Here the joint posterior is dense. Take fewer points."


class Factorisation:
    """A cache of the solvers, posteriors and means of one constant training covariance."""

    def __init__(self, train: PriorOperator | None = None) -> None:
        self._train, self._in_inference_mode = train, torch.is_inference_mode_enabled()
        self._problem: Problem | None = None
        self._solvers: dict[tuple[Route, bool], Solver] = {}
        self._posteriors: dict[tuple[Solver, TermSubset], Posterior] = {}
        self._means: dict[Posterior, tuple[Tensor, Function]] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Factorisation, ()

    def serves(self, train: PriorOperator) -> bool:
        """Return whether this cache was made for the very tensors of ``train``, and may be used now."""
        # A posterior fills its tables lazily, so it must not cross into another autograd mode.
        if self._train is None or train.requires_grad or self._in_inference_mode != torch.is_inference_mode_enabled():
            return False
        if any(getattr(train, name) != getattr(self._train, name) for name in _DESCRIPTION):
            return False
        pairs = zip(self._train.representation(), train.representation())
        return all(ours is theirs or same_memory(compact(ours), compact(theirs)) for ours, theirs in pairs)

    def problem(self, train: PriorOperator) -> Problem:
        self._problem = self._problem or train.problem()
        return self._problem

    def posterior(self, train: PriorOperator, job: Job) -> Posterior:
        """Return the posterior on the route that is cheapest for this job, factorising only once for each route."""
        problem = self.problem(train)
        route = cheapest(problem, job)[0]
        # The members of a batch choose their own routes, and one that suits a mean may have no joint form.
        key = route, job.work is Work.JOINT and problem.members > 1 and not route.takes_batches
        if key not in self._solvers:
            self._solvers[key] = build_solver(route, problem, job)
        solver = self._solvers[key]
        if (solver, job.subset) not in self._posteriors:
            self._posteriors[solver, job.subset] = solver.posterior(job.subset)
        return self._posteriors[solver, job.subset]

    def mean(self, posterior: Posterior, residual: Tensor) -> Function:
        """Return the posterior mean as a function. It is fitted again only for another residual."""
        known = self._means.get(posterior)
        if known is None or known[0] is not residual or residual.requires_grad:
            known = self._means[posterior] = residual, posterior.fit(compact(residual)[..., 0])
        return known[1]


class _DensePosteriors(NamedTuple):
    cached: DensePosterior
    #: The same factor, with the gradients of the training side.
    with_gradients: DensePosterior


class PosteriorOperator(DescribedOperator, SymmetricOperator):
    """The covariance at ``x`` given observations at ``train_x``, and then at a few points ``extra_x``.

    Its arguments are all that it depends on, so it stays differentiable when linear_operator rebuilds it.
    The diagonal never forms the matrix. On a line, neither do products, solves and roots.

    By default GPyTorch differentiates a prediction through the new points' covariances, and holds the training
    covariance fixed. The ``training_*`` arguments are the training points and the parameters with their graphs. Unless
    ``holds_kernel``, the covariance follows the parameters through the training covariance too, as GPyTorch's does.
    """

    deferred_arguments = ("training_x", "training_parameters", "training_scales")

    train_x: Tensor
    train_noise: Tensor | None
    #: A fantasy's points, which are conditioned on by a low-rank update.
    extra_x: Tensor | None
    extra_noise: Tensor | None
    training_x: Tensor | None
    training_parameters: Tensor | None
    training_scales: Tensor | None
    #: Whether gradients treat the training covariance as a constant.
    holds_kernel: bool
    subset: TermSubset
    factorisation: Factorisation

    def _train(self) -> PriorOperator:
        return PriorOperator(self.train_x, noise=self.train_noise, **self.description())

    def _all_observed(self) -> PriorOperator:
        """Return the training covariance, with the extra points as further rows."""
        train = self._train()
        if self.extra_x is None or self.extra_noise is None:
            return train
        parts = (train.noise_column(), self.train_x), (self.extra_noise, self.extra_x)
        noise = concatenate_rows(*(own.expand(*own.shape[:-2], x.shape[-2], 1) for own, x in parts))
        return train.replace(x=concatenate_rows(self.train_x, self.extra_x), noise=noise)

    def _job(self, work: Work, points: Tensor | None = None) -> Job:
        return Job(work, self.shape[:-1].numel(), points, self.subset)

    def _problem_of_all_rows(self) -> Problem:
        """Return the problem of the training rows and the extra ones, with any gradients of the training side."""
        train = self._all_observed()
        if self.training_parameters is None or self.training_scales is None:
            return self._factorisation_of(train).problem(train) if self.extra_x is None else train.problem()
        tracked = train.replace(parameters=self.training_parameters, scales=self.training_scales)
        if not self.holds_kernel and self.training_x is None:
            return tracked.problem()
        covariance, prepare = tracked.narrowed()
        training_side = TrainingSide(prepare(train.x if self.training_x is None else self.training_x), covariance)
        return replace((train if self.holds_kernel else tracked).problem(), training_side=training_side)

    def _factorisation_of(self, train: PriorOperator) -> Factorisation:
        return self.factorisation if self.factorisation.serves(train) else Factorisation()

    def _conditioned(self, base: Posterior) -> ConditionedPosterior | None:
        if self.extra_x is None or self.extra_noise is None:
            return None
        noise = compact(self.extra_noise).double()
        guard = Guard(self.kernel_state, is_noisy=self.train_noise is not None and -largest(-noise) > 0)
        return ConditionedPosterior(base, self.checked_points(self.extra_x), noise, guard)

    def _posterior(self, job: Job) -> Posterior:
        has_gradients, is_joint = self.training_parameters is not None, job.work is Work.JOINT
        if has_gradients and not is_joint and (dense := self._cached_dense_posterior(self._train(), job)):
            return dense.with_gradients
        # An update on the extra points has no joint form.
        if has_gradients or (self.extra_x is not None and is_joint):
            return choose_posterior(self._problem_of_all_rows(), job)
        train = self._train()
        base = self._factorisation_of(train).posterior(train, job)
        return self._conditioned(base) or base

    def mean(self, *residuals: Tensor) -> Tensor:
        """Return the float64 mean (*batch, m), from the training and any extra residuals, each (*batch, rows, 1)."""
        return self.replace(holds_kernel=True).compute(PosteriorOperator._mean, *residuals)[0]

    def _mean(self, *residuals: Tensor) -> list[Tensor]:
        train, points, job = self._train(), self.checked_points(self.x), self._job(Work.MEAN)
        if self.training_parameters is not None:
            return [self._posterior(job).fit(compact(concatenate_rows(*residuals))[..., 0])(points)]
        factorised = self._factorisation_of(train)
        base = factorised.posterior(train, job)
        mean = factorised.mean(base, residuals[0])
        if conditioned := self._conditioned(base):
            mean = conditioned.update(mean, residuals[1][..., 0])
        return [mean(points)]

    @uncompiled
    def eager_moments(self, residual: Tensor) -> Sequence[Tensor] | None:
        """Return the mean and the dense covariance where computing them together saves work, and otherwise None.

        That is at a few points under dense Cholesky, as in an acquisition function. GPyTorch is eager there too.
        """
        if self.shape[-1] > MAX_EAGER_POINTS or under_transform():
            return None
        train = self._train()
        dense = self._cached_dense_posterior(train, self._job(Work.VARIANCE)) if train.fits_cholesky() else None
        if dense is None:
            return None
        cached_mean = self.factorisation.mean(dense.cached, residual)
        mean, matrix = dense.with_gradients.moments(cached_mean, self.checked_points(self.x))
        return mean, matrix if self.noise is None else add_noise(matrix, self.noise_column())

    def _cached_dense_posterior(self, train: PriorOperator, job: Job) -> _DensePosteriors | None:
        """Return the cached posterior if its route is dense Cholesky, and otherwise None."""
        if not self.holds_kernel or self.extra_x is not None or not self.factorisation.serves(train):
            return None
        if not isinstance(cached := self.factorisation.posterior(train, job), DensePosterior):
            return None
        if self.training_parameters is None or self.training_scales is None:
            return _DensePosteriors(cached, cached)
        covariance, prepare = train.replace(parameters=self.training_parameters, scales=self.training_scales).narrowed()
        x = prepare(train.x if self.training_x is None else self.training_x).double()
        return _DensePosteriors(cached, cached.with_gradients(x, covariance, self.kernel_state))

    def prior_variance(self) -> Tensor:
        covariance = self.narrowed()[0]
        return (covariance.only(self.subset) if self.subset else covariance).variance_at(self.checked_points(self.x))

    def solver(self, job: Job = SOLVE) -> Solver:
        points = self.checked_points(self.x)
        job = self._job(Work.JOINT, points)
        choice = choose_joint(self._problem_of_all_rows(), job, self.shape[-1])
        joint = self._posterior(job).joint(points, self.noise_column()) if choice.is_linear else None
        is_cheapest = choice.has_linear_route and not choice.is_linear
        return joint or DenseSolver(lambda: self._formed(is_cheapest)[0], self.jitter is Jitter.ALWAYS)

    @property
    def is_jittered_by_gpytorch(self) -> bool:
        return True

    def why_no_root(self) -> str | None:
        job = self._job(Work.JOINT, self.checked_points(self.x))
        choice = choose_joint(self._problem_of_all_rows(), job, self.shape[-1])
        return None if choice.has_linear_route and not choice.is_linear else _NO_JOINT_FORM

    def _variance(self) -> list[Tensor]:
        variance = self._posterior(self._job(Work.VARIANCE)).variance(self.checked_points(self.x))
        return [variance if self.noise is None else variance + self.noise_column()[..., 0]]

    def _diagonal(self) -> Tensor:
        return self.compute(PosteriorOperator._variance)[0].to(self.dtype).expand(self.shape[:-1]).contiguous()

    def _formed(self, is_cheapest: bool = False) -> list[Tensor]:
        if self.shape[-1] == 1:
            return [self._variance()[0].unsqueeze(-1)]
        if not (is_cheapest or self.is_announced):
            self.kernel_state.announce_dense(self.shape, self.device, _NO_JOINT_FORM, copies=3)
        points = self.checked_points(self.x)
        matrix = self._posterior(self._job(Work.VARIANCE)).covariance(points, points)
        return [matrix if self.noise is None else add_noise(matrix, self.noise_column())]

    def _dense(self) -> Tensor:
        return self.compute(PosteriorOperator._formed)[0]

    @uncompiled
    def root_product(self, rhs: Tensor, inverse: bool = False, transposed: bool = False) -> Tensor:
        samples = super().root_product(rhs, inverse, transposed)
        if self.training_parameters is None or inverse or transposed or rhs.dim() == 1:
            return samples

        def redrawn(operator: PosteriorOperator) -> Sequence[Tensor]:
            """Return zeros that have the samples' gradient in the ``training_*`` arguments."""
            if operator.training_parameters is None:
                return [torch.zeros_like(drawn)]
            result = operator.solver().redrawn(drawn)
            return [result - result.detach()]

        drawn = samples.detach().double()
        fixed = self.replace(x=self.x.detach(), noise=None if self.noise is None else self.noise.detach())
        return samples + fixed.compute(redrawn)[0].to(samples.dtype)

    def plus(self, noise: object) -> PosteriorOperator | None:
        """Add noise that is correlated between the outputs of one point, as a term that only new points have.

        Return None if ``noise`` is anything else.
        """
        if not isinstance(noise, PriorOperator) or not all(map(is_noise, noise.terms)):
            return None
        if self.extra_x is not None:
            return None
        term, count = weighted(noise.covariance()), self.train_x.shape[-2]
        # Each training row is an observation of its own there, with a weight of 0.
        numbers = -1 - torch.arange(count, dtype=torch.float64, device=self.device).unsqueeze(-1)
        columns = torch.nn.functional.pad(numbers, (0, noise.width))
        own_terms = self.subset or range(len(self.terms))
        noise_terms = range(len(self.terms), len(self.terms) + len(term.terms))
        changes = {
            "x": side_by_side(self.x, self.width, as_values(noise.x, self.x, self.width), term.width),
            "train_x": side_by_side(self.train_x, self.width, columns, term.width),
            "subset": (*own_terms, *noise_terms),
            **self.arguments_for(self.covariance().plus(term, self.width)),
        }
        if self.training_parameters is not None and self.training_scales is not None:
            tracked = replace(self.covariance(), parameters=self.training_parameters, scales=self.training_scales)
            tracked = tracked.plus(term, self.width)
            changes |= {"training_parameters": tracked.parameters, "training_scales": tracked.scales}
            if self.training_x is not None:
                changes["training_x"] = side_by_side(self.training_x, self.width, columns, term.width)
            changes |= self.arguments_for(self.covariance().plus(term.map(torch.detach), self.width))
        return self.replace(**changes)

    def _getitem(self, row_index: Index, col_index: Index, *batch_indices: Index | int) -> LinearOperator:
        indices = (*batch_indices, row_index, col_index)
        if self.shape[-1] <= MAX_EAGER_POINTS and not all(map(is_everything, indices)):
            return DenseLinearOperator(self.to_dense()[indices])
        return super()._getitem(row_index, col_index, *batch_indices)

    def _off_diagonal_block(self, rows: Index, columns: Index) -> LinearOperator:
        """Compute a few rows or columns directly, as noisy expected improvement needs against its baseline."""
        numbers = torch.arange(self.shape[-1], device=self.device)
        row_numbers, column_numbers = numbers[rows], numbers[columns]
        if not 0 < min(len(row_numbers), len(column_numbers)) <= MAX_EAGER_POINTS:
            return super()._off_diagonal_block(rows, columns)

        def block(operator: PosteriorOperator) -> list[Tensor]:
            points, posterior = operator.checked_points(operator.x), operator._posterior(operator._job(Work.VARIANCE))
            left, right = points[..., rows, :], points[..., columns, :]
            is_wide = len(row_numbers) < len(column_numbers)
            matrix = posterior.covariance(right, left).mT if is_wide else posterior.covariance(left, right)
            noise = operator.noise_column()
            noise = noise.expand(*noise.shape[:-2], len(numbers), 1)[..., rows, :]
            return [matrix + noise * (row_numbers.unsqueeze(-1) == column_numbers)]

        matrix = self.compute(block)[0].to(self.dtype)
        return DenseLinearOperator(matrix.expand(*self.batch_shape, -1, -1))

    def _get_indices(self, row_index: Tensor, col_index: Tensor, *batch_indices: Tensor) -> Tensor:
        """Take the entries from the dense block of their points, or pair by pair if they are few of that block's."""
        size = self.shape[-1]
        ends = torch.stack(torch.broadcast_tensors(row_index, col_index)).remainder(size)
        points, (rows, columns) = ends.unique(return_inverse=True)
        pairs, places = (ends.amin(0) * size + ends.amax(0)).unique(return_inverse=True)
        if len(points) ** 2 <= MAX_EAGER_POINTS * len(pairs):
            return self.principal_block(points).to_dense()[(*batch_indices, rows, columns)]
        first, second = pairs // size, pairs % size
        is_diagonal = first == second
        entries = [self.principal_block(first[is_diagonal])._diagonal()] if is_diagonal.any() else []
        entries += [] if is_diagonal.all() else self._pair_covariances(torch.stack([first, second], -1)[~is_diagonal])
        order = torch.cat([is_diagonal.nonzero(), (~is_diagonal).nonzero()])[:, 0].argsort()
        return torch.cat(entries, -1)[(*batch_indices, order[places])]

    def _pair_covariances(self, pairs: Tensor) -> list[Tensor]:
        """Return the covariance of each of (k, 2) pairs of distinct rows, in pieces along the last axis.

        Each pair is solved as one member of a batch.
        """
        x = self.x[(None,) * (self.dim() - self.x.dim())]
        job = self._job(Work.JOINT, self.checked_points(self.x))
        is_linear = cheapest(self.without_deferred()._problem_of_all_rows(), job)[0].is_linear
        cost = self.batch_shape.numel() * (MAX_EAGER_POINTS if is_linear else 2 * self.train_x.shape[-2])
        members = (self.replace(x=x[..., some, :].movedim(-3, 0), noise=None) for some in pieces(pairs, cost))
        return [each.to_dense()[..., 0, 1].movedim(0, -1) for each in members]

    def prefers_cholesky(self) -> bool:
        # Monte Carlo acquisition functions need a root that is triangular in the rows' order, and smooth in the points.
        return self.fits_cholesky()
