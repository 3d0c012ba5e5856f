"""Each exact route keeps its digits or warns. Every variance is measured against itself, in extended precision."""

import math
import warnings

import gpytorch
import mpmath
import numpy as np
import pytest
import torch
from gpytorch import kernels

from kp_gpytorch import KPMaternKernel, PrecisionLossWarning, accelerate, leave_one_out
from kp_gpytorch.diagnostics import EPSILON
from kp_gpytorch.solvers.semiseparable.recurrence import compiled_path
from kp_gpytorch.solvers.semiseparable.solver import SemiseparableSolver
from tests.composites import Multitask
from tests.support import Model, make_likelihood, operator_of, routes_taken, taking

LONG = np.longdouble
needs_long_double = pytest.mark.skipif(np.finfo(LONG).eps > 1e-18, reason="long double is no longer than float64")


def whitened(matrix, columns):
    """L⁻¹·columns and log det, in long double."""
    work, size = np.hstack([matrix, columns]), len(matrix)
    logdet = 0
    for row in range(size):
        work[row, row:] -= work[:row, row] @ work[:row, row:]
        logdet += np.log(work[row, row])
        work[row, row:] /= np.sqrt(work[row, row])
    return work[:, size:], logdet


class LateTasks:
    """A smooth Matérn-5/2 times three tasks, of which only one is ``alone`` in a part of [0, 1]."""

    def __init__(self, noise, alone, part, on_sites=False, size=320):
        times, tasks = torch.linspace(0, 1, size), torch.arange(size) % 3
        tasks[(times >= part[0]) & (times <= part[1])] = alone
        self.x, self.y, self.noise = torch.stack([times, tasks.double()], 1), times.sin(), noise
        self.new = torch.cartesian_prod(torch.linspace(0, 1, 23), torch.arange(3.0))
        index = kernels.IndexKernel(3, rank=1, active_dims=[1])
        index.covar_factor.data.fill_(0.8)
        index.var = torch.full((3,), 0.5)
        self.matern = KPMaternKernel(2.5, active_dims=[0]).initialize(lengthscale=15.0)
        if on_sites:
            index = kernels.MaternKernel(0.5, active_dims=[1])
        self.model = Model(self.x, self.y, self.matern * index, make_likelihood(noise))
        self.tasks = index(self.new[:3]).to_dense().detach().numpy().astype(LONG)

    def between(self, left, right, stretch=1):
        left, right = (each.numpy().astype(LONG) for each in (left, right))
        t = np.sqrt(LONG(5)) * abs(left[:, :1] - right[:, 0]) / (LONG(self.matern.lengthscale.item()) * stretch)
        return (1 + t + t * t / 3) * np.exp(-t) * self.tasks[left[:, 1].astype(int)][:, right[:, 1].astype(int)]

    def whiten(self, columns, stretch=1):
        return whitened(self.between(self.x, self.x, stretch) + self.noise * np.eye(len(self.x), dtype=LONG), columns)

    def variances(self, x):
        explained = (self.whiten(self.between(self.x, x))[0] ** 2).sum(0)
        return torch.from_numpy((self.between(x, x).diagonal() - explained).astype(float))

    def solver(self, use_compiled):
        return SemiseparableSolver(operator_of(self.model).detach().problem(), 0, use_compiled)


def relative_error(actual, expected):
    return float(((actual - expected) / expected).abs().max())


def with_warnings(compute):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = compute()
    return result, any(each.category is PrecisionLossWarning for each in caught)


@pytest.mark.sampled(3)
@needs_long_double
@pytest.mark.parametrize("part", [(0, 0.15), (0.85, 1), (0, 0.6), (0.4, 1)])
@pytest.mark.parametrize("alone", [0, 2])
@pytest.mark.parametrize(("noise", "two_ended"), [(1e-2, True), (1e-5, True), (1e-6, False), (1e-8, False)])
def test_the_variance_of_a_task_outside_its_data(monkeypatch, part, alone, noise, two_ended):
    monkeypatch.setattr(compiled_path, "TWO_ENDED_WORK", 0 if two_ended else math.inf)
    case = LateTasks(noise, alone, part)
    solver, expected = case.solver(True), case.variances(torch.cat([case.new, case.x]))
    variances, warned = with_warnings(
        lambda: torch.cat([solver.posterior().variance(case.new), solver.marginals(case.x, case.y)[1]])
    )
    assert "torch" not in vars(solver._paths)
    # The error may grow as the first power of prior variance over noise, and not as its square.
    assert relative_error(variances, expected) < 300 * EPSILON / expected.min()
    assert not warned


@needs_long_double
@pytest.mark.parametrize("use_compiled", [True, False])
@pytest.mark.parametrize("noise", [1e-4, 1e-6, 1e-8])
def test_an_unseen_mixture_of_states_is_right_or_warns(use_compiled, noise):
    """The task that comes first then pauses, so what the data leave unknown lies along no axis."""
    case = LateTasks(noise, 2, (0.001, 0.6))
    variances, warned = with_warnings(lambda: case.solver(use_compiled).posterior().variance(case.new))
    assert warned or relative_error(variances, case.variances(case.new)) < 2e-4
    assert not (warned and noise >= 1e-4)


@needs_long_double
@pytest.mark.parametrize("use_compiled", [True, False])
def test_stations_that_start_late(use_compiled):
    case = LateTasks(1e-6, 1, (0, 0.4), on_sites=True)
    variances = case.solver(use_compiled).posterior().variance(case.new)
    assert relative_error(variances, case.variances(case.new)) < 1e-5


@needs_long_double
@pytest.mark.parametrize(("noise", "is_compiled"), [(1e-6, True), (1e-7, False)])
def test_gradients_before_a_task_begins(noise, is_compiled):
    case, step = LateTasks(noise, 0, (0, 0.3)), LONG(1e-3)
    solver = SemiseparableSolver(operator_of(case.model).problem(), 0, use_compiled=True)
    (gradient,) = torch.autograd.grad(solver.logdet(), case.matern.raw_lengthscale)
    above, below = (case.whiten(np.zeros((len(case.x), 0)), 1 + sign * step)[1] for sign in (1, -1))
    assert ("torch" not in vars(solver._paths)) == is_compiled
    assert gradient.item() == pytest.approx(float((above - below) / (2 * step * 15)), rel=2e-5)

    new, shift = case.new[1:9].clone().requires_grad_(), torch.tensor([1e-4, 0.0])
    (slopes,) = torch.autograd.grad(case.solver(True).posterior().variance(new).sum(), new)
    expected = (case.variances(new.detach() + shift) - case.variances(new.detach() - shift)) / 2e-4
    assert (slopes[:, 0] - expected).abs().max() < 1e-4 * expected.abs().max()


def cubic_in_mpmath(x, y, new, offset, noise):
    """The log-likelihood, and the means and the variances at new points, for a PolynomialKernel(3)."""

    def features(points):
        weights = [mpmath.sqrt(math.comb(3, j) * offset ** (3 - j)) for j in range(4)]
        return mpmath.matrix([[each * mpmath.mpf(t) ** j for j, each in enumerate(weights)] for t in points.tolist()])

    train, test, y = features(x), features(new), mpmath.matrix(y.tolist())
    precision = train.T * train / noise + mpmath.eye(4)
    weights = precision**-1 * (train.T * y) / noise
    form = mpmath.norm(y - train * weights) ** 2 / noise + mpmath.norm(weights) ** 2
    value = -(form + mpmath.log(mpmath.det(precision)) + len(x) * mpmath.log(2 * mpmath.pi * noise)) / 2
    covariance = test * precision**-1 * test.T
    moments = list(test * weights), [covariance[i, i] for i in range(len(new))]
    return value, *(torch.tensor([float(each) for each in own]) for own in moments)


@pytest.mark.parametrize(("start", "span"), [(0, 1), (100, 10), (1950, 70), (59_000, 100)])
def test_woodbury_keeps_its_digits_far_from_zero(start, span):
    unit = torch.rand(150)
    x, y = start + span * unit, (6 * unit).sin() + 0.1 * torch.randn(150)
    new = start + span * torch.linspace(-0.2, 1.2, 6)
    kernel = kernels.PolynomialKernel(3)
    model = accelerate(Model(x, y, kernel, make_likelihood(0.01), gpytorch.means.ZeroMean()))
    with mpmath.workdps(100):
        offset, noise, step = mpmath.mpf(kernel.offset.item()), mpmath.mpf(model.likelihood.noise.item()), 1e-30
        value, means, variances = cubic_in_mpmath(x, y, new, offset, noise)
        slope = float((cubic_in_mpmath(x, y, new, offset + step, noise)[0] - value) / step)
    with taking("woodbury"), routes_taken() as names, warnings.catch_warnings():
        warnings.simplefilter("ignore" if start > 10_000 else "error", PrecisionLossWarning)
        ours = model.likelihood(model(x)).log_prob(y)
        (gradient,) = torch.autograd.grad(ours, kernel.raw_offset)
        with torch.no_grad():
            posterior = model.eval()(new)
            assert ((posterior.mean - means) / variances.sqrt()).abs().max() < 1e-5
            assert relative_error(posterior.variance, variances) < 1e-6
    assert names == {"woodbury"}
    assert ours.item() == pytest.approx(float(value), abs=1e-4)
    assert gradient.item() == pytest.approx(slope * kernel.raw_offset.sigmoid().item(), rel=1e-4)


def test_woodbury_warns_where_even_the_features_are_dependent():
    x = 1.7e9 + torch.rand(100)
    model = accelerate(Model(x, torch.randn(100), kernels.PolynomialKernel(3), make_likelihood(0.01)))
    with taking("woodbury"), pytest.warns(PrecisionLossWarning, match="centre the inputs"):
        operator_of(model).logdet()


def test_woodbury_warns_of_a_leverage_near_one():
    x = torch.randn(3, 5)
    model = accelerate(Model(x, torch.randn(3), kernels.LinearKernel(), make_likelihood(1e-13)))
    with taking("woodbury"), torch.no_grad(), pytest.warns(PrecisionLossWarning, match="noise is so small"):
        leave_one_out(model.likelihood(model(x)), model.train_targets)


@pytest.mark.parametrize("with_gradients", [True, False])
def test_dense_cholesky_warns_of_its_pivots(with_gradients):
    x = 100 + 10 * torch.rand(60)
    model = accelerate(Model(x, x.sin(), kernels.RBFKernel() * kernels.PolynomialKernel(3), make_likelihood(0.01)))
    warns = pytest.warns(PrecisionLossWarning, match="solves and likelihoods")
    with taking("dense"), torch.set_grad_enabled(with_gradients), warns:
        model.likelihood(model(x)).log_prob(x.sin())


@pytest.mark.parametrize("route", ["dense", "recurrence", "blocks"])
@pytest.mark.parametrize("moment", ["variance", "covariance_matrix"])
def test_a_variance_warns_though_the_pivots_are_sound(route, moment):
    """Many observations of one value leave a variance far below each one's noise."""
    x = 1e-7 * torch.rand(700)
    model = Model(x, torch.zeros(700), KPMaternKernel(2.5), make_likelihood(4e-10))
    with taking(route), torch.no_grad():
        operator_of(model).logdet()
        with pytest.warns(PrecisionLossWarning, match="posterior variances"):
            getattr(model.eval()(x[:3] / 2), moment)


@pytest.mark.parametrize("use_compiled", [True, False])
def test_without_noise_sound_pivots_are_not_enough(use_compiled):
    """Each point is far better known from both sides than from the earlier ones alone."""
    x = torch.linspace(0, 1, 76)
    problem = KPMaternKernel(3.5).initialize(lengthscale=0.8)(x).evaluate_kernel().problem()
    matrix = problem.covariance.between(problem.x, problem.x)
    assert EPSILON / torch.linalg.cholesky(matrix).diagonal().square().min() < 1e-5
    with pytest.warns(PrecisionLossWarning, match="solves and likelihoods"):
        SemiseparableSolver(problem, 0, use_compiled).solve(x.sin().unsqueeze(-1))


def test_kronecker_tasks_warn_of_their_eigenvalues():
    x = 100 + 10 * torch.rand(40, 1)
    kernel = kernels.MultitaskKernel(kernels.RBFKernel() * kernels.PolynomialKernel(3), 2)
    model = accelerate(Multitask(x, torch.randn(40, 2), kernel, 0))
    with taking("kronecker_tasks"), routes_taken() as names, pytest.warns(PrecisionLossWarning, match="so small"):
        model.likelihood(model(x)).log_prob(model.train_targets)
    assert names == {"kronecker_tasks"}


def test_the_least_noise_of_botorch_needs_no_checks():
    x = torch.rand(2000, 3)
    model = accelerate(Model(x, x.sum(1), kernels.RBFKernel(), make_likelihood(1e-4)))
    assert operator_of(model).problem().guard.is_idle
