"""`DirectScore`, which takes rows of a model's constrained values to its log-likelihood, log prior and gradient."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.likelihoods.noise_models import HomoskedasticNoise
from torch import Tensor
from torch.nn import Module

from kp_gpytorch.conversion.stock import StockKernel
from kp_gpytorch.direct.filter import FilterPass
from kp_gpytorch.direct.means import split_mean
from kp_gpytorch.direct.passes import OperatorPass, Pass, Rows, Series, all_true, are_finite
from kp_gpytorch.direct.priors import Priors
from kp_gpytorch.direct.slots import Products, slots_of
from kp_gpytorch.direct.sources import NotDirectError, Sources
from kp_gpytorch.models import KPExactGP
from kp_gpytorch.models.known_errors import KnownErrorsLikelihood, learnt_noise
from kp_gpytorch.operators.kernel import PriorOperator

#: What a model raises at parameters that it cannot take: a singular matrix, a prior's support, or too many states.
FAILURES = ArithmeticError, MemoryError, RuntimeError, ValueError
#: The points of all the rows in one pass. More would only cost memory: autograd keeps up to 1 kB for each.
_POINTS_IN_PASS = 2**19
_FIRST = np.zeros(1, np.intp)
_LIKELIHOODS = GaussianLikelihood, FixedNoiseGaussianLikelihood, KnownErrorsLikelihood


class Scores(NamedTuple):
    """The two parts of the objective in nats, each (k,), and the gradient of their sum in the values, (k, size).

    A row that fails has a log-likelihood of -inf, and zeros for the rest.
    """

    log_likelihood: np.ndarray
    log_prior: np.ndarray
    gradient: np.ndarray


def direct_score(model: Module, raws: Sequence[Tensor]) -> DirectScore | None:
    """Return the score of a model as a function of these free parameters, or None if it needs the model's forward."""
    if not _is_plain(model):
        return None
    try:
        with torch.no_grad(), torch.device("cpu"):
            return DirectScore(model, raws)
    except NotDirectError:
        return None


def _is_plain(model: Any) -> bool:
    """Return whether the model is a `KPExactGP` on the CPU, with nothing added to its likelihood."""
    if not isinstance(model, KPExactGP) or type(model).forward is not KPExactGP.forward or "forward" in vars(model):
        return False
    if type(model.likelihood) not in _LIKELIHOODS or type(learnt_noise(model.likelihood)) is not HomoskedasticNoise:
        return False
    if any(vars(each).get("_added_loss_terms") for each in model.modules()):
        return False
    data = [each for each in model._data_tensors() if each is not None]
    is_on_cpu = all(each.is_cpu and each.dtype == torch.float64 and not each.requires_grad for each in data)
    return is_on_cpu and model.train_inputs[0].shape[:-1] == model.train_targets.shape


class DirectScore:
    """A model's objective on a copy of its data and its frozen parameters. It never changes the model.

    A row of values holds one member's constrained value of each free parameter, flattened, in the order given.
    """

    def __init__(self, model: Any, raws: Sequence[Tensor]) -> None:
        (x,), y, likelihood = model.train_inputs, model.train_targets, model.likelihood
        self.batch = y.shape[:-1]
        self._sources = sources = Sources(raws, self.batch)
        slots, (level, self._varying_mean) = (
            slots_of(model.covar_module, sources),
            split_mean(model.mean_module, sources),
        )
        (noise,) = sources.columns(learnt_noise(likelihood), "raw_noise")
        self._inputs = Products([*((each,) for each in slots.parameters), *slots.scales, (noise,), (level,)], sources)
        self._priors = Priors(model, sources)

        is_fixed = isinstance(likelihood, FixedNoiseGaussianLikelihood)
        self._series = Series.of(x, y, likelihood.noise_covar.noise if is_fixed else None)
        # One row is enough to learn the terms, and is quick to check.
        matrix = model.covar_module(x[..., :1, :])
        if not isinstance(matrix, PriorOperator) or not self._series.rows.size:
            raise NotDirectError
        # A kernel that only its own forward can evaluate, as an RQ on two columns, keeps its parameters otherwise.
        if any(isinstance(factor, StockKernel) for factor in matrix.covariance().factors):
            raise NotDirectError
        self._operator, self._filter = OperatorPass(matrix, self._series), FilterPass.of(matrix, self._series)
        self._rows_in_pass = max(1, _POINTS_IN_PASS // len(self._series.rows))
        #: The first error that made a row fail, which tells why if they all do.
        self.first_error: Exception | None = None

    def __call__(
        self,
        values: np.ndarray,
        members: np.ndarray | None = None,
        with_gradient: bool = True,
        targets: np.ndarray | None = None,
    ) -> Scores:
        """Score (k, size) values, each on the data of one of the ``members`` (k,), or on other ``targets`` (k, n).

        By default row i belongs to member i, or every row to the only member.
        """
        if members is None:
            members = _FIRST if len(values) == 1 else np.arange(len(values)) % self._sources.members
        if len(values) > self._rows_in_pass:
            return self._in_parts(-(-len(values) // self._rows_in_pass), values, members, with_gradient, targets)
        try:
            with np.errstate(all="ignore"):
                return self._score(values, members, with_gradient, targets)
        except FAILURES as error:
            self.first_error = self.first_error or error
        if len(values) == 1:
            return Scores(np.full(1, -np.inf), np.zeros(1), np.zeros(values.shape))
        # One row's failure must not harm the others, so bisection finds it.
        return self._in_parts(2, values, members, with_gradient, targets)

    def _in_parts(
        self, count: int, values: np.ndarray, members: np.ndarray, with_gradient: bool, targets: np.ndarray | None
    ) -> Scores:
        parts = [
            self(values[rows], members[rows], with_gradient, None if targets is None else targets[rows])
            for rows in np.array_split(np.arange(len(values)), count)
        ]
        return Scores(*map(np.concatenate, zip(*parts)))

    def _score(
        self, values: np.ndarray, members: np.ndarray, with_gradient: bool, targets: np.ndarray | None
    ) -> Scores:
        series, table = self._series, self._sources.table(values, members)
        if targets is not None:
            targets = targets[:, series.rows]
        if self._varying_mean is not None:
            curves, pull_back = self._varying_mean(table, series.x[members])
            targets = (series.y[members] if targets is None else targets) - curves
        if targets is not None:
            targets = np.where(series.is_observed[members], targets, 0.0)
        found = self._pass(Rows(self._inputs(table), members, targets), with_gradient)

        log_likelihood = series.constant.take(members) - 0.5 * found.value
        if found.grad_inputs is None:
            gradient, log_prior = np.zeros(values.shape), self._priors(table, None)
        else:
            gradient = self._inputs.pull_back(table, -0.5 * found.grad_inputs)
            if self._varying_mean is not None and found.grad_targets is not None:
                gradient += pull_back(0.5 * found.grad_targets)
            log_prior = self._priors(table, gradient)
        if (is_valid := are_finite(log_likelihood + log_prior, gradient)) is not None:
            log_likelihood[~is_valid], log_prior[~is_valid], gradient[~is_valid] = -np.inf, 0.0, 0.0
        return Scores(log_likelihood, log_prior, gradient)

    def _pass(self, rows: Rows, with_gradient: bool) -> Pass:
        """Run the filter on the rows that it serves and the operator on the rest. A row that is not finite gets NaN."""
        is_filtered = np.zeros(len(rows.members), bool) if self._filter is None else self._filter.serves(rows)
        if self._filter is not None and all_true(is_filtered):
            return self._filter(rows, with_gradient)
        is_finite = np.isfinite(rows.inputs).all(1) & (rows.targets is None or np.isfinite(rows.targets).all(1))
        differentiated = [each for each in (rows.inputs, rows.targets) if with_gradient and each is not None]
        found = [np.full(len(is_finite), np.nan), *map(np.zeros_like, differentiated)]
        for run, is_chosen in (self._filter, is_filtered), (self._operator, is_finite & ~is_filtered):
            if run is not None and is_chosen.any():
                for whole, part in zip(found, run(rows.only(is_chosen), with_gradient)):
                    whole[is_chosen] = part
        return Pass(*found)
