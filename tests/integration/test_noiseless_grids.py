import math
from unittest import mock

import gpytorch
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from kp_gpytorch import (
    DenseFallbackWarning,
    KPMaternKernel,
    NoiselessLikelihood,
    PrecisionLossWarning,
    full_grid,
    sparse_grid,
)
from kp_gpytorch.structure.detection import Design
from tests.precise import PreciseGP
from tests.support import (
    DenseMatern,
    Model,
    assert_close,
    assert_same_posterior,
    assert_same_training,
    cholesky,
    log_likelihood,
    make_model,
    model_pair,
    operator_of,
    structured_only,
    targets,
    value_and_gradient,
)


def uneven(n):
    return (torch.randperm(n) + 0.6 * torch.rand(n)) / n


def shuffled(x):
    return x[torch.randperm(len(x))]


def sparse(*args, **kwargs):
    return sparse_grid(*args, **kwargs).to(torch.get_default_device())


def with_extras(x):
    """Points anywhere: scattered, on the design's own lines, and sharing a bound."""
    extras = torch.rand(12, x.shape[1])
    extras[:2, 1:], extras[2:8, 0] = x[:2, 1:], 0.0
    return torch.cat([x, extras])


DESIGNS = {
    "even grid": (lambda: full_grid(torch.linspace(0, 1, 15), torch.linspace(0, 1, 8)), "full_grid", "kronecker"),
    "other nesting": (lambda: full_grid(uneven(9), uneven(2), uneven(7)).flip(1), "full_grid", "kronecker"),
    "shuffled grid": (lambda: shuffled(full_grid(uneven(10), uneven(1), uneven(3))), "full_grid", "kronecker"),
    "sparse": (lambda: sparse(3, 4), "sparse_grid", "hierarchical"),
    "Clenshaw-Curtis": (lambda: shuffled(sparse(2, 5, points="clenshaw_curtis")), "sparse_grid", "hierarchical"),
    "anisotropic": (lambda: shuffled(sparse(3, [(4, 1, 1), (2, 2, 1), (1, 2, 3)])), "sparse_grid", "hierarchical"),
    "own points": (
        lambda: sparse(2, 3, points=[[0.1, 0.8], [0.1, 0.5, 0.8], [0, 0.1, 0.3, 0.5, 0.8]]),
        "sparse_grid",
        "hierarchical",
    ),
    "sparse and more": (lambda: shuffled(with_extras(sparse(4, 3))), "sparse_grid+points", "hierarchical+schur"),
    "grid and more": (
        lambda: torch.cat([full_grid(uneven(7), uneven(6)), torch.rand(5, 2)]),
        "full_grid+points",
        "kronecker+schur",
    ),
}


def assert_matches_dense(x, **kwargs):
    fast, dense = model_pair(x, targets(x, 0), None, **kwargs)
    operator, matrix, rhs = operator_of(fast), operator_of(dense).to_dense(), torch.randn(2, len(x), 3)
    assert_close(operator @ rhs, matrix @ rhs, 1e-11)
    assert_close(operator.solve(rhs), torch.linalg.solve(matrix, rhs), 1e-8)
    assert_close(operator.logdet(), matrix.logdet(), 1e-10, scale=len(x))
    assert_same_training(fast, dense, 1e-8, 1e-8)
    assert_same_posterior(fast, dense, torch.cat([torch.rand(6, x.shape[1]) * 1.2 - 0.1, x[:2]]).view(2, 4, -1))
    return operator


@pytest.mark.sampled(3)
@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.parametrize("ard", [False, True])
def test_against_dense_cholesky(backend, name, ard):
    make, structure, method = DESIGNS[name]
    x = make()
    d = x.shape[1]
    options = (
        {"nu": (2.5, 0.5, 1.5, 1.5)[:d], "ard_num_dims": d, "lengthscale": 0.1 + 0.2 * torch.rand(d)}
        if ard
        else {"nu": 1.5}
    )
    operator = assert_matches_dense(x, **options)
    assert (operator.structure, operator.method) == (structure, method)


@pytest.mark.parametrize("method", ["packets", "state_space"])
@pytest.mark.parametrize("name", ["even grid", "sparse"])
def test_either_form_on_the_axes(name, method):
    assert_matches_dense(DESIGNS[name][0](), method=method, lengthscale=0.1)


@pytest.mark.parametrize("method", ["auto", "state_space"])
@pytest.mark.parametrize("make", [lambda: full_grid(uneven(3), uneven(200)), lambda: sparse_grid(2, [(8, 1), (3, 2)])])
def test_long_axes(make, method):
    assert_matches_dense(make(), nu=1.5, lengthscale=0.03, method=method)


@pytest.mark.slow
@given(
    tops=st.lists(st.tuples(*[st.integers(1, 3)] * 3), min_size=1, max_size=3),
    extras=st.integers(0, 3),
    drop=st.integers(0, 2),
)
def test_whatever_is_detected_is_exact(tops, extras, drop):
    torch.manual_seed(0)
    x = shuffled(sparse_grid(3, [*tops, (2, 2, 1)]))
    operator = assert_matches_dense(shuffled(torch.cat([x[drop:], torch.rand(extras, 3)])), nu=1.5, lengthscale=0.2)
    assert drop or operator.method != "dense"


@pytest.mark.parametrize("name", ["shuffled grid", "sparse", "sparse and more"])
def test_prediction_gradients(name):
    x = DESIGNS[name][0]()
    new, weights, results = torch.rand(5, x.shape[1]).requires_grad_(), torch.randn(5, 5), []
    for model in model_pair(x, targets(x, 0), None):
        with cholesky(), gpytorch.settings.detach_test_caches(False):
            posterior = model.eval()(new)
        loss = (
            posterior.mean @ weights[0]
            + posterior.variance @ weights[1]
            + (posterior.covariance_matrix * weights).sum()
        )
        results.append(torch.cat([part.flatten() for part in torch.autograd.grad(loss, [new, *model.parameters()])]))
    assert_close(*results, 1e-8)


@pytest.mark.sampled(2)
@pytest.mark.filterwarnings("ignore::kp_gpytorch.PrecisionLossWarning")
@pytest.mark.parametrize(
    "make", [lambda: full_grid(uneven(9), torch.arange(9) / 8), lambda: sparse_grid(2, 4), lambda: sparse_grid(4, 3)]
)
def test_against_mpmath_where_cholesky_cannot_judge(make):
    x = make()
    y, new = targets(x, 0), torch.rand(4, x.shape[1])
    model, precise = make_model(x, y, None, lengthscale=20.0), PreciseGP(x, y, 2.5, 20.0)
    assert torch.linalg.cond(operator_of(model).to_dense()) > 1e14
    assert log_likelihood(model).item() == pytest.approx(float(precise.log_likelihood()), rel=1e-8)
    assert value_and_gradient(model)[1][-1].item() == pytest.approx(precise.lengthscale_gradient(), rel=1e-7)
    posterior, (mean, variance) = model.eval()(new), precise.predict(new)
    assert_close(posterior.mean, mean, 1e-10)
    assert_close(posterior.lazy_covariance_matrix.diagonal(), variance, 1e-13, scale=1)


@pytest.mark.parametrize("make", [lambda: full_grid(uneven(60), uneven(60)), lambda: sparse_grid(3, 6)])
def test_lost_digits_warn(make):
    x = make()
    with pytest.warns(PrecisionLossWarning):
        log_likelihood(make_model(x, targets(x, 0), None, lengthscale=30.0))


@pytest.mark.sampled(1)
@pytest.mark.parametrize("make", [lambda: full_grid(uneven(70), uneven(60)), lambda: with_extras(sparse_grid(8, 5))])
def test_nothing_dense_and_one_detection(make):
    x = make()
    model = make_model(x, targets(x, 0), None, nu=1.5, lengthscale=0.1)
    with (
        mock.patch(
            "kp_gpytorch.structure.layout.Design.__init__", autospec=True, side_effect=Design.__init__
        ) as detections,
        structured_only(len(x) - 12, 500),
    ):
        value_and_gradient(model)
        first = detections.call_count
        value_and_gradient(model)
        assert model.eval()(torch.rand(500, x.shape[1])).variance.min() > 0
    assert detections.call_count == first > 0


@pytest.mark.parametrize("scaled", [False, True])
def test_a_product_of_one_dimensional_kernels(scaled):
    x = sparse_grid(3, 3)
    y = targets(x, 0)

    def build(kind):
        first, second, third = (kind(nu=nu, active_dims=[axis]) for axis, nu in ((2, 0.5), (0, 2.5), (1, 1.5)))
        return Model(
            x, y, (gpytorch.kernels.ScaleKernel(first) if scaled else first) * second * third, NoiselessLikelihood()
        )

    fast, dense = build(KPMaternKernel), build(DenseMatern)
    assert (operator_of(fast).structure, operator_of(fast).method) == ("sparse_grid", "hierarchical")
    assert_same_training(fast, dense)
    assert_same_posterior(fast, dense, torch.rand(5, 3))
    assert type(fast.prediction_strategy).__name__ == "KPPredictionStrategy"


def test_a_near_miss_is_not_snapped_and_says_why():
    x = full_grid(uneven(8), uneven(8)) * (1 + 1e-13 * torch.randn(64, 2))
    fast, dense = model_pair(x, targets(x, 0), None, nu=1.5)
    assert operator_of(fast).structure == "scattered"
    with pytest.warns(DenseFallbackWarning, match=r"just miss being a grid.*column 0 by up to \d\.\de-1\d"):
        assert_same_training(fast, dense)


def test_gradients_in_the_inputs_of_a_grid_go_dense():
    x = full_grid(uneven(4), uneven(3)).requires_grad_()
    fast, dense = model_pair(x, targets(x.detach()), None)
    assert_close(value_and_gradient(fast, x)[1], value_and_gradient(dense, x)[1], 1e-9)


@pytest.mark.sampled(1)
@pytest.mark.parametrize("linear", [False, True])
def test_the_mle_predictor(linear):
    x = sparse_grid(3, 4, bounds=(-2, 2))
    y, new, predictions = x.sum(-1) / 2 + torch.cos(3 * x).prod(-1), torch.rand(10, 3), []
    for kind in (KPMaternKernel, DenseMatern):
        torch.manual_seed(1)
        model = Model(
            x,
            y,
            gpytorch.kernels.ScaleKernel(kind(nu=1.5)),
            NoiselessLikelihood(),
            gpytorch.means.LinearMean(3) if linear else None,
        )
        optimiser = torch.optim.LBFGS(model.parameters(), max_iter=60, line_search_fn="strong_wolfe")

        def closure(model=model, optimiser=optimiser):
            optimiser.zero_grad()
            loss = -log_likelihood(model)
            loss.backward()
            return loss

        optimiser.step(closure)
        assert value_and_gradient(model)[1].abs().max() < 1e-3
        predictions.append(model.eval()(new).mean)
    assert_close(*predictions, 1e-5)


def test_the_papers_full_grid_error_falls_with_the_level():
    new, errors = 0.01 + 0.98 * torch.rand(300, 2), []
    for level in range(5, 11):
        x = full_grid(*[torch.arange(1, 2**level) / 2**level] * 2)
        model = make_model(x, torch.sin(12 * math.pi * x).sum(-1), None, lengthscale=1.0).eval()
        errors.append((model(new).mean - torch.sin(12 * math.pi * new).sum(-1)).square().mean().item())
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < 1e-18
