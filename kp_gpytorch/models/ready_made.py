"""What `KPExactGP` and `KPVariationalGP` share: their prior, and how they take data and return forecasts."""

from __future__ import annotations

from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.means import ConstantMean
from gpytorch.models import GP
from torch import Tensor
from torch.nn import Module

from kp_gpytorch.conversion.tree import is_approximation, our_kernels
from kp_gpytorch.marking import accelerate
from kp_gpytorch.models.dates import Origin
from kp_gpytorch.models.forecast import Forecast
from kp_gpytorch.models.members import require_separate_members, with_members
from kp_gpytorch.models.series import Data, read_data, read_new_inputs, with_origins
from kp_gpytorch.prediction.gaps import NormalWithGaps
from kp_gpytorch.prediction.posterior import ReadsInputs

#: A kernel of the user's own is tried as a batch on this many rows.
_PROBED_ROWS = 4


class ReadyMade(ReadsInputs, GP):
    """A model with a ``mean_module`` and a ``covar_module``, which holds its data and knows how they were read."""

    def _adopt(self, data: Data, kernel: Kernel, mean: Module) -> None:
        """Take what `prepared` has returned."""
        self.mean_module, self.covar_module, self._formats = mean, kernel, data.formats
        self.to(data.x.device, torch.float64)
        # A kernel that was accelerated before keeps its neighbours.
        accelerate(self, max((each._memory.neighbours or 0 for each in our_kernels(kernel)), default=0) or None)

    def forward(self, x: Tensor) -> NormalWithGaps:
        """Return the prior at inputs of shape ``(*batch, n, d)``."""
        mean, covariance = self.mean_module(x), self.covar_module(x)
        if mean.shape[-1:] != x.shape[-2:-1]:
            raise ValueError(
                f"The mean must give one number for each row, but for inputs {tuple(x.shape)} it gave "
                f"{tuple(mean.shape)}. Take a column as x[..., 0], or squeeze the last axis."
            )
        return NormalWithGaps(mean, covariance)

    def coordinates(self, x: Any) -> Tensor:
        """Return points, as `predict` takes them, as the ``(*batch, m, d)`` tensor that the kernel sees."""
        return self._points(x)[0]

    def _points(self, x: Any) -> tuple[Tensor, list[int] | None]:
        """Return inputs in the model's own coordinates, dtype and device, and their lengths if they were a list."""
        points, lengths = read_new_inputs(x, self._formats, self.train_targets.shape[:-1])
        return points.to(self.train_inputs[0]), lengths

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # As metadata, so that the entries stay those of a stock model.
        if hasattr(destination, "_metadata"):
            origins = [[origin and tuple(origin) for origin in each.origins] for each in self._formats]
            destination._metadata[prefix[:-1]]["origins"] = origins

    def _load_from_state_dict(self, state_dict: Any, prefix: str, local_metadata: Any, *args: Any) -> None:
        """Count days as the saved model did, since a trend or a changepoint depends on which day is 0."""
        saved = [[origin and Origin(*origin) for origin in each] for each in local_metadata.get("origins", ())]
        # A variational model's fantasy keeps a copy of it for its prior alone, which has no data.
        if hasattr(self, "train_inputs") and (moved := with_origins(self.train_inputs[0], self._formats, saved)):
            x, self._formats = moved
            self._move_inputs(x)
        super()._load_from_state_dict(state_dict, prefix, local_metadata, *args)

    def _move_inputs(self, x: Tensor) -> None:
        """Give the same training rows other coordinates."""
        raise NotImplementedError

    def _read_replacement(self, inputs: Any, targets: Any, errors: Any = None) -> Data:
        """Return checked data from the arguments of ``set_train_data``. The model's own stand in for None."""
        if isinstance(inputs, tuple) and len(inputs) == 1 and isinstance(inputs[0], Tensor):
            (inputs,) = inputs
        x, y = self.train_inputs[0] if inputs is None else inputs, self.train_targets if targets is None else targets
        data = read_data(x, y, errors, self._formats)
        if data.y.shape[:-1] != self.train_targets.shape[:-1]:
            raise ValueError("The number of series cannot change, since each has its parameters. Build a new model.")
        _require_kernel_for(data, self.covar_module)
        return data


def prepared(x: Any, y: Any, errors: Any, kernel: Kernel, mean: Module | None) -> tuple[Data, Kernel, Module]:
    """Return checked data, the kernel and the mean, in float64 on one device, with parameters for each series."""
    mean = ConstantMean() if mean is None else mean
    _require_modules(kernel, mean)
    data = read_data(x, y, errors)
    device = _device_of(data, kernel)
    batch, data = data.y.shape[:-1], _moved(data, device)
    _require_kernel_for(data, kernel)
    kernel, mean = (each.to(device, torch.float64) for each in (kernel, mean))
    if not batch:
        return data, kernel, mean
    require_separate_members(kernel, data.x[0, :_PROBED_ROWS])
    return data, with_members(kernel, batch), with_members(mean, batch)


def laid_out_as(x: Any, lengths: list[int] | None, forecast: Forecast) -> Forecast:
    """Return a forecast of padded tensors as arrays unless the points were tensors, and as lists if they were one."""
    is_tensor = isinstance(x if lengths is None else x[0], Tensor)

    def convert(tensor: Tensor) -> Any:
        values = tensor if is_tensor else tensor.detach().cpu().numpy()
        return values if lengths is None else [values[..., series, :length] for series, length in enumerate(lengths)]

    return forecast._converted(convert)


def _require_modules(kernel: object, mean: object) -> None:
    if not isinstance(kernel, Kernel):
        raise TypeError(f"kernel must be a gpytorch Kernel, as ScaleKernel(KPMaternKernel()) is, not {kernel!r}.")
    if not isinstance(mean, Module):
        raise TypeError(f"mean must be a module, as gpytorch.means.ZeroMean() is, not {mean!r}.")


def _require_kernel_for(data: Data, kernel: Kernel) -> None:
    batch = data.y.shape[:-1]
    if kernel.num_outputs_per_input(data.x, data.x) != 1:
        raise TypeError(
            "A ready-made model takes a kernel with one output. Give each observation a row, with its task in a "
            "column for an IndexKernel, or write a model of your own."
        )
    if kernel.batch_shape not in (torch.Size(), batch):
        raise ValueError(
            f"The kernel has a batch of shape {tuple(kernel.batch_shape)}, and the data one of {tuple(batch)}. "
            "Leave the batch_shape out: each series gets its own copy."
        )
    if is_approximation(kernel) and (batch or data.y.isnan().any()):
        raise ValueError("GPyTorch's approximate kernels take neither a list of series nor NaN here. Use an exact one.")


def _device_of(data: Data, kernel: Kernel) -> torch.device:
    """Return the device of whichever of the data and the kernel has been moved off the CPU."""
    tensors = data.x, data.y, *kernel.parameters()
    return next((each.device for each in tensors if not each.is_cpu), data.x.device)


def _moved(data: Data, device: torch.device) -> Data:
    variances = None if data.variances is None else data.variances.to(device)
    return Data(data.x.to(device), data.y.to(device), variances, data.formats)
