"""The posterior of each term of a sum."""

from collections.abc import Sequence

from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ExactGP
from torch import Tensor

from kp_gpytorch.prediction.fit import Fit
from kp_gpytorch.prediction.handover import as_test_inputs, observations_of, readable, shaped_like, transformed_prior
from kp_gpytorch.transforms import uncompiled


@uncompiled
def term_posteriors(model: ExactGP, x: Tensor | Sequence[Tensor]) -> list[MultivariateNormal]:
    """The posterior of each term of the model's kernel at ``x``, of shape (m,) or (*batch, m, d).

    ``model`` is an `ExactGP` in eval mode. If its ``forward`` takes several inputs, give them as a tuple. Products of
    sums are multiplied out. The terms' means add up to the model's posterior mean minus its prior mean. A BoTorch
    model's input transform is applied, and its outcome transform is not undone. Each term costs one solve, and its
    variances are computed only if asked for.
    """
    observations = observations_of(model, "term_posteriors")
    prior = transformed_prior(model, as_test_inputs(x))
    test, fit = readable(prior, "term_posteriors").replace(noise=None), Fit.of(observations)
    predictions = (fit.predict(test, observations.covariance, subset=(term,)) for term in range(len(test.terms)))
    return [shaped_like(prior, *prediction) for prediction in predictions]
