import math

import pytest
import torch
from torch.func import grad, hessian, jacfwd, jacrev, vmap

from kp_gpytorch.covariance.sites import derivative_order


@pytest.mark.parametrize(
    ("transform", "expected"),
    [
        (grad, (1, 0)),
        (vmap, (0, 0)),
        (hessian, (2, 0)),
        (lambda function: jacfwd(jacfwd(function)), (2, 0)),
        (lambda function: jacfwd(jacrev(function), 1), (1, 1)),
    ],
)
def test_only_the_transforms_that_reach_a_tensor_count(transform, expected):
    found = []

    def function(*arguments):
        found.extend(derivative_order(2 * each, True) for each in arguments)
        return (arguments[0] * arguments[1]).sum()

    transform(function)(torch.rand(3), torch.rand(3))
    assert tuple(found) == expected


def test_autograd_and_forward_mode():
    x = torch.rand(3)
    with torch.autograd.forward_ad.dual_level():
        assert derivative_order(x, True) == 0
        assert derivative_order(torch.autograd.forward_ad.make_dual(x, x), True) == 1
    assert derivative_order(x.requires_grad_(), False) == 1
    assert derivative_order(x, True) == math.inf
