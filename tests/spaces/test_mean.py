import numpy as np
import pytest
import space_zoo as zoo
from scipy import linalg

import metricgcb as gcb
from metricgcb.spaces.means._spread import merged


class Bare(gcb.GeodesicSpace):
    """Only the metric and the geodesics of another space."""

    def __init__(self, inner):
        self.inner, self.point_shape = inner, inner.point_shape

    def dist(self, x, y):
        return self.inner._dist(x, y)

    def geodesic(self, x, y, t):
        return self.inner._geodesic(x, y, t)

    def contains(self, x):
        return self.inner.contains(x)


class WithMaps(Bare):
    def exp(self, x, v):
        return self.inner.exp(x, v)

    def log(self, x, y):
        return self.inner.log(x, y)


def weighted_data(name):
    region = zoo.region(name)
    return region.space, region.sample(7, 0), np.arange(1.0, 8)


@pytest.mark.parametrize("name", [name for name in zoo.ALL if name != "textbook"])
def test_no_point_near_or_far_is_better(name):
    space, data, weights = weighted_data(name)
    mean = space.mean(data, weights)
    rivals = space.geodesic(mean, zoo.region(name).sample(20, 1), [[1e-5], [1e-2], [1]])
    least, others = (
        space.dist(np.expand_dims(p, -1 - mean.ndim), data) ** 2 @ weights for p in (mean, rivals)
    )
    assert others.min() >= least * (1 - 1e-12) - 100 * space.noise(mean) * np.sqrt(least)


@pytest.mark.parametrize("space", [gcb.SPD(4), gcb.HPD(3)], ids=repr)
def test_the_matrix_logarithms_about_the_mean_cancel(space):
    data = space.ball(np.eye(space.point_shape[0]), 7).sample(20, 0)
    whitener = np.linalg.inv(np.linalg.cholesky(space.mean(data)))
    values, vectors = np.linalg.eigh(whitener @ data @ whitener.conj().T)
    logs = vectors * np.log(values)[:, None] @ vectors.conj().swapaxes(1, 2)
    assert linalg.norm(logs.mean(axis=0)) < 1e-12


def test_data_so_wide_that_unit_steps_diverge():
    angles = 2 * np.pi * np.arange(5) / 5 + 0.1
    space = gcb.Hyperbolic(2)
    data = space.chart(space.origin).point(12 * np.c_[np.cos(angles), np.sin(angles)])
    assert space.dist(space.mean(data), space.origin) < 1e-10


def test_a_step_that_a_users_exp_refuses_is_shortened():
    plane, refused = gcb.Hyperbolic(2), []
    data = plane.ball(plane.origin, 8).sample(7, 0)
    mean = plane.mean(data)
    longest = plane.dist(merged(plane, data, np.full(7, 1 / 7)), mean) / 2

    class ShortSteps(WithMaps):
        def exp(self, x, v):
            # From the data it goes anywhere, and so it is found to follow the geodesics.
            if x[0] not in data and plane.dist(x, plane.exp(x, v)).max() > longest:
                refused.append(v)
                raise ValueError("The step is too long.")
            return plane.exp(x, v)

    assert plane.dist(ShortSteps(plane).mean(data), mean) < 1e-9
    assert refused


def test_the_mean_of_points_round_the_equator_is_a_pole():
    angles = 2 * np.pi * np.arange(3) / 3
    mean = gcb.Sphere(2).mean(np.c_[np.cos(angles), np.sin(angles), 0 * angles])
    np.testing.assert_allclose(np.abs(mean), [0, 0, 1], atol=1e-13)


@pytest.mark.parametrize("wrap", [lambda space: space, Bare], ids=["built in", "own"])
def test_under_other_norms_it_is_not_the_average(wrap):
    # Where all coordinates are s, the l1 distances are 1 + s and 3s, and s = 0 is the best.
    found = wrap(gcb.Normed(3, ord=1)).mean(np.vstack([np.eye(3), np.zeros(3)]))
    np.testing.assert_allclose(found, 0, atol=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_the_descent_in_a_space_of_ones_own_does_not_stop_on_the_first_kink(seed):
    space, data = gcb.Normed(6, np.inf), np.random.default_rng(seed).normal(size=(8, 6))
    found, least = (sum(space.dist(s.mean(data), data) ** 2) for s in (Bare(space), space))
    assert found <= least * (1 + 1e-5)


@pytest.mark.parametrize("wrap", [lambda space: space, Bare], ids=["built in", "own"])
@pytest.mark.parametrize(("leg", "expected"), [(5, 1), (2.3, 0.1), (1.5, 0)])
def test_a_tripod_holds_its_mean_at_the_hub_until_one_leg_outweighs_the_rest(wrap, leg, expected):
    tree = gcb.MetricTree([("a", "hub", 1), ("hub", "b", 1), ("c", "hub", leg)])
    mean = wrap(tree).mean([tree.vertex(v) for v in "abc"])
    tolerance = 1e-5 if wrap is Bare else 1e-14
    assert tree.dist(mean, [2, 1 - expected / leg]) < tolerance


def test_the_mean_in_a_tree_beats_a_fine_grid():
    rng = np.random.default_rng(0)
    for _ in range(30):
        edges = [(*rng.permutation([i, rng.integers(i)]), rng.random() + 0.1) for i in range(1, 9)]
        tree = gcb.MetricTree([edges[i] for i in rng.permutation(8)])
        data, weights = np.c_[rng.integers(8, size=5), rng.random(5)], rng.random(5) ** 3
        grid = np.dstack(np.meshgrid(np.arange(8), np.linspace(0, 1, 101))).reshape(-1, 1, 2)
        least = tree.dist(tree.mean(data, weights), data) ** 2 @ weights
        assert least <= (tree.dist(grid, data) ** 2 @ weights).min() + 1e-14


@pytest.mark.parametrize(("wrap", "tolerance"), [(Bare, 1e-5), (WithMaps, 1e-13)])
def test_a_curved_space_of_ones_own(wrap, tolerance):
    space, data, weights = weighted_data("poincare-ball")
    assert space.dist(wrap(space).mean(data, weights), space.mean(data, weights)) < tolerance


def test_one_point_two_points_and_equal_points():
    space, data, _ = weighted_data("spd-3")
    np.testing.assert_array_equal(space.mean(data, np.eye(7)[2]), data[2])
    assert not np.shares_memory(space.mean(data[:1]), data)
    np.testing.assert_allclose(
        space.mean(data[:2], [3e300, 1e300]), space.geodesic(*data[:2], 0.25)
    )
    np.testing.assert_allclose(space.mean([data[0]] * 3), data[0])
    assert gcb.RealLine().mean([1, 2, 6]) == pytest.approx(3)


@pytest.mark.parametrize(
    ("points", "weights", "message"),
    [
        ([1, 2], None, "stack one or more points"),
        (np.ones((0, 2)), None, "stack one or more points"),
        ([[1, 2], [0, 1]], None, r"points\[1\] is not"),
        ([[1, 2], [3, 4]], [1], "one number for each of the 2"),
        ([[1, 2], [3, 4]], [1, -1], r"weights\[1\] is -1"),
        ([[1, 2], [3, 4]], [np.nan, 1], r"weights\[0\] is nan"),
        ([[1, 2], [3, 4]], [0, 0], "all 0"),
    ],
)
def test_bad_arguments(points, weights, message):
    with pytest.raises(ValueError, match=message):
        gcb.PositiveOrthant(2).mean(points, weights)


@pytest.mark.parametrize("count", [2, 3, 7])
def test_merging_by_geodesics_gives_the_weighted_average(count):
    points, weights = np.random.default_rng(count).random((2, count))
    found = merged(gcb.RealLine(), points, weights / weights.sum())
    assert found == pytest.approx(np.average(points, weights=weights))
    assert Bare(gcb.RealLine()).mean([0, 1], weights=[1, 3]) == pytest.approx(0.75)


def test_the_wasserstein_mean_of_ill_conditioned_matrices_is_quiet():
    data = [zoo.rotated(np.geomspace(1, 1e12, 5), seed) for seed in range(4)]
    space = gcb.SPD(5, "bures-wasserstein")
    for first in range(3):
        assert space.contains(space.mean(data[first:]))
