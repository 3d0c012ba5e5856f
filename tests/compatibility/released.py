"""Models to save with a release, and what they predict. Run it in a checkout of that release, with a folder."""

import sys
from pathlib import Path

import gpytorch
import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import InducingPointKernel, ScaleKernel

from kp_gpytorch import KPAdditiveKernel, KPMaternKernel, NoiselessLikelihood, sparse_grid
from kp_gpytorch.botorch import KPSingleTaskGP
from tests.support import Model, make_likelihood


def _inducing(x, y):
    """In eval mode this kernel keeps its matrix, which is pickled with it."""
    likelihood = make_likelihood(0.1)
    return Model(x, y, InducingPointKernel(ScaleKernel(KPMaternKernel(1.5)), x[:4].clone(), likelihood), likelihood)


def _sum(x, y):
    first, second, third = (KPMaternKernel(nu, active_dims=[j]) for nu, j in ((0.5, 0), (1.5, 0), (2.5, 1)))
    return Model(x, y, KPAdditiveKernel(ScaleKernel(first), second * third), make_likelihood(0.1))


MODELS = {
    "line": (1, lambda x, y: Model(x, y, ScaleKernel(KPMaternKernel(method="state_space")), make_likelihood(0.1))),
    "sum": (2, _sum),
    "noiseless": (2, lambda x, y: Model(x, y, KPMaternKernel((0.5, 1.5), ard_num_dims=2), NoiselessLikelihood())),
    "inducing": (1, _inducing),
    "stock_botorch": (1, lambda x, y: SingleTaskGP(x, y[:, None], covar_module=KPMaternKernel())),
    "our_botorch": (1, lambda x, y: KPSingleTaskGP(x, y[:, None])),
}


def build(name):
    torch.manual_seed(0)
    columns, make = MODELS[name]
    x = sparse_grid(2, 3) if name == "noiseless" else torch.rand(12, columns)
    return make(x, torch.sin(4 * x).sum(-1))


def predict(model):
    with torch.no_grad(), gpytorch.settings.fast_pred_var(False):
        posterior = model.eval()(torch.linspace(0.1, 0.9, 3)[:, None].expand(-1, model.train_inputs[0].shape[-1]))
        return torch.stack([posterior.mean, posterior.variance])


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    for name in MODELS:
        model = build(name)
        for parameter in model.covar_module.parameters():
            parameter.data += 0.3 * torch.rand_like(parameter)
        saved = {"predicted": predict(model), "model": model, "state_dict": model.state_dict()}
        torch.save(saved, Path(sys.argv[1]) / f"{name}.pt")
    with torch.no_grad():
        x, kernel = torch.rand(5, 2), build("sum").covar_module
        lazy = [KPMaternKernel()(x[:, 0]), KPMaternKernel()(x), kernel(x), kernel(x[:2], x)]
        kept = [(each.evaluate_kernel(), each.evaluate_kernel().dense()) for each in lazy]
    torch.save(kept, Path(sys.argv[1]) / "operators.pt")
