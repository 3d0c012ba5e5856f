import gpytorch
import pytest
import torch

from kp_gpytorch import (
    ConvergenceWarning,
    settings,
    sparse_grid,
    term_posteriors,
)
from tests.noisy_cases import LARGE, LINES, MIXED, fit_both, grid, product_pair, some, sum_pair
from tests.support import (
    assert_close,
    assert_same_posterior,
    assert_same_training,
    cholesky,
    design,
    log_likelihood,
    make_model,
    model_pair,
    operator_of,
    structured_only,
    taking,
    targets,
    value_and_gradient,
)


@pytest.mark.sampled(10)
@pytest.mark.parametrize("sizes", [(40, 5), (4, 30, 3), (1, 12)])
@pytest.mark.parametrize("noise", [2e-4, "equal"])
@taking("kronecker_eigen")
def test_constant_noise_on_a_full_grid_is_exact(backend, sizes, noise):
    x = grid(*sizes)
    x = some(x, len(x))
    noise = torch.full((len(x),), 0.05) if noise == "equal" else noise
    fast, dense = model_pair(x, targets(x), noise, ard_num_dims=len(sizes), lengthscale=0.1 + torch.rand(len(sizes)))
    assert (operator_of(fast).structure, operator_of(fast).method) == ("full_grid", "kronecker_eigen")
    assert operator_of(fast).logdet_standard_error() == 0
    assert_same_training(fast, dense)
    assert_same_posterior(fast, dense, torch.rand(2, 4, len(sizes)))


@pytest.mark.slow
def test_a_long_axis_is_never_dense():
    x = grid(2500, 2)
    fast, dense = product_pair(x)
    new = torch.rand(300, 2)
    with structured_only(2500, 300):
        value_and_gradient(fast)
        posterior = fast.eval()(new)
        mean, variance = posterior.mean, posterior.variance
    with cholesky(), torch.no_grad():
        expected = dense.eval()(new)
        assert_close(mean, expected.mean, 1e-8)
        assert_close(variance, expected.variance, 1e-8, scale=1)


TREND_AND_DETAIL = [(None, 2.5, 2.0), (None, 0.5, 0.02), (None, 1.5, 0.2)]


@pytest.mark.sampled(1)
@pytest.mark.parametrize(("name", "noise"), [("tied", 2e-4), ("clustered", 0.05), ("even", None)])
@taking("state_space")
def test_terms_on_one_input_are_exact(backend, name, noise):
    fast, dense = sum_pair(design(name, 80), TREND_AND_DETAIL[: 3 if backend == "numba" else 2], noise)
    assert (operator_of(fast).structure, operator_of(fast).method) == ("line", "state_space")
    assert_same_training(fast, dense)
    assert_same_posterior(fast, dense, torch.rand(7))


@pytest.mark.slow
@pytest.mark.parametrize("name", LARGE)
@taking("cg")
def test_conjugate_gradients_at_three_thousand_points(name):
    make, structure = LARGE[name]
    fast, dense = make()
    operator, size = operator_of(fast), len(fast.train_targets)
    assert (operator.structure, operator.method) == (structure, "cg")
    state = torch.get_rng_state()
    with structured_only(size):
        value, gradient = value_and_gradient(fast)
    assert torch.equal(state, torch.get_rng_state())
    with cholesky():
        expected_value, expected_gradient = value_and_gradient(dense)
    assert_close(value, expected_value, 2e-3, scale=1)
    assert_close(gradient, expected_gradient, 2e-3, scale=1)
    assert abs(value - expected_value) < 4 * operator.logdet_standard_error() / (2 * size) + 1e-8
    with torch.no_grad():
        assert log_likelihood(fast) == value
        assert_same_posterior(fast, dense, torch.rand(5, fast.train_inputs[0].shape[1]), 1e-6)


@pytest.mark.slow
@taking("cg")
def test_fitted_hyperparameters_at_three_thousand_points():
    assert fit_both(*LARGE["holes"][0]()) < 0.05


SMALL = {
    "holes and noise by point": lambda: product_pair(some(grid(12, 10), 100), 0.02 + 0.05 * torch.rand(100)),
    "holes": lambda: product_pair(some(grid(12, 10), 100)),
    "repeats": lambda: product_pair(grid(8, 6).repeat(2, 1)),
    "sparse grid and more": lambda: product_pair(
        torch.cat([sparse_grid(3, 4).to(torch.get_default_device()), torch.rand(4, 3)])
    ),
    "scattered sum": lambda: sum_pair(torch.rand(90, 2), LINES[:2]),
    "forced grid": lambda: product_pair(grid(12, 9)),
    "forced line": lambda: sum_pair(design("tied", 90), TREND_AND_DETAIL[:2]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SMALL)
@taking("cg")
def test_the_gradient_is_the_slope_of_the_estimate(name):
    fast, dense = SMALL[name]()
    with settings.force_cg(name.startswith("forced")):
        assert operator_of(fast).method == "cg"
        value, gradient = value_and_gradient(fast)
        assert abs(value - log_likelihood(dense)) < 4 * operator_of(fast).logdet_standard_error() / 2 / len(
            fast.train_targets
        )
        assert_same_posterior(fast, dense, torch.rand(4, fast.train_inputs[0].shape[1]), 1e-6)
        start, direction, values = (
            torch.nn.utils.parameters_to_vector(fast.parameters()),
            torch.randn_like(gradient),
            [],
        )
        for step in (1e-4, -1e-4):
            torch.nn.utils.vector_to_parameters(start.detach() + step * direction, fast.parameters())
            values.append(log_likelihood(fast).item())
    assert (values[0] - values[1]) / 2e-4 == pytest.approx((gradient @ direction).item(), abs=2e-5)


@pytest.mark.sampled(3)
@pytest.mark.parametrize("name", ["holes", "sparse grid and more", "scattered sum"])
@taking("cg")
def test_solves_reach_their_true_residual(backend, name):
    operator, matrix = map(operator_of, SMALL[name]())
    rhs = torch.randn(operator.shape[0], 3) * torch.tensor([1e-6, 1.0, 1e6])
    for tolerance in (1e-8, 1e-11):
        with settings.cg_tolerance(tolerance), torch.no_grad():
            assert ((matrix.to_dense() @ operator.solve(rhs) - rhs).norm(dim=0) <= tolerance * rhs.norm(dim=0)).all()
    assert not operator.solve(torch.zeros_like(rhs)).any()
    assert abs(operator.logdet() - matrix.to_dense().logdet()) < 4 * operator.logdet_standard_error()


@taking("cg")
def test_a_long_krylov_basis_is_recomputed_instead_of_stored(monkeypatch):
    model = SMALL["scattered sum"]()[0]
    stored = value_and_gradient(model)[1]
    monkeypatch.setattr("kp_gpytorch.solvers.iterative.stochastic_logdet._STORED_ELEMENTS", 0)
    assert_close(value_and_gradient(model)[1], stored, 1e-12)


@taking("cg")
def test_two_long_axes_take_conjugate_gradients(monkeypatch):
    monkeypatch.setattr("kp_gpytorch.solvers.iterative.routes.SHORT_AXIS", 10)
    fast, dense = product_pair(some(grid(20, 16), 290))
    assert operator_of(fast).method == "cg"
    assert_same_posterior(fast, dense, torch.rand(4, 2), 1e-6)


@taking("cg")
def test_failing_to_converge_warns_with_the_residual_and_the_cure():
    model = SMALL["sparse grid and more"]()[0]
    with (
        settings.max_cg_iterations(2),
        pytest.warns(ConvergenceWarning, match=r"residual of \d.* after 2 .*max_cg_iterations"),
    ):
        log_likelihood(model)


@taking("cg")
def test_masked_cells_equal_absent_rows():
    x, kept = grid(14, 10), torch.rand(140) > 0.2
    y = targets(x)
    masked, absent = make_model(x, torch.where(kept, y, torch.nan)), make_model(x[kept], y[kept])
    with gpytorch.settings.observation_nan_policy("mask"), structured_only(100), settings.num_probes(4):
        assert_close(log_likelihood(masked) * 140, log_likelihood(absent) * kept.sum(), 1e-12)
        assert_same_posterior(masked, absent, x[~kept], 1e-12)


@taking("cg")
def test_gradients_in_the_inputs_of_a_scattered_sum():
    x = torch.rand(60, 2).requires_grad_()
    rhs, gradients = torch.randn(60, 2), []
    for model in sum_pair(x, LINES[:2]):
        gradients.append(torch.autograd.grad(operator_of(model).solve(rhs)[:7].sum(), x)[0])
    assert_close(*gradients, 1e-6)


@pytest.mark.sampled(3)
@pytest.mark.parametrize(
    ("x", "terms"), [(lambda: design("tied", 90), TREND_AND_DETAIL), (lambda: grid(6, 5, 4), MIXED)]
)
@pytest.mark.parametrize("stock", [False, True])
@taking("state_space", "cg")
def test_term_posteriors_and_stock_sums(x, terms, stock):
    fast, dense = sum_pair(x(), terms)
    (x,), y = fast.train_inputs, fast.train_targets
    new = torch.rand(6, x.shape[1])
    if stock:
        ours = log_likelihood(fast)
        first, second, third = fast.covar_module.kernels
        fast.covar_module = first + second + third
        assert type(fast.covar_module) is gpytorch.kernels.AdditiveKernel
        assert log_likelihood(fast) == ours
        assert_same_posterior(fast, dense, new, 1e-6)
    matrix = operator_of(dense).to_dense()
    for posterior, kernel in zip(term_posteriors(fast.eval(), new), dense.covar_module.kernels, strict=True):
        cross = kernel(new, x).to_dense()
        covariance = kernel(new).to_dense() - cross @ torch.linalg.solve(matrix, cross.T)
        assert_close(posterior.mean, cross @ torch.linalg.solve(matrix, y), 1e-6, scale=1)
        assert_close(posterior.variance, covariance.diagonal(), 1e-6, scale=1)
        assert_close(posterior.covariance_matrix, covariance, 1e-6, scale=1)


def test_a_sum_with_a_scattered_product_term_is_dense_and_right():
    fast, dense = sum_pair(torch.rand(50, 3), MIXED)
    assert operator_of(fast).method == "dense"
    assert_same_training(fast, dense)
    assert_same_posterior(fast, dense, torch.rand(4, 3))
