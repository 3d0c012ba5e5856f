import copy
import io

import gpytorch
import pytest
import torch
from gpytorch import kernels, likelihoods, variational
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal

from kp_gpytorch import KPVariationalStrategy
from tests.composites import DENSE, OURS, Multitask, P, S, gradients
from tests.support import Model, assert_close, design, log_likelihood, make_likelihood, structured_only, targets


class Poisson(likelihoods._OneDimensionalLikelihood):
    def forward(self, function_samples, *args, **kwargs):
        return torch.distributions.Poisson(function_samples.exp())


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, x, kernel, stock=False, **options):
        if stock:
            sites = variational.NaturalVariationalDistribution(len(x))
            super().__init__(
                variational.VariationalStrategy(self, x, sites, learn_inducing_locations=False, jitter_val=1e-11)
            )
        else:
            super().__init__(KPVariationalStrategy(self, x, **options))
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), kernel
        self.mean_module.constant = 0.2

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


def converge(model, likelihood, x, y, steps=40, lr=0.5):
    """Returns the ELBO after each step."""
    elbo = gpytorch.mlls.VariationalELBO(likelihood, model, num_data=len(x))
    ngd, values = gpytorch.optim.NGD(model.variational_parameters(), num_data=len(x), lr=lr), []
    for _ in range(steps):
        ngd.zero_grad()
        values.append(elbo(model(x), y))
        (-values[-1].sum()).backward()
        ngd.step()
    return [*values[1:], elbo(model(x), y)]


def hyper_gradient(value, *modules):
    parameters = [each for module in modules for each in module.hyperparameters()]
    return torch.cat([each.flatten() for each in torch.autograd.grad(value, parameters)])


DATA = {
    "bernoulli": (likelihoods.BernoulliLikelihood, lambda f: torch.bernoulli(torch.sigmoid(2 * f))),
    "poisson": (Poisson, lambda f: torch.poisson(f.exp())),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize(
    "tree", [lambda k: S(k.M(1.5, 0.2)), lambda k: S(k.M(0.5, 1.0) * P(0.3)) + k.L()], ids=["lone", "composite"]
)
def test_against_the_stock_strategy_on_all_the_points(name, tree):
    x, new, results = design("random", 300), torch.rand(20), []
    likelihood, y = DATA[name][0](), DATA[name][1](targets(x, 0))
    for kit in (OURS, DENSE):
        model = Variational(x, tree(kit), stock=kit is DENSE)
        value = converge(model, likelihood, x, y)[-1]
        slope = hyper_gradient(value, model)
        results.append((value, slope, model.eval()(new).mean, model(new).variance))
    for ours, theirs in zip(*results):
        assert_close(ours, theirs, 1e-5, scale=1)


def _stations():
    return torch.cat([design("tied", 1200).unsqueeze(-1), torch.rand(5, 2)[torch.randint(5, (1200,))]], -1)


@pytest.mark.parametrize(
    ("make", "tree"),
    [
        (lambda: design("tied", 1200).unsqueeze(-1), lambda k: S(k.M(2.5, 0.2))),
        (_stations, lambda k: k.M(1.5, 0.2, active_dims=[0]) * kernels.RBFKernel(active_dims=[1, 2])),
        (
            lambda: torch.stack([torch.rand(1200), torch.randint(3, (1200,))], -1),
            lambda k: k.M(1.5, 0.2, active_dims=[0]) * kernels.IndexKernel(3, active_dims=[1]),
        ),
    ],
    ids=["line", "stations", "tasks"],
)
def test_one_full_step_with_a_gaussian_likelihood_is_exact(make, tree):
    x, kernel, likelihood = make(), tree(OURS), make_likelihood(0.02)
    y, model = targets(x), Variational(x, kernel)
    exact = Model(x, y, kernel, likelihood, model.mean_module)
    with structured_only(1200, 600):
        value = converge(model, likelihood, x, y, steps=1, lr=1.0)[-1]
        ours, theirs = (each.eval()(x[:9]) for each in (model, exact))
    assert_close(ours.mean, theirs.mean, 1e-8)
    assert_close(ours.covariance_matrix, theirs.covariance_matrix, 1e-8, scale=1)
    assert_close(value, log_likelihood(exact), 1e-9)
    assert_close(gradients(value, exact), gradients(log_likelihood(exact), exact), 1e-7)


def test_several_outputs_batches_and_a_nugget():
    class Outputs(Variational):
        def forward(self, x):
            return MultitaskMultivariateNormal(x.new_zeros(len(x), 2), self.covar_module(x).add_jitter(0.1))

    class Exact(Multitask):
        forward = Outputs.forward

    x, kernel = torch.rand(100, 1), kernels.MultitaskKernel(OURS.M(1.5, 0.2), 2)
    y = torch.stack([targets(x), targets(-x)], -1)
    exact = Exact(x, y, kernel)
    assert_close(
        converge(Outputs(x, kernel, num_tasks=2), exact.likelihood, x, y, 1, 1.0)[-1], 2 * log_likelihood(exact), 1e-9
    )
    with pytest.raises(ValueError, match="batch_shape and num_tasks"):
        Outputs(x, kernel)(x)
    kernel, likelihood = (
        OURS.M(1.5, torch.tensor([0.1, 0.5]).view(2, 1, 1), batch_shape=torch.Size([2])),
        make_likelihood(0.1),
    )
    model = Variational(x, kernel, batch_shape=torch.Size([2]))
    expected = log_likelihood(Model(x, y.T, kernel, likelihood, model.mean_module))
    assert_close(converge(model, likelihood, x, y.T, 1, 1.0)[-1], expected, 1e-9)


@pytest.mark.sampled(1)
@pytest.mark.parametrize("name", ["student", "laplace", "beta"])
def test_likelihoods_that_are_not_log_concave_or_not_smooth(name):
    x = design("tied", 2000)
    truth = targets(x, 0)
    if name == "beta":
        likelihood = likelihoods.BetaLikelihood()
        likelihood.scale = 20.0
        y = likelihood(truth).sample()
    else:
        likelihood = likelihoods.StudentTLikelihood() if name == "student" else likelihoods.LaplaceLikelihood()
        likelihood.noise, y = 0.01, truth + 0.1 * torch.randn(2000) + 100 * torch.randn(2000) * (torch.rand(2000) < 0.1)
    model = Variational(x, S(OURS.M(1.5, 0.3)))
    values = torch.stack(converge(model, likelihood, x, y, steps=80, lr=0.3)).detach()
    assert values.isfinite().all() and values[-1] > values.max() - 1e-4 and values[-5:].std() < 1e-4
    assert (model.eval()(x).mean - truth).square().mean().sqrt() < (0.1 if name == "beta" else 0.03)


@pytest.mark.parametrize("duplicate", [lambda model: model, copy.deepcopy])
def test_adam_on_all_the_parameters_is_refused_before_it_steps(duplicate):
    x = design("random", 300)
    y, model = torch.poisson(targets(x, 0).exp()), duplicate(Variational(x, S(OURS.M(1.5, 0.2))))
    (before,) = converge(model, Poisson(), x, y, 0)
    (-before).backward()
    with pytest.raises(TypeError, match=r"Adam cannot train.*gpytorch\.optim\.NGD"):
        torch.optim.Adam(model.parameters()).step()
    assert converge(model, Poisson(), x, y, 0) == [before]
    torch.optim.Adam(model.hyperparameters()).step()
    assert converge(model, Poisson(), x, y, 5)[-1] > before


def test_a_minibatch_is_refused_and_the_state_round_trips():
    x = design("tied", 200)
    y, model = torch.poisson(targets(x, 0).exp()), Variational(x, S(OURS.M(1.5, 0.2)))
    for other in (x[:50], x.flip(0)):
        with pytest.raises(ValueError, match="drop the minibatches"):
            model(other)
    value, buffer = converge(model, Poisson(), x, y, 10)[-1], io.BytesIO()
    torch.save(model.state_dict(), buffer)
    loaded = Variational(torch.zeros(200), S(OURS.M(1.5, 1.0)))
    loaded.load_state_dict(torch.load(io.BytesIO(buffer.getvalue())))
    for twin in (loaded, copy.deepcopy(model)):
        assert converge(twin, Poisson(), x, y, 0) == [value]
        assert torch.equal(twin.eval()(x[:5]).mean, model.eval()(x[:5]).mean)


@pytest.mark.slow
def test_a_million_counts():
    x = torch.rand(10**6)
    truth = torch.sin(300 * x)
    model = Variational(x, S(OURS.M(1.5, 0.01)))
    with gpytorch.settings.num_gauss_hermite_locs(5):
        converge(model, Poisson(), x, torch.poisson(truth.exp()), steps=8, lr=0.8)
    with torch.no_grad():
        posterior = model.eval()(x[:5000])
    assert 0.3 < ((posterior.mean - truth[:5000]) / posterior.stddev).square().mean() < 1.3
