"""Kernel packets, against their definitions in Chen, Ding and Tuo (2022) and against the square-root filter."""

import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from kp_gpytorch import KPLinearOperator, KPMaternKernel, PacketAccuracyWarning, PacketBasis
from tests.support import (
    DenseMatern,
    assert_close,
    assert_same_posterior,
    assert_same_training,
    design,
    make_model,
    model_pair,
    operator_of,
    scaled,
    targets,
    value_and_gradient,
)

NUS = [0.5, 1.5, 2.5, 3.5, 4.5]


def spread(n):
    return (torch.randperm(n) + 0.5 * torch.rand(n)) / n


@pytest.mark.parametrize("nu", NUS)
@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("lengthscale", [1e-7, 0.02, 0.1])
def test_the_banded_factors(nu, even, lengthscale):
    x = design("even", 30) if even else spread(30)
    operator = scaled(KPMaternKernel, nu, lengthscale)(x).evaluate_kernel()
    a, phi, order = operator.a.to_dense(), operator.phi.to_dense(), int(nu + 0.5)
    assert type(operator) is KPLinearOperator
    assert not (a.triu(order + 1) + a.tril(-order - 1)).any()
    assert not (phi.triu(order) + phi.tril(-order)).any()
    assert_close(scaled(DenseMatern, nu, lengthscale)(x.sort().values).to_dense() @ a, phi, 1e-13, scale=a.abs().max())
    assert_close(operator.a.mT @ x, a.T @ x, 1e-14, scale=a.abs().max())
    assert_close(operator.phi.solve(x), torch.linalg.solve(phi, x), 1e-11)


@pytest.mark.parametrize("nu", NUS[:4])
@pytest.mark.parametrize("n", [2, 5, 25])
def test_the_basis_at_any_point(backend, nu, n):
    knots, x = spread(n), torch.cat([torch.linspace(-1, 2, 101), torch.tensor([1e9])])
    basis = PacketBasis(knots, nu, lengthscale=0.2)
    kernel, a = scaled(DenseMatern, nu, 0.2, 1.0), basis.a.to_dense()
    assert_close(basis(x), kernel(x, basis.knots).to_dense() @ a, 1e-13, scale=a.abs().max())
    assert_close(basis(basis.knots), basis.phi.to_dense(), 1e-10)
    assert (basis(x) != 0).sum(-1).max() <= 2 * nu + 1


def test_packets_solve_the_papers_equations():
    basis = PacketBasis(spread(12), 1.5, 0.4)
    t, column = math.sqrt(3) / 0.4 * basis.knots, basis.a.to_dense()[:, 6]
    equations = torch.stack([t**power * torch.exp(sign * t) for power in (0, 1) for sign in (1, -1)])
    assert ((equations @ column).abs() < 1e-13 * (equations.abs() @ column.abs())).all()


def test_even_spacing_builds_the_interior_packet_once(monkeypatch):
    solved, solve = [], torch.linalg.solve_ex
    monkeypatch.setattr(torch.linalg, "solve_ex", lambda a, b: solved.append(len(a)) or solve(a, b))
    PacketBasis(torch.linspace(0, 1, 10**5), 1.5, 1e-5)
    assert solved == [9]


@pytest.mark.sampled(3)
@pytest.mark.parametrize("nu", NUS[:4])
@pytest.mark.parametrize("noise", [None, 1e-3, "each"])
@pytest.mark.parametrize("even", [True, False])
def test_both_forms_agree_with_dense_algebra(backend, nu, noise, even):
    x, rhs = design("even", 40) if even else spread(40), torch.randn(40, 3)
    noise = 0.01 + torch.rand(40) if noise == "each" else noise
    for method in ("packets", "state_space"):
        fast, dense = model_pair(x, targets(x), noise, method, nu=nu, lengthscale=0.04)
        operator, matrix = operator_of(fast), operator_of(dense).to_dense()
        solved = torch.linalg.solve(matrix, rhs)
        assert operator.method == method
        assert_close(operator @ rhs, matrix @ rhs, 1e-11)
        assert_close(operator.solve(rhs), solved, 1e-11)
        assert_close(operator.diagonal(), matrix.diagonal(), 1e-14)
        assert_close(operator.logdet(), matrix.logdet(), 1e-11)
        assert_close(operator.inv_quad(rhs, reduce_inv_quad=False), (rhs * solved).sum(0), 1e-11)
        assert_same_training(fast, dense)
    assert_same_posterior(
        *model_pair(x, targets(x), noise, "packets", nu=nu, lengthscale=0.04), torch.rand(9) * 1.2 - 0.1
    )


@pytest.mark.slow
@pytest.mark.parametrize(("size", "even", "gaps"), [(90_000, False, 2), (5000, True, 2), (5000, True, 15)])
def test_long_series_in_both_forms(size, even, gaps):
    """Uneven packets are built in pieces. Even ones have an LU that settles, soon or late."""
    x = design("even", size) if even else spread(size)
    y = torch.randn(len(x))
    results = [
        value_and_gradient(make_model(x, y, method=method, nu=1.5, lengthscale=gaps / size))
        for method in ("packets", "state_space")
    ]
    for ours, theirs in zip(*results):
        assert_close(ours, theirs, 1e-11)


@pytest.mark.parametrize(
    ("name", "noise", "lengthscale", "method"),
    [
        ("even", None, 0.01, "packets"),
        ("even", None, 1.0, "state_space"),
        ("even", 0.1, 0.01, "state_space"),
        ("random", None, 0.01, "state_space"),
    ],
)
def test_auto_takes_packets_where_they_are_accurate_and_quick(name, noise, lengthscale, method):
    x = design(name, 200)
    assert operator_of(make_model(x, x, noise, lengthscale=lengthscale)).method == method


def test_forced_packets_warn_once_with_their_estimate():
    x = design("random", 1000)
    model = make_model(x, targets(x), method="packets", lengthscale=0.2)
    with pytest.warns(PacketAccuracyWarning, match=r"estimated relative error of \de\+\d\d"):
        value_and_gradient(model)
    value_and_gradient(model)


def test_forced_packets_on_repeats_warn_and_stay_right():
    x = design("tied", 60)
    with pytest.warns(PacketAccuracyWarning, match="state-space form ran"):
        assert_same_training(*model_pair(x, targets(x), method="packets"))
    with pytest.raises(ValueError, match="distinct"):
        PacketBasis(x)


@given(
    powers=st.lists(st.one_of(st.floats(-1.5, 1), st.floats(-7, 6)), min_size=3, max_size=25),
    nu=st.sampled_from(NUS),
    log_noise=st.floats(-3.7, 0),
)
def test_forced_packets_are_accurate_or_warn(powers, nu, log_noise):
    torch.manual_seed(0)
    x, y = (10 ** torch.tensor(powers)).cumsum(0), torch.randn(len(powers))
    fast, dense = map(operator_of, model_pair(x, y, 10**log_noise, "packets", nu=nu, lengthscale=1.0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PacketAccuracyWarning)
        results = fast @ y, fast.solve(y), fast.logdet()
    matrix = dense.to_dense()
    errors = [
        (ours - theirs).abs().max() / theirs.abs().max().clamp(min=1)
        for ours, theirs in zip(results, (matrix @ y, torch.linalg.solve(matrix, y), matrix.logdet()))
    ]
    assert caught or max(errors) < 1e-8
