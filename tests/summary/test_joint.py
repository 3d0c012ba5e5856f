"""The joint posterior at many new points, against stock GPyTorch under Cholesky."""

import gpytorch
import pytest
import torch
from gpytorch import kernels
from linear_operator.utils.errors import NotPSDError
from linear_operator.utils.warnings import NumericalWarning

from kp_gpytorch import PrecisionLossWarning
from kp_gpytorch.prediction.leave_one_out import left_out_moments
from kp_gpytorch.prediction.observations import Observations
from kp_gpytorch.solvers.summary import joint
from tests.composites import P, S, gradients, sample_covariance
from tests.models.test_expansions import rbf, rq
from tests.summary.cases import by_summary, models_of
from tests.support import assert_close, cholesky, design, structured_only, taking


def seasonal(x):
    """No series holds this kernel, so only a summary of the new points can draw it in linear time."""
    return models_of(S(rq(1.0, 2.0) * P(2.0, 3.0)) + kernels.LinearKernel(), x)


def test_draws_and_their_gradients():
    models, new = seasonal(1 + torch.rand(300)), 0.7 + 1.5 * design("tied", 900)

    def measure(model):
        posterior = model.train().eval()(new)
        if model is models[1]:
            covariance = posterior.covariance_matrix
        else:
            assert posterior.lazy_covariance_matrix.method == "summary"
            covariance = sample_covariance(posterior)
        return covariance, gradients((covariance * new.cos()).sum() / 900, model)

    by_summary(models, measure)


def test_products_densities_and_leaving_one_out():
    models, new, y = seasonal(torch.rand(300)), 1.2 * torch.rand(900), 0.1 * torch.randn(900)
    with taking("summary"), torch.no_grad():
        ours, theirs = (model.likelihood(model.eval()(new)) for model in models)
        operator, matrix = ours.lazy_covariance_matrix, theirs.covariance_matrix
        assert operator.method == "summary"
        with cholesky():
            assert_close(ours.log_prob(y), theirs.log_prob(y), 1e-9)
        assert_close(operator @ y, matrix @ y, 1e-9)
        assert_close(operator.root_product(y[:, None], inverse=True).square().sum(), y @ matrix.inverse() @ y, 1e-9)
        _, variances = left_out_moments(Observations.of(operator, y, ours), y, ours.event_shape)
        assert_close(variances, 1 / matrix.inverse().diagonal(), 1e-9)
        with pytest.raises(NotPSDError, match="through the likelihood"):
            models[0](new).lazy_covariance_matrix.logdet()
        with pytest.warns(NumericalWarning, match="jitter"), gpytorch.settings.fast_computations(False, False, False):
            assert_close(*(model(new).log_prob(y) for model in models), 1e-6)


@pytest.mark.parametrize("build", [seasonal, lambda x: models_of(S(rbf(0.03)), x)])
def test_many_draws_at_many_points_form_no_large_matrix(build):
    model, new = build(torch.rand(50_000))[0].eval(), torch.linspace(0, 1.1, 20_000)
    with torch.no_grad(), structured_only(10_000, 1000):
        posterior = model(new)
        draws = posterior.rsample(torch.Size([100]))
    assert (((draws - posterior.mean) / posterior.stddev).square().mean() - 1).abs() < 0.2


def test_new_points_with_gradients_take_the_smaller_problems_own_route():
    x, new = torch.rand(5000), torch.rand(6000).requires_grad_()
    model = models_of(S(rbf(0.05)), x)[0].eval()
    posterior = model.likelihood(model(new))
    assert posterior.lazy_covariance_matrix.method == "blocks"
    values = posterior.mean.detach() + 0.1 * torch.randn(6000)
    with torch.no_grad():
        summarised = model.likelihood(model(new.detach()))
        assert summarised.lazy_covariance_matrix.method == "summary"
        assert_close(posterior.log_prob(values), summarised.log_prob(values), 1e-9)


def test_a_large_floor_warns(monkeypatch):
    monkeypatch.setattr(joint, "_JITTERS", (1e-7,))
    model = seasonal(torch.rand(300))[0].eval()
    with taking("summary"), torch.no_grad(), pytest.warns(PrecisionLossWarning, match="extra noise of 1e-07"):
        model(torch.rand(900)).rsample()
