import numpy as np
import pytest

import metricgcb as gcb

SPACE = gcb.PositiveOrthant(2)


@pytest.mark.parametrize("scale", [2.0**-660, 1, 2.0**660])
def test_close_points_keep_their_digits(scale):
    gap = 2.0**-40
    distance = SPACE.dist(scale * np.array([3, 1]), scale * np.array([3 + 3 * gap, 1]))
    assert distance == pytest.approx(gap - gap**2 / 2, rel=1e-15, abs=0)


def test_points_whose_ratio_overflows():
    x, y = [1e-200, 1], [1e200, 1]
    assert SPACE.dist(x, y) == pytest.approx(400 * np.log(10))
    np.testing.assert_allclose(SPACE.geodesic(x, y, [0.25, 0.9])[:, 0], [1e-100, 1e160], rtol=1e-12)
