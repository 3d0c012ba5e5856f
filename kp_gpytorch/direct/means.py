"""Mean functions that vary along a series, for rows of values. A constant one is an input of the solver instead."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np
import torch
from gpytorch.means import ConstantMean, LinearMean, ZeroMean
from torch import Tensor

from kp_gpytorch.direct.sources import NotDirectError, Sources
from kp_gpytorch.models.members import batch_rank, over_rows, takes_members_in_turn, with_parameters

#: The mean at each point, (k, n), and the map from a gradient in that to the gradient in the free values.
Curves = tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]


class VaryingMean(Protocol):
    def __call__(self, table: np.ndarray, x: Tensor) -> Curves:
        """Evaluate the mean for each row of the table, at its own points (k, n, d)."""


def split_mean(mean: Any, sources: Sources) -> tuple[int, VaryingMean | None]:
    """Return the column of a mean's constant level, and its varying part if it has one."""
    if "forward" in vars(mean) and not takes_members_in_turn(mean):
        raise NotDirectError
    if type(mean) is ConstantMean:
        return sources.columns(mean, "raw_constant")[0], None
    (zero,) = sources.constants(torch.zeros(sources.batch, dtype=torch.float64, device="cpu"))
    if type(mean) is ZeroMean:
        return zero, None
    if type(mean) is LinearMean:
        return zero if mean.bias is None else sources.columns(mean, "bias")[0], _Slopes(mean, sources)
    return zero, _UsersMean(mean, sources)


class _Slopes:
    """The slopes of a `LinearMean`."""

    def __init__(self, mean: LinearMean, sources: Sources) -> None:
        self._columns = sources.columns(mean, "weights")
        self._spreader = sources.spreader(self._columns)

    def __call__(self, table: np.ndarray, x: Tensor) -> Curves:
        points = x.numpy()
        curves = (points @ table[:, self._columns, None])[..., 0]
        return curves, lambda grad_curves: (grad_curves[:, None] @ points)[:, 0] @ self._spreader


class _UsersMean:
    """Any other mean, which runs on a stand-in and is differentiated by autograd."""

    def __init__(self, mean: Any, sources: Sources) -> None:
        if sources.batch and not takes_members_in_turn(mean) and any(True for _ in mean.parameters()):
            raise NotDirectError
        self._mean, self._size = mean, sources.size
        #: For each raw parameter, its columns, its shape in one member, and its constraint.
        self._parts: dict[Tensor, tuple[list[int], torch.Size, Any]] = {}
        for owner in mean.modules():
            for name, raw in owner.named_parameters(recurse=False):
                constraint = getattr(owner, f"{name}_constraint", None)
                if constraint is not None and not _has_true_inverse(constraint, raw.detach()):
                    raise NotDirectError
                self._parts[raw] = sources.columns(owner, name), raw.shape[batch_rank(owner, name) :], constraint

    def _of_row(self, row: Tensor, x: Tensor) -> Tensor:
        replacements = {}
        for raw, (columns, shape, constraint) in self._parts.items():
            value = row[columns[0] : columns[-1] + 1].view(shape)
            replacements[raw] = value if constraint is None else constraint.inverse_transform(value)
        return type(self._mean).forward(with_parameters(self._mean, replacements), x).expand(len(x)).double()

    def __call__(self, table: np.ndarray, x: Tensor) -> Curves:
        with torch.inference_mode(False), torch.enable_grad():
            leaf = torch.from_numpy(table).requires_grad_()
            curves = self._of_row(leaf[0], x[0])[None] if len(leaf) == 1 else over_rows(self._of_row, leaf, x)

        def pull_back(grad_curves: np.ndarray) -> np.ndarray:
            if not curves.requires_grad:
                return np.zeros((len(table), self._size))
            (gradient,) = torch.autograd.grad(curves, leaf, torch.from_numpy(grad_curves), materialize_grads=True)
            return gradient.numpy()[:, : self._size]

        return curves.detach().numpy(), pull_back


def _has_true_inverse(constraint: Any, raw: Tensor) -> bool:
    """Return whether a constraint's inverse undoes it. GPyTorch keeps the default one if given another transform."""
    probes = raw.new_tensor([-1.0, 0.5]).view(2, *[1] * raw.dim()).expand(2, *raw.shape)
    return torch.allclose(constraint.inverse_transform(constraint.transform(probes)), probes)
