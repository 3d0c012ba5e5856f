"""A draw takes the quicker form, and where that is dense it warns only with a true reason."""

from unittest import mock

import pytest
import torch
from gpytorch import kernels
from gpytorch.distributions import MultivariateNormal

from kp_gpytorch import DenseFallbackWarning, KPMaternKernel, accelerate
from kp_gpytorch.solvers.semiseparable.route import BlockRoute
from tests.support import Model, make_likelihood, structured_only


def predictive(kernel, size, count):
    x = size * torch.rand(size)
    model = accelerate(Model(x, x.sin(), kernel, make_likelihood(0.1))).eval()
    return model.likelihood(model(size * torch.rand(count)))


@pytest.mark.sampled(3)
@pytest.mark.parametrize("count", [1500, 2000, 2100, 3000])
@pytest.mark.parametrize("kernel", [kernels.RBFKernel, lambda: KPMaternKernel(1.5) * kernels.PeriodicKernel()])
@torch.no_grad()
def test_a_few_thousand_points_of_a_series_are_drawn_in_linear_time(kernel, count):
    distribution = predictive(kernel(), 8000, count)
    assert distribution.lazy_covariance_matrix.method == "blocks"
    if count == 2100:
        with structured_only(1000):
            assert distribution.rsample().isfinite().all()


@pytest.mark.slow
@torch.no_grad()
def test_a_draw_that_is_dense_only_because_that_is_quicker_does_not_warn():
    prior = (KPMaternKernel(1.5) * kernels.PeriodicKernel())(torch.rand(2010)).add_jitter(0.1)
    with mock.patch.object(BlockRoute, "overhead", 1e6):
        for distribution in predictive(kernels.RBFKernel(), 100, 2010), MultivariateNormal(torch.zeros(2010), prior):
            assert not distribution.lazy_covariance_matrix.has_root()
            assert distribution.rsample().isfinite().all()
        assert prior.root_decomposition().root.shape == (2010, 2010)
    with pytest.warns(DenseFallbackWarning, match="An operation with no linear-time form"):
        prior.to_dense()


@pytest.mark.filterwarnings("error")
@torch.no_grad()
def test_a_draw_with_no_linear_route_says_why():
    x = torch.rand(2010, 2)
    with pytest.raises(DenseFallbackWarning, match="needs 6,030 states"):
        MultivariateNormal(torch.zeros(2010), KPMaternKernel()(x).add_jitter(0.1)).rsample()
    model = Model(x[:50], x[:50, 0], KPMaternKernel(), make_likelihood(0.1)).eval()
    with pytest.raises(DenseFallbackWarning, match="joint posterior is dense"):
        model(x).rsample()
