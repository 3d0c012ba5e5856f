"""The regressor's likelihood and prior draws on the package's solvers: arrays in, and arrays out.

The formulas are those of Rasmussen and Williams, Algorithm 2.1, with an operator in the place of the Cholesky factor.
Targets are (n, k) throughout, and the k columns share one covariance.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.utils.errors import NotPSDError
from sklearn.gaussian_process import kernels as sklearn_kernels

from kp_gpytorch.diagnostics import KPWarning, SingularError
from kp_gpytorch.marking import accelerate
from kp_gpytorch.sklearn.conversion import Array, NoLinearSolverError, as_tensor, convert
from kp_gpytorch.structure.kernel_state import KernelState

TOO_LITTLE_NOISE = (
    "The noise is too small beside the kernel's variance for the linear-time solvers. Raise alpha, or add a "
    "WhiteKernel. On distinct points of one column, a lone Matern needs no noise."
)


class NoLinearRouteError(NoLinearSolverError):
    """The kernel converts, but only a dense route applies to it."""


@contextmanager
def autograd(is_enabled: bool) -> Iterator[None]:
    """Set this thread's autograd mode, whatever mode the caller is in."""
    with torch.inference_mode(False), torch.set_grad_enabled(is_enabled):
        yield


class _RecordingState(KernelState):
    """A kernel state that records warnings instead of giving them, since most concern an optimiser's trial steps.

    It also refuses a large dense matrix, which scikit-learn's own code is to form.
    """

    def __init__(self, neighbours: int | None) -> None:
        super().__init__(neighbours)
        self.recorded: dict[type[KPWarning], str] = {}

    def warn(self, category: type[KPWarning], message: str) -> None:
        self.recorded.setdefault(category, message)

    def announce_dense(
        self, shape: tuple[int, ...], device: torch.device, reason: str, *args: Any, **kwargs: Any
    ) -> None:
        # The routes' own advice is in GPyTorch's terms, so it is put in scikit-learn's.
        raise NoLinearRouteError(
            "No linear-time solver applies. On several columns, pass neighbours=30 to approximate. On one, raise the "
            "lower bound on the length_scale of an ExpSineSquared, multiply kernels by a Matern rather than by an RBF "
            "or a RationalQuadratic, or raise alpha."
        )


class Evaluation(NamedTuple):
    """The log marginal likelihood at some hyperparameters, and how it was computed."""

    value: float
    #: The gradient in ``theta``, if it was asked for.
    gradient: Array | None
    #: The operator's ``method``.
    solver: str
    #: The message of each class of warning that the solver would have given.
    warnings: dict[type[KPWarning], str]


class MarginalLikelihood:
    """The likelihood of some data as a function of the kernel. It sorts the inputs, or finds neighbours, only once."""

    def __init__(self, neighbours: int | None) -> None:
        self._kernel_state = _RecordingState(neighbours)

    def __call__(
        self, kernel: sklearn_kernels.Kernel, x: Array, y: Array, alpha: Array, with_gradient: bool
    ) -> Evaluation:
        """Evaluate the likelihood at the cost of one training step, or raise `NoLinearSolverError`."""
        with autograd(with_gradient):
            converted, targets = convert(kernel, x.shape[1]), as_tensor(y)
            self._kernel_state.recorded = {}
            converted.module._memory = self._kernel_state
            covariance = accelerate(converted.module, self._kernel_state.neighbours)(as_tensor(x))
            # Jitter would change ``alpha``. scikit-learn reports a singular covariance instead.
            covariance = covariance.add_diagonal(as_tensor(alpha)).replace(forbids_jitter=True)
            try:
                inv_quad, logdet = covariance.inv_quad_logdet(targets, logdet=True)
            except (NotPSDError, SingularError) as error:
                raise NoLinearSolverError(TOO_LITTLE_NOISE) from error
            value = -0.5 * (inv_quad + targets.shape[1] * logdet + targets.numel() * math.log(2 * math.pi))
            if not value.isfinite():
                raise NoLinearSolverError(TOO_LITTLE_NOISE)
            gradient = converted.theta_gradient(value) if with_gradient else None
            return Evaluation(value.item(), gradient, covariance.method, self._kernel_state.recorded)


@autograd(False)
def draw_from_prior(kernel: sklearn_kernels.Kernel, x: Array, noise: Array, neighbours: int | None) -> Array:
    """Map standard normal noise (samples, k, m) to draws of the same shape, or raise `NoLinearSolverError`."""
    covariance = accelerate(convert(kernel, x.shape[1]).module, neighbours)(as_tensor(x))
    return MultivariateNormal(as_tensor(np.zeros(len(x))), covariance).rsample(base_samples=as_tensor(noise)).numpy()
