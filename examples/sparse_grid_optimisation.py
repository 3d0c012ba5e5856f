"""A BoTorch loop in six dimensions that starts from a sparse grid. The added candidates keep it exact."""

import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import LogExpectedImprovement
from botorch.optim import optimize_acqf
from botorch.test_functions import Hartmann
from common import new_figure, save, start
from gpytorch.constraints import Interval
from gpytorch.kernels import ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood

from kp_gpytorch import KPMaternKernel, NoiselessLikelihood, sparse_grid
from kp_gpytorch.botorch import KPSingleTaskGP

options = start(__doc__)
level, rounds = (2, 2) if options.small else (4, 15)
objective = Hartmann(dim=6, negate=True)
x = sparse_grid(6, level)
y = objective(x).unsqueeze(-1)
# Without noise, a line search that strays to extreme values meets a singular matrix. Bounds prevent that.
kernel = ScaleKernel(
    KPMaternKernel(nu=2.5, lengthscale_constraint=Interval(0.05, 2.0, transform=None, initial_value=0.4)),
    outputscale_constraint=Interval(0.01, 100.0, transform=None, initial_value=1.0),
)
regrets = [objective.optimal_value - y.max().item()]
print(f"The design has {len(x)} points, and a regret of {regrets[0]:.3f}")

for index in range(rounds):
    model = KPSingleTaskGP(x, y, likelihood=NoiselessLikelihood(), covar_module=kernel)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    acquisition = LogExpectedImprovement(model, best_f=y.max())
    chosen, _ = optimize_acqf(
        acquisition, objective.bounds, q=1, num_restarts=4, raw_samples=256, options={"maxiter": 30}
    )
    x, y = torch.cat([x, chosen]), torch.cat([y, objective(chosen).unsqueeze(-1)])
    regrets.append(objective.optimal_value - y.max().item())
    print(f"round {index + 1:2}: regret {regrets[-1]:.4f}, structure {kernel(x).evaluate_kernel().structure}")

figure, axes = new_figure(1, 1, (6, 4))
axes.semilogy(regrets, marker="o")
axes.set(title="Hartmann-6 from a sparse grid", xlabel="candidates added", ylabel="regret")
save(figure, options.output, "sparse_grid_optimisation.png")
