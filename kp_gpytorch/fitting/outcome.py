"""Whether a fit can be trusted, in words, and the warnings for one that cannot."""

import warnings

import numpy as np
import torch

from kp_gpytorch.diagnostics import KPWarning
from kp_gpytorch.fitting.coordinates import Coordinates, FreeParameter
from kp_gpytorch.fitting.optimiser import Run

#: A bound that holds back less than this many nats for each unit has decided nothing: the likelihood is flat there.
_FLAT_SLOPE = 1e-3
#: The slope in the logarithm of a noise is about all that removing its floor could gain. Half a nat is one standard
#: error, and less is usual where a rough term of the kernel does the noise's work.
_FLAT_NOISE_SLOPE = 0.5


class FitWarning(KPWarning):
    """`fit` did not converge, or the data cannot determine the parameters."""


class BoundWarning(KPWarning):
    """A fitted parameter ended at a bound, beyond which the likelihood goes on rising."""


def _is_noise(parameter: FreeParameter) -> bool:
    return parameter.name.endswith(("noise", "noises"))


def _advice(parameter: FreeParameter, is_constraint: bool, is_lower: bool, spread: float) -> str:
    if is_constraint and is_lower and _is_noise(parameter):
        floor = min(1e-8 * spread, 1e-6)
        return (
            f"That is a variance, and the targets' is {spread:.3g}. Give the likelihood a lower bound, as in "
            f"noise_constraint=gpytorch.constraints.GreaterThan({floor:.0e}), or scale the targets up."
        )
    if is_constraint:
        return "Widen its constraint, or freeze the parameter if the bound is meant."
    return (
        "That is as far as fit searches: the sampling resolves no more, or the likelihood has no maximum. Simplify the "
        "kernel, give the parameter a prior, or set it beyond this value and call fit(model, search=False)."
    )


def warn_of_bounds(coordinates: Coordinates, runs: list[Run], spread: float) -> None:
    """Give one warning that names each parameter that a bound holds back. ``spread`` is the targets' variance."""
    points, slopes = np.stack([run.best.point for run in runs]), np.stack([run.best.gradient for run in runs])
    is_held = np.stack([run.region.blocks(run.best.point, run.best.gradient) for run in runs])
    is_floor = (coordinates.gather(_is_noise) > 0) & (slopes < 0)
    is_held &= np.abs(slopes) > np.where(is_floor, _FLAT_NOISE_SLOPE, _FLAT_SLOPE)
    is_constraint = (points <= coordinates.lower) | (points >= coordinates.upper)
    flags = [coordinates.scatter(torch.from_numpy(each)) for each in (is_held, is_constraint, slopes < 0)]
    sentences = []
    for parameter in coordinates.parameters:
        held, constrained, lower = (each[parameter] for each in flags)
        if held.any():
            is_lower, value = bool(lower[held][0]), parameter.value()[held][0]
            entries = f" in {int(held.sum())} of its {held.numel()} entries" if held.numel() > 1 else ""
            sentences.append(
                f"{parameter.name} ended at its {'lower' if is_lower else 'upper'} bound of {value:.3g}{entries}. "
                + _advice(parameter, bool(constrained[held][0]), is_lower, spread)
            )
    if sentences:
        warnings.warn(" ".join(sentences), BoundWarning, stacklevel=3)


def why_unconverged(runs: list[Run]) -> str | None:
    """Return what kept the fit from converging, with the cure, or None if every member converged."""
    failed = [member for member, run in enumerate(runs) if not run.has_converged]
    if not failed:
        return None
    who = f"Members {failed[:10]} of the flattened batch, {len(failed)} in all," if len(runs) > 1 else "The fit"
    if any(not runs[member].has_ended for member in failed):
        return f"{who} ran out of evaluations. Raise max_evaluations, or go on with fit(model, search=False)."
    return (
        f"{who} stopped where no step gains, though the gradient is not zero. The likelihood is rough or cannot be "
        "computed nearby: use float64, centre the inputs of linear terms, or raise the lower bound of the noise."
    )
