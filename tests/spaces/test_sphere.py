import numpy as np
import pytest

import metricgcb as gcb

SPHERE = gcb.Sphere(2)
POLE = np.array([0.0, 0.0, 1.0])


@pytest.mark.parametrize("angle", [1e-12, 1e-6, 1, 3, np.pi - 1e-9])
def test_distance_and_geodesic_at_any_angle(angle):
    y = np.array([np.sin(angle), 0, np.cos(angle)])
    assert SPHERE.dist(POLE, y) == pytest.approx(angle, rel=1e-15, abs=0)
    expected = [np.sin(0.3 * angle), 0, np.cos(0.3 * angle)]
    np.testing.assert_allclose(SPHERE.geodesic(POLE, y, 0.3), expected, atol=1e-15)


def test_a_point_stands_for_its_direction():
    assert SPHERE.dist(POLE, (1 + 5e-7) * POLE) < 1e-13


def test_antipodal_points_get_one_half_circle_in_both_directions():
    x, t = SPHERE.ball(POLE, 1.5).sample(50, 0), np.linspace(0, 1, 7)[:, None]
    points = SPHERE.geodesic(x, -x, t)
    np.testing.assert_allclose(SPHERE.dist(x, points) - np.pi * t, 0, atol=1e-14)
    np.testing.assert_allclose(SPHERE.geodesic(-x, x, 1 - t), points, atol=1e-14)


@pytest.mark.parametrize("radius", [np.pi / 2, 2, 4])
def test_a_ball_past_a_hemisphere_is_refused(radius):
    with pytest.raises(ValueError, match="not convex"):
        SPHERE.ball(POLE, radius)


@pytest.mark.parametrize(
    "points",
    [[POLE, -POLE], [[1, 0, 0], [-0.6, 0.8, 0], [-0.6, -0.8, 0]], [*np.eye(3), [-(3**-0.5)] * 3]],
)
def test_a_hull_in_no_open_hemisphere_is_refused(points):
    with pytest.raises(ValueError, match="no open hemisphere"):
        SPHERE.hull(points)


def test_a_hull_that_nearly_fills_a_hemisphere_is_accepted():
    assert SPHERE.hull(SPHERE.ball(POLE, 1.57).sample(100, 0)).sample(100, 0)[:, 2].min() > 0


def test_the_heading_towards_a_nearly_opposite_point_is_accurate():
    x, offset = np.random.default_rng(0).normal(size=(2, 20, 3))
    x /= np.linalg.norm(x, axis=1, keepdims=True)
    y = 1e-12 * offset - x
    across = np.cross(np.cross(x, x + y), x)  # the sum is exact
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    np.testing.assert_allclose(SPHERE.log(x, y) / np.pi, across, atol=1e-10)


def test_a_chart_is_centred_on_a_point_whose_length_is_slightly_off():
    center = np.array([0.6, 0, 0.8])
    chart = gcb.Sphere(2).chart(center * (1 + 1e-9))
    np.testing.assert_allclose(chart.point(np.zeros((1, 2)))[0], center, rtol=0, atol=1e-14)
