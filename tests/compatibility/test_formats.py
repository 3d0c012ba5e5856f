"""Whatever a release saved must load whole, and predict the same."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

from kp_gpytorch import KPAdditiveKernel, KPMaternKernel
from tests.compatibility.released import MODELS, build, predict
from tests.support import assert_close, scaled

FORMATS = sorted(Path(__file__).parent.glob("format_*"))
SAVED = [path for folder in FORMATS for name in MODELS if (path := folder / f"{name}.pt").exists()]
pytestmark = pytest.mark.filterwarnings("ignore::gpytorch.utils.warnings.NumericalWarning")


@pytest.mark.sampled(20)
@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_pickled_model_and_its_state_dict(path):
    saved, fresh = torch.load(path, weights_only=False), build(path.stem)
    fresh.load_state_dict(saved["state_dict"])
    for model in (saved["model"], fresh):
        assert_close(predict(model), saved["predicted"], 1e-8)


@pytest.mark.parametrize("folder", FORMATS[2:], ids=lambda folder: folder.name)
def test_a_pickle_keeps_its_mark_and_its_neighbours(folder):
    model = torch.load(folder / "marked.pt", weights_only=False)["model"]
    assert model.covar_module(torch.rand(2500, 2)).add_jitter(0.1).method == "neighbours"


@pytest.mark.parametrize("folder", FORMATS, ids=lambda folder: folder.name)
def test_operators_that_a_model_kept(folder):
    for operator, expected in torch.load(folder / "operators.pt", weights_only=False):
        assert_close(operator.to_dense(), expected, 1e-14)
        assert_close(operator @ expected.mT, expected @ expected.mT, 1e-12)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("folder", FORMATS[3:], ids=lambda folder: folder.name)
def test_a_pickled_regressor(folder):
    regressor, x, expected = pickle.loads((folder / "regressor.pickle").read_bytes())
    np.testing.assert_allclose(regressor.predict(x, return_std=True), expected, rtol=1e-8)


def test_a_state_dict_of_a_sum_and_a_product():
    kernel = KPAdditiveKernel(
        scaled(KPMaternKernel, active_dims=[0]), KPMaternKernel(active_dims=[0]) * KPMaternKernel(active_dims=[1])
    )
    saved = json.loads((FORMATS[0] / "state_dict.json").read_text())
    kernel.load_state_dict({name: torch.tensor(value) for name, value in saved.items()})
    assert kernel.kernels[1].kernels[1].raw_lengthscale.item() == -1.5
