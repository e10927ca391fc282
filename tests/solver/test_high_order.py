import math
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import metricgcb as gcb
from metricgcb import convex
from metricgcb.solver.subproblem import _high_order

N = 9
RNG = np.random.default_rng(0)
A, Z, START = RNG.normal(size=(N, N)), 1.5 * RNG.normal(size=N), 2 * RNG.normal(size=N)
SKEW, B = (A - A.T) / 2, A @ A.T / N + np.eye(N) / 2


class Hinge(convex.Term):
    def prox(self, x, step):
        return x - np.clip(x, 0, step)

    def project(self, x):
        return x


TERMS = {
    "none": None,
    "box": convex.Box(-0.5, 1),
    "ball": convex.Ball(0.1, 1.5),
    "simplex": convex.Simplex(2.0),
    "polyhedron": convex.Polyhedron(A[:3], [-1, 0.5, 1], np.ones((1, N)), [1], lower=-1),
    "l1": convex.L1(0.8),
    "group": convex.GroupL2([[0, 1, 2], [3, 4], [5, 6, 7, 8]], 1.2),
    "second-order cone": convex.SecondOrderCone(),
    "psd cone": convex.Blocks([((3, 3), convex.PSDCone())]),
    "blocks": convex.Blocks([(3, convex.Simplex()), (2, None), (4, convex.Ball())]),
    "own": Hinge(),
}


def planted(psi, form=np.asarray, higher_form=None):
    """V(x) = sinh(x) + Sx + q and its derivatives, with q chosen to make prox(Z) the solution."""
    answer = Z if psi is None else psi.prox(Z, 1.0)
    q, higher_form = answer - Z - np.sinh(answer) - SKEW @ answer, higher_form or form

    def V(x):
        assert psi is None or np.allclose(psi.project(x), x, atol=1e-8)
        return np.sinh(x) + SKEW @ x + q

    def derivative(k):
        return lambda x, h: higher_form(np.diag((np.cosh if k % 2 else np.sinh)(x) * h ** (k - 1)))

    options = {
        "psi": psi,
        "jac": lambda x: form(np.diag(np.cosh(x)) + SKEW),
        "derivatives": [derivative(k) for k in range(2, 6)],
        "newton_steps": False,
    }
    return V, options, answer


def assert_solved(result, answer):
    assert result.success, result.message
    assert_allclose(result.x, answer, atol=1e-7)


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("term", TERMS)
def test_every_term(term, order):
    V, options, answer = planted(TERMS[term])
    result = gcb.solve(V, START, order=order, **options)
    assert_solved(result, answer)
    assert set(result.history.kind) == {"reduced"}


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("term", ["none", "box", "ball", "l1"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_the_norm_of_b(term, order, form):
    V, options, answer = planted(TERMS[term], form)
    assert_solved(gcb.solve(V, START, order=order, space=gcb.Euclidean(N, B), **options), answer)


def test_the_norm_of_b_is_a_change_of_variables():
    V, options, _ = planted(None)
    L = np.linalg.inv(np.linalg.cholesky(B))
    shared = {"order": 2, "newton_steps": False, "diameter": 5.0, "max_iter": 4}
    second = options["derivatives"][0]
    with_b = gcb.solve(V, START, space=gcb.Euclidean(N, B), **options | shared)
    changed = gcb.solve(
        lambda z: L @ V(z @ L),
        np.linalg.solve(L.T, START),
        jac=lambda z: L @ options["jac"](z @ L) @ L.T,
        derivatives=[lambda z, h: L @ second(z @ L, h @ L) @ L.T],
        **shared,
    )
    assert_allclose(with_b.history.M, changed.history.M)
    assert_allclose(with_b.history.residual, changed.history.residual, rtol=1e-3)


@pytest.mark.parametrize("term", ["none", "box", "simplex"])
@pytest.mark.parametrize(
    "forms",
    [
        (sparse.csr_matrix, sparse.dia_array),
        (np.asarray, sparse.csr_matrix),
        (sparse.csr_array, np.asarray),
        (aslinearoperator, sparse.csr_array),
        (np.asarray, aslinearoperator),
    ],
)
def test_any_mixture_of_dense_sparse_and_operator_derivatives(term, forms):
    V, options, answer = planted(TERMS[term], *forms)
    result = gcb.solve(V, START, order=3, **options)
    assert_solved(result, answer)
    assert abs(result.nit - gcb.solve(V, START, order=3, **planted(TERMS[term])[1]).nit) <= 1


def test_sparse_derivatives_are_never_made_dense():
    n = 3000
    K = sparse.diags_array([-1.0, 3.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    answer = np.maximum(np.sin(np.arange(n) / 40), 0)
    q = (answer == 0) - K @ answer - answer**3
    tracemalloc.start()
    result = gcb.solve(
        lambda x: K @ x + x**3 + q,
        np.ones(n),
        jac=lambda x: K + sparse.diags_array(3 * x**2),
        derivatives=[
            lambda x, h: sparse.diags_array(6 * x * h),
            lambda x, h: sparse.diags_array(6 * h * h),
        ],
        psi=convex.Box(0),
        order=3,
        newton_steps=False,
        diameter=200.0,
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert_solved(result, answer)
    assert result.nit == 1  # the model of a cubic is the cubic
    assert peak < n * n


def test_a_polynomial_takes_one_iteration_from_its_degree_on():
    options = {
        "jac": lambda x: np.diag(5 * x**4) + SKEW,
        "derivatives": [
            lambda x, h, k=k: np.diag(math.perm(5, k) * x ** (5 - k) * h ** (k - 1))
            for k in range(2, 6)
        ],
        "newton_steps": False,
        "diameter": 20.0,
    }
    counts = [
        gcb.solve(lambda x: x**5 + SKEW @ x - Z, START, order=p, **options).nit for p in (4, 5)
    ]
    assert counts[0] > counts[1] == 1


def test_newton_steps_follow_a_first_step_of_the_order_asked_for():
    V, options, answer = planted(TERMS["box"])
    result = gcb.solve(V, START, order=2, **options | {"newton_steps": True})
    assert_solved(result, answer)
    assert result.history.kind[0] == "reduced"
    assert "newton" in result.history.kind


@pytest.mark.parametrize("order", [1, 2, 3])
def test_jax_takes_the_steps_that_the_formulas_do(order):
    V, options, answer = planted(TERMS["l1"])
    q = V(np.zeros(N))
    automatic = gcb.solve(
        lambda x: jnp.sinh(x) + SKEW @ x + q,
        START,
        psi=TERMS["l1"],
        order=order,
        autodiff="jax",
        newton_steps=False,
    )
    assert_solved(automatic, answer)
    by_formula = gcb.solve(V, START, order=order, **options)
    assert_allclose(automatic.history.residual[:3], by_formula.history.residual[:3], rtol=1e-6)
    assert not jax.config.jax_enable_x64


def test_jax_finds_the_cube_root_of_a_matrix_in_the_cone():
    root = np.array([[2.0, 1], [1, 1]])
    target = root @ root @ root
    options = {"psi": convex.PSDCone(), "order": 2, "autodiff": "jax", "newton_steps": False}
    result = gcb.solve(lambda X: X @ X @ X - target, np.eye(2), tol=1e-10, **options)
    assert_solved(result, root)


@pytest.mark.parametrize("power", [np.power, math.pow])
def test_a_derivative_that_does_not_exist_at_the_start_lowers_the_order_there(power):
    result = gcb.solve(
        lambda x: x**1.5 + x - 12,
        [0.0],
        jac=lambda x: 1.5 * x**0.5 + 1,
        derivatives=[lambda x, h: 0.75 / power(x[0], 0.5) * h],
        psi=convex.Box(0),
        order=2,
        newton_steps=False,
    )
    assert_solved(result, [4.0])


def test_an_inner_solver_with_no_budget_costs_iterations_but_not_truth(monkeypatch):
    V, options, answer = planted(TERMS["box"])
    monkeypatch.setattr(_high_order, "_BUDGET", 0)
    result = gcb.solve(V, 3 * START, order=3, **options)
    assert_solved(result, answer)
    natural = np.linalg.norm(result.x - np.clip(result.x - V(result.x), -0.5, 1))
    assert natural <= result.residual + 1e-14


def test_wrong_derivatives_cannot_fake_success():
    V, options, _ = planted(None)
    options["derivatives"] = [lambda x, h: -50 * np.diag(h)]
    result = gcb.solve(V, START, order=2, max_iter=30, **options)
    assert result.residual == pytest.approx(np.linalg.norm(V(result.x)))
    assert result.success == (result.residual <= 1e-8)


def test_a_problem_with_no_solution_fails_with_a_reason():
    result = gcb.solve(
        lambda x: np.exp(x) + 1,
        [0.0],
        jac=np.exp,
        derivatives=[lambda x, h: np.exp(x) * h],
        order=2,
        newton_steps=False,
    )
    assert not result.success
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_the_units_of_v_do_not_matter(scale):
    V, options, answer = planted(TERMS["box"])
    second = options["derivatives"][0]
    scaled = options | {
        "jac": lambda x: scale * options["jac"](x),
        "derivatives": [lambda x, h: scale * second(x, h)],
    }
    result = gcb.solve(lambda x: scale * V(x), START, order=2, tol=1e-8 * scale, **scaled)
    assert_solved(result, answer)
    assert result.nit == gcb.solve(V, START, order=2, **options).nit


def test_a_missing_derivative_says_what_to_pass():
    with pytest.raises(ValueError, match=r"derivatives\[0\]"):
        gcb.solve(np.sinh, [1.0], jac=np.cosh, order=2)
