"""Noisy grids and sums, each as a pair of our model and a dense one."""

import gpytorch
import torch

from kp_gpytorch import KPAdditiveKernel, KPMaternKernel, full_grid, sparse_grid
from tests.support import (
    DenseMatern,
    Model,
    cholesky,
    log_likelihood,
    make_likelihood,
    model_pair,
    operator_of,
    scaled,
    targets,
)


def grid(*sizes):
    return full_grid(*(torch.rand(size) for size in sizes))


def some(x, count):
    return x[torch.randperm(len(x))[:count]]


def sum_pair(x, terms, noise=0.02):
    """``terms`` are (dimensions, nu, lengthscale)."""
    y = targets(x)
    kernels = [
        total(*(scaled(kind, nu, lengthscale, 0.7, active_dims=dims) for dims, nu, lengthscale in terms))
        for total, kind in ((KPAdditiveKernel, KPMaternKernel), (gpytorch.kernels.AdditiveKernel, DenseMatern))
    ]
    return [Model(x, y, kernel, make_likelihood(noise)) for kernel in kernels]


def product_pair(x, noise=0.02):
    return model_pair(x, targets(x), noise, nu=1.5)


LINES = [([axis], 1.5, 0.2 + axis / 10) for axis in range(5)]
MIXED = [([0], 2.5, 0.5), ([1], 1.5, 0.2), ([0, 2], 1.5, 0.4)]
LARGE = {
    "holes": (lambda: product_pair(some(grid(75, 50), 3000)), "partial_grid"),
    "noise by point": (lambda: product_pair(grid(60, 50), 0.01 * 10 ** torch.rand(3000)), "full_grid"),
    "sparse grid": (lambda: product_pair(sparse_grid(4, 6)), "sparse_grid"),
    "scattered sum": (lambda: sum_pair(torch.rand(3000, 5), LINES), "additive"),
    "sum on a full grid": (lambda: sum_pair(grid(20, 10, 15), MIXED), "additive"),
    "sum on a sparse grid": (lambda: sum_pair(sparse_grid(3, 7), MIXED), "additive"),
}


def _fitted(model):
    optimiser = torch.optim.LBFGS(
        model.parameters(), max_iter=100, tolerance_grad=1e-3, tolerance_change=1e-7, line_search_fn="strong_wolfe"
    )

    def closure():
        optimiser.zero_grad()
        loss = -log_likelihood(model) * len(model.train_targets)
        loss.backward()
        return loss

    optimiser.step(closure)
    named = model.named_parameters_and_constraints()
    return torch.cat([constraint.transform(raw).detach().flatten() for _, raw, constraint in named if constraint])


def fit_both(fast, dense):
    """The largest relative difference between fitted hyperparameters, on targets drawn from the model.

    The dense fit starts where ours ended, to save time, and moves until its own gradient vanishes.
    """
    with torch.no_grad():
        root = torch.linalg.cholesky(operator_of(dense).to_dense())
    y = root @ torch.randn_like(root[0])
    for model in (fast, dense):
        model.set_train_data(targets=y)
    ours = _fitted(fast)
    dense.load_state_dict(fast.state_dict())
    with cholesky():
        return (ours / _fitted(dense) - 1).abs().max().item()
