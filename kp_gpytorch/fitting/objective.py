"""The objective of a fit: the log marginal likelihood plus the log priors, in nats, for each member of a batch."""

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import cached_property
from typing import Any, NamedTuple

import gpytorch
import numpy as np
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import GridKernel, InducingPointKernel, RFFKernel
from gpytorch.likelihoods import _GaussianLikelihoodBase
from gpytorch.models import ExactGP
from linear_operator.operators import AddedDiagLinearOperator, LinearOperator
from torch import Tensor

from kp_gpytorch.conversion.tree import our_kernels
from kp_gpytorch.diagnostics import (
    LARGE_DENSE_SIZE,
    ApproximateFallbackWarning,
    Reporter,
    require_finite_inputs,
    require_finite_targets,
    warnings_silenced,
)
from kp_gpytorch.direct.score import FAILURES, DirectScore, Scores, direct_score
from kp_gpytorch.fitting.gaussian import log_prob_of_observed
from kp_gpytorch.fitting.parameters import ParameterTable, free_parameters
from kp_gpytorch.fitting.prior_bounds import PriorTerm, prior_terms
from kp_gpytorch.fitting.statistics import Targets, as_array
from kp_gpytorch.models import KPExactGP
from kp_gpytorch.operators.symmetric import SymmetricOperator
from kp_gpytorch.prediction.priors import interleaved, is_task_major
from kp_gpytorch.randomness import FixedDraws
from kp_gpytorch.solvers.selection import ALWAYS_EXACT

#: When the gain in sight is this many nats, each parameter is within 1/70 of a standard error of the peak.
_TOLERANCE = 1e-4
#: If this many passes over parts of a batch all fail, the fault is the model's and not one member's.
_MOST_FAILED_PASSES = 31


class Terms(NamedTuple):
    """The two parts of the objective, each (*batch,), and the gradient of their total in the tensors asked for."""

    log_likelihood: Tensor
    log_prior: Tensor
    gradients: list[Tensor]


def gradients_of(total: Tensor, parameters: Sequence[Tensor]) -> list[Tensor]:
    """Return the gradients, with zero for a parameter that is not used, and leave each ``.grad`` alone."""
    if not parameters or not total.requires_grad:
        return [torch.zeros_like(each) for each in parameters]
    return list(torch.autograd.grad(total, parameters, materialize_grads=True))


def first_of_each(members: np.ndarray) -> np.ndarray:
    """Return the place at which each member first appears."""
    return np.unique(members, return_index=True)[1]


class Objective(ABC):
    """A model with its data, as a function to maximise. ``batch`` is the shape of its log-likelihood."""

    #: Whether multiplying all variances by one factor changes the value as it does a Gaussian log-density.
    is_gaussian: bool
    #: Whether the latent function has the targets' own units, and is behind no link.
    is_in_target_units = True
    batch: torch.Size
    targets: Targets
    #: The score that goes around the model, if there is one.
    direct: DirectScore | None = None

    def __init__(self, model: Any, likelihood: Any, inputs: tuple[Tensor, ...], y: Tensor) -> None:
        self.model, self.likelihood, self.inputs, self.y = model, likelihood, inputs, y
        #: A module that holds every parameter, whether or not the model holds the likelihood.
        self.root = model
        if getattr(model, "likelihood", None) is not likelihood:
            self.root = gpytorch.Module()
            self.root.model, self.root.likelihood = model, likelihood
        #: The tensors that each evaluation optimises by itself, and that the search therefore leaves alone.
        self.inner_parameters: list[Tensor] = []
        #: The passes through the model, or through the data of the member that has had the most.
        self.evaluations = 0
        #: What the first row that failed raised.
        self.first_error: Exception | None = None
        self._may_draw, self._has_succeeded = True, False
        values = as_array(y)
        self.has_missing = not np.isfinite(values).all()
        if self.has_missing or not values.size:
            if np.isnan(values).all():
                raise ValueError(
                    "fit needs at least one target that is not NaN. Give the model its training data first."
                )
            require_finite_targets(y.masked_fill(y.isnan(), 0.0))
        for x in inputs:
            require_finite_inputs(x)

    @property
    def is_direct(self) -> bool:
        """Whether one pass takes any rows, at a cost in proportion to their number, and leaves the model alone."""
        return self.direct is not None

    @cached_property
    def table(self) -> ParameterTable:
        """The free parameters."""
        return ParameterTable(free_parameters(self.root, self.inner_parameters), self.batch)

    @cached_property
    def _passes(self) -> np.ndarray:
        """The rows of each member that the direct score has had."""
        return np.zeros(self.table.members, int)

    @cached_property
    def _priors(self) -> list[PriorTerm]:
        return prior_terms(self.root)

    @cached_property
    def resting(self) -> np.ndarray:
        """For each member, the latest values that worked. It has those in a pass that is for other members."""
        return self.table.read()

    @property
    def may_use_neighbours(self) -> bool:
        """Whether the user has allowed the neighbours' approximation, and there are enough data for it to run."""
        is_large = self.observations.max() > ALWAYS_EXACT
        return bool(is_large) and any(kernel._memory.neighbours for kernel in our_kernels(self.model))

    @property
    def tolerance(self) -> float:
        """The gain in nats below which a search has converged."""
        return _TOLERANCE

    @cached_property
    def observations(self) -> np.ndarray:
        """The number of observed targets of each member, (*batch,)."""
        return np.zeros(self.batch) + (~np.isnan(self.targets.values)).sum((-2, -1))

    def prior(self, model: Any) -> MultivariateNormal:
        """Return the prior at the training inputs, of the model or of a stand-in for it."""
        if not self._may_draw:
            return model.forward(*self.inputs)
        with FixedDraws():
            return model.forward(*self.inputs)

    @contextmanager
    def _fixed_draws(self) -> Iterator[None]:
        """Give a whole evaluation the same random draws each time, until one has shown that the model makes none."""
        if not self._may_draw:
            yield
            return
        with FixedDraws() as draws:
            yield
        self._may_draw = draws.has_drawn

    def log_prior(self) -> Tensor:
        """Return each member's log prior. A prior that the members share counts once, and is divided among them."""
        total = torch.zeros(self.batch, dtype=torch.float64, device=self.y.device)
        for module, prior, closure in self._priors:
            term = prior.log_prob(closure(module))
            is_batched = term.shape[: len(self.batch)] == self.batch
            total = total + (term.reshape(*self.batch, -1).sum(-1) if is_batched else term.sum() / self.batch.numel())
        return total

    @abstractmethod
    def evaluate(self, parameters: Sequence[Tensor], members: np.ndarray | None = None) -> Terms:
        """Return the objective at the model's current values, and its gradient in these tensors.

        If ``members`` of the flattened batch are given, the terms of the others may be left out.
        """

    def score(self, values: np.ndarray, members: np.ndarray | None = None, with_gradient: bool = True) -> Scores:
        """Score (k, size) rows of constrained values, each on the data of one of the (k,) ``members``.

        By default row i is member i's, or every row the only member's. A row that fails has a log-likelihood of -inf,
        and harms no other. Rows of different members share a pass, and the model is left with the last pass's values.
        """
        members = np.arange(len(values)) % self.table.members if members is None else members
        if self.direct is not None:
            with self._fixed_draws() if self._may_draw else nullcontext():
                scores = self.direct(values, members, with_gradient)
            np.add.at(self._passes, members, 1)
            self.evaluations = max(self.evaluations, int(self._passes[members].max(initial=0)))
            self.first_error = self.direct.first_error
            return scores
        scores = Scores(np.full(len(values), -math.inf), np.zeros(len(values)), np.zeros(values.shape))
        waiting = np.arange(len(values))
        while len(waiting):
            first = first_of_each(members[waiting])
            groups, waiting, failures = deque([waiting[first]]), np.delete(waiting, first), 0
            while groups and (self._has_succeeded or failures < _MOST_FAILED_PASSES):
                rows = groups.popleft()
                try:
                    for whole, part in zip(scores, self._pass(values[rows], members[rows], with_gradient)):
                        whole[rows] = part
                except FAILURES as error:
                    # One member's failure must not be the others', so bisection finds it.
                    self.first_error, failures = self.first_error or error, failures + 1
                    groups += np.array_split(rows, 2) if len(rows) > 1 else []
        return scores

    def _pass(self, values: np.ndarray, members: np.ndarray, with_gradient: bool) -> Scores:
        table, every = self.table, self.resting.copy()
        every[members] = values
        raws = table.write(every)
        with torch.set_grad_enabled(with_gradient):
            terms = self.evaluate(table.raws if with_gradient else [], members if len(members) < len(every) else None)
        likelihood, prior = (as_array(each).reshape(len(every), -1).sum(-1)[members] for each in terms[:2])
        gradient = table.in_values(terms.gradients, raws)[members] if with_gradient else np.zeros_like(values)
        is_valid = np.isfinite(likelihood + prior) & np.isfinite(gradient).all(-1)
        self.resting[members[is_valid]], self._has_succeeded = values[is_valid], True
        return Scores(
            np.where(is_valid, likelihood, -math.inf),
            np.where(is_valid, prior, 0.0),
            np.where(is_valid[:, None], gradient, 0.0),
        )

    def start_afresh(self) -> None:  # noqa: B027
        """Let the evaluations from here on owe nothing to the earlier ones."""

    def restore_best(self) -> None:  # noqa: B027
        """Give the inner parameters, if there are any, the values that they had at the best evaluation."""


class ExactObjective(Objective):
    """The marginal likelihood of an `ExactGP`, with its added loss terms. It puts the model in train mode."""

    is_gaussian = True

    def __init__(self, model: ExactGP) -> None:
        if model.train_inputs is None or model.train_targets is None:
            raise ValueError("The model has no training data. Call model.set_train_data(x, y, strict=False) first.")
        if not isinstance(model.likelihood, _GaussianLikelihoodBase):
            raise TypeError("An ExactGP needs a Gaussian likelihood. For any other, use a KPVariationalStrategy.")
        # BoTorch's models hold transformed inputs in eval mode.
        if not isinstance(model, KPExactGP) or not all(each.training for each in model.modules()):
            model.train()
        super().__init__(model, model.likelihood, tuple(model.train_inputs), model.train_targets)
        if isinstance(model, KPExactGP):
            self.batch, self.targets = self.y.shape[:-1], Targets.of(self.y, has_tasks=False)
            self.is_accelerated, self._may_estimate = True, False
            if self.table.members == self.batch.numel():
                self.direct = direct_score(model, self.table.raws)
            if self.direct is not None:
                self._may_draw = not type(model.mean_module).__module__.startswith("gpytorch.")
                return
            del self.table
        with torch.no_grad(), warnings_silenced():
            prior = self.prior(model)
        event = prior.event_shape
        if self.y.shape[-len(event) :] != event:
            raise ValueError(
                f"The targets have shape {tuple(self.y.shape)}, but the model's outputs end in {tuple(event)}. "
                "Give one target for each input and task, and squeeze any last axis of size 1."
            )
        self.batch = torch.broadcast_shapes(prior.batch_shape, self.y.shape[: -len(event)])
        self.targets = Targets.of(self.y, isinstance(prior, MultitaskMultivariateNormal))
        self.is_accelerated = bool(our_kernels(model))
        self._may_estimate = not self.is_accelerated and self._must_estimate(event.numel())

    def _must_estimate(self, size: int) -> bool:
        """Return whether a stock model is too large to solve exactly, and warn if it is, or if that is slow."""
        kinds = {type(module) for module in self.model.modules()}
        if size > LARGE_DENSE_SIZE and any(issubclass(kind, GridKernel) for kind in kinds):
            Reporter().warn(
                ApproximateFallbackWarning,
                "fit is using GPyTorch's stochastic estimate of this model's likelihood, with fixed probes, so it may "
                "stop short. Drop the grid kernel and call kp_gpytorch.accelerate(model) for an exact one.",
            )
            return True
        if not kinds & {InducingPointKernel, RFFKernel}:
            reason = "fit solves a stock model by Cholesky. Call kp_gpytorch.accelerate(model) first."
            rows = self.targets.values.shape[-1]
            Reporter().announce_dense((*self.batch, rows, rows), self.y.device, reason, copies=4)
        return False

    def _likelihood_inputs(self) -> Sequence[Tensor]:
        transform = getattr(self.model, "transform_inputs", None)
        return [transform(x) for x in self.inputs] if transform else self.inputs

    def marginal(self) -> tuple[Tensor, LinearOperator, Tensor]:
        """Return the mean and the covariance of the targets, and the targets, all flat and in one order."""
        marginal = self.likelihood(interleaved(self.model(*self.inputs)), *self._likelihood_inputs())
        # Our solvers work in float64, and answer in it if the targets are. A float32 sum would hide small gains.
        y = self.y.double() if self.is_accelerated else self.y
        y = (y.mT if is_task_major(marginal) else y).flatten(-len(marginal.event_shape))
        return marginal.loc, marginal.lazy_covariance_matrix, y

    def _log_likelihood(self, members: np.ndarray | None) -> Tensor:
        """Return each member's log marginal likelihood of the targets that are not NaN, summed over its points."""
        mean, covariance, y = self.marginal()
        if members is not None:
            covariance = covariance.evaluate_kernel()
        # Indexing would lose a stock operator's structure, and would make neighbours be chosen again.
        is_plain = isinstance(covariance, SymmetricOperator) or type(covariance) is AddedDiagLinearOperator
        if members is None or not is_plain or self._may_estimate or self.may_use_neighbours:
            total = log_prob_of_observed(mean, covariance, y, self._may_estimate).double()
        else:
            index = tuple(torch.from_numpy(each).to(y.device) for each in np.unravel_index(members, self.batch))
            mean, y = (each.expand(*self.batch, -1)[index] for each in (mean, y))
            covariance = covariance.expand(*self.batch, *covariance.shape[-2:])[index]
            part = log_prob_of_observed(mean, covariance, y, self._may_estimate).double()
            total = part.new_zeros(self.batch).index_put(index, part)
        return sum((term.loss(*self._likelihood_inputs()) for term in self.model.added_loss_terms()), total)

    def evaluate(self, parameters: Sequence[Tensor], members: np.ndarray | None = None) -> Terms:
        self.evaluations += 1
        with self._fixed_draws():
            log_likelihood, log_prior = self._log_likelihood(members).expand(self.batch), self.log_prior()
            gradients = gradients_of((log_likelihood + log_prior).sum(), parameters)
        return Terms(log_likelihood.detach(), log_prior.detach(), gradients)
