"""Operators that carry a `Covariance` as their arguments."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from kp_gpytorch.broadcasting import compact
from kp_gpytorch.covariance.features import Tasks
from kp_gpytorch.covariance.terms import COMPUTED, Covariance, Terms
from kp_gpytorch.diagnostics import require_finite_inputs, require_float64
from kp_gpytorch.operators.base import PointOperator


class DescribedOperator(PointOperator):
    """An operator whose arguments include the fields of a `Covariance`.

    The points keep all the columns and the dtype that the user gave. The solvers see only the columns that are used.
    """

    terms: Terms
    parameters: Tensor
    scales: Tensor
    width: int
    #: The number of each column among its kernel's inputs. Any further columns are `COMPUTED`. None are if it is empty.
    labels: tuple[int, ...] = ()

    @staticmethod
    def arguments_for(covariance: Covariance) -> dict[str, Any]:
        """Return the fields of a covariance as keyword arguments of an operator."""
        return {name: getattr(covariance, name) for name in ("terms", "parameters", "scales", "width", "labels")}

    def description(self) -> dict[str, Any]:
        """Return the keyword arguments that give another operator this one's kernel."""
        return {
            **self.arguments_for(self.covariance()),
            "preference": self.preference,
            "kernel_state": self.kernel_state,
            "is_torch_only": self.is_torch_only,
            "reads_slopes": self.reads_slopes,
        }

    def covariance(self) -> Covariance:
        return Covariance(self.terms, self.parameters, self.scales, self.width, self.labels)

    def label_of(self, column: int) -> int:
        """Return the number by which the user knows a column, or `COMPUTED` if it is not one of the user's."""
        labels = self.labels or range(self.width)
        return labels[column] if column < len(labels) else COMPUTED

    @property
    def dtype(self) -> torch.dtype:
        # Integer times would lose digits in float32, but the numbers of tasks do not.
        if self.x.is_floating_point() or all(isinstance(each, Tasks) for term in self.terms for each in term):
            return torch.promote_types(self.x.dtype, self.parameters.dtype)
        return torch.float64

    @property
    def is_stock(self) -> bool:
        return all(factor.is_from_stock_kernel for term in self.terms for factor in term)

    @property
    def has_slopes(self) -> bool:
        return self.x.shape[-1] > self.width

    def narrowed(self) -> tuple[Covariance, Callable[[Tensor], Tensor]]:
        """Return the covariance in float64 on only the columns that it uses, and a function that selects those."""
        if not self.x.is_cpu:
            require_float64(self.device)
        parameters, scales = compact(self.parameters).double(), compact(self.scales).double()
        covariance, select = Covariance(self.terms, parameters, scales, self.width).narrowed()
        if self.labels:
            covariance = replace(covariance, labels=tuple(map(self.label_of, covariance.labels)))
        return covariance, lambda x: select(compact(x))

    def checked_points(self, x: Tensor) -> Tensor:
        """Return points as the solvers take them: only the used columns, in float64, and checked to be valid."""
        covariance, prepare = self.narrowed()
        x = prepare(x).double()
        require_finite_inputs(x)
        covariance.check_points(x)
        return x
