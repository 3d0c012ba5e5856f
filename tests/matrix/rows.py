"""The kinds of model. Each is built with our kernels, and with dense ones for the textbook formulas."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import NamedTuple

import gpytorch
import torch
from botorch.models.kernels import CategoricalKernel
from gpytorch import kernels
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal

from kp_gpytorch import KPVariationalGP, KPVariationalStrategy, accelerate, full_grid, sparse_grid
from tests.composites import DENSE, OURS, Multitask, P, S, having
from tests.support import Model, cholesky, design, make_likelihood, targets

SIZE, ADDED, NEW = 110, 3, 5
TIME, SITE, PAIR = {"active_dims": [0]}, {"active_dims": [1, 2]}, {"batch_shape": torch.Size([2])}


def line(count):
    return design("tied", count).unsqueeze(-1)


def spaced(count):
    """No two points are close, as packets, a lack of noise and the gradients at a kink all need."""
    return ((torch.randperm(count) + 0.5 * torch.rand(count)) / count).unsqueeze(-1)


def with_levels(levels):
    """A time, and one of these rows."""
    return lambda count: torch.cat([line(count), levels[torch.randint(len(levels), (count,))]], -1)


def holes(count):
    return full_grid(torch.rand(20), torch.rand(7))[torch.randperm(140)[:count]]


def on_design(build):
    """The rows after a design's own lie anywhere."""
    return lambda count: torch.cat([build(), torch.rand(ADDED + NEW, 2)])


def mixture():
    return having(kernels.SpectralMixtureKernel(1), mixture_scales=0.8, mixture_means=1.5, mixture_weights=0.7)


def waves(x):
    return torch.cat([x.cos(), (3 * x).sin()], -1)


def harmonics(x):
    return waves(7 * x + 1)


def exact(x, y, kernel, noise=0.02):
    mean = gpytorch.means.LinearMean(x.shape[-1], batch_shape=kernel.batch_shape)
    return Model(x, y, kernel, make_likelihood(noise), mean)


def noiseless(x, y, kernel):
    return exact(x, y, kernel, None)


def multitask(x, y, kernel):
    return Multitask(x, y, kernel, noise_rank=1)


def own_noises(x, y, kernel):
    return Multitask(x, y, kernel)


class Variational(gpytorch.models.ApproximateGP):
    """With a Gaussian likelihood, one full natural-gradient step reaches the exact posterior."""

    def __init__(self, twin):
        super().__init__(KPVariationalStrategy(self, *twin.train_inputs))
        self.likelihood, self.mean_module, self.covar_module = twin.likelihood, twin.mean_module, twin.covar_module
        self.train_inputs, self.train_targets = twin.train_inputs, twin.train_targets
        (-self.objective()).backward()
        gpytorch.optim.NGD(self.variational_parameters(), len(self.train_targets), lr=1.0).step()

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))

    def objective(self):
        elbo = gpytorch.mlls.VariationalELBO(self.likelihood, self.train(), len(self.train_targets))
        return elbo(self(*self.train_inputs), self.train_targets)


class ReadyMadeVariational(KPVariationalGP):
    objective = Variational.objective

    def __init__(self, twin):
        super().__init__(*twin.train_inputs, twin.train_targets, twin.covar_module, twin.likelihood, twin.mean_module)
        (-self.objective()).backward()
        gpytorch.optim.NGD(self.variational_parameters(), len(self.train_targets), lr=1.0).step()


class Row(NamedTuple):
    #: From a kit of kernels to the terms of the sum.
    terms: Callable
    #: Every route that applies, beside dense Cholesky.
    routes: tuple[str, ...]
    points: Callable = line
    model: Callable = exact
    #: The shape of one input's targets, and that of their batch.
    outputs: tuple[int, ...] = ()
    batch: tuple[int, ...] = ()
    #: The routes that serve only its likelihood.
    also_trains_by: tuple[str, ...] = ()
    #: A further term of white noise, which has no posterior of its own.
    white: Callable | None = None
    #: It is given to `accelerate`, with these neighbours. With every point as one, they are exact.
    is_stock: bool = False
    neighbours: int | None = None
    is_variational: bool = False
    variational_model: Callable = Variational
    size: int = SIZE
    #: The route that its kernel insists on.
    forced: str | None = None
    #: The only columns that it runs, where the dense reference is too slow or does not exist for the others.
    only: frozenset[str] | None = None


FEW_STATES, MANY_STATES = ("state_space", "recurrence", "blocks"), ("recurrence", "blocks")
FORCED = {"method": "packets"}
FIRST_ORDER = frozenset(
    {"likelihood", "parameter_gradients", "prediction_gradients", "moments", "draws", "left_out", "paths"}
)
SMOOTH = (*MANY_STATES, "summary")
ROWS = {
    "lone": Row(lambda k: [S(k.M(2.5, 0.3))], FEW_STATES),
    "sum": Row(lambda k: [S(k.M(2.5, 0.5)), S(k.M(2.5, 0.2), 0.3)], FEW_STATES),
    "rough": Row(lambda k: [S(k.M(0.5, 0.3))], FEW_STATES, spaced),
    "once differentiable": Row(lambda k: [S(k.M(1.5, 0.3))], FEW_STATES, only=FIRST_ORDER),
    "smooth": Row(lambda k: [S(k.M(3.5, 0.3))], FEW_STATES, only=FIRST_ORDER),
    "smoothest": Row(lambda k: [S(k.M(4.5, 0.3))], FEW_STATES, only=FIRST_ORDER),
    "packets": Row(
        lambda k: [S(k.M(1.5, 0.02, **FORCED if k is OURS else {}))],
        FEW_STATES,
        spaced,
        only=FIRST_ORDER,
        forced="packets",
    ),
    "noiseless line": Row(lambda k: [S(k.M(2.5, 0.3))], FEW_STATES, lambda count: 15 * spaced(count), noiseless),
    "oscillator": Row(lambda k: [S(k.O(0.4, 2.0))], MANY_STATES, spaced, also_trains_by=("state_space",)),
    # The compiled filters cut a series of more than 2,000 points into chunks.
    "long": Row(
        lambda k: [S(k.M(2.5, 0.05))], FEW_STATES, size=2100, only=frozenset({"parameter_gradients", "moments"})
    ),
    "linear": Row(
        lambda k: [S(k.F(waves) * k.F(harmonics)), k.F(harmonics), k.L()],
        ("woodbury", *MANY_STATES),
        also_trains_by=("state_space",),
    ),
    "scattered tasks": Row(
        lambda k: [k.T(k.R(0.5), 2, rank=1)],
        ("kronecker_tasks",),
        lambda count: torch.rand(count, 3),
        multitask,
        outputs=(2,),
        is_stock=True,
    ),
    "season": Row(lambda k: [S(k.M(2.5, 1.0) * P(0.7, 9.0)), k.L()], MANY_STATES),
    "tasks": Row(
        lambda k: [k.T(k.M(2.5, 0.3), 2, rank=1)], (*MANY_STATES, "kronecker_tasks"), model=multitask, outputs=(2,)
    ),
    "stations": Row(
        lambda k: [S(k.M(2.5, 0.3, **TIME) * k.R(0.4, **SITE))],
        MANY_STATES,
        lambda count: with_levels(torch.rand(6, 2))(count),
    ),
    "holes": Row(lambda k: [S(k.M(2.5, 0.4))], (*MANY_STATES, "cg"), holes),
    "grid": Row(
        lambda k: [S(k.M(2.5, 0.4))],
        (*MANY_STATES, "kronecker_eigen", "cg"),
        on_design(lambda: full_grid(torch.rand(18), torch.rand(6))),
    ),
    "noiseless grid": Row(
        lambda k: [S(k.M(2.5, 0.15))],
        ("kronecker",),
        on_design(lambda: full_grid(torch.linspace(0, 1, 9), torch.linspace(0, 1, 7))),
        noiseless,
    ),
    "sparse grid": Row(
        lambda k: [S(k.M(2.5, 0.1))], ("hierarchical",), on_design(lambda: sparse_grid(2, 4)), noiseless
    ),
    "additive": Row(
        lambda k: [S(k.M(2.5, 0.3, active_dims=[0])), S(k.M(2.5, 0.5, active_dims=[1])), k.L()],
        ("cg",),
        lambda count: torch.rand(count, 2),
    ),
    "slopes": Row(lambda k: [S(k.G(2.5, 0.3))], MANY_STATES, model=multitask, outputs=(2,)),
    "batch": Row(
        lambda k: [S(k.M(2.5, torch.tensor([0.2, 0.5]).view(2, 1, 1), **PAIR), **PAIR)], FEW_STATES, batch=(2,)
    ),
    "RBF": Row(lambda k: [S(k.R(0.2))], SMOOTH, is_stock=True),
    "RQ": Row(
        lambda k: [S(having(kernels.RQKernel(), lengthscale=0.3))],
        SMOOTH,
        lambda count: line(2 * count),
        is_stock=True,
    ),
    "mixture": Row(lambda k: [mixture()], SMOOTH, lambda count: line(2 * count), is_stock=True),
    "RQ × periodic": Row(
        lambda k: [S(having(kernels.RQKernel(), lengthscale=1.0) * P(1.5, 2.0)), k.L()], ("summary",), is_stock=True
    ),
    "smooth tasks": Row(
        lambda k: [k.T(k.R(0.4), 2, rank=1)],
        ("summary",),
        model=own_noises,
        outputs=(2,),
        also_trains_by=(*MANY_STATES, "kronecker_tasks"),
        is_stock=True,
    ),
    "smooth variational": Row(
        lambda k: [S(k.R(0.3))], ("summary",), also_trains_by=MANY_STATES, is_stock=True, is_variational=True
    ),
    "categories": Row(
        lambda k: [S(k.M(2.5, 0.3, **TIME) * CategoricalKernel(active_dims=[1]))],
        MANY_STATES,
        with_levels(torch.arange(3.0).unsqueeze(-1)),
    ),
    "spline": Row(lambda k: [S(k.W(1, -0.5)), k.L()], MANY_STATES),
    "features": Row(
        lambda k: [S(k.M(2.5, 0.3) * k.F(waves)), k.F(torch.exp)], MANY_STATES, also_trains_by=("state_space",)
    ),
    "white noise": Row(lambda k: [S(k.M(2.5, 0.3))], FEW_STATES, white=lambda k: S(k.N() * k.F(torch.cos), 0.01)),
    "slopes of tasks": Row(lambda k: [k.T(k.G(2.5, 0.3), 2)], MANY_STATES, model=multitask, outputs=(4,)),
    "scattered": Row(
        lambda k: [S(k.R(0.3))], ("neighbours",), lambda count: torch.rand(count, 2), is_stock=True, neighbours=SIZE
    ),
    "scattered, with a trend": Row(
        lambda k: [S(k.R(0.3)), k.L()],
        ("neighbours",),
        lambda count: torch.rand(count, 2),
        is_stock=True,
        neighbours=SIZE,
    ),
    "variational": Row(lambda k: [S(k.M(2.5, 0.3))], FEW_STATES, is_variational=True),
    "ready-made variational": Row(
        lambda k: [S(k.M(2.5, 0.3))], FEW_STATES, is_variational=True, variational_model=ReadyMadeVariational
    ),
}


class Case:
    """A row's ``model``, its ``dense`` twin on the same data, and some ``new`` points."""

    def __init__(self, row, after_fantasy=False, gain=1.0):
        torch.manual_seed(0)
        x = row.points(row.size + ADDED + NEW)
        shape = (*row.batch, len(x), *row.outputs)
        y = gain * (targets(x, 0).view(-1, *[1] * len(row.outputs)) + 0.1 * torch.randn(shape))
        self.row, self.new, self._axis = row, x[-NEW:] + 0.01 * torch.rand(NEW, 1), len(row.batch)
        self.new[:, 0], self.after_fantasy = torch.tensor([0.52, 1.1, 0.07, -0.1, 0.55]), after_fantasy
        count = len(x) - NEW - ADDED
        self.model = self._build(OURS, x, y, count)[0]
        self.dense, self.terms = self._build(DENSE, x, y, count + ADDED * after_fantasy)
        if row.is_variational:
            self.model = row.variational_model(self.model)
        if after_fantasy:
            self.model.eval()(self.new)
            self.model = self.model.get_fantasy_model(x[count:-NEW], y.narrow(self._axis, count, ADDED))

    def _build(self, kit, x, y, count):
        torch.manual_seed(1)
        terms = self.row.terms(kit)
        kernel = reduce(add, terms + ([self.row.white(kit)] if self.row.white else []))
        model = self.row.model(x[:count].clone(), y.narrow(self._axis, 0, count), kernel)
        return accelerate(model, self.row.neighbours) if kit is OURS and self.row.is_stock else model, terms

    def flat(self, values):
        return values.flatten(self._axis)

    def marginal(self):
        """The residual of the training targets, and their covariance."""
        with cholesky():
            normal = self.dense.likelihood(self.dense.forward(*self.dense.train_inputs))
            return self.flat(self.dense.train_targets) - normal.loc, normal.covariance_matrix

    def likelihood(self):
        residual, matrix = self.marginal()
        return torch.distributions.MultivariateNormal(0 * residual, matrix).log_prob(residual) / residual.shape[-1]

    def posterior(self, new, term=None):
        """The flat mean and the covariance at new points: of the function, or of one term of its kernel."""
        (x,), (residual, matrix) = self.dense.train_inputs, self.marginal()
        kernel = self.dense.covar_module if term is None else term
        cross = kernel(x, new).to_dense()
        solved = torch.linalg.solve(matrix, cross)
        mean = (solved * residual.unsqueeze(-1)).sum(-2)
        prior_mean = self.flat(self.dense.mean_module(new)) if term is None else 0
        return prior_mean + mean, kernel(new).to_dense() - cross.mT @ solved

    def normal(self, mean, covariance):
        kind = MultitaskMultivariateNormal if self.row.outputs else MultivariateNormal
        return kind(mean.unflatten(-1, (-1, *self.row.outputs)), (covariance + covariance.mT) / 2)
