"""Models that ask for neighbours."""

from contextlib import contextmanager
from unittest import mock

import torch
from gpytorch.kernels import MaternKernel

from kp_gpytorch import accelerate
from kp_gpytorch.solvers.neighbours.plan import Effort, Efforts
from tests.composites import S, having
from tests.support import Model, make_likelihood, routes_taken, taking, targets


def radial(nu, lengthscale, dimensions=2, **kwargs):
    return S(having(MaternKernel(nu, ard_num_dims=dimensions, **kwargs), lengthscale=lengthscale), 1.0, **kwargs)


def scattered(size, neighbours, dimensions=2, nu=1.5, lengthscale=0.3, noise=0.02):
    x = torch.rand(size, dimensions)
    model = Model(x, targets(x), radial(nu, lengthscale, dimensions), make_likelihood(noise))
    return accelerate(model, neighbours=neighbours)


@contextmanager
def only_neighbours(group=None, shared=None, rank=None, predicting=None):
    """The route runs at any size, and no other does. Sizes that are given replace its own."""
    effort = Effort(group, shared, rank, predicting)
    fixed = {"training": [effort], "predicting": [effort, effort]} if group else {"of": Efforts.of}
    with mock.patch.multiple(Efforts, **fixed), taking("neighbours"), routes_taken() as names:
        yield
    assert names == {"neighbours"}


def root_mean_square(values):
    return values.square().mean().sqrt().item()
