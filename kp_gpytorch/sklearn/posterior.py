"""The regressor's posterior on the package's solvers: arrays in, and arrays out.

As in scikit-learn, the training covariance K is that of the fit, and the kernel k at new points is the one given now.
So the mean is k(x, X)·K⁻¹y, and the covariance is k(x, x) - k(x, X)·K⁻¹·k(X, x). Targets are (n, k) throughout.
"""

import warnings
from contextlib import nullcontext, suppress
from functools import cached_property
from typing import Any

import numpy as np
from gpytorch.distributions import MultivariateNormal
from gpytorch.settings import skip_posterior_variances
from linear_operator.operators import LinearOperator
from sklearn.gaussian_process.kernels import Kernel
from torch import Tensor

from kp_gpytorch.diagnostics import LARGE_DENSE_SIZE, KPWarning, Reporter
from kp_gpytorch.marking import accelerate
from kp_gpytorch.prediction.observations import Observations
from kp_gpytorch.prediction.predictor import Predictor
from kp_gpytorch.sklearn.conversion import Array, NoLinearSolverError, as_tensor, convert
from kp_gpytorch.sklearn.edits import Edit, FittedTerms
from kp_gpytorch.sklearn.inference import autograd
from kp_gpytorch.solvers import base
from kp_gpytorch.solvers.routes import Job, Work
from kp_gpytorch.structure.kernel_state import KernelState

#: At up to this many new points, building operators and choosing a route would cost far more than the arithmetic.
FEW_POINTS = 4
#: A sum over the weights may differ from the solver's means by this share, a hundredth of what the manual promises.
_WEIGHTS_TOLERANCE = 1e-8
EDIT_IS_SLOW = (
    "kernel_ was edited after the fit, so each new point costs a pass over the data. For linear time, edit only its "
    "white noise, drop whole terms, or fit again with the edited kernel and optimizer=None."
)


class _ForwardingState(KernelState):
    """A kernel state that warns through the regressor's reporter, so that a fit and its predictions warn once."""

    def __init__(self, reporter: Reporter) -> None:
        super().__init__()
        self._reporter = reporter

    def warn(self, category: type[KPWarning], message: str) -> None:
        self._reporter.warn(category, message)


class Posterior:
    """The posterior process given the targets, which factorises at its first prediction and keeps the factors."""

    @autograd(False)
    def __init__(
        self, kernel: Kernel, x: Array, y: Array, alpha: Array, neighbours: int | None, reporter: Reporter
    ) -> None:
        self._kernel, self._x, self._reporter = kernel, x, reporter
        self.terms, self._module = FittedTerms(kernel), self._converted(kernel, neighbours)
        self._train, self._y = self._module(as_tensor(x)).add_diagonal(as_tensor(alpha)), as_tensor(y)
        self._predictor = Predictor.of(Observations(self._train, self._y.T.unsqueeze(-1)))
        self._used_columns = self._train.narrowed()[1]
        self._for_few_points: dict[tuple[Work, base.TermSubset], base.Posterior] = {}

    def _converted(self, kernel: Kernel, neighbours: int | None = None) -> Any:
        module = convert(kernel, self._x.shape[1]).module
        module._memory = _ForwardingState(self._reporter)
        return accelerate(module, neighbours)

    @cached_property
    @autograd(False)
    def weights(self) -> Array:
        """The weights K⁻¹y, of shape (n, k)."""
        return self._train.solve(self._y).numpy()

    @cached_property
    def has_sound_weights(self) -> bool:
        """Whether a sum over the `weights` gives the solver's means. With little noise they are large, and cancel."""
        probes = self._x[np.linspace(0, len(self._x) - 1, FEW_POINTS).astype(int)]
        mean, _ = self.moments(self._kernel, probes, with_variance=False, with_covariance=False)
        error = np.abs(self._kernel(probes, self._x) @ self.weights - mean)
        return bool((error <= _WEIGHTS_TOLERANCE * np.abs(mean).max(0)).all())

    @autograd(False)
    def moments(
        self, kernel: Kernel, x: Array, with_variance: bool, with_covariance: bool
    ) -> tuple[Array, Array | None]:
        """Return the means (m, k), and the variances (m,) or the covariance (m, m) if either is asked for."""
        if (edit := self.terms.edit_to(kernel)) is None:
            mean = self._cross_product(kernel, x, self.weights)
            has_spread = with_variance or with_covariance
            return mean, self._spread_by_solves(kernel, x, with_covariance) if has_spread else None
        mean, spread = self._latent_moments(x, edit.subset, with_variance, with_covariance)
        if spread is None:
            return edit.scale * mean, None
        noise = np.diag(edit.noise(x)) if with_covariance else edit.noise(x)
        if edit.scale == 1:
            return mean, spread + noise
        # The prior grows as the scale, and the part of it that the data explain grows as its square.
        prior = kernel(x, x) if with_covariance else kernel.diag(x) - noise
        spread = edit.scale**2 * spread + (1 - edit.scale) * prior + noise
        return edit.scale * mean, spread if with_covariance else _without_negatives(spread)

    @autograd(False)
    def draw(self, edit: Edit, x: Array, noise: Array) -> Array:
        """Map standard normal noise (samples, k, m) to draws of the same shape. The edit's scale must be 1."""
        mean, covariance = self._predict(x, edit.subset, as_tensor(edit.noise(x)[:, None]) if edit.white else None)
        centred = MultivariateNormal(mean.new_zeros(len(x)), covariance)
        return (mean + centred.rsample(base_samples=as_tensor(noise))).numpy()

    def _predict(self, x: Array, subset: base.TermSubset, noise: Tensor | None = None) -> tuple[Tensor, LinearOperator]:
        """Return the means (k, m) and the lazy covariance of some of the fitted terms, plus this noise."""
        # The setting is shared by all threads, so it is touched only if it is in the way.
        with skip_posterior_variances(False) if skip_posterior_variances.on() else nullcontext():
            return self._predictor.predict(self._module(as_tensor(x)).replace(noise=noise), subset)

    def _latent_moments(
        self, x: Array, subset: base.TermSubset, with_variance: bool, with_covariance: bool
    ) -> tuple[Array, Array | None]:
        """Return the `moments` of some of the fitted terms, without white noise."""
        if len(x) <= FEW_POINTS and not with_covariance:
            mean, spread = self._at_few_points(x, subset, with_variance)
        else:
            mean, covariance = self._predict(x, subset)
            spread = covariance.diagonal() if with_variance else None
            if with_covariance:
                spread = covariance.to_dense()
        means = mean.expand(self._y.shape[1], -1).numpy().T
        if spread is None:
            return means, None
        return means, spread.numpy() if with_covariance else spread.numpy().clip(min=0)

    def _at_few_points(self, x: Array, subset: base.TermSubset, with_variance: bool) -> tuple[Tensor, Tensor | None]:
        """Ask the solver itself for the means (k, m) and any variances, on a route that is chosen only once."""
        (train, residual), factorisation = self._predictor.observations, self._predictor.factorisation
        work = Work.VARIANCE if with_variance else Work.MEAN
        if (work, subset) not in self._for_few_points:
            self._for_few_points[work, subset] = factorisation.posterior(train, Job(work, FEW_POINTS, subset=subset))
        posterior, points = self._for_few_points[work, subset], self._used_columns(as_tensor(x))
        return factorisation.mean(posterior, residual)(points), posterior.variance(points) if with_variance else None

    def _pieces(self, size: int) -> list[slice]:
        """Split this many new points into runs whose covariance with the training points is not large."""
        step = max(1, LARGE_DENSE_SIZE**2 // len(self._x))
        return [slice(start, start + step) for start in range(0, size, step)]

    def _announce_passes(self, size: int) -> None:
        # Only one of the pieces is held at a time.
        self._reporter.announce_dense((size, len(self._x)), self._y.device, EDIT_IS_SLOW, copies=0)

    def _cross_product(self, kernel: Kernel, x: Array, columns: Array) -> Array:
        """Return k(x, X)·columns, in linear time if that is worth having and the kernel has such a form."""
        if len(pieces := self._pieces(len(x))) > 1:
            with suppress(NoLinearSolverError):
                points = self._train.x
                cross = self._converted(kernel)(points[:1]).cross(as_tensor(x), points)
                return (cross @ as_tensor(columns)).numpy()
        self._announce_passes(len(x))
        return np.concatenate([kernel(x[piece], self._x) @ columns for piece in pieces])

    def _spread_by_solves(self, kernel: Kernel, x: Array, with_covariance: bool) -> Array:
        """Return the variances or the covariance under any kernel, with one solve for each new point."""
        self._announce_passes(len(x))
        explained = []
        for piece in self._pieces(len(x)):
            cross = kernel(x[piece], self._x).T
            solved = self._train.solve(as_tensor(cross)).numpy()
            explained.append(self._cross_product(kernel, x, solved) if with_covariance else (cross * solved).sum(0))
        if with_covariance:
            return kernel(x) - np.hstack(explained)
        return _without_negatives(kernel.diag(x) - np.concatenate(explained))


def _without_negatives(variances: Array) -> Array:
    """Raise negative variances to zero, with scikit-learn's own warning. An edited kernel may well give them."""
    if (variances < 0).any():
        warnings.warn("Predicted variances smaller than 0. Setting those variances to 0.", stacklevel=2)
    return variances.clip(min=0)
