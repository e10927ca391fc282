import numpy as np
import pytest
import space_zoo as zoo

import metricgcb as gcb
from metricgcb import testing


@pytest.mark.parametrize("name", zoo.ALL)
def test_every_space_conforms(name):
    testing.check_space(zoo.region(name))


class Plane(gcb.GeodesicSpace):
    point_shape = (2,)

    def dist(self, x, y):
        return np.linalg.norm(x - y, axis=1)

    def geodesic(self, x, y, t):
        return x + t[:, None] * (y - x)

    def contains(self, x):
        return np.ones(len(x), dtype=bool)


class CountsAsMembership(Plane):
    def contains(self, x):
        return np.ones(len(x), dtype=int)


class DividesByZero(Plane):
    def geodesic(self, x, y, t):
        return np.where((x == y).all(axis=1, keepdims=True), np.nan, super().geodesic(x, y, t))


class MixesRows(Plane):
    def dist(self, x, y):
        return super().dist(x, y) * (1 + np.abs(x).max())


class WritesInPlace(Plane):
    def geodesic(self, x, y, t):
        t *= 1.0
        return super().geodesic(x, y, t)


class Drifts(Plane):
    calls = 0

    def dist(self, x, y):
        self.calls += 1
        return super().dist(x, y) * (1 + 1e-9 * self.calls)


class Deafening(Plane):
    def noise(self, x):
        return np.ones(len(x))


class Stretched(gcb.Euclidean):
    def _transported(self, x, y, v, roughly=False):
        return 1.001 * super()._transported(x, y, v)


class Mischarted(gcb.Euclidean):
    def dist(self, x, y):
        return 2 * super().dist(x, y)


class Hasty(Plane):
    def geodesic(self, x, y, t):
        return super().geodesic(x, y, t**2)


def unpicklable():
    space = Plane()
    space.weight = lambda x: x
    return space


FAULTS = {
    "results_have_the_right_shapes": (CountsAsMembership, "contains returned int"),
    "points_belong": (DividesByZero, r"geodesic\(x, x, t\)"),
    "rows_are_independent": (MixesRows, "depends on the other rows"),
    "arguments_are_left_alone": (WritesInPlace, "writes to its arguments"),
    "results_repeat": (Drifts, "second call"),
    "noise_is_plausible": (Deafening, "would hide"),
    "tangents_obey_the_laws": (lambda: Stretched(2), "transport must"),
    "chart_keeps_distances": (lambda: Mischarted(2), "does not lie at distance"),
    "geodesics_obey_the_laws": (Hasty, "constant speed"),
    "space_pickles": (unpicklable, "does not pickle"),
}
TRIANGLE = [[0, 0], [1, 0], [0, 2]]


@pytest.mark.parametrize("check", testing.conformance_checks())
def test_each_check_passes_a_sound_space_and_fails_a_faulty_one(check):
    check(Plane().hull(TRIANGLE))
    build, message = FAULTS[check.__name__]
    with pytest.raises(AssertionError, match=message):
        check(build().hull(TRIANGLE))


def test_check_space_lists_every_failure():
    space = Drifts()
    space.weight = lambda x: x
    with pytest.raises(AssertionError, match=r"(?s)results_repeat: .*space_pickles: "):
        testing.check_space(space.hull(TRIANGLE))
