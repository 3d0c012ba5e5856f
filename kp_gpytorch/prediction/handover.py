"""Hands a model's training data and test points to our strategy."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ExactGP
from linear_operator.operators import LinearOperator
from torch import Tensor

from kp_gpytorch.backends.storage import same_values
from kp_gpytorch.broadcasting import concatenate_rows
from kp_gpytorch.operators.base import as_ours
from kp_gpytorch.operators.kernel import KernelMatrix, PriorOperator
from kp_gpytorch.prediction.fit import is_differentiating
from kp_gpytorch.prediction.observations import Observations, first_like
from kp_gpytorch.prediction.strategy import Handover
from kp_gpytorch.reading import exactly, has_own_forward
from kp_gpytorch.transforms import inspect_values


class TestPrior(NamedTuple):
    """What `ExactGP._get_test_prior_mean_and_covariances` returns."""

    mean: Tensor
    covariance: LinearOperator
    cross: LinearOperator
    batch_shape: torch.Size
    event_shape: torch.Size
    kind: type


def prior_at(model: ExactGP, inputs: Sequence[Tensor], **kwargs: Any) -> MultivariateNormal:
    return super(ExactGP, model).__call__(*inputs, **kwargs)


def test_prior(
    model: ExactGP, train_inputs: Sequence[Tensor], test_inputs: Sequence[Tensor], **kwargs: Any
) -> TestPrior | None:
    """As in GPyTorch, ``forward`` runs on the training inputs alone, and on them joined with the test inputs."""
    strategy = model.prediction_strategy
    if not isinstance(strategy.marginal, PriorOperator):
        return None
    observations = strategy.observe(model._get_train_prior_distribution(strategy.train_inputs, **kwargs))
    batch = torch.broadcast_shapes(*(each.shape[:-2] for each in (*train_inputs, *test_inputs)))
    pairs = zip(train_inputs, test_inputs, strict=True)
    joint = prior_at(model, [concatenate_rows(train.expand(*batch, -1, -1), test) for train, test in pairs], **kwargs)
    covariance, count = joint.lazy_covariance_matrix, strategy.num_train
    # Such a kernel may treat each block differently, for example with a nugget where both inputs are the same.
    by_block = has_own_forward(covariance)
    whole = None if by_block else as_ours(covariance)
    if isinstance(whole, PriorOperator):
        test = whole.principal_block(slice(count, None))
        cross = whole.cross(test.x, whole.x[..., :count, :])
    else:
        blocks = (covariance[..., count:, columns].evaluate_kernel() for columns in (slice(count, None), slice(count)))
        test, cross = (block if (found := as_ours(block)) is None else found for block in blocks)
    # Blocks that were evaluated apart may agree in value and not in where their gradients go.
    is_one_kernel = (whole is not None or not is_differentiating()) and _agree(observations.covariance, test, cross)
    Handover(test if is_one_kernel else None, lambda: observations).attach(cross)
    shape = torch.Size([joint.event_shape[0] - strategy.train_shape[0], *joint.event_shape[1:]])
    return TestPrior(joint.loc[..., count:], test, cross, joint.batch_shape, shape, type(joint))


def _agree(train: LinearOperator, test: LinearOperator, cross: LinearOperator) -> bool:
    """They do not if ``forward`` looks at all its inputs together, for example to normalise them."""
    if not (isinstance(train, PriorOperator) and isinstance(test, PriorOperator) and isinstance(cross, KernelMatrix)):
        return False
    if cross.noise is not None or not test.terms == cross.terms == train.terms[: len(test.terms)]:
        return False
    pairs = [(train.x, cross.points[1]), *([] if cross.x is test.x else [(test.x, cross.x)])]
    pairs += [
        (getattr(train, name), getattr(each, name)) for name in ("parameters", "scales") for each in (test, cross)
    ]
    return all(inspect_values(_starts_with, ours, first_like(theirs, ours.shape[:-2])) for ours, theirs in pairs)


def _starts_with(whole: Tensor, part: Tensor) -> bool:
    """Up to rounding, which in a network depends on the number of rows."""
    whole = whole[..., : part.shape[-1]]
    if same_values(whole, part) or not part.numel():
        return True
    tolerance = 1000 * torch.finfo(part.dtype).eps if part.is_floating_point() else 0
    return bool(((whole - part).abs() <= tolerance * whole.abs().amax(-2, keepdim=True)).all())


def observations_of(model: ExactGP, what: str) -> Observations:
    """The training data of a model in eval mode, for the function ``what``."""
    if model.training:
        raise RuntimeError("Posteriors need a model in eval mode. Call model.eval() first.")
    prior = model._get_train_prior_distribution(list(model.train_inputs))
    covariance = readable(model.likelihood(prior, model.train_inputs), what)
    targets = model.train_targets.flatten(-len(prior.event_shape))
    return Observations.of(covariance, targets, prior.loc).without_missing()


def readable(distribution: MultivariateNormal, what: str) -> PriorOperator:
    covariance = distribution.lazy_covariance_matrix
    found = None if has_own_forward(covariance) else exactly(covariance)
    if not isinstance(found, PriorOperator):
        raise TypeError(
            f"{what} needs a kernel built from our kernels and GPyTorch's by sums, products and scaling, "
            "with no subclass that has its own forward."
        )
    return found


def as_test_inputs(x: Tensor | Sequence[Tensor]) -> list[Tensor]:
    return [each.unsqueeze(-1) if each.dim() == 1 else each for each in ([x] if isinstance(x, Tensor) else x)]


def transformed_prior(model: ExactGP, inputs: Sequence[Tensor]) -> MultivariateNormal:
    """With a BoTorch model's input transform."""
    first = model.transform_inputs(inputs[0]) if hasattr(model, "transform_inputs") else inputs[0]
    return prior_at(model, [first, *inputs[1:]])


def shaped_like(prior: MultivariateNormal, mean: Tensor, covariance: LinearOperator) -> MultivariateNormal:
    """A distribution of the prior's class, from a flat mean."""
    return type(prior)(mean.to(covariance.dtype).unflatten(-1, prior.event_shape), covariance)
