"""The laws of a geodesic space, each as the amount by which it fails on a batch of arguments."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import EPS, Array, BoolArray, per_point
from ..spaces import GeodesicSpace


class Probe:
    """A space's metric and geodesics, which keeps track of what one batch of trials touched."""

    def __init__(self, space: GeodesicSpace, points: Array) -> None:
        self._space, self._touched = space, list(points)
        self._lengths = np.zeros(points.shape[1])
        self.broken: BoolArray = np.zeros(points.shape[1], dtype=bool)

    def dist(self, x: Array, y: Array) -> Array:
        distance = self._space._dist(x, y)
        self.broken |= ~np.isfinite(distance)
        self._lengths += np.abs(distance)
        return distance

    def geodesic(self, x: Array, y: Array, t: Array | float) -> Array:
        points = self._space._geodesic(x, y, np.broadcast_to(t, len(x)))
        inside = self._space._contains(points)
        if not inside.all():
            self.broken |= ~inside
            points = np.where(per_point(inside, points.ndim - 1), points, x)
        self._touched.append(points)
        return points

    def rounding(self) -> Array:
        """The error that the space's own noise level predicts for all of it together."""
        return self._space._noise(np.array(self._touched)).sum(axis=0) + 4 * EPS * self._lengths


@dataclass(frozen=True)
class Law:
    """`excess(probe, *points, *fractions)` is at most 0 where the law holds.

    An `identity` holds only where it is 0. Its excess keeps its sign, and so stays smooth.
    """

    name: str
    statement: str
    points: tuple[str, ...]
    fractions: tuple[str, ...]
    excess: Callable[..., Array]
    identity: bool = False

    def evaluate(self, space: GeodesicSpace, points: Array, t: Array) -> tuple[Array, Probe]:
        """The excess, for arguments stacked along the first axis and trials along the second."""
        probe = Probe(space, points)
        with np.errstate(all="ignore"):
            excess = self.excess(probe, *points, *t)
        return np.where(probe.broken, np.inf, excess), probe

    def violation(self, excess: Array) -> Array:
        return np.abs(excess) if self.identity else excess

    def replay(self, space: GeodesicSpace, **arguments: Any) -> float:
        points = np.array([arguments[name] for name in self.points])[:, None]
        t = np.array([arguments[name] for name in self.fractions])[:, None]
        return float(self.violation(self.evaluate(space, points, t)[0])[0])


def _self_distance(m: Probe, x: Array) -> Array:
    return m.dist(x, x)


def _symmetry(m: Probe, x: Array, y: Array) -> Array:
    return m.dist(x, y) - m.dist(y, x)


def _triangle(m: Probe, x: Array, y: Array, z: Array) -> Array:
    return m.dist(x, z) - m.dist(x, y) - m.dist(y, z)


def _end_points(m: Probe, x: Array, y: Array) -> Array:
    return m.dist(m.geodesic(x, y, 0.0), x) + m.dist(m.geodesic(x, y, 1.0), y)


def _constant_speed(m: Probe, x: Array, y: Array, s: Array, t: Array) -> Array:
    return m.dist(m.geodesic(x, y, s), m.geodesic(x, y, t)) - np.abs(s - t) * m.dist(x, y)


def _sub_geodesics(m: Probe, x: Array, y: Array, s: Array, t: Array, u: Array) -> Array:
    part = m.geodesic(m.geodesic(x, y, s), m.geodesic(x, y, t), u)
    return m.dist(part, m.geodesic(x, y, np.clip(s + u * (t - s), 0, 1)))


def _convexity(m: Probe, x1: Array, y1: Array, x2: Array, y2: Array, t: Array) -> Array:
    between = m.dist(m.geodesic(x1, y1, t), m.geodesic(x2, y2, t))
    return between - (1 - t) * m.dist(x1, x2) - t * m.dist(y1, y2)


def _thin_triangles(m: Probe, x: Array, y1: Array, y2: Array, t: Array) -> Array:
    return m.dist(m.geodesic(x, y1, t), m.geodesic(x, y2, t)) - t * m.dist(y1, y2)


GEODESIC_LAWS = (
    Law("zero self-distance", "d(x, x) = 0", ("x",), (), _self_distance, identity=True),
    Law("symmetry", "d(x, y) = d(y, x)", ("x", "y"), (), _symmetry, identity=True),
    Law("triangle inequality", "d(x, z) <= d(x, y) + d(y, z)", ("x", "y", "z"), (), _triangle),
    Law("end points", "d([x, y]_0, x) + d([x, y]_1, y) = 0", ("x", "y"), (), _end_points, True),
    Law(
        "constant speed",
        "d([x, y]_s, [x, y]_t) = |s - t| d(x, y)",
        ("x", "y"),
        ("s", "t"),
        _constant_speed,
        identity=True,
    ),
    Law(
        "sub-geodesics",
        "[[x, y]_s, [x, y]_t]_u = [x, y]_(s + u (t - s))",
        ("x", "y"),
        ("s", "t", "u"),
        _sub_geodesics,
        identity=True,
    ),
)

BUSEMANN_LAWS = (
    Law(
        "any two geodesics",
        "d([x1, y1]_t, [x2, y2]_t) <= (1 - t) d(x1, x2) + t d(y1, y2)",
        ("x1", "y1", "x2", "y2"),
        ("t",),
        _convexity,
    ),
    # With a common start, a flat space gives equality, so the slightest positive curvature shows.
    Law(
        "with a common start",
        "d([x, y1]_t, [x, y2]_t) <= t d(y1, y2)",
        ("x", "y1", "y2"),
        ("t",),
        _thin_triangles,
    ),
)
