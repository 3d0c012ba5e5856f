"""Stock BoTorch and our model, against `SingleTaskGP` with a stock `MaternKernel`."""

import gpytorch
import pytest
import torch
from botorch import acquisition, fit_gpytorch_mll
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.generation import MaxPosteriorSampling
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

from kp_gpytorch import KPAdditiveKernel, KPMaternKernel, NoiselessLikelihood, full_grid, sparse_grid
from kp_gpytorch.botorch import KPSingleTaskGP
from tests.support import DenseMatern, assert_close, operator_of, scaled, structured_only, taking, targets

pytestmark = [
    pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning"),
    pytest.mark.usefixtures("botorch_settings"),
]
N = 150


@pytest.fixture(params=[SingleTaskGP, KPSingleTaskGP])
def kind(request):
    return request.param


def make_pair(kind, outputs=1, scale=True, fixed=False):
    x = 3 + 2 * torch.rand(N, 1)
    y, variances = (
        torch.stack([5 + (1 + k) * targets(x, 0.3) for k in range(outputs)], -1),
        0.05 + torch.rand(N, outputs) / 5,
    )
    models = []
    for model, kernel in ((kind, KPMaternKernel), (SingleTaskGP, MaternKernel)):
        base = kernel(batch_shape=torch.Size([outputs] if outputs > 1 else []))
        base.lengthscale = 0.2
        covar = ScaleKernel(base, batch_shape=base.batch_shape) if scale else base
        models.append(model(x, y, variances if fixed else None, covar_module=covar, input_transform=Normalize(1)))
    return models


def fit(model):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


def assert_same_posterior(fast, dense, x, tolerance=1e-8, **options):
    ours, theirs = fast.posterior(x, **options), dense.posterior(x, **options)
    assert_close(ours.mean, theirs.mean, tolerance)
    assert_close(ours.variance, theirs.variance, tolerance, scale=1)
    assert_close(ours.distribution.covariance_matrix, theirs.distribution.covariance_matrix, tolerance, scale=1)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("outputs", "scale", "fixed"), [(1, True, False), (1, False, True), (2, True, False), (3, False, True)]
)
def test_fit_posterior_and_conditioning(kind, outputs, scale, fixed):
    fast, dense = make_pair(kind, outputs, scale, fixed)
    x, sampler = 3 + 2 * torch.rand(4, 3, 1), SobolQMCNormalSampler(torch.Size([2]), seed=0)
    with structured_only(N, 100):
        fit(fast)
        assert fast.posterior(3 + 2 * torch.rand(200, 1)).rsample().isfinite().all()
    assert_same_posterior(fast, fit(dense), x, 1e-3)
    dense.load_state_dict(fast.state_dict())
    assert_same_posterior(fast, dense, x)
    assert_same_posterior(fast, dense, x, observation_noise=True)
    assert_close(sampler(fast.posterior(x)), sampler(dense.posterior(x)), 1e-8)
    y, noise = torch.randn(3, outputs), {"noise": torch.full((3, outputs), 0.1)} if fixed else {}
    assert_same_posterior(*(model.condition_on_observations(x[0], y, **noise) for model in (fast, dense)), x)
    with structured_only(N):
        fantasy = fast.fantasize(x, sampler)
        assert fantasy.posterior(x.flip(0)).variance.min() > 0
    assert_same_posterior(fantasy, dense.fantasize(x, sampler), x.flip(0))


def sampler(count=16):
    return SobolQMCNormalSampler(torch.Size([count]), seed=1)


ACQUISITIONS = {
    "LogEI": (1, lambda model: acquisition.LogExpectedImprovement(model, best_f=6.0)),
    "UCB": (1, lambda model: acquisition.UpperConfidenceBound(model, beta=4.0)),
    "qLogEI": (3, lambda model: acquisition.qLogExpectedImprovement(model, best_f=6.0, sampler=sampler())),
    "qLogNEI": (
        2,
        lambda model: acquisition.qLogNoisyExpectedImprovement(
            model, torch.linspace(3, 5, 9).view(-1, 1), sampler(), prune_baseline=False
        ),
    ),
    "qKG": (2, lambda model: acquisition.qKnowledgeGradient(model, num_fantasies=4, sampler=sampler(4))),
}


def value_and_gradient(function, x):
    x = x.clone().requires_grad_()
    value = function(x)
    return value.detach(), torch.autograd.grad(value.sum(), x)[0]


@pytest.mark.sampled(2)
@pytest.mark.parametrize("name", ACQUISITIONS)
def test_acquisition_functions(kind, name):
    q, make = ACQUISITIONS[name]
    fast, dense = make_pair(kind)
    x = 3 + 2 * torch.rand(5, q + 4 * (name == "qKG"), 1)
    x[0, 0] = fast.train_inputs[0][7]
    for batch in (x, x[:1]):
        with structured_only(N):
            actual = value_and_gradient(make(fast), batch)
        for ours, theirs in zip(actual, value_and_gradient(make(dense), batch)):
            assert_close(ours, theirs, 1e-7)
    with structured_only(N):
        best, value = optimize_acqf(
            make(fast),
            torch.tensor([[3.0], [5.0]]),
            q,
            2,
            16,
            options={"maxiter": 20, **({"raw_inner_samples": 32} if name == "qKG" else {})},
        )
    assert best.shape == (q, 1)
    if name != "qKG":
        assert_close(value.view(1), make(dense)(best.unsqueeze(0)), 1e-7)


def test_several_outputs_in_an_acquisition_function(kind):
    x, transform = 3 + 2 * torch.rand(5, 2, 1), ScalarizedPosteriorTransform(torch.tensor([1.0, -0.5]))
    functions = [
        acquisition.qLogExpectedImprovement(model, 3.0, sampler(), posterior_transform=transform)
        for model in make_pair(kind, 2)
    ]
    for ours, theirs in zip(*(value_and_gradient(function, x) for function in functions)):
        assert_close(ours, theirs, 1e-7)


@pytest.mark.parametrize("outputs", [1, 2])
def test_our_model_does_not_touch_the_training_set_again(outputs):
    x, new = torch.rand(5000, 1), torch.rand(8, 3, 1).requires_grad_()
    model = KPSingleTaskGP(x, torch.stack([targets(x)] * outputs, -1), input_transform=Normalize(1))
    model.posterior(new).rsample()
    with torch.profiler.profile(record_shapes=True) as profile:
        posterior = model.posterior(new)
        torch.autograd.grad(posterior.rsample().sum() + posterior.variance.sum(), new)
    readers = {
        event.name
        for event in profile.events()
        if any(size >= 5000 for shape in event.input_shapes for size in shape if isinstance(size, int))
    }
    # What is left are views, binary searches and lookups.
    assert not readers & {
        "aten::cat",
        "aten::copy_",
        "aten::clone",
        "aten::sum",
        "aten::sub",
        "aten::mul",
        "aten::sort",
    }
    assert "aten::searchsorted" in readers


def test_our_model_notices_changes_in_place():
    fast, dense = make_pair(KPSingleTaskGP)
    x = 3 + 2 * torch.rand(3, 1)
    for change in (
        lambda model: model.train_targets.mul_(2),
        lambda model: setattr(model.covar_module, "outputscale", 3.0),
    ):
        fast.posterior(x)
        for model in (fast, dense.eval()):
            change(model)
        dense.prediction_strategy = None
        assert_same_posterior(fast, dense, x)


def test_our_default_model_fits_and_subsets():
    x = torch.rand(300, 1)
    model = fit(KPSingleTaskGP(x, torch.stack([targets(x), targets(-x)], -1)))
    new = torch.linspace(0.1, 0.9, 20).view(-1, 1)
    assert_close(model.posterior(new).mean[:, 0], targets(new, 0), 0.1, scale=1)
    assert_close(model.subset_output([1]).posterior(new).mean, model.posterior(new).mean[:, 1:], 1e-12)


@pytest.mark.slow
def test_thompson_sampling_over_a_million_candidates(kind):
    x = torch.rand(2000, 1)
    model = fit(
        kind(x, -(x - 0.3).square() + 0.01 * torch.randn(2000, 1), covar_module=ScaleKernel(KPMaternKernel(nu=1.5)))
    )
    with torch.no_grad(), structured_only(2000):
        chosen = MaxPosteriorSampling(model)(torch.rand(10**6, 1), num_samples=2)
    assert (chosen - 0.3).abs().max() < 0.1


def test_seventeen_observations_at_julian_dates(kind):
    x = 2_458_000 + 30 * torch.rand(17, 1)
    y = 1000 + torch.sin(x / 3) + 0.05 * torch.randn(17, 1)
    model = fit(kind(x, y, covar_module=ScaleKernel(KPMaternKernel())))
    samples = model.posterior(torch.cat([x, 2_458_000 + 30 * torch.rand(500, 1)])).rsample(torch.Size([200]))
    assert (samples[:, :17].mean(0) - y).abs().max() < 0.2
    assert (samples - 1000).abs().max() < 5


def test_float32_pairs_one_ulp_apart(kind):
    x = torch.rand(100, 1).float()
    x = torch.cat([x, torch.nextafter(x, x + 1)])
    model = fit(kind(x, torch.sin(6 * x), covar_module=ScaleKernel(KPMaternKernel())))
    posterior = model.posterior(x[::10])
    assert posterior.mean.dtype == torch.float32
    assert_close(posterior.rsample()[0], torch.sin(6 * x[::10]), 0.05)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_detection_survives_normalize(kind, dtype):
    for x, name in (
        (sparse_grid(3, 3, bounds=(-7.3, 11.1)), "sparse_grid"),
        (full_grid(torch.rand(5), torch.rand(6)), "full_grid"),
    ):
        x = x.to(dtype)
        model = kind(
            x,
            targets(x).to(dtype)[:, None],
            likelihood=NoiselessLikelihood(),
            covar_module=scaled(KPMaternKernel),
            input_transform=Normalize(x.shape[1]),
        )
        assert operator_of(model).structure == operator_of(model.eval()).structure == name


@pytest.mark.parametrize("noisy", [False, True])
def test_a_design_with_added_candidates(kind, noisy):
    x = torch.cat([sparse_grid(4, 3), torch.rand(6, 4)])
    y, new = targets(x)[:, None], torch.rand(3, 2, 4)
    fast, dense = (
        model(x, y, likelihood=None if noisy else NoiselessLikelihood(), covar_module=scaled(kernel))
        for model, kernel in ((kind, KPMaternKernel), (SingleTaskGP, DenseMatern))
    )
    assert operator_of(fast).structure == "sparse_grid+points"
    functions = [acquisition.qLogExpectedImprovement(model, 1.0, sampler()) for model in (fast, dense)]
    for ours, theirs in zip(*(value_and_gradient(function, new) for function in functions)):
        assert_close(ours, theirs, 1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::botorch.exceptions.OptimizationWarning")
@pytest.mark.parametrize("case", ["holes", "sparse", "additive"])
@taking("cg")
def test_fitting_converges_on_stochastic_likelihoods(case):
    x = {
        "holes": full_grid(*torch.rand(2, 22))[torch.randperm(484)[:400]],
        "sparse": sparse_grid(3, 5),
        "additive": torch.rand(400, 3),
    }[case]
    y = (torch.sin(6 * x).sum(-1) + 0.2 * torch.randn(len(x)))[:, None]

    def kernel(kind):
        if case != "additive":
            return ScaleKernel(kind(nu=1.5))
        return (KPAdditiveKernel if kind is KPMaternKernel else gpytorch.kernels.AdditiveKernel)(
            *(kind(nu=1.5, active_dims=[j]) for j in range(3))
        )

    fast, dense = (fit(SingleTaskGP(x, y, covar_module=kernel(kind))) for kind in (KPMaternKernel, DenseMatern))
    assert operator_of(fast).method == "cg"
    assert_close(fast.likelihood.noise, dense.likelihood.noise, 0.05)
    assert_close(fast.posterior(x[:20]).mean, dense.posterior(x[:20]).mean, 0.01)
