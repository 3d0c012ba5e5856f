"""The fused filter as a `Binding`: for a series of one chunk with no features, a training step is one launch."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from kp_gpytorch.solvers.bound import Binding, bound_launch, can_bind
from kp_gpytorch.solvers.kalman.fused import filter_model, is_one_chunk
from kp_gpytorch.solvers.kalman.fused_steps import Model, PassResults, StepInputs, chunk_program, moments_size
from kp_gpytorch.solvers.kalman.parallel_filter import prior_summary
from kp_gpytorch.solvers.problem import Problem


def bound_pass(model: Model, inputs: StepInputs, results: Sequence[np.ndarray | None]) -> Callable[[], None]:
    """Return a function that filters whole series from these arrays into those of `PassResults` that are given."""
    entry = prior_summary(model, torch.device("cpu"))[:, : moments_size(model.states)].numpy()
    return bound_launch(chunk_program(model), [*inputs, entry, np.zeros_like(entry)], results)


class _Launch(NamedTuple):
    inputs: StepInputs
    results: PassResults
    run: Callable[[], None]


class BoundFilter(Binding[_Launch]):
    """The filter of one model, on one series in order of time."""

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__()
        ordering = problem.layout.ordering(*problem.times)
        self._model, self._gaps, self._noise_rows = model, ordering.gaps_after.numpy(), len(problem.noise)
        self._order = slice(None) if ordering.order is None else ordering.order.numpy()

    @staticmethod
    def of(problem: Problem) -> BoundFilter | None:
        """Return the binding of a problem that the fused filter takes, or None if it has none."""
        splits = problem.split_along(*problem.times)
        if not can_bind(problem) or any(split.finite for split in splits):
            return None
        model = filter_model(splits, [0] * len(splits), problem.covariance.parameters.shape[-1])
        is_short = is_one_chunk(problem.x.device, model.states, 1, problem.size)
        return BoundFilter(problem, model) if is_short else None

    def bind_launches(self) -> _Launch:
        model, gaps = self._model, self._gaps
        rows = np.empty((self._noise_rows, 1)), np.empty(gaps.shape), np.zeros((1, 1))
        inputs = StepInputs(gaps, np.empty((1, model.slots)), np.empty((1, len(model.terms))), *rows)
        sums = np.empty((1, 2 * (model.slots + len(model.terms) + 2)))
        results = PassResults(np.empty((1, 2)), np.empty(gaps.shape), np.empty(gaps.shape), None, None, None, sums)
        return _Launch(inputs, results, bound_pass(model, inputs, results))

    def evaluate(self, launches: _Launch, problem: Problem, *inputs: np.ndarray) -> Iterator[Any]:
        (parameters, scales, noise, residual), (given, results, run), order = inputs, launches, self._order
        given.parameters[:], given.scales[:], given.target[:] = parameters, scales, residual[order]
        given.noise[:] = noise if len(noise) == 1 else noise[order]
        run()
        yield results.values[0, 0] + results.values[0, 1]

        of_quadratic, of_logdet = results.sums.reshape(2, 1, -1)
        sums, slots = of_quadratic + of_logdet, self._model.slots
        yield sums[:, :slots]
        yield sums[:, slots:-2]
        yield sums[:, -2:-1] if len(noise) == 1 else self._unsorted(results.inverse_diagonal - results.solved**2)
        yield self._unsorted(2 * results.solved)

    def _unsorted(self, rows: np.ndarray) -> np.ndarray:
        found = np.empty_like(rows)
        found[self._order] = rows
        return found
