"""Successes that would mislead: stationary points that are no minima, and far ones."""

import pickle

import equilibria as eq
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

import metricgcb as gcb
from metricgcb import convex

SYMMETRIC = np.random.default_rng(1).normal(size=(6, 6))
SYMMETRIC += SYMMETRIC.T


def minimum(grad, x0, **options):
    problem = gcb.minimization(grad, x0, **options)
    result = problem.solve()
    assert result.success, result.message
    return problem.split(result.x)[0]


def test_descent_ends_in_the_valley_that_it_starts_in():
    for x0 in np.linspace(-3.1, 3.1, 12):
        assert minimum(np.sin, [x0 + 4 * np.pi]) == pytest.approx(4 * np.pi)


@pytest.mark.parametrize("kind", [sparse.csr_array.toarray, sparse.csr_array, aslinearoperator])
def test_many_double_wells(kind):
    def hess(x):
        return kind(sparse.diags_array(3 * x * x - 1, format="csr"))

    x0 = np.random.default_rng(0).uniform(-1.5, 1.5, 150)
    assert_allclose(minimum(lambda x: x**3 - x, x0, hess=hess), np.sign(x0), atol=1e-7)
    assert_allclose(abs(minimum(lambda x: x**3 - x, 0 * x0, hess=hess)), 1, atol=1e-7)


def test_descent_does_not_leap_from_a_well_into_the_flat():
    for x0 in np.random.default_rng(0).uniform(-2.5, 2.5, (20, 2)):
        assert_allclose(minimum(lambda x: x * np.exp(-x @ x), x0), 0, atol=1e-7)


def test_rosenbrocks_valley_and_a_maximum_with_no_curvature():
    assert_allclose(minimum(optimize.rosen_der, [-1.2, 3], hess=optimize.rosen_hess), 1, atol=1e-6)
    assert minimum(lambda x: 6 * x**5 - 4 * x**3, [0.0]) ** 2 == pytest.approx(2 / 3)


def test_a_factorisation_leaves_the_saddle_at_zero_and_rests_among_its_many_minima():
    target = np.random.default_rng(0).normal(size=(5, 2))
    X = minimum(lambda X: (X @ X.T - target @ target.T) @ X, np.zeros((5, 2)))
    assert_allclose(X @ X.T, target @ target.T, atol=1e-6)


@pytest.mark.parametrize(
    "options", [{"psi": convex.Ball(0, 1)}, {"constraint": lambda x: x @ x - 1}], ids=["psi", "c"]
)
def test_every_eigenvector_but_the_lowest_is_left(options):
    values, vectors = np.linalg.eigh(SYMMETRIC)
    for x0 in np.zeros(6), vectors[:, 1], vectors[:, -1]:
        x = minimum(SYMMETRIC.dot, x0, hess=lambda x: SYMMETRIC, **options)
        assert x @ SYMMETRIC @ x == pytest.approx(values[0])


@pytest.mark.parametrize(
    "psi", [convex.Box(0, 1), convex.Simplex(), convex.Polyhedron([[1] * 6], [2], lower=-1)]
)
def test_an_indefinite_quadratic_ends_below_its_start_and_its_neighbours(psi):
    rng = np.random.default_rng(0)
    x0 = psi.project(rng.random(6))
    x = minimum(SYMMETRIC.dot, x0, hess=lambda x: SYMMETRIC, psi=psi)
    for y in x0, *(psi.project(x + 1e-3 * rng.normal(size=6)) for _ in range(30)):
        assert x @ SYMMETRIC @ x <= y @ SYMMETRIC @ y + 1e-9


@pytest.mark.parametrize("seed", [15, 22, 29])
def test_a_model_whose_minimum_lies_across_a_hill_does_not_stall_the_descent(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 14)
    H, q = rng.normal(size=(n, n)), rng.normal(size=n) * rng.integers(2)
    H, A, E = H + H.T, rng.normal(size=(n, n)), rng.normal(size=(1, n))
    problem = gcb.minimization(
        lambda x: H @ x + q + 4 * x**3,
        psi=convex.Polyhedron(A, rng.uniform(0.2, 1, n), E, 0, -2, 2),
        x0=rng.normal(size=n) * rng.integers(2),
        hess=lambda x: H + np.diag(12 * x * x),
    )
    assert problem.solve(max_iter=40).success


@pytest.mark.parametrize(
    ("grad", "x0", "psi", "answer"),
    [
        (np.negative, [0, 0], convex.Box(0, 1), [1, 1]),
        (
            np.array([[1, 3, 0], [3, 1, 0], [0, 0, -0.2]]).dot,
            [0, 0, 0],
            convex.Box(0, 1),
            [0, 0, 1],
        ),
        (lambda x: (x - 1e6) ** 3 - (x - 1e6), [1e6 + 0.1], None, [1e6 + 1]),
        (lambda x: [1e8 * x[0], x[1] ** 3 - x[1]], [1, 0], None, [0, 1]),
        (lambda x: x[::-1] * 1.0, [1, 1], convex.Polyhedron(None, None, [[1, 1]], [2], 0), [0, 2]),
    ],
    ids=["idle bounds", "blocked direction", "far from 0", "stiff neighbour", "equality"],
)
def test_negative_curvature_that_is_easily_missed(grad, x0, psi, answer):
    assert_allclose(np.sort(abs(minimum(grad, x0, psi=psi))), answer, rtol=0, atol=1e-6)


def test_the_far_side_of_an_obstacle_is_no_minimum():
    x = minimum(lambda x: x - [0.2, 0], [-2.0, 0], constraint=lambda x: 1 - x @ x)
    assert_allclose(x, [1, 0], atol=1e-6)


def test_every_residual_of_a_constrained_descent_counts_complementarity():
    problem = gcb.minimization(lambda x: x**3 - x, [0.1, -0.1], constraint=lambda x: x @ x - 1)
    steps = []
    result = problem.solve(callback=steps.append)
    assert_allclose(result.x, [0.5**0.5, -(0.5**0.5), 0.25], atol=1e-7)
    for state in steps:
        natural = state.x - problem.psi.project(state.x - problem.V(state.x))
        assert np.linalg.norm(natural) <= 1.001 * state.residual + 1e-12


def test_an_objective_with_no_minimum_diverges():
    result = gcb.minimization(np.negative, np.zeros(2)).solve()
    assert result.status == "diverged"
    assert "no minimum" in result.message


def test_a_descent_that_is_cut_short_gives_its_latest_point():
    result = gcb.minimization(lambda x: x**3 - x, [0.01]).solve(max_iter=2)
    assert result.status == "max_iter"
    assert 0.01 < result.x[0] < 1


def test_a_stationary_point_of_the_wrong_kind_is_no_success():
    for sign_x, sign_y, saddle in (1, -1, True), (-1, -3, False), (3, 1, False):
        game = gcb.minmax(lambda x, y, a, b: (a * x + y, x + b * y), [1.0], [1.0])
        result = game.solve(args=(sign_x, sign_y))
        assert result.status == ("converged" if saddle else "stationary")
        assert result.success == saddle != ("no local minimum or saddle" in result.message)
    assert gcb.minimization(np.negative, [0.0]).solve(newton_steps=False).status == "stationary"


def test_curvature_that_a_bound_blocks_does_not_spoil_a_saddle():
    game = gcb.minmax(lambda x, y: (y - x - 5, x - y), [1.0], [0.0], psi_x=convex.Box(0, 1))
    assert game.solve().success


@pytest.mark.parametrize("name", [None, "jax", "torch"])
@pytest.mark.parametrize("given", [False, True], ids=["no constraint_jac", "constraint_jac"])
def test_formulations_take_args_and_autodiff(name, given):
    library = pytest.importorskip({None: "numpy", "jax": "jax.numpy", "torch": "torch"}[name])
    problem = gcb.minimization(
        lambda x, a: x - a,
        np.zeros((2, 1)),
        constraint=lambda x, a: library.sum(x**4) - 2,
        constraint_jac=(lambda x, a: 4 * x.reshape(-1) ** 3) if given else None,
    )
    x, multipliers = problem.split(problem.solve(args=3.0, autodiff=name).x)
    assert_allclose([*x[:, 0], *multipliers], [1, 1, 0.5])


def test_a_constraint_is_differenced_inside_the_box():
    def constraint(x):
        assert (x >= 0).all()
        return np.exp(x).sum() - 3

    x = minimum(lambda x: x - [2, -1], [0.0, 0], constraint=constraint, psi=convex.Box(0))
    assert_allclose(x, [np.log(2), 0], atol=1e-8)


def test_x_error_is_the_distance_that_a_small_residual_hides():
    result = gcb.solve(lambda x: 1e-10 * (x - [3, 4]), np.zeros(2))
    assert (result.success, result.x_error) == (True, pytest.approx(5, 1e-5))
    assert "not small beside x" in repr(result)
    result = gcb.solve(lambda x: -0.5 / np.sqrt(x), [2.0], psi=convex.Box(1))
    assert result.x_error > result.x[0] > 1e15


@pytest.mark.parametrize("make", [eq.on_a_ball, eq.saturating, lambda: eq.planted_ncp(30, True)])
def test_x_error_estimates_the_true_error(make):
    problem = make()
    result = gcb.solve(problem.V, problem.x0, jac=problem.jac, psi=problem.term(convex), tol=1e-3)
    error = np.linalg.norm(result.x - problem.answer)
    assert result.x_error == pytest.approx(error, rel=0.2, abs=1e-12)


@pytest.mark.parametrize("size", [1e-12, 1.0, 1e12])
def test_the_advice_to_lower_tol_does_not_depend_on_the_units_of_a_point(size):
    spd, stretched = gcb.SPD(2), gcb.Euclidean(2, np.eye(2) / size**2)
    target, shift = size * np.diag([2.0, 3]), size * np.array([2.0, 3])
    for tol, advised in (1e-9, False), (10, True):
        for result in (
            gcb.solve(lambda x: -spd.log(x, target), size * np.eye(2), space=spd, tol=tol),
            gcb.solve(
                lambda x: np.sinh((x - shift) / size) / size, 1.5 * shift, space=stretched, tol=tol
            ),
        ):
            assert result.success
            assert ("lower tol" in repr(result).split("x_error")[1]) == advised
            assert repr(pickle.loads(pickle.dumps(result))) == repr(result)


def test_x_error_is_small_among_many_solutions():
    problem = eq.traffic(4, 12)
    result = gcb.solve(problem.V, problem.x0, jac=problem.jac, psi=problem.term(convex), tol=1e-10)
    assert result.x_error < 1e-4 * np.linalg.norm(result.x)


def test_x_error_notices_that_the_data_have_changed():
    level = np.array([1.0])
    result = gcb.solve(lambda x: x**3 - level, [2.5], tol=1e-3)
    level += 7
    with pytest.warns(RuntimeWarning, match="V has changed"):
        assert np.isnan(result.x_error)


def test_x_error_is_computed_once_when_it_is_read_and_never_raises():
    calls = []

    def jac(x):
        calls.append(1)
        return np.diag(np.cosh(x))

    result = gcb.solve(lambda x: np.sinh(x) - 1, [3.0], jac=jac, tol=1e-3)
    assert len(calls) == result.njev
    assert pickle.loads(pickle.dumps(result)).x_error == result.x_error
    assert len(calls) == result.njev + 1
    result = gcb.solve(lambda x: np.sinh(x) - 1, [3.0], jac=jac, tol=1e-3)
    calls = None
    with pytest.warns(RuntimeWarning, match="x_error is NaN"):
        assert "nan" in repr(result)
