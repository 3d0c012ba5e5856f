"""`fit` on each kind of exact model."""

import copy
import math

import gpytorch
import pytest
import torch
from gpytorch import kernels, priors
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood, MultitaskGaussianLikelihood
from gpytorch.means import ConstantMean, MultitaskMean
from linear_operator.utils.errors import NotPSDError

from kp_gpytorch import DenseFallbackWarning, KPMaternKernel, accelerate, settings
from kp_gpytorch.fitting import BoundWarning, fit
from tests.fitting.cases import Model, assert_at_a_maximum, batch_model, dense_log_likelihood, matern, raw_series, table
from tests.support import routes_taken

KINDS = pytest.mark.parametrize("kind", [KPMaternKernel, MaternKernel])


def _with_gaps(y, step=7):
    return y.where(torch.arange(len(y)) % step > 0, math.nan)


def _three_tasks():
    x, y = raw_series(50)
    others = 1e3 * _with_gaps(raw_series(50)[1] + 3 * torch.randn(50)), -y / 10 + 0.3 * torch.randn(50)
    return x, torch.stack([y + 3 * torch.randn(50), *others], -1)


@KINDS
def test_nan_targets_are_fitted_as_if_they_were_dropped(kind):
    x, y = raw_series()
    y = _with_gaps(y)
    with_gaps, dropped = fit(Model(x, y, matern(kind=kind))), fit(Model(x[~y.isnan()], y[~y.isnan()]))
    assert with_gaps.log_likelihood == pytest.approx(dropped.log_likelihood, abs=1e-5)
    assert gpytorch.settings.observation_nan_policy.value() == "ignore"


@pytest.mark.sampled(3)
@KINDS
@pytest.mark.parametrize("data_dtype", [torch.float32, torch.float64])
def test_float32_parameters_reach_the_same_likelihood_and_stay_float32(kind, data_dtype):
    x, y = raw_series()
    expected = fit(Model(x, y)).log_likelihood
    torch.set_default_dtype(torch.float32)
    model = Model((x - 1.7e9).to(data_dtype), y.to(data_dtype), matern(kind=kind))
    result = fit(model)
    assert result.converged and result.log_likelihood == pytest.approx(expected, abs=1e-3)
    assert {each.dtype for each in model.parameters()} == {torch.float32}


@pytest.mark.parametrize("learns_more", [False, True])
def test_fixed_noise(learns_more):
    x, y = raw_series()
    model = Model(x, y, likelihood=FixedNoiseGaussianLikelihood(2 + 4 * torch.rand(len(y)), learns_more))
    assert_at_a_maximum(model, fit(model))


@pytest.mark.sampled(1)
@KINDS
def test_each_member_of_a_batch_ends_where_it_would_alone(kind):
    x, y = raw_series(60)
    targets = torch.stack([y, 1e4 * _with_gaps(y), torch.sin(x / 9e3) + 0.2 * torch.randn(60)])
    together = fit(batch_model(x, targets, kind), standard_errors=True)
    alone = [fit(Model(x, each), standard_errors=True) for each in targets]
    assert together.converged and together.evaluations <= 1.3 * max(each.evaluations for each in alone)
    for member, result in enumerate(alone):
        assert together.log_likelihood[member] == pytest.approx(result.log_likelihood, abs=1e-5)
        for name, error in result.standard_errors.items():
            assert (together.parameters[name][member] - result.parameters[name]).abs() < error / 20
            torch.testing.assert_close(together.standard_errors[name][member], error, rtol=0.05, atol=0)


def test_one_members_failures_do_not_hold_the_others_back():
    x, y = raw_series(60)
    model = batch_model(x, torch.stack([y, y]))
    expected, forward = fit(Model(x, y)).log_likelihood, model.forward

    def failing(x):
        if model.covar_module.base_kernel.lengthscale[0] > 1e5:
            raise NotPSDError
        return forward(x)

    model.forward = failing
    with pytest.warns(Warning, match=r"Members \[0\] of"):
        result = fit(model)
    assert not result.converged and result.log_likelihood[1] == pytest.approx(expected, abs=1e-5)


def test_members_that_share_their_parameters_are_fitted_together_and_count_a_prior_once():
    (x, first), (_, second) = raw_series(60), raw_series(60)
    # The lengthscale has as many entries as the batch has members, and yet is shared.
    x, second = torch.stack([x, x.flip(0)], -1), second + 5 * torch.randn(60)
    prior = priors.LogNormalPrior(12.0, 1.0)
    model = Model(x, torch.stack([first, second]), matern(kind=MaternKernel, ard_num_dims=2, lengthscale_prior=prior))
    result = fit(model)
    log_prior = prior.log_prob(model.covar_module.base_kernel.lengthscale).sum()
    total = model.likelihood(model.forward(x)).log_prob(model.train_targets).sum() + log_prior
    assert result.converged and 60 * result.log_prior.sum() == pytest.approx(log_prior.item())
    raw = model.covar_module.base_kernel.raw_lengthscale
    assert (torch.autograd.grad(total, raw)[0] * raw).abs().max() < 0.1


@pytest.mark.slow
@KINDS
def test_tasks_in_different_units_with_gaps(kind):
    x, y = _three_tasks()
    likelihood = MultitaskGaussianLikelihood(3, has_global_noise=False)
    model = Model(x, y, kernels.MultitaskKernel(kind(1.5), 3), MultitaskMean(ConstantMean(), 3), likelihood)
    assert_at_a_maximum(model, fit(model))
    covariance = model.covar_module.task_covar_module.covar_matrix.to_dense()
    correlation = covariance[0] / (covariance[0, 0] * covariance.diagonal()).sqrt()
    torch.testing.assert_close(correlation, torch.tensor([1.0, 1.0, -1.0]), rtol=0, atol=0.05)


def test_independent_tasks_as_a_batch_of_kernels():
    class Stacked(Model):
        def forward(self, x):
            return MultitaskMultivariateNormal.from_batch_mvn(super().forward(x))

    (x, y), batch = _three_tasks(), {"batch_shape": torch.Size([3])}
    likelihood = MultitaskGaussianLikelihood(3, has_global_noise=False)
    result = fit(Stacked(x, y, matern(**batch), ConstantMean(**batch), likelihood))
    counts = (~y.isnan()).sum(0)
    expected = fit(batch_model(x, y.T)).log_likelihood @ counts.double() / counts.sum()
    expected = expected.item()
    assert result.log_likelihood == pytest.approx(expected, abs=1e-4)


def test_a_task_kernel_that_forward_multiplies_in():
    class Hadamard(Model):
        def forward(self, x, task):
            return MultivariateNormal(self.mean_module(x), self.covar_module(x).mul(self.tasks(task)))

    x, y = raw_series()
    task = torch.arange(len(x)) % 2
    model = Hadamard((x, task), (y - 500) * (1 - 3 * task), KPMaternKernel(1.5))
    model.tasks = kernels.IndexKernel(2)
    assert_at_a_maximum(model, fit(model))
    covariance = model.tasks.covar_matrix.to_dense()
    assert (covariance[0, 1] / covariance[0, 0]).item() == pytest.approx(-2, abs=0.3)


@pytest.mark.parametrize("forward", ["scales", "adds"])
def test_starts_suit_the_inputs_that_the_kernel_is_given(forward):
    class Own(Model):
        def forward(self, x):
            if forward == "scales":
                return super().forward(1e-12 * x)
            return MultivariateNormal(self.mean_module(x), (self.covar_module * self.covar_module.base_kernel)(x))

    model = Own(*raw_series())
    assert_at_a_maximum(model, fit(model))
    assert model.likelihood.noise < 15


def test_an_unknown_kernel_mean_and_network_are_optimised_from_where_they_stand():
    class Cauchy(kernels.Kernel):
        has_lengthscale = True

        def forward(self, x1, x2, **params):
            return 1 / (1 + ((x1 - x2.mT) / self.lengthscale).square())

    class Deep(Model):
        def forward(self, x):
            seen.append([each.item() for each in (kernel.lengthscale, self.mean_module.weight, self.warp.weight)])
            return MultivariateNormal(self.mean_module(x).squeeze(-1), self.covar_module(self.warp(x).sinh()))

    x, kernel, seen = torch.linspace(-1, 1, 60), Cauchy(), []
    model = Deep(
        x, 3 * x + (5 * (2 * x).sinh()).sin() + 0.1 * torch.randn(60), ScaleKernel(kernel), torch.nn.Linear(1, 1)
    )
    model.warp = torch.nn.Linear(1, 1, bias=False)
    torch.nn.init.ones_(model.warp.weight)
    result = fit(model)
    torch.testing.assert_close(torch.tensor(seen[3]), torch.tensor(seen[0]))
    assert_at_a_maximum(model, result)
    assert model.warp.weight.item() == pytest.approx(2, abs=0.7)


def test_priors_are_added_as_gpytorch_adds_them():
    likelihood = GaussianLikelihood(noise_prior=priors.GammaPrior(400.0, 10.0))
    model = Model(*raw_series(), matern(lengthscale_prior=priors.LogNormalPrior(11.0, 0.1)), likelihood=likelihood)
    result = fit(model)
    total = gpytorch.mlls.ExactMarginalLogLikelihood(likelihood, model)(
        model.forward(*model.train_inputs), model.train_targets
    )
    assert total.item() == pytest.approx(result.log_likelihood + result.log_prior)
    for raw, gradient in zip(model.parameters(), torch.autograd.grad(120 * total, list(model.parameters()))):
        assert (raw * gradient).abs() < 0.5
    assert likelihood.noise > 30


def test_a_uniform_prior_is_a_bound():
    model = Model(*raw_series(), matern(lengthscale_prior=priors.UniformPrior(1e3, 2e4)))
    with pytest.warns(BoundWarning, match="upper bound of 2e"):
        assert fit(model).converged


@pytest.mark.slow
def test_a_stock_model_above_the_size_for_cholesky_gets_its_exact_likelihood():
    x, y = raw_series(810)
    model, ours = Model(x, y, matern(kind=MaternKernel)), Model(x, y)
    expected = fit(ours).log_likelihood
    model.load_state_dict(ours.state_dict())
    model.likelihood.noise = 12.0
    result = fit(model, search=False)
    assert result.converged and result.log_likelihood == pytest.approx(expected, abs=1e-6)
    assert gpytorch.settings.max_cholesky_size.value() == 800


def test_a_large_stock_model_is_told_to_accelerate():
    with pytest.raises(DenseFallbackWarning, match="accelerate"):
        fit(Model(*raw_series(2001), matern(kind=MaternKernel)))
    with pytest.raises(MemoryError, match="accelerate"):
        fit(Model(*raw_series(10**6), matern(kind=MaternKernel)))


@pytest.mark.slow
def test_inducing_points_come_close_to_the_exact_likelihood():
    (x, y), likelihood = raw_series(), GaussianLikelihood()
    kernel = kernels.InducingPointKernel(ScaleKernel(RBFKernel()), torch.linspace(x.min(), x.max(), 15), likelihood)
    exact = fit(Model(x, y, ScaleKernel(RBFKernel()))).log_likelihood
    assert exact - 0.01 < fit(Model(x, y, kernel, likelihood=likelihood)).log_likelihood <= exact + 1e-5


@pytest.mark.slow
def test_neighbours():
    x = 1e5 * torch.rand(2100, 2)
    y = 1e3 + 50 * torch.sin(x / 1e4).sum(-1) + 20 * torch.randn(2100)
    model = accelerate(Model(x, y, matern(0.5, MaternKernel)), neighbours=10)
    with routes_taken() as routes:
        result = fit(model)
    # At this size it finishes on the exact likelihood.
    assert result.converged and set(routes) == {"neighbours", "dense"}
    stock = Model(x, y, matern(0.5, MaternKernel))
    stock.load_state_dict(model.state_dict())
    assert result.log_likelihood == pytest.approx(dense_log_likelihood(stock).item(), abs=0.03)
    assert model.likelihood.noise.item() == pytest.approx(400, rel=0.25)


@pytest.mark.slow
def test_an_estimated_likelihood():
    x = 1e3 * torch.rand(80, 2)
    y = 20 * torch.sin(x[:, 0] / 100) + (x[:, 1] / 200).square() + 3 * torch.randn(80)
    model, exact = (Model(x, y, matern(active_dims=[0]) + matern(active_dims=[1])) for _ in range(2))
    with settings.force_cg(True), settings.num_probes(4), routes_taken() as routes:
        assert fit(model).converged
    assert "dense" not in routes and routes
    assert dense_log_likelihood(model).item() == pytest.approx(fit(exact).log_likelihood, abs=0.002)


@pytest.mark.sampled(1)
@pytest.mark.parametrize("name", ["one output", "two outputs", "tasks", "ours"])
def test_botorch_models_do_as_well_as_under_botorchs_own_fit(name, botorch_settings):
    from botorch import fit_gpytorch_mll
    from botorch.models import MultiTaskGP, SingleTaskGP
    from botorch.models.transforms import Normalize

    from kp_gpytorch.botorch import KPSingleTaskGP

    x, y = table("datasets", "airquality", ["Wind", "Temp"], ["Ozone"])
    scaling, labelled = Normalize(2), torch.cat([x, torch.arange(len(x))[:, None] % 2], -1)
    model = {
        "one output": lambda: SingleTaskGP(x, y, input_transform=scaling),
        "two outputs": lambda: SingleTaskGP(x, torch.cat([y, y.log()], -1), input_transform=scaling),
        "tasks": lambda: MultiTaskGP(labelled, y, -1, input_transform=Normalize(3, indices=[0, 1])),
        "ours": lambda: KPSingleTaskGP(x, y, 100 + 0 * y, input_transform=scaling),
    }[name]()

    def total(model):
        inputs = model.train().train_inputs[0]
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        return mll(model(inputs), model.train_targets, model.transform_inputs(inputs)).detach()

    theirs = copy.deepcopy(model)
    fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(theirs.likelihood, theirs))
    result = fit(model.eval())
    assert result.converged and "after the model's transforms" in result.message
    assert (model.posterior(labelled if name == "tasks" else x).mean[:, :1] - y).std() < 0.7 * y.std()
    torch.testing.assert_close(torch.as_tensor(result.log_likelihood + result.log_prior), total(model))
    assert (total(model) > total(theirs) - 1e-5).all()
