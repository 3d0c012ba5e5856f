"""Parameters that `fit` has no rule for: they are fitted in any units, and have the standard errors of a Hessian."""

import math

import numpy as np
import pytest
import scipy.optimize
import torch
from gpytorch import kernels
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.means import Mean
from linear_operator.operators import DiagLinearOperator

from kp_gpytorch import FitWarning, KPExactGP, KPWienerKernel, fit
from tests.fitting.cases import Model, dense_log_likelihood, matern, raw_series

SIZE = 200


class Formula(Mean):
    def __init__(self, shape, start):
        super().__init__()
        self.shape, self.p = shape, torch.nn.Parameter(torch.tensor(start, dtype=torch.float64))

    def forward(self, x):
        return self.shape(x[..., 0], *self.p)


def _decay(t, height, rate, floor):
    return height * (-rate * t).exp() + floor


def _parabola(t, a, b, c):
    return a + b * t + c * t**2


def _logistic(t, height, middle, width):
    return height * torch.sigmoid((t - middle) / width)


def _orbit(t, period, epoch, amplitude):
    return amplitude * torch.sin(2 * math.pi * (t - epoch) / period)


def _dips(t, period, epoch, depth, width):
    return -depth * (-(((period / math.pi / width) * torch.sin(math.pi * (t - epoch) / period)) ** 2)).exp()


#: The mean, its true values and its start, the first and the last time, and the spread of the correlated noise.
MEANS = {
    "decay in seconds": (_decay, [4e6, 2e-5, 9e5], [1, 1, 1], (0, 2e5), 3e4),
    "tiny decay": (_decay, [3e-7, 40, -1e-7], [1, 1, 1], (0, 0.1), 4e-9),
    "decay by a log-rate": (lambda t, a, k, b: _decay(t, a, k.exp(), b), [2e4, -9, 5e3], [1, 0, 0], (0, 3e4), 80),
    "decay by logarithms": (
        lambda t, a, k, b: _decay(t, a.exp(), (-k).exp(), b),
        [20, -12, 1e8],
        [0, 0, 0],
        (0, 2e-5),
        2e6,
    ),
    "parabola in years": (_parabola, [-1.6e9, 1.6e6, -400], [0, 0, 0], (1990, 2010), 500),
    "logistic in years": (_logistic, [8e4, 2003, 2.5], [1, 1, 1], (1985, 2020), 900),
    "orbit in Julian days": (_orbit, [4.2, 2457001.3, 30], [4.203, 2457001.0, 5], (2457000, 2457150), 4),
    "transit": (_dips, [3.7, 1.2, 2e-3, 0.2], [3.69, 1.25, 1e-3, 0.3], (0, 20), 1e-4),
}


def _correlation(t, lengthscale):
    distance = 3**0.5 * (t - t[:, None]).abs() / lengthscale
    return (1 + distance) * (-distance).exp()


def _series(name, seed=0):
    shape, truth, _, (first, last), spread = MEANS[name]
    generator = torch.Generator().manual_seed(seed)
    t = first + (last - first) * torch.rand(SIZE, generator=generator).sort().values
    covariance = spread**2 * (_correlation(t, (last - first) / 30) + 0.2 * torch.eye(SIZE))
    normal = torch.distributions.MultivariateNormal(shape(t, *torch.tensor(truth).double()), covariance)
    y = normal.mean + normal.scale_tril @ torch.randn(SIZE, generator=generator)
    return t, y, normal.log_prob(y).item()


def _newton(function, values):
    """Return the gain that Newton's step promises and the standard errors, from autograd's Hessian."""
    gradient = torch.autograd.functional.jacobian(function, values)
    hessian = -torch.autograd.functional.hessian(function, values)
    scale = hessian.diagonal().sqrt()
    inverse = (hessian / scale / scale[:, None]).inverse() / scale / scale[:, None]
    return (gradient @ inverse @ gradient).item() / 2, inverse.diagonal().sqrt()


def _flat(by_name):
    return torch.cat([*map(torch.ravel, by_name.values())])


@pytest.mark.sampled(3)
@pytest.mark.parametrize("name", MEANS)
def test_a_mean_reaches_the_maximum_and_has_the_hessians_standard_errors(name):
    (shape, _, start, _, _), (t, y, at_truth) = MEANS[name], _series(name)
    result = fit(KPExactGP(t, y, matern(), Formula(shape, start)), standard_errors=True)

    def log_likelihood(values):
        noise, *mean, variance, lengthscale = values
        covariance = variance * _correlation(t, lengthscale) + noise * torch.eye(SIZE)
        return torch.distributions.MultivariateNormal(shape(t, *mean), covariance).log_prob(y)

    gain, errors = _newton(log_likelihood, _flat(result.parameters))
    assert result.converged and SIZE * result.log_likelihood > at_truth and 0 <= gain < 0.01
    torch.testing.assert_close(_flat(result.standard_errors), errors, rtol=0.05, atol=0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["parabola in years", "orbit in Julian days"])
def test_a_climb_with_no_search_is_not_called_converged_short_of_the_maximum(name):
    (shape, truth, _, _, _), (t, y, _) = MEANS[name], _series(name)
    best = fit(model := Model(t, y, matern(), Formula(shape, truth))).log_likelihood
    fresh = Model(t, y, matern(), Formula(shape, truth))
    fresh.load_state_dict(model.state_dict())
    fresh.mean_module.p.data[-1] *= 1.001 if name.startswith("parabola") else 0.5
    result = fit(fresh, search=False)
    assert result.converged and SIZE * (best - result.log_likelihood) < 0.01


def test_each_series_of_a_batch_gets_its_own_mean():
    series = [_series(name) for name in ("decay in seconds", "tiny decay")]
    times, targets, at_truth = zip(*series)
    result = fit(KPExactGP(list(times), list(targets), matern(), Formula(_decay, [1, 1, 1])))
    assert result.converged and (SIZE * result.log_likelihood > torch.tensor(at_truth)).all()


def test_a_mean_that_forward_computes_from_the_models_own_parameters():
    class Line(Model):
        def forward(self, x):
            return MultivariateNormal(self.mean_module(x) + self.slope * x[:, 0], self.covar_module(x))

    x, y = raw_series()
    model = Line(x, y + 3e-3 * x)
    model.slope = torch.nn.Parameter(torch.zeros(()))
    result = fit(model)
    assert result.converged and result.log_likelihood >= fit(Model(x, y)).log_likelihood
    assert model.slope.item() == pytest.approx(3e-3, rel=0.05)


class Cauchy(kernels.Kernel):
    """Its amplitude is a logarithm with no constraint."""

    has_lengthscale = True

    def __init__(self):
        super().__init__()
        self.log_amplitude = torch.nn.Parameter(torch.zeros(()))

    def forward(self, x1, x2, **params):
        return (2 * self.log_amplitude).exp() / (1 + ((x1 - x2.mT) / self.lengthscale).square())


@pytest.mark.sampled(1)
@pytest.mark.parametrize(("x_unit", "y_unit"), [(1.0, 1e3), (1e-10, 0.1)])
def test_a_kernel_of_the_users_own_fits_as_the_same_stock_one_does(x_unit, y_unit):
    x, y = raw_series(60)
    x, y, known = x_unit * (x - 1.7e9), y_unit * y, kernels.RQKernel()
    known.alpha = 1.0
    known.raw_alpha.requires_grad_(False)
    result = fit(Model(x, y, Cauchy()))
    assert result.converged
    assert result.log_likelihood == pytest.approx(fit(Model(x, y, kernels.ScaleKernel(known))).log_likelihood, abs=1e-4)


@pytest.mark.slow
def test_a_warp_in_seconds():
    class Warped(Model):
        def forward(self, x):
            return super().forward((x / self.knee).asinh())

    x = 1e7 * torch.rand(150) ** 2
    y = torch.sin(6 * (x / 3e5).asinh()) + 0.1 * torch.randn(150)
    model = Warped(x, y, matern(2.5))
    model.knee = torch.nn.Parameter(torch.ones(()))
    result = fit(model)
    assert result.converged and result.log_likelihood >= fit(Model((x / 3e5).asinh(), y, matern(2.5))).log_likelihood


def test_a_parameter_of_the_likelihood():
    class Growing(GaussianLikelihood):
        def _shaped_noise_covar(self, shape, x, **kwargs):
            noise = super()._shaped_noise_covar(shape).diagonal()
            return DiagLinearOperator(noise * (self.rate * x[:, 0]).exp())

    x = 1e6 * torch.rand(150)
    y = torch.sin(x / 1e5) + 0.05 * (2e-6 * x).exp() * torch.randn(150)
    likelihood = Growing()
    likelihood.rate = torch.nn.Parameter(torch.zeros(()))
    result = fit(Model(x, y, likelihood=likelihood), standard_errors=True)
    # The log-variance is a line, whose slope has the error of a regression with a variance of 2.
    expected = (2 / (150 * x.var())).sqrt().item()
    assert result.converged and abs(likelihood.rate.item() - 4e-6) < 3 * expected
    assert result.standard_errors["likelihood.rate"].item() == pytest.approx(expected, rel=0.3)


@pytest.mark.parametrize("seed", range(3))
def test_only_the_factors_of_a_product_in_the_mean_are_undetermined(seed):
    t, y, _ = _series("decay in seconds", seed)
    mean = Formula(lambda t, first, second, rate, floor: _decay(t, first * second, rate, floor), [2e3, 2e3, 2e-5, 1e6])
    errors = fit(KPExactGP(t, y, matern(), mean), standard_errors=True)
    expected = fit(KPExactGP(t, y, matern(), Formula(_decay, [4e6, 2e-5, 1e6])), standard_errors=True).standard_errors
    found, values = errors.standard_errors["mean_module.p"], errors.parameters["mean_module.p"]
    assert found[:2].isinf().all() and (values[:2].abs() < 1e5).all()
    torch.testing.assert_close(found[2:], expected["mean_module.p"][1:], rtol=0.05, atol=0)


@pytest.mark.parametrize("size", [300, pytest.param(900, marks=pytest.mark.slow)])
def test_terms_that_vanish_leave_the_noise_its_standard_error(size):
    years = 1990 + 20 * torch.rand(size)
    kernel = kernels.ScaleKernel(KPWienerKernel(1)) + kernels.ConstantKernel() + kernels.LinearKernel()
    result = fit(Model(years, (years / 2).sin() + 0.1 * torch.randn(size), kernel), standard_errors=True)
    name = "likelihood.noise_covar.noise"
    assert (result.standard_errors[name] / result.parameters[name]).item() == pytest.approx((2 / size) ** 0.5, rel=0.1)


@pytest.mark.parametrize("y_unit", [1.0, 1e5])
def test_default_values_far_from_the_data_are_not_called_a_maximum(y_unit):
    x, y = raw_series()
    best = fit(Model(x, y_unit * y)).log_likelihood
    result = fit(Model(x, y_unit * y), search=False)
    assert result.converged and result.log_likelihood == pytest.approx(best, abs=1e-4)


def test_a_positive_parameter_of_the_mean_and_one_that_autograd_cannot_differentiate_twice():
    class Once(torch.autograd.Function):
        @staticmethod
        def forward(ctx, height, curve):
            ctx.save_for_backward(curve)
            return height * curve

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, gradient):
            return (gradient * ctx.saved_tensors[0]).sum(), None

    class Bump(Mean):
        def __init__(self):
            super().__init__()
            self.register_parameter("raw_height", torch.nn.Parameter(torch.zeros(())))
            self.register_constraint("raw_height", Positive())

        def forward(self, x):
            return Once.apply(self.raw_height_constraint.transform(self.raw_height), (-x[:, 0].square()).exp())

    x = torch.linspace(-9, 9, 100)
    y = 5e4 * (-x.square()).exp() + 300 * x.sin() + 100 * torch.randn(100)
    model = Model(x, y, mean=Bump())
    result = fit(model)
    model.mean_module.raw_height.requires_grad_(False)

    def loss(height):
        model.mean_module.raw_height.fill_(height)
        return -dense_log_likelihood(model).item()

    best = scipy.optimize.minimize_scalar(loss, (4e4, 6e4))
    assert result.converged and np.isclose(result.log_likelihood, -best.fun, atol=1e-5) and 4e4 < best.x < 6e4


def test_a_jitter_that_vanishes_is_at_its_bound_and_not_undetermined():
    errors = fit(KPExactGP(*raw_series(), matern(), errors=5.0), standard_errors=True).standard_errors
    assert [each.isnan().item() for each in errors.values()] == [name.endswith("noise") for name in errors]
    assert not any(each.isinf() for each in errors.values())


def test_two_offsets_share_their_sum_and_do_not_drift_apart():
    x, y = raw_series()
    result = fit(KPExactGP(x, y, matern(), Formula(lambda t, a, b: a + b + 0 * t, [0, 0])), standard_errors=True)
    assert result.converged and result.parameters["mean_module.p"].tolist() == pytest.approx([250, 250], abs=30)
    assert result.standard_errors["mean_module.p"].isinf().all()


def test_a_sharp_edge_is_searched_for_and_not_called_converged():
    t = torch.linspace(0, 1e3, 150)
    y = 40 * (t > 620) + (t / 50).sin() + torch.randn(150)
    model = KPExactGP(t, y, matern(), Formula(lambda t, height, edge: height * (t > edge), [20, 560]))
    with pytest.warns(FitWarning, match="mean_module.p, but has no gradient.*sigmoid"):
        result = fit(model, standard_errors=True)
    assert not result.converged and abs(model.mean_module.p[1] - 620) < 7
    assert result.standard_errors["mean_module.p"].isnan().tolist() == [False, True]


@pytest.mark.parametrize("width", [20, pytest.param(140, marks=pytest.mark.slow)])
def test_one_linear_layer_is_a_regression_in_any_units(width):
    class Regression(Mean):
        def __init__(self):
            super().__init__()
            self.layer = torch.nn.Linear(width, 1)

        def forward(self, x):
            return self.layer(x[..., 1:])[..., 0]

    x = torch.cat([torch.arange(400.0)[:, None], torch.randn(400, width)], 1)
    y = 1e6 * (50 + x[:, 1:] @ torch.randn(width) + (x[:, 0] / 20).sin() + 0.3 * torch.randn(400))
    result = fit(KPExactGP(x, y, matern(active_dims=[0]), Regression()))
    stock = fit(KPExactGP(x, y / 1e6, matern(active_dims=[0]), Regression()))
    assert result.converged and 400 * abs(result.log_likelihood + math.log(1e6) - stock.log_likelihood) < 0.05
    assert result.parameters["likelihood.noise_covar.noise"].item() < 1e11
