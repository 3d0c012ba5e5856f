"""The forward sweep one row at a time, compiled once for any number of states.

The state is a mean and a *spread*, which has one of two forms:

- The covariance P, which is the prior's less the G of `solvers.semiseparable`. A step costs O(states²), and P need not
  be definite, as that of an expansion's waves is not.
- An upper triangular root F, with P = FᵀF, which keeps twice the digits (Carlson, 1973, "Fast Triangular Formulation of
  the Square Root Filter"). A step costs O(states² + moving³), because the states that never move come first.

``terms`` has a row (first, order, rank, link) for each term that moves. State a of its feature f is number first +
a·rank + f. A row of ``links`` holds its transition T from the place link on, and then its fresh covariance Q, unscaled.
"""

import math
from typing import Any

import numpy as np

from kp_gpytorch.backends.compilation import compiled

#: A covariance becomes a root before an observation that reads a variance of this many times its noise.
_MAX_SHRINKAGE = 1e5
#: States that never move keep every rounding error, so for those the same ratio is added up over the rows.
_MAX_STRAIN = 1e8
#: Below this share of its diagonal entry, a pivot is rounding.
_LEAST_PIVOT = 1e-15
#: Below this share of the prior variance, an observation's variance is rounding even in a root.
_SINGULAR = 1e-29

_loop = compiled(fastmath={"contract", "reassoc"}, error_model="numpy", no_cfunc_wrapper=True)
_part = compiled(fastmath={"contract", "reassoc"}, error_model="numpy", no_cfunc_wrapper=True, forceinline=True)


@_part
def _between(start: int, stop: int) -> Any:
    """Return a range of unsigned indices. A signed one might count from the end, which rules out SIMD."""
    return range(np.uint64(start), np.uint64(stop))


@_part
def _factorise(matrix: Any, size: int) -> None:
    """Replace the leading block of a semi-definite matrix by its upper triangular root."""
    for row in range(size):
        least = _LEAST_PIVOT * matrix[row, row]
        for above in range(row):
            weight = matrix[above, row]
            for column in _between(row, size):
                matrix[row, column] -= weight * matrix[above, column]
        inverse = 1 / math.sqrt(matrix[row, row]) if matrix[row, row] > max(least, 0.0) else 0.0
        for column in range(size):
            matrix[row, column] = matrix[row, column] * inverse if column >= row else 0.0


@_loop
def take_root(covariance: Any) -> None:
    """Replace a covariance by its root."""
    _factorise(covariance, len(covariance))


@_part
def _move_columns(terms: Any, links: Any, at: int, source: Any, target: Any, start: int, stop: int) -> None:
    """Set the moving rows of the target to T times those of the source, in the columns from start to stop."""
    for term in range(len(terms)):
        first, order, rank, link = terms[term, 0], terms[term, 1], terms[term, 2], terms[term, 3]
        for state in range(order):
            for feature in range(rank):
                row = first + state * rank + feature
                for column in _between(start, stop):
                    target[row, column] = links[at, link + state * order] * source[first + feature, column]
                for other in range(1, order):
                    weight, read = links[at, link + state * order + other], first + other * rank + feature
                    for column in _between(start, stop):
                        target[row, column] += weight * source[read, column]


@_part
def _move_rows(terms: Any, links: Any, at: int, source: Any, target: Any, count: int) -> None:
    """Set the moving columns of the target to those of the source times Tᵀ, in the first ``count`` rows."""
    for term in range(len(terms)):
        first, order, rank, link = terms[term, 0], terms[term, 1], terms[term, 2], terms[term, 3]
        for state in range(order):
            for feature in range(rank):
                column = np.uint64(first + state * rank + feature)
                for other in range(order):
                    weight = links[at, link + state * order + other]
                    read = np.uint64(first + other * rank + feature)
                    for row in _between(0, count):
                        target[row, column] = weight * source[row, read] + (target[row, column] if other else 0.0)


@_part
def _move_covariance(terms: Any, scales: Any, links: Any, at: int, moments: Any, work: Any) -> None:
    """Set P to TPTᵀ + Q. The mean rides along as the last row."""
    size, fixed = moments.shape[1], terms[0, 0]
    _move_rows(terms, links, at, moments, work, size + 1)
    _move_columns(terms, links, at, work, moments, fixed, size)
    for row in range(size + 1):
        if row < fixed or row == size:
            for column in _between(fixed, size):
                moments[row, column] = work[row, column]
    for row in _between(fixed, size):
        for column in _between(0, row):
            moments[row, column] = moments[column, row]
    for term in range(len(terms)):
        first, order, rank, link = terms[term, 0], terms[term, 1], terms[term, 2], terms[term, 3]
        for state in range(order):
            for other in range(order):
                fresh = scales[term] * links[at, link + (order + state) * order + other]
                for feature in range(rank):
                    moments[first + state * rank + feature, first + other * rank + feature] += fresh


@_part
def _move_root(terms: Any, scales: Any, links: Any, at: int, moments: Any, work: Any, small: Any) -> None:
    """Set F to a root of TPTᵀ + Q, by reflections that fold the rows of FTᵀ into a root of Q."""
    size, fixed = moments.shape[1], terms[0, 0]
    _move_rows(terms, links, at, moments, work, size + 1)
    for column in _between(fixed, size):
        for row in _between(0, fixed):
            moments[row, column] = work[row, column]
        for row in _between(fixed, size):
            moments[row, column] = 0.0
        moments[size, column] = work[size, column]
    for term in range(len(terms)):
        first, order, rank, link = terms[term, 0], terms[term, 1], terms[term, 2], terms[term, 3]
        for state in range(order):
            for other in range(order):
                small[state, other] = scales[term] * links[at, link + (order + state) * order + other]
        _factorise(small, order)
        for state in range(order):
            for other in range(state, order):
                for feature in range(rank):
                    moments[first + state * rank + feature, first + other * rank + feature] = small[state, other]
    for pivot in range(fixed, size):
        head, square = moments[pivot, pivot], 0.0
        for row in _between(fixed, size):
            square += work[row, pivot] ** 2
        if square < 1e-300:
            continue
        norm = math.copysign(math.sqrt(head * head + square), head)
        head, moments[pivot, pivot] = head + norm, -norm
        inverse = 1 / (norm * head)
        # The mean's row of the work is free by now, and holds each column's product with the reflection.
        for column in _between(pivot + 1, size):
            work[size, column] = head * moments[pivot, column]
        for row in _between(fixed, size):
            weight = work[row, pivot]
            for column in _between(pivot + 1, size):
                work[size, column] += weight * work[row, column]
        for column in _between(pivot + 1, size):
            moments[pivot, column] -= head * inverse * work[size, column]
        for row in _between(fixed, size):
            weight = work[row, pivot] * inverse
            for column in _between(pivot + 1, size):
                work[row, column] -= weight * work[size, column]


@_part
def _project(moments: Any, is_root: bool, reads: Any, at: int, projected: Any) -> tuple[float, float]:
    """Return the mean and the variance of what a row reads, and set ``projected`` to the moments times its reads."""
    size, variance = moments.shape[1], 0.0
    for row in range(size + 1):
        total = 0.0
        for column in range(size):
            total += moments[row, column] * reads[at, column]
        projected[row] = total
    for row in range(size):
        variance += projected[row] * (projected[row] if is_root else reads[at, row])
    return projected[size], variance


@_part
def _observe_in_covariance(moments: Any, projected: Any, variance: float, error: float) -> None:
    size, inverse = moments.shape[1], 1 / math.sqrt(variance)
    for row in range(size):
        projected[row] *= inverse
    projected[size] = -error * inverse
    for row in range(size + 1):
        weight = projected[row]
        for column in range(size):
            moments[row, column] -= weight * projected[column]


@_part
def _observe_in_root(moments: Any, projected: Any, noise: float, error: float, gain: Any) -> None:
    """Rotate each row of F into the noise's, from the last up, which keeps F triangular."""
    size, total, deviation = moments.shape[1], noise, math.sqrt(noise)
    for column in range(size):
        gain[column] = 0.0
    for row in range(size - 1, -1, -1):
        total += projected[row] ** 2
        if total > 0:
            before, deviation = deviation, math.sqrt(total)
            inverse = 1 / deviation
            cosine, sine = before * inverse, projected[row] * inverse
            for column in _between(row, size):
                own, gathered = moments[row, column], gain[column]
                moments[row, column], gain[column] = cosine * own - sine * gathered, cosine * gathered + sine * own
    for column in range(size):
        moments[size, column] += gain[column] * (error / deviation)


@_loop
def advance(system: Any, links: Any, reads: Any, rows: Any, limit: float, state: Any, results: Any) -> Any:
    """Take in some rows, and return is_root, the strain, the worst variance ratio and error, and whether it failed.

    Args:
        system: The ``terms``, their scales, each state's variance and truncation error, and whether P has a root.
        links: (m, links), each from the row before.
        reads: (m, states).
        rows: (2, m): the residuals, which are NaN where missing, and the noise.
        limit: A row that is more than this many deviations out is skipped.
        state: The moments, (states + 1, states), whose last row is the mean; is_root; and the strain.
        results: (3, m), for the mean and the variance of each row before it is seen, and whether it was skipped.
    """
    (terms, scales, priors, has_root), (moments, is_root, strain) = system, state
    size = moments.shape[1]
    fixed, order = (terms[0, 0], terms[:, 1].max()) if len(terms) else (size, 0)
    work, small, projected, gain = np.empty_like(moments), np.empty((order, order)), np.empty(size + 1), np.empty(size)
    ratio = worst_error = 0.0
    for at in range(len(reads)):
        if len(terms) and is_root:
            _move_root(terms, scales, links, at, moments, work, small)
        elif len(terms):
            _move_covariance(terms, scales, links, at, moments, work)
        residual, noise = rows[0, at], rows[1, at]
        if has_root and not is_root and not math.isnan(residual):
            still = read = 0.0
            for column in range(size):
                read += reads[at, column] ** 2 * moments[column, column]
                still = read if column < fixed else still
            strain += still / max(noise, 1e-300)
            if read > _MAX_SHRINKAGE * noise or strain > _MAX_STRAIN:
                _factorise(moments, size)
                is_root = True
        mean, variance = _project(moments, is_root, reads, at, projected)
        variance, error = variance + noise, residual - mean
        results[0, at], results[1, at], results[2, at] = mean, max(variance, 0.0), 0.0
        if math.isnan(residual):
            continue
        if limit < math.inf and abs(error) > limit * math.sqrt(results[1, at]):
            results[2, at] = 1.0
            continue
        prior = truncated = 0.0
        for column in range(size):
            prior += reads[at, column] ** 2 * priors[0, column]
            truncated += reads[at, column] ** 2 * priors[1, column]
        if variance <= (_SINGULAR * prior if noise == 0 else 0.0):
            return is_root, strain, ratio, worst_error, True
        ratio, worst_error = max(ratio, prior / variance), max(worst_error, truncated / variance)
        if is_root:
            _observe_in_root(moments, projected, noise, error, gain)
        else:
            _observe_in_covariance(moments, projected, variance, error)
    return is_root, strain, ratio, worst_error, False


@_loop
def carry_on(system: Any, links: Any, reads: Any, moments: Any, is_root: Any, sources: Any, results: Any) -> None:
    """Set the ``results``, (2, m), to each row's mean and variance, given the state whose number is in ``sources``."""
    terms, scales, size = system[0], system[1], reads.shape[1]
    carried, projected = np.empty((1, size)), np.empty(size + 1)
    for at in range(len(reads)):
        fresh = 0.0
        for column in range(size):
            carried[0, column] = reads[at, column]
        for term in range(len(terms)):
            first, order, rank, link = terms[term, 0], terms[term, 1], terms[term, 2], terms[term, 3]
            for feature in range(first, first + rank):
                for state in range(order):
                    moved = added = 0.0
                    for other in range(order):
                        read = reads[at, feature + other * rank]
                        moved += read * links[at, link + other * order + state]
                        added += read * links[at, link + (order + other) * order + state]
                    carried[0, feature + state * rank] = moved
                    fresh += scales[term] * added * reads[at, feature + state * rank]
        mean, variance = _project(moments[sources[at]], is_root[sources[at]], carried, 0, projected)
        results[0, at], results[1, at] = mean, max(variance + fresh, 0.0)


@_loop
def write_season(x: Any, column: int, table: Any, reads: Any, start: int) -> None:
    """Write the features of a `Periodic` with this ``table`` into the reads, from the state ``start`` on."""
    period, count = table[0], len(table) // 2 - 1
    for at in range(len(x)):
        angle = np.fmod(x[at, column], period) * (2 * math.pi / period)
        first = turned = complex(math.cos(angle), math.sin(angle))
        reads[at, start] = table[1]
        for number in range(1, count + 1):
            reads[at, start + number] = turned.real * table[1 + number]
            reads[at, start + count + number] = turned.imag * table[1 + count + number]
            turned *= first
