"""`KPVariationalGP`, a whole model of counts, labels or data with outliers, from data, a kernel and a likelihood."""

from __future__ import annotations

import gc
import math
from typing import Any
from weakref import WeakValueDictionary

import torch
from gpytorch.kernels import Kernel
from gpytorch.likelihoods import (
    BernoulliLikelihood,
    Likelihood,
    MultitaskGaussianLikelihood,
    _GaussianLikelihoodBase,
    _OneDimensionalLikelihood,
)
from gpytorch.models import ApproximateGP
from torch import Tensor
from torch.nn import Module

from kp_gpytorch.diagnostics import KPWarning, Reporter, require_finite_inputs
from kp_gpytorch.models.counts import CountLikelihood, require_exposure_for
from kp_gpytorch.models.forecast import Forecast
from kp_gpytorch.models.members import with_members
from kp_gpytorch.models.observations import observation_rule
from kp_gpytorch.models.ready_made import ReadyMade, laid_out_as, prepared
from kp_gpytorch.transforms import uncompiled
from kp_gpytorch.variational import KPVariationalStrategy
from kp_gpytorch.variational.expectations import is_stock
from kp_gpytorch.variational.loading import carried_over

#: The models that exist, by id. A likelihood holds its model's exposure, and cannot tell how many models hold it.
_MODELS: WeakValueDictionary[int, KPVariationalGP] = WeakValueDictionary()


class UntrainedWarning(KPWarning):
    """A `KPVariationalGP` predicted before it was trained on its data. Unlike an exact model, it needs that first."""


class KPVariationalGP(ReadyMade, ApproximateGP):
    """A Gaussian process behind any likelihood with one latent value, from data as you hold them.

    It is an ordinary ``ApproximateGP`` with a :class:`KPVariationalStrategy`, a ``mean_module``, a ``covar_module`` and
    a ``likelihood``, in float64. :func:`fit` fits it, and so does a torch loop with ``VariationalELBO``, on its
    ``train_inputs`` and ``train_targets``. A step costs O(n) wherever its kernel has a linear-time solver.

    Args:
        x: The inputs, as for :class:`KPExactGP`.
        y: The targets, likewise. NaN marks a missing one, and a list of series makes a batch.
        kernel: A kernel with one output. A batch takes a copy with parameters for each series.
        likelihood: A :class:`PoissonLikelihood`, a :class:`NegativeBinomialLikelihood`, or any of GPyTorch's kind for
            one output, such as ``BernoulliLikelihood`` or ``StudentTLikelihood``. A batch takes a copy, and one series
            the likelihood itself, so models that are given the same one share its parameters and its exposure.
        mean: The mean of the latent function, copied as the kernel is. The default is a ``ConstantMean``.

    Raises:
        TypeError: If the data are not numbers or dates, or a module is of the wrong kind.
        ValueError: If the data are invalid as for `KPExactGP`, or are not counts or labels where they must be.

    Example:
        >>> import numpy as np
        >>> from gpytorch.kernels import ScaleKernel
        >>> from kp_gpytorch import KPMaternKernel, KPVariationalGP, PoissonLikelihood, fit
        >>> days = np.arange("2024-03-01", "2024-04-30", dtype="datetime64[D]")
        >>> calls = np.round(20 * np.exp(np.sin(np.arange(60) / 8)))
        >>> model = KPVariationalGP(days, calls, ScaleKernel(KPMaternKernel(nu=2.5)), PoissonLikelihood())
        >>> fit(model).converged
        True
        >>> model.predict(days[25], noise=True).quantile([0.05, 0.5, 0.95]).ravel().tolist()
        [13.0, 20.0, 28.0]
    """

    train_targets: Tensor

    def __init__(self, x: Any, y: Any, kernel: Kernel, likelihood: Likelihood, mean: Module | None = None) -> None:
        _require_one_output(likelihood)
        data, kernel, mean = prepared(x, y, None, kernel, mean)
        _require_targets(likelihood, data.y, getattr(likelihood, "exposure", None))
        super().__init__(KPVariationalStrategy(self, data.x))
        self.likelihood = _for_members(likelihood.to(data.x.device, torch.float64), data.y.shape[:-1])
        self.register_buffer("train_targets", data.y, persistent=False)
        self._adopt(data, kernel, mean)
        for parameter, start in zip(self.variational_parameters(), self._first_pseudo_observations(data.y)):
            parameter.detach().copy_(start)
        self._is_trained = False
        _MODELS[id(self)] = self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _MODELS[id(self)] = self

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The inputs in the model's own coordinates, of shape ``(*batch, n, d)``, in a tuple as an ``ExactGP``'s."""
        strategy = self.variational_strategy
        return (strategy.inducing_points if strategy._own_inputs is None else strategy._own_inputs,)

    def _first_pseudo_observations(self, y: Tensor) -> tuple[Tensor, Tensor]:
        if isinstance(self.likelihood, CountLikelihood) and self.likelihood.has_log_link:
            return self.likelihood.first_pseudo_observations(y)
        return torch.zeros_like(y), torch.zeros_like(y)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        # The strategy warns if the state is of other inputs.
        self._is_trained = True
        super()._load_from_state_dict(*args, **kwargs)

    def _move_inputs(self, x: Tensor) -> None:
        strategy = self.variational_strategy
        strategy.use_own_inputs()
        strategy.replace_inputs(x, [each.detach() for each in strategy.parameters()])

    def _warn_if_untrained(self) -> None:
        if not self._is_trained:
            Reporter().warn(
                UntrainedWarning,
                "This model has not been trained on its current data, so its predictions do not follow them yet. Call "
                "fit(model) first.",
            )

    @uncompiled
    def __call__(self, x: Any, prior: bool = False, **kwargs: Any) -> Any:
        """Return the marginals at the training inputs in train mode, and in eval mode the joint posterior anywhere."""
        points = x if x is self.train_inputs[0] else self._points(x)[0]
        if points.dim() < self.train_inputs[0].dim():
            points = points.expand(*self.train_targets.shape[:-1], -1, -1)
        if not (self.training or prior):
            self._warn_if_untrained()
        # This comes first, since the strategy keeps its KL divergence only while no attribute of the model changes.
        self._is_trained |= self.training and not prior
        return super().__call__(points, prior=prior, **kwargs)

    @uncompiled
    def predict(self, x: Any, noise: bool = False, exposure: Any = None) -> Forecast:
        """Return the posterior at each new point, with no random draws. The model stays in its mode.

        On a line a call costs O(n), and each point O(log n).

        Args:
            x: The points, as for :meth:`KPExactGP.predict`.
            noise: Whether to predict a new observation and not the latent function, which for counts is the log of the
                rate. The quantiles of counts and labels are whole numbers, and a label's mean is its chance of being 1.
                Under Student-t noise use ``quantile``: as ``deg_free`` falls to 2, where fits to heavy tails end,
                the variance grows without limit and says nothing of a typical error.
            exposure: For new counts, one number or one for each point. It is required if the training rows had theirs.

        Returns:
            A `Forecast`, with ``mean``, ``variance``, ``stddev`` and ``quantile(p)``.

        Raises:
            NotImplementedError: With ``noise``, unless the likelihood is one of our two for counts, or GPyTorch's
                Bernoulli, Student-t or Gaussian.
        """
        points, lengths = self._points(x)
        require_finite_inputs(points)
        rule = observation_rule(self.likelihood) if noise else Forecast
        offset = self._log_exposure(exposure, noise, points, lengths)
        self._warn_if_untrained()
        with torch.set_grad_enabled(points.requires_grad and torch.is_grad_enabled()):
            latent = self.variational_strategy.forward(points)
            # The distribution's own `variance` would round small ones up.
            moments = latent.mean + offset, latent.lazy_covariance_matrix.diagonal().clamp(min=0)
            return laid_out_as(x, lengths, rule(*(each.contiguous() for each in torch.broadcast_tensors(*moments))))

    def _log_exposure(
        self, exposure: Any, has_noise: bool, points: Tensor, lengths: list[int] | None
    ) -> Tensor | float:
        if not (has_noise and isinstance(self.likelihood, CountLikelihood)):
            if exposure is not None:
                raise ValueError("An exposure belongs to a new count. Give it with noise=True and a count likelihood.")
            return 0.0
        if (exposure := self.likelihood.exposure_of_new_rows(exposure)) is None:
            return 0.0
        places, batch = torch.arange(points.shape[-2], device=points.device), self.train_targets.shape[:-1]
        is_real = places < (len(places) if lengths is None else places.new_tensor(lengths).unsqueeze(-1))
        require_exposure_for(exposure, is_real.expand(*torch.broadcast_shapes(batch, points.shape[:-2]), -1))
        return exposure.to(points).where(is_real, 1.0).log()

    def set_train_data(
        self, inputs: Any = None, targets: Any = None, strict: bool = True, exposure: Any = None
    ) -> None:
        """Replace the data, and keep the parameters and the pseudo-observations of unchanged rows as a warm start.

        Train the model again before it predicts, as with ``fit(model, search=False)``.

        Args:
            inputs: As the model's ``x``, or ``None`` to keep them. Dates keep their origin.
            targets: As its ``y``, or ``None`` to keep them.
            strict: Whether to refuse data of another shape, as GPyTorch does.
            exposure: As the likelihood's. If that has one for each row, new inputs need new ones.

        Raises:
            ValueError: If the exposure would change, and another model shares the likelihood that holds it.
        """
        data, strategy, likelihood = self._read_replacement(inputs, targets), self.variational_strategy, self.likelihood
        x, y = data.x.to(self.train_targets), data.y.to(self.train_targets)
        if strict and y.shape != self.train_targets.shape:
            raise RuntimeError(
                f"The new targets have shape {tuple(y.shape)}, and the old ones {tuple(self.train_targets.shape)}. "
                "Pass strict=False to allow that."
            )
        if isinstance(likelihood, CountLikelihood):
            is_kept = exposure is None and torch.equal(x, self.train_inputs[0])
            exposure = likelihood.exposure if is_kept else likelihood.exposure_of_new_rows(exposure)
        elif exposure is not None:
            raise ValueError("This model has no count likelihood, so it takes no exposure. Leave it out.")
        _require_targets(likelihood, y, exposure)
        if exposure is not None:
            self._set_exposure(exposure.to(y))
        strategy.use_own_inputs()
        old, new = _rows(strategy.inducing_points, self.train_targets), _rows(x, y)
        kept = [carried_over(each.detach(), old, new) for each in strategy.parameters()]
        first = self._first_pseudo_observations(y)
        strategy.replace_inputs(x, [each.where(kept[1] != 0, start) for each, start in zip(kept, first)])
        self.train_targets, self._is_trained = y, False

    def _shares_likelihood(self) -> bool:
        others = (reference() for reference in _MODELS.valuerefs())
        return any(each is not self and getattr(each, "likelihood", None) is self.likelihood for each in others)

    def _set_exposure(self, exposure: Tensor) -> None:
        old = self.likelihood.exposure
        is_same = old is not None and old.shape == exposure.shape and old.allclose(exposure, 0, 0, equal_nan=True)
        if not is_same and self._shares_likelihood():
            # A model and its strategy refer to each other, so one that was discarded lingers until a collection.
            gc.collect()
            if self._shares_likelihood():
                raise ValueError(
                    "Another model shares this likelihood, so its exposure would change too. Give this one its own "
                    "first, by model.likelihood = copy.deepcopy(model.likelihood)."
                )
        self.likelihood.exposure = exposure


def _rows(x: Tensor, y: Tensor) -> Tensor:
    """Return the inputs with the targets as a further column, in which equal rows compare equal."""
    return torch.cat([x, y.nan_to_num(math.inf).unsqueeze(-1)], -1)


def _require_one_output(likelihood: object) -> None:
    is_known = isinstance(likelihood, _OneDimensionalLikelihood | _GaussianLikelihoodBase)
    if not is_known or isinstance(likelihood, MultitaskGaussianLikelihood):
        raise TypeError(
            f"likelihood must be one for a single latent value, as PoissonLikelihood() is, not {likelihood!r}. Derive "
            "your own from _OneDimensionalLikelihood, or write an ApproximateGP with a KPVariationalStrategy."
        )


def _require_targets(likelihood: Likelihood, y: Tensor, exposure: Tensor | None) -> None:
    if isinstance(likelihood, CountLikelihood):
        likelihood.require_counts(y, exposure)
    elif is_stock(likelihood, BernoulliLikelihood) and not (y.isnan() | (y == 0) | (y == 1)).all():
        raise ValueError(
            "Labels must be 0 or 1, or NaN where they are missing. Give y == label for the one to predict."
        )


def _for_members(likelihood: Likelihood, batch: torch.Size) -> Likelihood:
    """Return the likelihood of one series as it is, and for a batch a copy with parameters for each series."""
    if not batch:
        return likelihood
    copied = with_members(likelihood, batch)
    if any(parameter.shape != (*batch, 1) for parameter in copied.parameters()):
        raise TypeError(
            "Each series needs its own copy of the likelihood's parameters, which must then broadcast against its "
            "rows. Give each the shape (1,), as GPyTorch's likelihoods do, or build a model for each series."
        )
    return copied
