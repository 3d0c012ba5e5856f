"""The fused filter's programs: one step of a Kalman filter in covariance form, and one step of its adjoint.

The state stacks one process of unit variance for each feature of each term. An observation reads it through a row h,
which holds the roots of the scales times the features. From the predicted moments m and P, a step observes its point
and then moves on to the next (Kalman, 1960, "A New Approach to Linear Filtering and Prediction Problems"):

    S = hᵀPh + noise        k = Ph/S        e = y - hᵀm
    m ← T(m + k·e)          P ← T(P - S·kkᵀ)Tᵀ + Q

Then yᵀK⁻¹y = Σ e²/S and log det K = Σ log S. The adjoint is the modified Bryson-Frazier smoother (Bierman, 1977,
"Factorization Methods for Discrete Sequential Estimation"). With C = I - k·hᵀ, it carries a vector r and an information
matrix N backwards:

    r ← CᵀTᵀr + h·e/S        N ← CᵀTᵀNTC + hhᵀ/S

These give K⁻¹y, the diagonal of K⁻¹, the smoothed moments, and the gradients in T, Q and h.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from kp_gpytorch.backends import small_matrices as small
from kp_gpytorch.backends.expression import Symbols, gradients, if_less, leaves, log, sqrt
from kp_gpytorch.backends.program import Program, Sweep, input_symbols
from kp_gpytorch.covariance.factors import Process

#: The running product of innovation variances is rescaled to stay between this and its reciprocal. Its square is still
#: a float64, and scaling by a power of two is exact.
_PRODUCT_RANGE = 2.0**500


class FilterTerm(NamedTuple):
    """One term of the filter's model.

    It has a ``process`` (None if it is constant in time), the ``slots`` of its parameters, and a count of ``features``
    (0 if its only feature is the constant 1).
    """

    process: Process | None
    slots: range
    features: int

    @property
    def stationary(self) -> Symbols:
        """The stationary covariance of one copy of the process."""
        return self.process.stationary if self.process else small.identity(1)

    @property
    def copies(self) -> int:
        return max(1, self.features)


class Model(NamedTuple):
    """The structure of a filter, on which its compiled code depends: its terms and its count of parameters."""

    terms: tuple[FilterTerm, ...]
    slots: int

    @property
    def stationary(self) -> Symbols:
        return small.block_diagonal([term.stationary for term in self.terms for _ in range(term.copies)])

    @property
    def states(self) -> int:
        return sum(len(term.stationary) * term.copies for term in self.terms)

    @property
    def widths(self) -> list[int]:
        """The widths of a program's inputs: those of `StepInputs`, then the features of each term that has any."""
        return [1, self.slots, len(self.terms), 1, 1, 1, *(term.features for term in self.terms if term.features)]


class StepInputs(NamedTuple):
    """The inputs of one step, as symbols, or of all the steps, as tensors (*batch, n or 1, width)."""

    gap: Any  #: The distance to the next point.
    parameters: Any
    scales: Any
    noise: Any
    target: Any
    mean: Any


def moments_size(states: int) -> int:
    """Return the length of a vector followed by a packed symmetric matrix, such as (m, P) or (r, N)."""
    return states + small.triangle_size(states)


def _moments(packed: Symbols, states: int) -> tuple[Symbols, Symbols]:
    return packed[:states], small.unpack(packed[states : moments_size(states)])


def _symmetric(matrix: Symbols) -> Symbols:
    """Return the symmetric matrix with this lower triangle, so that the upper one is never computed."""
    return small.unpack(small.pack(matrix))


class _FilterStep:
    """One step on symbols: observe a point, given the predicted ``moments``, and then predict the next state."""

    def __init__(self, model: Model, moments: Symbols, inputs: list[Symbols]) -> None:
        self.model, self.point = model, (point := StepInputs(*inputs[: len(StepInputs._fields)]))
        given = iter(inputs[len(point) :])
        self.features = [next(given) if term.features else small.join(1.0) for term in model.terms]
        # The floor keeps the gradient of the root finite at a scale of zero.
        self.roots = small.join([sqrt(if_less(scale, 1e-200, 1e-200, scale)) for scale in point.scales])

        # The model at this point: h, T and Q. For each term, `blocks` holds the states of each copy of its process.
        self.coefficients, self.steps, self.blocks, transitions, process_noise = [], [], [], [], []
        row: list[Any] = []
        for term, root, features in zip(model.terms, self.roots, self.features):
            process, order, start = term.process, len(term.stationary), len(row)
            coefficients = process.coefficients(point.parameters[list(term.slots)]) if process else small.zeros(0)
            step = process.step(point.gap[0], coefficients) if process else None
            self.coefficients.append(coefficients)
            self.steps.append(step)
            self.blocks.append([slice(start + copy * order, start + (copy + 1) * order) for copy in range(term.copies)])
            row += list(np.outer(features * root, small.identity(order)[0]).ravel())
            transitions += [step.transition if step else small.identity(1)] * term.copies
            process_noise += [step.covariance if step else small.zeros(1, 1)] * term.copies
        self.row, self.transition = small.join(row), small.block_diagonal(transitions)
        #: Whether only the first state is observed. Its filtered variance is then a product and not a difference, which
        #: keeps its digits at low noise.
        self.is_lone = sum(term.copies for term in model.terms) == 1

        # The measurement update.
        mean, covariance = _moments(moments, model.states)
        cross_covariance = covariance @ self.row
        self.variance = cross_covariance @ self.row + point.noise[0]
        self.precision = 1.0 / self.variance
        self.gain, self.noise_share = cross_covariance * self.precision, point.noise[0] * self.precision
        self.innovation = point.target[0] - point.mean[0] - mean @ self.row
        self.weighted_innovation = self.innovation * self.precision
        filtered = covariance - np.outer(self.gain, cross_covariance)
        if self.is_lone:
            filtered[:, 0] = covariance[:, 0] * self.noise_share
        self.mean, self.covariance = mean + self.gain * self.innovation, _symmetric(filtered)

        # The time update.
        predicted = self.transition @ self.covariance @ self.transition.T + small.block_diagonal(process_noise)
        self.moments = small.join(self.transition @ self.mean, small.pack(predicted))

    def correct(self, columns: Symbols) -> Symbols:
        """Return (I - gain·hᵀ)·columns."""
        result = columns - np.outer(self.gain, self.row @ columns)
        if self.is_lone:
            result[0] = columns[0] * self.noise_share
        return result

    def update_information(self, information: Symbols, information_gain: Symbols, inverse_entry: Any) -> Symbols:
        """Return the information matrix N with this point added, given N·gain and the point's diagonal entry of K⁻¹."""
        if self.is_lone:
            correction = self.correct(small.identity(len(self.row)))
            return correction.T @ information @ correction + np.outer(self.row * self.precision, self.row)
        half = information_gain - self.row * (0.5 * inverse_entry)
        return information - np.outer(self.row, half) - np.outer(half, self.row)

    def adjoint(
        self, grad_transition: Symbols, grad_process_noise: Symbols, grad_row: Symbols
    ) -> tuple[Any, Symbols, Symbols]:
        """Carry the gradients in T, Q and h back to the gap, the coefficients and scales' roots, and the features."""
        grad_gap, grad_roots, grad_features = 0.0, [], []
        grad_coefficients: list[Any] = []
        for term, step, blocks, root, features in zip(
            self.model.terms, self.steps, self.blocks, self.roots, self.features
        ):
            if step:
                # The copies of a process share its T and Q.
                seeds = (sum(seed[at, at] for at in blocks) for seed in (grad_transition, grad_process_noise))
                grad_own_gap, grad_own = step.pull_back(*seeds)
                grad_gap, grad_coefficients = grad_gap + grad_own_gap, [*grad_coefficients, grad_own]
            grad_weights = grad_row[[block.start for block in blocks]]
            grad_roots.append(grad_weights @ features)
            grad_features += list(grad_weights * root) if term.features else []
        return grad_gap, small.join(*grad_coefficients, grad_roots), small.join(grad_features)


@cache
def summary_program(model: Model) -> Program:
    """Return the program that reduces a chunk to an element of the parallel filter. See `parallel_filter`.

    That summary holds the moments at the chunk's end given a start of zero, the information that the chunk gives on its
    start, and the linear map from its start to its end.
    """
    states, size = model.states, moments_size(model.states)
    inputs, carry = input_symbols(model.widths), leaves("carry", 2 * size + states**2)
    moments, evidence, start = small.split(carry, size, size)
    step, start = _FilterStep(model, moments, inputs), start.reshape(states, states)
    read = step.row @ start
    evidence = evidence + small.join(read * step.weighted_innovation, small.pack(np.outer(read * step.precision, read)))
    # The map decays geometrically. The tiny offset keeps it from denormal numbers, which are slow.
    updated = small.join(step.moments, evidence, step.transition @ step.correct(start) + 1e-100)
    initial = small.join(small.zeros(2 * size), small.identity(states))
    return Program(inputs, [Sweep(carry, initial, updated, totals=[carry], short=True)])


@cache
def forward_program(model: Model) -> Program:
    """Return the program that only filters a chunk from its entry (m, P). Its results are those of `Innovations`."""
    size = moments_size(model.states)
    inputs, carry = input_symbols([*model.widths, size]), leaves("carry", size)
    step, (mean, covariance) = _FilterStep(model, carry, inputs[:-1]), _moments(carry, model.states)
    forecast = small.join(mean @ step.row, covariance @ step.row @ step.row)
    filtered = small.join(step.mean, small.pack(step.covariance))
    return Program(inputs, [Sweep(carry, inputs[-1], step.moments, [forecast, filtered], [carry], short=True)])


class PassResults(NamedTuple):
    """The results of one pass. A *pair* is (yᵀK⁻¹y, log det K), or the gradients of those two, one after the other."""

    values: Any  #: The pair itself, (*batch, 1, 2)
    solved: Any  #: K⁻¹y, (*batch, n, 1)
    inverse_diagonal: Any  #: The diagonal of K⁻¹, (*batch, n, 1)
    grad_gap: Any  #: (*batch, n, 2)
    grad_features: Any  #: (*batch, n, 2·features)
    marginals: Any  #: The posterior mean and variance, (*batch, n, 2).
    sums: Any  #: The gradients in the parameters, scales, noise and residual: (*batch, 1, 2·(slots + terms + 2))


@cache
def chunk_program(model: Model) -> Program:
    """Return the program that filters a chunk from its entry (m, P), and then smooths it from its exit (r, N).

    Its results are those of `PassResults`.
    """
    states, size = model.states, moments_size(model.states)
    inputs, carry = input_symbols([*model.widths, size, size]), leaves("carry", size + 3)
    step, (quadratic, product, shifts) = _FilterStep(model, carry[:size], inputs[:-2]), carry[size:]
    # The log-determinant takes one logarithm for each chunk, of a product that is kept in range.
    grown = product * step.variance
    shift = if_less(_PRODUCT_RANGE, grown, 1.0, if_less(grown, 1 / _PRODUCT_RANGE, -1.0, 0.0))
    grown = grown * if_less(
        _PRODUCT_RANGE, grown, 1 / _PRODUCT_RANGE, if_less(grown, 1 / _PRODUCT_RANGE, _PRODUCT_RANGE, 1.0)
    )
    updated = small.join(step.moments, quadratic + step.weighted_innovation * step.innovation, grown, shifts + shift)
    values = small.join(quadratic, log(product) + shifts * math.log(_PRODUCT_RANGE))
    forward = Sweep(carry, small.join(inputs[-2], 0.0, 1.0, 0.0), updated, (), [values], short=True)

    # The backward sweep carries r and N, and sums the gradients in all that is the same at every point.
    constants = small.join(*step.coefficients, step.roots)
    back = leaves("back", size + 2 * len(constants) + 3)
    next_vector, next_information = _moments(back, states)
    information_transition = next_information @ step.transition
    vector, information = next_vector @ step.transition, _symmetric(step.transition.T @ information_transition)
    smoothed, information_gain = step.mean + step.covariance @ vector, information @ step.gain
    solved, inverse_entry = step.weighted_innovation - step.gain @ vector, step.precision + step.gain @ information_gain
    # The smoothed covariance times h, over the noise.
    smoothed_gain = step.gain - step.covariance @ information_gain
    minus_twice_smoothed = -2.0 * smoothed
    # The first of each pair is the gradient of the quadratic form, and the second that of the log-determinant.
    grad_gap, grad_constants, grad_features = zip(
        step.adjoint(
            np.outer(next_vector, minus_twice_smoothed),
            _symmetric(np.outer(-next_vector, next_vector)),
            minus_twice_smoothed * solved,
        ),
        step.adjoint(2.0 * (information_transition @ step.covariance), next_information, 2.0 * smoothed_gain),
    )
    earlier = small.join(
        vector + step.row * solved, small.pack(step.update_information(information, information_gain, inverse_entry))
    )
    updated = small.join(earlier, back[size:] + small.join(*grad_constants, -solved * solved, inverse_entry, solved))
    marginals = small.join(smoothed @ step.row + step.point.mean[0], (smoothed_gain @ step.row) * step.point.noise[0])
    outputs = [[solved], [inverse_entry], grad_gap, small.join(*grad_features), marginals]

    # The chain rule from those constants to the parameters runs once, after the loop.
    *seeds, grad_noise, total = small.split(back[size:], len(constants), len(constants), 2)
    variables = [step.point.parameters, step.point.scales]
    totals = [
        small.join(*gradients(constants, seed, variables), noise, residual)
        for seed, noise, residual in zip(seeds, grad_noise, (2.0 * total[0], 0.0))
    ]
    initial = small.join(inputs[-1], small.zeros(len(back) - size))
    backward = Sweep(back, initial, updated, outputs, [small.join(*totals)], reverse=True, short=True)
    kept = small.join(step.transition, step.mean, step.covariance, step.gain, step.precision, step.weighted_innovation)
    return Program(inputs, [forward, backward], kept=kept)
