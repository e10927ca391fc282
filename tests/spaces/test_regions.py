import pickle

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import metricgcb as gcb

PLANE, SPD = gcb.Euclidean(2), gcb.SPD(2)
CLOUD = np.random.default_rng(0).normal(size=(200, 2))


@pytest.mark.parametrize(
    ("region", "diameter", "inside", "outside"),
    [
        (PLANE.ball([1, 1], 2), 4, [3, 1], [3.001, 1]),
        (PLANE.box(0, [3, 4]), 5, [3, 0], [3, -0.001]),
        (PLANE.hull([[0, 0], [3, 0], [0, 4]]), 5, [1.5, 2], [1.5, 2.001]),
        (PLANE.hull(CLOUD), pdist(CLOUD).max(), [0, 0], [9, 0]),
        (gcb.PositiveOrthant(2).box(1, np.e), np.sqrt(2), [1, 2], [-1, 2]),
        (gcb.PositiveOrthant(2).hull([[1, 4], [4, 1]]), np.log(4) * 2**0.5, [2, 2], [2.5, 2.5]),
        (SPD.ball(np.eye(2), 1), 2, 2 * np.eye(2), 3 * np.eye(2)),
    ],
)
def test_diameter_membership_and_samples(region, diameter, inside, outside):
    region = pickle.loads(pickle.dumps(region))
    assert region.diameter == pytest.approx(diameter)
    assert region.contains([inside, outside]).tolist() == [True, False]
    points = region.sample(300, rng=0)
    assert region.contains(points).all()
    assert region.space.dist(points[:, None], points).max() > 0.9 * diameter


def test_a_curved_hull_keeps_the_bounds_of_its_data():
    data = SPD.ball(np.eye(2), 2).sample(40, rng=0)
    hull = SPD.hull(data)
    determinants = np.linalg.det(hull.sample(500, rng=0))
    assert determinants.min() >= np.linalg.det(data).min() * (1 - 1e-12)
    assert determinants.max() <= np.linalg.det(data).max() * (1 + 1e-12)
    assert hull.diameter == pytest.approx(SPD.dist(data[:, None], data).max())
    with pytest.raises(NotImplementedError, match="No finite test"):
        hull.contains(data)


def test_a_hull_on_the_sphere_can_be_wider_than_its_data():
    sphere = gcb.Sphere(2)
    data = sphere.ball([0, 0, 1], 1.4).sample(5, rng=0)
    points = sphere.hull(data).sample(1000, rng=0)
    widest = sphere.dist(points[:, None], points).max()
    assert sphere.dist(data[:, None], data).max() < widest <= sphere.hull(data).diameter


def test_a_region_does_not_follow_its_callers_array():
    center = np.zeros(2)
    ball = PLANE.ball(center, 1)
    center += 5
    assert ball.contains([0, 0])


@pytest.mark.parametrize(
    ("make", "complaint"),
    [
        (lambda: PLANE.ball([0, 0], 0), "radius"),
        (lambda: PLANE.ball([0, 0], np.inf), "radius"),
        (lambda: PLANE.ball([0, np.nan], 1), "center"),
        (lambda: PLANE.ball([[0, 0]], 1), "center must be one point"),
        (lambda: PLANE.ball([1e20, 0], 1), "radius 1 is out of range"),
        (lambda: SPD.ball(np.eye(2), 500), "radius 500 is too large"),
        (lambda: PLANE.box(1, 0), "empty"),
        (lambda: PLANE.box(1, 1), "single point"),
        (lambda: PLANE.box(0, np.inf), "upper is infinite"),
        (lambda: PLANE.box([0, 0, 0], 1), "lower has shape"),
        (lambda: gcb.PositiveOrthant(2).box(0, 1), "lower is not a point"),
        (lambda: SPD.box(0, 1), "has no boxes"),
        (lambda: PLANE.hull([[0, 0]]), "two or more"),
        (lambda: PLANE.hull([[1, 2], [1, 2]]), "same point"),
        (lambda: SPD.hull([np.eye(2), -np.eye(2)]), r"points\[1\]"),
    ],
)
def test_a_bad_region_is_refused(make, complaint):
    with pytest.raises(ValueError, match=complaint):
        make()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gcb.SPD(5000).ball(None, 1), "too large for a ball.*2048 rows"),
        (lambda: gcb.HPD(5000).hull(None), "too large for a hull"),
        (lambda: gcb.Euclidean(10**12).box(0, 1), "too large for a box"),
        (lambda: gcb.Normed(10**6, norm=np.linalg.norm), "limit is 65,536"),
        (lambda: gcb.Euclidean(2).box(-1e308, 1e308), "lower and upper are too far apart"),
        (lambda: gcb.RealLine().hull([0, 1e305]), "points are too far apart"),
        (lambda: gcb.RealLine().hull([-1e308, 1e308]), r"points\[1\]\. They are too far apart"),
    ],
)
def test_sizes_far_beyond_use_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_box_of_a_million_dimensions():
    assert gcb.Euclidean(10**6).box(0, 2).diameter == 2000


def test_a_diameter_that_would_take_too_long_is_bounded(monkeypatch):
    data = np.random.default_rng(0).normal(size=(300, 20))
    exact = np.linalg.norm(data[:, None] - data, axis=-1).max()
    assert gcb.Euclidean(20).hull(data).diameter == pytest.approx(exact)
    monkeypatch.setattr("metricgcb.spaces.regions._hull._NUMBERS_FOR_THE_DIAMETER", 1000)
    assert exact < gcb.Euclidean(20).hull(data).diameter < 2 * exact


@pytest.mark.parametrize(("count", "pair"), [(30, (13, 17)), (300, (101, 101)), (300, (1, 299))])
def test_a_distance_that_is_not_a_number_names_its_pair(count, pair):
    angles = np.pi * np.arange(count) / (count - 1)
    data = np.c_[np.cos(angles), np.sin(angles)]

    class Faulty(gcb.Euclidean):
        def dist(self, x, y):
            first, second = data[list(pair)]
            bad = ((x == first) & (y == second) | (x == second) & (y == first)).all(axis=-1)
            return np.where(bad, np.nan, super().dist(x, y))

    with pytest.raises(ValueError, match="gives nan between") as caught:
        _ = Faulty(2).hull(data).diameter
    assert all(f"points[{i}]" in str(caught.value) for i in pair)


def test_clipping_leaves_the_idle_points_of_a_hull_without_weight():
    rng = np.random.default_rng(0)
    hull = gcb.Euclidean(9).hull(rng.normal(size=(20, 9)))
    weights = hull._draw(rng, 200)
    np.testing.assert_array_equal(hull._clip(weights) > 0, weights > 0)
