import threading
import time

import pytest
import torch

from kp_gpytorch import KPMaternKernel, full_grid
from kp_gpytorch.backends import numba_backend
from tests.support import (
    DenseMatern,
    assert_close,
    assert_same_posterior,
    assert_same_training,
    cholesky,
    log_likelihood,
    make_model,
    model_pair,
    operator_of,
    scaled,
    structured_only,
    value_and_gradient,
)

BATCHES = [((3,), (), ()), ((), (3,), (3,)), ((), (), (3,)), ((3,), (2, 1), (2, 3)), ((3,), (3,), (2, 3))]


def batched_pair(parameters, x, y, noise=0.05, method="auto", lengthscale=0.2):
    lengthscale = lengthscale * (0.5 + torch.rand(*parameters, 1, 1))
    return model_pair(
        x,
        y,
        noise,
        method,
        batch_shape=torch.Size(parameters),
        lengthscale=lengthscale,
        outputscale=1 + torch.rand(parameters),
    )


@pytest.mark.sampled(3)
@pytest.mark.parametrize("method", ["auto", "packets"])
@pytest.mark.parametrize(("parameters", "inputs", "targets"), BATCHES)
def test_batches_on_a_line(backend, parameters, inputs, targets, method):
    x = (torch.rand(*inputs, 120, 1).argsort(-2) + 0.4 * torch.rand(*inputs, 120, 1)) / 120
    fast, dense = batched_pair(parameters, x, torch.randn(*targets, 120), method=method, lengthscale=0.02)
    with structured_only(120):
        value_and_gradient(fast)
    assert_same_training(fast, dense)
    assert_same_posterior(fast, dense, torch.rand(4, *torch.broadcast_shapes(parameters, inputs, targets), 5, 1))


@pytest.mark.parametrize("noise", [None, 0.05])
@pytest.mark.parametrize(("parameters", "inputs", "targets"), BATCHES)
def test_batches_on_grids(parameters, inputs, targets, noise):
    x = full_grid(torch.linspace(0, 1, 5), torch.linspace(0, 1, 4)) * (1 + torch.rand(*inputs, 1, 1))
    fast, dense = batched_pair(parameters, x, torch.randn(*targets, 20), noise)
    assert operator_of(fast).structure == "full_grid"
    assert_same_training(fast, dense)
    assert_same_posterior(fast, dense, torch.rand(4, *torch.broadcast_shapes(parameters, inputs, targets), 3, 2))


def test_a_batched_scale_on_an_unbatched_kernel():
    x, rhs, scale = torch.rand(20), torch.randn(20, 2), torch.tensor([1.0, 2.0, 3.0]).view(3, 1, 1)
    operator = (KPMaternKernel()(x).evaluate_kernel() * scale).add_jitter(0.1)
    assert operator.method == "state_space"
    assert_close(
        operator.solve(rhs), torch.linalg.solve(DenseMatern()(x).to_dense() * scale + 0.1 * torch.eye(20), rhs), 1e-12
    )


def test_a_batch_of_right_hand_sides_shares_one_determinant():
    operator, rhs = scaled(KPMaternKernel)(torch.rand(20)).evaluate_kernel().add_jitter(0.1), torch.randn(3, 20, 1)
    quadratic, logdet = operator.inv_quad_logdet(rhs, logdet=True)
    assert_close(quadratic, (rhs * torch.linalg.solve(operator.to_dense(), rhs)).sum((1, 2)), 1e-12)
    assert_close(logdet, operator.to_dense().logdet(), 1e-12)


@pytest.mark.parametrize("noise", [0.05, 1e-10])
def test_a_batch_is_spread_over_torchs_threads(noise, monkeypatch):
    x = torch.arange(1000.0).view(-1, 1) + torch.rand(41, 1000, 1) / 2
    model = make_model(x, torch.randn(41, 1000), noise, lengthscale=2.0)
    workers, drive, before = set(), numba_backend._drive, torch.get_num_threads()

    def recording_drive(*arguments):
        workers.add(threading.get_ident())
        # Without a pause, one thread could take every task.
        time.sleep(0.02)
        drive(*arguments)

    monkeypatch.setattr(numba_backend, "_drive", recording_drive)
    try:
        torch.set_num_threads(1)
        alone = value_and_gradient(model)
        assert len(workers) == 1
        torch.set_num_threads(3)
        together = value_and_gradient(model)
        assert len(workers) >= 3
    finally:
        torch.set_num_threads(before)
    assert_close(together[1], alone[1], 1e-12)
    with cholesky():
        expected = log_likelihood(make_model(x[40], model.train_targets[40], noise, DenseMatern, lengthscale=2.0))
    assert_close(together[0][40], expected, 1e-11)
