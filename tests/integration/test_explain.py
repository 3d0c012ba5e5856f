"""`explain` names the routes that really run, and changes nothing."""

import re
from contextlib import contextmanager
from unittest import mock

import gpytorch
import pytest
import torch
from botorch.models import KroneckerMultiTaskGP, ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch import kernels
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import MaternKernel
from torch.utils._python_dispatch import TorchDispatchMode

from kp_gpytorch import DenseFallbackWarning, KPFeatureKernel, KPMaternKernel, accelerate, explain, full_grid, settings
from kp_gpytorch.explanation import NEW_POINTS
from kp_gpytorch.prediction import strategy
from kp_gpytorch.solvers import selection
from tests.composites import P
from tests.matrix.rows import ROWS, Case
from tests.support import Model, log_likelihood, make_likelihood, make_model, operator_of, routes_taken, taking, targets

TITLES = {
    "training": "Training|Training and predictions",
    "means": "Means|Predictions|Training and predictions",
    "variances": "Variances|Predictions|Training and predictions",
}


def methods(text, stage):
    (line,) = re.findall(rf"^(?:{TITLES[stage]}): (.*)$", text, re.MULTILINE)
    return set(re.sub(r" \(.*?\)", "", line).split(", "))


def routes(text, *stages):
    names = {name for stage in stages for name in methods(text, stage)}
    return {name.removesuffix("+schur") for name in names}


class NoFactorisation(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        # The features of sites, and of tasks, come from a matrix as small as they are few.
        if re.search("cholesky|eigh|_lu|_qr|svd|solve", str(function)):
            assert args[0].shape[-1] <= 10, function
        return function(*args, **(kwargs or {}))


def explained(model):
    with routes_taken() as built, NoFactorisation():
        text = explain(model)
    assert not built
    return text


@contextmanager
def outer_routes():
    """A summary hands a smaller problem to another route, which is not the model's."""
    names = set()

    def recording(route, build):
        def solver(problem, job):
            if problem.observed_noise is None:
                names.add(route.name)
            return build(problem, job)

        return solver

    with pytest.MonkeyPatch.context() as patch:
        for route in selection.ROUTES:
            patch.setitem(vars(route), "solver", recording(route, route.solver))
        yield names


def assert_tells_the_truth(model, new):
    text = explained(model)
    with outer_routes() as predicting, torch.no_grad():
        assert model.eval()(new).variance.isfinite().all()
    assert predicting == routes(text, "means", "variances"), text
    with outer_routes() as training:
        model.objective() if hasattr(model, "objective") else log_likelihood(model)
    assert training == routes(text, "training"), text
    return text


def test_the_table_covers_every_route():
    assert all(route.needs for route in selection.ROUTES)
    assert {*selection.QUICKEST_FIRST, "packets"} == {route.name for route in selection.ROUTES}


@pytest.mark.sampled(10)
@pytest.mark.parametrize("is_forced", [False, True])
@pytest.mark.parametrize("name", ROWS)
def test_each_row_takes_the_routes_that_it_names(name, is_forced):
    """The rows are so small that most are solved densely, unless a route is forced."""
    row = ROWS[name]
    with taking(*row.routes[-1:] if is_forced and not row.forced else ()):
        case = Case(row)
        text = assert_tells_the_truth(case.model, case.new.repeat(NEW_POINTS // len(case.new), 1))
        if not row.is_variational:
            (said,) = methods(text, "training")
            assert operator_of(case.model).method == said


@pytest.mark.parametrize("is_update", [False, True])
def test_a_fantasy_off_a_grid(is_update):
    x = full_grid(torch.rand(40), torch.rand(15))
    model = make_model(x, targets(x)).eval()
    model(x[:2] + 0.01)
    with mock.patch.object(strategy, "update_is_cheaper", return_value=is_update):
        fantasy = model.get_fantasy_model(torch.rand(3, 2), torch.zeros(3), noise=torch.full((3,), 0.2))
    if not is_update:
        assert "by an update" not in assert_tells_the_truth(fantasy, torch.rand(NEW_POINTS, 2))
        return
    text = explained(fantasy)
    assert routes(text, "means", "variances") == {"kronecker_eigen"} != routes(text, "training")
    assert "3 rows by an update" in text


def test_the_members_of_a_batch_and_points_off_a_grid():
    grid = full_grid(torch.linspace(0, 1, 30), torch.linspace(0, 1, 20))
    x = torch.stack([grid, torch.cat([grid[:-20], torch.rand(20, 2)])])
    model = make_model(x, targets(x), None, nu=0.5)
    text = assert_tells_the_truth(model, torch.rand(NEW_POINTS, 2))
    assert methods(text, "training") == {"kronecker", "kronecker+schur"} == set(operator_of(model).method.split(", "))
    assert "600 observations in each of a batch of 2" in text


def test_the_terms_the_states_and_the_reasons():
    x = torch.rand(3000, 2)
    kernel = KPMaternKernel(nu=0.5, active_dims=[1]) * P(0.3, 1.0, active_dims=[1]) + kernels.ConstantKernel()
    lines = explained(Model(x, targets(x), kernel, make_likelihood(0.1))).splitlines()
    assert lines[2:5] == [
        "  KPMaternKernel(nu=0.5) on column 1 × PeriodicKernel on column 1: 25 states",
        "  ConstantKernel: 1 state",
        "States: 26, along column 1",
    ]
    assert lines[5] == "Training and predictions: recurrence (exact)"
    assert [line.split(":")[0] for line in lines[6:]] == ["  not state_space", "  not woodbury", "  not summary"]


def test_it_says_what_is_not_exact_and_spends_no_warning():
    x = torch.rand(2100, 2)
    model = accelerate(Model(x, targets(x), kernels.MaternKernel(), make_likelihood(0.1)))
    text = explained(model)
    assert "dense (exact)" in text and "accelerate(model, neighbours=30)" in text
    with pytest.warns(DenseFallbackWarning), torch.no_grad():
        log_likelihood(model)
    with taking("neighbours"):
        assert "neighbours (approximate" in explained(accelerate(model, neighbours=30))
    grid = full_grid(torch.rand(20), torch.rand(20))
    with settings.force_cg(True):
        text = explained(make_model(grid, targets(grid)))
    assert "cg (iterative" in text and "not kronecker_eigen: It applies, but cg was asked for." in text


def test_missing_targets_break_a_grid():
    x = full_grid(torch.rand(40), torch.rand(15))
    model = make_model(x, targets(x).index_fill(0, torch.tensor([7, 100]), torch.nan))
    with gpytorch.settings.observation_nan_policy("mask"):
        text = assert_tells_the_truth(model, torch.rand(NEW_POINTS, 2))
    assert "598 observations" in text and "not kronecker_eigen" in text


@pytest.mark.parametrize("is_training", [True, False])
def test_the_model_is_left_as_it_was(is_training):
    x = torch.rand(50, 1)
    features = torch.nn.Sequential(torch.nn.BatchNorm1d(1), torch.nn.Dropout(0.1), torch.nn.Linear(1, 1))
    model = Model(x, targets(x), KPMaternKernel(), make_likelihood(0.1), features=features).train(is_training)
    if not is_training:
        model(x[:3] + 0.1)
    features[2].train(not is_training)

    def state():
        tensors = [(id(each), each.tolist()) for each in (*model.parameters(), *model.buffers())]
        return tensors, [each.training for each in model.modules()], torch.get_rng_state().tolist()

    before, cache = state(), model.prediction_strategy
    with torch.inference_mode():
        assert "state_space" in explain(model)
    assert state() == before and model.prediction_strategy is cache


@pytest.mark.usefixtures("botorch_settings")
def test_botorch_models_in_either_mode():
    x = 10 * torch.rand(300, 1)
    y = torch.cat([x.sin(), x.cos()], -1)
    matern = kernels.MaternKernel(batch_shape=torch.Size([2]))
    model = accelerate(SingleTaskGP(x, y, covar_module=matern, input_transform=Normalize(1)))
    in_train_mode = explained(model)
    assert assert_tells_the_truth(model.eval(), torch.rand(NEW_POINTS, 1)) == in_train_mode
    assert explain(ModelListGP(model, SingleTaskGP(x, y[:, :1]))).startswith(f"Model 0\n{in_train_mode}\n\nModel 1\n")
    scattered = accelerate(KroneckerMultiTaskGP(torch.rand(30, 3), y[:30]))
    assert explained(scattered).endswith("Predictions: BoTorch's own Kronecker algebra")


class Nugget(KPMaternKernel):
    def forward(self, x1, x2, **params):
        return super().forward(x1, x2, **params).to_dense() + 0.1


class Inducing(gpytorch.models.ApproximateGP):
    def __init__(self):
        distribution = gpytorch.variational.CholeskyVariationalDistribution(5)
        super().__init__(gpytorch.variational.VariationalStrategy(self, torch.rand(5, 1), distribution))
        self.covar_module = KPMaternKernel()


def test_models_that_no_route_solves_are_told_why():
    x, likelihood = torch.rand(30, 1), make_likelihood(0.1)
    sparse = kernels.InducingPointKernel(kernels.RBFKernel(), x[:5], likelihood)
    assert "Call kp_gpytorch.accelerate(model)" in explain(Model(x, targets(x), kernels.RBFKernel(), likelihood))
    assert "by the approximation" in explain(accelerate(Model(x, targets(x), sparse, likelihood)))
    assert "use KPVariationalStrategy" in explain(Inducing())
    assert re.search(r"dense \(exact\)\n.*its own forward", explained(Model(x, targets(x), Nugget(), likelihood)))


def test_bad_input_gets_the_cure():
    for bad in (None, KPMaternKernel(), torch.nn.Linear(1, 1)):
        with pytest.raises(TypeError, match="Give it the whole model"):
            explain(bad)
    with pytest.raises(ValueError, match="set_train_data"):
        explain(Model(None, None, KPMaternKernel(), make_likelihood(0.1)))


def test_it_says_first_that_dense_cholesky_will_not_fit_and_what_to_do():
    x = torch.rand(300_000, 2)
    lines = explain(accelerate(Model(x, x[:, 0], MaternKernel(), make_likelihood(0.1)))).splitlines()
    advice = lines[lines.index("Training and predictions: dense (exact)") + 1]
    assert "It will fail" in advice and "neighbours=30" in advice


@pytest.mark.parametrize("shape", [(9,), (10, 1)])
def test_targets_of_the_wrong_shape_are_refused(shape):
    with pytest.raises(ValueError, match="squeeze"):
        explain(accelerate(Model(torch.rand(10), torch.rand(shape), MaternKernel(), make_likelihood(0.1))))


class Joined(Model):
    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.features(self.covar_module, x))


def call(kernel, x):
    return kernel(x)


def along_time():
    return KPMaternKernel(1.5, active_dims=[0])


@pytest.mark.parametrize(
    ("kernel", "combine", "terms"),
    [
        (lambda: along_time() * KPFeatureKernel(torch.cos, active_dims=[1]), call, ["M on column 0 × KPFeatureKernel"]),
        (lambda: KPFeatureKernel(torch.cos), call, ["KPFeatureKernel"]),
        (along_time, lambda k, x: k(x) + k(x.flip(-1)), ["M on column 0", "M on column 0"]),
        (
            along_time,
            lambda k, x: k(x) * kernels.IndexKernel(2)(x[:, 1:]),
            ["M on column 0 × the covariance of 2 tasks on column 0"],
        ),
    ],
)
def test_only_columns_that_a_kernel_was_given_are_named(kernel, combine, terms):
    x = torch.column_stack([torch.rand(50), torch.arange(50) % 2])
    text = explain(Joined(x, x[:, 0], kernel(), make_likelihood(0.1), features=combine))
    named = re.findall(
        r"^  (?!not )(.*?)(?:: \d+ states?)?$", text.replace("KPMaternKernel(nu=1.5)", "M"), re.MULTILINE
    )
    assert named == terms and set(re.findall(r"columns? (-?\d)", text)) <= {"0", "1"}, text


def test_the_tasks_of_a_multitask_model_are_no_column():
    for name, row in ROWS.items():
        model = Case(row).model
        if not row.is_variational and model.train_targets.dim() == 2 and model.train_inputs[0].shape[-1] == 1:
            assert set(re.findall(r"columns? (-?\d)", explain(model))) <= {"0"}, name


def test_a_near_miss_of_a_grid_names_the_users_column():
    grid = full_grid(torch.rand(8), torch.rand(9)) * (1 + torch.tensor([0, 1e-13]) * torch.randn(72, 2))
    with pytest.warns(DenseFallbackWarning, match="in column 3 by"):
        KPMaternKernel(0.5, active_dims=[2, 3])(grid.tile(2)).logdet()
