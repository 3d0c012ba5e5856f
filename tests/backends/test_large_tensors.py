"""The helpers take other routes on large tensors, which small models never reach."""

import pytest
import torch

from kp_gpytorch.backends.storage import private_copy, same_values
from kp_gpytorch.covariance.matern import Matern
from kp_gpytorch.structure.lookup import count_below
from tests.support import assert_close

LARGE = 2**19 + 5


@pytest.mark.parametrize("size", [7, LARGE])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_change_anywhere_is_seen(size, dtype):
    original = torch.rand(size, 2, dtype=dtype)
    copy = private_copy(original)
    assert same_values(copy, original) and same_values(copy, original.mT.contiguous().mT)
    for row in (0, size // 2, -1):
        changed = original.clone()
        changed[row, 1] = changed[row, 1].nextafter(torch.tensor(2, dtype=dtype))
        assert not same_values(copy, changed)
    original += 1
    assert not same_values(copy, original)


def test_many_points_are_located_like_few():
    knots, x = torch.rand(LARGE).sort().values, torch.rand(LARGE // 2 + 1, 2).mT
    x[0, :100] = knots[:100]
    assert torch.equal(count_below(knots, x), torch.searchsorted(knots, x.contiguous()))


@pytest.mark.parametrize("shape", [(2**15,), (2**15 + 63,), (3, 40_001)])
def test_a_long_pointwise_formula_covers_every_point(shape):
    left, right, rate = torch.rand(shape), torch.rand(shape[-1]), torch.tensor([3.0])
    distance = 3 * (left - right).abs()
    values = Matern((0,), range(1), 2).paired(left[..., None], right[..., None], 3**0.5 / rate[:, None])
    assert_close(values, (1 + distance) * (-distance).exp(), 1e-14)
