"""A `SingleTaskGP` whose posterior does not touch the training data after its first call."""

import math
from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.utils.types import DEFAULT
from gpytorch.constraints import GreaterThan
from gpytorch.priors import LogNormalPrior
from torch import Tensor

from kp_gpytorch.kernels import KPMaternKernel
from kp_gpytorch.prediction.rowwise import RowwiseGP


def _default_kernel(dimensions: int, batch_shape: torch.Size) -> KPMaternKernel:
    """Return a Matérn kernel with BoTorch's prior for the unit cube, and a lower floor that suits dense data."""
    prior = LogNormalPrior(loc=math.sqrt(2) + math.log(dimensions) / 2, scale=math.sqrt(3))
    floor = GreaterThan(1e-4, transform=None, initial_value=prior.mode)
    return KPMaternKernel(
        ard_num_dims=dimensions, batch_shape=batch_shape, lengthscale_prior=prior, lengthscale_constraint=floor
    )


class KPSingleTaskGP(RowwiseGP, SingleTaskGP):
    """BoTorch's ``SingleTaskGP``, with a Matérn-5/2 :class:`~kp_gpytorch.KPMaternKernel` by default.

    A stock model copies its n training inputs for each of the b members of a test batch, and this one does not. On a
    line, after the first call, the joint posterior of b×q points and its gradient cost O(log n) a point. The model
    notices new parameters, new data and changes in place, but not a change to the data through a tensor's ``.data``.

    Args:
        train_X: The inputs, of shape ``(*batch, n, d)``.
        train_Y: The targets, of shape ``(*batch, n, outputs)``.
        train_Yvar: Their known noise variances, of the same shape. By default the noise is learnt.
        likelihood: As in ``SingleTaskGP``.
        covar_module: The kernel. The default has a lengthscale for each dimension, with BoTorch's log-normal prior
            for the unit cube and a floor of 1e-4.
        mean_module: As in ``SingleTaskGP``.
        outcome_transform: As in ``SingleTaskGP``, which standardises the targets by default.
        input_transform: As in ``SingleTaskGP``.

    Example:
        >>> import torch
        >>> from kp_gpytorch.botorch import KPSingleTaskGP
        >>> x = torch.linspace(0, 1, 50, dtype=torch.float64).unsqueeze(-1)
        >>> model = KPSingleTaskGP(x, torch.sin(3 * x))
        >>> posterior = model.posterior(torch.full((4, 1, 1), 0.5, dtype=torch.float64))
        >>> print(tuple(posterior.mean.shape), f"{posterior.mean[0].item():.1f}")
        (4, 1, 1) 1.0
    """

    _rowwise_forward = SingleTaskGP.forward

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        likelihood: Any = None,
        covar_module: Any = None,
        mean_module: Any = None,
        outcome_transform: Any = DEFAULT,
        input_transform: Any = None,
    ) -> None:
        is_default = covar_module is None
        if is_default:
            with torch.no_grad():
                dimensions = (train_X if input_transform is None else input_transform(train_X)).shape[-1]
            covar_module = _default_kernel(dimensions, self.get_batch_dimensions(train_X, train_Y)[1])
        super().__init__(
            train_X, train_Y, train_Yvar, likelihood, covar_module, mean_module, outcome_transform, input_transform
        )
        if is_default and mean_module is None and likelihood is None:
            # For subset_output: the output axis of each parameter.
            self._subset_batch_dict = {
                "mean_module.raw_constant": -1,
                "covar_module.raw_lengthscale": -3,
                "likelihood.noise_covar.raw_noise": -2,
            }

    def _data_tensors(self) -> list[Tensor | None]:
        return [*super()._data_tensors(), self._original_train_inputs]
