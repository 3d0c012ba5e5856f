"""Finds the routes that apply to a model, forces one, and records which ran. Only this file touches internals."""

import math
import warnings
from collections import Counter
from contextlib import ExitStack, contextmanager
from unittest import mock

import torch

from kp_gpytorch.diagnostics import Reporter
from kp_gpytorch.prediction.observations import Observations
from kp_gpytorch.solvers import selection
from kp_gpytorch.solvers.routes import Accuracy, Job, Work

_SHARED = {name for name, count in Counter(route.name for route in selection.ROUTES).items() if count > 1}
#: Every route that solves, by a name of its own. Some share a public name, as the two filters do.
ROUTES = {
    f"{route.name} ({type(getattr(route, '_route', route)).__name__})" if route.name in _SHARED else route.name: route
    for route in selection.ROUTES
    if route.serves & Work.REGRESSION
}
FUSED, SQUARE_ROOT = "state_space (FusedRoute)", "state_space (SquareRootRoute)"


def applying(model, step):
    """Return the names of the routes that can take the model's next training step or prediction."""
    job = Job(Work.LIKELIHOOD) if step.action == "train" else Job(Work.VARIANCE, len(step.new))
    with torch.no_grad():
        prior = model.forward(*model.train_inputs)
        observations = Observations.of(model.likelihood(prior).lazy_covariance_matrix, model.train_targets, prior)
        problem = observations.without_missing().covariance.problem()
        names = {
            name
            for name, route in ROUTES.items()
            if job.work in route.serves
            and route.refusal(problem if route.takes_batches else problem.first, job) is None
        }
    if "packets" in names and ROUTES["packets"].error(problem) == math.inf:
        names.remove("packets")
    # An estimated likelihood has a standard error, and tests of its own.
    return {name for name in names if step.action != "train" or ROUTES[name].accuracy is not Accuracy.ESTIMATE}


@contextmanager
def forcing(name):
    """The route of this name, if any, runs wherever it applies. Yields a set that gathers the routes that run."""
    ran = set()

    def recording(own_name, build):
        return lambda *arguments: ran.add(own_name) or build(*arguments)

    with ExitStack() as stack:
        for own_name, route in ROUTES.items():
            stack.enter_context(mock.patch.object(route, "solver", recording(own_name, route.solver)))
        if name in ROUTES:
            stack.enter_context(mock.patch.object(ROUTES[name], "is_requested", lambda problem: True))
        yield ran


@contextmanager
def as_if_long():
    """Lower the sizes from which the solvers change their ways, since the reference can afford only short series."""
    lowered = {
        "solvers.semiseparable.recurrence.compiled_path.TWO_ENDED_WORK": 0,
        "solvers.semiseparable.route.CHOLESKY_SIZE": 0,
        "solvers.semiseparable.route._ALWAYS_ALLOWED_STATES": 128,
        "backends.numba_backend.NumbaBackend.chunk_length": lambda self, states: 16,
        "backends.numba_backend.NumbaBackend.is_saturated": lambda self, series, length: False,
    }
    with ExitStack() as stack:
        for name, value in lowered.items():
            stack.enter_context(mock.patch(f"kp_gpytorch.{name}", value))
        yield


@contextmanager
def every_warning():
    """Yields the warnings given. A kernel gives each once, which would let an early one excuse every later fault."""
    repeating = mock.patch.object(Reporter, "warn", lambda self, kind, text: warnings.warn(text, kind, stacklevel=1))
    with repeating, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught
