"""Leave-one-out cross-validation in linear time.

Given all the other targets, target i has the error [K⁻¹r]ᵢ / [K⁻¹]ᵢᵢ and the variance 1 / [K⁻¹]ᵢᵢ, where r is the
residual. So one solve and the diagonal of the inverse give all n of them.
"""

import math
from typing import Any

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import LeaveOneOutPseudoLikelihood
from gpytorch.models import ExactGP
from linear_operator.operators import (
    AddedDiagLinearOperator,
    ConstantMulLinearOperator,
    DiagLinearOperator,
    LinearOperator,
    MatmulLinearOperator,
    SumLinearOperator,
)
from torch import Tensor

from kp_gpytorch.conversion import kernel_state_in
from kp_gpytorch.diagnostics import require_finite_targets
from kp_gpytorch.operators.posterior import PosteriorOperator
from kp_gpytorch.operators.symmetric import SymmetricOperator
from kp_gpytorch.prediction.gaps import with_gaps_hidden
from kp_gpytorch.prediction.observations import Observations
from kp_gpytorch.prediction.priors import interleaved
from kp_gpytorch.prediction.strategy import strategy_of
from kp_gpytorch.solvers.routes import Job, Work
from kp_gpytorch.transforms import uncompiled


def _errors_and_variances(operator: SymmetricOperator, residual: Tensor) -> list[Tensor]:
    solver = operator.solver(Job(Work.LEAVE_ONE_OUT))
    precisions = solver.inverse_diagonal()
    errors = solver.solve(residual).squeeze(-1) / precisions
    return [errors, precisions.reciprocal().expand_as(errors)]


def _is_correction(operator: object) -> bool:
    """Return whether a summand has the form of what the data explain: a product of matrices that is no rescaling."""
    if isinstance(operator, ConstantMulLinearOperator):
        return _is_correction(operator.base_linear_op)
    return isinstance(operator, MatmulLinearOperator) and not any(
        isinstance(factor, DiagLinearOperator) for factor in operator._args
    )


def _holds_posterior(operator: object) -> bool:
    """Return whether an operator holds our lazy posterior, or the textbook's: a prior plus a correction."""
    if isinstance(operator, PosteriorOperator):
        return True
    # A product beside nothing but noise is a prior, such as that of linear measurements.
    is_noisy = isinstance(operator, AddedDiagLinearOperator)
    if isinstance(operator, SumLinearOperator) and not is_noisy and any(map(_is_correction, operator.linear_ops)):
        return True
    return isinstance(operator, LinearOperator) and any(map(_holds_posterior, operator._args))


@uncompiled
def _observations(marginal: MultivariateNormal, targets: Tensor) -> Observations:
    # A posterior that was formed as a dense matrix holds no kernel.
    covariance = marginal.lazy_covariance_matrix
    if _holds_posterior(covariance) or kernel_state_in(covariance) is None:
        raise TypeError(
            "Leave-one-out needs the prior of a model with one of our kernels, and this is a posterior or has none of "
            "our kernels. In eval mode, model(x) is a posterior, which has seen every target. Call "
            "leave_one_out(model) or model.train(), and accelerate(model) first if its kernels are all stock."
        )
    marginal = interleaved(marginal)
    return with_gaps_hidden(Observations.of(marginal.lazy_covariance_matrix, targets, marginal), marginal, targets)


@uncompiled
def _left_out(everything: Observations, targets: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the errors and the variances of the flat ``targets``, and which are observed. The others get 0 and 1."""
    (operator, residual), missing = everything.without_missing(), everything.missing()
    require_finite_targets(residual)
    errors, variances = operator.compute(_errors_and_variances, residual)
    # A model that takes NaN as missing under any policy has hidden those rows already.
    observed = ~targets.isnan() if missing is None else ~(missing.squeeze(-1) | targets.isnan())
    if missing is not None and missing.dim() == 2:
        places = ((~missing[:, 0]).cumsum(0) - 1).clamp(min=0)
        errors, variances = errors[..., places], variances[..., places]
    return errors.where(observed, 0.0), variances.where(observed, 1.0), observed


@uncompiled
def _of_model(model: ExactGP) -> tuple[Tensor, Tensor]:
    if model.train_inputs is None or model.train_targets is None:
        raise ValueError("leave_one_out needs training data. Give the model some with set_train_data.")
    strategy = strategy_of(model)
    return left_out_moments(strategy.observe(model), model.train_targets, strategy.train_shape)


def leave_one_out(marginal: ExactGP | MultivariateNormal, targets: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return the mean and the variance of each target, given all the others.

    It is differentiable, and costs O(n) on a line and on a noiseless full grid. Where no linear route gives the
    diagonal of an inverse, the cost is that of a dense inverse.

    Args:
        marginal: An ``ExactGP`` or a fantasy of one, in either mode, which is left as it was. A BoTorch model's outcome
            transform is not undone. Or the distribution of the targets: ``likelihood(model(train_x))`` in train mode.
        targets: Only with a distribution: the training targets, of shape ``(*batch, n)`` or ``(*batch, n, tasks)``.

    Returns:
        The means and the variances, both shaped like the targets. The variances include the noise. Targets that
        are left out as missing get NaN.

    Raises:
        TypeError: If the model holds no accelerated kernel, or if the distribution is a posterior, as ``model(x)`` is
            in eval mode.

    Example:
        >>> import gpytorch, torch
        >>> from kp_gpytorch import KPMaternKernel, leave_one_out
        >>> x = torch.linspace(0, 5, 21)
        >>> prior = gpytorch.distributions.MultivariateNormal(torch.zeros(21), KPMaternKernel()(x))
        >>> mean, variance = leave_one_out(gpytorch.likelihoods.GaussianLikelihood()(prior), x.sin())
        >>> print(f"{mean[6]:.2f} ± {variance[6].sqrt():.2f}, truly {x[6].sin():.2f}")
        0.83 ± 0.98, truly 1.00
    """
    if isinstance(marginal, ExactGP) and targets is None:
        return _of_model(marginal)
    if not isinstance(marginal, MultivariateNormal) or targets is None:
        raise TypeError(
            "leave_one_out takes an ExactGP alone, or a MultivariateNormal with its targets. It was given a "
            f"{type(marginal).__name__} {'alone' if targets is None else 'with targets'}."
        )
    return left_out_moments(_observations(marginal, targets), targets, marginal.event_shape)


def left_out_moments(observations: Observations, targets: Tensor, event_shape: torch.Size) -> tuple[Tensor, Tensor]:
    """Return the means and the variances of `leave_one_out`, from observations that have been converted."""
    *results, observed = _left_out(observations, targets.flatten(-len(event_shape)))
    errors, variances = (each.where(observed, math.nan).unflatten(-1, event_shape) for each in results)
    return (targets - errors).to(targets.dtype), variances.to(targets.dtype)


class KPLeaveOneOutPseudoLikelihood(LeaveOneOutPseudoLikelihood):
    """GPyTorch's ``LeaveOneOutPseudoLikelihood``, at the cost of :func:`leave_one_out`: O(n) on a line.

    Called on ``model(train_x)`` and the targets, it gives the same value, of shape ``(*batch,)``: the mean log density
    of each target given the others, with the log priors.

    Args:
        likelihood: The model's Gaussian likelihood.
        model: An ``ExactGP`` with an accelerated kernel.

    Example:
        >>> import gpytorch, torch
        >>> from kp_gpytorch import KPLeaveOneOutPseudoLikelihood, KPMaternKernel
        >>> class Model(gpytorch.models.ExactGP):
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.kernel(x))
        >>> x = torch.linspace(0, 5, 21)
        >>> model = Model(x, x.sin(), gpytorch.likelihoods.GaussianLikelihood())
        >>> model.kernel = KPMaternKernel()
        >>> objective = KPLeaveOneOutPseudoLikelihood(model.likelihood, model)
        >>> print(f"{objective(model(x), x.sin()):.2f}")
        -0.92
    """

    def forward(self, function_dist: MultivariateNormal, target: Tensor, *params: Any) -> Tensor:
        marginal = self.likelihood(interleaved(function_dist), *params)
        flat = target.flatten(-len(marginal.event_shape))
        errors, variances, observed = _left_out(_observations(marginal, target), flat)
        total = -0.5 * ((torch.log(2 * math.pi * variances) + errors.square() / variances) * observed).sum(-1)
        return self._add_other_terms(total.to(target.dtype), params) / observed.sum(-1)
