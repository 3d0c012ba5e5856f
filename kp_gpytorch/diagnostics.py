"""The package's warnings and errors, and the checks of inputs that several layers share."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import cast

import torch
from linear_operator.utils.errors import NanError
from torch import Tensor

from kp_gpytorch.memory_limits import memory_bytes
from kp_gpytorch.transforms import inspect_values

#: The spacing of float64 numbers at 1.
EPSILON = torch.finfo(torch.float64).eps

#: A dense matrix counts as large if it has more entries than a square one of this size, which takes 32 MB. This is a
#: judgement: a smaller one costs too little to be worth a warning.
LARGE_DENSE_SIZE = 2000
#: GPyTorch's default limit for Cholesky. Above it, a model that has no linear-time form is told so.
CHOLESKY_SIZE = 800

SINGULAR_REPEATS = (
    "The inputs hold repeats with zero noise, so the covariance is singular. "
    "Drop or average the repeats, or use a GaussianLikelihood."
)


class ParameterError(ValueError, NanError):
    """A hyperparameter is out of range, or is not finite.

    This is a `ValueError`, and also linear_operator's ``NanError``, which BoTorch's optimisers take as a step that went
    too far.
    """


class SingularError(ValueError):
    """Inputs repeat and there is no noise, so the covariance is singular. Drop or average the repeats."""


class KPWarning(UserWarning):
    """The base class of every warning from this package.

    A kernel shows each class of warning once, so that a training loop does not repeat it. A warning that a filter
    ignores does not count as shown.

    Example:
        One filter turns every fallback into an error:

        >>> import warnings
        >>> import torch
        >>> from kp_gpytorch import KPMaternKernel, KPWarning
        >>> covariance = KPMaternKernel()(torch.linspace(0, 1, 3000))
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", KPWarning)
        ...     try:
        ...         covariance.to_dense()
        ...     except KPWarning as warning:
        ...         print(type(warning).__name__)
        DenseFallbackWarning
    """


class DenseFallbackWarning(KPWarning):
    """A large dense matrix was formed, or the inputs miss being a grid only by rounding.

    The answer is right, but costs O(n²) memory, and O(n³) time to factorise. The message names the term or the
    operation at fault, and the nearest model that is fast. A matrix that cannot fit in memory raises a `MemoryError`
    instead, before anything is allocated.
    """


class ApproximateFallbackWarning(KPWarning):
    """GPyTorch's own conjugate gradients or Lanczos ran, so the answer is only as accurate as they are.

    That happens where a covariance has no structure that this package solves and is too large to form, in
    ``sqrt_inv_matmul``, and when `fit` meets a large model with one of GPyTorch's grid kernels.
    """


class ApproximationWarning(KPWarning):
    """A prediction by neighbours is at least five times further from the exact one than it aims to be."""


class PacketAccuracyWarning(KPWarning):
    """Kernel packets were asked for where float64 cannot hold them accurately.

    With ``method="packets"``, either the estimated error is above 1e-9, or the inputs repeat and the state-space form
    ran instead. Use ``method="auto"``.
    """


class PrecisionLossWarning(KPWarning):
    """The noise is so small beside the prior variance that ill-conditioning cost digits.

    Add noise, merge near-duplicate inputs, lower ν or the lengthscale, or centre and scale the inputs of linear terms.
    """


class ConvergenceWarning(KPWarning):
    """Conjugate gradients stopped short of their tolerance. The message gives the residual that they reached.

    Raise ``settings.max_cg_iterations``, ``settings.cg_tolerance`` or the lower bound on the noise.
    """


class BackendFallbackWarning(KPWarning):
    """Triton or numba is missing, unsuitable or failed its self-test, so slower code ran. The answer is right.

    Install the Triton that matches torch, or another release of numba, or choose ``settings.backend("torch")``.
    """


#: The classes of warnings that the current thread is silencing.
_silenced: ContextVar[tuple[type[Warning], ...]] = ContextVar("kp_gpytorch.silenced", default=())


class _SilencedHere(type):
    def __subclasscheck__(cls, category: type) -> bool:
        # A backend's warning holds at any parameters and comes only once, so it is never lost.
        return issubclass(category, _silenced.get()) and not issubclass(category, BackendFallbackWarning)


class _Silenced(Warning, metaclass=_SilencedHere):
    """A category that has the current thread's silenced warnings as its subclasses, so its filter harms no other."""


@contextmanager
def warnings_silenced(category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore a class of warnings in this thread alone. A kernel does not count them as shown.

    `warnings.catch_warnings` replaces the filters of the whole process, and two threads that overlap corrupt them.
    """
    token, entry = _silenced.set((*_silenced.get(), category)), ("ignore", None, _Silenced, None, 0)
    filters = cast(list[object], warnings.filters)
    filters.insert(0, entry)
    try:
        yield
    finally:
        _silenced.reset(token)
        # Meanwhile another thread's `catch_warnings` may have put a copy of the list in its place.
        for each in [filters] if filters is warnings.filters else [filters, cast(list[object], warnings.filters)]:
            with suppress(ValueError):
                each.remove(entry)


def _is_ignored(category: type[Warning], message: str) -> bool:
    """Return whether the `warnings` filters in force will drop a warning from this package."""
    for action, text, kind, module, line in warnings.filters:
        is_for_us = module is None or (not isinstance(module, str) and module.match(__name__))
        if issubclass(category, kind) and is_for_us and not line and (text is None or text.match(message)):
            return action == "ignore"
    return False


class Reporter:
    """A record of the warnings shown so far, which shows each class once. Each kernel owns one.

    A warning that a filter ignores, or turns into an error, does not count as shown.
    """

    def __init__(self) -> None:
        self._shown: set[type[KPWarning]] = set()
        #: The iterations of the latest conjugate-gradient solve.
        self.cg_iterations = 0

    def warn(self, category: type[KPWarning], message: str) -> None:
        """Give a warning, unless one of its class has been shown."""
        if category not in self._shown and not issubclass(category, _Silenced) and not _is_ignored(category, message):
            warnings.warn(message, category, stacklevel=1)
            self._shown.add(category)

    def announce_dense(
        self, shape: tuple[int, ...], device: torch.device, reason: str, copies: int = 1, large: int = LARGE_DENSE_SIZE
    ) -> None:
        """Announce a dense matrix before it is formed, if it has more entries than a square one of size ``large``.

        Raise a `MemoryError` if ``copies`` of it cannot fit on the device, and otherwise give a `DenseFallbackWarning`.
        Both messages end with the ``reason``.
        """
        rows, columns = shape[-2:]
        if rows * columns <= large**2:
            return
        needed, available = 8 * copies * math.prod(shape), memory_bytes(device)
        if needed > available:
            raise MemoryError(
                f"A dense {rows} x {columns} matrix would need about {needed / 1e9:.0f} GB, and the device has "
                f"{available / 1e9:.0f} GB. {reason}"
            )
        self.warn(
            DenseFallbackWarning, f"Forming a dense {rows} x {columns} matrix, at quadratic cost or more. {reason}"
        )


def _is_finite(values: Tensor) -> bool:
    # The sum is a quick test, and the second one rules out a mere overflow of the sum.
    return math.isfinite(values.sum()) or bool(values.isfinite().all())


def require_finite_inputs(x: Tensor) -> None:
    """Raise a `ValueError` if the inputs hold NaN or infinite values."""
    if not inspect_values(_is_finite, x):
        count = inspect_values(lambda values: int((~values.isfinite()).sum()), x)
        raise ValueError(f"The inputs hold {count} NaN or infinite values. Drop or impute those rows.")


def require_finite_targets(y: Tensor) -> None:
    """Raise a `ValueError` if the targets hold NaN or infinite values."""
    if inspect_values(_is_finite, y):
        return
    if inspect_values(lambda values: bool(values.isnan().any()), y):
        raise ValueError(
            "The targets or the mean hold NaN. To treat NaN targets as missing, train and predict under "
            '`with gpytorch.settings.observation_nan_policy("fill"):`. Each member of a batch then drops only its own.'
        )
    raise ValueError("The targets or the mean hold infinite values. Drop those rows.")


def require_float64(device: torch.device) -> None:
    """Raise a `TypeError` if the device has no float64."""
    try:
        torch.empty(0, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError) as error:
        raise TypeError(
            f"kp_gpytorch computes in float64, which the device '{device}' lacks. "
            "Move the model and the data to the CPU or to a CUDA device."
        ) from error
