"""The fused filter's forward sweep alone, from any state: the forecast of each point from those before it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from kp_gpytorch.backends import current_backend
from kp_gpytorch.backends.storage import new_empty
from kp_gpytorch.solvers.kalman.fused_steps import Model, StepInputs, forward_program, summary_program
from kp_gpytorch.solvers.kalman.parallel_filter import join_chunks


class Innovations(NamedTuple):
    """The results of a forward sweep. Moments are a mean followed by a packed covariance."""

    forecasts: Tensor  #: The mean and the variance of each point, without its noise, before it is seen: (n, 2).
    filtered: Tensor | None  #: The moments after each point, (n, moments).
    last: Tensor  #: The moments after the last point and the gap that follows it, (moments,).


def innovations(model: Model, points: StepInputs, entry: Tensor, chunk: int, keeps_filtered: bool) -> Innovations:
    """Filter one series from the packed moments ``entry`` at its first point. Its length is a multiple of ``chunk``."""
    backend, length = current_backend(entry.device), len(points.gap)
    count = length // chunk
    pieces = [each if len(each) == 1 else each.unflatten(0, (count, chunk)) for each in points]
    summaries: Any = backend.run(summary_program(model), pieces, [(count, 1)])[0]
    first = torch.nn.functional.pad(entry, (0, summaries.shape[-1] - len(entry)))[None]
    entries, _ = join_chunks(model, summaries.squeeze(-2), False, first)
    forecasts, ends = new_empty(entry, (2, length)).mT, entry.new_empty(count, 1, len(entry))
    filtered = new_empty(entry, (length, len(entry))) if keeps_filtered else None
    views = [None if each is None else each.unflatten(0, (count, chunk)) for each in (forecasts, filtered)]
    backend.run_into(forward_program(model), [*pieces, entries.unsqueeze(-2)], [*views, ends])
    return Innovations(forecasts, filtered, ends[-1, 0])
