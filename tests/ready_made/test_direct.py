"""The NumPy score of a `KPExactGP` against stock GPyTorch's objective and autograd."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from gpytorch import kernels, means, priors
from gpytorch.constraints import Interval, Positive

import kp_gpytorch as kp
from kp_gpytorch import KPExactGP, KPMaternKernel, KPOscillatorKernel
from kp_gpytorch.direct import direct_score
from kp_gpytorch.direct.slots import _SLOTS
from tests.ready_made.reference import Wave, series, shaken, total_log_likelihood
from tests.support import routes_taken, taking

Scale = kernels.ScaleKernel


def with_priors():
    matern = KPMaternKernel(
        1.5, lengthscale_prior=priors.LogNormalPrior(0.1, 0.7), lengthscale_constraint=Interval(0.1, 9)
    )
    kernel = Scale(
        Scale(matern, outputscale_prior=priors.GammaPrior(2.0, 0.3)), outputscale_prior=priors.HalfCauchyPrior(2.0)
    )
    kernel.register_prior("second", priors.UniformPrior(0.0, 3.0), "outputscale")
    kernel.register_prior("third", priors.NormalPrior(0.2, 1.3, transform=torch.log), "outputscale")
    return kernel


def frozen_and_tied():
    shared, season = KPMaternKernel(0.5), kernels.PeriodicKernel(period_length_prior=priors.NormalPrior(1.0, 0.3))
    season.raw_period_length.requires_grad_(False)
    return (Scale(shared) + kernels.ConstantKernel()) * (Scale(season) + Scale(shared))


def every_other_kernel():
    smooth = kernels.RBFKernel() + kernels.RQKernel() + kernels.MaternKernel(2.5) * kernels.CosineKernel()
    return Scale(smooth) + kernels.LinearKernel() + kernels.PolynomialKernel(2) + Scale(kp.KPWienerKernel())


FILTERED = {"priors": with_priors, "oscillator": lambda: Scale(KPOscillatorKernel()) + kernels.ConstantKernel()}
KERNELS = FILTERED | {"frozen and tied": frozen_and_tied, "others": every_other_kernel}
MEANS = {
    "constant": lambda: means.ConstantMean(constant_prior=priors.NormalPrior(0.3, 2.0)),
    "zero": means.ZeroMean,
    "linear": lambda: means.LinearMean(1),
    "own": Wave,
}


def free(model):
    return [(raw, constraint) for _, raw, constraint in model.named_parameters_and_constraints() if raw.requires_grad]


def score_and_values(model):
    members = model.train_targets.shape[:-1].numel()
    values = [(raw if c is None else c.transform(raw)).detach().reshape(members, -1) for raw, c in free(model)]
    return direct_score(model, [raw for raw, _ in free(model)]), torch.cat(values, 1).numpy()


def expected_scores(model, route="dense"):
    """The model's own objective by this route, and its gradient in the constrained values."""
    with taking(route):
        total = total_log_likelihood(model).view(-1)
    gradients = []
    for gradient, (raw, constraint) in zip(
        torch.autograd.grad(total.sum(), [raw for raw, _ in free(model)]), free(model)
    ):
        slope = 1 if constraint is None else torch.autograd.grad(constraint.transform(raw).sum(), raw)[0]
        gradients.append((gradient / slope).reshape(len(total), -1))
    return total.detach().numpy(), torch.cat(gradients, 1).numpy()


def assert_scores(found, total, gradient):
    np.testing.assert_allclose(found.log_likelihood + found.log_prior, total, rtol=1e-10)
    np.testing.assert_allclose(found.gradient, gradient, rtol=1e-7, atol=1e-8)


def test_every_listed_kernel_is_tested():
    assert set(_SLOTS) <= {type(each) for build in KERNELS.values() for each in build().modules()}


@pytest.mark.parametrize(
    ("kernel", "mean"), [*zip(KERNELS, MEANS), ("priors", "own"), ("priors", "linear"), ("others", "constant")]
)
@pytest.mark.parametrize("lengths", [(50,), (30, 1, 17)], ids=["one", "list"])
def test_value_and_gradient(kernel, mean, lengths):
    data = [series(n, seed=n, gaps=n // 8) for n in lengths]
    x, y = data[0] if len(data) == 1 else zip(*data)
    model = shaken(KPExactGP(x, y, KERNELS[kernel](), MEANS[mean](), errors=0.1 if mean == "own" else None))
    (score, values), (total, gradient) = score_and_values(model), expected_scores(model)
    some = np.array([len(data) - 1, 0, 0])
    with routes_taken() as taken:
        assert_scores(score(values), total, gradient)
        assert_scores(score(values[some], some), total[some], gradient[some])
        assert_scores(score(values, with_gradient=False), total, 0 * gradient)
    assert bool(taken) != (kernel in FILTERED)


@pytest.mark.parametrize("kernel", ["priors", "frozen and tied"])
@pytest.mark.filterwarnings("ignore:A not p.d.")
def test_a_bad_row_harms_no_other(kernel):
    model = shaken(KPExactGP(*series(40), KERNELS[kernel]()))
    (score, values), (total, gradient) = score_and_values(model), expected_scores(model)
    rows = np.repeat(values, 6, 0)
    rows[1, 0], rows[2, -1], rows[3, 2], rows[4, 1] = np.nan, -1.0, np.inf, 1e300
    found = score(rows)
    assert np.isneginf(found.log_likelihood[1:5]).all()
    assert_scores(type(found)(*(each[[0, 5]] for each in found)), total.repeat(2), gradient.repeat(2, 0))


def test_rows_with_too_little_noise_leave_the_fused_filter():
    model = KPExactGP(*series(12), Scale(KPMaternKernel(1.5)))
    score, values = score_and_values(model)
    rows = np.repeat(values, 2, 0)
    rows[1, 0], before = 1e-12, expected_scores(model)
    model.likelihood.noise = 1e-12
    with routes_taken() as taken:
        found = score(rows)
    assert taken
    np.testing.assert_allclose(found.log_likelihood, np.hstack([before[0], expected_scores(model)[0]]), rtol=1e-9)


def test_a_long_series_is_cut_into_chunks():
    model = shaken(KPExactGP(*series(12_000, gaps=5), Scale(KPMaternKernel(1.5)), Wave()))
    score, values = score_and_values(model)
    with routes_taken() as taken:
        found = score(values)
    assert not taken
    assert_scores(found, *expected_scores(model, "recurrence"))


def test_forced_packets_are_followed():
    model = KPExactGP(np.arange(20.0), series(20)[1], Scale(KPMaternKernel(1.5, method="packets")))
    score, values = score_and_values(model)
    with routes_taken() as taken:
        found = score(values)
    assert taken == {"packets"}
    model.covar_module.base_kernel.method = "auto"
    assert_scores(found, *expected_scores(model))


def test_threads_share_a_score():
    score, values = score_and_values(KPExactGP(*series(500), Scale(KPMaternKernel(1.5))))
    rows = values * np.linspace(1, 2, 200)[:, None]
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda row: score(row[None]).gradient[0], rows))
    np.testing.assert_allclose(found, score(rows).gradient, rtol=1e-11)


def test_what_only_forward_can_evaluate_is_declined():
    class Doubled(KPExactGP):
        def forward(self, x):
            return 2 * super().forward(x)

    class Squared(KPMaternKernel):
        lengthscale = property(lambda self: self.raw_lengthscale.square() + 1)

    def with_prior_on(closure):
        kernel = KPMaternKernel()
        kernel.register_prior("own", priors.NormalPrior(0.0, 1.0), closure)
        return kernel

    x, y = series(10)
    tied, bounded = KPMaternKernel(), Wave()
    other = KPMaternKernel(lengthscale_constraint=Interval(1, 2))
    other.raw_lengthscale = tied.raw_lengthscale
    bounded.register_constraint("shape", Positive(transform=torch.exp))
    penalised = KPExactGP(x, y, KPMaternKernel())
    penalised.register_added_loss_term("penalty")
    models = [
        Doubled(x, y, KPMaternKernel()),
        penalised,
        KPExactGP(np.c_[x, x], y, kernels.RQKernel()),
        KPExactGP(x, y, KPMaternKernel(), bounded),
        *(KPExactGP(x, y, kernel) for kernel in (Squared(), tied + other, KPMaternKernel() + kp.KPWhiteNoiseKernel())),
        *(
            KPExactGP(x, y, with_prior_on(each))
            for each in (lambda k: k.raw_lengthscale, lambda k: k.lengthscale.abs())
        ),
    ]
    assert [direct_score(each, list(each.parameters())) for each in models] == [None] * len(models)
