"""The variational strategy."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ApproximateGP, ExactGP
from gpytorch.variational import _VariationalStrategy
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from kp_gpytorch.backends.storage import same_values
from kp_gpytorch.prediction.cache_key import CacheKey
from kp_gpytorch.prediction.fit import FitCache
from kp_gpytorch.prediction.observations import Observations
from kp_gpytorch.prediction.posterior import ModelPosterior, conditioning
from kp_gpytorch.prediction.priors import by_point, readable, shaped_like
from kp_gpytorch.solvers.routes import Job, Work
from kp_gpytorch.solvers.selection import choose_solver
from kp_gpytorch.transforms import uncompiled
from kp_gpytorch.variational.fantasies import fantasy_model
from kp_gpytorch.variational.hooks import variational_hooks
from kp_gpytorch.variational.pseudo_observations import NaturalGradient, PseudoObservations, Trust
from kp_gpytorch.variational.wrappers import Approximation, Multitask, mixed


class _Latest:
    """What the last call left for the next. Copies and pickles start empty."""

    def __init__(self) -> None:
        self.kl: tuple[CacheKey, Tensor] | None = None
        self.trust: Trust | None = None
        self.cache = FitCache()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Latest, ()


class KPVariationalStrategy(_VariationalStrategy):
    """The best Gaussian approximation under any likelihood, in O(n) time and memory. It replaces `VariationalStrategy`.

    Train on all of ``train_x`` at once, with `gpytorch.optim.NGD` for ``model.variational_parameters()``. In train
    mode the model gives the marginals at ``train_x``. In eval mode it gives the joint posterior anywhere. It may
    be the base of an `IndependentMultitaskVariationalStrategy` or an `LMCVariationalStrategy`.

    :param model: the `ApproximateGP`, whose kernel has an exact solver.
    :param train_x: all the training inputs, (n,) or (*batch, n, d), in any order and with ties.
    :param batch_shape: that of the model, if its kernel or its mean has a batch that ``train_x`` lacks.
    :param num_tasks: the outputs for each input, if ``forward`` returns a `MultitaskMultivariateNormal`.
    """

    def __init__(
        self, model: ApproximateGP, train_x: Tensor, batch_shape: torch.Size | None = None, num_tasks: int = 1
    ) -> None:
        points = train_x.detach().unsqueeze(-1) if train_x.dim() == 1 else train_x.detach()
        batch = torch.broadcast_shapes(points.shape[:-2], batch_shape or ())
        pseudo = PseudoObservations(points.shape[-2] * num_tasks, batch, points)
        super().__init__(model, points, pseudo, learn_inducing_locations=False)
        self.variational_params_initialized.fill_(1)
        self._latest = _Latest()
        variational_hooks.install()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        variational_hooks.install()

    def _clear_cache(self) -> None:
        # A training loop may call train() at every step.
        self._latest.kl, self._latest.cache = None, FitCache()

    @property
    def prior_distribution(self) -> MultivariateNormal:
        return self._prior(self.inducing_points)

    @property
    def variational_distribution(self) -> Approximation:
        return Approximation(self.kl_divergence)

    def _prior(self, *inputs: Tensor, **kwargs: Any) -> MultivariateNormal:
        return by_point(self.model.forward(*inputs, **kwargs))

    def _observe(self, prior: MultivariateNormal) -> Observations:
        """The pseudo-observations as data. Only the prior has a graph."""
        pseudo, covariance = self._variational_distribution, readable(prior, "KPVariationalStrategy")
        needed, held = (*prior.batch_shape, covariance.shape[-1]), tuple(pseudo.natural_vec.shape)
        sizes = zip(reversed(needed[:-1]), (*reversed(held[:-1]), *[0] * len(needed)))
        if needed[-1] != held[-1] or any(size not in (1, ours) or not ours for size, ours in sizes):
            raise ValueError(
                f"The model's prior has shape {needed}, but there are pseudo-observations for {held}. Give "
                "KPVariationalStrategy the model's batch_shape and num_tasks."
            )
        if not (pseudo.natural_vec.isfinite().all() and pseudo.natural_diag.isfinite().all()):
            raise ValueError(
                "The pseudo-observations are not finite. Check the targets for NaN, and start again at a lower NGD "
                "rate."
            )
        noisy = covariance.with_noise(pseudo.precision.reciprocal().unsqueeze(-1))
        return Observations.of(noisy, pseudo.targets.unflatten(-1, prior.event_shape), prior)

    def _marginals_and_kl(self, prior: MultivariateNormal) -> tuple[Tensor, Tensor, Tensor]:
        pseudo, (operator, residual) = self._variational_distribution, self._observe(prior)
        precision = pseudo.precision
        with torch.no_grad():
            problem = operator.detach().problem()
            solver = choose_solver(problem, Job(Work.MARGINALS))
            offset, variance = solver.marginals(problem.x.double(), residual[..., 0].detach())
            # Any noise that the prior has of its own belongs to the function.
            noise = operator.noise_column()[..., 0]
            own, share = readable(prior, "").noise_column()[..., 0], 1 / (precision * noise)
            offset, variance = offset + own / noise * (residual[..., 0] - offset), (variance * share + own) * share
            mean = offset + prior.loc
            spent = ((pseudo.natural_vec - precision * mean) * offset - precision * variance + precision.log()).sum(-1)
        job = Job(Work.LIKELIHOOD | Work.MARGINALS)
        quadratic, logdet = operator.compute(lambda each, rows: each.solver(job).inv_quad_logdet(rows), residual)
        # With the approximation held fixed, the divergence has the gradient of the pseudo-observations' likelihood.
        kl = 0.5 * (logdet + spent + (quadratic - quadratic.detach()).squeeze(-1))
        return mean, variance.expand_as(mean), kl

    @uncompiled
    def __call__(self, x: Tensor, prior: bool = False, diag: bool = True, **kwargs: Any) -> MultivariateNormal:
        if prior:
            return self.model.forward(x, **kwargs)
        if not self.training:
            return self.forward(x, **kwargs)
        if not diag and not isinstance(self.model.variational_strategy, Multitask):
            raise ValueError(
                "In train mode KPVariationalStrategy gives no joint covariance, only marginals. Call model.eval() "
                "first, or leave diag=True."
            )
        if not same_values(x.detach().to(self.inducing_points), self.inducing_points):
            raise ValueError(
                "In train mode KPVariationalStrategy gives the marginals at all of its own train_x, in their order. "
                "A step on all the data costs O(n), so drop the minibatches. To predict, call model.eval() first."
            )
        pseudo, distribution = self._variational_distribution, self._prior(x, **kwargs)
        mean, variance, kl = self._marginals_and_kl(distribution)
        with torch.no_grad():
            spread = readable(distribution, "KPVariationalStrategy").prior_variance().sqrt() + 1e-100
            trust = self._latest.trust or Trust(spread, mean, mean.new_zeros(1))
            self._latest.trust = trust = trust if torch.equal(trust.mean, mean) else trust.after(mean, variance, spread)
        natural = pseudo.natural_vec, pseudo.natural_diag
        results = NaturalGradient.apply(*natural, trust.reach, spread, mean, variance, kl)
        mean, variance, kl = (each.to(distribution.lazy_covariance_matrix.dtype) for each in results)
        self._latest.kl = CacheKey.of(self.model).snapshot(), kl
        return shaped_like(distribution, mean, DiagLinearOperator(variance))

    def forward(self, x: Tensor, **kwargs: Any) -> MultivariateNormal:
        fit = self._latest.cache.fit(self._observe(self._prior(self.inducing_points, **kwargs)))
        prior = self._prior(x, **kwargs)
        offset, covariance = fit.predict(readable(prior, "KPVariationalStrategy"))
        return shaped_like(prior, offset + prior.loc, covariance)

    @uncompiled
    def kl_divergence(self) -> Tensor:
        """KL(q ‖ prior), of shape (*batch,)."""
        if self.training and self._latest.kl and self._latest.kl[0] == CacheKey.of(self.model):
            return self._latest.kl[1]
        prior = self.prior_distribution
        return self._marginals_and_kl(prior)[2].to(prior.lazy_covariance_matrix.dtype)

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None, **kwargs: Any) -> ExactGP:
        """An `ExactGP` with fixed noise: this posterior, given further Gaussian observations of the latent function.

        Their ``noise`` defaults to that of ``model.likelihood``, which must then be a `GaussianLikelihood`.
        """
        return fantasy_model(self.model, inputs, targets, noise, **kwargs)


@conditioning.register(ApproximateGP)
def _of_variational_model(model: ApproximateGP, what: str) -> ModelPosterior:
    outer = model.variational_strategy
    strategy = outer.base_variational_strategy if isinstance(outer, Multitask) else outer
    if not isinstance(strategy, KPVariationalStrategy):
        raise TypeError(
            f"{what} needs a prior given observations, which a {type(strategy).__name__} is not. Give the model a "
            "KPVariationalStrategy, alone or inside the independent or the LMC multitask strategy."
        )
    latent = ModelPosterior(strategy._observe(strategy.prior_distribution), partial(_prior_at, strategy))
    if outer is strategy:
        return latent
    return latent._replace(outputs=partial(mixed, outer, strategy._variational_distribution.batch_shape))


def _prior_at(strategy: KPVariationalStrategy, inputs: Sequence[Tensor]) -> MultivariateNormal:
    return strategy._prior(*inputs)
