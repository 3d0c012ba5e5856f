"""A kernel with no rule serves for sites, unless it looks at its inputs as a whole."""

import copy

import pytest
import torch
from gpytorch import kernels

from kp_gpytorch import accelerate
from kp_gpytorch.operators.kernel import KernelMatrix
from tests.composites import OURS, S, agree, pair, prediction, training, values_at
from tests.support import log_likelihood, routes_taken, taking, targets

TIME, SITE = {"active_dims": [0]}, {"active_dims": [1]}


class Formula(kernels.Kernel):
    def __init__(self, formula, **kwargs):
        super().__init__(**kwargs)
        self.formula = formula

    def forward(self, x1, x2, diag=False, **params):
        matrix = self.formula(x1, x2)
        return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix


class Embedded(kernels.Kernel):
    """With a network, a buffer and a kernel inside it."""

    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.network, self.base = torch.nn.Linear(1, 2), kernels.PeriodicKernel()
        self.register_buffer("mixing", torch.rand(2, 2))

    def forward(self, x1, x2, **params):
        return self.base.forward(*(self.network(x).tanh() @ self.mixing for x in (x1, x2)), **params)


def bell(x1, x2):
    return (-(x1 - x2.mT).square()).exp()


def levels(size, count=3):
    return torch.stack([torch.rand(size), torch.randint(count, (size,)) / (count - 1)], -1)


@pytest.mark.parametrize(
    "space",
    [
        lambda: Embedded(**SITE),
        lambda: Formula(bell, **SITE) + Formula(lambda x1, x2: (x1 == x2.mT).double(), **SITE),
        lambda: S(Formula(bell), **SITE),
    ],
    ids=["modules", "no parameters", "scaled"],
)
def test_a_class_of_ones_own(space):
    x = levels(150)
    models = pair(lambda k: S(k.M(1.5, 0.2, **TIME) * space()), x, targets(x))
    with taking("blocks"), routes_taken() as routes:
        agree(models, training)
        agree(models, prediction(torch.rand(2, 4, 2)))
    assert routes == {"blocks"}


def test_a_kernel_that_is_indefinite_on_its_sites():
    x, space = levels(150, 4), Formula(lambda x1, x2: (1 + x1 * x2.mT) ** 0.7, **SITE)
    assert torch.linalg.eigvalsh(space(x).to_dense())[0] < -1e-3
    models = pair(lambda k: S(k.M(1.5, 0.2, **TIME) * copy.deepcopy(space)), x, targets(x), noise=0.2)
    with taking("blocks"), routes_taken() as routes:
        agree(models, training)
        agree(models, prediction(torch.cat([torch.rand(3, 2), x[:2]])))
    assert routes == {"blocks"}


def with_a_hidden_parameter():
    hidden = torch.nn.Parameter(torch.ones(()))
    kernel = Formula(lambda x1, x2: bell(x1 * hidden, x2 * hidden), **SITE)
    kernel.hidden = hidden
    return kernel


@pytest.mark.parametrize(
    "space",
    [
        lambda: Formula(lambda x1, x2: bell(x1 / (1 + x1.mean()), x2 / (1 + x1.mean())), **SITE),
        lambda: Formula(lambda x1, x2: bell(x1 / (1 + x2.max()), x2 / (1 + x2.max())), **SITE),
        lambda: Formula(lambda x1, x2: bell(x1, x2) * (1 + 1 / x2.shape[-2]), **SITE),
        lambda: Formula(
            lambda x1, x2: bell(x1, x2) + (1e-8 * torch.eye(len(x1)) if torch.equal(x1, x2) else 0), **SITE
        ),
        lambda: Formula(lambda x1, x2: bell(x1, x2) + torch.eye(x1.shape[-2], x2.shape[-2]), **SITE),
        lambda: Formula(lambda x1, x2: (-(x1[:, 0, None] - x2[:, 0]).square()).exp(), **SITE),
        with_a_hidden_parameter,
    ],
    ids=["mean", "maximum", "count", "nugget", "position", "no batches", "closure"],
)
def test_a_kernel_that_is_no_function_of_two_points_keeps_its_own_forward(space):
    x = levels(60)
    models = pair(lambda k: S(k.M(1.5, 0.2, **TIME) * space()), x, targets(x))
    assert not isinstance(models[0].covar_module(x), KernelMatrix)
    agree(models, training)


def test_a_float32_kernel_is_read_too():
    kernel = (OURS.M(1.5, 0.2, **TIME) * Embedded(**SITE)).float()
    assert isinstance(kernel(levels(20).float()), KernelMatrix)


def mixed(x, y):
    from botorch.models import MixedSingleTaskGP

    return MixedSingleTaskGP(x, y, cat_dims=[1])


def fidelities(**options):
    def build(x, y):
        from botorch.models import SingleTaskMultiFidelityGP

        return SingleTaskMultiFidelityGP(x, y, **options)

    return build


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "size", "columns", "outputs"),
    [
        (mixed, 900, 2, 1),
        (mixed, 320, 2, 2),
        (fidelities(data_fidelities=[1]), 900, 2, 1),
        (fidelities(data_fidelities=[1], iteration_fidelity=2), 200, 3, 2),
        (fidelities(data_fidelities=[1], iteration_fidelity=2, linear_truncated=False), 700, 3, 1),
    ],
    ids=["mixed", "mixed outputs", "truncated", "two truncated", "two others"],
)
def test_botorchs_models(build, size, columns, outputs, botorch_settings):
    pytest.importorskip("botorch")
    x = torch.cat([levels(size), levels(size)[:, 1:]], -1)[:, :columns]
    stock = build(x, torch.stack([targets(x) for _ in range(outputs)], -1))
    stock.likelihood.noise = 0.05
    models, new = [accelerate(copy.deepcopy(stock)), stock], torch.cat([torch.rand(3, columns), x[:2]])
    with taking("blocks"), routes_taken() as routes:
        agree(models, training)
        agree(models, values_at(new))
    assert routes == {"blocks"}
    assert log_likelihood(models[0]).shape == log_likelihood(stock).shape
