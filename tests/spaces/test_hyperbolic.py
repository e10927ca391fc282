import itertools
import pickle

import numpy as np
import pytest
from exact_geometry import ExactHyperbolic, hyperbolic_pairs
from space_zoo import hyperbolic_ball

import metricgcb as gcb

EPS = np.finfo(float).eps
MODELS = ["hyperboloid", "ball", "half-space"]


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("dim", "curvature"), [(1, -1), (2, -1), (7, -1), (2, -0.03), (3, -7)])
@pytest.mark.parametrize("rho", [1e-3, 1, 5, 25])
def test_accuracy_against_mpmath(model, dim, curvature, rho):
    space, exact = gcb.Hyperbolic(dim, model, curvature), ExactHyperbolic(model, curvature)
    rng = np.random.default_rng(0)
    x, y = map(np.array, zip(*hyperbolic_pairs(rng, space, rho), strict=True))
    t = rng.choice([1e-9, 0.3, 0.5, 0.8, 1 - 1e-9], len(x))
    distances, points = space.dist(x, y), space.geodesic(x, y, t)
    noise = np.maximum(space.noise(x), space.noise(y))
    for i, (a, b) in enumerate(zip(x, y, strict=True)):
        distance = exact.dist(a, b)
        assert abs(distances[i] - distance) <= 50 * EPS * np.exp(rho) * distance
        miss = exact.dist(points[i], exact.geodesic(a, b, t[i]))
        assert miss <= noise[i] + 2 * EPS * distance
    assert np.all(noise * np.sqrt(-curvature) <= 5 * EPS * np.exp(max(rho, 1) + 1))


@pytest.mark.parametrize(("source", "target"), list(itertools.product(MODELS, MODELS)))
@pytest.mark.parametrize("curvature", [-1, -0.6])
def test_conversion_is_an_isometry_that_inverts(source, target, curvature):
    region = hyperbolic_ball(source, 2, 6, curvature=curvature)
    space, other = region.space, gcb.Hyperbolic(3, target, curvature)
    x, y = region.sample(80, 0).reshape(2, 4, 10, -1)
    u, v = space.convert(x, target), space.convert(y, target)
    np.testing.assert_allclose(other.dist(u, v), space.dist(x, y), rtol=1e-11)
    assert space.dist(other.convert(u, source), x).max() < 1e-11
    np.testing.assert_allclose(space.convert(space.origin, target), other.origin, atol=EPS)


def test_a_conversion_that_float64_cannot_hold_is_refused():
    with pytest.raises(ValueError, match=r"too far from the origin .* ball model"):
        gcb.Hyperbolic(1).convert([np.cosh(50), np.sinh(50)], "ball")


def test_extreme_scales():
    assert gcb.Hyperbolic(2).dist([1, 3e-200, 0], [1, 0, 4e-200]) / 5e-200 == pytest.approx(1)
    assert gcb.Hyperbolic(2, "ball").dist([0, 0], [1e-200, 0]) / 2e-200 == pytest.approx(1)
    far = [np.cosh(300), np.sinh(300), 0], [np.cosh(301), np.sinh(301), 0]
    assert gcb.Hyperbolic(2).dist(*far) == pytest.approx(1)
    plane, low, high = gcb.Hyperbolic(2, "half-space"), [0, 1e-200], [0, 1e200]
    assert plane.dist(low, high) == pytest.approx(400 * np.log(10))
    np.testing.assert_allclose(plane.geodesic(low, high, [0.25, 0.9]), [[0, 1e-100], [0, 1e160]])
    np.testing.assert_allclose(plane.geodesic([-1, 1e-200], [1, 1e-200], 0.5), [0, 1], atol=1e-12)


@pytest.mark.parametrize("c", [1, 0.3, 7])
def test_geodesics_at_the_very_edge_of_the_ball_stay_inside(c):
    disk, angle = gcb.Hyperbolic(2, "ball", -c), np.linspace(0, 1, 400)
    rim = (1 - EPS) / np.sqrt(c) * np.stack([np.cos(angle), np.sin(angle)], axis=-1)
    rim = rim[disk.contains(rim)]
    assert disk.contains(disk.geodesic(rim, rim[::-1], [[1e-9], [0.5]])).all()


def test_curvature_sets_the_radius_of_the_ball_and_of_the_hyperboloid():
    disk = gcb.Hyperbolic(2, "ball", curvature=-4)
    assert disk.dist([0, 0], [0.3, 0]) == pytest.approx(np.arctanh(0.6), rel=4 * EPS)
    np.testing.assert_allclose(disk.exp([0, 0], [0.3, 0]), [np.tanh(0.6) / 2, 0])
    np.testing.assert_allclose(disk.convert([0.3, 0], "hyperboloid"), [17 / 16, 15 / 16, 0])
    with pytest.raises(ValueError, match=r"norm must be below 0\.5, but is 0\.75"):
        disk.dist([0, 0], [0.75, 0])
    with pytest.raises(ValueError, match=r"sqrt\(0\.25 \+ .* = 0\.5, but is 1"):
        gcb.Hyperbolic(1, curvature=-4).dist([1, 0], [0.5, 0])
    assert pickle.loads(pickle.dumps(disk)).curvature == -4
    assert repr(disk) == "Hyperbolic(2, model='ball', curvature=-4.0)"


@pytest.mark.parametrize("curvature", [0, 1, np.nan, -np.inf, [-1, -2], None])
def test_a_curvature_that_is_not_one_negative_number_is_refused(curvature):
    with pytest.raises(ValueError, match="curvature must be"):
        gcb.Hyperbolic(2, curvature=curvature)


class Rescaled(gcb.Hyperbolic):
    """It has a curvature of its own making."""

    def __init__(self, curvature):
        super().__init__(1, "half-space")
        self.curvature = curvature

    def dist(self, x, y):
        return super().dist(x, y) / np.sqrt(-self.curvature)


def test_a_subclass_keeps_its_own_attribute_named_curvature():
    space = pickle.loads(pickle.dumps(Rescaled(-4)))
    assert (space.curvature, space.dist([1], [np.e])) == (-4, pytest.approx(0.5))
