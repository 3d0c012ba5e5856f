"""The compiled semiseparable solver on whole batches, and on folded seasons, against dense Cholesky."""

import math
from unittest import mock

import gpytorch
import pytest
import torch
from gpytorch import kernels
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from kp_gpytorch import KPMaternKernel, KPOscillatorKernel, KPWienerKernel, PrecisionLossWarning
from kp_gpytorch.prediction.observations import MISSING_NOISE
from kp_gpytorch.solvers import selection
from kp_gpytorch.solvers.routes import LIKELIHOOD, Job, Work
from kp_gpytorch.solvers.semiseparable import batch_route, groups
from kp_gpytorch.solvers.semiseparable.recurrence import compiled_path, sweeps
from kp_gpytorch.solvers.semiseparable.solver import SemiseparableSolver
from tests.solvers.test_recurrence import threads
from tests.support import DenseMatern, Model, assert_close, routes_taken

ROUTE, FORECAST = batch_route.BatchedRecurrenceRoute(), Job(Work.VARIANCE, 10)


def seasonal(batch=(), kind=KPMaternKernel, sharpness=None):
    """A trend, a drifting yearly season and a short term. Each member has its own parameters, but for the period."""
    own = {"batch_shape": torch.Size(batch)}
    season = kernels.PeriodicKernel(**own)
    terms = kind(nu=1.5, **own), kind(nu=0.5, **own) * season, kind(nu=0.5, **own)
    kernel = kernels.AdditiveKernel(kernels.LinearKernel(**own), *(kernels.ScaleKernel(each, **own) for each in terms))
    source = torch.Generator().manual_seed(1)
    for parameter in kernel.parameters():
        parameter.data = 0.5 * torch.randn(parameter.shape, generator=source)
    season.period_length = 1.0
    if sharpness is not None:
        season.lengthscale = torch.as_tensor(sharpness).view(*batch, 1, 1)
    return kernel


def months(*shape):
    """Centred times in years, from a start of each member's own."""
    return ((torch.arange(shape[-1]) - 30.5 + torch.randint(40, (*shape[:-1], 1))) / 12).unsqueeze(-1)


def padded(x, lengths):
    """The rows with each member's last one repeated, and a noise that hides the repeats."""
    rows, lengths = torch.arange(x.shape[-2]), torch.as_tensor(lengths).unsqueeze(-1)
    noise = 0.05 + 0.1 * torch.rand(x.shape[:-1]) + MISSING_NOISE * (rows >= lengths).double()
    return x.gather(-2, rows.minimum(lengths - 1).unsqueeze(-1)), noise


def problem_of(kernel, x, noise):
    return kernel(x).evaluate_kernel().add_diagonal(noise).problem()


def widths_of(operation):
    """The members and the states of each call of the loops that an operation makes."""
    with mock.patch.object(sweeps, "Operands", side_effect=sweeps.Operands) as made:
        operation()
    return [(call.args[0].members, call.args[0].states) for call in made.call_args_list]


def check_training(kernel, dense, x, noise, y, solver_of=lambda problem: ROUTE.solver(problem, LIKELIHOOD)):
    """Compare likelihoods and solves, with their gradients in everything."""
    leaves = x, noise, y = [each.clone().requires_grad_() for each in (x, noise, y)]
    solver, matrix = solver_of(problem_of(kernel, x, noise)), dense(x).to_dense() + noise.diag_embed()
    lower = torch.linalg.cholesky(matrix)
    solved = torch.cholesky_solve(y.expand(*torch.broadcast_shapes(y.shape[:-2], lower.shape[:-2]), -1, -1), lower)
    expected = (y * solved).sum(-2), 2 * lower.diagonal(dim1=-2, dim2=-1).log().sum(-1), solved
    for ours, theirs in zip((*solver.inv_quad_logdet(y), solver.solve(y)), expected):
        assert ours.shape == theirs.shape
        assert_close(ours, theirs, 1e-9)
        seeds = torch.randn_like(theirs)
        gradients = [
            torch.autograd.grad(each, [*own.parameters(), *leaves], seeds, retain_graph=True, materialize_grads=True)
            for each, own in ((ours, kernel), (theirs, dense))
        ]
        ours_in_x, theirs_in_x = (own[-3] for own in gradients)
        # At a tie a Matérn-1/2 has a kink, so only the sum over the points is defined there.
        has_ties = (x.diff(dim=-2) == 0).any()
        flat = [torch.cat([each.flatten() for each in (*own[:-3], *own[-2:])]) for own in gradients]
        assert_close(*flat, 1e-8)
        if not has_ties:
            assert_close(ours_in_x, theirs_in_x, 1e-7, scale=1 + theirs_in_x.abs().max())


@torch.no_grad()
def check_predictions(kernel, dense, x, noise, y, new):
    problem = kernel(x).evaluate_kernel().add_diagonal(noise).detach().problem()
    solver, prior = ROUTE.solver(problem, FORECAST), dense(x).to_dense()
    inverse, cross = torch.cholesky_inverse(torch.linalg.cholesky(prior + noise.diag_embed())), dense(new, x).to_dense()
    posterior, covariance = solver.posterior(), dense(new).to_dense() - cross @ inverse @ cross.mT
    assert_close(posterior.fit(y)(new), (cross @ inverse @ y.unsqueeze(-1))[..., 0], 1e-8)
    assert_close(
        posterior.variance(new) / covariance.diagonal(dim1=-2, dim2=-1), torch.ones(covariance.shape[:-1]), 1e-8
    )
    assert_close(posterior.covariance(new, new), covariance, 1e-8)
    assert_close(solver.inverse_diagonal() / inverse.diagonal(dim1=-2, dim2=-1), torch.ones(inverse.shape[:-1]), 1e-8)
    means, variances = solver.marginals(x, y)
    assert_close(means, (prior @ inverse @ y.unsqueeze(-1))[..., 0], 1e-8)
    assert_close(variances, (prior - prior @ inverse @ prior).diagonal(dim1=-2, dim2=-1).expand_as(means), 1e-8)


@pytest.mark.parametrize(
    ("of_parameters", "of_inputs", "of_targets"),
    [((5,), (5,), (5,)), ((5,), (), ()), ((), (5,), (5,)), ((3, 1), (2,), (3, 2)), ((3, 1), (), (2, 1, 4))],
)
@pytest.mark.parametrize("on_lattice", [True, False])
def test_members_share_what_they_like(of_parameters, of_inputs, of_targets, on_lattice):
    x = months(*of_inputs, 61) if on_lattice else 5 * torch.rand(*of_inputs, 61, 1)
    noise, y = torch.full((61,), 0.1), torch.randn(*of_targets, 61, 2)
    kernel, dense = seasonal(of_parameters), seasonal(of_parameters, DenseMatern)
    check_training(kernel, dense, x, noise, y)
    check_predictions(kernel, dense, x, noise, y[..., 0], 8 * torch.rand(*of_inputs, 11, 1) - 3)


@pytest.mark.slow
@hypothesis_settings(max_examples=8)
@given(lengths=st.lists(st.integers(1, 110), min_size=2, max_size=6), spare=st.integers(0, 9), split=st.booleans())
def test_members_of_any_lengths(lengths, spare, split):
    torch.manual_seed(sum(lengths))
    batch = (len(lengths),)
    x, noise = padded(months(*batch, max(lengths) + spare), lengths)
    y, kernel, dense = torch.randn(*noise.shape, 1), seasonal(batch), seasonal(batch, DenseMatern)
    with mock.patch.object(groups, "GROUP_SECONDS", 1e-9 if split else 1.0), threads(2):
        check_training(kernel, dense, x, noise, y)
        check_predictions(
            kernel, dense, x, noise, y[..., 0], torch.cat([x[:, -1:], 14 * torch.rand(*batch, 9, 1) - 4], 1)
        )


def test_long_members_go_alone_from_both_ends(monkeypatch):
    monkeypatch.setattr(groups, "GROUP_SECONDS", 1e-9)
    monkeypatch.setattr(compiled_path, "TWO_ENDED_WORK", 0)
    x, noise = padded(months(3, 130), [130, 61, 104])
    y, kernel, dense = torch.randn(3, 130, 1), seasonal((3,)), seasonal((3,), DenseMatern)
    with mock.patch.object(sweeps, "_joins", side_effect=sweeps._joins) as joins:
        check_training(kernel, dense, x, noise, y)
        check_predictions(kernel, dense, x, noise, y[..., 0], 14 * torch.rand(3, 70, 1) - 4)
    assert joins.called


def test_a_sharp_season_trains_folded_and_predicts_densely():
    sharpness, x = torch.tensor([1.0, 1e-5, 0.7]), months(3, 60)
    noise, y = torch.full((60,), 0.1), torch.randn(3, 60, 1)
    kernel, dense = seasonal((3,), sharpness=sharpness), seasonal((3,), DenseMatern, sharpness)
    problem = problem_of(kernel, x, noise)
    assert widths_of(ROUTE.solver(problem, LIKELIHOOD).logdet) == [(3, 16)]
    assert set(ROUTE.solver(problem, FORECAST).method.split(", ")) == {"dense", "recurrence"}
    check_predictions(kernel, dense, x, noise, y[..., 0], 5 * torch.rand(3, 5, 1))


def test_second_derivatives_of_a_folded_batch():
    x, y = months(40, 60), torch.randn(40, 60)

    def curvature(kind):
        model = Model(x, y, seasonal((40,), kind), gpytorch.likelihoods.GaussianLikelihood())
        period = model.covar_module.kernels[2].base_kernel.kernels[1].raw_period_length
        (slope,) = torch.autograd.grad(model.likelihood(model(x)).log_prob(y).sum(), period, create_graph=True)
        return torch.autograd.grad(slope.sum(), period)[0]

    with routes_taken() as names:
        assert_close(curvature(KPMaternKernel), curvature(DenseMatern), 1e-7)
    assert "recurrence" in names


def test_the_loops_skip_padding():
    x, noise = padded(months(3, 100), [20, 33, 25])
    with mock.patch.object(sweeps, "_sweep", side_effect=sweeps._sweep) as sweep:
        ROUTE.solver(problem_of(seasonal((3,)), x, noise), LIKELIHOOD).logdet()
    assert [call.args[1].points.tolist() for call in sweep.call_args_list] == [[20, 33, 25]]


def test_groups_that_are_not_kept(monkeypatch):
    monkeypatch.setattr(batch_route, "KEPT_BYTES", 0)
    monkeypatch.setattr(groups, "GROUP_SECONDS", 1e-3)
    x, noise = padded(months(30, 50), torch.randint(20, 51, (30,)))
    y, kernel, dense = torch.randn(30, 50, 1), seasonal((30,)), seasonal((30,), DenseMatern)
    assert len(widths_of(ROUTE.solver(problem_of(kernel, x, noise), LIKELIHOOD).logdet)) > 1
    check_training(kernel, dense, x, noise, y)
    check_predictions(kernel, dense, x, noise, y[..., 0], 6 * torch.rand(30, 4, 1))


def test_tasks_walks_and_like_terms_in_a_batch():
    own, time = {"batch_shape": torch.Size([3])}, {"active_dims": [0]}
    walk, tasks = KPWienerKernel(1, **time), kernels.IndexKernel(2, active_dims=[1], **own)
    waves = [kernels.ScaleKernel(KPOscillatorKernel(**own, **time), **own) for _ in range(3)]
    kernel = kernels.AdditiveKernel(waves[0], walk * tasks, *waves[1:])
    for parameter in kernel.parameters():
        parameter.data = torch.randn_like(parameter) / 2
    x = torch.stack([3 * torch.rand(3, 40), torch.randint(2, (3, 40)).double()], -1)
    problem = problem_of(kernel, x, torch.full((40,), 0.1))
    matrix, y = problem.covariance.between(x, x) + 0.1 * torch.eye(40), torch.randn(3, 40, 1)
    ours = sum(each.sum() for each in ROUTE.solver(problem, LIKELIHOOD).inv_quad_logdet(y))
    theirs = (y * torch.linalg.solve(matrix, y)).sum() + matrix.logdet().sum()
    assert_close(ours, theirs, 1e-10)
    for pair in zip(
        *(torch.autograd.grad(each, list(kernel.parameters()), retain_graph=True) for each in (ours, theirs))
    ):
        assert_close(*pair, 1e-8)

    new, subset = x[:, :7] + torch.tensor([0.01, 0.0]), (0, 3)
    with torch.no_grad():
        constant = kernel(x).evaluate_kernel().add_diagonal(torch.full((40,), 0.1)).detach().problem()
        means = ROUTE.solver(constant, FORECAST).posterior(subset).fit(y[..., 0])(new)
        assert_close(
            means, (problem.covariance.only(subset).between(new, x) @ torch.linalg.solve(matrix, y))[..., 0], 1e-9
        )


def test_gradients_in_the_new_points_of_a_batch():
    x, y, new = months(4, 50), torch.randn(4, 50), (5 * torch.rand(6, 1)).requires_grad_()
    problem = seasonal((4,))(x).evaluate_kernel().add_jitter(0.1).detach().problem()
    posterior, cross = ROUTE.solver(problem, FORECAST).posterior(), problem.covariance.between(new, x)
    gain = torch.linalg.solve(problem.covariance.between(x, x) + 0.1 * torch.eye(50), cross.mT).mT
    theirs = (gain @ y.unsqueeze(-1))[..., 0] + problem.covariance.variance_at(new) - (gain * cross).sum(-1)
    ours, seeds = posterior.fit(y)(new) + posterior.variance(new), torch.randn(4, 6)
    assert_close(*(torch.autograd.grad(each, new, seeds)[0] for each in (ours, theirs)), 1e-8)


@pytest.mark.filterwarnings("ignore:A not p.d.")
@pytest.mark.parametrize("size", [40, 820])
def test_a_bad_pivot_leaves_the_other_members_on_the_compiled_path(size):
    x, y, noise = months(9, size), torch.randn(9, size, 1), torch.full((9, size), 0.1)
    x[2, 1], noise[2] = x[2, 0], 1e-30
    kernel, good = seasonal((9,)), [0, 1, 3, 4, 5, 6, 7, 8]
    solver = ROUTE.solver(problem_of(kernel, x, noise), LIKELIHOOD)
    with pytest.warns() as caught:
        assert widths_of(lambda: solver.inv_quad_logdet(y)) == [(9, 16), (8, 16)]
        results = sum(each.reshape(9) for each in solver.inv_quad_logdet(y))
    assert any("jitter" in str(each.message) or each.category is PrecisionLossWarning for each in caught)
    healthy = ROUTE.solver(problem_of(kernel, x, torch.full((9, size), 0.1)), LIKELIHOOD)
    expected = sum(each.reshape(9) for each in healthy.inv_quad_logdet(y))
    assert results.isfinite().all() and torch.equal(results[good], expected[good])
    for pair in zip(
        *(torch.autograd.grad(each[good].sum(), list(kernel.parameters())) for each in (results, expected))
    ):
        assert_close(*pair, 1e-12, scale=1e3)


def test_one_sharp_season_is_paid_for_by_its_own_member():
    sharpness = torch.full((200,), 2.0).index_put((torch.tensor([7, 90]),), torch.tensor([1e-4, 0.15]))
    x, noise, y = 6 * torch.rand(200, 70, 1), torch.full((70,), 0.1), torch.randn(200, 70, 1)
    kernel = seasonal((200,), sharpness=sharpness)
    solver = ROUTE.solver(problem_of(kernel, x, noise), LIKELIHOOD)
    widths = widths_of(solver.logdet)
    assert sorted(members for members, _ in widths) == [1, 198] and max(widths)[1] < 30
    matrix = seasonal((200,), DenseMatern, sharpness)(x).to_dense() + noise.diag()
    assert_close(solver.solve(y), torch.linalg.solve(matrix, y), 1e-8)


def lone_solver(problem):
    return SemiseparableSolver(problem, 0, use_compiled=True)


@pytest.mark.parametrize("phases", [1, 2, 4, 7, 12])
@pytest.mark.parametrize("sharpness", [1e-3, 0.3, 50.0])
def test_a_folded_season_has_the_gradients_of_the_whole(phases, sharpness):
    """That in the period too, though any step of it leaves the lattice."""
    x = (torch.randperm(90)[:60, None] - 44.5) / phases
    kernel, dense = (seasonal((), kind, sharpness) for kind in (KPMaternKernel, DenseMatern))
    noise = torch.full((60,), 0.5)
    assert widths_of(lone_solver(problem_of(kernel, x, noise)).logdet) == [(1, 4 + phases)]
    check_training(kernel, dense, x, noise, torch.randn(60, 1), lone_solver)


@pytest.mark.parametrize(
    ("times", "is_folded"),
    [
        (lambda steps: 1958 + steps / 12, True),
        (lambda steps: (steps - steps.mean()) / 12, True),
        (lambda steps: (steps / 12).float().double(), False),
        (lambda steps: steps / 12 + 1e-9 * (steps == 17), False),
        (lambda steps: steps / (12 + 1e-9), False),
    ],
)
def test_the_lattice_is_judged_to_rounding(times, is_folded):
    x = times(torch.arange(200.0)).unsqueeze(-1)
    kernel = kernels.PeriodicKernel().initialize(period_length=1.0) * KPMaternKernel(0.5)
    ((_, states),) = widths_of(lone_solver(problem_of(kernel, x, torch.full((200,), 0.1))).logdet)
    assert (states == 12) == is_folded


def test_a_folded_solver_predicts_off_the_lattice():
    x, y, new = months(80), torch.randn(80), 5 * torch.rand(9, 1)
    problem = seasonal()(x).evaluate_kernel().add_jitter(0.1).detach().problem()
    solver, dense = lone_solver(problem), seasonal((), DenseMatern)
    weights = torch.linalg.solve(dense(x).to_dense() + 0.1 * torch.eye(80), y)
    assert_close(solver.solve(y.unsqueeze(-1))[:, 0], weights, 1e-9)
    assert_close(solver.posterior().fit(y)(new), dense(new, x) @ weights, 1e-9)


def test_a_padded_model_takes_the_route_unasked():
    lengths = torch.randint(48, 127, (60,))
    x, noise = padded(months(60, 126), lengths)
    y, new = torch.randn(60, 126).masked_fill(noise > 1, math.nan), x[:, -1:] + torch.arange(1, 7.0).view(-1, 1) / 12
    likelihood = gpytorch.likelihoods.GaussianLikelihood(batch_shape=torch.Size([60]))
    model = Model(x, y, seasonal((60,)), likelihood)
    with gpytorch.settings.observation_nan_policy("fill"), routes_taken() as names:
        values = []
        assert widths_of(lambda: values.append(likelihood(model(x)).log_prob(y))) == [(60, 16)]
        with torch.no_grad():
            means = model.eval()(new).mean
    assert names == {"recurrence"}
    dense, length = seasonal((60,), DenseMatern), lengths[5]
    matrix = dense(x).to_dense()[5, :length, :length] + likelihood.noise[5] * torch.eye(length)
    exact = torch.distributions.MultivariateNormal(torch.zeros(length), matrix).log_prob(y[5, :length])
    assert_close(values[0][5], exact, 1e-10)
    assert_close(means[5], dense(new, x).to_dense()[5, :, :length] @ torch.linalg.solve(matrix, y[5, :length]), 1e-8)


def test_a_vast_batch_states_the_memory_of_its_data_and_one_group():
    problem = seasonal((100_000,))(months(120)).evaluate_kernel().add_jitter(0.1).problem()
    route = selection.cheapest(problem, LIKELIHOOD)[0]
    assert route.name == "recurrence" and route.takes_batches
    assert 8 * 100_000 * 120 < selection.total_cost(route, problem, LIKELIHOOD).bytes < 2e9
