"""The public kernels. Each converts itself to the factors of `kp_gpytorch.covariance`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.kernels import AdditiveKernel, ProductKernel
from gpytorch.priors import Prior
from linear_operator.operators import LinearOperator
from torch import Tensor

from kp_gpytorch.conversion.tree import ConvertedKernel, Inputs, OurKernel, require_ard, rule
from kp_gpytorch.covariance.factors import Factor, WhiteNoise
from kp_gpytorch.covariance.features import Features
from kp_gpytorch.covariance.matern import Matern, order_of
from kp_gpytorch.covariance.oscillator import Oscillator
from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.covariance.wiener import Wiener
from kp_gpytorch.solvers.forcing import FORCED_METHODS
from kp_gpytorch.transforms import uncompiled

METHODS = ("auto", *FORCED_METHODS)


class _LeafKernel(OurKernel):
    """A kernel with no kernels inside it. Its ``forward`` and its rule both call `_convert`."""

    method = "auto"

    def _convert(self, inputs: Inputs) -> ConvertedKernel:
        raise NotImplementedError

    def _by_column(self, x1: Tensor, x2: Tensor) -> tuple[ConvertedKernel, Inputs]:
        """Convert the kernel for ``last_dim_is_batch``, with each column as a member of the batch."""
        raise ValueError(f"{type(self).__name__} does not take last_dim_is_batch. Call it on x.mT.unsqueeze(-1).")

    def _unscaled(self, factor: Factor, inputs: Inputs) -> ConvertedKernel:
        """Return a factor with no parameters as a term. Its unit scale has the batch, and promotes no dtype."""
        scale = inputs.table.left.new_ones(*self.batch_shape, 1, 1, dtype=torch.float32)
        return ConvertedKernel(Covariance(((factor,),), scale.new_zeros(1, 0), scale, inputs.width))

    @uncompiled
    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        if last_dim_is_batch:
            converted, inputs = self._by_column(x1, x2)
        else:
            # For a diagonal, GPyTorch takes the active_dims of one tensor twice.
            inputs = Inputs.of(x1, x1 if diag and self.is_white and torch.equal(x1, x2) else x2)
            converted = self._convert(inputs)
        matrix = converted.matrix(inputs.table, self.method, self._memory)
        return matrix._diagonal() if diag else matrix


class _ProcessKernel(_LeafKernel):
    """A kernel that is a Gauss-Markov process along each column that it reads."""

    def _parameters_by_column(self, parameters: Tensor) -> Tensor:
        """Reshape (*batch, 1, slots) to (*batch, columns or 1, 1, slots of one column), for ``last_dim_is_batch``."""
        return parameters.unsqueeze(-3)

    def _by_column(self, x1: Tensor, x2: Tensor) -> tuple[ConvertedKernel, Inputs]:
        covariance, left = self._convert(Inputs.of(x1, x2)).covariance, x1.mT.unsqueeze(-1)
        if len({replace(factor, columns=(), slots=range(0)) for factor in covariance.factors}) > 1:
            raise ValueError("last_dim_is_batch needs one nu for all columns. Give a number.")
        inputs = Inputs.of(left, left if x2 is x1 else x2.mT.unsqueeze(-1))
        return ConvertedKernel.of(
            covariance.factors[:1], self._parameters_by_column(covariance.parameters), inputs
        ), inputs


class KPMaternKernel(_ProcessKernel):
    """A Matérn kernel whose Gaussian process is exact in O(n) time, in place of GPyTorch's ``MaternKernel``.

    **With d > 1 it is the product of 1-D Matérn kernels, not the radial one**: see :doc:`Building models </models>`.

    Inputs have shape ``(n,)`` or ``(*batch, n, d)``, in any order and with repeats. The cost is linear on a line and on
    full and sparse grids, and that of dense Cholesky on scattered points in several dimensions. A product of 1-D
    kernels on separate ``active_dims``, ``k1 * k2``, is the same as one kernel on all of them.

    The kernel exchanges a ``state_dict`` with ``MaternKernel`` both ways. It computes in float64, and returns the dtype
    that ``MaternKernel`` would. Gradients reach the hyperparameters, the noise, the mean, the targets and the inputs.
    With ν = 1/2 the likelihood has a kink where two inputs are equal, and the gradient in those inputs may be
    one-sided. A lengthscale that rounds to zero or infinity gives its limit.

    Args:
        nu: The smoothness: 0.5, 1.5, 2.5, 3.5 or 4.5, or a tuple with one for each dimension.
        method: ``"packets"`` for the banded algebra of kernel packets, ``"state_space"`` for the Kalman filter, or
            ``"auto"`` for the faster of those that are accurate. A forced method runs wherever it can, and warns
            elsewhere, as packets do in a sum. Forced packets also warn where they lose accuracy.
        **kwargs: ``ard_num_dims``, ``batch_shape``, ``active_dims``, ``lengthscale_prior`` and
            ``lengthscale_constraint``, as in ``MaternKernel``.

    Raises:
        ValueError: If ``nu`` or ``method`` is none of those values.

    Example:
        >>> import gpytorch, torch
        >>> from kp_gpytorch import KPMaternKernel
        >>> x = torch.tensor([0.3, 0.0, 1.2])
        >>> ours, stock = KPMaternKernel(nu=1.5), gpytorch.kernels.MaternKernel(nu=1.5)
        >>> torch.allclose(ours(x).to_dense(), stock(x).to_dense())
        True
    """

    has_lengthscale = True

    def __init__(self, nu: float | Sequence[float] = 2.5, method: str = "auto", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.nu = tuple(nu) if isinstance(nu, Sequence) and not isinstance(nu, str) else nu
        self.method = method
        self._orders(len(self.nu) if isinstance(self.nu, tuple) else 1)

    def _orders(self, dimensions: int) -> tuple[int, ...]:
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, not {self.method!r}.")
        if not isinstance(self.nu, tuple | list):
            return (order_of(self.nu),) * dimensions
        if len(self.nu) != dimensions:
            raise ValueError(
                f"nu has {len(self.nu)} entries for inputs of {dimensions} dimensions. Give one for each, or a number."
            )
        return tuple(map(order_of, self.nu))

    def _convert(self, inputs: Inputs) -> ConvertedKernel:
        require_ard(self, inputs)
        lengthscale, factors = self.lengthscale, []
        for place, (column, order) in enumerate(zip(inputs.columns, self._orders(len(inputs.columns)))):
            slot = place % lengthscale.shape[-1]
            factors.append(Matern((column,), range(slot, slot + 1), order))
        return ConvertedKernel.of(factors, lengthscale, inputs)

    def _parameters_by_column(self, parameters: Tensor) -> Tensor:
        return parameters.mT.unsqueeze(-1)


class KPMaternKernelGrad(KPMaternKernel):
    """A Matérn kernel for values and slopes on a line, exact in O(n) time, in place of ``Matern52KernelGrad``.

    Inputs of shape ``(n,)`` or ``(*batch, n, 1)`` give 2n rows: each point's value, and then its slope. Use it with
    ``MultitaskGaussianLikelihood(2)``.

    Args:
        nu: The smoothness: 1.5, 2.5, 3.5 or 4.5.
        **kwargs: As in :class:`KPMaternKernel`.

    Raises:
        ValueError: If ``nu`` is 0.5, which has no slope, or if the kernel is given several columns.

    Example:
        >>> import torch
        >>> from kp_gpytorch import KPMaternKernelGrad
        >>> kernel = KPMaternKernelGrad(nu=1.5)
        >>> kernel.lengthscale = 1.0
        >>> variances = kernel(torch.tensor([0.0, 2.0])).diagonal()
        >>> [round(each, 3) for each in variances.tolist()]
        [1.0, 3.0, 1.0, 3.0]
    """

    def __init__(self, nu: float = 2.5, **kwargs: Any) -> None:
        super().__init__(nu, **kwargs)
        self._convert(Inputs.of(*torch.zeros(2, 0, 1)))

    def _convert(self, inputs: Inputs) -> ConvertedKernel:
        if len(inputs.columns) != 1 or self.ard_num_dims not in (None, 1):
            raise ValueError("KPMaternKernelGrad takes one input column. Choose it with active_dims.")
        if self._orders(1) == (1,):
            raise ValueError("A Matérn process with nu=0.5 has no slope. Take nu=1.5 or more.")
        return super()._convert(inputs)._replace(slope=inputs.columns[0])

    def num_outputs_per_input(self, x1: Tensor, x2: Tensor) -> int:
        return 2


class KPOscillatorKernel(_ProcessKernel):
    """A damped harmonic oscillator of unit variance, driven by white noise: the SHO of celerite2 and tinygp.

    Inputs have shape ``(n,)`` or ``(*batch, n, 1)``, in any order. It is exact in O(n) time, with two states. Above a
    quality of 1/2 it rings, and below that it is overdamped. At 1/2, where it is smooth in the quality, it is
    Matérn-3/2 with a lengthscale of √3·period_length/2π.

    Args:
        period_length_prior: A prior on the undamped period.
        period_length_constraint: Its constraint, by default ``Positive()``.
        quality_prior: A prior on the quality factor.
        quality_constraint: Its constraint, by default ``Positive()``.
        **kwargs: ``batch_shape`` and ``active_dims``.

    Example:
        >>> import torch
        >>> from kp_gpytorch import KPOscillatorKernel
        >>> kernel = KPOscillatorKernel()
        >>> kernel.period_length, kernel.quality = 2.0, 10.0
        >>> correlations = kernel(torch.tensor([0.0, 1.0, 2.0])).to_dense()[0]
        >>> [round(each, 2) for each in correlations.tolist()]
        [1.0, -0.85, 0.73]
    """

    def __init__(
        self,
        period_length_prior: Prior | None = None,
        period_length_constraint: Interval | None = None,
        quality_prior: Prior | None = None,
        quality_constraint: Interval | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        for name, prior, constraint in (
            ("period_length", period_length_prior, period_length_constraint),
            ("quality", quality_prior, quality_constraint),
        ):
            self.register_parameter(f"raw_{name}", torch.nn.Parameter(torch.zeros(*self.batch_shape, 1, 1)))
            self.register_constraint(f"raw_{name}", Positive() if constraint is None else constraint)
            if prior is not None:
                if not isinstance(prior, Prior):
                    raise TypeError(f"{name}_prior must be a gpytorch.priors.Prior, not a {type(prior).__name__}.")
                self.register_prior(
                    f"{name}_prior",
                    prior,
                    partial(KPOscillatorKernel._get, name=name),
                    partial(KPOscillatorKernel._set, name=name),
                )

    @property
    def is_stationary(self) -> bool:
        return True

    @property
    def period_length(self) -> Tensor:
        """The undamped period, of shape ``(*batch, 1, 1)``. It can be set."""
        return self._get(name="period_length")

    @period_length.setter
    def period_length(self, value: Tensor | float) -> None:
        self._set(value, name="period_length")

    @property
    def quality(self) -> Tensor:
        """The quality factor, of shape ``(*batch, 1, 1)``. It can be set."""
        return self._get(name="quality")

    @quality.setter
    def quality(self, value: Tensor | float) -> None:
        self._set(value, name="quality")

    def _get(self, *, name: str) -> Tensor:
        return getattr(self, f"raw_{name}_constraint").transform(getattr(self, f"raw_{name}"))

    def _set(self, value: Tensor | float, *, name: str) -> None:
        raw, constraint = getattr(self, f"raw_{name}"), getattr(self, f"raw_{name}_constraint")
        values = torch.as_tensor(value, dtype=raw.dtype, device=raw.device)
        if not ((values > 0) & (values < math.inf)).all() or not constraint.check(values):
            raise ValueError(f"{name} must be positive, finite and within {constraint}, not {value}.")
        self.initialize(**{f"raw_{name}": constraint.inverse_transform(values)})

    def _convert(self, inputs: Inputs) -> ConvertedKernel:
        if len(inputs.columns) != 1:
            raise ValueError("KPOscillatorKernel takes one input column. Choose it with active_dims.")
        parameters = torch.cat([self.period_length, self.quality], -1)
        return ConvertedKernel.of([Oscillator(inputs.columns, range(2))], parameters, inputs)


class KPWienerKernel(_LeafKernel):
    """Brownian motion, min(s, t), or its integral, on one column. It has no parameters.

    Inputs have shape ``(n,)`` or ``(*batch, n, 1)``, in any order. It is exact in O(n) time, with ``order + 1`` states.

    Args:
        order: 0 for a random walk, or 1 for its integral, whose posterior mean is a cubic smoothing spline.
        origin: The time at which the process is zero, and from which s and t are measured.
        **kwargs: ``batch_shape`` and ``active_dims``.

    Raises:
        ValueError: If ``order`` is neither 0 nor 1, if ``origin`` is not finite, or if an input is before the origin.

    Example:
        >>> import torch
        >>> from kp_gpytorch import KPWienerKernel
        >>> KPWienerKernel(origin=2000.0)(torch.tensor([2001.0, 2003.0])).to_dense().tolist()
        [[1.0, 1.0], [1.0, 3.0]]
    """

    def __init__(self, order: int = 0, origin: float = 0.0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.order, self.origin = order, float(origin)
        self._convert(Inputs.of(*torch.zeros(2, 0, 1)))

    def _convert(self, inputs: Inputs) -> ConvertedKernel:
        if self.order not in (0, 1):
            raise ValueError(f"order must be 0, for a random walk, or 1, for its integral, not {self.order!r}.")
        if not math.isfinite(self.origin):
            raise ValueError(f"origin must be finite, not {self.origin}. Give a time at or before the first input.")
        if len(inputs.columns) != 1:
            raise ValueError("KPWienerKernel takes one input column. Choose it with active_dims.")
        return self._unscaled(Wiener(inputs.columns, range(0), int(self.order), float(self.origin)), inputs)


class KPWhiteNoiseKernel(_LeafKernel):
    """White noise: 1 between a row and itself, and 0 between different rows, even at equal inputs.

    Inputs have shape ``(n,)`` or ``(*batch, n, d)``. ``kernel(x)`` is the identity, and ``kernel(x1, x2)`` is zero
    unless the two are the same tensor. New points have noise of their own, as they do from a likelihood. Multiplied by
    a :class:`KPFeatureKernel`, it is noise that varies. It joins the diagonal, so it adds no state and costs O(n).

    Args:
        **kwargs: ``batch_shape`` and ``active_dims``.

    Example:
        >>> import torch
        >>> from kp_gpytorch import KPWhiteNoiseKernel
        >>> KPWhiteNoiseKernel()(torch.tensor([5.0, 5.0])).to_dense().tolist()
        [[1.0, 0.0], [0.0, 1.0]]
    """

    is_white = True

    def _convert(self, inputs: Inputs) -> ConvertedKernel:
        return self._unscaled(WhiteNoise((), range(0)), inputs)


class KPFeatureKernel(_LeafKernel):
    """The kernel φ(x)·φ(x′) of r features φ of your own, such as a changepoint's step.

    Inputs have shape ``(n,)`` or ``(*batch, n, d)``. Alone it costs O(nr²). It adds r states to a sum, and multiplies
    the states of a product by r.

    Args:
        features: A function or a module from ``(..., n, d)`` to ``(..., n, r)`` that treats each row by itself. A
            module's parameters train with the model's. It is given the inputs in their own dtype, and may add the
            ``batch_shape`` to them.
        **kwargs: ``batch_shape`` and ``active_dims``.

    Raises:
        TypeError: If ``features`` is not callable.

    Example:
        >>> import torch
        >>> from kp_gpytorch import KPFeatureKernel
        >>> step = KPFeatureKernel(lambda x: (x > 1.5).to(x.dtype))
        >>> step(torch.tensor([1.0, 2.0, 3.0])).to_dense().tolist()
        [[0.0, 0.0, 0.0], [0.0, 1.0, 1.0], [0.0, 1.0, 1.0]]
    """

    def __init__(self, features: Callable[[Tensor], Tensor], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        if not callable(features):
            raise TypeError(f"features must be a function or a module of the inputs, not a {type(features).__name__}.")
        self.features = features

    def _checked_features(self, x: Tensor) -> Tensor:
        values = self.features(x)
        if (
            not isinstance(values, Tensor)
            or values.dim() < x.dim()
            or values.shape[-2] != x.shape[-2]
            or not values.shape[-1]
        ):
            found = tuple(values.shape) if isinstance(values, Tensor) else f"a {type(values).__name__}"
            raise ValueError(
                f"features must map (..., n, d) to (..., n, r), but for {tuple(x.shape)} it gave {found}. For a single "
                "feature, keep a last axis of size 1."
            )
        return values

    def _convert(self, inputs: Inputs) -> ConvertedKernel:
        left, right = inputs.points()
        features = self._checked_features(left)
        columns = inputs.table.append(features, features if right is left else self._checked_features(right))
        return self._unscaled(Features(columns, range(0)), inputs)


@rule(KPFeatureKernel, KPMaternKernel, KPMaternKernelGrad, KPOscillatorKernel, KPWhiteNoiseKernel, KPWienerKernel)
def _leaf(kernel: _LeafKernel, inputs: Inputs) -> ConvertedKernel:
    return kernel._convert(inputs)


class KPAdditiveKernel(AdditiveKernel):
    """A sum of kernels. It is the same as GPyTorch's ``AdditiveKernel``, or ``+``.

    On a line the terms' states add up, and a training step costs O(n·states²).

    Args:
        *kernels: The terms.

    Example:
        >>> import torch
        >>> from kp_gpytorch import KPAdditiveKernel, KPMaternKernel
        >>> kernel = KPAdditiveKernel(KPMaternKernel(active_dims=[0]), KPMaternKernel(active_dims=[1]))
        >>> kernel(torch.eye(2)).diagonal().tolist()
        [2.0, 2.0]
    """


class KPProductKernel(ProductKernel):
    """The name under which format 1 pickled a product of kernels."""
