"""`fit` reads priors, constraints, loss terms and BoTorch's models as their libraries do, and shares the process."""

import copy
import math
import re
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import gpytorch
import pytest
import torch
from gpytorch import priors
from gpytorch.constraints import GreaterThan, Interval, Positive
from gpytorch.kernels import InducingPointKernel, MaternKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.means import ConstantMean

from kp_gpytorch import BoundWarning, KPExactGP, KPMaternKernel, fit
from kp_gpytorch.randomness import FixedDraws
from tests.backends.foreign_device import DEVICE, foreign_device, moved
from tests.fitting.cases import Model, batch_model, matern, raw_series


def _stock_objective(model):
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model.train())
    return mll(model(*model.train_inputs), model.train_targets).detach()


#: A uniform prior that holds the lengthscale within [1e3, 2e4], as a function of its kernel and a transform.
SUBJECTS = {
    "logarithm": (lambda kernel: kernel.lengthscale, torch.log10),
    "rate": (lambda kernel: 1 / kernel.lengthscale, None),
    "root of a square": (lambda kernel: kernel.lengthscale.square(), torch.sqrt),
    "raw value": (lambda kernel: kernel.raw_lengthscale, None),
}


@pytest.mark.parametrize("name", SUBJECTS)
@pytest.mark.parametrize("is_on_the_parent", [False, True])
def test_a_uniform_prior_bounds_what_it_is_a_prior_of(name, is_on_the_parent):
    (closure, transform), model = SUBJECTS[name], Model(*raw_series())
    kernel, ends = model.covar_module.base_kernel, []
    for kernel.lengthscale in (1e3, 2e4):
        ends.append((transform or torch.clone)(closure(kernel)).item())
    kernel.lengthscale = 1.0
    prior = priors.UniformPrior(min(ends), max(ends), transform=transform)
    if is_on_the_parent:
        model.covar_module.register_prior("outputscale_prior", prior, lambda scale: closure(scale.base_kernel))
    else:
        kernel.register_prior("any_name", prior, closure)
    with pytest.warns(BoundWarning, match="lengthscale ended at its upper bound of 2e"):
        result = fit(model)
    assert result.converged and result.log_likelihood + result.log_prior == pytest.approx(
        _stock_objective(model).item()
    )


@pytest.mark.parametrize("prior", [lambda: priors.UniformPrior(0.0, 10.0), lambda: priors.HalfNormalPrior(100.0)])
def test_the_support_of_the_means_prior_is_a_bound(prior):
    x, y = raw_series()
    model, frozen = Model(x, y - 530, mean=ConstantMean(prior())), Model(x, y - 530)
    frozen.mean_module.requires_grad_(False)
    with pytest.warns(BoundWarning, match="constant ended at its lower bound"):
        result = fit(model)
    assert result.converged and result.log_likelihood == pytest.approx(fit(frozen).log_likelihood, abs=1e-5)


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    "constraint",
    [
        lambda: Positive(transform=torch.exp),
        lambda: GreaterThan(10.0, transform=torch.square),
        lambda: Interval(10.0, 1e7, transform=lambda raw: (1 + raw.tanh()) / 2),
    ],
)
def test_a_constraint_with_the_wrong_inverse_changes_nothing(constraint):
    x, y = raw_series(60)
    expected = fit(Model(x, y), standard_errors=True)
    model = Model(x, y, matern(lengthscale_constraint=constraint()))
    result = fit(model, standard_errors=True)
    torch.testing.assert_close(result.parameters, expected.parameters, rtol=0.01, atol=0)
    torch.testing.assert_close(result.standard_errors, expected.standard_errors, rtol=0.02, atol=0)
    assert fit(model, search=False, max_evaluations=1).log_likelihood >= result.log_likelihood - 1e-9


def test_a_variance_at_its_bound_of_zero_is_left_if_that_gains():
    x, y = raw_series()
    model = Model(x, y, gpytorch.kernels.ScaleKernel(KPMaternKernel(1.5), outputscale_constraint=Positive(None)))
    best = fit(model).log_likelihood
    model.covar_module.raw_outputscale.data.zero_()
    assert fit(model, search=False).log_likelihood == pytest.approx(best, abs=1e-5)


def test_added_loss_terms_count_in_a_batch_with_gaps():
    (x, y), batch = raw_series(50), torch.Size([2])
    x, targets = (x[:, None] - 1.7e9).expand(2, -1, -1), torch.stack([y, y.where(x > x.min(), math.nan)])
    likelihood = GaussianLikelihood(batch_shape=batch)
    kernel = InducingPointKernel(matern(kind=MaternKernel, batch_shape=batch), x[:, :8].clone(), likelihood)
    kernel.inducing_points.requires_grad_(False)
    model = Model(x, targets, kernel, ConstantMean(batch_shape=batch), likelihood)
    reported = fit(model).log_likelihood[0].item()
    model.set_train_data(targets=y.expand(2, -1))
    assert reported == pytest.approx(_stock_objective(model)[0].item(), abs=1e-8)


@pytest.mark.parametrize("learns_more", [False, True])
@pytest.mark.parametrize("cure", ["setter", "setting"])
def test_the_cure_for_gpytorchs_floor_on_fixed_noise_works(learns_more, cure):
    x, y = raw_series()
    flux, variances = 1 + 2e-5 * (y - 500), torch.full_like(y, 5e-5**2)
    with pytest.warns(gpytorch.utils.warnings.NumericalWarning):
        likelihood = FixedNoiseGaussianLikelihood(variances, learns_more)
    with pytest.warns(
        BoundWarning, match=r"floor of 1e-06 for 120.*likelihood.noise = .*min_fixed_noise\(0.0, 0"
    ) as seen:
        fit(Model(x, flux, likelihood=likelihood))
    floors = re.findall(r"GreaterThan\((.+?)\)", str(seen[0].message))
    options = {"noise_constraint": GreaterThan(float(floors[0]))} if learns_more else {}
    with gpytorch.settings.min_fixed_noise(0.0, 0.0):
        likelihood = FixedNoiseGaussianLikelihood(variances if cure == "setting" else 1 + 0 * y, learns_more, **options)
    if cure == "setter":
        likelihood.noise = variances
    in_ppm = Model(x, 1e6 * flux, likelihood=FixedNoiseGaussianLikelihood(1e12 * variances, learns_more))
    found = fit(Model(x, flux, likelihood=likelihood)).log_likelihood
    assert found == pytest.approx(fit(in_ppm).log_likelihood + math.log(1e6), abs=1e-5)


def test_fixed_noise_at_the_floor_is_not_reported_if_less_would_gain_nothing():
    x, y = raw_series()
    assert fit(Model(x, y, likelihood=FixedNoiseGaussianLikelihood(torch.full_like(y, 1e-6), True))).converged


def test_botorchs_models_with_a_fit_of_their_own_are_refused_untouched():
    from botorch.models import SingleTaskGP
    from botorch.models.fully_bayesian import AbstractFullyBayesianSingleTaskGP
    from botorch.models.robust_relevance_pursuit_model import RobustRelevancePursuitSingleTaskGP

    class Sampled(SingleTaskGP):
        """The real classes need NumPyro."""

        _is_fully_bayesian = AbstractFullyBayesianSingleTaskGP._is_fully_bayesian

    x, y = torch.rand(2, 10, 1)
    for kind, message in (Sampled, "fit_fully_bayesian"), (RobustRelevancePursuitSingleTaskGP, "fit_gpytorch_mll"):
        model = kind(x, y).eval()
        before, model.train = copy.deepcopy(model.state_dict()), None
        with pytest.raises(TypeError, match=message):
            fit(model)
        torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)


def test_a_model_that_is_refused_stays_in_eval_mode():
    x, y = raw_series()
    model = Model(x, y[:, None]).eval()
    with pytest.raises(ValueError, match="squeeze"):
        fit(model)
    assert not model.training


@pytest.mark.parametrize("kind", [KPMaternKernel, MaternKernel])
def test_another_thread_keeps_its_warnings_its_draws_and_its_settings_during_and_after_fits(kind):
    arrived, resumed = [threading.Event() for _ in range(2)], [threading.Event() for _ in range(2)]

    class Paused(Model):
        passes = 0

        def forward(self, x):
            torch.rand(3)
            self.passes += 1
            if self.passes == 6:
                arrived[self.number].set()
                resumed[self.number].wait(60)
            return super().forward(x)

    def state():
        with pytest.raises(UserWarning):
            warnings.warn("the program's own", stacklevel=1)
        settings = gpytorch.settings.max_cholesky_size, gpytorch.settings.observation_nan_policy
        return torch.get_rng_state().tolist(), [each.value() for each in settings]

    x, y = raw_series(40)
    models = [Paused(x, y.where(x > x.min(), math.nan), matern(kind=kind)) for _ in range(2)]
    warnings.filterwarnings("error", "the program's own")
    fit(Model(x, y, matern(kind=kind)))
    before, filters = state(), list(warnings.filters)
    with ThreadPoolExecutor(2) as pool:
        fits = []
        for number, model in enumerate(models):
            model.number = number
            fits.append(pool.submit(fit, model))
            assert arrived[number].wait(60)
        during = []
        for event, each in zip(resumed, fits):
            try:
                during.append(state())
            finally:
                event.set()
            assert each.result().converged
    assert during == [before] * 2 and state() == before and warnings.filters == filters


@pytest.mark.parametrize(
    "draw",
    [
        lambda: torch.randn(5),
        lambda: torch.rand_like(torch.ones(5)),
        lambda: torch.randint(3, 90, (5,)),
        lambda: torch.native_dropout(torch.ones(50), 0.5, True)[0],
        lambda: torch.distributions.Gamma(torch.ones(5), 1.0).sample(),
    ],
)
def test_fixed_draws_repeat_and_leave_the_global_generator_alone(draw):
    state, found = torch.get_rng_state(), []
    for _ in range(2):
        with FixedDraws() as draws:
            found.append(torch.stack([draw(), draw()]))
    assert draws.has_drawn and torch.equal(*found) and not torch.equal(*found[0])
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.slow
def test_it_runs_under_a_default_device():
    x, y = raw_series(12)
    targets = torch.stack([y, y.where(x > x.min(), math.nan)])
    model = batch_model(x, targets, MaternKernel)
    expected = fit(model).log_likelihood
    with foreign_device():
        model = moved(model)
        with torch.device(DEVICE):
            result = fit(model, search=False, standard_errors=True)
            assert "Converged" in str(result)
    torch.testing.assert_close(result.log_likelihood, expected, rtol=0, atol=1e-4)


def test_a_default_device_does_not_reach_a_model_on_the_cpu():
    x, y = raw_series(40)
    models = [KPExactGP(x, y, matern() + matern() * gpytorch.kernels.CosineKernel()) for _ in range(2)]
    expected = fit(models[0], max_evaluations=200)
    with torch.device("meta"):
        assert str(fit(models[1], max_evaluations=200)) == str(expected)
