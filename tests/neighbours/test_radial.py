import math
from functools import partial

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel

from kp_gpytorch.covariance.radial import radial
from tests.composites import gradients, having
from tests.support import assert_close


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5, math.inf])
@pytest.mark.parametrize("columns", [2, 3])
def test_it_is_the_stock_kernel_with_derivatives_of_every_order(nu, columns):
    kind = RBFKernel if nu == math.inf else partial(MaternKernel, nu)
    kernel = having(
        kind(ard_num_dims=columns, batch_shape=torch.Size([2])), lengthscale=0.3 + torch.rand(2, 1, columns)
    )
    left, right = torch.rand(4, 1, 5, columns, requires_grad=True), torch.rand(6, columns, requires_grad=True)
    ours, theirs = radial(left, right, kernel.lengthscale, nu), kernel(left, right).to_dense()
    seed = torch.randn_like(ours)
    assert_close(ours, theirs, 1e-12)
    assert_close(*(gradients(seed * each, kernel, left, right) for each in (ours, theirs)), 1e-10)

    def between(points):
        return radial(points, right.detach(), kernel.lengthscale.detach(), nu)

    assert torch.autograd.gradgradcheck(between, [left], fast_mode=True)
    assert_close(torch.func.jacrev(between)(left), torch.autograd.functional.jacobian(between, left), 1e-12)
    assert between(left[..., :0, :]).shape == (4, 2, 0, 6)


def test_points_far_from_the_first_keep_their_distances():
    x = torch.tensor([[0.0, 0, 0], [2.0**30, 0, 0], [2.0**30 + 1, 0, 0]])
    assert_close(radial(x, x, torch.tensor([[0.5**0.5]]), math.inf)[1, 2], torch.tensor(-1.0).exp(), 1e-6)


def test_a_tie_has_no_gradient():
    x = torch.rand(1, 2).repeat(3, 1).requires_grad_()
    assert not torch.autograd.grad(radial(x, x, torch.ones(1, 1), 0.5).sum(), x)[0].any()
