"""A change to any attribute that a kernel or a model computes with must reach the next prediction."""

import copy
from dataclasses import dataclass
from types import SimpleNamespace

import gpytorch
import numpy as np
import pytest
import torch
from botorch.models.transforms import Normalize

from kp_gpytorch import KPMaternKernel
from kp_gpytorch.botorch import KPSingleTaskGP
from kp_gpytorch.prediction.cache_key import CacheKey
from tests.support import Model, assert_close, make_likelihood, targets


@dataclass
class Options:
    rate: float


#: How an attribute is made to hold a number, how that is taken out again, and how it is changed to 5 in place.
HOLDERS = {
    "list of tensors": (lambda rate: [torch.tensor(rate)], lambda held: held[0], lambda held: held[0].fill_(5.0)),
    "nested list": (lambda rate: [[None, rate]], lambda held: held[0][1], lambda held: held[0].__setitem__(1, 5.0)),
    "dict": (lambda rate: {"rate": rate}, lambda held: held["rate"], lambda held: held.update(rate=5.0)),
    "set": (lambda rate: {rate}, max, lambda held: held.add(5.0)),
    "array": (lambda rate: np.array([rate]), lambda held: float(held[0]), lambda held: held.fill(5.0)),
    "dataclass": (Options, lambda held: held.rate, lambda held: setattr(held, "rate", 5.0)),
    "namespace": (
        lambda rate: SimpleNamespace(rate=rate),
        lambda held: held.rate,
        lambda held: setattr(held, "rate", 5.0),
    ),
    "numpy number": (np.float32, float, None),
    "function": (lambda rate: lambda: rate, lambda held: held(), None),
    "number": (float, float, None),
}


class Decay(gpytorch.kernels.Kernel):
    def __init__(self, attribute, holder, **kwargs):
        super().__init__(**kwargs)
        self.attribute, self.holder = attribute, holder
        setattr(self, attribute, HOLDERS[holder][0](1.0))

    def forward(self, x1, x2, diag=False, **params):
        rate = HOLDERS[self.holder][1](getattr(self, self.attribute))
        values = (-rate * (x1 - (x2 if diag else x2.mT)).abs()).exp()
        return values.squeeze(-1) if diag else values


class Wrapped(gpytorch.kernels.Kernel):
    """Its own `forward` makes the whole covariance dense."""

    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x1, x2, diag=False, **params):
        return self.inner(x1, x2, diag=diag).to_dense() + 0.0


MODELS = {
    "factor": lambda x, y, kernel: Model(x, y, kernel, make_likelihood(0.05)),
    "dense": lambda x, y, kernel: Model(x, y, Wrapped(kernel), make_likelihood(0.05)),
    "botorch": lambda x, y, kernel: KPSingleTaskGP(x, y.unsqueeze(-1), covar_module=kernel),
}


@pytest.mark.sampled(20)
@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("attribute", ["held", "_held"])
@pytest.mark.parametrize("holder", HOLDERS)
@torch.no_grad()
def test_a_prediction_follows_an_attribute(holder, attribute, kind):
    x, new, decay = torch.rand(12, 2), torch.rand(3, 2), Decay(attribute, holder, active_dims=[1])
    model = MODELS[kind](x, targets(x), KPMaternKernel(active_dims=[0]) * decay).eval()
    before, key = model(new).mean, CacheKey.of(model).snapshot()
    assert torch.equal(model(new).mean, before) and CacheKey.of(model) == key
    make, _, change = HOLDERS[holder]
    change(getattr(decay, attribute)) if change else setattr(decay, attribute, make(5.0))
    # A copy has no cache.
    expected = copy.deepcopy(model)(new).mean
    assert (expected - before).abs().max() > 1e-3
    assert_close(model(new).mean, expected, 1e-9)


def test_an_attribute_may_refer_back_to_its_module():
    kernel = KPMaternKernel()
    kernel.family = [kernel, float("nan")]
    kernel.family.append(kernel.family)
    assert CacheKey.of(kernel).snapshot() == CacheKey.of(kernel)


def test_a_prediction_itself_changes_no_key():
    x = torch.rand(20, 1)
    model = KPSingleTaskGP(x, targets(x).unsqueeze(-1), input_transform=Normalize(1))
    model.posterior(x[:3] / 2)
    strategy = model.prediction_strategy
    model.posterior(x[:3] / 3)
    assert model.prediction_strategy is strategy
