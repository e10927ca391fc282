"""Any geomstats manifold as a space, with nothing assumed about its metric."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any

import numpy as np

from ..._arrays import EPS, Array, BoolArray, per_point
from .._builtin import BuiltinSpace
from .._chart import Chart
from .._numerics import CONSTRAINT_TOLERANCE, length
from ._import import quiet_and_seeded

# A distance formed by arccos, arccosh or a difference of squares keeps half its digits near 0.
HALF_PRECISION = 2 * math.sqrt(EPS)


class Adapter(BuiltinSpace):
    def __init__(self, manifold: Any) -> None:
        self.manifold, self._metric = manifold, manifold.metric
        self.point_shape = tuple(int(size) for size in manifold.shape)

    def __repr__(self) -> str:
        return f"{type(self.manifold).__name__} with {type(self._metric).__name__}"

    def _chart_kernel(self, center: Array) -> Chart | None:
        try:
            chart = _ExpChart(self, center, self._orthonormal_basis(center))
            step = min(1e4 * float(self._noise_kernel(center)), 1e-2 * float(self._size(center)))
            reached = self._dist_kernel(center, chart.point(step * _directions(chart.dim, 4)))
        except (AttributeError, NotImplementedError, ValueError):
            return None
        return chart if np.allclose(reached, step, rtol=1e-2, atol=0) else None

    # Calls to geomstats, each on fresh arrays with one batch axis.

    def _guard(self) -> AbstractContextManager[None]:
        return quiet_and_seeded()

    def _call(
        self, method: Callable[..., Array], x: Array, y: Array, shape: tuple[int, ...], *t: Array
    ) -> Array:
        def guarded(*arguments: Array) -> Array:
            with self._guard():
                result = np.asarray(method(*map(np.array, arguments)))
            if np.iscomplexobj(result) or not np.isfinite(result).all():
                raise ValueError(
                    f"geomstats gave no finite real result in {self!r}. The points are too far "
                    "apart or too extreme for its formulas; use a smaller region."
                )
            return result.reshape(-1, *shape)

        return self._on_one_batch_axis(guarded, (x, y), t, shape)

    def _raw_dist(self, x: Array, y: Array) -> Array:
        distance = np.array(self._metric.dist(x, y)).reshape(-1)
        # Rounding can make the squared distance of close points negative, and its root NaN.
        if (lost := np.isnan(distance)).any():
            distance[lost] = np.sqrt(np.abs(self._metric.squared_dist(x[lost], y[lost])))
        return distance

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        distance = self._call(self._raw_dist, x, y, ())
        return np.where((x == y).all(axis=self._point_axes), 0.0, distance)

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        # metric.geodesic(x, y)(t) would evaluate every t on every pair. Errors in exp grow fast
        # with the length of the step, so each point is reached from the nearer end.
        share = per_point(t, len(self.point_shape))
        near, far = np.where(share > 0.5, y, x), np.where(share > 0.5, x, y)
        step = self._call(self._metric.log, far, near, self.point_shape)
        return self._pin_ends(self._exp(np.minimum(share, 1 - share) * step, near), x, y, t)

    def _exp(self, step: Array, base: Array) -> Array:
        return self._call(self._metric.exp, step, base, self.point_shape)

    def _contains_kernel(self, x: Array) -> BoolArray:
        inside = np.array(np.isfinite(x).all(axis=self._point_axes))
        if inside.any():
            with self._guard():
                # A tolerance widens a level set, but narrows an open set.
                points = x[inside]
                belongs = np.asarray(self.manifold.belongs(points, atol=CONSTRAINT_TOLERANCE))
                inside[inside] = (
                    belongs if belongs.all() else belongs | self.manifold.belongs(points)
                )
        return inside

    def _fault(self, point: Array) -> str:
        return "the manifold's belongs() returns False for it"

    def _usual_point(self) -> Array | None:
        with quiet_and_seeded():
            point = getattr(self.manifold, "identity", None)
            point = self.manifold.random_point() if point is None else point
        return np.reshape(point, self.point_shape).astype(np.float64)

    def _size(self, x: Array) -> Array:
        return np.maximum(length(self._rows(x)), 1)

    def _noise_kernel(self, x: Array) -> Array:
        return HALF_PRECISION * self._size(x) + self._solver_error

    @cached_property
    def _solver_error(self) -> float:
        """How far exp(log(y)) misses y, for a metric that finds either by iteration."""
        if not any(getattr(self._metric, name, None) for name in ("exp_solver", "log_solver")):
            return 0.0
        with self._guard():
            x = np.asarray(self.manifold.random_point(3))
            nudge = self.manifold.to_tangent(_directions(x[0].size, 3).reshape(x.shape) / 4, x)
        y = self._exp(nudge, x)
        return 4 * float(
            np.abs(self._exp(self._call(self._metric.log, y, x, x.shape[1:]), x) - y).max()
        )

    def _orthonormal_basis(self, center: Array) -> Array:
        size, shape, dim = center.size, self.point_shape, int(self.manifold.dim)
        spanning = self._call(
            self.manifold.to_tangent, np.eye(size).reshape(-1, *shape), center, shape
        )
        basis = np.linalg.svd(spanning.reshape(size, size))[2][:dim].reshape(-1, *shape)
        with self._guard():
            bases = np.repeat(center[None], dim, axis=0)
            gram = np.array(
                [
                    self._metric.inner_product(basis, np.repeat(b[None], dim, 0), bases)
                    for b in basis
                ]
            )
        return np.tensordot(np.linalg.inv(np.linalg.cholesky(gram.reshape(dim, dim))), basis, 1)

    # Convexity. Where theory gives no radius, a region is refused on evidence.

    def _ball_fault(self, center: Array, radius: float) -> str | None:
        chart = self._chart_kernel(center)
        if chart is None:
            return None
        v = radius * _directions(chart.dim, 32)
        try:
            rim, opposite = chart.point(1.001 * v), chart.point(-1.001 * v)
            if not (self._contains_kernel(rim).all() and self._contains_kernel(opposite).all()):
                return "the ball leaves the manifold; choose a smaller radius"
            slack = 8 * self._noise_kernel(rim)
            if (self._dist_kernel(rim, opposite) < 2.001 * radius - slack).any():
                return (
                    "a geodesic through the center is not the shortest path across the ball, so "
                    "geodesics are not unique; choose a smaller radius"
                )
            neighbours = v + 0.3 * np.roll(v, 1, axis=0)
            neighbours *= 1.001 * radius / length(neighbours)[:, None]
            middle = self._geodesic_kernel(rim, chart.point(neighbours), np.array(0.5))
            if (self._dist_kernel(center, middle) > 1.001 * radius + slack).any():
                return "a geodesic leaves the ball, so it is not convex; choose a smaller radius"
        except ValueError:
            return "geomstats fails on the ball's boundary; choose a smaller radius"
        return None

    def _hull_fault(self, points: Array) -> str | None:
        # Where geodesics branch, a midpoint jumps as an end point moves along a third geodesic.
        corners = points[np.random.default_rng(0).integers(len(points), size=(3, 12))]
        path = self._geodesic_kernel(corners[1], corners[2], np.linspace(0, 1, 17)[:, None])
        middles = self._geodesic_kernel(corners[0], path, np.array(0.5))
        moved, jumped = (self._dist_kernel(p[:-1], p[1:]) for p in (path, middles))
        if (jumped <= 4 * moved + 16 * self._noise_kernel(middles[1:])).all():
            return None
        return (
            "the geodesics between them are not unique; keep only points that lie closer together"
        )


def _directions(dim: int, count: int) -> Array:
    v = np.random.default_rng(0).normal(size=(count, dim))
    return v / length(v)[:, None]


class _ExpChart(Chart):
    def __init__(self, adapter: Adapter, center: Array, basis: Array) -> None:
        self._adapter, self._center, self._basis = adapter, center.copy(), basis
        self.dim = len(basis)

    def point(self, v: Array) -> Array:
        return self._adapter._exp(np.tensordot(v, self._basis, 1), self._center)
