"""`fit` on models with `KPVariationalStrategy`."""

import math

import gpytorch
import pytest
import torch
from gpytorch import likelihoods
from gpytorch.variational import IndependentMultitaskVariationalStrategy

from kp_gpytorch import KPVariationalStrategy
from kp_gpytorch.fitting import fit
from tests.fitting.cases import Model, matern, raw_series


class Latent(gpytorch.models.ApproximateGP):
    def __init__(self, x, batch=(), are_tasks=False):
        batch = torch.Size(batch)
        strategy = KPVariationalStrategy(self, x, batch)
        super().__init__(IndependentMultitaskVariationalStrategy(strategy, batch[0]) if are_tasks else strategy)
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(batch_shape=batch), matern(batch_shape=batch)

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x))


class Poisson(likelihoods._OneDimensionalLikelihood):
    def forward(self, function_samples, *args, **kwargs):
        return torch.distributions.Poisson(function_samples.exp())


def _log_rate(size=80):
    x, y = raw_series(size)
    return x, (y - 500) / 25


def test_a_gaussian_likelihood_gives_the_exact_fit():
    x, y = raw_series(80)
    model, likelihood, exact = Latent(x), likelihoods.GaussianLikelihood(), Model(x, y)
    result, expected = fit(model, likelihood, y, standard_errors=True), fit(exact, standard_errors=True)
    assert result.converged and not model.training and not likelihood.training
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-5)
    torch.testing.assert_close(result.standard_errors, expected.standard_errors, rtol=0.03, atol=0)
    assert ((model(x + 1).mean - exact(x + 1).mean).abs() < exact(x + 1).stddev / 50).all()


@pytest.mark.sampled(1)
@pytest.mark.parametrize("name", ["counts", "large counts", "labels", "outliers"])
def test_further_natural_and_adam_steps_gain_nothing(name):
    x, f = _log_rate()
    likelihood, y = {
        "counts": lambda: (Poisson(), torch.poisson(f.exp())),
        "large counts": lambda: (Poisson(), torch.poisson(300 * f.exp())),
        "labels": lambda: (likelihoods.BernoulliLikelihood(), (f + torch.randn(80) / 2 > 0).double()),
        "outliers": lambda: (likelihoods.StudentTLikelihood(), 1e3 * f + 2e3 * (torch.arange(80) % 20 == 0)),
    }[name]()
    if name == "outliers":
        likelihood.raw_deg_free.requires_grad_(False)
    model = Latent(x)
    result = fit(model, likelihood, y)
    assert result.converged
    elbo, values = gpytorch.mlls.VariationalELBO(likelihood, model.train(), 80), []
    optimisers = (
        gpytorch.optim.NGD(model.variational_parameters(), 80, 0.5),
        torch.optim.Adam(model.hyperparameters(), 0.02),
    )
    for _ in range(15):
        model.zero_grad()
        values.append(elbo(model(x), y))
        (-values[-1]).backward()
        for optimiser in optimisers:
            optimiser.step()
    assert values[0].item() == pytest.approx(result.log_likelihood, abs=1e-9) and max(values) < values[0] + 2e-4
    mean = model.eval()(x).mean
    assert mean[f > 0.5].quantile(0.1) > mean[f < -0.5].quantile(0.9)


@pytest.mark.slow
def test_members_with_gaps_and_tasks_end_where_they_would_alone():
    x, f = _log_rate()
    y = torch.poisson(torch.stack([f, 2 - f]).exp())
    alone = torch.tensor([fit(Latent(x), Poisson(), each).log_likelihood for each in y])
    tasks = fit(Latent(x, [2], are_tasks=True), Poisson(), y.T)
    assert tasks.log_likelihood == pytest.approx(alone.mean().item(), abs=1e-4)
    y[1, 60:], alone[1] = math.nan, fit(Latent(x[:60]), Poisson(), y[1, :60]).log_likelihood
    torch.testing.assert_close(fit(Latent(x, [2]), Poisson(), y).log_likelihood, alone, rtol=0, atol=1e-4)


@pytest.mark.slow
def test_a_sampled_likelihood_is_fitted_without_touching_the_random_state():
    x, f = _log_rate(60)
    labels = torch.bucketize(f + torch.randn(60) / 3, torch.tensor([-0.5, 0.5]))
    model, likelihood = Latent(x, [3], True), likelihoods.SoftmaxLikelihood(num_classes=3, mixing_weights=False)
    state = torch.get_rng_state()
    with pytest.warns(Warning, match="evaluations"):
        fit(model, likelihood, labels, max_evaluations=5)
    assert torch.equal(torch.get_rng_state(), state)
    assert (model(x).mean.argmax(-1) == labels).double().mean() > 0.7


def test_the_likelihood_and_matching_targets_are_required():
    x, f = _log_rate()
    with pytest.raises(TypeError, match=r"fit\(model, likelihood, targets\)"):
        fit(Latent(x))
    with pytest.raises(ValueError, match="80 training inputs"):
        fit(Latent(x), Poisson(), f[:, None].abs().round())


@pytest.mark.slow
def test_added_loss_terms_count_as_in_gpytorchs_bound():
    class Penalty(gpytorch.mlls.AddedLossTerm):
        def loss(self):
            return (model.mean_module.constant - 2).square()

    x, f = _log_rate(40)
    model, y = Latent(x), torch.poisson(f.exp())
    model.register_added_loss_term("penalty")
    model.update_added_loss_term("penalty", Penalty())
    result = fit(model, Poisson(), y)
    elbo = gpytorch.mlls.VariationalELBO(Poisson(), model.train(), 40)(model(x), y)
    assert result.log_likelihood == pytest.approx(elbo.item(), abs=1e-6) and abs(model.mean_module.constant - 2) < 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:likelihood.deg_free ended")
@pytest.mark.parametrize("kind", [likelihoods.LaplaceLikelihood, likelihoods.StudentTLikelihood])
def test_a_robust_fit_does_not_depend_on_the_units_of_the_targets(kind):
    x, y = raw_series(80)
    y = y + 100 * (torch.arange(80) % 20 == 0)
    found = [80 * (fit(Latent(x), kind(), unit * y).log_likelihood + math.log(unit)) for unit in (1e-7, 1e7)]
    assert found[0] == pytest.approx(found[1], abs=0.05)


def test_tasks_with_gaps_under_a_gaussian_likelihood_end_where_they_would_alone():
    x, y = raw_series(40)
    targets = torch.stack([y, (y + torch.randn(40)).where(x > x.median(), math.nan)])
    likelihood = likelihoods.MultitaskGaussianLikelihood(2, has_global_noise=False)
    counts, alone = (~targets.isnan()).sum(1), [fit(Model(x, each)).log_likelihood for each in targets]
    expected = torch.tensor(alone) @ counts.double() / counts.sum()
    found = fit(Latent(x, [2], are_tasks=True), likelihood, targets.T).log_likelihood
    assert found == pytest.approx(expected.item(), abs=1e-3)
