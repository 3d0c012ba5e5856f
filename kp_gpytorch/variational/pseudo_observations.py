"""The pseudo-observations, and their natural gradient."""

from __future__ import annotations

from typing import Any, NamedTuple
from weakref import WeakSet

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.optim import NGD
from gpytorch.variational import _VariationalDistribution
from torch import Tensor

from kp_gpytorch.backends.gradients import refuse_second_derivative
from kp_gpytorch.transforms import uncompiled

#: A pseudo-observation with no information yet, or with a negative precision, has this one.
_LEAST_PRECISION = 1e-12
#: One is flat if a Newton step would move it by more than this many prior standard deviations.
_FLAT = 1e3
_in_use: WeakSet[PseudoObservations] = WeakSet()


class PseudoObservations(_VariationalDistribution):
    """λ₁ and λ₂, both (*batch, rows). At zero, the approximation is the prior."""

    def __init__(self, rows: int, batch_shape: torch.Size, like: Tensor) -> None:
        super().__init__(rows, batch_shape)
        dtype = like.dtype if like.is_floating_point() else torch.float64
        for name in ("natural_vec", "natural_diag"):
            self.register_parameter(name, torch.nn.Parameter(like.new_zeros(*batch_shape, rows, dtype=dtype)))
        _in_use.add(self)

    def __setstate__(self, state: dict[str, object]) -> None:
        super().__setstate__(state)
        _in_use.add(self)

    @property
    def precision(self) -> Tensor:
        return (-2 * self.natural_diag.detach().double()).clamp(min=_LEAST_PRECISION)

    @property
    def targets(self) -> Tensor:
        return self.natural_vec.detach() / self.precision

    def forward(self) -> MultivariateNormal:
        raise NotImplementedError("Pseudo-observations are no distribution. Take model.eval()(train_x).")

    def initialize_variational_distribution(self, prior_dist: MultivariateNormal) -> None:
        for parameter in self.parameters():
            parameter.data.zero_()


def has_our_strategy(model: torch.nn.Module, *_: object, **__: object) -> bool:
    return any(isinstance(module, PseudoObservations) for module in model.modules())


def require_natural_steps(optimiser: torch.optim.Optimizer, *_: object) -> None:
    """Adam rescales each entry of a natural gradient, and then stalls at a poor fit with no sign of it."""
    if not _in_use or isinstance(optimiser, NGD):
        return
    ours = {id(parameter) for each in list(_in_use) for parameter in each.parameters() if parameter.requires_grad}
    if any(id(parameter) in ours for group in optimiser.param_groups for parameter in group["params"]):
        raise TypeError(
            f"{type(optimiser).__name__} cannot train the pseudo-observations of KPVariationalStrategy. Give it "
            "model.hyperparameters(), and give model.variational_parameters() to gpytorch.optim.NGD."
        )


class Trust(NamedTuple):
    """How far one step may move the mean where the likelihood is flat, as a Laplace one is away from its peak."""

    reach: Tensor
    mean: Tensor
    step: Tensor

    def after(self, mean: Tensor, variance: Tensor, prior_spread: Tensor) -> Trust:
        """It shrinks where the mean turned back, and grows where it went on."""
        step = mean - self.mean
        reach = self.reach * torch.where(step * self.step < 0, 0.5, 1.2)
        return Trust(reach.clamp(variance.sqrt(), _FLAT * prior_spread), mean, step)


class NaturalGradient(torch.autograd.Function):
    """Passes the marginals and the KL divergence on, and gives the pseudo-observations the natural gradient."""

    @staticmethod
    def forward(
        ctx: Any, linear: Tensor, quadratic: Tensor, reach: Tensor, prior_spread: Tensor, *results: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.save_for_backward(linear, quadratic, reach, prior_spread, results[0], results[2])
        return tuple(result.clone() for result in results)

    @staticmethod
    @uncompiled
    def backward(ctx: Any, by_mean: Tensor, by_variance: Tensor, by_kl: Tensor) -> tuple[Tensor | None, ...]:
        linear, quadratic, reach, prior_spread, mean, kl = ctx.saved_tensors
        with torch.no_grad():
            gradients = _natural_gradients(linear, quadratic, reach, prior_spread, mean, by_mean, by_variance, by_kl)
        # The marginals are held fixed, which is right to first order only.
        by_linear, by_quadratic, by_divergence = refuse_second_derivative([*gradients, by_kl], [kl, linear, quadratic])
        return by_linear, by_quadratic, None, None, None, None, by_divergence


def _natural_gradients(
    linear: Tensor,
    quadratic: Tensor,
    reach: Tensor,
    prior_spread: Tensor,
    mean: Tensor,
    by_mean: Tensor,
    by_variance: Tensor,
    by_kl: Tensor,
) -> tuple[Tensor, Tensor]:
    weight = by_kl.unsqueeze(-1)
    # Where the likelihood is not log-concave, a pseudo-observation asks for a negative precision. It gets the
    # absolute value, which is the weight that reweighted least squares gives an outlier.
    curvature = by_variance.abs()
    # A flat one is damped in proportion to its distance from convergence, so the damping dies away.
    pull = (by_mean + weight * (linear + 2 * quadratic * mean)).abs() / 2
    curvature = torch.where(pull > _FLAT * prior_spread * curvature, curvature + pull / reach, curvature)
    by_variance = torch.where(weight == 0, by_variance, curvature * weight.sign())
    by_linear, by_quadratic = by_mean - 2 * mean * by_variance + weight * linear, by_variance + weight * quadratic
    return by_linear.to(linear.dtype), by_quadratic.to(quadratic.dtype)
