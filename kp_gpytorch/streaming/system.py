"""The components of one series as a state-space model: what a row reads of the state, and how the state moves."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.broadcasting import rowwise_kronecker, take_columns
from kp_gpytorch.covariance.components import Component, SplitTerm
from kp_gpytorch.covariance.factors import Factor, SameRow
from kp_gpytorch.covariance.features import Periodic
from kp_gpytorch.covariance.slopes import as_observed
from kp_gpytorch.covariance.terms import columns_of, is_noise
from kp_gpytorch.streaming import steps
from kp_gpytorch.streaming.links import Links, formula_of, is_true_process, prior_of
from kp_gpytorch.structure.layout import Sites

NEW_SITE = (
    "An observation is at a site that the model's data lack, so the stream has no state for it. Give the model a row "
    "at that site, with a NaN target, and start a new stream."
)


class System:
    """The state-space model of one series, whose points have ``width`` columns, with the ``time`` among them.

    Its ``components`` that never move come first. ``errors`` is the most that each one's variance is off because
    it is part of a truncated expansion. The expansions hold between times that are at most ``reach`` apart.
    """

    def __init__(
        self,
        components: Sequence[Component],
        errors: Sequence[float],
        phases: Sequence[tuple[int, float]],
        width: int,
        time: int,
        reach: float,
    ) -> None:
        self.components, self.errors, self.phases = components, errors, phases
        self.width, self.time, self.reach = width, time, reach
        sizes, scales = [each.states for each in components], [float(each.scale) for each in components]
        self._starts = np.cumsum([0, *sizes]).tolist()
        self.states = self._starts.pop()
        groups: dict[tuple[Any, ...], list[int]] = {}
        for number, component in enumerate(components):
            if component.split.processes:
                groups.setdefault(formula_of(component.split.processes), []).append(number)
        self._links = [Links(formula, np.array(list(map(self._parameters, own)))) for formula, own in groups.items()]
        self._moving = [number for own in groups.values() for number in own]
        orders = [components[number].split.order for number in self._moving]
        places = np.cumsum([0, *(2 * order**2 for order in orders)])
        terms = sorted(
            (self._starts[number], order, components[number].rank, place)
            for number, order, place in zip(self._moving, orders, places)
        )
        processes = [process for each in components for process in each.split.processes]
        self.has_root = min(scales) >= 0 and all(map(is_true_process, processes))
        self.moving_states = sum(sizes[number] for number in self._moving)
        #: What the compiled steps need to know.
        self.tables = (
            np.array(terms, dtype=np.int64).reshape(-1, 4),
            np.array([scales[number] for number in sorted(self._moving)], dtype=np.float64),
            np.repeat(np.abs([scales, errors]), sizes, 1),
            self.has_root,
        )
        self.is_noise = np.repeat([is_noise(each.split.processes) for each in components], sizes)
        #: The columns that number the observations, for noise that their outputs share.
        self.counters = list(columns_of([each for each in processes if isinstance(each, SameRow)]))
        factors = {each for part in components for each in (*part.split.processes, *part.split.finite)}
        self._checked = [each for each in factors if type(each).check_points is not Factor.check_points]
        self._sort_by_features()

    def saved(self) -> dict[str, Any]:
        """Return the arguments of `loaded`. They hold the features' tables, so a release may count harmonics anew."""
        components = [
            {
                **{name: getattr(each.split, name) for name in ("processes", "finite", "on_sites")},
                **{"values": each.values, "rank": each.rank, "kept": each.kept},
                "sites": each.sites and each.sites.points,
            }
            for each in self.components
        ]
        return {"components": components} | {
            name: getattr(self, name) for name in ("errors", "phases", "width", "time", "reach")
        }

    @staticmethod
    def loaded(components: Sequence[dict[str, Any]], **others: Any) -> System:
        origin = torch.zeros(1, others["width"] + len(others["phases"]), dtype=torch.float64, device="cpu")

        def component(saved: dict[str, Any]) -> Component:
            split = SplitTerm(saved["processes"], saved["finite"], saved["on_sites"])
            sites = None if saved["sites"] is None else Sites(saved["sites"], origin.new_zeros(0).long())
            return Component(split, saved["values"], origin, saved["rank"], saved["kept"], sites)

        return System(list(map(component, components)), **others)

    def _sort_by_features(self) -> None:
        """Set apart the components with no features and those with one season, whose reads need no torch."""
        self._ones, self._seasons, self._others = np.zeros((1, self.states)), [], []
        for start, component in zip(self._starts, self.components):
            finite = component.split.finite
            if component.sites is None and not finite:
                self._ones[0, start] = 1.0
            elif component.sites is None and list(map(type, finite)) == [Periodic]:
                column, _ = self.phases[finite[0].columns[0] - self.width]
                self._seasons.append((column, component.values[2].numpy()[0], start))
            else:
                self._others.append((start, component))

    def _parameters(self, number: int) -> np.ndarray:
        component = self.components[number]
        return component.values[1].numpy()[0, [slot for each in component.split.processes for slot in each.slots]]

    def check_points(self, x: np.ndarray) -> None:
        """Raise if any factor is not defined at the points."""
        for factor in self._checked:
            factor.check_points(torch.from_numpy(x[:, list(factor.columns)]))

    def prior(self, point: np.ndarray) -> np.ndarray:
        """Return the prior covariance of the states at one point, (states, states)."""
        covariance = np.zeros((self.states, self.states))
        for number, (start, component) in enumerate(zip(self._starts, self.components)):
            split, own = component.split, slice(start, start + component.states)
            parameters = self._parameters(number)[None]
            block = prior_of(formula_of(split.processes), point[None], parameters) if split.processes else np.ones(1)
            covariance[own, own] = np.kron(block.reshape(split.order, -1), np.eye(component.rank))
            covariance[own, own] *= float(component.scale)
        return covariance

    def links(self, later: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """Return the links of all the moving terms between pairs of points, (m, links)."""
        parts = [each.between(later, earlier) for each in self._links]
        return np.ascontiguousarray(parts[0] if len(parts) == 1 else np.hstack([np.empty((len(later), 0)), *parts]))

    def _with_phases(self, x: Tensor) -> Tensor:
        if not self.phases:
            return x
        return torch.cat([x, *(x[:, column : column + 1].fmod(period) for column, period in self.phases)], -1)

    def reads(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return what each row reads of the state at its own time, (m, states).

        If any rows are at new sites, also return each row's variance that the known sites cannot explain, or NaN for
        the rows at known sites.
        """
        if x.shape[1] > self.width:
            return self._reads_of_slopes(torch.from_numpy(x)), None
        reads, unexplained = self._ones.repeat(len(x), 0), None
        for column, table, start in self._seasons:
            steps.write_season(np.ascontiguousarray(x), column, table, reads, start)
        if not self._others:
            return reads, None
        points = self._with_phases(torch.from_numpy(x))
        for start, component in self._others:
            labels, is_new = _labels(component, points)
            features: Any = component.features(points, labels)
            if is_new is not None:
                features[is_new], left = _off_sites(component, points[is_new])
                unexplained = np.full(len(x), math.nan) if unexplained is None else unexplained
                unexplained[is_new.numpy()] = np.nan_to_num(unexplained[is_new.numpy()]) + left.numpy()
            reads[:, start : start + component.rank] = features.numpy()
        return reads, unexplained

    def _reads_of_slopes(self, rows: Tensor) -> np.ndarray:
        points, parts = self._with_phases(rows[:, : self.width]), []
        for component in self.components:
            labels, is_new = _labels(component, points)
            if is_new is not None:
                raise ValueError(NEW_SITE)
            parts.append(as_observed(partial(self._reads_of_values, component, points, labels), rows, self.width))
        return torch.cat(parts, -1).numpy()

    def _reads_of_values(self, component: Component, fixed: Tensor, labels: Tensor | None, x: Tensor) -> Tensor:
        """Return the reads of the state at ``fixed`` by equal points ``x``, whose derivatives are a slope's reads."""
        points = self._with_phases(x)
        features, reads = component.features(points, labels), component.reads(points, fixed)
        return reads if features is None else rowwise_kronecker([reads, features])


def _labels(component: Component, x: Tensor) -> tuple[Tensor | None, Tensor | None]:
    """Return each point's site if the component has sites, and a mask of the points at new ones if there are any."""
    if component.sites is None:
        return None, None
    matches = (take_columns(x, columns_of(component.split.on_sites))[:, None] == component.sites.points).all(-1)
    is_known, labels = matches.max(-1)
    return labels, None if is_known.all() else ~is_known


def _off_sites(component: Component, x: Tensor) -> tuple[Tensor | None, Tensor]:
    """Return the features of points at new sites, and the part of their variance that those features lack."""
    split, features, finite = component.split, component.features(x), replace(component, sites=None).features(x)
    whole = split.site_covariance(component.values[1]).variance_at(take_columns(x, columns_of(split.on_sites)))
    left = whole * _squared_norms(finite) - _squared_norms(features)
    return features, left * component.writes(x, x)[..., 0]


def _squared_norms(features: Tensor | None) -> Tensor | float:
    return 1.0 if features is None else features.square().sum(-1)
