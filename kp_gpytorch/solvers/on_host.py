"""Runs a CPU-only route for tensors on any device: the inputs are copied to the host, and the results back."""

import math
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import torch
from torch import Tensor

from kp_gpytorch import settings
from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.diagnostics import memory_bytes
from kp_gpytorch.solvers.base import Posterior, Solver
from kp_gpytorch.solvers.problem import Problem, TrainingSide
from kp_gpytorch.solvers.routes import NOT_APPLICABLE, Cost, Job, Refusal, Route
from kp_gpytorch.structure.layout import Layout
from kp_gpytorch.transforms import is_tracked

_HOST = torch.device("cpu")
# These three only rank routes. They are nominal, and were not measured on a GPU.
#: The seconds for the copies of one call, at any size and for each point.
_COPY_OVERHEAD, _COPY_SECONDS_PER_POINT = 2e-4, 5e-9
#: A wide grid is solved by large matrix products, which suit a device. So there the host's work counts this much more.
_WEIGHT_ON_GRIDS = 4


class OnHost(Route):
    """Runs ``route`` directly on CPU tensors, and on copies of any others. Gradients flow back through the copies.

    Nothing is copied until it is chosen, so ``route`` must answer `refusal` and `cost` for a problem on any device.
    """

    def __init__(self, route: Route) -> None:
        self._route = route
        self.name, self.serves, self.overhead = route.name, route.serves, route.overhead
        self.accuracy, self.takes_batches = route.accuracy, route.takes_batches
        self.needs = route.needs

    def refusal(self, problem: Problem, job: Job) -> Refusal | None:
        if not problem.x.is_cpu and settings.backend.value() != "auto":
            # Whoever has chosen a backend for the device wants the work done there.
            return NOT_APPLICABLE
        return self._route.refusal(problem, job)

    def least_seconds(self, problem: Problem) -> float:
        return self._route.least_seconds(problem)

    def pair_seconds(self, problem: Problem, size: int) -> float:
        return self._route.pair_seconds(problem, size)

    def is_settled(self, problem: Problem) -> bool:
        return self._route.is_settled(problem)

    def is_stable(self, problem: Problem) -> bool:
        return self._route.is_stable(problem)

    def is_requested(self, problem: Problem) -> bool:
        return self._route.is_requested(problem)

    def cost(self, problem: Problem, job: Job) -> Cost:
        host_cost = self._route.cost(problem, job)
        if problem.x.is_cpu:
            return host_cost
        points = problem.members * problem.size + job.new_points
        seconds = host_cost.seconds * (_WEIGHT_ON_GRIDS if len(problem.times) > 1 else 1)
        # The caller compares the bytes with the device's memory, but it is the host's that they fill.
        device_bytes = math.inf if host_cost.bytes > memory_bytes(_HOST) else problem.data_bytes
        return Cost(seconds + _COPY_OVERHEAD + _COPY_SECONDS_PER_POINT * points, device_bytes)

    def solver(self, problem: Problem, job: Job) -> Solver:
        if problem.x.is_cpu:
            return self._route.solver(problem, job)
        # A solver that is built under `no_grad` may be kept, and differentiated later.
        with torch.enable_grad():
            copies = _problem_on_host(problem), job._replace(points=_to_host(job.points))
        return _run_on_host(problem.x.device, self._route.solver)(*copies)


def _problem_on_host(problem: Problem) -> Problem:
    # Points that need no gradient are copied once, and what is found in them is remembered.
    layout = problem.layout.once("on the host", lambda: Layout(problem.layout.x.cpu()))
    x = problem.x.cpu() if is_tracked(problem.x) else layout.x.expand(problem.x.shape)
    side = problem.training_side
    if side is not None:
        side = TrainingSide(side.x.cpu(), _covariance_on_host(side.covariance))
    covariance = _covariance_on_host(problem.covariance)
    return replace(problem, x=x, covariance=covariance, noise=problem.noise.cpu(), layout=layout, training_side=side)


def _covariance_on_host(covariance: Covariance) -> Covariance:
    """Copy a covariance to the host, with any tensors in its factors, such as the bounds of a kernel's constraints."""

    def moved(factor: Any) -> Any:
        return replace(
            factor, **{each.name: _to_host(getattr(factor, each.name)) for each in fields(factor) if each.init}
        )

    return replace(covariance.map(_to_host), terms=tuple(tuple(map(moved, term)) for term in covariance.terms))


def _to_host(value: Any) -> Any:
    if isinstance(value, torch.nn.Module):
        # `Module.cpu` would move the original.
        copy = object.__new__(type(value))
        vars(copy).update(_to_host(vars(value)))
        return copy
    if isinstance(value, dict):
        return {name: _to_host(each) for name, each in value.items()}
    return value.cpu() if isinstance(value, Tensor) else value


def _run_on_host(device: torch.device, function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function of host tensors, so that it takes and returns tensors on the ``device``."""

    def call(*arguments: Any, **named: Any) -> Any:
        # The default device may be the other one.
        with _HOST:
            result = function(*map(_to_host, arguments), **_to_host(named))
        return _to_device(device, result)

    return call


def _to_device(device: torch.device, value: Any) -> Any:
    """Move a result to the ``device``. Solvers, posteriors and functions stay on the host, behind wrappers."""
    if isinstance(value, Tensor):
        return value.to(device)
    if type(value) is tuple:
        return tuple(_to_device(device, each) for each in value)
    if isinstance(value, Solver | Posterior):
        return _Proxy(device, value)
    return _run_on_host(device, value) if callable(value) else value


class _Proxy:
    """A solver or a posterior on the host, whose methods take and give tensors on a device."""

    def __init__(self, device: torch.device, wrapped: Solver | Posterior) -> None:
        self._device, self._wrapped = device, wrapped

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return _to_device(self._device, getattr(self._wrapped, name))
