"""Ordinary programs in which the model could be mistaken for another. Each has the answer of its dense twin."""

import warnings

import gpytorch
import pytest
import torch
from gpytorch import kernels
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal

from kp_gpytorch import ApproximateFallbackWarning, DenseFallbackWarning, KPAdditiveKernel, KPMaternKernel, full_grid
from tests.composites import DENSE, OURS, P, S, agree, gradients, pair, prediction, training, twins, values_at
from tests.support import (
    Model,
    assert_close,
    cholesky,
    design,
    log_likelihood,
    make_likelihood,
    operator_of,
    structured_only,
    taking,
    targets,
    value_and_gradient,
)


def by_column(k):
    return k.M(2.5, 0.2, active_dims=[0]) + k.M(1.5, 0.3, active_dims=[1])


def two_scales(k):
    return S(k.M(2.5, 0.3)) + S(k.M(1.5, 0.05))


def lone(k):
    return S(k.M(1.5, 0.2))


def line(tree, size=60, **kwargs):
    x = design("random", size).unsqueeze(-1)
    return pair(tree, x, targets(x), **kwargs)


@pytest.mark.parametrize(
    "x", [lambda: torch.rand(60, 2), lambda: torch.rand(60, 1).repeat(1, 2), lambda: torch.full((1, 2), 0.5)]
)
@pytest.mark.parametrize("new", [[[0.5, 0.5]], [[0.1, 0.6], [0.5, 0.9]], [[0.0, 0.0], [1.0, 1.0]]])
def test_equal_columns_stay_two_columns(x, new):
    x = x()
    agree(pair(by_column, x, targets(x)), prediction(torch.tensor(new, requires_grad=True)), 1e-6)


@pytest.mark.filterwarnings("ignore::gpytorch.utils.warnings.GPInputWarning")
@pytest.mark.parametrize("tree", [two_scales, lambda k: S(k.M(1.5, 0.3) * P(0.2))])
def test_the_gradient_at_a_copy_of_the_training_inputs(tree):
    models = line(tree)
    agree(models, prediction(models[0].train_inputs[0].clone().requires_grad_()))


@pytest.mark.parametrize("tree", [lone, two_scales])
@pytest.mark.parametrize("lazily", [True, False])
def test_blocks_whose_points_start_equal(tree, lazily):
    x, weights = torch.rand(20, 1), torch.randn(20, 20)
    z = x.clone().requires_grad_()

    def measure(kernel):
        with gpytorch.settings.lazily_evaluate_kernels(lazily):
            blocks = kernel(torch.cat([z, x]))[:20, 20:], kernel(z, x), kernel(z, z.detach())
            values = [*(block.to_dense() * weights for block in blocks), *(block @ weights for block in blocks)]
        return [gradients(value, kernel, z) for value in values]

    agree(twins(tree), measure)


def test_each_position_of_an_expanded_tensor_has_its_own_gradient():
    x = torch.rand(30, 1).expand(2, 30, 1).requires_grad_()
    y, constant = torch.randn(2, 30), torch.tensor(0.3, requires_grad=True)

    def measure(kernel):
        mean = constant.expand(2, 30)
        return torch.autograd.grad(
            MultivariateNormal(mean, kernel(x[..., :1]).add_jitter(0.1)).log_prob(y).sum(), [x, mean]
        )

    agree(twins(lone), measure)


class MeanAsView(Model):
    def _get_test_prior_mean_and_covariances(self, *args, **kwargs):
        mean, *rest = super()._get_test_prior_mean_and_covariances(*args, **kwargs)
        return torch.stack([mean + 5, mean])[1], *rest


class OwnBlocks(Model):
    def _get_test_prior_mean_and_covariances(self, train_inputs, test_inputs):
        (x,), (new,), part = train_inputs, test_inputs, self.covar_module.kernels[0]
        return self.mean_module(new), part(new), part(new, x), torch.Size(), new.shape[:1], MultivariateNormal


class Normalising(Model):
    def forward(self, x):
        return super().forward(x / x.max())


@pytest.mark.parametrize("kind", [MeanAsView, OwnBlocks, Normalising])
@pytest.mark.parametrize("size", [60, 900])
def test_a_model_that_makes_its_own_test_prior(kind, size):
    models, new = line(two_scales, size, kind=kind), torch.cat([torch.rand(70, 1), torch.full((1, 1), 1.01)])
    with gpytorch.settings.fast_pred_var(False):
        agree(models, values_at(new))


def with_nugget(kind, as_tensor):
    class Nugget(kind):
        def forward(self, x1, x2, diag=False, **params):
            matrix = super().forward(x1, x2, diag=diag, **params)
            if not torch.equal(x1, x2):
                return matrix
            if diag:
                return matrix + 0.3
            return matrix + 0.3 * torch.eye(len(x1)) if as_tensor or torch.is_tensor(matrix) else matrix.add_jitter(0.3)

    return Nugget


@pytest.mark.parametrize("as_tensor", [False, True])
@pytest.mark.parametrize("wrap", [lambda kernel: kernel, S, lambda kernel: S(kernel) + kernels.LinearKernel()])
def test_a_subclass_is_what_its_forward_returns(as_tensor, wrap):
    models = line(lambda k: wrap(with_nugget(k.kind, as_tensor)(nu=1.5)))
    agree(models, training)
    agree(models, values_at(torch.rand(5, 1)))
    with gpytorch.settings.detach_test_caches(False):
        agree(models, prediction(torch.rand(5, 1).requires_grad_()))


@pytest.mark.slow
def test_a_large_subclass_stays_linear_or_says_so():
    models, new = line(lambda k: S(with_nugget(k.kind, False)(nu=1.5)), 1000), torch.rand(900, 1)
    with structured_only(900), torch.no_grad():
        assert log_likelihood(models[0]).isfinite() and models[0].eval()(new).variance.min() > 0.2
    agree(models, values_at(new[:9]))
    models = line(lambda k: S(with_nugget(k.kind, True)(nu=1.5)), 1000)
    with pytest.warns(DenseFallbackWarning, match="its own forward"):
        agree(models, training)
    agree(models, values_at(new[:9]))
    with pytest.warns(ApproximateFallbackWarning, match="its own forward"), torch.no_grad():
        log_likelihood(line(lambda k: with_nugget(k.kind, True)(nu=1.5), 4100)[0])


def test_a_change_of_nu_is_seen():
    models, new = line(lambda k: k.M(2.5, 0.2)), torch.rand(4, 1)
    models[0].eval()(new)
    for model in models:
        model.covar_module.nu = 0.5
    assert_close(models[0](new).mean, models[1].eval()(new).mean, 1e-10)


@pytest.mark.parametrize("tree", [lone, lambda k: S(k.M(0.5, 1.0) * P(0.2))])
def test_lazy_views_and_zero_tensors(tree, backend):
    x, y = torch.rand(50, 1), torch.randn(50)
    negated = torch.complex(y, y).conj().imag
    assert negated.is_neg()

    def measure(kernel):
        operator = kernel(x).evaluate_kernel().add_jitter(0.1)
        return operator.solve(negated), operator @ negated, gradients(operator.solve(y).sgn(), kernel)

    agree(twins(tree), measure)


@pytest.mark.sampled(5)
@pytest.mark.parametrize("size", [60, 900])
@pytest.mark.parametrize("fast", [False, True])
@pytest.mark.parametrize("tree", [lone, lambda k: S(k.M(1.5, 0.3)) + S(P(0.2))])
def test_held_out_density_has_gpytorchs_gradients(size, fast, tree):
    models, new, observed = line(tree, size), torch.rand(12, 1), torch.randn(12)

    def measure(model):
        with gpytorch.settings.fast_pred_var(fast):
            model.eval().likelihood(model(new)).log_prob(observed).backward()
        return [parameter.grad for parameter in model.parameters()]

    agree(models, measure)


def test_many_samples_have_a_gradient_in_the_parameters():
    model, new = line(lone, 900)[0].eval(), torch.rand(1000, 1)
    spread = gradients(model(new).variance, model)
    posterior = model(new)
    with structured_only(900):
        sampled = gradients((posterior.rsample(torch.Size([300])) - posterior.mean).square().mean(0), model)
    assert_close(sampled, spread, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "tree",
    [
        lambda k: kernels.PiecewisePolynomialKernel() * k.M(1.5, 0.5),
        lambda k: k.M(1.5, 0.5) + kernels.PiecewisePolynomialKernel(),
    ],
)
def test_a_kernel_with_no_finite_state_is_exact_and_warns_once(tree):
    models = line(tree, 1500)
    with pytest.warns(
        DenseFallbackWarning, match=r"Kernel on column 0 has no finite state.*KPMaternKernel\(nu=2.5\)"
    ) as caught:
        agree(models, training)
        agree(models, values_at(torch.rand(5, 1)))
    assert len(caught) == 1


def test_a_mean_that_is_a_view_of_a_complex_tensor():
    x = torch.rand(60, 1)
    y = targets(x)
    models = twins(lambda k: Model(x, y, lone(k), make_likelihood(0.02), mean=lambda x: torch.exp(3j * x[..., 0]).imag))
    agree(models, training)
    agree(models, prediction(torch.rand(4, 1).requires_grad_()))


@pytest.mark.parametrize("tree", [lone, by_column, lambda k: k.M(1.5, 0.3, active_dims=[1]) * P(0.3)])
def test_no_training_points_or_no_test_points(tree):
    model, new = pair(tree, torch.rand(0, 2), torch.rand(0))[0].eval(), torch.rand(3, 2)
    assert_close(model(new).covariance_matrix, tree(DENSE)(new).to_dense(), 1e-12)
    assert_close(model(new).mean, torch.full((3,), 0.2), 1e-12)
    empty = pair(tree, torch.rand(30, 2), torch.rand(30))[0].eval()(torch.rand(0, 2))
    assert empty.mean.shape == empty.variance.shape == (0,)


@pytest.mark.parametrize(
    "x", [lambda: torch.rand(40, 1), lambda: torch.rand(1000, 1), lambda: full_grid(*torch.rand(2, 7))]
)
def test_negative_multiples_and_differences(x):
    x = x()
    rhs = torch.randn(len(x), 2)

    def measure(kernel):
        operator = kernel(x).evaluate_kernel()
        noisy, half = operator.add_jitter(0.1), operator - 0.5 * operator
        results = (
            (operator * -1) @ rhs,
            (noisy * -1) @ rhs,
            half @ rhs,
            half.to_dense(),
            half.add_jitter(0.1).solve(rhs),
        )
        return *results, gradients(results[-1], kernel)

    agree(twins(lone), measure)


@pytest.mark.parametrize("raw", [-800.0, 1e300])
def test_an_extreme_lengthscale_gives_its_limit(raw):
    x, y = torch.rand(20, 1), torch.randn(20)
    model = Model(x, y, KPMaternKernel(), make_likelihood(0.02))
    model.covar_module.raw_lengthscale.data.fill_(raw)
    limit = (torch.eye(20) if raw < 0 else torch.ones(20, 20)) + 0.02 * torch.eye(20)
    value, gradient = value_and_gradient(model)
    assert_close(value, MultivariateNormal(0 * y, limit).log_prob(y) / 20, 1e-10)
    assert gradient.isfinite().all()
    assert model.eval()(x[:3] + 0.01).variance.isfinite().all()


@pytest.mark.parametrize(("fast", "toeplitz"), [(True, True), (False, False)])
def test_inside_grid_interpolation(fast, toeplitz):
    x = torch.rand(60, 1)
    y = targets(x)
    models = [
        Model(x, y, S(kernels.GridInterpolationKernel(kind(nu=1.5), 30, 1, [(-0.2, 1.2)])), make_likelihood(0.02))
        for kind in (KPMaternKernel, kernels.MaternKernel)
    ]
    with gpytorch.settings.fast_pred_var(fast), gpytorch.settings.use_toeplitz(toeplitz):
        agree(models, training, 1e-6)
        agree(models, values_at(torch.rand(5, 1)), 1e-6)


STOCK = {
    "sum": (two_scales, lambda: design("random", 2500).unsqueeze(-1), "state_space"),
    "product": (
        lambda k: S(k.M(2.5, 0.3, active_dims=[0])) * S(k.M(1.5, 0.2, active_dims=[1])),
        lambda: full_grid(*torch.rand(2, 50)),
        "kronecker_eigen",
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", STOCK)
def test_stock_sums_and_products_are_exact_and_linear(name):
    tree, make, method = STOCK[name]
    x = make()
    models, new = pair(tree, x, targets(x)), torch.rand(900, x.shape[1])
    assert operator_of(models[0]).method == method
    with structured_only(2500, 900), gpytorch.settings.fast_pred_var():
        value_and_gradient(models[0])
        variance = models[0].eval()(new).variance
    with cholesky(), torch.no_grad():
        assert_close(variance, models[1].eval()(new).variance, 1e-8, scale=1)
        assert_close(log_likelihood(models[0]), log_likelihood(models[1]), 1e-9)


def test_our_additive_class_and_the_stock_one_give_one_operator():
    x, parts = torch.rand(30, 1), two_scales(OURS).kernels
    ours, stock = (kind(*parts)(x).evaluate_kernel() for kind in (KPAdditiveKernel, kernels.AdditiveKernel))
    assert (type(ours), ours.terms) == (type(stock), stock.terms)
    assert torch.equal(ours.to_dense(), stock.to_dense())


class Changing(Model):
    def __init__(self, x, y, kernel, likelihood, change):
        super().__init__(x, y, kernel, likelihood, mean=gpytorch.means.ConstantMean())
        self.change, self.season = change, P(0.3)
        self.features = torch.nn.Sequential(torch.nn.Linear(x.shape[1], 5), torch.nn.Tanh(), torch.nn.Linear(5, 1))

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.change(self, x))


IN_FORWARD = {
    "scaled": lambda model, x: model.covar_module(x) * 3.0,
    "jittered": lambda model, x: model.covar_module(x).add_jitter(1e-3),
    "network": lambda model, x: model.covar_module(model.features(x)),
    "added": lambda model, x: model.season(x) * 0.5 + model.covar_module(x) + model.covar_module(x),
    "multiplied": lambda model, x: model.season(x) * model.covar_module(x).add_jitter(0.01),
}


def densely(change):
    """A product of stock operators goes through approximate roots."""
    return (
        (lambda model, x: model.season(x).to_dense() * model.covar_module(x).add_jitter(0.01))
        if change is IN_FORWARD["multiplied"]
        else change
    )


@pytest.mark.sampled(2)
@pytest.mark.parametrize("name", IN_FORWARD)
def test_what_people_do_inside_forward(name):
    models, new = line(lone, 1000, kind=Changing, change=IN_FORWARD[name]), torch.rand(900, 1)
    models[1].change = densely(IN_FORWARD[name])
    with structured_only(900):
        training(models[0])
        assert models[0].eval()(new).variance.min() > 0
    agree(models, training)
    agree(models, values_at(new[:9]))
    if name != "multiplied":
        agree(models, prediction(new[:5].requires_grad_()))


@pytest.mark.sampled(1)
@pytest.mark.parametrize(
    ("x", "method"), [(lambda: torch.rand(900, 3), "cg"), (lambda: full_grid(*torch.rand(2, 30)), "blocks")]
)
def test_the_additive_idiom(x, method):
    x = x()
    batch = torch.Size(x.shape[1:])

    def change(model, x):
        return model.covar_module(x.mT.unsqueeze(-1)).sum(dim=-3)

    models = pair(
        lambda k: S(k.M(1.5, 0.2 + torch.rand(*batch, 1, 1), batch_shape=batch)),
        x,
        targets(x),
        kind=Changing,
        change=change,
    )
    with taking(method):
        assert operator_of(models[0]).method == method
        with structured_only(900):
            training(models[0])
        agree(models, training, 1e-3 if method == "cg" else 1e-8)
        agree(models, values_at(torch.rand(6, *batch)), 1e-6)


class Independent(gpytorch.models.ExactGP):
    def __init__(self, x, y, k):
        super().__init__(x, y, gpytorch.likelihoods.MultitaskGaussianLikelihood(2))
        batch = torch.Size([2])
        self.mean_module = gpytorch.means.ConstantMean(batch_shape=batch)
        self.covar_module = S(
            k.M(1.5, torch.tensor([0.1, 0.4]).view(2, 1, 1), batch_shape=batch), torch.tensor([0.5, 2.0])
        )

    def forward(self, x):
        return MultitaskMultivariateNormal.from_batch_mvn(MultivariateNormal(self.mean_module(x), self.covar_module(x)))


@pytest.mark.slow
def test_independent_outputs():
    x, new = torch.rand(1200, 1), torch.rand(500, 1)
    y = torch.stack([targets(x), targets(-x)], -1)
    models = twins(lambda k: Independent(x, y, k))
    with structured_only(1000):
        value_and_gradient(models[0])
        assert models[0].eval().likelihood(models[0](new)).rsample().shape == (500, 2)
    agree(models, training)
    agree(models, values_at(new[:6]))


@pytest.mark.parametrize("tree", [lone, lambda k: S(k.M(0.5, 1.0) * P(0.2))])
def test_series_of_different_lengths_in_one_batch(tree):
    x, new, lengths = torch.rand(3, 300, 1), torch.rand(7, 1), (300, 220, 90)
    y = targets(x).where(torch.arange(300) < torch.tensor(lengths)[:, None], torch.nan)
    model = pair(tree, x, y)[0]
    with gpytorch.settings.observation_nan_policy("fill"), warnings.catch_warnings():
        warnings.simplefilter("error")
        density = model.likelihood(model(x)).log_prob(y)
        results = values_at(new)(model)
    for member, length in enumerate(lengths):
        dense = pair(tree, x[member, :length], y[member, :length])[1]
        assert_close(density[member], log_likelihood(dense) * length, 1e-9)
        for ours, theirs in zip(results, values_at(new)(dense)):
            assert_close(ours[member], theirs, 1e-9, scale=1)
