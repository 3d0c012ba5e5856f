"""The log priors of rows of values, with their gradients. The common families have closed forms."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from gpytorch import priors
from torch import Tensor

from kp_gpytorch.direct.sources import NotDirectError, Sources
from kp_gpytorch.models.members import batch_rank, parameter_returned_by

#: The log density of each entry of a (k, columns) array, and its derivative.
_Density = tuple[np.ndarray, np.ndarray]


def _normal(value: np.ndarray, constant: np.ndarray, centre: np.ndarray, variance: np.ndarray) -> _Density:
    distance = centre - value
    slope = distance / variance
    return constant - 0.5 * distance * slope, slope


def _log_normal(value: np.ndarray, constant: np.ndarray, centre: np.ndarray, variance: np.ndarray) -> _Density:
    logarithm = np.log(value)
    density, slope = _normal(logarithm, constant, centre, variance)
    return density - logarithm, (slope - 1) / value


def _gamma(value: np.ndarray, constant: np.ndarray, power: np.ndarray, rate: np.ndarray) -> _Density:
    return constant + power * np.log(value) - rate * value, power / value - rate


def _uniform(value: np.ndarray, constant: np.ndarray, low: np.ndarray, high: np.ndarray) -> _Density:
    return np.where((low <= value) & (value < high), constant, -np.inf), np.zeros_like(value)


def _of_normal(normal: Any) -> tuple[Tensor, ...]:
    return -normal.scale.log().double() - math.log(2 * math.pi) / 2, normal.loc, normal.scale**2


def _of_gamma(gamma: Any) -> tuple[Tensor, ...]:
    shape, rate = gamma.concentration, gamma.rate
    return torch.xlogy(shape, rate).double() - shape.lgamma(), shape - 1, rate


#: Each family's formula, and what that takes of a prior. Those are rounded in the prior's own dtype, as torch's are.
_FAMILIES: dict[type, tuple[Callable[..., _Density], Callable[[Any], tuple[Tensor, ...]]]] = {
    priors.NormalPrior: (_normal, _of_normal),
    priors.LogNormalPrior: (_log_normal, lambda prior: _of_normal(prior.base_dist)),
    priors.GammaPrior: (_gamma, _of_gamma),
    priors.UniformPrior: (_uniform, lambda prior: (-(prior.high - prior.low).log(), prior.low, prior.high)),
}


def _by_autograd(value: np.ndarray, prior: Any, shape: torch.Size) -> _Density:
    """Evaluate any other prior, on values that have this ``shape`` in the model. Its total goes in the first column."""
    leaf = torch.from_numpy(value).requires_grad_()
    try:
        with torch.inference_mode(False), torch.enable_grad():
            total = prior.log_prob(leaf.view(len(value), *shape)).reshape(len(value), -1).sum(-1, keepdim=True)
            slope = torch.autograd.grad(total.sum(), leaf)[0] if total.requires_grad else torch.zeros_like(leaf)
    except ValueError:
        # torch refuses all the rows if one lies outside the support.
        if len(value) == 1:
            return np.full((1, 1), -np.inf), np.zeros_like(value)
        densities, slopes = zip(*(_by_autograd(half, prior, shape) for half in np.array_split(value, 2)))
        return np.concatenate(densities), np.concatenate(slopes)
    return total.detach().numpy(), slope.numpy()


class Priors:
    """All the priors of a model, each of which must be on the value of one parameter."""

    def __init__(self, model: Any, sources: Sources) -> None:
        self._groups: list[tuple[Callable[[np.ndarray], _Density], np.ndarray, np.ndarray]] = []
        by_formula: dict[Callable[..., _Density], list[tuple[float, ...]]] = {}
        # GPyTorch lists a prior once for each path to its module.
        for module, prior, closure in dict.fromkeys(entry[1:4] for entry in model.named_priors()):
            if (subject := parameter_returned_by(closure, module)) is None:
                raise NotDirectError
            owner, name = subject
            columns, shape = sources.columns(owner, name), getattr(owner, name).shape[batch_rank(owner, name) :]
            own_shape = prior.batch_shape + prior.event_shape
            if any(map(sources.is_free, prior.parameters())) or (own_shape.numel() > 1 and len(own_shape) > len(shape)):
                raise NotDirectError
            if type(prior) in _FAMILIES and prior._transform is None and own_shape.numel() == 1:
                formula, read = _FAMILIES[type(prior)]
                by_formula.setdefault(formula, []).extend((column, *map(float, read(prior))) for column in columns)
            else:
                self._add(partial(_by_autograd, prior=prior, shape=shape), columns, sources)
        for formula, entries in by_formula.items():
            places, *coefficients = np.array(entries).T.copy()
            self._add(partial(_with_coefficients, formula, coefficients), places.astype(int).tolist(), sources)

    def _add(self, density: Callable[[np.ndarray], _Density], columns: list[int], sources: Sources) -> None:
        self._groups.append((density, np.array(columns), sources.spreader(columns)))

    def __call__(self, table: np.ndarray, gradient: np.ndarray | None) -> np.ndarray:
        """Return each row's log prior, and add its gradient in the free values to ``gradient``, if that is given."""
        total = np.zeros(len(table))
        for density, columns, spreader in self._groups:
            densities, slopes = density(table.take(columns, 1))
            total += densities.sum(1)
            if gradient is not None:
                gradient += slopes.dot(spreader)
        return total


def _with_coefficients(formula: Callable[..., _Density], coefficients: list[np.ndarray], value: np.ndarray) -> _Density:
    return formula(value, *coefficients)
