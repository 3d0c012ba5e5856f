"""Sums, seasons, oscillators and tasks on a line."""

from contextlib import nullcontext
from functools import partial

import gpytorch
import torch
from gpytorch.kernels import AdditiveKernel, IndexKernel, LinearKernel, PeriodicKernel, ScaleKernel

from benchmarks.harness import (
    LENGTHSCALE,
    MILLION,
    Model,
    duration,
    matern,
    median_times,
    ratio,
    series,
    timed,
    within,
)
from kp_gpytorch import KPMaternKernel, KPOscillatorKernel, full_grid, settings
from tests.support import taking

PERIOD = 0.1
OSCILLATORS = [(PERIOD, 8.0), (0.3, 0.3)]


def _materns(x, y, count, nu=1.5):
    model = Model(x, y, AdditiveKernel(*(matern(nu) for _ in range(count))))
    for index, term in enumerate(model.covar_module.kernels):
        term.base_kernel.lengthscale = LENGTHSCALE / 2**index
    return model


def _oscillators(x, y):
    model = Model(x, y, AdditiveKernel(*(ScaleKernel(KPOscillatorKernel()) for _ in OSCILLATORS)))
    for term, values in zip(model.covar_module.kernels, OSCILLATORS):
        term.base_kernel.period_length, term.base_kernel.quality = values
    return model


def _seasonal(x, y, nu, *others):
    season = PeriodicKernel()
    model = Model(x, y, AdditiveKernel(ScaleKernel(KPMaternKernel(nu) * season), *others))
    season.lengthscale, season.period_length = 1.0, PERIOD
    return model


class _Hadamard(Model):
    def __init__(self, x, y, count):
        super().__init__(x, y, KPMaternKernel(1.5))
        self.train_inputs, self.tasks = (x, torch.randint(count, x.shape).to(x.device)), IndexKernel(count).to(x)

    def forward(self, x, i):
        return gpytorch.distributions.MultivariateNormal(self.mean_module(x), self.covar_module(x).mul(self.tasks(i)))


def composites(device):
    from benchmarks import peers

    yield "model", "n", "engine", "ours", "peer", "its time", "speed-up", "likelihoods differ by"
    long = series(MILLION, device)
    cases = [
        *(
            (
                f"{count} of Matérn-3/2",
                lambda count=count: (_materns(*long, count), peers.celerite2_sum(count, *long)),
            )
            for count in (2, 3, 5)
        ),
        ("two oscillators", lambda: (_oscillators(*long), peers.celerite2_oscillators(OSCILLATORS, *long))),
        ("five Hadamard tasks", lambda: (_Hadamard(*long, 5), peers.celerite2_sum(5, *long))),
        (
            "Matérn-3/2 + linear",
            lambda: (Model(*long, matern(1.5) + LinearKernel()), Model(*long, matern(1.5)).step),
        ),
    ]
    for name, build in cases:
        model, peer = build()
        ours, theirs = median_times(model.step, peer, rounds=3, repeats=2 if "linear" not in name else 10)
        is_same = "tasks" not in name and "linear" not in name
        peer_name = "our lone Matérn" if "linear" in name else "celerite2" if is_same else "celerite2, 5 of Matérn-3/2"
        difference = f"{abs(model.step() / peer() - 1):.0e}" if is_same else ""
        yield (
            name,
            f"{len(model.train_targets):,}",
            model.method(),
            duration(ours),
            peer_name,
            duration(theirs),
            ratio(theirs / ours),
            difference,
        )


def engines(device):
    yield "states", "filter, first call", "filter", "recurrence", "it takes", "blocks", "they take"
    x, y = series(10**5, device)
    for count in (2, 4, 6, 8):
        model = _materns(x, y, count)
        steps = [within(partial(taking, route), model.step) for route in ("state_space", "recurrence", "blocks")]
        first, (fused, *others) = timed(steps[0])[0], median_times(*steps, rounds=1)
        cells = (cell for seconds in others for cell in (duration(seconds), ratio(seconds / fused)))
        yield 2 * count, duration(first), duration(fused), *cells


def holes(device):
    yield (
        "grid, 20% missing, ν = 3/2",
        "states",
        "exact: step",
        "variances in the holes",
        "CG: step",
        "100 variances",
        "runs",
    )
    for shape in ((400, 32), (400, 128), (300, 256)):
        x = full_grid(*(torch.linspace(0, 1, count) for count in shape)).to(device)
        kept = torch.rand(len(x)).to(device) > 0.2
        model, times = Model(x[kept], torch.sin(6 * x[kept]).sum(-1), matern(1.5)), []
        for forcing, new in ((nullcontext(), x[~kept]), (settings.force_cg(True), x[~kept][:100])):
            with forcing:
                if shape[1] == 32:
                    model.step(), model.predict(new)
                times += [timed(model.step)[0], timed(lambda: model.predict(new))[0]]  # noqa: B023
        yield f"{shape[0]} × {shape[1]}", 2 * shape[1], *map(duration, times), model.method()
