"""A BoTorch loop on a noisy, many-peaked function of one variable: expected improvement and Thompson sampling."""

import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import LogExpectedImprovement
from botorch.generation import MaxPosteriorSampling
from botorch.optim import optimize_acqf
from common import new_figure, save, start
from gpytorch.mlls import ExactMarginalLogLikelihood

from kp_gpytorch.botorch import KPSingleTaskGP

options = start(__doc__)
rounds, candidates = (2, 1000) if options.small else (30, 10**6)
grid = torch.linspace(0, 1, 10**5).unsqueeze(-1)


def objective(x):
    return torch.sin(25 * x) * torch.exp(-4 * (x - 0.6) ** 2)


def observe(x):
    return objective(x) + 0.02 * torch.randn_like(x)


def expected_improvement(model, x):
    acquisition = LogExpectedImprovement(model, best_f=model.posterior(x).mean.max().detach())
    return optimize_acqf(acquisition, torch.tensor([[0.0], [1.0]]), q=1, num_restarts=5, raw_samples=256)[0]


@torch.no_grad()
def thompson_sampling(model, x):
    return MaxPosteriorSampling(model)(torch.rand(candidates, 1))


def random_search(model, x):
    return torch.rand(1, 1)


figure, axes = new_figure(1, 1, (6, 4))
first = (torch.arange(8.0).unsqueeze(-1) + torch.rand(8, 1)) / 8
for choose in (expected_improvement, thompson_sampling, random_search):
    x, y, regrets = first, observe(first), []
    for index in range(rounds):
        model = KPSingleTaskGP(x, y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        chosen = choose(model, x)
        x, y = torch.cat([x, chosen]), torch.cat([y, observe(chosen)])
        regrets.append(max(1e-8, (objective(grid).max() - objective(x).max()).item()))
        if index % 10 == 9 or index == rounds - 1:
            print(f"{choose.__name__}, round {index + 1}: regret {regrets[-1]:.1e}")
    axes.semilogy(range(1, rounds + 1), regrets, label=choose.__name__.replace("_", " "))
axes.set(xlabel="round", ylabel="regret of the best point so far")
axes.legend()
save(figure, options.output, "bayesian_optimisation.png")
