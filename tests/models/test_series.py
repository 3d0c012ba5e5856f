"""Trends, seasons and oscillations on a line."""

import math
import pickle

import gpytorch
import jax
import mpmath
import pytest
import tinygp
import torch
from gpytorch import kernels

from kp_gpytorch import (
    DenseFallbackWarning,
    KPLeaveOneOutPseudoLikelihood,
    KPOscillatorKernel,
    PrecisionLossWarning,
    term_posteriors,
)
from kp_gpytorch.backends import numba_backend
from tests.composites import (
    OURS,
    C,
    P,
    S,
    agree,
    gradients,
    having,
    pair,
    prediction,
    sample_covariance,
    training,
    values_at,
)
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
)

U, T = {"active_dims": [0]}, {"active_dims": [1]}
#: Each tree, over a covariate and the time, and the engine of its likelihood.
TREES = {
    "five Matérns": (lambda k: kernels.AdditiveKernel(*(S(k.M(1.5, 0.5**j, **T)) for j in range(5))), "state_space"),
    "trend and drifting slope": (
        lambda k: kernels.ConstantKernel() + k.L() + S(k.M(1.5, 0.3, **T)) * k.L(**U),
        "state_space",
    ),
    "oscillators": (lambda k: S(k.O(0.1, 8.0, **T)) + S(k.O(0.3, 0.3, **T)), "state_space"),
    "cosine and polynomial": (
        lambda k: S(k.M(0.5, 0.4, **T) * C(0.07, **T)) + kernels.PolynomialKernel(2, **T),
        "state_space",
    ),
    "drifting season": (
        lambda k: S(k.M(2.5, 0.5, **T)) + S(k.M(1.5, 1.0, **T) * P(0.11, **T)) + k.L(**T),
        "recurrence",
    ),
    "sharp season": (lambda k: S(k.M(0.5, 0.1, **T)) + S(P(0.23, 0.05, **T)), "recurrence"),
    "two seasons multiplied": (
        lambda k: S(k.M(0.5, 2.0, **T) * P(0.07, 4.0, **T) * P(0.31, 6.0, **T) * C(0.4, **T)),
        "recurrence",
    ),
    "products of processes": (
        lambda k: (k.M(1.5, 0.3, **T) + kernels.ConstantKernel()) * S(k.M(2.5, 0.1, **T) * k.O(0.2, 2.0, **T)),
        "recurrence",
    ),
}
#: With ν = 1/2 the likelihood has no gradient in tied times.
SMOOTH = ("five Matérns", "trend and drifting slope", "oscillators", "drifting season", "products of processes")
FUSED, BLOCKED = TREES["trend and drifting slope"][0], TREES["drifting season"][0]
BOTH = pytest.mark.parametrize("tree", [FUSED, BLOCKED], ids=["fused", "blocked"])


def inputs(size, name="tied"):
    return torch.stack([torch.randn(size), design(name, size)], -1)


def models_on(tree, size, name="tied", **kwargs):
    x = inputs(size, name)
    return pair(tree, x, targets(x[:, 1]) + 0.3 * x[:, 0], **kwargs)


def new_points(count):
    return torch.stack([torch.randn(count), 1.4 * torch.rand(count) - 0.2], -1)


@pytest.mark.slow
@pytest.mark.parametrize("name", TREES)
def test_against_dense_cholesky_at_2500_points(name):
    tree, method = TREES[name]
    models = models_on(tree, 2500, "tied" if name in SMOOTH else "random")
    models[0].train_inputs[0].requires_grad_()
    with taking(method):
        assert (operator_of(models[0]).structure, operator_of(models[0]).method) == ("line", method)
        with structured_only(2500, 800):
            training(models[0])
        agree(models, training)
    agree(models, values_at(torch.cat([new_points(30), models[0].train_inputs[0][:3].detach()])))


@pytest.mark.sampled(1)
@BOTH
@pytest.mark.parametrize("name", ["clustered", "geometric", "gapped"])
def test_hostile_times_and_a_noise_for_each_point(tree, name, backend):
    models = models_on(tree, 1100, name, noise=0.002 * 30 ** torch.rand(1100))
    agree(models, training)
    agree(models, values_at(new_points(9)))


@pytest.mark.sampled(3)
@BOTH
@pytest.mark.parametrize("detach", [True, False])
def test_gradients_of_predictions(tree, detach):
    with gpytorch.settings.detach_test_caches(detach):
        agree(models_on(tree, 850), prediction(new_points(12).view(3, 4, 2).requires_grad_()))


@pytest.mark.sampled(1)
@BOTH
@taking("blocks")
def test_many_new_points_are_drawn_and_scored_in_linear_time(tree):
    models, new, observed = models_on(tree, 1000), new_points(900), torch.randn(900)
    with structured_only(900), torch.no_grad():
        posterior = models[0].eval()(new)
        assert posterior.rsample().isfinite().all() and models[0].forward(new).rsample().isfinite().all()
        results = models[0].likelihood(posterior).log_prob(observed), posterior.lazy_covariance_matrix @ observed
    with cholesky(), torch.no_grad():
        expected = models[1].eval()(new)
        assert_close(results[0], models[1].likelihood(expected).log_prob(observed), 1e-8)
        assert_close(results[1], expected.covariance_matrix @ observed, 1e-8)
        matrices = expected.covariance_matrix, models[1].forward(new).covariance_matrix
    with torch.no_grad():
        for normal, matrix in zip((posterior, models[0].forward(new)), matrices):
            assert_close(sample_covariance(normal), matrix, 1e-8, scale=1)


@pytest.mark.slow
@BOTH
def test_leave_one_out_and_missing_targets(tree):
    models = models_on(tree, 1100)

    def objective(model):
        kind = KPLeaveOneOutPseudoLikelihood if model is models[0] else gpytorch.mlls.LeaveOneOutPseudoLikelihood
        value = kind(model.likelihood, model)(model(*model.train_inputs), model.train_targets)
        return value, gradients(value, model)

    agree(models, objective)
    (x,), y, kept = models[0].train_inputs, models[0].train_targets, torch.rand(1100) > 0.05
    models[0].set_train_data(targets=y.where(kept, torch.nan))
    models[1].set_train_data(x[kept], y[kept], strict=False)
    with gpytorch.settings.observation_nan_policy("mask"):
        agree(models, lambda model: [each * len(model.train_targets) for each in training(model)])
        agree(models, values_at(new_points(5)))


@pytest.mark.sampled(1)
@BOTH
def test_terms_add_up_and_each_has_its_own_posterior(tree):
    (fast, dense), new = models_on(tree, 900), new_points(850)
    (x,), residual = fast.train_inputs, fast.train_targets - 0.2
    with torch.no_grad():
        matrix = operator_of(dense).to_dense()
        for posterior, kernel in zip(term_posteriors(fast.eval(), new), dense.covar_module.kernels, strict=True):
            cross = kernel(new, x).to_dense()
            covariance = kernel(new).to_dense() - cross @ torch.linalg.solve(matrix, cross.T)
            assert_close(posterior.mean, cross @ torch.linalg.solve(matrix, residual), 1e-8, scale=1)
            assert_close(posterior.variance, covariance.diagonal(), 1e-8, scale=1)
            assert_close(sample_covariance(posterior), covariance, 1e-8, scale=1)


@pytest.mark.sampled(2)
@BOTH
@pytest.mark.parametrize("batch", [(), (3,)])
def test_fantasies(tree, batch):
    models, points, values, new = (
        models_on(tree, 850),
        new_points(2 * math.prod(batch)).view(*batch, 2, 2),
        torch.randn(*batch, 2),
        new_points(4),
    )

    @torch.no_grad()
    def measure(model):
        model.eval()(new)
        posterior = model.get_fantasy_model(points, values)(new)
        return posterior.mean, posterior.covariance_matrix

    agree(models, measure)


@pytest.mark.sampled(2)
@pytest.mark.parametrize(
    "season",
    [
        lambda **batch: C(torch.tensor([0.1, 0.2]).view(2, 1, 1), **batch),
        lambda **batch: P(0.2, torch.tensor([0.5, 3.0]).view(2, 1, 1), **batch),
    ],
)
@pytest.mark.parametrize("inputs", [(), (2,)])
def test_batches(season, inputs):
    x, batch = torch.rand(*inputs, 600, 1), {"batch_shape": torch.Size([2])}
    models = pair(
        lambda k: S(k.O(torch.tensor([0.3, 1.0]).view(2, 1, 1), 1.5, **batch) * season(**batch), **batch),
        x,
        torch.randn(2, 600),
    )
    agree(models, training)
    agree(models, values_at(torch.rand(3, 2, 5, 1)))


@pytest.mark.slow
@pytest.mark.parametrize("season", [lambda: P(86_400.0), lambda: C(43_200.0)])
def test_unix_seconds(season):
    """Stock kernels divide before they subtract, so the dense twin gets the times without their offset."""
    offsets, new = torch.randint(30 * 86_400, (1200, 1)), torch.randint(31 * 86_400, (6, 1))
    y = torch.sin(2 * math.pi * offsets[:, 0] / 86_400) + 0.1 * torch.randn(1200)

    def tree(k):
        return S(k.M(1.5, 4e5) * season()) + S(k.O(2e5, 3.0))

    models = pair(tree, offsets + 1_700_000_000, y)[0], pair(tree, offsets.double(), y)[1]
    agree(models, training)
    agree(models, lambda model: values_at(new + 1_700_000_000 if model is models[0] else new.double())(model))


@pytest.mark.parametrize("quality", [1e-3, 0.3, 0.5 - 1e-9, 0.5, 0.5 + 1e-9, 0.51, 300.0])
def test_the_oscillator_is_smooth_through_critical_damping(quality):
    kernel, lags = (
        having(KPOscillatorKernel(), period_length=2.0, quality=quality),
        [0, 1e-7, 0.01, 0.3, 0.9, 4.0, 77.7],
    )

    def exact(lag, quality):
        return mpmath.expm(mpmath.matrix([[0, 1], [-1, -1 / quality]]) * mpmath.pi * lag)[0, 0]

    values = kernel(torch.tensor(lags), torch.zeros(1)).to_dense()[:, 0]
    for lag, value in zip(lags, values):
        (slope,) = torch.autograd.grad(value, kernel.raw_quality, retain_graph=True)
        with mpmath.workdps(40):
            at = mpmath.mpf(kernel.quality.item())
            assert value.item() == pytest.approx(float(exact(lag, at)), abs=1e-13)
            expected = (exact(lag, at + 1e-15) - exact(lag, at - 1e-15)) / 2e-15
        assert (slope / kernel.raw_quality.sigmoid()).item() == pytest.approx(float(expected), rel=1e-9, abs=1e-11)


def test_a_critically_damped_oscillator_trains_like_matern_three_halves():
    x = design("random", 1500)
    y = targets(x)
    critical, near, matern = (
        Model(x, y, S(kernel), make_likelihood(0.02))
        for kernel in (OURS.O(0.5, 0.5), OURS.O(0.5, 0.5 + 1e-9), OURS.M(1.5, 3**0.5 * 0.5 / (2 * math.pi)))
    )
    assert_close(log_likelihood(critical), log_likelihood(matern), 1e-11)
    assert_close(training(critical)[1], training(near)[1], 1e-7)


def test_the_oscillator_is_a_kernel_like_any_other():
    prior = gpytorch.priors.LogNormalPrior(0.0, 1.0)
    kernel = KPOscillatorKernel(
        prior, None, prior, gpytorch.constraints.Interval(0.1, 9.0), batch_shape=torch.Size([3])
    )
    kernel.period_length, kernel.quality = 2.5, torch.tensor([1.0, 2.0, 3.0]).view(3, 1, 1)
    kernel = pickle.loads(pickle.dumps(kernel))
    assert kernel.quality.flatten().tolist() == pytest.approx([1, 2, 3]) and kernel[
        1
    ].period_length.item() == pytest.approx(2.5)
    assert [closure(module).shape for _, module, _, closure, _ in kernel.named_priors()] == [(3, 1, 1)] * 2
    kernel.sample_from_prior("period_length_prior")
    assert kernel.period_length[0] != 2.5 and torch.equal(kernel(torch.rand(4), diag=True), torch.ones(3, 4))


@pytest.mark.parametrize("bad", [0.0, -1.0, math.nan, math.inf])
def test_bad_periods_and_qualities_are_named(bad):
    x, kernel = torch.rand(20), KPOscillatorKernel()
    model = Model(x, x, kernel * kernels.PeriodicKernel(), make_likelihood(0.1))
    before = log_likelihood(model)
    for name in ("period_length", "quality"):
        with pytest.raises(ValueError, match=f"{name} must be positive"):
            setattr(kernel, name, bad)
    for raw, name in (
        (kernel.raw_quality, "quality"),
        (model.covar_module.kernels[1].raw_period_length, "period_length"),
    ):
        raw.data.fill_(bad if bad > 0 else bad - 1e4)
        with pytest.raises(ValueError, match=f"{name} of \\w+ must be positive and finite"):
            log_likelihood(model)
        raw.data.zero_()
    assert log_likelihood(model) == before
    with pytest.raises(ValueError, match="one input column"):
        kernel(torch.rand(5, 2))


def test_too_many_states_is_exact_and_names_the_term():
    models = models_on(lambda k: k.M(0.5, 1.0, **T) + k.M(2.5, 1.0, **T) * P(0.1, 0.05, **T) * P(0.3, 0.05, **T), 900)
    with pytest.warns(DenseFallbackWarning, match=r"nu=2.5\) on column 1 × PeriodicKernel.*states.*Add the factors"):
        agree(models, lambda model: [log_likelihood(model)])


def test_a_vast_trend_warns_of_lost_digits():
    x = 1e5 + torch.rand(900)
    model = Model(x, targets(x), OURS.M(0.5, 1.0) * P(0.3) + kernels.LinearKernel(), make_likelihood(0.01))
    with pytest.warns(PrecisionLossWarning, match="centre and scale"):
        log_likelihood(model)


def test_more_harmonics_compile_nothing():
    model = models_on(BLOCKED, 1000)[0]
    training(model)
    before = len(numba_backend._loops_by_digest)
    for lengthscale in (300.0, 0.1):
        model.covar_module.kernels[1].base_kernel.kernels[1].lengthscale = lengthscale
        training(model)
    assert len(numba_backend._loops_by_digest) == before


@pytest.mark.slow
def test_a_series_too_long_to_keep_its_factors_has_the_same_gradients(monkeypatch):
    model, new = models_on(BLOCKED, 900)[0], new_points(50).requires_grad_()

    def measure():
        with gpytorch.settings.detach_test_caches(False):
            return *training(model), *prediction(new)(model)

    kept = measure()
    monkeypatch.setattr("kp_gpytorch.solvers.semiseparable.cholesky._KEPT_ELEMENTS", 0)
    monkeypatch.setattr("kp_gpytorch.solvers.semiseparable.cholesky.RUN_ELEMENTS", 40_000)
    for ours, theirs in zip(measure(), kept):
        assert_close(ours, theirs, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["state_space", "blocks"])
def test_against_tinygp_at_large_n(engine):
    size = 10**6 if engine == "state_space" else 10**5
    x = torch.rand(size).sort().values
    y = targets(x)
    model = Model(x, y, S(OURS.O(0.1, 8.0), 0.25) + S(OURS.O(0.3, 0.3), 0.25), make_likelihood(0.02))
    with taking(engine):
        assert operator_of(model).method == engine
        value = log_likelihood(model).item()
    with jax.enable_x64():
        first, second = (
            tinygp.kernels.quasisep.SHO(2 * math.pi / period, quality, 0.5)
            for period, quality in ((0.1, 8.0), (0.3, 0.3))
        )
        expected = float(tinygp.GaussianProcess(first + second, x.numpy(), diag=0.02).log_probability(y.numpy()))
    assert value * size == pytest.approx(expected, rel=1e-9)
