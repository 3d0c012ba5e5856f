"""One view of exact, fantasy and variational models: each is a prior, given Gaussian observations."""

from collections.abc import Callable, Sequence
from functools import partial, singledispatch
from typing import Any, NamedTuple

from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ApproximateGP, ExactGP
from torch import Tensor
from torch.nn import Module

from kp_gpytorch.prediction.observations import Observations
from kp_gpytorch.prediction.priors import prior_at, prior_operator_of, require_prior_operator
from kp_gpytorch.prediction.strategy import strategy_of


class ReadsInputs:
    """A model that takes arrays, tables and dates where GPyTorch takes tensors."""

    def coordinates(self, x: Any) -> Tensor:
        """Return points as the tensor that the kernel sees."""
        raise NotImplementedError


def unchanged(latent: MultivariateNormal) -> MultivariateNormal:
    """Return the latent distribution, for a model whose outputs are its latent functions."""
    return latent


class ModelPosterior(NamedTuple):
    """A model's posterior, as its prior and the observations that condition it."""

    #: The observations that the model's own predictions are conditioned on.
    observations: Observations
    #: The latent prior at some inputs, `interleaved`.
    prior: Callable[[Sequence[Tensor]], MultivariateNormal]
    #: The model's outputs from the latent functions. Only the multitask variational wrappers change them.
    outputs: Callable[[MultivariateNormal], MultivariateNormal] = unchanged


@singledispatch
def as_model_posterior(model: Module, caller: str) -> ModelPosterior:
    """Return a model's prior and observations, for inputs that have been through any input transform.

    Errors name the public function ``caller``. `kp_gpytorch.variational` registers the rule for its own models.
    """
    # BoTorch's variational models hold the GP.
    inner = getattr(model, "model", None)
    if not isinstance(inner, ApproximateGP):
        raise TypeError(f"{caller} needs an ExactGP or an ApproximateGP, not a {type(model).__name__}. Give it one GP.")
    return as_model_posterior(inner, caller)


@as_model_posterior.register(ExactGP)
def _of_exact_model(model: ExactGP, caller: str) -> ModelPosterior:
    if model.train_inputs is None or model.train_targets is None:
        raise ValueError(f"{caller} needs a model with training data. Give it some with set_train_data.")
    # Refused here, a large model is never made dense.
    prior_operator_of(prior_at(model, model.train_inputs), caller)
    observations = strategy_of(model).observe(model)
    require_prior_operator(observations.covariance, caller)
    return ModelPosterior(observations, partial(prior_at, model))


def posterior_of(model: Module, caller: str) -> ModelPosterior:
    """Return the posterior of a model in eval mode. Its prior applies a BoTorch model's input transform."""
    if model.training:
        raise RuntimeError("Posteriors need a model in eval mode. Call model.eval() first.")
    found = as_model_posterior(model, caller)
    transform = getattr(model, "transform_inputs", None)
    if transform is None:
        return found
    return found._replace(prior=lambda inputs: found.prior([transform(inputs[0]), *inputs[1:]]))


def as_test_inputs(x: Any, model: Module) -> list[Tensor]:
    """Return the arguments of a model's ``forward`` as a list, with a column axis added to any vector.

    A ready-made model takes whatever its ``predict`` does.
    """
    if isinstance(model, ReadsInputs):
        is_argument_list = isinstance(x, list | tuple) and len(x) == 1 and isinstance(x[0], Tensor)
        return [model.coordinates(x[0] if is_argument_list else x)]
    return [each.unsqueeze(-1) if each.dim() == 1 else each for each in ([x] if isinstance(x, Tensor) else x)]
