"""Points far from all the others change neither which neighbours the others get, nor how many."""

import pytest
import torch
from gpytorch import kernels

from kp_gpytorch import accelerate
from kp_gpytorch.solvers.neighbours.choice import for_predicting, for_training
from tests.support import taking

SIZE = 1000


def moved(rows, offsets):
    def change(x):
        x[rows] += torch.tensor(offsets)
        return x

    return change


DESIGNS = {
    "the first point": moved(0, 1e12),
    "one coordinate": moved(500, [0.0, -1e12]),
    "not so far": moved(0, 1e3),
    "at several distances": moved([0, 1, 2], [[1e4], [-1e9], [1e15]]),
    "a tenth of the points": moved(slice(SIZE // 10), 1e12),
    "half of the points": moved(slice(SIZE // 2), [1e9, 0.0]),
}


def covariance(x):
    kernel = kernels.MaternKernel(1.5, ard_num_dims=2).initialize(lengthscale=torch.tensor([0.1, 0.3]))
    return accelerate(kernel, neighbours=30)(x).add_jitter(0.05)


@pytest.mark.sampled(2)
@pytest.mark.parametrize("name", DESIGNS)
@torch.no_grad()
def test_far_points_cost_no_knots_and_no_accuracy(name):
    x = torch.rand(SIZE, 2)
    near, far = covariance(x), covariance(DESIGNS[name](x.clone()))
    for choose in for_training, for_predicting:
        usual, found = choose(near.problem()), choose(far.problem())
        assert found.sizes.knots <= usual.sizes.knots and found.sizes.shared <= usual.sizes.shared
        assert found.plan.geometry.reach == pytest.approx(usual.plan.geometry.reach, rel=0.6)
    with taking("neighbours"):
        assert far.method == "neighbours"
        approximate = far.logdet()
    distances = 3**0.5 * ((far.x.unsqueeze(1) - far.x) / torch.tensor([0.1, 0.3])).norm(dim=-1)
    exact = ((1 + distances) * (-distances).exp() + 0.05 * torch.eye(SIZE)).logdet()
    assert abs(approximate - exact) < 0.02 * SIZE
