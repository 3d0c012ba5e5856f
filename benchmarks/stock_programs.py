"""Programs that stock GPyTorch or BoTorch already solves exactly, with and without `accelerate`."""

import warnings
from contextlib import ExitStack
from functools import partial

import gpytorch
import torch
from gpytorch import kernels, variational
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal

from benchmarks.harness import Model, duration, median_times, ratio, within
from kp_gpytorch import DenseFallbackWarning, accelerate


def _data(size, columns):
    x = torch.rand(size, columns)
    return x, (5 * x).sin().sum(-1) + 0.1 * torch.randn(size)


class Multitask(Model):
    def __init__(self, x, y, kernel):
        super().__init__(x, y, kernel, gpytorch.likelihoods.MultitaskGaussianLikelihood(y.shape[-1]))

    def forward(self, x):
        mean = self.mean_module(x).unsqueeze(-1).expand(*x.shape[:-1], self.train_targets.shape[-1])
        return MultitaskMultivariateNormal(mean, self.covar_module(x))


class Inducing(gpytorch.models.ApproximateGP):
    def __init__(self, x, is_decoupled):
        strategy = variational.VariationalStrategy(self, x[:50], variational.CholeskyVariationalDistribution(50))
        if is_decoupled:
            strategy = variational.OrthogonallyDecoupledVariationalStrategy(
                strategy, x[:500], variational.DeltaVariationalDistribution(500)
            )
        super().__init__(strategy)
        self.covar_module = kernels.ScaleKernel(kernels.RBFKernel())

    def forward(self, x):
        return MultivariateNormal(x.new_zeros(x.shape[:-1]), self.covar_module(x))


def _exact(kernel, size, columns, mark, dtype=torch.float64):
    return mark(Model(*(each.to(dtype) for each in _data(size, columns)), kernel(), lengthscale=0.5))


def _step(build):
    return lambda mark: build(mark).step


def _prediction(build):
    def prepare(mark):
        model = build(mark)
        return partial(model.predict, torch.rand_like(model.train_inputs[0][:100]))

    return prepare


def _tasks(mark):
    return mark(Multitask(torch.rand(1000, 4), torch.randn(1000, 4), kernels.MultitaskKernel(kernels.RBFKernel(), 4)))


def _grid(mark):
    axes = [torch.linspace(0, 1, 45)] * 2
    x = gpytorch.utils.grid.create_data_from_grid(axes)
    return mark(Model(x, x.sum(-1).sin(), kernels.GridKernel(kernels.RBFKernel(), axes)))


def _product(mark):
    kernel, x, columns = mark(kernels.RBFKernel()), torch.rand(400, 1), torch.randn(400, 400)
    return lambda: (kernel(x) @ columns).sum().backward()


def _elbo(is_decoupled, columns, mark):
    x, y = _data(500, columns)
    model = mark(Inducing(x, is_decoupled))
    elbo = gpytorch.mlls.VariationalELBO(gpytorch.likelihoods.GaussianLikelihood(), model, len(y))
    return lambda: elbo(model(x[:256]), y[:256]).backward()


def _higher_order(predicts, mark):
    from botorch.models import HigherOrderGP

    model = mark(HigherOrderGP(torch.rand(20, 3), torch.randn(20, 8, 8)))
    mll, new = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model), torch.rand(5, 3)
    if predicts:
        return lambda: model.posterior(new).rsample()
    return lambda: mll(model(*model.train_inputs), model.train_targets).backward()


def _single_task(size, mark):
    from botorch.models import SingleTaskGP

    x, y = _data(size, 3)
    return mark(SingleTaskGP(x, y.unsqueeze(-1))), x, y


def _loop(mark):
    from botorch import acquisition, fit, optim

    def iteration():
        torch.manual_seed(0)
        model, _, y = _single_task(30, mark)
        fit.fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
        bounds = torch.tensor([[0.0] * 3, [1.0] * 3])
        optim.optimize_acqf(acquisition.LogExpectedImprovement(model, y.max()), bounds, 1, 10, 256)

    return iteration


def _acquisition(name, size, mark):
    from botorch import acquisition

    model, x, y = _single_task(size, mark)
    build, points = {
        "LogEI": (partial(acquisition.LogExpectedImprovement, model, y.max()), 1),
        "qLogEI": (partial(acquisition.qLogExpectedImprovement, model, y.max()), 4),
        "qLogNEI": (partial(acquisition.qLogNoisyExpectedImprovement, model, x), 2),
    }[name]
    score, new = build(), torch.rand(10, points, 3, requires_grad=True)
    return lambda: torch.autograd.grad(score(new).sum(), new)


def _thompson(mark):
    from botorch.sampling.pathwise import draw_matheron_paths

    paths = draw_matheron_paths(_single_task(30, mark)[0].eval(), torch.Size([4]))
    new = torch.rand(10, 3, requires_grad=True)
    return lambda: torch.autograd.grad(paths(new).sum(), new, retain_graph=True)


def _scaled(kind):
    return lambda: kernels.ScaleKernel(kind(ard_num_dims=3))


_RBF, _MATERN = _scaled(kernels.RBFKernel), _scaled(kernels.MaternKernel)
#: These run with Cholesky at any size, as they do once BoTorch has been imported.
BY_CHOLESKY = {
    "3-D RBF, 30 points, a step": _step(partial(_exact, _RBF, 30, 3)),
    "the same, a prediction": _prediction(partial(_exact, _RBF, 30, 3)),
    "3-D Matérn, 30 points, a step": _step(partial(_exact, _MATERN, 30, 3)),
    "1-D RBF, 200 points, a step": _step(partial(_exact, kernels.RBFKernel, 200, 1)),
    "3-D RBF, 500 points, float32, a step": _step(partial(_exact, _RBF, 500, 3, dtype=torch.float32)),
    "3-D RBF, 2,000 points, a step": _step(partial(_exact, _RBF, 2000, 3)),
    "3-D Matérn, 2,000 points, a step": _step(partial(_exact, _MATERN, 2000, 3)),
    "BoTorch, 30 points: a fit and a candidate": _loop,
    "BoTorch, 30 points: gradient of sample paths": _thompson,
    **{
        f"BoTorch, {size:,} points: gradient of {name}": partial(_acquisition, name, size)
        for size in (30, 1200)
        for name in ("LogEI", "qLogEI", "qLogNEI")
    },
}
#: These run with GPyTorch's defaults, under which it uses their structure.
BY_STRUCTURE = {
    "`MultitaskKernel`, 4 tasks, 1,000 points in 4-D, a step": _step(_tasks),
    "`MultitaskKernel`, a prediction": _prediction(_tasks),
    "`HigherOrderGP`, 20 × 8 × 8, a step": partial(_higher_order, False),
    "`HigherOrderGP`, a draw": partial(_higher_order, True),
    "`GridKernel`, 45 × 45, a step": _step(_grid),
    "`GridKernel`, a prediction": _prediction(_grid),
    "`LinearKernel`, 10,000 × 200, a step": _step(partial(_exact, kernels.LinearKernel, 10_000, 200)),
    "a 400-point RBF times 400 columns": _product,
    "`VariationalStrategy`, 3-D, a step": partial(_elbo, False, 3),
    "`OrthogonallyDecoupledVariationalStrategy`, 1-D, a step": partial(_elbo, True, 1),
}


def _settings(uses_structure):
    stack = ExitStack()
    stack.enter_context(gpytorch.settings.fast_computations(*[uses_structure] * 3))
    stack.enter_context(gpytorch.settings.max_cholesky_size(800 if uses_structure else 4096))
    stack.enter_context(gpytorch.settings.max_eager_kernel_size(512 if uses_structure else 4096))
    return stack


def prepared(name, mark):
    """Return one run of a program, on a model that has been given to ``mark``."""
    torch.manual_seed(0)
    settings = partial(_settings, name in BY_STRUCTURE)
    return within(settings, within(settings, partial((BY_CHOLESKY | BY_STRUCTURE)[name], mark))())


def stock_programs(device):
    import botorch  # noqa: F401 (it changes GPyTorch's settings on import, which must precede ours)

    warnings.simplefilter("ignore", DenseFallbackWarning)
    yield "program", "stock", "accelerated", "it takes"
    with torch.device(device) if device != "cpu" else ExitStack():
        for name in BY_CHOLESKY | BY_STRUCTURE:
            runs = [prepared(name, mark) for mark in (lambda model: model, accelerate)]
            rounds = int(min(40, max(3, 0.3 / median_times(*runs, rounds=1, repeats=1)[0])))
            stock, ours = median_times(*runs, rounds=rounds, repeats=2)
            yield name, duration(stock), duration(ours), ratio(ours / stock)
