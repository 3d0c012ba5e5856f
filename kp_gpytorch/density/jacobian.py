"""Which values have a prior, and of what: a density needs the Jacobian from the quantity that its prior describes."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.fitting.parameters import FreeParameter, ParameterTable
from kp_gpytorch.fitting.prior_bounds import PriorTerm
from kp_gpytorch.fitting.statistics import as_array
from kp_gpytorch.models.members import parameter_returned_by


class Restated(NamedTuple):
    """A prior of a function of each entry of one parameter, such as its logarithm, and not of its value."""

    parameter: FreeParameter
    term: PriorTerm

    def log_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return log|d subject/d value| of each entry at the model's values, and its derivative in the value."""
        raw = self.parameter.raw
        with torch.enable_grad():
            of_subject, of_value = (
                torch.autograd.grad(each.sum(), raw, create_graph=True)[0]
                for each in (self.term.subject(), self.parameter.constrained(raw))
            )
            logs = (of_subject / of_value).abs().log()
            slopes = _gradient(logs, raw) / of_value
        return as_array(logs), as_array(slopes)


def _gradient(values: Tensor, raw: Tensor) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(raw)
    return torch.autograd.grad(values.sum(), raw, materialize_grads=True)[0]


def _entries_read(term: PriorTerm, table: ParameterTable) -> dict[Tensor, np.ndarray]:
    """Return the entries of each free parameter on which a prior depends."""
    with torch.enable_grad():
        subject = term.subject()
        if not subject.requires_grad:
            return {}
        # Unequal weights, since the plain sum of a vector's differences, say, depends on few of its entries.
        weights = torch.arange(2, 2 + subject.numel()).to(subject).log().view(subject.shape)
        slopes = torch.autograd.grad(subject, table.raws, weights, allow_unused=True)
    return {raw: as_array(slope) != 0 for raw, slope in zip(table.raws, slopes) if slope is not None}


def priors_in(table: ParameterTable, terms: list[PriorTerm]) -> tuple[np.ndarray, list[Restated]]:
    """Return which of the (members, size) values have a prior, and the priors that need a further Jacobian.

    A prior of several parameters at once counts as a density of their values. So does a parameter's second prior.
    """
    has_prior = {each.raw: np.zeros(each.raw.shape, bool) for each in table.parameters}
    of_values: set[Tensor] = set()
    restated: dict[Tensor, PriorTerm] = {}
    for term in terms:
        subject = parameter_returned_by(term.closure, term.module)
        if subject is not None and getattr(term.prior, "_transform", None) is None:
            if (raw := getattr(*subject)) in has_prior:
                has_prior[raw][...] = True
                of_values.add(raw)
            continue
        read = _entries_read(term, table)
        for raw, entries in read.items():
            has_prior[raw] |= entries
            if len(read) == 1 and entries.sum() == term.subject().numel():
                restated.setdefault(raw, term)
    of_functions = [each for each in table.parameters if each.raw in restated and each.raw not in of_values]
    mask = table.gather(lambda each: has_prior[each.raw]) > 0
    return mask, [Restated(each, restated[each.raw]) for each in of_functions]
