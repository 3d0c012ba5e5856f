"""`KPExactGP`, a whole model from data and a kernel."""

from __future__ import annotations

from functools import partial
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.models import exact_gp
from torch import Tensor
from torch.nn import Module

from kp_gpytorch.diagnostics import require_finite_inputs
from kp_gpytorch.models.columns import is_frame, read_values, rounding_of
from kp_gpytorch.models.forecast import Forecast
from kp_gpytorch.models.known_errors import KnownErrorsLikelihood, learnt_noise, likelihood_for
from kp_gpytorch.models.ready_made import ReadyMade, laid_out_as, prepared
from kp_gpytorch.models.series import is_list_of_series
from kp_gpytorch.prediction.posterior import as_test_inputs
from kp_gpytorch.prediction.rowwise import RowwiseGP
from kp_gpytorch.transforms import uncompiled


class KPExactGP(ReadyMade, RowwiseGP):
    """An exact Gaussian process with Gaussian noise, from data as you hold them, in float64 and accelerated.

    It is an ordinary ``ExactGP``, with a ``mean_module``, a ``covar_module`` and a ``likelihood``. :func:`fit` fits it,
    and so does a torch loop. A step costs O(n) wherever its kernel has a linear-time solver.

    Data may be tensors, arrays, lists or pandas objects. Dates become days from the earliest of their series, which is
    then the unit of lengthscales and periods. **Lists of series** make a batch, in which each series has its own copy
    of every parameter. Their lengths may differ.

    Args:
        x: The inputs, of shape ``(n,)`` or ``(n, d)``. For a batch, a list of those, or one for all.
        y: The targets, of shape ``(n,)``, or a list of those. NaN marks a missing one.
        kernel: A kernel with one output, ours or GPyTorch's. A batch takes a copy, and one series the kernel itself.
        mean: A module from inputs ``(..., n, d)`` to means ``(..., n)`` that treats each row by itself, copied as the
            kernel is. The default is a ``ConstantMean``.
        errors: Known standard deviations, shaped as ``y`` or as one number. A learnt variance is added to their
            squares, and is ``likelihood.second_noise``. Without errors it is ``likelihood.noise``. Neither has a floor.

    Raises:
        TypeError: If the data are not numbers or dates, or the kernel or the mean is of the wrong kind.
        ValueError: If the shapes disagree, an input is missing, a value is infinite, an error is negative, or dates
            with a time zone are mixed with dates that have none.

    Example:
        >>> import numpy as np
        >>> from gpytorch.kernels import ScaleKernel
        >>> from kp_gpytorch import KPExactGP, KPMaternKernel, fit
        >>> hours = np.arange("2024-03-01T00", "2024-03-02T00", dtype="datetime64[h]")
        >>> watts = 500 + 100 * np.sin(np.arange(24) / 4) + 5 * (-1) ** np.arange(24)
        >>> model = KPExactGP(hours, watts, ScaleKernel(KPMaternKernel(nu=2.5)))
        >>> fit(model).converged
        True
        >>> print(f"{model.predict(np.datetime64('2024-03-01T06:30')).mean[0]:.0f} W")
        600 W
    """

    train_inputs: Any
    _rowwise_forward = ReadyMade.forward
    #: Whether the model was built from any tensor. If not, results at its own data are arrays.
    _was_given_tensors = True
    #: For each column, the relative spacing of the numbers in which it was given.
    _roundings: tuple[float, ...] = ()

    def __init__(self, x: Any, y: Any, kernel: Kernel, mean: Module | None = None, errors: Any = None) -> None:
        data, kernel, mean = prepared(x, y, errors, kernel, mean)
        super().__init__(data.x, data.y, likelihood_for(data.variances, data.y.shape[:-1]))
        self._adopt(data, kernel, mean)
        self._was_given_tensors = any(
            isinstance(each[0] if is_list_of_series(each) else each, Tensor) for each in (x, y)
        )
        self._note_rounding(x)

    def _note_rounding(self, x: Any) -> None:
        labels = self._formats[0].labels
        columns = x[list(labels)] if labels and is_frame(x) and tuple(x.columns) != labels else x
        self._roundings = tuple(rounding_of(columns, column) for column in range(self.train_inputs[0].shape[-1]))

    @uncompiled
    def __call__(self, x: Any, **kwargs: Any) -> Any:
        """Return the prior in train mode, and in eval mode the joint posterior, at inputs as `predict` takes them."""
        is_ready = self.train_inputs is None or self.train_targets is None or x is self.train_inputs[0]
        return super().__call__(x if is_ready else self._points(x)[0], **kwargs)

    @uncompiled
    def predict(self, x: Any, noise: bool = False) -> Forecast:
        """Return the posterior at each new point. The model may be in either mode, and stays in it.

        On a line the first call costs O(n), and then each point O(log n), until the parameters or the data change.

        Args:
            x: The points, ``(m,)`` or ``(m, d)``, of the kind that the model was trained on. A tensor is in the model's
                own coordinates, which are days where it was given dates, and gets gradients if it requires them. A
                batch takes one set of points for all its series, or a list with a set for each. One point with
                several columns may also be a table's row, a dict, or a flat sequence of its d values.
            noise: Whether to predict an observation, whose variance includes the learnt noise. Known errors belong to
                the training rows, so add the squares of the new rows' own.

        Returns:
            A `Forecast`, with ``mean``, ``variance``, ``stddev`` and ``quantile(p)``.
        """
        points, lengths = self._points(x)
        require_finite_inputs(points)
        with torch.set_grad_enabled(points.requires_grad and torch.is_grad_enabled()):
            moments = self._with_current_strategy(partial(self._moments, points, noise))
        return laid_out_as(x, lengths, Forecast(*moments))

    def _moments(self, points: Tensor, has_noise: bool) -> tuple[Tensor, Tensor]:
        """Return the posterior's means and variances. A call would need eval mode, and would clamp small variances."""
        inputs = list(self.train_inputs)
        if self.prediction_strategy is None:
            prior = self._get_train_prior_distribution(inputs)
            self.prediction_strategy = exact_gp.prediction_strategy(inputs, prior, self.train_targets, self.likelihood)
        blocks = self._get_test_prior_mean_and_covariances(train_inputs=inputs, test_inputs=[points])
        mean, covariance = self.prediction_strategy.exact_prediction(*blocks[:3])
        variance = covariance.diagonal().clamp(min=0)
        if has_noise and (learnt := learnt_noise(self.likelihood)) is not None:
            variance = variance + learnt([points], shape=mean.shape).diagonal()
        mean, variance = torch.broadcast_tensors(mean, variance)
        return mean.contiguous(), variance.contiguous()

    def get_fantasy_model(self, inputs: Any, targets: Any, **kwargs: Any) -> KPExactGP:
        """Return a copy with further observations, whose inputs are as `predict` takes them."""
        points = as_test_inputs(inputs, self)
        return super().get_fantasy_model(points, read_values(targets, "targets").to(self.train_targets), **kwargs)

    def _move_inputs(self, x: Tensor) -> None:
        self.train_inputs = (x,)

    def set_train_data(self, inputs: Any = None, targets: Any = None, strict: bool = True, errors: Any = None) -> None:
        """Replace the data, and keep the parameters. Dates keep their origin, so a refit can go on from the last fit.

        Args:
            inputs: As the model's ``x``, or ``None`` to keep them.
            targets: As its ``y``, or ``None`` to keep them.
            strict: Whether to refuse data of another shape, as GPyTorch does.
            errors: As its ``errors``. A model that has any needs new ones if the shape of the targets changes.
        """
        data, known = self._read_replacement(inputs, targets, errors), self.train_targets
        has_errors = isinstance(self.likelihood, KnownErrorsLikelihood)
        if errors is not None and not has_errors:
            raise ValueError("This model was built without errors, so it cannot take any. Build a new one with them.")
        has_new_rows = data.y.shape != known.shape or (known.isnan() & ~data.y.to(known).isnan()).any()
        if errors is None and has_errors and has_new_rows:
            raise ValueError(
                "This model has known errors, so new observations need theirs. Pass all of them as errors."
            )
        super().set_train_data(data.x.to(known), data.y.to(known), strict)
        if inputs is not None:
            self._note_rounding(inputs)
        if data.variances is not None:
            self.likelihood.noise_covar.noise = data.variances.to(known)
