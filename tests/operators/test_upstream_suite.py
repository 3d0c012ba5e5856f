"""linear_operator's own suite, in float64 and with its tolerances tightened by several orders."""

import unittest

import pytest
import torch
from linear_operator.test import linear_operator_test_case as upstream

from kp_gpytorch import KPAdditiveKernel, KPMaternKernel, full_grid, sparse_grid
from tests.support import DenseMatern, scaled

# sqrt_inv_matmul runs linear_operator's own iterations. Elsewhere the suite itself asserts that they do not run.
pytestmark = pytest.mark.filterwarnings("ignore::kp_gpytorch.ApproximateFallbackWarning")

TIGHT = {"rtol": 1e-8, "atol": 1e-9}


class Tightened:
    seed = 0
    should_call_cg = False
    should_call_lanczos = False
    should_call_lanczos_diagonalization = False
    should_test_sample = True
    tolerances = {  # noqa: RUF012
        **dict.fromkeys(upstream.LinearOperatorTestCase.tolerances, TIGHT),
        "sample": {"rtol": 0.05, "atol": 0.05},
        "symeig": {"double": TIGHT, "float": upstream.LinearOperatorTestCase.tolerances["symeig"]["float"]},
    }

    def assertAllClose(self, first, second, rtol=1e-8, atol=1e-9, equal_nan=False):
        if first.dtype != torch.float64:
            rtol, atol = max(rtol, 1e-5), max(atol, 1e-6)
        super().assertAllClose(first, second, rtol, atol, equal_nan)

    def evaluate_linear_op(self, operator):
        """The textbook formula, on the operator's own tensors so that their gradients can be compared."""
        matrix = 0
        for term, scale in zip(operator.terms, operator.scales.split(1, -1)):
            unit = DenseMatern(tuple(factor.order - 0.5 for factor in term)).requires_grad_(False)
            unit.lengthscale = 1.0
            columns, slots = [factor.columns[0] for factor in term], [factor.slots[0] for factor in term]
            left, right = (points[..., columns] / operator.parameters[..., slots] for points in operator.points)
            matrix = matrix + unit.forward(left, right) * scale
        if operator.noise is not None:
            matrix = matrix + operator.noise * torch.eye(matrix.shape[-1])
        return matrix.to(operator.dtype)


def points(*batch):
    return ((torch.randperm(7) + 0.5 * torch.rand(*batch, 7)) / 7).unsqueeze(-1)


def operator(x, noise=None, **kwargs):
    matrix = scaled(KPMaternKernel, **{"lengthscale": 0.15, **kwargs})(x).evaluate_kernel()
    return matrix if noise is None else matrix.add_diagonal(noise)


class TestStateSpace(Tightened, upstream.LinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return operator(points(), method="state_space")


class TestPacketsWithNoise(Tightened, upstream.LinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return operator(points(), torch.rand(7), method="packets", nu=1.5)


class TestBatchOfInputs(Tightened, upstream.LinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return operator(points(3), torch.tensor(0.1))


class TestBroadcastBatches(Tightened, upstream.LinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return operator(
            points(2, 1), torch.rand(3, 7), batch_shape=torch.Size([3]), lengthscale=torch.rand(3, 1, 1) + 0.1
        )


class TestStackedTerms(Tightened, upstream.LinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return KPAdditiveKernel(scaled(KPMaternKernel, 0.5, 0.1), scaled(KPMaternKernel, 1.5, 1.0))(
            points()
        ).evaluate_kernel()


class TestFullGrid(Tightened, upstream.LinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return operator(full_grid([0.0, 0.3, 0.5], [0.1, 0.4]), nu=1.5)


class TestSparseGrid(Tightened, upstream.LinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        # Without symmetries, so that the suite's own reference can differentiate its eigenvectors.
        return operator(sparse_grid(2, 3) ** torch.tensor([1.2, 0.7]), nu=1.5)


class TestCross(Tightened, upstream.RectangularLinearOperatorTestCase, unittest.TestCase):
    def create_linear_op(self):
        return scaled(KPMaternKernel)(points(3)[:, :5], points()).evaluate_kernel()
