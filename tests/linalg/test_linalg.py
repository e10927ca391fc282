"""Factors, Krylov steps, and the choice between them."""

import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator, splu

from metricgcb._deadline import OutOfTime, time_limit
from metricgcb.linalg import _cost
from metricgcb.linalg._cost import Cost, fills_in
from metricgcb.linalg._factor import factor, structured
from metricgcb.linalg._family import Family
from metricgcb.linalg._interruptible import interruptibly
from metricgcb.linalg._krylov import krylov
from metricgcb.linalg._solver import LinearSolver


def grid(side, dimensions, drift=0.0):
    line = sparse.diags_array([-1 - drift, 2, drift - 1], offsets=[-1, 0, 1], shape=(side, side))
    matrix = line
    for _ in range(dimensions - 1):
        matrix = sparse.kronsum(matrix, line)
    return sparse.csr_array(matrix)


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csr_array.toarray, aslinearoperator])
@pytest.mark.parametrize("shape", [(5, 1), (300, 1), (9, 2), (18, 2)], ids=str)
def test_every_structure_solves_with_some_unknowns_held_at_zero(kind, shape):
    matrix, rng = grid(*shape, drift=0.3), np.random.default_rng(0)
    rhs, added = rng.normal(size=matrix.shape[0]), rng.random(matrix.shape[0])
    assert_allclose(matrix @ factor(kind(matrix))(rhs), rhs, atol=1e-9)
    held, given = added < 0.4, kind(matrix)
    iterative = LinearSolver(given, Cost(given), preconditioner=lambda v: v)
    iterative.set_diagonal(np.where(held, np.inf, added))
    direct = LinearSolver(given, Cost(given))
    direct(rhs)  # whose factors must not outlive the diagonal
    direct.set_diagonal(np.where(held, np.inf, added))
    for x in (
        structured(given).factor(np.where(held, np.inf, added))(rhs),
        iterative(rhs),
        direct(rhs),
    ):
        assert not x[held].any()
        assert_allclose((matrix @ x + added * x)[~held], rhs[~held], atol=1e-8)


def test_a_saddle_point_matrix_with_zeros_on_its_diagonal():
    rows = sparse.eye_array(400, format="csr")[::7]
    matrix = sparse.block_array([[grid(20, 2), rows.T], [-rows, None]], format="csr")
    assert_allclose(matrix @ factor(matrix)(np.ones(458)), 1)


@pytest.mark.parametrize(
    ("matrix", "symmetric"),
    [
        (grid(20, 2), True),
        (-grid(20, 2), True),
        (grid(20, 2) - 0.3 * sparse.eye_array(400), True),
        (grid(20, 2, drift=0.5), False),
        (grid(400, 1, drift=30.0), False),
    ],
    ids=["definite", "negative", "indefinite", "drift", "nearly skew"],
)
def test_krylov_steps_report_the_true_residual(matrix, symmetric):
    rhs = 1e-30 * np.random.default_rng(0).normal(size=400)
    for options, most in ({}, 2e-8), ({"give_up": lambda products: products >= 5}, np.inf):
        x, left = krylov(matrix.dot, rhs, 1e-8, symmetric=symmetric, **options)
        assert left == pytest.approx(np.linalg.norm(matrix @ x - rhs) / np.linalg.norm(rhs), 1e-3)
        assert left <= most


def test_rows_of_very_different_sizes_are_evened_out_on_a_large_grid():
    units = sparse.diags_array(10 ** np.random.default_rng(0).uniform(-3, 0, 35**3))
    matrix, rhs = sparse.csr_array(units @ grid(35, 3) @ units), units.diagonal()
    solver = LinearSolver(matrix, Cost(matrix))
    assert np.linalg.norm(matrix @ solver(rhs, 1e-6) - rhs) < 2e-6 * np.linalg.norm(rhs)
    assert not solver.direct


def test_a_system_with_no_solution_is_soon_given_up_at_a_good_point():
    diagonal, products = np.r_[0, np.linspace(1, 9, 999)], []
    options = {"symmetric": True, "give_up": lambda count: products.append(count)}
    assert krylov(lambda v: diagonal * v, np.ones(1000), 1e-8, **options)[1] < 0.1
    assert len(products) < 100


def test_the_predicted_flops_are_near_superlus():
    for matrix in grid(60, 2), grid(14, 3):
        lu = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        flops = 2 * np.sum(np.diff(lu.L.indptr) ** 2.0)
        for found in _cost._by_envelope(matrix), _cost._by_sampling(matrix, _cost._minimum_degree):
            assert flops / 4 < found[0] < 4 * flops


def test_an_ordering_is_given_up_only_if_it_has_lost():
    matrix, ordering = grid(20, 2), _cost._minimum_degree
    flops, entries = _cost._by_sampling(matrix, ordering)
    assert _cost._by_sampling(matrix, ordering, 1.01 * flops) == (flops, entries)
    assert _cost._by_sampling(matrix, ordering, flops / 2) == (np.inf, np.inf)


def test_factoring_pays_on_a_line_and_a_tree_but_not_in_space_or_without_time():
    child = np.arange(1, 30_000)
    tree = sparse.csr_array((np.ones(29_999), (child, (child - 1) // 2)), (30_000,) * 2)
    assert Cost(grid(30_000, 1)).pays()
    assert Cost(tree + tree.T).pays(1000)
    cost = Cost(grid(25, 3))
    assert not cost.pays(300)
    assert cost.pays(10**6)
    with time_limit(0.02):
        assert not cost.pays(10**6)


def test_a_random_graph_is_not_even_ordered(monkeypatch):
    """SuperLU would hold the interpreter for minutes."""
    monkeypatch.delattr(_cost, "spilu")
    ends = np.random.default_rng(0).integers(30_000, size=(2, 120_000))
    graph = sparse.csr_array((np.ones(120_000), ends), (30_000,) * 2)
    assert not Cost(graph + graph.T).pays(5000)


def test_a_long_call_does_not_hold_up_the_time_limit():
    finish = threading.Event()
    with pytest.raises(OutOfTime), time_limit(0.01):
        interruptibly(finish.wait, long=True)
    finish.set()
    with pytest.raises(ZeroDivisionError):
        interruptibly(lambda: 1 / 0, long=True)


@pytest.mark.parametrize("singular", range(3))
def test_a_zero_pivot_is_not_answered_with_the_factors_before(singular):
    matrix = np.array([[0, 1.0, 0], [1, 0, 0], [0, 0, 0]])
    family = Family(3, (*matrix.nonzero(), np.ones(2)), symmetric=True)
    regular = np.array([2.0, 3, 4])
    for diagonal in regular, np.array([[1, 1, 4], [2, 0.5, 5], [2, 3, 0]][singular]), regular:
        for _ in range(2):
            x = family.factor(diagonal)(np.ones(3))
            if diagonal is regular:
                assert_allclose(matrix @ x + diagonal * x, 1)
            else:
                assert np.isnan(x).all()


def test_fill_is_told_from_the_pattern():
    rng, line = np.random.default_rng(0), sparse.diags([1.0, 1, 1], [-1, 0, 1], (30, 30))
    order = rng.permutation(900)
    grid = sparse.csr_array(sparse.kron(line, line))[order][:, order]
    arrow = sparse.lil_array(grid)
    arrow[:5] = arrow[:, :5].T + 1e-3 * np.ones((5, 900))
    scattered = sparse.csr_array(1.0 * (rng.random((900, 900)) < 0.015))
    assert [fills_in(sparse.csr_array(m)) for m in (grid, arrow, scattered)] == [False, False, True]


@pytest.mark.parametrize("symmetric", [True, False])
def test_a_family_that_borrows_an_ordering_solves_its_own_matrix(symmetric):
    rng, family = np.random.default_rng(0), None
    first, second = (rng.random((30, 30)) < 0.1 for _ in "12")
    for pattern in first, first, second:
        matrix = rng.normal(size=(30, 30)) * pattern
        matrix = matrix + matrix.T if symmetric else matrix
        family = Family(30, (*matrix.nonzero(), matrix[matrix.nonzero()]), symmetric, family)
        for diagonal in rng.uniform(10, 20, (2, 30)):
            x = family.factor(diagonal)(np.ones(30))
            assert_allclose(matrix @ x + diagonal * x, 1)
