"""The operations. Each yields pairs: what our model gives, and what the textbook formulas do."""

import copy
import io
from functools import reduce
from operator import add

import gpytorch
import torch
from botorch.sampling.pathwise import draw_matheron_paths
from torch.autograd import functional, grad
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from kp_gpytorch import derivative_posterior, leave_one_out, term_posteriors
from tests.composites import sample_covariance
from tests.matrix.rows import Case
from tests.support import log_likelihood

COLUMNS = {}


def column(function):
    COLUMNS[function.__name__] = function
    return function


def _objective(model):
    return model.objective() if hasattr(model, "objective") else log_likelihood(model)


def _hyperparameters(model):
    return [
        each for module in (model.likelihood, model.mean_module, model.covar_module) for each in module.parameters()
    ]


def _gradient(value, leaves, **options):
    return torch.cat([each.flatten() for each in grad(value.sum(), leaves, materialize_grads=True, **options)])


def _moments(normal):
    return normal.loc, normal.covariance_matrix


def _against_itself(ours, theirs):
    """Variances in units of the right ones, so that the smallest is judged as strictly as the largest."""
    return ours / theirs, torch.ones_like(theirs)


def _against_its_diagonal(ours, theirs):
    """The same for a covariance matrix."""
    deviations = theirs.diagonal(dim1=-2, dim2=-1).sqrt()
    scale = deviations.unsqueeze(-1) * deviations.unsqueeze(-2)
    return ours / scale, theirs / scale


def _paired_moments(normal, mean, covariance):
    return (normal.loc, mean), _against_its_diagonal(normal.covariance_matrix, covariance)


def _score(mean, covariance):
    """One number that depends on all the moments."""
    return mean.sin().sum() + covariance.square().sum()


@column
def likelihood(case):
    yield _objective(case.model), case.likelihood()


@column
def parameter_gradients(case):
    pairs = (_objective(case.model), case.model), (case.likelihood(), case.dense)
    yield [_gradient(value, _hyperparameters(model)) for value, model in pairs]


@column
def training_input_gradients(case):
    ours, theirs = (model.train_inputs[0].requires_grad_() for model in (case.model, case.dense))
    # A fantasy gives each member of a batch its own copy of the inputs.
    (slope,) = grad(_objective(case.model).sum(), ours)
    yield slope.sum_to_size(theirs.shape), *grad(case.likelihood().sum(), theirs)


@column
def prediction_gradients(case):
    new = case.new.requires_grad_()
    yield _gradient(_score(*_moments(case.model.eval()(new))), [new]), _gradient(_score(*case.posterior(new)), [new])


@column
def hessian(case):
    """Along one direction, against differences: some stock operators have only a first derivative."""
    slope = _gradient(_objective(case.model), _hyperparameters(case.model), create_graph=True)
    direction, leaves = torch.arange(len(slope)).cos(), _hyperparameters(case.dense)
    start = parameters_to_vector(leaves).detach()

    def dense_slope(step):
        vector_to_parameters(start + step * direction, leaves)
        return _gradient(case.likelihood(), leaves)

    yield _gradient(slope @ direction, _hyperparameters(case.model)), (dense_slope(1e-4) - dense_slope(-1e-4)) / 2e-4


@column
def prediction_hessian(case):
    scores = lambda x: _score(*_moments(case.model.eval()(x))), lambda x: _score(*case.posterior(x))
    yield [functional.vhp(score, case.new, case.new.cos())[1] for score in scores]


@column
@torch.no_grad()
def moments(case):
    posterior, (mean, covariance) = case.model.eval()(case.new), case.posterior(case.new)
    yield _against_itself(case.flat(posterior.variance), covariance.diagonal(dim1=-2, dim2=-1))
    yield from _paired_moments(posterior, mean, covariance)


@column
@torch.no_grad()
def draws(case):
    with gpytorch.settings.max_cholesky_size(0):
        yield _against_its_diagonal(sample_covariance(case.model.eval()(case.new)), case.posterior(case.new)[1])
        (x,) = case.dense.train_inputs
        yield _against_its_diagonal(sample_covariance(case.model.likelihood(case.model.forward(x))), case.marginal()[1])


@column
@torch.no_grad()
def terms(case):
    for posterior, term in zip(term_posteriors(case.model.eval(), case.new), case.terms, strict=True):
        yield from _paired_moments(posterior, *case.posterior(case.new, term))


@column
@torch.no_grad()
def slopes(case):
    """Against central differences. The covariance of a rough slope is off by a multiple of their step."""

    def by_differences(step):
        shifts = [shift * step * torch.eye(case.new.shape[1])[0] for shift in (-2, -1, 1, 2)]
        points = torch.cat([case.new + shift for shift in shifts])
        mean, covariance = case.posterior(points)[0], case.posterior(points, reduce(add, case.terms))[1]
        stencil = torch.kron(torch.tensor([[1, -8, 8, -1]]) / (12 * step), torch.eye(mean.shape[-1] // 4))
        return mean @ stencil.T, stencil @ covariance @ stencil.T

    expected = [2 * fine - coarse for fine, coarse in zip(by_differences(2e-4), by_differences(4e-4))]
    posterior = derivative_posterior(case.model.eval(), case.new, dim=0)
    yield from zip(_moments(posterior), expected)
    # Against itself, a variance by differences is right only to about five digits.
    ratio = case.flat(posterior.variance) / expected[1].diagonal(dim1=-2, dim2=-1)
    yield ratio, ratio.clamp(1 - 1e-4, 1 + 1e-4)


@column
@torch.no_grad()
def left_out(case):
    model, (residual, matrix) = case.model.train(), case.marginal()
    mean, variance = leave_one_out(model.likelihood(model.forward(*model.train_inputs)), model.train_targets)
    precision = matrix.inverse().diagonal(dim1=-2, dim2=-1)
    yield _against_itself(case.flat(variance), 1 / precision)
    yield case.flat(model.train_targets - mean), torch.linalg.solve(matrix, residual.unsqueeze(-1))[..., 0] / precision


@column
def paths(case):
    """The same random numbers on other targets move every path as far as the dense mean. The spread is dense's too."""

    def drawn(each, count=3):
        torch.manual_seed(2)
        values = draw_matheron_paths(each.model.eval(), torch.Size([count]))(each.new)
        return (values.mT.flatten(-2) if each.row.outputs else values) - each.posterior(each.new)[0]

    yield drawn(case), drawn(Case(case.row, case.after_fantasy, gain=-2.0))
    # The root mean square of 200 draws has a standard error of 5%. No path holds the white noise of a new point.
    variance = case.posterior(case.new, reduce(add, case.terms))[1].diagonal(dim1=-2, dim2=-1)
    ratio = (drawn(case, 200).square().mean(0) / variance).sqrt()
    yield ratio, ratio.clamp(0.8, 1.2)


@column
@torch.no_grad()
def scaling_and_slicing(case):
    ours = case.model.eval()(case.new)
    theirs = case.normal(*case.posterior(case.new))
    value = theirs.mean + theirs.stddev * torch.randn_like(theirs.mean)
    some = (..., slice(1, 4), *[slice(None)] * len(case.row.outputs))
    yield [(normal * 3 + 2).log_prob(3 * value + 2) for normal in (ours, theirs)]
    yield [normal[some].log_prob(value[some]) for normal in (ours, theirs)]
    yield [normal.to_data_independent_dist().log_prob(value) for normal in (ours, theirs)]


@column
@torch.no_grad()
def saving(case):
    file, expected = io.BytesIO(), case.posterior(case.new)
    case.model.eval()(case.new)
    torch.save(case.model, file)
    file.seek(0)
    overwritten = copy.deepcopy(case.model)
    for parameter in overwritten.parameters():
        parameter.sub_(0.1)
    overwritten(case.new)
    overwritten.load_state_dict(case.model.state_dict())
    for model in (torch.load(file, weights_only=False), copy.deepcopy(case.model), overwritten):
        yield from _paired_moments(model(case.new), *expected)
