import pickle

import equilibria as eq
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

import metricgcb as gcb
from metricgcb import convex

each_kind = pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, aslinearoperator])
COUPLING = np.random.default_rng(0).normal(size=(4, 3))


def saddle_gradients(x, y):
    """Of f = sum(cosh(x - 1)) + x'Cy - |y|^2."""
    return np.sinh(x.ravel() - 1) + COUPLING @ y, x.ravel() @ COUPLING - 2 * y


@each_kind
def test_minmax_finds_the_saddle_point(kind):
    def hess(x, y):
        return kind(np.diag(np.cosh(x.ravel() - 1))), kind(COUPLING), kind(-2 * np.eye(3))

    problem = gcb.minmax(
        saddle_gradients, np.zeros((2, 2)), np.ones(3), hess=hess, psi_y=convex.Box(0)
    )
    assert gcb.check_jacobian(problem.V, problem.jac, np.linspace(1, 2, 7)).passed
    x, y = problem.split(problem.solve().x)

    def worst_case(x):
        return np.cosh(x - 1).sum() + (np.maximum(x @ COUPLING, 0) ** 2).sum() / 4

    assert_allclose(
        x, optimize.minimize(worst_case, np.zeros(4), tol=1e-9).x.reshape(2, 2), 0, 1e-5
    )
    assert_allclose(y, np.maximum(x.ravel() @ COUPLING, 0) / 2, atol=1e-8)


@each_kind
@pytest.mark.parametrize("second_derivatives", [True, False])
def test_constrained_minimization_agrees_with_slsqp(kind, second_derivatives):
    centres, target = COUPLING.T / 3, np.array([3.0, -2, 1, 2])

    def constraint(x):
        return ((x - centres) ** 2).sum(axis=1) - 1

    hessians = {
        "hess": lambda x: kind(np.eye(4)),
        "constraint_hess": lambda x, y: 2 * y.sum() * np.eye(4),
    }
    problem = gcb.minimization(
        lambda x: x - target,
        np.zeros(4),
        psi=convex.Box(-0.1),
        constraint=constraint,
        constraint_jac=lambda x: kind(2 * (x - centres)),
        **(hessians if second_derivatives else {}),
    )
    x, multipliers = problem.split(problem.solve().x)
    known = optimize.minimize(
        lambda x: (x - target) @ (x - target),
        np.zeros(4),
        bounds=[(-0.1, None)] * 4,
        constraints={"type": "ineq", "fun": lambda x: -constraint(x)},
        tol=1e-12,
    )
    assert_allclose(x, known.x, atol=1e-5)
    assert multipliers.max() > 0.1
    assert_allclose(multipliers * constraint(x), 0, atol=1e-7)


def test_plain_minimization_keeps_the_shape():
    problem = gcb.minimization(np.sinh, np.ones((2, 3)), psi=convex.Box(0.5))
    assert_allclose(problem.solve().x, np.full((2, 3), 0.5))


def test_formulations_pickle():
    problem = gcb.minmax(saddle_gradients, np.zeros(4), np.ones(3))
    assert pickle.loads(pickle.dumps(problem)).solve().success


@pytest.mark.parametrize(
    ("grad", "hess", "message"),
    [
        (lambda x, y: np.zeros(7), None, "two arrays"),
        (lambda x, y: (y, x), None, "shapes"),
        (saddle_gradients, lambda x, y: np.eye(7), "three blocks"),
        (saddle_gradients, lambda x, y: (None, COUPLING.T, None), r"xy must have shape \(4, 3\)"),
    ],
)
def test_minmax_explains_wrong_returns(grad, hess, message):
    with pytest.raises(ValueError, match=message):
        gcb.minmax(grad, np.zeros(4), np.ones(3), hess=hess).solve()


@pytest.mark.parametrize(
    "make",
    [
        eq.cournot,
        eq.saturating,
        eq.matrix_game,
        eq.lasso,
        eq.on_a_ball,
        eq.traffic,
        lambda: eq.logistic(0.0),
        lambda: eq.obstacle(20),
        lambda: eq.linear_programme(9, 9, 6),
    ],
)
def test_true_jacobians_pass_and_slightly_wrong_ones_do_not(make):
    problem = make()
    psi = problem.term(convex)

    def V(x):
        assert psi is None or np.allclose(psi.project(x), x, rtol=1e-13, atol=1e-13)
        return problem.V(x)

    assert gcb.check_jacobian(V, problem.jac, problem.x0, psi=psi).passed
    assert not gcb.check_jacobian(V, lambda x: 1.01 * problem.jac(x), problem.x0, psi=psi).passed


@each_kind
def test_the_wrong_entry_is_found(kind):
    problem, slip = eq.planted_ncp(12, True), np.zeros((12, 12))
    slip[7, 2] = 0.01
    report = gcb.check_jacobian(problem.V, lambda x: kind(problem.jac(x) + slip), problem.x0)
    assert (report.passed, report.row, report.column) == (False, 7, 2)


@pytest.mark.parametrize(("slip", "hint"), [(np.transpose, "transposed"), (np.negative, "sign")])
def test_common_slips_are_named(slip, hint):
    problem = eq.planted_ncp(12, True)
    assert hint in gcb.check_jacobian(problem.V, lambda x: slip(problem.jac(x)), problem.x0).message
