"""Gaussian process regression in mpmath, for where float64 cannot judge."""

from functools import cached_property

import mpmath
import torch

mp = mpmath.mp.clone()
mp.prec = 500


def matern(nu, distance):
    p = int(nu)
    t = mp.sqrt(2 * nu) * abs(distance)
    terms = (mp.factorial(p + i) / (mp.factorial(i) * mp.factorial(p - i)) * (2 * t) ** (p - i) for i in range(p + 1))
    return mp.exp(-t) * mp.factorial(p) / mp.factorial(2 * p) * sum(terms)


def rows(x):
    return [[mp.mpf(value) for value in row] for row in x.reshape(len(x), -1).tolist()]


class PreciseGP:
    """The model of `support.make_model`: outputscale 1.7, mean 0.2 and the product kernel."""

    def __init__(self, x, y, nu, lengthscale, noise=0.0):
        self.arguments = x, y, nu, mp.mpf(lengthscale), mp.mpf(noise)
        self.x, self.residual = rows(x), [value - mp.mpf(0.2) for (value,) in rows(y)]
        self.nu, self.lengthscale, self.noise = self.arguments[2:]
        self.correlations = {}

    def kernel(self, left, right):
        result = mp.mpf(1.7)
        for distance in (abs(a - b) for a, b in zip(left, right)):
            if distance not in self.correlations:
                self.correlations[distance] = matern(self.nu, distance / self.lengthscale)
            result *= self.correlations[distance]
        return result

    @cached_property
    def lower(self):
        lower = []
        for index, point in enumerate(self.x):
            row = self.whiten([self.kernel(point, other) for other in self.x[:index]], lower)
            lower.append([*row, mp.sqrt(self.kernel(point, point) + self.noise - mp.fdot(row, row))])
        return lower

    def whiten(self, vector, lower=None):
        result = []
        for value, row in zip(vector, self.lower if lower is None else lower):
            result.append((value - mp.fdot(row, result)) / row[-1])
        return result

    def log_likelihood(self):
        """For each point, as GPyTorch reports it."""
        white = self.whiten(self.residual)
        logdet = 2 * sum(mp.log(row[-1]) for row in self.lower)
        return -(mp.fdot(white, white) + logdet) / (2 * len(white)) - mp.log(2 * mp.pi) / 2

    def lengthscale_gradient(self):
        x, y, nu, lengthscale, noise = self.arguments
        step = mp.mpf(2) ** -120
        return float((PreciseGP(x, y, nu, lengthscale + step, noise).log_likelihood() - self.log_likelihood()) / step)

    def predict(self, x):
        white = self.whiten(self.residual)
        crosses = [self.whiten([self.kernel(point, other) for other in self.x]) for point in rows(x)]
        mean = [float(mp.fdot(cross, white) + mp.mpf(0.2)) for cross in crosses]
        return torch.tensor(mean), torch.tensor([float(mp.mpf(1.7) - mp.fdot(cross, cross)) for cross in crosses])
