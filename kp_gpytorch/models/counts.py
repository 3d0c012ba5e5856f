"""Likelihoods for counts, in which the Gaussian process is the logarithm of the rate."""

from __future__ import annotations

import math
from abc import abstractmethod
from typing import Any

import torch
from gpytorch.constraints import Interval, Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import _OneDimensionalLikelihood
from gpytorch.priors import Prior
from torch import Tensor
from torch.distributions import Distribution, NegativeBinomial, Poisson
from torch.nn.utils.rnn import pad_sequence

from kp_gpytorch.backends.expression import clip, exp, if_less, log, polynomial
from kp_gpytorch.models.columns import read_values
from kp_gpytorch.models.series import has_length, is_list_of_series
from kp_gpytorch.transforms import inspect_values
from kp_gpytorch.variational.expectations import log_gamma_ratio
from kp_gpytorch.variational.quadrature import Marginals, closed_form, expectation, log1p

#: The compiled exponential takes no argument much beyond this.
_LARGEST_EXPONENT = 600.0
#: Stirling's series for log Γ, in 1 / count². From this count on it is right to 2e-13.
_STIRLING_SERIES, _FIRST_LARGE_COUNT = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188), 8


def read_exposure(exposure: Any) -> Tensor | None:
    """Return exposures as a float64 tensor: () for one number, and otherwise (*batch, n), with NaN as padding."""
    if exposure is None:
        return None
    if is_list_of_series(exposure):
        series = [read_values(each, "exposure").flatten() for each in exposure]
        return pad_sequence(series, batch_first=True, padding_value=math.nan)
    values = read_values(exposure, "exposure")
    return values if has_length(exposure) else values[0]


def require_exposure_for(exposure: Tensor, is_needed: Tensor) -> None:
    """Raise unless each of the (*batch, n) rows has an exposure, which is positive wherever it ``is_needed``."""
    if exposure.shape != is_needed.shape[max(is_needed.dim() - exposure.dim(), 0) :]:
        raise ValueError(
            f"The exposure has shape {tuple(exposure.shape)}, and the rows {tuple(is_needed.shape)}. Give one for each "
            "row, or one number."
        )
    is_valid = (exposure > 0) & (exposure < math.inf)
    if inspect_values(lambda faults: bool(faults.any()), is_needed & ~is_valid.to(is_needed.device)):
        raise ValueError("Each exposure must be positive and finite. Make the count of a row that has none NaN.")


class CountLikelihood(_OneDimensionalLikelihood):
    """The base of the likelihoods under which a count has the mean exposure × exp(f)."""

    #: `expected_log_prob` gives zero for a NaN count, whose exposure it does not read.
    skips_missing_targets = True
    exposure: Tensor | None

    def __init__(self, exposure: Any = None) -> None:
        super().__init__()
        # Exposures are data, which a state_dict does not hold.
        self.register_buffer("exposure", read_exposure(exposure), persistent=False)

    @property
    def has_log_link(self) -> bool:
        """Whether f is known to be the log rate, which it is not under a subclass's own ``forward``."""
        return type(self).forward is CountLikelihood.forward and "forward" not in vars(self)

    #: Whether the log probability is known to be concave in f, which spares `fit` a check.
    is_log_concave = has_log_link

    @property
    def has_exposure_by_row(self) -> bool:
        return self.exposure is not None and self.exposure.dim() > 0

    def require_counts(self, counts: Tensor, exposure: Tensor | None) -> None:
        """Raise unless each target is NaN, or is a count with a positive exposure."""
        is_observed = ~counts.isnan()
        is_count = (counts >= 0) & (counts.frac() == 0)
        if inspect_values(lambda faults: bool(faults.any()), is_observed & ~is_count):
            raise ValueError(
                f"Counts must be whole numbers and not negative, but one is {counts[is_observed & ~is_count][0]:g}. "
                "Mark a missing count with NaN. For a rate, give its count, and its denominator as the exposure."
            )
        if exposure is not None:
            require_exposure_for(exposure, is_observed)

    def exposure_of_new_rows(self, exposure: Any) -> Tensor | None:
        """Return the exposure that was given, or else the likelihood's own, if one number serves all rows."""
        if exposure is None and self.has_exposure_by_row:
            raise ValueError("The training rows have exposures, so new observations need theirs. Pass exposure=.")
        return self.exposure if exposure is None else read_exposure(exposure)

    def _observed(self, counts: Tensor, exposure: Any = None) -> tuple[Tensor, Tensor, Tensor]:
        """Return checked float64 counts, their exposures, and which are missing. Those get 0 and 1."""
        exposure, counts = self.exposure if exposure is None else read_exposure(exposure), counts.double()
        self.require_counts(counts, exposure)
        missing = counts.isnan()
        exposure = counts.new_ones(()) if exposure is None else exposure.to(counts).where(~missing, 1.0)
        return counts.nan_to_num(), exposure, missing

    def forward(self, function_samples: Tensor, *args: Any, exposure: Any = None, **kwargs: Any) -> Distribution:
        """Return the distribution of counts at these log rates. Only in train mode are they the training rows'."""
        exposure = self.exposure if exposure is None and self.training else self.exposure_of_new_rows(exposure)
        return self._distribution(function_samples + (0 if exposure is None else exposure.to(function_samples).log()))

    def log_marginal(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, **kwargs: Any
    ) -> Tensor:
        """Return GPyTorch's quadrature of each count's probability, as a logarithm. This one takes an ``exposure``."""
        return self.quadrature(lambda f: self.forward(f, **kwargs).log_prob(observations).exp(), function_dist).log()

    def expected_log_prob(
        self, observations: Tensor, function_dist: MultivariateNormal, *args: Any, exposure: Any = None, **kwargs: Any
    ) -> Tensor:
        """Return the mean log probability of each of (*batch, n) counts, in O(n). A NaN count gets zero."""
        counts, exposure, missing = self._observed(observations, exposure)
        function_dist = Marginals.of(function_dist)
        if self.has_log_link:
            terms = self._expectation(counts, exposure, function_dist)
        else:
            given = {} if self.exposure is None and not exposure.dim() else {"exposure": exposure}
            terms = super().expected_log_prob(counts, function_dist, *args, **given, **kwargs)
        return terms.masked_fill(missing, 0.0).to(function_dist.mean.dtype)

    @torch.no_grad()
    def rough_rates(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        """Return a log rate for each count, NaN where that is missing, and the mean count that it gives.

        It is the posterior mean under an exponential prior at the series' overall rate, so zeros have one too.
        """
        counts, exposure, missing = self._observed(counts)
        overall = (counts.sum(-1, keepdim=True) + 0.5) / (exposure * ~missing).sum(-1, keepdim=True)
        means = (counts + 1) / (1 + 1 / (overall * exposure))
        return (means / exposure).log().masked_fill(missing, math.nan), means

    @torch.no_grad()
    def first_pseudo_observations(self, counts: Tensor) -> tuple[Tensor, Tensor]:
        """Return λ₁ and λ₂ after a step of Fisher scoring from the `rough_rates`. One from the prior overshoots."""
        log_rates, means = self.rough_rates(counts)
        precision = (means / (1 + self.excess_variance() * means)).masked_fill(counts.isnan(), 0.0)
        return (precision * (log_rates + counts / means - 1)).nan_to_num(), -precision / 2

    @abstractmethod
    def excess_variance(self) -> Tensor | float:
        """Return the α, of shape (*batch, 1), with which a count of mean μ has the variance μ + αμ²."""

    @abstractmethod
    def _distribution(self, log_mean: Tensor) -> Distribution:
        """Return the distribution of counts with this mean."""

    @abstractmethod
    def _expectation(self, counts: Tensor, exposure: Tensor, marginals: MultivariateNormal) -> Tensor:
        """Return the mean log probability of checked counts, in float64."""


def _poisson_peak(_mean: Any, _variance: Any, count: Any) -> Any:
    """Return the log probability of a Poisson count whose mean is that count. Its usual three terms would cancel."""
    large = if_less(count, _FIRST_LARGE_COUNT, _FIRST_LARGE_COUNT, count)
    peak = -0.5 * log(2 * math.pi * large) - polynomial(1.0 / (large * large), _STIRLING_SERIES) / large
    for small in reversed(range(_FIRST_LARGE_COUNT)):
        peak = if_less(count, small + 0.5, math.log(small**small / math.factorial(small)) - small, peak)
    return peak


def _poisson(mean: Any, variance: Any, count: Any, exposure: Any) -> Any:
    """Return the mean log probability. Measured from the count itself, no term is large where the rate fits."""
    reference = if_less(count, 1.0, 1.0, count)
    excess = mean + log(exposure / reference)
    exponent = excess + 0.5 * variance
    # At a missing row the variance may be the prior's, and an overflow there would make every gradient NaN.
    beyond = if_less(exponent, _LARGEST_EXPONENT, 0.0, exponent - _LARGEST_EXPONENT)
    growth = exp(clip(exponent, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)) * (1.0 + beyond)
    return _poisson_peak(mean, variance, count) + count * excess + (count - reference * growth)


class PoissonLikelihood(CountLikelihood):
    """Poisson counts with the mean exposure × exp(f). Its expected log probability has a closed form.

    GPyTorch's class of this name has the mean softplus(f), and no exposure.

    Args:
        exposure: How long each training row was watched, or how many were at risk. It is shaped as the counts, so a
            list for a list of series, or is one number. It must be positive wherever the count is not NaN.

    Example:
        >>> import torch
        >>> from kp_gpytorch import PoissonLikelihood
        >>> PoissonLikelihood(exposure=[1, 7])(torch.zeros(2)).mean.round().tolist()
        [1.0, 7.0]
    """

    def excess_variance(self) -> float:
        return 0.0

    def _distribution(self, log_mean: Tensor) -> Distribution:
        return Poisson(log_mean.exp(), validate_args=False)

    def _expectation(self, counts: Tensor, exposure: Tensor, marginals: MultivariateNormal) -> Tensor:
        return closed_form(_poisson, marginals, counts, exposure)


def _negative_binomial(latent: Any, shift: Any, count: Any, reference: Any, size: Any) -> tuple[Any, Any]:
    """Return the log probability, less that at the reference mean, and its slope. The size is 1 / dispersion.

    With d = log(μ / reference) it is count × d - (count + size) log(1 + share × (eᵈ - 1)). Exchanging the count and the
    size only reverses d, so they are put in the order in which the terms are small.
    """
    sign = if_less(size, reference, -1.0, 1.0)
    smaller, share = (
        if_less(size, reference, size, count),
        if_less(size, reference, size, reference) / (reference + size),
    )
    excess = sign * (latent + shift)
    growth = exp(clip(excess, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    rise, beyond = share * (growth - 1.0), if_less(excess, _LARGEST_EXPONENT, 0.0, excess - _LARGEST_EXPONENT)
    value = smaller * excess - (count + size) * (log1p(rise) + beyond)
    return value, sign * (smaller - (count + size) * share * (growth / (1.0 + rise)))


class NegativeBinomialLikelihood(CountLikelihood):
    """Counts with the mean μ = exposure × exp(f), and the variance μ + dispersion × μ². The dispersion is learnt.

    It suits counts that scatter more than Poisson's do, which are its limit as the dispersion goes to zero. GPyTorch's
    class of this name has the mean softplus(f), a variance in proportion to that, and no exposure.

    Args:
        exposure: As for :class:`PoissonLikelihood`.
        batch_shape: The batch shape of the dispersion. A :class:`KPVariationalGP` sets it by itself.
        dispersion_prior: A prior on the dispersion.
        dispersion_constraint: Its constraint. The default is ``Positive()``.

    Example:
        >>> import torch
        >>> from kp_gpytorch import NegativeBinomialLikelihood
        >>> likelihood = NegativeBinomialLikelihood(exposure=10)
        >>> likelihood.dispersion = 0.5
        >>> likelihood(torch.zeros(1)).variance.round().item()
        60.0
    """

    def __init__(
        self,
        exposure: Any = None,
        batch_shape: torch.Size | None = None,
        dispersion_prior: Prior | None = None,
        dispersion_constraint: Interval | None = None,
    ) -> None:
        super().__init__(exposure)
        self.batch_shape = torch.Size(batch_shape or ())
        self.register_parameter("raw_dispersion", torch.nn.Parameter(torch.zeros(*self.batch_shape, 1)))
        self.register_constraint(
            "raw_dispersion", Positive() if dispersion_constraint is None else dispersion_constraint
        )
        if dispersion_prior is not None:
            self.register_prior("dispersion_prior", dispersion_prior, "dispersion")

    @property
    def dispersion(self) -> Tensor:
        """The dispersion, of shape ``(*batch, 1)``."""
        return self.raw_dispersion_constraint.transform(self.raw_dispersion)

    @dispersion.setter
    def dispersion(self, value: Tensor | float) -> None:
        value = torch.as_tensor(value, dtype=self.raw_dispersion.dtype, device=self.raw_dispersion.device)
        self.initialize(raw_dispersion=self.raw_dispersion_constraint.inverse_transform(value))

    def excess_variance(self) -> Tensor:
        return self.dispersion

    def _distribution(self, log_mean: Tensor) -> Distribution:
        return NegativeBinomial(1 / self.dispersion, logits=log_mean + self.dispersion.log(), validate_args=False)

    def _expectation(self, counts: Tensor, exposure: Tensor, marginals: MultivariateNormal) -> Tensor:
        size, reference = self.dispersion.double().reciprocal(), counts.clamp(min=1)
        peak, shift = closed_form(_poisson_peak, marginals, counts), (exposure / reference).log()
        at_reference = peak + log_gamma_ratio(size, counts) + counts - size * (reference / size).log1p()
        return at_reference + expectation(
            _negative_binomial, self.quadrature, marginals, shift, counts, reference, size
        )
