"""Degenerate problems, and problems on which factoring does not pay."""

import time
from dataclasses import replace

import equilibria as eq
import numpy as np
import pytest
import structured
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, splu

import metricgcb as gcb
from metricgcb import convex
from metricgcb.linalg import _cost, _factor


def solved(problem, **options):
    psi = problem.term(convex)
    result = gcb.solve(problem.V, problem.x0, jac=problem.jac, psi=psi, **options)
    assert result.success, result.message
    x, value = result.x, problem.V(result.x)
    assert np.linalg.norm(value if psi is None else x - psi.prox(x - value)) <= 1.1e-8
    return result


@pytest.fixture
def no_factors(monkeypatch):
    monkeypatch.delattr(_factor._ByParts, "factor")


@pytest.mark.parametrize(("p", "start"), [(3, 0), (4, 0), (4, 0.1), (12, 0)])
def test_a_p_laplacian_needs_far_fewer_steps_than_it_has_nodes(p, start):
    problem, q = structured.p_laplacian(400, 1, p), p / (p - 1)
    result = solved(replace(problem, x0=problem.x0 + start))
    exact = (0.5**q - abs(np.arange(1, 401) / 401 - 0.5) ** q) / q
    assert_allclose(result.x, exact, atol=2e-3)
    assert result.nit <= 50


def test_a_time_step_whose_front_crosses_hundreds_of_nodes():
    (D,), before = (
        structured.differences(1000, 1),
        np.maximum(0, 1 - np.linspace(-10, 10, 1000) ** 2),
    )
    problem = eq.equation(
        lambda u: (u - before + 1e-3 * (D @ u) ** 3 @ D) / 1000,
        lambda u: (
            (sparse.eye_array(1000) + 3e-3 * D.T @ sparse.diags_array((D @ u) ** 2) @ D) / 1000
        ),
        before,
    )
    assert solved(problem).nit <= 60


@pytest.mark.parametrize("psi", [None, convex.Box(0)])
def test_the_front_of_a_porous_medium_crosses_the_mesh_though_v_is_not_monotone(psi):
    L, before = 2500 * structured.laplacian(500, 1), np.maximum(1 - np.linspace(-5, 5, 500) ** 2, 0)
    result = gcb.solve(
        lambda u: u - before + L @ u**3,
        before,
        jac=lambda u: sparse.eye_array(500) + L @ sparse.diags_array(3 * u * u),
        psi=psi,
        max_iter=150,
    )
    assert result.success
    assert result.x.sum() == pytest.approx(before.sum())  # the front is short of the boundary


def test_a_p_laplacian_in_the_plane_with_an_obstacle_and_by_differences():
    problem = structured.p_laplacian(20, 2, 5)
    assert solved(replace(problem, term=lambda c: c.Box(None, 0.2))).nit <= 30
    pattern = problem.jac(np.random.default_rng(0).random(400))
    assert solved(replace(problem, jac=None), jac_sparsity=pattern).nit <= 30


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("size", "temperature"), [(10, 0.01), (120, 0.005)])
def test_tiny_entries_of_a_simplex_keep_their_digits(size, temperature, kind):
    problem = structured.entropy(size, temperature)
    result = solved(replace(problem, jac=lambda x: kind(problem.jac(x))))
    assert problem.answer.min() < 1e-40
    assert_allclose(result.x, problem.answer, rtol=1e-5)


@pytest.mark.parametrize("temperature", [0.03, 0.01])
def test_so_they_do_with_differences(temperature):
    problem = structured.entropy(10, temperature)
    assert_allclose(solved(replace(problem, jac=None)).x, problem.answer, rtol=1e-5)


@pytest.mark.usefixtures("no_factors")
@pytest.mark.parametrize("drift", [0.0, 0.2])
@pytest.mark.parametrize("make", [structured.bratu, structured.obstacle])
def test_a_grid_in_space_is_not_factored(make, drift):
    solved(make(20, 3, drift))


@pytest.mark.usefixtures("no_factors")
@pytest.mark.parametrize(("side", "dimensions"), [(16, 3), (140, 2)])
def test_a_few_hundred_products_do_not_give_way_to_factors_that_cost_more(side, dimensions):
    L = structured.laplacian(side, dimensions)
    identity = sparse.eye_array(L.shape[0])
    matrix = sparse.csr_array(L * (2 * dimensions / L.diagonal().mean()) + 0.01 * identity)
    offset = np.random.default_rng(0).normal(-0.005, 0.05, L.shape[0])
    solved(eq.complementarity(*eq.affine(matrix, offset), np.zeros(len(offset))))


@pytest.mark.parametrize("stored", [False, True])
def test_a_wide_lasso_agrees_with_scikit_learn(stored, monkeypatch):
    from sklearn.linear_model import Lasso

    monkeypatch.setattr(_cost.Cost, "pays", lambda *_: False)
    problem = structured.random_lasso(30, 300, 0)
    features, target, weight = problem.data
    if stored:
        problem.jac = lambda w: features.T @ features / 30
    known = Lasso(weight, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(features, target)
    assert_allclose(solved(problem).x, known.coef_, atol=1e-5)


def test_route_flows_by_products_alone():
    solved(structured.traffic(7, 200))


def test_an_iteration_that_fails_gives_way_to_factors():
    problem = eq.linear_programme(60, 90, 4)
    solved(replace(problem, jac=lambda x: aslinearoperator(problem.jac(x))))


@pytest.mark.parametrize("make", [lambda: eq.matrix_game(12, 9), lambda: eq.planted_ncp(30, False)])
def test_first_order_steps_solve_what_is_no_gradient(make, monkeypatch):
    monkeypatch.setattr(_cost.Cost, "pays", lambda *_: False)
    solved(make())


def test_a_run_that_is_cut_short_has_gone_downhill(monkeypatch):
    problem, products = structured.random_lasso(60, 1500, 0), []
    (features, target, weight), gram = problem.data, problem.jac(None)
    counted = LinearOperator(gram.shape, lambda v: products.append(1) or gram @ v, dtype=float)
    monkeypatch.setattr(time, "monotonic", lambda: len(products))
    options = {"jac": lambda w: counted, "psi": convex.L1(weight), "max_time": 150}
    result = gcb.solve(problem.V, problem.x0, **options)
    objective = np.mean((features @ result.x - target) ** 2) / 2 + weight * abs(result.x).sum()
    assert (result.status, len(products)) == ("max_time", 151)
    assert objective < np.mean(target**2) / 4


@pytest.mark.parametrize("psi", [None, convex.Box(0)])
@pytest.mark.parametrize("of_x", [False, True])
def test_a_preconditioner_saves_nearly_all_products(psi, of_x):
    size, products = 6000, []
    L, answer = structured.laplacian(size, 1), np.sin(np.linspace(0.1, 3, size))
    inverse = LinearOperator(L.shape, splu(L.tocsc()).solve, dtype=float)

    def jac(u, c):
        return LinearOperator(L.shape, lambda v: products.append(1) or L @ v + 3 * c * u**2 * v)

    def V(u, c):
        return L @ (u - answer) + c * (u**3 - answer**3)

    options = {"preconditioner": (lambda u, c: inverse) if of_x else inverse, "psi": psi}
    result = gcb.solve(V, np.ones(size), size**-2, jac=jac, tol=1e-12, **options)
    assert_allclose(result.x, answer, atol=1e-5)
    assert len(products) < 100


@pytest.mark.parametrize(
    ("preconditioner", "error"),
    [(np.eye(3), ValueError), ("ilu", TypeError), (lambda v: [1, 2], TypeError)],
)
def test_a_wrong_preconditioner_is_named(preconditioner, error):
    with pytest.raises(error, match="preconditioner"):
        gcb.solve(np.sinh, [1, 2], preconditioner=preconditioner)
