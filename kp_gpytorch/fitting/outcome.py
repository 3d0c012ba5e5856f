"""The verdict on a finished fit: whether it converged, which bounds held it back, and the warnings that say so."""

from typing import NamedTuple

import numpy as np
import torch
from gpytorch.likelihoods.noise_models import FixedGaussianNoise
from gpytorch.settings import min_fixed_noise

from kp_gpytorch.diagnostics import KPWarning, warnings_silenced
from kp_gpytorch.direct.score import FAILURES
from kp_gpytorch.fitting.coordinates import Coordinates
from kp_gpytorch.fitting.objective import Objective
from kp_gpytorch.fitting.optimiser import Runs
from kp_gpytorch.fitting.parameters import FreeParameter
from kp_gpytorch.fitting.statistics import as_array

#: At a bound, a slope below this many nats for each unit is not reported, since the likelihood is flat there.
_FLAT_SLOPE = 1e-3
#: The slope in the logarithm of a noise is about all that removing its floor could gain. Half a nat is one standard
#: error, and less is usual where a rough term of the kernel does the noise's work.
_FLAT_NOISE_SLOPE = 0.5


class FitWarning(KPWarning):
    """`fit` did not converge, or the data cannot determine the parameters.

    The fit ran out of evaluations, or no step gains though the gradient is not zero, or the targets are all equal, or a
    member of a batch could not be fitted. The message gives the cure, and the model keeps the best parameters that were
    found.
    """


class BoundWarning(KPWarning):
    """A parameter that `fit` set ended at a bound, beyond which the likelihood goes on rising.

    Usually that is GPyTorch's least noise variance of 1e-4, on small targets, or its floor on fixed noise. The message
    names the bound to lower or widen, which `fit` never does itself.
    """


class Ends(NamedTuple):
    """Where each member's search ended. The arrays are (members,), or (members, size) for each coordinate."""

    point: np.ndarray
    #: Whether any point could be evaluated. If not, the member keeps its values.
    is_fitted: np.ndarray
    has_ended: np.ndarray
    has_converged: np.ndarray
    #: The slope of each coordinate that a bound holds back, and otherwise zero.
    held_slope: np.ndarray
    #: Whether that bound is the model's, and not the limit of the search.
    is_constrained: np.ndarray
    #: Whether the objective jumps with a coordinate that has no gradient.
    is_blind: np.ndarray

    @staticmethod
    def of(runs: Runs, coordinates: Coordinates, makes_jumps: np.ndarray) -> "Ends":
        (point, value, gradient), members = runs.best, runs.members
        is_fitted, is_blind = np.isfinite(value), makes_jumps[members] & (gradient == 0)
        return Ends(
            point.copy(),
            is_fitted,
            runs.state["has_ended"].copy(),
            runs.state["has_converged"] & is_fitted & ~is_blind.any(1),
            gradient * (runs.is_held & is_fitted[:, None]),
            (point <= coordinates.lower[members]) | (point >= coordinates.upper[members]),
            is_blind,
        )


def _is_noise(parameter: FreeParameter) -> bool:
    return parameter.name.endswith(("noise", "noises"))


def _advice(parameter: FreeParameter, is_constraint: bool, is_lower: bool, target_variance: float) -> str:
    """Return the cure for a parameter that ended at a constraint's bound, or else at the limit of the search."""
    if is_constraint and is_lower and _is_noise(parameter):
        floor = min(1e-8 * target_variance, 1e-6)
        return (
            f"That is a variance, and the targets' is {target_variance:.3g}. Give the likelihood a lower bound, as in "
            f"noise_constraint=gpytorch.constraints.GreaterThan({floor:.0e}), or scale the targets up."
        )
    if is_constraint:
        return "Widen its constraint, or freeze the parameter if the bound is meant."
    return (
        "That is as far as fit searches: the sampling resolves no more, or the likelihood has no maximum. Simplify the "
        "kernel, give the parameter a prior, or set it beyond this value and call fit(model, search=False)."
    )


def _name_members(flags: np.ndarray) -> str:
    members = np.flatnonzero(flags).tolist()
    return f"Members {members[:10]} of the flattened batch, {len(members)} in all,"


class Verdict:
    """The judgement of a search's ``ends``. ``log_prior`` is (*batch,), as are the flags here."""

    def __init__(self, objective: Objective, ends: Ends, log_prior: np.ndarray) -> None:
        self._objective, self._table, self._ends = objective, objective.table, ends
        self._is_empty = self._left_undetermined(objective.observations == 0)
        # With equal targets and no prior, the likelihood has no maximum.
        is_constant = objective.targets.are_constant() & (log_prior == 0) & objective.is_gaussian
        self._is_degenerate = self._left_undetermined(is_constant) & ~self._is_empty
        self._is_explained = (self._is_empty | self._is_degenerate).reshape(len(ends.point), -1).any(-1)
        self._is_held = np.abs(ends.held_slope) > _FLAT_SLOPE
        if self._is_held.any():
            is_floor = (self._table.gather(_is_noise) > 0) & (ends.held_slope < 0)
            self._is_held &= ~is_floor | (np.abs(ends.held_slope) > _FLAT_NOISE_SLOPE)
            self._is_held &= ~(self._is_degenerate.reshape(len(ends.point), -1).all(-1, keepdims=True))
        self.has_converged = self._by_member(ends.has_converged) & ~self._is_empty & ~self._is_degenerate
        self.is_at_bound = self._by_member(self._is_held.any(1))

    def _by_member(self, flags: np.ndarray) -> np.ndarray:
        batch = self._objective.batch
        return flags.reshape(batch) if len(flags) == batch.numel() else np.full(batch, flags[0])

    def _left_undetermined(self, lacks_data: np.ndarray) -> np.ndarray:
        """Return which of the members that lack data have a parameter that the others cannot determine."""
        batch, parameters = self._objective.batch, self._table.parameters
        if not lacks_data.any() or any(each.belongs_to_members(batch) for each in parameters):
            return np.asarray(lacks_data)
        return np.full(batch, lacks_data.all() and bool(parameters))

    def why_unconverged(self) -> str | None:
        """Return what kept the fit from converging, with the cure, or None if every member converged."""
        ends, reasons = self._ends, []
        if self._is_empty.any():
            reasons.append(
                f"{_name_members(self._is_empty)} have no target that is not NaN, so they were not fitted. Drop them "
                "from the batch, or give them data."
            )
        if self._is_degenerate.any():
            is_batch = self._is_degenerate.size > 1
            who = f"{_name_members(self._is_degenerate)} have no maximum. Their" if is_batch else "The"
            reasons.append(
                f"{who} targets are all equal, or there is only one, so they determine a mean and nothing else. Give "
                "more data, or put priors on the other parameters."
            )
        has_failed = ~ends.has_converged & ~self._is_explained
        if (is_blind := has_failed & ends.is_blind.any(1)).any():
            flags, has_failed = self._table.scatter(ends.is_blind & is_blind[:, None]), has_failed & ~is_blind
            names = ", ".join(each.name for each, flag in flags.items() if flag.any())
            reasons.append(
                f"The likelihood changes with {names}, but has no gradient in it, so fit has only tried a few values. "
                "Round off any sharp edge, as torch.sigmoid((x - edge) / width) does for x > edge, or freeze it."
            )
        if (is_lost := has_failed & ~ends.is_fitted).any():
            cause = "" if self._objective.first_error is None else f" {self._objective.first_error!r}"
            reasons.append(
                f"{_name_members(is_lost)} could be evaluated at no start, and keep their values. Fit one of them "
                f"alone to see why.{cause}"
            )
        if (is_cut := has_failed & ends.is_fitted & ~ends.has_ended).any():
            who = _name_members(is_cut) if len(is_cut) > 1 else "The fit"
            reasons.append(
                f"{who} ran out of evaluations. Raise max_evaluations, or go on with fit(model, search=False)."
            )
        if (is_stuck := has_failed & ends.is_fitted & ends.has_ended).any():
            who = _name_members(is_stuck) if len(is_stuck) > 1 else "The fit"
            reasons.append(
                f"{who} stopped where no step gains, though the gradient is not zero. The likelihood is rough or "
                "cannot be computed nearby: use float64, centre the inputs of linear terms, or raise the lower bound "
                "of the noise."
            )
        return " ".join(reasons) or None

    def why_held(self) -> str | None:
        """Return a sentence on each parameter that a bound holds back, with the cure, or None if there is none."""
        table, ends, is_noise_held = self._table, self._ends, False
        sentences = []
        for parameter in table.parameters if self._is_held.any() else ():
            columns = table.columns[parameter.raw]
            held = self._is_held[:, columns].reshape(parameter.raw.shape).copy()
            if parameter.belongs_to_members(self._objective.batch):
                held[self._is_degenerate] = False
            if held.any():
                first = np.flatnonzero(held)[0]
                is_lower, value = ends.held_slope[:, columns].flat[first] < 0, parameter.value().flat[first]
                entries = f" in {held.sum()} of its {held.size} entries" if held.size > 1 else ""
                sentences.append(
                    f"{parameter.name} ended at its {'lower' if is_lower else 'upper'} bound of {value:.3g}{entries}. "
                    + _advice(parameter, ends.is_constrained[:, columns].flat[first], is_lower, self._least_variance())
                )
                is_noise_held |= is_lower and _is_noise(parameter)
        for noise in self._objective.likelihood.modules():
            if isinstance(noise, FixedGaussianNoise):
                sentences += self._of_fixed_noise(noise, is_noise_held)
        return " ".join(sentences) or None

    def _least_variance(self) -> float:
        variance = self._objective.targets.variance.min(-1) + np.zeros(self._objective.batch)
        return float(variance.min(where=~self._is_degenerate & ~self._is_empty, initial=np.inf))

    def _of_fixed_noise(self, module: FixedGaussianNoise, is_noise_held: bool) -> list[str]:
        """Return the cure for fixed noise that is at GPyTorch's floor, if the likelihood would rise below it.

        The likelihood does not keep what it was given, so a value at the floor is the only sign of its rounding up.
        """
        noise, dtypes = module.noise, (torch.float32, torch.float64)
        floors = [torch.full((), min_fixed_noise.value(each), dtype=each, device="cpu") for each in dtypes]
        is_raised = np.isin(values := as_array(noise), [float(each.to(noise.dtype)) for each in floors]) & (values > 0)
        if not is_raised.any():
            return []
        if not is_noise_held:
            try:
                module.noise = noise.detach().requires_grad_()
                with warnings_silenced():
                    (gradient,) = self._objective.evaluate([module.noise]).gradients
            except FAILURES:
                return []
            finally:
                module.noise = noise
            if (as_array(gradient) * values).sum(-1, where=is_raised).min() > -_FLAT_NOISE_SLOPE:
                return []
        return [
            f"The fixed noise is at GPyTorch's floor of {values[is_raised].max():.3g} for {is_raised.sum()} targets. "
            "FixedNoiseGaussianLikelihood rounds smaller variances up to that. After making it, set "
            "likelihood.noise = variances, which keeps them as they are. Or make it inside "
            "`with gpytorch.settings.min_fixed_noise(0.0, 0.0):`. KPExactGP's errors have no floor."
        ]
