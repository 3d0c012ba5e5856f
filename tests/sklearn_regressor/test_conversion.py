import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process.kernels import (
    RBF,
    ConstantKernel,
    DotProduct,
    ExpSineSquared,
    Matern,
    Product,
    RationalQuadratic,
    Sum,
    WhiteKernel,
)

from kp_gpytorch import accelerate
from kp_gpytorch.sklearn.conversion import as_tensor, convert
from tests.sklearn_regressor.cases import assert_close

VALUES, BOUNDS = st.floats(0.3, 3), st.sampled_from(["fixed", (1e-2, 1e2)])


def trees(columns):
    scales = VALUES | st.lists(VALUES, min_size=columns, max_size=columns)
    leaves = [
        st.builds(ConstantKernel, VALUES, BOUNDS),
        st.builds(WhiteKernel, VALUES, BOUNDS),
        st.builds(DotProduct, VALUES, BOUNDS),
        st.builds(RBF, scales, BOUNDS),
        st.builds(Matern, scales, BOUNDS, st.sampled_from([0.5, 1.5, 2.5, np.inf])),
        st.builds(RationalQuadratic, VALUES, VALUES, BOUNDS, BOUNDS),
        *([st.builds(ExpSineSquared, VALUES, VALUES, BOUNDS, BOUNDS)] if columns == 1 else []),
    ]
    return st.recursive(
        st.one_of(leaves), lambda part: st.builds(Sum, part, part) | st.builds(Product, part, part), max_leaves=6
    )


@pytest.mark.sampled(1)
@pytest.mark.parametrize("columns", [1, 3])
@given(st.data())
def test_any_tree_has_the_same_entries_and_gradient(columns, draws):
    torch.set_default_dtype(torch.float32)
    kernel, rng = draws.draw(trees(columns)) * draws.draw(trees(columns)), np.random.RandomState(0)
    x, other, weights = rng.randn(7, columns), rng.randn(4, columns), rng.randn(7, 7)
    x[1] = x[0]
    converted = convert(kernel, columns)
    matrix, (expected, gradient) = accelerate(converted.module)(as_tensor(x)).to_dense(), kernel(x, eval_gradient=True)
    assert_close(matrix.detach().numpy(), expected, 1e-12)
    assert_close(converted.module(as_tensor(x), as_tensor(other)).to_dense().detach().numpy(), kernel(x, other), 1e-12)
    ours = converted.theta_gradient((matrix * as_tensor(weights)).sum())
    np.testing.assert_allclose(ours, np.einsum("ij,ijk", weights, gradient), rtol=1e-9, atol=1e-12 * expected.max())
