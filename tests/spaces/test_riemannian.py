"""Inner products, transport, gradients and medians: formulas, and what is derived without them."""

import numpy as np
import pytest
import space_zoo as zoo
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import metricgcb as gcb
from metricgcb import testing
from metricgcb.testing._conformance import tangents_obey_the_laws

RIEMANNIAN = [
    *["line", "weighted", "sparse-weighted", "orthant", "spd-3", "log-euclidean", "log-cholesky"],
    *["hpd-and-plane", "flatter-hyperboloid", "tighter-ball", "tighter-half-space", "sphere"],
    *["fisher-rao", "bures-wasserstein", "geomstats-product", "rotations"],
]


def own(name):
    region = zoo.region(name)
    return zoo.OnlyMaps(region.space), region


@pytest.mark.parametrize("name", RIEMANNIAN)
def test_batch_axes_broadcast(name):
    region = zoo.region(name)
    space, x, y, z = region.space, region.sample(2, 0), region.sample(3, 1), region.sample(1, 2)[0]
    u, v = space.log(x[:, None], y), space.log(x, z)[:, None]
    assert_allclose(space.inner(x[:, None], u, u), space.dist(x[:, None], y) ** 2, rtol=1e-10)
    assert_allclose(space.inner(x[:, None], u, v)[1, 2], space.inner(x[1], u[1, 2], v[1, 0]))
    moved = space.transport(x[:, None], y, v)
    assert_allclose(moved[1, 2], space.transport(x[1], y[2], v[1, 0]), atol=1e-7)
    assert_allclose(space.transport(x, x, v[:, 0]), v[:, 0], atol=1e-7)
    gradients = space.gradient(x[:, None], y)
    slopes = (space._rows(y).conj() * space._rows(v)).real.sum(axis=-1)
    assert_allclose(space.inner(x[:, None], gradients, v), slopes, rtol=1e-8, atol=1e-9)
    assert (
        space.transport(x[:0], z, v[:0, 0]).shape == space.gradient(x[:0], z).shape == x[:0].shape
    )


@pytest.mark.parametrize(
    "name", ["spd-3", "log-cholesky", "hpd-and-plane", "tighter-ball", "sphere", "fisher-rao"]
)
@given(data=st.data())
def test_the_laws_of_transport_and_gradients(name, data):
    region = zoo.region(name)
    space, (x, y, z) = region.space, data.draw(testing.points(region, 3))
    u, v = space.log(x, y), space.log(x, z)
    carried = space.transport(x, y, [u, v])
    assert_allclose(space.inner(y, carried, carried[1]), space.inner(x, [u, v], v), atol=1e-9)
    assert space._tangent_norm(y, carried[0] + space.log(y, x)) < 1e-9
    distance, gradients = space._linearised_dist(x[None], y[None])
    assert space._tangent_norm(x, space.gradient(x, distance * gradients()[0][0]) + u) < 1e-9


@pytest.mark.parametrize(
    "name", ["weighted", "orthant", "spd-3", "log-cholesky", "tighter-ball", "half-space"]
)
def test_what_is_derived_agrees_with_the_formulas(name):
    derived, region = own(name)
    space, (x, y, z) = region.space, region.sample(6, 0).reshape(3, 2, *derived.point_shape)
    u, v = 1e-30 * space.log(x, y), 1e20 * space.log(x, z)
    assert_allclose(derived.inner(x, u, v), space.inner(x, u, v), rtol=1e-8)
    error = (derived.transport(x, y, v) - space.transport(x, y, v)) / 1e20
    assert (space.inner(y, error, error) < 1e-14).all()
    if name != "spd-3" and name != "log-cholesky":
        error = derived.gradient(x, z) - (exact := space.gradient(x, z))
        assert (space.inner(x, error, error) < 1e-14 * space.inner(x, exact, exact)).all()


def test_a_constrained_space_needs_no_chart():
    space, exact = zoo.HyperboloidWithMaps(), gcb.Hyperbolic(2)
    points = np.vstack([exact.ball([3, 2, 2], 2).sample(5, 0), exact.origin])
    tangents_obey_the_laws(space.hull(points))
    assert_allclose(space.gradient(points, [1, 2, 3]), exact.gradient(points, [1, 2, 3]), rtol=1e-6)
    assert_allclose(space.median(points), exact.median(points), rtol=1e-6)


def test_the_affine_formulas():
    x, y, v = (zoo.rotated([1, 2, 9], seed) for seed in range(3))
    root = linalg.sqrtm(y @ np.linalg.inv(x))
    assert_allclose(gcb.SPD(3).transport(x, y, v), root @ v @ root.T, rtol=1e-11)
    assert_allclose(gcb.SPD(3).gradient(x, v), x @ v @ x)


def test_wasserstein_transport_follows_its_differential_equation():
    """On roots X = AA', a horizontal vector H turns only by AΩ, for a skew Ω."""
    space, (x, y, z) = (
        gcb.SPD(3, "bures-wasserstein"),
        (zoo.rotated([1, 2, 9], s) for s in range(3)),
    )
    start, v = linalg.sqrtm(x), space.log(x, z)
    step, first = (linalg.solve_sylvester(x, x, w) @ start for w in (space.log(x, y), v))

    def turn(t, h):
        root, h = start + t * step, h.reshape(3, 3)
        return (
            root @ linalg.solve_sylvester(*[root.T @ root] * 2, h.T @ step - step.T @ h)
        ).ravel()

    last = integrate.solve_ivp(turn, [0, 1], first.ravel(), rtol=1e-11, atol=1e-11).y[:, -1]
    half = last.reshape(3, 3) @ (start + step).T
    assert_allclose(space.transport(x, y, v), half + half.T, atol=1e-6)
    for unit in 1e-30, 1e30:
        assert_allclose(space.transport(unit * x, unit * y, v), half + half.T, atol=1e-6)


def test_the_solvers_wasserstein_transport_is_right_to_first_order():
    space, (x, u, v) = (
        gcb.SPD(3, "bures-wasserstein"),
        (zoo.rotated([1, 2, 9], s) for s in range(3)),
    )
    y = space.exp(x, 1e-3 * u)
    exact = space.transport(x, y, v)
    assert abs(space._transported(x, y, v, roughly=True) - exact).max() < abs(v - exact).max() / 100


def test_an_overridden_distance_is_followed():
    class Doubled(gcb.Sphere):
        def dist(self, x, y):
            return 2 * super().dist(x, y)

    assert Doubled(1).inner([1, 0], [0, 1], [0, 3]) == pytest.approx(12)
    assert_allclose(Doubled(1).gradient([1, 0], [5, 8]), [0, 2], atol=1e-9)
    assert_allclose(Doubled(1).transport([1, 0], [0, 1], [0, 3]), [-3, 0], atol=1e-14)


def test_bad_arguments_are_named():
    sphere = gcb.Sphere(1)
    with pytest.raises(ValueError, match=r"u\[1\] is not tangent"):
        sphere.inner([1, 0], [[0, 1], [1, 1]], [0, 1])
    with pytest.raises(ValueError, match="v is not tangent"):
        sphere.transport([1, 0], [0, 1], [1, 0])
    with pytest.raises(ValueError, match="euclidean_gradient is not finite"):
        sphere.gradient([1, 0], [np.nan, 0])
    with pytest.raises(ValueError, match="has no inner, as it is not Riemannian"):
        gcb.Normed(2, 1).inner([0, 0], [1, 0], [1, 0])
    with pytest.raises(ValueError, match="range of float64"):
        gcb.PositiveOrthant(1).gradient([1e200], [1])


@pytest.mark.parametrize("name", RIEMANNIAN[1:])
def test_the_unit_vectors_from_a_median_cancel(name):
    region = zoo.region(name)
    space, data, weights = region.space, region.sample(12, 3), np.linspace(1, 2, 12)
    center = space.median(data, weights)
    distances = space.dist(center, data)
    total = np.tensordot(
        weights / np.where(distances > 0, distances, np.inf), space.log(center, data), 1
    )
    assert np.sqrt(space._tangent_inner(center, total, total)) <= weights @ (distances == 0) + 1e-9
    assert_allclose(space.median(data, [20] + [1] * 11), data[0], atol=1e-12)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("thickness", [0, 1e-6, 1e-3])
def test_a_median_of_points_near_one_line(seed, thickness):
    data = np.random.default_rng(seed).normal(size=(20 + seed, 3)) * [1, thickness, thickness]
    center, space = gcb.Euclidean(3).median(data), gcb.Euclidean(3)
    middle = [np.median(data[:, 0]), 0, 0]
    assert space.dist(center, data).sum() <= space.dist(middle, data).sum() + 1e-9


@pytest.mark.parametrize("excess", [-1e-3, -1e-9, 1e-9])
def test_a_median_at_or_beside_a_repeated_point(excess):
    center = gcb.Euclidean(2).median(
        [[0, 0], [0, 0], [1, 1], [1, -1]], [1 + excess] * 2 + [2**0.5] * 2
    )
    assert_allclose(center, [max(-2 * excess, 0), 0], rtol=0.01, atol=1e-13)


def test_a_median_without_tangents():
    tree = gcb.MetricTree(zoo.TREE)
    assert tree.dist(tree.median([tree.vertex(v) for v in "ace"]), tree.vertex("b")) < 1e-6
    data = np.random.default_rng(0).normal(size=(7, 2))
    assert_allclose(gcb.Normed(2, 1).median(data), np.median(data, axis=0), atol=1e-3)


@pytest.mark.parametrize("scale", [1, 1e-200])
@pytest.mark.parametrize("outlier", [5, 1e15, 1e20, 1e100])
def test_how_far_an_outlier_lies_does_not_matter(outlier, scale):
    data = scale * np.array([[outlier, outlier], [0, 0], [1, 0], [0, 1], [1, 1]])
    assert_allclose(gcb.Euclidean(2).median(data) / scale, 0.5 + 12**-0.5, rtol=1e-9)


@pytest.mark.parametrize(
    ("space", "x", "euclidean"),
    [
        (gcb.FisherRao(3), np.float32([0.998, 0.001, 0.001]), [100, 101, 102]),
        (gcb.FisherRao(3), [1 - 2e-9, 1e-9, 1e-9], [1000, 1001, 1002]),
        (gcb.Sphere(2), np.array([1, 2, 2]) / 3, 1e6 * np.array([1, 2, 2]) / 3),
    ],
)
def test_a_gradient_is_tangent_even_if_it_nearly_vanishes(space, x, euclidean):
    gradient = space.gradient(x, euclidean)
    assert space.inner(x, gradient, gradient) < 0.01
