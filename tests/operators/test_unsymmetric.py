"""Every public method of an operator that is not symmetric agrees with dense algebra, or refuses."""

import inspect

import pytest
import torch
from linear_operator import to_dense
from linear_operator.operators import DiagLinearOperator, LinearOperator

from kp_gpytorch import KPMaternKernel
from tests.support import assert_close, scaled, structured_only

SIZE = 6


def covariance(size=SIZE, batch=(), nu=1.5):
    x = (torch.arange(size) + 0.6 * torch.rand(*batch, size)).unsqueeze(-1)
    return scaled(KPMaternKernel, nu, 1.5)(x.flip(-2)).evaluate_kernel().add_jitter(0.1)


def cross(batch):
    matrix = covariance(batch=batch)
    return matrix.cross(matrix.x, matrix.x + 0.2)


OPERATORS = {
    "a": lambda batch: covariance(batch=batch).a,
    "phi": lambda batch: covariance(batch=batch).phi,
    "root": lambda batch: covariance(batch=batch).root_decomposition().root,
    "inverse root": lambda batch: covariance(batch=batch).root_inv_decomposition().root,
    "cross": cross,
    "sum": lambda batch: (matrix := covariance(batch=batch)).phi + 0.1 * matrix.a,
    "slice": lambda batch: covariance(SIZE + 2, batch).phi[..., 1:-1, 1:-1],
    "product": lambda batch: (matrix := covariance(batch=batch)).phi @ matrix.a,
    "shifted": lambda batch: covariance(batch=batch).a.add_jitter(0.5),
}
_SOURCE = torch.Generator().manual_seed(0)
V, R, S = (torch.rand(SIZE, *shape, dtype=torch.float64, generator=_SOURCE) for shape in ((), (2,), (SIZE,)))
EYE, ROWS = torch.eye(SIZE, dtype=torch.float64), torch.tensor([4, 0, 1])


def quadratic(matrix):
    return (R * (matrix.inverse() @ R)).sum((-2, -1))


def recomposed(left, values, right):
    return to_dense(left) * values.unsqueeze(-2) @ to_dense(right).mT


#: These take the same arguments on an operator and on a tensor.
AS_FOR_TENSORS = {
    **dict.fromkeys(["clone", "cpu", "detach", "dim", "double", "logdet", "ndimension", "numel", "size"], ()),
    **dict.fromkeys(["add", "mul", "sub", "__add__", "__mul__", "__sub__", "__rsub__", "__radd__", "__rmul__"], (S,)),
    **dict.fromkeys(["div", "__truediv__"], (-2.0,)),
    **dict.fromkeys(["matmul", "__matmul__"], (R,)),
    **dict.fromkeys(["to", "type"], (torch.float64,)),
    **{"__rmatmul__": (R.T,), "transpose": (-1, -2), "unsqueeze": (0,), "squeeze": (0,), "sum": (-2,)},
    **{"expand": (3, 2, SIZE, SIZE), "repeat": (2, 1, 1), "diagonal": (0, -2, -1), "requires_grad_": (True,)},
}
#: For the others, a call on the operator and the same result from its dense matrix.
CALLS = {
    **{
        name: (lambda m, name=name, given=given: getattr(m, name)(*given),) * 2
        for name, given in AS_FOR_TENSORS.items()
    },
    "__getitem__": (lambda m: (m[..., 1:4, 2:], m[..., ROWS, ROWS.flip(0)], m[..., 2, :], m[..., ROWS, :]),) * 2,
    "add_diagonal": (lambda m: m.add_diagonal(V), lambda d: d + V.diag()),
    "add_jitter": (lambda m: m.add_jitter(0.3), lambda d: d + 0.3 * EYE),
    "detach_": (lambda m: m.detach().detach_(), lambda d: d),
    "evaluate_kernel": (lambda m: m.evaluate_kernel(), lambda d: d),
    "float": (lambda m: (to_dense(m.float()) - to_dense(m)).abs().max() < 1e-4, lambda d: True),
    "half": (lambda m: (to_dense(m.half()) - to_dense(m)).abs().max() < 0.1, lambda d: True),
    "inv_quad": (lambda m: m.inv_quad(R), quadratic),
    "inv_quad_logdet": (lambda m: m.inv_quad_logdet(R, logdet=True), lambda d: (quadratic(d), d.logdet())),
    "isclose": (lambda m: m.isclose(EYE),) * 2,
    "numpy": (lambda m: m.numpy(), lambda d: d),
    "permute": (lambda m: m.unsqueeze(0).permute(*range(m.dim() - 2, -1, -1), -2, -1),) * 2,
    "representation": (lambda m: m.representation_tree()(*m.representation()), lambda d: d),
    "representation_tree": (lambda m: m.representation_tree()(*m.representation()), lambda d: d),
    "reshape": (lambda m: m.reshape(1, *m.shape),) * 2,
    "rmatmul": (lambda m: m.rmatmul(V), lambda d: V @ d),
    "solve": (lambda m: (m.solve(V), m.solve(R, R.T)), lambda d: (d.inverse() @ V, R.T @ d.inverse() @ R)),
    "svd": (lambda m: recomposed(*m.svd()), lambda d: d),
    "t": (lambda m: m[(0,) * m.batch_dim + (slice(None),)].t(), lambda d: d[(0,) * (d.dim() - 2)].t()),
    "to_dense": (lambda m: m.to_dense(), lambda d: d),
}
#: These have no meaning for such a matrix, or none in linear_operator.
REFUSED = {
    **dict.fromkeys(["abs", "exp", "inverse", "log", "sqrt", "cholesky", "diagonalization", "eigh", "eigvalsh"], ()),
    **dict.fromkeys(["root_decomposition", "root_inv_decomposition"], ()),
    **dict.fromkeys(["add_low_rank", "sqrt_inv_matmul"], (R,)),
    **dict.fromkeys(["pivoted_cholesky", "zero_mean_mvn_samples"], (2,)),
    "solve_triangular": (R, True),
}
#: These have tests of their own below, or are old names of others, or need a GPU.
OTHERS = {"cat_rows", "prod", "inv_quad_log_det", "log_det", "cuda", "__init__"}


def assert_same(actual, expected):
    if type(expected) is tuple:
        for pair in zip(actual, expected, strict=True):
            assert_same(*pair)
        return
    actual = to_dense(actual) if isinstance(actual, LinearOperator) else actual
    actual, expected = (torch.as_tensor(each).detach().double() for each in (actual, expected))
    torch.testing.assert_close(actual, expected, rtol=1e-9, atol=1e-10, equal_nan=True)


def test_the_tables_hold_every_public_method():
    methods = {name for name, value in vars(LinearOperator).items() if inspect.isfunction(value)}
    assert {name for name in methods if not name.startswith("_") or name.endswith("__")} == {*CALLS, *REFUSED, *OTHERS}


@pytest.mark.sampled(10)
@pytest.mark.filterwarnings("ignore:Converting")
@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("name", OPERATORS)
def test_each_method_is_right_or_refuses(name, batch):
    operator = OPERATORS[name](batch).detach()
    dense = operator @ EYE
    assert (dense - dense.mT).abs().max() > 1e-3
    for ours, theirs in CALLS.values():
        assert_same(ours(operator.detach()), theirs(dense.clone()))
    for method, arguments in REFUSED.items():
        with pytest.raises(NotImplementedError):
            getattr(operator, method)(*arguments)
    with pytest.raises(NotImplementedError, match="not symmetric"):
        operator.cat_rows(R.expand(*batch, -1, -1).mT, EYE[:2, :2].expand(*batch, -1, -1))
    assert_same((operator.mT, operator.sum(), operator @ V), (dense.mT, dense.sum(), dense @ V))
    assert_same(operator * operator.mT, dense * dense.mT)


@pytest.mark.parametrize("name", [name for name in OPERATORS if name != "cross"])
def test_what_is_made_of_one_does_not_assume_symmetry_either(name):
    operator = OPERATORS[name]((2,))
    dense = operator.to_dense()
    for change in (lambda m: -2 * m, lambda m: m.sum(0), lambda m: m[1], lambda m: m * S, lambda m: m.repeat(2, 1, 1)):
        assert_same(
            (change(operator).solve(R), change(operator).logdet()),
            (change(dense).inverse() @ R, change(dense).logdet()),
        )
    assert_same((operator + DiagLinearOperator(V)).solve(R), (dense + V.diag()).inverse() @ R)
    with pytest.raises(NotImplementedError, match="not symmetric"):
        operator.prod(0)


def test_a_cross_covariance_of_equal_points_is_a_covariance():
    matrix = covariance().replace(noise=None)
    both = matrix.cross(matrix.x, matrix.x.clone().requires_grad_())
    assert_same(
        (both.cholesky(), both.logdet()), (torch.linalg.cholesky(matrix.to_dense()), matrix.to_dense().logdet())
    )
    assert_same(cross((2,)).detach().prod(0).shape, torch.Size([SIZE, SIZE]))
    assert_same(both[:2].sum(), matrix.to_dense()[:2].sum())


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_the_papers_log_determinant_and_its_gradient(nu):
    matrix = covariance(40, (2,), nu)
    found, expected = matrix.phi.logdet() - matrix.a.logdet(), matrix.to_dense().logdet()
    assert_close(found, expected, 1e-11)
    gradients = (torch.autograd.grad(each.sum(), matrix.parameters, retain_graph=True)[0] for each in (found, expected))
    assert_close(*gradients, 1e-9)


def test_a_long_band_stays_linear_or_refuses():
    matrix = covariance(5000)
    with structured_only(1000):
        assert_close(matrix.phi.logdet() - matrix.a.logdet(), matrix.logdet(), 1e-11)
        with pytest.raises(NotImplementedError, match="no quick form"):
            (matrix.phi + matrix.a).logdet()
