"""The variational strategy."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ApproximateGP
from gpytorch.variational import _VariationalStrategy
from linear_operator.operators import DiagLinearOperator
from torch import Tensor

from kp_gpytorch import settings
from kp_gpytorch.backends.storage import same_values
from kp_gpytorch.prediction.fit import Fit, keeps_graph
from kp_gpytorch.prediction.handover import readable, shaped_like
from kp_gpytorch.prediction.observations import Observations
from kp_gpytorch.solvers.routes import Job, Work
from kp_gpytorch.solvers.selection import choose_solver
from kp_gpytorch.transforms import uncompiled, under_transform
from kp_gpytorch.variational.sites import NaturalGradient, Sites, Trust


class _Latest:
    """What the last call left for the next. Copies and pickles start empty."""

    def __init__(self) -> None:
        self.kl: tuple[list[int], Tensor] | None = None
        self.trust: Trust | None = None
        self.fit: tuple[tuple[object, ...], Fit] | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Latest, ()


class KPVariationalStrategy(_VariationalStrategy):
    """The best Gaussian approximation under any likelihood, in O(n) time and memory. It replaces `VariationalStrategy`.

    Train on all of ``train_x`` at once, with `gpytorch.optim.NGD` for ``model.variational_parameters()``. In train
    mode the model gives the marginals at ``train_x``. In eval mode it gives the joint posterior anywhere.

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
        super().__init__(
            model, points, Sites(points.shape[-2] * num_tasks, batch, points), learn_inducing_locations=False
        )
        self.variational_params_initialized.fill_(1)
        self._latest = _Latest()

    def _clear_cache(self) -> None:
        # A training loop may call train() at every step.
        self._latest.kl = self._latest.fit = None

    @property
    def prior_distribution(self) -> MultivariateNormal:
        return self.model.forward(self.inducing_points)

    def _observations(self, prior: MultivariateNormal) -> Observations:
        """The sites as data. Only the prior has a graph."""
        sites, covariance = self._variational_distribution, readable(prior, "KPVariationalStrategy")
        shape = (*prior.batch_shape, covariance.shape[-1])
        if (
            sites.natural_vec.shape[-1] != shape[-1]
            or torch.broadcast_shapes(shape, sites.natural_vec.shape) != sites.natural_vec.shape
        ):
            raise ValueError(
                f"The model's prior has shape {shape}, but there are sites for {tuple(sites.natural_vec.shape)}. Give "
                "KPVariationalStrategy the model's batch_shape and num_tasks."
            )
        if not (sites.natural_vec.isfinite().all() and sites.natural_diag.isfinite().all()):
            raise ValueError(
                "The sites are not finite. Check the targets for NaN, and start again at a lower NGD rate."
            )
        precision = sites.precision
        noisy = covariance.with_noise(precision.reciprocal().unsqueeze(-1))
        return Observations.of(noisy, sites.natural_vec.detach() / precision, prior.loc)

    def _marginals_and_kl(self, prior: MultivariateNormal) -> tuple[Tensor, Tensor, Tensor]:
        sites, (operator, residual) = self._variational_distribution, self._observations(prior)
        precision = sites.precision
        with torch.no_grad():
            problem = operator.detach().problem()
            solver = choose_solver(problem, Job(Work.MARGINALS))
            offset, variance = solver.marginals(problem.x.double(), residual[..., 0].detach())
            # Any noise that the prior has of its own belongs to the function.
            noise = operator.noise_column()[..., 0]
            own, share = readable(prior, "").noise_column()[..., 0], 1 / (precision * noise)
            offset, variance = offset + own / noise * (residual[..., 0] - offset), (variance * share + own) * share
            mean = offset + prior.loc
            spent = ((sites.natural_vec - precision * mean) * offset - precision * variance + precision.log()).sum(-1)
        quadratic, logdet = operator.compute(
            lambda each, rows: each.solver(Job(Work.LIKELIHOOD | Work.MARGINALS)).inv_quad_logdet(rows), residual
        )
        # With the approximation held fixed, the divergence has the gradient of the sites' marginal likelihood.
        kl = 0.5 * (logdet + spent + (quadratic - quadratic.detach()).squeeze(-1))
        return mean, variance.expand_as(mean), kl

    def _versions(self) -> list[int]:
        return [0 if parameter.is_inference() else parameter._version for parameter in self.model.parameters()]

    @uncompiled
    def __call__(self, x: Tensor, prior: bool = False, diag: bool = True, **kwargs: Any) -> MultivariateNormal:
        if prior:
            return self.model.forward(x, **kwargs)
        if not self.training:
            return self.forward(x, **kwargs)
        if not diag or not same_values(x.detach().to(self.inducing_points), self.inducing_points):
            raise ValueError(
                "In train mode KPVariationalStrategy gives the marginals at all of its own train_x, in their order. "
                "A step on all the data costs O(n), so drop the minibatches. To predict, call model.eval() first."
            )
        sites, distribution = self._variational_distribution, self.model.forward(x, **kwargs)
        mean, variance, kl = self._marginals_and_kl(distribution)
        with torch.no_grad():
            spread = readable(distribution, "KPVariationalStrategy").prior_variance().sqrt() + 1e-100
            trust = self._latest.trust or Trust(spread, mean, mean.new_zeros(1))
            self._latest.trust = trust = trust if torch.equal(trust.mean, mean) else trust.after(mean, variance, spread)
        results = NaturalGradient.apply(sites.natural_vec, sites.natural_diag, trust.reach, spread, mean, variance, kl)
        mean, variance, kl = (each.to(distribution.lazy_covariance_matrix.dtype) for each in results)
        self._latest.kl = self._versions(), kl
        return shaped_like(distribution, mean, DiagLinearOperator(variance))

    def forward(self, x: Tensor, **kwargs: Any) -> MultivariateNormal:
        observations, context = (
            self._observations(self.model.forward(self.inducing_points, **kwargs)),
            (torch.is_inference_mode_enabled(), *settings.current()),
        )
        known = self._latest.fit
        if keeps_graph() or under_transform():
            fit = Fit.of(observations)
        elif known and known[0] == context and known[1].observations.equals(observations):
            fit = known[1]
        else:
            self._latest.fit = context, (fit := Fit.of(observations))
        prior = self.model.forward(x, **kwargs)
        offset, covariance = fit.predict(readable(prior, "KPVariationalStrategy"), observations.covariance)
        return shaped_like(prior, offset + prior.loc, covariance)

    @uncompiled
    def kl_divergence(self) -> Tensor:
        """KL(q ‖ prior), of shape (*batch,)."""
        if self.training and self._latest.kl and self._latest.kl[0] == self._versions():
            return self._latest.kl[1]
        prior = self.prior_distribution
        return self._marginals_and_kl(prior)[2].to(prior.lazy_covariance_matrix.dtype)
