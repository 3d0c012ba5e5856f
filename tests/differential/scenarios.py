"""What a seed stands for: a model, its data, and a sequence of things that a user does with them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tests.differential.arithmetic import LADDER
from tests.differential.designs import NEW, are_active, draw_design, log_uniform, pick
from tests.differential.formulas import covariance
from tests.differential.trees import Grower, Node

FAMILIES = (
    *["line"] * 6,
    *["tasks"] * 4,
    *["stations", "grid", "multitask"] * 2,
    *("holes", "sparse grid", "scattered", "slopes"),
)
MEAN = "mean_module.raw_constant"


@dataclass(frozen=True, eq=False)
class State:
    """All that the right answers depend on. It is kept apart from the model, which could hold something stale."""

    kernel: Node
    likelihood: Node
    values: dict
    x: np.ndarray
    #: (n,) or (n, outputs), with NaN where an output is missing.
    y: np.ndarray
    #: Each point's noise, which is zero unless the likelihood's is fixed.
    noise: np.ndarray

    def rows(self, kept):
        return replace(self, x=self.x[kept], y=self.y[kept], noise=self.noise[kept])

    def followed_by(self, other):
        joined = {name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in ("x", "y", "noise")}
        return replace(self, **joined)


class Step(NamedTuple):
    #: The method of `models.User` that takes the step, and the way in which it does so.
    action: str
    manner: str
    #: The state after the step.
    state: State
    new: np.ndarray | None = None


class Scenario(NamedTuple):
    seed: int
    family: str
    start: State
    steps: list[Step]
    #: Whether the solvers are to treat the series as they do a long one. See `routes.as_if_long`.
    is_long: bool
    #: Whether the model is the last of a batch of two.
    is_batched: bool = False

    def __str__(self):
        start, steps = self.start, (f"{step.action} {step.manner}".strip() for step in self.steps)
        manners = ", as if long" * self.is_long + ", in a batch" * self.is_batched
        return (
            f"{self.family}, {start.y.shape} targets at times from {start.x[:, 0].min():.6g}{manners}\n{start.kernel}\n"
            f"{start.likelihood}, with a fixed noise of {start.noise.min():.1e}\n{', '.join(steps)}"
        )


def _targets(rng, state, noise):
    """Return a draw from the model, or a curve that it may fit badly."""
    if rng.random() < 0.3:
        curve = np.sin(7 * (state.x[:, 0] - state.x[0, 0]) / np.ptp(state.x[:, 0]) + state.x[:, 1:].sum(1))
        return (curve + pick(rng, noise**0.5, 0.1) * rng.normal(size=state.y.T.shape)).T
    with LADDER[0].in_force():
        matrix = covariance(state.kernel, "covar_module", (state.x, state.x), state.values, LADDER[0]).value
    matrix = matrix.astype(float)
    root = np.linalg.cholesky(matrix + np.diag(noise + 1e-12 * matrix.diagonal()))
    return (root @ rng.normal(size=len(root))).reshape(state.y.shape) + state.values[MEAN]


def _change(rng, state, spare):
    """Return a random step that changes the model, and the spare rows that are left."""
    action = pick(rng, "set_parameters", "set_parameters", "set_data", "copy", *["fantasise"] * 2 * bool(len(spare.x)))
    if action == "set_parameters":
        spread = pick(rng, 1e-3, 0.3, 1.0)
        names = rng.choice(list(state.values), rng.integers(1, 6))
        moved = state.values | {str(name): state.values[name] * np.exp(spread * rng.normal()) for name in names}
        return Step(action, pick(rng, "in place", "by state_dict"), replace(state, values=moved)), spare
    if action == "set_data":
        manner, order = pick(rng, "targets", "shuffled", "fewer"), rng.permutation(len(state.x))
        changed = {"targets": replace(state, y=-0.7 * state.y), "shuffled": state.rows(order)}
        return Step(action, manner, changed.get(manner, state.rows(np.sort(order[len(order) // 5 :])))), spare
    if action == "copy":
        return Step(action, pick(rng, "deep", "by pickle"), state), spare
    count = rng.integers(1, 4)
    return Step(action, "", state.followed_by(spare.rows(slice(count)))), spare.rows(slice(count, None))


def _steps(rng, state, spare, new):
    def training(state):
        return Step("train", "", state)

    def prediction(state):
        manner = pick(rng, "with no graph", "with no graph", "with a graph", "jointly")
        return Step("predict", manner, state, new[rng.permutation(NEW)[: pick(rng, 1, NEW, NEW, NEW)]])

    steps = [training(state), prediction(state)]
    for _ in range(pick(rng, 1, 1, 2)):
        for _ in range(pick(rng, 1, 1, 2)):
            step, spare = _change(rng, steps[-1].state, spare)
            steps.append(step)
        steps.append(pick(rng, training, prediction, prediction)(step.state))
    return steps


def draw_scenario(seed):
    rng = np.random.default_rng(seed)
    family = pick(rng, *FAMILIES)
    is_noisy = rng.random() > {"sparse grid": 0.85, "grid": 0.35, "line": 0.1}.get(family, 0)
    noise = is_noisy * log_uniform(rng, pick(rng, 1e-10, 1e-7), 1)
    tasks = int(rng.integers(2, 4)) if family == "multitask" or (family == "slopes" and rng.random() < 0.2) else 0
    outputs = max(tasks, 1) * (2 if family == "slopes" else 1)
    size = max(4, round(log_uniform(rng, pick(rng, 4, 30, 30, 30), 130) / outputs))

    design = draw_design(rng, family, size, may_tie=is_noisy)
    grower, x = Grower(rng, design), np.concatenate([design.x, design.spare])
    kernel, likelihood = grower.tree(family, is_noisy, tasks), grower.likelihood(noise, outputs)
    values = kernel.values("covar_module") | likelihood.values("likelihood") | {MEAN: rng.normal(size=1)}
    fixed = noise * log_uniform(rng, 1, pick(rng, 1, 1e3), len(x)) * (likelihood.kind == "fixed noise")
    everything = State(kernel, likelihood, values, x, np.zeros((len(x), outputs) if outputs > 1 else len(x)), fixed)
    everything.y[...] = _targets(rng, everything, noise)
    if outputs > 1 and rng.random() < 0.5:
        everything.y[~are_active(rng, (x[:, 0] - design.start) / design.span, outputs)] = np.nan

    start, spare = everything.rows(slice(len(design.x))), everything.rows(slice(len(design.x), None))
    steps = _steps(rng, start, spare, design.new)
    return Scenario(
        seed, family, start, steps, is_long=rng.random() < 0.5, is_batched=rng.random() < 0.1 * (outputs == 1)
    )
