"""scikit-learn's regressor, with the package's solvers wherever they are quicker and as accurate.

Each evaluation of the likelihood chooses between our solvers and the inherited dense code, by the rules in `choice`.
The choice at the fitted hyperparameters also holds for predictions, unless they are at so few points that the
inherited formulas are quicker.
"""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from sklearn import gaussian_process
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import RBF, Kernel
from sklearn.preprocessing._data import _handle_zeros_in_scale
from sklearn.utils import check_random_state
from sklearn.utils.validation import _num_samples, validate_data

from kp_gpytorch.diagnostics import LARGE_DENSE_SIZE, Reporter
from kp_gpytorch.sklearn.choice import (
    AFFORDABLE_DENSE_SIZE,
    accurate_evaluation,
    largest_for_stock_formulas,
)
from kp_gpytorch.sklearn.conversion import Array, NoLinearSolverError
from kp_gpytorch.sklearn.inference import Evaluation, MarginalLikelihood, draw_from_prior
from kp_gpytorch.sklearn.optimiser import minimise_with_short_steps
from kp_gpytorch.sklearn.posterior import FEW_POINTS, Posterior
from kp_gpytorch.structure.kernel_state import checked_neighbours

#: Up to this many points a dense step takes some tens of milliseconds, so our solvers would not repay their start-up.
ALWAYS_DENSE_SIZE = 500
#: scikit-learn holds about this many n × n matrices at once, and two more for each entry of a gradient.
_DENSE_COPIES = 4
#: The ``solver_`` of a fit by scikit-learn's own code.
_INHERITED = "sklearn"
#: The fitted attributes that our solvers do not need.
_LAZY_ATTRIBUTES = ("L_", "alpha_")


@dataclass
class _Workspace:
    """What a fitted regressor keeps between calls. None of it is pickled."""

    likelihood: MarginalLikelihood
    reporter: Reporter = field(default_factory=Reporter)
    posterior: Posterior | None = None
    dense: gaussian_process.GaussianProcessRegressor | None = None
    #: Whether the optimiser is running. Its trial steps may lose precision without a warning.
    is_searching: bool = False
    #: Whether the optimiser is to pass over hyperparameters that need scikit-learn's code.
    refuses_dense: bool = False


class GaussianProcessRegressor(gaussian_process.GaussianProcessRegressor):
    """scikit-learn's ``GaussianProcessRegressor``, with its kernels, arguments and results, in O(n) on one column.

    Sums and products of ``RBF``, ``Matern``, ``RationalQuadratic``, ``ExpSineSquared``, ``DotProduct``,
    ``ConstantKernel`` and ``WhiteKernel`` run on the package's solvers. Up to 500 points, and any model that those
    cannot serve, run scikit-learn's own O(n³) code, with a `DenseFallbackWarning` above 2,000 points.

    Args:
        kernel: One of scikit-learn's kernels. Its default, an RBF with almost no noise, stays dense.
        alpha: The noise variance that is added to the diagonal: a number, or an array ``(n,)``.
        optimizer: ``"fmin_l_bfgs_b"``, a callable as in scikit-learn, or ``None`` to keep the kernel's values.
        n_restarts_optimizer: The number of further starts, which are drawn within the kernel's bounds.
        normalize_y: Whether to standardise the targets for the fit. Predictions are in the original units.
        copy_X_train: Whether to keep a copy of the training data, and not a reference.
        n_targets: The number of targets, which sets the shape of predictions and draws before a fit.
        random_state: The seed or generator of the restarts.
        neighbours: The one argument that scikit-learn lacks. It allows Vecchia's approximation, in O(n) time, on more
            than 2,000 scattered points in two or three dimensions. 30 suits most data, and ``None`` approximates
            nothing.

    Attributes:
        solver_: ``"sklearn"`` if scikit-learn's code ran, and otherwise the name of our solver. The other fitted
            attributes are scikit-learn's. After a fit by our solvers, ``alpha_`` and the dense ``(n, n)`` factor ``L_``
            are computed only when they are read. As in scikit-learn, an edit of ``kernel_`` changes the covariances of
            new points, and leaves those two as they were.

    Example:
        >>> import numpy as np
        >>> from sklearn.gaussian_process.kernels import Matern
        >>> from kp_gpytorch.sklearn import GaussianProcessRegressor
        >>> X = np.linspace(0, 10, 3000)[:, None]
        >>> model = GaussianProcessRegressor(Matern(nu=1.5), alpha=0.01, optimizer=None).fit(X, np.sin(X[:, 0]))
        >>> mean, std = model.predict([[np.pi / 2]], return_std=True)
        >>> print(f"{mean[0]:.2f} ± {std[0]:.2f}, by {model.solver_}")
        1.00 ± 0.02, by state_space
    """

    def __init__(
        self,
        kernel: Kernel | None = None,
        *,
        alpha: float | Array = 1e-10,
        optimizer: str | Callable[..., Any] | None = "fmin_l_bfgs_b",
        n_restarts_optimizer: int = 0,
        normalize_y: bool = False,
        copy_X_train: bool = True,
        n_targets: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        neighbours: int | None = None,
    ) -> None:
        super().__init__(
            kernel,
            alpha=alpha,
            optimizer=optimizer,
            n_restarts_optimizer=n_restarts_optimizer,
            normalize_y=normalize_y,
            copy_X_train=copy_X_train,
            n_targets=n_targets,
            random_state=random_state,
        )
        self.neighbours = neighbours

    def fit(self, X: Any, y: Any) -> Self:
        """Fit the hyperparameters. A fit that fails or is interrupted leaves the regressor as it was.

        Each step of the optimiser costs O(n) on one column.

        Args:
            X: The inputs, ``(n, d)``.
            y: The targets, ``(n,)`` or ``(n, k)``. All k columns share one kernel.

        Returns:
            The regressor itself.
        """
        before = dict(vars(self))
        try:
            self._fit(X, y)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def _fit(self, X: Any, y: Any) -> None:
        for name in (*_LAZY_ATTRIBUTES, "_fitted_kernel"):
            self.__dict__.pop(name, None)
        # Predictions keep to the arguments of the fit, whatever `set_params` does afterwards.
        self._fitted_neighbours = checked_neighbours(self.neighbours)
        self._workspace = _Workspace(MarginalLikelihood(self._fitted_neighbours))
        self.solver_ = _INHERITED
        if _count_rows(X) <= ALWAYS_DENSE_SIZE:
            super().fit(X, y)
            return
        self._validate_params()
        self.kernel_ = _default_kernel() if self.kernel is None else clone(self.kernel)
        # As in scikit-learn's fit, this turns integer hyperparameters into floats, which its predictions need.
        if any(type(value) is int for value in self.kernel_.get_params().values()):
            self.kernel_.theta = self.kernel_.theta
        self._rng = check_random_state(self.random_state)
        self._store_data(X, y)
        self._fitted_alpha = self._checked_alpha()
        optimum = self._optimise() if self.optimizer is not None and self.kernel_.n_dims else None
        # The user may edit ``kernel_``, and the training covariance must not follow.
        self._fitted_kernel = copy.deepcopy(self.kernel_)
        if (evaluation := self._evaluate(self.kernel_, with_gradient=False)) is None:
            dense = self._dense_fit()
            self.L_, self.alpha_, value = dense.L_, dense.alpha_, dense.log_marginal_likelihood_value_
        else:
            self.solver_, value = evaluation.solver, evaluation.value
        self.log_marginal_likelihood_value_ = np.float64(value if optimum is None else optimum)

    def _store_data(self, X: Any, y: Any) -> None:
        """Validate and keep the training data, with the targets standardised if ``normalize_y``."""
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **_input_checks(self.kernel_))
        targets = y[0].size
        if self.n_targets not in (None, targets):
            raise ValueError(
                f"The number of targets seen in `y` is {targets}, but n_targets is {self.n_targets}. Change or omit it."
            )
        self._y_train_mean, self._y_train_std = np.zeros(targets), np.ones(targets)
        if self.normalize_y:
            self._y_train_mean, self._y_train_std = y.mean(axis=0), _handle_zeros_in_scale(y.std(axis=0))
            y = (y - self._y_train_mean) / self._y_train_std
        self.X_train_, self.y_train_ = (X.copy(), y.copy()) if self.copy_X_train else (X, y)

    def _checked_alpha(self) -> Array:
        """Return a copy of ``alpha``, of shape (1,) or (n,)."""
        alpha, size = np.array(self.alpha, dtype=np.float64, ndmin=1), len(self.y_train_)
        if alpha.shape not in ((1,), (size,)):
            raise ValueError(
                f"alpha must be a scalar or an array with same number of entries as y, {size}, not {alpha.shape}."
            )
        if not (np.isfinite(alpha) & (alpha >= 0)).all():
            raise ValueError("alpha holds the variances of the noise, so each entry must be finite and at least 0.")
        return alpha

    def _optimise(self) -> float:
        """Set ``kernel_`` to the best optimum from its own values and the random restarts. Return the likelihood."""
        bounds, workspace, skipped_reasons = self.kernel_.bounds, self._workspace, []
        if self.n_restarts_optimizer and not np.isfinite(bounds).all():
            raise ValueError("n_restarts_optimizer draws within the bounds, so it requires that all bounds are finite.")

        def objective(theta: Array, eval_gradient: bool = True) -> Any:
            try:
                result = self.log_marginal_likelihood(theta, eval_gradient=eval_gradient, clone_kernel=False)
            except NoLinearSolverError as reason:
                skipped_reasons.append(str(reason))
                result = (-np.inf, np.zeros_like(theta)) if eval_gradient else -np.inf
            return (-result[0], -result[1]) if eval_gradient else -result

        workspace.is_searching = True
        if len(self.y_train_) > AFFORDABLE_DENSE_SIZE:
            # One stray step must not cost a linear-time fit minutes, or all the memory.
            workspace.refuses_dense = self._evaluate(self.kernel_, with_gradient=False) is not None
        optima = [self._constrained_optimization(objective, self.kernel_.theta, bounds)]
        for _ in range(self.n_restarts_optimizer):
            optima.append(self._constrained_optimization(objective, self._rng.uniform(*bounds.T), bounds))
        workspace.is_searching = workspace.refuses_dense = False
        self.kernel_.theta, least = min(optima, key=lambda optimum: optimum[1])
        if skipped_reasons:
            message = f"The optimiser passed over some hyperparameters, so a better fit may exist. {skipped_reasons[0]}"
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        self.kernel_._check_bounds_params()
        return -least

    def _constrained_optimization(self, obj_func: Callable[..., Any], initial_theta: Array, bounds: Array) -> Any:
        if self.optimizer != "fmin_l_bfgs_b" or len(self.y_train_) <= AFFORDABLE_DENSE_SIZE:
            return super()._constrained_optimization(obj_func, initial_theta, bounds)
        return minimise_with_short_steps(obj_func, initial_theta, bounds)

    def log_marginal_likelihood(
        self, theta: Array | None = None, eval_gradient: bool = False, clone_kernel: bool = True
    ) -> Any:
        """Return the log marginal likelihood of the training data, at the cost of one training step.

        Args:
            theta: The logarithms of the kernel's p free hyperparameters, ``(p,)``, or ``None`` for the fitted value.
            eval_gradient: Whether to return the gradient in ``theta`` too.
            clone_kernel: Whether to work on a copy of the fitted kernel. If not, that kernel takes ``theta``.

        Returns:
            The value, which is -inf for a singular covariance, or the value and its gradient ``(p,)``.
        """
        if theta is not None and len(self.y_train_) > ALWAYS_DENSE_SIZE:
            kernel = clone(self.kernel_) if clone_kernel else self.kernel_
            kernel.theta = theta
            if (evaluation := self._evaluate(kernel, eval_gradient)) is not None:
                value = np.float64(evaluation.value)
                return (value, evaluation.gradient) if eval_gradient else value
        return super().log_marginal_likelihood(theta, eval_gradient, clone_kernel)

    def _evaluate(self, kernel: Kernel, with_gradient: bool) -> Evaluation | None:
        """Return our solvers' likelihood, or None if scikit-learn's code is to run. Either way, give any warning."""
        x, y, alpha = self.X_train_, self.y_train_, self._checked_alpha()
        try:
            evaluation = accurate_evaluation(self._workspace.likelihood, kernel, x, y, alpha, with_gradient)
        except NoLinearSolverError as reason:
            if self._workspace.refuses_dense:
                raise
            copies = _DENSE_COPIES + (2 * kernel.n_dims if with_gradient else 0)
            _going_dense(self._workspace.reporter, len(self.y_train_), str(reason), copies)
            return None
        if not self._workspace.is_searching:
            for category, message in evaluation.warnings.items():
                self._workspace.reporter.warn(category, f"{message} The noise here is alpha plus any WhiteKernel.")
        return evaluation

    def _dense_fit(self) -> gaussian_process.GaussianProcessRegressor:
        """Return scikit-learn's own regressor, with the factorisation of the fit and the present ``kernel_``."""
        if self._workspace.dense is None:
            dense = gaussian_process.GaussianProcessRegressor(
                self._fitted_kernel, alpha=self._fitted_alpha, optimizer=None
            )
            dense.fit(self.X_train_, self.y_train_)
            dense._y_train_mean, dense._y_train_std = self._y_train_mean, self._y_train_std
            self._workspace.dense = dense
        self._workspace.dense.kernel_ = self.kernel_
        return self._workspace.dense

    def __getattr__(self, name: str) -> Any:
        """Compute the Cholesky factor ``L_`` (n, n) in O(n³), or the weights ``alpha_`` by a solve, when first read.

        They are not properties, because a notebook's display of an estimator reads every property.
        """
        if name not in _LAZY_ATTRIBUTES or vars(self).get("solver_", _INHERITED) == _INHERITED:
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}", name=name, obj=self)
        if name == "L_":
            _going_dense(Reporter(), len(self.y_train_), "L_ is dense by nature, and no prediction needs it.")
            self.L_ = self._dense_fit().L_
        elif len(self.y_train_) <= LARGE_DENSE_SIZE and not self._posterior().has_sound_weights:
            self.alpha_ = self._dense_fit().alpha_
        else:
            self.alpha_ = self._posterior().weights.reshape(self.y_train_.shape)
        return vars(self)[name]

    def _posterior(self) -> Posterior:
        if self._workspace.posterior is None:
            y = self.y_train_.reshape(len(self.y_train_), -1)
            self._workspace.posterior = Posterior(
                self._fitted_kernel,
                self.X_train_,
                y,
                self._fitted_alpha,
                self._fitted_neighbours,
                self._workspace.reporter,
            )
        return self._workspace.posterior

    def _may_approximate(self) -> bool:
        return self._fitted_neighbours is not None and len(self.y_train_) > LARGE_DENSE_SIZE

    def _suits_stock_formulas(self, size: int, with_variance: bool) -> bool:
        """Return whether scikit-learn's formulas predict at this many points sooner than our solvers, and as well."""
        if size > FEW_POINTS or len(self.y_train_) > largest_for_stock_formulas(self.solver_, with_variance):
            return False
        if len(self.y_train_) <= LARGE_DENSE_SIZE:
            # Here ``alpha_`` is scikit-learn's own wherever ours is in doubt.
            return True
        return not self._may_approximate() and self._posterior().has_sound_weights

    def predict(self, X: Any, return_std: bool = False, return_cov: bool = False) -> Any:
        """Predict from the posterior or, before `fit`, from the prior.

        On one column, means and standard deviations cost O(n + m log n). A covariance is dense.

        Args:
            X: The new inputs, ``(m, d)``.
            return_std: Whether to return the standard deviations too, in the shape of the means.
            return_cov: Whether to return the covariance instead of those, ``(m, m)`` or ``(m, m, k)``.

        Returns:
            The means, ``(m,)`` or ``(m, k)``, alone or in a pair with what was asked for.
        """
        size = _count_rows(X)
        if return_cov and not return_std:
            reporter = self._workspace.reporter if hasattr(self, "_workspace") else Reporter()
            _going_dense(reporter, size, "A joint covariance is dense. Take fewer points, or return_std.")
        if getattr(self, "solver_", _INHERITED) == _INHERITED or (return_std and return_cov):
            return super().predict(X, return_std, return_cov)
        if self._suits_stock_formulas(size, return_std or return_cov):
            return super().predict(X, return_std, return_cov)
        x, posterior = validate_data(self, X, reset=False), self._posterior()
        if self._may_approximate() and posterior.terms.edit_to(self.kernel_) is None:
            reason = "Neighbours cannot follow this edit of kernel_. Fit the edited kernel with optimizer=None."
            _going_dense(self._workspace.reporter, len(self.y_train_), reason)
            return self._dense_fit().predict(x, return_std, return_cov)
        mean, spread = posterior.moments(self.kernel_, x, return_std, return_cov)
        mean = _squeeze_single_target(self._y_train_std * mean + self._y_train_mean)
        if spread is None:
            return mean
        spread = _squeeze_single_target(spread[..., None] * self._y_train_std**2)
        return mean, spread if return_cov else np.sqrt(spread)

    def sample_y(self, X: Any, n_samples: int = 1, random_state: Any = 0) -> Array:
        """Draw functions from the posterior or, before `fit`, from the prior.

        Up to 2,000 inputs and as many training points, a seed gives scikit-learn's own draws. Beyond, draws have the
        same distribution but may have other values. On one column, more than 2,000 inputs cost O(n + m).

        Args:
            X: The inputs at which to draw, ``(m, d)``.
            n_samples: The number of draws.
            random_state: The seed or generator of the draws.

        Returns:
            The draws, ``(m, n_samples)`` or ``(m, k, n_samples)``.
        """
        if not hasattr(self, "solver_"):
            return self._sample_prior(X, n_samples, random_state)
        is_few = _count_rows(X) <= LARGE_DENSE_SIZE
        if self.solver_ == _INHERITED or (is_few and len(self.y_train_) > LARGE_DENSE_SIZE):
            return super().sample_y(X, n_samples, random_state)
        x = validate_data(self, X, reset=False)
        if is_few:
            # NumPy draws through singular vectors, whose signs can turn on the last bit of the covariance.
            return self._dense_fit().sample_y(x, n_samples, random_state)
        edit = self._posterior().terms.edit_to(self.kernel_)
        if edit is None or edit.scale != 1:
            return super().sample_y(X, n_samples, random_state)
        noise = check_random_state(random_state).standard_normal((n_samples, self.y_train_[0].size, len(x)))
        draws = self._y_train_std * self._posterior().draw(edit, x, noise).swapaxes(1, 2) + self._y_train_mean
        return np.moveaxis(_squeeze_single_target(draws), 0, -1)

    def _sample_prior(self, X: Any, n_samples: int, random_state: Any) -> Array:
        kernel = RBF() if self.kernel is None else self.kernel
        if _count_rows(X) > LARGE_DENSE_SIZE and kernel.requires_vector_input:
            x = validate_data(self, X, reset=False)
            noise = check_random_state(random_state).standard_normal((n_samples, self.n_targets or 1, len(x)))
            with suppress(NoLinearSolverError):
                draws = draw_from_prior(kernel, x, noise, self.neighbours).swapaxes(1, 2)
                return np.moveaxis(_squeeze_single_target(draws), 0, -1)
        return super().sample_y(X, n_samples, random_state)

    def __getstate__(self) -> dict[str, Any]:
        """Return arrays, numbers and scikit-learn's objects only, so that every later release can load them."""
        omitted = ("_workspace", *(() if getattr(self, "solver_", _INHERITED) == _INHERITED else _LAZY_ATTRIBUTES))
        return {name: value for name, value in super().__getstate__().items() if name not in omitted}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "solver_" in state:
            self._workspace = _Workspace(MarginalLikelihood(self._fitted_neighbours))
            if "_fitted_kernel" not in state:
                # Earlier releases kept only one kernel.
                self._fitted_kernel = copy.deepcopy(self.kernel_)


def _count_rows(X: Any) -> int:
    """Return the number of inputs, or 0 for anything that scikit-learn's own checks are to refuse."""
    try:
        # scikit-learn's count costs a tenth of a prediction at one point.
        return len(X) if type(X) in (list, np.ndarray) else _num_samples(X)
    except TypeError:
        return 0


def _default_kernel() -> Kernel:
    """Ask scikit-learn for its default, whose hyperparameters are fixed in some releases and free in others."""
    return gaussian_process.GaussianProcessRegressor(optimizer=None).fit([[0.0]], [0.0]).kernel_


def _input_checks(kernel: Kernel) -> dict[str, Any]:
    """Return the options of ``validate_data`` for this kernel, which may take inputs that are not numbers."""
    return {} if kernel.requires_vector_input else {"dtype": None, "ensure_2d": False}


def _going_dense(reporter: Reporter, size: int, reason: str, copies: int = _DENSE_COPIES) -> None:
    reporter.announce_dense((size, size), torch.device("cpu"), reason, copies)


def _squeeze_single_target(values: Array) -> Array:
    return values[..., 0] if values.shape[-1] == 1 else values
