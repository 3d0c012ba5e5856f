"""A model's free parameters, and their constrained values as the rows of one NumPy array."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from gpytorch.constraints import Interval
from gpytorch.constraints.constraints import inv_softplus, softplus
from torch import Tensor
from torch.nn import Module

from kp_gpytorch.fitting.inversion import bisect
from kp_gpytorch.fitting.prior_bounds import PriorTerm, prior_terms, raw_bounds
from kp_gpytorch.fitting.statistics import as_array
from kp_gpytorch.models.members import batch_rank

#: No raw value maps to the bound itself, but under softplus, exp or a sigmoid this one does after rounding.
_RAW_AT_BOUND = 700.0


@dataclass(eq=False)
class FreeParameter:
    """A parameter to fit, with the module that owns it. ``name`` is the path of its constrained value."""

    name: str
    owner: Module
    raw: Tensor
    constraint: Interval | None
    #: The bounds of the constraint, narrowed to the supports of the priors. They broadcast to the parameter's shape.
    lower: np.ndarray
    upper: np.ndarray

    def constrained(self, raw: Tensor) -> Tensor:
        """Return the constrained value of a raw one, differentiably."""
        return raw if self.constraint is None else self.constraint.transform(raw)

    def value(self) -> np.ndarray:
        """Return a float64 copy of the constrained value."""
        return as_array(self.constrained(self.raw.detach().double())).copy()

    def value_at(self, raw: np.ndarray) -> np.ndarray:
        """Return the constrained value of any raw one."""
        return as_array(self.constrained(self._tensor(raw)))

    def raw_for(self, value: np.ndarray) -> Tensor:
        """Return the float64 raw value that gives this constrained value, or NaN if the constraint forbids it."""
        if self.constraint is None or not self.constraint.enforced:
            return self._tensor(value)
        raw = self.constraint.inverse_transform(self._tensor(value))
        raw = raw.nan_to_num(math.nan, _RAW_AT_BOUND, -_RAW_AT_BOUND)
        if (self.constraint._transform, self.constraint._inv_transform) == (softplus, inv_softplus):
            return raw
        rounding = 1e-8 * np.abs(value) + 1e-14 * np.minimum(np.abs(self.lower), np.abs(self.upper)) + 1e-300
        is_wrong = ~(np.abs(as_array(self.constrained(raw)) - value) <= rounding)
        is_wrong &= (self.lower <= value) & (value <= self.upper)
        if not is_wrong.any():
            return raw
        # GPyTorch keeps softplus's inverse beside any other transform, since its own loops never call it.
        is_rising = self.value_at(np.ones(value.shape)) >= self.value_at(np.full(value.shape, 0.5))
        found = bisect(lambda each: (self.value_at(each) >= value) == is_rising, value.shape)[1]
        return self._tensor(np.where(is_wrong, found, as_array(raw)))

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.from_numpy(np.array(values)).to(self.raw.device)

    def belongs_to_members(self, batch: torch.Size) -> bool:
        """Return whether each member of the batch has a slice of this parameter to itself."""
        name = next(name for name, raw in self.owner._parameters.items() if raw is self.raw)
        return not batch or (batch_rank(self.owner, name) == len(batch) and self.raw.shape[: len(batch)] == batch)


def free_parameters(root: Module, excluded: Sequence[Tensor] = ()) -> list[FreeParameter]:
    """Return each trainable parameter once, even if modules share it, with its bounds."""
    found: dict[Tensor, FreeParameter] = {}
    for prefix, owner in root.named_modules():
        for name, raw in owner._parameters.items():
            if raw is None or not raw.requires_grad or not raw.numel() or any(raw is each for each in excluded):
                continue
            constraint: Interval | None = owner._modules.get(f"{name}_constraint")
            ends = (-math.inf, math.inf) if constraint is None else (constraint.lower_bound, constraint.upper_bound)
            shown = f"{prefix}.".lstrip(".").removeprefix("model.") + name.removeprefix("raw_")
            lower, upper = map(as_array, ends)
            found.setdefault(raw, FreeParameter(shown, owner, raw, constraint, lower, upper))
    for term in prior_terms(root) if found else ():
        for raw, *raw_ends in raw_bounds(term, list(found)) if _may_bound(term, found) else ():
            _narrow(found[raw], *raw_ends)
    return list(found.values())


def _may_bound(term: PriorTerm, parameters: dict[Tensor, FreeParameter]) -> bool:
    """Return False for the usual priors, which allow any number, or any positive one of what is positive anyway."""
    low, high = term.support()
    if np.isfinite(high).any() or (low > 0).any():
        return True
    if not np.isfinite(low).any():
        return False
    are_positive = all((parameters[raw].lower >= 0).all() for raw in term.module.parameters() if raw in parameters)
    return not are_positive or getattr(term.prior, "_transform", None) is not None


def _narrow(parameter: FreeParameter, raw_lower: np.ndarray, raw_upper: np.ndarray) -> None:
    first, last = parameter.value_at(raw_lower), parameter.value_at(raw_upper)
    parameter.lower = np.fmax(parameter.lower, np.minimum(first, last))
    parameter.upper = np.fmin(parameter.upper, np.maximum(first, last))


class ParameterTable:
    """The layout of the parameters' constrained values in a (members, size) array.

    There is a row for each member of the ``batch``, or one row for them all if they share any parameter.
    """

    def __init__(self, parameters: list[FreeParameter], batch: torch.Size) -> None:
        self.parameters, self.raws = parameters, [each.raw for each in parameters]
        self.members = batch.numel() if all(each.belongs_to_members(batch) for each in parameters) else 1
        ends = [0, *itertools.accumulate(raw.numel() // self.members for raw in self.raws)]
        self.size = ends[-1]
        #: The columns of each raw parameter.
        self.columns = {raw: slice(*pair) for raw, pair in zip(self.raws, itertools.pairwise(ends))}
        self.lower, self.upper = self.gather(lambda each: each.lower), self.gather(lambda each: each.upper)

    def gather(self, entries: Callable[[FreeParameter], np.ndarray | float]) -> np.ndarray:
        """Return ``entries(parameter)`` of every parameter, broadcast to its shape, as one array."""
        flat = np.empty((self.members, self.size))
        for each in self.parameters:
            value, block = entries(each), flat[:, self.columns[each.raw]]
            if not isinstance(value, np.ndarray) or not value.ndim:
                block[...] = value
            else:
                shaped = value if value.shape == each.raw.shape else np.broadcast_to(value, each.raw.shape)
                block[...] = shaped.reshape(block.shape)
        return flat

    def scatter(self, flat: np.ndarray) -> dict[FreeParameter, np.ndarray]:
        """Split a (members, size) array into one of each parameter's shape, which undoes `gather`."""
        return {each: flat[:, self.columns[each.raw]].reshape(each.raw.shape) for each in self.parameters}

    def mask(self, raw: Tensor | None) -> np.ndarray:
        """Return which of the (size,) columns belong to a raw parameter. None do if it is not free."""
        found = np.zeros(self.size, bool)
        if raw is not None and raw in self.columns:
            found[self.columns[raw]] = True
        return found

    def read(self) -> np.ndarray:
        """Return the model's values."""
        return self.gather(FreeParameter.value)

    def write(self, values: np.ndarray) -> list[Tensor]:
        """Give the model these values, and return the raw ones before they were rounded to the model's dtype."""
        raws = [each.raw_for(value) for each, value in self.scatter(values).items()]
        with torch.no_grad():
            for parameter, raw in zip(self.raws, raws):
                parameter.copy_(raw)
        return raws

    def in_values(self, gradients: Sequence[Tensor], raws: list[Tensor]) -> np.ndarray:
        """Turn gradients in the raw parameters, at the ``raws`` that `write` returned, into one in the values."""
        leaves = [raw.detach().requires_grad_() for raw in raws]
        with torch.enable_grad():
            values = [each.constrained(leaf).sum() for each, leaf in zip(self.parameters, leaves)]
            slopes = torch.autograd.grad(values, leaves) if leaves else ()
        found = {raw: as_array(gradient / slope) for raw, gradient, slope in zip(self.raws, gradients, slopes)}
        return self.gather(lambda each: found[each.raw])

    @contextmanager
    def preserved(self) -> Iterator[None]:
        """Put the model's raw values back, bit for bit, when the block ends."""
        originals = [raw.detach().clone() for raw in self.raws]
        try:
            yield
        finally:
            self.restore(originals, np.ones(self.members, bool))

    def restore(self, originals: list[Tensor], among: np.ndarray) -> None:
        """Put copies of the raw parameters back, for the members ``among`` all."""
        for raw, original in zip(self.raws, originals):
            flags = torch.from_numpy(among.repeat(raw.numel() // self.members).reshape(raw.shape)).to(raw.device)
            raw.detach().copy_(original.where(flags, raw.detach()))
