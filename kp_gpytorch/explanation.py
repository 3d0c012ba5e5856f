"""`explain`: how a model is solved and why, in words. It asks the routes for their answers, and builds no solver."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from gpytorch.models import AbstractModelList, ApproximateGP, ExactGP
from torch.nn import Module

from kp_gpytorch.conversion import has_own_forward, kernel_state_in
from kp_gpytorch.conversion.parts import independent_parts
from kp_gpytorch.conversion.stock_structure import is_left_to_gpytorch
from kp_gpytorch.conversion.tree import OurKernel, our_kernels
from kp_gpytorch.conversion.wrapper_rules import MAX_FORMED, as_covariance
from kp_gpytorch.covariance.terms import COMPUTED
from kp_gpytorch.diagnostics import KPWarning, memory_bytes, warnings_silenced
from kp_gpytorch.marking import markable_kernels
from kp_gpytorch.operators.formed import NOT_CONVERTIBLE_ADVICE
from kp_gpytorch.operators.kernel import PriorOperator
from kp_gpytorch.prediction.noise import marginal_of
from kp_gpytorch.prediction.observations import Observations
from kp_gpytorch.prediction.posterior import as_model_posterior
from kp_gpytorch.prediction.priors import prior_at
from kp_gpytorch.prediction.strategy import KPPredictionStrategy
from kp_gpytorch.randomness import FixedDraws
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import LIKELIHOOD, SOLVE, Accuracy, Job, Route, Work
from kp_gpytorch.solvers.selection import ALWAYS_EXACT, QUICKEST_FIRST, ROUTES, Demand, cheapest, demand_for, total_cost
from kp_gpytorch.solvers.semiseparable.expanded import expanded
from kp_gpytorch.transforms import uncompiled
from kp_gpytorch.variational.pseudo_observations import has_our_strategy

_ACCURACY = {
    Accuracy.EXACT: "exact",
    Accuracy.ESTIMATE: "iterative: solved to a tolerance, with an estimate of the likelihood",
    Accuracy.APPROXIMATION: "approximate: see approximation_error",
}
#: A prediction's route depends on the number of new points. This many stand for a plot or a small test set.
NEW_POINTS = 100
_OWN_METHOD = "GPyTorch solves this model, by the approximation or the structure that its kernel or its class chooses."


@uncompiled
def explain(model: Module) -> str:
    """Return a short text that says how a model is solved, and why.

    The text gives the terms of the kernel, their states, the route of a training step and of predictions, and whether
    it is exact. Under each route, one line for each quicker one says why that does not run. Routes have the names that
    an operator's ``method`` gives. The answer holds for the present data, parameters and settings, and for predictions
    at 100 new points.

    It costs one call of the model's ``forward``, and a sort of the inputs. The covariance is not factorised, though
    neighbours and kernel packets may run their checks, and the model is left as it was. A kernel that only its own
    ``forward`` can evaluate is evaluated, which may form its dense matrix.

    Args:
        model: An exact, fantasy or variational model, or a list of models, from GPyTorch or BoTorch. It may have a
            batch, and be in train or eval mode.

    Returns:
        Lines of text, for a person to read. For a model that is not accelerated, they say how to make it so.

    Raises:
        TypeError: If ``model`` is not a Gaussian process model.
        ValueError: If it has no training data, or its targets have the wrong shape.

    Example:
        >>> import gpytorch, torch
        >>> from kp_gpytorch import KPMaternKernel, explain
        >>> class Model(gpytorch.models.ExactGP):
        ...     def forward(self, x):
        ...         return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.kernel(x))
        >>> x = torch.linspace(0, 100, 10_000)
        >>> model = Model(x, x.sin(), gpytorch.likelihoods.GaussianLikelihood())
        >>> model.kernel = KPMaternKernel(nu=2.5) + KPMaternKernel(nu=0.5)
        >>> print(explain(model))
        Data: 10,000 observations
        Terms:
          KPMaternKernel(nu=2.5) on column 0: 3 states
          KPMaternKernel(nu=0.5) on column 0: 1 state
        States: 4, along column 0
        Training and predictions: state_space (exact)
    """
    if isinstance(model, AbstractModelList):
        return "\n\n".join(f"Model {number}\n{explain(each)}" for number, each in enumerate(model.models))
    # BoTorch's variational models hold the GP.
    gp = model if isinstance(model, ExactGP | ApproximateGP) else getattr(model, "model", None)
    if not isinstance(gp, ExactGP | ApproximateGP):
        raise TypeError(
            f"explain needs an ExactGP or an ApproximateGP, not a {type(model).__name__}. Give it the whole model. For "
            "a kernel alone, see kernel(x).evaluate_kernel().method."
        )
    if isinstance(gp, ExactGP) and (gp.train_inputs is None or gp.train_targets is None):
        raise ValueError("explain needs a model with training data. Give it some with set_train_data.")
    if (reason := _why_not_accelerated(gp)) is not None:
        return reason
    # A gradient in the inputs can change the route, so autograd is on, as in training.
    with torch.inference_mode(False), torch.enable_grad(), _no_side_effects(gp):
        return "\n".join(_explain_exact(gp) if isinstance(gp, ExactGP) else _explain_variational(gp))


def _why_not_accelerated(model: ExactGP | ApproximateGP) -> str | None:
    if isinstance(model, ApproximateGP) and not has_our_strategy(model):
        return (
            f"GPyTorch solves this model, by its {type(model.variational_strategy).__name__}. For linear time with no "
            "inducing points, use KPVariationalStrategy, and call kp_gpytorch.accelerate(model)."
        )
    if our_kernels(model):
        return None
    if any(markable_kernels(model)):
        return "GPyTorch solves this model, as it is not accelerated. Call kp_gpytorch.accelerate(model) first."
    if any(isinstance(module, Kernel) for module in model.modules()):
        return _OWN_METHOD
    return "GPyTorch solves this model, as it holds no kernel to accelerate. Make its kernel an attribute of the model."


@contextmanager
def _no_side_effects(model: Module) -> Iterator[None]:
    """Undo what ``forward`` does to buffers and to the random state, as batch norms and dropout do in train mode.

    The model's mode is not switched instead, since that would clear its caches.
    """
    buffers = {module: module._buffers for module in model.modules()}
    try:
        for module, own in buffers.items():
            module._buffers = {name: None if each is None else each.clone() for name, each in own.items()}
        # A kernel shows each warning once, and one that is silenced does not count.
        with FixedDraws(), warnings_silenced(KPWarning):
            yield
    finally:
        for module, own in buffers.items():
            module._buffers = own


class _Choice(NamedTuple):
    """The route that a job takes, for a whole batch or for one of its members."""

    route: Route
    problem: Problem
    job: Job


def _choices(problem: Problem, job: Job) -> list[_Choice]:
    """Choose as `build_solver` does: if a route takes no batch, each member chooses again."""
    route = cheapest(problem, job)[0]
    axis = next((axis for axis in range(-len(problem.batch), 0) if problem.batch[axis] > 1), None)
    if route.takes_batches or axis is None:
        return [_Choice(route, problem, job)]
    size = problem.batch[axis]
    own = job._replace(new_points=job.new_points // size)
    return [choice for index in range(size) for choice in _choices(problem.member(axis, index), own)]


def _explain_exact(model: ExactGP) -> list[str]:
    """Follow `prediction.distributions.log_prob` for training, and `KPPredictionStrategy` for predictions."""
    strategy = model.prediction_strategy if isinstance(model.prediction_strategy, KPPredictionStrategy) else None
    prior = prior_at(model, model.train_inputs)
    marginal = marginal_of(prior, model.likelihood, model.train_inputs, strategy.given_noise if strategy else ())
    if kernel_state_in(marginal) is None:
        return [_OWN_METHOD]
    if is_left_to_gpytorch(marginal):
        return ["GPyTorch solves this model exactly, by a Kronecker or low-rank structure that no route here beats."]
    parts = independent_parts(marginal, tuple(marginal.shape[:-1]))
    if not parts:
        how = "by Cholesky up to gpytorch.settings.max_cholesky_size rows, and approximately beyond"
        return [f"GPyTorch solves this model, {how}. {NOT_CONVERTIBLE_ADVICE}"]
    trained = [part.covariance for part in parts if isinstance(part.covariance, PriorOperator)]
    if len(trained) < len(parts):
        return ["Training and predictions: dense (exact)", f"  {NOT_CONVERTIBLE_ADVICE}"]
    if not isinstance(as_covariance(marginal), PriorOperator):
        note = f"Predictions: dense up to {MAX_FORMED:,} rows, and GPyTorch's own beyond, as the outputs form no series"
        return [*_describe_stages(_training_stage(trained)), note]

    if model.train_targets.shape[-len(prior.event_shape) :] != prior.event_shape:
        raise ValueError(
            f"explain needs targets that end in the shape {tuple(prior.event_shape)} of the model's outputs, not "
            f"{tuple(model.train_targets.shape)}. Give one for each input and task, and squeeze a last axis of 1."
        )
    observations = Observations.of(marginal, model.train_targets, prior)
    observed = observations.without_missing().covariance
    # Missing targets can break a grid. Independent outputs are trained apart, so they are taken as complete.
    stages = _training_stage(
        [observed] if parts[0].rows.places is None and observations.missing() is not None else trained
    )
    factorised, extra = strategy.split_for_update(observations) if strategy else (observations, None)
    outputs = marginal.shape[-1] // max(1, model.train_inputs[0].shape[-2])
    predictions = _prediction_stages(factorised, outputs, by_solves=has_own_forward(prior.lazy_covariance_matrix))
    notes = [] if extra is None else [f"Predictions add the fantasy's {extra.residual.shape[-2]:,} rows by an update."]
    if _has_botorch_posterior(model) and not predictions["Variances"][0].route.is_linear:
        predictions, notes = {}, ["Predictions: BoTorch's own Kronecker algebra"]
    return [*_describe_model(observed.problem()), *_describe_stages(stages | predictions), *notes]


def _training_stage(parts: Sequence[PriorOperator]) -> dict[str, list[_Choice]]:
    return {"Training": [choice for part in parts for choice in _choices(part.problem(), LIKELIHOOD)]}


def _has_botorch_posterior(model: ExactGP) -> bool:
    """Return whether `kp_gpytorch.botorch.hooks` leaves the model's posterior to BoTorch where no route is linear."""
    is_kronecker = any(kind.__name__ == "KroneckerMultiTaskGP" for kind in type(model).__mro__)
    return is_kronecker and not any(isinstance(module, OurKernel) for module in model.modules())


def _explain_variational(model: ApproximateGP) -> list[str]:
    observations = as_model_posterior(model, "explain").observations
    strategy = getattr(model.variational_strategy, "base_variational_strategy", model.variational_strategy)
    problem, detached = observations.covariance.problem(), observations.covariance.detach().problem()
    training = _choices(problem, Job(Work.LIKELIHOOD | Work.MARGINALS)) + _choices(detached, Job(Work.MARGINALS))
    outputs = problem.size // max(1, strategy.inducing_points.shape[-2])
    stages = {"Training": training} | _prediction_stages(observations, outputs)
    note = "The posterior is a variational approximation. The routes solve its Gaussian pseudo-observations."
    return [*_describe_model(problem), *_describe_stages(stages), note]


def _prediction_stages(observations: Observations, outputs: int, by_solves: bool = False) -> dict[str, list[_Choice]]:
    """Return the choices for means and for variances, with ``outputs`` rows for each new point."""
    train = observations.without_missing().covariance.detach()
    rows = NEW_POINTS * outputs
    if by_solves:
        jobs = SOLVE, SOLVE._replace(columns=rows)
    else:
        jobs = Job(Work.MEAN, rows * train.batch_shape.numel()), Job(Work.VARIANCE, rows * train.batch_shape.numel())
    problem = train.problem()
    return {"Means": _choices(problem, jobs[0]), "Variances": _choices(problem, jobs[1])}


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _describe_model(problem: Problem) -> list[str]:
    """Return the lines on the data, the terms and the states. The first member of a batch stands for all."""
    covariance, member = problem.covariance, problem.first
    batch = f" in each of a batch of {problem.members:,}" if problem.members > 1 else ""
    data = f"Data: {_counted(problem.size, 'observation')}{batch}"
    names, series = [covariance.name_of(term) for term in covariance.terms], expanded(member)
    if not series.times:
        states = "none, as the kernel is not a series along any column"
    else:
        label = covariance.labels[series.time]
        states = f"{series.states:,}" + ("" if label == COMPUTED else f", along column {label}")
        if series is member:
            counts = member.states_by_term(member.time)
            names = [f"{name}: {_counted(count, 'state')}" for name, count in zip(names, counts)]
        else:
            states += ", once the smooth terms are expanded into damped waves"
    return [data, "Terms:", *(f"  {name}" for name in names), f"States: {states}"]


def _describe_stages(stages: dict[str, list[_Choice]]) -> list[str]:
    """Return a line for each stage, with the reasons under it. Stages with the same routes share a line."""
    routes = {stage: ", ".join(dict.fromkeys(map(_describe_route, choices))) for stage, choices in stages.items()}
    titles = {stage: stage for stage in stages}
    if "Means" in stages and routes["Means"] == routes["Variances"]:
        is_shared = routes["Training"] == routes["Means"]
        titles = (
            {"Training": "Training and predictions"} if is_shared else {"Training": "Training", "Means": "Predictions"}
        )
    lines: list[str] = []
    for stage, title in titles.items():
        lines.append(f"{title}: {routes[stage]}")
        lines += list(dict.fromkeys(filter(None, map(_advice, stages[stage]))))
        # Of the members of a batch that take one route, one stands for all.
        for choice in {choice.route: choice for choice in stages[stage]}.values():
            lines += [line for line in _quicker_routes(choice) if line not in lines]
    return lines


def _advice(choice: _Choice) -> str:
    """Return a line for a dense route that cannot run, or that neighbours could replace. Otherwise it is empty."""
    route, problem, job = choice
    if route.is_linear:
        return ""
    needed, available = total_cost(route, problem, job).bytes, memory_bytes(problem.x.device)
    lack = f"It will fail, as it needs {needed / 1e9:,.0f} GB and there are {available / 1e9:,.0f}. " * (
        needed > available
    )
    may_approximate = (
        problem.kernel_state.neighbours is None and problem.size > ALWAYS_EXACT and problem.covariance.width > 1
    )
    cure = (
        "If at most three columns matter, accelerate(model, neighbours=30) approximates it in linear time."
        * may_approximate
    )
    return f"  {lack}{cure}".rstrip()


def _describe_route(choice: _Choice) -> str:
    """Return the name that the route's solver would give as its ``method``, and its accuracy."""
    route, problem, _ = choice
    return f"{route.method(problem if route.takes_batches else problem.first)} ({_ACCURACY[route.accuracy]})"


def _quicker_routes(choice: _Choice) -> Iterator[str]:
    """Yield why each route that is listed before the chosen one does not run, up to the first exact one that could."""
    problem, job = choice.problem, choice.job
    if choice.route.name not in QUICKEST_FIRST:
        return
    for name in QUICKEST_FIRST:
        if name == choice.route.name:
            return
        routes = [route for route in ROUTES if route.name == name and job.work in route.serves]
        # `_advice` speaks of neighbours that have not been asked for.
        if name == "neighbours" and problem.kernel_state.neighbours is None:
            continue
        if not routes or (routes[0].needs_several_columns and problem.covariance.width == 1):
            continue
        refusals = [route.refusal(problem if route.takes_batches else problem.first, job) for route in routes]
        applying = [route for route, refusal in zip(routes, refusals) if refusal is None]
        if not applying:
            reasons = [refusal.reason for refusal in refusals if refusal and refusal.reason]
            needs = "; or ".join(dict.fromkeys(route.needs for route in routes))
            yield f"  not {name}: {reasons[0] if reasons else f'It needs {needs}.'}"
            continue
        yield f"  not {name}: It applies, but {_why_passed_over(applying[0], choice)}."
        if applying[0].accuracy is Accuracy.EXACT:
            return


def _why_passed_over(route: Route, choice: _Choice) -> str:
    """Return the rule of `kp_gpytorch.solvers.selection` by which a route that applies lost to the chosen one."""
    chosen, problem, job = choice
    if total_cost(route, problem, job).bytes > memory_bytes(problem.x.device):
        return "would not fit in memory"
    if (demand := demand_for(chosen, problem)) < demand_for(route, problem):
        return f"{chosen.name if demand is Demand.SETTING else problem.method} was asked for"
    if route.accuracy is not Accuracy.EXACT and problem.size <= ALWAYS_EXACT:
        return f"only exact routes run on up to {ALWAYS_EXACT:,} points"
    if chosen.is_stable(problem) and not route.is_stable(problem):
        return "would lose digits with so little noise"
    if route.accuracy is not Accuracy.EXACT:
        return "would not save enough time to give up an exact answer"
    return f"{chosen.name} is expected to be quicker here"
