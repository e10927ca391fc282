"""Zeros of vector fields on curved spaces."""

import pickle
import time

import numpy as np
import pytest
import space_zoo as zoo
from numpy.testing import assert_allclose

import metricgcb as gcb
from metricgcb.solver.manifolds._field import Point

SPD, DISK = gcb.SPD(3), gcb.Hyperbolic(2, "ball")
UNIT_BALL = DISK.ball([0, 0], 1)
A, B, C = (zoo.rotated([0.1, 1, 30], seed) for seed in range(3))
NAMES = [
    *["orthant", "spd-5-hull", "log-euclidean", "log-cholesky", "bures-wasserstein", "rotations"],
    *["hpd-and-plane", "flatter-hyperboloid", "tighter-ball", "half-space", "sphere", "fisher-rao"],
]


def towards(space, *points):
    return lambda x: -space.log(x, points).mean(axis=0)


@pytest.mark.parametrize("name", NAMES)
def test_the_mean_and_its_true_residual(name):
    region = zoo.region(name)
    space, data = region.space, region.sample(6, 0)
    result = gcb.solve(towards(space, *data), data[0], space=space)
    assert result.success
    assert result.nfev < 30
    assert space.dist(result.x, space.mean(data)) < 1e-7
    assert_allclose(result.fun, towards(space, *data)(result.x))
    assert result.residual == pytest.approx(space._tangent_norm(result.x, result.fun))


def test_a_space_of_ones_own():
    exact = gcb.Hyperbolic(2)
    data = exact.ball(exact.origin, 2).sample(5, 0)
    result = gcb.solve(towards(exact, *data), data[0], space=zoo.HyperboloidWithMaps())
    assert result.success
    assert_allclose(result.x, exact.mean(data), rtol=1e-7)


def test_a_space_of_ones_own_whose_points_drift_off_it():
    space, exact, quick = zoo.HyperboloidWithMaps(), gcb.Hyperbolic(2), 0
    for seed in range(6):
        data = exact.ball(exact.origin, 2).sample(5, seed)

        def V(x, data=data):
            return -space.log(np.tile(x, (5, 1)), data).mean(axis=0)

        x0 = exact.exp(exact.origin, [0, 6 * np.cos(seed), 6 * np.sin(seed)])
        result = gcb.solve(V, x0, space=space, max_iter=8)
        quick += result.success
        assert not result.success or exact.dist(result.x, exact.mean(data)) < 1e-7
    assert quick >= 5


@pytest.mark.parametrize(
    ("drift", "tol"), [(-1e-8, 1e-5), (1e-8, 1e-5), (1e-9, 1e-7), (-1e-9, 1e-7)]
)
def test_a_start_just_off_a_space_of_ones_own(drift, tol):
    space, target = zoo.HyperboloidWithMaps(), np.array([[1.5, 1, 0.5]])
    x0 = (1 + drift) * np.array([1.5, 0.5, 1])
    result = gcb.solve(lambda x: -space.log(x[None], target)[0], x0, space=space, tol=tol)
    assert result.success
    assert result.nit < 6


def test_a_vector_that_a_clipped_distance_hides_is_not_taken_for_zero():
    space, x = zoo.HyperboloidWithMaps(), np.array([1.0, 0, 0])
    for normal in 1e-8, -1e-8:
        v = np.array([normal, 1e-6, 0])
        assert space._tangent_norm(x, v) > 5e-7
        assert_allclose(space._tangent_frame(x).coordinates(v), [0, 1e-6, 0], atol=1e-9)


def test_a_minimisation_in_a_space_that_refuses_all_but_its_points():
    sphere = gcb.Sphere(2)
    problem = gcb.minimization(towards(sphere, [0, 0.6, 0.8]), [1, 0, 0])
    assert problem.solve(space=zoo.OnlyMaps(sphere)).success


@pytest.mark.parametrize("seed", range(6))
def test_monotone_fields_that_are_no_gradients(seed):
    """A rotation, and a weak pull that saturates; from far out, and within a ball."""
    rng, space = np.random.default_rng(seed), gcb.Hyperbolic(4, "ball")
    turn, ball = (
        rng.normal(size=(4, 4)),
        space.ball(space.ball(space.origin, 5).sample(1, rng)[0], 2),
    )

    def V(x):
        pull = space.log(x, ball.center) / np.hypot(0.1, space.dist(x, ball.center))
        return (turn - turn.T) @ x - 0.05 * pull

    def inside(x):
        assert ball.contains(x)
        return V(x)

    x0 = 0.99999 * turn[0] / np.linalg.norm(turn[0])
    assert gcb.solve(V, x0, space=space).success
    result = gcb.solve(inside, x0, psi=ball)
    assert result.success
    assert space.inner(result.x, result.fun, space.log(result.x, ball.sample(200, 0))).min() > -1e-7


def test_a_continuum_of_zeros_and_a_flat_field_from_afar():
    result = gcb.solve(lambda X: np.linalg.slogdet(X)[1] * X, 1e6 * A, space=SPD)
    assert_allclose(result.x, A / np.cbrt(np.linalg.det(A)), rtol=1e-6)
    space = gcb.Product(gcb.RealLine(), gcb.PositiveOrthant(1))
    result = gcb.solve(lambda z: [np.tanh(z[0] - 1e7), z[1] - 1], [0, 5], space=space)
    assert_allclose(result.x, [1e7, 1], rtol=1e-7)


def test_a_zero_that_repels():
    result = gcb.solve(lambda X: SPD.log(X, A), B, space=SPD)
    assert result.success
    assert_allclose(result.x, A, rtol=1e-6)
    assert result.history.kind[-1] == "general"


@pytest.mark.parametrize("seed", range(3))
def test_a_field_in_float32(seed):
    V = towards(SPD, A, B)
    x0 = zoo.rotated([1, 2, 3], seed)
    result = gcb.solve(lambda X: V(X.astype(np.float32)), x0, space=SPD, tol=1e-4)
    assert result.success
    assert result.nit < 10


def test_probes_stay_above_the_noise_of_far_points():
    target = 2.0**-30 * np.array([0, 1]) + [1, 0]  # where rounding moves a point by 1e-7
    space = gcb.Hyperbolic(2, "half-space")
    result = gcb.solve(towards(space, target), [1 + 2**-51, 2**-30], space=space, tol=0, max_iter=0)
    assert result.x_error == pytest.approx(2**-21, rel=0.01)
    states = []
    gcb.solve(towards(space, target), [0, 1], space=space, tol=1e-6, callback=states.append)
    assert len(states) < 10


def test_only_an_error_of_domain_shortens_a_step():
    def V(x, error):
        if x[0] > 20:
            raise error
        return x * np.tanh(np.log(x / 10))

    space = gcb.PositiveOrthant(1)
    result = gcb.solve(V, [0.01], OverflowError("too large"), space=space)
    assert result.success
    assert "OverflowError: too large" in result.message
    with pytest.raises(KeyError):
        gcb.solve(V, [0.01], KeyError(), space=space)


def test_a_model_that_is_not_finite_ends_the_run(monkeypatch):
    monkeypatch.setattr(Point, "inner", lambda self, rows, w: np.nan * (rows @ w))
    assert gcb.solve(towards(SPD, A), B, space=SPD, max_time=5).status == "non_finite"


def test_a_ball_in_a_euclidean_space():
    result = gcb.solve(lambda x: x - [3, 4], [0, 0], psi=gcb.Euclidean(2).ball([0, 0], 1))
    assert_allclose(result.x, [0.6, 0.8])
    assert "boundary" in result.message


@pytest.mark.parametrize("start", [np.eye(8)[1], np.eye(8)[-1], np.full(8, 8**-0.5)])
def test_a_minimisation_leaves_saddles(start):
    sphere, scales = gcb.Sphere(7), np.linspace(1, 2, 8)
    result = gcb.minimization(lambda x: sphere.gradient(x, scales * x), start).solve(space=sphere)
    assert result.success
    assert_allclose(abs(result.x), np.eye(8)[0], atol=1e-6)


def test_a_minimisation_only_descends():
    space = gcb.PositiveOrthant(1)
    for start in np.arange(0.25, 6, 0.25):
        path = [start]
        problem = gcb.minimization(
            lambda x: x * (np.sin(np.log(x)) + np.log(x) / 9), np.exp([start])
        )
        problem.solve(space=space, callback=lambda s, path=path: path.append(np.log(s.x[0])))
        assert np.diff(np.square(path) / 18 - np.cos(path)).max() < 1e-12


def test_steps_follow_the_flow_away_from_a_maximum():
    circle, x0 = gcb.Sphere(1), [np.cos(0.1), np.sin(0.1)]
    result = gcb.solve(lambda x: circle.gradient(x, [1, 0]), x0, space=circle)
    assert_allclose(result.x, [-1, 0], atol=1e-7)


def test_a_complex_minimisation():
    space, target = gcb.HPD(2), zoo.hermitian([1, 4])
    result = gcb.minimization(towards(space, target), zoo.hermitian([2, 3], 1)).solve(space=space)
    assert_allclose(result.x, target, atol=1e-7)


@pytest.mark.parametrize(("sign", "status"), [(1, "converged"), (-1, "stationary")])
def test_a_game(sign, status):
    def gradients(X, y):
        return 5 * np.log(y) * X - SPD.log(X, A), y * (
            5 * np.linalg.slogdet(X)[1] - sign * np.log(y)
        )

    game = gcb.minmax(gradients, B, [2.0])
    result = game.solve(space=gcb.Product(SPD, gcb.PositiveOrthant(1)))
    X, y = game.split(result.x)
    assert result.status == status
    assert_allclose(X, A / y**5, rtol=1e-6)


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("seed", range(10))
def test_a_game_with_a_ball_for_each_player(seed, free):
    first, second = SPD.ball(A, 1), None if free else SPD.ball(B, 2)
    P, Q = (zoo.rotated([0.01, 1, 9], 3 + 2 * seed + k) for k in range(2))

    def gradients(X, Y):
        assert first.contains(X)
        a, b = np.linalg.slogdet([X, Y])[1]
        return 3 * b * X - SPD.log(X, P), 3 * a * Y + SPD.log(Y, Q)

    game = gcb.minmax(gradients, C, C, psi_x=first, psi_y=second)
    result = pickle.loads(pickle.dumps(game.solve(space=gcb.Product(SPD, SPD))))
    assert result.success
    assert result.nit < 15
    for x, v, ball in zip(*map(game.split, (result.x, result.fun)), game.psi, strict=True):
        end = SPD.exp(x, -0.01 * v)  # a projected step stays where it is
        if ball is not None and (distance := SPD.dist(ball.center, end)) > ball.radius:
            end = SPD.geodesic(ball.center, end, ball.radius / distance)
        assert SPD.dist(x, end) < 1e-9


def test_probes_stay_inside_two_balls_at_once():
    """From a corner, Newton's step on a linear field needs exact products to end in one go."""
    line, M = gcb.Euclidean(1), np.array([[1, 2], [-2, 3.0]])
    balls, space = [line.ball([0], 1)] * 2, gcb.Product(line, line)
    result = gcb.solve(lambda z: M @ z, [1, 1], space=space, psi=balls, max_iter=0)
    assert result.x_error == pytest.approx(2**0.5, rel=1e-5)


def test_a_ball_in_a_real_factor_of_a_complex_product():
    plane, target = gcb.Euclidean(2), zoo.hermitian([1, 4])
    space = gcb.Product(gcb.HPD(2), plane)
    V, psi = towards(space, space.join(target, [3, 4])), (None, plane.ball([0, 0], 1))
    result = gcb.solve(V, space.join(np.eye(2), [0, 0]), space=space, psi=psi)
    assert_allclose(result.x, space.join(target, [0.6, 0.8]), atol=1e-7)


@pytest.mark.parametrize("source", ["jac", "pair", "jax", "torch"])
def test_known_derivatives_replace_the_probes(source):
    matrix = pytest.importorskip("torch").tensor if source == "torch" else np.asarray

    def V(X, weight):
        return X @ matrix(A) @ X - weight * matrix(B)

    def jac(X, weight):
        return np.kron(np.eye(3), X @ A) + np.kron(X @ A, np.eye(3))

    options = {"jac": {"jac": jac}, "pair": {"jac": True}}.get(source, {"autodiff": source})
    field = (lambda *a: (V(*a), jac(*a))) if source == "pair" else V
    result = gcb.solve(field, np.eye(3), 2.0, space=SPD, **options)
    assert_allclose(result.x, SPD.geodesic(np.linalg.inv(A), 2 * B, 0.5), rtol=1e-6)
    assert result.njev
    assert result.nfev <= 2 * result.nit


def test_a_complex_field_in_torch():
    torch, target = pytest.importorskip("torch"), zoo.hermitian([1, 4])
    result = gcb.solve(
        lambda X: X @ X - torch.tensor(target), np.eye(2), space=gcb.HPD(2), autodiff="torch"
    )
    assert_allclose(result.x @ result.x, target, atol=1e-7)


@pytest.mark.parametrize(
    ("V", "options", "status"),
    [
        (lambda X: X, {}, "diverged"),
        (lambda X: -X, {}, "diverged"),
        (lambda X: SPD.gradient(X, np.linalg.inv(X)), {}, "diverged"),
        (lambda X: -SPD.log(X, 1e9 * A) / SPD.dist(X, 1e9 * A), {}, "stalled"),
        (lambda X: -SPD.log(X, A) * (1 / SPD.dist(X, A) + 1e12 * (X == C).all()), {}, "stalled"),
        (lambda X: -SPD.log(X.astype(np.float32), A), {"tol": 1e-12}, "rounding"),
        (towards(SPD, A, B), {"tol": 0}, "rounding"),
        (towards(SPD, A, B), {"max_iter": 1}, "max_iter"),
        (towards(SPD, A, B), {"callback": lambda state: True}, "callback"),
        (lambda X: (time.sleep(0.02), -SPD.log(X, A))[1], {"max_time": 0.03}, "max_time"),
        (lambda X: X * np.nan, {}, "non_finite"),
    ],
)
def test_a_run_that_fails_says_why_and_keeps_its_best_point(V, options, status):
    result = gcb.solve(V, C, space=SPD, **options)
    assert (result.status, result.success) == (status, False)
    assert SPD.contains(result.x)
    assert result.residual <= result.history.residual.min(initial=np.inf)


@pytest.mark.parametrize("model", ["ball", "half-space"])
def test_an_objective_that_falls_to_the_edge_of_float64(model):
    space = gcb.Hyperbolic(2, model)
    problem = gcb.minimization(lambda x: space.log(x, [0.3, 0.4]), space.origin)
    assert problem.solve(space=space).status == "diverged"

    def fading(x):
        return space.log(x, [0.3, 0.4]) / space.dist(x, [0.3, 0.4]) ** 2

    assert gcb.minimization(fading, space.origin).solve(space=space).status == "diverged"


def test_a_far_zero_is_limited_by_rounding_and_has_not_diverged():
    space = gcb.Product(gcb.RealLine(), gcb.PositiveOrthant(1))
    result = gcb.solve(lambda z: [z[0] - 1e13 - 1e-4, z[1] - 1], [0, 1], space=space)
    assert result.status == "rounding"


def test_ctrl_c_keeps_the_best_point():
    calls = []

    def V(X):
        calls.append(X)
        if len(calls) == 8:
            raise KeyboardInterrupt
        return towards(SPD, A, B)(X)

    result = gcb.solve(V, C, space=SPD)
    assert result.status == "interrupted"
    assert result.residual == result.history.residual.min()


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize("name", ["wasserstein", "hyperbolic"])
def test_the_unit_of_length_does_not_matter(name, unit):
    def median(unit):
        if name == "wasserstein":
            space, data = gcb.SPD(3, "bures-wasserstein"), unit**2 * np.array([A, B, C])
        else:
            space, data = gcb.Hyperbolic(3, "ball", -(unit**-2)), unit * 0.9 * np.eye(3)

        def V(x):
            return -np.tensordot(1 / space.dist(x, data), space.log(x, data), 1)

        return gcb.minimization(V, 0.1 * data[0]).solve(space=space)

    result = median(unit)
    assert result.success
    assert abs(result.nit - median(1).nit) <= 1


def test_history_callback_error_estimate_and_pickle():
    states = []
    result = gcb.solve(towards(SPD, A, B), C, space=SPD, tol=0, rtol=1e-4, callback=states.append)
    assert [state.residual for state in states] == list(result.history.residual)
    assert_allclose(states[-1].reduced, result.fun, atol=1e-14)
    assert result.x_error == pytest.approx(SPD.dist(result.x, SPD.geodesic(A, B, 0.5)), rel=0.05)
    assert "no certificate" in repr(pickle.loads(pickle.dumps(result)))


@pytest.mark.parametrize(
    ("V", "x0", "options", "message"),
    [
        (lambda x: np.array([1.0, 2]), [1, 0], {"space": gcb.Sphere(1)}, "not tangent"),
        (lambda x: np.array([0.0, 2]), [1, 0], {"space": gcb.Sphere(1)}, "not tangent"),
        (np.triu, A, {"space": SPD}, "not tangent.*symmetric"),
        (np.copy, [3, 2, 2], {"space": zoo.HyperboloidWithMaps()}, "not tangent"),
        (np.copy, -A, {"space": SPD}, "x0 is not a point"),
        (np.copy, [1, 0, 0], {"space": zoo.TextbookHyperboloid()}, "no exp and log"),
        (np.copy, A, {"space": SPD, "gap_tol": 1}, "gap_tol has no meaning"),
        (np.copy, A, {"space": SPD, "order": 2}, "order has no meaning"),
        (np.copy, A, {"space": SPD, "newton_steps": False}, "newton_steps has no meaning"),
        (np.copy, A, {"space": SPD, "psi": gcb.convex.Box(0)}, "geodesic ball"),
        (np.copy, A, {"space": SPD, "psi": UNIT_BALL}, "but space is SPD"),
        (np.copy, A, {"psi": (SPD.ball(A, 1), None)}, "must be the Product"),
        (np.copy, [0] * 4, {"space": gcb.Product(DISK, DISK), "psi": [UNIT_BALL]}, "2 factors"),
    ],
)
def test_bad_arguments_are_explained(V, x0, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        gcb.solve(V, x0, **options)
