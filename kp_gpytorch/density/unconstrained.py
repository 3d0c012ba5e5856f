"""Coordinates that may be any real number: the logarithm of the distance from one bound, or the logit between two."""

import numpy as np
from scipy.special import expit, log_expit, logit

#: A value at a bound has no coordinate, so it is moved inside by this share of the interval, or of the bound.
_MARGIN = 1e-9


class Unconstrained:
    """The map from coordinates (k, p) to values within ``lower`` and ``upper``, each (p,)."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        has_lower, has_upper = np.isfinite(lower), np.isfinite(upper)
        self._is_log, self._is_logit = has_lower != has_upper, has_lower & has_upper
        self._has_logits = bool(self._is_logit.any())
        self._bound = np.where(has_lower, lower, np.where(has_upper, upper, 0.0))
        #: The signed length that the exponential or the sigmoid is multiplied by.
        self._length = np.where(self._is_logit, upper - lower, np.where(has_upper, -1.0, 1.0))

    def values(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values, and their derivatives in the coordinates."""
        # Any other coordinate enters the exponential as zero, and so has a slope of 1.
        slopes = self._length * np.exp(points * self._is_log)
        values = np.where(self._is_log, self._bound + slopes, points)
        if self._has_logits:
            distances = self._length * expit(points)
            values = np.where(self._is_logit, self._bound + distances, values)
            slopes = np.where(self._is_logit, distances * expit(-points), slopes)
        return values, slopes

    def log_slopes(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the logarithms of the sizes of those derivatives, and the derivatives of those logarithms."""
        if not self._has_logits:
            return points * self._is_log, self._is_log
        of_logits = np.log(np.abs(self._length)) + log_expit(points) + log_expit(-points)
        logs = np.where(self._is_logit, of_logits, points * self._is_log)
        return logs, np.where(self._is_logit, -np.tanh(points / 2), self._is_log)

    def points(self, values: np.ndarray) -> np.ndarray:
        """Return the coordinates of values, or of the nearest ones inside the bounds."""
        shares = (values - self._bound) / self._length
        logs = np.log(np.where(shares > 0, shares, _MARGIN * np.where(self._bound == 0, 1.0, np.abs(self._bound))))
        logits = logit(np.where(shares <= 0, _MARGIN, np.where(shares >= 1, 1 - _MARGIN, shares)))
        return np.where(self._is_log, logs, np.where(self._is_logit, logits, values))
