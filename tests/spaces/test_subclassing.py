import numpy as np
import pytest

import metricgcb as gcb


class Hasty(gcb.Euclidean):
    def geodesic(self, x, y, t):
        return super().geodesic(x, y, np.square(t))


class Doubled(gcb.SPD):
    def dist(self, x, y):
        return 2 * super().dist(x, y)


class UnitDisk(gcb.Euclidean):
    def contains(self, x):
        return self.dist(x, [0, 0]) < 1


def test_inner_loops_go_through_an_override():
    t = np.array([[0.5], [0.1]])
    np.testing.assert_allclose(
        Hasty(1)._geodesic(np.zeros((1, 1)), np.ones((1, 1)), t)[..., 0], t**2
    )
    assert Doubled(1)._dist(np.eye(1), np.e * np.eye(1)) == pytest.approx(2)


def test_a_hull_does_not_take_overridden_geodesics_for_straight_lines():
    for space in (Hasty(1), gcb.Product(Hasty(1))):
        middle = space.hull([[0], [1]])._point(np.array([[0.5, 0.5]]), np.empty((1, 0), int))
        assert middle[0, 0] == 0.25


def test_an_overridden_contains_may_call_dist_and_guards_regions():
    with pytest.raises(ValueError, match=r"points\[1\] .* contains\(\) returns False"):
        UnitDisk(2).hull([[0, 0], [2, 0]])


def test_a_method_replaced_on_an_instance_is_followed_too():
    space = gcb.Euclidean(1)
    space.dist = lambda x, y: 3 * np.abs(y - x)[:, 0]
    distance, gradients = space._linearised_dist(np.zeros((1, 1)), np.ones((1, 1)))
    assert (distance[0], gradients()[1][0, 0]) == pytest.approx((3, 3))


class Taxicab(gcb.Euclidean):
    def dist(self, x, y):
        return np.abs(np.subtract(x, y)).sum(axis=-1)

    def chart(self, center):
        class Offsets(gcb.Chart):
            dim = len(center)

            def point(self, v):
                return center + v

        chart = Offsets()
        chart.norm = lambda v: np.abs(v).sum(axis=1)
        return chart


def test_a_mean_follows_an_overridden_distance():
    mean = Taxicab(2).mean([[0, 0], [1, 0], [0, 1]])
    np.testing.assert_allclose(mean, [0, 0], atol=1e-5)


def test_a_ball_follows_the_norm_of_a_users_chart():
    points = Taxicab(3).ball(np.zeros(3), 1).sample(50, 0)
    assert np.abs(points).sum(axis=1).max() == pytest.approx(1)
