"""The route of the neighbours."""

from dataclasses import replace

from kp_gpytorch.covariance.terms import columns_of
from kp_gpytorch.solvers.base import Solver
from kp_gpytorch.solvers.dense_route import cholesky_cost
from kp_gpytorch.solvers.iterative.routes import NystromRoute
from kp_gpytorch.solvers.jitter import Jitter
from kp_gpytorch.solvers.neighbours.choice import SplitProblem, predicting_needs_many_knots
from kp_gpytorch.solvers.neighbours.constants import NUGGET, SAMPLES
from kp_gpytorch.solvers.neighbours.finite_rank import Split
from kp_gpytorch.solvers.neighbours.repeats import MergedSolver, merge_repeats
from kp_gpytorch.solvers.neighbours.solver import NeighbourSolver
from kp_gpytorch.solvers.problem import Problem
from kp_gpytorch.solvers.routes import NOT_APPLICABLE, SOLVE, Accuracy, Cost, Job, Refusal, Route, Work
from kp_gpytorch.transforms import under_transform

#: The compiled loops take this share of the time of dense Cholesky on as many entries. The `costs` benchmark sets it.
_COMPILED_SHARE = 0.4


def _is_additive(problem: Problem) -> bool:
    """Return whether the local terms each have neighbours of their own, and conjugate gradients can serve them."""
    has_own_columns = len({columns_of(problem.covariance.terms[term]) for term in Split.of(problem).local}) > 1
    return has_own_columns and NystromRoute().refusal(problem, SOLVE) is None


class NeighbourRoute(Route):
    """Vecchia's approximation, for a model whose user has asked for it."""

    name, serves, accuracy, overhead = "neighbours", Work.ALL & ~Work.CROSS, Accuracy.APPROXIMATION, 3e-3
    needs = "a model that is not a sum for conjugate gradients, and no negative scale or noise"

    def refusal(self, problem: Problem, job: Job) -> Refusal | None:
        if problem.kernel_state.neighbours is None:
            return Refusal("To approximate in linear time, call kp_gpytorch.accelerate(model, neighbours=30).")
        if under_transform():
            return Refusal("The neighbours do not run under torch.func or forward mode. Use torch.autograd.")
        if not problem.size or min(problem.ranges.least_scale, problem.ranges.least_noise) < 0:
            return NOT_APPLICABLE
        return NOT_APPLICABLE if job.work in Work.REGRESSION and _is_additive(problem) else None

    def cost(self, problem: Problem, job: Job) -> Cost:
        split_problem, size = SplitProblem.of(problem), problem.size
        rungs, rank, factors = (
            split_problem.ladder,
            split_problem.terms.rank,
            max(1, len(split_problem.covariance.factors)),
        )
        group, shared, _, predicting = rungs[0]
        seconds = cholesky_cost(shared + group, -(-size // group), factors).seconds * job.repeats(1 / (shared + group))
        if job.work in Work.MEAN | Work.VARIANCE | Work.JOINT:
            # The search costs about a step. Then come the checks, and a factorisation for each cell or drawn point.
            seconds += cholesky_cost(min(size, 5 * predicting // 2), SAMPLES, factors).seconds
            # A drawn point has half the neighbours of a cell, and so a quarter of the entries.
            cells = (
                job.new_points / 4
                if job.work is Work.JOINT
                else min(job.new_points, size / group) + job.new_points / predicting
            )
            seconds += cholesky_cost(predicting, round(cells), factors).seconds

        # A root keeps each row's weights and loadings. The rest keeps the lists of neighbours and the search's
        # trees, about a hundred words for each row, and a few copies of the points.
        is_streamed = job.work in Work.LIKELIHOOD | Work.MARGINALS | Work.MEAN | Work.VARIANCE | Work.JOINT
        most = max(each.group + each.shared + each.knots for each in rungs) + rank
        kept = 96 + 4 * problem.x.shape[-1] if is_streamed else 3 * most
        # A check's list has up to three times a new point's neighbours.
        widest = cholesky_cost(min(size, max(max(3 * each.predicting, each.knots) for each in rungs)), 1, factors)
        # A drawn point keeps its weights and its loadings on the usual 8m knots, in about three copies.
        drawn = 3 * (9 * split_problem.neighbours + rank) * job.new_points * (job.work is Work.JOINT)
        of_finite = cholesky_cost(rank, 3, 1)
        return Cost(
            _COMPILED_SHARE * seconds + of_finite.seconds,
            8 * (size * kept + drawn) + widest.bytes + of_finite.bytes,
            scratch_bytes=widest.bytes,
        )

    def seconds_of_many_knots(self, problem: Problem) -> float:
        """Return the further time that a posterior takes if it `needs_many_knots`."""
        split_problem = SplitProblem.of(problem)
        costly = filter(split_problem.has_many_knots, split_problem.ladder)
        return sum(cholesky_cost(each.knots + 5 * each.predicting // 2, SAMPLES, 1).seconds for each in costly)

    def needs_many_knots(self, problem: Problem) -> bool:
        """Return whether a posterior misses its aim with few knots. This runs the numerical check."""
        return predicting_needs_many_knots(merge_repeats(problem)[0])

    def solver(self, problem: Problem, job: Job) -> Solver:
        if job.work is Work.ROOT and not problem.is_noisy and problem.jitter is not Jitter.NEVER:
            # GPyTorch draws from a smooth prior however close its points are, by adding jitter.
            variance = problem.covariance.variance_at(problem.x.double()).detach().unsqueeze(-1)
            problem = replace(problem, noise=NUGGET * variance + 1e-300, jitter=Jitter.ALWAYS)
        merged, labels = merge_repeats(problem)
        solver = NeighbourSolver(merged)
        return solver if labels is None else MergedSolver(problem, merged, labels, solver)
