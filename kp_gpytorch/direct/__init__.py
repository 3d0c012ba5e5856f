"""The likelihood of a `KPExactGP` and its gradient, from NumPy values, with neither GPyTorch nor autograd on the way.

A short series' filter takes a hundredth of a training step, and the rest finds out again what the model is. The
``forward`` of a `KPExactGP` is ours, so that is known once and for all. `score` puts these parts together:

    sources    the place of each parameter in a row of values
    slots      the inputs of a solver, each a product of some of those values
    means      the mean function, and priors the log priors: in closed form, or by autograd if the user wrote them
    passes     the data, and a pass over them by any route
    filter     the quickest pass, for a short series with few states
"""

from kp_gpytorch.direct.score import DirectScore, Scores, direct_score

__all__ = ["DirectScore", "Scores", "direct_score"]
