"""Linear, quadratic and semidefinite programmes, and the work that they take."""

from collections import Counter
from dataclasses import replace

import equilibria as eq
import generated_programmes as generated
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import metricgcb as gcb
from metricgcb import convex
from metricgcb.convex.programme import _programme
from metricgcb.solver.subproblem import _linearised, _spectral, _system


@pytest.fixture
def calls(monkeypatch):
    """How often the costly routines are entered."""
    counts = Counter()
    for owner, name in [
        (_programme.Programme, "answers"),
        (_system, "krylov"),
        (_linearised, "System"),
        (_linearised, "SimplexSystem"),
    ]:

        def counted(*arguments, name=name, routine=getattr(owner, name)):  # noqa: B008
            counts[name] += 1
            return routine(*arguments)

        monkeypatch.setattr(owner, name, counted)
    return counts


def affine(matrix, offset, psi, **options):
    V, jac = eq.affine(matrix, offset)
    return gcb.solve(V, np.zeros(len(offset)), jac=jac, psi=psi, **options)


@pytest.mark.parametrize("with_piqp", [True, False])
@pytest.mark.parametrize("curved", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_degenerate_programme_reaches_its_planted_value(seed, curved, with_piqp, monkeypatch):
    if not with_piqp:
        monkeypatch.setattr(_programme, "by_piqp", lambda task: None)
    problem = generated.planted(90, curved, seed)
    result = problem.solve(tol=1e-6)
    assert result.success
    assert problem.objective(result.x) == pytest.approx(problem.optimum, rel=1e-9)
    assert problem.violation(result.x) < 1e-11


@pytest.mark.parametrize("make", [generated.transport, generated.control, generated.convex_fit])
def test_an_affine_problem_takes_one_programme_after_its_start(make, calls):
    assert make(10, 0).solve(tol=1e-6).success
    assert calls["answers"] <= 2


def test_an_exact_answer_is_the_start_in_a_scaling_that_differs_much(monkeypatch):
    # Along this chain the geometric scaling drifts by a factor of 2 for each unknown.
    chain = sparse.eye_array(29, 30) - 2 * sparse.eye_array(29, 30, k=1)
    psi = convex.Polyhedron(chain, np.full(29, 0.1), lower=-2, upper=2)
    target = np.random.default_rng(0).normal(size=30)
    nearest = psi.project(target)
    monkeypatch.delattr(_programme, "interior_point")
    result = affine(np.eye(30), -target, psi, newton_steps=False)
    assert result.success
    assert_allclose(result.x, nearest, atol=1e-7)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, aslinearoperator, None])
@pytest.mark.parametrize("mixed", [None, convex.Simplex(), convex.Ball(0, 1)])
def test_nonlinear_equilibrium_on_a_polyhedron_stays_inside(form, mixed):
    rng = np.random.default_rng(0)
    A, M = rng.normal(size=(8, 10)), eq.skew(13, rng) + 0.1 * np.eye(13)
    polyhedron = convex.Polyhedron(A, rng.random(8), np.ones(10), 0, -1)
    psi, q = convex.Blocks([(10, polyhedron), (3, mixed)]), 3 * rng.normal(size=13)

    def V(x):
        assert_allclose(psi.project(x), x, atol=1e-13)
        return M @ x + x**3 + q

    jac = form and (lambda x: form(M + np.diag(3 * x * x)))
    result = gcb.solve(V, np.ones(13), jac=jac, psi=psi)
    assert result.success
    assert_allclose(psi.project(result.x - V(result.x)), result.x, atol=1e-8)


def test_large_dense_matrix_on_a_polyhedron():
    problem = generated.portfolio(160, 0)
    x = problem.solve().x
    assert_allclose(problem.term().project(x - problem.P @ x - problem.q), x, atol=1e-8)


@pytest.mark.parametrize("far", [1e9, 1e15, 1e20, np.inf])
@pytest.mark.parametrize("beside", [None, convex.Ball()])
def test_an_idle_row_changes_nothing(far, beside):
    rng = np.random.default_rng(0)
    root, q = rng.normal(size=(12, 5)) * [1, 3, 10, 30, 100], 100 * rng.normal(size=12)
    values = []
    for rows in (np.ones(10), 10), ([np.ones(10), -np.ones(10)], [10, far]):
        psi = convex.Blocks([(10, convex.Polyhedron(*rows, lower=0)), (2, beside)])
        result = affine(root @ root.T, q, psi, tol=1e-6)
        assert result.success
        values.append(q @ result.x)
    assert values[1] == pytest.approx(values[0], rel=1e-7)


def test_an_unbounded_linear_programme_diverges():
    psi = convex.Polyhedron([[1, -1, 0], [0, 1, -2]], [1, 1], lower=0)
    assert affine(np.zeros((3, 3)), np.array([-1.0, 0.2, 0.1]), psi).status == "diverged"


@pytest.mark.parametrize("form", [sparse.csr_array, lambda matrix: matrix.toarray()])
@pytest.mark.parametrize("order", [6, 17, 28])
def test_semidefinite_programme_is_factored_at_any_order(order, form, calls):
    problem = generated.low_rank(order, 3 * order - 2, 0)
    result = problem.solve(form)
    assert result.success
    assert abs(problem.objective(result.x)) < 1e-7
    assert not calls["krylov"]


def test_lovasz_number_of_a_cycle_with_every_equation_twice():
    i, entries = np.arange(41), sparse.eye_array(41 * 41, format="csr")
    edges = entries[41 * i + (i + 1) % 41] + entries[41 * ((i + 1) % 41) + i]
    A = sparse.vstack([sparse.csr_array(np.eye(41).reshape(1, -1)), edges, edges], "csr")
    problem = generated.Semidefinite(-np.ones((41, 41)), A, np.eye(83)[0])
    cosine = np.cos(np.pi / 41)
    assert -problem.objective(problem.solve().x) == pytest.approx(41 * cosine / (1 + cosine))


@pytest.mark.parametrize("order", [3, 10])
def test_many_blocks_with_equations_of_their_own(order, monkeypatch):
    monkeypatch.setattr(_spectral, "_STACKED", 100)  # as if there were thousands
    monkeypatch.setattr(_spectral, "_DENSE_REST", 1)
    costs = generated.symmetric_rows(12, order, np.random.default_rng(0))
    traces = sparse.csr_array(np.kron(np.eye(12), np.eye(order).ravel()))
    J = sparse.block_array([[None, -traces.T], [traces, None]], format="csr")
    psi = convex.Blocks([((12, order, order), convex.PSDCone()), (12, None)])
    least = affine(J, np.r_[costs.ravel(), -np.ones(12)], psi).x[-12:]
    assert_allclose(least, np.linalg.eigvalsh(costs.reshape(-1, order, order))[:, 0])


@pytest.mark.parametrize("order", [10, 18, 28])
def test_weighted_nearest_semidefinite_matrix(order):
    rng = np.random.default_rng(0)
    target, logs = generated.symmetric_rows(2, order, rng)
    weights, psi = np.exp(logs), convex.PSDCone()
    x = affine(sparse.diags_array(weights), -weights * target, psi).x
    assert_allclose(psi.project(x - weights * (x - target)), x, atol=1e-8)


@pytest.mark.parametrize("side", ["infeasible", "unbounded"])
@pytest.mark.parametrize("order", [5, 20])
def test_semidefinite_programme_without_a_solution_diverges(order, side):
    rng = np.random.default_rng(0)
    root, A = rng.normal(size=(order, order)), generated.symmetric_rows(5, order, rng)
    ray, identity = (root @ root.T).ravel() / order, np.eye(order).ravel()
    if side == "infeasible":  # a combination of the equations is <ray, X> = -1
        A[0], cost = ray - A[1], identity
        b = np.r_[-1 - A[1] @ identity, A[1:] @ identity]
    else:
        A -= np.outer(A @ ray, ray) / (ray @ ray)
        A, cost, b = A[1:], A[0] - ray, A[1:] @ identity
    problem = generated.Semidefinite(cost.reshape(order, order), sparse.csr_array(A), b)
    assert problem.solve(tol=1e-6).status == "diverged"


@pytest.mark.parametrize("skew", [0, 1e-5])
def test_route_flows_are_solved_by_dense_algebra_without_their_sums(skew, calls):
    roads = eq.traffic(6, 120)
    turn = skew * sparse.diags_array([1.0, -1], offsets=[1, -1], shape=(roads.x0.size,) * 2)
    problem = replace(roads, V=lambda x: roads.V(x) + turn @ x, jac=lambda x: roads.jac(x) + turn)
    psi = problem.term(convex)
    result = gcb.solve(problem.V, problem.x0, jac=problem.jac, psi=psi)
    assert_allclose(psi.project(result.x - problem.V(result.x)), result.x, atol=1e-8)
    assert calls["SimplexSystem"] > 0 == calls["System"]


def test_many_simplices_with_empty_ones_and_boxes_among_them(calls):
    rng = np.random.default_rng(0)
    kinds = [(3, convex.Simplex(2)), (2, convex.Simplex(0)), (1, convex.Simplex())]
    psi = convex.Blocks([*kinds, (1, convex.Box(0, 1)), (1, None)] * 40)
    M, q = eq.skew(320, rng) + 0.1 * np.eye(320), rng.normal(size=320)
    result = affine(M, q, psi)
    assert_allclose(psi.project(result.x - M @ result.x - q), result.x, atol=1e-8)
    assert calls["SimplexSystem"] == result.nit == 1


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("upper", [np.inf, 1.0])
@pytest.mark.parametrize("seed", range(6))
def test_complementarity_with_a_p_matrix_takes_few_jacobians(seed, upper, form):
    rng = np.random.default_rng(seed)
    order, z = rng.permutation(10), rng.normal(size=10)
    M = (np.eye(10) + 10 * np.triu(rng.normal(size=(10, 10)), 1))[order][:, order]
    x = np.clip(z, 0, upper)
    result = affine(form(M), x - z - M @ x, convex.Box(0, upper))
    assert result.success
    assert result.njev <= 3
    assert_allclose(result.x, x, atol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_differences_leave_a_face_that_every_axis_points_out_of(seed):
    rng = np.random.default_rng(seed)
    S, q, psi = rng.normal(size=(4, 4)), rng.normal(size=4), convex.Polyhedron([[1, 2, 3, 4]], 0)
    assert gcb.solve(lambda x: (S - S.T) @ x + 0.1 * x + x**3 + q, np.zeros(4), psi=psi).success


@pytest.mark.parametrize("seed", range(4))
def test_nearly_parallel_rows_end_soon(seed):
    """The multipliers are about 1e10, so their rounding is above the default tolerance."""
    rng = np.random.default_rng(seed)
    row, tilt, q = rng.normal(size=(3, 5))
    psi = convex.Polyhedron([1e-10 * tilt - row], [-1], [row], [1])
    result = gcb.solve(lambda x: x + q - 9 * tilt, np.zeros(5), jac=lambda x: np.eye(5), psi=psi)
    assert result.status in ("converged", "rounding")
    assert result.nit <= 20
