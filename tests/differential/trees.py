"""Random trees of kernels, as plain descriptions. `models` builds them, and `formulas` evaluates them."""

from dataclasses import dataclass, field, replace

import numpy as np

from tests.differential.arithmetic import LADDER
from tests.differential.designs import log_uniform, pick
from tests.differential.formulas import covariance

MARKOV = ("matern", "matern", "matern", "radial matern", "oscillator", "wiener")
SMOOTH = ("rbf", "rbf", "rq", "mixture")
FINITE = ("constant", "linear", "polynomial", "polynomial", "cosine", "features")
#: Sums of Matérns on a line mostly have these values of ν, so that their Kalman filters are compiled only once.
COMMON_SUMS = ((0.5,), (1.5,), (2.5,), (3.5,), (4.5,), (1.5, 0.5), (2.5, 2.5), (0.5, 3.5), (1.5, 2.5, 0.5))
ON_SITES = ("matern", "radial matern", "rbf", "rbf", "rq", "piecewise", "linear", "polynomial")


@dataclass(frozen=True)
class Node:
    """A kernel or a likelihood. Its parameters and children have the names that GPyTorch gives them."""

    kind: str
    columns: tuple[int, ...] = ()
    options: dict = field(default_factory=dict)
    parameters: dict = field(default_factory=dict)
    children: dict = field(default_factory=dict)

    def walk(self, path):
        yield path, self
        for name, child in self.children.items():
            yield from child.walk(f"{path}.{name}")

    def values(self, path):
        nodes = self.walk(path)
        return {f"{at}.{name}": np.ravel(value) for at, node in nodes for name, value in node.parameters.items()}

    @property
    def leaves(self):
        return [node for _, node in self.walk("") if not node.children]

    def __str__(self):
        own = [f"on {self.columns}"] * bool(self.columns) + [f"{name}={value}" for name, value in self.options.items()]
        own += [f"{name}={np.array2string(np.ravel(value), precision=3)}" for name, value in self.parameters.items()]
        return f"{self.kind}({', '.join([*own, *map(str, self.children.values())])})"


def combined(kind, parts, children="kernels"):
    named = {f"{children}.{at}": part for at, part in enumerate(parts)}
    return parts[0] if len(parts) == 1 else Node(kind, children=named)


class Grower:
    """Draws the kernels of one model, with scales that suit its design."""

    def __init__(self, rng, design):
        self.rng, self.design = rng, design
        #: The range of the lengthscales, in spans. One rough term would spare the solvers all the others' trouble.
        self.lengths = pick(rng, (0.002, 0.1), (0.01, 30), (0.05, 3), (1, 50), (1, 50))
        #: Whether terms get a variance near 1, or keep the size that uncentred inputs give them.
        self.normalises = rng.random() < 0.5

    def leaf(self, kind, columns=(0,)):
        rng, (start, span) = self.rng, (self.design.start, self.design.span) if columns[0] == 0 else (0.0, 1.0)
        spans = np.array([span, 1.0][: len(columns)])
        lengths = {"raw_lengthscale": spans * log_uniform(rng, *self.lengths, len(columns))}
        period = {"raw_period_length": span * log_uniform(rng, 0.03, 3)}
        waves = int(rng.integers(1, 3))
        options, parameters = {
            "matern": ({"nu": pick(rng, 0.5, 1.5, 1.5, 2.5, 2.5, 3.5, 4.5)}, lengths),
            "radial matern": ({"nu": pick(rng, 0.5, 1.5, 2.5)}, lengths),
            "matern with slopes": ({"nu": pick(rng, 1.5, 2.5, 3.5, 4.5)}, lengths),
            "oscillator": ({}, period | {"raw_quality": log_uniform(rng, 0.05, 50)}),
            "wiener": ({"order": pick(rng, 0, 1), "origin": start - span * pick(rng, 0.11, 0.11, 10)}, {}),
            "white": ({}, {}),
            "features": (
                {"centre": start + span * rng.random(), "span": span, "is_gate": pick(rng, True, False)},
                {"features.rate": pick(rng, -1, 1) * log_uniform(rng, 1, 30)},
            ),
            "constant": ({}, {"raw_constant": log_uniform(rng, 0.1, 100)}),
            "linear": ({}, {"raw_variance": log_uniform(rng, 0.1, 10)}),
            "polynomial": ({"power": pick(rng, 1, 2, 3, 3)}, {"raw_offset": log_uniform(rng, 0.1, 10)}),
            "cosine": ({}, period),
            "periodic": ({}, period | {"raw_lengthscale": log_uniform(rng, 0.5, 20)}),
            "rbf": ({}, lengths),
            "rq": ({}, lengths | {"raw_alpha": log_uniform(rng, 0.3, 10)}),
            "mixture": (
                {"num_mixtures": waves},
                {f"raw_mixture_{name}": log_uniform(rng, 0.05, 3, waves) / span for name in ("scales", "means")}
                | {"raw_mixture_weights": log_uniform(rng, 0.1, 1, waves)},
            ),
            "piecewise": ({"q": 1}, lengths),
            "tasks": ({"num_tasks": self.design.tasks}, self._between_tasks(self.design.tasks)),
        }[kind]
        return Node(kind, columns, options, parameters)

    def _between_tasks(self, count, prefix=""):
        own = log_uniform(self.rng, pick(self.rng, 0.1, 0.1, 1e-6), 1, count)
        return {f"{prefix}covar_factor": self.rng.normal(size=count), f"{prefix}raw_var": own}

    def scaled(self, node, low=0.03, high=30):
        scale, precision, points = log_uniform(self.rng, low, high), LADDER[0], self.design.x[:8]
        if self.normalises:
            with precision.in_force():
                matrix = covariance(node, "", (points, points), node.values(""), precision).value
            scale /= float(f"{float(matrix.max()):.1e}")
        return Node("scale", parameters={"raw_outputscale": scale}, children={"base_kernel": node})

    def along_time(self, style):
        """Return the factors of one term on the time column."""
        rng = self.rng
        if style == "matern":
            return [self.leaf("matern")]
        first = {"markov": MARKOV, "smooth": SMOOTH, "finite": FINITE}.get(style, (*MARKOV, *SMOOTH, *FINITE))
        second = (*FINITE, *["periodic"] * 2 * (style != "finite"), *MARKOV[2:] * (style in ("markov", "any")))
        factors = [self.leaf(pick(rng, *first))]
        if rng.random() < 0.15:
            factors.append(combined("sum", [self.leaf(pick(rng, *second)) for _ in range(2)]))
        elif rng.random() < 0.4:
            factors.append(self.leaf(pick(rng, *second)))
        return factors

    def term(self, family, style):
        rng = self.rng
        if family in ("grid", "holes", "sparse grid") and style == "matern":
            return self.scaled(self.leaf("matern", (0, 1)))
        if family == "scattered":
            kind, columns = pick(rng, *ON_SITES), pick(rng, (0,), (1,), (0, 1))
            return self.scaled(self.leaf("matern" if style == "matern" else kind, columns))
        if family == "slopes":
            return self.scaled(self.leaf("matern with slopes"))
        factors = self.along_time(style)
        if family == "tasks" and rng.random() < 0.85:
            factors.append(self.leaf("tasks", (1,)))
        elif family in ("stations", "grid", "holes") and rng.random() < 0.85:
            factors.append(self.leaf(pick(rng, *ON_SITES), tuple(range(1, self.design.x.shape[1]))))
        return self.scaled(combined("product", factors))

    def tree(self, family, is_noisy, tasks):
        """Return a sum of terms. If there are ``tasks``, each input has an output for each."""
        rng, is_grid = self.rng, family in ("grid", "holes", "sparse grid")
        style = pick(
            rng, *["matern"] * (8 if is_grid else 2), "markov", "markov", "smooth", "finite", "finite", "any", "any"
        )
        # Without noise, only Matérn terms are sure to leave the matrix regular.
        style = style if is_noisy else "matern"
        count = pick(rng, *[1] * (6 if is_grid else 2), 2, 2, 3)
        terms = [self.term(family, style) for _ in range(count)]
        if (family, style) == ("line", "matern"):
            terms = [self.scaled(replace(self.leaf("matern"), options={"nu": nu})) for nu in pick(rng, *COMMON_SUMS)]
        if tasks:
            groups = terms if rng.random() < 0.4 else [combined("sum", terms)]
            return combined("lcm", [self._multitask(group, tasks) for group in groups], "covar_module_list")
        if is_noisy and family != "slopes" and rng.random() < 0.1:
            white = [self.leaf("white"), self.leaf("features")][: rng.integers(1, 3)]
            terms.append(self.scaled(combined("product", white), 1e-8, 0.1))
        return combined("sum", terms)

    def _multitask(self, node, count):
        between = self._between_tasks(count, "task_covar_module.")
        return Node("multitask", (), {"num_tasks": count}, between, {"data_covar_module": node})

    def likelihood(self, noise, outputs):
        rng = self.rng
        if outputs > 1:
            rank, own = pick(rng, 0, 0, 1), noise * log_uniform(rng, 1, 100, outputs)
            parameters = {"task_noise_covar_factor": own**0.5} if rank else {"raw_task_noises": own}
            return Node("noise of tasks", (), {"num_tasks": outputs, "rank": rank}, parameters | {"raw_noise": noise})
        if not noise or rng.random() < 0.2:
            return Node("fixed noise" if noise else "no noise")
        return Node("learnt noise", parameters={"noise_covar.raw_noise": noise})
