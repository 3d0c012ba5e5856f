"""The semiseparable solver, which sends each operation down one of two paths.

Both paths run the block Cholesky factorisation of `cholesky`, and neither knows of the other. The torch path does
everything, on any device. The compiled path is quicker, and does less:

    operation                                 the compiled path has gradients in
    likelihoods and solves                    everything, to first order
    products, and the diagonal of K⁻¹         nothing
    posterior means and variances             the new points, to first order

Other gradients and other operations take the torch path. So does an operation in which the compiled path meets an
unstable pivot, because the torch path decides whether to warn, to add jitter or to raise.

The compiled path takes a whole batch, and the torch path one member at a time. So in a batch only the unstable members
leave the compiled path, and short series go to dense Cholesky instead, which is batched and quicker for them.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np
import torch
from torch import Tensor

from kp_gpytorch.diagnostics import CHOLESKY_SIZE
from kp_gpytorch.interrupts import interrupts_deferred
from kp_gpytorch.solvers.base import Function, Posterior, Solver, TermSubset, lazy
from kp_gpytorch.solvers.batches import StackedSolver
from kp_gpytorch.solvers.dense import SolvePosterior
from kp_gpytorch.solvers.dense_route import DenseRoute
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import SOLVE
from kp_gpytorch.solvers.semiseparable.cholesky import UnstablePivotError
from kp_gpytorch.solvers.semiseparable.grouped import GroupedSolver, Part
from kp_gpytorch.solvers.semiseparable.groups import Integers, folded
from kp_gpytorch.solvers.semiseparable.torch_path import TorchPath

if TYPE_CHECKING:
    from kp_gpytorch.solvers.semiseparable.recurrence.compiled_path import CompiledPath, CompiledPosterior

_Compiled = TypeVar("_Compiled")
_Torch = TypeVar("_Torch")
_Result = TypeVar("_Result")


#: Dense Cholesky takes members together up to this many entries in all, which is 32 MB for each copy.
DENSE_ENTRIES = 2**22


class _Paths(Generic[_Compiled, _Torch]):
    """Two implementations of the same operations. Beside a compiled one, that in torch is built on first use.

    If only some members of a batch are stable, ``build_apart`` makes a third from their mask, which then does all.
    """

    def __init__(
        self, compiled: _Compiled | None, build_torch: Callable[[], _Torch], build_apart: Callable[[Tensor], _Torch]
    ) -> None:
        self.compiled, self._build_torch, self._build_apart = compiled, build_torch, build_apart
        self._apart: _Torch | None = None
        if compiled is None:
            self.torch = build_torch()

    @lazy
    def torch(self) -> _Torch:
        return self._build_torch()

    def apart(self, is_stable: Tensor) -> _Torch:
        self._apart = self._apart or self._build_apart(is_stable)
        return self._apart

    def run(self, operation: Callable[[_Compiled | _Torch], _Result], needs_torch: bool = False) -> _Result:
        """Apply the operation to the compiled path if that is allowed and stable, and otherwise to the torch path."""
        if self.compiled is None or needs_torch:
            return operation(self.torch)
        if self._apart is not None:
            return operation(self._apart)
        try:
            return operation(self.compiled)
        except UnstablePivotError as error:
            is_stable = error.is_stable
        return operation(self.apart(is_stable) if is_stable.any() else self.torch)


def parts_in_torch(members: Integers, size: int, time: int) -> list[Part]:
    """Return the parts that solve these members of a batch without the compiled path."""
    if size > CHOLESKY_SIZE:
        return [Part(member, partial(_one_in_torch, time)) for member in members[:, None]]
    pieces = min(len(members), -(-len(members) * size**2 // DENSE_ENTRIES))
    return [Part(piece, _dense) for piece in np.array_split(members, pieces)]


def _one_in_torch(time: int, member: Problem) -> Solver:
    return StackedSolver([TorchPath(member.first, time)], -1)


def _dense(members: Problem) -> Solver:
    return DenseRoute(why_dense=lambda problem, job: None).solver(members, SOLVE)


def _torch_path(problem: Problem, time: int) -> Solver:
    if not problem.batch:
        return TorchPath(problem, time)
    return GroupedSolver(problem, parts_in_torch(np.arange(problem.members), problem.size, time), "blocks")


def _stable_apart(problem: Problem, time: int, is_stable: Tensor) -> Solver:
    """Return a solver that leaves the stable members of a batch on the compiled path."""
    stable, unstable = (np.flatnonzero(mask.numpy()) for mask in (is_stable, ~is_stable))
    compiled = Part(stable, partial(SemiseparableSolver, time=time, use_compiled=True))
    return GroupedSolver(problem, [compiled, *parts_in_torch(unstable, problem.size, time)], "recurrence")


def _paths_of(problem: Problem, time: int, use_compiled: bool, whole: Problem) -> _Paths[CompiledPath, Solver]:
    """Return the paths of a problem, which is the ``whole`` one, or that with its seasons folded."""
    compiled = _compiled_path(problem, time) if use_compiled else None
    return _Paths(compiled, partial(_torch_path, problem, time), partial(_stable_apart, whole, time))


def _compiled_path(problem: Problem, time: int) -> CompiledPath:
    # This imports numba, which takes time that other models need not spend.
    with interrupts_deferred():
        from kp_gpytorch.solvers.semiseparable.recurrence.compiled_path import CompiledPath

    return CompiledPath(problem, time)


class SemiseparableSolver(Solver):
    """The solver of a problem with at most one batch axis, whose points are sorted along the column ``time``.

    ``use_compiled`` needs numba, tensors on the CPU, and a problem that is not torch-only and has no `TrainingSide`.
    With it, seasons on a lattice are folded for all work that stays at the problem's own points.
    """

    has_root = True

    def __init__(self, problem: Problem, time: int, use_compiled: bool = False) -> None:
        self.method = "recurrence" if use_compiled else "blocks"
        self._problem, self._time, self.guard = problem, time, problem.guard
        self._at_own_points = folded(problem) if use_compiled else problem
        self._paths = _paths_of(self._at_own_points, time, use_compiled, problem)

    @lazy
    def _unfolded(self) -> _Paths[CompiledPath, Solver]:
        """The paths that hold at new points too, and whose torch path has second derivatives."""
        problem = self._problem
        return self._paths if self._at_own_points is problem else _paths_of(problem, self._time, True, problem)

    def inv_quad_logdet(self, target: Tensor, mean: Tensor | None = None) -> tuple[Tensor, Tensor]:
        return self._paths.run(lambda path: path.inv_quad_logdet(target, mean))

    def inv_quad(self, rhs: Tensor) -> Tensor:
        return self._paths.run(lambda path: path.inv_quad(rhs))

    def logdet(self) -> Tensor:
        return self._paths.run(lambda path: path.logdet())

    def solve(self, rhs: Tensor) -> Tensor:
        return self._paths.run(lambda path: path.solve(rhs))

    def matmul(self, rhs: Tensor) -> Tensor:
        if self._problem.batch or self._is_differentiated(rhs):
            return self._unfolded.torch.matmul(rhs)
        return self._paths.run(lambda path: path.matmul(rhs))

    def inverse_diagonal(self) -> Tensor:
        if self._is_differentiated():
            return self._unfolded.torch.inverse_diagonal()
        return self._paths.run(lambda path: path.inverse_diagonal())

    def marginals(self, x: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        needs_torch = x.dim() > 2 + len(self._problem.batch) or not self._can_fit(self._paths.compiled, residual)
        return self._paths.run(lambda path: path.marginals(x, residual), needs_torch)

    def cross_matmul(self, rhs: Tensor) -> Function:
        return self._unfolded.torch.cross_matmul(rhs)

    def factor(self, rhs: Tensor, inverse: bool = False, transposed: bool = False) -> Tensor:
        return self._unfolded.torch.factor(rhs, inverse, transposed)

    def redrawn(self, samples: Tensor) -> Tensor:
        return self._unfolded.torch.redrawn(samples)

    def posterior(self, subset: TermSubset = None) -> Posterior:
        paths = self._unfolded
        if paths.compiled is None:
            return paths.torch.posterior(subset)
        return _TwoPathPosterior(
            _Paths(
                paths.compiled.posterior(subset),
                lambda: paths.torch.posterior(subset),
                lambda is_stable: paths.apart(is_stable).posterior(subset),
            ),
            partial(self._posterior_for_covariances, subset),
            partial(self._can_fit, paths.compiled),
            self._problem.requires_grad,
        )

    def _is_differentiated(self, *others: Tensor) -> bool:
        return torch.is_grad_enabled() and (self._problem.requires_grad or any(each.requires_grad for each in others))

    def _can_fit(self, compiled: CompiledPath | None, residual: Tensor) -> bool:
        """Return whether the compiled smoother can condition on these observations, (*batch, n).

        It has gradients in the new points alone, and takes as many sets of observations as fit in one sweep.
        """
        if compiled is None or self._problem.requires_grad or residual.requires_grad:
            return False
        return compiled.by_member(residual.unsqueeze(-1)).shape[:-3].numel() <= compiled.columns_per_sweep

    def _posterior_for_covariances(self, subset: TermSubset) -> Posterior:
        problem = self._problem
        if not problem.batch:
            return self._factorised_torch_path.posterior(subset)
        if problem.size > CHOLESKY_SIZE:
            return self._unfolded.torch.posterior(subset)
        # Short series take a solve for each new point, all in one call.
        return SolvePosterior(self, problem.x.double(), problem.covariance, subset)

    @lazy
    def _factorised_torch_path(self) -> Solver:
        """A torch path that starts from the compiled factorisation, if there is one, and so needs no sweep."""
        compiled = self._unfolded.compiled
        checkpoints = None if compiled is None or self._problem.requires_grad else compiled.checkpoints()
        return self._unfolded.torch if checkpoints is None else TorchPath(self._problem, self._time, checkpoints)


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
