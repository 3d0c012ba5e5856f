"""Differentiable entry points, and the choice of backend."""

from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from kp_gpytorch import settings
from kp_gpytorch.backends.compilation import numba_works
from kp_gpytorch.backends.expression import Symbols
from kp_gpytorch.backends.gradients import refuse_second_derivative, require_plain
from kp_gpytorch.backends.probation import GuardedTriton, triton_works_on
from kp_gpytorch.backends.program import Associative, Backend, Program, series_shape, trace
from kp_gpytorch.backends.torch_backend import TorchBackend
from kp_gpytorch.backends.triton_backend import is_interpreted
from kp_gpytorch.interrupts import interrupts_deferred
from kp_gpytorch.transforms import is_vectorised, keeps_settings, under_transform

_TRITON_DEVICES = ("cuda",)


@cache
def _backend_named(name: str) -> Backend:
    if name == "torch":
        return TorchBackend()
    if name == "triton":
        return GuardedTriton(_without_triton)
    # Importing numba takes time that a CUDA user need not spend.
    with interrupts_deferred():
        from kp_gpytorch.backends.numba_backend import NumbaBackend

    return NumbaBackend()


def _without_triton(device: torch.device) -> Backend:
    return _backend_named("numba" if device.type == "cpu" and numba_works() else "torch")


def current_backend(device: torch.device) -> Backend:
    name = settings.backend.value()
    if name == "numba" and device.type != "cpu":
        raise ValueError(f'The numba backend needs CPU tensors, not {device}. Use settings.backend("auto").')
    if name == "numba" and not numba_works():
        raise ValueError(
            "The numba backend cannot run under NUMBA_DISABLE_JIT, or with a numba that it has warned of. "
            'Use settings.backend("auto").'
        )
    suits_triton = device.type in _TRITON_DEVICES
    if name == "triton" and not (suits_triton or (device.type == "cpu" and is_interpreted())):
        raise ValueError(
            f'The Triton backend needs CUDA tensors, not {device}. Use settings.backend("auto"), or start Python '
            "with TRITON_INTERPRET=1 to run its kernels slowly on the CPU."
        )
    if name == "triton" or (name == "auto" and suits_triton):
        return _backend_named("triton") if triton_works_on(device) else _without_triton(device)
    return _backend_named("torch") if name == "torch" else _without_triton(device)


def scan(
    step: Callable[..., Sequence[Symbols]],
    model: Hashable,
    initial: int | tuple[float, ...],
    *inputs: Tensor,
    reverse: bool = False,
    associative: Associative | None = None,
    outputs: int | None = None,
) -> tuple[Tensor, ...]:
    """Run ``step(model, carry, *inputs) -> (carry, *outputs)`` along axis -2 of (*batch, length, width) tensors.

    ``initial`` is the first carry, or its size if it is zero. The step must be affine in the carry unless
    ``associative`` is given. ``outputs`` keeps only that many leading outputs.
    """
    start = (0.0,) * initial if isinstance(initial, int) else initial
    program = trace(step, model, tuple(tensor.shape[-1] for tensor in inputs), start, reverse, associative)
    count = outputs or len(program.result_widths)
    if under_transform() and not start:
        return _run_forward(_backend_named("torch"), program, count, inputs)
    require_plain()
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
        return _Run.apply(program, count, *inputs)
    return _run_forward(current_backend(inputs[0].device), program, count, inputs)


def pointwise(formula: Callable[..., Sequence[Symbols]], model: Hashable, *inputs: Tensor) -> tuple[Tensor, ...]:
    """Evaluate ``formula(model, *inputs) -> outputs`` on the last axis of broadcast (..., length, width) tensors.

    Unlike a scan, it has derivatives of every order, and works under `torch.func`.
    """
    return scan(formula, model, 0, *inputs)


def _run_forward(backend: Backend, program: Program, count: int, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
    shapes = [series_shape(inputs)] * count + [None] * (len(program.result_widths) - count)
    return tuple(result for result in backend.run(program, inputs, shapes) if result is not None)


@keeps_settings
class _Run(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, program: Program, count: int, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.program = program
        ctx.save_for_backward(*inputs)
        ctx.set_materialize_grads(False)
        return _run_forward(current_backend(inputs[0].device), program, count, inputs)

    @staticmethod
    def backward(ctx: Any, *given: Tensor | None) -> tuple[Tensor | None, ...]:
        if all(seed is None for seed in given):
            return (None,) * len(ctx.needs_input_grad)
        inputs, widths = ctx.saved_tensors, ctx.program.result_widths
        padded = [*given, *[None] * (len(widths) - len(given))]
        seeds = [inputs[0].new_zeros(1, width) if seed is None else seed for seed, width in zip(padded, widths)]
        shapes = [tensor.shape[:-1] if needed else None for tensor, needed in zip(inputs, ctx.needs_input_grad[2:])]
        adjoint = ctx.program.adjoint
        if not adjoint.kept and (torch.is_grad_enabled() or under_transform() or any(map(is_vectorised, seeds))):
            return None, None, *_backend_named("torch").run(adjoint, [*inputs, *seeds], shapes)
        require_plain(*seeds)
        with torch.no_grad():
            results = current_backend(inputs[0].device).run(adjoint, [*inputs, *seeds], shapes)
        return None, None, *refuse_second_derivative(results, [*inputs, *seeds])
