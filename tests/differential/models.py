"""The models under test, built from their descriptions and used through GPyTorch's public interface."""

import copy
import pickle

import gpytorch
import torch
from gpytorch import kernels, likelihoods
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal

import kp_gpytorch as kp


class Features(torch.nn.Module):
    """A changepoint's gate, or a wave and a line."""

    def __init__(self, centre, span, is_gate):
        super().__init__()
        self.centre, self.span, self.is_gate = centre, span, is_gate
        self.rate = torch.nn.Parameter(torch.ones(1))

    def forward(self, x):
        t = self.rate * ((x - self.centre) / self.span)
        return t.sigmoid() if self.is_gate else torch.cat([t.cos(), t], -1)


LEAVES = {
    "matern": kp.KPMaternKernel,
    "matern with slopes": kp.KPMaternKernelGrad,
    "oscillator": kp.KPOscillatorKernel,
    "wiener": kp.KPWienerKernel,
    "white": kp.KPWhiteNoiseKernel,
    "features": lambda active_dims, **options: kp.KPFeatureKernel(Features(**options), active_dims=active_dims),
    "radial matern": kernels.MaternKernel,
    "constant": kernels.ConstantKernel,
    "linear": kernels.LinearKernel,
    "polynomial": kernels.PolynomialKernel,
    "cosine": kernels.CosineKernel,
    "periodic": kernels.PeriodicKernel,
    "rbf": kernels.RBFKernel,
    "rq": kernels.RQKernel,
    "mixture": kernels.SpectralMixtureKernel,
    "piecewise": kernels.PiecewisePolynomialKernel,
    "tasks": kernels.IndexKernel,
}
BRANCHES = {
    "scale": kernels.ScaleKernel,
    "sum": kp.KPAdditiveKernel,
    "product": kernels.ProductKernel,
    "multitask": kernels.MultitaskKernel,
}


def build_kernel(node):
    children = [build_kernel(child) for child in node.children.values()]
    if node.kind == "lcm":
        return kernels.LCMKernel([child.data_covar_module for child in children], children[0].num_tasks)
    if children:
        return BRANCHES[node.kind](*children, **node.options)
    options = dict(node.options)
    if len(node.columns) > 1 and "raw_lengthscale" in node.parameters:
        options["ard_num_dims"] = len(node.columns)
    return LEAVES[node.kind](active_dims=node.columns, **options)


def build_likelihood(node, fixed):
    return {
        "learnt noise": likelihoods.GaussianLikelihood,
        "noise of tasks": likelihoods.MultitaskGaussianLikelihood,
        "fixed noise": lambda: likelihoods.FixedNoiseGaussianLikelihood(fixed),
        "no noise": kp.NoiselessLikelihood,
    }[node.kind](**node.options)


class Model(gpytorch.models.ExactGP):
    def __init__(self, state, x, y, noise):
        super().__init__(x, y, build_likelihood(state.likelihood, noise))
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(), build_kernel(state.kernel)
        self.outputs = state.y.shape[1:]
        # With no transform, each parameter is the very number that the reference is given.
        for module in list(self.modules()):
            for name in [name for name, _ in module.named_parameters(recurse=False) if name.startswith("raw_")]:
                if module is not self.mean_module:
                    module.register_constraint(name, gpytorch.constraints.Positive(transform=None))

    def forward(self, x):
        mean, covariance = self.mean_module(x), self.covar_module(x)
        if self.outputs:
            return MultitaskMultivariateNormal(mean.unsqueeze(-1).expand(*mean.shape, *self.outputs), covariance)
        return MultivariateNormal(mean, covariance)


class User:
    """Takes a scenario's steps on a model. Training and predicting return their answers by name."""

    def __init__(self, state, neighbours=None, is_batched=False):
        #: The index of the member whose answers are judged.
        self._member = -1 if is_batched else ...
        self.model = kp.accelerate(Model(state, *self._data(state)), neighbours)
        self._load(state.values, self.model.state_dict())

    def _data(self, state):
        """Return the inputs, targets and fixed noise. A batch's other member has other targets, in another order."""
        x, y, noise = map(torch.tensor, (state.x, state.y, state.noise))
        if self._member is ...:
            return x, y, noise
        return torch.stack([x.flip(0), x]), torch.stack([-y.flip(0), y]), torch.stack([noise.flip(0), noise])

    def _load(self, values, tensors):
        for name, value in values.items():
            tensors[name].copy_(torch.tensor(value).view_as(tensors[name]))
        return tensors

    def train(self, step):
        model, count = self.model.train(), step.state.y.size
        objective = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
        value = count * objective(model(*model.train_inputs), model.train_targets)[self._member]
        model.zero_grad()
        value.backward()
        answers = {"likelihood": value.item()}
        for name in step.state.values:
            parameter = model.get_parameter(name)
            slopes = (parameter * parameter.grad).flatten().tolist()
            answers |= {f"gradient {name} {at}": slope for at, slope in enumerate(slopes)}
        return answers

    def predict(self, step):
        with torch.set_grad_enabled(step.manner == "with a graph"):
            posterior = self.model.eval()(torch.tensor(step.new))
            # The distribution's own variance has a floor, which would hide the smallest.
            answers = {"mean": posterior.loc, "variance": posterior.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)}
            if step.manner == "jointly":
                answers["covariance"] = posterior.covariance_matrix
        return {name: value[self._member].detach().numpy() for name, value in answers.items()}

    def set_parameters(self, step):
        if step.manner == "in place":
            self._load(step.state.values, self.model.state_dict())
        else:
            self.model.load_state_dict(self._load(step.state.values, copy.deepcopy(self.model.state_dict())))

    def set_data(self, step):
        x, y, noise = self._data(step.state)
        self.model.set_train_data(None if step.manner == "targets" else x, y, strict=False)
        if noise.any():
            self.model.likelihood.noise = noise

    def copy(self, step):
        self.model = copy.deepcopy(self.model) if step.manner == "deep" else pickle.loads(pickle.dumps(self.model))

    @torch.no_grad()
    def fantasise(self, step):
        x, y, noise = self._data(step.state.rows(slice(self.model.train_inputs[0].shape[-2], None)))
        if self.model.eval().prediction_strategy is None:
            self.model(x)
        self.model = self.model.get_fantasy_model(x, y, **({"noise": noise} if noise.any() else {}))
