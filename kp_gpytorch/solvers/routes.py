"""What a solver says of itself, so that `selection` can choose one without knowing any."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from enum import Enum, Flag, auto
from typing import NamedTuple

from torch import Tensor

from kp_gpytorch.solvers.base import Solver, TermSubset
from kp_gpytorch.solvers.problem import Problem

#: A compilation is kept on disk, so its time is spread over this many calls.
CALLS_PER_COMPILATION = 300
#: Below this noise, as a share of the prior variance, subtracting from that variance costs many digits.
LOW_NOISE_RATIO = 1e-6


class Work(Flag):
    """What a solver can be asked for, beside the methods that this calls."""

    LIKELIHOOD = auto()  #: `logdet`, and `inv_quad_logdet` of one column: a training step
    MARGINALS = auto()  #: `marginals`
    SOLVE = auto()  #: `solve`, `inv_quad` and `inv_quad_logdet`
    ROOT = auto()  #: `factor`
    LEAVE_ONE_OUT = auto()  #: `inverse_diagonal` and `solve`
    MULTIPLY = auto()  #: `matmul`
    CROSS = auto()  #: `cross_matmul`
    MEAN = auto()  #: the posterior's `fit`
    VARIANCE = auto()  #: its `variance` and `covariance`
    JOINT = auto()  #: its `joint`, in linear time

    PRODUCTS = MULTIPLY | CROSS
    REGRESSION = LIKELIHOOD | SOLVE | MEAN | VARIANCE
    ALL = REGRESSION | PRODUCTS | MARGINALS | ROOT | LEAVE_ONE_OUT | JOINT


class Job(NamedTuple):
    #: A route must serve all of it.
    work: Work
    #: How many new points there are, over their whole batch.
    new_points: int = 0
    #: For `Work.JOINT`, the new points (*batch, m, d), and the terms that are drawn there.
    points: Tensor | None = None
    subset: TermSubset = None
    #: The right-hand sides of a solve or a product, for each member of the problem's batch.
    columns: int = 1

    def repeats(self, share: float) -> float:
        """Return the factor by which the work grows, if each column after the first adds this share of it."""
        return 1 + share * (self.columns - 1)


LIKELIHOOD, SOLVE, MULTIPLY = Job(Work.LIKELIHOOD), Job(Work.SOLVE), Job(Work.MULTIPLY)


class Cost(NamedTuple):
    """The time and the memory that a job takes on two CPU cores, with no regard to which route is preferred.

    It comes from a formula and never from a clock, so that equal inputs take equal routes. The `costs` benchmark
    prints each route's estimate beside its time, and the formulas' constants are set to agree within a factor of three.
    """

    seconds: float
    bytes: float = 0.0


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
    """One way to solve a problem."""

    #: The `method` of its solvers.
    name: str
    serves: Work
    accuracy = Accuracy.EXACT
    #: Whether its time grows in proportion to the number of points.
    is_linear = True
    #: If not, it is asked only about problems with no batch, and the members of a batch take it in turn.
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
    def solver(self, problem: Problem, job: Job) -> Solver: ...

    def keeps_digits(self, problem: Problem) -> bool:
        """Return whether the solver is stable at this level of noise."""
        return problem.noise_ratio >= LOW_NOISE_RATIO

    def is_requested(self, problem: Problem) -> bool:
        """Whether the user has asked for it, so that it runs wherever it applies."""
        return False
