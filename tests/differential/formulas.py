"""Each kernel's textbook formula, in extended precision. Nothing here calls the package or GPyTorch."""

import math
from functools import cached_property

import numpy as np

from tests.differential.duals import Dual

#: For each ν, the coefficients of the polynomial in a Matérn kernel, before they are divided by the first.
MATERN = {0.5: [1], 1.5: [1, 1], 2.5: [3, 3, 1], 3.5: [15, 15, 6, 1], 4.5: [105, 105, 45, 10, 1]}


class Arguments:
    """What one node's formula reads: its columns of the two sets of points, its parameters and its children."""

    def __init__(self, node, path, points, values, precision, with_slopes):
        self.node, self.path, self.points, self.values = node, path, points, values
        self.precision, self.with_slopes = precision, with_slopes
        self.options, self.pi = node.options, precision.pi
        left, right = points
        self.pairs = [
            (precision.array(left[:, [column]]), precision.array(right[:, [column]].T)) for column in node.columns
        ]

    def number(self, value):
        return self.precision.array([[value]])

    @cached_property
    def lags(self):
        return [left - right for left, right in self.pairs]

    def each(self, name):
        """Return the entries of a parameter. Derivatives are taken in their logarithms."""
        name = f"{self.path}.{name}"
        entries = map(self.number, self.values[name].ravel().tolist())
        return [Dual(entry, {(name, at): entry} if self.with_slopes else {}) for at, entry in enumerate(entries)]

    def one(self, name):
        (entry,) = self.each(name)
        return entry

    def distances(self):
        return [abs(lag) / scale for lag, scale in zip(self.lags, self.each("raw_lengthscale"), strict=True)]

    def radius(self):
        return sum(each**2 for each in self.distances()).sqrt()

    def children(self):
        return [
            covariance(child, f"{self.path}.{name}", self.points, self.values, self.precision, self.with_slopes)
            for name, child in self.node.children.items()
        ]


def covariance(node, path, points, values, precision, with_slopes=False):
    """Return a tree's matrix between a pair of float64 ``points``. ``path`` is the tree's name in the model."""
    return FORMULAS[node.kind](Arguments(node, path, points, values, precision, with_slopes))


def _matern(a, nu, distance, derivative=0):
    """The Matérn function of the distance over the lengthscale, or a derivative of it."""
    rate, weights = Dual(a.number(2 * nu)).sqrt(), MATERN[nu]
    for _ in range(derivative):
        weights = [(power + 1) * above - own for power, (own, above) in enumerate(zip(weights, [*weights[1:], 0]))]
    t, polynomial = rate * distance, 0
    for weight in reversed(weights):
        polynomial = polynomial * t + weight
    return polynomial * (-t).exp() * (rate**derivative / MATERN[nu][0])


def _kronecker(outer, inner, size):
    """The Kronecker product with a square matrix of this size."""
    rows, columns = outer.value.shape

    def spread(values):
        return np.broadcast_to(values, (rows, columns)).repeat(size, 0).repeat(size, 1)

    return outer.map(spread) * Dual.of(inner).map(lambda values: np.tile(values, (rows, columns)))


def matern_with_slopes(a):
    (distance,), scale = a.distances(), a.one("raw_lengthscale")
    value, first, second = (_matern(a, a.options["nu"], distance, order) / scale**order for order in range(3))
    mixed = first * np.where(a.lags[0] < 0, -1, 1)
    corners = np.eye(4, dtype=int).reshape(4, 2, 2)
    return sum(_kronecker(block, corner, 2) for block, corner in zip((value, -mixed, mixed, -second), corners))


def oscillator(a):
    phase, damping = 2 * a.pi * abs(a.lags[0]) / a.one("raw_period_length"), 1 / (2 * a.one("raw_quality"))
    if damping.value < 1:
        root = (1 - damping**2).sqrt()
        return (-damping * phase).exp() * ((root * phase).cos() + damping / root * (root * phase).sin())
    root = (damping**2 - 1).sqrt()
    return sum((1 + sign * damping / root) / 2 * ((sign * root - damping) * phase).exp() for sign in (1, -1))


def wiener(a):
    first, last = (end(*a.pairs[0]) - a.number(a.options["origin"]) for end in (np.minimum, np.maximum))
    return Dual(first**2 * (3 * last - first) / 6 if a.options["order"] else first)


def _identity(a):
    left, right = a.points
    return Dual(a.precision.array(np.eye(len(left), len(right)) * (left is right)))


def features(a):
    """The kernel of `models.Features`."""
    rate = a.one("features.rate")
    s, t = (rate * ((each - a.number(a.options["centre"])) / a.number(a.options["span"])) for each in a.pairs[0])
    return 1 / (1 + (-s).exp()) / (1 + (-t).exp()) if a.options["is_gate"] else s.cos() * t.cos() + s * t


def periodic(a):
    sine = (a.pi * abs(a.lags[0]) / a.one("raw_period_length")).sin()
    return (-2 * sine**2 / a.one("raw_lengthscale")).exp()


def rational_quadratic(a):
    alpha = a.one("raw_alpha")
    return (-alpha * (1 + a.radius() ** 2 / (2 * alpha)).log()).exp()


def mixture(a):
    angle = 2 * a.pi * abs(a.lags[0])
    parts = zip(*(a.each(f"raw_mixture_{name}") for name in ("weights", "scales", "means")))
    return sum(weight * (-((angle * scale) ** 2) / 2).exp() * (angle * mean).cos() for weight, scale, mean in parts)


def piecewise(a):
    """Wendland's function with q = 1."""
    radius, power = a.radius(), len(a.pairs) // 2 + 3
    return (1 - radius) ** power * (power * radius + 1) * (radius.value < 1)


def _outer_square(entries):
    column = sum(entry * unit[:, None] for entry, unit in zip(entries, np.eye(len(entries), dtype=int)))
    return column * column.map(np.transpose)


def _diagonal(entries):
    return sum(entry * np.diag(unit) for entry, unit in zip(entries, np.eye(len(entries), dtype=int)))


def tasks(a):
    left, right = (each.astype(int) for each in a.pairs[0])
    matrix = _outer_square(a.each("covar_factor")) + _diagonal(a.each("raw_var"))
    return matrix.map(lambda values: values[left, right])


def multitask(a):
    count = a.options["num_tasks"]
    between = _outer_square(a.each("task_covar_module.covar_factor")) + _diagonal(a.each("task_covar_module.raw_var"))
    return _kronecker(*a.children(), between, count)


def noise_of_tasks(a):
    count = a.options["num_tasks"]
    own = (
        _outer_square(a.each("task_noise_covar_factor")) if a.options["rank"] else _diagonal(a.each("raw_task_noises"))
    )
    return _kronecker(_identity(a), own + a.one("raw_noise") * np.eye(count, dtype=int), count)


def _dot(a):
    return sum(left * right for left, right in a.pairs)


FORMULAS = {
    "matern": lambda a: math.prod(_matern(a, a.options["nu"], distance) for distance in a.distances()),
    "radial matern": lambda a: _matern(a, a.options["nu"], a.radius()),
    "matern with slopes": matern_with_slopes,
    "oscillator": oscillator,
    "wiener": wiener,
    "white": _identity,
    "features": features,
    "constant": lambda a: a.one("raw_constant") + 0 * _identity(a),
    "linear": lambda a: a.one("raw_variance") * _dot(a),
    "polynomial": lambda a: (a.one("raw_offset") + _dot(a)) ** a.options["power"],
    "cosine": lambda a: (a.pi * abs(a.lags[0]) / a.one("raw_period_length")).cos(),
    "periodic": periodic,
    "rbf": lambda a: (-sum(each**2 for each in a.distances()) / 2).exp(),
    "rq": rational_quadratic,
    "mixture": mixture,
    "piecewise": piecewise,
    "tasks": tasks,
    "multitask": multitask,
    "scale": lambda a: a.one("raw_outputscale") * a.children()[0],
    "sum": lambda a: sum(a.children()),
    "lcm": lambda a: sum(a.children()),
    "product": lambda a: math.prod(a.children()),
    # The likelihoods. A fixed noise belongs to the data.
    "learnt noise": lambda a: a.one("noise_covar.raw_noise") * _identity(a),
    "noise of tasks": noise_of_tasks,
    "fixed noise": lambda a: 0 * _identity(a),
    "no noise": lambda a: 0 * _identity(a),
}
