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
from kp_gpytorch.diagnostics import Reporter
from kp_gpytorch.prediction.cache_key import CacheKey
from kp_gpytorch.prediction.observations import Observations
from kp_gpytorch.prediction.posterior import ModelPosterior, as_model_posterior
from kp_gpytorch.prediction.predictor import PredictorCache
from kp_gpytorch.prediction.priors import interleaved, prior_operator_of, shaped_like
from kp_gpytorch.solvers.routes import Job, Work
from kp_gpytorch.solvers.selection import choose_solver
from kp_gpytorch.transforms import uncompiled
from kp_gpytorch.variational.fantasies import fantasy_model
from kp_gpytorch.variational.hooks import variational_hooks
from kp_gpytorch.variational.loading import OtherInputsWarning, are_same_inputs, carried_over, is_placeholder
from kp_gpytorch.variational.pseudo_observations import NaturalGradient, PseudoObservations, TrustRegion
from kp_gpytorch.variational.wrappers import Approximation, Multitask, mixed


class _Latest:
    """What the last call left for the next. Copies and pickles start empty."""

    def __init__(self) -> None:
        self.kl: tuple[CacheKey, Tensor] | None = None
        self.trust_region: TrustRegion | None = None
        self.cache = PredictorCache()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Latest, ()


class KPVariationalStrategy(_VariationalStrategy):
    """The best Gaussian approximation under any likelihood, in place of GPyTorch's ``VariationalStrategy``.

    It has no inducing points, but one Gaussian pseudo-observation for each observation. So a step takes O(n) time and
    memory wherever an exact model's does. Train on all of ``train_x`` at once, with :func:`fit`, or with
    ``gpytorch.optim.NGD`` for ``model.variational_parameters()``. In train mode the model gives the marginals at
    ``train_x``, and in eval mode the joint posterior anywhere. The strategy may be the base of an
    ``IndependentMultitaskVariationalStrategy`` or an ``LMCVariationalStrategy``.

    A ``state_dict`` holds the training inputs. A model that was built with other inputs predicts as the saved one did
    until it is trained on its own, for which the saved state is then a warm start. Loading warns of that, unless its
    own inputs are all equal, as a placeholder of zeros is.

    Args:
        model: The ``ApproximateGP``, whose kernel must be accelerated.
        train_x: All the training inputs, of shape ``(n,)`` or ``(*batch, n, d)``, in any order and with repeats.
        batch_shape: The model's batch shape, if its kernel or its mean has a batch that ``train_x`` lacks.
        num_tasks: The outputs for each input, if ``forward`` returns a ``MultitaskMultivariateNormal``.

    Example:
        >>> import gpytorch, torch
        >>> from kp_gpytorch import KPMaternKernel, KPVariationalStrategy
        >>> class Classifier(gpytorch.models.ApproximateGP):
        ...     def __init__(self, x):
        ...         super().__init__(KPVariationalStrategy(self, x))
        ...         self.kernel = KPMaternKernel()
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.kernel(x))
        >>> x = torch.linspace(-2, 2, 40)
        >>> model, likelihood = Classifier(x), gpytorch.likelihoods.BernoulliLikelihood()
        >>> elbo = gpytorch.mlls.VariationalELBO(likelihood, model, num_data=40)
        >>> optimiser = gpytorch.optim.NGD(model.variational_parameters(), num_data=40, lr=0.5)
        >>> for _ in range(10):
        ...     optimiser.zero_grad()
        ...     (-elbo(model(x), (x > 0).to(x.dtype))).backward()
        ...     optimiser.step()
        >>> [round(chance, 1) for chance in likelihood(model.eval()(torch.tensor([-1.0, 1.0]))).probs.tolist()]
        [0.1, 0.9]
    """

    inducing_points: Tensor
    #: The inputs that the model was built with, while those of a loaded ``state_dict`` stand in for them.
    _own_inputs: Tensor | None = None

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

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        if f"{prefix}inducing_points" in state_dict:
            self._own_inputs = self._reconcile_inputs(state_dict, prefix)
        self._latest = _Latest()
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def _reconcile_inputs(self, state_dict: dict[str, Any], prefix: str) -> Tensor | None:
        """Prepare torch's own copy of a ``state_dict`` for this model's inputs. Return those if they are set aside."""
        own = (self.inducing_points if self._own_inputs is None else self._own_inputs).clone()
        key = f"{prefix}inducing_points"
        saved, pseudo = state_dict[key], self._variational_distribution
        names = [f"{prefix}_variational_distribution.{name}" for name, _ in pseudo.named_parameters()]
        if are_same_inputs(own, saved) or not all(name in state_dict for name in names):
            state_dict[key] = own
            return None
        # torch refuses the other shapes, in its own words.
        if is_placeholder(own) or (own.shape[:-2], own.shape[-1]) != (saved.shape[:-2], saved.shape[-1]):
            return None
        if own.shape != saved.shape and self._load_strict_shapes:
            Reporter().warn(
                OtherInputsWarning,
                "The state_dict was saved with another number of training inputs, so it is only a warm start: new "
                "inputs have no pseudo-observations yet. Train the model before it predicts.",
            )
            state_dict.update({name: carried_over(state_dict[name], saved, own) for name in names} | {key: own})
            return None
        Reporter().warn(
            OtherInputsWarning,
            "The state_dict was saved with other training inputs. The model predicts as the saved one did until it is "
            "trained on its own inputs, as by fit, with the saved state as a warm start. If its own inputs are only a "
            "placeholder, build it with zeros instead.",
        )
        return own

    def use_own_inputs(self) -> None:
        """Take back any inputs that loading a ``state_dict`` set aside, as training on them does.

        Those that the saved model shared keep their pseudo-observations, and the others start with none.
        """
        if self._own_inputs is None:
            return
        own = self._own_inputs.to(self.inducing_points)
        natural = self._variational_distribution.parameters()
        self.replace_inputs(own, [carried_over(each.data, self.inducing_points, own) for each in natural])

    def replace_inputs(self, x: Tensor, natural: Sequence[Tensor]) -> None:
        """Take other training inputs, (*batch, n, d), with λ₁ and λ₂ for each. The parameters stay the same objects."""
        pseudo = self._variational_distribution
        for parameter, values in zip(pseudo.parameters(), natural):
            parameter.data, parameter.grad = values.to(parameter), None
        pseudo.num_inducing_points = pseudo.natural_vec.shape[-1]
        self.inducing_points, self._own_inputs, self._latest = x.detach().clone(), None, _Latest()

    def _require_training_inputs(self, x: Tensor) -> None:
        """Refuse any but the training inputs. After a load, the ones that are given say which those are."""
        points = x.detach().to(self.inducing_points)
        if self._own_inputs is not None and same_values(points, self._own_inputs.to(points)):
            self.use_own_inputs()
        if not same_values(points, self.inducing_points):
            raise ValueError(
                "In train mode KPVariationalStrategy gives the marginals at all of its own train_x, in their order. "
                "A step on all the data costs O(n), so drop the minibatches. To predict, call model.eval() first."
            )
        self._own_inputs = None

    def _clear_cache(self) -> None:
        # A training loop may call train() at every step.
        self._latest.kl, self._latest.cache = None, PredictorCache()

    @property
    def prior_distribution(self) -> MultivariateNormal:
        return self._prior(self.inducing_points)

    @property
    def variational_distribution(self) -> Approximation:
        return Approximation(self.kl_divergence)

    def _prior(self, *inputs: Tensor, **kwargs: Any) -> MultivariateNormal:
        return interleaved(self.model.forward(*inputs, **kwargs))

    def _observe(self, prior: MultivariateNormal) -> Observations:
        """Return the pseudo-observations as Gaussian data. Only the prior has a graph."""
        pseudo, covariance = self._variational_distribution, prior_operator_of(prior, "KPVariationalStrategy")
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
        """Return the means and the variances of q at the training rows, and KL(q ‖ prior)."""
        pseudo, (operator, residual) = self._variational_distribution, self._observe(prior)
        precision = pseudo.precision
        with torch.no_grad():
            problem = operator.detach().problem()
            solver = choose_solver(problem, Job(Work.MARGINALS))
            offset, variance = solver.marginals(problem.x.double(), residual[..., 0].detach())
            # Any noise that the prior has of its own belongs to the function.
            noise = operator.noise_column()[..., 0]
            white = prior_operator_of(prior, "KPVariationalStrategy").noise_column()[..., 0]
            pseudo_share = 1 / (precision * noise)
            offset = offset + white / noise * (residual[..., 0] - offset)
            variance = (variance * pseudo_share + white) * pseudo_share
            mean = offset + prior.loc
            # Twice the divergence is log|K + 1/τ| plus the sum of these.
            kl_by_row = (pseudo.natural_vec - precision * mean) * offset - precision * variance + precision.log()
        job = Job(Work.LIKELIHOOD | Work.MARGINALS)
        quadratic, logdet = operator.compute(lambda each, rows: each.solver(job).inv_quad_logdet(rows), residual)
        # With the approximation held fixed, the divergence has the gradient of the pseudo-observations' likelihood.
        kl = 0.5 * (logdet + kl_by_row.sum(-1) + (quadratic - quadratic.detach()).squeeze(-1))
        if "neighbours" in solver.method:
            # The means give yᵀ(K + 1/τ)⁻¹y above, which spares digits. Approximate means would spoil it at first
            # order, so the likelihood's own value takes its place.
            implied = ((pseudo.natural_vec - precision * mean) * residual[..., 0]).detach().sum(-1)
            kl = kl + 0.5 * (quadratic.detach().squeeze(-1) - implied)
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
        self._require_training_inputs(x)
        pseudo, distribution = self._variational_distribution, self._prior(x, **kwargs)
        mean, variance, kl = self._marginals_and_kl(distribution)
        with torch.no_grad():
            prior_std = prior_operator_of(distribution, "KPVariationalStrategy").prior_variance().sqrt() + 1e-100
            trust_region = self._latest.trust_region or TrustRegion(prior_std, mean, mean.new_zeros(1))
            if not torch.equal(trust_region.mean, mean):
                trust_region = trust_region.after(mean, variance, prior_std)
            self._latest.trust_region = trust_region
        natural = pseudo.natural_vec, pseudo.natural_diag
        results = NaturalGradient.apply(*natural, trust_region.radius, prior_std, mean, variance, kl)
        mean, variance, kl = (each.to(distribution.lazy_covariance_matrix.dtype) for each in results)
        self._latest.kl = CacheKey.of(self.model).snapshot(), kl
        return shaped_like(distribution, mean, DiagLinearOperator(variance))

    def forward(self, x: Tensor, **kwargs: Any) -> MultivariateNormal:
        predictor = self._latest.cache.predictor(self._observe(self._prior(self.inducing_points, **kwargs)))
        prior = self._prior(x, **kwargs)
        offset, covariance = predictor.predict(prior_operator_of(prior, "KPVariationalStrategy"))
        return shaped_like(prior, offset + prior.loc, covariance)

    @uncompiled
    def kl_divergence(self) -> Tensor:
        """Return KL(q ‖ prior), of shape ``(*batch,)``."""
        if self.training and self._latest.kl and self._latest.kl[0] == CacheKey.of(self.model):
            return self._latest.kl[1]
        prior = self.prior_distribution
        return self._marginals_and_kl(prior)[2].to(prior.lazy_covariance_matrix.dtype)

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None, **kwargs: Any) -> ExactGP:
        """Return this posterior, given further Gaussian observations of the latent function.

        Args:
            inputs: The new points, of shape ``(m,)`` or ``(*batch, m, d)``.
            targets: Their values, of shape ``(*batch, m)``.
            noise: Their variances. The default is the noise of ``model.likelihood``, which must then be a
                ``GaussianLikelihood``.

        Returns:
            An ``ExactGP`` with fixed noise.
        """
        return fantasy_model(self.model, inputs, targets, noise, **kwargs)


@as_model_posterior.register(ApproximateGP)
def _of_variational_model(model: ApproximateGP, caller: str) -> ModelPosterior:
    outer = model.variational_strategy
    strategy = outer.base_variational_strategy if isinstance(outer, Multitask) else outer
    if not isinstance(strategy, KPVariationalStrategy):
        raise TypeError(
            f"{caller} needs a prior given observations, which a {type(strategy).__name__} is not. Give the model a "
            "KPVariationalStrategy, alone or inside the independent or the LMC multitask strategy."
        )
    latent = ModelPosterior(strategy._observe(strategy.prior_distribution), partial(_prior_at, strategy))
    if outer is strategy:
        return latent
    return latent._replace(outputs=partial(mixed, outer, strategy._variational_distribution.batch_shape))


def _prior_at(strategy: KPVariationalStrategy, inputs: Sequence[Tensor]) -> MultivariateNormal:
    return strategy._prior(*inputs)
