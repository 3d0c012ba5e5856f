"""What `KPExactGP.predict` returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy.special import ndtri
from torch import Tensor


@dataclass(frozen=True)
class Forecast:
    """A normal distribution at each of m new points.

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
        return self._map(lambda _, variance: variance**0.5)

    def quantile(self, p: Any) -> Any:
        """Return the values that lie above a share ``p`` of each distribution. Several shares add a first axis.

        Raises:
            ValueError: If a share is not between 0 and 1.
        """
        shares = np.asarray(p.cpu() if isinstance(p, Tensor) else p, dtype=np.float64)
        if not ((shares > 0) & (shares < 1)).all():
            raise ValueError(f"A quantile's p must lie between 0 and 1, not {p}. Divide a percentage by 100.")

        def of_series(mean: Any, variance: Any) -> Any:
            deviations = np.reshape(ndtri(shares), (*shares.shape, *[1] * mean.ndim))
            if isinstance(mean, Tensor):
                return mean + torch.from_numpy(deviations).to(mean) * variance**0.5
            return mean + deviations * variance**0.5

        return self._map(of_series)

    def __getitem__(self, index: Any) -> Forecast:
        return Forecast(self.mean[index], self.variance[index])

    def __len__(self) -> int:
        return len(self.mean)

    def _map(self, function: Callable[[Any, Any], Any]) -> Any:
        if isinstance(self.mean, list):
            return list(map(function, self.mean, self.variance))
        return function(self.mean, self.variance)
