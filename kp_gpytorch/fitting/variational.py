"""The evidence lower bound of a model with `KPVariationalStrategy`, as a function of its hyperparameters alone.

Each evaluation first takes natural-gradient steps until the pseudo-observations have converged (Khan and Lin, 2017).
There the gradient with the approximation held fixed is the whole gradient, so the optimiser of exact models serves.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from gpytorch import likelihoods
from gpytorch.mlls import VariationalELBO
from torch import Tensor

from kp_gpytorch.diagnostics import warnings_silenced
from kp_gpytorch.fitting.objective import Objective, Terms, gradients_of
from kp_gpytorch.fitting.statistics import Targets, as_array
from kp_gpytorch.models.counts import CountLikelihood
from kp_gpytorch.randomness import FixedDraws
from kp_gpytorch.variational import KPVariationalStrategy
from kp_gpytorch.variational.concavity import may_rise, rises, without_rise
from kp_gpytorch.variational.expectations import expected_log_probs
from kp_gpytorch.variational.quadrature import Marginals

#: Under neighbours the marginals and the likelihood are approximated apart, so the bound and its gradient disagree. On
#: the `presence` benchmark that is by about a nat, or by this times the root of the number of observations.
_APPROXIMATE_TOLERANCE = 0.005
#: They converge linearly, mostly in under ten steps. A point that needs more than this is far from the best.
_MAX_STEPS = 40
#: Under these likelihoods the latent function has the targets' own units.
_LOCATION_FAMILIES = likelihoods._GaussianLikelihoodBase, likelihoods.StudentTLikelihood, likelihoods.LaplaceLikelihood
#: Levels tried for a latent function behind a link. As logarithms of a rate they reach from 1e-7 to 1e7.
_LEVELS = range(-16, 17)


class VariationalObjective(Objective):
    """The bound at the best pseudo-observations, which each evaluation finds from the best so far."""

    is_gaussian = False

    def __init__(self, model: Any, likelihood: Any, targets: Tensor) -> None:
        (strategy,) = (each for each in model.modules() if isinstance(each, KPVariationalStrategy))
        strategy.use_own_inputs()
        model.train()
        likelihood.train()
        super().__init__(model, likelihood, (strategy.inducing_points,), targets)
        self.inner_parameters = [each for each in model.variational_parameters() if each.requires_grad]
        size = strategy.inducing_points.shape[-2]
        self._elbo = VariationalELBO(likelihood, model, num_data=size)
        if isinstance(likelihood, CountLikelihood):
            likelihood.require_counts(targets, likelihood.exposure)
        with torch.no_grad(), warnings_silenced(), FixedDraws():
            marginals = model(*self.inputs)
        has_tasks = len(marginals.event_shape) == 2 and targets.shape[-2:-1] == (size,)
        if targets.shape[-1:] != (size,) and not has_tasks:
            raise ValueError(
                f"targets has shape {tuple(targets.shape)}, but the strategy has {size} training inputs. Give one "
                "target for each, and squeeze any last axis of size 1."
            )
        self._strategy, self._size, self._missing = strategy, size, targets.isnan()
        self._filled = targets.masked_fill(self._missing, targets[~self._missing][0].item())
        self.batch = torch.broadcast_shapes(marginals.batch_shape, targets.shape[: -1 - has_tasks])
        self.targets = Targets.of(targets, has_tasks)
        self.is_in_target_units = isinstance(likelihood, _LOCATION_FAMILIES)
        if isinstance(likelihood, CountLikelihood) and likelihood.has_log_link and not has_tasks:
            self._start_from_counts(likelihood)
        elif not self.is_in_target_units:
            level = as_array(self._best_level(marginals.mean))[..., None]
            self.targets = self.targets._replace(mean=level, variance=np.ones_like(level))
        #: Whether the likelihood may turn out not to be log-concave, and whether it has. See `without_rise`.
        self._may_rise, self._has_risen = len(marginals.event_shape) == 1 and may_rise(likelihood), False
        #: Whether the search is over. An evaluation then takes no steps, and gives the ELBO itself.
        self._is_final = False
        self._best = torch.full(self.batch, -math.inf, dtype=torch.float64, device=targets.device)
        self._best_state = self._first_state = self._state()
        #: The best value and state before `start_afresh`.
        self._before = self._best, self._best_state

    @property
    def tolerance(self) -> float:
        if self.may_use_neighbours:
            return _APPROXIMATE_TOLERANCE * float(self.observations.max()) ** 0.5
        return super().tolerance

    @torch.no_grad()
    def _start_from_counts(self, likelihood: CountLikelihood) -> None:
        """Let the starts see log rates in place of the counts, and begin any blank pseudo-observations at those."""
        log_rates, means = likelihood.rough_rates(self.y)
        rough = Targets.of(log_rates, has_tasks=False)
        # Small counts hide how much their rate varies.
        self.targets = rough._replace(variance=rough.variance + 1 / (1 + as_array(means).mean(-1, keepdims=True)))
        if all(each.shape == self.y.shape and not each.any() for each in self.inner_parameters):
            for parameter, start in zip(self.inner_parameters, likelihood.first_pseudo_observations(self.y)):
                parameter.copy_(start)

    @torch.no_grad()
    def _best_level(self, mean: Tensor) -> Tensor:
        """Return the constant function under which the targets are likeliest, for each member."""
        if mean.dim() > len(self.batch) + 1:
            return mean.new_zeros(())
        scores = []
        for level in _LEVELS:
            marginals = Marginals.having(torch.full_like(mean, level), torch.ones_like(mean))
            with FixedDraws():
                scores.append(self._expected_log_likelihood(marginals).nan_to_num(-math.inf))
        return _LEVELS[0] + torch.stack(scores).argmax(0)

    def _expected_log_likelihood(self, marginals: Any) -> Tensor:
        if not self.has_missing:
            terms = self._elbo._log_likelihood_term(Marginals.of(marginals), self.y)
        elif isinstance(self.likelihood, likelihoods._GaussianLikelihoodBase) and self.targets.has_tasks:
            # This likelihood would sum over the tasks itself, the missing ones included.
            noise = self.likelihood.forward(marginals.mean).variance
            squares = (self._filled - marginals.mean).square() + marginals.variance
            terms = (-(squares / noise + (2 * math.pi * noise).log()) / 2).masked_fill(self._missing, 0.0)
        else:
            terms = expected_log_probs(self.likelihood, self.y, marginals)
        return terms.double().reshape(*self.batch, -1).sum(-1)

    def _of_rows(self, mean: Tensor, variance: Tensor) -> Tensor:
        return expected_log_probs(self.likelihood, self.y, Marginals.having(mean, variance))

    def _climbed_expectation(self, marginals: Any) -> Tensor:
        """Return the expected log-likelihood, less any rise with the variance, once the first has been seen."""
        if not self._may_rise or self._is_final:
            return self._expected_log_likelihood(marginals)
        mean, variance = marginals.mean, Marginals.of(marginals).variance
        self._has_risen = self._has_risen or rises(self._of_rows, mean, variance)
        terms = without_rise(self._of_rows, mean, variance) if self._has_risen else self._of_rows(mean, variance)
        return terms.double().reshape(*self.batch, -1).sum(-1)

    def _state(self) -> list[Tensor]:
        return [each.detach().clone() for each in self.inner_parameters]

    def _by_member(self, values: Tensor) -> Tensor:
        """Shape (*batch,) values so that they broadcast against the pseudo-observations."""
        natural = self.inner_parameters[0]
        if natural.shape[: len(self.batch)] != self.batch:
            return values.flatten()[0]
        return values.view(*self.batch, *[1] * (natural.dim() - len(self.batch)))

    def _select(self, is_new: Tensor, new: list[Tensor], old: list[Tensor]) -> list[Tensor]:
        return [torch.where(self._by_member(is_new), first, second) for first, second in zip(new, old)]

    def _bound_at(self, state: list[Tensor], parameters: Sequence[Tensor]) -> Terms:
        self.evaluations += 1
        with torch.no_grad():
            for parameter, value in zip(self.inner_parameters, state):
                parameter.copy_(value)
        with torch.enable_grad(), self._fixed_draws():
            expected = self._climbed_expectation(self.model(*self.inputs))
            bound, log_prior = expected - self.model.variational_strategy.kl_divergence(), self.log_prior()
            # GPyTorch takes these off its bound for each row, and not off the sum.
            bound = bound - self._size * sum(term.loss() for term in self.model.added_loss_terms())
            gradients = gradients_of((bound + log_prior).sum(), [*self.inner_parameters, *parameters])
        return Terms(bound.detach().expand(self.batch), log_prior.detach(), gradients)

    def evaluate(self, parameters: Sequence[Tensor], members: np.ndarray | None = None) -> Terms:
        count, state = len(self.inner_parameters), self._best_state
        # The limits that steps at other parameters have set would make these crawl.
        self._strategy._latest.trust_region = None
        terms = self._bound_at(state, parameters)
        bound, natural = terms.log_likelihood, terms.gradients[:count]
        # The steps must settle well within the search's own tolerance.
        tolerance = self.tolerance / 10
        rate, is_current = torch.ones_like(bound), True
        for _ in range(_MAX_STEPS if count and not self._is_final else 0):
            trial = [value + self._by_member(rate) * step.nan_to_num(0, 0, 0) for value, step in zip(state, natural)]
            terms = self._bound_at(trial, parameters)
            gain = terms.log_likelihood - bound
            # A step that overshoots is taken back, and tried again at a lower rate.
            is_kept = gain > -tolerance
            state = self._select(is_kept, trial, state)
            natural = self._select(is_kept, terms.gradients[:count], natural)
            bound, is_current = terms.log_likelihood.where(is_kept, bound), bool(is_kept.all())
            rate = torch.where(is_kept, (1.5 * rate).clamp(max=1.0), rate / 4)
            # A point that is far behind the best needs only a rough value.
            if (gain.abs() < tolerance + 1e-3 * (self._best - bound - terms.log_prior).clamp(min=0)).all():
                break
        if not is_current:
            terms = self._bound_at(state, parameters)
        total = terms.log_likelihood + terms.log_prior
        self._best_state = self._select(total > self._best, state, self._best_state)
        self._best = self._best.fmax(total)
        return terms._replace(gradients=terms.gradients[count:])

    def start_afresh(self) -> None:
        self._before = self._best, self._best_state
        self._best, self._best_state = torch.full_like(self._best, -math.inf), self._first_state

    @torch.no_grad()
    def restore_best(self) -> None:
        self._is_final = True
        value_before, state_before = self._before
        if self.inner_parameters:
            self._best_state = self._select(value_before > self._best, state_before, self._best_state)
        for parameter, value in zip(self.inner_parameters, self._best_state):
            parameter.copy_(value)
