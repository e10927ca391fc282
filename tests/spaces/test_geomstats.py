import pickle
import subprocess
import sys

import numpy as np
import pytest
import space_zoo as zoo
from scipy.linalg import expm, logm
from scipy.spatial.transform import Rotation

import metricgcb as gcb
from metricgcb import testing

TWINS = {
    "spd-2": ("spd_matrices", "SPDMatrices", 2),
    "spd-3": ("spd_matrices", "SPDMatrices", 3),
    "spd-5-hull": ("spd_matrices", "SPDMatrices", 5),
    "hyperboloid": ("hyperboloid", "Hyperboloid", 3),
    "poincare-ball": ("poincare_ball", "PoincareBall", 3),
    "half-space": ("poincare_half_space", "PoincareHalfSpace", 3),
    "sphere": ("hypersphere", "Hypersphere", 2),
}

FRESH_PROCESS = """
import logging, pickle, sys
import numpy as np
import metricgcb as gcb

gcb.SPD(2).dist(np.eye(2), np.eye(2))
assert "geomstats" not in sys.modules
np.random.seed(7)
state = lambda: (
    logging.root.level, list(logging.root.handlers), "trapz" in vars(np), np.geterr(),
    np.random.get_state()[1].tobytes(), np.random.get_state()[2],
)
before = state()
region = pickle.load(sys.stdin.buffer)
x = region.sample(4, 0)
region.space.dist(x, region.space.geodesic(x, x[::-1], 0.3))
gcb.GeomstatsSpace(region.space.manifold)
assert gcb.import_geomstats().__name__ == "geomstats"
assert state() == before
"""


AFTER_FAILED_IMPORTS = """
import sys
import metricgcb as gcb

class Interrupt:
    def find_spec(self, name, *_):
        if name == self.at:
            raise KeyboardInterrupt

def interrupt(at):
    sys.meta_path.insert(0, hook := Interrupt())
    hook.at = at
    try:
        gcb.import_geomstats()
    except KeyboardInterrupt:
        return sys.meta_path.remove(hook)
    sys.exit("it was not interrupted")

interrupt("scipy.linalg._decomp_qz")
try:
    import geomstats  # fails on NumPy 2.4 and later
except ImportError:
    pass
else:
    del sys.modules["geomstats"]
interrupt("geomstats.geometry.spd_matrices")
geometry = gcb.import_geomstats().geometry
gcb.GeomstatsSpace(geometry.special_orthogonal.SpecialOrthogonal(2))
assert sys.modules["scipy.linalg"].lapack
"""


def test_the_import_recovers_from_a_failed_one_and_from_ctrl_c():
    command = [sys.executable, "-c", AFTER_FAILED_IMPORTS]
    result = subprocess.run(command, capture_output=True, check=False)
    assert (result.returncode, result.stderr.decode()) == (0, "")


def test_a_fresh_process_unpickles_and_uses_it_with_no_side_effect():
    region = zoo.wrapped("special_orthogonal", "SpecialOrthogonal", 4).ball(np.eye(4), 1)
    command = [sys.executable, "-W", "error", "-c", FRESH_PROCESS]
    result = subprocess.run(command, input=pickle.dumps(region), capture_output=True, check=False)
    assert (result.returncode, result.stderr.decode()) == (0, "")


def assert_same_as_raw_geomstats(space, metric, x, y):
    t = np.linspace(0.05, 0.95, len(x))
    np.testing.assert_allclose(space.dist(x, y), metric.dist(x, y), atol=1e-7)
    expected = metric.exp(t.reshape(-1, *[1] * (x.ndim - 1)) * metric.log(y, x), x)
    np.testing.assert_allclose(space.geodesic(x, y, t), expected, atol=1e-7, rtol=1e-7)


@pytest.mark.parametrize("name", TWINS)
def test_own_kernels_agree_with_geomstats(name):
    region = zoo.region(name)
    metric = zoo.wrapped(*TWINS[name]).manifold.metric
    assert_same_as_raw_geomstats(region.space, metric, region.sample(60, 0), region.sample(60, 1))


@pytest.mark.parametrize("name", ["hyperboloid", "poincare-ball", "half-space"])
def test_far_points_are_right_and_leave_other_rows_alone(name):
    own, space = zoo.region(name).space, zoo.wrapped(*TWINS[name])
    x, y = zoo.region(name).sample(10, 0).reshape(2, 5, -1)
    alone = space.geodesic(x[1:], y[1:], 0.3)
    x[0] = own.chart(own.origin).point(np.array([[-30.0, 0, 0]]))[0]
    np.testing.assert_array_equal(space.geodesic(x, y, 0.3)[1:], alone)
    assert space.dist(own.origin, x[0]) == pytest.approx(30, abs=1e-2)
    assert own.dist(own.origin, space.geodesic(own.origin, x[0], 0.75)) == pytest.approx(22.5, 1e-3)


@pytest.mark.parametrize(
    ("metric", "distance", "middle"),
    [("affine", np.log(9), 3), ("log-euclidean", np.log(9), 3), ("bures-wasserstein", 2, 4)],
)
def test_one_by_one_matrices_and_asymmetry(metric, distance, middle):
    space = gcb.SPD(1, metric)
    assert space.dist([[1]], [[9]]) == pytest.approx(distance)
    assert space.geodesic([[1]], [[9]], 0.5)[0, 0] == pytest.approx(middle)
    testing.check_space(space)
    with pytest.raises(ValueError, match="not symmetric"):
        gcb.SPD(2, metric).dist(np.eye(2), [[1, 0.1], [0, 1]])


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_bures_wasserstein_at_extreme_scales(scale):
    space, x, y = gcb.SPD(2, "bures-wasserstein"), scale * np.eye(2), scale * np.diag([16, 25])
    assert space.dist(x, y) / np.sqrt(scale) == pytest.approx(5)
    np.testing.assert_allclose(space.geodesic(x, y, 0.5) / scale, np.diag([2.5**2, 9]))


def test_a_squared_distance_that_rounds_below_zero_gives_no_nan():
    testing.check_space(zoo.wrapped("poincare_polydisk", "PoincarePolydisk", 2))


@pytest.mark.filterwarnings("ignore:logm result may be inaccurate")
def test_log_euclidean_geodesics_with_close_eigenvalues():
    x, y = zoo.rotated([2, 2 + 1e-9, 2 + 1e-12]), zoo.rotated([1, 3, 8], seed=1)
    expected = expm(0.7 * logm(x) + 0.3 * logm(y))
    np.testing.assert_allclose(
        gcb.SPD(3, "log-euclidean").geodesic(x, y, 0.3), expected, atol=1e-13
    )


@pytest.mark.parametrize("point_type", ["matrix", "vector"])
def test_rotations(point_type):
    space = zoo.wrapped("special_orthogonal", "SpecialOrthogonal", 3, point_type=point_type)
    turns = Rotation.from_rotvec(np.outer([0, 2.1, -2.1, np.pi - 1e-4], [0.6, 0, 0.8]))
    points = turns.as_matrix() if point_type == "matrix" else turns.as_rotvec()
    x, y = space.ball(points[0], 1.2).sample(12, 0).reshape(2, 6, *space.point_shape)
    assert_same_as_raw_geomstats(space, space.manifold.metric, x, y)
    assert space.dist(points[0], points[3]) == pytest.approx(np.pi - 1e-4, rel=1e-14)
    with pytest.raises(ValueError, match="not convex"):
        space.ball(points[0], np.pi / 2)
    with pytest.raises(ValueError, match="no convex ball"):
        space.hull(points[:3])
    assert space.dist(points[0], space.hull(points[:2]).sample(30, 0)).max() == pytest.approx(2.1)


@pytest.mark.parametrize("point_ndim", [1, 2])
def test_a_product_keeps_the_layout_and_the_limits_of_its_factors(point_ndim):
    factors = [zoo.geomstats("hypersphere").Hypersphere(2), zoo.geomstats("euclidean").Euclidean(3)]
    space = zoo.wrapped("product_manifold", "ProductManifold", factors, point_ndim=point_ndim)
    center = np.reshape([0, 0, 1, 1, 2, 3], space.point_shape)
    x, y = space.ball(center, 1).sample(12, 0).reshape(2, 6, *space.point_shape)
    assert_same_as_raw_geomstats(space, space.manifold.metric, x, y)
    with pytest.raises(ValueError, match="not convex"):
        space.ball(center, 2)


def test_a_manifold_about_which_nothing_is_known():
    space = zoo.wrapped("pre_shape", "PreShapeSpace", 3, 2)  # a sphere in disguise
    center = np.array([[1, 0], [-1, 0], [0, 0]]) / np.sqrt(2)
    testing.check_space(space.ball(center, 1.5))
    with pytest.raises(ValueError, match="not unique"):
        space.ball(center, np.pi / 2)
    other = center[:, ::-1]
    with pytest.raises(ValueError, match="not unique"):
        space.hull([np.cos(a) * center + np.sin(a) * other for a in (0, 2, 4)])
    quarter = space.hull([center, other]).sample(30, 0)
    assert space.dist(center, quarter).max() == pytest.approx(np.pi / 2)


def test_a_ball_that_leaves_an_incomplete_manifold_is_refused():
    module = zoo.geomstats("spd_matrices")
    manifold = module.SPDMatrices(2, equip=False).equip_with_metric(module.SPDEuclideanMetric)
    with pytest.raises(ValueError, match="leaves the manifold"):
        gcb.GeomstatsSpace(manifold).ball(np.eye(2), 2)
    with pytest.raises(ValueError, match="not convex"):
        gcb.SPD(2, "bures-wasserstein").ball(np.eye(2), 0.98)


def test_what_cannot_be_wrapped_is_refused():
    sphere = zoo.geomstats("hypersphere").Hypersphere
    for manifold, message in [
        (sphere, "must be an instance"),
        (sphere(2, equip=False), "no metric"),
        (sphere(2, intrinsic=True), "intrinsic"),
        (zoo.geomstats("hpd_matrices").HPDMatrices(2), "real"),
    ]:
        with pytest.raises(ValueError, match=message):
            gcb.GeomstatsSpace(manifold)
