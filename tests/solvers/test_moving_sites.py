"""Derivatives in the places of stations, which their features alone would get wrong."""

import gpytorch
import pytest
import torch
from torch.autograd import functional

from kp_gpytorch import DenseFallbackWarning
from tests.composites import S, agree, pair, prediction, training
from tests.support import log_likelihood, routes_taken, structured_only, taking, targets


def stations(size):
    def tree(k):
        return S(k.M(1.5, 0.2, active_dims=[0]) * k.R(0.3, active_dims=[1, 2]))

    x = torch.cat([torch.rand(size, 1), torch.rand(6, 2)[torch.randint(6, (size,))]], -1)
    return pair(tree, x.requires_grad_(), targets(x.detach()))


@pytest.mark.parametrize("detach", [True, False])
def test_a_prediction_at_new_sites(detach):
    models, new = stations(100), torch.rand(4, 3)

    def measure(model):
        posterior = model.eval()(new)
        results = [posterior.mean.sum()] + ([] if detach else [posterior.variance.sum(), posterior.log_prob(new[:, 0])])
        return [torch.autograd.grad(each, model.train_inputs, retain_graph=True)[0] for each in results]

    with gpytorch.settings.detach_test_caches(detach), taking("blocks"), routes_taken() as taken:
        agree(models, measure)
        agree(models, prediction(new))
    assert taken == {"blocks"}


def curvature_in_a_stretch(model):
    (x,) = model.train_inputs

    def likelihood(stretch):
        model.set_train_data(torch.cat([x[:, :1].detach(), stretch * x[:, 1:].detach()], -1))
        return log_likelihood(model)

    return [functional.hessian(likelihood, torch.tensor(1.0))]


def test_a_second_derivative_takes_the_true_formula():
    with taking("blocks"):
        agree(stations(100), curvature_in_a_stretch)
    model = stations(810)[0]
    with structured_only(810, 400):
        training(model)
    with pytest.warns(DenseFallbackWarning, match="The sites require grad"):
        curvature_in_a_stretch(model)


def test_a_second_derivative_in_new_sites_that_are_scored_together():
    models, new = stations(100), torch.rand(4, 3)

    def measure(model):
        model.train_inputs[0].requires_grad_(False)
        return [functional.hessian(lambda x: model.eval()(x).log_prob(new[:, 0]), new)]

    with taking("blocks"):
        agree(models, measure, 1e-6)
