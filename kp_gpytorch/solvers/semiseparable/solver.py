"""The semiseparable solver, which sends each operation down one of two paths.

Both paths run the block Cholesky factorisation of `cholesky`, and neither knows of the other. The torch path does
everything, on any device. The compiled path is quicker, and does less:

    operation                                 the compiled path has gradients in
    likelihoods and solves                    everything, to first order
    products, and the diagonal of K⁻¹         nothing
    posterior means and variances             the new points, to first order

Other gradients and other operations take the torch path. So does an operation in which the compiled path meets an
unstable pivot, because the torch path decides whether to warn, to add jitter or to raise.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, Generic, TypeVar

import torch
from torch import Tensor

from kp_gpytorch.interrupts import interrupts_deferred
from kp_gpytorch.solvers.base import Function, Posterior, Solver, TermSubset, lazy
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.semiseparable.cholesky import UnstablePivotError
from kp_gpytorch.solvers.semiseparable.torch_path import TorchPath

if TYPE_CHECKING:
    from kp_gpytorch.solvers.semiseparable.recurrence.compiled_path import CompiledPath, CompiledPosterior

_Compiled = TypeVar("_Compiled")
_Torch = TypeVar("_Torch")
_Result = TypeVar("_Result")


class _Paths(Generic[_Compiled, _Torch]):
    """Two implementations of the same operations. Beside a compiled one, that in torch is built on first use."""

    def __init__(self, compiled: _Compiled | None, build_torch: Callable[[], _Torch]) -> None:
        self.compiled, self._build_torch = compiled, build_torch
        if compiled is None:
            self.torch = build_torch()

    @lazy
    def torch(self) -> _Torch:
        return self._build_torch()

    def run(self, operation: Callable[[_Compiled | _Torch], _Result], needs_torch: bool = False) -> _Result:
        """Apply the operation to the compiled path if that is allowed and stable, and otherwise to the torch path."""
        if self.compiled is not None and not needs_torch:
            with suppress(UnstablePivotError):
                return operation(self.compiled)
        return operation(self.torch)


def _compiled_path(problem: Problem, time: int) -> CompiledPath:
    # This imports numba, which takes time that other models need not spend.
    with interrupts_deferred():
        from kp_gpytorch.solvers.semiseparable.recurrence.compiled_path import CompiledPath

    return CompiledPath(problem, time)


class SemiseparableSolver(Solver):
    """The solver of a problem with no batch, whose points are sorted along the column ``time``.

    ``use_compiled`` needs numba, tensors on the CPU, and a problem that is not torch-only and has no `TrainingSide`.
    """

    has_root = True

    def __init__(self, problem: Problem, time: int, use_compiled: bool = False) -> None:
        self.method = "recurrence" if use_compiled else "blocks"
        self._problem, self._time, self.guard = problem, time, problem.guard
        compiled = _compiled_path(problem, time) if use_compiled else None
        self._paths = _Paths(compiled, partial(TorchPath, problem, time))

    def inv_quad_logdet(self, target: Tensor, mean: Tensor | None = None) -> tuple[Tensor, Tensor]:
        return self._paths.run(lambda path: path.inv_quad_logdet(target, mean))

    def inv_quad(self, rhs: Tensor) -> Tensor:
        return self._paths.run(lambda path: path.inv_quad(rhs))

    def logdet(self) -> Tensor:
        return self._paths.run(lambda path: path.logdet())

    def solve(self, rhs: Tensor) -> Tensor:
        return self._paths.run(lambda path: path.solve(rhs))

    def matmul(self, rhs: Tensor) -> Tensor:
        return self._paths.run(lambda path: path.matmul(rhs), needs_torch=self._is_differentiated(rhs))

    def inverse_diagonal(self) -> Tensor:
        return self._paths.run(lambda path: path.inverse_diagonal(), needs_torch=self._is_differentiated())

    def marginals(self, x: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        needs_torch = x.dim() > 2 or not self._compiled_can_fit(residual)
        return self._paths.run(lambda path: path.marginals(x, residual), needs_torch)

    def cross_matmul(self, rhs: Tensor) -> Function:
        return self._paths.torch.cross_matmul(rhs)

    def factor(self, rhs: Tensor, inverse: bool = False, transposed: bool = False) -> Tensor:
        return self._paths.torch.factor(rhs, inverse, transposed)

    def redrawn(self, samples: Tensor) -> Tensor:
        return self._paths.torch.redrawn(samples)

    def posterior(self, subset: TermSubset = None) -> Posterior:
        paths = self._paths
        if paths.compiled is None:
            return paths.torch.posterior(subset)
        return _TwoPathPosterior(
            _Paths(paths.compiled.posterior(subset), lambda: paths.torch.posterior(subset)),
            lambda: self._factorised_torch_path.posterior(subset),
            self._compiled_can_fit,
            self._problem.requires_grad,
        )

    def _is_differentiated(self, *others: Tensor) -> bool:
        return torch.is_grad_enabled() and (self._problem.requires_grad or any(each.requires_grad for each in others))

    def _compiled_can_fit(self, residual: Tensor) -> bool:
        """Return whether the compiled smoother can condition on these observations, (*batch, n).

        It has gradients in the new points alone, and takes as many sets of observations as fit in one sweep.
        """
        compiled = self._paths.compiled
        if compiled is None or self._problem.requires_grad or residual.requires_grad:
            return False
        return residual.shape[:-1].numel() <= compiled.columns_per_sweep

    @lazy
    def _factorised_torch_path(self) -> TorchPath:
        """A torch path that starts from the compiled factorisation, if there is one, and so needs no sweep."""
        compiled = self._paths.compiled
        checkpoints = None if compiled is None or self._problem.requires_grad else compiled.checkpoints()
        return self._paths.torch if checkpoints is None else TorchPath(self._problem, self._time, checkpoints)


class _TwoPathPosterior(Posterior):
    """The posterior of a solver with a compiled path, which serves means and variances. The rest runs in torch."""

    def __init__(
        self,
        paths: _Paths[CompiledPosterior, Posterior],
        build_factorised: Callable[[], Posterior],
        compiled_can_fit: Callable[[Tensor], bool],
        requires_grad: bool,
    ) -> None:
        self._paths, self._build_factorised = paths, build_factorised
        self._compiled_can_fit, self._requires_grad = compiled_can_fit, requires_grad

    @lazy
    def _factorised(self) -> Posterior:
        return self._build_factorised()

    def fit(self, residual: Tensor) -> Function:
        return self._paths.run(lambda path: path.fit(residual), needs_torch=not self._compiled_can_fit(residual))

    def variance(self, x: Tensor) -> Tensor:
        return self._paths.run(lambda path: path.variance(x), needs_torch=self._requires_grad)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        return self._factorised.covariance(left, right)

    def joint(self, x: Tensor, noise: Tensor) -> Solver | None:
        return self._paths.torch.joint(x, noise)
