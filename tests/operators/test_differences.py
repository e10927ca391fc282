import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import metricgcb as gcb
from metricgcb import convex
from metricgcb._deadline import OutOfTime, time_limit
from metricgcb.operators._differences import finite_differences
from metricgcb.operators._sparsity import Sparsity

RNG = np.random.default_rng(0)
A, B = RNG.normal(size=(6, 6)) / 3 + 2 * np.eye(6), RNG.normal(size=6)


def differences(V, x, lower=-np.inf, upper=np.inf, pattern=None):
    """The Jacobian and the points at which V was called."""
    x, points = np.array(x, dtype=float), []
    bounds = np.broadcast_to(lower, x.shape), np.broadcast_to(upper, x.shape)
    sparsity = None if pattern is None else Sparsity(pattern, len(x))

    def value(y):
        points.append(y)
        found = np.asarray(V(y), dtype=float)
        return found if np.isfinite(found).all() else None

    matrix = finite_differences(value, len(x), None, bounds, sparsity)(x, np.asarray(V(x), float))
    return matrix if pattern is None else matrix.toarray(), np.array(points)


def smooth(x):
    return A @ x + np.sin(x) - B


def test_a_smooth_v_takes_one_call_for_each_column_and_one_to_check():
    matrix, points = differences(smooth, np.arange(1, 7))
    assert_allclose(matrix, A + np.diag(np.cos(np.arange(1, 7))), atol=1e-6)
    assert len(points) == 7


NOISY = {
    "float32 out": (lambda x: smooth(x).astype("f"), 3e-3),
    "float32 in": (lambda x: smooth(x.astype("f").astype("d")), 3e-3),
    "six decimals": (lambda x: smooth(x).round(6), 1e-2),
    "cancellation": (lambda x: (smooth(x) + 1e8) - 1e8, 1e-3),
}


@pytest.mark.parametrize(("V", "error"), NOISY.values(), ids=NOISY)
@pytest.mark.parametrize("pattern", [None, np.ones((6, 6))], ids=["dense", "pattern"])
@pytest.mark.parametrize("x", [np.ones(6), np.zeros(6), B], ids=["ones", "zeros", "any"])
def test_the_step_suits_the_noise(V, error, pattern, x):
    assert_allclose(differences(V, x, pattern=pattern)[0], A + np.diag(np.cos(x)), atol=error)


@pytest.mark.parametrize("tiny", [1e-10, 1e-30, 1e-300])
@pytest.mark.parametrize("other", [None, 1.0])
def test_a_tiny_coordinate_loses_no_entry(tiny, other):
    matrix, _ = differences(lambda x: [x[0] - x[1], 3 - x[0] - x[1]], [other or tiny, tiny])
    assert_allclose(matrix, [[1, -1], [-1, -1]], atol=1e-5)


def test_a_coordinate_that_is_small_by_nature_keeps_its_short_step():
    matrix, _ = differences(lambda x: [np.log(x[0]), x[0] + x[1]], [1e-12, 1e3])
    assert_allclose(matrix, [[1e12, 0], [1, 1]], rtol=1e-5)


def test_a_bend_that_is_sharp_for_the_size_of_x_is_not_noise():
    matrix, _ = differences(lambda x: np.tanh(x - 1e6) + (x - 1e6) ** 3, [1e6 + 0.5])
    assert_allclose(matrix, 1.536, rtol=0.02)


def test_a_kink_nearby_and_a_constant_row_are_not_noise():
    matrix, _ = differences(lambda x: [abs(x[0] - 1 - 3e-7), max(x[1] - 1.01, 0) + 1, 5], [1, 1, 1])
    assert_allclose(matrix, np.diag([-1, 0, 0]), atol=1e-6)


@pytest.mark.parametrize("pattern", [None, np.eye(4)], ids=["dense", "pattern"])
def test_no_call_leaves_the_box(pattern):
    lower, upper = np.array([0, 0, 1, 1 - 1e-6]), np.array([1, 2, 1, 1])
    matrix, points = differences(lambda x: (x * x).astype("f"), np.ones(4), lower, upper, pattern)
    assert ((lower <= points) & (points <= upper)).all()
    assert_allclose(matrix.diagonal(), [2, 2, 0, 2], atol=0.2)


def test_a_step_turns_round_where_v_is_not_finite():
    matrix, _ = differences(lambda x: np.where(x <= 1, x * x, np.nan), [1, 0.5])
    assert_allclose(matrix, np.diag([2, 1]), atol=1e-6)


LINE = sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(20, 20))
PATTERNS = {
    "band": (LINE, 3),
    "grid": (sparse.kronsum(LINE, LINE), 7),
    "full column": (np.eye(9) + np.eye(9)[0], 2),
    "full row": (np.eye(9) + np.eye(9)[:, :1], 9),
    "scattered": (RNG.random((200, 200)) < 0.01, 12),
}


@pytest.mark.parametrize(("pattern", "most"), PATTERNS.values(), ids=PATTERNS)
def test_groups_recover_every_entry(pattern, most):
    matrix = sparse.csr_array(pattern).toarray() * RNG.uniform(1, 2, pattern.shape)
    found, _ = differences(lambda x: matrix @ x, np.ones(len(matrix)), pattern=pattern)
    assert_allclose(found, matrix, atol=1e-6)
    assert Sparsity(pattern, len(matrix)).count <= most


def test_products_recover_more_groups_than_one_batch_holds():
    matrix = np.tril(np.random.default_rng(0).normal(size=(70, 70)))
    found = Sparsity(matrix, 70).from_products(lambda directions: directions @ matrix.T)
    np.testing.assert_array_equal(found.toarray(), matrix)


def test_grouping_the_columns_is_within_the_time_limit():
    sparsity = Sparsity(PATTERNS["grid"][0], 400)
    with pytest.raises(OutOfTime), time_limit(-1):
        sparsity.from_products(lambda directions: directions)
    assert sparsity.count <= 7


@pytest.mark.parametrize("psi", [None, convex.Box(0), convex.Simplex(), convex.Ball(0, 0.3)])
def test_a_v_in_single_precision_is_solved_in_few_calls(psi):
    result = gcb.solve(NOISY["float32 in"][0], np.ones(6), psi=psi, tol=1e-5)
    assert result.success
    assert result.nfev <= 120


def test_a_v_in_single_precision_that_is_too_large_for_a_matrix():
    target = np.linspace(-2, 4, 3001, dtype="f")
    result = gcb.solve(lambda x: np.sinh(x.astype("f")) - target, np.ones(3001), tol=1e-3)
    assert result.success
    assert result.nfev <= 600
