"""A claim is made only with its evidence: success, a certificate, divergence, the first M."""

import pickle

import equilibria as eq
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import metricgcb as gcb
from metricgcb import convex
from metricgcb.solver.problem import _evidence

both_methods = pytest.mark.parametrize("newton_steps", [True, False], ids=["default", "published"])
C = {1: 0.4854917717, 2: 0.5408435889}


def assert_witness(V, result):
    x, y = result.witness
    assert (np.asarray(V(x)) - V(y)) @ (x - y) < 0
    assert result.gap == np.inf


@pytest.mark.parametrize(("excess", "status"), [(0.99, "converged"), (1.01, "max_iter")])
def test_the_final_status_holds_the_residual_to_tol_exactly(excess, status):
    result = gcb.solve(lambda x: x, [excess * 1e-6], tol=1e-6, max_iter=0)
    assert (result.status, result.success) == (status, excess < 1)


@both_methods
def test_an_equation_with_no_root_is_not_certified(newton_steps):
    options = {"gap_tol": 1e-6, "diameter": 100, "newton_steps": newton_steps}
    result = gcb.solve(lambda x: np.exp(x) + 1, [0.0], **options)
    assert (result.status, result.gap) == ("diverged", np.inf)
    assert "diameter is too small" in result.message


@both_methods
@pytest.mark.parametrize("psi", [None, convex.Box(-50)])
def test_a_diameter_that_is_too_small_is_named_and_the_run_goes_on(psi, newton_steps):
    options = {"gap_tol": 1e-6, "diameter": 1, "newton_steps": newton_steps}
    result = gcb.solve(lambda x: np.tanh(x - [10, -3]), [0, 0], psi=psi, **options)
    assert (result.status, result.gap) == ("converged", np.inf)
    assert_allclose(result.x, [10, -3])
    assert "diameter is too small" in result.message


def test_a_point_on_the_rim_of_too_small_a_ball_is_not_certified():
    """A large M₀ makes the steps so short that the gap passes slowly through 0."""
    options = {"gap_tol": 0.5, "diameter": 1, "M0": 1e5, "newton_steps": False}
    states = []
    result = gcb.solve(lambda x: np.tanh(x - 10), [0.0], callback=states.append, **options)
    assert min(state.gap for state in states) < 0.5
    assert result.x == pytest.approx(10)


def test_a_diameter_that_is_exactly_the_distance_is_enough():
    result = gcb.solve(np.sinh, [3, -4], gap_tol=1e-3, diameter=5, tol=0, newton_steps=False)
    assert result.success
    assert np.cosh(result.x).sum() - 2 <= result.gap <= 1e-3


def test_within_a_diameter_the_gap_takes_the_dual_norm():
    B, x0, q = np.diag([100, 0.01]), np.array([1.0, 2]), np.array([2.0, -3])
    options = {"space": gcb.Euclidean(2, B), "diameter": 70, "max_iter": 0}
    assert gcb.solve(lambda x: x - x0 + q, x0, **options).gap == pytest.approx(
        70 * np.hypot(0.2, 30)
    )


def wave(x):
    return np.sin(8 * x) - 0.5


@pytest.mark.parametrize("x0", [[1, -1], [0.1, 0.05]], ids=["falling", "in a valley"])
def test_no_certificate_for_a_wave(x0):
    result = gcb.solve(wave, x0, psi=convex.Box(-1, 1), gap_tol=0.3, newton_steps=False, max_iter=9)
    assert result.status != "certified"
    assert_witness(wave, result)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("psi", [convex.Box(-1, 1), convex.Simplex()], ids=["box", "simplex"])
@pytest.mark.parametrize("gap_tol", [10, 1e-12], ids=["on certifying", "on the way"])
def test_one_falling_direction_among_many_is_found_in_the_jacobian(gap_tol, kind, psi, monkeypatch):
    """No step and no random ray has enough of it."""
    monkeypatch.setattr(_evidence, "around", lambda *_: False)
    hidden = np.zeros(30)
    hidden[:2] = 0.5**0.5, -(0.5**0.5)
    A, x0 = np.eye(30) - 1.01 * np.outer(hidden, hidden), np.full(30, 1 / 30)
    q = np.r_[0, 0, np.linspace(-0.01, 0.01, 28)]
    options = {"psi": psi, "gap_tol": gap_tol, "newton_steps": False, "M0": 1e3, "max_iter": 1}
    result = gcb.solve(lambda x: A @ x + q, x0, jac=lambda x: kind(A), **options)
    assert result.status == "max_iter"
    assert_witness(lambda x: A @ x, result)


def test_a_jacobian_that_falls_only_across_the_domain_costs_no_certificate():
    A, q = np.eye(4) - np.ones((4, 4)), np.array([0.1, 0.2, 0, 0.3])
    options = {"psi": convex.Simplex(), "gap_tol": 0.05, "newton_steps": False, "M0": 10}
    result = gcb.solve(lambda x: A @ x + q, np.eye(4)[0], jac=lambda x: A, **options)
    assert (result.status, result.witness) == ("certified", None)
    assert "assumes that V is monotone" in result.message


def test_the_history_holds_no_gap_once_v_is_seen_not_to_be_monotone():
    states, options = [], {"psi": convex.Box(-1, 1), "newton_steps": False, "M0": 100}
    result = gcb.solve(lambda x: 0.1 - x, [0.2], callback=states.append, **options)
    assert result.witness is not None
    assert len(states) > 1
    assert (result.history.gap == np.inf).all()
    assert all(state.gap == np.inf for state in states)


SOLVABLE = {
    "far out": (lambda x: np.array([x[0] * x[1] - 1, np.exp(-x[1]) - 0.5]), [0, 40]),
    "underflow": (lambda x: np.array([x[0] * x[1] - 1, np.exp(-x[1]) - 0.5]), [0, 800]),
    "behind": (lambda x: np.exp(-x * x) - 0.5, [40]),
    "skipped": (lambda x: np.exp(-((x - 30) ** 2) / 9) - 0.5, [0]),
}


@pytest.mark.parametrize(("V", "x0"), SOLVABLE.values(), ids=SOLVABLE)
def test_a_v_that_only_seems_to_have_no_root_is_not_said_to_diverge(V, x0):
    assert gcb.solve(V, x0).success
    assert gcb.solve(V, x0, newton_steps=False, max_iter=8).status != "diverged"


@pytest.mark.parametrize("order", C)
@pytest.mark.parametrize(
    ("options", "D"),
    [
        ({"diameter": 7}, 7),
        ({"psi": convex.Box([0, -2], [3, 2])}, 5),
        (
            {"psi": convex.Box([0, -2], [3, 2]), "space": gcb.Euclidean(2, np.diag([16, 1 / 16]))},
            145**0.5,
        ),
        ({"psi": convex.Ball(0, 2)}, 4 * 2**0.5),
    ],
    ids=["given", "box", "box in B", "ball"],
)
def test_the_first_m_comes_from_the_diameter(options, D, order):
    derivatives = {"jac": lambda x: np.eye(2), "derivatives": [lambda x, h: np.zeros((2, 2))]}
    common = {"order": order, "newton_steps": False, "tol": 1e-3, "max_iter": 1, **derivatives}
    M0 = gcb.solve(lambda x: x - 1, [0, 0], **common, **options).history.M0
    assert pytest.approx(4e-4 * (C[order] / D) ** (order + 1), rel=1e-8, abs=0) == M0


def test_a_first_m_that_is_given_is_used():
    history = gcb.solve(lambda x: x - 1, [0.0], M0=8.0, newton_steps=False).history
    assert history.M0 == 8
    assert history.M[:3].tolist() == [8, 4, 2]


@pytest.mark.parametrize(
    "psi",
    [convex.Box(-1, 1), convex.Ball(0, 2), convex.Polyhedron([[1, 1, 1]], [2], lower=-1), None],
)
def test_an_affine_v_of_any_scales_takes_the_one_iteration_that_is_guaranteed(psi):
    scales, answer = np.array([1e3, 1e3, 1e-3]), np.array([0, 0, 1.0])
    options = {"jac": lambda x: np.diag(scales), "psi": psi, "newton_steps": False}
    result = gcb.solve(lambda x: scales * (x - answer), np.zeros(3), **options)
    assert (result.status, result.nit) == ("converged", 1)


def test_the_gap_on_a_polyhedron_is_computed_once_and_only_when_it_is_read(monkeypatch):
    psi, calls = convex.Polyhedron([[1, 2]], [2], lower=0), []
    kernel = type(psi._kernel((2,)))
    support = kernel.support
    monkeypatch.setattr(kernel, "support", lambda *given: calls.append(1) or support(*given))
    result = gcb.solve(lambda x: np.array([-1.0, -1]), [0, 0], psi=psi, max_iter=0)
    assert "when it is read" in repr(result)
    assert not calls
    assert pickle.loads(pickle.dumps(result)).gap == result.gap == pytest.approx(2)
    assert len(calls) == 1


def test_a_monotone_v_in_single_precision_is_certified():
    problem = eq.matrix_game(5, 4)
    options = {"jac": problem.jac, "psi": problem.term(convex), "gap_tol": 1e-3, "tol": 0}
    result = gcb.solve(
        lambda x: problem.V(x.astype("f")).astype("f"),
        problem.x0,
        newton_steps=False,
        M0=1,
        **options,
    )
    assert (result.status, result.witness) == ("certified", None)
