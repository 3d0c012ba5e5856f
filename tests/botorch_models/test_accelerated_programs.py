"""BoTorch programs that `accelerate` must leave working."""

import pytest
import torch
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.models import SingleTaskGP, SingleTaskVariationalGP
from botorch.models.contextual import LCEAGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.sampling.pathwise import draw_matheron_paths

from kp_gpytorch import accelerate
from tests.composites import agree, training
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
