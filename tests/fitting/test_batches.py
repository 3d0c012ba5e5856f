"""Many series in one fit, and refits."""

import copy
import math
import sys
from unittest import mock

import numpy as np
import pytest
import torch
from gpytorch import kernels, priors
from gpytorch.constraints import Interval
from gpytorch.kernels import MaternKernel
from gpytorch.means import LinearMean

from kp_gpytorch import BoundWarning, FitWarning, KPExactGP, KPMaternKernel, fit
from kp_gpytorch.fitting import maximiser, objective
from tests.fitting.cases import Model, batch_model, matern, raw_series
from tests.fitting.test_own_parameters import Formula
from tests.support import fake_terminal


def _ragged(count):
    pairs = [raw_series(40 + 7 * (seed % 9), seed) for seed in range(count)]
    return [(x - 1.7e9) * 2.0 ** (seed % 5) for seed, (x, _) in enumerate(pairs)], [y for _, y in pairs]


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    "parts",
    [
        lambda: (matern(), None),
        lambda: (matern() + kernels.LinearKernel(), LinearMean(1)),
        lambda: (kernels.ScaleKernel(kernels.CosineKernel()), None),
    ],
)
@pytest.mark.parametrize("slice_size", [2, 512])
def test_series_of_different_lengths_end_where_they_would_alone(parts, slice_size, monkeypatch):
    monkeypatch.setattr(maximiser, "_SLICE", slice_size)
    times, targets = _ragged(4)
    together = fit(KPExactGP(times, targets, *parts()))
    alone = [fit(KPExactGP(x, y, *parts())).log_likelihood for x, y in zip(times, targets)]
    assert together.members_converged.tolist() == [True] * 4 and not together.members_at_bound.any()
    torch.testing.assert_close(together.log_likelihood, torch.tensor(alone), rtol=0, atol=1e-4)


def test_the_direct_score_and_the_models_own_agree_on_any_rows():
    times, targets = _ragged(3)
    direct = objective.ExactObjective(KPExactGP(times, targets, matern(lengthscale_prior=priors.GammaPrior(2.0, 1e-5))))
    through_the_model = objective.ExactObjective(direct.model)
    through_the_model.direct, members = None, np.array([2, 0, 2, 1, 2])
    values = np.array([9.0, 500, 400, 1e5]) * np.random.default_rng(0).uniform(0.9, 1.1, (5, 4))
    values[3, 0] = math.nan
    expected, found = direct.score(values, members), through_the_model.score(values, members)
    assert direct.is_direct and np.isfinite(found.log_likelihood).tolist() == [True, True, True, False, True]
    for theirs, ours in zip(expected, found):
        np.testing.assert_allclose(ours, theirs, rtol=1e-7)


@pytest.mark.slow
def test_pythons_work_does_not_grow_with_the_batch():
    def calls(copies):
        times, targets = _ragged(3)
        model, names = KPExactGP(times * copies, targets * copies, matern() + kernels.CosineKernel()), []
        sys.setprofile(lambda frame, event, _: names.append(frame.f_code.co_filename))
        try:
            fit(model, standard_errors=True)
        finally:
            sys.setprofile(None)
        return sum("fitting" in each for each in names)

    calls(1)
    assert calls(20) < 1.3 * calls(1)


@pytest.mark.parametrize("kind", [KPMaternKernel, MaternKernel])
def test_members_that_have_finished_are_left_out_of_the_solves(kind):
    x, y = raw_series(40)
    fit(model := batch_model(x, torch.stack([y, y, y + torch.randn(40)]), kind))
    model.likelihood.noise_covar.raw_noise.data[2] = 300.0
    with mock.patch.object(objective, "log_prob_of_observed", wraps=objective.log_prob_of_observed) as solve:
        assert fit(model, search=False).converged
    sizes = [len(call.args[2]) for call in solve.call_args_list]
    assert len(sizes) > 5 and sizes[0] == sizes[-1] == 3 and set(sizes[1:-1]) == {1}


@pytest.mark.parametrize("kind", ["KPExactGP", KPMaternKernel, MaternKernel])
def test_members_that_cannot_be_fitted_do_not_stop_the_rest(kind):
    x, y = raw_series(40)
    targets = torch.stack([y, math.nan * y, 0 * y + 5, y, -y])
    model = KPExactGP(x, list(targets), matern()) if kind == "KPExactGP" else batch_model(x, targets, kind)
    # One member's frozen mean is broken.
    model.covar_module.raw_outputscale.requires_grad_(False).fill_(400)
    model.mean_module.raw_constant.requires_grad_(False).copy_(torch.tensor([500, 0, 5, math.nan, -500]))
    before = copy.deepcopy(model.state_dict())
    with pytest.warns(FitWarning, match=r"\[1\].*no target.*\[2\].*all equal.*\[3\].*at no start"):
        result = fit(model, standard_errors=True)
    alone = Model(x, y)
    alone.covar_module.raw_outputscale.requires_grad_(False).fill_(400)
    alone.mean_module.raw_constant.requires_grad_(False).fill_(500)
    assert result.converged is False and result.members_converged.tolist() == [True, False, False, False, True]
    assert result.log_likelihood[[0, 4]].tolist() == pytest.approx([fit(alone).log_likelihood] * 2, abs=1e-5)
    assert result.log_likelihood[[1, 3]].isnan().all()
    for name, parameter in model.named_parameters():
        torch.testing.assert_close(parameter[[1, 3]], before[name][[1, 3]], rtol=0, atol=0, equal_nan=True)
    assert all(each[[1, 3]].isnan().all() and each[0].isfinite().all() for each in result.standard_errors.values())


def test_an_empty_member_whose_values_a_prior_forbids_does_not_stop_the_rest():
    x, y = raw_series(40)
    model = batch_model(x, torch.stack([y, math.nan * y]))
    model.covar_module.base_kernel.register_prior("prior", priors.UniformPrior(1e3, 1e7), "lengthscale")
    with pytest.warns(FitWarning, match="no target"):
        assert fit(model).members_converged.tolist() == [True, False]


def test_the_result_says_which_members_reached_a_bound():
    x, y = raw_series(60)
    model = KPExactGP([x, x / 100], [y, y], matern(lengthscale_constraint=Interval(10.0, 2e4)))
    with pytest.warns(BoundWarning, match="in 1 of its 2 entries"):
        result = fit(model)
    assert result.converged is True and result.members_at_bound.tolist() == [True, False]
    assert fit(Model(x, y)).members_converged.shape == ()


def test_the_bar_of_a_large_batch_counts_its_slices(monkeypatch):
    screen = fake_terminal(monkeypatch)
    monkeypatch.setattr(maximiser, "_SLICE", 2)
    fit(KPExactGP(*_ragged(6), matern()))
    assert "Fitting" in screen.getvalue() and "0/3" in screen.getvalue()


def _seasonal(size=200):
    t = torch.arange(float(size))
    return t, 30 * (t / 25).sin() + 8 * (2 * torch.pi * t / 12).cos() + 0.2 * t + torch.randn(size)


REFITTED = {
    "a Matérn": lambda: (matern(), None),
    "a trend and a season": lambda: (matern(2.5) + kernels.ScaleKernel(kernels.PeriodicKernel()), None),
    "a mean of one's own": lambda: (matern(), Formula(lambda t, a, b: a + b * t, [0, 0])),
}


@pytest.mark.sampled(2)
@pytest.mark.parametrize(("name", "is_copy"), [*((name, False) for name in REFITTED), ("a Matérn", True)])
def test_a_refit_on_slightly_more_data_takes_at_most_ten_evaluations(name, is_copy):
    t, y = _seasonal()
    fit(model := KPExactGP(t[:-6], y[:-6], *REFITTED[name]()))
    model.set_train_data(t, y, strict=False)
    result = fit(copy.deepcopy(model) if is_copy else model, search=False)
    assert result.converged and result.evaluations <= 10
    assert 200 * (fit(KPExactGP(t, y, *REFITTED[name]())).log_likelihood - result.log_likelihood) < 0.01


def test_the_last_fits_curvature_is_not_trusted_on_other_data():
    t, y = _seasonal()
    fit(model := KPExactGP(t, 1e-4 * y, *REFITTED["a mean of one's own"]()))
    model.set_train_data(t, 1e2 * y)
    best = fit(KPExactGP(t, 1e2 * y, *REFITTED["a mean of one's own"]())).log_likelihood
    result = fit(model, search=False)
    assert result.converged and 200 * (best - result.log_likelihood) < 0.01


def test_dropout_in_the_mean_of_a_kpexactgp_leaves_the_random_state_alone():
    x, y = raw_series(40)
    mean = Formula(lambda t, level: level + torch.nn.functional.dropout(0 * t + 1, 0.5), [500])
    model, state = KPExactGP(x, y, matern(), mean), torch.get_rng_state()
    assert fit(model, search=False).converged and torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("lengthscale", [1e6, 1e40])
def test_a_refit_brings_a_lengthscale_back_from_its_flat_tail(lengthscale):
    t = torch.arange(240.0)
    y = (1 + t / 200) * (2 * torch.pi * t / 12).cos() + 0.1 * torch.randn(240)
    wave, drift = kernels.CosineKernel().initialize(period_length=6.0).requires_grad_(False), KPMaternKernel(1.5)
    best = fit(model := KPExactGP(t, y, kernels.ScaleKernel(drift * wave))).log_likelihood
    drift.lengthscale = lengthscale
    assert fit(model, search=False).log_likelihood == pytest.approx(best, abs=1e-5)
