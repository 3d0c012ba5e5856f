"""The bounds that a prior's support puts on a parameter.

A prior is of whatever its closure returns, after its own transform. So the parameter is found by what that depends on,
and the bounds by inverting it. A prior of several parameters at once is no box, and stays a wall at which steps fail.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from kp_gpytorch.fitting.inversion import bisect
from kp_gpytorch.fitting.statistics import as_array


class PriorTerm(NamedTuple):
    """A prior of ``closure(module)``."""

    module: Module
    prior: Any
    closure: Callable[[Module], Tensor]

    def subject(self) -> Tensor:
        """Return the quantity that has the prior's distribution."""
        value = self.closure(self.module)
        return value if getattr(self.prior, "_transform", None) is None else self.prior.transform(value)

    def support(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the most that the subject may be."""
        try:
            support = self.prior.support
        except (AttributeError, NotImplementedError):
            support = None
        support = getattr(support, "base_constraint", support)
        return as_array(getattr(support, "lower_bound", -math.inf)), as_array(getattr(support, "upper_bound", math.inf))


def prior_terms(root: Any) -> list[PriorTerm]:
    """Return each prior once. GPyTorch lists one for each path to its module."""
    return list(dict.fromkeys(PriorTerm(*entry[1:4]) for entry in root.named_priors()))


def raw_bounds(term: PriorTerm, raws: list[Tensor]) -> Iterator[tuple[Tensor, np.ndarray, np.ndarray]]:
    """Yield the one raw parameter that the prior bounds, if there is one, with the ends of the raw range it allows."""
    low, high = term.support()
    with torch.enable_grad():
        subject = term.subject()
        slopes = torch.autograd.grad(subject.sum(), raws, allow_unused=True) if subject.requires_grad else ()
    used = [raw for raw, slope in zip(raws, slopes) if slope is not None]
    if len(used) != 1 or used[0].numel() != subject.numel():
        return
    raw, original = used[0], used[0].detach().clone()
    if np.broadcast_shapes(low.shape, high.shape, subject.shape) != subject.shape:
        return
    low, high = (np.broadcast_to(each, subject.shape).reshape(raw.shape) for each in (low, high))

    @torch.no_grad()
    def subject_at(values: np.ndarray) -> np.ndarray:
        raw.copy_(torch.from_numpy(np.array(values)))
        return as_array(term.subject()).reshape(raw.shape)

    try:
        with np.errstate(all="ignore"):
            ends = _invert(subject_at, as_array(original), low, high)
    finally:
        raw.detach().copy_(original)
    yield raw, *ends


def _invert(
    function: Callable[[np.ndarray], np.ndarray], start: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the range in which an entrywise function is within [low, high]. An end that is not found is infinite."""
    start = np.where(np.isfinite(function(start)), start, 1.0)
    at_start = function(start)
    sign = np.where(function(start + 0.01 * (1 + np.abs(start))) < at_start, -1.0, 1.0)
    first, last = np.minimum(sign * low, sign * high), np.maximum(sign * low, sign * high)

    def rising(values: np.ndarray) -> np.ndarray:
        # Where the function is undefined, as a logarithm is below zero, it has left the range on that side.
        found = sign * function(values)
        return np.where(np.isnan(found), np.where(values < start, -np.inf, np.inf), found)

    def is_outside(values: np.ndarray) -> np.ndarray:
        found = function(values)
        return ~((found >= low) & (found <= high))

    before, lower = bisect(lambda values: rising(values) >= first, start.shape)
    upper, after = bisect(lambda values: rising(values) > last, start.shape)
    # A function that is not monotonic can mislead the bisection, so each end is checked.
    return (
        np.where(is_outside(before) & ~is_outside(lower), lower, -np.inf),
        np.where(is_outside(after) & ~is_outside(upper), upper, np.inf),
    )
