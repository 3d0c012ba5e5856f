"""Draws from a prior as fixed, smooth functions: sums of waves, times the exact features of each term.

Given dense data, the posterior's spread lies in the far tail of the spectrum, which plain random features almost never
reach. So part of the frequencies are spread evenly over the tail's octaves, and all are weighted to match.
"""

import torch
from gpytorch.kernels import MaternKernel, RBFKernel
from torch import Tensor

from kp_gpytorch.backends.storage import pieces
from kp_gpytorch.broadcasting import take_columns
from kp_gpytorch.covariance.factors import Factor, FiniteRank, Process
from kp_gpytorch.covariance.strands import Roles
from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.progress import with_progress
from kp_gpytorch.reading.stock import StockKernel

#: For each term. All the paths of one call share them.
FREQUENCIES = 1024


def _along_one_column(
    process: Process, parameters: Tensor, uniform: Tensor, tail_share: float
) -> tuple[Tensor, Tensor]:
    """Frequencies (*batch, 1, count) and their weights, from ``uniform`` (count,) numbers."""
    nodes = process.frequency_nodes(parameters)
    centres = (nodes[..., 1:] + nodes[..., :-1]) / 2
    masses = process.frequency_density(centres, parameters) * nodes.diff()
    masses = masses / masses.sum(-1, keepdim=True)
    # On the host: CUDA has no deterministic cumulative sum.
    tail = (masses.cpu().cumsum(-1) > 0.1).to(masses)
    chances = (1 - tail_share) * masses + tail_share * tail / tail.sum(-1, keepdim=True)
    signed = (2 * uniform - 1).expand(*nodes.shape[:-1], -1)
    cells = torch.searchsorted(chances.cpu().cumsum(-1).to(nodes), signed.abs()).clamp(max=masses.shape[-1] - 1)
    frequencies = nodes.gather(-1, cells) + torch.rand_like(signed) * nodes.diff().gather(-1, cells)
    return (frequencies * signed.sign()).unsqueeze(-2), (masses / chances).gather(-1, cells).unsqueeze(-2)


def _radial(factor: Factor, parameters: Tensor) -> Tensor:
    """Frequencies (*batch, columns, count) of a stock kernel on sites."""
    kernel = factor.with_parameters(parameters) if isinstance(factor, StockKernel) else None
    if not isinstance(kernel, RBFKernel | MaternKernel):
        raise NotImplementedError(
            f"Sample paths have no spectrum for {factor.name}. Use an RBFKernel or a MaternKernel in its place, or "
            "draw at fixed points with model.posterior(X).rsample()."
        )
    frequencies = torch.randn(len(factor.columns), FREQUENCIES, dtype=parameters.dtype, device=parameters.device)
    if isinstance(kernel, MaternKernel):
        frequencies = (
            frequencies / torch.distributions.Gamma(*parameters.new_full((2,), kernel.nu)).sample([FREQUENCIES]).sqrt()
        )
    return frequencies / kernel.lengthscale.mT


class _TermDraws:
    def __init__(self, covariance: Covariance, term: int, origin: Tensor, shape: tuple[int, ...]) -> None:
        finite = tuple(factor for factor in covariance.terms[term] if isinstance(factor, FiniteRank))
        others = [factor for factor in covariance.terms[term] if factor not in finite]
        self._strand, self._origin = Roles((), finite, ()).strand(covariance, term, origin), origin
        #: Each factor's columns and frequencies.
        self._waves: list[tuple[tuple[int, ...], Tensor]] = []
        weights = origin.new_ones(1, FREQUENCIES if others else 1)
        sobol = torch.quasirandom.SobolEngine(max(1, len(others)), scramble=True)
        for factor, uniform in zip(others, sobol.draw(FREQUENCIES, dtype=origin.dtype).to(origin.device).T):
            parameters = covariance.parameters_of(factor)
            if isinstance(factor, Process):
                frequencies, own = _along_one_column(factor, parameters, uniform, 0.5 / len(others))
                weights = weights * own
            else:
                frequencies = _radial(factor, parameters)
            self._waves.append((factor.columns, frequencies))
        amplitudes = (self._strand.scale * weights / weights.sum(-1, keepdim=True)).sqrt().mT
        amplitudes = torch.cat([amplitudes, amplitudes], -2) if others else amplitudes
        white = torch.randn(*shape, amplitudes.shape[-2], self._strand.rank, dtype=origin.dtype, device=origin.device)
        self._weights = amplitudes * white
        self.cost = max(amplitudes.shape[-2], white[..., 0, :].numel())

    def __call__(self, x: Tensor) -> Tensor:
        waves = x.new_ones(*x.shape[:-1], 1)
        if self._waves:
            first, *others = (take_columns(x - self._origin, columns) @ own for columns, own in self._waves)
            angles = sum(others, first)
            waves = torch.cat([angles.cos(), angles.sin()], -1)
        values, features = torch.einsum("...mf,...fr->...mr", waves, self._weights), self._strand.features(x)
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
