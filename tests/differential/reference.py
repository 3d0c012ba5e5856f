"""The right answers, by dense Cholesky in extended precision, each with how far rounding could move it.

Any float64 solver holds entry (i, j) of the covariance K with an error near ε·dᵢ·dⱼ, where d² is K's diagonal. An
answer's *sensitivity* is its first-order change under such errors, over ε. With D = diag(d), α = K⁻¹y and w = K⁻¹k*:

    likelihood: tr(DK⁻¹D) + |Dα|²        mean: (d* + |Dw|)·|Dα|        variance: (d* + |Dw|)²
"""

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from tests.differential import arithmetic
from tests.differential.formulas import covariance
from tests.differential.scenarios import MEAN


class Expected(NamedTuple):
    value: np.ndarray
    #: The size against which an error matters: for a variance itself, and for a mean its standard deviation.
    scale: np.ndarray
    sensitivity: np.ndarray


def _floats(values):
    return np.asarray(values).astype(float)


class Reference:
    """One state's answers at one precision, which must be in force."""

    def __init__(self, state, precision):
        self.state, self.precision, self.seen = state, precision, ~np.isnan(state.y.ravel())
        self.constant = precision.array(state.values[MEAN])
        self.residual = precision.array(state.y.ravel()[self.seen]) - self.constant
        matrix = self._training_matrix(with_slopes=False).value
        self.deviations, self.lower = _floats(matrix.diagonal()) ** 0.5, arithmetic.cholesky(matrix)

    def _kernel(self, left, right, with_slopes=False):
        return covariance(
            self.state.kernel, "covar_module", (left, right), self.state.values, self.precision, with_slopes
        )

    def _training_matrix(self, with_slopes):
        state, x, size = self.state, self.state.x, len(self.seen)
        matrix = self._kernel(x, x, with_slopes)
        matrix += covariance(state.likelihood, "likelihood", (x, x), state.values, self.precision, with_slopes)
        matrix += self.precision.array(np.diag(state.noise.repeat(size // len(x))))
        return matrix.map(lambda values: np.broadcast_to(values, (size, size))[np.ix_(self.seen, self.seen)])

    @cached_property
    def whitener(self):
        return arithmetic.inverse(self.lower)

    def _solve(self, right):
        # With both axes reversed, the transposed factor is a lower triangle too.
        return arithmetic.substitute(self.lower.T[::-1, ::-1], arithmetic.substitute(self.lower, right)[::-1])[::-1]

    def _size(self, solved):
        """Return |Dv| for each column v."""
        return norm(self.deviations * _floats(solved).T, axis=-1)

    @cached_property
    def alpha(self):
        return self._solve(self.residual)

    @cached_property
    def quadratic(self):
        return float((arithmetic.substitute(self.lower, self.residual) ** 2).sum())

    @cached_property
    def condition(self):
        """tr(DK⁻¹D), which is within a factor of n of the condition number of K, scaled to a unit diagonal."""
        return math.inf if self.lower is None else norm(_floats(self.whitener) * self.deviations) ** 2

    def _mean(self, value, deviation, size):
        """A mean's deviation is widened by as much as the targets misfit the model, since that widens its errors."""
        misfit, largest = max(1, self.quadratic / len(self.alpha)) ** 0.5, np.nanmax(abs(self.state.y))
        return Expected(_floats(value), deviation * misfit, size * self._size(self.alpha) + largest)

    def training(self):
        """Return the log-likelihood, and its derivatives in the logarithm of each parameter."""
        count, alpha, inverse = len(self.alpha), self.alpha, self.whitener.T @ self.whitener
        logdet = -2 * float(arithmetic.log(self.whitener.diagonal()).sum())
        scale, sensitivity = count + self.quadratic, self.condition + self._size(alpha) ** 2
        value = -(self.quadratic + logdet + count * math.log(2 * math.pi)) / 2
        answers = {"likelihood": Expected(value, scale, sensitivity + abs(logdet))}
        for (name, at), slope in self._training_matrix(with_slopes=True).slopes.items():
            pulled = slope @ alpha
            fit, trace = alpha @ pulled, (inverse * slope).sum()
            size = abs(float(fit)) + abs(float(trace))
            # Rounding moves the derivative of K, then α, and then K⁻¹ in the trace.
            steepness = max(1, abs(_floats(slope) / np.outer(self.deviations, self.deviations)).max())
            moved = self._size(inverse @ pulled) * self._size(alpha) + self.condition * abs(float(trace))
            answers[f"gradient {name} {at}"] = Expected(
                float((fit - trace) / 2), scale + size, steepness * sensitivity + moved
            )
        solved, constant = inverse.sum(1), abs(self.state.values[MEAN][0])
        size = float(abs(solved.sum())) ** 0.5 * self.quadratic**0.5
        answers[f"gradient {MEAN} 0"] = Expected(
            float(alpha.sum() * self.constant[0]),
            scale + constant * size,
            sensitivity + constant * self._size(solved) * self._size(alpha),
        )
        return answers

    def prediction(self, new):
        prior = self._kernel(new, new).value
        cross = self._kernel(self.state.x, new).value[self.seen]
        white = arithmetic.substitute(self.lower, cross)
        posterior, solved = _floats(prior - white.T @ white), self._solve(cross)
        deviation, size = abs(posterior.diagonal()) ** 0.5, _floats(prior.diagonal()) ** 0.5 + self._size(solved)
        return {
            "mean": self._mean(self.constant + self.residual @ solved, deviation, size),
            "variance": Expected(posterior.diagonal(), deviation**2, size**2),
            "covariance": Expected(posterior, np.outer(deviation, deviation), np.outer(size, size)),
        }


@lru_cache(8)
def _reference(state, precision):
    return Reference(state, precision)


def condition_of(state):
    """Return the state's `Reference.condition`, which is infinite if it is far beyond what float64 can factorise."""
    with arithmetic.LADDER[0].in_force():
        return _reference(state, arithmetic.LADDER[0]).condition


def right_answers(step, ladder=arithmetic.LADDER):
    """Return a step's answers by name, from the first precision whose own errors are far below any tolerance.

    Return None if there is no such precision.
    """
    for precision in ladder:
        with precision.in_force():
            reference = _reference(step.state, precision)
            if precision.epsilon * reference.condition > 1e-4:
                continue
            answers = reference.training() if step.action == "train" else reference.prediction(step.new)
        if all(np.all(precision.epsilon * each.sensitivity <= 1e-4 * each.scale) for each in answers.values()):
            return answers
    return None
