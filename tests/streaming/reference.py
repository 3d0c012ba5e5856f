"""Conditional distributions from one dense covariance, and the kinds of model that a stream must serve."""

import copy
from functools import partial

import gpytorch
import torch
from gpytorch import kernels
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal

from kp_gpytorch import accelerate
from tests.composites import C, Hadamard, Multitask, P, S, having, twins
from tests.support import Model, assert_close, make_likelihood

TIME, SECOND, SITE = {"active_dims": [0]}, {"active_dims": [1]}, {"active_dims": [1, 2]}


class Dense:
    """The textbook formulas on all the rows of a model with dense kernels and no batch, or on one ``member`` of it."""

    @torch.no_grad()
    def __init__(self, model, member=()):
        prior = model.forward(*model.train_inputs)
        self.latent, self.matrix = prior.covariance_matrix[member], model.likelihood(prior).covariance_matrix[member]
        self.mean, self.y = prior.loc[member], model.train_targets[member].flatten()
        x = model.train_inputs[0]
        self.times = (x[member] if x.dim() > 2 else x)[:, 0].repeat_interleave(len(self.y) // x.shape[-2])

    def given(self, seen, rows, noise=True):
        """The means and the variances of some rows, given others."""
        seen = seen[~self.y[seen].isnan()]
        lower = torch.linalg.cholesky(self.matrix[seen][:, seen])
        columns = torch.cat([(self.y - self.mean)[seen, None], self.matrix[seen][:, rows]], 1)
        white = torch.linalg.solve_triangular(lower, columns, upper=False)
        prior = (self.matrix if noise else self.latent).diagonal()[rows]
        return self.mean[rows] + white[:, 0] @ white[:, 1:], prior - white[:, 1:].square().sum(0)

    def one_step_ahead(self):
        order = self.times.argsort(stable=True)
        moments = [self.given(order[:place], order[place : place + 1]) for place in range(len(order))]
        return [torch.cat(each)[order.argsort()] for each in zip(*moments)]

    def backtest(self, origins, horizon):
        """The origin, the flat row, the mean and the variance of each forecast."""
        order, parts = self.times.argsort(stable=True), []
        for origin in sorted(origins):
            times = self.times[order]
            rows = order[(times > origin) & (times <= origin + horizon) & ~self.y[order].isnan()]
            parts.append((torch.full(rows.shape, origin), rows, *self.given(order[times <= origin], rows)))
        return list(map(torch.cat, zip(*parts)))


def assert_moments(mean, variance, expected, tolerance=1e-8):
    """Each mean is right to this share of its own deviation or of 1, and each variance to this share of itself."""
    mean, variance = (torch.as_tensor(each).flatten() for each in (mean, variance))
    assert_close(mean / expected[1].sqrt().clamp(min=1), expected[0] / expected[1].sqrt().clamp(min=1), tolerance, 1)
    assert_close(variance / expected[1], torch.ones_like(variance), tolerance)


def on_rows(model, rows):
    """A copy of a model with no batch, on some of its rows."""
    part = copy.deepcopy(model)
    part.set_train_data(tuple(x[rows] for x in model.train_inputs), model.train_targets[rows], strict=False)
    if isinstance(part.likelihood, gpytorch.likelihoods.FixedNoiseGaussianLikelihood):
        part.likelihood.noise_covar.noise = model.likelihood.noise_covar.noise[rows]
    return part


def tied_times(count):
    """Unsorted times in [0, 3], of which many are tied."""
    return (3 * torch.rand(2 * count // 3 + 1))[torch.randint(2 * count // 3 + 1, (count,))].unsqueeze(-1)


def targets(x, *outputs):
    """Noisy waves, with a tenth of them missing."""
    y = (2 * x[:, 0]).sin().view(-1, *[1] * len(outputs)) + 0.1 * torch.randn(len(x), *outputs)
    return y.where(torch.rand_like(y) > 0.1, torch.nan)


def _plain(tree, beside=None, noise=0.02, features=None):
    def build(kit, count):
        x = tied_times(count) if beside is None else torch.cat([tied_times(count), beside(count)], -1)
        likelihood = make_likelihood(noise(count) if callable(noise) else noise)
        return Model(x, targets(x), tree(kit), likelihood, gpytorch.means.LinearMean(x.shape[-1]), features)

    return build


def _outputs(tree, outputs, kind=Multitask):
    def build(kit, count):
        x = tied_times(count)
        return kind(x, targets(x, outputs), tree(kit))

    return build


def _hadamard(kit, count):
    x = tied_times(count)
    # The last task starts late.
    tasks = torch.randint(3, (count, 1)).where(x > 2, torch.randint(2, (count, 1)))
    return Hadamard(x, tasks, targets(x), kit.M(1.5, 0.5), kit.I(3, rank=1))


def stations(count):
    return torch.rand(4, 2)[torch.randint(4, (count,))]


class Independent(gpytorch.models.ExactGP):
    """A kernel for each output, as in GPyTorch's tutorial."""

    def __init__(self, x, y, kernel):
        super().__init__(x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(2))
        self.mean_module, self.covar_module = gpytorch.means.ConstantMean(batch_shape=torch.Size([2])), kernel

    def forward(self, x):
        return MultitaskMultivariateNormal.from_batch_mvn(MultivariateNormal(self.mean_module(x), self.covar_module(x)))


def _mixture(_):
    return having(kernels.SpectralMixtureKernel(1), mixture_scales=0.4, mixture_means=0.9, mixture_weights=0.7)


def _stretched(x):
    return (x + 1).square()


KINDS = {
    "rough": _plain(lambda k: S(k.M(0.5, 0.4))),
    "sum": _plain(lambda k: S(k.M(2.5, 0.8)) + S(k.M(4.5, 0.3), 0.2)),
    "stock": _plain(lambda k: S(having(kernels.MaternKernel(1.5), lengthscale=0.4))),
    "oscillator": _plain(lambda k: S(k.O(0.7, 3.0)) + k.O(4.0, 0.2)),
    "level and season": _plain(lambda k: S(k.M(1.5, 2.0)) + S(P(0.7))),
    "drifting seasons": _plain(lambda k: S(k.M(1.5, 2.0) * P(0.7, 3.0)) + k.M(0.5, 3.0) * C(0.3) + k.L()),
    "two seasons": _plain(lambda k: k.M(0.5, 2.0) * P(0.7, 30.0) * P(0.2, 30.0)),
    "no process": _plain(lambda k: P(0.7) + kernels.PolynomialKernel(2)),
    "walks": _plain(lambda k: S(k.W(0, -0.1)) + S(k.W(1, -0.5))),
    "products": _plain(lambda k: k.M(1.5, 1.0) * k.O(0.7, 3.0) + k.W(1, -0.5) * k.M(1.5, 0.7)),
    "RBF": _plain(lambda k: S(k.R(0.4)) + k.L()),
    "RBF times a Matérn": _plain(lambda k: k.R(0.4) * k.M(1.5, 1.0)),
    "RQ": _plain(lambda _: S(having(kernels.RQKernel(), lengthscale=0.4))),
    "mixture": _plain(_mixture),
    "covariates": _plain(
        lambda k: k.M(1.5, 0.5, **TIME) * k.L(**SECOND) + k.L(**SITE) + k.M(0.5, 1.0, **TIME),
        lambda count: torch.randn(count, 2),
    ),
    "features": _plain(lambda k: k.M(2.5, 0.5) * k.F(torch.cos) + k.F(torch.exp)),
    "stations": _plain(lambda k: S(k.M(1.5, 0.5, **TIME) * k.R(0.5, **SITE)), stations),
    "RBF stations": _plain(lambda k: S(k.R(0.6)), stations),
    "known errors": _plain(lambda k: S(k.M(1.5, 0.5)), noise=lambda count: 0.01 + 0.1 * torch.rand(count)),
    "white noise": _plain(lambda k: S(k.M(1.5, 0.5)) + S(k.N() * k.F(torch.cos), 0.05)),
    "warped time": _plain(lambda k: S(k.M(1.5, 2.0)), features=_stretched),
    "tasks": _hadamard,
    "outputs": _outputs(lambda k: k.T(k.M(1.5, 0.5), 2, rank=1), 2),
    "shared noise": _outputs(lambda k: k.T(k.M(1.5, 0.5), 3, rank=1), 3, partial(Multitask, noise_rank=1)),
    "independent outputs": _outputs(
        lambda k: k.M(1.5, torch.tensor([0.3, 0.9]).view(2, 1, 1), batch_shape=torch.Size([2])), 2, Independent
    ),
    "slopes": _outputs(lambda k: S(k.G(2.5, 0.6)), 2),
}


def models(kind, count=45):
    """Return an accelerated model of this kind, and the `Dense` formulas of its twin."""
    ours, dense = twins(lambda kit: KINDS[kind](kit, count))
    return accelerate(ours), Dense(dense)
