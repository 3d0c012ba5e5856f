"""BoTorch beyond `SingleTaskGP`'s posterior: other models, sample paths and cross-validation."""

import gpytorch
import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.acquisition.utils import get_optimal_samples
from botorch.cross_validation import loo_cv
from botorch.models import MultiTaskGP, SingleTaskGP
from botorch.models.latent_kronecker_gp import LatentKroneckerGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch import kernels
from gpytorch.mlls import ExactMarginalLogLikelihood

from kp_gpytorch import KPMaternKernel, full_grid
from kp_gpytorch.botorch import KPSingleTaskGP
from tests.composites import OURS, P, S, agree, training, twins
from tests.support import assert_close, make_likelihood, structured_only, targets

pytestmark = [
    pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning"),
    pytest.mark.usefixtures("botorch_settings"),
]


def fit(model, **options):
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model), **options)
    return model


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::botorch.exceptions.OptimizationWarning")
def test_extreme_trial_steps_do_not_abort_a_fit():
    for seed in range(40):
        torch.manual_seed(seed)
        x = torch.rand(20, 1)
        model = fit(
            SingleTaskGP(
                x,
                torch.sin(20 * x) + 0.3 * torch.randn_like(x),
                covar_module=kernels.ScaleKernel(KPMaternKernel(nu=2.5)),
            )
        )
        assert model.posterior(x).mean.isfinite().all()


def test_our_model_notices_a_change_of_nu():
    x, new = torch.rand(40, 1), torch.rand(4, 1)
    y = targets(x)[:, None]
    changed, fresh = (KPSingleTaskGP(x, y, covar_module=OURS.M(nu, 0.2)) for nu in (2.5, 0.5))
    changed.posterior(new)
    changed.covar_module.nu = 0.5
    assert torch.equal(changed.posterior(new).variance, fresh.posterior(new).variance)


def test_latent_kronecker():
    x, t, new = torch.rand(8, 2), torch.rand(9, 1), torch.rand(3, 2)
    y = (targets(x)[:, None] * targets(t)).where(torch.rand(8, 9) > 0.2, torch.nan)
    models = twins(lambda k: LatentKroneckerGP(x, t, y, covar_module_T=S(k.M(1.5, 0.3))))
    agree(models, training)

    def measure(model):
        posterior = model.eval().posterior(new, t[:4] + 0.01)
        torch.manual_seed(1)
        return posterior.rsample(torch.Size([3])), model(new, t[:4]).mean, model(new, t[:4]).variance

    agree(models, measure, 1e-6)


@pytest.mark.slow
def test_multitask_gp():
    x = torch.stack([torch.rand(2500), torch.randint(3, (2500,))], -1)
    y, new = (targets(x[:, 0]) * (1 + x[:, 1])).unsqueeze(-1), torch.rand(4, 2, 1)
    models = twins(lambda k: MultiTaskGP(x, y, task_feature=1, output_tasks=[0], covar_module=k.M(1.5, 0.3)))
    with structured_only(2500, 800):
        fit(models[0], optimizer_kwargs={"options": {"maxiter": 15}})
        best, _ = optimize_acqf(LogExpectedImprovement(models[0], 1.0), torch.tensor([[0.0], [1.0]]), 1, 2, 16)
    assert abs(best.item() - 0.24) < 0.05
    models[1].load_state_dict(models[0].state_dict())
    agree(models, training)

    def measure(model):
        points, posterior = (
            new.clone().requires_grad_(),
            model.posterior(new, output_indices=[0, 2], observation_noise=True),
        )
        value = qLogExpectedImprovement(model, 1.0, SobolQMCNormalSampler(torch.Size([16]), seed=0))(points)
        return (
            posterior.mean,
            posterior.distribution.covariance_matrix,
            value,
            torch.autograd.grad(value.sum(), points)[0],
        )

    agree(models, measure, 1e-6)


PATHS = {
    "rough": (lambda: torch.rand(20_000, 1), lambda k: S(k.M(0.5, 0.3))),
    "smooth": (lambda: torch.rand(20_000, 1), lambda k: S(k.M(2.5, 0.3))),
    "composite": (lambda: torch.rand(3000, 1), lambda k: S(k.O(0.2, 30.0)) + S(k.M(1.5, 1.0) * P(0.3, 4.0)) + k.L()),
    "grid": (lambda: full_grid(*torch.rand(2, 30)), lambda k: S(k.M(0.5, torch.tensor([0.3, 0.6]), ard_num_dims=2))),
    "stations": (
        lambda: full_grid(torch.rand(200), torch.rand(5)),
        lambda k: k.M(1.5, 0.3, active_dims=[0]) * kernels.MaternKernel(1.5, active_dims=[1]),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PATHS)
def test_paths_have_the_posteriors_mean_and_spread(name):
    x = PATHS[name][0]()
    model = SingleTaskGP(
        x, 3 + 2 * targets(x)[:, None], likelihood=make_likelihood(0.01), covar_module=PATHS[name][1](OURS)
    )
    new, count = torch.cat([x[:5], torch.rand(10, x.shape[1]), 1 + torch.rand(10, x.shape[1]) / 2]), 800
    values, posterior = draw_matheron_paths(model, torch.Size([count]))(new), model.posterior(new)
    errors = (values - posterior.mean[:, 0]) / posterior.variance[:, 0].sqrt()
    assert errors.mean(0).abs().max() < 4.5 / count**0.5
    assert (errors.std(0) - 1).abs().max() < 0.15 and abs(errors.square().mean() - 1) < 0.1


def test_a_path_is_one_fixed_differentiable_function():
    x, new = 3 + torch.rand(900, 1), 3 + torch.rand(6, 1)
    y = torch.stack([targets(x), 5 * targets(-x)], -1)
    model = SingleTaskGP(x, y, covar_module=OURS.M(2.5, 0.3, batch_shape=torch.Size([2])), input_transform=Normalize(1))
    paths = draw_matheron_paths(model, torch.Size([3]))
    values = paths(new)
    model.covar_module.lengthscale = 5.0
    assert values.shape == (3, 2, 6)
    assert_close(paths(new.expand(3, 2, 6, 1)[..., :2, :]), values[..., :2], 1e-10)
    slope = torch.autograd.functional.jacobian(lambda x: paths(x).sum(), new)[:, 0]
    assert_close(slope, (paths(new + 1e-6) - paths(new - 1e-6)).sum((0, 1)) / 2e-6, 1e-5)


@pytest.mark.slow
def test_optimal_samples_at_a_hundred_thousand_points():
    x = torch.rand(10**5, 1)
    model = SingleTaskGP(x, -(x - 0.3).square() + 0.01 * torch.randn_like(x), covar_module=S(OURS.M(2.5, 1.0)))
    with structured_only(10**5, 2049):
        inputs, outputs = get_optimal_samples(model, torch.tensor([[0.0], [1.0]]), 4, 64, 3)
    assert (inputs - 0.3).abs().max() < 0.05 and outputs.abs().max() < 0.01


@pytest.mark.parametrize(("outputs", "fixed", "noisy"), [(1, False, True), (2, True, False), (2, False, False)])
def test_leave_one_out_gives_botorchs_results(outputs, fixed, noisy):
    x, batch = torch.rand(900, 1), torch.Size([outputs] * (outputs > 1))
    y, variances = torch.stack([(2 + j) * targets(x) for j in range(outputs)], -1), 0.05 + torch.rand(900, outputs)
    models = twins(
        lambda k: SingleTaskGP(
            x, y, variances if fixed else None, covar_module=k.M(1.5, 0.3, batch_shape=batch) + k.O(0.2, 2.0)
        ).eval()
    )
    with structured_only(900):
        loo_cv(models[0], noisy)

    def measure(model):
        results = loo_cv(model, noisy)
        return (
            results.posterior.mean,
            results.posterior.variance,
            results.observed_Y,
            torch.tensor(results.posterior.mean.shape),
        )

    with gpytorch.settings.max_cholesky_size(4096):
        agree(models, measure)
