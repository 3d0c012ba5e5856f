"""Pseudo-observations that were saved at one set of inputs, and are loaded by a model that has another."""

import torch
from torch import Tensor

from kp_gpytorch.diagnostics import KPWarning


class OtherInputsWarning(KPWarning):
    """A variational model loaded a ``state_dict`` that was saved with other training inputs.

    That may be a restore into a placeholder, or a warm start on new data. The message says what each gets. To restore
    with no warning, build the model with the saved inputs, or with zeros in their shape.
    """


def are_same_inputs(own: Tensor, saved: Tensor) -> bool:
    """Return whether two sets of inputs are equal, in the coarser of their dtypes."""
    if own.shape != saved.shape:
        return False
    if own.is_floating_point() and saved.is_floating_point():
        coarser = min(own.dtype, saved.dtype, key=lambda dtype: dtype.itemsize)
        return torch.equal(own.to(coarser), saved.to(own.device, coarser))
    return torch.equal(own.double(), saved.to(own.device).double())


def is_placeholder(x: Tensor) -> bool:
    """Return whether all the inputs are one point, as zeros are. Such inputs hold no design that could be lost."""
    return bool((x == x[..., :1, :]).all())


def carried_over(values: Tensor, old_x: Tensor, new_x: Tensor) -> Tensor:
    """Move values (*batch, n × tasks) from their inputs to the equal ones among ``new_x``. Other inputs get zero.

    The repeats of an input are paired in their order.
    """
    batch, tasks = values.shape[:-1], values.shape[-1] // old_x.shape[-2]
    old, new = (_rows_of_members(x.to(values.device), batch) for x in (old_x, new_x))
    points = torch.cat([old, new]).unique(dim=0, return_inverse=True)[1]
    names = [each * len(points) + _earlier_repeats(each) for each in points.split([len(old), len(new)])]
    old_names, order = names[0].sort()
    places = torch.searchsorted(old_names, names[1]).clamp(max=len(old) - 1)
    is_shared = (old_names[places] == names[1]).unsqueeze(-1)
    return values.reshape(-1, tasks)[order[places]].where(is_shared, 0.0).view(*batch, -1)


def _rows_of_members(x: Tensor, batch: torch.Size) -> Tensor:
    """Return the rows of all members as one matrix, with the member's number as a further column."""
    rows = x.double().expand(*batch, -1, -1).flatten(0, -2)
    members = torch.arange(len(rows), device=x.device) // x.shape[-2]
    return torch.cat([members.unsqueeze(-1), rows], -1)


def _earlier_repeats(numbers: Tensor) -> Tensor:
    """Return how often each number has occurred before its place."""
    ordered, order = numbers.sort(stable=True)
    counts = torch.arange(len(numbers), device=numbers.device) - torch.searchsorted(ordered, ordered)
    return torch.empty_like(counts).index_copy(0, order, counts)
