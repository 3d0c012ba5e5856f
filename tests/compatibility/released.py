"""Models to save with a release, and what they predict. Call `save` in a checkout of that release."""

import pickle

import gpytorch
import numpy as np
import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import (
    InducingPointKernel,
    LinearKernel,
    MaternKernel,
    MultitaskKernel,
    PeriodicKernel,
    ScaleKernel,
)
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

from kp_gpytorch import (
    KPAdditiveKernel,
    KPExactGP,
    KPFeatureKernel,
    KPMaternKernel,
    KPMaternKernelGrad,
    KPOscillatorKernel,
    KPVariationalGP,
    KPVariationalStrategy,
    KPWhiteNoiseKernel,
    KPWienerKernel,
    NegativeBinomialLikelihood,
    NoiselessLikelihood,
    accelerate,
    sparse_grid,
)
from kp_gpytorch.botorch import KPSingleTaskGP
from kp_gpytorch.sklearn import GaussianProcessRegressor
from tests.composites import Multitask
from tests.ready_made.reference import Wave
from tests.support import Model, make_likelihood


def _inducing(x, y):
    """In eval mode this kernel keeps its matrix, which is pickled with it."""
    likelihood = make_likelihood(0.1)
    return Model(x, y, InducingPointKernel(ScaleKernel(KPMaternKernel(1.5)), x[:4].clone(), likelihood), likelihood)


def _sum(x, y):
    first, second, third = (KPMaternKernel(nu, active_dims=[j]) for nu, j in ((0.5, 0), (1.5, 0), (2.5, 1)))
    return Model(x, y, KPAdditiveKernel(ScaleKernel(first), second * third), make_likelihood(0.1))


def _composite():
    return ScaleKernel(KPOscillatorKernel()) + KPMaternKernel(0.5) * PeriodicKernel() + LinearKernel()


def _walk_features_and_noise():
    features = KPFeatureKernel(torch.nn.Linear(1, 2))
    return KPWienerKernel(1, origin=-1.0) + features * KPMaternKernel(0.5) + ScaleKernel(KPWhiteNoiseKernel())


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, x, y):
        super().__init__(KPVariationalStrategy(self, x))
        self.covar_module, self.train_inputs = ScaleKernel(KPMaternKernel(1.5)), (x,)
        elbo = gpytorch.mlls.VariationalELBO(gpytorch.likelihoods.BernoulliLikelihood(), self, len(x))
        (-elbo(self(x), (y > 0.5).double())).backward()
        gpytorch.optim.NGD(self.variational_parameters(), len(x), lr=0.5).step()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(0 * x[..., 0], self.covar_module(x))


def _list_of_dated_series(x, y):
    dates = np.datetime64("2024-01-01") + (86_400 * x[:, 0].numpy()).astype("timedelta64[s]")
    return KPExactGP([dates, dates[:7]], [y, y[:7]], ScaleKernel(KPMaternKernel(1.5)), Wave(), errors=0.1)


def _counts(x, y):
    likelihood = NegativeBinomialLikelihood(exposure=1 + x[:, 0])
    model = KPVariationalGP(x, (5 * y.exp()).round(), KPMaternKernel(1.5), likelihood)
    elbo = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(x))
    (-elbo(model(x), model.train_targets)).backward()
    gpytorch.optim.NGD(model.variational_parameters(), len(x), lr=0.1).step()
    return model


MODELS = {
    "line": (1, lambda x, y: Model(x, y, ScaleKernel(KPMaternKernel(method="state_space")), make_likelihood(0.1))),
    "sum": (2, _sum),
    "noiseless": (2, lambda x, y: Model(x, y, KPMaternKernel((0.5, 1.5), ard_num_dims=2), NoiselessLikelihood())),
    "inducing": (1, _inducing),
    "stock_botorch": (1, lambda x, y: SingleTaskGP(x, y[:, None], covar_module=KPMaternKernel())),
    "our_botorch": (1, lambda x, y: KPSingleTaskGP(x, y[:, None])),
    "composite": (1, lambda x, y: Model(x, y, _composite(), make_likelihood(0.1))),
    "slopes": (1, lambda x, y: Multitask(x, torch.stack([y, -y], -1), KPMaternKernelGrad(nu=2.5))),
    "variational": (1, Variational),
    "new_kernels": (1, lambda x, y: Model(x, y, _walk_features_and_noise(), make_likelihood(0.1))),
    "marked": (2, lambda x, y: accelerate(SingleTaskGP(x, y[:, None]), neighbours=7)),
    "ready_made": (1, lambda x, y: KPExactGP(x, y.where(y < 0.9, torch.nan), _composite())),
    "list_of_series": (1, _list_of_dated_series),
    "counts": (1, _counts),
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


def save(folder, names=MODELS):
    torch.set_default_dtype(torch.float64)
    for name in names:
        model = build(name)
        for parameter in model.covar_module.parameters():
            parameter.data += 0.3 * torch.rand_like(parameter)
        saved = {"predicted": predict(model), "model": model, "state_dict": model.state_dict()}
        torch.save(saved, folder / f"{name}.pt")
    with torch.no_grad():
        x, kernel = torch.rand(5, 2), build("sum").covar_module
        lazy = [KPMaternKernel()(x[:, 0]), KPMaternKernel()(x), kernel(x), kernel(x[:2], x), _composite()(x[:, 0])]
        lazy += [accelerate(each)(x) for each in (MaternKernel(), MultitaskKernel(MaternKernel(), 2))]
        kept = [(each.evaluate_kernel(), each.to_dense()) for each in lazy]
    torch.save(kept, folder / "operators.pt")


def save_regressor(folder):
    x = np.linspace(0, 10, 501)[:, None]
    regressor = GaussianProcessRegressor(Matern() + WhiteKernel(0.1), optimizer=None).fit(x, np.sin(x[:, 0]))
    (folder / "regressor.pickle").write_bytes(pickle.dumps((regressor, x[:3], regressor.predict(x[:3], True))))
