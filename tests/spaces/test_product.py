import numpy as np
import pytest

import metricgcb as gcb

SPACE = gcb.Product(gcb.RealLine(), gcb.SPD(2), gcb.Product(gcb.Normed(2, ord=1)))


def test_distance_and_geodesic_go_factor_by_factor():
    x, y = SPACE.join(0, np.eye(2), [0, 0]), SPACE.join(1, np.diag([np.e**2, 1]), [1, -1])
    assert SPACE.dist(x, y) == pytest.approx(3)
    number, matrix, vector = SPACE.split(SPACE.geodesic(x, y, 0.5))
    assert number == 0.5
    np.testing.assert_allclose(matrix, np.diag([np.e, 1]))
    np.testing.assert_allclose(vector, [0.5, -0.5])


def test_join_broadcasts_and_validates():
    assert SPACE.join([1, 2, 3], np.eye(2), [0, 0]).shape == (3, 7)
    with pytest.raises(ValueError, match=r"parts\[1\] is not a point of SPD"):
        SPACE.join(0, -np.eye(2), [0, 0])
    with pytest.raises(ValueError, match="Give 3 parts"):
        SPACE.join(0)


def test_regions_inherit_the_limits_of_the_factors():
    cylinder = gcb.Product(gcb.RealLine(), gcb.Sphere(1))
    with pytest.raises(ValueError, match=r"in factor 1, .* not convex"):
        cylinder.ball([0, 1, 0], 2)
    with pytest.raises(ValueError, match=r"in factor 1, .* no open hemisphere"):
        cylinder.hull([[0, 1, 0], [0, -1, 0]])
    with pytest.raises(ValueError, match="no boxes"):
        cylinder.box([0, 0, 1], [1, 0, 1])


def test_a_hull_of_flat_factors_knows_its_members():
    hull = gcb.Product(gcb.RealLine(), gcb.PositiveOrthant(1)).hull([[0, 1], [2, 9]])
    np.testing.assert_array_equal(hull.contains([[1, 3], [1, 5]]), [True, False])
