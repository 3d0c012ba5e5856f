"""A kernel's forced method runs or warns, wherever the kernel stands."""

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal

from kp_gpytorch import KPMaternKernel, full_grid
from kp_gpytorch.solvers.forcing import UnusedMethodWarning
from tests.support import Model, assert_close, log_likelihood, make_likelihood, operator_of, routes_taken

LINE = torch.linspace(0, 1, 30, dtype=torch.float64).unsqueeze(-1)


def matern(method, nu=1.5, **options):
    return KPMaternKernel(nu, method, **options).initialize(lengthscale=0.05)


class Nugget(kernels.Kernel):
    """No rule converts it, since its diagonal depends on which tensors it is given."""

    def forward(self, x1, x2, **params):
        return 1 + torch.eye(x1.shape[-2], x2.shape[-2])


def density(covariance):
    size = covariance.shape[-1]
    return MultivariateNormal(torch.zeros(size), covariance.add_jitter(0.1)).log_prob(torch.arange(size).sin())


def stacked(method):
    parts = [MultivariateNormal(torch.zeros(30), matern(each)(LINE)) for each in ("auto", method)]
    return MultitaskMultivariateNormal.from_independent_mvns(parts).lazy_covariance_matrix


PLACES = {
    "first in a sum": lambda method: (matern(method) + matern("auto", 0.5))(LINE),
    "last in a sum": lambda method: (kernels.LinearKernel() + kernels.ScaleKernel(matern(method)))(LINE),
    "a sum in forward": lambda method: matern("auto", 0.5)(LINE) + matern(method)(LINE),
    "a season": lambda method: (kernels.PeriodicKernel() * matern(method))(LINE),
    "a product in forward": lambda method: kernels.PeriodicKernel()(LINE) * matern(method)(LINE),
    "tasks": lambda method: kernels.MultitaskKernel(matern(method), 2)(LINE),
    "scattered": lambda method: matern(method)(LINE.mul(torch.tensor([7.0, 11.0])).sin()),
    "a noisy grid": lambda method: matern(method)(full_grid(LINE[:9, 0], LINE[:8, 0])),
    "times a dense matrix": lambda method: matern(method)(LINE) * (1 + torch.eye(30)),
    "plus a dense matrix": lambda method: matern(method)(LINE) + torch.eye(30),
    "times a kernel with no rule": lambda method: (Nugget() * matern(method))(LINE),
    "plus a kernel with no rule": lambda method: (Nugget() + matern(method))(LINE),
    "inducing points": lambda method: kernels.InducingPointKernel(matern(method), LINE[::6], make_likelihood(0.1))(
        LINE
    ),
}
#: Where the Kalman filter can run. Packets can run in none of the places.
FILTERED = {"first in a sum", "last in a sum", "a sum in forward", "tasks", "a noisy grid"}


@pytest.mark.parametrize("method", ["packets", "state_space"])
@pytest.mark.parametrize("place", PLACES)
def test_a_forced_method_runs_or_warns(place, method):
    torch.manual_seed(0)
    expected = density(PLACES[place]("auto"))
    torch.manual_seed(0)
    if method == "state_space" and place in FILTERED:
        with routes_taken() as taken:
            found = density(PLACES[place](method))
        assert taken == {"kronecker_eigen" if "grid" in place else "state_space"}
    else:
        with pytest.warns(UnusedMethodWarning, match=f'"{method}" cannot'):
            found = density(PLACES[place](method))
    assert_close(found, expected, 1e-10)


@pytest.mark.parametrize("method", ["packets", "state_space"])
def test_a_forced_method_runs_where_another_is_cheaper(method):
    with routes_taken() as taken:
        density(stacked(method))
    assert method in taken
    assert matern(method)(full_grid(LINE[:4, 0], LINE[:3, 0])).method == "kronecker"
    even = matern(method)(LINE)
    assert even.method == even.add_jitter(0.1).method == method


def test_a_method_that_trains_and_cannot_predict_warns_then_and_once():
    model = Model(LINE, LINE[:, 0].sin(), matern("state_space") + kernels.LinearKernel(), make_likelihood(0.1))
    assert operator_of(model).method == "state_space" and log_likelihood(model).isfinite()
    with pytest.warns(UnusedMethodWarning, match='"dense" ran instead'):
        model.eval()(LINE[:3] + 0.01).variance  # noqa: B018
    assert model(LINE[:3] + 0.02).variance.min() > 0


def test_two_methods_in_one_covariance_warn():
    kernel = matern("packets", active_dims=[0]) * matern("state_space", active_dims=[1])
    with pytest.warns(UnusedMethodWarning, match="force both"):
        kernel(full_grid(LINE[:4, 0], LINE[:3, 0])).logdet()


def test_a_transform_warns_and_a_second_derivative_does_not():
    matrix, y = matern("packets")(LINE).add_jitter(0.1), LINE[:, 0].sin().requires_grad_()
    (gradient,) = torch.autograd.grad(matrix.inv_quad(y), y, create_graph=True)
    with pytest.warns(UnusedMethodWarning), gpytorch.settings.debug(False):
        assert_close(torch.func.grad(matrix.inv_quad)(y), gradient, 1e-9)
