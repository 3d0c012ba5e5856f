"""GPyTorch's radial Matérn kernel, with a hand-written gradient that takes about half the passes over the matrix."""

from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from kp_gpytorch.backends.gradients import rerouted
from kp_gpytorch.transforms import uncompiled, under_transform

#: GPyTorch's least squared distance. It keeps the root's slope finite at a tie.
_TIE = 1e-30


def radial_matern(left: Tensor, right: Tensor, lengthscale: Tensor, nu: float) -> Tensor:
    """(*batch, m, n), for points (*batch, m or n, d), a lengthscale (*batch, 1, d or 1), and ν of 1/2, 3/2 or 5/2."""
    centre, rate = left.detach()[..., :1, :].sum(-2, keepdim=True), (2 * nu) ** 0.5 / lengthscale
    # Each column is contiguous, so that the loops over pairs use vectors.
    scaled = [((each - centre) * rate).mT.contiguous() for each in (left, right)]

    def in_plain_torch(points: Sequence[Tensor], *_: bool) -> list[Tensor]:
        first, *others = (each.square() for each in _differences(*points))
        distance = sum(others, first).clamp(min=_TIE).sqrt()
        return [_from_decay((-distance).exp(), distance, nu)]

    if under_transform():
        return in_plain_torch(scaled)[0]
    value = _Radial.apply(*scaled, nu)
    if not value.requires_grad:
        return value
    return rerouted([value], [each.requires_grad_() for each in scaled], in_plain_torch)[0]


def _differences(left: Tensor, right: Tensor) -> Iterator[Tensor]:
    return (here.unsqueeze(-1) - there.unsqueeze(-2) for here, there in zip(left.unbind(-2), right.unbind(-2)))


def _from_decay(decay: Tensor, distance: Tensor, nu: float) -> Tensor:
    if nu == 0.5:
        return decay
    return torch.addcmul(decay, decay, distance if nu == 1.5 else distance.addcmul(distance, distance, value=1 / 3))


class _Radial(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor, nu: float) -> Tensor:
        differences = _differences(left, right)
        squares = next(differences).square_()
        for each in differences:
            squares.addcmul_(each, each)
        distance = squares.clamp_(min=_TIE).sqrt_()
        decay = distance.neg().exp_()
        ctx.nu = nu
        ctx.save_for_backward(left, right, distance, decay)
        ctx.set_materialize_grads(False)
        return _from_decay(decay, distance, nu)

    @staticmethod
    @uncompiled
    def backward(ctx: Any, seed: Tensor | None) -> tuple[Tensor | None, ...]:
        if seed is None:
            return None, None, None
        left, right, distance, decay = ctx.saved_tensors
        # The seed times minus the kernel's slope over the distance. At a tie, the differences are zero.
        weights = seed * decay
        if ctx.nu == 0.5:
            weights /= distance
        elif ctx.nu == 2.5:
            weights.addcmul_(weights, distance).div_(3)
        pulls = (each.mul_(weights) for each in _differences(left, right))
        on_left, on_right = (torch.stack(sums, -2) for sums in zip(*((each.sum(-1), each.sum(-2)) for each in pulls)))
        return -on_left.sum_to_size(left.shape), on_right.sum_to_size(right.shape), None
