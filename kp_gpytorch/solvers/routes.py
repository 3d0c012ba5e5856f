"""What a solver says of itself, so that `selection` can choose one without knowing any."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Literal, NamedTuple

from kp_gpytorch.solvers.base import Solver
from kp_gpytorch.solvers.problem import Problem


class Job(NamedTuple):
    """What a solver is wanted for."""

    #: "likelihood" is a training step. "solve" covers roots and leave-one-out, and "multiply" needs no factorisation.
    kind: Literal["likelihood", "solve", "multiply", "predict"]
    #: The points of a prediction, over its whole batch.
    new_points: int = 0
    #: How many of those are drawn or scored together.
    joint_points: int = 0


LIKELIHOOD, SOLVE, MULTIPLY = Job("likelihood"), Job("solve"), Job("multiply")


class Cost(NamedTuple):
    """From a formula, never from a clock, so that equal inputs take equal routes. A factor of three is close enough."""

    seconds: float
    bytes: float = 0.0


class Route(ABC):
    """One way to solve a problem."""

    #: The `method` of its solvers.
    name: str
    is_exact = True
    #: If not, it is asked only about problems with no batch, and the members of a batch take it in turn.
    takes_batches = False
    #: The seconds that it takes at any size. Where another route is done by then, this one is not asked.
    overhead: float

    @abstractmethod
    def refusal(self, problem: Problem, job: Job) -> str | None:
        """Why it does not apply, in words for a warning. They are empty if it is meant for other models."""

    @abstractmethod
    def cost(self, problem: Problem, job: Job) -> Cost:
        """Beyond the `overhead`, with a share of any compiling."""

    @abstractmethod
    def solver(self, problem: Problem) -> Solver: ...
