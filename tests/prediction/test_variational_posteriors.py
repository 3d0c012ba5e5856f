"""With a Gaussian likelihood the best approximation is the exact posterior, so dense formulas can check it."""

import copy

import gpytorch
import numpy as np
import pytest
import torch
from botorch.models.approximate_gp import ApproximateGPyTorchModel
from botorch.sampling.pathwise import draw_matheron_paths
from gpytorch import kernels, likelihoods, variational
from gpytorch.distributions import MultivariateNormal

from kp_gpytorch import KPVariationalStrategy, derivative_posterior, term_posteriors
from tests.composites import DENSE, OURS, S, twins
from tests.models.test_variational import Variational, converge, hyper_gradient
from tests.prediction.test_fantasies import NEW, TaskMajor, terms
from tests.prediction.textbook import Textbook, assert_moments, assert_one_posterior, assert_paths_follow
from tests.support import assert_close, make_likelihood, routes_taken, structured_only, taking, targets


def fitted():
    x = torch.rand(40, 1)
    y, model = targets(x), Variational(x, kernels.AdditiveKernel(*terms(OURS)))
    model.likelihood = make_likelihood(0.05)
    converge(model, model.likelihood, x, y, 1, 1.0)
    return model.eval(), x, y


def assert_paths(model, new=NEW):
    values, expected = draw_matheron_paths(model, torch.Size([300]))(new), model(new)
    assert_paths_follow(values.mT if len(expected.event_shape) > 1 else values, expected.mean, expected.variance)


def test_terms_slopes_and_paths():
    model, x, y = fitted()
    book = Textbook(terms(DENSE), x, y - 0.2, 0.05 * torch.eye(40))
    for each in (model, ApproximateGPyTorchModel(model, model.likelihood).eval()):
        with taking("blocks"), routes_taken() as routes:
            assert_one_posterior(each, book, NEW, 0.2)
            assert_paths(each)
        assert routes == {"blocks"}


@pytest.mark.sampled(2)
@pytest.mark.parametrize(("inputs", "outputs"), [((), ()), ((), (2,)), ((3,), (3,))])
@pytest.mark.parametrize("noise", [None, 1e-3])
def test_a_fantasy_is_an_exact_model(inputs, outputs, noise):
    (model, x, y), points, values = fitted(), torch.rand(*inputs, 2, 1), torch.randn(*outputs, 2)
    fantasy = model.get_fantasy_model(points, values, **({"noise": torch.full((2,), noise)} if noise else {}))
    book = Textbook(
        terms(DENSE),
        torch.cat([x.expand(*inputs, -1, -1), points], -2),
        torch.cat([y.expand(*outputs, -1), values], -1) - 0.2,
        torch.tensor([0.05] * 40 + [noise or 0.05] * 2).diag(),
    )
    model.mean_module.constant = 5.0
    for each in (fantasy, copy.deepcopy(fantasy)):
        assert_one_posterior(each, book, NEW, 0.2)


def test_refusals_name_their_cause():
    model, x, y = fitted()
    model.likelihood = likelihoods.BernoulliLikelihood()
    with pytest.raises(NotImplementedError, match="needs Gaussian observations"):
        model.get_fantasy_model(x[:1], y[:1])
    with pytest.raises(ValueError, match="no joint covariance"):
        model.train()(x, diag=False)
    with pytest.raises(NotImplementedError, match="no inducing values"):
        model.variational_strategy.variational_distribution.rsample()
    with pytest.raises(NotImplementedError, match="leave prior_sampler"):
        draw_matheron_paths(model, torch.Size([2]), prior_sampler=print)
    model.variational_strategy = variational.IndependentMultitaskVariationalStrategy(model.variational_strategy, 3)
    with pytest.raises(ValueError, match="share one latent function"):
        term_posteriors(model.eval(), NEW)
    for function in (term_posteriors, derivative_posterior):
        with pytest.raises(TypeError, match="which a VariationalStrategy is not"):
            function(Variational(x, OURS.M(1.5, 0.3), stock=True).eval(), NEW)


def test_outputs_that_are_not_interleaved():
    class Outputs(Variational):
        forward = TaskMajor.forward

    x, (ours, dense) = torch.rand(25, 1), twins(lambda k: [k.T(term, 2) for term in terms(k)])
    y, model = torch.stack([targets(x), targets(-x)], -1), Outputs(x, kernels.AdditiveKernel(*ours), num_tasks=2)
    model.mean_module = gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(), 2)
    model.mean_module.base_means[1].constant = 0.6
    likelihood, means = likelihoods.MultitaskGaussianLikelihood(2, has_global_noise=False), torch.tensor([0.0, 0.6])
    likelihood.task_noises = noise = torch.tensor([0.02, 0.3])
    value = converge(model, likelihood, x, y, 1, 1.0)[-1]
    book = Textbook(dense, x, (y - means).flatten(), noise.repeat(25).diag())
    assert_close(25 * value, MultivariateNormal(torch.zeros(50), book.matrix).log_prob(book.residual), 1e-9)
    assert_close(model(x).mean, book.moments(x)[0].view(25, 2) + means, 1e-8)
    assert_one_posterior(model.eval(), book, NEW, means.repeat(3))
    assert_paths(model)
    with pytest.raises(NotImplementedError, match="one output for each input"):
        model.get_fantasy_model(x[:1], y[:1], noise=noise)


class Wrapped(gpytorch.models.ApproximateGP):
    """As in GPyTorch's multi-output tutorial, with three tasks."""

    def __init__(self, x, kit, is_lmc, nu=0.5):
        batch = torch.Size([2 if is_lmc else 3])
        if kit is OURS:
            base = KPVariationalStrategy(self, x, batch_shape=batch)
        else:
            natural = variational.NaturalVariationalDistribution(len(x), batch, mean_init_std=0.0)
            base = variational.VariationalStrategy(self, x, natural, learn_inducing_locations=False, jitter_val=1e-13)
        super().__init__(
            variational.LMCVariationalStrategy(base, 3, 2)
            if is_lmc
            else variational.IndependentMultitaskVariationalStrategy(base, 3)
        )
        lengthscales = torch.linspace(0.4, 0.9, batch[0]).view(-1, 1, 1)
        self.mean_module = gpytorch.means.ConstantMean(batch_shape=batch)
        self.covar_module = S(kit.M(nu, lengthscales, batch_shape=batch), batch_shape=batch)

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


def three_outputs(n):
    x, likelihood = torch.rand(n, 1), likelihoods.MultitaskGaussianLikelihood(3)
    return x, torch.stack([targets(x), targets(-x), targets(x / 2)], -1), likelihood


@pytest.mark.sampled(2)
@pytest.mark.parametrize("is_lmc", [False, True])
@pytest.mark.parametrize("has_indices", [False, True])
def test_the_multitask_wrappers_take_the_stock_strategys_steps(is_lmc, has_indices):
    x, y, likelihood = three_outputs(30)
    tasks, results = {"task_indices": torch.randint(3, (30,))} if has_indices else {}, []
    if has_indices:
        y, likelihood = y[range(30), tasks["task_indices"]], make_likelihood(0.3)
    for model in twins(lambda kit: Wrapped(x, kit, is_lmc)):
        elbo = gpytorch.mlls.VariationalELBO(likelihood, model, 30)
        ngd = gpytorch.optim.NGD(model.variational_parameters(), 30, lr=0.6)
        for _ in range(40 if is_lmc else 25):
            ngd.zero_grad()
            (-elbo(model(x, **tasks), y)).backward()
            ngd.step()
        value = elbo(model(x, **tasks), y)
        posterior = model.eval()(x + 0.01, **tasks)
        results.append((value, hyper_gradient(value, model), posterior.mean, posterior.covariance_matrix))
    for ours, theirs in zip(*results):
        assert_close(ours, theirs, 1e-6, scale=1)


@pytest.mark.parametrize("is_lmc", [False, True])
def test_terms_slopes_and_paths_of_a_wrapped_model(is_lmc):
    x, y, likelihood = three_outputs(30)
    model = Wrapped(x, OURS, is_lmc, nu=3.5)
    converge(model, likelihood, x, y, 3)
    model.eval().variational_strategy.jitter_val = 0.0
    posterior = model(NEW)
    assert_moments(*term_posteriors(model, NEW), posterior.mean.flatten(), posterior.covariance_matrix)
    joint = model(torch.cat([NEW + 2e-4 * shift for shift in (-2, -1, 1, 2)]))
    stencil = torch.kron(torch.tensor([[1.0, -8, 8, -1]]) / 24e-4, torch.eye(9))
    expected = stencil @ joint.mean.flatten(), stencil @ joint.covariance_matrix @ stencil.T
    assert_moments(derivative_posterior(model, NEW), *expected, 1e-6)
    assert_paths(model)


@pytest.mark.parametrize("is_lmc", [False, True])
def test_three_classes_in_linear_time(is_lmc):
    x = torch.rand(1500, 1)
    labels, model = (3 * x[:, 0]).long(), Wrapped(x, OURS, is_lmc, nu=1.5)
    likelihood = likelihoods.SoftmaxLikelihood(num_classes=3, mixing_weights=False)
    if is_lmc:
        model.variational_strategy.lmc_coefficients.data = torch.tensor([[1.0, 0, -1], [-0.5, 1, -0.5]])
    with structured_only(1500, 700):
        converge(model, likelihood, x, labels, 12, 0.3)
        assert (model.eval()(x).mean.argmax(-1) == labels).double().mean() > 0.95
        assert model(x).variance.min() > 0


def test_a_sampled_likelihood_gives_the_spread_that_quadrature_does():
    class Summed(likelihoods.SoftmaxLikelihood):
        def expected_log_prob(self, labels, marginals):
            """By a product rule with five nodes for each class."""
            nodes, weights = map(torch.tensor, np.polynomial.hermite_e.hermegauss(5))
            values = marginals.mean + marginals.stddev * torch.cartesian_prod(nodes, nodes, nodes).unsqueeze(-2)
            weights = torch.cartesian_prod(*[weights / weights.sum()] * 3).prod(-1)
            return weights @ self.forward(values).log_prob(labels)

    x, posteriors = torch.rand(300, 1), []
    labels = torch.distributions.Categorical(logits=torch.cat([(4 * x).sin(), (4 * x).cos(), 0 * x], -1)).sample()
    for kind in (likelihoods.SoftmaxLikelihood, Summed):
        model = Wrapped(x, OURS, False, nu=1.5)
        converge(model, kind(num_classes=3, mixing_weights=False), x, labels, 20, 0.3)
        posteriors.append(model.eval()(NEW))
    sampled, summed = posteriors
    assert (sampled.stddev / summed.stddev - 1).abs().max() < 0.03
    assert ((sampled.mean - summed.mean) / summed.stddev).abs().max() < 0.1
