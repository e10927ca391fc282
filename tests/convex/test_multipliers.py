"""Dual prices and Farkas's certificates, in the rows and units that the user gave."""

import pickle

import generated_programmes as generated
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import linprog

import metricgcb as gcb
from metricgcb import convex
from metricgcb.convex.kernel._kernel import Pair
from metricgcb.convex.programme import _programme
from metricgcb.convex.terms._blocks import multipliers_of
from metricgcb.solver.subproblem import _methods


@pytest.mark.parametrize("seed", range(4))
def test_prices_of_a_linear_programme_with_idle_zero_and_scaled_rows(seed):
    rng = np.random.default_rng(seed)
    A, E, c = rng.normal(size=(30, 12)), rng.normal(size=(3, 12)), rng.normal(size=12)
    inside = rng.uniform(0.2, 0.8, 12)
    A[4] = 0
    b, e = A @ inside + rng.uniform(0.1, 1, 30), E @ inside
    b[7] = 1e9
    peer, units = linprog(c, A, b, E, e, (0, 1)), 10 ** rng.uniform(-6, 6, 30)
    b[7] = np.inf
    psi = convex.Polyhedron(units[:, None] * A, units * b, 7 * E, 7 * e, 0, 1)
    y = gcb.solve(lambda x: c.reshape(3, 4), np.zeros((3, 4)), psi=psi).multipliers
    assert_allclose(units * y.ub, -peer.ineqlin.marginals, atol=1e-6)
    assert_allclose(7 * y.eq, -peer.eqlin.marginals, atol=1e-6)
    assert_allclose(y.lower, peer.lower.marginals.reshape(3, 4), atol=1e-6)
    assert_allclose(y.upper, -peer.upper.marginals.reshape(3, 4), atol=1e-6)


@pytest.mark.parametrize("newton_steps", [True, False])
@pytest.mark.parametrize("other", [None, convex.L1(1)])
def test_prices_in_nested_blocks_are_each_block_s_own(newton_steps, other):
    inner = convex.Blocks([(2, convex.Polyhedron(A_eq=[[4, 4]], b_eq=4)), (2, convex.Simplex(2))])
    half = convex.Polyhedron([[0, 0], [2, 2]], [1, 2])
    blocks = [(3, convex.Simplex()), (2, half), (1, other), (4, inner), (2, convex.Box(0, 1))]
    target = [1, 0.5, -1, 2, 2, 5, -1, -1, 4, 0, 3, -2]
    result = gcb.solve(
        lambda x: x - target, np.zeros(12), psi=convex.Blocks(blocks), newton_steps=newton_steps
    )
    for each in result, pickle.loads(pickle.dumps(result)):
        simplex, rows, none, (line, second), box = each.multipliers
        found = [simplex.eq, simplex.lower, rows.ub, line.eq, second.eq, second.lower]
        known = [0.25, 0, 0, 1.25, 0, 0.75, -0.375, 2, 0, 2, 0, 2, 2, 0]
        assert_allclose(np.concatenate([*found, box.lower, box.upper]), known, atol=1e-7)
        assert none is None


@pytest.mark.parametrize("max_iter", [0, 1, 100])
def test_prices_balance_the_operator_to_within_the_residual(max_iter):
    problem = generated.planted(60, True, 0)

    def V(x):
        return problem.P @ x + problem.q + 1e-3 * x**3

    result = gcb.solve(V, np.zeros(60), psi=problem.term(), max_iter=max_iter)
    y = result.multipliers
    rest = V(result.x) + problem.G.T @ y.ub + problem.A.T @ y.eq - y.lower + y.upper
    assert np.linalg.norm(rest) <= result.residual * (1 + 1e-9) + 1e-9
    assert min(y.ub.min(), y.lower.min(), y.upper.min()) >= 0
    assert_allclose((problem.G @ result.x - problem.h)[y.ub > 0], 0, atol=1e-9)


def test_multipliers_that_are_only_a_warm_start_are_not_reported():
    between = Pair(np.array([0.0, 0.3]), np.array([-2.0, 0]), np.array([5.0]))
    y = multipliers_of(convex.Polyhedron([[1, 1]], 1, lower=0), (2,), between)
    assert (y.ub.tolist(), y.lower.tolist()) == ([0], [2, 0])


def test_other_terms_have_no_prices():
    for psi in None, convex.Ball():
        assert gcb.solve(lambda x: x - 3, [0.0], psi=psi).multipliers is None


def assert_refuted(G, h, A, b, lower, upper):
    with pytest.raises(convex.EmptySetError) as caught:
        convex.Polyhedron(G, h, A, b, lower, upper)
    error = pickle.loads(pickle.dumps(caught.value))
    y = error.multipliers
    low, high = y.lower > 0, y.upper > 0
    side = y.ub @ h + y.eq @ b - y.lower[low] @ lower[low] + y.upper[high] @ upper[high]
    assert min(y.ub.min(), y.lower.min(), y.upper.min()) >= 0
    assert abs(np.r_[y.ub, y.eq, y.lower, y.upper]).max() == 1
    assert abs(G.T @ y.ub + A.T @ y.eq - y.lower + y.upper).max() <= -1e-6 * side > 0
    return str(error)


@pytest.mark.parametrize("gap", [1, 1e-6])
@pytest.mark.parametrize("seed", range(4))
def test_asking_for_less_than_the_optimum_is_refuted(seed, gap):
    problem = generated.planted(150, False, seed, decades=1.5)
    cost, optimum = sparse.csr_matrix(problem.q), problem.optimum
    G, h = sparse.vstack([problem.G, cost]), np.r_[problem.h, optimum - gap * abs(optimum)]
    assert_refuted(G, h, *problem[4:8])


def test_the_error_names_the_rows_at_fault():
    G, h = np.array([[1.0, 0, 0], [0, 1e6, 1e6], [1, 1, 1]]), np.array([9, 1e6, 9])
    A, b, free = np.array([[1.0, 0, 0], [0, -1, -1]]), np.array([1, -2]), np.full(3, np.inf)
    message = assert_refuted(G, h, A, b, -free, free)
    assert [f"A_ub[{k}]" in message for k in range(3)] == [False, True, False]
    assert [f"A_eq[{k}]" in message for k in range(2)] == [False, True]
    assert "A_eq[1]" in assert_refuted(G, h, A * [[1], [0]], b, -free, free)
    assert "entry 1" in assert_refuted(G, h, A, b, np.array([0, 2, 0]), np.ones(3))


@pytest.mark.parametrize(("growth", "periods"), [(2, 40), (10, 20), (1.5, 100)])
def test_a_long_chain_of_growth_is_told_from_one_that_is_capped(growth, periods):
    rows = growth * np.eye(periods - 1, periods) - np.eye(periods - 1, periods, 1)
    last, upper = growth ** (periods - 1), np.full(periods, np.inf)
    upper[-1] = 2 * last
    convex.Polyhedron(rows, 0, lower=1, upper=upper)
    upper[-1] = last / 2
    with pytest.raises(convex.EmptySetError):
        convex.Polyhedron(rows, 0, lower=1, upper=upper)


def test_a_contradiction_that_the_rows_can_share_within_the_tolerance_refutes_nothing():
    rows = np.r_[np.eye(20), -np.ones((1, 20))]
    psi = convex.Polyhedron(rows, np.r_[np.ones(20), -20 - 3e-10])
    assert_allclose(psi.project(np.zeros(20)), 1)
    with pytest.raises(convex.EmptySetError):
        convex.Polyhedron(rows, np.r_[np.ones(20), -20 - 3e-9])


def test_a_large_network_is_built_refuted_and_entered_without_a_projection(monkeypatch):
    monkeypatch.setattr(_programme, "by_piqp", lambda task: None)
    monkeypatch.setattr(_programme, "interior_point", None)
    problem = generated.network(12, 20, 0)
    assert problem.violation(problem.solve(max_iter=0).x) < 1e-11
    upper = np.where(problem.q > 0, 50.0, np.inf)
    idle = sparse.csr_matrix((1, len(upper)))
    assert_refuted(idle, np.ones(1), problem.A, problem.b, problem.lower, upper)


def test_a_penalty_within_bounds():
    psi = convex.L1(1, lower=[0, 0, 0, -1, 1, -3], upper=[1, 1, 1, 1, 2, -2])
    result = gcb.solve(lambda x: x - [3, 0.5, -2, -1.5, 0, 0], np.zeros(6), psi=psi, gap_tol=1e-12)
    assert_allclose(result.x, [1, 0, 0, -0.5, 1, -2], atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_interior_point_method_alone_solves_a_penalty_within_bounds(seed, monkeypatch):
    monkeypatch.setattr(_methods, "_semismooth", lambda *_, **__: ())
    rng = np.random.default_rng(seed)
    A, y = rng.normal(size=(15, 42)) + 3 * rng.normal(size=(15, 1)), rng.normal(size=15)
    lower = np.resize([-0.3, 0, 0.01, -np.inf, -1, 0.2, -np.inf], 42)
    upper = np.resize([0.2, np.inf, 1, 0, -0.01, 0.2, np.inf], 42)
    psi = convex.L1(0.1 * (np.arange(42) % 10 > 0), lower, upper)
    result = gcb.solve(lambda x: A.T @ (A @ x - y), np.zeros(42), jac=lambda x: A.T @ A, psi=psi)
    assert result.nit <= 3
    assert_allclose(psi.prox(result.x - result.fun), result.x, atol=1e-8)
