"""Missing values and single rows as pandas gives them, and the kind of the residuals."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import LinearKernel

from kp_gpytorch import KPExactGP, KPMaternKernel, Stream, one_step_ahead

FRAME = pd.DataFrame({"when": pd.date_range("2024-10-01", periods=9, tz="Europe/Oslo"), "heat": np.cos(np.arange(9))})
Y = pd.Series(np.sin(np.arange(9)))


def with_covariate(x):
    return KPExactGP(x, Y[:8], KPMaternKernel(active_dims=[0]) + LinearKernel(active_dims=[1]))


def test_pandas_na_is_missing_outside_pandas_objects():
    model = KPExactGP([1, 2], [1.0, pd.NA], KPMaternKernel())
    assert model.train_targets.isnan().tolist() == [False, True]
    stream = Stream(model)
    stream.update(3, pd.NA)
    stream.update([4, 5], [pd.NA, None])
    np.testing.assert_allclose(stream.predict(5).mean, model.predict(5).mean, rtol=1e-8)


def test_residuals_are_of_the_kind_of_the_data():
    arrays = one_step_ahead(KPExactGP(FRAME["when"], Y, KPMaternKernel()))
    tensors = one_step_ahead(KPExactGP(FRAME["when"], torch.tensor(Y), KPMaternKernel()))
    assert isinstance(arrays.mean, np.ndarray) and isinstance(tensors.mean, torch.Tensor)
    np.testing.assert_array_equal(Y - arrays.mean, Y - tensors.mean.numpy())


@pytest.mark.parametrize(
    "row", [FRAME.iloc[8], FRAME.assign(other=1).iloc[8, ::-1], dict(FRAME.iloc[8, ::-1]), tuple(FRAME.iloc[8])]
)
def test_one_row_of_a_table(row):
    model = with_covariate(FRAME[:8])
    expected = model.predict(FRAME[8:]).mean
    for found in model.predict(row), Stream(model).predict(row), Stream(model).update(row, 1.0):
        np.testing.assert_allclose(found.mean, expected, rtol=1e-8, strict=True)


@pytest.mark.parametrize("kind", [list, np.array, torch.tensor, pd.Series])
def test_one_flat_row(kind):
    model = with_covariate(np.stack([np.arange(8), FRAME["heat"][:8]], 1))
    assert model.predict(kind([9.0, 0.5])).mean.tolist() == model.predict([[9.0, 0.5]]).mean.tolist()
    with pytest.raises(ValueError, match="x has 1 columns"):
        model.predict(kind([9.0, 10.0, 11.0]))
