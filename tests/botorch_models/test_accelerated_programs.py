"""BoTorch programs that `accelerate` must leave working."""

import warnings
from unittest import mock

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogNoisyExpectedImprovement
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.models import SingleTaskGP, SingleTaskMultiFidelityGP, SingleTaskVariationalGP
from botorch.models.contextual import LCEAGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import draw_matheron_paths

from kp_gpytorch import accelerate
from tests.composites import agree, gradients, training
from tests.integration.test_do_no_harm import marked_and_stock
from tests.support import assert_close, targets

pytestmark = pytest.mark.usefixtures("botorch_settings")


def data(size=20, columns=3):
    x = torch.rand(size, columns)
    return x, targets(x).unsqueeze(-1)


@pytest.mark.filterwarnings("ignore:.*exceeds the maximum")
def test_paths_of_an_ensemble():
    new = torch.rand(5, 3)
    models = marked_and_stock(lambda: EnsembleMapSaasSingleTaskGP(*data(), num_taus=4).eval())
    ours, theirs = (PathwiseThompsonSampling(model)(new.unsqueeze(-2)) for model in models)
    assert ours.shape == theirs.shape == (5,)
    with torch.no_grad():
        values, posterior = draw_matheron_paths(models[0], torch.Size([400]))(new), models[1].posterior(new)
    assert values.shape == (400, 4, 5)
    assert ((values.mean(0) - posterior.mean[..., 0]).abs() < 0.25 * posterior.variance[..., 0].sqrt()).all()


@pytest.mark.parametrize("options", [{}, {"outcome_transform": None}])
def test_paths_follow_targets_that_carry_a_graph(options):
    (x, y), new = data(), torch.rand(5, 3)

    def gradient(mark):
        leaf = y.clone().requires_grad_()
        model = mark(SingleTaskGP(x, 2 * leaf, **options)).eval()
        values = draw_matheron_paths(model, torch.Size([2]))(new)
        return torch.autograd.grad(values.sum(), model.train_targets)[0]

    assert_close(gradient(accelerate), gradient(lambda model: model), 1e-6)


def test_inducing_points_can_be_chosen_again():
    x, y = data(40)
    models = marked_and_stock(lambda: SingleTaskVariationalGP(x, y, inducing_points=6))
    assert_close(*(model.init_inducing_points(x) for model in models), 1e-12)


@pytest.mark.filterwarnings("ignore:Data .* not")
def test_an_embedding_that_renormalises_in_place():
    x, y = data(columns=4)
    models = marked_and_stock(lambda: LCEAGP(x, y, torch.full_like(y, 0.01), {"a": [0, 1], "b": [2, 3]}))
    agree(models, training, 1e-6)


@pytest.mark.parametrize("count", [2, 70])
def test_a_backward_pass_through_a_prediction_keeps_the_factor(count):
    new = torch.rand(count, 3, requires_grad=True)

    def measure(model):
        posterior = model.posterior(new)
        return [gradients(posterior.mean.sum() + posterior.variance.sum(), model.covar_module, new)]

    models = marked_and_stock(lambda: SingleTaskGP(*data()))
    agree(models, measure)
    with mock.patch.object(torch.linalg, "cholesky_ex", side_effect=AssertionError("factorised again")):
        measure(models[0])
        LogExpectedImprovement(models[0], 0.0)(new.unsqueeze(-2)).sum().backward()


@pytest.mark.parametrize("baseline", [20, 80])
def test_noisy_expected_improvement(baseline):
    (x, y), new = data(baseline), torch.rand(3, 2, 3, requires_grad=True)

    def measure(model):
        sampler = SobolQMCNormalSampler(torch.Size([32]), seed=0)
        value = qLogNoisyExpectedImprovement(model, x, sampler, prune_baseline=False)(new)
        return value, *torch.autograd.grad(value.sum(), new)

    with mock.patch.object(torch, "sparse_coo_tensor", side_effect=AssertionError("sparse")):
        agree(marked_and_stock(lambda: SingleTaskGP(x, y)), measure, 1e-6)


def test_a_posterior_that_is_not_definite_is_still_drawn():
    model = accelerate(SingleTaskMultiFidelityGP(*data(80), data_fidelities=[2]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert model.posterior(torch.rand(300, 3)).rsample().isfinite().all()
