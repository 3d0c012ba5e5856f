"""The inverse of a monotonic function of a tensor's entries, where the model does not state one."""

from collections.abc import Callable

import numpy as np

_LARGEST = np.float64(1e300).view(np.int64)


def _number_at(rank: np.ndarray) -> np.ndarray:
    """Return the float64 numbers at these places in the order of all of them. Zero is at 0."""
    return np.copysign(np.abs(rank).view(np.float64), rank)


def bisect(is_above: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return for each entry the two adjacent numbers between which ``is_above`` turns true.

    Each step halves the count of numbers in between, and not their distance, so 64 steps serve in any units.
    """
    below, above = np.full(shape or 1, -_LARGEST), np.full(shape or 1, _LARGEST)
    for _ in range(64):
        middle = (below >> 1) + (above >> 1) + (below & above & 1)
        has_passed = is_above(_number_at(middle).reshape(shape))
        below, above = np.where(has_passed, below, middle), np.where(has_passed, middle, above)
    return _number_at(below).reshape(shape), _number_at(above).reshape(shape)
