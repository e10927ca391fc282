"""NumPy code gives when it is recorded what it gives on numbers, or a refusal with a way round."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse, special

from metricgcb.intervals import Graph, SymbolicArray, record

RNG = np.random.default_rng(0)
X, W, V = RNG.normal(size=(2, 3, 3)), RNG.normal(size=(3, 4)), RNG.normal(size=3)


def writes_through_a_view(x):
    y = x.copy()
    row = y[0, 1]
    row *= 2
    row += x[1, 1]
    y[1, :, 0] = V
    return y


def adds_to_a_scalar(x):
    first = total = x[0, 0, 0]
    total += x[0, 0, 1]
    return np.stack([first, total, x[0, 0, 0]])


def fills(x):
    y = np.zeros_like(x[0])
    for i, row in enumerate(x[1]):
        y[i, i] = row @ row
    y[y > 2] = 0.5
    y[x[0, 0] > 0] = 0.25
    np.fill_diagonal(y[1:], x[0, 0, :2])
    np.multiply(y, 3, out=y)
    return y


CODE = """
x + V; V - x; 2 / x; -x * +x; 2.0 ** x; abs(x) ** V; np.square(x); np.reciprocal(x)
np.float64(2) * x; np.float32(0.1) * x; x * [1, 2, 3]; x * np.array([True, False, True])
x.sum(); x.sum(1); x.sum(axis=(0, -1), keepdims=True); sum(x); np.add.reduce(x); x[0, 0, 0].sum()
x.mean(-1); x.prod(axis=0); x.max(); np.amin(x, axis=1); np.maximum.reduce(x); np.ptp(x, 2)
x.var(ddof=1); np.std(x, axis=0); np.average(x, 1, V); np.logaddexp.reduce(x, axis=-1)
x.cumsum(); np.cumprod(x, axis=1); np.diff(x, 2); np.polyval(V, x); np.sum(x, dtype=float)
x @ W; W.T @ x; x @ V; V @ x; x @ x; x[0, 0] @ x[0, 1]; x[0] @ sparse.csr_array(W); x @ [1, 2, 3]
x.dot(W); np.dot(V, x); np.dot(x, x); np.dot(2, x); np.inner(x, V); np.vdot(x, x); np.outer(V, x)
np.tensordot(x, x[0]); np.tensordot(W, x, (0, 2)); np.kron(x[0], W); np.cross(x, V)
np.multiply.outer(x[0, 0], V); np.subtract.outer(V, x[0]); np.linalg.multi_dot([W.T, x[0], V])
np.einsum("bij,jk->bik", x, W); np.einsum("...i,ij,...j", x, X[0], x); np.einsum("bii", x)
np.einsum("bii->bi", x); np.einsum("i,bij,j->", V, x, V, optimize=True); np.einsum("cba", x)
np.einsum("...ij,...kj->...ik", x, x[0]); np.einsum("ij,bk->kj", W, x[0])
np.einsum("i,i", V, x[0, 0]); x[0] @ sparse.dok_array(W)
x.T; x.transpose(1, 0, 2); x.swapaxes(-1, -2); np.moveaxis(x, 0, -1); x.reshape(-1, 2); x.ravel()
x.flatten(); np.reshape(x, (3, 6)); x[:, None].squeeze(); np.expand_dims(x, -1); np.roll(x, 1, -1)
x[..., ::-1]; x[[1, 0], :, [2, 2]]; x[X > 0]; x.take([2, 0], axis=1); np.flip(x); np.tile(x, 2)
np.stack([x, X], -1); np.concatenate([x, x], axis=1); np.hstack([x[0, 0], 1.0]); np.vstack(x)
np.column_stack((x[0, 0], V)); np.block([[x[0], W], [W.T, np.eye(4)]]); np.append(x, 1)
np.split(x, 3, axis=1)[2]; np.atleast_2d(x[0, 0, 0]); np.broadcast_to(x[0, 0], (2, 3))
np.repeat(x, 2)
np.diag(x[0, 0]); np.diag(x[0], 1); np.triu(x); x.diagonal(0, 1, 2); np.pad(x[0], 1)
np.delete(x, 1, 1)
x[0].trace(); np.trace(x, axis1=-2, axis2=-1); np.ones_like(x) + np.full_like(x, 2); x.astype(float)
np.where(x > 0, x, 0); np.where(X > 0, x, 1); np.where((x < 0) | (x > 1), 1, x); (x > 0) * x
(x > 0) + (x > 1); (x > 0).astype(float) + (x > 1); (x <= 0).sum(); np.where(x, 1, 2); (x == x) * 1
np.where((x > -1).all(axis=0), 1, 2); np.any(x > 1, axis=-1); np.select([x < 0, x < 1], [x, -x], 3)
x.clip(-0.5, 0.5); np.clip(x, 0, None); np.clip(x, -np.inf, 0); np.clip(0.1, x, 1); x.clip(min=0)
np.where(x < np.inf, x, 0); np.where(x > -9, x, np.nan); np.logaddexp(0, x); np.arctan2(0, x)
np.linalg.norm(x); np.linalg.norm(x, axis=-1, keepdims=True); np.linalg.norm(x[0, 0], ord=1)
np.linalg.norm(x, np.inf, axis=0); np.linalg.norm(x, 1.5, 1); np.linalg.norm(x, "fro", (1, 2))
np.linalg.norm(x[0], 1); np.linalg.norm(x, np.inf, (2, 0), True)
np.linalg.norm(x[0, 1:, 1:], "nuc")
np.linalg.inv(x); np.linalg.det(x); np.linalg.slogdet(x)[0]; np.linalg.solve(x[0], V)
np.linalg.solve(x, x[::-1]); np.linalg.solve(X[0], x[0, 0]); np.linalg.matrix_power(x, -2)
np.linalg.cholesky(x @ x.swapaxes(1, 2)); np.linalg.slogdet(x).logabsdet; x * len(x) * np.size(x)
np.copysign(x, V); np.copysign(2, x); x.max(initial=0.5); np.zeros_like(x > 0, dtype=float)
special.erf(x); special.erfc(x); special.ndtr(x); special.log_expit(x); special.softmax(x, -1)
special.logsumexp(x); special.logsumexp(x, axis=(0, 2), keepdims=True); special.log_softmax(x=x)
special.logsumexp(x, 1, b=X * X); special.softmax(np.where(X > -1, x, -np.inf)); (x > 0) ^ (x > 1)
np.logaddexp(x, -np.inf); np.exp(x + np.where(X > 0, 0, -np.inf)); np.tanh(x) / x
np.sinh(2 * x) / x; (x > 0).astype(np.float32) * x; (x > 0).astype(int) - 1; (x > 0) @ (X > 0)
np.tanh(x, out=np.empty_like(x)); np.cos(x) / x; (np.exp(x) - 2) / x; np.expm1(x) / x
np.einsum("ij,j->i", X[0].astype(np.float32), x[0, 0], optimize=True)
writes_through_a_view(x); adds_to_a_scalar(x); fills(x)
"""
NEWER_CODE = """
x.mT; np.vecdot(x, V); np.linalg.vector_norm(x, axis=(0, 1)); np.linalg.matrix_norm(x); np.pow(x, 2)
np.linalg.trace(x); np.matrix_transpose(x); np.concat([x, x]); np.clip(x, min=0)
np.permute_dims(x, (1, 0, 2))
"""


def statements(code):
    return [part.strip() for line in code.strip().splitlines() for part in line.split(";")]


@pytest.mark.parametrize("code", statements(CODE + NEWER_CODE[1:] * hasattr(np, "vecdot")))
def test_numpy_code_means_the_same_on_intervals(code):
    x = SymbolicArray.variables(Graph(), X.shape)
    names = globals() | {"sparse": sparse, "special": special}
    expected = eval(code, names, {"x": X.copy()})
    found = record(lambda x: eval(code, names, {"x": x}), [x], [X + 0.01]).unguarded()
    assert found.shape == expected.shape
    for end in found.ends(x, X[None], X[None]):
        assert_allclose(end[0], expected, rtol=1e-9, atol=1e-10)


def adds_into_a_plain_array(x):
    total = np.zeros(3)
    total += x[0, 0]


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("np.asarray(x)", "np.asarray .* np.stack"),
        ("np.array([x[0, 0, 0], 1.0])", "np.array .* np.stack"),
        ("1 if x[0, 0, 0] > 0 else 2", "`if`.* np.where"),
        ("max(x[0, 0])", r"max\(\).* np.maximum"),
        ("math.sin(x[0, 0, 0])", r"float\(\).* math's"),
        ("V[x[0, 0, 0]]", "np.asarray|int"),
        ("x[x > 0]", "mask.* np.where"),
        ("np.floor(x)", "np.floor"),
        ("x % 1", "np.remainder"),
        ("np.sort(x)", "np.sort"),
        ("x.argmax()", r"\.argmax"),
        ("np.linalg.eigvalsh(x)", "np.linalg.eigvalsh"),
        ("np.fft.fft(x)", "np.fft.fft"),
        ("np.linalg.norm(x[0], 2)", "ord=2.*'fro'"),
        ("np.linalg.inv(np.tile(x[0], (3, 3)) + np.eye(9))", "more than 8 rows"),
        ("np.sum(x, where=X > 0)", "np.sum with these arguments .*where"),
        ("np.exp(x, out=x, where=X > 0)", "np.exp with these arguments .*where"),
        ("np.where(x > 0)", "np.where with these arguments"),
        ("x.astype(np.float32)", "astype float32"),
        ("(x > 0).astype(np.uint8) - np.uint8(1)", "np.subtract uint8"),
        ("(x > 0) * 2**62 * 4", "np.multiply int64"),
        ("(x > 0).astype(np.float32) > 1e-60", "np.greater in float32"),
        ("np.einsum('i,i,', *X[0, :2].astype('f'), x[0, 0, 0], optimize=True)", "in float32"),
        ("(x > 0).astype(int).__setitem__(x > 9, 0.5)", "assignment to int64"),
        ("np.exp(x > 0)", "np.exp float16"),
        ("~(x > 0).astype(int)", "np.invert of numbers"),
        ("np.diff(x > 0, 2)", "np.diff in bool"),
        ("np.sum(np.where(x > 0, 0.5, 1.5) * 2 - 0.5, dtype=int)", "np.sum with dtype int64"),
        ("np.concatenate([x, x], 0, np.zeros((4, 3, 3)))", "np.concatenate"),
        ("np.sin(x + 1e15 - 1e15)", "np.sin, which gives other values"),
        ("setattr(x, 'shape', (18,))", r"Setting an array's \.shape"),
        ("{x[0, 0, 0]: 1}", "Hashing"),
        ("np.einsum('i,i', *(x[0, :2] > 0), out=np.zeros_like(x, shape=()))", "into float64"),
        ("x * 1j", "complex128"),
        ("x * np.ma.masked_array(X, X > 0)", "MaskedArray"),
        ("adds_into_a_plain_array(x)", r"a = a \+ b"),
    ],
)
def test_anything_else_is_refused_by_name(code, message):
    names, variables = globals() | {"math": math}, SymbolicArray.variables(Graph(), X.shape)
    with pytest.raises(NotImplementedError, match=message):
        record(lambda x: eval(code, names, {"x": x}), [variables], [X])
