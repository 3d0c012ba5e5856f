"""Draws from a prior as fixed, smooth functions: sums of waves, times the exact features of each term.

Given dense data, the posterior's spread lies in the far tail of the spectrum, which plain random features almost never
reach. So part of the frequencies are spread evenly over the tail's octaves, and all are weighted to match.
"""

import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from torch import Tensor

from kp_gpytorch.backends.storage import pieces
from kp_gpytorch.broadcasting import take_columns
from kp_gpytorch.covariance.components import SplitTerm
from kp_gpytorch.covariance.factors import Factor, FiniteRank, Process
from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.progress import with_progress
from kp_gpytorch.reading.stock import StockKernel

#: For each factor of a term, up to four. All the paths of one call share them.
FREQUENCIES = 1024


def _weighted_draws(nodes: Tensor, density: Tensor, uniform: Tensor, tail_share: float) -> tuple[Tensor, Tensor]:
    """Numbers (*batch, 1, count) and their weights, from a ``density`` between ``nodes`` and ``uniform`` numbers."""
    masses = density * nodes.diff().abs()
    masses = masses / masses.sum(-1, keepdim=True)
    # On the host: CUDA has no deterministic cumulative sum.
    tail = (masses.cpu().cumsum(-1) > 0.1).to(masses)
    chances = (1 - tail_share) * masses + tail_share * tail / tail.sum(-1, keepdim=True)
    uniform = uniform.expand(*nodes.shape[:-1], -1).contiguous()
    cells = torch.searchsorted(chances.cpu().cumsum(-1).to(nodes), uniform).clamp(max=masses.shape[-1] - 1)
    values = nodes.gather(-1, cells) + torch.rand_like(uniform) * nodes.diff().gather(-1, cells)
    return values.unsqueeze(-2), (masses / chances).gather(-1, cells).unsqueeze(-2)


def _frequencies(
    factor: Factor, parameters: Tensor, uniform: Tensor, tail_share: float
) -> tuple[Tensor, Tensor | float]:
    """(*batch, columns, count) and their weights, from (1 + columns, count) uniform numbers."""
    if isinstance(factor, Process):
        nodes = factor.frequency_nodes(parameters)
        density = factor.frequency_density((nodes[..., 1:] + nodes[..., :-1]) / 2, parameters)
        sizes, weights = _weighted_draws(nodes, density, uniform[0], tail_share)
        return sizes * (uniform[1] - 0.5).sign(), weights
    kernel = factor.with_parameters(parameters) if isinstance(factor, StockKernel) else None
    if not isinstance(kernel, RBFKernel | MaternKernel):
        raise NotImplementedError(
            f"Sample paths have no spectrum for {factor.name}. Use an RBFKernel or a MaternKernel in its place, or "
            "draw at fixed points with model.posterior(X).rsample()."
        )
    normal = torch.special.ndtri(uniform[1:].clamp(1e-12, 1 - 1e-12)) / kernel.lengthscale.mT
    if isinstance(kernel, RBFKernel):
        return normal, 1.0
    # The radial Matérn's spectrum is a normal one over the root of a gamma variable.
    nodes = torch.linspace(4, -12 / kernel.nu, 2001, dtype=normal.dtype, device=normal.device).exp()
    centres = (nodes[1:] + nodes[:-1]) / 2
    gammas, weights = _weighted_draws(
        nodes, centres ** (kernel.nu - 1) * (-kernel.nu * centres).exp(), uniform[0], tail_share
    )
    return normal / gammas.sqrt(), weights


class _TermDraws:
    def __init__(self, covariance: Covariance, term: int, origin: Tensor, shape: tuple[int, ...]) -> None:
        finite = tuple(factor for factor in covariance.terms[term] if isinstance(factor, FiniteRank))
        others = [factor for factor in covariance.terms[term] if factor not in finite]
        self._component, self._origin = SplitTerm((), finite, ()).component(covariance, term, origin), origin
        #: Each factor's columns and frequencies.
        self._waves: list[tuple[tuple[int, ...], Tensor]] = []
        count, sizes = FREQUENCIES * min(len(others), 4) or 1, [1 + len(factor.columns) for factor in others]
        weights, sobol = origin.new_ones(1, count), torch.quasirandom.SobolEngine(sum(sizes) + 1, scramble=True)
        for factor, uniform in zip(
            others, sobol.draw(count, dtype=origin.dtype).to(origin.device).T.split([*sizes, 1])
        ):
            frequencies, own = _frequencies(factor, covariance.parameters_of(factor), uniform, 0.5 / len(others))
            weights = weights * own
            self._waves.append((factor.columns, frequencies))
        amplitudes = (self._component.scale * weights / weights.sum(-1, keepdim=True)).sqrt().mT
        amplitudes = torch.cat([amplitudes, amplitudes], -2) if others else amplitudes
        white = torch.randn(
            *shape, amplitudes.shape[-2], self._component.rank, dtype=origin.dtype, device=origin.device
        )
        self._weights = amplitudes * white
        self.cost = max(amplitudes.shape[-2], white[..., 0, :].numel())

    def __call__(self, x: Tensor) -> Tensor:
        waves = x.new_ones(*x.shape[:-1], 1)
        if self._waves:
            first, *others = (take_columns(x - self._origin, columns) @ own for columns, own in self._waves)
            angles = sum(others, first)
            waves = torch.cat([angles.cos(), angles.sin()], -1)
        values, features = torch.einsum("...mf,...fr->...mr", waves, self._weights), self._component.features(x)
        return (values if features is None else values * features).sum(-1)


class PriorDraws:
    """Maps points (*batch, m, d) to the values of ``shape`` independent draws, with which the batch broadcasts."""

    def __init__(self, covariance: Covariance, x: Tensor, shape: tuple[int, ...]) -> None:
        origin = x[..., :1, :] if x.shape[-2] else x.new_zeros(1, x.shape[-1])
        self._terms = [_TermDraws(covariance, term, origin, shape) for term in range(len(covariance.terms))]

    def __call__(self, x: Tensor) -> Tensor:
        parts = pieces(x, max(term.cost for term in self._terms) * x.shape[:-2].numel(), -2)
        values = [
            torch.stack([term(part) for term in self._terms]).sum(0) for part in with_progress(parts, "Drawing paths")
        ]
        return torch.cat(values, -1)
