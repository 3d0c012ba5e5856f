"""Several outputs, stations, and grids with holes."""

import gpytorch
import pytest
import torch
from gpytorch import kernels
from linear_operator import to_linear_operator

from kp_gpytorch import DenseFallbackWarning, full_grid, leave_one_out, term_posteriors
from tests.composites import (
    OURS,
    Hadamard,
    Multitask,
    P,
    S,
    agree,
    gradients,
    having,
    pair,
    prediction,
    sample_covariance,
    training,
    twins,
    values_at,
)
from tests.support import (
    Model,
    assert_close,
    cholesky,
    design,
    log_likelihood,
    make_likelihood,
    structured_only,
    taking,
    targets,
)

TIME, SITE = {"active_dims": [0]}, {"active_dims": [1, 2]}
MASK = gpytorch.settings.observation_nan_policy


def method_of(model):
    return model.likelihood(model.forward(*model.train_inputs), *model.train_inputs).lazy_covariance_matrix.method


def check(models, method, *new):
    """The likelihood and its gradients, the posterior and its draws."""
    size = models[0].train_targets.numel()
    with taking(method):
        assert method_of(models[0]) == method
        with structured_only(size, min(size, 800)):
            training(models[0])
        agree(models, training)
        agree(models, values_at(*new))
    with torch.no_grad():
        with gpytorch.settings.max_cholesky_size(0):
            drawn = sample_covariance(models[0](*new))
        with cholesky():
            assert_close(drawn, models[1](*new).covariance_matrix, 1e-8, scale=1)


def hadamard(tree, size, count=3):
    x, tasks = design("tied", size).unsqueeze(-1), torch.randint(count, (size, 1))
    y = targets(x) * (1 + tasks[:, 0])
    return twins(lambda k: Hadamard(x, tasks, y, tree(k), k.I(count)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tree", "method"),
    [(lambda k: k.M(1.5, 0.2), "state_space"), (lambda k: S(k.M(0.5, 0.5) * P(0.2, 3.0)) + k.L(), "recurrence")],
)
def test_hadamard_tasks(tree, method):
    check(hadamard(tree, 2500), method, torch.rand(40, 1), torch.randint(3, (40, 1)))


def test_hadamard_tasks_in_other_spellings():
    fast, dense = hadamard(lambda k: S(k.M(1.5, 0.2)), 900)
    (x, tasks), expected = fast.train_inputs, dense.forward(*dense.train_inputs).covariance_matrix.detach()
    for lazily in (True, False):
        with gpytorch.settings.lazily_evaluate_kernels(lazily):
            product = fast.covar_module(x) * fast.task_covar_module(tasks)
        assert product.add_jitter(0.1).method in ("state_space", "recurrence")
        assert_close(product.to_dense(), expected, 1e-14)
    assert_close((fast.task_covar_module(tasks) * fast.covar_module(x)).to_dense(), expected, 1e-14)
    with gpytorch.settings.detach_test_caches(False):
        agree((fast, dense), prediction(torch.rand(5, 1).requires_grad_(), tasks[:5]))
    (posterior,) = term_posteriors(fast, (x[:5], tasks[:5]))
    with cholesky():
        assert_close(posterior.mean, dense(x[:5], tasks[:5]).mean, 1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("variance", [0.3, 1e-30])
def test_a_task_column_and_a_singular_task_matrix(variance):
    def points(size):
        return torch.stack([torch.randint(4, (size,)), torch.rand(size)], -1)

    def tree(k):
        return k.M(1.5, 0.2, active_dims=[1]) * having(kernels.IndexKernel(4, rank=2, active_dims=[0]), var=variance)

    x = points(2500 if variance > 0.1 else 1100)
    check(pair(tree, x, targets(x)), "state_space", points(30))


@pytest.mark.parametrize("bad", [3, -1, 0.5])
def test_a_bad_task_index_is_named(bad):
    model = hadamard(lambda k: k.M(1.5, 0.2), 50)[0]
    (x, tasks), before = model.train_inputs, log_likelihood(model)
    spoiled = tasks.double().index_fill(0, torch.tensor([7]), bad)
    with pytest.raises(ValueError, match=f"integer from 0 to 2.* holds {bad}"):
        model.likelihood(model.forward(x, spoiled)).log_prob(model.train_targets)
    with pytest.raises(ValueError, match="integer from 0 to 2"):
        model.eval()(x[:9], spoiled[:9])
    assert log_likelihood(model) == before


MULTITASK = {
    "rank 1": (lambda k: kernels.MultitaskKernel(k.M(1.5, 0.2), 3, rank=1), 0, "state_space"),
    "correlated noise": (
        lambda k: kernels.MultitaskKernel(S(k.M(0.5, 0.2)) + k.O(0.3, 2.0), 3, rank=3),
        2,
        "recurrence",
    ),
    "LCM": (lambda k: kernels.LCMKernel([k.M(2.5, 0.3), k.M(0.5, 1.0) * P(0.2, 5.0)], 3, rank=[0, 2]), 1, "recurrence"),
}


def multitask(name, size):
    tree, rank, _ = MULTITASK[name]
    x = design("tied", size).unsqueeze(-1)
    y = torch.stack([targets(x), targets(-x), 2 * targets(x)], -1)
    return twins(lambda k: Multitask(x, y, tree(k), rank))


@pytest.mark.slow
@pytest.mark.parametrize("name", MULTITASK)
def test_multitask_kernels(name):
    models = multitask(name, 830)
    # GPyTorch's own Kronecker solvers are not exact enough to judge by.
    models[1].likelihood.marginal = lambda prior, *_, stock=models[1].likelihood.marginal: densified(stock(prior))
    check(models, MULTITASK[name][2], torch.rand(12, 1))


def densified(normal):
    return type(normal)(normal.mean, to_linear_operator(normal.covariance_matrix))


@pytest.mark.slow
@pytest.mark.parametrize("name", MULTITASK)
def test_missing_outputs(name):
    (fast, dense), new = multitask(name, 400), torch.rand(300, 1)
    (x,), y, kept = fast.train_inputs, fast.train_targets, (torch.rand(400, 3) > 0.3).flatten()
    fast.set_train_data(targets=y.where(kept.view(-1, 3), torch.nan))
    joint = dense.likelihood(dense.forward(torch.cat([x, new])))
    matrix, observed = joint.covariance_matrix, torch.randn(300, 3)
    train, cross = matrix[:1200, :1200][kept][:, kept], matrix[1200:, :1200][:, kept]
    prior, y = joint.mean.flatten(), y.flatten()[kept]
    expected = torch.distributions.MultivariateNormal(prior[:1200][kept], train).log_prob(y) / 1200
    mean = prior[1200:] + cross @ torch.linalg.solve(train, y - prior[:1200][kept])
    covariance = matrix[1200:, 1200:] - cross @ torch.linalg.solve(train, cross.T)
    with MASK("mask"), structured_only(800):
        value, gradient = training(fast)
        left_out = leave_one_out(fast.likelihood(fast(x)), fast.train_targets)[1]
        with torch.no_grad():
            predictive = fast.likelihood(fast.eval()(new))
            results = predictive.mean.flatten(), predictive.variance.flatten(), predictive.log_prob(observed)
            assert predictive.rsample().shape == (300, 3)
    assert_close(value, expected, 1e-9)
    assert_close(gradient, gradients(expected, dense), 1e-8)
    assert_close(left_out.flatten()[kept], 1 / train.inverse().diagonal(), 1e-8)
    density = torch.distributions.MultivariateNormal(mean, covariance, validate_args=False).log_prob(observed.flatten())
    for ours, theirs in zip(results, (mean, covariance.diagonal(), density)):
        assert_close(ours, theirs, 1e-8)


def test_multitask_fantasies():
    (fast, dense), points, values, new = (
        multitask("correlated noise", 100),
        torch.rand(2, 1),
        torch.randn(2, 3),
        torch.rand(4, 1),
    )
    fast.eval()(new)
    fantasy = fast.get_fantasy_model(points, values)
    dense.set_train_data(*fantasy.train_inputs, fantasy.train_targets, strict=False)
    assert_close(fantasy(new).mean, values_at(new)(dense)[0], 1e-8)


def stations(size, count=12):
    sites = torch.rand(count, 2)
    return torch.cat([design("tied", size).unsqueeze(-1), sites[torch.randint(count, (size,))]], -1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "space",
    [
        lambda k: having(kernels.RBFKernel(ard_num_dims=2, **SITE), lengthscale=torch.tensor([0.3, 2.0])),
        lambda k: having(kernels.MaternKernel(2.5, **SITE), lengthscale=0.4) + kernels.RQKernel(**SITE),
        lambda k: k.M(1.5, 0.5, **SITE),
    ],
    ids=["RBF", "radial", "ours"],
)
def test_stations_at_new_times_and_new_sites(space):
    x = stations(2500)
    new = torch.cat([torch.cat([torch.rand(10, 1), x[:10, 1:]], -1), 1.5 * torch.rand(10, 3), x[:2]])
    check(pair(lambda k: S(k.M(1.5, 0.2, **TIME) * space(k)), x, targets(x)), "recurrence", new)


def test_gradients_in_the_stations_positions():
    x = stations(900).requires_grad_()
    models = pair(
        lambda k: S(k.M(1.5, 0.2, **TIME) * having(kernels.RBFKernel(**SITE), lengthscale=0.3)), x, targets(x.detach())
    )
    agree(models, training)
    agree(models, prediction(torch.cat([torch.rand(4, 3), x[:2].detach()]).requires_grad_()))


def holes(rows, columns, kept):
    x = full_grid(torch.rand(rows), torch.rand(columns))
    order = torch.randperm(len(x))
    return x[order[:kept]], x[order[kept:]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tree", "shape"),
    [
        (lambda k: S(k.M(2.5, torch.tensor([0.2, 0.4]), ard_num_dims=2)), (40, 70, 2500)),
        (lambda k: S(k.M(0.5, 0.1)) + S(k.M(1.5, 0.5)) + k.M(1.5, 0.3, active_dims=[1]), (90, 45, 2500)),
        (lambda k: S(k.M(0.5, 0.2)), (300, 200, 1500)),
    ],
    ids=["few holes", "a sum", "mostly holes"],
)
def test_grids_with_holes(tree, shape):
    x, missing = holes(*shape)
    models = pair(tree, x, targets(x))
    check(models, "recurrence", torch.cat([missing[:30], torch.rand(10, 2)]))
    assert torch.equal(log_likelihood(models[0]), log_likelihood(models[0]))


@pytest.mark.parametrize("shape", [(12, 400), (400, 12)])
def test_blocks_run_along_the_longer_axis(shape):
    x = holes(*shape, 3000)[0]
    model = Model(x, targets(x), OURS.M(1.5, 0.3), make_likelihood(0.02))
    assert model.likelihood(model(x)).lazy_covariance_matrix.problem().states == 24


def test_too_many_sites_go_to_conjugate_gradients_or_are_refused():
    x = holes(700, 600, 400_000)[0]
    assert method_of(Model(x, x[:, 0], OURS.M(1.5, 0.3), make_likelihood(0.02))) == "cg"
    x, kernel = stations(400_000, 5000), OURS.M(1.5, 0.2, **TIME) * kernels.RBFKernel(**SITE)
    with pytest.raises(MemoryError, match=r"GB.*RBFKernel on columns 1, 2 takes a state for each of its 5,000"):
        log_likelihood(Model(x, x[:, 0], kernel, make_likelihood(0.02)))
    with pytest.warns(DenseFallbackWarning, match="fewer sites"):
        log_likelihood(Model(x[:900], x[:900, 0], kernel, make_likelihood(0.02)))
