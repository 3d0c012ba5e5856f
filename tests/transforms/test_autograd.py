"""What torch does to a model with a stock kernel."""

import copy

import gpytorch
import pytest
import torch
from torch.autograd import forward_ad, functional

from kp_gpytorch import full_grid
from tests.composites import Hadamard, Multitask, P, S, agree, pair, prediction, training, twins
from tests.support import assert_close, design, log_likelihood, structured_only, targets

SIZE = 810


def on(x, tree, noise=0.02):
    return pair(tree, x, targets(x), noise)


def _multitask():
    x = torch.rand(SIZE // 2, 1)
    y = torch.stack([targets(x), targets(-x)], -1)
    return twins(lambda k: Multitask(x, y, k.T(k.M(2.5, 0.3), 2, rank=1)))


class OneTask(Hadamard):
    def __call__(self, x, *tasks):
        return super().__call__(x, *(tasks or [torch.ones(*x.shape[:-1], 1, dtype=torch.long)]))


def _hadamard():
    x, tasks = torch.rand(SIZE, 1), torch.randint(2, (SIZE, 1))
    y = targets(x)
    return twins(lambda k: OneTask(x, tasks, y, k.M(2.5, 0.3), k.I(2)))


MODELS = {
    "lone": lambda: on(design("tied", SIZE).unsqueeze(-1), lambda k: S(k.M(2.5, 0.3))),
    "composite": lambda: on(torch.rand(SIZE, 1), lambda k: S(k.O(0.3, 2.0)) + S(k.M(2.5, 1.0) * P(0.2, 5.0)) + k.L()),
    "hadamard": _hadamard,
    "multitask": _multitask,
    "holes": lambda: on(
        full_grid(torch.rand(90), torch.rand(10))[torch.randperm(900)[:SIZE]], lambda k: S(k.M(2.5, 0.4))
    ),
    "small grid": lambda: on(full_grid(*torch.rand(2, 6)), lambda k: S(k.M(2.5, 0.4))),
    "noiseless": lambda: on(design("even", 20).unsqueeze(-1), lambda k: S(k.M(2.5, 0.1)), None),
}


@pytest.fixture(params=MODELS)
def models(request):
    return MODELS[request.param]()


def points_for(models, count=3):
    return torch.rand(count, models[0].train_inputs[0].shape[-1])


def linear_only(models, measure):
    def checked(model):
        if model is models[0]:
            with structured_only(SIZE, SIZE // 2):
                return measure(model)
        return measure(model)

    return checked


def mean_plus_variance(model):
    return lambda x: (model(x).mean + model(x).variance).sum()


class Objective(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self):
        return log_likelihood(self.model)


def of_parameters(model):
    """The likelihood as a function of one vector, and that vector."""
    objective = Objective(model)
    named = dict(objective.named_parameters())

    def function(vector):
        parts = vector.split([each.numel() for each in named.values()])
        return torch.func.functional_call(
            objective, {name: part.view_as(named[name]) for name, part in zip(named, parts)}, ()
        )

    return function, torch.nn.utils.parameters_to_vector(named.values()).detach()


@pytest.mark.sampled(2)
def test_the_hessian_in_the_test_inputs(models):
    new = points_for(models)
    new[0] = models[0].train_inputs[0][5] + 1e-7
    agree(models, linear_only(models, lambda model: [functional.hessian(mean_plus_variance(model.eval()), new)]), 1e-6)


@pytest.mark.sampled(1)
def test_the_hessian_in_the_hyperparameters(models):
    direction = torch.randn(len(of_parameters(models[0])[1]))

    def measure(model):
        def flat(parts):
            return torch.cat([part.flatten() for part in parts])

        parameters = [each for each in model.parameters() if each.numel()]
        first = flat(torch.autograd.grad(log_likelihood(model), parameters, create_graph=True))
        return first, flat(torch.autograd.grad(first @ direction, parameters))

    # With fast computations, GPyTorch's own likelihood has only a first derivative.
    with gpytorch.settings.fast_computations(log_prob=False):
        agree(models, linear_only(models, measure), 1e-6)


def test_a_slope_is_differentiable_in_the_hyperparameters():
    models = MODELS["lone"]()
    new = points_for(models).requires_grad_()

    def measure(model):
        (slope,) = torch.autograd.grad(model.eval()(new).mean.sum(), new, create_graph=True)
        return torch.autograd.grad(slope.square().sum(), list(model.covar_module.parameters()))

    agree(models, measure, 1e-6)


@pytest.mark.sampled(1)
def test_vectorised_jacobians_and_forward_mode(models):
    new, tangent = points_for(models), points_for(models)
    model, dense = (each.eval() for each in models)

    def both(model):
        return lambda x: torch.cat([model(x).mean.flatten(), model(x).variance.flatten()])

    with gpytorch.settings.max_cholesky_size(10**6):
        expected = functional.jacobian(both(dense), new)
    with structured_only(SIZE, SIZE // 2):
        assert_close(functional.jacobian(both(model), new, vectorize=True), expected, 1e-6)
        with forward_ad.dual_level():
            pushed = forward_ad.unpack_dual(both(model)(forward_ad.make_dual(new, tangent))).tangent
    assert_close(pushed, (expected * tangent).sum((1, 2)), 1e-6)
    for transform in (torch.func.jacrev, torch.func.jacfwd):
        assert_close(transform(both(model))(new), expected, 1e-6)
    assert_close(torch.func.grad(lambda x: both(model)(x).sum())(new), expected.sum(0), 1e-6)


def test_vmap_over_test_points(models):
    model, new = models[0].eval(), points_for(models, 6).unflatten(0, (3, 2))
    # GPyTorch's own checks compare values, which vmap forbids.
    with gpytorch.settings.debug(False):
        mean, covariance = torch.func.vmap(lambda x: (model(x).mean, model(x).covariance_matrix))(new)
    for member, x in enumerate(new):
        assert_close(mean[member], model(x).mean, 1e-6)
        assert_close(covariance[member], model(x).covariance_matrix, 1e-6, scale=1)


def test_transforms_of_the_likelihood(models):
    function, vector = of_parameters(models[0])
    value, gradient = training(models[0])
    assert_close(torch.func.grad(function)(vector), gradient, 1e-6)
    assert_close(torch.func.jvp(function, (vector,), (vector,))[1], gradient @ vector, 1e-6)
    assert_close(torch.func.vmap(function)(torch.stack([vector + 0.1, vector]))[1], value, 1e-6)
    assert_close(training(models[0])[1], gradient, 1e-12)


def test_all_routes_to_the_hessian_agree():
    function, vector = of_parameters(MODELS["lone"]()[0])
    expected = functional.hessian(function, vector)
    assert_close(functional.hessian(function, vector, vectorize=True), expected, 1e-6)
    assert_close(torch.func.hessian(function)(vector), expected, 1e-6)


def test_a_sample_refuses_a_second_derivative():
    model = MODELS["lone"]()[0]
    raw = model.covar_module.base_kernel.raw_lengthscale
    samples = model.forward(*model.train_inputs).rsample()
    (gradient,) = torch.autograd.grad(samples.sum(), raw, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.grad(gradient.sum(), raw, retain_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        torch.autograd.grad(samples[:2], raw, torch.eye(2), is_grads_batched=True)


@pytest.mark.slow
@pytest.mark.skipif(torch.__version__ < "2.5", reason="torch 2.4 cannot compile stock GPyTorch either")
@pytest.mark.parametrize("name", ["lone", "composite", "multitask"])
def test_compiling_gives_eagers_results(name):
    model = MODELS[name]()[0]
    compiled, new = copy.deepcopy(model), torch.rand(4, 1).requires_grad_()
    torch.compiler.reset()
    for measure in (training, prediction(new), prediction(new + 0.1)):
        for ours, theirs in zip(torch.compile(measure, backend="aot_eager")(compiled), measure(model)):
            assert_close(ours, theirs, 1e-10)


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_tracing_is_refused_and_leaves_the_model_usable():
    model, new = MODELS["lone"]()[0].eval().requires_grad_(False), torch.rand(4, 1)
    with gpytorch.settings.fast_pred_var(), gpytorch.settings.trace_mode():
        before = model(new).mean
        with pytest.raises(NotImplementedError, match=r"torch\.jit\.trace cannot record"):
            torch.jit.trace(lambda x: model(x).mean, new)
    assert torch.equal(model(new).mean, before)
