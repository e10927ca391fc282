"""Whole problems, each checked by a residual or an answer that the solver had no part in."""

from dataclasses import replace
from functools import partial

import equilibria as eq
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import aslinearoperator

import metricgcb as gcb
from metricgcb import convex

norm = np.linalg.norm

# With the most Jacobians that the default method may use.
PROBLEMS = {
    "cournot": (eq.cournot, 8),
    "ncp-strong": (partial(eq.planted_ncp, 60, True, 3), 8),
    "ncp-skew": (partial(eq.planted_ncp, 60, False, 3), 15),
    "lp": (partial(eq.linear_programme, 30, 50), 2),
    "lp-badly-scaled": (partial(eq.linear_programme, 30, 50, 3, 1), 2),
    "boundary-value": (eq.boundary_value, 10),
    "saturating": (partial(eq.saturating, 40), 30),
    "two-powers": (partial(eq.two_powers, 40), 20),
    "logistic-near": (partial(eq.logistic, 0.0), 12),
    "logistic-saturated": (partial(eq.logistic, 0.01), 20),
    "logistic-far": (partial(eq.logistic, 1.0), 20),
    "lasso": (eq.lasso, 2),
    "game": (partial(eq.matrix_game, 20, 30), 2),
    "ball": (eq.on_a_ball, 5),
    "obstacle": (partial(eq.obstacle, 12), 2),
    "traffic": (partial(eq.traffic, 5, 30), 12),
}
each_problem = pytest.mark.parametrize("name", PROBLEMS)


def solved(problem, **options):
    psi = problem.term(convex)

    def V(x):
        assert psi is None or norm(psi.project(x) - x) <= 1e-13 * norm(x), "outside the domain"
        return problem.V(x)

    result = gcb.solve(V, problem.x0, jac=problem.jac, psi=psi, **options)
    assert result.success, result.message
    x = result.x
    natural = problem.V(x) if psi is None else x - psi.prox(x - problem.V(x), 1.0)
    assert norm(natural) <= 1.001 * result.residual + 1e-13 * (1 + norm(x))
    if problem.answer is not None:
        assert_allclose(x, problem.answer, atol=1e-5)
    return result


@each_problem
def test_default_method_needs_few_jacobians(name):
    make, most = PROBLEMS[name]
    assert solved(make()).njev <= most


@pytest.mark.parametrize("name", [name for name in PROBLEMS if not name.startswith(("log", "tr"))])
def test_published_method(name):
    assert set(solved(PROBLEMS[name][0](), newton_steps=False).history.kind) == {"reduced"}


@each_problem
@pytest.mark.parametrize("kind", [sparse.csr_matrix, aslinearoperator, None])
def test_every_kind_of_jacobian(name, kind):
    problem = PROBLEMS[name][0]()
    solved(replace(problem, jac=kind and (lambda x: kind(problem.jac(x)))))


@each_problem
def test_a_start_at_or_near_the_solution_costs_at_most_two_jacobians(name):
    problem = PROBLEMS[name][0]()
    x = solved(problem).x
    nudge = np.random.default_rng(0).uniform(-1, 1, x.size) * np.maximum(abs(x), 1e-3)
    for offset in 0, 1e-9, 1e-6:
        assert solved(replace(problem, x0=x + offset * nudge)).njev <= 2


@pytest.mark.parametrize("name", ["cournot", "ncp-skew", "lp", "saturating", "logistic-far"])
@pytest.mark.parametrize(("metres", "newtons"), [(1e7, 1e-9), (1e-8, 1e6)])
def test_units_barely_change_the_work(name, metres, newtons):
    problem = PROBLEMS[name][0]()
    usual = solved(problem)
    other = gcb.solve(
        lambda x: newtons * problem.V(x / metres),
        metres * problem.x0,
        jac=lambda x: newtons / metres * problem.jac(x / metres),
        psi=problem.term(convex),
        tol=1e-8 * newtons,
    )
    assert other.success
    assert abs(other.njev - usual.njev) <= 1


@pytest.mark.parametrize("name", ["saturating", "ncp-skew", "two-powers"])
def test_each_coordinate_in_units_of_its_own(name):
    problem = PROBLEMS[name][0]()
    unit = 10 ** np.random.default_rng(0).uniform(-2, 2, problem.x0.size)
    scaled = replace(
        problem,
        V=lambda x: unit * problem.V(unit * x),
        jac=lambda x: unit[:, None] * problem.jac(unit * x) * unit,
        x0=problem.x0 / unit,
        answer=None,
    )
    assert solved(scaled).njev <= 30


def test_cournot_outputs_are_the_published_ones():
    assert_allclose(solved(eq.cournot()).x, [36.933, 41.818, 43.707, 42.659, 39.179], atol=1e-3)


def test_a_huge_value_beside_a_bound_does_not_pass_for_a_small_residual():
    problem = eq.complementarity(lambda x: x**3 - 1e-3, lambda x: np.diag(3 * x * x), [0], [0.1])
    assert solved(problem).njev <= 8


def test_large_dense_problem_that_starts_in_single_precision():
    assert solved(eq.planted_ncp(420, False, 1)).njev <= 15


@pytest.mark.parametrize("seed", range(3))
def test_linear_programme_over_a_polyhedron_agrees_with_highs(seed):
    rng = np.random.default_rng(seed)
    A, E, inside = rng.normal(size=(15, 20)), rng.normal(size=(4, 20)), rng.random(20)
    E = np.vstack([E, E[0] - E[1]])
    rows, cost = (A, A @ inside + (rng.random(15) < 0.5), E, E @ inside), rng.normal(size=20)
    problem = eq.Problem(
        *eq.affine(np.zeros((20, 20)), cost), np.zeros(20), lambda c: c.Polyhedron(*rows, 0, 2)
    )
    known = linprog(cost, *rows, bounds=(0, 2)).fun
    assert cost @ solved(problem).x == pytest.approx(known, abs=1e-7)


@pytest.mark.parametrize(
    "term", [convex.L1(1e-3), convex.GroupL2(np.arange(80).reshape(-1, 4), 1e-3)]
)
@pytest.mark.parametrize("start", [0, 1])
def test_penalty_with_more_features_than_samples(term, start):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20, 80))
    gradient = eq.affine(X.T @ X / 20, -X.T @ X[:, :3].sum(axis=1) / 20)
    assert solved(eq.Problem(*gradient, start * rng.normal(size=80), lambda c: term)).njev <= 2


CONES = {
    "second-order": convex.Blocks([(4, convex.SecondOrderCone())] * 9),
    "semidefinite": convex.PSDCone(),
    "mixed": convex.Blocks(
        [(9, convex.PSDCone()), (5, convex.SecondOrderCone()), (4, convex.Box(0))] * 2
    ),
}


@pytest.mark.parametrize("cone", CONES.values(), ids=CONES)
@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_conic_programme_reaches_its_planted_value(cone, kind):
    rng = np.random.default_rng(0)
    z, A = rng.normal(size=36), rng.normal(size=(10, 36))
    optimal = cone.project(z)
    cost = optimal - z + rng.normal(size=10) @ A
    conditions = eq.affine(kind(eq.saddle_matrix(-A.T)), np.r_[cost, -A @ optimal])
    problem = eq.Problem(*conditions, np.zeros(46), lambda c: c.Blocks([(36, cone), (10, None)]))
    assert cost @ solved(problem).x[:36] == pytest.approx(cost @ optimal, abs=1e-6)


@pytest.mark.parametrize("order", [4, 20])
def test_matrix_shaped_x_on_the_psd_cone(order):
    target = np.random.default_rng(0).normal(size=(order, order))
    values, vectors = np.linalg.eigh(target + target.T)
    nearest = vectors * np.maximum(values / 2, 0) @ vectors.T
    identity = sparse.eye_array(order * order)
    problem = eq.Problem(lambda X: X - target, lambda X: identity, -np.eye(order), answer=nearest)
    solved(replace(problem, term=lambda c: c.PSDCone()))


def test_inverse_covariance_by_differences_that_stay_positive_definite():
    covariance = np.cov(np.random.default_rng(0).normal(size=(4, 12)))

    def V(X):
        return covariance - np.linalg.inv(X) if np.linalg.eigvalsh(X)[0] > 1e-9 else np.nan * X

    answer = np.linalg.inv(covariance)
    solved(eq.Problem(V, None, 30 * np.eye(4), lambda c: c.PSDCone(), answer=answer))


SMALL = [convex.Simplex(), convex.Ball(0, 0.5), convex.SecondOrderCone(), convex.GroupL2([[0, 1]])]


@pytest.mark.parametrize(
    "blocks", [*([(3, t)] * 2000 for t in SMALL), *([(6000, t)] for t in SMALL)]
)
def test_sparse_jacobians_are_never_made_dense(blocks):
    import tracemalloc

    matrix = sparse.diags_array([-1.5, 2.1, -0.5], offsets=[-1, 0, 1], shape=(6000, 6000))
    gradient = eq.affine(matrix, np.random.default_rng(0).normal(size=6000))
    term = convex.Blocks(blocks)
    tracemalloc.start()
    try:
        solved(eq.Problem(*gradient, np.zeros(6000), lambda c: term))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 6000**2


def test_differences_on_a_large_box_form_no_matrix():
    target = np.linspace(-2, 4, 5000)
    problem = eq.Problem(lambda x: x + x**3 - target, None, np.ones(5000), lambda c: c.Box(0, 1))
    assert solved(problem).nfev < 500


def test_differences_beside_a_steep_coordinate_and_a_flat_one():
    problem = eq.equation(lambda x: np.exp(x) - 2, None, [300, -50, 0], np.full(3, np.log(2)))
    solved(problem)


class ElasticNet(convex.Term):
    def prox(self, x, step):
        return np.sign(x) * np.maximum(abs(x) - 0.05 * step, 0) / (1 + 0.002 * step)

    def project(self, x):
        return x


class NuclearNorm(convex.Term):
    def prox(self, x, step):
        left, values, right = np.linalg.svd(x, full_matrices=False)
        return left * np.maximum(values - step, 0) @ right

    def project(self, x):
        return x


class Disguised(convex.Term):
    """A built-in term, seen only through the two methods that a user must write."""

    def __init__(self, term):
        self._term = term

    def prox(self, x, step):
        return self._term.prox(x, step)

    def project(self, x):
        return self._term.project(x)


def test_own_term_agrees_with_scikit_learn():
    from sklearn import datasets, linear_model

    model = linear_model.ElasticNet(0.052, l1_ratio=0.05 / 0.052, fit_intercept=False, tol=1e-14)
    answer = model.fit(*datasets.load_diabetes(return_X_y=True)).coef_
    solved(replace(eq.lasso(), term=lambda c: ElasticNet(), answer=answer))


def test_own_term_on_matrices_completes_one_of_low_rank():
    rng = np.random.default_rng(0)
    full, seen = 10 * np.outer(rng.normal(size=7), rng.normal(size=5)), rng.random((7, 5)) < 0.8
    problem = eq.Problem(lambda X: seen * (X - full), None, 0 * full, lambda c: NuclearNorm())
    assert np.linalg.matrix_rank(solved(problem).x, tol=1e-7) == 1


@pytest.mark.parametrize("name", ["cournot", "ncp-skew", "lp", "game", "ball", "obstacle"])
def test_own_term_with_only_a_proximal_map(name):
    problem = PROBLEMS[name][0]()
    result = solved(replace(problem, term=lambda c: Disguised(problem.term(c))))
    assert np.isfinite(result.history.residual).all()


def test_own_term_among_built_in_blocks():
    def blocks(wrap):
        return lambda c: c.Blocks([(5, c.Simplex()), (5, wrap(c.Ball(1, 1))), (10, c.L1(0.1))])

    problem = replace(eq.planted_ncp(20, True), answer=None)
    answer = solved(replace(problem, term=blocks(lambda term: term))).x
    solved(replace(problem, term=blocks(Disguised), answer=answer))
