"""The posterior of a sum's terms and of its slope, from dense matrices alone."""

import torch

from kp_gpytorch import derivative_posterior, term_posteriors
from tests.support import assert_close


class Textbook:
    """``terms`` are dense kernels, ``noise`` is a matrix, and ``residual`` is flat. NaN rows are dropped."""

    def __init__(self, terms, x, residual, noise):
        self.terms, self.x = terms, x
        self.kept = ~residual.isnan().reshape(-1, residual.shape[-1]).any(0)
        self.matrix = (self.kernel(x, x) + noise)[..., self.kept, :][..., self.kept]
        self.residual = residual[..., self.kept]

    def kernel(self, left, right, terms=None):
        batch = torch.broadcast_shapes(left.shape[:-2], right.shape[:-2])
        pair = [each.expand(*batch, -1, -1) for each in (left, right)]
        return sum(term(*pair).to_dense() for term in terms or self.terms).detach()

    def moments(self, new, terms=None):
        cross = self.kernel(new, self.x, terms)[..., self.kept]
        gain = cross @ torch.linalg.inv(self.matrix)
        return (gain @ self.residual.unsqueeze(-1)).squeeze(-1), self.kernel(new, new, terms) - gain @ cross.mT

    def slopes(self, new, step=2e-4):
        """By central differences of the fourth order."""
        mean, covariance = self.moments(torch.cat([new + step * shift for shift in (-2, -1, 1, 2)], -2))
        stencil = torch.kron(torch.tensor([[1.0, -8, 8, -1]]) / (12 * step), torch.eye(mean.shape[-1] // 4))
        return mean @ stencil.T, stencil @ covariance @ stencil.T


def assert_moments(normal, mean, covariance, tolerance=1e-8):
    assert_close(*torch.broadcast_tensors(normal.mean.flatten(-len(normal.event_shape)), mean), tolerance, scale=1)
    assert_close(*torch.broadcast_tensors(normal.covariance_matrix, covariance), tolerance, scale=1)


def assert_one_posterior(model, book, new, prior_mean=0.0):
    """Predictions, terms and slopes. The terms need three derivatives, for the sake of the differences."""
    mean, covariance = book.moments(new)
    assert_moments(model(new), mean + prior_mean, covariance)
    for ours, term in zip(term_posteriors(model, new), book.terms, strict=True):
        assert_moments(ours, *book.moments(new, [term]))
    assert_moments(derivative_posterior(model, new), *book.slopes(new), 1e-6)


def assert_paths_follow(values, mean, variance):
    errors = (values - mean) / variance.sqrt()
    assert errors.mean(0).abs().max() < 4.5 / len(values) ** 0.5
    assert (errors.std(0) - 1).abs().max() < 0.2
