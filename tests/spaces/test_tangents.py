"""`exp` and `log`, and the accuracy of all derivatives on hard pairs."""

import dataclasses

import numpy as np
import pytest
import space_zoo as zoo
from exact_geometry import (
    EXACT_SPD,
    ExactHyperbolic,
    ExactSPD,
    ExactSphere,
    hyperbolic_pairs,
    spd_pairs,
)

import metricgcb as gcb

EPS = np.finfo(float).eps


def assert_accurate(space, exact, pairs, amplification):
    x, y = map(np.array, zip(*pairs, strict=True))
    rng, others, norm = np.random.default_rng(0), np.roll(x, 3, axis=0), np.linalg.norm
    t, cotangent = np.resize([0, 0.3, 1 - 1e-9, 1e-9, 1], len(x)), rng.normal(size=x.shape)
    logs, at_x = space.log(x, y), space._linearised_dist(x, y)[1]()[0]
    pulled, _, at_t = space._linearised_geodesic(x, y, t)[1](cotangent)
    for i, (a, b) in enumerate(pairs):
        log, move = (exact.velocity(a, end).reshape(a.shape) for end in (b, others[i]))
        assert norm(logs[i] - log) <= 50 * EPS * amplification * norm(log)
        of_dist, of_point = exact.derivatives(a, b, t[i], others[i])
        velocity, slack = exact.velocity(a, b, t[i]), 1e-10 * amplification
        assert abs(np.vdot(at_x[i], move).real - of_dist) <= slack * exact.dist(a, others[i])
        moved = np.vdot(pulled[i], move) - np.vdot(cotangent[i], of_point)
        assert abs(moved.real) <= slack * (norm(of_point) + norm(move))
        assert abs(at_t[i] - np.vdot(cotangent[i], velocity).real) <= slack * norm(velocity)
        if exact.dist(a, b) < 1:
            assert space.dist(space.exp(a, log), b) <= 4 * space.noise([a, b]).max() + 4 * EPS


@pytest.mark.parametrize("metric", [*EXACT_SPD, "complex"])
@pytest.mark.parametrize("condition", [1, 1e4])
def test_matrices_against_mpmath(metric, condition):
    """A condition of 1 repeats every eigenvalue, and the closest pairs are 1e-10 apart."""
    space = gcb.HPD(2) if metric == "complex" else gcb.SPD(2, metric)
    dtype = complex if metric == "complex" else float
    pairs = spd_pairs(np.random.default_rng(1), 2, condition, dtype)[:8]
    assert_accurate(space, EXACT_SPD.get(metric, ExactSPD()), pairs, np.linalg.cond(pairs).max())


@pytest.mark.parametrize("model", ["hyperboloid", "ball", "half-space"])
@pytest.mark.parametrize(("rho", "curvature"), [(1e-3, -1), (2, -0.3), (10, -1)])
def test_hyperbolic_space_against_mpmath(model, rho, curvature):
    space = gcb.Hyperbolic(3, model, curvature)
    pairs = hyperbolic_pairs(np.random.default_rng(0), space, rho)
    assert_accurate(space, ExactHyperbolic(model, curvature), pairs, np.exp(rho))


def test_the_sphere_against_mpmath():
    space, x = gcb.Sphere(3), np.array([0.5, -0.5, 0.5, 0.5])
    angles = np.array([1e-10, 1e-5, 0.1, 1.5, 2, 3.1])[:, None]
    ends = space.chart(x).point(angles * np.array([1, 2, 2]) / 3)
    assert_accurate(space, ExactSphere(), [p for y in ends for p in [(x, y), (y, x)]], 30)


def test_the_logarithm_at_an_antipode_follows_the_chosen_geodesic():
    space, x = gcb.Sphere(2), np.array([0.6, 0, 0.8])
    np.testing.assert_allclose(
        space.exp(x, space.log(x, -x) / 2), space.geodesic(x, -x, 0.5), atol=1e-15
    )


@pytest.mark.parametrize("name", ["hpd-and-plane", "sphere", "hyperboloid", "log-cholesky", "line"])
def test_batch_axes_broadcast(name):
    region = zoo.region(name)
    space, x, y = region.space, region.sample(2, 0), region.sample(3, 1)
    logs = space.log(x[:, None], y)
    np.testing.assert_allclose(logs[1, 2], space.log(x[1], y[2]), atol=1e-12)
    np.testing.assert_allclose(space.exp(x[:, None], logs), [y, y], atol=1e-10)
    np.testing.assert_allclose(space.exp(x, 0 * x[0]), x, atol=1e-12)
    assert space.exp(x[:0], logs[0, :0]).shape == space.log(x[:0], y[0]).shape == x[:0].shape


class Hasty(gcb.RealLine):
    def geodesic(self, x, y, t):
        return super().geodesic(x, y, np.square(t))


@pytest.mark.parametrize(
    ("space", "reason"),
    [
        (gcb.Normed(2, ord=1), "inner product"),
        (gcb.MetricTree([(0, 1)]), "branch"),
        (gcb.Product(gcb.RealLine(), gcb.Normed(2, 3)), "in factor 1, it is not Riemannian"),
        (zoo.TextbookHyperboloid(), r"define both exp\(x, v\) and log\(x, y\)"),
        (Hasty(), "overrides geodesic"),
    ],
    ids=repr,
)
def test_a_space_without_them_says_why(space, reason):
    for method in (space.exp, space.log):
        with pytest.raises(ValueError, match=f"has no {method.__name__}, as .*{reason}"):
            method(*np.zeros((2, *space.point_shape)))


@pytest.mark.parametrize(
    ("space", "x", "v", "message"),
    [
        (gcb.Sphere(1), [1, 0], [[0, 1], [1, 1]], r"v\[1\] is not tangent .* inner product"),
        (gcb.Hyperbolic(1), [1, 0], [1, 1], "v is not tangent .* time coordinate"),
        (gcb.SPD(2), np.eye(2), [[0, 1], [0, 0]], "must be symmetric"),
        (gcb.HPD(1), [[1]], [[1j]], "must be Hermitian"),
        (gcb.Product(gcb.HPD(1), gcb.RealLine()), [1, 0], [0, 1j], "imaginary"),
        (gcb.Euclidean(1), [0], [[0], [np.nan]], r"v\[1\] is not finite"),
        (gcb.Euclidean(1), [[0], [1]], [[0], [1], [2]], "do not broadcast"),
        (gcb.Hyperbolic(1, "ball"), [0], [[1], [30]], r"v\[1\] is too long"),
        (gcb.SPD(1), [[1e-300]], [[1e300]], "too long"),
        (gcb.SPD(2, "log-euclidean"), np.eye(2), 1e3 * np.eye(2), "too long"),
        (gcb.SPD(1, "bures-wasserstein"), [[1]], [[-3]], "too long"),
    ],
)
def test_a_bad_velocity_is_refused(space, x, v, message):
    with pytest.raises(ValueError, match=message):
        space.exp(x, v)


# A subclass may mean something else by these names.


class Line(gcb.GeodesicSpace):
    point_shape = (1,)

    def dist(self, x, y):
        return np.abs(y - x)[:, 0]

    def geodesic(self, x, y, t):
        return x + t[:, None] * (y - x)

    def contains(self, x):
        return np.ones(len(x), dtype=bool)


class Maps:
    def exp(self, v, base):
        return base + v

    def log(self, point, base):
        return point - base


def test_a_later_base_class_keeps_its_methods():
    class Mixed(Line, Maps):
        pass

    assert Mixed().log(5, 2) == 3
    assert Mixed().mean([[0], [1], [5]]) == pytest.approx([2])


def test_a_wrapper_keeps_what_it_forwards():
    class Forwarding(Line):
        def __getattr__(self, name):
            return getattr(Maps(), name)

    assert Forwarding().log(5, 2) == 3
    assert Forwarding().mean([[0], [1], [5]]) == pytest.approx([2])


def test_fields_and_attributes_of_these_names():
    @dataclasses.dataclass
    class Centred(Line):
        mean: float
        scale: float
        log: list = dataclasses.field(default_factory=list)

    space = Centred(3.0, 2.0)
    assert (space.mean, space.log, space.hull([[0], [1]]).diameter) == (3.0, [], 1)
    assert gcb.Product(space).mean([[0], [1], [5]]) == pytest.approx([2])
    with pytest.raises(TypeError, match="mean"):
        Centred(scale=1)


def test_a_product_uses_a_factors_own_maps_only_if_they_follow_its_geodesics():
    class BaseFirst(Line):
        def exp(self, x, v):
            return x + v

        def log(self, x, y):
            return y - x

    class BaseLast(Maps, Line):
        pass

    space = gcb.Product(BaseFirst(), gcb.RealLine())
    np.testing.assert_array_equal(space.log([1, 1], [3, 4]), [2, 3])
    np.testing.assert_array_equal(space.exp([1, 1], [2, 3]), [3, 4])
    with pytest.raises(ValueError, match="base point first"):
        gcb.Product(BaseLast()).log([1], [3])
