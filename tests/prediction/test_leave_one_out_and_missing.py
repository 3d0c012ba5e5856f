import gpytorch
import pytest
import torch

from kp_gpytorch import KPLeaveOneOutPseudoLikelihood, full_grid, leave_one_out, sparse_grid
from tests.support import (
    DenseMatern,
    assert_close,
    assert_same_posterior,
    cholesky,
    design,
    log_likelihood,
    make_model,
    model_pair,
    structured_only,
    targets,
    value_and_gradient,
)

MASK = gpytorch.settings.observation_nan_policy


def objective(kind, model):
    value = kind(model.likelihood, model)(model(*model.train_inputs), model.train_targets)
    return value, torch.cat([part.flatten() for part in torch.autograd.grad(value, list(model.parameters()))])


@pytest.mark.sampled(5)
@pytest.mark.parametrize(("name", "noise"), [("tied", 0.01), ("clustered", 1e-3), ("even", None)])
@pytest.mark.parametrize("nu", [0.5, 2.5])
def test_the_objective_equals_the_stock_one(backend, name, noise, nu):
    x = design(name, 100)
    fast, dense = model_pair(x, targets(x), noise, nu=nu, lengthscale=0.05)
    with structured_only(100):
        actual = objective(KPLeaveOneOutPseudoLikelihood, fast)
    for ours, theirs in zip(actual, objective(gpytorch.mlls.LeaveOneOutPseudoLikelihood, dense)):
        assert_close(ours, theirs, 1e-9)


@pytest.mark.parametrize(
    ("make", "noise"),
    [
        (lambda: torch.rand(30), 0.05),
        (lambda: full_grid(torch.rand(4), torch.rand(3))[torch.randperm(12)], None),
        (lambda: sparse_grid(2, 3), 0.05),
    ],
)
def test_each_prediction_is_that_of_the_model_without_the_point(make, noise):
    x = make()
    y = targets(x)
    model = make_model(x, y, noise)
    mean, variance = leave_one_out(model.likelihood(model(x)), y)
    kept = torch.arange(len(x)) != 7
    dense = make_model(x[kept], y[kept], noise, DenseMatern).eval()
    expected = dense.likelihood(dense(x[7:8]))
    assert_close(mean[7:8], expected.mean, 1e-8, scale=1)
    assert_close(variance[7:8], expected.variance, 1e-8, scale=1)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("fixed", [False, True])
def test_masked_targets_equal_dropped_rows(backend, fixed):
    x = design("random", 120)
    y, kept, noise = targets(x), torch.rand(120) > 0.3, 0.01 + torch.rand(120) if fixed else 0.05
    fast = make_model(x, torch.where(kept, y, torch.nan), noise)
    dense = make_model(x[kept], y[kept], noise[kept] if fixed else noise, DenseMatern)
    with MASK("mask"):
        with structured_only(60):
            actual = value_and_gradient(fast)
            means = leave_one_out(fast.likelihood(fast(x)), fast.train_targets)[0]
        assert_same_posterior(fast, dense, torch.rand(9))
    with cholesky():
        # GPyTorch divides by the count of all rows, missing or not.
        for ours, theirs in zip(actual, value_and_gradient(dense)):
            assert_close(ours * len(x), theirs * kept.sum(), 1e-10)
    assert torch.equal(means.isnan(), ~kept)


def test_nan_targets_without_the_policy_name_it():
    x = torch.rand(20)
    model = make_model(x, torch.where(x > 0.5, x, torch.nan))
    with pytest.raises(ValueError, match="observation_nan_policy"):
        log_likelihood(model)
    with pytest.raises(ValueError, match="observation_nan_policy"):
        model.eval()(x[:3])
    with MASK("mask"):
        masked = model(x[:3]).mean
    with MASK("fill"):
        assert torch.equal(model(x[:3]).mean, masked)
