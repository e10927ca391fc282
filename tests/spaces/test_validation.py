"""What every built-in space does with batches, odd inputs and points outside it."""

import numpy as np
import pytest
import space_zoo as zoo

import metricgcb as gcb

BUILT_IN = [name for name in zoo.ALL if name != "textbook"]


@pytest.fixture(params=BUILT_IN)
def region(request):
    return zoo.region(request.param)


def test_batch_axes_broadcast(region):
    space, x, y = region.space, region.sample(4, 0), region.sample(60, 1)
    t = np.random.default_rng(0).random((3, 1, 60))
    distances, points = space.dist(x[:, None], y), space.geodesic(x[:, None], y, t)
    assert distances.shape == (4, 60)
    assert points.shape == (3, 4, 60, *space.point_shape)
    assert space.contains(points).shape == space.noise(points).shape == (3, 4, 60)
    for i, j in [(0, 0), (3, 17), (1, 59)]:
        assert distances[i, j] == pytest.approx(space.dist(x[i], y[j]), rel=1e-9)
        alone = space.geodesic(x[i], y[j], t[2, 0, j])
        np.testing.assert_allclose(points[2, i, j], alone, rtol=1e-9, atol=1e-11)


def test_one_point_gives_scalars_and_no_points_give_empty_arrays(region):
    space, (x, y) = region.space, region.sample(2, 0)
    assert isinstance(space.dist(x, y), float)
    assert isinstance(space.contains(x), np.bool_)
    assert np.ndim(space.noise(x)) == 0
    assert space.geodesic(x, y, np.linspace(0, 1, 70)).shape == (70, *space.point_shape)
    none = np.empty((0, *space.point_shape))
    assert space.dist(none, none).shape == space.dist(x, none).shape == (0,)
    assert space.contains(none).shape == space.noise(none).shape == (0,)
    assert space.geodesic(none, none, 0.5).shape == space.geodesic(x, y, []).shape == none.shape


@pytest.mark.parametrize("count", [5, 100])
def test_self_distance_and_ends_are_exact(region, count):
    space, x, y = region.space, region.sample(count, 0), region.sample(count, 1)
    assert not space.dist(x, x).any()
    np.testing.assert_array_equal(space.geodesic(x, y, [[0], [1]]), [x, y])


def test_lists_and_float32_are_accepted(region):
    space, x, y = region.space, region.sample(5, 0), region.sample(5, 1)
    np.testing.assert_array_equal(space.dist(x.tolist(), y.tolist()), space.dist(x, y))
    single = np.complex64 if np.iscomplexobj(x) else np.float32
    rounded = space.geodesic(x.astype(single), y.astype(single), np.float32(0.25))
    assert rounded.dtype == x.dtype
    assert space.dist(rounded, space.geodesic(x, y, 0.25)).max() < 1e-3


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_a_point_that_is_not_finite_is_named(region, bad):
    space, good = region.space, region.sample(60, 0)
    spoiled = good.copy()
    spoiled.reshape(60, -1)[7, -1] = bad
    np.testing.assert_array_equal(space.contains(spoiled), np.arange(60) != 7)
    with pytest.raises(ValueError, match=r"y\[7\] is not a point .* not finite"):
        space.dist(good, spoiled)
    with pytest.raises(ValueError, match=r"x\[7\] is not a point .* not finite"):
        space.dist(spoiled, spoiled)
    with pytest.raises(ValueError, match=r"y is not a point .* not finite"):
        space.geodesic(good, spoiled[7], 0)


@pytest.mark.parametrize(
    ("space", "good", "bad", "reason"),
    [
        (gcb.PositiveOrthant(2), [1, 1], [1, 0], "entry 1 is 0"),
        (gcb.SPD(2), np.eye(2), [[1, 0.5], [0.4, 1]], r"not symmetric: entry \[0, 1\]"),
        (gcb.SPD(2), np.eye(2), [[1, 1], [1, 1]], "singular"),
        (gcb.SPD(2), np.eye(2), [[1, 2], [2, 1]], "not positive definite: .* from -1 to 3"),
        (gcb.SPD(2), np.eye(2), -np.eye(2), "not positive definite"),
        (gcb.SPD(3), np.eye(3), np.zeros((3, 3)), "singular"),
        (gcb.SPD(4), np.eye(4), np.diag([1, 1, 1, 0]), "singular"),
        (gcb.SPD(4), np.eye(4), np.eye(4) + 0.01 * np.eye(4, k=1), "not symmetric"),
        (gcb.SPD(1), [[1]], [[-1]], "not positive definite"),
        (gcb.Hyperbolic(2), [1, 0, 0], [-1, 0, 0], "upper sheet"),
        (gcb.Hyperbolic(2), [1, 0, 0], [0, 0, 1], "time coordinate comes first"),
        (gcb.Hyperbolic(1), [1, 0], [1e200, 1e200], "must stay below"),
        (gcb.Hyperbolic(2, "ball"), [0, 0], [0, 1], "boundary"),
        (gcb.Hyperbolic(2, "half-space"), [0, 1], [1, 0], "last coordinate must be positive"),
        (gcb.Sphere(1), [0, 1], [1, 1], "norm must be 1, but is 1.414"),
        (gcb.Product(gcb.RealLine(), gcb.SPD(1)), [0, 1], [0, -1], r"factor 1, SPD\(1\)"),
        (gcb.MetricTree([(0, 1)]), [0, 0], [1, 0.5], "edge number"),
    ],
)
def test_a_point_outside_is_named_with_its_condition(space, good, bad, reason):
    np.testing.assert_array_equal(space.contains([good, bad]), [True, False])
    with pytest.raises(ValueError, match=rf"x\[1\] is not a point of .*{reason}"):
        space.dist([good, bad], [good, good])
    with pytest.raises(ValueError, match=rf"y\[1\] is not a point of .*{reason}"):
        space.dist([good, good], [good, bad])
    with pytest.raises(ValueError, match=rf"y is not a point of .*{reason}"):
        space.geodesic(good, bad, 0.5)


def test_wrong_shapes_and_types():
    space = gcb.Euclidean(3)
    with pytest.raises(ValueError, match=r"y has shape \(2,\), but a point .* \(3,\)"):
        space.dist(np.ones(3), np.ones(2))
    with pytest.raises(ValueError, match=r"do not broadcast: \(2,\) for x, \(2,\) for y, \(5,\)"):
        space.geodesic(np.ones((2, 3)), np.ones((2, 3)), np.ones(5))
    with pytest.raises(ValueError, match="x must be an array of real numbers"):
        space.dist(np.ones(3) * 1j, np.ones(3))


@pytest.mark.parametrize("t", [-0.1, 1.5, np.nan, [0.5, np.inf]])
def test_t_outside_the_unit_interval_is_refused(t):
    with pytest.raises(ValueError, match="t must lie between 0 and 1"):
        gcb.RealLine().geodesic(0, 1, t)


def test_t_may_miss_the_unit_interval_by_rounding():
    assert gcb.RealLine().geodesic(2, 3, 1 + 2e-16) == 3


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: gcb.Euclidean(0), "each size in shape"),
        (lambda: gcb.Euclidean((2, 1.5)), "each size in shape"),
        (lambda: gcb.PositiveOrthant(-1), "n must be"),
        (lambda: gcb.SPD(2, metric="euclidean"), "metric must be one of"),
        (lambda: gcb.Hyperbolic(2, model="klein"), "model must be one of"),
        (lambda: gcb.Sphere(0), "dim must be"),
        (lambda: gcb.Product(), "one or more"),
        (lambda: gcb.Product([gcb.RealLine()]), r"Product\(a, b\)"),
    ],
)
def test_bad_constructor_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def column(cells):
    """What NumPy makes of a pandas column."""
    array = np.empty(len(cells), dtype=object)
    for i, cell in enumerate(cells):
        array[i] = cell
    return array


@pytest.mark.parametrize("name", ["spd-3", "hpd", "sphere"])
def test_points_may_come_as_a_column(name):
    space, data = zoo.region(name).space, zoo.region(name).sample(4, 0)
    np.testing.assert_array_equal(space.hull(column(data)).points, data)
    np.testing.assert_array_equal(space.hull(column(data.tolist())).points, data)
    np.testing.assert_array_equal(space.hull(column([column(p) for p in data])).points, data)
    with pytest.raises(ValueError, match=r"position 2 has shape \(\)\. Drop any missing rows"):
        space.hull(column([*data[:2], np.nan]))


def test_a_pandas_column_with_any_index():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"cov": [np.eye(2), 16 * np.eye(2)], "w": [3, 1]}, index=[7, 3])
    np.testing.assert_allclose(gcb.SPD(2).mean(frame["cov"], frame["w"]), 2 * np.eye(2))
