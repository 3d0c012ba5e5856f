"""Outputs that each have a kernel of their own, joined by `from_independent_mvns`."""

import gpytorch
import pytest
import torch
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal

from tests.composites import OURS, P, S
from tests.support import assert_close, log_likelihood, routes_taken, structured_only, targets


class Independent(gpytorch.models.ExactGP):
    def __init__(self, size, kernels):
        x = torch.rand(size, 1)
        y = torch.stack([targets(x), targets(-x)], -1)
        super().__init__(x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(2))
        self.kernels = torch.nn.ModuleList(kernels)

    def forward(self, x):
        outputs = [MultivariateNormal(torch.zeros(x.shape[:-1]), kernel(x)) for kernel in self.kernels]
        return MultitaskMultivariateNormal.from_independent_mvns(outputs)


def two_kernels():
    return [S(OURS.M(1.5, 0.2)), OURS.M(2.5, 0.4) + P(0.3)]


@pytest.mark.parametrize("size", [5, 700])
def test_each_output_is_its_own_regression(size):
    model, new = Independent(size, two_kernels()), torch.rand(7, 1)
    (x,), noises = model.train_inputs, model.likelihood.noise + model.likelihood.task_noises
    value, posterior, expected = log_likelihood(model), model.eval()(new), 0
    for task, (kernel, y) in enumerate(zip(model.kernels, model.train_targets.T)):
        matrix, cross = kernel(x).to_dense() + noises[task] * torch.eye(size), kernel(new, x).to_dense()
        expected += torch.distributions.MultivariateNormal(0 * y, matrix).log_prob(y) / (2 * size)
        explained = cross @ torch.linalg.solve(matrix, cross.T)
        assert_close(posterior.mean[:, task], cross @ torch.linalg.solve(matrix, y), 1e-9)
        assert_close(posterior.variance[:, task], kernel(new, diag=True) - explained.diagonal(), 1e-9)
    assert_close(value, expected, 1e-10)


def test_they_stay_linear():
    model = Independent(20_000, two_kernels())
    with structured_only(5000), routes_taken() as taken, torch.no_grad():
        assert log_likelihood(model).isfinite() and model.eval()(torch.rand(9, 1)).variance.isfinite().all()
    assert taken == {"recurrence"}


def test_one_that_cannot_be_read_is_refused_before_it_is_formed():
    features = gpytorch.kernels.RFFKernel(8, num_dims=1)
    with pytest.raises(MemoryError, match="A dense 400000 x 400000"):
        log_likelihood(Independent(200_000, [OURS.M(1.5, 0.2), features]))
