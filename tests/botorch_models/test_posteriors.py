"""BoTorch's functions that read a model's observations for themselves, and now take our one posterior."""

import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.acquisition.objective import LinearMCObjective
from botorch.cross_validation import loo_cv
from botorch.models import KroneckerMultiTaskGP, SingleTaskGP, SingleTaskVariationalGP
from botorch.models.robust_relevance_pursuit_model import RobustRelevancePursuitSingleTaskGP
from botorch.models.transforms import Normalize, Standardize
from botorch.sampling.pathwise import draw_kernel_feature_paths, draw_matheron_paths, gen_kernel_features

from kp_gpytorch.botorch import KPSingleTaskGP
from tests.composites import DENSE, OURS, P, S, agree, twins
from tests.prediction.textbook import Textbook, assert_moments, assert_paths_follow
from tests.support import assert_close, make_likelihood, structured_only, targets

pytestmark = [
    pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning"),
    pytest.mark.usefixtures("botorch_settings"),
]


def assert_paths(model, new):
    values, posterior = draw_matheron_paths(model, torch.Size([300]))(new), model.posterior(new)
    values = values.mT if model.num_outputs > 1 else values.unsqueeze(-1)
    assert_paths_follow(values, posterior.mean, posterior.variance)


@pytest.mark.parametrize("kind", [SingleTaskGP, KPSingleTaskGP])
@pytest.mark.parametrize("given", [None, 1e-3])
def test_a_conditioned_model_notices_new_parameters(kind, given):
    x, new = torch.rand(32, 1), torch.rand(4, 1)
    y = targets(x)[:, None]
    model = kind(x[:30], y[:30], None, make_likelihood(0.05), OURS.M(1.5, 0.3), outcome_transform=None)
    model.posterior(new)
    noise = {"noise": torch.full((2,), given)} if given else {}
    fantasy = model.get_fantasy_model(x[30:], y[30:, 0], **noise) if given else None
    fantasy = fantasy or model.condition_on_observations(x[30:], y[30:])
    for variance, lengthscale in ((0.6, 0.3), (0.2, 0.3), (0.2, 0.1)):
        fantasy.likelihood.noise, fantasy.covar_module.lengthscale = variance, lengthscale
        variances = torch.tensor([variance] * 30 + [given or variance] * 2)[:, None]
        dense = SingleTaskGP(x, y, variances, covar_module=DENSE.M(1.5, lengthscale), outcome_transform=None).eval()

        def measure(model):
            posteriors = model.posterior(new), loo_cv(model).posterior, loo_cv(model, False).posterior
            return [moment for each in posteriors for moment in (each.mean, each.variance)]

        agree([fantasy, dense], measure)


@pytest.mark.parametrize(("rank", "transformed"), [(0, False), (0, True), (1, False)])
def test_kronecker_multitask_gp(rank, transformed):
    x, new = 2 + torch.rand(30, 1), 2 + torch.rand(3, 2, 1)
    y = torch.stack([targets(x), 3 + targets(-x)], -1)

    def build(kit):
        options = {"input_transform": Normalize(1), "outcome_transform": Standardize(2)} if transformed else {}
        return KroneckerMultiTaskGP(x, y, data_covar_module=kit.M(1.5, 0.3), likelihood_rank=rank, **options)

    ours, dense = twins(build)
    for noisy in (False, True):
        actual, expected = (model.posterior(new[0], observation_noise=noisy) for model in (ours, dense))
        assert_close(actual.mean, expected.mean, 1e-6)
        # With correlated noise, BoTorch's own variances are not those of the model.
        assert rank or torch.allclose(actual.variance, expected.variance, rtol=1e-6)
    if not transformed:
        noise = dense.likelihood._shaped_noise_covar((30, 2)).to_dense().detach()
        book = Textbook([dense.covar_module], x, y.flatten(), noise)
        assert_moments(ours.posterior(new).distribution, *book.moments(new))
    value = qLogExpectedImprovement(ours, 3.0, objective=LinearMCObjective(torch.ones(2)))(new.requires_grad_())
    assert torch.autograd.grad(value.sum(), new)[0].abs().min() > 0
    assert_paths(ours, new[0].detach())


def test_kronecker_multitask_gp_is_linear():
    x = torch.rand(3000, 1)
    model = KroneckerMultiTaskGP(x, torch.stack([targets(x), targets(-x)], -1), data_covar_module=OURS.M(1.5, 0.3))
    with structured_only(3000, 1000):
        assert_close(model.posterior(x[:9]).rsample()[0, :, 0], targets(x[:9], 0), 0.2, scale=1)


@pytest.mark.parametrize(
    "tree",
    [
        lambda k: S(k.M(1.5, torch.tensor([0.3, 0.8]), ard_num_dims=2)),
        lambda k: k.M(2.5, torch.tensor([0.2, 0.7]).view(2, 1, 1), active_dims=[1], batch_shape=torch.Size([2])),
        lambda k: k.O(0.4, 2.0, active_dims=[0]) + k.M(2.5, 1.0, active_dims=[0]) * P(0.5, 3.0, active_dims=[0]),
    ],
    ids=["product", "batch", "composite"],
)
def test_prior_paths_have_the_kernels_covariance(tree):
    x, new, kernel = torch.rand(20, 2), torch.rand(5, 2), tree(OURS)
    y = targets(x)[:, None].expand(-1, kernel.batch_shape.numel())
    model = SingleTaskGP(x, y, covar_module=kernel, outcome_transform=None)
    paths, expected = draw_kernel_feature_paths(model, torch.Size([300])), tree(DENSE)(new).to_dense().detach()
    features = paths.feature_map(new)
    assert_close(features @ features.mT, expected, 0.03)
    assert_close(features.square().sum(-1), expected.diagonal(dim1=-2, dim2=-1), 1e-9)
    assert_paths_follow(paths(new), 0.0, expected.diagonal(dim1=-2, dim2=-1))


def test_kernel_features_by_themselves():
    x = torch.rand(4, 1)
    features = gen_kernel_features(S(OURS.M(1.5, 0.3)), 1, 512)(x)
    assert features.shape == (4, 512)
    assert_close(features @ features.T, S(DENSE.M(1.5, 0.3))(x).to_dense(), 0.03)
    with pytest.raises(ValueError, match="must be even"):
        gen_kernel_features(OURS.M(1.5, 0.3), 1, 7)


def test_paths_of_a_model_with_inducing_points():
    x = torch.rand(40, 1)
    model = SingleTaskVariationalGP(x, targets(x)[:, None], covar_module=S(OURS.M(1.5, 0.3)), inducing_points=8)
    model.posterior(x)
    inducing = model.model.variational_strategy._variational_distribution
    inducing.variational_mean.data.normal_()
    inducing.chol_variational_covar.data.mul_(0.3)
    assert_paths(model.train().eval(), torch.rand(6, 1))


def test_paths_of_a_robust_model_that_has_predicted():
    x = torch.rand(40, 1)
    y = targets(x)[:, None] + 20 * (torch.arange(40) == 3)[:, None]

    def build(kit):
        model = RobustRelevancePursuitSingleTaskGP(x, y, covar_module=kit.M(1.5, 0.3))
        model.likelihood.noise_covar.expand_support([3])
        model.likelihood.noise_covar.raw_rho.data.fill_(0.99)
        return model

    models = twins(build)
    agree(models, lambda model: (model.posterior(x[:5]).mean, model.posterior(x[:5]).variance))
    assert_paths(models[0], x[:5])
