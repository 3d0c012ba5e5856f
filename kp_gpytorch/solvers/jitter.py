"""GPyTorch's jitter, for a covariance that rounding has left indefinite, and the one flag that allows it."""

import warnings
from collections.abc import Callable
from enum import Enum, auto
from typing import TypeVar

import torch
from linear_operator import settings as linear_operator_settings
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning

_Factors = TypeVar("_Factors")


class Jitter(Enum):
    """Where a singular covariance gets jitter, and does not raise. `SymmetricOperator.jitter` decides it."""

    #: For exact observations, and for our own kernels without noise.
    NEVER = auto()
    #: For a stock kernel or a posterior without noise, which GPyTorch draws from however close the points are.
    IN_DENSITIES_AND_DRAWS = auto()
    #: For a covariance with some noise, however small.
    ALWAYS = auto()


def with_jitter(factorise: Callable[[float], _Factors], is_allowed: bool) -> _Factors:
    """Return ``factorise(jitter)`` for the least jitter at which it raises no `NotPSDError`, starting from zero.

    The sequence of jitters and the warning are those of a stock kernel's Cholesky factorisation.
    """
    first = linear_operator_settings.cholesky_jitter.value(torch.float64)
    tries, jitter = linear_operator_settings.cholesky_max_tries.value() if is_allowed else 0, 0.0
    for step in range(tries):
        try:
            return factorise(jitter)
        except NotPSDError:
            jitter = first * 10**step
            warnings.warn(f"A not p.d., added jitter of {jitter:.1e} to the diagonal", NumericalWarning, stacklevel=2)
    return factorise(jitter)
