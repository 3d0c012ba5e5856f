"""The posterior of each term of a sum."""

from collections.abc import Sequence

from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.nn import Module

from kp_gpytorch.prediction.fit import Fit
from kp_gpytorch.prediction.posterior import as_test_inputs, posterior_of
from kp_gpytorch.prediction.priors import readable, shaped_like
from kp_gpytorch.transforms import uncompiled


@uncompiled
def term_posteriors(model: Module, x: Tensor | Sequence[Tensor]) -> list[MultivariateNormal]:
    """The posterior of each term of the model's kernel at ``x``, of shape (m,) or (*batch, m, d).

    ``model`` is in eval mode: an `ExactGP`, a fantasy, or one with a `KPVariationalStrategy`. If its ``forward`` takes
    several inputs, give them as a tuple. Products of sums are multiplied out. The terms' means add up to the model's
    posterior mean minus its prior mean. A BoTorch model's input transform is applied, and its outcome transform is not
    undone. Each term costs one solve, and its variances are computed only if asked for.
    """
    posterior = posterior_of(model, "term_posteriors")
    prior = posterior.prior(as_test_inputs(x))
    test, fit = readable(prior, "term_posteriors").replace(noise=None), Fit.of(posterior.observations)
    return [posterior.outputs(shaped_like(prior, *fit.predict(test, (term,)))) for term in range(len(test.terms))]
