"""The score of any `ExactGP`, through its own ``forward``, and a copy of it that holds many sets of values at once."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from kp_gpytorch.diagnostics import warnings_silenced
from kp_gpytorch.direct import Scores
from kp_gpytorch.direct.score import FAILURES
from kp_gpytorch.fitting.objective import ExactObjective
from kp_gpytorch.fitting.parameters import ParameterTable, free_parameters
from kp_gpytorch.fitting.statistics import as_array
from kp_gpytorch.models.members import with_members

#: Walkers share a pass while they have this many entries of covariance, which a dense solver would keep, at the most.
_MAX_SHARED_ENTRIES = 2**26


@contextmanager
def in_train_mode(model: Any) -> Iterator[None]:
    """Put the model in train mode, and back afterwards."""
    was_training = model.training
    try:
        model.train()
        yield
    finally:
        model.train(was_training)


class Walkers:
    """A copy of a model with one more batch axis, in front, for ``count`` sets of the free values."""

    def __init__(self, model: Any, table: ParameterTable, batch: torch.Size, count: int) -> None:
        self._table, self._shape = table, torch.Size([count, *batch])
        with in_train_mode(model):
            self.model = with_members(model, self._shape)
        events = [(x, 2) for x in self.model.train_inputs] + [
            (model.train_targets, model.train_targets.dim() - len(batch))
        ]
        *inputs, targets = (each.expand(*self._shape, *each.shape[-rank:]) for each, rank in events)
        self.model.train_inputs, self.model.train_targets = tuple(inputs), targets
        # BoTorch tells its outputs from its batch by these shapes.
        for name in {"_input_batch_shape", "_aug_batch_shape"} & vars(self.model).keys():
            setattr(self.model, name, torch.Size([count, *getattr(model, name)]))
        self._raws = [each.raw for each in free_parameters(self.model)]

    @torch.no_grad()
    def write(self, values: np.ndarray) -> None:
        """Give the copy these values, (count·members, size)."""
        count = self._shape[0]
        for each, raw in zip(self._table.parameters, self._raws, strict=True):
            own = each.raw_for(values[:, self._table.columns[each.raw]].reshape(count, *each.raw.shape))
            # A parameter that the model's own members share lacks their axes.
            raw.copy_(own.view(count, *[1] * (raw.dim() - own.dim()), *each.raw.shape))


class ThroughModel:
    """A score with the interface of `DirectScore`. It writes into the model, and then puts back what was there."""

    def __init__(self, model: Any) -> None:
        with in_train_mode(model):
            self._objective = ExactObjective(model)
            self.table, self.batch = self._objective.table, self._objective.batch
        self._model, self._lock = model, threading.RLock()
        #: For each number of walkers, their copy of the model and its objective, or None if it is not faithful.
        self._walkers: dict[int, tuple[Walkers, ExactObjective] | None] = {}

    def __call__(
        self, values: np.ndarray, members: None = None, with_gradient: bool = True, targets: np.ndarray | None = None
    ) -> Scores:
        with self._lock:
            count = len(values) // self.table.members
            is_small = count * self._objective.y.numel() * self._objective.y.shape[-1] <= _MAX_SHARED_ENTRIES
            if count > 1 and is_small and not with_gradient and (shared := self._shared_pass(count)) is not None:
                try:
                    return self._together(*shared, values, targets)
                except FAILURES:
                    pass  # Scored in turn, the row that failed harms no other.
            return self._in_turn(values, with_gradient, targets)

    def _in_turn(self, values: np.ndarray, with_gradient: bool, targets: np.ndarray | None) -> Scores:
        objective, count = self._objective, len(values) // self.table.members
        own, parts = objective.y, []
        with in_train_mode(self._model), self.table.preserved(), torch.inference_mode(False):
            try:
                for number, rows in enumerate(np.split(values, count)):
                    if targets is not None:
                        objective.y = _like(targets.reshape(count, *own.shape)[number], own)
                    parts.append(objective.score(rows, with_gradient=with_gradient))
            finally:
                objective.y = own
        return Scores(*map(np.concatenate, zip(*parts)))

    def _together(
        self, walkers: Walkers, objective: ExactObjective, values: np.ndarray, targets: np.ndarray | None
    ) -> Scores:
        own = walkers.model.train_targets
        objective.y = own if targets is None else _like(targets.reshape(own.shape), own)
        walkers.write(values)
        with torch.no_grad():
            likelihood, prior = (as_array(each).reshape(len(values), -1).sum(-1) for each in objective.evaluate([])[:2])
        is_valid = np.isfinite(likelihood + prior)
        return Scores(np.where(is_valid, likelihood, -np.inf), np.where(is_valid, prior, 0.0), np.zeros(values.shape))

    def _shared_pass(self, count: int) -> tuple[Walkers, ExactObjective] | None:
        if count not in self._walkers:
            self._walkers[count] = self.faithful_walkers(count)
        return self._walkers[count]

    def faithful_walkers(self, count: int, of_priors: bool = True) -> tuple[Walkers, ExactObjective] | None:
        """Return a batched copy, unless the model's ``forward`` fails on one or mixes its members up.

        The first and the last member are checked against the model itself, at unequal values near its own.
        """
        table = self.table
        with self._lock, np.errstate(all="ignore"), warnings_silenced():
            values = _nearby(table, count)
            ends = np.unique(np.r_[: table.members, len(values) - table.members : len(values)])
            expected = self._in_turn(values[ends], False, None)
            try:
                walkers = Walkers(self._model, table, self.batch, count)
                objective = ExactObjective(walkers.model)
                found = self._together(walkers, objective, values, None)
            except (*FAILURES, AssertionError, IndexError, TypeError):
                return None
        pairs = [(ours[ends], theirs) for ours, theirs in zip(found[: 1 + of_priors], expected)]
        is_faithful = all(np.isfinite(ours).all() and np.allclose(ours, theirs, rtol=1e-9) for ours, theirs in pairs)
        return (walkers, objective) if is_faithful else None


def _nearby(table: ParameterTable, count: int) -> np.ndarray:
    """Return ``count`` sets of values near the model's own, inside the bounds, and different in every entry."""
    lower, upper, own = table.lower, table.upper, table.read()
    size = np.where(own == 0, 1.0, np.abs(own))
    room = np.where(upper - own > own - lower, np.minimum(upper - own, size), -np.minimum(own - lower, size))
    shares = np.linspace(0.01, 0.1, count)[:, None, None]
    return (own.clip(lower, upper) + shares * room).reshape(-1, table.size)


def _like(targets: np.ndarray, own: torch.Tensor) -> torch.Tensor:
    """Return other targets that miss the rows that the model's do. Any further NaN fails, and is not a gap."""
    other = torch.from_numpy(np.where(np.isnan(targets), np.inf, targets)).to(own)
    return other.where(~own.isnan(), own)
