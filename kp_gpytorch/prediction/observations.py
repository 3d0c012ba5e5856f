"""Gaussian observations of a prior: training data, fantasies or pseudo-observations."""

from __future__ import annotations

from typing import Any, NamedTuple, TypeVar

from gpytorch import settings as gpytorch_settings
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import LinearOperator
from torch import Tensor

from kp_gpytorch.broadcasting import compact
from kp_gpytorch.conversion import as_exact_operator, kernel_state_in
from kp_gpytorch.diagnostics import KPWarning, Reporter
from kp_gpytorch.operators.formed import FormedOperator
from kp_gpytorch.operators.kernel import PriorOperator
from kp_gpytorch.operators.symmetric import SymmetricOperator
from kp_gpytorch.transforms import under_transform

#: In a batch whose members miss different targets, those rows stay, with this noise. It swamps any real variance,
#: and its square is still far from overflowing.
MISSING_NOISE = 1e60
_Operator = TypeVar("_Operator", bound=SymmetricOperator)


class MaskedDataWarning(KPWarning):
    """The NaN policy ``"mask"`` dropped observed targets, because another member of the batch lacks those rows.

    Use the policy ``"fill"``, under which each member drops only its own.
    """


def report_masked_rows(reporter: Reporter, missing: Tensor) -> None:
    """Warn if the policy "mask" drops targets that were observed. The mask of ``missing`` targets is (members, n)."""
    if count := int((missing.any(0) & ~missing).sum()):
        reporter.warn(
            MaskedDataWarning,
            f'The NaN policy "mask" drops {count} observed targets, because other members of the batch lack those '
            'rows. To keep them, train and predict under `with gpytorch.settings.observation_nan_policy("fill"):`.',
        )


def unbroadcast(tensor: Tensor, batch: tuple[int, ...]) -> Tensor:
    """Undo a broadcast of a (*batch, rows, columns) tensor that was made by copying."""
    tensor = tensor[(0,) * max(0, tensor.dim() - 2 - len(batch))]
    for axis in range(3, tensor.dim() + 1):
        if batch[2 - axis] == 1 < tensor.shape[-axis]:
            tensor = tensor.narrow(-axis, 0, 1)
    return tensor


def hide_rows(covariance: _Operator, missing: Tensor) -> _Operator:
    """Give the ``missing`` rows, (*batch, n, 1), so much noise that they count for nothing."""
    return covariance.with_noise(missing.double() * MISSING_NOISE)


class Observations(NamedTuple):
    """A covariance and a residual, which are all that a posterior is conditioned on."""

    #: The covariance of the observations, noise included.
    covariance: PriorOperator
    #: The targets minus the prior mean: (*batch, n, 1), float64.
    residual: Tensor

    @staticmethod
    def of(covariance: LinearOperator, targets: Tensor, prior: MultivariateNormal) -> Observations:
        """Convert a covariance, or form it if that fails. The ``targets`` have the shape of the prior's mean."""
        operator: Any = as_exact_operator(covariance)
        if operator is None:
            kernel_state = kernel_state_in(covariance)
            if kernel_state is None:
                raise TypeError("This model holds none of our kernels. Give it one, or use GPyTorch's own functions.")
            operator = FormedOperator.of(covariance.to_dense(), kernel_state)
        return Observations(operator, (targets.flatten(-len(prior.event_shape)).double() - prior.loc).unsqueeze(-1))

    def rows(self, index: slice | Tensor) -> Observations:
        return Observations(self.covariance.principal_block(index), self.residual[..., index, :])

    def missing(self) -> Tensor | None:
        """Return a mask, (*batch, n, 1), of the rows that the NaN policy leaves out, or None if it is off.

        The policy "mask" drops a row from all members of a batch, with a warning if some of them observed it.
        """
        policy = gpytorch_settings.observation_nan_policy.value()
        if policy == "ignore":
            return None
        missing = self.residual.isnan()
        by_member = missing.flatten(0, -3) if missing.dim() > 2 else missing.unsqueeze(0)
        if policy == "mask":
            report_masked_rows(self.covariance.kernel_state, by_member.squeeze(-1))
        return by_member.any(0) if policy == "mask" or (by_member == by_member[0]).all() else missing

    def without_missing(self) -> Observations:
        """Drop the missing rows, or hide them under noise if they differ between the members of a batch."""
        missing = self.missing()
        if missing is None:
            return self
        if missing.dim() == 2:
            return self.rows(~missing[:, 0])
        return Observations(hide_rows(self.covariance, missing), self.residual.where(~missing, 0.0))

    def batches(self) -> list[tuple[int, ...]]:
        """Return the batch shapes of the points, the noise and the residual."""
        return [tensor.shape[:-2] for tensor in (self.covariance.x, self.covariance.noise_column(), self.residual)]

    def unbroadcast(self, batches: list[tuple[int, ...]]) -> Observations:
        """Return the observations with the earlier `batches`, from which they were broadcast by copying."""
        x, noise = self.covariance.x, self.covariance.noise
        reduced = self.covariance.replace(
            x=unbroadcast(x, batches[0]), noise=None if noise is None else unbroadcast(noise, batches[1])
        )
        return Observations(reduced, unbroadcast(self.residual, batches[2]))

    def frozen(self) -> Observations:
        """Return a copy with no graph, which no change in place can reach."""
        if under_transform():
            return Observations(self.covariance.detach(), self.residual.detach())
        tensors = {
            name: compact(tensor.detach()).clone() for name, tensor in self.covariance._differentiable_kwargs.items()
        }
        x = self.covariance.kernel_state.layout(compact(self.covariance.x.detach())).x
        return Observations(self.covariance.replace(x=x, **tensors), self.residual.detach())
