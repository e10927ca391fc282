"""Every operation, and its first two derivatives, against mpmath at 60 digits."""

import functools
from fractions import Fraction

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from interval_cases import FEW, OPERATIONS, assert_encloses, boxes, seeds
from scipy import special

from metricgcb.intervals import Graph, Program, SymbolicArray, p_norm_above, spectral_norm_above
from metricgcb.intervals.arithmetic import _norms


@pytest.fixture(autouse=True)
def _digits():
    with mp.workdps(60):
        yield


@functools.cache
def program_of(name):
    variables = SymbolicArray.variables(Graph(), 2)
    value = OPERATIONS[name][0](*variables)
    first = value.derivative(variables, [1.0, 0.5])
    outputs = np.stack([value, first, first.derivative(variables, [1.0, 0.5])])
    return Program(variables.graph, variables.listed, outputs.listed, symbols=2)


@pytest.mark.parametrize("name", OPERATIONS)
@FEW
@given(seeds)
def test_an_operation_and_its_derivatives_are_enclosed(name, seed):
    (_, exact, span), rng = OPERATIONS[name], np.random.default_rng(seed)
    lo, hi = boxes(rng, span, 16)
    forms = program_of(name)(lo, hi)
    inputs = Program(graph := Graph(), x := [graph.variable(), graph.variable()], x, 2)(lo, hi)
    for box in range(lo.shape[1]):
        share = rng.choice([0, 1, rng.random(), rng.random()], 2)
        x, y = point = [
            a + (mp.mpf(b) - a) * s for a, b, s in zip(lo[:, box], hi[:, box], share, strict=True)
        ]
        position = [
            (point[i] - inputs.center[i, box]) / inputs.affine[i, 1 + i, box] for i in (0, 1)
        ]
        value = exact(x, y)
        assert_encloses(forms, 0, box, position, value, 1e-50 * abs(value))
        step = mp.mpf(1e-25) * min(abs(x), abs(y), 1)
        if x != y and not {x, y} & {-0.5, 1, 2}:  # off the kinks
            with mp.workdps(250):
                behind, here, ahead = (exact(x + s, y + s / 2) for s in (-step, 0, step))
                slopes = (ahead - behind) / (2 * step), (ahead - 2 * here + behind) / step**2
            for row, slope in enumerate(slopes, 1):
                assert_encloses(forms, row, box, position, slope, 1e-30 * abs(slope) + 1e-100)
    narrow = (hi == lo).all(axis=0) & (np.abs(lo) < 3).all(axis=0)
    assert np.all((forms.hi - forms.lo)[0, narrow] < 1e-9 * (1 + np.abs(forms.hi[0, narrow])))


def entries(matrix):
    return np.array(matrix.tolist())


def of_matrices(function):
    return lambda A, C: function(mp.matrix(A.tolist()), mp.matrix(C.tolist()))


MATRIX_OPERATIONS = {
    "matmul": (lambda A, C: A @ A.T @ C,) * 2,
    "constant matmul": (lambda A, C: C @ A,) * 2,
    "long sum": (lambda A, C: np.tile(A, 8).ravel() @ np.tile(C, (8, 1)).ravel(),) * 2,
    "sums": (lambda A, C: np.cumsum(A, axis=1).mean(axis=0) + np.trace(A) - A.prod(),) * 2,
    "det": (lambda A, C: np.linalg.det(A), of_matrices(lambda A, C: mp.det(A))),
    "slogdet": (
        lambda A, C: np.linalg.slogdet(A)[1],
        of_matrices(lambda A, C: mp.log(abs(mp.det(A)))),
    ),
    "inv": (lambda A, C: np.linalg.inv(A), of_matrices(lambda A, C: entries(A**-1))),
    "solve": (lambda A, C: np.linalg.solve(C, A), of_matrices(lambda A, C: entries(C**-1 * A))),
    "norm": (lambda A, C: np.linalg.norm(A), of_matrices(lambda A, C: mp.mnorm(A, "f"))),
    "spectral norm": (
        lambda A, C: np.linalg.norm(A[:2, :2], 2),
        of_matrices(lambda A, C: max(mp.svd_r(A[:2, :2], compute_uv=False))),
    ),
    "cholesky": (
        lambda A, C: np.linalg.cholesky(A @ A.T),
        of_matrices(lambda A, C: entries(mp.cholesky(A * A.T))),
    ),
}


@pytest.mark.parametrize("name", MATRIX_OPERATIONS)
@FEW
@given(seeds)
def test_matrix_operations_round_outward(name, seed):
    (ours, exact), rng = MATRIX_OPERATIONS[name], np.random.default_rng(seed)
    A, C = rng.normal(size=(2, 3, 3)) * 10 ** rng.uniform(-1, 1, (2, 3, 3))
    variables = SymbolicArray.variables(Graph(), (3, 3))
    radius = np.abs(A) * np.reshape([0, 1e-3], (2, 1, 1))
    lo, hi = ours(variables, C).ends(variables, A - radius, A + radius)
    precise = np.vectorize(mp.mpf, otypes=[object])
    for box, point in enumerate([A, A + radius[1] * rng.uniform(-0.99, 0.99, A.shape)]):
        value = exact(precise(point), precise(C))
        assert np.all((lo[box] <= value) & (value <= hi[box]))
    assert np.all(hi[0] - lo[0] <= 1e-5 * np.abs(hi[0]).max())


@pytest.mark.parametrize(
    ("ours", "exact", "span"),
    [
        (np.exp, mp.exp, 700),
        (np.tanh, mp.tanh, 20),
        (special.erf, mp.erf, 6),
        (np.sin, mp.sin, 1e6),
        (np.cos, mp.cos, 1e6),
        (np.arctan, mp.atan, 1e3),
        (np.arcsinh, mp.asinh, 1e3),
        (np.sinh, mp.sinh, 700),
        (np.cosh, mp.cosh, 700),
        (lambda x: np.arctanh(x), mp.atanh, 0.999),
        (lambda x: np.log(np.abs(x)), lambda x: mp.log(abs(x)), 1e3),
        (lambda x: np.abs(x) ** -2.7, lambda x: abs(x) ** mp.mpf(-2.7), 1e30),
        (lambda x: np.logaddexp(0, x), lambda x: mp.log1p(mp.exp(x)), 700),
    ],
)
def test_numpy_is_far_more_accurate_here_than_is_assumed(ours, exact, span):
    rng = np.random.default_rng(0)
    x = span * rng.uniform(-1, 1, 300) * 10 ** rng.choice([0, -1, -2, -3, -9], 300).astype(float)
    errors = [abs(y / exact(mp.mpf(a)) - 1) for a, y in zip(x, ours(x), strict=True)]
    assert max(errors) < 8 * np.finfo(float).eps


@given(seeds, st.sampled_from([1e-200, 1.0, 1e200]))
def test_bounds_on_norms_are_above_and_close(seed, scale):
    rng = np.random.default_rng(seed)
    A = scale * rng.normal(size=rng.integers(1, 5, 2))
    largest = max(mp.svd_r(mp.matrix(A.tolist()) / scale, compute_uv=False)) * scale
    assert largest <= spectral_norm_above(A, 1e-12) <= largest * (1 + 1e-11)
    for p in 1, 1.3, 2, 7, np.inf:
        sizes = [abs(mp.mpf(a)) for a in A[0]]
        norm = max(sizes) if p == np.inf else mp.fsum(a**p for a in sizes) ** (1 / mp.mpf(p))
        assert norm <= p_norm_above(A[0], p) <= norm * (1 + 1e-12)


def test_a_zero_or_unbounded_matrix_has_its_norm_and_leaves_the_others_theirs():
    assert 0 <= spectral_norm_above(np.zeros((500, 500)), 1e-3) < 1e-300
    found = spectral_norm_above(np.array([[[x, 0], [x, x]] for x in (0, np.nan, np.inf, 2)]), 1e-3)
    np.testing.assert_allclose(found, [0, np.inf, np.inf, 1 + 5**0.5], atol=1e-300)


def test_a_norm_is_proved_even_if_its_estimate_is_too_low(monkeypatch):
    monkeypatch.setattr(_norms, "_largest_eigenvalue", lambda *_: (np.float64(0.1), 0.0))
    assert 3 <= spectral_norm_above(np.diag([3.0, 2, 1]), 1e-3) < 4


def test_a_norm_is_proved_even_if_its_factor_is_wrong(monkeypatch):
    monkeypatch.setattr(_norms, "_largest_eigenvalue", lambda *_: (np.float64(0.1), 0.0))
    monkeypatch.setattr(np.linalg, "cholesky", np.zeros_like)
    assert 3 <= spectral_norm_above(np.diag([3.0, 2, 1]), 1e-3) < 4


def test_multiplying_out_cancels_exactly_and_keeps_the_value():
    p = SymbolicArray.variables(Graph(), 3)
    U = np.stack([np.exp(p[0] / 2), 0.0, p[1], np.exp(p[2] / 2)]).reshape(2, 2)
    inverse = np.linalg.inv(U @ U.T)
    assert (np.linalg.det(inverse) * np.exp(p[0]) * np.exp(p[2]) - 1).expanded().is_zero()
    formula, point = (
        (inverse[0, 0] + 0.3 * np.sin(p[1])) ** 3 / (2 + p[0]),
        np.array([[0.3, 2, -1]]),
    )
    np.testing.assert_allclose(*(x.ends(p, point, point) for x in (formula, formula.expanded())))


def test_constants_are_combined_exactly():
    x = SymbolicArray.variables(Graph(), ())
    assert (3 * (x / 3) - x).is_zero()
    residue = (0.1 * x + 0.2 * x - 0.3 * x).derivative(x, 1.0)
    assert x.graph.value(*residue.listed) == Fraction(0.1) + Fraction(0.2) - Fraction(0.3)


@pytest.mark.parametrize(
    ("formula", "continuous"),
    [
        (lambda x, y: np.where(x > 0, x, 0.1 * x), True),
        (lambda x, y: np.where(x >= y, x, y), True),
        (lambda x, y: np.where(x > 0, x, np.expm1(x)), True),
        (lambda x, y: np.where(abs(x) < 0.3, x**2 / 2, 0.3 * (abs(x) - 0.15)), True),
        (lambda x, y: np.sign(x) * abs(x) ** 1.5, True),
        (lambda x, y: (x > 0) * x * y, True),
        (lambda x, y: np.where(x > 0, x + 1e-300, 0), False),
        (lambda x, y: np.where(abs(x) < 1, x, 1), False),
        (lambda x, y: np.where(x * x < 1, x, 1), False),
        (lambda x, y: np.where(x == 0, 1, 0), False),
        (lambda x, y: np.where(x > 0, x / abs(x), 0), False),
        (lambda x, y: (x > 0) * 1.0 - (x >= 0), False),
        (lambda x, y: 3 * (s := 1.0 * (x > 0)) ** 2 - 2 * s**3, False),
        (lambda x, y: np.where(x > 0, np.sign(y), np.sign(y) * (1 + x)), False),
        (lambda x, y: np.arctan(1 / x), False),
        (lambda x, y: np.arctan2(y, x - 5), False),
    ],
)
def test_a_formula_counts_as_continuous_only_if_it_is(formula, continuous):
    variables = SymbolicArray.variables(Graph(), 2)
    value = formula(*variables)
    value.prove_continuity()
    program = Program(value.graph, variables.listed, value.listed)
    assert program(np.full((2, 1), -2.0), np.full((2, 1), 2.0)).may_jump.item() is not continuous
