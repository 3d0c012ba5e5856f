"""A fantasy is one posterior, whichever function is asked."""

from unittest import mock

import gpytorch
import pytest
import torch
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import KroneckerProductLinearOperator

import kp_gpytorch.botorch  # noqa: F401
from kp_gpytorch import KPMaternKernelGrad, full_grid, leave_one_out, term_posteriors
from kp_gpytorch.prediction import strategy
from tests.composites import DENSE, OURS, Multitask, S, twins
from tests.prediction.textbook import Textbook, assert_moments, assert_one_posterior, assert_paths_follow
from tests.support import (
    Model,
    assert_close,
    log_likelihood,
    make_likelihood,
    routes_taken,
    structured_only,
    taking,
    targets,
)

NEW = torch.tensor([[0.1], [0.52], [0.9]], dtype=torch.float64)


@pytest.fixture(params=["update", "afresh"])
def either_way(request):
    """Whichever is cheaper."""
    with mock.patch.object(strategy, "update_is_cheaper", return_value=request.param == "update"):
        yield


@pytest.fixture
def in_blocks():
    with taking("blocks"), routes_taken() as routes:
        yield
    assert "blocks" in routes


def terms(kit):
    return [S(kit.M(3.5, 0.9)), S(kit.M(3.5, 0.4), 0.3)]


def predicted(model):
    model.eval()(NEW)
    return model


def two_terms(noise=0.05, kind=Model):
    x = torch.rand(40, 1)
    return predicted(kind(x, targets(x), gpytorch.kernels.AdditiveKernel(*terms(OURS)), make_likelihood(noise)))


def textbook(fantasy, noise, dense=None):
    residual = fantasy.train_targets - fantasy.mean_module.constant.detach()
    return Textbook(dense or terms(DENSE), fantasy.train_inputs[0].detach(), residual, torch.diag_embed(noise))


@pytest.mark.sampled(3)
@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize(("inputs", "outputs", "missing"), [((), (), False), ((), (2,), True), ((3,), (2, 3), False)])
def test_predictions_terms_slopes_and_paths_share_the_given_noise(inputs, outputs, missing):
    points, values = torch.rand(*inputs, 3, 1).requires_grad_(), torch.randn(*outputs, 3)
    noise = torch.tensor([1e-3, 0.5, 2e-3]) * (1 + torch.rand(*inputs, 3))
    values[..., 1] += torch.nan if missing else 0
    with gpytorch.settings.observation_nan_policy("mask" if missing else "ignore"):
        fantasy = two_terms().get_fantasy_model(points, values, noise=noise)
        book = textbook(fantasy, torch.cat([torch.full((*inputs, 40), 0.05), noise], -1))
        assert_one_posterior(fantasy, book, NEW)
        paths = draw_matheron_paths(fantasy, torch.Size([300]))
    mean, covariance = book.moments(points.detach())
    assert_paths_follow(paths(points.detach()), mean, covariance.diagonal(dim1=-2, dim2=-1))


@pytest.mark.sampled(3)
@pytest.mark.usefixtures("either_way")
@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("is_first", [False, True])
def test_each_parameter_may_change_in_eval_mode(batch, is_first):
    """Of three fantasies in a row, only the middle one has a noise of its own."""
    model = fantasy = two_terms()
    before, dense = model(NEW).variance, terms(DENSE)
    for given in ({}, {"noise": torch.tensor([1e-3, 0.4])}, {}):
        fantasy = fantasy.get_fantasy_model(torch.rand(2, 1), torch.randn(*batch, 2), **given)
    if not is_first:
        fantasy(NEW)
    fantasy.likelihood.noise, fantasy.mean_module.constant = 0.7, 1.5
    noise = torch.tensor([0.7] * 42 + [1e-3, 0.4, 0.7, 0.7])
    assert_one_posterior(fantasy, textbook(fantasy, noise), NEW, 1.5)
    for kernel in (fantasy.covar_module.kernels[1], dense[1]):
        kernel.outputscale, kernel.base_kernel.lengthscale = 2.0, 0.7
    assert_one_posterior(fantasy, textbook(fantasy, noise, dense), NEW, 1.5)
    assert torch.equal(model(NEW).variance, before)


@pytest.mark.parametrize("is_first", [False, True])
def test_so_may_those_of_a_kernel_that_cannot_be_read(is_first):
    class Own(gpytorch.kernels.Kernel):
        def forward(self, x1, x2, diag=False, **params):
            return (x1 * x2).sum(-1) if diag else x1 @ x2.mT

    x = torch.rand(30, 1)
    model = predicted(Model(x, targets(x), OURS.M(1.5, 0.3) + Own(), make_likelihood(0.05)))
    fantasy = model.get_fantasy_model(NEW + 0.01, torch.ones(3), noise=torch.full((3,), 1e-3))
    if not is_first:
        fantasy(NEW)
    for noise, lengthscale in ((0.5, 0.3), (0.5, 0.1)):
        fantasy.likelihood.noise, fantasy.covar_module.kernels[0].lengthscale = noise, lengthscale
        book = textbook(fantasy, torch.tensor([noise] * 30 + [1e-3] * 3), [DENSE.M(1.5, lengthscale), Own()])
        assert_moments(fantasy(NEW), *book.moments(NEW))


@pytest.mark.usefixtures("either_way")
def test_the_members_of_a_fantasy_may_change_apart():
    fantasy = two_terms(torch.full((40,), 0.05)).get_fantasy_model(
        torch.rand(2, 1, 1), torch.randn(2, 1), noise=torch.full((2, 1), 0.1)
    )
    fantasy.likelihood.noise = noise = 0.01 + torch.rand(2, 41)
    assert_moments(fantasy(NEW), *textbook(fantasy, noise).moments(NEW))
    fantasy.likelihood.noise = noise = torch.full((2, 41), 0.1)
    fantasy.train_targets[1, :20] += 1
    assert_moments(fantasy(NEW), *textbook(fantasy, noise).moments(NEW))


@pytest.mark.usefixtures("either_way")
def test_given_noise_keeps_the_priors_own_and_is_checked():
    class Nugget(Model):
        def forward(self, x):
            return MultivariateNormal(self.mean_module(x), self.covar_module(x).add_jitter(0.2))

    model, points, values = two_terms(kind=Nugget), torch.rand(2, 1), torch.randn(2)
    with pytest.raises(ValueError, match="Give one for each"):
        model.get_fantasy_model(points, values, noise=torch.ones(3))
    fantasy = model.get_fantasy_model(points, values, noise=torch.tensor(1e-3))
    mean, covariance = textbook(fantasy, 0.2 + torch.tensor([0.05] * 40 + [1e-3] * 2)).moments(NEW)
    assert_moments(fantasy(NEW), mean, covariance + 0.2 * torch.eye(3))


class TaskMajor(Multitask):
    def forward(self, x):
        parts = self.covar_module.kernels
        blocks = [
            KroneckerProductLinearOperator(each.task_covar_module.covar_matrix, each.data_covar_module(x))
            for each in parts
        ]
        return MultitaskMultivariateNormal(self.mean_module(x), blocks[0] + blocks[1], interleaved=False)


@pytest.mark.sampled(1)
@pytest.mark.parametrize("kind", [Multitask, TaskMajor])
@pytest.mark.parametrize(("rank", "has_noise"), [(0, False), (0, True), (1, False)])
@pytest.mark.usefixtures("in_blocks")
def test_several_outputs_in_either_layout(kind, rank, has_noise):
    x, points = torch.rand(25, 1), torch.rand(2, 1)
    y, values, given = torch.stack([targets(x), targets(-x)], -1), torch.randn(2, 2), 0.01 + torch.rand(2, 2)
    ours, dense = twins(lambda k: [k.T(term, 2) for term in terms(k)])
    model = kind(x, y, gpytorch.kernels.AdditiveKernel(*ours), rank)
    model.mean_module.base_means[1].constant = 0.6
    noise = model.likelihood._shaped_noise_covar((27, 2)).to_dense().detach()
    means = torch.tensor([0.0, 0.6])
    book = Textbook(dense, x, (y - means).flatten(), noise[:50, :50])
    precision = torch.linalg.inv(book.matrix)
    left_out = y - (precision @ book.residual / precision.diagonal()).view(25, 2)
    assert_close(leave_one_out(model.likelihood(model(x)), y)[0], left_out, 1e-8)
    assert_one_posterior(model.eval(), book, NEW, means.repeat(3))
    if rank:
        with pytest.raises(NotImplementedError, match="correlated between tasks"):
            model.get_fantasy_model(points, values, noise=given)
    if has_noise:
        noise[50:, 50:] = given.flatten().diag()
    fantasy = model.get_fantasy_model(points, values, **({"noise": given} if has_noise else {}))
    book = Textbook(dense, torch.cat([x, points]), (torch.cat([y, values]) - means).flatten(), noise)
    assert_one_posterior(fantasy, book, NEW, means.repeat(3))
    expected = fantasy(NEW)
    assert_paths_follow(draw_matheron_paths(fantasy, torch.Size([300]))(NEW).mT, expected.mean, expected.variance)


@pytest.mark.parametrize("rank", [0, 1])
def test_the_layout_does_not_change_the_likelihood(rank):
    x, kernel = torch.rand(25, 1), gpytorch.kernels.AdditiveKernel(*(OURS.T(term, 2) for term in terms(OURS)))
    y = torch.stack([targets(x), targets(-x)], -1)
    y[3, 1], model = torch.nan, TaskMajor(x, y, kernel, rank)
    book = Textbook(kernel.kernels, x, y.flatten(), model.likelihood._shaped_noise_covar((25, 2)).to_dense())
    with gpytorch.settings.observation_nan_policy("mask"):
        value = log_likelihood(model)
    assert_close(50 * value, MultivariateNormal(torch.zeros(49), book.matrix).log_prob(book.residual), 1e-9)


def test_a_task_major_covariance_that_cannot_be_read():
    class Formed(Multitask):
        def forward(self, x):
            covariance = KroneckerProductLinearOperator(torch.eye(2) + 0.5, self.covar_module(x))
            bias = torch.ones(covariance.shape)
            return MultitaskMultivariateNormal(self.mean_module(x), covariance + bias, interleaved=False)

    def dense(left, right):
        return torch.kron(DENSE.M(1.5, 0.3)(left, right).to_dense(), torch.eye(2) + 0.5) + 1

    x = torch.rand(20, 1)
    y = torch.stack([targets(x), targets(-x)], -1)
    model = Formed(x, y, OURS.M(1.5, 0.3)).eval()
    noise = model.likelihood._shaped_noise_covar((20, 2)).to_dense().detach()
    assert_moments(model(NEW), *Textbook([dense], x, y.flatten(), noise).moments(NEW))
    with pytest.raises(TypeError, match="term_posteriors needs a kernel built from"):
        term_posteriors(model, NEW)


def test_independent_outputs():
    class Independent(Multitask):
        def forward(self, x):
            priors = [MultivariateNormal(0 * x[..., 0] + j, k(x)) for j, k in enumerate(self.covar_module.kernels)]
            return MultitaskMultivariateNormal.from_independent_mvns(priors)

    x = torch.rand(20, 1)
    y = torch.stack([targets(x), targets(-x)], -1)
    model = Independent(x, y, gpytorch.kernels.AdditiveKernel(*terms(OURS))).eval()
    noise, posterior = (model.likelihood.noise + model.likelihood.task_noises).detach(), model(NEW)
    for task, term in enumerate(terms(DENSE)):
        mean, covariance = Textbook([term], x, y[:, task] - task, noise[task] * torch.eye(20)).moments(NEW)
        assert_close(posterior.mean[:, task], mean + task, 1e-8)
        assert_close(posterior.variance[:, task], covariance.diagonal(), 1e-8)


def test_paths_of_a_model_that_observes_slopes():
    x = torch.rand(15, 1)
    model = Multitask(x, torch.cat([(4 * x).sin(), 4 * (4 * x).cos()], -1), KPMaternKernelGrad(nu=2.5)).eval()
    paths, expected = draw_matheron_paths(model, torch.Size([300])), model(NEW)
    assert_paths_follow(paths(NEW).mT, expected.mean, expected.variance)
    assert_close(paths(NEW)[:, 1], (paths(NEW + 1e-6) - paths(NEW - 1e-6))[:, 0] / 2e-6, 1e-5)


def test_a_large_fantasy_with_its_own_noise_stays_linear():
    x, points = torch.rand(2500, 1), torch.rand(4, 2, 1)
    model = predicted(Model(x, targets(x), gpytorch.kernels.AdditiveKernel(*terms(OURS)), make_likelihood(0.05)))
    with structured_only(2500, 1000), taking("blocks"):
        fantasy = model.get_fantasy_model(points, torch.randn(4, 2), noise=torch.full((2,), 1e-3))
        assert_close(sum(term.mean for term in term_posteriors(fantasy, NEW)), fantasy(NEW).mean, 1e-8)


@pytest.mark.sampled(1)
@pytest.mark.parametrize("count", [257, 600])
def test_scattered_fantasies_on_a_grid_stay_exact_and_the_next_is_an_update(count):
    x, points, new = full_grid(torch.rand(40), torch.rand(22)), torch.rand(count + 1, 2), torch.rand(5, 2)
    model = Model(x, targets(x), S(OURS.M(1.5, 0.3)), make_likelihood(0.05)).eval()
    model(new)
    with routes_taken() as routes:
        for added in points.split(count):
            model = model.get_fantasy_model(added, targets(added))
            posterior = model(new)
            book = textbook(model, torch.full(model.train_targets.shape, 0.05), [S(DENSE.M(1.5, 0.3))])
            assert_moments(posterior, *book.moments(new))
    assert routes == {"dense"}
    assert posterior.lazy_covariance_matrix.extra_x.shape == (1, 2)
