"""Manifolds that run on geomstats' own formulas are right, or say why not."""

import functools
import logging
import pickle
import threading
import time
import warnings

import numpy as np
import pytest
import space_zoo as zoo
from geomstats_sweep import MANIFOLDS, gs
from scipy.integrate import solve_ivp
from scipy.linalg import expm, subspace_angles
from scipy.special import polygamma

import metricgcb as gcb
from metricgcb.spaces.geomstats._logarithm import matrix_logarithm
from metricgcb.storage._format import rebuild


@functools.cache
def wrap(name):
    return gcb.GeomstatsSpace(MANIFOLDS[name]())


def reals_with(**methods):
    """The positive reals, under geomstats' metric with some methods replaced."""
    metric = type("Changed", (gs("positive_reals.PositiveRealsMetric"),), methods)
    return gs("positive_reals.PositiveReals")().equip_with_metric(metric)


def logarithm(point, base_point):
    return base_point * np.log(point / base_point)


def kappa(f, region, codomain):
    bound = gcb.CurvatureBound(f, region, codomain, vectorized=True)
    return bound.estimate([1.0], max_evals=400, rng=0).values[0]


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("minkowski", "signature"),
        ("heisenberg", "AttributeError"),
        ("hilbert-sphere", "leaves the manifold"),
        ("fixed-rank-euclidean", "leaves the manifold"),
        ("fixed-rank-bures-wasserstein", "lengths .* disagree"),
        ("correlation-affine-quotient", "Alignment is not implemented"),
        ("graphs-unlabelled", "no exp and no log"),
    ],
)
def test_a_faulty_manifold_is_refused_with_the_reason(name, reason):
    with pytest.raises(ValueError, match=f"geomstats.*{reason}"):
        wrap(name)


def test_a_wrong_length_and_a_detour_are_refused():
    doubled = reals_with(dist=lambda self, x, y: 2 * np.abs(np.log(y / x))[..., 0])
    with pytest.raises(ValueError, match="states a distance of"):
        gcb.GeomstatsSpace(doubled)

    class OneParameterSubgroups(gs("riemannian_metric.RiemannianMetric")):
        """Consistent, and of constant speed, but no metric has them as its shortest paths."""

        def log(self, point, base_point):
            return self._space.compose(-base_point, point)

        def exp(self, tangent_vec, base_point):
            return self._space.compose(base_point, tangent_vec)

        def inner_product(self, a, b, base_point):
            return (a * b).sum(axis=-1)

    with pytest.raises(ValueError, match="not the shortest"):
        gcb.GeomstatsSpace(MANIFOLDS["heisenberg"]().equip_with_metric(OneParameterSubgroups))


@pytest.mark.parametrize("fault", [0.0, np.nan, 1.001, ZeroDivisionError("far out")])
def test_a_failure_that_the_trial_did_not_meet_is_explained_at_the_call(fault):
    def log(self, point, base_point):
        far = point > 50 * base_point
        if isinstance(fault, Exception) and far.any():
            raise fault
        return logarithm(point, base_point) * np.where(far, fault if far.any() else 1, 1)

    space = gcb.GeomstatsSpace(reals_with(log=log))
    x, y = [[1.0], [3.0]], [[2.0], [700.0]]
    for call in (space.dist, space.log, lambda x, y: space.geodesic(x, y, 0.5)):
        with pytest.raises(ValueError, match=r"geomstats fails.*x = \[3\.\] and y = \[700\.\]"):
            call(x, y)
    with pytest.raises(ValueError, match="geomstats fails"):
        space.hull([[1.0], [700.0]])


def test_a_metric_needs_no_inner_product():
    manifold = reals_with()
    manifold.metric = type(
        "Bare",
        (),
        {
            "dist": lambda self, x, y: np.abs(np.log(y / x))[..., 0],
            "log": lambda self, y, x: logarithm(y, x),
            "exp": lambda self, v, x: x * np.exp(v / x),
        },
    )()
    space = gcb.GeomstatsSpace(manifold)
    assert space.dist([1], [9]) == pytest.approx(np.log(9), rel=1e-14)
    assert gcb.check_geodesics(space.hull([[1], [9]]), rng=0, trials=24).passed


def test_a_stored_space_opens_without_a_trial():
    manifold = MANIFOLDS["heisenberg"]()
    space = pickle.loads(pickle.dumps(rebuild(1, "GeomstatsSpace", {"manifold": manifold})))
    assert "Heisenberg" in repr(space)
    with pytest.raises(ValueError, match="geomstats fails"):
        space.dist([1, 0, 0], [0, 1, 0])


def test_antipodes_and_perpendicular_subspaces():
    assert wrap("sphere").geodesic([0, 0, 1], [0, 0, -1], 0.5)[2] == pytest.approx(0, abs=1e-15)
    lines = wrap("grassmannian-lines")
    assert lines.dist(np.diag([1, 0]), np.diag([0, 1])) == pytest.approx(np.pi / np.sqrt(2))
    planes, frame = wrap("grassmannian"), np.eye(4, 2)
    for first, second in [(np.pi / 2, 0.3), (np.pi / 2 - 1e-7, 0), (1.5, 1.5), (1e-9, 0)]:
        turned = np.vstack([np.diag(np.cos([first, second])), np.diag(np.sin([first, second]))])
        exact = np.sqrt(2) * np.linalg.norm(subspace_angles(frame, turned))
        assert planes.dist(frame @ frame.T, turned @ turned.T) == pytest.approx(exact, rel=1e-6)
    center = np.array([[1, 0], [-1, 0], [0, 0], [0, 0]]) / np.sqrt(2)
    with pytest.raises(ValueError, match="geomstats fails"):
        wrap("pre-shapes").geodesic(center, -center, 0.5)


@pytest.mark.parametrize("size", [1e-9, 3e-6, 0.1, 1])
def test_close_frames_and_rotations(size):
    skew = np.random.default_rng(0).normal(size=(2, 12, 3, 3))
    start, turn = skew - skew.swapaxes(2, 3)
    turn *= size * np.sqrt(2) / np.linalg.norm(turn, axis=(1, 2), keepdims=True)
    x, y = expm(start), expm(start) @ expm(turn)
    np.testing.assert_allclose(wrap("stiefel").dist(x[..., :2], y[..., :2]), size, rtol=1e-6)
    angles = np.linspace(0, 3, 40)[:, None, None] * [[0, -1], [1, 0]]
    x = expm(angles)
    y = x @ expm(size * np.array([[0, -1], [1, 0]]))
    np.testing.assert_allclose(wrap("so2").dist(x, y), size, rtol=1e-6)


def test_points_in_float32():
    turns = np.random.default_rng(0).normal(size=(2, 6, 4, 4)) / 4
    x, y = expm(turns - turns.swapaxes(2, 3))
    space = wrap("so4")
    rounded = space.dist(x.astype(np.float32), y.astype(np.float32))
    np.testing.assert_allclose(rounded, space.dist(x, y), atol=1e-6)


def test_a_quotient_has_its_own_dimension_and_forgets_its_fibres():
    space = wrap("kendall-shapes")
    oblong = space.manifold.projection(np.array([[0, 0], [2, 0], [2, 1], [0, 1.0]]))
    assert space.chart(oblong).dim == 4
    other = space.ball(oblong, 0.3).sample(5, 0)
    turned = other @ np.array([[0, -1], [1, 0]])
    exact = np.arccos(np.abs((other @ [1, 1j]) @ (oblong @ [1, -1j])))
    np.testing.assert_allclose(space.dist(oblong, turned), exact, atol=1e-12)
    assert space.dist(other, turned).max() < 1e-14
    assert not space.contains(np.eye(4, 2) / np.sqrt(2))  # it is not centred


@pytest.mark.parametrize("unit", [1e-10, 1, 1e6])
def test_noise_is_measured_in_the_metric(unit):
    reals, flat = wrap("positive-reals"), wrap("spd-euclidean")
    assert 1e-16 < reals.noise([unit]) < 1e-12
    assert 1e-16 < flat.noise(unit * np.eye(3)) / unit < 1e-12
    shifted = kappa(lambda x: x + unit, reals.hull([[unit], [4 * unit]]), reals)
    assert 0.115 < shifted < 0.121
    normals = wrap("normal-diagonal")
    x, y = [0, 5 * unit, unit**2, unit**2], [0, 5 * unit, 4 * unit**2, unit**2]
    assert normals.dist(x, y) == pytest.approx(np.sqrt(2) * np.log(2), rel=1e-13)
    assert normals.log(x, y)[2] == pytest.approx(unit**2 * np.log(4), rel=1e-12)
    assert normals.noise(x) < 1e-11


def test_noise_grows_where_geomstats_loses_digits():
    space, p = wrap("geometric"), np.geomspace(1e-7, 0.5, 60)[:, None]
    error = np.abs(
        space.dist(p, 1.001 * p)
        - np.diff(np.log(p * [1, 1.001]) - 2 * np.log1p(np.sqrt(1 - p * [1, 1.001])))[:, 0]
    )
    noise = np.maximum(space.noise(p), space.noise(1.001 * p))
    assert 1e-3 < (error / noise).max() < 1
    assert noise[0] > 1e4 * noise[-1]


def test_beta_distributions_against_an_integration_of_their_equation():
    def equation(_, state):
        point, v = state[:2], state[2:]
        metric = np.diag(polygamma(1, point)) - polygamma(1, point.sum())
        force = polygamma(2, point) * v**2 - polygamma(2, point.sum()) * v.sum() ** 2
        return [*v, *np.linalg.solve(metric, -force / 2)]

    space = wrap("beta")
    for x, y in [([2, 2], [2.2, 2.1]), ([0.3, 4], [30, 2])]:
        v = space.log(x, y)
        path = solve_ivp(equation, (0, 1), [*x, *v], "DOP853", [0.4, 1], rtol=1e-12, atol=1e-14).y
        np.testing.assert_allclose(path[:2].T, [space.geodesic(x, y, 0.4), y], rtol=1e-9)
        np.testing.assert_allclose(space.exp(x, v), y, rtol=1e-9)


def test_a_pull_back_does_not_pass_on_a_wrong_differential():
    space, x = wrap("spd-power-euclidean"), 1e6 * zoo.rotated([2, 2 + 4e-15, 2 + 8e-15])
    y = 1e6 * zoo.rotated([1, 3, 8], seed=1)
    assert space.dist(x, space.geodesic(x, y, 0.25)) == pytest.approx(space.dist(x, y) / 4)
    with pytest.raises(ValueError, match="differential"):
        space.log(x, y)


@pytest.mark.parametrize("name", ["sphere-scaled", "landmarks", "normal", "hemispheres", "se2"])
def test_composed_spaces_agree_with_geomstats(name):
    space = wrap(name)
    x, y = space._usual_region(0.5).sample(8, 0).reshape(2, 4, *space.point_shape)
    metric, v = space.manifold.metric, space.log(x, y)
    np.testing.assert_allclose(space.dist(x, y), metric.dist(x, y), rtol=1e-7)
    np.testing.assert_allclose(v, metric.log(y, x), atol=1e-7)
    np.testing.assert_allclose(space.exp(x, v / 3), space.geodesic(x, y, 1 / 3), atol=1e-12)


def test_a_scaled_metric_scales_the_solvers_lengths():
    scaled, pole = wrap("sphere-scaled"), np.array([0.0, 0, 1])
    assert scaled._length_scale(pole) == 3 * wrap("sphere")._length_scale(pole)
    assert scaled.dist(pole, scaled._stepper(pole)(np.array([1.0, 0, 0]))[0]) == pytest.approx(1)


def test_exp_refuses_what_is_not_tangent_or_leaves():
    with pytest.raises(ValueError, match="not tangent"):
        wrap("so4").exp(np.eye(4), np.eye(4))
    with pytest.raises(ValueError, match="leaves the manifold"):
        wrap("spd-euclidean").exp(np.eye(3), -2 * np.eye(3))


def test_the_matrix_logarithm():
    general = np.random.default_rng(0).normal(size=(6, 5, 5)) / 2
    skew = general - general.swapaxes(1, 2)
    skew /= np.linalg.norm(skew, 2, axis=(1, 2), keepdims=True)
    angles = np.array([1e-9, 0.1, 1, 2.6, 3, 3.14159])[:, None, None]
    for logs in (general, angles * skew):
        np.testing.assert_allclose(matrix_logarithm(expm(logs)), logs, atol=1e-10)
    assert np.isnan(matrix_logarithm(np.array([np.diag([1.0, -1]), np.diag([2.0, -1])]))).all()


def test_other_threads_keep_their_random_numbers_warnings_and_logs(caplog):
    armed, inside, finish = threading.Event(), threading.Event(), threading.Event()

    def log(self, point, base_point):
        warnings.warn("from geomstats", stacklevel=1)
        gs("spd_matrices.logmh")(-np.eye(2))  # this logs a warning
        gs("hypersphere.Hypersphere")(2).random_point()
        if armed.is_set():
            inside.set()
            finish.wait(10)
        return logarithm(point, base_point)

    np.random.seed(1)  # noqa: NPY002
    filters, rotations = list(warnings.filters), wrap("so4")
    space = gcb.GeomstatsSpace(reals_with(log=log))
    rotations.ball(np.eye(4), 1).sample(3, 0)
    armed.set()
    thread = threading.Thread(target=space.dist, args=([1], [2]))
    thread.start()
    try:
        assert inside.wait(10)
        draws = [np.random.random(), *gs("klein_bottle.KleinBottle")().random_point()]  # noqa: NPY002
        with pytest.raises(UserWarning, match="mine"):
            warnings.warn("mine", stacklevel=1)
        logging.warning("mine")
    finally:
        finish.set()
        thread.join()
    draws.append(np.random.random())  # noqa: NPY002
    assert draws == list(np.random.RandomState(1).random(4))
    assert [record.message for record in caplog.records] == ["mine"]
    assert warnings.filters == filters


def test_a_warning_shown_once_is_not_shown_again():
    space = wrap("so4")
    x = space.ball(np.eye(4), 1).sample(2, 0)
    with warnings.catch_warnings(record=True, action="default") as shown:
        for _ in range(3):
            warnings.warn("mine", stacklevel=1)
            space.dist(*x)
    assert len(shown) == 1


def test_work_on_a_costly_manifold_is_kept_short_and_shows_progress(monkeypatch, capsys):
    now = [0.0]
    for clock in ("monotonic", "perf_counter", "thread_time"):
        monkeypatch.setattr(time, clock, lambda: now[0])

    def log(self, point, base_point):
        now[0] += 0.1 * len(point)
        return logarithm(point, base_point)

    space = gcb.GeomstatsSpace(reals_with(log=log))
    hull = space.hull([[1], [2], [3]])
    assert now[0] < 10
    start = now[0]
    assert not gcb.check_geodesics(hull, rng=0, max_time=20, progress=False).complete
    assert now[0] - start < 21
    assert not capsys.readouterr().err
    space.dist([1], np.linspace(2, 3, 100)[:, None])
    assert "geomstats:" in capsys.readouterr().err


def test_groups_far_from_the_identity_keep_their_dimension_and_their_digits():
    motion = np.eye(3)
    motion[:2, 2] = 1e6, -2e6
    for name, center in [("se2", motion), ("cholesky", 1e-10 * np.array([[1, 0], [0.3, 1]]))]:
        space = wrap(name)
        assert space.chart(center).dim == 3
        points = space.chart(center).point(0.1 * np.eye(3))
        np.testing.assert_allclose(space.dist(center, points), 0.1, rtol=1e-7)
        assert space.noise(points).max() < 1e-4


def test_a_space_keeps_its_metric_when_the_manifold_is_given_another():
    manifold = MANIFOLDS["spd-affine"]()
    space = gcb.GeomstatsSpace(manifold)
    manifold.equip_with_metric(gs("spd_matrices.SPDEuclideanMetric"))
    for same in (space, pickle.loads(pickle.dumps(space))):
        assert "Affine" in repr(same)
        assert same.dist(np.eye(3), np.diag([1, 1, 9])) == pytest.approx(np.log(9))


def test_a_hull_of_points_with_two_shortest_paths_is_refused():
    with pytest.raises(ValueError, match="not unique"):
        wrap("grassmannian-lines").hull([np.diag([1, 0]), np.diag([0, 1])])


def test_a_pull_back_refuses_a_point_that_its_map_misplaces():
    """As geomstats' log-scaled map does, on the rare matrix where it ends at the wrong root."""

    class Clipped(gs("spd_matrices.SymMatrixLog")):
        def __call__(self, base_point):
            return super().__call__(base_point).clip(max=5)

    manifold = gs("spd_matrices.SPDMatrices")(2).equip_with_metric(
        gs("pullback_metric.PullbackDiffeoMetric"),
        diffeo=Clipped(),
        image_space=gs("symmetric_matrices.SymmetricMatrices")(2),
    )
    space = gcb.GeomstatsSpace(manifold)
    assert space.dist(np.eye(2), np.diag([1, 100])) == pytest.approx(np.log(100))
    with pytest.raises(ValueError, match="leads back"):
        space.dist(np.eye(2), np.diag([1, 1000]))
