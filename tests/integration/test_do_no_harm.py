"""Stock programs that `accelerate` must leave right. The reference is the same program, unmarked, under Cholesky."""

import copy
import warnings
from functools import partial
from unittest import mock

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch.constraints import Interval
from gpytorch.distributions import MultivariateNormal
from hypothesis import given
from hypothesis import strategies as st

from kp_gpytorch import (
    ApproximateFallbackWarning,
    DenseFallbackWarning,
    KPMaternKernel,
    KPVariationalStrategy,
    accelerate,
    full_grid,
)
from kp_gpytorch.conversion import partial_conversion, wrapper_rules
from kp_gpytorch.solvers.neighbours import choice
from kp_gpytorch.structure.kernel_state import KernelState
from tests.composites import DENSE, OURS, Multitask, S, agree, having, training, twins, values_at
from tests.support import Model, assert_close, cholesky, log_likelihood, make_likelihood, operator_of, taking, targets

PAIR = {"batch_shape": torch.Size([2])}
SHEAR = torch.tensor([[1.0, 0.9], [0.0, 1.0]], dtype=torch.float64)


def marked_and_stock(build):
    state, models = torch.get_rng_state(), []
    for _ in range(2):
        torch.set_rng_state(state)
        models.append(build())
    return accelerate(models[0]), models[1]


def exact(x, kernel, y=None):
    return Model(x, targets(x) if y is None else y, kernel, make_likelihood(0.02))


def sheared(kernel, x1, x2, **params):
    return kernels.Kernel.covar_dist(kernel, x1 @ SHEAR, x2 @ SHEAR, **params)


def with_own_distance(kind, where):
    if where == "class":
        return having(type("Sheared", (kind,), {"covar_dist": sheared})(), lengthscale=0.03)
    kernel = having(kind(), lengthscale=0.03)
    kernel.covar_dist = partial(sheared, kernel)
    return kernel if where == "instance" else Wrapper(kernel)


class Wrapper(kernels.Kernel):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x1, x2, **params):
        return self.inner.forward(x1, x2, **params)


@pytest.mark.sampled(5)
@pytest.mark.parametrize("where", ["class", "instance", "inner instance"])
@pytest.mark.parametrize("kind", [kernels.MaternKernel, kernels.RBFKernel, kernels.RQKernel])
def test_a_kernel_keeps_its_own_distance(kind, where):
    x = full_grid(torch.linspace(0, 1, 25), torch.linspace(0, 1, 25))
    models = marked_and_stock(lambda: exact(x, S(with_own_distance(kind, where))))
    agree(models, training, 1e-6)
    agree(models, values_at(torch.rand(5, 2)), 1e-6)


def scattered(size=2100):
    x = torch.rand(size, 2)
    return exact(x, S(having(kernels.MaternKernel(0.5), lengthscale=0.3)))


@torch.no_grad()
def test_predictions_follow_a_new_number_of_neighbours():
    model, new = accelerate(scattered(6000), neighbours=2).eval(), torch.rand(20, 2)
    coarse = model(new).mean
    accelerate(model.covar_module, neighbours=4)
    fresh = copy.deepcopy(model)
    assert torch.equal(model(new).mean, fresh(new).mean)
    assert not torch.allclose(model(new).mean, coarse, atol=1e-3)


@torch.no_grad()
def test_a_kernel_that_is_accelerated_after_a_prediction_stops_gpytorchs_iterations():
    x, new = torch.rand(1500, 1), torch.rand(5, 1)
    model = exact(x, S(having(kernels.MaternKernel(), lengthscale=0.1))).eval()
    stock = copy.deepcopy(model)
    model(new)
    accelerate(model.covar_module)
    with cholesky():
        assert_close(model(new).mean, stock(new).mean, 1e-8)


@pytest.mark.parametrize("combine", ["a + b", "b + a", "a * b", "a(x) + b(x)", "b(x) + a(x)", "a(x) * b(x)"])
def test_neighbours_on_any_kernel_of_a_model_serve_it_all(combine):
    a, b = accelerate(kernels.RBFKernel()), accelerate(kernels.MaternKernel(), neighbours=10)
    x = torch.rand(3000, 2)
    matrix = eval(combine if "x" in combine else f"({combine})(x)", {"a": a, "b": b, "x": x})
    assert matrix.add_jitter(0.1).method == "neighbours"


def test_a_batch_names_the_route_and_the_structure_of_every_member():
    x = torch.stack([full_grid(torch.rand(60), torch.rand(50)), torch.rand(3000, 2)])
    matrix = accelerate(KPMaternKernel(), neighbours=10)(x).add_jitter(0.1)
    assert (matrix.method, matrix.structure) == ("kronecker_eigen, neighbours", "full_grid, scattered")


class Variational(gpytorch.models.ApproximateGP):
    def __init__(self, x, kernel):
        super().__init__(KPVariationalStrategy(self, x))
        self.covar_module = kernel

    def forward(self, x):
        return MultivariateNormal(x.new_zeros(x.shape[:-1]), self.covar_module(x))

    def natural_step(self, y, likelihood):
        (x,), elbo = [self.variational_strategy.inducing_points], gpytorch.mlls.VariationalELBO
        self.zero_grad()
        value = elbo(likelihood, self, y.shape[-1])(self(x), y)
        (-value.sum()).backward()
        gpytorch.optim.NGD(self.variational_parameters(), y.shape[-1], lr=1.0).step()
        return value


@pytest.mark.parametrize(
    "change",
    [
        lambda kernel: setattr(kernel, "lengthscale", 0.05),
        lambda kernel: kernel.raw_lengthscale.data.fill_(-3.0),
        lambda kernel: setattr(kernel, "nu", 0.5),
        lambda kernel: kernel.register_constraint("raw_lengthscale", Interval(0.01, 0.1)),
    ],
)
def test_the_kl_divergence_follows_every_change_of_the_kernel(change):
    x = torch.rand(40, 1)
    y, model = targets(x), Variational(x, OURS.M(1.5, 0.3))
    model.natural_step(y, make_likelihood(0.1))
    model(x)
    change(model.covar_module)
    prior = DENSE.M(model.covar_module.nu, model.covar_module.lengthscale.item())(x).to_dense().detach()
    # After one full step, the pseudo-observations are the data.
    gain = torch.linalg.inv(prior + 0.1 * torch.eye(40))
    expected = 0.5 * (y @ gain @ prior @ gain @ y - (gain @ prior).trace() - (0.1 * gain).logdet())
    assert_close(model.variational_strategy.kl_divergence(), expected, 1e-6)


def test_members_of_a_variational_batch_may_take_different_routes():
    x = torch.rand(2, 1500, 1) * torch.tensor([1.0, 1e5]).view(2, 1, 1)
    y, likelihood = torch.randn(2, 1500), make_likelihood(0.1)
    model = Variational(x, OURS.M(1.5, 0.3) * kernels.LinearKernel())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.natural_step(y, likelihood)
        value = model.natural_step(y, likelihood)
    twin = Model(x, y, DENSE.M(1.5, 0.3) * DENSE.L(), likelihood)
    with cholesky():
        assert_close(value, log_likelihood(twin), 1e-6)


def slopes_model(size, kernel):
    x = torch.rand(size, 1)
    return Multitask(x, torch.cat([x.sin(), x.cos()], -1) + 0.1 * torch.randn(size, 2), kernel)


@pytest.mark.sampled(1)
@pytest.mark.parametrize(
    "build", [lambda: S(kernels.RBFKernelGrad()), kernels.RBFKernelGrad, lambda: S(kernels.Matern52KernelGrad())]
)
def test_a_kernel_that_cannot_be_read_is_exact_above_gpytorchs_limit(build):
    models = marked_and_stock(lambda: slopes_model(500, build()))
    with pytest.warns(DenseFallbackWarning):
        agree(models, training, 1e-6)
    agree(models, values_at(torch.rand(4, 1)), 1e-6)


def test_a_kernel_that_cannot_be_read_or_formed_says_that_gpytorch_iterates():
    model = accelerate(slopes_model(60, S(kernels.RBFKernelGrad())))
    limits = (
        mock.patch.object(wrapper_rules, "MAX_FORMED", 100),
        mock.patch.object(partial_conversion, "CHOLESKY_SIZE", 50),
    )
    with pytest.warns(ApproximateFallbackWarning), limits[0], limits[1], gpytorch.settings.max_cholesky_size(50):
        model.likelihood(model(*model.train_inputs)).log_prob(model.train_targets)


def test_a_warning_that_was_ignored_is_still_to_be_given():
    def count(action):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter(action)
            for _ in range(2):
                matrix.logdet()
        return len(caught)

    matrix = accelerate(kernels.RBFKernel())(torch.rand(801, 3)).add_jitter(0.1).detach()
    assert count("ignore") == 0
    with pytest.raises(DenseFallbackWarning):
        count("error")
    assert [count("always"), count("always")] == [1, 0]


def test_a_kernel_called_without_grad_has_no_graph_later():
    kernel = accelerate(kernels.RBFKernel(lengthscale_constraint=Interval(0.1, 2, transform=None, initial_value=1)))
    x = torch.rand(2500, 1, requires_grad=True)
    with torch.no_grad():
        small, total = kernel(x[:5]), KPMaternKernel()(x) + KPMaternKernel(0.5)(x)
    assert not (small.requires_grad or small.to_dense().requires_grad or total.diagonal().requires_grad)
    assert total.structure == "line"


@pytest.mark.parametrize("batch", [(), (2,), (3, 2)])
def test_a_lone_constant_kernel(batch):
    x, kernel = torch.rand(*batch, 7, 3), accelerate(having(kernels.ConstantKernel(), constant=0.4))
    assert_close(kernel(x).to_dense(), torch.full((*batch, 7, 7), 0.4), 1e-15)
    assert_close(kernel(x, x[..., :2, :]) @ torch.ones(2), torch.full((*batch, 7), 0.8), 1e-15)
    models = marked_and_stock(lambda: exact(x, kernels.ConstantKernel()))
    agree(models, training)
    agree(models, values_at(torch.rand(4, 3)))


@pytest.mark.sampled(1)
@pytest.mark.parametrize("kind", [kernels.MaternKernel, kernels.PiecewisePolynomialKernel])
def test_each_member_of_a_batch_keeps_its_own_bounds(kind):
    def build():
        bounds = Interval(torch.tensor([0.1, 1.0]).view(2, 1, 1), torch.tensor([0.5, 3.0]).view(2, 1, 1))
        on_sites = kind(active_dims=[1, 2], lengthscale_constraint=bounds, **PAIR)
        return exact(x, kernels.MaternKernel(active_dims=[0], **PAIR) * on_sites, torch.randn(2, 900))

    x = torch.cat([torch.rand(900, 1), torch.rand(5, 2)[torch.arange(900) % 5]], -1)
    models = marked_and_stock(build)
    assert operator_of(models[0]).method == "recurrence"
    agree(models, training, 1e-6)
    agree(models, values_at(x[:4] + 0.01), 1e-6)


def test_validation_sets_do_not_evict_the_neighbours_of_the_training_inputs():
    model = accelerate(scattered(), neighbours=5)
    with mock.patch.object(choice, "Plan", wraps=choice.Plan) as searches:
        for _ in range(3):
            log_likelihood(model)
            for _ in range(4):
                held_out = torch.rand(100, 2)
                model.likelihood(model.forward(held_out)).log_prob(targets(held_out))
    assert searches.call_count == 1


@given(st.lists(st.integers(1, 100), min_size=1, max_size=12))
def test_inputs_that_are_used_between_all_others_keep_their_layout(sizes):
    kernel_state, x = KernelState(), torch.rand(100, 1)
    layout = kernel_state.layout(x)
    for size in sizes:
        kernel_state.layout(torch.rand(size, 1))
        assert kernel_state.layout(x.clone()) is layout


@pytest.mark.filterwarnings("ignore::gpytorch.utils.warnings.NumericalWarning")
@torch.no_grad()
def test_an_rbf_with_almost_no_noise_is_not_left_to_its_expansion():
    x, new = torch.linspace(0, 300, 2100).unsqueeze(-1), 300 * torch.rand(5, 1)
    model = accelerate(Model(x, x[:, 0].sin(), having(kernels.RBFKernel(), lengthscale=0.5), make_likelihood(1e-10)))
    with pytest.warns(DenseFallbackWarning, match="expansion"):
        assert_close(model.eval()(new).mean, new[:, 0].sin(), 1e-4)


@pytest.mark.filterwarnings("ignore::gpytorch.utils.warnings.NumericalWarning")
@pytest.mark.parametrize(("kind", "repeats"), [(kernels.MaternKernel, 30), (kernels.RBFKernel, 0)])
@torch.no_grad()
def test_a_singular_latent_distribution_gets_stocks_jitter(kind, repeats):
    """It is singular many times over, since rounding can leave a single zero pivot positive."""
    x, new = torch.rand(300, 1), torch.linspace(0, 1, 40).unsqueeze(-1)[[*range(repeats), *range(40)]]
    models = marked_and_stock(lambda: exact(x, having(kind(), lengthscale=0.5)).eval())
    value = models[1](new).mean
    with gpytorch.settings.fast_computations(False, False, False):
        for normal in (lambda model: model(new), lambda model: model.forward(new)):
            assert_close(*(normal(model).log_prob(value) for model in models), 1e-4)


def test_noise_that_tasks_share_hides_an_expansions_error_too():
    x, y = 30 * torch.rand(450, 1), torch.randn(450, 2)
    models = twins(lambda k: Multitask(x, y, k.T(k.R(1.0), 2), noise_rank=1))
    with taking("recurrence"):
        assert operator_of(accelerate(models[0])).method == "recurrence"
        agree(models, training)
