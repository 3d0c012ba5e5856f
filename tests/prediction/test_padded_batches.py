"""In a batch padded with NaN, the advised policy keeps each member's own data, and "mask" says what it drops."""

import re
import warnings

import gpytorch
import pytest
import torch
from gpytorch.priors import GammaPrior

from kp_gpytorch import KPExactGP, KPLeaveOneOutPseudoLikelihood, KPMaternKernel, leave_one_out
from kp_gpytorch.prediction.observations import MaskedDataWarning
from tests.composites import DENSE, OURS, Multitask, P, S
from tests.models.test_variational import Variational, converge
from tests.support import Model, assert_close, cholesky, log_likelihood, make_likelihood, structured_only, targets

POLICY = gpytorch.settings.observation_nan_policy
SIZE = 40
TREES = {"lone": lambda kit: S(kit.M(1.5, 0.3)), "seasonal": lambda kit: kit.M(0.5, 1.0) * P(0.3)}


def model_of(x, y, kernel):
    likelihood = make_likelihood(0.05)
    likelihood.noise_covar.register_prior("noise_prior", GammaPrior(2.0, 3.0), "noise")
    return Model(x, y, kernel, likelihood)


def padded(lengths, kernel):
    x = torch.rand(len(lengths), SIZE, 1).sort(-2).values
    y = torch.stack([targets(each) for each in x])
    return model_of(x, y.where(torch.arange(SIZE) < torch.tensor(lengths)[:, None], torch.nan), kernel)


def value_and_slope(value, model):
    slopes = torch.autograd.grad(value, list(model.parameters()), retain_graph=True)
    return torch.cat([value.view(1), *(each.flatten() for each in slopes)])


@pytest.mark.parametrize("lengths", [(SIZE, 10, 1), (25, 25), (30,)])
@pytest.mark.parametrize("tree", TREES)
def test_the_advised_policy_trains_and_predicts_each_member_on_its_own_data(tree, lengths):
    model, new = padded(lengths, TREES[tree](OURS)), torch.rand(5, 1)
    with pytest.raises(ValueError, match="hold NaN") as error:
        log_likelihood(model)
    (advice,) = re.findall(r'observation_nan_policy\("(\w+)"\)', str(error.value))
    with POLICY(advice):
        mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        values = SIZE * mll(model(*model.train_inputs), model.train_targets)
        posterior = model.eval()(new)
        means, variances = posterior.mean, posterior.variance
    for member, length in enumerate(lengths):
        x, y = model.train_inputs[0][member, :length], model.train_targets[member, :length]
        alone = model_of(x, y, TREES[tree](DENSE))
        with cholesky():
            expected = value_and_slope(length * log_likelihood(alone), alone)
            assert_close(value_and_slope(values[member], model), expected, 1e-9)
            assert_close(means[member], alone.eval()(new).mean, 1e-9)
            assert_close(variances[member], alone(new).variance, 1e-9)


def test_both_policies_give_one_likelihood_for_missing_tasks():
    x, y = torch.rand(900, 1), torch.randn(900, 2)
    model = Multitask(x, y.where(y < 1, torch.nan), gpytorch.kernels.MultitaskKernel(KPMaternKernel(), 2))
    found = []
    for policy in ("mask", "fill"):
        with POLICY(policy), structured_only(800):
            found.append(value_and_slope(log_likelihood(model), model))
    assert_close(*found, 1e-10)


def test_a_mean_that_is_nan_is_not_taken_for_missing_targets():
    model = padded((SIZE, 10), KPMaternKernel())
    model.mean_module.raw_constant.data.fill_(torch.nan)
    with POLICY("fill"), pytest.raises(ValueError, match="hold NaN"):
        log_likelihood(model)


USES = {
    "training": log_likelihood,
    "prediction": lambda model: model.eval()(torch.rand(3, 1)),
    "leaving one out": leave_one_out,
}


@pytest.mark.parametrize("first", USES)
def test_the_mask_warns_once_and_only_if_it_drops_observed_targets(first):
    uneven, even = padded((SIZE, 10), KPMaternKernel()), padded((10, 10), KPMaternKernel())
    with POLICY("mask"):
        with pytest.warns(MaskedDataWarning, match="drops 30 observed targets"):
            USES[first](uneven)
        with warnings.catch_warnings(action="error", category=MaskedDataWarning):
            for use in USES.values():
                use(uneven.train()), use(even.train())


def test_the_mask_warns_in_a_variational_bound_too():
    x, y = torch.rand(SIZE), torch.randn(2, SIZE)
    y[1, 10:] = torch.nan
    model = Variational(x, KPMaternKernel(batch_shape=torch.Size([2])), batch_shape=torch.Size([2]))
    with POLICY("mask"), pytest.warns(MaskedDataWarning, match="drops 30 observed targets"):
        converge(model, make_likelihood(0.1), x, y, steps=0)


@pytest.mark.parametrize("policy", ["ignore", "mask", "fill"])
def test_a_model_of_several_series_keeps_their_data_under_any_policy(policy):
    xs = [torch.rand(length) for length in (SIZE, 10)]
    ys = [targets(x) for x in xs]

    def results(model):
        prior, y = model(*model.train_inputs), model.train_targets
        objective = KPLeaveOneOutPseudoLikelihood(model.likelihood, model)(prior, y)
        total = y.shape[-1] * gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)(prior, y)
        return objective, total, *leave_one_out(model), *leave_one_out(model.likelihood(prior), y)

    with POLICY(policy):
        together = results(KPExactGP(xs, ys, KPMaternKernel()))
    for member, (x, y) in enumerate(zip(xs, ys)):
        alone = results(KPExactGP(x, y, KPMaternKernel()))
        for ours, expected in zip(together[:2], alone[:2]):
            assert_close(ours[member], expected, 1e-9)
        for ours, expected in zip(together[2:], alone[2:]):
            assert_close(ours[member, : len(x)], expected, 1e-9)
            assert ours[member, len(x) :].isnan().all()
