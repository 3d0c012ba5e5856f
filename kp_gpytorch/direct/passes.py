"""A model's data, and a pass from a solver's inputs to the likelihood, through one of our operators."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.operators.kernel import PriorOperator
from kp_gpytorch.prediction.observations import MISSING_NOISE


def all_true(flags: np.ndarray) -> bool:
    """Return ``flags.all()``. That method takes five times as long on a few flags, which shows in a short series."""
    return np.count_nonzero(flags) == flags.size


def are_finite(totals: np.ndarray, gradients: np.ndarray) -> np.ndarray | None:
    """Return which rows have a finite total (k,) and a finite gradient (k, p), or None if all have."""
    # A sum of squares is the quickest test, and the second one rules out its mere overflow.
    if math.isfinite(np.vdot(totals, totals) + np.vdot(gradients, gradients)):
        return None
    return np.isfinite(totals) & np.isfinite(gradients).all(1)


class Series(NamedTuple):
    """The training data of each member. A row that only some members miss stays, hidden under noise."""

    x: Tensor  #: (members, n, d)
    #: The rows of the model's targets that are here, (n,), and which of them each member has observed, (members, n).
    rows: np.ndarray
    is_observed: np.ndarray
    #: The targets, with zero for a missing one, (members, n).
    y: np.ndarray
    #: The variances that are added to the learnt noise, (members, n), or None if they are all zero.
    fixed_noise: np.ndarray | None
    #: What the log-likelihood holds beside -(yᵀK⁻¹y + log det K)/2, (members,).
    constant: np.ndarray

    @staticmethod
    def of(x: Tensor, y: Tensor, variances: Tensor | None) -> Series:
        targets = y.detach().reshape(-1, y.shape[-1]).numpy()
        rows = np.flatnonzero(~np.isnan(targets).all(0))
        is_observed = ~np.isnan(targets[:, rows])
        known = 0.0 if variances is None else np.broadcast_to(variances.detach().numpy(), targets.shape)[:, rows]
        fixed_noise = np.where(is_observed, known, MISSING_NOISE)
        constant = -0.5 * (is_observed.sum(1) * math.log(2 * math.pi) - (~is_observed).sum(1) * math.log(MISSING_NOISE))
        points = torch.from_numpy(x.detach().expand(*y.shape, -1).reshape(*targets.shape, -1).numpy()[:, rows])
        zeroed = np.where(is_observed, targets[:, rows], 0.0)
        return Series(points, rows, is_observed, zeroed, fixed_noise if fixed_noise.any() else None, constant)


class Rows(NamedTuple):
    """What one pass scores."""

    #: For each of k rows, the covariance's parameters, its scales, the learnt noise and the mean's level.
    inputs: np.ndarray
    #: The member whose data each row takes, (k,).
    members: np.ndarray
    #: Other targets than the members' own, (k, n), or None.
    targets: np.ndarray | None

    def only(self, index: np.ndarray | slice) -> Rows:
        return Rows(self.inputs[index], self.members[index], None if self.targets is None else self.targets[index])


class Pass(NamedTuple):
    """Each row's yᵀK⁻¹y + log det K, and its gradients if they were asked for: in the inputs and in other targets."""

    value: np.ndarray
    grad_inputs: np.ndarray | None = None
    grad_targets: np.ndarray | None = None


class OperatorPass:
    """The pass through one of our operators, which takes whichever route is best."""

    def __init__(self, matrix: PriorOperator, series: Series) -> None:
        self._matrix, self._series = matrix, series
        self._lone_x = series.x[0] if len(series.x) == 1 else None

    def __call__(self, rows: Rows, with_gradient: bool) -> Pass:
        series, covariance = self._series, self._matrix.covariance()
        widths = [covariance.parameters.shape[-1], len(covariance.terms), 1, 1]
        # A lone row gets no batch axis, since some routes take none.
        batch = () if len(rows.inputs) == 1 else (len(rows.inputs),)
        x = series.x[rows.members].view(*batch, *series.x.shape[1:]) if self._lone_x is None else self._lone_x
        with torch.inference_mode(False), torch.set_grad_enabled(with_gradient):
            inputs = torch.from_numpy(rows.inputs).requires_grad_(with_gradient)
            targets = torch.from_numpy(series.y[rows.members] if rows.targets is None else rows.targets)
            leaves = [inputs] if rows.targets is None else [inputs, targets.requires_grad_(with_gradient)]
            parameters, scales, noise, level = inputs.view(*batch, 1, -1).split(widths, -1)
            if series.fixed_noise is not None:
                noise = noise + torch.from_numpy(series.fixed_noise[rows.members]).view(*batch, -1, 1)
            matrix = self._matrix.with_parts((x, x), replace(covariance, parameters=parameters, scales=scales), noise)
            quadratic, logdet = matrix.inv_quad_logdet(targets.view(*batch, -1, 1) - level, logdet=True)
            value = (quadratic + logdet).view(-1)
            gradients = torch.autograd.grad(value.sum(), leaves) if with_gradient else ()
        return Pass(value.detach().numpy(), *(each.numpy() for each in gradients))
