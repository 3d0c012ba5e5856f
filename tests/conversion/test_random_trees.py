"""Any tree of scales, sums and products has dense Cholesky's answers, or says that it does not."""

import warnings

import gpytorch
import pytest
import torch
from gpytorch import kernels
from hypothesis import given, settings
from hypothesis import strategies as st

from kp_gpytorch import KPWarning
from tests.composites import OURS, C, P, S, agree, pair, prediction, training
from tests.support import operator_of

LEAVES = {
    "matern": lambda k, **options: k.M(1.5, 0.2 + torch.rand(*options["batch_shape"], 1, 1), **options),
    "oscillator": lambda k, **options: k.O(0.7, 0.1 + 3 * torch.rand(()), **options),
    "periodic": lambda k, **options: P(0.37, 2.0 + torch.rand(*options["batch_shape"], 1, 1), **options),
    "cosine": lambda k, **options: C(0.41, **options),
    "linear": lambda k, **options: k.L(**options),
    "constant": lambda k, **options: kernels.ConstantKernel(**options),
    "rbf": lambda k, **options: kernels.RBFKernel(**options),
}
leaves = st.tuples(st.sampled_from(["matern", *LEAVES]), st.sampled_from([0, 0, 1]), st.booleans())
trees = st.recursive(
    leaves,
    lambda parts: (
        st.tuples(st.just("scale"), parts, st.booleans()) | st.tuples(st.sampled_from(["sum", "product"]), parts, parts)
    ),
    max_leaves=3,
)


def build(tree, k, batch):
    kind, first, second = tree
    if kind in ("sum", "product"):
        return (kernels.AdditiveKernel if kind == "sum" else kernels.ProductKernel)(
            build(first, k, batch), build(second, k, batch)
        )
    batch_shape = torch.Size(batch if second else ())
    if kind == "scale":
        return S(build(first, k, batch), 0.5 + torch.rand(batch_shape), batch_shape=batch_shape)
    return LEAVES[kind](k, active_dims=[first], batch_shape=batch_shape)


@pytest.mark.slow
@settings(max_examples=60)
@given(
    tree=trees,
    join=st.sampled_from(["sum", "product"]),
    batch=st.sampled_from([(), (), (2,)]),
    inputs=st.sampled_from(["scattered", "tied", "equal columns", "view", "batch"]),
    detach=st.booleans(),
    seed=st.integers(0, 2**16),
)
def test_a_random_tree(tree, join, batch, inputs, detach, seed):
    torch.manual_seed(seed)
    x = torch.rand(*(batch if inputs == "batch" else ()), 130, 2)
    if inputs == "tied":
        x = torch.stack([x[torch.randint(40, (130,)), 0], x[torch.randint(3, (130,)), 1]], -1)
    leaf = x.requires_grad_()
    x = {"equal columns": leaf[..., :1].expand_as(leaf), "view": leaf.mT.contiguous().flip(-1).mT}.get(inputs, leaf)
    new = torch.cat(
        [torch.rand(3, 2), torch.full((1, 2), 0.5), x.detach().view(-1, 2)[:2] if x.is_contiguous() else x.detach()[:2]]
    )
    tree = join, ("matern", 0, False), tree
    # GPyTorch cannot predict from a batch of targets alone.
    y = torch.randn(*torch.broadcast_shapes(x.shape[:-2], build(tree, OURS, batch).batch_shape), 130)
    models = pair(lambda k: build(tree, k, batch), x, y, 0.1)
    with warnings.catch_warnings(record=True) as caught, gpytorch.settings.detach_test_caches(detach):
        warnings.simplefilter("always", KPWarning)
        operator = operator_of(models[0])
        try:
            # An iterative likelihood is an estimate, which says so with its standard error.
            agree(models, training, 1e-6 if operator.method != "cg" else 0.1)
            agree(models, prediction(new.requires_grad_()), 1e-6)
        except AssertionError:
            if not any(issubclass(warning.category, KPWarning) for warning in caught):
                raise
