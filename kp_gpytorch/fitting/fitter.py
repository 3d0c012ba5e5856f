"""The function `fit`."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Integral

import numpy as np
import torch
from gpytorch.likelihoods import Likelihood
from gpytorch.models import ExactGP
from torch import Tensor
from torch.nn import Module

from kp_gpytorch.fitting.coordinates import Coordinates, FreeParameter, free_parameters
from kp_gpytorch.fitting.evaluator import Evaluator
from kp_gpytorch.fitting.inputs import inputs_seen
from kp_gpytorch.fitting.objective import ExactObjective, Objective, trial_points
from kp_gpytorch.fitting.optimiser import Run
from kp_gpytorch.fitting.outcome import (
    FitWarning,
    degenerate_members,
    require_targets_of_each_member,
    warn_of_bounds,
    why_unconverged,
)
from kp_gpytorch.fitting.result import FitResult
from kp_gpytorch.fitting.search import Search
from kp_gpytorch.fitting.standard_errors import standard_errors_at
from kp_gpytorch.fitting.starts import Starts
from kp_gpytorch.fitting.variational import VariationalObjective
from kp_gpytorch.interrupts import interrupts_deferred
from kp_gpytorch.variational.pseudo_observations import has_our_strategy


def fit(
    model: Module,
    likelihood: Likelihood | None = None,
    targets: Tensor | None = None,
    *,
    search: bool = True,
    standard_errors: bool = False,
    max_evaluations: int = 500,
) -> FitResult:
    """Maximise a model's marginal likelihood plus its log priors, from data in any units, and leave it in eval mode.

    Starts come from the data, and the model's own values are one of them, so it never ends worse than it began. Only
    parameters that require a gradient change. It is deterministic, and Ctrl-C leaves the best parameters so far.
    A lone kernel costs about 50 training steps, and a sum of several a few hundred.

    :param model: any `ExactGP` with its training data, where NaN targets are missing, or a model with a
        `KPVariationalStrategy`. The members of a batch are fitted each by itself, unless they share a parameter.
    :param likelihood: for a variational model, its likelihood, which is fitted too.
    :param targets: for a variational model, its (*batch, n) or (*batch, n, tasks) targets.
    :param search: False climbs from the model's own values alone, which suits a refit on slightly changed data.
    :param standard_errors: whether to compute them, at two more steps for each parameter.
    :param max_evaluations: the points that the winning start may try before the fit stops with a `FitWarning`.
    :return: ``converged``, ``message``, ``log_likelihood`` and ``log_prior`` for each point, ``parameters`` and
        ``standard_errors`` by name, and ``evaluations``. Printing it gives a table.
    """
    if isinstance(max_evaluations, bool) or not isinstance(max_evaluations, Integral) or max_evaluations < 1:
        raise ValueError(f"max_evaluations must be a positive integer, not {max_evaluations!r}.")
    with torch.inference_mode(False), torch.enable_grad(), _integer_inputs_explained(model):
        objective = _objective_of(model, likelihood, targets)
        try:
            parameters = list(free_parameters(objective.root, objective.inner_parameters))
            runs, errors = [], {} if standard_errors else None
            if parameters:
                require_targets_of_each_member(objective, parameters)
                with trial_points():
                    coordinates, runs, errors = _optimise(
                        objective, parameters, search, standard_errors, max_evaluations
                    )
            # This evaluation gives the warnings that hold at the fitted parameters, those of the gradient included.
            final = objective.evaluate([each.raw for each in parameters])
        finally:
            objective.likelihood.eval()
            model.eval()

    is_degenerate = degenerate_members(objective, parameters, final.log_prior)
    trouble = why_unconverged(runs, is_degenerate)
    message = trouble or (f"Converged in {objective.evaluations} evaluations." if runs else "No parameter is free.")
    if hasattr(model, "outcome_transform") or hasattr(model, "input_transform"):
        message += " The units are those of the data after the model's transforms."
    if trouble:
        warnings.warn(trouble, FitWarning, stacklevel=2)
    if runs:
        warn_of_bounds(coordinates, runs, objective.targets.variance, is_degenerate)

    def for_each_point(total: Tensor) -> float | Tensor:
        shares = total.cpu() / objective.observations.clamp(min=1)
        return shares if objective.batch else shares.item()

    return FitResult(
        converged=trouble is None,
        message=message,
        log_likelihood=for_each_point(final.log_likelihood),
        log_prior=for_each_point(final.log_prior),
        parameters={each.name: each.value() for each in parameters},
        standard_errors=errors,
        evaluations=objective.evaluations,
    )


@contextmanager
def _integer_inputs_explained(model: Module) -> Iterator[None]:
    """Add the cure to torch's errors about integer inputs. They are not refused, since task indices are integers."""
    try:
        yield
    except RuntimeError as error:
        inputs = getattr(model, "train_inputs", None) or ()
        dtypes = [x.dtype for x in inputs if not x.is_floating_point()]
        if not dtypes or not any(word in str(error) for word in ("dtype", "scalar type", "not implemented for")):
            raise
        raise TypeError(
            f"The inputs are {dtypes[0]}, and a kernel or the mean needs floating point. Build the model with "
            f"x.double(), and predict at such inputs too. Task indices may stay integers. torch said: {error}"
        ) from error


def _objective_of(model: Module, likelihood: Likelihood | None, targets: Tensor | None) -> Objective:
    if isinstance(model, ExactGP):
        if targets is not None or (likelihood is not None and likelihood is not model.likelihood):
            raise ValueError("An ExactGP holds its own likelihood and targets. Call fit(model) without them.")
        return ExactObjective(model)
    if not isinstance(model, Module) or not has_our_strategy(model):
        raise TypeError(
            f"fit takes an ExactGP or a model with a KPVariationalStrategy, not a {type(model).__name__}. Pass the "
            "model itself, and for a list of models, fit each of model.models."
        )
    likelihood = getattr(model, "likelihood", None) if likelihood is None else likelihood
    if not isinstance(likelihood, Module) or not isinstance(targets, Tensor):
        raise TypeError("A variational model holds no data. Call fit(model, likelihood, targets), with a tensor.")
    return VariationalObjective(model, likelihood, targets)


def _optimise(
    objective: Objective, parameters: list[FreeParameter], searches: bool, wants_errors: bool, max_evaluations: int
) -> tuple[Coordinates, list[Run], dict[str, Tensor] | None]:
    """Leave the model at each member's best run, or at the best point so far if anything is raised."""
    inputs = inputs_seen(objective.model, objective.prior, objective.inputs[0])
    starts = Starts(parameters, inputs, objective.likelihood, objective.targets)
    coordinates = Coordinates(parameters, objective.batch, starts.hints)
    evaluator, search = Evaluator(objective, coordinates), Search(objective, coordinates, starts, max_evaluations)
    original, points = [each.raw.detach().clone() for each in parameters], None
    try:
        runs = evaluator.run(
            [(search.explore if searches else search.refine)(each) for each in range(coordinates.members)]
        )
        if not all(math.isfinite(run.best.value) for run in runs):
            raise evaluator.first_error or ValueError(
                "The likelihood or its gradient is not finite at any start. Check the model's forward and its priors."
            )
        points = np.stack([run.best.point for run in runs])
        return coordinates, runs, standard_errors_at(runs, coordinates, evaluator) if wants_errors else None
    finally:
        with interrupts_deferred():
            objective.restore_best()
            if np.isfinite(evaluator.best_values).all():
                coordinates.write(evaluator.best_points if points is None else points)
            else:
                for each, raw in zip(parameters, original):
                    each.raw.detach().copy_(raw)
