"""The function `log_density`, and the object that it returns."""

from __future__ import annotations

import pickle
import threading
from typing import Any

import numpy as np
from gpytorch.models import ExactGP

from kp_gpytorch.density.jacobian import priors_in
from kp_gpytorch.density.through_model import ThroughModel, Walkers, in_train_mode
from kp_gpytorch.density.unconstrained import Unconstrained
from kp_gpytorch.direct import Scores, direct_score
from kp_gpytorch.direct.passes import are_finite
from kp_gpytorch.fitting.parameters import FreeParameter, ParameterTable, free_parameters
from kp_gpytorch.fitting.prior_bounds import prior_terms
from kp_gpytorch.models.columns import read_values


def log_density(model: ExactGP) -> LogDensity:
    """Return the log posterior density of a model's free parameters, as a function of one flat NumPy vector θ.

    It is the log marginal likelihood, summed over the points, plus the log priors and their Jacobian. A parameter with
    one bound is the logarithm of its distance from it, one with two is a logit, and any other is itself. **A parameter
    with no prior is flat in its coordinate.** A prior with a ``transform`` is a density of the transformed value.

    A call costs one pass of the model's solver. It is quickest for a :class:`KPExactGP` on the CPU, where nothing else
    runs. It leaves the model as it was. It follows ``set_train_data``. Make a new density after you change a prior or a
    frozen parameter, or the data in place.

    Args:
        model: Any ``ExactGP`` with its training data. The members of a batch add up, and θ holds all their parameters.

    Returns:
        A :class:`~kp_gpytorch.density.LogDensity`.

    Raises:
        TypeError: If the model is not an ``ExactGP``.
        ValueError: If it has no data, or no parameter that requires a gradient.

    Example:
        >>> import numpy as np
        >>> from gpytorch.kernels import ScaleKernel
        >>> from kp_gpytorch import KPExactGP, KPMaternKernel, log_density
        >>> x = np.arange(50.0)
        >>> density = log_density(KPExactGP(x, np.sin(x / 5), ScaleKernel(KPMaternKernel(nu=1.5))))
        >>> density.names[2:]
        ['covar_module.outputscale', 'covar_module.base_kernel.lengthscale']
        >>> value, gradient = density.value_and_grad(density.point)
        >>> gradient.shape, density(density.point + np.eye(4)).shape
        ((4,), (4,))
    """
    if not isinstance(model, ExactGP):
        raise TypeError(f"log_density takes an ExactGP, such as a KPExactGP, not a {type(model).__name__}.")
    return LogDensity(model)


class LogDensity:
    """The function that :func:`~kp_gpytorch.log_density` returns. It pickles, with its model, for pools of processes.

    Each method takes θ of shape ``(p,)``, or ``(k, p)`` for k walkers. A row that overflows or fails scores -inf with a
    gradient of zero, and harms no other. ``targets`` replace the model's in one call, as residuals from a mean that is
    computed outside torch do. They have the shape of the model's own, or a first axis of k before it. They miss the
    rows that the model's miss, and any further NaN counts as a failure.

    Attributes:
        names: The name of each of the p coordinates.
    """

    def __init__(self, model: Any) -> None:
        self._model, self._lock = model, threading.Lock()
        self._read_model()

    def _read_model(self) -> None:
        model = self._model
        parameters = free_parameters(model)
        if not parameters:
            raise ValueError("No parameter of the model requires a gradient, so its density has no coordinates.")
        self._score: Any = direct_score(model, [each.raw for each in parameters])
        self._is_direct = self._score is not None
        if not self._is_direct:
            self._score = ThroughModel(model)
        self._table = table = ParameterTable(parameters, self._score.batch)
        self._coordinates = Unconstrained(table.lower.ravel(), table.upper.ravel())
        has_prior, self._restated = priors_in(table, prior_terms(model))
        self._has_prior = has_prior.ravel() if has_prior.any() else None
        self._size = table.members * table.size
        by_parameter = [_entry_names(each).reshape(table.members, -1) for each in parameters]
        self.names: list[str] = np.hstack(by_parameter).ravel().tolist()
        self._data = model.train_inputs, model.train_targets

    def __reduce__(self) -> tuple[Any, ...]:
        # As bytes, since a pool would move the tensors to shared memory, where its workers would overwrite each other.
        return _unpickled, (pickle.dumps(self._model),)

    @property
    def point(self) -> np.ndarray:
        """The θ of the model's present values, ``(p,)``. A value on or beyond a bound is moved just inside."""
        return self._coordinates.points(self._table.read().ravel())

    def __call__(self, theta: Any, targets: Any = None) -> Any:
        """Return the log density: a float, or ``(k,)`` from one pass for all the walkers."""
        points, is_lone = self._checked(theta)
        total = self._evaluate(points, targets, with_gradient=False)[0]
        return float(total[0]) if is_lone else total

    def value_and_grad(self, theta: Any, targets: Any = None) -> tuple[Any, np.ndarray]:
        """Return the log density, and its gradient in θ, which has θ's shape."""
        points, is_lone = self._checked(theta)
        total, gradient = self._evaluate(points, targets, with_gradient=True)
        return (float(total[0]), gradient[0]) if is_lone else (total, gradient)

    def log_likelihood(self, theta: Any, targets: Any = None) -> Any:
        """Return the log marginal likelihood alone, summed over the points."""
        points, is_lone = self._checked(theta)
        with np.errstate(all="ignore"):
            found = self._scores(self._coordinates.values(points)[0], targets, with_gradient=False).log_likelihood
        return float(found[0]) if is_lone else found

    def values(self, theta: Any) -> dict[str, Any]:
        """Return the constrained values in the data's units, by their `names`. θ may have any leading axes."""
        points = np.asarray(theta, dtype=np.float64)
        self._checked(points.reshape(-1, points.shape[-1]) if points.ndim > 2 else points)
        with np.errstate(all="ignore"):
            return dict(zip(self.names, np.moveaxis(self._coordinates.values(points)[0], -1, 0)))

    def load(self, theta: Any) -> Any:
        """Give the model the values of θ, and return it. For ``(k, p)``, return a copy that is a batch of k instead.

        The copy is in eval mode, and its predictions have a first axis of k.

        Raises:
            TypeError: If the model's own ``forward`` cannot take parameters with a batch axis.
        """
        points, is_lone = self._checked(theta)
        with np.errstate(all="ignore"):
            values = self._coordinates.values(points)[0].reshape(-1, self._table.size)
        if not np.isfinite(values).all():
            raise ValueError("Some values of θ are NaN or overflow. Load only rows whose density is finite.")
        if is_lone:
            with in_train_mode(self._model):
                self._table.write(values)
            return self._model
        if not self._is_direct and self._score.faithful_walkers(len(points), of_priors=False) is None:
            raise TypeError(
                "This model's forward does not work with a batch axis on its parameters. Load one row at a time, or "
                "keep the parameters in kernels and means."
            )
        walkers = Walkers(self._model, self._table, self._score.batch, len(points))
        walkers.write(values)
        return walkers.model.eval()

    def _checked(self, theta: Any) -> tuple[np.ndarray, bool]:
        """Return θ as (k, p), and whether it was a single vector. New data in the model are read first."""
        model, (inputs, targets) = self._model, self._data
        # A model's mode may swap its inputs for transformed ones, but only the quick score keeps a copy of them.
        if model.train_targets is not targets or (model.train_inputs is not inputs and self._is_direct):
            self._read_model()
        points = np.asarray(theta, dtype=np.float64)
        if points.ndim not in (1, 2) or points.shape[-1] != self._size or not points.size:
            raise ValueError(
                f"θ must have shape ({self._size},) or (k, {self._size}), with an entry for each of the density's "
                f"names, but it has shape {points.shape}."
            )
        return (points[None], True) if points.ndim == 1 else (points, False)

    def _rows_of(self, targets: Any, count: int) -> np.ndarray:
        """Return other targets with a row for each member of each walker."""
        given, shape = read_values(targets, "targets").detach().cpu().numpy(), tuple(self._model.train_targets.shape)
        if given.shape not in (shape, (count, *shape)):
            raise ValueError(f"The other targets must have shape {shape} or {(count, *shape)}, not {given.shape}.")
        return np.broadcast_to(given, (count, *shape)).reshape(count * self._table.members, -1)

    def _scores(self, values: np.ndarray, targets: Any, with_gradient: bool) -> Scores:
        """Score (k, p) values, and add up the members of a batch."""
        count, rows = len(values), None if targets is None else self._rows_of(targets, len(values))
        found = self._score(values.reshape(-1, self._table.size), None, with_gradient, rows)
        if self._table.members == 1:
            return found
        likelihood, prior, gradient = (each.reshape(count, -1) for each in found)
        return Scores(likelihood.sum(1), prior.sum(1), gradient)

    def _evaluate(self, points: np.ndarray, targets: Any, with_gradient: bool) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            values, slopes = self._coordinates.values(points)
            total, prior, gradient = self._scores(values, targets, with_gradient)
            if self._restated:
                self._add_restated(values, prior, gradient)
            gradient = gradient * slopes
            if self._has_prior is not None:
                logs, grad_logs = self._coordinates.log_slopes(points)
                total, gradient = total + prior + logs.dot(self._has_prior), gradient + grad_logs * self._has_prior
            else:
                total = total + prior
            is_valid = are_finite(total, gradient)
        if is_valid is not None:
            total[~is_valid], gradient[~is_valid] = -np.inf, 0.0
        return total, gradient

    def _add_restated(self, values: np.ndarray, prior: np.ndarray, gradient: np.ndarray) -> None:
        """Add the Jacobian from each value to the function of it that its prior describes, and its gradient."""
        table = self._table
        with self._lock, table.preserved():
            for row in np.flatnonzero(np.isfinite(values).all(1)):
                table.write(values[row].reshape(table.members, -1))
                for each in self._restated:
                    logs, slopes = each.log_slopes()
                    # An entry that the prior does not read has a slope of zero.
                    is_read = ~np.isneginf(logs)
                    prior[row] += logs.sum(where=is_read)
                    own = gradient[row].reshape(table.members, -1)[:, table.columns[each.parameter.raw]]
                    own += np.where(is_read, slopes, 0.0).reshape(own.shape)


def _entry_names(parameter: FreeParameter) -> np.ndarray:
    """Name each entry of a parameter by its index along the axes that have more than one."""
    shape = [size for size in parameter.raw.shape if size > 1]
    names = [f"{parameter.name}{list(index) or ''}" for index in np.ndindex(*shape)]
    return np.array(names, dtype=object)


def _unpickled(model: bytes) -> LogDensity:
    return LogDensity(pickle.loads(model))
