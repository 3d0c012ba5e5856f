"""What an exact model, a fantasy and a variational model all are: a prior, given Gaussian observations."""

from collections.abc import Callable, Sequence
from functools import partial, singledispatch
from typing import NamedTuple

from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ApproximateGP, ExactGP
from torch import Tensor
from torch.nn import Module

from kp_gpytorch.prediction.observations import Observations
from kp_gpytorch.prediction.priors import prior_at, readable, require_readable
from kp_gpytorch.prediction.strategy import strategy_of


def unchanged(latent: MultivariateNormal) -> MultivariateNormal:
    return latent


class ModelPosterior(NamedTuple):
    #: The ones that the model's own predictions are conditioned on.
    observations: Observations
    #: The latent prior at some inputs, `by_point`.
    prior: Callable[[Sequence[Tensor]], MultivariateNormal]
    #: The model's outputs from the latent functions. Only the multitask variational wrappers change them.
    outputs: Callable[[MultivariateNormal], MultivariateNormal] = unchanged


@singledispatch
def conditioning(model: Module, what: str) -> ModelPosterior:
    """At inputs that have been through any input transform. `kp_gpytorch.variational` registers its own rule."""
    # BoTorch's variational models hold the GP.
    inner = getattr(model, "model", None)
    if not isinstance(inner, ApproximateGP):
        raise TypeError(f"{what} needs an ExactGP or an ApproximateGP, not a {type(model).__name__}. Give it one GP.")
    return conditioning(inner, what)


@conditioning.register(ExactGP)
def _of_exact_model(model: ExactGP, what: str) -> ModelPosterior:
    if model.train_inputs is None or model.train_targets is None:
        raise ValueError(f"{what} needs a model with training data. Give it some with set_train_data.")
    # Refused here, a large model is never made dense.
    readable(prior_at(model, model.train_inputs), what)
    observations = strategy_of(model).observe(model)
    require_readable(observations.covariance, what)
    return ModelPosterior(observations, partial(prior_at, model))


def posterior_of(model: Module, what: str) -> ModelPosterior:
    """Of a model in eval mode, for the function ``what``. Its prior applies a BoTorch model's input transform."""
    if model.training:
        raise RuntimeError("Posteriors need a model in eval mode. Call model.eval() first.")
    found = conditioning(model, what)
    transform = getattr(model, "transform_inputs", None)
    if transform is None:
        return found
    return found._replace(prior=lambda inputs: found.prior([transform(inputs[0]), *inputs[1:]]))


def as_test_inputs(x: Tensor | Sequence[Tensor]) -> list[Tensor]:
    return [each.unsqueeze(-1) if each.dim() == 1 else each for each in ([x] if isinstance(x, Tensor) else x)]
