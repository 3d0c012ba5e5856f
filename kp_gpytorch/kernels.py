"""The kernels."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import mul
from typing import Any

from gpytorch import settings as gpytorch_settings
from gpytorch.kernels import AdditiveKernel, Kernel, ProductKernel, ScaleKernel
from linear_operator import to_linear_operator
from linear_operator.operators import LinearOperator
from torch import Tensor

from kp_gpytorch.diagnostics import require_finite_inputs
from kp_gpytorch.operators.kernel import kernel_matrix
from kp_gpytorch.prediction.strategy import prediction_strategy
from kp_gpytorch.solvers.matern import order_of
from kp_gpytorch.structure.memory import Memory

METHODS = ("auto", "packets", "state_space")


def is_structured(kernel: Any) -> bool:
    """Whether a kernel is built from KPMaternKernels alone, by sums, products and scaling."""
    if isinstance(kernel, ScaleKernel):
        return is_structured(kernel.base_kernel)
    if isinstance(kernel, AdditiveKernel | ProductKernel):
        return all(map(is_structured, kernel.kernels))
    return isinstance(kernel, KPMaternKernel)


class _StructuredKernel(Kernel):
    """Predicts with our strategy, and keeps doing so in sums and products with others of its kind."""

    def prediction_strategy(
        self, train_inputs: Any, train_prior_dist: Any, train_labels: Tensor, likelihood: Any
    ) -> Any:
        return prediction_strategy(train_inputs, train_prior_dist, train_labels, likelihood)

    def __add__(self, other: Kernel) -> AdditiveKernel:
        total = super().__add__(other)
        return KPAdditiveKernel(*total.kernels) if is_structured(other) else total

    def __mul__(self, other: Kernel) -> ProductKernel:
        product = super().__mul__(other)
        return KPProductKernel(*product.kernels) if is_structured(other) else product


class KPMaternKernel(_StructuredKernel):
    """A Matérn kernel whose Gaussian process is exact in O(n) time. It replaces `gpytorch.kernels.MaternKernel`.

    **With d > 1 inputs this is the product of d one-dimensional Matérn kernels, not GPyTorch's radial kernel.**
    The cost is then linear on full and sparse grids, and that of dense Cholesky on scattered points.

    Inputs are (n,) or (*batch, n, d), in any order. It computes in float64 and returns the inputs' dtype.

    :param nu: the smoothness: 0.5, 1.5, 2.5, 3.5 or 4.5, or one of those for each input dimension.
    :param method: "packets" for the paper's banded algebra, "state_space" for the factored form, or "auto" for the
        faster of those that are accurate. Forced packets warn where they lose accuracy.
    :param kwargs: `MaternKernel`'s: ``ard_num_dims``, ``batch_shape``, ``active_dims``, ``lengthscale_prior`` and
        ``lengthscale_constraint``.
    """

    has_lengthscale = True

    def __init__(self, nu: float | Sequence[float] = 2.5, method: str = "auto", **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.nu = tuple(nu) if isinstance(nu, Sequence) and not isinstance(nu, str) else nu
        self.method = method
        self._memory = Memory()
        self._orders(len(self.nu) if isinstance(self.nu, tuple) else 1)

    def _orders(self, dimensions: int) -> tuple[int, ...]:
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, not {self.method!r}.")
        if not isinstance(self.nu, tuple):
            return (order_of(self.nu),) * dimensions
        if len(self.nu) != dimensions:
            raise ValueError(
                f"nu has {len(self.nu)} entries for inputs of {dimensions} dimensions. Give one for each, or a number."
            )
        return tuple(map(order_of, self.nu))

    def __call__(self, x1: Tensor, x2: Tensor | None = None, *args: Any, **kwargs: Any) -> Any:
        # Not within GPyTorch's evaluate_kernel, where an error would erase active_dims. The operators check there.
        if gpytorch_settings.lazily_evaluate_kernels.on() and self.active_dims is None:
            for x in (x1,) if x2 is None else (x1, x2):
                require_finite_inputs(x)
        return super().__call__(x1, x2, *args, **kwargs)

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor | LinearOperator:
        lengthscale = self.lengthscale
        # Integer times would lose digits in float32.
        left, right = (x if x.is_floating_point() else x.double() for x in (x1, x2))
        if last_dim_is_batch:
            left, right, lengthscale = (matrix.mT.unsqueeze(-1) for matrix in (left, right, lengthscale))
        terms = (self._orders(left.shape[-1]),)
        matrix = kernel_matrix(
            left, right, lengthscale=lengthscale, scales=None, terms=terms, preference=self.method, memory=self._memory
        )
        return matrix._diagonal() if diag else matrix


class KPAdditiveKernel(_StructuredKernel, AdditiveKernel):
    """A sum of `KPMaternKernel`s, or products of them, each scaled or not and on its own ``active_dims``.

    Terms that all read one input are exact, in O(n). Otherwise, with noise, conjugate gradients run on a
    linear-time product: 1-D terms may have scattered inputs, and each larger term needs a grid in its dimensions.
    """

    def __init__(self, *kernels: Kernel) -> None:
        if not kernels or not all(map(is_structured, kernels)):
            raise TypeError(
                "KPAdditiveKernel takes one or more KPMaternKernels, scaled or not. "
                "Add any other kernel with +, at stock cost."
            )
        super().__init__(*kernels)


class KPProductKernel(_StructuredKernel, ProductKernel):
    """What ``*`` gives. Unlike `ProductKernel`, it leaves the covariance of test and training points lazy."""

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor | LinearOperator:
        factors = [kernel(x1, x2, diag=diag, **params) for kernel in self.kernels]
        return reduce(mul, factors if diag else [to_linear_operator(factor).evaluate_kernel() for factor in factors])
