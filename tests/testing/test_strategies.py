import numpy as np
import pytest
import space_zoo as zoo
from hypothesis import find, given, settings
from hypothesis import strategies as st

import metricgcb as gcb
from metricgcb import testing


@pytest.mark.parametrize("name", [name for name in zoo.ALL if name != "textbook"])
def test_points_lie_in_their_region_and_in_their_space(name):
    region = zoo.region(name)

    @settings(max_examples=8)
    @given(testing.points(region), testing.points(region.space, 2))
    def check(point, pair):
        assert np.shape(point) == region.space.point_shape
        assert not region._rules_out(np.asarray(point))
        assert region.space.contains(pair).tolist() == [True, True]

    check()


def test_points_reach_corners_and_shrink_to_the_centre():
    square = testing.points(gcb.Euclidean(2).box(1, 3))
    assert find(square, lambda x: True).tolist() == [2, 2]
    corner = find(square, lambda x: abs(x - 2).min() == 1, settings=settings(max_examples=300))
    assert set(corner) <= {1, 3}


@given(st.data())
def test_radius_and_fractions(data):
    assert abs(data.draw(testing.points(gcb.RealLine(), radius=0.01))) <= 0.01
    assert 0 <= data.draw(testing.fractions()) <= 1


def test_a_space_with_no_origin_needs_a_region():
    with pytest.raises(ValueError, match="Pass a region"):
        testing.points(zoo.TextbookHyperboloid())
