"""Gauss rules of hostile designs, and how long a summary is kept."""

import gpytorch
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from kp_gpytorch.solvers.summary.gauss_rules import GaussRules
from kp_gpytorch.solvers.summary.line import Line
from kp_gpytorch.solvers.summary.plan import Stage
from kp_gpytorch.solvers.summary.reduction import Summary, SummaryCache
from kp_gpytorch.structure.layout import Layout
from tests.composites import S, training
from tests.models.test_expansions import rbf
from tests.summary.cases import by_summary, models_of, stages_made
from tests.support import assert_close, design, log_likelihood, taking, value_and_gradient


def test_legendre_points_give_the_gauss_legendre_rule():
    (points, weights), (nodes, expected) = (map(torch.tensor, np.polynomial.legendre.leggauss(n)) for n in (60, 12))
    rules = GaussRules.of(points[None], weights[None].sqrt(), 12)
    assert_close(rules.nodes[0], nodes, 1e-14)
    assert_close(rules.roots[0].square(), expected, 1e-13)


@given(
    st.sampled_from(["random", "even", "tied", "clustered", "geometric", "gapped"]),
    st.integers(3, 3000),
    st.sampled_from([0, 2, 60]),
    st.sampled_from([1, 5, 10**9]),
    st.integers(0, 2**31),
)
def test_the_nodes_stand_for_the_points(name, size, decades, levels, seed):
    torch.manual_seed(seed)
    x = design(name, size) if levels > 5 else (design(name, size) * levels).floor() / levels
    line, noise = Line(Layout(x.unsqueeze(-1)), 0), 10 ** (decades * torch.rand(size, 1))
    summary = Summary.unreduced(line, noise).after(Stage(5, 16)).after(Stage(1, 40))
    times, _, roots = summary.nodes
    assert len(times) <= 80 and roots.min() > 0
    unit = torch.eye(len(times))
    assert_close(summary.project(summary.expand(unit)), unit, 1e-13)
    at_points = (9 * line.times).cos().unsqueeze(-1) / noise.sqrt()
    error = summary.expand((roots * (9 * times).cos()).unsqueeze(-1)) - at_points
    assert error.norm() < 1e-13 * noise.rsqrt().norm()


def test_one_crowded_cell_pads_little():
    x = torch.cat([torch.rand(20_000), 0.3 + 1e-4 * torch.rand(80_000)]).unsqueeze(-1)
    summary = Summary.unreduced(Line(Layout(x), 0), None).after(Stage(9, 8))
    assert len(summary.nodes.times) <= 8 * 512
    assert sum(level.members.numel() for level in summary.levels) < 3 * len(x)


@pytest.mark.parametrize("noise", ["constant", "fixed"])
def test_a_summary_outlasts_steps(noise, monkeypatch):
    x = torch.rand(20_000)
    model = models_of(S(rbf(0.2)), x, 0.02 if noise == "constant" else 0.01 + 0.02 * torch.rand(len(x)))[0]
    optimiser, passes = torch.optim.Adam(model.parameters(), lr=1e-3), []
    with stages_made() as made:
        log_likelihood(model)
        assert len(made) > 1
        made.clear()
        for name in ("project", "expand"):
            product = getattr(Summary, name)
            monkeypatch.setattr(Summary, name, lambda *given, product=product: passes.append(1) or product(*given))
        for _ in range(3):
            optimiser.zero_grad()
            (-log_likelihood(model)).backward()
            optimiser.step()
        assert len(passes) == 3
        assert model.eval()(x[:5]).variance.min() > 0
    assert not made


def test_a_new_lengthscale_keeps_the_stages_that_it_can():
    model = models_of(rbf(0.15), torch.rand(20_000))[0]
    with stages_made() as made, torch.no_grad():
        for lengthscale in torch.linspace(0.15, 0.1, 12):
            model.covar_module.lengthscale = lengthscale
            log_likelihood(model)
    assert [stage.nodes for stage in made].count(8) == 1 and 2 < len(made) == len(set(made))


def test_changes_in_place_are_seen():
    x, noise = torch.rand(300), 0.01 + 0.02 * torch.rand(300)
    models = models_of(S(rbf(0.3)), x, noise)
    by_summary(models, training)
    changes = (
        lambda model: model.train_targets.data[7].add_(1.0),
        lambda model: model.likelihood.noise_covar.noise.data[9].mul_(5.0),
        lambda model: model.train_inputs[0].data[3].add_(0.1),
    )
    for change in changes:
        for model in models:
            change(model)
        by_summary(models, training)


def test_few_spare_summaries_are_kept():
    cache = SummaryCache(Line(Layout(torch.rand(200, 1)), 0))
    noises = [1 + torch.rand(200, 1) for _ in range(30)]
    summaries = [cache.summary((Stage(0, 8),), noise) for noise in noises]
    assert cache.summary((Stage(0, 8),), noises[-5].clone()) is summaries[-5]
    assert cache.summary((Stage(0, 8),), noises[0]) is not summaries[0]


def test_a_summary_made_in_inference_mode_serves_training():
    models = models_of(S(rbf(0.3)), torch.rand(300))
    with torch.inference_mode(), taking("summary"):
        log_likelihood(models[0])
    by_summary(models, training)


def test_each_row_of_an_expanded_mean_has_its_own_gradient():
    x = torch.rand(300)
    gradients = []
    for model in models_of(S(rbf(0.3)), x):
        mean, y = torch.full((1,), 0.3).expand(300).requires_grad_(), model.train_targets.clone().requires_grad_()
        with taking("summary"):
            normal = model.likelihood(gpytorch.distributions.MultivariateNormal(mean, model.covar_module(x)))
            gradients.append(torch.cat(torch.autograd.grad(normal.log_prob(y), [mean, y])))
    assert_close(*gradients, 1e-9)


def test_the_result_does_not_depend_on_what_is_kept():
    x = torch.rand(5000)
    fresh, used = (models_of(rbf(0.1), x, y=x.sin())[0] for _ in range(2))
    start = used.covar_module.raw_lengthscale.detach().clone()
    used.covar_module.lengthscale = 0.03
    log_likelihood(used)
    used.covar_module.raw_lengthscale.data = start
    assert all(map(torch.equal, value_and_gradient(fresh), value_and_gradient(used)))
