"""Stock GPyTorch under Cholesky, on the rows that were observed, as the judge of one series."""

import copy

import gpytorch
import numpy as np
import torch

from tests.support import Model, cholesky


class Wave(gpytorch.means.Mean):
    """A mean as users write one: it indexes its parameters, and knows of no batch."""

    def __init__(self):
        super().__init__()
        self.shape = torch.nn.Parameter(torch.tensor([0.7, 0.3]))

    def forward(self, x):
        return self.shape[0] * torch.sin(self.shape[1] * x[..., 0])


def series(n, seed=0, gaps=0):
    random = np.random.default_rng(seed)
    x = random.uniform(0, 20, n)
    y = np.sin(x) + 0.2 * random.normal(size=n)
    y[random.choice(n, gaps, replace=False)] = np.nan
    return x, y


def shaken(model, seed=0):
    """Give every parameter of every member another value."""
    source = torch.Generator().manual_seed(seed)
    for parameter in model.parameters():
        parameter.data += 0.3 * torch.randn(parameter.shape, generator=source).to(parameter)
    return model


def stock_twin(model, x, y, kernel, mean, errors=0.0, member=()):
    """A stock model with an unbatched ``kernel`` and ``mean``, which take the values of one member of ``model``."""
    kernel, mean, kept = copy.deepcopy(kernel), copy.deepcopy(mean), ~np.isnan(y)
    for theirs, ours in (kernel, model.covar_module), (mean, model.mean_module):
        for target, source in zip(theirs.parameters(), ours.parameters(), strict=True):
            target.data = source.detach()[member].clone().view(target.shape)
    likelihood = model.likelihood
    learnt = getattr(likelihood, "second_noise", likelihood.noise).detach()[member]
    fixed = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(torch.ones(1))
    fixed.noise = learnt + torch.tensor(np.broadcast_to(errors, y.shape)[kept] ** 2)
    return Model(torch.tensor(x[kept]), torch.tensor(y[kept]), kernel, fixed, mean), learnt


def total_log_likelihood(model):
    """The stock objective, priors included, summed over the points."""
    model.train()
    mll = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    with cholesky():
        return mll(model(*model.train_inputs), model.train_targets) * model.train_targets.shape[-1]


def moments(stock, x):
    with cholesky(), torch.no_grad():
        posterior = stock.eval()(torch.tensor(x))
        return posterior.mean.numpy(), posterior.covariance_matrix.diagonal().numpy()
