"""Covariates, groups, the globe and seasons, against dense Cholesky. The route is forced, also for predictions."""

import copy
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import gpytorch
import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel

from benchmarks.spatial_cases import SPATIAL, GreatCircle, field, index, on_the_globe, scaled, season, with_labels
from kp_gpytorch import ApproximationWarning, KPVariationalStrategy, accelerate, approximation_error, fit
from kp_gpytorch.solvers.neighbours import geometry
from kp_gpytorch.solvers.neighbours.choice import SplitProblem
from tests.neighbours.cases import against_cholesky, only_neighbours, radial, root_mean_square, scattered
from tests.support import (
    Model,
    assert_close,
    log_likelihood,
    make_likelihood,
    operator_of,
    routes_taken,
    taking,
    targets,
)


@pytest.mark.sampled(1)
@pytest.mark.parametrize("name", SPATIAL)
@torch.no_grad()
def test_it_is_close_to_exact(name):
    design, make = SPATIAL[name]
    _, _, likelihood, mean, variance = against_cholesky(design(2540), make(), 0.05, 30)
    assert likelihood < 0.01 and mean < 0.1 and variance < 0.02


@pytest.mark.parametrize(("levels", "rank"), [(2000, 2000), (2001, 0)])
def test_up_to_two_thousand_levels_are_carried_exactly(levels, rank):
    x = torch.cat([torch.rand(4100, 2), torch.arange(4100).remainder(levels).unsqueeze(-1)], 1)
    kernel = SPATIAL["F + 300 groups, by a label kernel"][1]()
    model = accelerate(Model(x, x[:, 0], kernel, make_likelihood(0.1)), neighbours=30)
    assert SplitProblem.of(operator_of(model).problem()).terms.rank == rank


@pytest.mark.slow
@torch.no_grad()
def test_covariates_in_their_own_units():
    x = SPATIAL["F + six covariates"][0](2140)
    x[:, 2:] = x[:, 2:] * torch.tensor([1e3, 1.0, 1e-3, 10, 100, 1]) + torch.tensor([5e3, 2e3, 0, 0, 0, 0])
    _, _, likelihood, mean, variance = against_cholesky(x, SPATIAL["F + six covariates"][1](), 0.05, 30)
    assert likelihood < 0.01 and mean < 0.1 and variance < 0.02


@pytest.mark.slow
def test_the_gradient_of_a_learnt_rotation():
    """At the true parameters a gradient is chance alone and may be near zero, so its size is taken over many draws."""
    x, kernel = torch.rand(2500, 2), SPATIAL["a learnt rotation, 20 to 1"][1]()
    lower = torch.linalg.cholesky(kernel(x).to_dense() + 0.05 * torch.eye(2500))
    draws, angle = lower.detach() @ torch.randn(2500, 8), kernel.base_kernel.angle

    def slopes(quadratic, logdet):
        return torch.stack([torch.autograd.grad(each + logdet, angle, retain_graph=True)[0] for each in quadratic])

    whitened = torch.linalg.solve_triangular(lower, draws, upper=False)
    expected = slopes(whitened.square().sum(0), 2 * lower.diagonal().log().sum())
    model = accelerate(Model(x, draws[:, 0], kernel, make_likelihood(0.05)), neighbours=30)
    with only_neighbours():
        found = slopes(*operator_of(model).inv_quad_logdet(draws, True, False))
    assert root_mean_square(found - expected) < 0.05 * root_mean_square(expected)


@pytest.mark.slow
@torch.no_grad()
def test_the_check_sees_what_a_blind_search_misses():
    """The search is made to trust its coordinates, so that it cannot cross the date line."""
    x = on_the_globe(2540)
    with mock.patch.object(geometry, "_RADIAL", object), pytest.warns(ApproximationWarning, match="miss their aim"):
        model, _, _, mean, _ = against_cholesky(x, scaled(GreatCircle(), lengthscale=0.3), 0.05, 30, (8, 48, 0, 60))
        with only_neighbours(8, 48, 0, 60):
            model.train().eval()(x[:1])
            there, anywhere = (approximation_error(model, new).mean_shift for new in (x[-40:], None))
    assert mean > 0.25 and 1 / 2 < there / mean < 2 and anywhere > 0.05


@torch.no_grad()
def test_the_estimate_takes_batches_of_points_and_none_and_refuses_bad_ones():
    model, new = scattered(400, 6, nu=2.5).eval(), torch.rand(12, 2)
    with taking("neighbours"):
        assert approximation_error(model, new.view(3, 4, 2)) == approximation_error(model, new)
        assert approximation_error(model, new[:0]).mean_shift == 0
        with pytest.raises(TypeError, match="as a tensor"):
            approximation_error(model, new.numpy())
        with pytest.raises(ValueError, match="NaN"):
            approximation_error(model, torch.full((1, 2), torch.nan))


@pytest.mark.slow
def test_a_smooth_fit_ends_at_the_exact_maximum():
    x = torch.randn(2100, 2)
    y = x.sum(1).sin() + 0.5 * torch.randn(2100)
    model = Model(x, y, ScaleKernel(RBFKernel()), make_likelihood(0.3))
    with routes_taken() as names:
        assert fit(accelerate(model, neighbours=30)).converged
    assert names == {"neighbours", "dense"} and operator_of(model).method == "neighbours"
    stock = Model(x, y, ScaleKernel(RBFKernel()), make_likelihood(0.3))
    stock.load_state_dict(model.state_dict())
    optimiser = torch.optim.LBFGS(stock.parameters(), max_iter=4, line_search_fn="strong_wolfe")
    losses = []

    def closure():
        optimiser.zero_grad()
        (loss := -2100 * log_likelihood(stock)).backward()
        losses.append(loss.item())
        return loss

    with gpytorch.settings.max_cholesky_size(2100):
        optimiser.step(closure)
    assert losses[0] - min(losses) < 1


@pytest.mark.slow
@torch.no_grad()
def test_a_conditional_draw_on_a_large_map_from_few_samples():
    model, side = scattered(500, 30, lengthscale=0.1).eval(), torch.linspace(0, 1, 300)
    cells, checked = torch.cartesian_prod(side, side), torch.randperm(90_000)[:500]
    with routes_taken() as names:
        draws = model(cells).rsample(torch.Size([20]))
    exact = model(cells[checked])
    assert "neighbours" in names and 0.95 < root_mean_square((draws[:, checked] - exact.mean) / exact.stddev) < 1.05


@pytest.mark.slow
@pytest.mark.parametrize("lengthscale", [0.05, 3.0])
@torch.no_grad()
def test_a_draw_from_a_smooth_prior(lengthscale):
    x, kernel = torch.rand(2100, 2), scaled(RBFKernel(), lengthscale=lengthscale)
    expected = kernel(x[:50]).to_dense()
    with only_neighbours():
        prior = accelerate(kernel, neighbours=30)(x).evaluate_kernel()
        rows = prior.root_product(torch.eye(2100, 50), transposed=True)
        assert gpytorch.distributions.MultivariateNormal(0 * x[:, 0], prior).sample().abs().max() < 6
    assert root_mean_square(rows.mT @ rows - expected) < 0.05


@pytest.mark.slow
@pytest.mark.usefixtures("botorch_settings")
@torch.no_grad()
def test_several_fidelities():
    from botorch.models import SingleTaskMultiFidelityGP

    x = torch.rand(2140, 3)
    x[:, 2] = torch.randint(3, (2140,)) / 2
    y = torch.sin(5 * x).sum(1, keepdim=True) + 0.1 * torch.randn(2140, 1)
    model = SingleTaskMultiFidelityGP(x[40:], y[40:], data_fidelities=[2])
    expected = copy.deepcopy(model).posterior(x[:40])
    with only_neighbours():
        found = accelerate(model, neighbours=30).posterior(x[:40])
        assert root_mean_square((found.mean - expected.mean) / expected.variance.sqrt()) < 0.1
        assert root_mean_square(found.variance / expected.variance - 1) < 0.02


@pytest.mark.usefixtures("botorch_settings")
@torch.no_grad()
def test_a_kernel_that_is_not_positive_semi_definite_predicts_with_a_warning():
    """BoTorch's default is not, on fidelities that take many values."""
    from botorch.models import SingleTaskMultiFidelityGP

    x = torch.rand(1200, 3)
    model = SingleTaskMultiFidelityGP(x, torch.sin(5 * x).sum(1, keepdim=True), data_fidelities=[2])
    model.likelihood.noise = 0.05
    with only_neighbours(), pytest.warns(ApproximationWarning, match="not positive semi-definite"):
        assert accelerate(model, neighbours=10).posterior(x[:5]).mean.isfinite().all()


@pytest.mark.slow
@pytest.mark.usefixtures("botorch_settings")
def test_noisy_expected_improvement_stays_exact_on_a_few_thousand_trials():
    from botorch.acquisition import qLogNoisyExpectedImprovement
    from botorch.models import SingleTaskGP

    x = torch.rand(2100, 3)
    model = accelerate(SingleTaskGP(x, -(x - 0.3).square().sum(1, keepdim=True)), neighbours=30)
    with routes_taken() as names, warnings.catch_warnings(action="ignore"):
        assert qLogNoisyExpectedImprovement(model.eval(), x)(torch.rand(4, 2, 3)).isfinite().all()
    assert names == {"dense"}


@torch.no_grad()
def test_many_repeats_of_one_point_do_not_crowd_out_the_others():
    x = torch.rand(2140, 2)
    x[:1500] = x[-1] + 0.01
    _, _, likelihood, mean, variance = against_cholesky(x, field(), 0.05, 30)
    assert likelihood < 0.01 and mean < 0.1 and variance < 0.02


@pytest.mark.parametrize("nu", [0.5, 2.5])
@torch.no_grad()
def test_a_point_beyond_all_scale_gets_the_prior_and_spoils_no_other(nu):
    model, new = scattered(300, 10, nu=nu).eval(), torch.tensor([[1e160, 0.5], [0.5, 0.5], [0.52, 0.5]])
    with only_neighbours():
        together, apart = model(new), model(new[1:])
        assert_close(together.mean, torch.cat([torch.zeros(1), apart.mean]), 1e-10)
        assert_close(together.covariance_matrix, torch.block_diag(torch.ones(1, 1), apart.covariance_matrix), 1e-10)


@torch.no_grad()
def test_a_vanishing_lengthscale_gives_white_noise():
    model = scattered(300, 10, lengthscale=1e-170)
    expected = torch.distributions.Normal(0, 1.02**0.5).log_prob(model.train_targets).mean()
    with only_neighbours():
        assert_close(log_likelihood(model), expected, 1e-10)
        assert_close(model.eval()(torch.rand(3, 2)).variance, torch.ones(3), 1e-10)


def test_threads_may_predict_with_different_parameters_from_one_kernel():
    x, new = torch.rand(300, 2), torch.rand(5, 2)
    kernel = accelerate(radial(1.5, 0.2), neighbours=6)
    models = [Model(x, targets(x), kernel, make_likelihood(noise)).eval() for noise in (0.01, 0.1, 1.0) * 4]
    with only_neighbours(), torch.no_grad():
        expected = [copy.deepcopy(model)(new).mean for model in models]
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(lambda model: model(new).mean.detach(), models))
    assert_close(torch.stack(found), torch.stack(expected), 1e-10)


def test_neighbours_outlast_a_step_under_independent_replicates():
    x = with_labels(20)(600)
    model = accelerate(Model(x, x[:, 0], field() * index(20, 1.0), make_likelihood(0.1)), neighbours=10)
    with (
        only_neighbours(),
        mock.patch.object(SplitProblem, "new_plan", autospec=True, side_effect=SplitProblem.new_plan) as plans,
    ):
        for _ in range(3):
            log_likelihood(model)
    assert plans.call_count == 1


class Latent(gpytorch.models.ApproximateGP):
    def __init__(self, x):
        super().__init__(KPVariationalStrategy(self, x))
        self.covar_module = scaled(MaternKernel(1.5), 2.0, lengthscale=0.1)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(0 * x[..., 0], self.covar_module(x))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::kp_gpytorch.DenseFallbackWarning")
def test_the_variational_marginals_are_close_to_exact():
    x = torch.rand(1500, 2)
    x[:300] = x[-300:]
    model, y = accelerate(Latent(x), neighbours=30), (targets(x) + 0.5 * torch.randn(1500) > 0).double()
    bound = gpytorch.mlls.VariationalELBO(gpytorch.likelihoods.BernoulliLikelihood(), model, 1500)
    optimiser = gpytorch.optim.NGD(model.variational_parameters(), 1500, lr=0.8)
    with only_neighbours():
        for _ in range(4):
            optimiser.zero_grad()
            (-bound(model(x), y)).backward()
            optimiser.step()
        found = model(x)
    sites = model.variational_strategy._variational_distribution
    prior = Latent(x).covar_module(x).to_dense().detach()
    gain = torch.linalg.solve(prior + sites.precision.reciprocal().diag(), prior).mT
    mean, variance = gain @ sites.targets, (prior - gain @ prior).diagonal()
    assert root_mean_square((found.mean - mean) / variance.sqrt()) < 0.1
    assert root_mean_square(found.variance / variance - 1) < 0.02


@pytest.mark.filterwarnings("ignore::kp_gpytorch.DenseFallbackWarning")
def test_the_gradients_of_a_prediction_under_a_season_of_its_own():
    x, new = torch.rand(830, 3).split([800, 30])
    model, y = Model(x, targets(x), field() + ScaleKernel(season()), make_likelihood(0.05)).eval(), torch.randn(30)

    def slopes():
        posterior = model(new)
        parts = [
            torch.autograd.grad(each @ y, list(model.covar_module.parameters()), retain_graph=True)
            for each in (posterior.mean, posterior.variance)
        ]
        return [torch.cat([each.flatten() for each in part]) for part in parts]

    expected = slopes()
    with only_neighbours():
        accelerate(model, neighbours=30)
        for ours, theirs in zip(slopes(), expected):
            torch.testing.assert_close(ours, theirs, rtol=0.05, atol=0.01)


@torch.no_grad()
def test_a_few_hundred_repeats_are_merged_too():
    x = torch.rand(2140, 2)
    x[:100], x[-40:] = 0.5, 0.5 + 0.02 * torch.randn(40, 2)
    _, _, _, mean, variance = against_cholesky(x, field(), 0.05, 10)
    assert mean < 0.1 and variance < 0.02
