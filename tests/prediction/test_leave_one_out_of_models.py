"""`leave_one_out` takes a model in either mode, and refuses its posterior."""

import gpytorch
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch import kernels
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator, DiagLinearOperator, MatmulLinearOperator

from kp_gpytorch import KPLeaveOneOutPseudoLikelihood, KPMaternKernel, accelerate, leave_one_out
from tests.composites import Multitask
from tests.models.test_variational import Variational
from tests.support import Model, assert_close, make_likelihood, structured_only, targets

pytestmark = pytest.mark.filterwarnings("ignore::gpytorch.utils.warnings.GPInputWarning")


class WithDenseMatrix(Model):
    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x) + (x @ x.mT + 1) ** 2)


class Doubled(kernels.ScaleKernel):
    def forward(self, *args, **kwargs):
        return 2 * super().forward(*args, **kwargs).to_dense()


def single(kernel, size=70, columns=1, kind=Model, noise=0.05):
    x = torch.rand(size, columns)
    return kind(x, targets(x), kernel, make_likelihood(noise))


def fantasy():
    model = single(KPMaternKernel()).eval()
    model(torch.rand(2, 1))
    return model.get_fantasy_model(torch.rand(3, 1), torch.randn(3))


def tasks(columns):
    return Multitask(torch.rand(35, columns), torch.randn(35, 2), kernels.MultitaskKernel(KPMaternKernel(), 2))


MODELS = {
    "line": lambda: single(KPMaternKernel()),
    "fixed noise": lambda: single(KPMaternKernel(), noise=0.01 + torch.rand(70)),
    "batch": lambda: Model(torch.rand(2, 30, 1), torch.randn(2, 30), KPMaternKernel(), make_likelihood(0.1)),
    "stock kernel": lambda: accelerate(single(kernels.RBFKernel())),
    "few scattered points": lambda: accelerate(single(kernels.RBFKernel(), 20, 3)),
    "low rank": lambda: accelerate(single(kernels.LinearKernel(), columns=3)),
    "dense summand": lambda: single(KPMaternKernel(), kind=WithDenseMatrix),
    "own forward": lambda: single(Doubled(KPMaternKernel())),
    "tasks": lambda: tasks(1),
    "scattered tasks": lambda: tasks(3),
    "fantasy": fantasy,
}


def by_the_inverse(marginal, y):
    precision = marginal.covariance_matrix.inverse()
    diagonal = precision.diagonal(dim1=-2, dim2=-1)
    errors = (precision @ (y - marginal.mean).reshape(*diagonal.shape, 1)).squeeze(-1) / diagonal
    return y - errors.view_as(y), 1 / diagonal.view_as(y)


@pytest.mark.parametrize("is_training", [True, False])
@pytest.mark.parametrize("name", MODELS)
def test_a_model_is_taken_in_either_mode_and_stays_in_it(name, is_training):
    model = MODELS[name]()
    if model.training != is_training:
        model.train(is_training)
    modes = [each.training for each in model.modules()]
    found = leave_one_out(model)
    assert [each.training for each in model.modules()] == modes
    expected = by_the_inverse(model.likelihood(model.forward(*model.train_inputs)), model.train_targets)
    for ours, theirs in zip(found, expected, strict=True):
        assert_close(ours, theirs, 1e-8)
    assert found[1].requires_grad


@pytest.mark.parametrize("is_fast", [False, True])
@pytest.mark.parametrize("name", [*MODELS, "stock model"])
def test_a_posterior_is_refused(name, is_fast):
    model = MODELS.get(name, lambda: single(kernels.RBFKernel()))().eval()
    with gpytorch.settings.fast_pred_var(is_fast):
        posterior = model(*model.train_inputs)
    for distribution in (posterior, model.likelihood(posterior), model.likelihood(posterior) * 2):
        with pytest.raises(TypeError, match=r"leave_one_out\(model\)"):
            leave_one_out(distribution, model.train_targets)
    with pytest.raises(TypeError, match="is a posterior"):
        KPLeaveOneOutPseudoLikelihood(model.likelihood, model)(posterior, model.train_targets)


def test_a_transformed_prior_and_the_prior_mode_are_no_posterior():
    model = single(KPMaternKernel()).eval()
    (x,), y, scale = model.train_inputs, model.train_targets, DiagLinearOperator(1 + torch.rand(70))
    rescaled = MatmulLinearOperator(scale, MatmulLinearOperator(model.covar_module(x), scale))
    mixing = DenseLinearOperator(torch.randn(70, 70))
    mixed = MatmulLinearOperator(mixing, MatmulLinearOperator(model.covar_module(x), mixing.mT))
    with gpytorch.settings.prior_mode():
        priors = model(x), MultivariateNormal(0 * y, rescaled + model.covar_module(x)), MultivariateNormal(0 * y, mixed)
    for marginal in map(model.likelihood, priors):
        assert_close(leave_one_out(marginal, y)[0], by_the_inverse(marginal, y)[0], 1e-8)


def test_a_fantasy_keeps_the_noise_that_it_was_given():
    model, noise = single(KPMaternKernel()).eval(), torch.tensor([0.5, 0.001])
    model(torch.rand(2, 1))
    joined = model.get_fantasy_model(torch.rand(2, 1), torch.randn(2), noise=noise)
    prior = joined.forward(*joined.train_inputs)
    covariance = prior.covariance_matrix + torch.cat([torch.full((70,), 0.05), noise]).diag()
    expected = by_the_inverse(MultivariateNormal(prior.mean, covariance), joined.train_targets)
    assert_close(leave_one_out(joined)[0], expected[0], 1e-8)


def test_an_input_transform_is_applied_once_and_the_cost_is_linear():
    x = 50 * torch.rand(900, 1)
    model = SingleTaskGP(x, x.sin(), covar_module=KPMaternKernel(), input_transform=Normalize(1))
    expected = by_the_inverse(model.likelihood(model(x)), model.train_targets)
    for is_training in (True, False):
        with structured_only(800):
            assert_close(leave_one_out(model.train(is_training))[0], expected[0], 1e-8)


def test_other_arguments_are_refused():
    model, x = single(KPMaternKernel()), torch.rand(9)
    variational = Variational(x, KPMaternKernel()).eval()
    for arguments in [(model, model.train_targets), (model(*model.train_inputs),), (variational,)]:
        with pytest.raises(TypeError, match="takes an ExactGP alone"):
            leave_one_out(*arguments)
    with pytest.raises(TypeError, match="is a posterior"):
        leave_one_out(model.likelihood(variational(x)), x)
    with pytest.raises(TypeError, match="none of our kernels"):
        leave_one_out(single(kernels.RBFKernel()))
    with pytest.raises(ValueError, match="needs training data"):
        leave_one_out(Model(None, None, KPMaternKernel(), make_likelihood(0.1)))
