"""The posterior of Matérn terms on one input, by the Rauch-Tung-Striebel smoother. `smoother_steps` has its equations.

One filter and one smoother pass over the knots, which are the sorted training points, cost O(n). A new point then needs
only the states at its two neighbours, which a search finds in O(log n). The posterior at many new points is a Markov
chain again, so it is sampled in linear time.
"""

import torch
from torch import Tensor

from kp_gpytorch.backends import pointwise, scan
from kp_gpytorch.backends.small_matrices import triangle_size
from kp_gpytorch.backends.storage import pieces, private_copy, same_values
from kp_gpytorch.broadcasting import concatenate_columns, concatenate_rows
from kp_gpytorch.covariance.matern import MaternDynamics
from kp_gpytorch.covariance.terms import Covariance
from kp_gpytorch.diagnostics import Reporter
from kp_gpytorch.solvers.base import Function, Posterior, Solver, TermSubset, lazy
from kp_gpytorch.solvers.kalman import markov_steps
from kp_gpytorch.solvers.kalman import smoother_steps as steps
from kp_gpytorch.solvers.kalman.markov_chain import MarkovChain, run_filter
from kp_gpytorch.solvers.kalman.markov_steps import LinkDynamics
from kp_gpytorch.solvers.precision import Guard
from kp_gpytorch.structure.lookup import count_below, take_rows
from kp_gpytorch.structure.ordering import FAR, Ordering, Permutation

#: For more new points than this, the latest search is remembered. For fewer, copying and comparing them saves little.
_MIN_POINTS_TO_REMEMBER = 1024
#: For more runs than this, the segment tree first finds the longest, to skip its upper levels. That waits for the
#: device, which few runs would not repay.
_MIN_RUNS_TO_LIMIT_DEPTH = 1024
#: Predictions are checked for lost digits only if the prior variance is this many times an innovation variance. Below
#: that, the error that the `Guard` estimates is under its limit.
_MIN_RATIO_TO_CHECK = 1e15


def pad_rows(rows: Tensor, before: float = 0.0, after: float = 0.0) -> Tensor:
    """Return the rows with one constant row added before them, and one after."""
    edge = rows.new_ones(*rows.shape[:-2], 1, rows.shape[-1])
    return torch.cat([edge * before, rows, edge * after], -2)


def padded_knots(ordering: Ordering) -> Tensor:
    """Return the knots with one more far to each side. Those change nothing, and put every point between two knots."""
    return pad_rows(ordering.knots, -FAR, FAR)


class KalmanPosterior(Posterior):
    """The posterior of the ``subset`` of terms, given observations with this ``noise``, which is in sorted order.

    With a ``reporter``, predictions are checked for lost digits.
    """

    def __init__(
        self, ordering: Ordering, covariance: Covariance, noise: Tensor, subset: TermSubset, reporter: Reporter | None
    ) -> None:
        self._ordering, self._dynamics = ordering, MaternDynamics(covariance.orders)
        self._model, self._link_dynamics = (self._dynamics, subset), LinkDynamics(self._dynamics.size)
        self._parameters = (covariance.rates, covariance.scales)
        knots = padded_knots(ordering)
        self._knots, self._gaps = knots[..., 0], pad_rows(ordering.gaps, FAR, FAR)
        noise = noise if noise.shape[-2] == 1 else pad_rows(noise, 1.0, 1.0)
        variances, self._gains, filtered = run_filter(self._dynamics, noise, self._gaps, *self._parameters)
        (self._links,) = pointwise(
            steps.knot_link, self._dynamics, filtered, self._gaps.roll(-1, -2), *self._parameters
        )
        self._intervals = concatenate_columns(knots[..., :-1, :], knots[..., 1:, :], filtered[..., :-1, :])
        self._located: tuple[Tensor, Tensor] | None = None
        self._least_variance, self._reporter = variances.detach().amin(-2), reporter
        if reporter and (covariance.variance / self._least_variance).max() < _MIN_RATIO_TO_CHECK:
            self._reporter = None

    def _locate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the index of the interval between knots in which each point lies, and that interval's data.

        The mean and the variance ask for the same points in turn, so the search for many points is remembered.
        """
        known = self._located
        if known and same_values(known[0], x):
            index = known[1]
        else:
            index = count_below(self._knots, x[..., 0]) - 1
            self._located = (private_copy(x), index) if x.is_cpu and x.numel() > _MIN_POINTS_TO_REMEMBER else None
        return index, take_rows(self._intervals, index)

    def fit(self, residual: Tensor) -> Function:
        values, size = pad_rows(self._ordering.sort(residual.unsqueeze(-1))), self._dynamics.size
        innovations, means = scan(
            markov_steps.innovate, self._dynamics, size, values, self._gains, self._gaps, *self._parameters
        )
        (corrections,) = scan(
            steps.smooth_mean, self._link_dynamics, size, innovations, self._gains, self._links, reverse=True
        )
        states = torch.cat([means[..., :-1, :], corrections[..., 1:, :]], -1)

        def mean(x: Tensor) -> Tensor:
            if self._reporter and x.numel():
                ratio = (self.variance(x.detach()) / self._least_variance).detach().max()
                Guard(self._reporter).check_root_ratio(float(ratio), "predictions")
            index, interval = self._locate(x)
            (values,) = pointwise(steps.mean_at, self._model, x, interval, take_rows(states, index), *self._parameters)
            return values[..., 0]

        return mean

    @lazy
    def _smoothed(self) -> Tensor:
        """The posterior covariance of the state at each interval's right knot."""
        size = triangle_size(self._dynamics.size)
        (smoothed,) = scan(steps.smooth_covariance, self._link_dynamics, size, self._links, reverse=True)
        return smoothed[..., 1:, :].contiguous()

    def _marginals(self, x: Tensor, index: Tensor, interval: Tensor, outputs: int | None = None) -> tuple[Tensor, ...]:
        smoothed = take_rows(self._smoothed, index)
        return scan(steps.covariance_at, self._model, 0, x, interval, smoothed, *self._parameters, outputs=outputs)

    def variance(self, x: Tensor) -> Tensor:
        return self._marginals(x, *self._locate(x), outputs=1)[0][..., 0]

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        if left.dim() > 2 and right.dim() == self._links.dim() == 2:
            # One chain serves the whole batch.
            return self.covariance(left.flatten(0, -2), right).unflatten(0, left.shape[:-1])
        both, count = concatenate_rows(right, left), right.shape[-2]
        # The wanted block is the joint covariance of both sets, times the unit columns of the right one.
        unit_columns = torch.eye(both.shape[-2], count, dtype=both.dtype, device=both.device)
        return self._chain_at(both, both.new_zeros(1, 1)).matmul(unit_columns)[..., count:, :]

    def joint(self, x: Tensor, noise: Tensor) -> Solver | None:
        # The filter observes the first state, which is the sum and not a single term.
        return self._chain_at(x, noise) if self._model[1] is None else None

    def _chain_at(self, x: Tensor, noise: Tensor) -> Solver:
        """Return the solver of the posterior covariance at ``x`` plus noise: their Markov chain, from right to left."""
        permutation = Permutation(x[..., 0].argsort(dim=-1, descending=True, stable=True))
        x = permutation.sort(x)
        index, interval = self._locate(x)
        _, source, starts = self._marginals(x, index, interval)
        links = starts[..., :1, :]
        if x.shape[-2] > 1:
            middle = self._tree.link(index[..., 1:] + 1, index[..., :-1])
            ends = (x[..., 1:, :], interval[..., 1:, :], x[..., :-1, :], interval[..., :-1, :])
            (between,) = pointwise(steps.link_between, self._dynamics, *ends, middle, *self._parameters)
            links = torch.cat([links, between], -2)
        chain = MarkovChain(self._link_dynamics, (links,), permutation.sort(noise), permutation)
        chain.source, chain.readout = source, tuple(self._dynamics.readout(self._model[1]))
        return chain

    @lazy
    def _tree(self) -> "_LinkTree":
        return _LinkTree(self._link_dynamics, self._links)


class _LinkTree:
    """A segment tree that composes any run of the knots' links in O(log n)."""

    def __init__(self, dynamics: LinkDynamics, links: Tensor) -> None:
        self._dynamics, self._identity = dynamics, steps.identity_link(dynamics.size)
        eye = torch.eye(dynamics.size, dtype=links.dtype, device=links.device).view(1, -1)
        levels = [torch.nn.functional.pad(eye, (0, triangle_size(dynamics.size))), links]
        while levels[-1].shape[-2] > 1:
            levels += pointwise(steps.chain_pair, dynamics, levels[-1][..., 1::2, :], levels[-1][..., :-1:2, :])
        self._nodes = concatenate_rows(*levels)
        self._heights = torch.arange(len(levels) - 1, device=links.device)
        sizes = links.shape[-2] >> self._heights
        self._offsets = 1 + sizes.cumsum(0) - sizes

    def link(self, start: Tensor, stop: Tensor) -> Tensor:
        """Return the composition of links ``start`` to ``stop`` - 1, for (*batch, m) runs.

        An empty run gives the identity.
        """
        depth = len(self._heights)
        if start.numel() > _MIN_RUNS_TO_LIMIT_DEPTH:
            # Many points have few knots between them, so the upper levels are idle.
            depth = max(1, int((stop - start).max()).bit_length())
        cost = 2 * depth * self._nodes.shape[-1] * start.shape[:-1].numel()
        return torch.cat([self._link(*run, depth) for run in zip(pieces(start, cost, -1), pieces(stop, cost, -1))], -2)

    def _link(self, start: Tensor, stop: Tensor, depth: int) -> Tensor:
        heights, offsets = self._heights[:depth], self._offsets[:depth]
        # At each height, a run covers the nodes from first to last - 1. It takes an end node only if the node's sibling
        # is outside the run, and otherwise takes node 0, the identity.
        first, last = -(-start.unsqueeze(-1) >> heights), stop.unsqueeze(-1) >> heights
        is_open = first < last
        left, right = (offsets + first) * (first & is_open), (offsets + last - 1) * (last & is_open)
        path = torch.cat([left, right.flip(-1)], -1)
        nodes = take_rows(self._nodes, path.flatten(-2)).unflatten(-2, path.shape[-2:])
        (chained,) = scan(
            steps.chain_all, self._dynamics, self._identity, nodes, reverse=True, associative=steps.CHAIN_SCAN
        )
        return chained[..., 0, :].contiguous()
