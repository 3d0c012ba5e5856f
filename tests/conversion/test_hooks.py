import inspect
import pickle
import subprocess
import sys
from pathlib import Path

import gpytorch
import pytest
import torch
from gpytorch import kernels
from torch.optim.optimizer import _global_optimizer_pre_hooks

from kp_gpytorch import accelerate, hooks, patching
from kp_gpytorch.variational.hooks import variational_hooks
from kp_gpytorch.variational.pseudo_observations import require_natural_steps
from tests.composites import OURS, Hadamard, Multitask, gradients
from tests.support import Model, design, log_likelihood, make_likelihood, targets

SIGNATURES = {
    "__call__": ["self", "x1", "x2", "diag", "last_dim_is_batch", "params"],
    "_mul_matrix": ["self", "other"],
    "_get_indices": ["self", "row_index", "col_index", "batch_indices"],
    "_getitem": ["self", "row_index", "col_index", "batch_indices"],
    "log_prob": ["self", "value"],
    "rsample": ["self", "sample_shape", "base_samples"],
    "prediction_strategy": ["train_inputs", "train_prior_dist", "train_labels", "likelihood"],
    "_get_test_prior_mean_and_covariances": ["self", "train_inputs", "test_inputs", "kwargs"],
    "forward": ["self", "function_dist", "target", "params", "kwargs"],
    "_log_likelihood_term": ["self", "variational_dist_f", "target", "kwargs"],
}


@pytest.fixture(autouse=True)
def _installed():
    patching.kernel_hooks.install()
    variational_hooks.install()


@pytest.mark.parametrize(
    ("owner", "name"), [*(hook[:2] for hook in hooks.HOOKS), (gpytorch.mlls.VariationalELBO, "_log_likelihood_term")]
)
def test_gpytorch_has_not_moved_a_hook(owner, name):
    assert list(inspect.signature(getattr(owner, name).__wrapped__).parameters) == SIGNATURES[name]


def test_gpytorch_still_predicts_through_the_hooks():
    x = torch.rand(20)
    model = Model(x, x, OURS.M(1.5, 0.3), make_likelihood(0.1)).eval()
    assert type(model(x[:3]).lazy_covariance_matrix).__name__ == "PosteriorOperator"


def test_a_missing_hook_is_named_and_installing_twice_stacks_nothing():
    with pytest.raises(ImportError, match=r"Kernel\.moved is gone"):
        patching.wrap(kernels.Kernel, "moved", bool, bool)
    hooks.install()
    assert not hasattr(kernels.Kernel.__call__.__wrapped__, "__wrapped__")
    variational_hooks.install()
    assert list(_global_optimizer_pre_hooks.values()).count(require_natural_steps) == 1


PATCHED = """
import pickle, sys, botorch.cross_validation, gpytorch, kp_gpytorch, kp_gpytorch.botorch, torch
from torch.optim.optimizer import _global_optimizer_pre_hooks

def patched():
    functions = gpytorch.kernels.Kernel.__call__, botorch.cross_validation._compute_loo_predictions
    functions += (gpytorch.mlls.VariationalELBO._log_likelihood_term,)
    return [hasattr(each, "__wrapped__") for each in functions] + [bool(_global_optimizer_pre_hooks)]

assert not any(patched())
pickle.loads(sys.stdin.buffer.read())
assert patched() == [True, True, False, False]
torch.load(sys.argv[1], weights_only=False)
assert all(patched())
"""


@pytest.mark.slow
def test_an_import_patches_nothing_and_loading_a_model_patches_what_it_needs():
    variational = Path(__file__).parents[1] / "compatibility" / "format_3" / "variational.pt"
    marked = pickle.dumps(accelerate(kernels.RBFKernel()))
    subprocess.run([sys.executable, "-c", PATCHED, variational], input=marked, check=True)


def stock_model(name, size):
    x = design("random", size).unsqueeze(-1)
    if name == "hadamard":
        return Hadamard(x, torch.randint(2, (size, 1)), targets(x), kernels.MaternKernel(), kernels.IndexKernel(2))
    if name == "multitask":
        return Multitask(x, torch.randn(size, 2), kernels.MultitaskKernel(kernels.RBFKernel(), 2))
    return Model(
        x, targets(x), kernels.ScaleKernel(kernels.RBFKernel()) + kernels.PeriodicKernel(), make_likelihood(0.05)
    )


@pytest.mark.filterwarnings("ignore::gpytorch.utils.warnings.NumericalWarning")
@pytest.mark.parametrize(("name", "size"), [("sum", 30), ("sum", 900), ("hadamard", 30), ("multitask", 30)])
def test_other_models_are_bit_identical(name, size, monkeypatch):
    def run():
        torch.manual_seed(0)
        model = stock_model(name, size)
        value = log_likelihood(model)
        results = [
            value,
            gradients(value, model),
            model.likelihood(model(*model.train_inputs)).rsample(torch.Size([2])),
        ]
        with gpytorch.settings.fast_pred_var():
            posterior = model.eval()(*(each[:5] for each in model.train_inputs))
        return (
            *results,
            posterior.mean,
            posterior.variance,
            posterior.rsample(base_samples=torch.ones_like(posterior.mean)),
        )

    hooked = run()
    for owner, attribute, *_ in hooks.HOOKS:
        monkeypatch.setattr(owner, attribute, getattr(owner, attribute).__wrapped__)
    assert all(map(torch.equal, hooked, run()))
