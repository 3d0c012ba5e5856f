"""The interface of a route: what one kind of solver says of itself, so that `selection` can choose among them.

The caller describes what it needs as a `Job`. Each `Route` answers with a `Refusal` or a `Cost`, and only the route
that is chosen builds its `Solver`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, Flag, auto
from typing import Any, NamedTuple

from torch import Tensor

from kp_gpytorch.solvers.base import Solver, TermSubset
from kp_gpytorch.solvers.bound import Binding
from kp_gpytorch.solvers.problem import Problem

#: Compiled loops are kept on disk, so a cost spreads their compile time over this many calls. The value is a judgement:
#: a larger one favours long fits, and a smaller one favours a first result.
CALLS_PER_COMPILATION = 300
#: Below this `Problem.noise_ratio`, a solver that subtracts from the prior variance counts as unstable. Its relative
#: error is about 1e-16 over the ratio, which is 1e-10 here.
LOW_NOISE_RATIO = 1e-6


class Work(Flag):
    """The kinds of work that a solver can be asked for. Each lists the methods of `Solver` that it calls."""

    LIKELIHOOD = auto()  #: `logdet`, and `inv_quad_logdet` of one column: a training step
    MARGINALS = auto()  #: `marginals`
    SOLVE = auto()  #: `solve`, `inv_quad` and `inv_quad_logdet`
    ROOT = auto()  #: `factor`
    LEAVE_ONE_OUT = auto()  #: `inverse_diagonal` and `solve`
    MULTIPLY = auto()  #: `matmul`
    CROSS = auto()  #: `cross_matmul`
    MEAN = auto()  #: the posterior's `fit`
    VARIANCE = auto()  #: the posterior's `variance` and `covariance`
    JOINT = auto()  #: the posterior's `joint`, in linear time

    PRODUCTS = MULTIPLY | CROSS
    REGRESSION = LIKELIHOOD | SOLVE | MEAN | VARIANCE
    ALL = REGRESSION | PRODUCTS | MARGINALS | ROOT | LEAVE_ONE_OUT | JOINT


class Job(NamedTuple):
    """What is asked of a solver, with the sizes on which its cost depends."""

    #: A route must serve every kind of work in these flags.
    work: Work
    #: The number of test points, over their whole batch.
    new_points: int = 0
    #: For `Work.JOINT`, the test points themselves, (*batch, m, d).
    points: Tensor | None = None
    #: The terms of the sum that are predicted.
    subset: TermSubset = None
    #: The number of right-hand sides in a solve or a product, for each member of the problem's batch.
    columns: int = 1
    #: In a planned training step, what the route's `bind` has returned.
    binding: Binding[Any] | None = None

    def repeats(self, share: float) -> float:
        """Return the factor by which the work grows, if each column after the first adds this share of it."""
        return 1 + share * (self.columns - 1)


#: The commonest jobs, each with one right-hand side and no test points.
LIKELIHOOD, SOLVE, MULTIPLY = Job(Work.LIKELIHOOD), Job(Work.SOLVE), Job(Work.MULTIPLY)


class Cost(NamedTuple):
    """The time and the memory that a job takes on two CPU cores, with no regard to which route is preferred.

    It comes from a formula and never from a clock, so that equal inputs take equal routes. The `costs` benchmark
    prints each route's estimate beside its time, and the formulas' constants are set to agree within a factor of three.
    """

    seconds: float
    #: The most memory that is held at once, with what autograd keeps for the backward pass.
    bytes: float = 0.0
    #: The part of that memory which is free again before the next member of a batch is solved.
    scratch_bytes: float = 0.0


@dataclass(frozen=True)
class Refusal:
    """A route's answer that it cannot do a job."""

    #: The cause and the cure, for the warning that the job is done densely.
    reason: str = ""


#: The refusal of a route that is meant for other models, and so has no advice for this one.
NOT_APPLICABLE = Refusal()


class Accuracy(Enum):
    """How a route's results relate to those of dense Cholesky. `selection` has a policy for each kind."""

    EXACT = auto()  #: They are equal, up to rounding.
    ESTIMATE = auto()  #: Solves are iterated to a tolerance, and the log-determinant has a standard error.
    APPROXIMATION = auto()  #: They are those of a nearby model.


class Route(ABC):
    """One kind of solver, as `selection` sees it: where it applies, what it costs, and how to build it."""

    #: The `method` of its solvers.
    name: str
    #: The work that its solvers can do.
    serves: Work
    #: What a model must be for it to apply. `explain` says "It needs" and this, if a refusal gives no reason.
    needs: str
    #: Whether it is of use only on several columns, so that `explain` does not mention it for a model of one.
    needs_several_columns = False
    #: The values of a kernel's ``method`` that it follows, along its line or along each axis of its grid.
    follows: tuple[str, ...] = ()
    accuracy = Accuracy.EXACT
    #: Whether its time grows in proportion to the number of points.
    is_linear = True
    #: Whether it solves a whole batch at once. If not, it is asked only about problems with no batch, and the members
    #: of a batch are solved one by one.
    takes_batches = False
    #: The seconds that it takes at any size.
    overhead: float

    def least_seconds(self, problem: Problem) -> float:
        """Return a quick lower bound on any job's cost. If another route beats it, this one is not asked."""
        return self.overhead

    @abstractmethod
    def refusal(self, problem: Problem, job: Job) -> Refusal | None:
        """Return why the route cannot do the job, or None if it can."""

    @abstractmethod
    def cost(self, problem: Problem, job: Job) -> Cost:
        """Return the cost beyond the `overhead`, with a share of any compiling."""

    @abstractmethod
    def solver(self, problem: Problem, job: Job) -> Solver:
        """Return the solver, for a job that the route does not refuse."""

    def is_settled(self, problem: Problem) -> bool:
        """Return whether its answers depend on the parameters and the noise only through `selection.regime_of`.

        A plan then asks it once. Otherwise it is asked at each step, unless it cannot win.
        """
        return False

    def bind(self, problem: Problem) -> Binding[Any] | None:
        """Return a quicker form of the likelihood for a plan to keep, if it has one. `solver` gets it in the job."""
        return None

    def pair_seconds(self, problem: Problem, size: int) -> float:
        """Return the time for each entry of the dense posterior covariance of ``size`` points, beyond its diagonal."""
        return 2e-8

    def method(self, problem: Problem) -> str:
        """Return the `method` of the solver that it would build."""
        return self.name

    def is_stable(self, problem: Problem) -> bool:
        """Return whether the solver is stable at this level of noise."""
        return problem.noise_ratio >= LOW_NOISE_RATIO

    def is_requested(self, problem: Problem) -> bool:
        """Return whether a setting asks for this route, so that it runs wherever it applies."""
        return False
