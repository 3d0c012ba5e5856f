"""What a ready-made model's ``predict`` returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor


@dataclass(frozen=True)
class Forecast:
    """A distribution at each of m new points. It is normal, except for an observation under another likelihood.

    Its values are tensors if the points were, and NumPy arrays otherwise. They have shape ``(*batch, m)``, or are lists
    with an entry for each series if the points were such a list. ``forecast[i]`` is the forecast of series i.

    Attributes:
        mean: The posterior means.
        variance: The posterior variances.
    """

    mean: Any
    variance: Any

    @property
    def stddev(self) -> Any:
        """The standard deviations."""
        return _by_series(lambda variance: variance**0.5, self.variance)

    def quantile(self, p: Any) -> Any:
        """Return the values that lie above a share ``p`` of each distribution. Several shares add a first axis.

        Raises:
            ValueError: If a share is not between 0 and 1.
        """
        shares = np.asarray(p.cpu() if isinstance(p, Tensor) else p, dtype=np.float64)
        if not ((shares > 0) & (shares < 1)).all():
            raise ValueError(f"A quantile's p must lie between 0 and 1, not {p}. Divide a percentage by 100.")
        return self._quantile(shares)

    def _quantile(self, shares: np.ndarray) -> Any:
        def of_series(mean: Any, variance: Any) -> Any:
            return mean + _like(mean, _in_front(ndtri(shares), mean)) * variance**0.5

        return _by_series(of_series, self.mean, self.variance)

    def __getitem__(self, index: Any) -> Forecast:
        return self._converted(lambda values: values[index])

    def __len__(self) -> int:
        return len(self.mean)

    def _converted(self, convert: Callable[[Any], Any]) -> Forecast:
        """Return the forecast with a function applied to each field that has a value for each point."""
        return Forecast(convert(self.mean), convert(self.variance))


@dataclass(frozen=True)
class ObservationForecast(Forecast):
    """A distribution that is not normal, at each of m new points. Its quantiles have no gradient."""

    #: A function of the shares and then the parameters, all NumPy arrays that broadcast.
    _quantile_function: Callable[..., np.ndarray] = field(repr=False)
    #: Each is laid out as the mean is.
    _parameters: tuple[Any, ...] = field(repr=False)

    def _quantile(self, shares: np.ndarray) -> Any:
        def of_series(mean: Any, *parameters: Any) -> Any:
            arrays = (each.detach().cpu().double().numpy() if isinstance(each, Tensor) else each for each in parameters)
            return _like(mean, self._quantile_function(_in_front(shares, mean), *arrays))

        return _by_series(of_series, self.mean, *self._parameters)

    def _converted(self, convert: Callable[[Any], Any]) -> Forecast:
        parameters = tuple(map(convert, self._parameters))
        return ObservationForecast(convert(self.mean), convert(self.variance), self._quantile_function, parameters)


def _by_series(function: Callable[..., Any], *fields: Any) -> Any:
    return list(map(function, *fields)) if isinstance(fields[0], list) else function(*fields)


def _in_front(shares: np.ndarray, mean: Any) -> np.ndarray:
    return np.reshape(shares, (*np.shape(shares), *[1] * mean.ndim))


def _like(mean: Any, values: np.ndarray) -> Any:
    return torch.from_numpy(np.asarray(values)).to(mean) if isinstance(mean, Tensor) else values
