import numpy as np
import pytest
from exact_geometry import ExactSPD, matrix_of_condition, spd_pairs
from space_zoo import rotated

import metricgcb as gcb

EPS = np.finfo(float).eps


# A long batch of 3×3 matrices takes the closed forms, and a short one LAPACK.
@pytest.mark.parametrize(("n", "copies"), [(1, 1), (2, 1), (3, 1), (3, 10), (5, 1)])
@pytest.mark.parametrize("condition", [1, 1e2, 1e4, 1e6, 1e12])
def test_accuracy_against_mpmath(n, copies, condition):
    space, exact, rng = gcb.SPD(n), ExactSPD(), np.random.default_rng(n + copies)
    pairs = [pair for _ in range(3 if n < 5 else 1) for pair in spd_pairs(rng, n, condition)]
    x, y = (np.concatenate([points] * copies) for points in zip(*pairs, strict=True))
    t = rng.choice([1e-9, 0.3, 0.5, 0.8, 1 - 1e-9], len(x))
    distances, points = space.dist(x, y), space.geodesic(x, y, t)
    cond = np.maximum(np.linalg.cond(x), np.linalg.cond(y))
    noise = np.maximum(space.noise(x), space.noise(y))
    for i, (a, b) in enumerate(pairs):
        distance = exact.dist(a, b)
        assert abs(distances[i] - distance) <= 50 * EPS * cond[i] * distance
        miss = exact.dist(points[i], exact.geodesic(a, b, t[i]))
        assert miss <= 2 * noise[i] + 2 * EPS * distance
    assert np.all(noise <= 3 * n**1.5 * EPS * cond * 1.01)


@pytest.mark.parametrize("n", [1, 2, 3, 6])
@pytest.mark.parametrize("scale", [1e-200, 1e-29, 1e25, 1e200])
def test_scale_changes_nothing(n, scale):
    space = gcb.SPD(n)
    x, y = space.ball(np.eye(n), 2).sample(120, 0).reshape(2, 60, n, n)
    np.testing.assert_allclose(space.dist(scale * x, scale * y), space.dist(x, y), atol=1e-13)
    scaled = space.geodesic(scale * x, scale * y, 0.3) / scale
    np.testing.assert_allclose(scaled, space.geodesic(x, y, 0.3), atol=1e-12)
    np.testing.assert_allclose(space.noise(scale * x), space.noise(x), rtol=1e-9)


@pytest.mark.parametrize("n", [1, 2, 3, 6])
def test_matrices_whose_ratio_overflows(n):
    space, x = gcb.SPD(n), rotated(np.arange(1.0, n + 1))
    ends = np.array([1e-200 * x, 1e200 * x])
    np.testing.assert_allclose(space.dist(ends, ends[::-1]), 400 * np.log(10) * np.sqrt(n))
    np.testing.assert_allclose(space.geodesic(*ends, 0.9), 1e160 * x, rtol=1e-10)
    np.testing.assert_allclose(space.geodesic(*ends[::-1], 0.9), 1e-160 * x, rtol=1e-10)


@pytest.mark.parametrize("n", [2, 3, 6])
def test_the_units_of_the_variables_do_not_matter(n):
    space, units = gcb.SPD(n), np.logspace(-12, 12, n)
    x, y = space.ball(np.eye(n), 2).sample(120, 0).reshape(2, 60, n, n)
    change = np.outer(units, units)
    np.testing.assert_allclose(space.dist(change * x, change * y), space.dist(x, y), rtol=1e-12)
    moved = space.geodesic(change * x, change * y, 0.3) / change
    np.testing.assert_allclose(moved, space.geodesic(x, y, 0.3), atol=1e-11)


@pytest.mark.parametrize("n", [2, 3, 4, 10])
def test_rank_deficient_matrices_are_refused_though_cholesky_accepts_many(n):
    factors = np.random.default_rng(0).normal(size=(300, n, n - 1))
    singular = factors @ factors.swapaxes(1, 2)
    assert not gcb.SPD(n).contains(singular).any()
    for matrix in singular[:30]:
        with pytest.raises(ValueError, match="singular"):
            gcb.SPD(n).dist(np.eye(n), matrix)
        with pytest.raises(ValueError, match="singular"):
            gcb.SPD(n).dist(matrix, matrix)


@pytest.mark.parametrize("n", [2, 3, 6])
def test_the_computed_inverse_of_an_ill_conditioned_matrix_is_accepted(n):
    space, rng = gcb.SPD(n), np.random.default_rng(0)
    x, y = np.array([[matrix_of_condition(rng, n, 1e11) for _ in range(60)] for _ in range(2)])
    inverted = space.dist(np.linalg.inv(x), np.linalg.inv(y))
    np.testing.assert_allclose(inverted, space.dist(x, y), atol=1e-3)


def test_geodesics_are_exactly_symmetric():
    for n in (2, 3):
        x, y = gcb.SPD(n).ball(np.eye(n), 4).sample(200, 0).reshape(2, 100, n, n)
        points = gcb.SPD(n).geodesic(x, y, 0.3)
        np.testing.assert_array_equal(points, points.swapaxes(1, 2))


def test_a_ball_that_float64_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="singular to working precision"):
        gcb.SPD(3).ball(np.eye(3), 30)
