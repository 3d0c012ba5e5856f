"""Turns a covariance into a `System` that stays right however far its series goes on, or says why it cannot."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache

import numpy as np
import torch
from scipy.special import ive

from kp_gpytorch.broadcasting import take_columns
from kp_gpytorch.covariance.components import Component, FindSites, SplitTerm
from kp_gpytorch.covariance.expansions import Expansion, RationalQuadratic
from kp_gpytorch.covariance.factors import Factor
from kp_gpytorch.covariance.features import HARMONIC_TAIL, Cosine, Periodic
from kp_gpytorch.covariance.indefinite import definite_terms
from kp_gpytorch.covariance.terms import Covariance, columns_of
from kp_gpytorch.covariance.waves import EXPANSION_ERROR
from kp_gpytorch.streaming.links import is_true_process
from kp_gpytorch.streaming.system import System
from kp_gpytorch.structure.layout import Sites

#: The most states, as in the semiseparable solver.
_MAX_STATES = 2048
#: A column with more distinct values than this, and than half its points, is a coordinate and not a list of sites.
ALWAYS_ALLOWED_SITES = 64
#: Below this noise, as a share of a season's variance, its usual harmonics are too few, and it takes this finer tail.
_LOW_NOISE, _FINE_TAIL = 1e-4, 1e-24


class NotASeriesError(TypeError):
    """The model has no finite state along a time, for the reason given."""

    def __init__(self, reason: str) -> None:
        super().__init__(f"Streams and backtests need a model that is a series along one column. {reason}")


def _with_phases(covariance: Covariance) -> tuple[Covariance, list[tuple[int, float]]]:
    """Give each season a further column, for its phase. Also return the source column and the period of each.

    A remainder by the period is exact, so a phase is the time from an origin that moves on by whole periods.
    """
    phases: dict[tuple[int, float], int] = {}

    def moved(factor: Factor) -> Factor:
        if not isinstance(factor, Periodic | Cosine):
            return factor
        period = float(covariance.parameters_of(factor)[0, 0]) * (2 if isinstance(factor, Cosine) else 1)
        return replace(
            factor, columns=(phases.setdefault((factor.columns[0], period), covariance.width + len(phases)),)
        )

    terms = tuple(tuple(map(moved, term)) for term in covariance.terms)
    return replace(covariance, terms=terms, width=covariance.width + len(phases)), list(phases)


def _require_few_states(covariance: Covariance, splits: Sequence[SplitTerm], time: int, sites: FindSites) -> None:
    for split in (each for each in splits if each.on_sites):
        name, columns = covariance.name_of(split.on_sites), columns_of(split.on_sites)
        if time in columns:
            raise NotASeriesError(f"{name} has no finite state along the time. Use a KPMaternKernel on the time alone.")
        count = len(sites(columns).points)
        if count > ALWAYS_ALLOWED_SITES and 2 * count > len(sites((time, *columns)).points):
            raise NotASeriesError(
                f"{name} would need states for all its {count:,} distinct values. Round those columns to fewer sites, "
                "or give them a LinearKernel or a PolynomialKernel."
            )
    if (states := sum(split.order * split.rank(covariance, sites) for split in splits)) > _MAX_STATES:
        raise NotASeriesError(
            f"It needs {states:,} states, and the limit is {_MAX_STATES:,}. Add factors instead of multiplying them, "
            "raise a periodic lengthscale, or use fewer sites."
        )


def _bare(component: Component) -> Component:
    """Return the component with nothing that grows with the data, nor any view of a larger tensor."""
    sites = component.sites and Sites(component.sites.points.clone(), component.sites.labels[:0].clone())
    return replace(component, values=tuple(each.clone() for each in component.values), sites=sites)


def _with_fine_harmonics(component: Component, season: Periodic) -> Component:
    """Return the component with as many harmonics of its one season as leave out `_FINE_TAIL`."""
    values, place = list(component.values), 2 + component.split.finite.index(season)
    (period, lengthscale), rank = take_columns(values[1], season.slots)[0].tolist(), values[place].shape[-1] - 1
    weights = 2 * ive(np.arange(rank + 10), 1 / lengthscale)
    weights[0] /= 2
    amplitudes = weights[: np.count_nonzero(weights[::-1].cumsum() >= _FINE_TAIL)] ** 0.5
    values[place] = torch.from_numpy(np.concatenate([[period], amplitudes, amplitudes[1:]])[None])
    return replace(component, values=tuple(values), rank=component.rank // rank * (2 * len(amplitudes) - 1))


def _with_error(component: Component, share: float, noise: float) -> tuple[Component, float]:
    """Return the component for this least ``noise``, with its error, given its ``share`` of the user's term."""
    seasons = [each for each in component.split.finite if isinstance(each, Periodic)]
    if not all(map(is_true_process, component.split.processes)):
        return component, EXPANSION_ERROR * share
    if len(seasons) == 1 and noise < _LOW_NOISE * share:
        return _with_fine_harmonics(component, *seasons), _FINE_TAIL * share
    return component, HARMONIC_TAIL * share * len(seasons)


def system_of(covariance: Covariance, x: np.ndarray, time: int, spans: Sequence[float], noise: float) -> System:
    """Return the system of a covariance with no batch, for the sites of the points ``x`` and the least ``noise``.

    An expansion that holds only for some time is made for the first of the ``spans`` that has few enough states.
    """
    if any(isinstance(each, RationalQuadratic) for each in covariance.factors):
        for span in spans[:-1]:
            with suppress(NotASeriesError):
                return _system_for(covariance, x, time, span, noise)
    return _system_for(covariance, x, time, spans[-1], noise)


def _system_for(covariance: Covariance, x: np.ndarray, time: int, span: float, noise: float) -> System:
    points = torch.from_numpy(x)
    find_sites = cache(lambda columns: Sites.of(take_columns(points, columns)))
    if (expansion := Expansion.of(covariance, time, span)) is None:
        raise NotASeriesError("Its smooth kernels need too many waves. Put a KPMaternKernel in the place of one.")
    expansion = expansion.into(definite_terms(expansion.covariance, find_sites, _MAX_STATES))
    terms, phases = _with_phases(expansion.covariance)
    splits = [SplitTerm.of(term, time) for term in terms.terms]
    _require_few_states(terms, splits, time, find_sites)
    # The waves of one term have large scales of both signs, so they share out their sum.
    origin, owners = points.new_zeros(1, terms.width), np.array(expansion.owners)
    shares = np.abs(np.bincount(owners, terms.scales[0].numpy()) / np.bincount(owners))[owners].tolist()
    parts = [
        _with_error(_bare(splits[term].component(terms, term, origin, find_sites)), shares[term], noise)
        for term in sorted(range(len(splits)), key=lambda term: bool(splits[term].processes))
    ]
    components, errors = zip(*parts)
    return System(components, errors, phases, covariance.width, time, expansion.reach)
