"""A public space that leaves its geometry to another space, chosen from its arguments."""

import numpy as np

from .._arrays import Array, BoolArray
from ._builtin import BuiltinSpace
from ._chart import Chart


class DelegatingSpace(BuiltinSpace):
    """The points of the inner space hold the same numbers, perhaps in another shape."""

    _inner: BuiltinSpace

    def _chart_kernel(self, center: Array) -> Chart | None:
        chart = self._inner._chart_kernel(self._inward(center))
        if chart is None or self._inner.point_shape == self.point_shape:
            return chart
        return _ReshapedChart(chart, self.point_shape)

    def _inward(self, x: Array) -> Array:
        if self._inner.point_shape == self.point_shape:
            return x
        return x.reshape(self._batch_shape(x) + self._inner.point_shape)

    def _dist_kernel(self, x: Array, y: Array) -> Array:
        return self._inner._dist_kernel(self._inward(x), self._inward(y))

    def _geodesic_kernel(self, x: Array, y: Array, t: Array) -> Array:
        points = self._inner._geodesic_kernel(self._inward(x), self._inward(y), t)
        return points.reshape(self._inner._batch_shape(points) + self.point_shape)

    def _contains_kernel(self, x: Array) -> BoolArray:
        return self._inner._contains_kernel(self._inward(x))

    def _fault(self, point: Array) -> str:
        return self._inner._fault(self._inward(point))

    def _noise_kernel(self, x: Array) -> Array:
        return self._inner._noise_kernel(self._inward(x))

    def _usual_point(self) -> Array | None:
        point = self._inner._usual_point()
        return None if point is None else point.reshape(self.point_shape)

    def _ball_fault(self, center: Array, radius: float) -> str | None:
        return self._inner._ball_fault(self._inward(center), radius)

    def _hull_fault(self, points: Array) -> str | None:
        return self._inner._hull_fault(self._inward(points))


class _ReshapedChart(Chart):
    def __init__(self, chart: Chart, point_shape: tuple[int, ...]) -> None:
        self.dim, self._chart, self._point_shape = chart.dim, chart, point_shape

    def point(self, v: Array) -> Array:
        return np.reshape(self._chart.point(v), (len(v), *self._point_shape))

    def norm(self, v: Array) -> Array:
        return self._chart.norm(v)
