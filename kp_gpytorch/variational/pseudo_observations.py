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

#: The precision of a pseudo-observation that has no information yet, or a negative precision. It stands for zero,
#: whose reciprocal, the noise, would be infinite. That noise swamps targets in any usual units, and fits in float32.
_LEAST_PRECISION = 1e-30
#: A likelihood counts as flat where a Newton step would move the mean by more than this many prior standard deviations.
#: The number is a judgement: it is large, so that ordinary steps are not damped.
_FLAT_DISTANCE = 1e3
#: Every live set of pseudo-observations, for `require_natural_steps`.
_in_use: WeakSet[PseudoObservations] = WeakSet()


class PseudoObservations(_VariationalDistribution):
    """The natural parameters λ₁ and λ₂, both (*batch, rows). At zero, the approximation is the prior."""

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
    """Return whether a model holds a `KPVariationalStrategy`."""
    return any(isinstance(module, PseudoObservations) for module in model.modules())


def require_natural_steps(optimiser: torch.optim.Optimizer, *_: object) -> None:
    """Refuse any optimiser but NGD. Adam rescales each entry of a natural gradient, and silently stalls."""
    if not _in_use or isinstance(optimiser, NGD):
        return
    ours = {id(parameter) for each in list(_in_use) for parameter in each.parameters() if parameter.requires_grad}
    if any(id(parameter) in ours for group in optimiser.param_groups for parameter in group["params"]):
        raise TypeError(
            f"{type(optimiser).__name__} cannot train the pseudo-observations of KPVariationalStrategy. Give it "
            "model.hyperparameters(), and give model.variational_parameters() to gpytorch.optim.NGD."
        )


class TrustRegion(NamedTuple):
    """How far one step may move the mean where the likelihood is flat, as a Laplace one is away from its peak."""

    radius: Tensor
    #: The latest mean, and the step that led to it.
    mean: Tensor
    step: Tensor

    def after(self, mean: Tensor, variance: Tensor, prior_std: Tensor) -> TrustRegion:
        """Return the region after a step. It shrinks where the mean turned back, and grows where it went on."""
        step = mean - self.mean
        # These are the default factors of `torch.optim.Rprop`, which adapts its steps by the same test.
        radius = self.radius * torch.where(step * self.step < 0, 0.5, 1.2)
        return TrustRegion(radius.clamp(variance.sqrt(), _FLAT_DISTANCE * prior_std), mean, step)


class NaturalGradient(torch.autograd.Function):
    """Passes the marginals and the KL divergence on, and gives the pseudo-observations the natural gradient."""

    @staticmethod
    def forward(
        ctx: Any, linear: Tensor, quadratic: Tensor, radius: Tensor, prior_std: Tensor, *results: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.save_for_backward(linear, quadratic, radius, prior_std, results[0], results[2])
        return tuple(result.clone() for result in results)

    @staticmethod
    @uncompiled
    def backward(ctx: Any, grad_mean: Tensor, grad_variance: Tensor, grad_kl: Tensor) -> tuple[Tensor | None, ...]:
        linear, quadratic, radius, prior_std, mean, kl = ctx.saved_tensors
        with torch.no_grad():
            natural = _natural_gradients(linear, quadratic, radius, prior_std, mean, grad_mean, grad_variance, grad_kl)
        # The marginals are held fixed, which is right to first order only.
        grad_linear, grad_quadratic, passed_on = refuse_second_derivative([*natural, grad_kl], [kl, linear, quadratic])
        return grad_linear, grad_quadratic, None, None, None, None, passed_on


def _natural_gradients(
    linear: Tensor,
    quadratic: Tensor,
    radius: Tensor,
    prior_std: Tensor,
    mean: Tensor,
    grad_mean: Tensor,
    grad_variance: Tensor,
    grad_kl: Tensor,
) -> tuple[Tensor, Tensor]:
    """Return the gradients in the mean parameters E[f] and E[f²], which are the natural gradients in λ₁ and λ₂."""
    weight = grad_kl.unsqueeze(-1)
    # Where the likelihood is not log-concave, a pseudo-observation asks for a negative precision. It gets the
    # absolute value, which is the weight that reweighted least squares gives an outlier.
    curvature = grad_variance.abs()
    # A flat one is damped in proportion to its distance from convergence, so the damping dies away.
    pull = (grad_mean + weight * (linear + 2 * quadratic * mean)).abs() / 2
    curvature = torch.where(pull > _FLAT_DISTANCE * prior_std * curvature, curvature + pull / radius, curvature)
    grad_variance = torch.where(weight == 0, grad_variance, curvature * weight.sign())
    grad_linear = grad_mean - 2 * mean * grad_variance + weight * linear
    grad_quadratic = grad_variance + weight * quadratic
    return grad_linear.to(linear.dtype), grad_quadratic.to(quadratic.dtype)
