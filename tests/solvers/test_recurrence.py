"""The compiled path of the semiseparable solver against dense Cholesky.

Unless a test says otherwise, the torch path may not factorise in its place.
"""

import gc
import os
import signal
from contextlib import contextmanager
from unittest import mock

import gpytorch
import pytest
import torch
from gpytorch import kernels
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st
from linear_operator.utils.errors import NotPSDError

from kp_gpytorch import KPMaternKernelGrad, PrecisionLossWarning, internals, leave_one_out, settings, term_posteriors
from kp_gpytorch.covariance.slopes import with_slopes
from kp_gpytorch.diagnostics import EPSILON
from kp_gpytorch.solvers import selection
from kp_gpytorch.solvers.semiseparable.cholesky import BlockCholesky
from kp_gpytorch.solvers.semiseparable.recurrence import compiled_path, harmonics, loops, sweeps
from kp_gpytorch.solvers.semiseparable.route import RecurrenceRoute
from kp_gpytorch.solvers.semiseparable.solver import SemiseparableSolver
from tests.composites import (
    DENSE,
    OURS,
    C,
    Hadamard,
    Multitask,
    P,
    S,
    agree,
    gradients,
    pair,
    prediction,
    training,
    twins,
    values_at,
)
from tests.models.test_slopes import DenseGrad, WithSlopes, slopes_data
from tests.precise import PreciseGP
from tests.support import (
    Model,
    assert_close,
    design,
    fake_terminal,
    log_likelihood,
    make_likelihood,
    make_model,
    operator_of,
    routes_taken,
    taking,
    targets,
)

TIME, SITE = {"active_dims": [0]}, {"active_dims": [1]}
TREES = {
    "season": lambda k: S(k.M(0.5, 0.4) * P(0.23)),
    "55 states": lambda k: S(k.M(2.5, 0.6)) + S(k.M(1.5, 0.5) * P(0.2)) + S(k.M(1.5, 0.002), 0.1),
    "trend": lambda k: S(k.M(1.5, 0.2)) + k.L() + P(0.3, 4.0),
    "product": lambda k: S(k.M(1.5, 0.5) * k.O(0.2, 3.0)) + k.O(0.5, 0.3) * C(0.1),
    "two seasons": lambda k: k.M(0.5, 0.7) * P(0.2, 30.0) * P(0.31, 50.0),
}


@pytest.fixture(autouse=True)
def _recurrence(monkeypatch):
    """Small series then have two ends, and several pieces with a remainder."""
    others = [route for route in selection.ROUTES if route.name != "recurrence"]
    monkeypatch.setattr(selection, "ROUTES", [RecurrenceRoute(), *others])
    monkeypatch.setattr(compiled_path, "TWO_ENDED_WORK", 0)
    monkeypatch.setattr(sweeps, "PIECE_WORK", 2**17)
    monkeypatch.setattr(harmonics, "_POINTS_PER_TASK", 100)
    with taking("recurrence"):
        yield


@contextmanager
def by_loops():
    with mock.patch.object(BlockCholesky, "_eliminate", side_effect=AssertionError("blocks")), routes_taken() as names:
        yield
    assert names == {"recurrence"}


def compiled_solver(problem):
    return SemiseparableSolver(problem, problem.time, use_compiled=True)


def built_torch_path(solver):
    return "torch" in vars(solver._paths)


@contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def at_test_points(x, *others):
    """The posterior, with its gradients in the points alone."""

    def measure(model):
        posterior = model.train().eval()(x, *others)
        variance = posterior.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        results = posterior.mean, variance, posterior.covariance_matrix
        return *results, *(torch.autograd.grad(each.sin().sum(), x, retain_graph=True)[0] for each in results)

    return measure


def parts_of(model):
    """The problem of a model, and its dense matrix."""
    problem = operator_of(model).detach().problem()
    return problem, problem.covariance.between(problem.x, problem.x) + problem.noise * torch.eye(problem.size)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("name", TREES)
def test_training_and_prediction(name):
    x = torch.rand(333, 1).requires_grad_()
    models = pair(TREES[name], x, targets(x.detach()))
    with by_loops(), threads(1):
        agree(models, training)
        agree(models, at_test_points((1.4 * torch.rand(150, 1) - 0.2).requires_grad_()))


def test_two_threads_give_the_results_of_one():
    x, new = torch.rand(500, 1), torch.rand(200, 1).requires_grad_()
    model, results = Model(x, targets(x), TREES["season"](OURS), make_likelihood(0.02)), []
    for count in (1, 2):
        with by_loops(), threads(count):
            posterior = model.eval()(new)
            moments = posterior.mean, posterior.variance
            results.append([*moments, *torch.autograd.grad(sum(moments).sum(), new), *training(model)])
    for one, two in zip(*results):
        assert_close(two, one, 1e-11)


@pytest.mark.parametrize("name", ["tied", "clustered", "geometric", "gapped", "even"])
def test_hostile_designs(name):
    x = design(name, 250).unsqueeze(-1)
    models = pair(TREES["55 states"], x, targets(x))
    with by_loops():
        agree(models, training)
        agree(models, values_at(torch.cat([x[:30], torch.rand(30, 1), x.min().view(1, 1), x.max().view(1, 1)])))


@hypothesis_settings(max_examples=12)
@given(size=st.integers(1, 110), new=st.integers(1, 30), seed=st.integers(0, 99))
def test_every_remainder_of_a_block_and_of_a_span(size, new, seed):
    torch.manual_seed(seed)
    x = torch.rand(size, 1)
    models = pair(lambda k: k.M(1.5, 0.3) * C(0.4) + k.M(0.5, 0.1), x, targets(x))
    with by_loops():
        agree(models, training)
        agree(models, values_at(2 * torch.rand(new, 1) - 0.5))


def test_unix_times():
    seconds = torch.randint(10**6, (300, 1)).double()
    y, new = targets(seconds / 1e6), torch.randint(10**6, (40, 1)).double()

    def model_at(kit, origin):
        kernel = S(kit.M(1.5, 3e5) * P(86400.0, 2.0)) + kit.O(2e5, 2.0)
        return Model(seconds + origin, y, kernel, make_likelihood(0.02))

    with by_loops():
        agree((model_at(OURS, 1.7e9), model_at(DENSE, 0.0)), training)
        actual = values_at(new + 1.7e9)(model_at(OURS, 1.7e9))
    for ours, dense in zip(actual, values_at(new)(model_at(DENSE, 0.0))):
        assert_close(ours, dense, 1e-9, scale=1)


@pytest.mark.sampled(1)
@pytest.mark.parametrize("noise", [1e-5, 2e-8])
def test_low_noise_costs_only_the_rounding_of_the_pivots(noise):
    x, new = design("gapped", 60), torch.cat([torch.rand(12), 1e-3 * torch.rand(6)]).unsqueeze(-1)
    y = targets(x, noise**0.5)
    precise, problem = PreciseGP(x, y, 2.5, 0.3, noise), parts_of(make_model(x, y, noise))[0]
    expected = [torch.tensor(float(precise.log_likelihood())), *precise.predict(new)]

    def errors(each):
        quadratic, logdet = each.inv_quad_logdet(y.unsqueeze(-1) - 0.2)
        value, posterior = -(quadratic[0] + logdet + len(x) * torch.tensor(2 * torch.pi).log()) / 2, each.posterior()
        results = value / len(x), posterior.fit(y - 0.2)(new) + 0.2, posterior.variance(new)
        return torch.stack([(actual - exact).abs().max() for actual, exact in zip(results, expected)])

    ours = compiled_solver(problem)
    (value, *moments), (_, *by_blocks) = errors(ours), errors(SemiseparableSolver(problem, 0))
    # Both round each pivot by this much. On so few points blocks are almost dense, and their errors cancel more.
    assert value <= EPSILON * 1.7 / noise
    assert all(own <= 10 * theirs for own, theirs in zip(moments, by_blocks))
    assert not built_torch_path(ours)


def test_tasks_and_their_correlated_noise():
    x, tasks = design("tied", 200).unsqueeze(-1), torch.randint(3, (200, 1))
    y = targets(x)
    hadamard = twins(lambda k: Hadamard(x, tasks, y, k.M(0.5, 0.5) * P(0.2, 5.0) + k.L(), k.I(3)))
    outputs = torch.stack([y, targets(-x), 2 * y], -1)[:70]
    multitask = twins(lambda k: Multitask(x[:70], outputs, k.T(k.O(0.3, 2.0), 3, rank=2), 2))
    with by_loops():
        agree(hadamard, training)
        agree(hadamard, at_test_points(torch.rand(20, 1).requires_grad_(), tasks[:20]))
        agree(multitask, training)
        agree(multitask, values_at(torch.rand(9, 1)))


def test_stations_and_places_between_them():
    x = torch.stack([torch.rand(260), torch.randint(5, (260,)) / 4], -1).requires_grad_()
    models = pair(lambda k: k.M(1.5, 0.3, **TIME) * kernels.MaternKernel(2.5, **SITE), x, targets(x.detach()))
    with by_loops():
        agree(models, training, 1e-7)
        agree(models, at_test_points(torch.rand(25, 2).requires_grad_()), 1e-7)


def test_slopes_as_data():
    x, y = slopes_data(90)
    models = [WithSlopes(x, y, kernel) for kernel in (KPMaternKernelGrad(2.5), DenseGrad(2.5))]
    with by_loops():
        agree(models, training)
        agree(models, values_at(torch.cat([torch.rand(9, 1), x[:2]])))


@pytest.mark.parametrize("subset", [None, (1,)])
def test_slopes_at_new_points(subset):
    x = design("tied", 150).unsqueeze(-1)
    y, new = targets(x), torch.cat([1.2 * torch.rand(30, 1) - 0.1, x[:3]])
    problem, matrix = parts_of(Model(x, y, OURS.M(2.5, 0.4) + OURS.M(2.5, 0.5) * P(0.6, 3.0), make_likelihood(0.02)))
    rows, prior = with_slopes(new, torch.ones_like(new), 0.0), problem.covariance.only(subset or (0, 1))
    cross, ours = prior.between(rows, x), compiled_solver(problem)
    posterior, expected = (
        ours.posterior(subset),
        prior.between(rows, rows) - cross @ torch.linalg.solve(matrix, cross.T),
    )
    assert_close(posterior.fit(y)(rows), cross @ torch.linalg.solve(matrix, y), 1e-9)
    assert_close(posterior.variance(rows), expected.diagonal(), 1e-9)
    assert_close(posterior.covariance(rows, rows), expected, 1e-9)
    assert not built_torch_path(ours)


def test_terms_and_leave_one_out():
    x, new = torch.rand(200, 1), torch.rand(30, 1)
    model, dense = pair(TREES["trend"], x, targets(x))
    with torch.no_grad():
        inverse = dense.likelihood(dense.forward(x)).covariance_matrix.inverse()
        weights = inverse @ (model.train_targets - 0.2)
        with by_loops():
            means, spreads = leave_one_out(model.likelihood(model(x)), model.train_targets)
            terms = term_posteriors(model.eval(), new)
            variances = [term.variance for term in terms]
        assert_close(spreads, 1 / inverse.diagonal(), 1e-9)
        assert_close(means, model.train_targets - weights / inverse.diagonal(), 1e-9)
        for term, variance, kernel in zip(terms, variances, dense.covar_module.kernels, strict=True):
            cross = kernel(new, x).to_dense()
            assert_close(term.mean, cross @ weights, 1e-9, scale=1)
            assert_close(variance, (kernel(new).to_dense() - cross @ inverse @ cross.T).diagonal(), 1e-9, scale=1)


@pytest.mark.parametrize("shape", [(130, 1), (2, 130, 19), (130, 0)])
def test_solves_and_products(shape):
    x, rhs = design("tied", 130).unsqueeze(-1), torch.randn(shape).requires_grad_()
    model, dense = pair(TREES["product"], x, targets(x))
    operator, matrix = operator_of(model), dense.likelihood(dense.forward(x)).covariance_matrix
    with by_loops():
        solved, expected = operator.solve(rhs), torch.linalg.solve(matrix, rhs)
        with torch.no_grad():
            torch.testing.assert_close(operator @ rhs, matrix @ rhs, rtol=0, atol=1e-11)
        torch.testing.assert_close(solved, expected, rtol=0, atol=1e-8)
        if rhs.numel():
            assert_close(gradients(solved.sin(), model, rhs), gradients(expected.sin(), dense, rhs), 1e-8)
            assert_close(gradients(operator.logdet(), model), gradients(matrix.logdet(), dense), 1e-9)


def test_marginals_with_hidden_rows_and_a_batch_of_targets():
    x, y = design("tied", 170).unsqueeze(-1), torch.randn(2, 170)
    noise = torch.where(torch.rand(170) < 0.3, 1e60, 0.01 + torch.rand(170))
    problem, matrix = parts_of(Model(x, y[0], TREES["trend"](OURS), make_likelihood(noise)))
    seen, prior, ours = noise < 2, problem.covariance.between(x, x), compiled_solver(problem)
    gain = torch.linalg.solve(matrix[seen][:, seen], prior[seen])
    mean, variance = ours.marginals(x, y)
    assert_close(mean, y[:, seen] @ gain, 1e-11)
    assert_close(ours.posterior().fit(y)(x), mean, 1e-11)
    assert_close(variance, (prior - prior[:, seen] @ gain).diagonal(), 1e-11)
    assert_close(ours.logdet(), matrix[seen][:, seen].logdet() + noise[~seen].log().sum(), 1e-13)
    assert not built_torch_path(ours)


def test_a_batch_of_models_and_of_test_points():
    x, batch = torch.rand(2, 90, 1), {"batch_shape": torch.Size([2])}
    models = pair(lambda k: k.M(1.5, [[[0.2]], [[0.5]]], **batch) * P(0.3, 3.0, **batch), x, targets(x))
    with by_loops():
        agree(models, training)
        agree(models, at_test_points(torch.rand(3, 1, 4, 1).requires_grad_()))


def test_what_the_loops_lack_goes_to_other_routes():
    x = torch.rand(100, 1)
    models = pair(TREES["season"], x, targets(x))

    def curvature(model):
        first = torch.autograd.grad(log_likelihood(model), list(model.parameters()), create_graph=True)
        return [gradients(sum(each.square().sum() for each in first), model)]

    agree(models, curvature)
    agree(models, prediction(torch.rand(6, 1)))
    with gpytorch.settings.detach_test_caches(False):
        agree(models, prediction(torch.rand(6, 1)))
    with settings.backend("torch"):
        assert operator_of(models[0]).method != "recurrence"


@pytest.mark.filterwarnings("ignore:A not p.d.")
def test_it_warns_and_raises_as_blocks_do():
    x = torch.rand(450, 1).repeat(2, 1)
    kernel, y = TREES["season"](OURS), targets(x).unsqueeze(-1)
    with pytest.warns(PrecisionLossWarning, match="noise is so small"):
        compiled_solver(kernel(x).add_jitter(1e-12).problem()).inv_quad_logdet(y)
    with pytest.raises(NotPSDError, match="not positive definite"):
        compiled_solver(kernel(x).evaluate_kernel().mul(-1.0).add_jitter(0.1).problem()).solve(y)


@pytest.mark.parametrize("cause", ["unstable pivots", "too many targets", "targets with gradients"])
def test_the_torch_path_gives_what_the_compiled_path_cannot(monkeypatch, cause):
    x, new = torch.rand(90, 1), torch.rand(7, 1)
    y = torch.randn(17 if cause == "too many targets" else 2, 90).requires_grad_(cause == "targets with gradients")
    if cause == "unstable pivots":
        monkeypatch.setattr(sweeps, "_MAX_PIVOT_ERROR", 0.0)
    problem, matrix = parts_of(Model(x, targets(x), TREES["product"](OURS), make_likelihood(0.1)))
    ours, inverse, cross = compiled_solver(problem), matrix.inverse(), problem.covariance.between(new, x)
    posterior, covariance = ours.posterior(), problem.covariance.between(new, new) - cross @ inverse @ cross.T
    mean = posterior.fit(y)(new)
    assert built_torch_path(ours) and mean.requires_grad == y.requires_grad
    assert_close(mean, y @ inverse @ cross.T, 1e-9)
    assert_close(posterior.variance(new), covariance.diagonal(), 1e-9)
    assert_close(posterior.covariance(new, new), covariance, 1e-9)
    assert_close(ours.marginals(x, y)[0], y @ inverse @ problem.covariance.between(x, x), 1e-9)
    assert_close(ours.solve(y.T), inverse @ y.T, 1e-9)
    assert_close(ours.inv_quad(y.T), (y @ inverse * y).sum(-1), 1e-9)
    assert_close(ours.logdet(), matrix.logdet(), 1e-9)
    assert_close(ours.inverse_diagonal(), inverse.diagonal(), 1e-9)


@pytest.mark.slow
@pytest.mark.skipif(internals.backward_keeps_graph is None, reason="this torch does not say if the graph is kept")
def test_a_loss_that_is_kept_holds_no_checkpoints():
    x = torch.rand(80, 1)
    loss = log_likelihood(Model(x, targets(x), TREES["season"](OURS), make_likelihood(0.1)))

    def held():
        gc.collect()
        return sum(type(each) is sweeps.Elimination for each in gc.get_objects())

    loss.backward(retain_graph=True)
    before = held()
    loss.backward()
    assert held() == before - 1


def test_float32_in_inference_mode():
    x, new = torch.rand(120, 1).float(), torch.rand(20, 1).float()
    model, dense = pair(TREES["season"], x.double(), targets(x).float().double())
    expected = values_at(new.double())(dense)
    torch.set_default_dtype(torch.float32)
    model = Model(x, model.train_targets.float(), model.covar_module, model.likelihood, model.mean_module).float()
    with by_loops():
        with torch.inference_mode():
            for ours, theirs in zip(values_at(new)(model), expected):
                assert_close(ours.double(), theirs, 1e-5, scale=1)
        assert training(model)[1].isfinite().all()


def test_more_harmonics_compile_nothing():
    x = torch.rand(80, 1)
    training(Model(x, targets(x), OURS.M(0.5, 0.3) * P(0.2, 5.0), make_likelihood(0.1)))
    with mock.patch("numba.core.compiler.compile_extra", side_effect=AssertionError("compiled")), by_loops():
        agree(pair(lambda k: k.M(0.5, 0.3) * P(0.2, 0.5), x, targets(x)), training)


@pytest.fixture
def interruptible():
    """A shell's background jobs inherit an ignored SIGINT."""
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, handler)


def test_ctrl_c_and_the_progress_bar_get_a_turn_between_pieces(monkeypatch, interruptible):
    x, calls, sweep = torch.rand(900, 1), [], loops.sweep_forwards
    model = Model(x, targets(x), TREES["season"](OURS), make_likelihood(0.1))
    expected = log_likelihood(model)

    def interrupted(*arguments):
        calls.append(sweep(*arguments))
        if len(calls) == 3:
            os.kill(os.getpid(), signal.SIGINT)

    with mock.patch.object(loops, "sweep_forwards", interrupted), threads(2), pytest.raises(KeyboardInterrupt):
        log_likelihood(model)
    assert len(calls) == 4
    stream = fake_terminal(monkeypatch)
    assert log_likelihood(model) == expected
    assert "Solving" in stream.getvalue()
