"""Training data, as a prediction needs it."""

from __future__ import annotations

from typing import NamedTuple

from gpytorch import settings as gpytorch_settings
from linear_operator.operators import LinearOperator, ZeroLinearOperator
from torch import Tensor

from kp_gpytorch.diagnostics import require_finite_targets
from kp_gpytorch.operators.kernel import PriorOperator
from kp_gpytorch.operators.posterior import Factorisation, PosteriorOperator
from kp_gpytorch.solvers.schur import ConditionedPosterior
from kp_gpytorch.tensors import compact, same_values


def first_like(tensor: Tensor, batch: tuple[int, ...]) -> Tensor:
    """Undo a broadcast of a (*batch, rows, columns) tensor that was made by copying."""
    tensor = tensor[(0,) * max(0, tensor.dim() - 2 - len(batch))]
    for axis in range(3, tensor.dim() + 1):
        if batch[2 - axis] == 1 < tensor.shape[-axis]:
            tensor = tensor.narrow(-axis, 0, 1)
    return tensor


def observed_rows(targets: Tensor) -> Tensor | None:
    """The mask of the (*batch, n) targets that GPyTorch's NaN policy keeps, or None for all."""
    policy = gpytorch_settings.observation_nan_policy.value()
    if policy == "ignore":
        return None
    missing = targets.isnan().reshape(-1, targets.shape[-1])
    if policy == "fill" and (missing != missing[0]).any():
        raise NotImplementedError(
            'observation_nan_policy("fill") needs the same targets missing across the batch here. '
            'Use "mask", or one model for each member.'
        )
    return ~missing.any(0)


class Observations(NamedTuple):
    #: The covariance of the observations, noise included.
    covariance: PriorOperator
    #: The targets minus the prior mean: (*batch, n, 1), float64.
    residual: Tensor

    def rows(self, index: slice | Tensor) -> Observations:
        return Observations(self.covariance.principal_block(index), self.residual[..., index, :])

    def without_missing(self) -> Observations:
        mask = observed_rows(self.residual[..., 0])
        return self if mask is None else self.rows(mask)

    def batches(self) -> list[tuple[int, ...]]:
        return [tensor.shape[:-2] for tensor in (self.covariance.x, self.covariance.noise_column(), self.residual)]

    def first_like(self, batches: list[tuple[int, ...]]) -> Observations:
        x, noise = self.covariance.x, self.covariance.noise
        reduced = self.covariance.replace(
            x=first_like(x, batches[0]), noise=None if noise is None else first_like(noise, batches[1])
        )
        return Observations(reduced, first_like(self.residual, batches[2]))

    def frozen(self) -> Observations:
        """A copy with no graph, which no change in place can reach."""
        tensors = {
            name: compact(tensor.detach()).clone() for name, tensor in self.covariance._differentiable_kwargs.items()
        }
        x = self.covariance.memory.snapshot(compact(self.covariance.x.detach()))
        return Observations(self.covariance.replace(x=x, **tensors), self.residual.detach())

    def equals(self, other: Observations) -> bool:
        ours, theirs = ((*each.covariance.representation(), each.residual) for each in (self, other))
        return len(ours) == len(theirs) and all(
            same_values(compact(a.detach()), compact(b.detach())) for a, b in zip(ours, theirs)
        )


class Fit:
    """The posterior given some observations: O(n) to build on a line, then O(log n) for each new point."""

    def __init__(self, observations: Observations, term: int | None = None) -> None:
        require_finite_targets(observations.residual)
        self.observations, self._term = observations, term
        self._posterior = observations.covariance.solver().posterior(term)
        self._mean = self._posterior.fit(compact(observations.residual)[..., 0])
        self._factorisation = Factorisation(observations.covariance, self._posterior)

    def predict(self, x: Tensor, extra: Observations | None = None) -> tuple[Tensor, LinearOperator]:
        """The mean (*batch, m) in float64 and the lazy covariance, given a few ``extra`` observations too."""
        train, mean = self.observations.covariance, self._mean
        extra_x = extra_noise = None
        if extra is not None:
            require_finite_targets(extra.residual)
            extra_x, extra_noise = extra.covariance.x, extra.covariance.noise_column()
            conditioned = ConditionedPosterior(self._posterior, compact(extra_x).double(), extra_noise)
            mean = conditioned.update(mean, extra.residual[..., 0])
        covariance = PosteriorOperator(
            x,
            noise=None,
            train_x=train.x,
            train_noise=train.noise,
            extra_x=extra_x,
            extra_noise=extra_noise,
            term=self._term,
            factorisation=self._factorisation,
            **train.parameters(),
        )
        if gpytorch_settings.skip_posterior_variances.on():
            covariance = ZeroLinearOperator(*covariance.shape, dtype=x.dtype, device=x.device)
        return mean(compact(x).double()), covariance
